"""What the results of all jobs can do: print, show in a notebook, plot, and save."""

import json
import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import orjson

from geojax.errors import InputError, listing
from geojax.formats.output import write_whole
from geojax.rendering.document import Curves, Document, Histogram, Plan
from geojax.rendering.text import as_text
from geojax.results.columns import Columns, as_rows, flat_columns, plain
from geojax.units import FEET

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

REPORTS, SHEETS, FIGURES = ("json", "html", "txt"), ("csv", "tsv", "xlsx"), ("png", "svg", "pdf")

_LENGTH = re.compile(r"(.*[._])?(east|north|height|[xyz]|length|major|middle|minor)")  # a point's columns

Picture = Plan | Histogram | Curves


class Outcome:
    """A job's result. A subclass gives its report in `_document`, and names its tables.

    `content` is the object that the JSON holds, with its tables as columns. `inputs` are the files that it came from.
    """

    _FORMATS: ClassVar[tuple[str, ...]] = (*REPORTS, *SHEETS)
    _TABLES: ClassVar[tuple[str, ...]] = ()  # keys of the content; a CSV file gets the first by default

    def __init__(self, content: dict[str, Any], inputs: Sequence[str] = ()) -> None:
        self._content, self._inputs = content, tuple(inputs)

    @property
    def warnings(self) -> list[str]:
        """Whatever was left out, assumed or found doubtful."""
        return list(self._content["warnings"])

    def to_dict(self) -> dict[str, Any]:
        """Everything, as the JSON file holds it. What does not exist is None."""
        return {key: as_rows(entry) if key in self._TABLES else plain(entry) for key, entry in self._content.items()}

    def save(self, path: str | os.PathLike[str], *, table: str | None = None) -> None:
        """Write a file, whole or not at all, and never over one that this came from: `save("report.html")`.

        Args:
            path: its suffix chooses: .json, .html or .txt for the report, .csv or .tsv for one table, .xlsx for all,
                or .png, .svg or .pdf if there is a `plot`.
            table: the name of the table, if not the main one.
        """
        write_whole(path, self._file(suffix_of(path, self._FORMATS), table), inputs=self._inputs)

    def __str__(self) -> str:
        return as_text(self._document())

    def _repr_html_(self) -> str:
        from geojax.rendering.page import as_fragment

        return as_fragment(self._document(pictures=True))

    def _document(self, pictures: bool = False) -> Document:
        """The report. With `pictures` it may have more than text can show."""
        raise NotImplementedError

    def _tables(self) -> dict[str, Columns]:
        return {name: self._content[name] for name in self._TABLES}

    def _frame(self, table: str, label: str | None = None) -> "pandas.DataFrame":
        return frame_of(self._tables()[table], label)

    def _pictures(self) -> Sequence[Picture]:
        """What a figure shows, from top to bottom."""
        from geojax.rendering.figure import main_picture

        return [main_picture(self._document(pictures=True))]

    def _json(self) -> bytes:
        return dumps(self.to_dict(), orjson.OPT_INDENT_2) + b"\n"

    def _file(self, suffix: str, table: str | None = None) -> str | bytes:
        """The content of a file in one of the `_FORMATS`. Both `save` and the commands write this."""
        if table is not None and (table not in list(self._tables()) or suffix not in SHEETS):
            raise InputError(f"table is one of {listing(self._tables())}, and is for .csv, .tsv and .xlsx files")
        if suffix == "json":
            return self._json()
        if suffix == "txt":
            return str(self)
        if suffix == "html":
            from geojax.rendering.page import as_page

            return as_page(self._document(pictures=True))
        if suffix in SHEETS:
            from geojax.formats.tables.exporting import tables_bytes

            tables = self._tables()
            names = [table] if table else list(tables)[: None if suffix == "xlsx" else 1]
            unit = self._content.get("report_units", {}).get("length")
            return tables_bytes({name: _cells(_in_feet(name, tables[name], unit)) for name in names}, suffix)
        from geojax.rendering.figure import figure_bytes

        return figure_bytes(self._pictures(), suffix)


class DrawnOutcome(Outcome):
    """A result that has a picture."""

    _FORMATS: ClassVar[tuple[str, ...]] = (*REPORTS, *SHEETS, *FIGURES)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the report's plan with matplotlib, into these axes or a new figure. A levelling gets a diagram."""
        from geojax.rendering.figure import draw

        return draw(self._pictures()[0], ax)


def suffix_of(path: str | os.PathLike[str], formats: tuple[str, ...]) -> str:
    """The format that a name asks for, which must be one of these."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a file's name is needed, not {type(path).__name__}")
    suffix = os.path.splitext(path)[1].lower().removeprefix(".")
    if suffix not in formats:
        raise InputError(f"{os.fspath(path)}: the name must end in one of {listing(f'.{name}' for name in formats)}")
    return suffix


def frame_of(columns: Columns, label: str | None = None) -> "pandas.DataFrame":
    """A copy for pandas, with its rows labelled by one of the columns."""
    import pandas

    return pandas.DataFrame(flat_columns(columns), index=None if label is None else columns[label].tolist(), copy=True)


def dumps(entry: Any, option: int | None = None) -> bytes:
    """Plain values as JSON."""
    try:
        return orjson.dumps(entry, option=option)
    except orjson.JSONEncodeError:
        # A file's name need not be valid Unicode.
        return json.dumps(entry, ensure_ascii=False).encode(errors="replace")


def _in_feet(table: str, columns: Columns, unit: str | None) -> Columns:
    """A table of points for a job in feet. Its lengths are called `east [ft]`, so that none passes for metres."""
    if unit not in FEET or table not in ("points", "common", "movements"):
        return columns
    return dict(
        (f"{key} [{unit}]", values / FEET[unit]) if _LENGTH.fullmatch(key) else (key, values)
        for key, values in columns.items()
    )


def _cells(columns: Columns) -> dict[str, Any]:
    cells = flat_columns(columns)
    for name, column in cells.items():
        if isinstance(column, list) or name == "lines":
            cells[name] = [dumps(entries).decode() for entries in column]
    if "file_unit" in cells:
        # The file's unit beside a value in radians would mislead, so the column says what the numbers are in.
        quantity = cells["quantity"]
        cells["unit"] = np.select([quantity == "angle", quantity == "length"], ["rad", "m"], cells.pop("file_unit"))
    return cells


def length_unit_of(outcome: Outcome) -> str:
    """The unit in which its report gives lengths."""
    return outcome._content["report_units"]["length"]


def geojson_remarks_of(outcome: Outcome, crs: str | None) -> list[str]:
    """What the reader of its GeoJSON must be told."""
    from geojax.results.geojson import geojson_remarks

    return list(geojson_remarks(outcome._content, crs))
