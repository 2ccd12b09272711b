"""The whole dense adjustment: least squares, then the estimator's loss, then the statistics."""

import equinox as eqx
import jax
import jax.numpy as jnp

from geojax.estimators.losses import Biber
from geojax.solver.dense.gauss_newton import Run, iterate
from geojax.solver.dense.loss import DenseConditionLoss, DenseLoss, DenseWeighting, dense_loss
from geojax.solver.dense.normal import DenseNormal
from geojax.solver.dense.problem import DenseProblem
from geojax.solver.irls_rule import REFRESHES, negligible_drift
from geojax.solver.loss import REJECTED_WEIGHT, LossTraits


class DenseSolution(eqx.Module):
    """An adjustment's numbers. They mean nothing unless it has `converged`. Rows are counted in their own sigmas.

    As in a result, `redundancy`, `test_weight` and `w` use the given weights, and `cofactors` the reduced ones.
    """

    state: jax.Array  # (slots,)
    converged: jax.Array  # False also if the rows that are kept leave something undetermined
    iterations: jax.Array
    residual: jax.Array  # (rows,) adjusted less observed, of removed rows too
    redundancy: jax.Array  # (rows,) diag(Qvv P); 0 for a removed row
    test_weight: jax.Array  # (rows,) diag(P Qvv P); 0 for an unchecked or removed row
    w: jax.Array  # (rows,) NaN for an unchecked or removed row
    weight: jax.Array  # (rows,) the robust factor; 1 in least squares
    cofactors: jax.Array  # Qxx, (columns, columns), on the a priori scale
    normal: DenseNormal  # under the given weights, with the design matrix
    loss: DenseLoss | None  # for `equivalent` and `own_suspects`


def solve_densely(
    problem: DenseProblem, loss: LossTraits | None = None, *, keep: jax.Array | None = None, max_iterations: int = 100
) -> DenseSolution:
    """Adjust a problem from its state.

    Args:
        loss: from `dense_loss`; None is least squares.
        keep: a (rows,) mask; the other rows take no part, and their correlations neither.
        max_iterations: of each Gauss-Newton run.
    """
    weighting = problem.weighting(keep)
    return solution_at(problem, minimise(problem, loss, weighting, max_iterations), loss, weighting)


def minimise(problem: DenseProblem, loss: LossTraits | None, weighting: DenseWeighting, max_iterations: int) -> Run:
    """The iteration alone."""
    run = iterate(problem, problem.state, weighting, None, max_iterations)
    if loss is None:
        return run
    # A gross error can throw least squares beyond recall, which a convex robust loss withstands.
    run = run._replace(state=jnp.where(run.converged, run.state, problem.state))
    # From least squares, which spreads a gross error, a redescending loss would reject the good observations too.
    for stage in (dense_loss(Biber()), loss) if loss.is_redescending else (loss,):
        assert stage is not None
        run = _with_refreshed_limits(problem, run, stage, weighting, max_iterations)
    return run


def solution_at(problem: DenseProblem, run: Run, loss: LossTraits | None, weighting: DenseWeighting) -> DenseSolution:
    """The statistics where an iteration has ended. They are differentiable by the problem and by that state."""
    at = problem.linearise(run.state)
    normal = reduced = DenseNormal(problem, at.design, weighting)
    redundancy, test_weight = normal.diagonals()
    checked = test_weight > 0
    w = jnp.where(checked, weighting.times(at.residual) / jnp.sqrt(jnp.where(checked, test_weight, 1.0)), jnp.nan)
    bound, weight = None, jnp.ones_like(w)
    if loss is not None:
        bound = bound_loss(problem, loss, weighting, normal)
        weight = bound.reported_weight(at.residual)
        reduced = DenseNormal(problem, at.design, weighting.reduced(jnp.maximum(weight, REJECTED_WEIGHT)))
    converged = run.converged & normal.is_regular
    statistics = (at.residual, redundancy, test_weight, w, weight, reduced.cofactors())
    return DenseSolution(run.state, converged, run.iterations, *statistics, normal, bound)


def bound_loss(problem: DenseProblem, loss: LossTraits, weighting: DenseWeighting, normal: DenseNormal) -> DenseLoss:
    """The loss with the redundancies of these normal equations."""
    if problem.wholes is None:
        return DenseLoss(loss, weighting, normal.normalised_redundancy())
    return DenseConditionLoss(loss, weighting, problem.wholes, normal.normalised_redundancy(), normal.diagonals()[0])


def _with_refreshed_limits(
    problem: DenseProblem, run: Run, loss: LossTraits, weighting: DenseWeighting, max_iterations: int
) -> Run:
    """Gross errors bend the geometry of the start, so the redundancies are taken again where the fit ends."""

    def refreshed(carry: tuple) -> tuple:
        before, _, refresh = carry
        at = problem.linearise(before.state)
        bound = bound_loss(problem, loss, weighting, DenseNormal(problem, at.design, weighting))
        after = iterate(problem, before.state, weighting, bound, max_iterations)
        has_drifted = problem.linearise(after.state).drift_from(at) > negligible_drift(refresh)
        return after._replace(iterations=before.iterations + after.iterations), has_drifted, refresh + 1

    return jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < REFRESHES), refreshed, (run, True, 0))[0]
