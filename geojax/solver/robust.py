"""The robust fit, whose loss depends on the redundancies, which depend on the geometry that it finds."""

import dataclasses

import numpy as np

from geojax.estimators.base import Estimator
from geojax.estimators.losses import Biber
from geojax.linalg.subspaces import localised
from geojax.solver.accelerations import is_large
from geojax.solver.cofactors import cofactors_at
from geojax.solver.condition_loss import loss_for
from geojax.solver.datum import Undetermined
from geojax.solver.gauss_newton import Iteration, Solution, solve
from geojax.solver.irls import Irls
from geojax.solver.irls_rule import REFRESHES, negligible_drift
from geojax.solver.loss import Loss
from geojax.solver.normal import NormalEquations, TooManyModes


def solve_robustly(start: Solution, estimator: Estimator, *, max_iterations: int) -> tuple[Solution, Loss]:
    """Go on from a solution, normally that of least squares, to the estimator's.

    Gross errors bend the geometry of the start, so the redundancies are taken again where the fit ends.
    """
    problem, solution, history = start.problem, start, start.history
    del start
    typical = np.full(len(problem.rows), max(solution.dof, 1) / len(problem.rows))
    loss = loss_for(estimator, problem, typical, typical)
    if loss.is_redescending:
        # From least squares, which spreads a gross error, such a loss would reject the good observations too.
        solution = solve_robustly(solution, Biber(), max_iterations=max_iterations)[0]
        history = solution.history
    elif loss.is_convex and is_large(problem):
        solution = _straightened(solution, loss)
    for refresh in range(REFRESHES):
        cofactors = solution.cofactors
        loss = loss_for(estimator, problem, cofactors.normalised_redundancy, cofactors.redundancy)
        cofactors.release()
        solution = solve(
            problem, solution.at, loss, max_iterations=max_iterations, cofactors=cofactors, exact_cofactors=False
        )
        history += solution.history
        if solution.at.drift_from(cofactors.normal.at) <= negligible_drift(refresh):
            break
        if solution.cofactors.normal.at.design is not solution.at.design:
            solution = dataclasses.replace(solution, cofactors=cofactors_at(problem, solution.at))
        if solution.cofactors.datum.undetermined:
            raise Undetermined(solution.cofactors.datum.undetermined)
    return dataclasses.replace(solution, history=history), loss


def _straightened(solution: Solution, loss: Loss) -> Solution:
    """One rough robust step, so that the redundancies, which are costly here, need to be computed only once."""
    problem, cofactors = solution.problem, solution.cofactors
    step = Irls(loss).correction(solution.at, cofactors, reduction=1e-2)
    at = problem.linearise(problem.moved(solution.at.state, step))
    before = loss.value(solution.at.residual) if loss.has_value else np.nan
    if not (at.is_finite and loss.has_value and loss.value(at.residual) <= before):
        return solution
    iteration = Iteration(1, before, problem.weighting.squares(solution.at.design @ step) ** 0.5, 0.0)
    return Solution(problem, at, cofactors_at(problem, at), (*solution.history, iteration))


def flat_columns(solution: Solution, loss: Loss) -> np.ndarray:
    """A mask of the unknowns that can move with no rise of the loss, as no row in a convex part of it holds them."""
    problem, holds = solution.problem, loss.holds(solution.at.residual)
    flat = np.zeros(problem.size, bool)
    if holds.all():
        return flat
    try:
        rest = NormalEquations(problem, solution.at, problem.weighting.reduced(holds.astype(float)))
    except TooManyModes as error:
        flat[error.held] = True
        return flat
    if rest.nullity > solution.cofactors.normal.nullity:
        random = np.random.default_rng(0)
        motion = np.zeros(problem.size)
        for modes in rest.modes:
            motion[modes.columns] = modes.null @ random.normal(size=modes.null.shape[1])
        for defect in solution.cofactors.datum.defects:
            lever = rest.lever[defect.columns]
            motion[defect.columns] = localised(motion[defect.columns] * lever, defect.motions * lever[:, None]) / lever
        motion[solution.cofactors.datum.open_parameters] = 0.0
        motion = np.abs(motion) * rest.lever
        flat = motion > 1e-4 * motion.max()
    return flat
