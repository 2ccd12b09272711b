"""Spreads the residuals of the common points over the points between, by collocation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geojax.collocation.result import Collocation
from geojax.collocation.solve import collocate
from geojax.errors import GeojaxError
from geojax.transformation.similarity import Similarity

_THIN = 0.02  # of the common points' longest extent; across less than this, they determine no slope


@dataclass(frozen=True)
class _Slopes:
    """A trend that is linear along the directions in which the common points extend."""

    centroid: tuple[float, ...]
    directions: tuple[tuple[float, ...], ...]
    __name__ = "of the residuals"

    def __call__(self, point: Any, x: Any) -> Any:
        return x[0] + x[1:] @ (self.axes @ (point - np.array(self.centroid)))

    @property
    def axes(self) -> np.ndarray:
        return np.reshape(self.directions, (-1, len(self.centroid)))


@dataclass(frozen=True)
class Spreading:
    """One collocation for each axis. Its trend takes in the transformation, so its sigmas include that one's."""

    collocations: list[Collocation]
    trend: _Slopes

    def corrections(self, points: np.ndarray, similarity: Similarity) -> tuple[np.ndarray, np.ndarray]:
        """For (n, d) source points: what to add to the carried ones, and the (n, d, d) covariances of the sums."""
        if not len(points):
            return points, np.zeros((*points.shape, points.shape[1]))
        predictions = [collocation.predict(points) for collocation in self.collocations]
        # Where the trend has no slope, as above flat ground, the transformation's own rotation and scale still act.
        arms = points - self.trend.centroid
        errors = np.einsum("ijk,nj->nik", similarity.matrix_errors, arms - arms @ self.trend.axes.T @ self.trend.axes)
        variances = np.column_stack([prediction.sigma**2 for prediction in predictions])
        covariance = errors @ errors.transpose(0, 2, 1) + variances[:, :, None] * np.eye(points.shape[1])
        return np.column_stack([prediction.value for prediction in predictions]), covariance


def spreading_of(
    ids: np.ndarray, source: np.ndarray, misses: np.ndarray, noise: np.ndarray | None, has_slopes: bool, **model: Any
) -> Spreading:
    """Collocate (n, d) target less carried coordinates. With no (n, d) `noise` sigmas, those are fitted too."""
    centroid = source.mean(axis=0)
    _, extents, directions = np.linalg.svd(source - centroid, full_matrices=False)
    directions = directions[(extents > _THIN * extents[0]) & has_slopes]
    trend = _Slopes(tuple(centroid.tolist()), tuple(map(tuple, directions.tolist())))
    model |= {"trend": trend, "start": np.zeros(1 + len(directions)), "ids": ids}
    try:
        fits = [
            collocate(source, miss, sigma=None if noise is None else noise[:, axis], **model)
            for axis, miss in enumerate(misses.T)
        ]
    except GeojaxError as error:
        raise type(error)(f"the residuals cannot be spread: {error}") from None
    return Spreading(fits, trend)
