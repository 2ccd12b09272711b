"""Losses that are quadratic up to a limit: the observations are shifted until every w is within its bound.

The shifts x minimise xᵀCx/2 - wᵀx + Σ bound·|x|, with C the correlations of the w. The worst row is shifted while those
that were shifted before are held at their bounds, and one whose shift comes back to zero is released (the dual
active-set method). Each step is a rank-one update, and the end is exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from geojax.simulation.judging import by_precision, combined, largest, picked
from geojax.simulation.model import Model


class Shifted(NamedTuple):
    """A robust fit, in units of w."""

    w: jax.Array  # (n,) of the shifted observations
    shifts: jax.Array  # (n,)
    is_settled: jax.Array


class _Search(NamedTuple):
    w: jax.Array
    rows: jax.Array  # (depth,)
    signs: jax.Array  # (depth,) of the rows that are held at their bounds; 0 for a free slot
    shifts: jax.Array  # (depth,)
    inverse: jax.Array  # (depth, depth) of the held rows' correlations
    worst: jax.Array
    its_shift: jax.Array  # so far, if others had to be released on its way to the bound
    goes_on: jax.Array
    steps: jax.Array


def shift(model: Model, w: jax.Array, bounds: jax.Array, depth: int) -> Shifted:
    """Bring (n,) w within their bounds, by shifting at most `depth` rows."""
    slots = jnp.arange(depth)
    tolerance = by_precision(w, 1e-9, 2e-5) + by_precision(w, 1e-12, 1e-6) * jnp.abs(w).max()

    def tested(w: jax.Array) -> tuple[jax.Array, jax.Array]:
        excess = jnp.maximum(jnp.abs(w) - bounds, 0)
        worst = largest(excess)
        return worst, picked(excess, worst) > tolerance

    def stepped(search: _Search) -> _Search:
        worst, is_new = search.worst, slots == jnp.argmax(search.signs == 0)
        rows = jnp.where(is_new, worst, search.rows)
        correlations, own = picked(model.correlation, worst, rows), picked(search.w, worst)
        factors = is_new - (search.inverse * correlations).sum(axis=1)
        pivot, sign = (factors * correlations).sum(), jnp.sign(own)
        to_bound = jnp.where(
            pivot > by_precision(w, 1e-11, 1e-5), (sign * own - picked(bounds, worst)) / pivot, jnp.inf
        )
        shrinks = sign * factors * search.signs < -by_precision(w, 1e-11, 1e-5)
        to_zero = jnp.where(shrinks, jnp.abs(search.shifts / factors), jnp.inf)
        arrives, is_released = to_bound <= to_zero.min(), slots == to_zero.argmin()
        length = sign * jnp.minimum(to_bound, to_zero.min())

        column = (search.inverse * is_released).sum(axis=1)
        update = jnp.where(arrives, factors, column)
        divisor = jnp.where(arrives, pivot, -(column * is_released).sum())
        signs = jnp.where(arrives, jnp.where(is_new, sign, search.signs), jnp.where(is_released, 0, search.signs))
        is_held = signs != 0
        inverse = jnp.where(is_held[:, None] & is_held, search.inverse + update[:, None] * update / divisor, 0)
        shifts = jnp.where(is_held, search.shifts + length * factors + is_new * search.its_shift, 0)
        moved = search.w - combined(model.correlation, rows, length * factors)
        next_worst, goes_on = tested(moved)
        worst, its_shift = jnp.where(arrives, next_worst, worst), jnp.where(arrives, 0, search.its_shift + length)
        return _Search(moved, rows, signs, shifts, inverse, worst, its_shift, goes_on | ~arrives, search.steps + 1)

    def has_room(search: _Search) -> jax.Array:
        return search.goes_on & (search.signs == 0).any() & (search.steps < 8 * depth)

    zeros, (worst, goes_on) = jnp.zeros(depth, w.dtype), tested(w)
    inverse, rows = jnp.zeros((depth, depth), w.dtype), jnp.zeros(depth, jnp.int32)
    start = _Search(w, rows, zeros, zeros, inverse, worst, zeros[0], goes_on, jnp.zeros((), jnp.int32))
    end = jax.lax.while_loop(has_room, stepped, start)
    is_settled = ~end.goes_on & jnp.isfinite(end.shifts.sum() + end.its_shift)
    return Shifted(end.w, jnp.zeros_like(w).at[end.rows].add(end.shifts), is_settled)
