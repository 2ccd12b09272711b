"""Gauss-Newton, on the sparse back end.

Linearise, solve the normal equations, move, and repeat until the step is small:

    v = f(x) - l,   A = ∂f/∂x,   N = AᵀPA,   dx = -S N⁻ AᵀPv,   x ← x + dx,

where S is the S-transformation into the network's datum. What the textbook leaves out is in `safeguards`, and what
only saves time in `accelerations`.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from geojax.progress import announce
from geojax.solver.accelerations import FactorReuse
from geojax.solver.cofactors import Cofactors
from geojax.solver.datum import Undetermined
from geojax.solver.irls import Irls
from geojax.solver.loss import Loss
from geojax.solver.problem import Linearisation, Problem
from geojax.solver.safeguards import Probation, backtrack, minimum_norm
from geojax.solver.step_rule import is_closed, step_tolerance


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


def solve(
    problem: Problem,
    at: Linearisation,
    loss: Loss | None = None,
    *,
    max_iterations: int,
    cofactors: Cofactors | None = None,
    exact_cofactors: bool = True,
) -> Solution:
    """Iterate from a finite linearisation to the minimum of the sum of squares, or of a loss, whose dx `irls` gives.

    Args:
        cofactors: those of a nearby linearisation, whose factor may be used again.
        exact_cofactors: whether the solution's must be those of its own linearisation.

    Raises:
        Undetermined: some sites are, and the problem must be posed again without them.
        NotConverged: no step was small.
    """
    irls = None if loss is None else Irls(loss)
    factors, probation, first_residual = FactorReuse(problem, cofactors), Probation(), at.residual
    for iteration in range(1, max_iterations + 1):
        announce(f"adjusting {problem.size:,} unknowns, iteration {iteration}")
        step = _step(at, factors.near(at), irls)
        if irls is None:  # else N only measures the step
            factors.note_step(step.size)
        probation.check(step.undetermined, is_last=step.is_small or iteration == max_iterations)
        if step.is_small and step.is_closed:
            # The last step goes into the residuals directly, which keeps digits that the coordinates cannot hold.
            state = problem.moved(at.state, step.correction + step.closure)
            at = dataclasses.replace(at, state=state, residual=at.residual + step.change)
            return Solution(problem, at, factors.final(at, exact_cofactors), iteration)
        if (lower := _moved(problem, at, step, loss)) is not None:
            at = lower
        elif step.undetermined:
            raise Undetermined(step.undetermined)
        elif not factors.discard_if_older_than(at):
            break
    raise NotConverged(problem, first_residual, at, iteration)


@dataclass(frozen=True)
class _Step:
    correction: np.ndarray  # dx, (columns,)
    change: np.ndarray  # A dx, (rows,)
    size: float  # √(dxᵀ N dx): no function of the unknowns moves by more of its sigmas
    closure: np.ndarray  # (columns,) the motion that brings the datum points closest to their given coordinates
    is_small: bool
    is_closed: bool  # the closure is negligible
    undetermined: dict[int, str]


def _step(at: Linearisation, cofactors: Cofactors, irls: Irls | None) -> _Step:
    normal, datum, problem = cofactors.normal, cofactors.datum, cofactors.normal.problem
    if irls is None:
        correction = -normal.solve(at.design.T @ problem.weighting.times(at.residual))
        misfit = problem.weighting.squares(at.residual) ** 0.5
    else:
        correction = irls.correction(at, normal)
        misfit = np.square(irls.loss.gradient(at.residual)).sum() ** 0.5
    correction = minimum_norm(normal, correction) if datum.undetermined else datum.project(correction)
    change, closure = at.design @ correction, datum.closure(at.state)
    size = problem.weighting.squares(change) ** 0.5
    is_small = size <= step_tolerance(misfit, at.noise) and (irls is None or irls.is_settled)
    closed = is_closed(closure[problem.is_coordinate], at.state[problem.unknowns[problem.is_coordinate]])
    return _Step(correction, change, size, closure, is_small, closed, datum.undetermined)


def _moved(problem: Problem, at: Linearisation, step: _Step, loss: Loss | None) -> Linearisation | None:
    """The linearisation after as much of the step as lowers the loss, and after the closure; or None."""
    if step.is_small:
        lower = problem.linearise(problem.moved(at.state, step.correction + step.closure))
    elif (shortened := backtrack(problem, at, step.correction, loss)) is None:
        return None
    else:
        lower = problem.linearise(problem.moved(shortened.state, step.closure)) if step.closure.any() else shortened
    return lower if lower.is_finite else None
