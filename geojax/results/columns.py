"""A result's large tables. They are kept as columns, and become rows only on request."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from geojax.formats.output import InputName

Columns = dict[str, np.ndarray]
"""Arrays by key. NaN and None are null, `ellipse.major` is a key within `ellipse`, and a 2D array holds lists."""

TABLES = ("points", "parameters", "observations")
_CHUNK = 20_000


def row_count(columns: Columns) -> int:
    return len(next(iter(columns.values()), ()))


def plain_values(values: np.ndarray) -> list[Any]:
    """One column as Python's own values, with None for what is not finite."""
    if values.ndim == 2:
        entries = values.tolist()
        is_ragged = np.equal(values, None).any()  # type: ignore[call-overload]
        return [[entry for entry in row if entry is not None] for row in entries] if is_ragged else entries
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        return np.where(finite, values, None).tolist()  # type: ignore[call-overload]
    return values.tolist()


def as_rows(columns: Columns) -> list[dict[str, Any]]:
    """One dictionary per row. A nested one is None if all its entries are."""
    nested: dict[str, Any] = {}
    for key, values in columns.items():
        outer, dot, inner = key.partition(".")
        if dot:
            nested.setdefault(outer, {})[inner] = values
        else:
            nested[outer] = plain_values(values)
    for key, inner_columns in nested.items():
        if isinstance(inner_columns, dict):
            rows = as_rows(inner_columns)
            nested[key] = [row if any(entry is not None for entry in row.values()) else None for row in rows]
    keys = list(nested)
    return [dict(zip(keys, row, strict=True)) for row in zip(*nested.values(), strict=True)]


def row_chunks(columns: Columns) -> Iterator[list[dict[str, Any]]]:
    """The rows, a few thousand at a time."""
    for start in range(0, row_count(columns), _CHUNK):
        yield as_rows({key: values[start : start + _CHUNK] for key, values in columns.items()})


def flat_columns(columns: Columns) -> dict[str, Any]:
    """The columns as a spreadsheet has them: `ellipse_major`, and a list in one cell."""
    return {
        key.replace(".", "_"): plain_values(values) if values.ndim == 2 else values for key, values in columns.items()
    }


def column_kinds(content: dict[str, Any]) -> dict[str, dict[str, str]]:
    """What each table's columns hold. A saved result says so, since an empty table or a blank column cannot."""
    kinds = {"f": "number", "i": "integer", "u": "integer", "b": "flag"}
    return {
        table: {
            key: "list" if values.ndim == 2 else kinds.get(values.dtype.kind, "any")
            for key, values in content[table].items()
        }
        for table in TABLES
    }


def plain(entry: Any) -> Any:
    """A copy made of Python's own values, with None for what is not finite."""
    if isinstance(entry, dict):
        return {key: plain(value) for key, value in entry.items()}
    if isinstance(entry, list | tuple):
        return [plain(value) for value in entry]
    if isinstance(entry, np.ndarray | np.generic):
        return plain(entry.tolist())
    if isinstance(entry, InputName):
        return str(entry)
    return None if isinstance(entry, float) and not math.isfinite(entry) else entry
