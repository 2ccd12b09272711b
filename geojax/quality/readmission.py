"""The default suspects of a robust fit, and a sigma0 that is right for every estimator.

Clipped residuals give a sigma0 that is too small, by no constant factor. So the large residuals are set aside, the rest
is fitted by least squares, and whatever that fit predicts well enough is readmitted. What stays out is suspect.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import erf

from geojax.quality.levels import studentised
from geojax.solver.accelerations import is_large
from geojax.solver.cofactors import Cofactors
from geojax.solver.gauss_newton import Solution
from geojax.solver.loss import TRACE_WEIGHT
from geojax.solver.normal import NormalEquations

LIMIT = 3.5
# The rest cannot predict a row that is set aside if its trace of weight is this part of all that determines its value.
UNPREDICTED = 0.01

_ROUNDS = 60


@dataclass(frozen=True)
class CleanFit:
    """Least squares without the rows that stay out. Arrays are by the problem's rows."""

    out: np.ndarray
    dof: int
    sigma0: float | None
    squares: np.ndarray  # each row's part of vᵀPv
    redundancy: np.ndarray
    w: np.ndarray  # predicted for a row that stays out; NaN for an unchecked one
    error_sigma: np.ndarray  # the sigma of each row's estimated gross error, which is -w times it, in the row's sigmas

    @cached_property
    def t(self) -> np.ndarray:
        """Each w over the sigma0 of the other rows that are in. Its square is the F of a group of one."""
        squares = float(self.squares.sum())
        inside = studentised(self.w, squares, self.dof)
        return np.where(self.out, self.w / np.sqrt(max(squares / self.dof, 1e-12)), inside) if self.dof > 1 else inside


def plain_fit(solution: Solution, w: np.ndarray) -> CleanFit:
    """A solution of least squares, with no row left out."""
    squares = solution.at.residual * solution.problem.weighting.times(solution.at.residual)
    out = np.zeros(len(squares), bool)
    given = solution.cofactors
    return CleanFit(
        out, solution.dof, least_squares_sigma0(solution), squares, given.redundancy, w, error_sigmas(given)
    )


def error_sigmas(cofactors: Cofactors) -> np.ndarray:
    """1 / √(P Qvv P)ᵢᵢ, or NaN for an unchecked row."""
    return 1 / np.sqrt(np.where(cofactors.test_weight > 0, cofactors.test_weight, np.nan))


def least_squares_sigma0(solution: Solution) -> float | None:
    """√(vᵀPv / f), or None with no redundancy."""
    squares = np.square(solution.problem.weighting.whiten(solution.at.residual)).sum()
    return float(np.sqrt(squares / solution.dof)) if solution.dof > 0 else None


def readmit(solution: Solution, residual: np.ndarray) -> CleanFit:
    """Apply the rule to a robust solution. `residual` is its residuals in sigmas, as `Loss.equivalent` gives them."""
    size = robust_w(residual, solution.cofactors.normalised_redundancy)
    out = size > LIMIT
    together, limit = np.zeros(0, int), LIMIT
    for round_number in range(_ROUNDS):
        squares, redundancy, all_w, error_sigma, needed = _without(solution, out)
        w = all_w[out]
        rows, dof = np.flatnonzero(out), round(float(redundancy.sum()))
        # Rows that pass singly may contradict each other once they are in. Then the smaller ones go first.
        clashing = together[np.abs(all_w[together]) > limit]
        if len(clashing) and round_number < _ROUNDS - 1:
            together, larger = np.split(clashing[np.argsort(size[clashing], kind="stable")], [len(clashing) // 2])
            out[larger] = True
            continue
        limit = readmission_limit(squares.sum(), dof)
        passes = ~needed & (np.abs(w) <= limit)
        # A row that the rest cannot predict passes by default, and may be the only check of another: one at a time.
        if not passes.any() and needed.any() and not is_large(solution.problem):
            passes[np.flatnonzero(needed)[size[rows[needed]].argmin()]] = True
        if not passes.any() or round_number == _ROUNDS - 1:
            break
        out[rows[passes]] = False
        together = rows[passes] if passes.sum() > 1 else rows[:0]
        if is_large(solution.problem) and passes.sum() < 0.001 * dof and (size[together] < 2 * limit).all():
            # So few small ones among so many are as good as independent, which saves a factorisation.
            squares[rows[passes]], redundancy[rows[passes]], dof = w[passes] ** 2, 1.0, dof + int(passes.sum())
            break
    sigma0 = float(_corrected_sigma0(squares.sum(), dof, np, erf)) if dof > 0 else None
    return CleanFit(out, dof, sigma0, squares, redundancy, all_w, error_sigma)


def _without(solution: Solution, out: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rest's squares and redundancies; every w and error sigma; which outsiders the rest cannot predict."""
    given = solution.cofactors
    cofactors = given
    if out.any():
        weighting = solution.problem.weighting.reduced(np.where(out, TRACE_WEIGHT, 1.0))
        cofactors = Cofactors(NormalEquations(solution.problem, solution.at, weighting), given.datum)
    # Taking an outsider's residual out beforehand keeps even a gross one from pulling on the fit.
    fitted = cofactors.normal.fitted(np.where(out, 0.0, solution.at.residual))
    weighted = cofactors.normal.weighting.times(fitted)
    test_weight = cofactors.test_weight[out]
    needed = test_weight < (1 - UNPREDICTED) * TRACE_WEIGHT
    test_weight = np.where(needed, TRACE_WEIGHT / 2, test_weight)
    variance = np.maximum(1 / test_weight - (1 / TRACE_WEIGHT - 1), 1e-12)
    w = cofactors.standardised(fitted)
    w[out] = np.where(needed, np.nan, (solution.at.residual[out] + weighted[out] / test_weight) / np.sqrt(variance))
    error_sigma = error_sigmas(cofactors)
    error_sigma[out] = np.sqrt(variance)
    return np.where(out, 0.0, fitted * weighted), np.where(out, 0.0, cofactors.redundancy), w, error_sigma, needed


# The Monte Carlo has its own loop around the following formulas. It passes JAX's `xp` and `erf`.


def robust_w(equivalent: Any, redundancy: Any, xp: Any = np) -> Any:
    """|u|/√r of a robust fit's residuals, or 0 if unchecked. A row beyond LIMIT is set aside."""
    return abs(equivalent) / xp.sqrt(xp.where(redundancy > 0, redundancy, xp.inf))


def readmission_limit(squares: Any, dof: Any, xp: Any = np, erf: Callable = erf) -> Any:
    """The predicted |w| up to which a row is readmitted, from vᵀPv and the degrees of freedom of the rest."""
    return LIMIT * xp.maximum(1, _corrected_sigma0(squares, dof, xp, erf))


def _corrected_sigma0(squares: Any, dof: Any, xp: Any, erf: Callable) -> Any:
    """sigma0 of a sample that is truncated at LIMIT · max(1, sigma0); 0 with no redundancy."""
    sigma0 = xp.sqrt(xp.maximum(squares, 0) / xp.where(dof > 0, dof, xp.inf))
    return sigma0 / xp.sqrt(truncated_variance(LIMIT / xp.clip(sigma0, 0.1, 1), xp, erf))


def truncated_variance(cut: Any, xp: Any = np, erf: Callable = erf) -> Any:
    """The variance of a standard normal variable that is cut at ±c: 1 - 2c φ(c) / (2Φ(c) - 1)."""
    return 1 - cut * math.sqrt(2 / math.pi) * xp.exp(-(cut**2) / 2) / erf(cut / math.sqrt(2))
