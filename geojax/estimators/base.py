"""What an estimator is: a loss function, and what follows from it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from geojax.errors import InputError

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


def check_rowwise(estimator: Estimator) -> None:
    """Refuse a method that is written for all observations at once. On the scalars of one, its maximum or its median
    would be that one's own value, and it would run with no error."""
    for name in ("rho", "weight", "suspects"):
        if getattr(type(estimator), name) is not getattr(Estimator, name) and _mixes_rows(getattr(estimator, name)):
            raise InputError(
                f"{type(estimator).__name__}.{name} is written for a vector: its answer for one observation depends on "
                "the others. An estimator's methods get the scalars of one observation. To judge all w of a trial "
                "together in a simulation, subclass gj.Procedure"
            )


def _mixes_rows(method: Callable[[Any, Any], Any]) -> bool:
    """Whether it answers a vector with a vector, but not with the one that it gives row by row."""
    wide = np.outer([1, -1], np.geomspace(0.01, 1000, 32)).ravel()
    u = np.stack([wide, wide / 100, np.abs(wide) + 5, wide / 250])
    redundancy = np.broadcast_to(np.linspace(0.1, 0.9, u.shape[1]), u.shape)
    try:
        whole, rowwise = (jax.make_jaxpr(each)(u[0], redundancy[0]) for each in (method, jax.vmap(method)))
    except Exception:  # it takes only scalars, or fails in a way that is reported where it is used
        return False
    if [answer.shape for answer in whole.out_avals] != [u[0].shape] or str(whole) == str(rowwise):
        return False
    together, alone = jax.jit(jax.vmap(lambda *rows: (method(*rows), jax.vmap(method)(*rows))))(u, redundancy)
    return not np.allclose(np.ravel(together).astype(float), np.ravel(alone).astype(float), equal_nan=True)


def description_of(estimator: Estimator) -> dict[str, Any]:
    """The estimator's name and its numeric settings, for a result."""
    settings = {}
    for field in dataclasses.fields(estimator):
        setting = getattr(estimator, field.name)
        setting = setting.item() if getattr(setting, "shape", None) == () else setting
        if isinstance(setting, bool | int | float | str):
            settings[field.name] = setting
    return settings | {"name": vars(type(estimator)).get("_short_name", type(estimator).__name__)}
