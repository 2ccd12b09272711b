"""What `transform` returns."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from geojax.errors import InputError, listing
from geojax.rendering.document import Document
from geojax.rendering.text import as_text
from geojax.results.columns import Columns, as_rows, flat_columns, plain
from geojax.transformation.carrying import Carrier
from geojax.transformation.point_sets import point_set, shared_labels
from geojax.transformation.report import document_of

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class Transformation:
    """A fitted Helmert transformation and the points that it carried, in metres and radians. `print` gives the report.

    It comes from `transform`; its constructor is not public.

    Attributes:
        translation, matrix: shapes (d,) and (d, d), with target = translation + matrix @ source.
        sigma0: the a posteriori over the a priori sigma; None with no redundancy.
        warnings: whatever was left out, assumed or found doubtful.
    """

    def __init__(self, content: dict[str, Any], carrier: Carrier) -> None:
        self._content, self._carrier = content, carrier
        self.translation: np.ndarray = content["translation"].copy()
        self.matrix: np.ndarray = content["matrix"].copy()
        self.sigma0: float | None = content["sigma0"]
        self.warnings: list[str] = list(content["warnings"])

    @cached_property
    def points(self) -> "pandas.DataFrame":
        """The carried points with their sigmas and standard ellipses, labelled by their ids."""
        return _frame(self._content["points"], "id")

    @cached_property
    def common(self) -> "pandas.DataFrame":
        """The common points as transformed, with their residuals (transformed less target) and `flagged`."""
        return _frame(self._content["common"], "id")

    @cached_property
    def parameters(self) -> "pandas.DataFrame":
        """Values and sigmas, labelled by name. `shift` is at the common points' centroid, `translation` at 0."""
        rows = self._content["parameters"]
        return _frame({key: np.array([row[key] for row in rows]) for key in rows[0]}, "name")

    def carry(self, points: Any, *, source_sigma: Any = None) -> "pandas.DataFrame":
        """Carry further points, given as `transform` takes them. The table is like `points`."""
        found, labels = point_set(points, "the points"), self._carrier.labels
        shared_labels(found, (*labels, *(found.labels or ())[len(labels) :]))
        if not (whole := found.has(len(labels))).all():
            raise InputError(f"the points {listing(found.ids[~whole])} lack one of {listing(labels)}")
        return _frame(self._carrier.table(found, source_sigma), "id")

    def to_dict(self) -> dict[str, Any]:
        """The whole result as the JSON file holds it. What does not exist is None."""
        return {
            key: as_rows(entry) if key in ("common", "points") else plain(entry) for key, entry in self._content.items()
        }

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the residuals and the carried points with matplotlib, into these axes or a new figure."""
        from geojax.rendering.figure import draw, main_picture

        return draw(main_picture(self._document()), ax)

    def __str__(self) -> str:
        return as_text(self._document())

    def __repr__(self) -> str:
        counts = self._content["counts"]
        return "<Transformation: {parameters} parameters, {common:,} common, {carried:,} carried>".format(**counts)

    def _repr_html_(self) -> str:
        from geojax.rendering.page import as_fragment

        return as_fragment(self._document())

    def _document(self) -> Document:
        return document_of(self._content)


def _frame(columns: Columns, label: str) -> "pandas.DataFrame":
    import pandas

    return pandas.DataFrame(flat_columns(columns), index=columns[label].tolist(), copy=True)
