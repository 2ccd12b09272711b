"""The tables of `geojax collocate`: measured values, and the points to predict at."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geojax.errors import InputError, listing, located
from geojax.formats.tables.cells import Marks, measure, quantity_of, spread
from geojax.formats.tables.sheets import Sheet, read_sheets
from geojax.formats.text import file_bytes
from geojax.units import ANGLE, LENGTH, Quantity

MOST_NODES = 250_000
_FRAMES = (("east", "north", "height"), ("x", "y", "z"), ("t",))
_AXES = tuple(axis for frame in _FRAMES for axis in frame)
_COLUMNS = ("id", *_AXES, "value", "sigma", "unit", "sigma_unit")


@dataclass(frozen=True)
class Places:
    axes: tuple[str, ...]
    points: np.ndarray
    ids: list[str] | None
    warnings: list[str]


@dataclass(frozen=True)
class Measurements:
    """Lengths are in metres; values in any other unit are as the table gives them."""

    places: Places
    values: list[float]
    sigmas: list[float] | None
    quantity: Quantity | None
    written_units: set[str]

    def sigma_from(self, flag: str, text: str | None) -> float | None:
        """An option's sigma. Like one in the table, it has the values' unit unless it names its own."""
        if text is None:
            return None
        if len(self.written_units) > 1 and quantity_of(text) is None:
            raise InputError(f"{flag} {text}: the values have several units, so write one behind it")
        try:
            # Plain values beside a sigma in mm are metres, as they are in a table.
            return _sigma(text, Marks(), self.quantity or LENGTH, "", min(self.written_units))
        except InputError as error:
            raise InputError(located(f"{flag} {text}", str(error))) from None


def read_measurements(file: str) -> Measurements:
    """A table with coordinates and `value`, and perhaps `id` and `sigma`."""
    sheet = _only_sheet(file)
    sheet.check_columns(_COLUMNS, required=["value"])
    units = sheet.stated_units("value", "unit")
    quantity = _quantity(sheet, units)
    marks = sheet.marks["value"]
    measured = sheet.parsed("value", lambda cell, unit: measure(cell, marks, quantity, unit), units, required=True)
    values, written = (list(column) for column in zip(*measured, strict=True))
    sigmas = None
    if any(sheet.cells("sigma")):
        sigmas = sheet.parsed(
            "sigma",
            lambda cell, unit, fallback: _sigma(cell, sheet.marks["sigma"], quantity, unit, fallback),
            sheet.stated_units("sigma", "sigma_unit"),
            written,
            required=True,
        )
    return Measurements(_places(sheet), values, sigmas, quantity, set(written))


def read_places(file: str, axes: tuple[str, ...]) -> Places:
    """A table of points that has the measurements' coordinates."""
    sheet = _only_sheet(file)
    sheet.check_columns(_COLUMNS, required=axes)
    if unused := [name for name in _COLUMNS[1:] if name not in axes and any(sheet.cells(name))]:
        sheet.warn(sheet.line, f"not used for the prediction: {listing(unused)}.")
    return _places(sheet, axes)


def grid_over(places: Places, step: float) -> Places:
    """The multiples of `step` that cover the points."""
    if not 0 < step < np.inf:
        raise InputError(f"--grid must be a positive step, not {step:g}")
    with np.errstate(all="ignore"):
        low, high = np.floor(places.points.min(axis=0) / step), np.ceil(places.points.max(axis=0) / step)
        if not np.prod(high - low + 1) <= MOST_NODES:
            raise InputError(f"--grid {step:g} gives more than {MOST_NODES:,} nodes; choose a larger step")
    lines = [step * np.arange(first, last + 1) for first, last in zip(low, high, strict=True)]
    return Places(places.axes, np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(lines)), None, [])


def _only_sheet(file: str) -> Sheet:
    sheet, *others = read_sheets(file_bytes(file), file, _COLUMNS)
    if others:
        raise others[0].error(others[0].line, "a second table starts here; keep one table in a file")
    if not sheet.lines:
        raise sheet.error(sheet.line, "the table has no rows; add the points below its header")
    return sheet


def _quantity(sheet: Sheet, units: list[str]) -> Quantity | None:
    """What the values are, as their units or else those of their sigmas say. None for plain numbers."""
    cells = sheet.cells("value") + sheet.cells("sigma")
    found = set(map(quantity_of, cells, units + sheet.stated_units("sigma", "sigma_unit")))
    if ANGLE in found:
        raise sheet.error(sheet.line, "angles wrap, and collocation does not: give small angles as plain numbers")
    if LENGTH in found:
        return LENGTH
    return Quantity("the values", units[0]) if units[0] else None


def _sigma(cell: str, marks: Marks, quantity: Quantity | None, unit: str, fallback: str) -> float:
    sigma = spread(cell, marks, quantity, unit, fallback)
    if sigma.proportional or sigma.per_root_km:
        raise InputError("a sigma cannot depend on a distance here; give one number")
    return sigma.constant


def _places(sheet: Sheet, axes: tuple[str, ...] = ()) -> Places:
    axes = axes or tuple(axis for axis in _AXES if any(sheet.cells(axis)))
    if not axes or not any(set(axes) <= set(frame) for frame in _FRAMES):
        raise sheet.error(sheet.line, "give the coordinates in columns among east, north, height, or x, y, z, or as t")
    time = Quantity("t", sheet.units.get("t", ""))
    coordinates = [sheet.measures(axis, time if axis == "t" else LENGTH, required=True) for axis in axes]
    ids: list[Any] = [name or f"line {line}" for name, line in zip(sheet.texts("id"), sheet.lines, strict=True)]
    return Places(axes, np.array(coordinates).T, ids, sheet.warnings)
