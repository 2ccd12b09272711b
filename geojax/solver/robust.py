"""The robust fit, whose loss depends on the redundancies, which depend on the geometry that it finds."""

import dataclasses

import numpy as np

from geojax.estimators.base import Estimator
from geojax.solver.datum import Undetermined
from geojax.solver.gauss_newton import Solution, cofactors_at, solve
from geojax.solver.loss import Loss
from geojax.solver.motions import localised
from geojax.solver.normal import NormalEquations, TooManyModes

_REFRESHES = 4
_NEGLIGIBLE_DRIFT = 1e-4
_AT_THE_LIMIT = 0.99


def solve_robustly(start: Solution, estimator: Estimator, *, max_iterations: int) -> tuple[Solution, Loss]:
    """Go on from a solution, normally that of least squares, to the estimator's.

    Gross errors bend the geometry of the start, so the redundancies are taken again where the fit ends. That is done
    only a few times: near a tie, each set of limits can favour the other side.
    """
    problem, solution, iterations = start.problem, start, start.iterations
    del start
    for refresh in range(_REFRESHES):
        cofactors = solution.cofactors
        loss = Loss(estimator, problem.weighting, cofactors.checked_share)
        cofactors.release()
        solution = solve(
            problem, solution.at, loss, max_iterations=max_iterations, cofactors=cofactors, exact_cofactors=False
        )
        iterations += solution.iterations
        if solution.at.drift_from(cofactors.normal.at) <= _NEGLIGIBLE_DRIFT * 10**refresh:
            break
        if solution.cofactors.normal.at.design is not solution.at.design:
            solution = dataclasses.replace(solution, cofactors=cofactors_at(problem, solution.at))
        if solution.cofactors.datum.undetermined:
            raise Undetermined(solution.cofactors.datum.undetermined)
    return dataclasses.replace(solution, iterations=iterations), loss


def flat_columns(solution: Solution, loss: Loss) -> np.ndarray:
    """A mask of the unknowns that can move with no rise of the loss, because no row in a convex part of it holds them."""
    problem, residual = solution.problem, solution.at.residual
    if loss.limit is not None:
        holds = np.abs(loss.equivalent(residual)) < _AT_THE_LIMIT * loss.limit
    else:
        pull = loss.pull(residual)
        holds = pull.curvature > 1e-9 * pull.weight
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
