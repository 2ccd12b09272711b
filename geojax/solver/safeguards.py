"""What keeps the iterations on course where the textbook's assumptions fail. Each names the case that it answers."""

import numpy as np

from geojax.solver.datum import Undetermined
from geojax.solver.loss import Loss
from geojax.solver.normal import NormalEquations
from geojax.solver.problem import Linearisation, Problem
from geojax.solver.step_rule import HALVINGS, is_acceptable, merit_of, rounding_slack


def backtrack(problem: Problem, at: Linearisation, correction: np.ndarray, loss: Loss | None) -> Linearisation | None:
    """Armijo's backtracking line search: the linearisation after the first of dx, dx/2, ... that is acceptable.

    The case: a gross error, or a poor start, makes the full step overshoot.
    """
    change = at.design @ correction
    merit = merit_of(problem.weighting, loss, at.residual + change)
    value, slack = merit.value(at.residual), rounding_slack(merit.gradient(at.residual), at.noise)
    for halving in range(HALVINGS):
        length = 0.5**halving
        trial = problem.linearise(problem.moved(at.state, length * correction))
        if trial.is_finite and is_acceptable(
            value, merit.value(at.residual + length * change), merit.value(trial.residual), slack
        ):
            return trial
    return None


def minimum_norm(normal: NormalEquations, correction: np.ndarray) -> np.ndarray:
    """The truncated pseudo-inverse's step: dx without its part along the null space and the faint modes.

    The case: starting values that lie on one line by accident. A step along such a mode may be arbitrarily long.
    """
    for modes in normal.modes:
        lever = normal.lever[modes.columns]
        basis = np.linalg.qr(np.hstack([modes.null, modes.faint]) * lever[:, None])[0]
        correction[modes.columns] -= basis @ (basis.T @ (correction[modes.columns] * lever)) / lever
    return correction


class Probation:
    """A rank defect must last for three iterations, or to the last, before its sites are given up.

    The case: the defect is an accident of the starting values, and the first step ends it.
    """

    _ITERATIONS = 3

    def __init__(self) -> None:
        self._count = 0

    def check(self, undetermined: dict[int, str], is_last: bool) -> None:
        self._count = self._count + 1 if undetermined else 0
        if undetermined and (is_last or self._count == self._ITERATIONS):
            raise Undetermined(undetermined)


class LevelValley:
    """A rule against cycling in a robust fit.

    The case: a gross error among observations that cannot be told apart leaves a valley with a level floor. Each
    linearisation tilts it a little, one way or the other, and its minimum jumps from end to end. After the third such
    jump the tilt is ignored.
    """

    _SLOPE = 1e-3  # loss per sigma; one row beyond its limit gives a thousand times as much
    _JUMP = 0.1  # sigmas; anything shorter is the end of an ordinary iteration

    def __init__(self, loss: Loss) -> None:
        self._loss, self._jumps = loss, 0

    @property
    def is_level(self) -> bool:
        return self._jumps > 2

    def tolerance(self, usual: float) -> float:
        """The size below which a gradient is gone."""
        return max(usual, self._SLOPE) if self.is_level else usual

    def watch(self, before: np.ndarray, after: np.ndarray) -> None:
        """Count a way between these (rows,) residuals that was long, and gained next to nothing."""
        if self._loss.has_value and (way := float(np.sqrt(np.square(after - before).sum()))) > self._JUMP:
            self._jumps += self._loss.value(before) - self._loss.value(after) < self._SLOPE * way
