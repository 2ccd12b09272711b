"""A few sweeps towards the fit of any smooth loss, which are enough to tell most trials' large residuals from the rest.

With the other rows' shifts held, a row has the w z, and its residual u solves r·u + (1 - r)·ψ(u) = √r·z. Its own shift
is then z - ψ(u)/√r. A sweep solves that for all rows at once (Jacobi's method), and takes one product with the
correlations of the w. What the last sweep has changed tells how far the fit may still move.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from geojax.simulation.judging import largest, picked
from geojax.simulation.model import Array, Model

# The next sweep moves a row's z by less than its largest correlation times the length of the last change of the shifts,
# and mostly by a tenth of that. This factor allows for the sweeps after it.
_AFTERMATH = 1.3
# A rival's part of the worst w, and its correlation with it. Trials on a levelling ended at another minimum from 0.81
# and 0.49.
_RIVAL_SIZE, _RIVAL_CORRELATION = 0.75, 0.35


class Relaxed(NamedTuple):
    """The fit's (n,) residuals, as `Loss.equivalent` gives them, lie between `lower` and `upper`."""

    lower: jax.Array
    upper: jax.Array
    shifts: jax.Array  # in units of w
    change: jax.Array  # the length of their last change


class _Rows(NamedTuple):
    z: jax.Array
    residuals: jax.Array
    shifts: jax.Array
    last_step: jax.Array  # of the residuals
    rise: jax.Array  # r + (1 - r)·ψ'(u)


def has_rival(model: Model, w: jax.Array, bounds: Array) -> jax.Array:
    """Whether another row explains the worst w nearly as well.

    A loss that lets go then has a minimum for each, and sweeps need not end at the one that reweighting finds.
    """
    size = jnp.abs(w).astype(jnp.float32)
    worst = largest(size)
    is_close = jnp.abs(picked(model.correlation, worst)) > _RIVAL_CORRELATION
    return (is_close & (size > jnp.maximum(bounds, _RIVAL_SIZE * picked(size, worst)))).sum(dtype=jnp.int32) > 1


def relaxed(
    model: Model, w: jax.Array, bounds: Array | None, psi: Callable[[jax.Array], jax.Array] | None, sweeps: int
) -> Relaxed:
    """The rough fit to (n,) w. Single precision is ample for it, and twice as fast.

    Args:
        bounds: (n,) of the w, for a loss that is quadratic up to a limit. With `psi`, that loss is only the start.
        psi: of (n,) residuals; None for the loss with those bounds.
    """
    w, correlation, redundancy = (jnp.asarray(part, jnp.float32) for part in (w, model.correlation, model.redundancy))
    others, redundancy = correlation * (1 - jnp.eye(len(w), dtype=w.dtype)), jnp.where(redundancy > 0, redundancy, 1)
    root, limits = jnp.sqrt(redundancy), jnp.inf if bounds is None else jnp.asarray(bounds, w.dtype)

    def limited(z: jax.Array) -> _Rows:
        shifts = z - jnp.clip(z, -limits, limits)
        return _Rows(z, z * root + shifts * (1 / root - root), shifts, z, z)

    def solved(z: jax.Array, u: jax.Array) -> _Rows:
        if psi is None:
            return limited(z)
        for _ in range(2):  # Newton's steps, but never so long that they could leap to another minimum
            pull, slope = jax.jvp(psi, (u,), (jnp.ones_like(u),))
            rise = redundancy + (1 - redundancy) * slope
            step = (root * z - redundancy * u - (1 - redundancy) * pull) / jnp.maximum(rise, redundancy / 2)
            u += step
        return _Rows(z, u, z - (pull + slope * step) * (1 / root), step, rise)

    def swept(_: int, state: tuple[jax.Array, _Rows]) -> tuple[jax.Array, _Rows]:
        rows = state[1]
        return rows.shifts, solved(w - rows.shifts @ others, rows.residuals)

    # The worst row is shifted alone at first, or all its neighbours would be shifted with it.
    excess = limited(w).shifts
    worst = largest(jnp.abs(excess))
    z = w - picked(excess, worst) * picked(others, worst)
    start = jnp.where(jnp.arange(len(w), dtype=jnp.int32) == worst, excess, 0), solved(z, limited(z).residuals)
    before, rows = jax.lax.fori_loop(0, sweeps, swept, start, unroll=sweeps < 3)

    change, rounding = jnp.sqrt(((rows.shifts - before) ** 2).sum()), 1e-5 * (1 + jnp.abs(picked(w, worst)))
    doubt = _AFTERMATH * jnp.abs(others).max(axis=1) * change + rounding
    if psi is None:
        return Relaxed(limited(rows.z - doubt).residuals, limited(rows.z + doubt).residuals, rows.shifts, change)
    doubt = doubt * root / jnp.maximum(rows.rise, redundancy / 20) + jnp.abs(rows.last_step)
    return Relaxed(rows.residuals - doubt, rows.residuals + doubt, rows.shifts, change)
