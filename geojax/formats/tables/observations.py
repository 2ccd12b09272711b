"""Reads a table of observations of any types, from what their signatures say."""

import dataclasses
import json
import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from geojax.errors import InputError, listing
from geojax.formats.collector import Collector
from geojax.formats.tables import layout
from geojax.formats.tables.cells import (
    NUMBER,
    QUADRANT,
    Marks,
    Spread,
    as_name,
    choice,
    flag,
    measure,
    quadrant_bearing,
    quantity_of,
    spread,
    text_of,
    unit_name,
    units_of,
)
from geojax.formats.tables.settings import Settings
from geojax.formats.tables.sheets import FREE_TEXT, Sheet
from geojax.observations.arguments import ConstantArgument, ParameterArgument
from geojax.observations.catalogue import built_in_types
from geojax.observations.definition import ObservationType
from geojax.observations.shapes import ROTATION, SCALAR, Shape, VectorShape
from geojax.units import ANGLE, LENGTH, PACKED, Quantity

_VALUE_UNITS = {"cc": "gon", "mgon": "gon", "arcsec": "deg", PACKED: "dms"}  # of a planned angle, by its sigma's unit
_SHORTEST_LINE = 20.0  # metres; levelling lines that are all shorter were probably meant in km
_HELD = re.compile(rf"{NUMBER}(\s+\S+)?")
_ARRAY = re.compile(r"(\[.*\])\s*(.*)", re.DOTALL)
_FACES = {"I": 1.0, "II": 2.0}
_ENTRY = re.compile(r"[^\s,;\[\]]+")


@dataclass
class Entries:
    """The m observations of one type in one table. Lists are by component, if they have that level, then by row."""

    kind: ObservationType
    sheet: Sheet  # their rows, in the general columns
    positions: list[int]  # in the whole table
    spelling: layout.Spelling
    ids: list[list[str]]
    arguments: dict[str, list[Any]]
    groups: list[str | None]
    centring: list[float]
    units: list[str]
    values: list[list[float | None]]
    sigmas: list[list[float | None]]
    proportional: list[list[float]]
    uses: list[list[bool]]
    exact: list[list[bool]]
    lengths: list[float | None] = dataclasses.field(default_factory=list)  # the column `length`
    first_rows: list[int] = dataclasses.field(default_factory=list)  # in the network, once they are added


def entries_of(sheet: Sheet, collector: Collector, settings: Settings) -> list[Entries]:
    """The table's rows by type, in metres and radians, along east and north, and clockwise."""
    own = dict.fromkeys(name for kind in settings.types.values() for name in layout.own_columns(kind))
    if "type" not in sheet.columns:
        sheet.check_columns((*layout.OBSERVATIONS, *own), ("type",))

    def kind_of(cell: str) -> ObservationType:
        try:
            kind = choice(cell, settings.types)
        except InputError as error:
            raise InputError(
                f"{error} (a type of your own is loaded with --models; no table holds a condition)"
            ) from None
        layout.check_fits(kind)
        return kind

    positions = defaultdict(list)
    for position, kind in enumerate(sheet.parsed("type", kind_of, required=True)):
        positions[kind].append(position)
    sheet.check_columns((*layout.OBSERVATIONS, *own))
    return [_entries(sheet.take(rows), kind, rows, own, collector, settings) for kind, rows in positions.items()]


def add_entries(table: list[Entries], collector: Collector) -> None:
    """Add one table's observations, in the order of its rows."""
    calls: dict[int, Any] = {}
    for entries in table:
        calls.update(zip(entries.positions, _calls(entries), strict=True))
    for position in range(len(calls)):
        entries, line, ids, value, sigma, arguments, proportional, centring, group, use, unit = calls[position]
        kind, spelling = entries.kind, entries.spelling
        first = collector.observe(
            *(line, kind, ids, value, sigma, arguments),
            proportional=proportional,
            centring=centring,
            group=group,
            use=use,
            unit=unit,
            sign=spelling.signs if kind.components else spelling.signs[0],
            order=spelling.order,
            labels=spelling.order and spelling.columns,
            length=entries.lengths[len(entries.first_rows)] or 0.0,
        )
        entries.first_rows.append(first)
    for entries in table:
        for place, is_exact in zip(entries.spelling.order or range(entries.kind.width), entries.exact, strict=True):
            collector.records.constraints.append(np.array(entries.first_rows)[is_exact] + place)


def _calls(entries: Entries) -> Iterator[tuple[Any, ...]]:
    count = len(entries.positions)

    def by_row(columns: list[list[Any]]) -> Any:
        return zip(*columns, strict=True) if entries.kind.components else columns[0]

    given = {name: column for name, column in entries.arguments.items() if column.count(None) < count}
    return zip(
        [entries] * count,
        entries.sheet.lines,
        zip(*entries.ids, strict=True) if entries.ids else [()] * count,
        by_row(entries.values),
        by_row(entries.sigmas),
        [dict(zip(given, row, strict=True)) for row in zip(*given.values(), strict=True)] or [{}] * count,
        by_row(entries.proportional),
        entries.centring,
        entries.groups,
        by_row(entries.uses),
        entries.units,
        strict=True,
    )


def _entries(
    sheet: Sheet,
    kind: ObservationType,
    positions: list[int],
    all_own: Collection[str],
    collector: Collector,
    settings: Settings,
) -> Entries:
    if built_in_types().get(kind.name, kind) is not kind:
        sheet.warn(None, f"{kind.name} is your own function of that name, not the built-in type.")
    own = layout.own_columns(kind)
    general = dataclasses.replace(
        sheet, columns={name: cells for name, cells in sheet.columns.items() if name not in own}
    )
    spelling = _spelling(sheet, kind, collector, settings)
    _check_strangers(general, kind, all_own, settings)
    ids: list[list[Any]] = [sheet.texts(column, required=True) for column in layout.point_columns(kind)]
    for point, cells in zip(kind.point_arguments, ids, strict=True):
        if point.is_list:
            cells[:] = [cell.removeprefix("[").removesuffix("]").replace(",", " ").split() for cell in cells]
            if [] in cells:
                raise sheet.error(sheet.lines[cells.index([])], f"{point.name} lists no point: write it as [A B C]")
    sets = general.texts("set")
    arguments: dict[str, list[Any]] = {
        parameter.name: parameter_keys(sheet, kind, parameter, ids, sets, settings)
        for parameter in kind.parameter_arguments
    }
    for constant in kind.constants:
        arguments[constant.name] = constant_values(sheet, constant, settings)
        if constant.quantity == ANGLE and layout.follows_sense(kind) and not collector.conventions.clockwise:
            arguments[constant.name] = [_negated(given) for given in arguments[constant.name]]
    centring = [given or 0.0 for given in settings.lengths(general, "centring")]
    entries = Entries(
        kind, general, positions, spelling, ids, arguments, general.texts("group"), centring, *([] for _ in range(6))
    )
    for column, sign in zip(spelling.columns, spelling.signs, strict=True):
        _add_component(entries, sheet, column, sign, settings)
    for line, *values in zip(sheet.lines, *entries.values, strict=True) if kind.components else ():
        if 0 < values.count(None) < kind.width:
            raise sheet.error(line, f"{kind.name} needs all of {listing(spelling.columns)}, or none if it is planned")
    return entries


def _negated(given: Any) -> Any:
    return [_negated(entry) for entry in given] if isinstance(given, list) else given and -given


def _spelling(sheet: Sheet, kind: ObservationType, collector: Collector, settings: Settings) -> layout.Spelling:
    choices = layout.spellings(kind, settings.axes) or [layout.Spelling(("value",), (1,))]
    present = [choice for choice in choices if any(name in sheet.columns for name in choice.names())]
    filled = [choice for choice in present if any(any(sheet.cells(name)) for name in choice.names())]
    if len(filled) > 1:
        both = " and as ".join(listing(choice.columns) for choice in filled)
        raise sheet.error(sheet.line, f"{kind.name} is given as {both}: keep to one of them in a table")
    spelling = (filled or present or choices)[0]
    if spelling.order:
        settings.required_axes(sheet, collector)
    if layout.follows_sense(kind) and not collector.conventions.clockwise:
        return dataclasses.replace(spelling, signs=(-1,) * kind.width)
    return spelling


def _check_strangers(sheet: Sheet, kind: ObservationType, all_own: Collection[str], settings: Settings) -> None:
    """Speak up about entries in the columns of other types."""
    # A field book has the instrument's height in every row; a point or a value that is left over is a mistake.
    harmless = set(FREE_TEXT)
    for other in settings.types.values():
        harmless |= set(layout.argument_columns(other)) - set(layout.point_columns(other))
    usable = {*layout.OBSERVATIONS} - {"from", "to", "value" if kind.components else ""} | {*layout.point_columns(kind)}
    for name, cells in sheet.columns.items():
        if name in usable or (name not in all_own and name not in layout.OBSERVATIONS) or not any(cells):
            continue
        line = next(line for line, cell in zip(sheet.lines, cells, strict=True) if cell)
        if name in harmless and name not in layout.OBSERVATIONS:
            sheet.warn(line, f"{kind.name} has no {name}, so that column is not read in its rows.")
        else:
            takes = [*layout.point_columns(kind), *(kind.components or ["value"])]
            raise sheet.error(
                line, f"{kind.name} has no {name}, but takes {listing(takes)}: clear the cell or change the type"
            )


def _add_component(entries: Entries, sheet: Sheet, column: str, sign: int, settings: Settings) -> None:
    general, quantity = entries.sheet, entries.kind.quantity
    fallback = settings.fallback(quantity)
    stated = [unit or sheet.units.get(column, "") for unit in general.texts("unit")]

    def value_of(cell: str, unit: str) -> tuple[float, str]:
        if not (cell[0] in "NSns" and quantity == ANGLE and QUADRANT.fullmatch(cell)):
            return settings.measure(sheet, column, cell, quantity, unit)
        if entries.kind.measures != "bearing":
            raise InputError(f"a quadrant bearing is no {entries.kind.name}: use the type azimuth, or give the angle")
        azimuth, written = quadrant_bearing(cell, sheet.marks[column], unit, fallback)
        return sign * azimuth, written  # its letters say which way it turns, whatever the file's sense

    values = sheet.parsed(column, value_of, stated)
    planned = general.parsed("unit", lambda cell: unit_name(cell, quantity))
    units = [value[1] if value else unit or fallback for value, unit in zip(values, planned, strict=True)]

    def spreads_in(name: str) -> list[Spread | None]:
        stated = [unit or sheet.units.get(name, "") for unit in general.texts("sigma_unit")]

        def sigma_of(cell: str, *units: str) -> Spread:
            is_exact = as_name(cell) == layout.EXACT
            return Spread(1.0, is_exact=True) if is_exact else spread(cell, sheet.marks[name], quantity, *units)

        return sheet.parsed(name, sigma_of, stated, units)

    spreads, uses = spreads_in("sigma"), [use is not False for use in sheet.parsed("use", flag)]
    if entries.kind.components:
        spreads = [own or common for own, common in zip(spreads_in(f"sigma_{column}"), spreads, strict=True)]
        uses = [use and own is not False for use, own in zip(uses, sheet.parsed(f"use_{column}", flag), strict=True)]
    spreads = _by_length(entries, spreads, settings)
    entries.units = entries.units or [
        ("dms" if unit == PACKED else unit) or (_VALUE_UNITS.get(parts.unit, parts.unit) if parts else "")
        for unit, parts in zip(units, spreads, strict=True)
    ]
    entries.values.append([value and sign * value[0] for value in values])
    entries.sigmas.append([parts and parts.constant for parts in spreads])
    entries.proportional.append([parts.proportional if parts else 0.0 for parts in spreads])
    entries.uses.append(uses)
    entries.exact.append([bool(parts and parts.is_exact) for parts in spreads])


def _by_length(entries: Entries, spreads: list[Spread | None], settings: Settings) -> list[Spread | None]:
    """The sigmas with the parts that depend on the `length` column worked out, those of the defaults included."""
    sheet, kind = entries.sheet, entries.kind
    lengths = entries.lengths = settings.lengths(sheet, "length")
    is_levelling = kind.measures == "rise"
    used = [length for length in lengths if length and is_levelling]  # the limits of its loops rest on them
    for position, (parts, length, group) in enumerate(zip(spreads, lengths, entries.groups, strict=True)):
        default: Any = None if parts else settings.defaults.get(group or kind.name) or settings.defaults.get(kind.name)
        if default:
            per_root_km, is_per_km = getattr(default, "per_root_km", 0.0), getattr(default, "is_per_km", False)
            parts = Spread(default.constant, default.proportional, per_root_km, is_per_km=is_per_km)
        if parts and parts.is_per_km and is_levelling:
            parts = Spread(parts.constant, 0.0, parts.per_root_km + 1000 * parts.proportional, parts.unit)
        if parts is None or not (parts.per_root_km or parts.proportional):
            continue
        if length is None and not parts.per_root_km:
            if kind.components:
                sheet.warn(
                    None, f"ppm are taken of each component of a {kind.name}; for the whole line's, give length."
                )
            continue
        if length is None or length <= 0:
            raise sheet.error(sheet.lines[position], "the sigma depends on the line's length: give a positive length")
        if default and getattr(default, "quantity", kind.quantity) != kind.quantity:
            raise sheet.error(sheet.lines[position], f"the default sigma ({default.place}) does not suit a {kind.name}")
        sigma = parts.constant + parts.proportional * length + parts.per_root_km * math.sqrt(length / 1000)
        spreads[position] = Spread(sigma, unit=parts.unit)
        entries.centring[position] = entries.centring[position] or (default.centring if default else 0.0)
        used.append(length)
    if (
        used
        and max(used) < _SHORTEST_LINE
        and not sheet.units["length"]
        and not any(cell[-1:].isalpha() for cell in sheet.cells("length"))
    ):
        unit = settings.length_unit or "m"
        longest = f"{max(used) / units_of(LENGTH)[unit]:g} {unit}"
        sheet.warn(sheet.line, f"no length is over {longest}. If they are km, call the column 'length [km]'.")
    return spreads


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
) -> list[Any]:
    """For each row the name of an unknown, a value to hold the parameter at, or None for its default."""
    column = as_name(argument.name)

    def key(cell: str, unit: str) -> Any:
        if argument.shape != SCALAR and (match := _ARRAY.fullmatch(cell)):
            array = _measured_array(match, unit, argument.quantity, settings)
            if (entries := argument.shape.entries_of(array)).ndim > 1:
                raise InputError(f"this is not {argument.shape}")
            return entries.tolist()
        if not is_held(cell):
            return text_of(cell)
        if argument.shape != SCALAR:
            raise InputError(f"this takes a name, or {argument.shape} in brackets")
        if cell.isdigit() and cell != "0" and not unit:
            raise InputError(f"this may be a name or a value: write a name such as {column} {cell}, or add the unit")
        return settings.measure(sheet, column, cell, argument.quantity, unit)[0]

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
    shapes = [] if argument.default is None else [np.shape(argument.default)]

    def value(cell: str, unit: str) -> Any:
        given: Any
        shape: tuple[int, ...]
        if argument.name == "face" and cell.upper() in _FACES:
            given, shape = _FACES[cell.upper()], ()
        elif argument.dtype is bool and not _ARRAY.fullmatch(cell):
            given, shape = float(flag(cell)), ()
        elif match := _ARRAY.fullmatch(cell):
            array = _measured_array(match, unit, quantity, settings)
            given, shape = array.tolist(), array.shape
        elif shapes != [()] and re.search(r"[0-9] +[-+]?[0-9]{3}", cell):
            raise InputError("write several numbers in brackets, as in [1 2 3], and one number without spaces")
        else:
            given, shape = settings.measure(sheet, column, cell, quantity, unit)[0], ()
        shapes[:] = shapes or [shape]
        if shape != shapes[0]:
            raise InputError(f"this has shape {shape}, not {shapes[0]}; a vector is written as [1 2 3]")
        return given

    values = sheet.parsed(column, value, sheet.stated_units(column), required=argument.default is None)
    if not shapes or not shapes[0]:
        return values
    blank = np.full(shapes[0], None).tolist()
    return [blank if given is None else given for given in values]


def shape_of(cell: str) -> Shape:
    """What a parameter's value is by its looks: a number, a vector in brackets, or a rotation's matrix."""
    if not (match := _ARRAY.fullmatch(cell)):
        return SCALAR
    return VectorShape(len(array)) if (array := _array(match[1])).ndim == 1 else ROTATION


def shaped_value(cell: str, unit: str, quantity: Quantity | None, settings: Settings) -> list[float]:
    """The entries of a parameter's value in brackets, in metres and radians."""
    match = _ARRAY.fullmatch(cell)
    assert match is not None
    entries = shape_of(cell).entries_of(_measured_array(match, unit, quantity, settings))
    if entries.ndim > 1:
        raise InputError("this is neither a vector nor a rotation's matrix")
    return entries.tolist()


def _measured_array(match: re.Match, unit: str, quantity: Quantity | None, settings: Settings) -> np.ndarray:
    """Numbers in brackets with their unit, in metres and radians."""
    if unit and match[2] and unit_name(unit, quantity) != unit_name(match[2], quantity):
        raise InputError(f"its unit is also given as {unit}: remove one of them")
    written = measure("1", Marks(), quantity, match[2] or unit, settings.fallback(quantity))[1]
    if written == PACKED:
        raise InputError("angles in brackets cannot be packed: give them in deg")
    return _array(match[1]) * units_of(quantity)[written]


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
