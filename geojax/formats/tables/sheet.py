"""One table of text cells, and the reading of its columns."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from geojax.errors import InputError, listing, located, place
from geojax.formats.tables.cells import measure, nearest, text_of
from geojax.formats.tables.numerals import Marks
from geojax.formats.tables.workbook import Unreadable
from geojax.units import ANGLE, Quantity

T = TypeVar("T")

FREE_TEXT = ("note", "notes", "comment", "comments", "remark", "remarks", "description", "code", "date", "time")

_USUAL_NAMES = {
    "id": "name point point_id pt no nr number station",
    "from": "station",
    "to": "target",
    "east": "e",
    "north": "n",
    "height": "h elevation",
    "sigma": "sd std stdev stddev",
    "label": "id name",
}


@dataclass
class Sheet:
    """One table. Column names are in lower case, and cells are stripped text, which is empty where blank."""

    file: str  # with the sheet's name, for a workbook
    line: int  # the header's
    columns: dict[str, list[str]]
    lines: list[int]
    units: dict[str, str]  # from a header such as `sigma [mm]`
    marks: dict[str, Marks] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)  # with their places; reading numbers may add to them

    def error(self, line: int | None, cause: str) -> InputError:
        """The error to raise for a line."""
        return InputError(located(place(self.file, line), cause))

    def warn(self, line: int | None, text: str) -> None:
        """Leave a warning, once."""
        if (warning := located(place(self.file, line), text)) not in self.warnings:
            self.warnings.append(warning)

    def take(self, members: Sequence[int]) -> "Sheet":
        """The table of the rows at these positions."""
        columns = {name: [cells[member] for member in members] for name, cells in self.columns.items()}
        return dataclasses.replace(self, columns=columns, lines=[self.lines[member] for member in members])

    def check_columns(self, allowed: Collection[str], required: Sequence[str] = ()) -> None:
        """Refuse a column that is not allowed, and a missing one. Columns of free text are passed over."""
        for name in self.columns:
            if name not in allowed and name not in FREE_TEXT:
                usual = [own for own, others in _USUAL_NAMES.items() if name in others.split() and own in allowed]
                usual = [own for own in usual if own not in self.columns]
                cure = nearest(usual[0] if usual else name, allowed)
                raise self.error(self.line, f"the column {name[:60]!r} is not known in this table; {cure}")
        if missing := [name for name in required if name not in self.columns]:
            raise self.error(self.line, f"this table needs a column {missing[0]!r}")
        if passed := [name for name, cells in self.columns.items() if name not in allowed and any(cells)]:
            self.warn(None, f"free text is not read: {listing(passed)}.")

    def cells(self, column: str) -> list[str]:
        """A column's cells as they stand; all blank if there is no such column."""
        return self.columns.get(column) or [""] * len(self.lines)

    def parsed(self, column: str, parse: Callable[..., T], *others: Sequence[Any], required: bool = False) -> list[Any]:
        """`parse(cell, *the row's entries of others)` for each cell, or None for a blank. Errors get their place."""
        if column not in self.columns and not required:
            return [None] * len(self.lines)
        results: list[T | None] = []
        known: dict[tuple[Any, ...], T] = {}
        try:
            for entries in zip(self.cells(column), *others, strict=True):
                cell = entries[0]
                if type(cell) is Unreadable:
                    raise InputError(f"the cell holds {cell}")
                if cell and entries not in known:
                    known[entries] = parse(*entries)
                elif required and not cell:
                    raise InputError("it must be given in this row")
                results.append(known.get(entries))
        except InputError as error:
            shown = f" {cell[:60]!r}" if cell and type(cell) is not Unreadable else ""
            raise self.error(self.lines[len(results)], f"{column}{shown}: {error}") from None
        return results

    def texts(self, column: str, required: bool = False) -> list[Any]:
        """Ids or names, with None for a blank."""
        return self.parsed(column, _one_line, required=required)

    def stated_units(self, column: str, unit_column: str = "") -> list[str]:
        """Each row's unit for a column: that in the unit column, or else the header's, or nothing."""
        return [unit or self.units.get(column, "") for unit in self.texts(unit_column)]

    def measures(
        self,
        column: str,
        quantity: Quantity | None = None,
        *,
        unit_column: str = "",
        angle_unit: str | None = None,
        required: bool = False,
    ) -> list[Any]:
        """Floats in metres or radians, or plain numbers if there is no quantity, with None for a blank."""
        marks, fallback = self.marks.get(column, Marks()), angle_unit if quantity == ANGLE else None
        return self.parsed(
            column,
            lambda cell, unit: measure(cell, marks, quantity, unit, fallback)[0],
            self.stated_units(column, unit_column),
            required=required,
        )


def _one_line(cell: str) -> str:
    if "\n" in cell:
        raise InputError("a name cannot have a line break; check the quotation marks")
    return text_of(cell).replace("\xa0", " ").replace("\u202f", " ")  # no one can see that these differ
