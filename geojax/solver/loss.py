"""An estimator's loss ρ over all rows of a problem, correlated ones included, and its derivative ψ."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from geojax.errors import InputError
from geojax.estimators.base import Estimator, check_rowwise, stated_limit
from geojax.solver.kernels import Kernel
from geojax.solver.shifts import block_shifts
from geojax.solver.weighting import Array, Weighting

REJECTED_WEIGHT = 1e-12  # a point whose observations are all rejected gets a huge sigma, not none
TRACE_WEIGHT = 1e-8  # of a row that is set aside; at 0, its w would be 0/0
AT_THE_LIMIT = 0.99  # a flat minimum ends with a row at its limit, which the iteration reaches only nearly

_PROBES = np.concatenate([[0.0, 1e-4], np.geomspace(1e-2, 1e4, 60), -np.geomspace(1e-2, 1e4, 60)])


class Psi(NamedTuple):
    """The loss's derivatives at (rows,) residuals u. For an uncorrelated row they are ψ(u), ψ(u)/u and ψ'(u)."""

    gradient: Array
    weight: Array
    curvature: Array


def answers_of(estimator: Estimator, u: jax.Array, redundancy: jax.Array) -> tuple[Any, ...]:
    """One row's loss, weight, curvature, limit and suspicion; NaN for what the estimator does not state."""
    limit, suspect = stated_limit(estimator, redundancy), estimator.suspects(u, redundancy)
    weight, slope = jax.jvp(lambda at: estimator.weight(at, redundancy), (u,), (jnp.ones_like(u),))
    answers = (estimator.rho(u, redundancy), weight, weight + u * slope, limit, suspect)
    return tuple(jnp.asarray(jnp.nan if answer is None else answer, float) for answer in answers)


def _new_kernel(estimator: Estimator) -> Kernel:
    check_rowwise(estimator)
    return Kernel(functools.partial(answers_of, estimator))


_cached_kernel = functools.lru_cache(maxsize=32)(_new_kernel)


def _kernel(estimator: Estimator) -> Kernel:
    with contextlib.suppress(TypeError):  # one with arrays among its fields has no hash
        return _cached_kernel(estimator)
    return _new_kernel(estimator)


def _check(estimator: Estimator, residual: np.ndarray, value: np.ndarray, weight: np.ndarray) -> None:
    bad = ~(np.isfinite(value) & np.isfinite(weight) & (weight > -1e-12))
    if bad.any():
        raise InputError(
            f"the loss {type(estimator).__name__} falls, or it or its derivative is not finite, at u = "
            f"{residual[bad][0]:g}: rho must grow or stay level with |u|, and both branches of a jnp.where must be "
            "finite"
        )


class LossTraits(eqx.Module):
    """An estimator, with what probing shows of its loss."""

    estimator: Estimator
    has_limit: bool = eqx.field(static=True)  # it states that it is Huber's loss, and with which limit
    is_convex: bool = eqx.field(static=True)
    is_smooth: bool = eqx.field(static=True)  # it has no kink at zero
    is_redescending: bool = eqx.field(static=True)  # ψ is next to nothing at 100 sigmas, as under Tukey's loss
    names_suspects: bool = eqx.field(static=True)
    scale: float = eqx.field(static=True)  # the weight at zero: a multiple of a loss is the same estimator


def _probed(estimator: Estimator, kernel: Kernel) -> LossTraits:
    try:
        value, weight, curvature, limit, suspect = kernel(_PROBES, np.full(len(_PROBES), 0.5))
    except Exception as error:
        first_line = (str(error).strip().splitlines() or [""])[0]
        raise InputError(
            f"the loss {type(estimator).__name__} cannot be differentiated by JAX ({type(error).__name__}: "
            f"{first_line}). rho must return one number, computed with jax.numpy, and with jnp.where instead of if"
        ) from error
    _check(estimator, _PROBES, value, weight)
    psi, is_smooth = np.abs(weight * _PROBES), bool(abs(weight[0] - weight[1]) < 0.01 * weight[0])
    return LossTraits(
        estimator,
        has_limit=not np.isnan(limit).any(),
        is_convex=bool((curvature > -1e-9 * np.abs(weight)).all()),
        is_smooth=is_smooth,
        is_redescending=bool(psi[np.abs(_PROBES) <= 100][-1] < 1e-3 * psi.max()),
        names_suspects=not np.isnan(suspect).any(),
        scale=float(weight[0]) if is_smooth else 1.0,
    )


class Loss:
    """An estimator bound to a problem's weights and to each row's `Cofactors.normalised_redundancy`.

    Its methods take (rows,) residuals in sigmas. An unchecked row stays in least squares. The formulas serve both back
    ends: the traced one replaces `_evaluate` and `_block_shifts`. Infinite limits stay out of every product, whose
    derivative they would spoil.

    Attributes:
        limit: (rows,) in sigmas if the estimator states one, infinite for unchecked rows; else None.
    """

    def __init__(self, estimator: Estimator, weighting: Weighting, redundancy: np.ndarray) -> None:
        self._kernel = _kernel(estimator)
        self._bind(_probed(estimator, self._kernel), weighting, redundancy)

    def _bind(self, traits: LossTraits, weighting: Weighting, redundancy: Array) -> None:
        xp = weighting.xp
        self.traits, self.weighting, self.checked = traits, weighting, redundancy > 0
        self.redundancy = xp.where(self.checked, redundancy, 1.0)
        self.limit: Array | None = None
        if traits.has_limit:
            limit = self._evaluate(xp.zeros(len(redundancy)))[3]
            self._root = xp.sqrt(xp.where(weighting.diagonal > 0, weighting.diagonal, 1.0))
            self.limit = xp.where(self.checked, limit, xp.inf)
            self._bounds = xp.where(self.checked, xp.where(self.checked, limit, 0.0) * self._root, xp.inf)  # of ψ

    @property
    def is_convex(self) -> bool:
        return self.traits.is_convex

    @property
    def is_redescending(self) -> bool:
        return self.traits.is_redescending

    @property
    def has_value(self) -> bool:
        """Whether there is a function to minimise. Correlated rows with no limit only have a fixed point."""
        return self.limit is not None or not self.weighting.blocks

    def value(self, residual: Array) -> Array:
        """Σρ, if it `has_value`."""
        xp = self.weighting.xp
        if self.limit is None:
            rho = self._evaluate(residual)[0] / self.traits.scale
            return (self.weighting.weights * xp.where(self.checked, rho, residual**2 / 2)).sum()
        shifts = self._shifts(residual)
        price = (xp.where(shifts != 0, self._bounds, 0.0) * abs(shifts)).sum()
        return self.weighting.squares(residual - shifts) / 2 + price

    def gradient(self, residual: Array) -> Array:
        """`psi(residual).gradient`, sooner."""
        if self.limit is not None and not self.weighting.blocks:
            return self.weighting.weights * self.weighting.xp.clip(residual, -self._bounds, self._bounds)
        return self.psi(residual).gradient

    def psi(self, residual: Array) -> Psi:
        """The derivatives."""
        xp = self.weighting.xp
        if self.limit is not None:
            shifts = self._shifts(residual)
            bounds = xp.where(shifts != 0, self._bounds, 1.0)
            # A shifted row is at its bound exactly, however large its residual.
            gradient = xp.where(shifts != 0, xp.sign(shifts) * bounds, self.weighting.times(residual - shifts))
            return Psi(gradient, 1 / (1 + abs(shifts) / bounds), (shifts == 0).astype(float))
        _, weight, curvature, *_ = self._evaluate(residual)
        weight = xp.where(self.checked, xp.where(weight > 0, weight, 0.0) / self.traits.scale, 1.0)
        curvature = xp.where(self.checked, xp.nan_to_num(curvature) / self.traits.scale, 1.0)
        return Psi(self.weighting.reduced(weight).times(residual), weight, curvature)

    def reported_weight(self, residual: Array) -> Array:
        """Each row's robust factor, from 0 to 1."""
        xp, weight = self.weighting.xp, self.psi(residual).weight
        if self.limit is None and self.traits.is_smooth:
            weight = weight / self.psi(xp.zeros(len(residual))).weight
        return xp.where(weight < 1, weight, 1.0)

    def equivalent(self, residual: Array) -> Array:
        """What each residual would be without its correlations. It is beyond the limit where the row is shifted."""
        if self.limit is None or not self.weighting.blocks:
            return residual
        return self.gradient(residual) / self._root + self._shifts(residual) * self._root

    def holds(self, residual: Array) -> Array:
        """The mask of rows in a strictly convex part of the loss. Only they hold the solution in its place."""
        if self.limit is not None:
            return abs(self.equivalent(residual)) < AT_THE_LIMIT * self.limit
        psi = self.psi(residual)
        return psi.curvature > 1e-9 * psi.weight

    def own_suspects(self, residual: Array) -> Array | None:
        """The mask of rows that the estimator suspects, or None if it leaves that to the default rule."""
        if not self.traits.names_suspects:
            return None
        return (self._evaluate(self.equivalent(residual))[4] > 0) & self.checked

    def _shifts(self, residual: Array) -> Array:
        """The part of each residual that is beyond the limit; see `shifts.py`."""
        xp, weighting, bounds = self.weighting.xp, self.weighting, self._bounds
        alone = xp.where(abs(residual) > bounds, residual - xp.clip(residual, -bounds, bounds), 0.0)
        blocks = zip(weighting.matrices, (block.rows for block in weighting.blocks), strict=True)
        parts = [self._block_shifts(matrix, residual[rows], bounds[rows]) for matrix, rows in blocks]
        return weighting.with_blocks(alone, parts)

    def _block_shifts(self, matrices: Array, residuals: Array, bounds: Array) -> Array:
        return block_shifts(matrices, residuals, bounds)

    def _evaluate(self, residual: Array) -> Sequence[Array]:
        """`answers_of` for each row."""
        answers = self._kernel(residual, self.redundancy)
        _check(self.traits.estimator, residual, answers[0], answers[1])
        return answers
