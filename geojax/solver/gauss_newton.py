"""Gauss-Newton, on the sparse back end.

Linearise, solve the normal equations, move, and repeat until the step is small:

    v = f(x) - l,   A = ∂f/∂x,   N = AᵀPA,   dx = -S N⁻ AᵀPv,   x ← x + dx,

where S is the S-transformation into the network's datum. `constraints` has the step where rows are held exactly.
What the textbook leaves out is in `safeguards`, and what only saves time in `accelerations`.
"""

import contextlib
import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geojax.progress import announce
from geojax.solver.accelerations import FactorReuse
from geojax.solver.cofactors import Cofactors
from geojax.solver.datum import Undetermined
from geojax.solver.irls import Irls
from geojax.solver.levenberg_marquardt import LevenbergMarquardt
from geojax.solver.loss import Loss
from geojax.solver.problem import Linearisation, Problem
from geojax.solver.safeguards import (
    Probation,
    Progress,
    backtrack,
    backtrack_on_curve,
    is_hidden_by_rounding,
    measured_noise,
    minimum_norm,
)
from geojax.solver.singular_places import collapsing_sites, runaway_sites
from geojax.solver.step_rule import HALVINGS, STALLED, is_closed, merit_of, step_tolerance

_RELAXED_ITERATIONS = 100
_ACCIDENTAL = 10  # iterations, within which constraints may depend on each other by an accident of the start


class NotConverged(Exception):
    """The iteration began with `first_residual`, and gave up `at` a linearisation."""

    def __init__(self, problem: Problem, first_residual: np.ndarray, at: Linearisation, iterations: int) -> None:
        self.problem, self.first_residual, self.at, self.iterations = problem, first_residual, at, iterations


class Iteration(NamedTuple):
    """One line of a solution's history."""

    number: int  # from 1 in each run of `solve`
    loss: float  # where it starts: vᵀPv/2, or the estimator's; NaN for an estimator that has no loss
    step: float  # √(dxᵀ N dx) of the undamped step
    damping: float  # Levenberg-Marquardt's λ; 0 for a step of Gauss-Newton


@dataclass(frozen=True)
class Solution:
    """The numbers that a converged iteration ends with."""

    problem: Problem
    at: Linearisation  # the estimate, with its residuals in sigmas
    cofactors: Cofactors  # under the given weights
    history: tuple[Iteration, ...]  # of all the runs that led here

    @property
    def iterations(self) -> int:
        return len(self.history)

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
    is_damped: bool = False,
) -> Solution:
    """Iterate from a finite linearisation to the minimum of the sum of squares, or of a loss, whose dx `irls` gives.

    Args:
        cofactors: those of a nearby linearisation, whose factor may be used again.
        exact_cofactors: whether the solution's must be those of its own linearisation.
        is_damped: go by Levenberg-Marquardt until the minimum is near.

    Raises:
        Undetermined: some sites are, and the problem must be posed again without them.
        NotConverged: no step was small, or the constraints are not independent.
    """
    irls = None if loss is None else Irls(loss)
    start, factors, probation = at, FactorReuse(problem, cofactors), Probation()
    progress, history = Progress(max_iterations, is_robust=loss is not None), []
    descent = _Descent(problem, start, loss, factors, progress, is_damped)
    while not progress.is_last:
        announce(f"adjusting {problem.size:,} unknowns, iteration {progress.count + 1}")
        step = _step(at, factors.near(at, progress.is_fast), irls)
        ends = progress.is_at_the_end(step.size, step.misfit, at.noise) and step.is_small
        probation.check(step.undetermined, step.trades, is_last=ends or progress.is_last)
        lower = descent.after(at, step, ends)
        history.append(Iteration(progress.count, step.loss, step.size, 0.0 if ends else descent.damping))
        if lower is None:
            break
        at = lower

    has_converged = lower is None and step.is_small and step.is_closed and step.is_held
    is_on_plateau = has_converged and probation.has_lost_parameters(start, at, step.misfit)
    if is_on_plateau and not is_damped:
        return solve(problem, start, loss, max_iterations=max_iterations, is_damped=True)
    if is_on_plateau or not has_converged:
        raise NotConverged(problem, start.residual, at, progress.count)
    # The last step goes into the residuals directly, which keeps digits that the coordinates cannot hold.
    state = problem.moved(at.state, step.correction + step.closure)
    at = dataclasses.replace(at, state=state, residual=at.residual + step.change)
    return Solution(problem, at, factors.final(at, exact_cofactors), tuple(history))


@dataclass(frozen=True)
class _Step:
    correction: np.ndarray  # dx, (columns,)
    change: np.ndarray  # A dx, (rows,)
    size: float  # √(dxᵀ N dx): no function of the unknowns moves by more of its sigmas
    closure: np.ndarray  # (columns,) the motion that brings the datum points closest to their given coordinates
    misfit: float  # √(vᵀPv), or the length of ψ
    loss: float
    is_small: bool
    is_closed: bool  # the closure is negligible
    undetermined: dict[int, str]
    trades: int  # the freedoms of parameters alone
    is_held: bool  # it meets every constraint, as none depends on others


def _step(at: Linearisation, cofactors: Cofactors, irls: Irls | None) -> _Step:
    normal, datum, problem = cofactors.normal, cofactors.datum, cofactors.normal.problem
    if irls is None:
        correction = -cofactors.times(at.design.T @ problem.weighting.times(at.residual))
        if len(problem.exact):
            correction += datum.project(normal.restoring(at.residual))
        misfit = problem.weighting.squares(at.residual) ** 0.5
        loss = misfit**2 / 2
    else:
        correction = irls.correction(at, cofactors)
        misfit = np.square(irls.loss.gradient(at.residual)).sum() ** 0.5
        loss = irls.loss.value(at.residual) if irls.loss.has_value else np.nan
    if datum.undetermined:
        correction = minimum_norm(normal, correction)
    change, closure = at.design @ correction, datum.closure(at.state)
    size = problem.weighting.squares(change) ** 0.5
    is_small = size <= step_tolerance(misfit, at.noise) and (irls is None or irls.is_settled)
    is_small = is_small and not is_hidden_by_rounding(problem, at, correction)
    counted = problem.is_coordinate | datum.serving[problem.unknowns]
    closed = is_closed(closure[counted], at.state[problem.unknowns[counted]])
    trades = sum(trade.motions.shape[1] for trade in datum.trades)
    is_held = normal.constraints is None or not normal.constraints.dependent
    return _Step(correction, change, size, closure, misfit, loss, is_small, closed, datum.undetermined, trades, is_held)


class _Descent:
    """Moves along Gauss-Newton's step while that works, and by Levenberg-Marquardt where it stalls."""

    def __init__(
        self,
        problem: Problem,
        start: Linearisation,
        loss: Loss | None,
        factors: FactorReuse,
        progress: Progress,
        is_damped: bool,
    ) -> None:
        self._problem, self._loss, self._factors, self._damped = problem, loss, factors, LevenbergMarquardt(start)
        self._progress, self._is_damped, self._has_relaxed = progress, is_damped, False
        self._noise: float | None = None  # measured once the steps are short, and fail or no longer halve
        self.damping = 0.0  # of the last step

    def after(self, at: Linearisation, step: _Step, ends: bool) -> Linearisation | None:
        """The next linearisation. None if the step `ends` the iteration in its datum, or if there is no way on."""
        problem, progress = self._problem, self._progress
        if (ends and step.is_closed) or (not step.is_held and progress.count >= _ACCIDENTAL):
            return None
        lower = problem.linearise(problem.moved(at.state, step.correction)) if ends else self._lower(at, step)
        if lower is not None and step.closure.any():
            lower = problem.linearise(problem.moved(lower.state, step.closure))
        if self._noise is None and not ends and step.size < 0.1 and (lower is None or not progress.has_halved):
            self._noise = measured_noise(problem, at)
            lower = lower or (at if self._noise > at.noise else None)
        if lower is not None and not lower.is_finite:
            lower = None
        has_stalled = progress.is_crawling and (self._damped.steps > 0 or self._has_relaxed)
        if not ends and (lower is None or progress.is_last or has_stalled):
            self._give_up_sites(at, step)
        return lower and dataclasses.replace(lower, noise=max(lower.noise, self._noise or 0.0))

    def _lower(self, at: Linearisation, step: _Step) -> Linearisation | None:
        """The linearisation after a step that lowers the loss."""
        if len(self._problem.exact):
            return self._constrained(at, step.correction)
        is_far, self.damping = self._is_damped and step.size > 0.1 * step.misfit, 0.0
        if is_far or (lower := self._searched(at, step.correction)) is None:
            lower = self._damped.step(at, self._factors.exactly(at).normal, self._loss)
            self.damping = self._damped.last_damping
        return lower

    def _searched(self, at: Linearisation, correction: np.ndarray) -> Linearisation | None:
        problem, loss = self._problem, self._loss
        lower = backtrack(problem, at, correction, loss, STALLED)
        lower = lower or backtrack_on_curve(self._factors.exactly(at).normal, at, correction, loss, STALLED**3)
        if lower is None and loss is not None:
            # A robust step has minimised the loss already, and its direction is worth more than a damped one's.
            return backtrack(problem, at, correction, loss, 0.5**HALVINGS)
        return lower

    def _constrained(self, at: Linearisation, correction: np.ndarray) -> Linearisation | None:
        """At the first stall, go on from where the constraints lead as observations, which may be damped."""
        normal, loss = self._factors.exactly(at).normal, self._loss
        if not self._has_relaxed:
            if lower := backtrack_on_curve(normal, at, correction, loss, STALLED):
                return lower
            self._has_relaxed = True
            with contextlib.suppress(NotConverged):
                near = solve(
                    self._problem.relaxed(), at, loss, max_iterations=_RELAXED_ITERATIONS, exact_cofactors=False
                )
                return self._problem.linearise(near.at.state)
        return backtrack_on_curve(normal, at, correction, loss, 0.5**HALVINGS)

    def _give_up_sites(self, at: Linearisation, step: _Step) -> None:
        """Raise `Undetermined` if some sites are why the iteration does not arrive."""
        psi = merit_of(self._problem.weighting, self._loss, at.residual).gradient(at.residual)
        sites = step.undetermined or collapsing_sites(self._problem, at, step.correction)
        if sites := sites or runaway_sites(self._factors.exactly(at).normal, at.design.T @ psi):
            raise Undetermined(sites)
