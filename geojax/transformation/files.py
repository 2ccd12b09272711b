"""The points in a file: a table, a saved result, or a network."""

import dataclasses
import hashlib
import re
from typing import Any

import numpy as np

from geojax.errors import InputError, listing, located
from geojax.formats.reading import read
from geojax.formats.registry import TABLES, format_of
from geojax.formats.tables import headings, layout
from geojax.formats.tables.cells import Marks, as_name, measure, unit_name
from geojax.formats.tables.settings import checked_option, stated_length_unit
from geojax.formats.tables.sheets import Sheet, coordinate_unit, read_sheets
from geojax.formats.text import file_bytes
from geojax.geodesy.frame import AXES, Axes
from geojax.results.loading import result_from
from geojax.transformation.point_sets import XYZ, PointSet, from_columns, point_set
from geojax.units import LENGTH, JobUnits

_ELLIPSE = ("ellipse_major", "ellipse_minor", "ellipse_bearing")
_SIGMAS = ("sigma", *(f"sigma_{axis}" for axis in (*AXES, *XYZ)))
_COLUMNS = (*layout.POINTS, *_SIGMAS, "sigma_unit", *_ELLIPSE)


def read_points(file: str, axes: str | None, **units: Any) -> PointSet:
    """A table's x, y and z become east, north and height if `axes` says where they point, and else stay as they are.

    `units` are those of `read`.
    """
    data = file_bytes(file)
    found = _points_in(data, file, checked_option("axes", axes), units)
    return dataclasses.replace(found, checksums=((file, hashlib.sha256(data).hexdigest()),))


def _points_in(data: bytes, file: str, axes: str | None, units: dict[str, Any]) -> PointSet:
    if re.match(rb"\W{0,4}?\s*\{", data[:200].replace(b"\0", b"")):
        found = point_set(result_from(data, file), file)
        return dataclasses.replace(found, units=_shown(found.units.length_unit, units, found.units.angle_unit))
    if format_of(data, file) is TABLES:
        known = {*_COLUMNS, *layout.OBSERVATIONS, *layout.KEYS, *layout.NAMING}
        names, header = (
            headings.words_of(headings.POINTS, columns=("id",)),
            headings.stated_columns(units.get("columns")),
        )
        known |= headings.words_of(headings.POINTS)
        sheets = read_sheets(
            data, file, known, keys=[*layout.KEYS, *names], text_columns={*layout.NAMING, *names}, header=header
        )
        sheets = list(map(headings.as_points, sheets))
        tables = [sheet for sheet in sheets if "id" in sheet.columns]
        if not tables:
            raise sheets[0].error(sheets[0].line, "a table of points is needed here, with id, east and north")
        # Only a result's own export has sigmas beside other tables. Any other such file is a network.
        only_unit = [sheet for sheet in sheets if list(map(as_name, sheet.cells("setting"))) == ["length_unit"]]
        if len(sheets) == 1 + len(only_unit) or (len(tables) == 1 and tables[0].columns.keys() & set(_SIGMAS)):
            bare = stated_length_unit(sheets) or units.get("length_unit")
            found = _from_table(tables[0], axes, bare)
            return dataclasses.replace(found, units=_shown(coordinate_unit(tables[0], (*AXES, *XYZ), bare), units))
    found = point_set(read(file, axes=axes, **units), file)
    remark = "the coordinates are taken as this network gives them. For adjusted ones, give the JSON of geojax fit."
    return dataclasses.replace(found, warnings=(located(file, remark),))


def _shown(length_unit: str | None, options: dict[str, str | None], angle_unit: str | None = None) -> JobUnits:
    return JobUnits.of(options.get("output_unit") or length_unit, [angle_unit, options.get("angle_unit")])


def _from_table(sheet: Sheet, axes: str | None, length_unit: str | None) -> PointSet:
    filled = {name for name, cells in sheet.columns.items() if any(cells)}
    if unread := [name[:60] for name in sheet.columns if name in filled and name not in _COLUMNS]:
        sheet.warn(sheet.line, f"these columns are not read: {listing(unread)}.")
    is_xy = "east" not in filled and "x" in filled
    frame = Axes(axes if is_xy and axes else "en")
    sources = [*(frame.labels[:2] if is_xy else AXES[:2]), "z" if "z" in filled else "height"]
    if not filled >= set(sources[:2]):
        raise sheet.error(sheet.line, "the points need the columns east and north, or x and y")
    labels = XYZ if is_xy and not axes else AXES
    ellipse = zip(_ELLIPSE, (LENGTH, LENGTH, None), (length_unit, length_unit, None), strict=True)
    columns = {
        key: np.array(sheet.measures(key, kind, fallback=unit), float) for key, kind, unit in ellipse if not is_xy
    }
    for label, source, sign in zip(labels, sources, frame.signs, strict=True):
        columns[label] = sign * np.array(
            sheet.measures(source, LENGTH, unit_column="unit", fallback=length_unit), float
        )
        own, common = (_sigmas(sheet, key, source, length_unit) for key in (f"sigma_{source}", "sigma"))
        columns[f"sigma_{label}"] = np.where(np.isnan(own), common, own)
    if stray := sorted(filled & set(_SIGMAS[1:]) - {f"sigma_{source}" for source in sources}):
        raise sheet.error(sheet.line, f"{stray[0]} belongs to none of the coordinates {listing(sources)}: rename it")
    ids = sheet.texts("id", required=True)
    lines: dict[str, int] = {}
    for name, line in zip(ids, sheet.lines, strict=True):
        if lines.setdefault(name, line) != line:
            raise sheet.error(line, f"the id {name} is in line {lines[name]} already: keep one of the two")
    found = from_columns(ids, columns, sheet.file)
    return dataclasses.replace(found, axes=axes if is_xy else None, warnings=(*sheet.warnings, *found.warnings))


def _sigmas(sheet: Sheet, column: str, coordinate: str, length_unit: str | None) -> np.ndarray:
    """In metres. One with no unit has that of its coordinate."""
    marks, units = sheet.marks.get(column, Marks()), sheet.stated_units(column, "sigma_unit")
    fallbacks = [unit or length_unit or "" for unit in sheet.stated_units(coordinate, "unit")]

    def sigma_of(cell: str, unit: str, fallback: str) -> float:
        sigma = measure(cell, marks, LENGTH, unit, unit_name(fallback, LENGTH) or None)[0]
        if sigma < 0:
            raise InputError("a sigma cannot be negative")
        return sigma

    return np.array(sheet.parsed(column, sigma_of, units, fallbacks), float)
