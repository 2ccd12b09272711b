"""Reads a network's tables from a text file or a workbook."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from geojax.errors import InputError, counted, listing, located
from geojax.formats.collector import Collector
from geojax.formats.field.book import FieldBook
from geojax.formats.tables import headings, layout
from geojax.formats.tables.cells import as_name, flag, quantity_of, text_of
from geojax.formats.tables.covariances import read_covariances
from geojax.formats.tables.field import complete_field_data, name_session_parameters, warn_of_signs
from geojax.formats.tables.field_book import read_readings, read_shots
from geojax.formats.tables.observations import Entries, add_entries, entries_of, shape_of, shaped_value
from geojax.formats.tables.settings import DefaultSigma, Settings, checked_option, read_defaults, read_settings
from geojax.formats.tables.sheets import FREE_TEXT, Sheet, coordinate_unit, read_sheets
from geojax.geodesy.frame import AXES, Axes
from geojax.network.records import GEODETIC_NAMES, Records
from geojax.observations.catalogue import known_types
from geojax.observations.definition import ObservationType
from geojax.observations.shapes import SCALAR
from geojax.units import ANGLE

_HEMISPHERE = re.compile(r"([NSEW]?)\s*([0-9][^a-z]*?)\s*([NSEW]?)", re.IGNORECASE)


def read_tables(
    data: bytes,
    collector: Collector,
    *,
    angle_unit: str | None = None,
    axes: str | None = None,
    length_unit: str | None = None,
    types: Iterable[ObservationType] | None = None,
    header: Sequence[str] = (),
    new_book: Callable[[], FieldBook] | None = None,
    job_foot: str | None = None,
) -> None:
    """Feed every table in a file to its collector, and finish it.

    `types` are by default all that are known. `header` is that of a point list with none. Shots and staff readings
    go into a `new_book`. `job_foot` is the unit of bare lengths if nothing states one.
    """
    kinds = {as_name(kind.name): kind for kind in (known_types().values() if types is None else types)}
    settings = Settings(kinds, checked_option("angle_unit", angle_unit), checked_option("axes", axes))
    settings.length_unit, settings.usage = checked_option("length_unit", length_unit), collector.usage
    settings.defaults.update(collector.records.default_sigmas)
    tables = _sheets_by_role(data, collector.file, kinds.values(), header)
    sheets = [sheet for own in tables.values() for sheet in own]

    read_settings(tables["settings"], collector, settings, has_observations=bool(tables["observations"]))
    if job_foot and not settings.length_unit:
        settings.length_unit, settings.is_unit_assumed = job_foot, True
    for sheet in tables["defaults"]:
        read_defaults(sheet, collector, settings)
    for sheet in tables["points"]:
        with _on(sheet, collector):
            _read_points(sheet, collector, settings)
    for sheet in tables["parameters"]:
        sheet.check_columns(layout.PARAMETERS)
        _parameter_numbers(sheet, collector.records)  # first, since this is their order in the result
    all_entries = _read_observations(tables["observations"], tables["covariances"], collector, settings)
    for sheet in tables["parameters"]:
        _read_parameters(sheet, collector.records, settings, expects_use=bool(tables["observations"]))
    for role, read_book in (("shots", read_shots), ("readings", read_readings)):
        for sheet in tables[role]:
            if new_book is None:
                raise sheet.error(sheet.line, "a field book cannot be read here")
            read_book(sheet, new_book(), settings)
    for sheet in tables["ellipses"]:
        sheet.check_columns(layout.ELLIPSES, layout.ELLIPSES)
        ends = (sheet.texts(column, required=True) for column in layout.ELLIPSES)
        collector.conventions.pairs += zip(*ends, strict=True)

    for entries in all_entries:
        warn_of_signs(entries, collector.records)
    _check_defaults(collector, settings, expects_use=bool(tables["observations"]))
    if not any(sheet.lines for sheet in sheets):
        collector.warn(None, f"it has {counted(len(sheets), 'header')}, but no rows.")
    collector.records.warnings += dict.fromkeys(warning for sheet in sheets for warning in sheet.warnings)


def _sheets_by_role(
    data: bytes, file: str, kinds: Iterable[ObservationType], header: Sequence[str] = ()
) -> dict[str, list[Sheet]]:
    """The file's tables by what they hold, such as "points", with their columns' own names."""
    known = {*layout.POINTS, *layout.OBSERVATIONS, *layout.PARAMETERS, *layout.COVARIANCES}
    known |= {*layout.ELLIPSES, *layout.SETTINGS, *GEODETIC_NAMES}
    naming = set(layout.NAMING)
    for kind in kinds:
        known.update(layout.own_columns(kind))
        naming.update(layout.point_columns(kind))
    usual = headings.POINTS, headings.OBSERVATIONS, headings.SHOTS, headings.READINGS
    keys = [*layout.KEYS, *sorted(headings.words_of(*usual, columns=("id", "from")))]
    readings = headings.words_of(headings.READINGS, columns=("fore",))  # or the id of a foresight
    naming |= headings.words_of(*usual, columns=("id", "from", "to", *FREE_TEXT)) - known - readings
    tables = defaultdict(list)
    for sheet in read_sheets(
        data, file, known | headings.words_of(*usual), keys=keys, text_columns=naming, header=header
    ):
        role, sheet = _understood(sheet, known)
        tables[role].append(sheet)
    return tables


def _understood(sheet: Sheet, known: set[str]) -> tuple[str, Sheet]:
    """A table with a column `type` or `value` has observations one by one. Others may be a field book."""
    if not {"type", "value", "setting", "first"} & sheet.columns.keys():
        shots, readings = (headings.columns_of(sheet, kind) for kind in (headings.SHOTS, headings.READINGS))
        if {"back", "fore"} <= readings and "hz" not in shots:
            return "readings", headings.renamed(sheet, headings.READINGS)
        measured = shots & {"hz", "zenith", "slope_distance", "horizontal_distance", "distance"}
        if ({"from", "to"} <= shots and measured) or ("hz" in measured and len(measured) > 1):
            return "shots", headings.renamed(sheet, headings.SHOTS)
    elif "type" in sheet.columns and "value" in sheet.columns:
        sheet = headings.renamed(sheet, headings.OBSERVATIONS, known)
    sheet = headings.as_points(sheet)
    return _role(sheet), sheet


def _role(sheet: Sheet) -> str:
    names = sheet.columns.keys() - set(FREE_TEXT)
    if "sigma" in names and names & {"type", "group"} and not names & {"from", "to", "value", "id"}:
        return "defaults" if names <= set(layout.DEFAULTS) or "type" not in names else "observations"
    if "from" in names or ("type" in names and ("value" in names or "id" not in names)):
        return "observations"
    if names & {"id", *AXES, "x", "y", "z"}:
        return "points"
    keys = {"setting": "settings", "first": "covariances", "ellipse_from": "ellipses", "name": "parameters"}
    return next((role for key, role in keys.items() if key in names), "observations")


@contextmanager
def _on(sheet: Sheet, collector: Collector) -> Iterator[None]:
    """Make the collector name the workbook's sheet."""
    file, collector.file = collector.file, sheet.file
    try:
        yield
        collector.finish()
    finally:
        collector.file = file


def _read_points(sheet: Sheet, collector: Collector, settings: Settings) -> None:
    sheet.check_columns((*layout.POINTS, *GEODETIC_NAMES, *layout.LABELS), ("id",))
    has = {name for name, cells in sheet.columns.items() if any(cells)}
    for own, other in (({"east", "north"}, {"x", "y"}), ({"height"}, {"z"})):
        if has & own and has & other:
            raise sheet.error(sheet.line, f"there are both {min(has & own)} and {min(has & other)}: remove one kind")
    columns, signs = ["east", "north", "z" if "z" in has else "height"], [1, 1, 1]
    if has & {"x", "y"}:
        frame = Axes(settings.required_axes(sheet, collector))
        columns[:2], signs = frame.labels[:2], frame.signs
    coordinates = [
        [value and sign * value for value in settings.lengths(sheet, column, "unit")]
        for column, sign in zip(columns, signs, strict=True)
    ]
    settings.usage.coordinates = settings.usage.coordinates or coordinate_unit(sheet, columns, settings.length_unit)
    fixed, datum = (sheet.parsed(name, lambda cell: flag(cell, "plane", "height")) for name in ("fixed", "datum"))
    rows = zip(sheet.lines, sheet.texts("id", required=True), zip(*coordinates, strict=True), fixed, datum, strict=True)
    geodetic = {name: _geodetic_column(sheet, name, settings) for name in GEODETIC_NAMES if name in has}
    labels = [sheet.cells(column) for column in layout.LABELS]
    for row, (line, name, position, is_fixed, is_datum) in enumerate(rows):
        on_earth = {column: values[row] for column, values in geodetic.items()}
        collector.point(line, name, position, is_fixed or False, is_datum or False, **on_earth)
        collector.describe(name, *(text_of(cells[row]) for cells in labels))


def _geodetic_column(sheet: Sheet, column: str, settings: Settings) -> list[float | None]:
    """In metres or radians, with None for a blank."""
    if column not in layout.GEODETIC_ANGLES:
        return settings.lengths(sheet, column, "unit")
    hemispheres = {"latitude": {"N": 1, "S": -1}, "longitude": {"E": 1, "W": -1}}.get(column, {})

    def angle(cell: str, unit: str) -> float:
        sign = 1
        if hemispheres and (match := _HEMISPHERE.fullmatch(cell)) and (letter := (match[1] + match[3]).upper()):
            if letter not in hemispheres:
                raise InputError(f"a {column} is {' or '.join(hemispheres)}")
            cell, sign = match[2], hemispheres[letter]
        value, written = settings.measure(sheet, column, cell, ANGLE, unit)
        if written == "gon" and not unit and cell[-1].isdigit():
            sheet.warn(
                None, f"{column} has no unit, and was read in gon. If that is wrong, put the unit in its header."
            )
        return sign * value

    return sheet.parsed(column, angle, sheet.stated_units(column))


def _read_observations(
    sheets: list[Sheet], covariances: list[Sheet], collector: Collector, settings: Settings
) -> list[Entries]:
    tables = [entries_of(sheet, collector, settings) for sheet in sheets]
    all_entries = [entries for table in tables for entries in table]
    for entries in all_entries:
        complete_field_data(entries, settings)
    _check_shapes(all_entries, collector.records)
    name_session_parameters(all_entries, collector.records)
    for sheet, table in zip(sheets, tables, strict=True):
        with _on(sheet, collector):
            add_entries(table, collector)
    read_covariances(covariances, all_entries, collector, settings)
    return all_entries


def _parameter_numbers(sheet: Sheet, records: Records) -> list[list[int]]:
    """For each row, the numbers of its parameter's entries. New ones are created."""
    names, shapes, numbers = sheet.texts("name", required=True), sheet.parsed("value", shape_of), []
    for line, name, shape in zip(sheet.lines, names, shapes, strict=True):
        try:
            numbers.append(records.entry_numbers(name, shape or SCALAR))
        except InputError as error:
            raise sheet.error(line, str(error)) from None
    return numbers


def _check_shapes(all_entries: list[Entries], records: Records) -> None:
    """Refuse a name that stands for a vector or a rotation, and that a table of parameters has in another size."""
    for entries in all_entries:
        for argument in entries.kind.parameter_arguments:
            for line, name in zip(entries.sheet.lines, entries.arguments[argument.name], strict=True):
                if argument.shape != SCALAR and isinstance(name, str):
                    given = 1 if name in records.parameter_numbers else records.sizes.get(name)
                    if given not in (None, argument.shape.size):
                        raise entries.sheet.error(
                            line,
                            f"the parameter {name} is {argument.shape} here, but has {counted(given or 0, 'number')} "
                            f"elsewhere: give its value in brackets, or a row to each entry, from {name}[0] on",
                        )


def _read_parameters(sheet: Sheet, records: Records, settings: Settings, expects_use: bool) -> None:
    numbers = [tuple(own) for own in _parameter_numbers(sheet, records)]
    parameters = [records.parameters[number] for own in numbers for number in own]

    def values_of(cell: str, unit: str, own: tuple[int, ...]) -> list[float]:
        first, is_scalar = records.parameters[own[0]], shape_of(cell) == SCALAR
        quantity = first.quantity or quantity_of(cell if is_scalar else "1 " + cell.rpartition("]")[2].strip(), unit)
        if is_scalar:
            values = [settings.measure(sheet, "value", cell, quantity, unit)[0]]
        else:
            values = shaped_value(cell, unit, quantity, settings)
        if quantity is None and any(values):
            raise InputError(f"no observation so far uses {first.name}, so this needs a unit; check the name too")
        for number in own:
            records.parameter_number(str(records.parameters[number].name), quantity)
        return values

    if expects_use and (unused := [parameter.name for parameter in parameters if parameter.quantity is None]):
        sheet.warn(sheet.line, f"no observation in this file, or before it, uses the parameter {listing(unused)}.")
    given = sheet.parsed("value", values_of, sheet.stated_units("value", "unit"), numbers)
    columns = (sheet.lines, numbers, given, sheet.parsed("fixed", flag), sheet.parsed("datum", flag))
    rows = (
        (line, records.parameters[number], value, fixed, datum)
        for line, own, values, fixed, datum in zip(*columns, strict=True)
        for number, value in zip(own, values or [None], strict=True)
    )
    for line, parameter, value, fixed, datum in rows:
        if value is not None:
            if not math.isnan(parameter.value) and parameter.value != value:
                raise sheet.error(line, f"the parameter {parameter.name} already has another value: remove one")
            parameter.value = value
        if fixed and math.isnan(parameter.value):
            raise sheet.error(line, f"the parameter {parameter.name} is fixed but has no value: give one")
        parameter.fixed, parameter.datum = parameter.fixed or bool(fixed), parameter.datum or bool(datum)
        if parameter.datum and (parameter.fixed or math.isnan(parameter.value)):
            raise sheet.error(
                line, f"the parameter {parameter.name} is in the datum: give it a value, and do not fix it"
            )


def _check_defaults(collector: Collector, settings: Settings, expects_use: bool) -> None:
    """Refuse a group's default that would go to another quantity, or to another file's lengths; name unused ones."""
    records = collector.records
    for name, default in settings.defaults.items():
        if not isinstance(default, DefaultSigma):
            continue
        if default.per_root_km and not expects_use:
            cause = "a default per sqrt(km) holds only for its own file: move it to the file of the observations"
            collector.error_without_books = InputError(located(default.place, cause))
        if expects_use and name not in records.texts and as_name(name) not in settings.types:
            text = f"no observation so far is in the group {name}, which has a default sigma."
            records.warnings += {located(default.place, text)} - set(records.warnings)
        for batch, rows in records.additions:
            takes = np.isnan(rows.sigma) & (rows.group == records.texts.get(name, -1))
            takes_by_type = np.isnan(rows.sigma).any() and batch.kind.name == name
            if default.is_per_km and (takes.any() or takes_by_type) and batch.kind.measures == "rise":
                cause = "a levelling's default in mm/km is per sqrt(km), and must come before its observations"
                raise InputError(located(default.place, f"{cause}: move it to their file"))
            if batch.kind.quantity != default.quantity and takes.any():
                cause = f"the default sigma of the group {name} does not suit its {batch.kind.name} rows"
                raise InputError(located(default.place, f"{cause}: give them their own sigma or group"))
