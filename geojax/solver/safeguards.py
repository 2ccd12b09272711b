"""What keeps the iterations on course where the textbook's assumptions fail. Each names the case that it answers."""

import numpy as np

from geojax.solver.datum import ILL_PLACED, Undetermined
from geojax.solver.irls_rule import LEVEL_SLOPE
from geojax.solver.loss import Loss
from geojax.solver.normal import NormalEquations
from geojax.solver.problem import Linearisation, Problem
from geojax.solver.step_rule import is_acceptable, merit_of, penalised, rounding_slack

_ROUNDING = 1e4  # times the estimated rounding error, which cannot see what cancels inside a function
_EXCEPTIONAL = 1e3  # times the median miss; where all rows are about as curved, damping is the cure
_TAKEN_UP = 1e-2  # the share of a miss that may be left; from a figure's own curvature, most of it is
_CORRECTIONS = 40  # of one trial; each at least halves what is left, so they gain twelve digits


def backtrack(
    problem: Problem, at: Linearisation, correction: np.ndarray, loss: Loss | None, shortest: float
) -> Linearisation | None:
    """Armijo's backtracking line search: the linearisation after the first of dx, dx/2, ... that is acceptable.

    The case: a gross error, or a poor start, makes the full step overshoot.
    """
    change = at.design @ correction
    merit = merit_of(problem.weighting, loss, at.residual + change)
    value, slack = merit.value(at.residual), rounding_slack(merit.gradient(at.residual), at.noise)
    length = 1.0
    while length >= shortest:
        trial = problem.linearise(problem.moved(at.state, length * correction))
        if trial.is_finite and is_acceptable(
            value, merit.value(at.residual + length * change), merit.value(trial.residual), slack
        ):
            return trial
        length /= 2
    return None


def backtrack_on_curve(
    normal: NormalEquations, at: Linearisation, correction: np.ndarray, loss: Loss | None, shortest: float
) -> Linearisation | None:
    """The same, with second-order corrections, which bring the *stiff* rows back to what the step has promised.

    Stiff are the constraints, and the few rows that each miss their promise by more than the step's length. The
    case is the Maratos effect: a step along a tight, curved row leaves it by so many sigmas that only a crawl is
    acceptable, however good the step is. All rows are stiff where the unknowns can take up nearly the whole miss, as
    a shift does when a figure is turned about a distant origin.
    """
    problem, change = normal.problem, at.design @ correction
    merit = merit_of(problem.weighting, loss, at.residual + change)
    if (held := normal.constraints) is not None:
        multipliers = np.zeros(len(change))
        multipliers[held.rows] = held.multipliers(at.design.T @ merit.gradient(at.residual + change))
        merit = penalised(merit, multipliers)
    value, slack = merit.value(at.residual), rounding_slack(merit.gradient(at.residual), at.noise)
    length = 2.0
    while (length := length / 2) >= shortest:
        trial, promise = problem.linearise(problem.moved(at.state, length * correction)), at.residual + length * change
        misses = np.abs(trial.residual - promise)
        way, largest = length * np.linalg.norm(change), misses.max()
        is_stiff = misses > max(way, _EXCEPTIONAL * np.median(misses))
        is_stiff[problem.exact] = True
        promised, before = merit.value(promise), np.inf
        if not trial.is_finite:
            continue
        if len(misses) > problem.size and largest > way:
            is_stiff |= np.abs(normal.fitted(trial.residual - promise)).max() < min(way, _TAKEN_UP * largest)
        if not is_stiff.any():
            break
        # If the other rows object too, the step is just too long.
        without = merit.value(np.where(is_stiff, promise, trial.residual))
        if held is None and not is_acceptable(value, promised, without, slack):
            continue
        for _ in range(_CORRECTIONS):
            if is_acceptable(value, promised, merit.value(trial.residual), slack):
                return trial
            miss = np.where(is_stiff, trial.residual - promise, 0.0)
            if not 0 < (size := np.abs(miss).max()) < before / 2:
                break
            back, before = normal.correction(miss) + normal.restoring(miss), size
            if not (trial := problem.linearise(problem.moved(trial.state, back))).is_finite:
                break
    return None


def is_hidden_by_rounding(problem: Problem, at: Linearisation, correction: np.ndarray) -> bool:
    """Whether a step passes for small only because some sigma is below its row's rounding error, and yet turns rows."""
    return at.noise > 1 and not problem.linearise(problem.moved(at.state, correction)).drift_from(at) < 1e-6


def minimum_norm(normal: NormalEquations, correction: np.ndarray) -> np.ndarray:
    """The truncated pseudo-inverse's step: dx without its part along the null space and the faint modes.

    The case: starting values that lie on one line by accident. A step along such a mode may be arbitrarily long.
    """
    for modes in normal.modes:
        lever = normal.lever[modes.columns]
        basis = np.linalg.qr(np.hstack([modes.null, modes.faint]) * lever[:, None])[0]
        correction[modes.columns] -= basis @ (basis.T @ (correction[modes.columns] * lever)) / lever
    return correction


def measured_noise(problem: Problem, at: Linearisation) -> float:
    """The length of the residuals' rounding error, from their third difference along a short way (Moré and Wild).

    The case: a user's function goes through geocentric coordinates, whose rounding no derivative shows.
    """
    # Long against the rounding of an earth's radius, and so short that the true third difference is nothing.
    way = np.where(problem.is_coordinate, 1e-6, 1e-8 * np.abs(at.state[problem.unknowns]))
    way *= np.random.default_rng(0).normal(size=problem.size)
    one, two, three = (problem.linearise(problem.moved(at.state, count * way)).residual for count in (1, 2, 3))
    noise = np.linalg.norm(three - 3 * two + 3 * one - at.residual) / np.sqrt(20)
    # Three times, for a bound. A hundredth of a sigma would show in the result, and is not passed over.
    return float(3 * noise) if noise < 1e-2 else 0.0


class Probation:
    """Tells a rank defect of the network from one of the place where the iteration happens to be.

    The cases: a defect is an accident of the starting values, and the first step ends it; so it must last for three
    iterations, or to the last. Or the start had none, and the iteration has run into a singular place.
    """

    _ITERATIONS = 3

    def __init__(self) -> None:
        self._count, self._was_regular = 0, False
        self._trades: list[int] = []

    def check(self, undetermined: dict[int, str], trades: int, is_last: bool) -> None:
        self._trades.append(trades)
        self._was_regular |= not undetermined
        self._count = self._count + 1 if undetermined else 0
        if undetermined and (is_last or self._count == self._ITERATIONS):
            raise Undetermined(dict.fromkeys(undetermined, ILL_PLACED) if self._was_regular else undetermined)

    def has_lost_parameters(self, start: Linearisation, at: Linearisation, misfit: float) -> bool:
        """Whether the fit ends on a plateau, far from the start, where a parameter has ceased to matter."""
        return self._trades[-1] > min(self._trades) and misfit > _ROUNDING * at.noise and at.drift_from(start) > 0.1


class Progress:
    """The steps' sizes, and what they say of the way that is left. A robust step's own iteration sees to that."""

    def __init__(self, max_iterations: int, is_robust: bool) -> None:
        self._most, self._is_robust, self._sizes = max_iterations, is_robust, [np.inf, np.inf]

    @property
    def count(self) -> int:
        """Of the steps so far."""
        return len(self._sizes) - 2

    @property
    def is_last(self) -> bool:
        """Whether no further step is allowed."""
        return self.count >= self._most

    @property
    def has_halved(self) -> bool:
        """Whether the last step was half of the one before, or less."""
        return self._sizes[-1] <= self._sizes[-2] / 2

    @property
    def is_fast(self) -> bool:
        """Whether the last step was a tenth of the one before."""
        return self._is_robust or self._sizes[-1] <= 0.1 * self._sizes[-2]

    @property
    def is_crawling(self) -> bool:
        """Whether ten iterations have not halved the step."""
        return len(self._sizes) > 10 and self._sizes[-1] > self._sizes[-11] / 2

    def is_at_the_end(self, size: float, misfit: float, noise: float) -> bool:
        """Note a step, and tell whether the later ones would add up to 1e-8 of the misfit, by the geometric series.

        The cases: a step is small only against sigmas that are far too large; large residuals slow the convergence.
        """
        before = self._sizes[-1] if np.isfinite(self._sizes[-1]) else 2 * size
        self._sizes.append(size)
        if self._is_robust or size <= noise:
            return True
        is_tiny = size <= 1e-6 * misfit + _ROUNDING * noise
        return is_tiny and (size >= before or self.is_last or size**2 / (before - size) <= 1e-8 * misfit + noise)


class LevelValley:
    """A rule against cycling in a robust fit.

    The case: a gross error among observations that cannot be told apart leaves a valley with a level floor. Each
    linearisation tilts it a little, one way or the other, and its minimum jumps from end to end. After the third such
    jump the tilt is ignored.
    """

    _JUMP = 0.1  # sigmas; anything shorter is the end of an ordinary iteration

    def __init__(self, loss: Loss) -> None:
        self._loss, self._jumps = loss, 0

    @property
    def is_level(self) -> bool:
        return self._jumps > 2

    def tolerance(self, usual: float) -> float:
        """The size below which a gradient is gone."""
        return max(usual, LEVEL_SLOPE) if self.is_level else usual

    def watch(self, before: np.ndarray, after: np.ndarray) -> None:
        """Count a way between these (rows,) residuals that was long, and gained next to nothing."""
        if self._loss.has_value and (way := float(np.sqrt(np.square(after - before).sum()))) > self._JUMP:
            self._jumps += self._loss.value(before) - self._loss.value(after) < LEVEL_SLOPE * way
