"""`load_result`: a saved JSON result, whole again."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from geojax.errors import InputError, located, place
from geojax.formats.output import input_name
from geojax.formats.text import decoded, file_bytes
from geojax.results.columns import TABLES, Columns, plain
from geojax.results.result import Result
from geojax.results.schema import ABSENT, FORMAT, RESULT, VERSION, Optional, check, columns_of

_NOTHING = type(None)
_SCALARS = {str, bool, int, float, _NOTHING}
_TYPES: dict[str, tuple[set[type], type]] = {
    "number": ({float, int, _NOTHING}, float),
    "integer": ({int}, int),
    "flag": ({bool}, bool),
    "list": ({list}, object),
}


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a result that `Result.save` or `--json` wrote. It has the same tables, report, page and plot.

    Up to 1,000 unknowns the file has their full covariance, for `covariance`, `compare` and `Network.add_prior`. It has
    no normal equations, so what needs those, such as `derive`, takes a fresh adjustment.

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
        check(stored)
        content = _content(stored)
        content["files"] = [input_name(name, *_whereabouts(name, file)) for name in content["files"]]
        result = Result(content)
        result._origin = (input_name(file),)
        return result
    except (InputError, OverflowError, RecursionError) as error:
        cause = str(error) if isinstance(error, InputError) else "an entry is too large or too deeply nested"
        raise InputError(f"{file}: the result is damaged ({cause[:200]}); adjust and save it again") from None


def _whereabouts(name: str, file: str) -> list[str]:
    """Where an input may be that is not in this working folder: that of the adjustment is not stored."""
    if os.path.exists(name):
        return []
    return [
        path for folder in Path(os.path.abspath(file)).parents if os.path.isfile(path := os.path.join(folder, name))
    ]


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
    defaults = {key: kind.default for key, kind in RESULT.items() if isinstance(kind, Optional)}
    return content | {
        key: plain(entry) for key, entry in defaults.items() if key not in content and entry is not ABSENT
    }


def _columns(table: str, rows: list[dict[str, Any]], stated: dict[str, str]) -> Columns:
    """Rows as columns. The stated kinds tell what rows cannot: those of an empty table, or of a blank column."""
    form = RESULT[table][0]
    known = dict(columns_of(form))
    required = dict(columns_of({key: kind for key, kind in form.items() if not isinstance(kind, Optional)}))
    # These would pass for columns that the schema has checked.
    if posing := {key for row in rows for key in row if "." in key} & known.keys():
        raise InputError(f"{table} has the key {min(posing)!r}")
    rows = [_flat(row) for row in rows]
    keys = dict.fromkeys([*stated, *{key: None for row in rows for key in row}, *required])
    nests = {key[:end] for key in keys for end, letter in enumerate(key) if letter == "."}
    if mixed := [key for key in nests if key in known or any(row.get(key) is not None for row in rows)]:
        raise InputError(f"the rows of {table} differ in the form of {min(mixed)}")
    kinds = stated | known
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
