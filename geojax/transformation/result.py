"""What `transform` returns."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from geojax.errors import InputError, listing
from geojax.rendering.document import Document
from geojax.results.base import DrawnOutcome, frame_of
from geojax.results.columns import Columns
from geojax.transformation.carrying import Carrier
from geojax.transformation.point_sets import point_set, shared_labels
from geojax.transformation.report import document_of

if TYPE_CHECKING:
    import pandas


class Transformation(DrawnOutcome):
    """A fitted Helmert transformation and the points that it carried, in metres and radians. `print` gives the report.

    It comes from `transform`; its constructor is not public.

    Attributes:
        translation, matrix: shapes (d,) and (d, d), with target = translation + matrix @ source.
        sigma0: the a posteriori over the a priori sigma; None with no redundancy.
        warnings: whatever was left out, assumed or found doubtful.
    """

    _TABLES = ("points", "common")

    def __init__(self, content: dict[str, Any], inputs: tuple[str, ...], carrier: Carrier) -> None:
        super().__init__(content, inputs)
        self._carrier = carrier
        self.translation: np.ndarray = content["translation"].copy()
        self.matrix: np.ndarray = content["matrix"].copy()
        self.sigma0: float | None = content["sigma0"]

    @cached_property
    def points(self) -> "pandas.DataFrame":
        """The carried points with their sigmas and standard ellipses, labelled by their ids."""
        return self._frame("points", "id")

    @cached_property
    def common(self) -> "pandas.DataFrame":
        """The common points as transformed, with their residuals (transformed less target) and `flagged`."""
        return self._frame("common", "id")

    @cached_property
    def parameters(self) -> "pandas.DataFrame":
        """Values and sigmas, labelled by name. `shift` is at the common points' centroid, `translation` at 0."""
        return self._frame("parameters", "name")

    def carry(self, points: Any, *, source_sigma: Any = None) -> "pandas.DataFrame":
        """Carry further points, given as `transform` takes them. The table is like `points`."""
        found, labels = point_set(points, "the points"), self._carrier.labels
        shared_labels(found, (*labels, *(found.labels or ())[len(labels) :]))
        if not (whole := found.has(len(labels))).all():
            raise InputError(f"the points {listing(found.ids[~whole])} lack one of {listing(labels)}")
        return frame_of(self._carrier.table(found, source_sigma), "id")

    def __repr__(self) -> str:
        counts = self._content["counts"]
        return "<Transformation: {parameters} parameters, {common:,} common, {carried:,} carried>".format(**counts)

    def _document(self, pictures: bool = False) -> Document:
        return document_of(self._content)

    def _tables(self) -> dict[str, Columns]:
        rows = self._content["parameters"]
        return super()._tables() | {"parameters": {key: np.array([row[key] for row in rows]) for key in rows[0]}}
