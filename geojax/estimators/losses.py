"""The built-in estimators."""

import math
import numbers
from typing import Any, ClassVar

import jax.numpy as jnp

from geojax.errors import InputError
from geojax.estimators.base import Estimator


def _huber_loss(u: Any, limit: Any) -> Any:
    return jnp.where(jnp.abs(u) <= limit, u**2 / 2, limit * (jnp.abs(u) - limit / 2))


def check_limit(name: str, limit: Any) -> None:
    """A traced or array-valued limit passes."""
    if isinstance(limit, numbers.Real) and not 0 < float(limit) < math.inf:
        raise InputError(f"{name} must be a positive number, not {limit}")


class LeastSquares(Estimator):
    """The least sum of squared weighted residuals."""

    _short_name: ClassVar[str] = "ls"

    def rho(self, u: Any, redundancy: Any) -> Any:
        return u**2 / 2


class Huber(Estimator):
    """Least squares up to `k` sigmas; a larger residual pulls no harder than one of that size."""

    _short_name: ClassVar[str] = "huber"
    k: float = 2.0

    def __check_init__(self) -> None:
        check_limit("Huber's k", self.k)

    def rho(self, u: Any, redundancy: Any) -> Any:
        return _huber_loss(u, self.k)

    def quadratic_limit(self, redundancy: Any) -> Any:
        return self.k


class Biber(Estimator):
    """Wicki's estimator: Huber's with the limit `c` on the standardised residual. It suspects what is beyond that."""

    _short_name: ClassVar[str] = "biber"
    c: float = 3.5

    def __check_init__(self) -> None:
        check_limit("BIBER's c", self.c)

    def rho(self, u: Any, redundancy: Any) -> Any:
        return _huber_loss(u, self.quadratic_limit(redundancy))

    def quadratic_limit(self, redundancy: Any) -> Any:
        return self.c * jnp.sqrt(redundancy)

    def suspects(self, u: Any, redundancy: Any) -> Any:
        return jnp.abs(u) > self.quadratic_limit(redundancy)


class MeanSquareError(Estimator):
    """Aduol's estimator, with weights 1/(1 + u²). It is not convex, so it can settle on the wrong observations."""

    _short_name: ClassVar[str] = "mse"

    def rho(self, u: Any, redundancy: Any) -> Any:
        return jnp.log1p(u**2) / 2
