"""`load_result`: a saved JSON result, whole again."""

import os
from typing import Any

import numpy as np
import orjson

from geojax.errors import InputError, located, place
from geojax.formats.text import decoded, file_bytes
from geojax.rendering.text import as_text
from geojax.results.assembly import FORMAT, VERSION
from geojax.results.columns import TABLES, Columns, plain
from geojax.results.result import Result

_REQUIRED = {"estimator": dict, "counts": dict, "tests": dict, "levels": dict, "groups": list, "warnings": list}
_OPTIONAL: dict[str, Any] = {"title": "", "files": [], "axes": None, "clockwise": True, "statistics": True}
_OPTIONAL |= {key: [] for key in ("datum_freedoms", "inseparable", "ambiguous", "undetermined")}
# The columns that everything relies on, whatever the file's own list says.
_KINDS = {
    "points": {"id": "name"} | dict.fromkeys(("east", "north", "height"), "number"),
    "parameters": {"name": "name", "value": "number", "sigma": "number"},
    "observations": {"type": "name", "points": "list", "flagged": "flag", "used": "flag"}
    | dict.fromkeys(("value", "sigma", "residual", "redundancy", "w", "mdb", "weight"), "number"),
}
_NOTHING = type(None)
_SCALARS = {str, bool, int, float, _NOTHING}
_TYPES: dict[str, tuple[set[type], type]] = {
    "number": ({float, int, _NOTHING}, float),
    "integer": ({int}, int),
    "flag": ({bool}, bool),
    "name": ({str}, object),
    "list": ({list}, object),
}


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a result that `Result.save` or `--json` wrote. It has the same tables, report, page and plot.

    The file has no normal equations, so what needs those, such as `derive`, takes a fresh adjustment.

    Raises:
        InputError: the file is of another kind, damaged, or from a newer geojax.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a file's name is needed, not {type(path).__name__}")
    return result_from(file_bytes(path), os.fspath(path))


def result_from(data: bytes, file: str) -> Result:
    """The result in the bytes of a file."""
    stored = _parsed(data, file)
    try:
        result = Result(_content(stored))
        # The report reads nearly every entry, so damage shows now, and not at some later use.
        as_text(result._document(pictures=True))
        repr(result)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        cause = str(error) if isinstance(error, InputError) else "an entry is not what it should be"
        cause = f"{error} is missing" if isinstance(error, KeyError) else cause
        raise InputError(f"{file}: the result is damaged ({cause[:200]}); adjust and save it again") from None
    return result


def _parsed(data: bytes, file: str) -> dict[str, Any]:
    try:
        # A shell may have redirected it as UTF-16, and an editor may have added a byte-order mark.
        stored = orjson.loads(data if data[:2] in (b"{\n", b'{"') else decoded(data, file)[0])
    except orjson.JSONDecodeError as error:
        cause = f"this is not JSON, or it is cut off ({error.msg}). A result comes from --json or Result.save"
        raise InputError(located(place(file, error.lineno), cause)) from None
    name = stored.get("format") if isinstance(stored, dict) else None
    if name != FORMAT:
        found = f"has the format {name[:40]!r}" if isinstance(name, str) else "names no format"
        raise InputError(f"{file} {found}, so it is not a result of geojax fit or geojax design ({FORMAT!r})")
    version = stored.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{file}: the result is damaged (it has no version); adjust and save it again")
    if version > VERSION:
        raise InputError(f"{file} has version {version} of the format, and this geojax reads {VERSION}: upgrade geojax")
    return stored


def _content(stored: dict[str, Any]) -> dict[str, Any]:
    kinds = stored.pop("columns", {})
    content = {
        key: _columns(key, entry, kinds.get(key, {})) if key in TABLES else plain(entry)
        for key, entry in stored.items()
    }
    content |= {key: plain(default) for key, default in _OPTIONAL.items() if key not in content}
    for key, wanted in (_REQUIRED | dict.fromkeys(TABLES, dict) | {"title": str, "files": list}).items():
        if not isinstance(content[key], wanted):
            raise InputError(f"{key} is not what it should be")
    if not all(isinstance(text, str) for text in (*content["warnings"], *content["files"])):
        raise InputError("a warning or a file's name is no text")
    if content["counts"]["observations"] != (used := content["observations"]["used"].sum()):
        raise InputError(f"it counts {content['counts']['observations']} used observations, but lists {used}")
    return content


def _columns(table: str, rows: Any, stated: dict[str, str]) -> Columns:
    """Rows as columns. The stated kinds tell what rows cannot: those of an empty table, or of a blank column."""
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise InputError(f"{table} is not a list of rows")
    if any(key not in row for key in _KINDS[table] for row in rows):
        raise InputError(f"a row of {table} is incomplete")
    rows = [_flat(row) for row in rows]
    keys = dict.fromkeys([*stated, *{key: None for row in rows for key in row}, *_KINDS[table]])
    nests = {key[:end] for key in keys for end, letter in enumerate(key) if letter == "."}
    if any(row.get(key) is not None for key in nests for row in rows):
        raise InputError(f"the rows of {table} differ in their form")
    kinds = stated | _KINDS[table]
    return {
        key: _column(f"{table}.{key}", [row.get(key) for row in rows], kinds.get(key))
        for key in keys
        if key not in nests
    }


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    for key in [key for key, entry in row.items() if isinstance(entry, dict)]:
        row |= {f"{key}.{inner}": entry for inner, entry in _flat(row.pop(key)).items()}
    return row


def _column(name: str, values: list[Any], kind: str | None) -> np.ndarray:
    found = set(map(type, values))
    if kind is None:
        kind = next((kind for kind in ("flag", "integer", "number", "list") if found <= _TYPES[kind][0]), "any")
    allowed, dtype = _TYPES.get(kind, (_SCALARS | {list}, object))
    if not found <= allowed:
        row = next(number for number, value in enumerate(values) if type(value) not in allowed)
        raise InputError(f"{name} in row {row} is no {kind}")
    if kind != "list":
        return np.fromiter(values, object, len(values)).astype(dtype)
    if not {type(entry) for entries in values for entry in entries} <= _SCALARS:
        raise InputError(f"{name} holds more than plain lists")
    width = max([2, *map(len, values)])
    if width * len(values) > 10**6 + 20 * sum(map(len, values)):
        raise InputError(f"one list in {name} is far longer than the others")
    return np.array([entries + [None] * (width - len(entries)) for entries in values], object).reshape(-1, width)
