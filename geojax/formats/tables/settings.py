"""The tables that speak for many rows at once: settings and default sigmas."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from geojax.errors import InputError, listing, place
from geojax.formats.collector import Collector, UnitUsage
from geojax.formats.tables import layout
from geojax.formats.tables.cells import NUMBER, Marks, Spread, as_name, choice, measure, quantity_of, spread, text_of
from geojax.formats.tables.sheets import Sheet
from geojax.geodesy.frame import AXES_NAMES
from geojax.geodesy.projection import crs_text
from geojax.network.records import Sigma
from geojax.observations.definition import ObservationType
from geojax.units import ANGLE, FEET, LENGTH, LENGTH_STYLES, PACKED, RATIO, Quantity, spelled_unit

_WORDS: dict[str, Mapping[str, Any]] = {
    "axes": {name: name for name in AXES_NAMES},
    "angle_unit": {name: name for name in ("gon", "deg", PACKED)},
    "length_unit": {name: name for name in LENGTH_STYLES},
    "angles": {"clockwise": True, "counter_clockwise": False, "counterclockwise": False, "anticlockwise": False},
    "instrument_errors": {"yes": True, "no": False},
    "precision_scale": {f"a{gap}{word}": f"a{word}" for gap in ("", "_") for word in ("priori", "posteriori")},
}
_RANGES = {"confidence": (0, 1), "power": (0, 1), "critical": (0, 100), "refraction": (-100, 100)}
_BARE = re.compile(NUMBER)
_CONSTANTS = ("refraction", "grid_factor", "prism_constant")  # settings that fill the blanks of a column


@dataclass(frozen=True)
class DefaultSigma(Sigma):
    """A table's default, which remembers its quantity so that it is not applied to another, in any file."""

    quantity: Quantity | None = None
    per_root_km: float = 0.0
    is_per_km: bool = False  # as in `Spread`
    place: str = field(default="", compare=False)


@dataclass
class Settings:
    """What holds for all rows of one file."""

    types: Mapping[str, ObservationType]  # by `as_name`
    angle_unit: str | None
    axes: str | None
    length_unit: str | None = None
    constants: dict[str, float] = field(default_factory=dict)  # for the rows that leave them blank
    defaults: dict[str, Sigma] = field(default_factory=dict)  # by group or type, those of earlier files included
    usage: UnitUsage = field(default_factory=UnitUsage)
    is_unit_assumed: bool = False  # `length_unit` is only that of the field files

    def fallback(self, quantity: Quantity | None) -> str | None:
        """The unit of a bare number, where the quantity has none of its own."""
        return self.angle_unit if quantity == ANGLE else self.length_unit if quantity == LENGTH else None

    def measure(self, sheet: Sheet, column: str, cell: str, quantity: Quantity | None, unit: str) -> tuple[float, str]:
        """A cell's value in metres or radians, and its unit. `usage` learns of feet, and of metres by default."""
        value, written = measure(cell, sheet.marks[column], quantity, unit, self.fallback(quantity))
        if written in FEET:
            self.usage.feet.setdefault(written, sheet.file)
            if self.is_unit_assumed and not unit and cell[-1].isdigit():
                sheet.warn(
                    None, f"lengths with no unit are in {written}, as the field work is. If not, give --length-unit."
                )
        elif written == "m" and value and not (unit or self.length_unit) and cell[-1].isdigit():
            self.usage.bare.setdefault(column, sheet.file)
        return value, written

    def lengths(self, sheet: Sheet, column: str, unit_column: str = "") -> list[Any]:
        """A column of lengths in metres, with None for a blank."""
        units = sheet.stated_units(column, unit_column)
        return sheet.parsed(column, lambda cell, unit: self.measure(sheet, column, cell, LENGTH, unit)[0], units)

    def required_axes(self, sheet: Sheet, collector: Collector) -> str:
        """The axes, for a table that has x and y."""
        if self.axes is None:
            cure = "give --axes ne (x north, y east) or --axes en, or call the columns east and north"
            raise sheet.error(sheet.line, f"x and y do not say which is north: {cure}")
        collector.conventions.axes = self.axes
        return self.axes


def checked_option(name: str, given: str | None) -> str | None:
    """The `axes` or one of the units that the caller gives."""
    words = _WORDS[name]
    if given is not None and as_name(spelled_unit(str(given))) not in words:
        raise InputError(f"{name} must be one of {listing(words)}, not {given!r}")
    return given and as_name(spelled_unit(given))


def implausible(name: str, value: float) -> str | None:
    """What is wrong with a `grid_factor` or a `prism_constant` that no map or prism has."""
    if name == "grid_factor" and not 0.5 < value < 2:
        return "grid_factor is the whole factor, such as 0.9996: grid = ground x factor"
    if name == "prism_constant" and abs(value) > 0.5:
        return "no prism has so large a constant: give prism_constant its unit, as in -30 mm"
    return None


def stated_length_unit(sheets: Sequence[Sheet]) -> str | None:
    """The setting `length_unit` among these tables, for a reader that needs no other."""
    for sheet in (sheet for sheet in sheets if "setting" in sheet.columns):
        for position, name in enumerate(sheet.cells("setting")):
            if as_name(name) == "length_unit":
                return sheet.take([position]).parsed("value", lambda cell: _setting(cell, "length_unit", Marks()))[0]
    return None


def read_settings(sheets: Sequence[Sheet], collector: Collector, settings: Settings, has_observations: bool) -> None:
    """Note the file's settings in `settings` and in the collector's conventions."""
    stated: dict[str, Any] = {}
    titles, length_unit = [], stated_length_unit(sheets) or settings.length_unit
    for sheet in sheets:
        sheet.check_columns(layout.SETTINGS, layout.SETTINGS)
        names = sheet.parsed("setting", _setting_name, required=True)
        values = sheet.parsed("value", partial(_setting, marks=sheet.marks["value"], length_unit=length_unit), names)
        for line, name, value in zip(sheet.lines, names, values, strict=True):
            if name == "title":
                titles.append(value or "")
            elif value is not None and stated.setdefault(name, value) != value:
                raise sheet.error(line, f"{name} is set twice, and differently: remove one")
            elif name in ("angles", *_CONSTANTS) and value is not None and not has_observations:
                raise sheet.error(line, f"{name} holds only for its own file: move it to the file of the observations")
    for name in ("axes", "angle_unit", "length_unit"):
        option = getattr(settings, name)
        if name in stated and option not in (None, stated[name]):
            collector.warn(None, f"the file sets {name} to {stated[name]}, which goes before the option's {option}.")
        setattr(settings, name, stated.get(name, option))
    settings.constants = {name: stated[name] for name in _CONSTANTS if name in stated}
    conventions = collector.conventions
    conventions.angle_unit, conventions.length_unit = settings.angle_unit, settings.length_unit
    conventions.title = "\n".join(titles) or conventions.title
    conventions.clockwise = stated.get("angles", True)
    for name in stated.keys() & {
        "axes",
        "precision_scale",
        "confidence",
        "critical",
        "power",
        "crs",
        "instrument_errors",
    }:
        setattr(conventions, name, stated[name])
    if "geoid" in stated:
        conventions.geoid = os.path.normpath(os.path.join(os.path.dirname(collector.file), stated["geoid"]))


def _setting_name(cell: str) -> str:
    return choice(cell, {name: name for name in ("title", "crs", "geoid", *_WORDS, *_RANGES, *_CONSTANTS)})


def _setting(cell: str, name: str, marks: Marks, length_unit: str | None = None) -> Any:
    if name in ("title", "geoid"):
        return text_of(cell)
    if name == "crs":
        return crs_text(text_of(cell))
    if name in _WORDS:
        return choice(spelled_unit(cell), _WORDS[name])
    if name not in _RANGES:
        is_length = name == "prism_constant"
        number = measure(cell, marks, LENGTH, "", length_unit)[0] if is_length else measure(cell, marks, RATIO)[0]
        if cause := implausible(name, number):
            raise InputError(cause)
        return number
    number, (lowest, highest) = measure(cell, marks, RATIO)[0], _RANGES[name]
    if not lowest < number < highest:
        raise InputError(f"{name} must lie between {lowest} and {highest}")
    return number


def read_defaults(sheet: Sheet, collector: Collector, settings: Settings) -> None:
    """Note default sigmas in `settings`, and those that need no `length` also in the network."""
    sheet.check_columns(layout.DEFAULTS, ("sigma",))
    kinds = sheet.parsed("type", lambda cell: choice(cell, settings.types))

    def default(cell: str, unit: str, kind: ObservationType | None) -> tuple[Spread, Quantity | None]:
        quantity = kind.quantity if kind else quantity_of(cell.lstrip("± "), unit)
        quantity = LENGTH if quantity == RATIO and not kind else quantity
        if quantity is None:
            raise InputError("a group's sigma needs a unit of length or angle, such as mm or cc")
        if quantity == LENGTH and _BARE.fullmatch(cell) and not unit:
            settings.measure(sheet, "sigma", cell, LENGTH, "")  # for `usage`
        return spread(cell, sheet.marks["sigma"], quantity, unit, settings.fallback(quantity)), quantity

    sigmas = sheet.parsed("sigma", default, sheet.stated_units("sigma", "sigma_unit"), kinds, required=True)
    rows = zip(sheet.lines, kinds, sheet.texts("group"), sigmas, settings.lengths(sheet, "centring"), strict=True)
    for line, kind, group, (parts, quantity), centring in rows:
        if (kind is None) == (group is None):
            raise sheet.error(line, "a default sigma is for a type or for a group: fill in one of the two")
        if (centring or 0) < 0 or not (centring or max(parts[:3]) > 1e-30):
            raise sheet.error(line, "a default sigma and its centring error must be positive")
        name, where = group or kind.name, place(sheet.file, line)
        constant, proportional, per_root_km, _, is_per_km, _ = parts
        sigma = DefaultSigma(constant, proportional, centring or 0.0, quantity, per_root_km, is_per_km, where)
        if settings.defaults.setdefault(name, sigma) != sigma:
            raise sheet.error(line, f"{name} already has another default sigma: remove one")
        (collector.levelling_defaults if parts.per_root_km else collector.records.default_sigmas)[name] = sigma
