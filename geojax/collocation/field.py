"""The solved collocation, which estimates trend and signal at any point."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg

from geojax.collocation.correlations import Correlation, correlations_at, distances_between, not_definite
from geojax.collocation.trends import Trend, TrendFit
from geojax.errors import InputError
from geojax.progress import announce

MOST_POINTS = 5_000
SLOPE_STEP = 1e-4  # of a central difference in the parameters' logarithms
_CHUNK_ENTRIES = 2**20
_PARTS = ("value", "signal", "trend")


class Drift(NamedTuple):
    """One standard error of the fitted parameters, along one of their principal directions."""

    logs: dict[str, float]
    slope: np.ndarray  # the change of Czz, whitened on both sides, and with the trend taken out on the left


@dataclass(frozen=True, eq=False)
class Field:
    points: np.ndarray
    trend: Trend
    fit: TrendFit
    correlation: Correlation
    parameters: dict[str, float]
    factor: np.ndarray  # of Czz
    correlation_factor: np.ndarray
    drifts: Sequence[Drift] = ()

    def predict(self, points: np.ndarray) -> "Prediction":
        """The estimates at points of shape (m, dimensions), in chunks of bounded memory."""
        rows, size = np.empty((6, len(points))), _CHUNK_ENTRIES // len(self.points)
        for first in range(0, len(points), size):
            announce(f"Predicting at point {first + 1:,} of {len(points):,}")
            trend, links, leverage = self._terms(points[first : first + size])
            signal = links.T @ self.fit.whitened
            unexplained = np.maximum(self.parameters["signal_sigma"] ** 2 - np.sum(links**2, axis=0), 0)
            sigmas = [np.sqrt((part != "trend") * unexplained + np.sum(leverage[part] ** 2, axis=1)) for part in _PARTS]
            rows[:, first : first + size] = [trend + signal, signal, trend, *sigmas]
        return Prediction(self, points, *rows)

    def covariance(self, points: np.ndarray, part: str) -> np.ndarray:
        """The covariance of one part's errors between the points."""
        if part not in _PARTS:
            raise InputError(f"{part!r} is not a part of a prediction; use value, signal or trend")
        if len(points) > MOST_POINTS:
            raise InputError(f"a full covariance is limited to {MOST_POINTS:,} points; predict at fewer, or use sigma")
        _, links, leverage = self._terms(points)
        covariance = leverage[part] @ leverage[part].T
        if part != "trend":
            variance = self.parameters["signal_sigma"] ** 2
            unexplained = variance * self._correlations(points, points) - links.T @ links
            if np.linalg.eigvalsh(unexplained).min(initial=0) < -1e-6 * variance:
                raise self._not_definite()
            covariance += unexplained
        return covariance

    def _correlations(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.asarray(correlations_at(self.correlation, distances_between(first, second), self.parameters))

    def _not_definite(self) -> InputError:
        return not_definite(self.correlation, self.parameters["length"], "the measured and the new points together")

    def _terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The trend, the whitened Css', and for each part a root of what the estimated parameters add."""
        correlations = self._correlations(self.points, points)
        explained = scipy.linalg.solve_triangular(self.correlation_factor, correlations, lower=True, check_finite=False)
        if not (np.sum(explained**2, axis=0) <= 1 + 1e-6).all():
            raise self._not_definite()
        trend, design = self.trend.linearised(points, self.fit.parameters)
        if (undefined := ~np.isfinite(trend + design.sum(axis=1))).any():
            raise InputError(f"the trend {self.trend.name} is not finite at {points[undefined][0].tolist()}")
        links = scipy.linalg.solve_triangular(self.factor, correlations, lower=True, check_finite=False)
        links *= self.parameters["signal_sigma"] ** 2
        direct, indirect = design @ self.fit.root, links.T @ self.fit.basis
        basis, of_signal, of_trend = self.fit.basis, [-indirect], [direct]
        # Fitted parameters move the estimator's weights. The variance of that counts twice, because the formula for
        # known parameters, taken at fitted ones, is too small by as much again.
        for drift in self.drifts:
            moved = self._moved_links(points, drift)
            moved -= basis @ (basis.T @ moved) + drift.slope @ (links - basis @ indirect.T)
            of_signal.append(np.sqrt(2) * moved.T)
            of_trend.append(-np.sqrt(2) * direct @ (drift.slope @ basis).T)
        roots = {"signal": np.hstack(of_signal), "trend": np.hstack(of_trend)}
        return trend, links, roots | {"value": roots["signal"] + roots["trend"]}

    def _moved_links(self, points: np.ndarray, drift: Drift) -> np.ndarray:
        """The change of Css' under a drift, whitened."""
        distances, ends = distances_between(self.points, points), []
        for step in (SLOPE_STEP, -SLOPE_STEP):
            moved = {name: value * np.exp(step * drift.logs.get(name, 0)) for name, value in self.parameters.items()}
            ends.append(moved["signal_sigma"] ** 2 * np.asarray(correlations_at(self.correlation, distances, moved)))
        change = (ends[0] - ends[1]) / (2 * SLOPE_STEP)
        return scipy.linalg.solve_triangular(self.factor, change, lower=True, check_finite=False)


@dataclass(frozen=True, eq=False)
class Prediction:
    """Estimates at m points, shapes (m,), in the values' unit: `value` is `trend` plus `signal`, free of noise.

    Each sigma is that of the estimate's error, with the uncertainty of the trend and of all fitted parameters.
    """

    _field: Field = field(repr=False)
    points: np.ndarray  # (m, dimensions)
    value: np.ndarray
    signal: np.ndarray
    trend: np.ndarray
    sigma: np.ndarray
    sigma_signal: np.ndarray
    sigma_trend: np.ndarray

    def covariance(self, part: str = "value") -> np.ndarray:
        """The covariance (m, m) of the errors of "value", "signal" or "trend"."""
        return self._field.covariance(self.points, part)
