"""Gauss-Newton with step control, on the sparse back end."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geojax.progress import announce
from geojax.solver.cofactors import Cofactors
from geojax.solver.datum import TOO_FEW, Datum, Undetermined, locally_free_sites
from geojax.solver.loss import Loss
from geojax.solver.normal import NormalEquations, TooManyModes
from geojax.solver.problem import Linearisation, Problem
from geojax.solver.reweighting import LARGE, Reweighting
from geojax.solver.step_rule import HALVINGS, is_acceptable, step_tolerance
from geojax.solver.topology import site_of

_PATIENCE = 3  # iterations for which a freedom may be an accident of the starting values
_REUSABLE_DRIFT = 1e-2
_NEGLIGIBLE_DRIFT = 1e-8


class NotConverged(Exception):
    """The iteration began with `first_residual`, and gave up `at` a linearisation."""

    def __init__(self, problem: Problem, first_residual: np.ndarray, at: Linearisation, iterations: int) -> None:
        self.problem, self.first_residual, self.at, self.iterations = problem, first_residual, at, iterations


@dataclass(frozen=True)
class Solution:
    """The numbers that a converged iteration ends with."""

    problem: Problem
    at: Linearisation  # the estimate, with its residuals in sigmas
    cofactors: Cofactors  # under the given weights
    iterations: int

    @property
    def dof(self) -> int:
        """The degrees of freedom."""
        return len(self.problem.rows) - self.problem.size + self.cofactors.normal.nullity


def cofactors_at(problem: Problem, at: Linearisation) -> Cofactors:
    """Factorise the normal equations under the given weights, and sort out their null space."""
    try:
        normal = NormalEquations(problem, at)
    except TooManyModes as error:
        slots = problem.unknowns[error.held]
        sites = locally_free_sites(problem, at) or site_of(slots[problem.is_coordinate[error.held]]).tolist()
        raise Undetermined(dict.fromkeys(sites, TOO_FEW)) from None
    return Cofactors(normal, Datum(normal))


def solve(
    problem: Problem,
    at: Linearisation,
    loss: Loss | None = None,
    *,
    max_iterations: int,
    cofactors: Cofactors | None = None,
    exact_cofactors: bool = True,
) -> Solution:
    """Iterate from a finite linearisation to the minimum of the loss, or of the sum of squares.

    A step is *small* if it moves no function of the unknowns by more than 1e-5 of its sigma, or is rounding error. The
    first small step ends the iteration, and counts as one.

    Args:
        cofactors: those of a nearby linearisation, whose factor may be used again.
        exact_cofactors: whether the solution's must be those of its own linearisation.

    Raises:
        Undetermined: some sites are, and the problem must be posed again without them.
        NotConverged: no step was small.
    """
    reweighting = None if loss is None else Reweighting(loss)
    sizes = [np.inf, np.inf]
    doubts, first_residual = 0, at.residual
    for iteration in range(1, max_iterations + 1):
        announce(f"adjusting {problem.size:,} unknowns, iteration {iteration}")
        converges_fast = loss is not None or sizes[-1] <= 0.1 * sizes[-2]
        if cofactors is None or not _serves(cofactors, at, converges_fast):
            cofactors = normal = None  # before the next factor takes their memory
            cofactors = cofactors_at(problem, at)
        normal, datum = cofactors.normal, cofactors.datum
        if reweighting is None:
            step = -normal.solve(at.design.T @ problem.weighting.times(at.residual))
        else:
            step = reweighting.step(at, normal)
        step = _least_motion(normal, step) if datum.undetermined else datum.project(step)
        change = at.design @ step
        sizes.append(_norm(problem.weighting.whiten(change)))
        misfit = _norm(problem.weighting.whiten(at.residual) if loss is None else loss.gradient(at.residual))
        closure = datum.closure(at.state)
        is_small = sizes[-1] <= step_tolerance(misfit, at.noise) and (reweighting is None or reweighting.is_settled)

        doubts = doubts + 1 if datum.undetermined else 0
        if doubts and (is_small or doubts == _PATIENCE or iteration == max_iterations):
            raise Undetermined(datum.undetermined)
        if is_small and _is_closed(problem, at, closure):
            # The last step goes into the residuals directly, which keeps digits that the coordinates cannot hold.
            at = dataclasses.replace(at, state=problem.moved(at.state, step + closure), residual=at.residual + change)
            if exact_cofactors and at.drift_from(normal.at) > _NEGLIGIBLE_DRIFT:
                cofactors = normal = None
                cofactors = cofactors_at(problem, at)
                if cofactors.datum.undetermined:
                    raise Undetermined(cofactors.datum.undetermined)
            return Solution(problem, at, cofactors, iteration)

        lower = at if is_small else _descend(problem, at, step, change, _merit(problem, loss, at.residual + change))
        if lower is not None and (is_small or closure.any()):
            lower = problem.linearise(problem.moved(lower.state, closure + is_small * step))
        if lower is None or not lower.is_finite:
            if doubts:
                raise Undetermined(datum.undetermined)
            if normal.at is at:
                break
            cofactors = None
            continue
        at = lower
    raise NotConverged(problem, first_residual, at, iteration)


def _serves(cofactors: Cofactors, at: Linearisation, converges_fast: bool) -> bool:
    normal = cofactors.normal
    if normal.at.design is at.design:
        return True
    is_costly = normal.problem.size > LARGE
    return is_costly and converges_fast and not normal.modes and at.drift_from(normal.at) < _REUSABLE_DRIFT


def _least_motion(normal: NormalEquations, step: np.ndarray) -> np.ndarray:
    """The step without its part along the null space and the faint modes, which may be arbitrarily long."""
    for modes in normal.modes:
        lever = normal.lever[modes.columns]
        basis = np.linalg.qr(np.hstack([modes.null, modes.faint]) * lever[:, None])[0]
        step[modes.columns] -= basis @ (basis.T @ (step[modes.columns] * lever)) / lever
    return step


def _is_closed(problem: Problem, at: Linearisation, closure: np.ndarray) -> bool:
    moved, coordinates = closure[problem.is_coordinate], at.state[problem.unknowns[problem.is_coordinate]]
    return bool(np.abs(moved).max(initial=0.0) <= 1e-7 + 1e-13 * np.abs(coordinates).max(initial=0.0))


_Merit = tuple[Callable[[np.ndarray], float], Callable[[np.ndarray], np.ndarray]]


def _merit(problem: Problem, loss: Loss | None, predicted: np.ndarray) -> _Merit:
    """The function of the residuals that a step must lower, and its gradient."""
    if loss is not None and loss.has_value:
        return loss.value, loss.gradient
    weighting = problem.weighting if loss is None else problem.weighting.reduced(loss.psi(predicted).weight)
    return lambda residual: _norm(weighting.whiten(residual)) ** 2 / 2, weighting.times


def _descend(
    problem: Problem, at: Linearisation, step: np.ndarray, change: np.ndarray, merit: _Merit
) -> Linearisation | None:
    value_of, gradient_of = merit
    value, gradient = value_of(at.residual), gradient_of(at.residual)
    slack = at.noise * (_norm(gradient) + at.noise)
    for halving in range(HALVINGS):
        length = 0.5**halving
        trial = problem.linearise(problem.moved(at.state, length * step))
        if trial.is_finite and is_acceptable(
            value, value_of(at.residual + length * change), value_of(trial.residual), slack
        ):
            return trial
    return None


def _norm(vector: np.ndarray) -> float:
    # BLAS would wake its threads for this.
    return float(np.sqrt(np.einsum("i,i", vector, vector)))
