"""What a comparison of two epochs returns."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from geojax.deformation.report import document_of, plan_of
from geojax.errors import InputError
from geojax.rendering.document import Document, Plan
from geojax.rendering.text import as_text
from geojax.results.columns import as_rows, flat_columns, plain

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class Comparison:
    """Stable points and displacements, in metres and radians. `print` gives the report.

    It comes from `compare`; its constructor is not public.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        self._content = content

    @cached_property
    def points(self) -> "pandas.DataFrame":
        """One row per common point, labelled by its id."""
        import pandas

        columns = self._content["points"]
        return pandas.DataFrame(flat_columns(columns), index=list(columns["id"]), copy=True)

    @property
    def stable(self) -> list[str]:
        """The points that passed the test of congruence together, and those that are fixed in both epochs."""
        return list(self._content["stable"])

    @property
    def moved(self) -> list[str]:
        """The points that have moved against those."""
        return list(self._content["moved"])

    @property
    def warnings(self) -> list[str]:
        """Whatever was left out, assumed or found doubtful."""
        return list(self._content["warnings"])

    def to_dict(self) -> dict[str, Any]:
        """The whole comparison as the JSON file holds it. What does not exist is None."""
        return {key: as_rows(entry) if key == "points" else plain(entry) for key, entry in self._content.items()}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the displacements and their ellipses with matplotlib, into these axes or a new figure."""
        from geojax.rendering.figure import draw

        return draw(self._plan(), ax)

    def __str__(self) -> str:
        return as_text(self._document())

    def __repr__(self) -> str:
        return f"<Comparison: {len(self.stable):,} stable, {len(self.moved):,} moved>"

    def _repr_html_(self) -> str:
        from geojax.rendering.page import as_fragment

        return as_fragment(self._document())

    def _plan(self) -> Plan:
        if (plan := plan_of(self._content)) is None:
            raise InputError("only heights were compared, so there is no plan to draw")
        return plan

    def _document(self) -> Document:
        return document_of(self._content)
