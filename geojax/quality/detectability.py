"""Internal reliability: the smallest error that each test detects, and its risk of missing one of a given size.

Errors are counted in their rows' sigmas, and arrays are by the problem's rows. An unchecked row's detectable error is
infinite.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, chndtr, chndtrinc, log_ndtr, ndtr, ndtri

from geojax.quality.order_statistics import Nmax

_BINS = 256
_MOST_STEPS = 60
_CERTAIN = 1e3  # a noncentrality's root this far beyond the limit's is never missed


@dataclass(frozen=True)
class SingleTest:
    """The test of a row's own w. `gain` is the mean of w under an error of one sigma, √(P Qvv P)_ii."""

    gain: np.ndarray
    limit: float | np.ndarray

    def detectable(self, power: float) -> np.ndarray:
        return _per_gain(self.limit + ndtri(power), self.gain)

    def risk(self, error: float) -> np.ndarray:
        mean = error * self.gain
        return np.where(self.gain > 0, ndtr(self.limit - mean) - ndtr(-self.limit - mean), 1.0)


@dataclass(frozen=True)
class WholeTest:
    """The global test. Under an error, vᵀPv is a noncentral χ² with the same noncentrality as that row's w²."""

    gain: np.ndarray
    dof: int
    confidence: float

    @property
    def _limit(self) -> float:
        return float(chdtri(self.dof, 1 - self.confidence))

    def detectable(self, power: float) -> np.ndarray:
        is_by_chance = power <= 1 - self.confidence
        return _per_gain(0.0 if is_by_chance else np.sqrt(chndtrinc(self._limit, self.dof, 1 - power)), self.gain)

    def risk(self, error: float) -> np.ndarray:
        mean = np.minimum(error * self.gain, np.sqrt(self._limit) + _CERTAIN)
        # The function is slow for many degrees of freedom, and smooth.
        nodes = np.linspace(0.0, min(mean.max(), np.sqrt(self._limit) + 10), 4000)
        if len(mean) <= len(nodes):
            return chndtr(self._limit, self.dof, mean**2)
        return np.interp(mean, nodes, chndtr(self._limit, self.dof, nodes**2))


class ComponentTest:
    """NMAX: it misses an error if every principal component stays within the limit.

    Args:
        gain: as for `SingleTest`.
        coefficients: G, shape (rows, f).
    """

    def __init__(self, gain: np.ndarray, coefficients: np.ndarray, confidence: float) -> None:
        self._checked = gain > 0
        self._limit = float(Nmax(coefficients.shape[1]).quantile(confidence))
        self._confidence = confidence
        sizes = np.abs(coefficients[self._checked])
        self._largest = sizes.max(axis=1)
        # A row's coefficients of nearly one size are replaced by their root mean square. That changes the answer by
        # about 1e-5, and saves most of the time.
        bins = (sizes * ((_BINS - 0.5) / self._largest[:, None])).astype(np.intp)
        bins += _BINS * np.arange(len(sizes))[:, None]
        counts, squares = np.bincount(bins.ravel()), np.bincount(bins.ravel(), np.square(sizes).ravel())
        filled = np.flatnonzero(counts)
        self._row, self._count, self._size = filled // _BINS, counts[filled], np.sqrt(squares[filled] / counts[filled])

    def _log_risk(self, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of β for an error in each checked row, and its derivative."""
        mean = np.minimum(error[self._row] * self._size, _CERTAIN)
        near, far = self._limit - mean, -self._limit - mean
        log_near = log_ndtr(near)
        inside = log_near + np.log1p(-np.exp(log_ndtr(far) - log_near))
        slope = (np.exp(-(far**2) / 2 - inside) - np.exp(-(near**2) / 2 - inside)) / np.sqrt(2 * np.pi)
        return np.bincount(self._row, self._count * inside), np.bincount(self._row, self._count * self._size * slope)

    def detectable(self, power: float) -> np.ndarray:
        errors = np.where(self._checked, 0.0, np.inf)
        if power <= 1 - self._confidence:
            return errors
        # The largest component alone gives an upper bound, and log β is concave: Newton's steps never overshoot.
        error = (self._limit + abs(ndtri(power))) / self._largest
        for _ in range(_MOST_STEPS):
            log_risk, slope = self._log_risk(error)
            step = (log_risk - np.log1p(-power)) / slope
            error -= step
            if (np.abs(step) < 1e-4 * error).all():
                break
        errors[self._checked] = error
        return errors

    def risk(self, error: float) -> np.ndarray:
        risks = np.full(len(self._checked), self._confidence)
        risks[self._checked] = np.exp(self._log_risk(np.full(len(self._largest), error))[0])
        return risks


def _per_gain(mean: float | np.ndarray, gain: np.ndarray) -> np.ndarray:
    return np.divide(mean, gain, out=np.full(len(gain), np.inf), where=gain > 0)
