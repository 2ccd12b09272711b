"""Levenberg-Marquardt with geodesic acceleration, for the steps in which Gauss-Newton stalls.

    (N + λD) d = -Aᵀψ,   (N + λD) a = -AᵀP v″,   dx = d + a/2,

where v″ is the residuals' second derivative along d. The acceleration a (Transtrum and Sethna, 2012) bends the step
along a curved valley. D has no unit: it is the same along all axes of a point, and damps a parameter relative to its
size, which keeps one from running off to where it no longer matters.
"""

import numpy as np

from geojax.linalg.cholesky import factorize
from geojax.solver.loss import Loss
from geojax.solver.normal import NormalEquations, normal_entries
from geojax.solver.problem import Linearisation, is_on_manifold
from geojax.solver.step_rule import FIRST_DAMPING, damping_scale, merit_of, rounding_slack

_TRIALS = 12  # they raise λ by 10¹³
_PROBE = 0.1  # of d, for the finite difference v″
_LEAP = 1e3  # the most that λ falls at once
_MOST_BEND = 0.75  # |a| / |d|; beyond it the second-order term is no correction any more


class LevenbergMarquardt:
    """Keeps λ from one step to the next."""

    def __init__(self, start: Linearisation) -> None:
        self.damping, self.steps, self._start = FIRST_DAMPING, 0, start.state
        self.last_damping = 0.0  # the λ that was tried last

    def step(self, at: Linearisation, normal: NormalEquations, loss: Loss | None) -> Linearisation | None:
        """The linearisation after a step that lowers the loss, or None if no λ gives one."""
        problem = normal.problem
        weighting = problem.weighting if loss is None else problem.weighting.reduced(loss.psi(at.residual).weight)
        merit, scale = merit_of(problem.weighting, loss, at.residual), self._scale(normal)
        value, psi = merit.value(at.residual), merit.gradient(at.residual)
        entries, nothing = normal_entries(problem, at, weighting), np.zeros(problem.size)
        slack, failures = rounding_slack(psi, at.noise) + 1e-14 * value, 0
        self.steps += 1
        for _ in range(_TRIALS):
            self.last_damping = float(self.damping)
            factor = factorize(problem.pattern, entries, nothing, nothing > 0, self.damping * scale)
            velocity = -factor.solve(at.design.T @ psi)
            change = at.design @ velocity
            if -psi @ change <= 4 * slack and not failures:  # too short to tell whether it gains
                self.damping /= _LEAP
                continue
            probe = problem.linearise(problem.moved(at.state, _PROBE * velocity))
            with np.errstate(all="ignore"):
                curvature = 2 / _PROBE * ((probe.residual - at.residual) / _PROBE - change)
                acceleration = -factor.solve(at.design.T @ weighting.times(curvature))
                bend = np.sqrt((scale @ acceleration**2) / (scale @ velocity**2))
            if bend <= _MOST_BEND:
                lower = problem.linearise(problem.moved(at.state, velocity + acceleration / 2))
                if lower.is_finite and merit.value(lower.residual) < value:
                    # The bend grows with the step, so it tells how much longer the next one may be.
                    self.damping /= 1.5 if failures else np.clip(0.01 / max(bend, 1e-30), 5, _LEAP)
                    return lower
            failures += 1
            self.damping *= 2 ** min(failures, 4)
        return None

    def _scale(self, normal: NormalEquations) -> np.ndarray:
        problem = normal.problem
        meets_points = problem.sparse(np.ones(normal.at.design.nnz)).T @ normal.at.reach > 0
        size = np.maximum(np.abs(self._start), np.abs(normal.at.state))[problem.unknowns]
        size[is_on_manifold(problem.size, problem.manifolds, np)] = 0.0
        return damping_scale(normal.attainable, np.where(meets_points, 0.0, size), np)
