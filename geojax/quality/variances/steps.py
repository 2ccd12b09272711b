"""One step of each estimator: the factors s² that the components are multiplied by."""

import numpy as np

from geojax.quality.variances.sums import Sums

SIMPLIFIED, HELMERT, NEWTON = "simplified", "helmert", "newton"

_SINGULAR = 1e-8
_NEAR = 0.5  # Newton's method is trusted where Helmert's factors are this close to 1
_STEEPEST_FALL = 0.1  # of a component, relative to the simplified estimate


def step(
    sums: Sums, free: np.ndarray, method: str, truncation: float
) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    """The method that was used, and for the `free` components: its estimates, the safe factors, which have vanished.

    `truncation` is the share of the variance that is left in the residuals after the largest were set aside.
    """
    squares, redundancy = sums.squares[free] / truncation, sums.redundancy[free]
    # Below this floor a component has as good as vanished, and well below it its redundancy is lost in rounding.
    floor = np.maximum(1e-3, 1e-4 * np.diff(sums.shares.indptr)[free])
    estimates = squares / np.maximum(redundancy, 1e-30)
    plain = np.where(redundancy < floor / 30, 1.0, np.where(estimates > 0, estimates, _STEEPEST_FALL))
    least = np.where(redundancy < floor, 1.0, _STEEPEST_FALL * plain)
    factors = np.maximum(plain, least)
    if method != SIMPLIFIED:
        matrix, excess = sums.helmert[np.ix_(free, free)], squares - redundancy
        estimates = _solved(matrix, excess, plain, np.ones(len(plain), bool))
        factors = _bounded(matrix, excess, plain, least)
        if method == NEWTON:
            curvature, moving = sums.curvature[np.ix_(free, free)], factors > least
            if np.abs(factors - 1).max() < _NEAR and (_spectrum(curvature[np.ix_(moving, moving)])[0] > 0.01).all():
                estimates = np.where(moving, factors := _bounded(curvature, excess, plain, least), estimates)
            else:
                method = HELMERT
    is_lost = redundancy < floor / 30
    factors = np.where(is_lost, np.clip(floor / np.maximum(3 * redundancy, 1e-30), 10, 1e3), factors)
    return method, estimates, factors, (redundancy < floor) & (factors <= 1)


def relative_covariance(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """2 H⁻¹, that of the components over their values, and a mask of those that cannot be told from others."""
    values, vectors, scale = _spectrum(matrix)
    is_tied = np.abs(vectors[:, values <= _SINGULAR]).max(axis=1, initial=0.0) > 1e-3
    vectors = vectors[:, values > _SINGULAR] * scale[:, None]
    return 2 * (vectors / values[values > _SINGULAR]) @ vectors.T, is_tied


def _spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    scale = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-100))
    return *np.linalg.eigh(matrix * scale * scale[:, None]), scale


def _solved(matrix: np.ndarray, excess: np.ndarray, guess: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """H (s² - 1) = q - r for the `moving` components. Where H is singular, the guess stands."""
    factors = guess.copy()
    lack = (excess - matrix @ (guess - 1))[moving]
    factors[moving] += relative_covariance(matrix[np.ix_(moving, moving)])[0] @ lack / 2
    return factors


def _bounded(matrix: np.ndarray, excess: np.ndarray, guess: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The same, with whatever falls below its least factor held there."""
    moving = np.ones(len(guess), bool)
    while True:
        factors = _solved(matrix, excess, np.where(moving, guess, least), moving)
        if (factors >= least).all():
            return factors
        moving[np.argmin(factors / least)] = False
