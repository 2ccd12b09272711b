"""Columns as CSV text or as a workbook, with no cell that a spreadsheet would take for a formula."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from geojax.errors import InputError

Columns = Mapping[str, Sequence[Any] | np.ndarray]

_LAST_ROW = 2**20
# A formula, also behind blanks or in full-width signs; a comment; what `text_of` would take for this very escape.
_NEEDS_ESCAPE = re.compile(r"\s*[-+=@＝＋－＠]|\s|#|//|```|'(?![^\W\d_])")
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class Verbatim(str):
    """A cell that is ready to be written as it is."""


def safe_text(text: str) -> str:
    """A text with an apostrophe before it if it would be taken for a formula or a comment. Reading removes that."""
    return f"'{text}" if _NEEDS_ESCAPE.match(text) else text


def csv_text(columns: Columns, delimiter: str = ",") -> str:
    """A header and its rows. Numbers keep every digit, flags are yes and no, and None and NaN are blank."""
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter, lineterminator="\n").writerows(_rows(columns))
    return stream.getvalue()


def tables_bytes(tables: Mapping[str, Columns], suffix: str) -> bytes:
    """A "csv" or "tsv" file with the tables one below the other, or an "xlsx" file with a sheet for each."""
    if suffix == "xlsx":
        return workbook_bytes(tables)
    text = "\n".join(csv_text(columns, "\t" if suffix == "tsv" else ",") for columns in tables.values())
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace")  # Excel needs the mark


def workbook_bytes(tables: Mapping[str, Columns]) -> bytes:
    """An xlsx workbook with one sheet for each table, whose cells are as in `csv_text`."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    def cell_of(sheet: Any, entry: str | float) -> Any:
        if entry == "":
            return None
        # openpyxl would round a float to 16 digits, and take some texts for formulas or errors.
        cell = WriteOnlyCell(sheet, entry if isinstance(entry, str) else repr(entry))
        cell.data_type = "s" if isinstance(entry, str) else "n"
        return cell

    if any(len(column) >= _LAST_ROW for columns in tables.values() for column in columns.values()):
        raise InputError(f"a workbook's sheet holds at most {_LAST_ROW:,} rows: write CSV instead")
    book, stream = openpyxl.Workbook(write_only=True), io.BytesIO()
    for title, columns in tables.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        for row in _rows(columns):
            sheet.append([cell_of(sheet, entry) for entry in row])
    book.save(stream)
    return stream.getvalue()


def _rows(columns: Columns) -> list[Sequence[str | float]]:
    return list(zip(*([_cell(name), *map(_cell, column)] for name, column in columns.items()), strict=True))


def _cell(entry: Any) -> str | float:
    if isinstance(entry, np.generic):
        entry = entry.item()
    if isinstance(entry, bool):
        return "yes" if entry else "no"
    if isinstance(entry, int | float):
        return entry if math.isfinite(entry) else "" if math.isnan(entry) else safe_text(str(entry))
    if entry is None:
        return ""
    return entry if isinstance(entry, Verbatim) else safe_text(_CONTROL.sub("\ufffd", str(entry)))
