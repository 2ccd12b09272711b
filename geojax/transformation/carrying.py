"""Carries points into the target's frame, with their precision, and spreads the residuals by collocation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geojax.collocation.collocated import Collocation
from geojax.collocation.solve import collocate
from geojax.errors import GeojaxError
from geojax.geodesy.ellipses import ellipses
from geojax.geodesy.frame import Axes
from geojax.results.columns import Columns
from geojax.transformation.helmert import Similarity
from geojax.transformation.point_sets import PointSet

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


@dataclass(frozen=True)
class Carrier:
    similarity: Similarity
    labels: tuple[str, ...]  # of the two or three coordinates
    axes: str | None  # where the target's own x and y point
    spreading: Spreading | None = None

    def table(self, points: PointSet, source_sigma: Any) -> Columns:
        """The carried points, which must have all coordinates. Their own errors are taken as independent."""
        size, matrix = len(self.labels), self.similarity.matrix
        source = points.coordinates[:, :size]
        carried, added = self.similarity(source), {}
        if self.spreading is None:
            errors = self.similarity.errors(source)
            covariance = errors @ errors.transpose(0, 2, 1)
        else:
            correction, covariance = self.spreading.corrections(source, self.similarity)
            carried, added = carried + correction, self.columns("correction_", correction)
        covariance = covariance + matrix @ points.covariances(size, source_sigma, "source_sigma") @ matrix.T
        sigmas = self.columns("sigma_", np.sqrt(np.einsum("nii->ni", covariance)))
        ellipse = zip(("ellipse.major", "ellipse.minor", "ellipse.bearing"), ellipses(covariance).T, strict=True)
        return {"id": points.ids} | self.coordinates(carried) | sigmas | dict(ellipse) | added

    def columns(self, prefix: str, values: np.ndarray) -> Columns:
        """(n, d) values under the names of the axes."""
        return {prefix + label: column for label, column in zip(self.labels, values.T, strict=True)}

    def coordinates(self, values: np.ndarray) -> Columns:
        """(n, d) coordinates, and also as the target's own x and y if it has any."""
        if self.axes is None:
            return self.columns("", values)
        frame = Axes(self.axes)
        own = {frame.labels[axis]: frame.signs[axis] * values[:, axis] for axis in frame.order[:2]}
        return self.columns("", values) | own
