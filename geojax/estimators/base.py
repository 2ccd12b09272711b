"""What an estimator is: a loss function, and what follows from it."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

_SMALLEST_RESIDUAL = 1e-6  # in sigmas; psi(u)/u is taken here for anything smaller


class Estimator(eqx.Module):
    """Base of all estimators. A subclass needs only `rho`.

    Every method takes the scalars of one observation: `u`, its residual over its sigma, and `redundancy`, its share
    (P Qvv P)_ii / P_ii under the given weights. Unchecked observations keep weight 1 whatever the loss says.
    """

    @abc.abstractmethod
    def rho(self, u: Any, redundancy: Any) -> Any:
        """The loss; u²/2 is least squares."""

    def psi(self, u: Any, redundancy: Any) -> jax.Array:
        """The loss's derivative, which is also the robust residual in sigmas."""
        return u * self.weight(u, redundancy)

    def weight(self, u: Any, redundancy: Any) -> jax.Array:
        """psi(u)/u, finite at u = 0."""
        away = jnp.where(jnp.abs(u) < _SMALLEST_RESIDUAL, jnp.where(u < 0, -1.0, 1.0) * _SMALLEST_RESIDUAL, u)
        return jax.grad(self.rho)(away, redundancy) / away

    def quadratic_limit(self, redundancy: Any) -> Any:
        """For a loss that is u²/2 up to a limit and linear beyond, that limit in sigmas. It opens faster routes."""
        return None

    def suspects(self, u: Any, redundancy: Any) -> Any:
        """Whether the observation is a suspect. None leaves that to the default rule, a test against the rest."""
        return None


def stated_limit(estimator: Estimator, redundancy: Any) -> Any:
    """The estimator's `quadratic_limit`, or None if it has none or has inherited one that predates its loss."""
    for ancestor in type(estimator).__mro__:
        if "quadratic_limit" in vars(ancestor):
            return estimator.quadratic_limit(redundancy)
        if "rho" in vars(ancestor):
            break
    return None


def description_of(estimator: Estimator) -> dict[str, Any]:
    """The estimator's name and its numeric settings, for a result."""
    settings = {}
    for field in dataclasses.fields(estimator):
        setting = getattr(estimator, field.name)
        setting = setting.item() if getattr(setting, "shape", None) == () else setting
        if isinstance(setting, bool | int | float | str):
            settings[field.name] = setting
    return settings | {"name": vars(type(estimator)).get("_short_name", type(estimator).__name__)}
