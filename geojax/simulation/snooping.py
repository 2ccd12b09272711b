"""Data snooping on the w alone. Each removal is a step of a pivoted Cholesky factorisation of their correlations."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from geojax.quality.inseparable import is_inseparable
from geojax.simulation.judging import (
    TRACED,
    Elimination,
    Judge,
    Stage,
    Steps,
    Trial,
    Verdict,
    by_precision,
    deepening,
    in_sigmas,
    once,
)
from geojax.simulation.model import Array, Model
from geojax.solver.cofactors import UNCHECKED

_PLAIN_VARIANCE = 1e-3
_LEAST_MARGIN = 1e-4  # of a variance; far above what the removal of an inseparable row leaves


def squared_limit(critical: Array, squares: jax.Array | None, dof: Array) -> Array:
    """The limit for w². With vᵀPv in `squares`, it is that at which w over the sigma0 of the other rows is critical."""
    if squares is None:
        return critical**2
    return jnp.where(dof >= 2, critical**2 * jnp.maximum(squares, 1e-12) / (dof - 1 + critical**2), jnp.inf)


def favouring_the_best_checked(w_squared: jax.Array, test_weight: jax.Array) -> jax.Array:
    """Breaks the tie among inseparable rows as `adjust` does, for the one that needs the smallest error."""
    return w_squared * (1 + 1e-7 * test_weight / (1 + test_weight))


class _Search(NamedTuple):
    w: jax.Array  # (n,) not yet divided by the root of `variance`
    variance: jax.Array  # (n,) what is left of it; 0 for a row that nothing checks any more
    suspects: jax.Array
    squares: jax.Array | None
    rows: jax.Array  # (depth,) removed
    inverse: jax.Array  # (depth, depth) of their correlations
    shifts: jax.Array  # (depth,)
    removals: jax.Array
    worst: jax.Array
    goes_on: jax.Array


class Snooping(Judge):
    """`DataSnooping` in the residual engine."""

    critical: Array
    estimated_variance: bool = eqx.field(static=True)

    def stages(self, model: Model) -> tuple[Stage, ...]:
        return deepening(model, len(model.w_per_sigma) * 2 * ndtr(-float(self.critical)), int(model.dof), quick=True)

    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        if stage.is_quick:
            return self._quickly(model, trial, stage)
        squares = trial.squares(model) if self.estimated_variance else None
        return self._thoroughly(model, trial.view(), squares, stage.depth, TRACED)

    def from_w(self, model: Model, w: Array, depth: int, steps: Steps) -> Verdict:
        return self._thoroughly(model, w, None, depth, steps)

    def lost_squares(self, outline: Model, w: jax.Array, squares: jax.Array) -> jax.Array | None:
        """A removal takes w² from vᵀPv, and a degree of freedom, for which a mean square is left in here."""
        if not self.estimated_variance:
            return None
        first = jnp.asarray(outline.representative)
        is_removed = (w**2 > squared_limit(self.critical, squares, outline.dof)) & (first == jnp.arange(len(w)))[
            :, None
        ]
        return jnp.where(is_removed, w**2 - squares / outline.dof, 0)

    def _quickly(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        """It gives up where a removal leaves another row nearly unchecked, as that of an inseparable row does."""

        def size_of(search: Elimination, *at: jax.Array) -> jax.Array:
            return search.w(*at) ** 2 / (search.variance(*at) + by_precision(self.critical, 1e-12, 1e-5))

        search, goes_on, is_plain = Elimination(model, trial), jnp.array(True), jnp.array(True)
        squares = trial.squares(model) if self.estimated_variance else None
        guesses = []
        for count in range(stage.depth):
            worst = once(search.worst(size_of, stage.guesses))
            w, variance = search.w(worst), search.variance(worst)
            is_plain &= ~goes_on | (variance > _PLAIN_VARIANCE) | stage.guesses
            goes_on &= variance > _PLAIN_VARIANCE
            goes_on &= w**2 > variance * squared_limit(self.critical, squares, model.dof - count)
            guesses.append((search.shifts, jnp.where(goes_on, w**2 / variance, jnp.inf)))
            search = search.shifted(worst, w, goes_on)
            squares = None if squares is None else squares - jnp.where(goes_on, w**2 / variance, 0)
        # A row that was removed has no variance left, and so is among those that fail here. So is one near a limit,
        # by a margin that is far above the rounding error.
        (rows, rounding), removals = search.roughly(), sum(search.is_real, jnp.int32(0))
        limit = squared_limit(self.critical, squares, model.dof - removals)
        margin = jnp.maximum(by_precision(rounding, _LEAST_MARGIN, _PLAIN_VARIANCE), 4 * rounding / jnp.sqrt(limit))
        is_plain &= margin <= _PLAIN_VARIANCE
        fails = ~(rows.slack(limit, margin) > 0)
        for count, (shifts, size) in enumerate(guesses if stage.guesses else ()):
            shifts = once(tuple(shift.astype(jnp.float32) for shift in shifts))
            fails |= rows._replace(shifts=shifts, columns=rows.columns[:count]).slack(size, margin) < 0
        return search.verdict(is_plain & (fails.sum(dtype=jnp.int32) == removals))

    def _thoroughly(self, model: Model, w: Array, squares: jax.Array | None, depth: int, steps: Steps) -> Verdict:
        xp, slots, trials = steps.xp, steps.positions(depth), w.shape[1:]

        def tested(search: _Search) -> _Search:
            w_squared = xp.where(search.variance > 0, search.w**2 / search.variance, 0)
            worst = steps.largest(favouring_the_best_checked(w_squared, search.variance * model.w_per_sigma**2))
            limit = squared_limit(self.critical, search.squares, model.dof - search.removals)
            goes_on = steps.entry(w_squared, worst) > limit
            return search._replace(worst=worst, goes_on=goes_on & (search.removals < model.dof))

        def removed(search: _Search) -> _Search:
            worst, is_new = search.worst, slots == search.removals
            rows = xp.where(is_new, worst, search.rows)
            factors = is_new - (search.inverse * steps.picked(model.correlation, worst, rows)).sum(axis=1)
            column, pivot = steps.combined(model.correlation, rows, factors), steps.entry(search.variance, worst)
            shift = steps.entry(search.w, worst) / pivot
            variance = search.variance - column**2 / pivot
            blamed = is_inseparable(search.variance, variance, by_precision(w, 1e-13, 2e-5))
            blamed |= steps.positions(len(w)) == worst
            return tested(
                search._replace(
                    w=search.w - shift * column,
                    variance=xp.where(blamed | (variance * model.redundancy <= UNCHECKED), 0, variance),
                    suspects=search.suspects | blamed,
                    squares=None if search.squares is None else search.squares - shift**2 * pivot,
                    rows=rows,
                    inverse=search.inverse + factors[:, None] * factors / pivot,
                    shifts=search.shifts + shift * factors,
                    removals=search.removals + 1,
                )
            )

        zero = xp.zeros(trials, np.int32)
        start = _Search(
            xp.asarray(w),
            xp.broadcast_to((xp.asarray(model.w_per_sigma) > 0).astype(w.dtype), w.shape),
            xp.zeros(w.shape, bool),
            squares,
            xp.zeros((depth, *trials), np.int32),
            xp.zeros((depth, depth, *trials), w.dtype),
            xp.zeros((depth, *trials), w.dtype),
            zero,
            zero,
            xp.zeros(trials, bool),
        )
        end = steps.while_loop(lambda search: search.goes_on & (search.removals < depth), removed, tested(start))
        return Verdict(end.suspects, ~end.goes_on, -in_sigmas(model, steps.scattered(end.shifts, end.rows, len(w)), xp))
