"""Carries points into the target's frame, with their precision."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geojax.geodesy.ellipses import ellipses
from geojax.geodesy.frame import Axes
from geojax.results.columns import Columns
from geojax.transformation.point_sets import PointSet
from geojax.transformation.similarity import Similarity
from geojax.transformation.spreading import Spreading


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
