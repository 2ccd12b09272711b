"""What the rows beyond a window do to a trial in it, to the first order. It needs the whole of R.

Each of them correlates little with the faulty row, but there are many, and in every sample some have a w close to the
limit. So the whole network is judged once for each sample, with no error. The shifts x of its suspects leave w - R x,
and a row's *level* is what its w would be without its own shift: it is a suspect if that is beyond the limit.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from geojax.simulation.judging import Judge, Samples, Stage, Trial, picked
from geojax.simulation.model import Array, Model
from geojax.simulation.procedures import EveryW
from geojax.simulation.robust import Robust
from geojax.simulation.snooping import Snooping

# With more suspects than this in a sample, every trial has `several` whatever becomes of one of them.
_DEPTH = 16
# Rows of a sample that may cross the limit. An error moves a far w by 0.3 at most, and where one suspect more or less
# matters, fewer than these are so close.
_BORDERLINE = 12


class Clean(NamedTuple):
    """A block of samples after the procedure, with no error."""

    left: jax.Array  # (n, samples) w - R x
    shifts: jax.Array  # (n, samples) x
    borderline: jax.Array  # (samples, k) the rows whose levels are closest to the limit
    levels: jax.Array  # (samples, k) theirs
    members: jax.Array  # (samples, k) how many inseparable rows each stands for


class FarRows(eqx.Module):
    """For a procedure that tests each w against a limit."""

    correlation: Array  # (n, n)
    limit: Array  # (n,)
    held: Array  # (n,) the most that the procedure leaves of a |w| beyond the limit

    def clean(self, judge: Judge, outline: Model, w: jax.Array, is_on_cpu: bool) -> Clean:
        """From the network's (n, samples) w."""
        count, first = len(w), jnp.asarray(outline.representative)
        model = outline._replace(correlation=self.correlation, noise_correlation=None)
        samples = Samples(w.T[:, :0], w.T, jnp.zeros(w.shape[1], w.dtype))
        members = jnp.bincount(first, length=count)[first].astype(jnp.int32)

        def of_one(sample: jax.Array) -> Clean:
            trial = Trial(samples, sample, jnp.zeros(0, jnp.int32), jnp.zeros(0, w.dtype), self.correlation)
            verdict = judge(model, trial, Stage(_DEPTH, _DEPTH * count))
            taken = jnp.zeros(count, w.dtype) if verdict.taken is None else verdict.taken
            shifts = jnp.where(verdict.is_settled, -taken * outline.w_per_sigma, 0)
            shifted = jnp.flatnonzero(shifts, size=_DEPTH, fill_value=count - 1)
            left = trial.view() - picked(shifts, shifted) @ picked(self.correlation, shifted)
            # Of inseparable rows, the one that is shifted stands for all, or else the first.
            has_shift = jnp.zeros(count, bool).at[first].max(shifts != 0)[first]
            stands = jnp.where(has_shift, shifts != 0, first == jnp.arange(count)) & (outline.w_per_sigma > 0)
            gap = jnp.where(stands, jnp.abs(jnp.abs(left + shifts) - self.limit), jnp.inf)
            rows = jax.lax.top_k(-gap.astype(jnp.float32), _BORDERLINE)[1]
            return Clean(left, shifts, rows, (left + shifts)[rows], (members * stands)[rows])

        numbers = jnp.arange(w.shape[1], dtype=jnp.int32)
        clean = jax.lax.map(of_one, numbers) if is_on_cpu else jax.vmap(of_one)(numbers)
        return clean._replace(left=clean.left.T, shifts=clean.shifts.T)

    def crossings(self, clean: Clean, window: jax.Array, faulty: jax.Array, gross: jax.Array) -> jax.Array:
        """(cells, samples): how many more rows beyond a window are suspects than with no error.

        Args:
            window: its (width,) rows.
            faulty: (cells, errors) rows.
            gross: (cells, errors, samples or 1): what the errors add to the w of those rows.
        """

        def left_of(level: jax.Array) -> jax.Array:
            limit, held = (picked(each, faulty)[..., None] for each in (self.limit, self.held))
            return jnp.where(jnp.abs(level) > limit, jnp.clip(level, -held, held), level)

        level = picked(clean.left, faulty) + picked(clean.shifts, faulty)
        change, rows = left_of(level + gross) - left_of(level), clean.borderline.T
        moved = (change[:, :, None] * picked(self.correlation, faulty[..., None, None], rows)).sum(axis=1)
        before, after = (jnp.abs(clean.levels.T + by) > picked(self.limit, rows) for by in (0, moved))
        is_beyond = picked(jnp.ones(len(self.limit), bool).at[window].set(False), rows)
        return ((after.astype(jnp.int32) - before) * (clean.members.T * is_beyond)).sum(axis=1, dtype=jnp.int32)


def seen_in(clean: Clean, window: jax.Array, correlation: Array) -> jax.Array:
    """The (samples, width) w of a window's rows, once the suspects beyond it are shifted. `correlation` is its own."""
    return picked(clean.left, window).T + picked(clean.shifts, window).T @ correlation


def single_test(judge: Judge, count: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The (count,) `limit` and `held` of a judge that tests each w against a fixed limit; None for any other."""
    if isinstance(judge, Snooping) and not judge.estimated_variance:
        return np.full(count, judge.critical), np.zeros(count)
    if isinstance(judge, Robust) and judge.suspects_the_shifted:
        return np.asarray(judge.bounds), np.asarray(judge.bounds)
    return (np.full(count, judge.limit), np.full(count, np.inf)) if isinstance(judge, EveryW) else None
