"""An estimator's loss over all rows of a problem, correlated ones included."""

import contextlib
import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from geojax.errors import InputError
from geojax.estimators.base import Estimator, stated_limit
from geojax.solver.kernels import Kernel
from geojax.solver.shifts import block_shifts
from geojax.solver.weighting import Weighting

REJECTED_WEIGHT = 1e-12  # a point whose observations are all rejected gets a huge sigma, not none
AT_THE_LIMIT = 0.99  # a flat minimum ends with a row at its limit, which the iteration reaches only nearly

_PROBES = np.concatenate([[0.0, 1e-4], np.geomspace(1e-2, 1e4, 60), -np.geomspace(1e-2, 1e4, 60)])


@dataclass(frozen=True)
class Psi:
    """The loss's derivatives at (rows,) residuals."""

    gradient: np.ndarray  # psi, for an uncorrelated row
    weight: np.ndarray
    curvature: np.ndarray


def answers_of(estimator: Estimator, u: jax.Array, redundancy: jax.Array) -> tuple[Any, ...]:
    """One row's loss, weight, curvature, limit and suspicion; NaN for what the estimator does not state."""
    limit, suspect = stated_limit(estimator, redundancy), estimator.suspects(u, redundancy)
    weight, slope = jax.jvp(lambda at: estimator.weight(at, redundancy), (u,), (jnp.ones_like(u),))
    answers = (estimator.rho(u, redundancy), weight, weight + u * slope, limit, suspect)
    return tuple(jnp.asarray(jnp.nan if answer is None else answer, float) for answer in answers)


@functools.lru_cache(maxsize=32)
def _cached_kernel(estimator: Estimator) -> Kernel:
    return Kernel(functools.partial(answers_of, estimator))


def _kernel(estimator: Estimator) -> Kernel:
    with contextlib.suppress(TypeError):  # one with arrays among its fields has no hash
        return _cached_kernel(estimator)
    return Kernel(functools.partial(answers_of, estimator))


class Loss:
    """An estimator bound to a problem's weights and to each row's `Cofactors.normalised_redundancy`.

    Attributes:
        limit: (rows,) in sigmas if the estimator states one, infinite for unchecked rows; else None.
        is_redescending: whether a residual of 100 sigmas has next to no psi, as under Tukey's loss.
        has_value: whether there is a function to minimise. Correlated rows with no limit only have a fixed point.
    """

    def __init__(self, estimator: Estimator, weighting: Weighting, redundancy: np.ndarray) -> None:
        self._name = type(estimator).__name__
        self._kernel, self.weighting = _kernel(estimator), weighting
        self._checked = redundancy > 0
        self._redundancy = np.where(self._checked, redundancy, 1.0)
        weight, curvature, limit, suspect = self._probe()
        self.is_convex = bool((curvature > -1e-9 * np.abs(weight)).all())
        psi = np.abs(weight * _PROBES)
        self.is_redescending = bool(psi[np.abs(_PROBES) <= 100][-1] < 1e-3 * psi.max())
        self.names_suspects = not np.isnan(suspect).any()
        # A multiple of a loss is the same estimator. One with a kink at zero has no weight there to be scaled by.
        self.is_smooth = bool(abs(weight[0] - weight[1]) < 0.01 * weight[0])
        self.scale = float(weight[0]) if self.is_smooth else 1.0
        self.limit = None
        if not np.isnan(limit).any():
            self.limit = np.where(self._checked, self._evaluate(np.zeros(len(redundancy)))[3], np.inf)
            self._bounds = self.limit * np.sqrt(weighting.diagonal)
        self.has_value = self.limit is not None or not weighting.blocks

    def _probe(self) -> list[np.ndarray]:
        try:
            value, *answers = self._kernel(_PROBES, np.full(len(_PROBES), 0.5))
        except Exception as error:
            first_line = (str(error).strip().splitlines() or [""])[0]
            raise InputError(
                f"the loss {self._name} cannot be differentiated by JAX ({type(error).__name__}: {first_line}). "
                "rho must return one number, computed with jax.numpy, and with jnp.where instead of if"
            ) from error
        self._check(_PROBES, value, answers[0])
        return answers

    def _check(self, residual: np.ndarray, value: np.ndarray, weight: np.ndarray) -> None:
        bad = ~(np.isfinite(value) & np.isfinite(weight) & (weight > -1e-12))
        if bad.any():
            raise InputError(
                f"the loss {self._name} falls, or it or its derivative is not finite, at u = {residual[bad][0]:g}: "
                "rho must grow or stay level with |u|, and both branches of a jnp.where must be finite"
            )

    def _evaluate(self, residual: np.ndarray) -> list[np.ndarray]:
        answers = self._kernel(residual, self._redundancy)
        self._check(residual, answers[0], answers[1])
        return answers

    def _shifts(self, residual: np.ndarray) -> np.ndarray:
        shifts = residual - np.clip(residual, -self._bounds, self._bounds)
        for block, matrix in zip(self.weighting.blocks, self.weighting.matrices, strict=True):
            shifts[block.rows] = block_shifts(matrix, residual[block.rows], self._bounds[block.rows])
        return shifts

    def value(self, residual: np.ndarray) -> float:
        """The loss of (rows,) residuals, if it `has_value`."""
        if self.limit is None:
            return float(np.where(self._checked, self._evaluate(residual)[0] / self.scale, residual**2 / 2).sum())
        shifts = self._shifts(residual)
        shifted = shifts != 0
        rest = self.weighting.whiten(residual - shifts)
        return float(np.square(rest).sum() / 2 + (self._bounds[shifted] * np.abs(shifts[shifted])).sum())

    def gradient(self, residual: np.ndarray) -> np.ndarray:
        """`psi(residual).gradient`, sooner."""
        if self.limit is not None and not self.weighting.blocks:
            return np.clip(residual, -self._bounds, self._bounds)
        return self.psi(residual).gradient

    def psi(self, residual: np.ndarray) -> Psi:
        """The derivatives at (rows,) residuals."""
        if self.limit is not None:
            shifts = self._shifts(residual)
            gradient = np.clip(self.weighting.times(residual - shifts), -self._bounds, self._bounds)
            return Psi(gradient, 1 / (1 + np.abs(shifts) / self._bounds), (shifts == 0).astype(float))
        _, weight, curvature, *_ = self._evaluate(residual)
        weight = np.where(self._checked, np.maximum(weight, 0) / self.scale, 1.0)
        curvature = np.where(self._checked, np.nan_to_num(curvature) / self.scale, 1.0)
        return Psi(self.weighting.reduced(weight).times(residual), weight, curvature)

    def reported_weight(self, residual: np.ndarray) -> np.ndarray:
        """Each row's robust factor, from 0 to 1."""
        weight = self.psi(residual).weight
        if self.limit is None and self.is_smooth:
            weight = weight / self.psi(np.zeros(len(residual))).weight
        return np.minimum(weight, 1.0)

    def equivalent(self, residual: np.ndarray) -> np.ndarray:
        """What each residual would be without its correlations. It is beyond the limit where the row is shifted."""
        if self.limit is None or not self.weighting.blocks:
            return residual
        root = np.sqrt(self.weighting.diagonal)
        return self.gradient(residual) / root + self._shifts(residual) * root

    def holds(self, residual: np.ndarray) -> np.ndarray:
        """The mask of rows in a strictly convex part of the loss. Only they hold the solution in its place."""
        if self.limit is not None:
            return np.abs(self.equivalent(residual)) < AT_THE_LIMIT * self.limit
        psi = self.psi(residual)
        return psi.curvature > 1e-9 * psi.weight

    def own_suspects(self, residual: np.ndarray) -> np.ndarray | None:
        """The mask of rows that the estimator suspects, or None if it leaves that to the default rule."""
        if not self.names_suspects:
            return None
        return (self._evaluate(self.equivalent(residual))[4] > 0) & self._checked
