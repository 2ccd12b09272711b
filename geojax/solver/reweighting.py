"""Minimises a robust loss over the linearised observation equations.

Plain reweighting takes hundreds of steps near a tie. So the weights slide from psi(u)/u, which is safe, to the loss's
curvature, which is Newton's method, and each step is followed to the loss's minimum along it. A large network keeps
one factor for many steps, as the preconditioner of conjugate gradients.

A gross error among observations that cannot be told apart leaves a valley with a level floor. Each linearisation tilts
it a little, one way or the other, and its minimum jumps from end to end. After a few such jumps the tilt is ignored.
"""

import numpy as np

from geojax.solver.loss import Loss, Psi
from geojax.solver.normal import NormalEquations
from geojax.solver.problem import Linearisation

LARGE = 2000  # unknowns from which a factorisation costs several solves

GRADIENT_TOLERANCE = 1e-6
STEPS = 60
PLAIN_STEPS = 40
SMALLEST_WEIGHT = 1e-9

_LEVEL_SLOPE = 1e-3  # loss per sigma
_JUMPS = 2


class Reweighting:
    """Keeps its factor and its damping from one linearisation to the next."""

    def __init__(self, loss: Loss) -> None:
        self.loss = loss
        self.is_settled = False
        self._guide: NormalEquations | None = None
        self._damping, self._jumps = 0.1, 0
        # Which minimum a loss that is not convex ends in is defined by plain reweighting.
        self._plain_steps = 0 if loss.is_convex else PLAIN_STEPS

    def step(self, at: Linearisation, normal: NormalEquations, reduction: float = 1e-3) -> np.ndarray:
        """The (columns,) step that shrinks the gradient by `reduction`, measured with the given weights' `normal`."""
        design, is_large = at.design, normal.problem.size > LARGE
        tolerance = GRADIENT_TOLERANCE * max(1.0, np.sqrt(design.shape[0]) / 10)
        if is_level := self._jumps > _JUMPS:
            tolerance, self._damping = max(tolerance, _LEVEL_SLOPE), 0.1
        residual, step = at.residual.copy(), np.zeros(design.shape[1])
        sizes: list[float] = []
        direction = previous = np.zeros(0)
        target = 0.0
        for _ in range(STEPS):
            gradient = design.T @ self.loss.gradient(residual)
            guided = (self._guide or normal).solve(gradient)
            size = _length(gradient, guided)
            # Far from the solution it is wasteful to solve a linearisation to the end.
            target = target or max(tolerance, reduction * size)
            plain_size = size if self._guide is None or (is_large and size > 10 * target) else None
            plain_size = _length(gradient, normal.solve(gradient)) if plain_size is None else plain_size
            self.is_settled = plain_size <= tolerance
            if plain_size <= target:
                break
            if plain_size < 1e-2:
                self._plain_steps = 0
            is_plain = self._plain_steps > 0 or not self.loss.has_value
            is_slow = len(sizes) >= 4 and size > 0.3 * sizes[-3]
            if is_plain or is_slow or not is_large:
                self._guide = None  # before the next factor takes its memory
                weights = self._weights(self.loss.psi(residual), is_plain)
                self._guide = NormalEquations(normal.problem, at, self.loss.weighting.reduced(weights))
                guided = self._guide.solve(gradient)
                size, sizes = _length(gradient, guided), []
            if sizes:
                direction = max(0.0, (size**2 - gradient @ previous) / sizes[-1] ** 2) * direction - guided
            if not sizes or gradient @ direction >= 0:
                direction = -guided
            change = design @ direction
            length = 1.0 if is_plain else self._best_length(residual, change, float(gradient @ direction))
            if is_plain:
                self._plain_steps -= 8 if is_large else 1
            elif is_level:
                length = min(length, 1.0)
            elif not sizes:
                self._damping = float(np.clip(self._damping * (0.1 if length > 0.5 else 3.0), 1e-6, 1.0))
            step += length * direction
            residual += length * change
            previous = guided
            sizes.append(size)
        if self.loss.has_value and (way := float(np.sqrt(np.square(residual - at.residual).sum()))) > 0.1:
            self._jumps += self.loss.value(at.residual) - self.loss.value(residual) < _LEVEL_SLOPE * way
        return step

    def _weights(self, psi: Psi, is_plain: bool) -> np.ndarray:
        weights = psi.weight if is_plain else np.maximum(psi.curvature, self._damping * psi.weight)
        return np.maximum(weights, SMALLEST_WEIGHT * min(1.0, float(np.median(psi.weight))) + 1e-30)

    def _best_length(self, residual: np.ndarray, change: np.ndarray, first_slope: float) -> float:
        """The first root of the loss's slope along a change of the residuals, by expansion and regula falsi."""
        low, low_slope, high, high_slope = 0.0, first_slope, np.inf, 0.0
        length, side = 1.0, 0
        for _ in range(40):
            slope = float(self.loss.gradient(residual + length * change) @ change)
            if abs(slope) <= 0.02 * -first_slope:
                break
            if slope < 0:
                low, low_slope, high_slope, side = length, slope, high_slope / (2 if side < 0 else 1), -1
            else:
                high, high_slope, low_slope, side = length, slope, low_slope / (2 if side > 0 else 1), 1
            length = 2 * low if np.isinf(high) else low + (high - low) * low_slope / (low_slope - high_slope)
        return length


def _length(gradient: np.ndarray, solved: np.ndarray) -> float:
    return float(np.sqrt(max(gradient @ solved, 0.0)))
