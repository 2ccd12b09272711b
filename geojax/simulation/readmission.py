"""The default suspects of a robust fit, as `quality.readmission` finds them, from the w of least squares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf

from geojax.quality.readmission import LIMIT, UNPREDICTED, readmission_limit, robust_w
from geojax.simulation.judging import Trial, by_precision, largest, once, picked, with_inseparable
from geojax.simulation.model import Model
from geojax.solver.loss import TRACE_WEIGHT, LossTraits

_PLAIN_PIVOT = 1e-2  # far above the variance at which the rest cannot predict a row


class _Round(NamedTuple):
    out: jax.Array  # (depth,)
    together: jax.Array  # (depth,) those that were just readmitted, if several were
    limit: jax.Array  # which they passed
    goes_on: jax.Array
    is_ranked: jax.Array  # whether any choice so far went by the order of the robust residuals


def suspects_of_fit(
    model: Model, trial: Trial, loss: LossTraits, equivalent: jax.Array, depth: int, is_rough: bool = False
) -> tuple[jax.Array, jax.Array]:
    """As `stay_out`, but by the estimator's own rule if it has one, and with the inseparable rows."""
    if loss.names_suspects:
        return with_inseparable(model, is_large(model, loss, equivalent)), jnp.array(True)
    suspects, is_settled = stay_out(model, trial.view(), trial.squares(model), equivalent, depth, is_rough)
    return with_inseparable(model, suspects), is_settled


def is_large(model: Model, loss: LossTraits, equivalent: jax.Array) -> jax.Array:
    """The (n,) mask of the residuals that the estimator suspects, or that the default rule sets aside."""
    checked = jnp.asarray(model.redundancy) > 0
    redundancy = jnp.where(checked, model.redundancy, 1).astype(equivalent.dtype)
    if loss.names_suspects:
        return checked & (jax.vmap(loss.estimator.suspects)(equivalent, redundancy) > 0)
    return checked & (jnp.abs(equivalent) > LIMIT * jnp.sqrt(redundancy))


def stay_out(
    model: Model, w: jax.Array, squares: jax.Array, equivalent: jax.Array, depth: int, is_rough: bool = False
) -> tuple[jax.Array, jax.Array]:
    """The (n,) mask of suspects, and whether it stands: `depth` must have room for all that were set aside.

    Args:
        w, squares: the (n,) w and vᵀPv of least squares.
        equivalent: the (n,) residuals of the robust fit, as `Loss.equivalent` gives them.
        is_rough: they show which rows are large, but not in what order. A verdict that asks for it does not stand.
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
        is_ranked = state.is_ranked | (~passes.any() & (needed.sum() > 1))
        passes = jnp.where(passes.any(), passes, smallest)
        together, left = passes & (passes.sum() > 1), state.out & ~passes
        further = _Round(left, together, limit, together.any() | (passes.any() & left.any()), is_ranked)

        inside = own - (correlation * shifts).sum(axis=1)
        inside_variance = jnp.diag(correlation) - ((correlation @ inverse) * correlation).sum(axis=1)
        clashing = state.together & (inside**2 > state.limit**2 * inside_variance)
        stays = clashing & ((clashing & is_before).sum(axis=1) < clashing.sum() // 2)
        is_ranked = state.is_ranked | (clashing.sum() > 1)
        back = _Round(state.out | (clashing & ~stays), stays, state.limit, jnp.array(True), is_ranked)
        return jax.tree.map(lambda one, other: jnp.where(clashing.any(), one, other), back, further)

    has_room = (size > LIMIT).sum() <= depth
    start = _Round(out, jnp.zeros_like(out), jnp.asarray(LIMIT, w.dtype), out.any() & has_room, jnp.array(False))
    end = jax.lax.while_loop(lambda state: state.goes_on, readmitted, start)
    return jnp.zeros(len(w), bool).at[rows].max(end.out), has_room & ~(end.is_ranked & is_rough)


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


def stay_out_plainly(
    model: Model, w: jax.Array, squares: jax.Array, aside: jax.Array, is_sure: jax.Array, depth: int
) -> tuple[jax.Array, jax.Array]:
    """`stay_out` for a few rows, unrolled: the (depth,) suspects, filled up with -1, and whether the case was plain.

    It is plain if one round of readmission ends it, each row is well predicted, and no row in doubt makes a difference.

    Args:
        aside, is_sure: (n,) masks of the rows that may be set aside, and of those that surely are.
    """
    rows, count = _first(aside, depth)
    own, out = [picked(w, row) for row in rows], jnp.arange(depth) < count
    lower = [[picked(model.correlation, row, other) for other in rows[: slot + 1]] for slot, row in enumerate(rows)]

    def tested(out: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each row's |w| against the rows that are in, their limit, and the least pivot."""
        matrix, values, rest, least = [list(line) for line in lower], list(own), squares, jnp.ones_like(squares)
        for slot, is_out in enumerate(out):  # Gauss-Jordan, on the lower triangle
            column, value = [matrix[max(slot, at)][min(slot, at)] for at in range(depth)], values[slot]
            factor = jnp.where(is_out, 1 / column[slot], 0)
            rest, least = rest - value**2 * factor, jnp.minimum(least, jnp.where(is_out, column[slot], 1))
            for at in range(depth):
                values[at] -= column[at] * value * factor
                for other in range(at + 1):
                    if slot not in (at, other):
                        matrix[at][other] -= column[at] * column[other] * factor
                    else:
                        swept = -factor if at == other else matrix[at][other] * factor
                        matrix[at][other] = jnp.where(is_out, swept, matrix[at][other])
            values[slot] = jnp.where(is_out, value * factor, value)
        sizes = jnp.sqrt(jnp.stack([values[at] ** 2 / jnp.abs(matrix[at][at]) for at in range(depth)]))
        return sizes, readmission_limit(rest, model.dof - out.sum(), jnp, erf), least

    first, limit, least = tested(out)
    left = out & (first > limit)
    second, next_limit, _ = tested(left)
    # Had a row in doubt stayed in, it would have moved another's w by about their correlation times its own.
    in_doubt = out & ~picked(is_sure, jnp.stack(rows))
    pulls = jnp.where(in_doubt, jnp.maximum(first, second), 0)
    slack = jnp.stack(
        [
            sum((jnp.abs(lower[max(at, by)][min(at, by)]) * pulls[by] for by in range(depth) if by != at), 0 * limit)
            for at in range(depth)
        ]
    )
    stays = ~in_doubt & (jnp.minimum(first - slack, second) > next_limit)
    is_final = jnp.where(left, stays, ~out | (jnp.maximum(first + slack, second) <= limit)).all()
    return jnp.where(left, jnp.stack(rows), -1), is_final & (count <= depth) & (least > _PLAIN_PIVOT)


def _first(mask: jax.Array, depth: int) -> tuple[list[jax.Array], jax.Array]:
    """The first positions of a mask, filled up with 0, and its count. It is read once, into words of 32 bits."""
    bits = jnp.where(mask, 1 << (np.arange(len(mask), dtype=np.uint32) & 31), np.uint32(0))
    bits = jnp.pad(once(bits), (0, -len(mask) % 32)).reshape(-1, 32)  # or XLA makes it scalar
    words, places = bits.sum(axis=1, dtype=jnp.uint32), 32 * jnp.arange(len(bits), dtype=jnp.int32)
    count, rows = jax.lax.population_count(words).sum(dtype=jnp.int32), []
    for _ in range(depth):
        last = jnp.where(words > 0, places + 31 - jax.lax.clz(words).astype(jnp.int32), 0)
        row = last.max()
        words = jnp.where(last == row, words & ~(jnp.uint32(1) << (row & 31).astype(jnp.uint32)), words)
        rows.append(row)
    return rows, count
