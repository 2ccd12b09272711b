"""The default suspects of a robust fit, as `quality.readmission` finds them, from the w of least squares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erf

from geojax.quality.readmission import LIMIT, UNPREDICTED, readmission_limit, robust_w
from geojax.simulation.judging import by_precision, largest, picked
from geojax.simulation.model import Model
from geojax.solver.loss import TRACE_WEIGHT


class _Round(NamedTuple):
    out: jax.Array  # (depth,)
    together: jax.Array  # (depth,) those that were just readmitted, if several were
    limit: jax.Array  # which they passed
    goes_on: jax.Array


def stay_out(
    model: Model, w: jax.Array, squares: jax.Array, equivalent: jax.Array, depth: int
) -> tuple[jax.Array, jax.Array]:
    """The (n,) mask of suspects, and whether `depth` had room for all that were set aside.

    Args:
        w, squares: the (n,) w and vᵀPv of least squares.
        equivalent: the (n,) residuals of the robust fit, as `Loss.equivalent` gives them.
    """
    size = robust_w(equivalent, model.redundancy, jnp)
    rows, out = _listed(size > LIMIT, depth)
    sizes, own = picked(size, rows), picked(w, rows)
    # The ridge stands for the trace of weight that an outsider keeps, and shows which ones the rest cannot predict.
    ridge = by_precision(w, TRACE_WEIGHT, 3e-5)
    correlation = picked(model.correlation, rows[:, None], rows) + ridge * jnp.eye(depth, dtype=w.dtype)
    is_before = (sizes < sizes[:, None]) | ((sizes == sizes[:, None]) & (rows < rows[:, None]))

    def readmitted(state: _Round) -> _Round:
        inverse = _inverse(correlation, state.out)
        variance, shifts = jnp.where(state.out, jnp.diag(inverse), 1), (inverse * own).sum(axis=1)
        needed = state.out & (ridge * variance > UNPREDICTED)
        dof = model.dof - state.out.sum() + jnp.round(ridge * jnp.trace(inverse))
        rest = squares - (shifts * own).sum() - ridge * (shifts**2).sum()
        limit = readmission_limit(rest, dof, jnp, erf)
        passes = state.out & ~needed & (jnp.abs(shifts) <= limit * jnp.sqrt(variance))
        smallest = needed & (jnp.arange(depth) == jnp.where(needed, sizes, jnp.inf).argmin())
        passes = jnp.where(passes.any(), passes, smallest)
        together, left = passes & (passes.sum() > 1), state.out & ~passes
        further = _Round(left, together, limit, together.any() | (passes.any() & left.any()))

        inside = own - (correlation * shifts).sum(axis=1)
        inside_variance = jnp.diag(correlation) - ((correlation @ inverse) * correlation).sum(axis=1)
        clashing = state.together & (inside**2 > state.limit**2 * inside_variance)
        stays = clashing & ((clashing & is_before).sum(axis=1) < clashing.sum() // 2)
        back = _Round(state.out | (clashing & ~stays), stays, state.limit, jnp.array(True))
        return jax.tree.map(lambda one, other: jnp.where(clashing.any(), one, other), back, further)

    has_room = (size > LIMIT).sum() <= depth
    start = _Round(out, jnp.zeros_like(out), jnp.asarray(LIMIT, w.dtype), out.any() & has_room)
    end = jax.lax.while_loop(lambda state: state.goes_on, readmitted, start)
    return jnp.zeros(len(w), bool).at[rows].max(end.out), has_room


def _listed(mask: jax.Array, depth: int) -> tuple[jax.Array, jax.Array]:
    """The first `depth` positions of a mask, and which of them are real."""
    count, positions = jnp.minimum(mask.sum(), depth), jnp.arange(len(mask))

    def next_one(carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        slot, last, rows = carry
        row = largest((mask & (positions < last)).astype(jnp.float32))
        return slot + 1, row, jnp.where(jnp.arange(depth) == slot, row, rows)

    start = (jnp.zeros((), jnp.int32), jnp.array(len(mask), jnp.int32), jnp.zeros(depth, jnp.int32))
    return jax.lax.while_loop(lambda carry: carry[0] < count, next_one, start)[2], jnp.arange(depth) < count


def _inverse(matrix: jax.Array, chosen: jax.Array) -> jax.Array:
    """The inverse of the chosen rows and columns, with zeros elsewhere, by one rank-one update for each."""
    slots = jnp.arange(len(chosen))

    def bordered(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        left, inverse = carry
        slot = left.argmax()
        column = picked(matrix, slot)
        factors = (slots == slot) - (inverse * column).sum(axis=1)
        return left & (slots != slot), inverse + factors[:, None] * factors / (factors * column).sum()

    return jax.lax.while_loop(lambda carry: carry[0].any(), bordered, (chosen, jnp.zeros_like(matrix)))[1]
