"""Order statistics of independent standard normal values: the k-th of n, the range, and the largest magnitude.

Each distribution has `cdf`, `pdf` and `quantile`, which take a number or an array of any shape.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from geojax.errors import InputError

# The trapezoidal rule converges geometrically for smooth integrands that vanish at both ends.
_STEP = 1 / 32
_NODES = np.arange(-12, 12 + _STEP, _STEP)
_WIDEST_RANGE = 40.0


@dataclass(frozen=True)
class Nmax:
    """The largest magnitude among `f` standard normal values: P(|s| ≤ x) = (2Φ(x) − 1)^f.

    `f` may be an array, which broadcasts against the argument.
    """

    f: Any

    def __post_init__(self) -> None:
        _check_count("f", self.f, 1)

    def cdf(self, x: ArrayLike) -> Any:
        """The probability that no value exceeds `x` in magnitude."""
        return _inside(-np.maximum(x, 0), np.maximum(x, 0), self.f)

    def pdf(self, x: ArrayLike) -> Any:
        """The density at `x`."""
        x, f = np.asarray(x, float), np.asarray(self.f)
        return 2 * f * _normal_density(x) * _inside(-np.abs(x), np.abs(x), f - 1) * (x >= 0)

    def quantile(self, probability: ArrayLike) -> Any:
        """The inverse of `cdf`. The limit of a test at 5 % is `quantile(0.95)`."""
        with np.errstate(divide="ignore"):
            log_single = np.log(_probabilities(probability)) / self.f
        upper, lower = special.erfcinv(-np.expm1(log_single)), special.erfinv(np.exp(log_single))
        return np.sqrt(2) * np.where(log_single > -1, upper, lower)


@dataclass(frozen=True)
class OrderStatistic:
    """The `k`-th smallest of `n` standard normal values: k = 1 is the minimum, and k = n the maximum."""

    k: int
    n: int

    def __post_init__(self) -> None:
        _check_count("n", self.n, 1, single=True)
        _check_count("k", self.k, 1, single=True)
        if self.k > self.n:
            raise InputError(f"k must lie between 1 and n = {self.n}, not at {self.k}")

    def cdf(self, x: ArrayLike) -> Any:
        """The probability that at least k values are at most `x`."""
        x, rest = np.asarray(x, float), self.n - self.k + 1
        tail = special.ndtr(-np.abs(x))  # Φ itself rounds to 1
        return np.where(x < 0, special.betainc(self.k, rest, tail), special.betaincc(rest, self.k, tail))[()]

    def pdf(self, x: ArrayLike) -> Any:
        """The density at `x`."""
        x = np.clip(x, -1e3, 1e3)
        log_others = (self.k - 1) * special.log_ndtr(x) + (self.n - self.k) * special.log_ndtr(-x)
        return np.exp(log_others - special.betaln(self.k, self.n - self.k + 1) - x**2 / 2) / np.sqrt(2 * np.pi)

    def quantile(self, probability: ArrayLike) -> Any:
        """The inverse of `cdf`."""
        probability, rest = _probabilities(probability), self.n - self.k + 1
        below, above = special.betaincinv(self.k, rest, probability), special.betainccinv(rest, self.k, probability)
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))[()]


@dataclass(frozen=True)
class Range:
    """The largest minus the smallest of `n` standard normal values."""

    n: int

    def __post_init__(self) -> None:
        _check_count("n", self.n, 2, single=True)

    @property
    def mean(self) -> float:
        """The expected range, d_n."""
        all_below = np.exp(self.n * special.log_ndtr(_NODES))
        return float(_STEP * np.sum(1 - all_below - all_below[::-1]))

    def cdf(self, x: ArrayLike) -> Any:
        """The probability that the range is at most `x`."""
        largest = _NODES + np.maximum(x, 0)[..., None]
        integrand = _normal_density(_NODES) * _inside(_NODES, largest, self.n - 1)
        return np.minimum(self.n * _STEP * integrand.sum(-1), 1)

    def pdf(self, x: ArrayLike) -> Any:
        """The density at `x`."""
        x = np.asarray(x, float)
        largest = _NODES + np.abs(x)[..., None]
        integrand = _normal_density(_NODES) * _normal_density(largest) * _inside(_NODES, largest, self.n - 2)
        return self.n * (self.n - 1.0) * _STEP * integrand.sum(-1) * (x >= 0)

    def quantile(self, probability: ArrayLike) -> Any:
        """The inverse of `cdf`."""
        probability = _probabilities(probability)
        low, width = np.zeros_like(probability), _WIDEST_RANGE
        for _ in range(56):
            width /= 2
            low = low + width * (self.cdf(low + width) < probability)
        return np.where(probability == 1, np.inf, low)[()]


def sigma_from_range(values: ArrayLike) -> Any:
    """The standard deviation of one value, estimated as range / d_n, in the values' unit.

    `values` has shape (n,), or (..., n) for several series; n is at least 2.
    """
    series = np.asarray(values, float)
    if series.ndim == 0 or series.shape[-1] < 2 or not np.isfinite(series).all():
        raise InputError("a range needs a series of two or more values, all of them finite")
    return np.ptp(series, axis=-1) / Range(series.shape[-1]).mean


def _normal_density(x: np.ndarray) -> np.ndarray:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def _inside(low: np.ndarray, high: np.ndarray, count: ArrayLike) -> Any:
    """(Φ(high) − Φ(low))^count. Near 1 the base comes from the tails, since the power magnifies its rounding."""
    outside = special.ndtr(low) + special.ndtr(-high)
    inside = (special.erf(high / np.sqrt(2)) - special.erf(low / np.sqrt(2))) / 2
    return np.exp(np.where(outside < 0.5, special.xlog1py(count, -outside), special.xlogy(count, np.abs(inside))))


def _probabilities(probability: ArrayLike) -> np.ndarray:
    values = np.asarray(probability, float)
    if (wrong := ~((values >= 0) & (values <= 1))).any():
        raise InputError(f"a probability lies between 0 and 1, not at {values[wrong][0]:g}; write 95 % as 0.95")
    return values


def _check_count(name: str, count: Any, least: int, single: bool = False) -> None:
    counts = np.asarray(count)
    is_number = counts.dtype.kind in "iuf" and np.isfinite(counts).all() and not (single and counts.ndim)
    if not is_number or (counts < least).any() or (counts % 1).any():
        raise InputError(f"{name} must be a whole number of at least {least}, not {count!r}")
