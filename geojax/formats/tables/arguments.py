"""Reads the columns that hold a type's parameters and constants."""

import json
import re
from typing import Any

import numpy as np

from geojax.errors import InputError
from geojax.formats.tables.cells import as_name, flag, measure, quantity_of, text_of, unit_name, units_of
from geojax.formats.tables.numerals import NUMBER, Marks
from geojax.formats.tables.settings import Settings
from geojax.formats.tables.sheet import Sheet
from geojax.observations.arguments import ConstantArgument, ParameterArgument
from geojax.observations.definition import ObservationType

_HELD = re.compile(rf"{NUMBER}(\s+\S+)?")
_ARRAY = re.compile(r"(\[.*\])\s*(.*)", re.DOTALL)
_FACES = {"I": 1.0, "II": 2.0}
_ENTRY = re.compile(r"[^\s,;\[\]]+")


def is_held(cell: str) -> bool:
    """Whether a parameter's cell is a value to hold it at, rather than the name of an unknown."""
    cell = cell[1:] if cell[:2] == "'-" else cell  # that apostrophe guards a minus sign from spreadsheets
    return bool(_HELD.fullmatch(cell) or quantity_of(cell))


def parameter_keys(
    sheet: Sheet,
    kind: ObservationType,
    argument: ParameterArgument,
    ids: list[list[str]],
    sets: list[Any],
    settings: Settings,
) -> list[str | float | None]:
    """For each row the name of an unknown, a value to hold the parameter at, or None for its default."""
    column = as_name(argument.name)

    def key(cell: str, unit: str) -> str | float:
        if not is_held(cell):
            return text_of(cell)
        if cell.isdigit() and cell != "0" and not unit:
            raise InputError(f"this may be a name or a value: write a name such as {column} {cell}, or add the unit")
        return measure(cell, sheet.marks[column], argument.quantity, unit, settings.fallback(argument.quantity))[0]

    keys = sheet.parsed(column, key, sheet.stated_units(column))
    if argument.default is not None:
        return keys
    owners: list[Any] = [None] * len(keys) if argument.owner is None else ids[argument.owner]
    return [
        kind.parameter_name(argument, owner, set_name or "") if given is None else given
        for given, owner, set_name in zip(keys, owners, sets, strict=True)
    ]


def constant_values(sheet: Sheet, argument: ConstantArgument, settings: Settings) -> list[Any]:
    """For each row a float, or nested lists of them; None, in that shape, for what is left out."""
    column, quantity = as_name(argument.name), argument.quantity
    fallback = settings.fallback(quantity)
    shapes = [] if argument.default is None else [np.shape(argument.default)]

    def value(cell: str, unit: str) -> Any:
        given: Any
        shape: tuple[int, ...]
        if argument.name == "face" and cell.upper() in _FACES:
            given, shape = _FACES[cell.upper()], ()
        elif argument.dtype is bool and not _ARRAY.fullmatch(cell):
            given, shape = float(flag(cell)), ()
        elif match := _ARRAY.fullmatch(cell):
            if unit and match[2] and unit_name(unit, quantity) != unit_name(match[2], quantity):
                raise InputError(f"its unit is also given as {unit}: remove one of them")
            written = measure("1", Marks(), quantity, match[2] or unit, fallback)[1]
            array = _array(match[1]) * units_of(quantity)[written]
            given, shape = array.tolist(), array.shape
        elif shapes != [()] and re.search(r"[0-9] +[-+]?[0-9]{3}", cell):
            raise InputError("write several numbers in brackets, as in [1 2 3], and one number without spaces")
        else:
            given, shape = measure(cell, sheet.marks[column], quantity, unit, fallback)[0], ()
        shapes[:] = shapes or [shape]
        if shape != shapes[0]:
            raise InputError(f"this has shape {shape}, not {shapes[0]}; a vector is written as [1 2 3]")
        return given

    values = sheet.parsed(column, value, sheet.stated_units(column), required=argument.default is None)
    if not shapes or not shapes[0]:
        return values
    blank = np.full(shapes[0], None).tolist()
    return [blank if given is None else given for given in values]


def _array(text: str) -> np.ndarray:
    """`[1 2 3]` or `[[1, 0], [0, 1]]`, always with decimal points."""
    if re.search(r"[0-9],[0-9]", text) and re.search(r"[0-9][\s;,]*[\s;][-+0-9]", text):
        raise InputError("numbers in brackets take a decimal point, not a comma")
    marks = Marks()
    listed = _ENTRY.sub(lambda entry: repr(marks.number(entry[0])), text)
    listed = re.sub(r"(?<=[0-9\]])[\s,;]+(?=[-0-9\[])|(?<=\])(?=\[)", ",", listed)
    try:
        array = np.array(json.loads(listed), float)
    except (ValueError, RecursionError):
        array = np.zeros(0)
    if not array.size or array.ndim > 8:
        raise InputError("this is neither a vector such as [1 2 3] nor a matrix such as [[1 0] [0 1]]")
    return array
