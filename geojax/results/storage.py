"""A result as a file: JSON, tables, GeoJSON, the report or a figure."""

import json
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson

from geojax.errors import InputError, listing
from geojax.rendering.text import as_text
from geojax.results.columns import TABLES, Columns, column_kinds, flat_columns, plain, row_chunks

if TYPE_CHECKING:
    from geojax.results.result import Result

SHEETS, FIGURES = ("csv", "tsv", "xlsx"), ("png", "svg", "pdf")
FORMATS = ("json", "html", "txt", "geojson", *SHEETS, *FIGURES)


def suffix_of(path: str | os.PathLike[str], formats: tuple[str, ...] = FORMATS) -> str:
    """The format that a name asks for, which must be one of these."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a file's name is needed, not {type(path).__name__}")
    suffix = os.path.splitext(path)[1].lower().removeprefix(".")
    if suffix not in formats:
        raise InputError(f"{os.fspath(path)}: the name must end in one of {listing(f'.{name}' for name in formats)}")
    return suffix


def file_of(result: "Result", suffix: str, table: str | None = None, crs: str | None = None) -> str | bytes:
    """The content of a file in one of the `FORMATS`."""
    if table is not None and (table not in TABLES or suffix not in SHEETS):
        raise InputError(f"table is one of {listing(TABLES)}, and is for .csv, .tsv and .xlsx files")
    if crs is not None and suffix != "geojson":
        raise InputError("crs is for .geojson files only")
    if suffix == "json":
        return json_bytes(result)
    if suffix == "txt":
        return as_text(result._document())
    if suffix in SHEETS:
        names = [table] if table else TABLES if suffix == "xlsx" else TABLES[:1]
        return sheet_file({name: result._content[name] for name in names}, suffix)
    if suffix == "geojson":
        from geojax.results.geojson import geojson_bytes

        return geojson_bytes(result._content, crs)
    if suffix == "html":
        from geojax.rendering.page import as_page

        return as_page(result._document(pictures=True))
    from geojax.rendering.figure import figure_bytes, main_picture

    return figure_bytes([main_picture(result._document(pictures=True))], suffix)


def json_bytes(result: "Result") -> bytes:
    """`result.to_dict()` as JSON, with one row of a table to a line, and without holding all rows at once."""
    parts: list[bytes] = []
    content: dict[str, Any] = result._content | {"columns": column_kinds(result._content)}
    for key, entry in content.items():
        parts += [b",\n" if parts else b"{\n", dumps(key), b": "]
        if key in TABLES:
            parts += [b"[\n", b",\n".join(b",\n".join(map(dumps, rows)) for rows in row_chunks(entry)), b"\n]"]
        else:
            parts.append(dumps(plain(entry)))
    return b"".join([*parts, b"\n}\n"])


def dumps(entry: Any) -> bytes:
    """Plain values as JSON."""
    try:
        return orjson.dumps(entry)
    except orjson.JSONEncodeError:
        # A file's name need not be valid Unicode.
        return json.dumps(entry, ensure_ascii=False).encode(errors="replace")


def sheet_file(tables: dict[str, Columns], suffix: str) -> bytes:
    """A workbook of the tables, or the only one as CSV or TSV."""
    from geojax.formats.tables.exporting import tables_bytes

    return tables_bytes({name: _cells(columns) for name, columns in tables.items()}, suffix)


def _cells(columns: Columns) -> dict[str, Any]:
    cells = flat_columns(columns)
    for name, column in cells.items():
        if isinstance(column, list):
            cells[name] = [dumps(entries).decode() for entries in column]
    if "file_unit" in cells:
        # The file's unit beside a value in radians would mislead, so the column says what the numbers are in.
        quantity = cells["quantity"]
        cells["unit"] = np.select([quantity == "angle", quantity == "length"], ["rad", "m"], cells.pop("file_unit"))
    return cells
