"""What an adjustment returns."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

from geojax.rendering.document import Document
from geojax.rendering.text import as_text, printable
from geojax.results.columns import TABLES, as_rows, column_kinds, flat_columns, plain
from geojax.results.report.adjustment import document_of
from geojax.results.report.design import design_document
from geojax.results.report.pictures import with_diagram

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

    from geojax.adjustment.adjusted import Adjustment


class Result:
    """Coordinates, precision and suspects, in metres and radians. `print` gives the report.

    It comes from `adjust`, `design` or `load_result`; its constructor is not public.
    """

    def __init__(self, content: dict[str, Any], analysis: "Adjustment | None" = None) -> None:
        self._content = content
        self._analysis = analysis

    def __getstate__(self) -> dict[str, Any]:
        # The factor is large and holds compiled code.
        return {"_content": self._content, "_analysis": None}

    @cached_property
    def points(self) -> "pandas.DataFrame":
        """One row per fixed or adjusted point, labelled by its id."""
        return self._frame("points", "id")

    @cached_property
    def parameters(self) -> "pandas.DataFrame":
        """One row per named parameter, labelled by its name."""
        return self._frame("parameters", "name")

    @cached_property
    def observations(self) -> "pandas.DataFrame":
        """One row per scalar value, in input order, unused ones included."""
        return self._frame("observations", None)

    @property
    def sigma0(self) -> float | None:
        """The a posteriori over the a priori sigma; None with no redundancy."""
        return self._content["sigma0"]

    @property
    def warnings(self) -> list[str]:
        """Whatever was left out, assumed or found doubtful."""
        return list(self._content["warnings"])

    def to_dict(self) -> dict[str, Any]:
        """The whole result as the JSON file holds it. What does not exist is None."""
        entries = {key: as_rows(entry) if key in TABLES else plain(entry) for key, entry in self._content.items()}
        return entries | {"columns": column_kinds(self._content)}

    def save(self, path: str | os.PathLike[str], *, table: str | None = None, crs: str | None = None) -> None:
        """Write a file, whole or not at all, and never over one of the network's own.

        Args:
            path: its suffix chooses: .json (`load_result` opens it), .html or .txt for the report, .csv or .tsv for
                one table, .xlsx for all, .geojson, or .png, .svg or .pdf for the plan.
            table: "points" (the default), "observations" or "parameters".
            crs: for GeoJSON, the projected system of east and north, such as "EPSG:2056". By default it is local.
        """
        from geojax.formats.output import write_whole
        from geojax.results.storage import file_of, suffix_of

        write_whole(path, file_of(self, suffix_of(path), table, crs), inputs=self._content["files"])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the plan with matplotlib, into these axes or a new figure. A levelling gets a diagram."""
        from geojax.rendering.figure import draw, main_picture

        return draw(main_picture(self._document(pictures=True)), ax)

    def __str__(self) -> str:
        return as_text(self._document())

    def __repr__(self) -> str:
        counts = self._content["counts"]
        sigma0 = "none" if self.sigma0 is None else f"{self.sigma0:.3f}"
        title = f" {printable(self._content['title'][:60])!r}" if self._content["title"] else ""
        return f"<Result{title}: {counts['observations']:,} observations, dof {counts['dof']:,}, sigma0 {sigma0}>"

    def _repr_html_(self) -> str:
        from geojax.rendering.page import as_fragment

        return as_fragment(self._document(pictures=True))

    def _document(self, pictures: bool = False) -> Document:
        describe = design_document if self._content.get("planned") else document_of
        document = describe(self._content, pictures)
        return with_diagram(document, self._content) if pictures else document

    def _frame(self, table: str, label: str | None) -> "pandas.DataFrame":
        import pandas

        columns = self._content[table]
        return pandas.DataFrame(flat_columns(columns), index=None if label is None else list(columns[label]), copy=True)
