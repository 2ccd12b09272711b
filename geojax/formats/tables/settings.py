"""The tables that speak for many rows at once: settings and default sigmas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from geojax.errors import InputError, listing, place
from geojax.formats.collector import Collector
from geojax.formats.tables import layout
from geojax.formats.tables.cells import Marks, Spread, as_name, choice, measure, quantity_of, spread, text_of
from geojax.formats.tables.sheets import Sheet
from geojax.geodesy.frame import AXES_NAMES
from geojax.network.records import Sigma
from geojax.observations.definition import ObservationType
from geojax.units import ANGLE, LENGTH, RATIO, Quantity

_WORDS: dict[str, Mapping[str, Any]] = {
    "axes": {name: name for name in AXES_NAMES},
    "angle_unit": {"gon": "gon", "deg": "deg"},
    "angles": {"clockwise": True, "counter_clockwise": False, "counterclockwise": False, "anticlockwise": False},
    "precision_scale": {f"a{gap}{word}": f"a{word}" for gap in ("", "_") for word in ("priori", "posteriori")},
}
_RANGES = {"confidence": (0, 1), "power": (0, 1), "critical": (0, 100), "refraction": (-100, 100)}


@dataclass(frozen=True)
class DefaultSigma(Sigma):
    """A table's default, which remembers its quantity so that it is not applied to another, in any file."""

    quantity: Quantity | None = None
    per_root_km: float = 0.0
    place: str = field(default="", compare=False)


@dataclass
class Settings:
    """What holds for all rows of one file."""

    types: Mapping[str, ObservationType]  # by `as_name`
    angle_unit: str | None
    axes: str | None
    refraction: float | None = None
    defaults: dict[str, Sigma] = field(default_factory=dict)  # by group or type, those of earlier files included

    def fallback(self, quantity: Quantity | None) -> str | None:
        """The unit of a bare number, where the quantity has none of its own."""
        return self.angle_unit if quantity == ANGLE else None

    def required_axes(self, sheet: Sheet, collector: Collector) -> str:
        """The axes, for a table that has x and y."""
        if self.axes is None:
            cure = "give --axes ne (x north, y east) or --axes en, or call the columns east and north"
            raise sheet.error(sheet.line, f"x and y do not say which is north: {cure}")
        collector.conventions.axes = self.axes
        return self.axes


def checked_option(name: str, given: str | None) -> str | None:
    """The `axes` or the `angle_unit` that the caller gives."""
    if given is not None and as_name(str(given)) not in _WORDS[name]:
        raise InputError(f"{name} must be one of {listing(_WORDS[name])}, not {given!r}")
    return given and as_name(given)


def read_settings(sheets: Sequence[Sheet], collector: Collector, settings: Settings, has_observations: bool) -> None:
    """Note the file's settings in `settings` and in the collector's conventions."""
    stated: dict[str, Any] = {}
    titles = []
    for sheet in sheets:
        sheet.check_columns(layout.SETTINGS, layout.SETTINGS)
        names = sheet.parsed("setting", _setting_name, required=True)
        values = sheet.parsed("value", _setting, names, [sheet.marks["value"]] * len(names))
        for line, name, value in zip(sheet.lines, names, values, strict=True):
            if name == "title":
                titles.append(value or "")
            elif value is not None and stated.setdefault(name, value) != value:
                raise sheet.error(line, f"{name} is set twice, and differently: remove one")
            elif name in ("angles", "refraction") and value is not None and not has_observations:
                raise sheet.error(line, f"{name} holds only for its own file: move it to the file of the observations")
    for name in ("axes", "angle_unit"):
        option = getattr(settings, name)
        if name in stated and option not in (None, stated[name]):
            collector.warn(None, f"the file sets {name} to {stated[name]}, which goes before the option's {option}.")
        setattr(settings, name, stated.get(name, option))
    settings.refraction = stated.get("refraction")
    conventions = collector.conventions
    conventions.title = "\n".join(titles) or conventions.title
    conventions.clockwise = stated.get("angles", True)
    for name in stated.keys() & {"axes", "precision_scale", "confidence", "critical", "power"}:
        setattr(conventions, name, stated[name])


def _setting_name(cell: str) -> str:
    return choice(cell, {name: name for name in ("title", *_WORDS, *_RANGES)})


def _setting(cell: str, name: str, marks: Marks) -> Any:
    if name == "title":
        return text_of(cell)
    if name in _WORDS:
        return choice(cell, _WORDS[name])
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
        return spread(cell, sheet.marks["sigma"], quantity, unit, settings.fallback(quantity)), quantity

    sigmas = sheet.parsed("sigma", default, sheet.stated_units("sigma", "sigma_unit"), kinds, required=True)
    rows = zip(sheet.lines, kinds, sheet.texts("group"), sigmas, sheet.measures("centring", LENGTH), strict=True)
    for line, kind, group, (parts, quantity), centring in rows:
        if (kind is None) == (group is None):
            raise sheet.error(line, "a default sigma is for a type or for a group: fill in one of the two")
        if (centring or 0) < 0 or not (centring or max(parts[:3]) > 1e-30):
            raise sheet.error(line, "a default sigma and its centring error must be positive")
        name, where = group or kind.name, place(sheet.file, line)
        sigma = DefaultSigma(parts.constant, parts.proportional, centring or 0.0, quantity, parts.per_root_km, where)
        if settings.defaults.setdefault(name, sigma) != sigma:
            raise sheet.error(line, f"{name} already has another default sigma: remove one")
        if not parts.per_root_km:
            collector.records.default_sigmas[name] = sigma
