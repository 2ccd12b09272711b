"""What a comparison of two epochs returns."""

from functools import cached_property
from typing import TYPE_CHECKING

from geojax.deformation.report import document_of, plan_of
from geojax.errors import InputError
from geojax.rendering.document import Document, Plan
from geojax.results.base import DrawnOutcome

if TYPE_CHECKING:
    import pandas


class Comparison(DrawnOutcome):
    """Stable points and displacements, in metres and radians. `print` gives the report.

    It comes from `compare`; its constructor is not public.
    """

    _TABLES = ("points",)

    @cached_property
    def points(self) -> "pandas.DataFrame":
        """One row per common point, labelled by its id."""
        return self._frame("points", "id")

    @property
    def stable(self) -> list[str]:
        """The points that passed the test of congruence together, and those that are fixed in both epochs."""
        return list(self._content["stable"])

    @property
    def moved(self) -> list[str]:
        """The points that have moved against those."""
        return list(self._content["moved"])

    def __repr__(self) -> str:
        return f"<Comparison: {len(self.stable):,} stable, {len(self.moved):,} moved>"

    def _pictures(self) -> list[Plan]:
        if (plan := plan_of(self._content)) is None:
            raise InputError("only heights were compared, so there is no plan to draw")
        return [plan]

    def _document(self, pictures: bool = False) -> Document:
        return document_of(self._content)
