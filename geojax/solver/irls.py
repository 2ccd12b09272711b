"""Iteratively reweighted least squares: the minimum of a robust loss over one set of linearised observation equations.

    u = v + A dx,   g = Aᵀψ(u),   d = -(AᵀWA)⁻¹ g,   dx ← dx + α d,   until g is gone.

The textbook's W = ψ(u)/u with α = 1 is called *plain* here. It is safe, but takes hundreds of steps near a tie. So W
slides towards ψ'(u), which is Newton's method, and α is the loss's minimum along d. `irls_rule` has those rules.
"""

import numpy as np

from geojax.solver import irls_rule as rule
from geojax.solver.accelerations import ConjugateGradients
from geojax.solver.cofactors import Cofactors
from geojax.solver.loss import Loss
from geojax.solver.problem import Linearisation
from geojax.solver.safeguards import LevelValley


class Irls:
    """Keeps its factor and its damping from one linearisation to the next.

    Attributes:
        is_settled: whether the last call ended with the gradient gone, and not merely reduced.
    """

    def __init__(self, loss: Loss) -> None:
        self.loss, self.is_settled = loss, False
        self._damping, self._plain_steps = rule.FIRST_DAMPING, 0 if loss.is_convex else rule.PLAIN_STEPS
        self._descent, self._valley = ConjugateGradients(), LevelValley(loss)

    def correction(self, at: Linearisation, given: Cofactors, reduction: float = rule.REDUCTION) -> np.ndarray:
        """The (columns,) dx that shrinks the gradient by `reduction`, measured under the `given` weights."""
        loss, design, descent = self.loss, at.design, self._descent
        tolerance, target = self._valley.tolerance(rule.gradient_tolerance(design.shape[0])), 0.0
        correction = given.datum.project(given.normal.restoring(at.residual))
        residual = at.residual + design @ correction if correction.any() else at.residual.copy()
        descent.restart(given.normal)
        for _ in range(rule.STEPS):
            gradient = given.normal.tangential(given.datum.project_gradient(design.T @ loss.gradient(residual)))
            rough_size = descent.receive(gradient)
            target = target or max(tolerance, reduction * rough_size)
            size = descent.size_near(target)
            self.is_settled = size <= tolerance
            if size <= target:
                break
            is_plain = self._takes_plain_step(size, descent.steps_per_factor)
            if is_plain or descent.needs_factor:
                weights = rule.step_weights(loss.psi(residual), self._damping_now, is_plain, np)
                descent.factorise(at, loss.weighting.reduced(weights))
            direction = given.datum.project(descent.direction())
            change = design @ direction
            length = 1.0 if is_plain else self._step_length(residual, change, float(gradient @ direction))
            correction += length * direction
            residual += length * change
        self._valley.watch(at.residual, residual)
        return correction

    def _takes_plain_step(self, size: float, cost: int) -> bool:
        if size < rule.CHOSEN_GRADIENT:
            self._plain_steps = 0
        is_due = self._plain_steps > 0
        self._plain_steps -= cost * is_due
        return is_due or not self.loss.has_value

    @property
    def _damping_now(self) -> float:
        return rule.FIRST_DAMPING if self._valley.is_level else self._damping

    def _step_length(self, residual: np.ndarray, change: np.ndarray, first_slope: float) -> float:
        """α, by a line search. A step with a fresh factor also tells how well the damping suits."""
        bracket = rule.Bracket(first_slope)
        for _ in range(rule.LINE_SEARCH_STEPS):
            slope = self.loss.gradient(residual + bracket.length * change) @ change
            if not rule.is_still_sloping(slope, first_slope):
                break
            with np.errstate(invalid="ignore", divide="ignore"):
                bracket = bracket.narrowed(slope, np)
        length = float(bracket.length)
        if self._valley.is_level:
            return min(length, 1.0)
        if self._descent.is_fresh:
            self._damping = float(rule.next_damping(self._damping, length, np))
        return length
