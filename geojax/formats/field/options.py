"""What the user adds to field files: sigmas, control, names that are one point, and lines to do without."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from geojax.errors import InputError, listing
from geojax.network.points import as_id
from geojax.network.records import Sigma
from geojax.units import ANGLE, CC, FEET, LENGTH, MM, PPM, spelled_unit

# An ordinary total station on tripods, and a digital level with ordinary staffs.
DEFAULT_SIGMAS = {
    "direction": 10 * CC,  # of one pointing
    "zenith_angle": 15 * CC,
    "distance": 2 * MM,
    "distance_ppm": 2 * PPM,
    "instrument_centring": 1 * MM,
    "target_centring": 1 * MM,
    "instrument_height": 1 * MM,
    "target_height": 1 * MM,
    "height_difference": 1 * MM,  # of 1 km of levelling
}
USUAL_REFRACTION = 0.13

_MAY_BE_ZERO = ("instrument_centring", "target_centring", "instrument_height", "target_height")
_SIGMA_NAMES = (*(name for name in DEFAULT_SIGMAS if name != "distance_ppm"), "control")
_LINES = re.compile(r"(?:(.+):)?(\d{1,9})(?:-(\d{1,9}))?")
_MOST_LINES = 10**6  # in one range


@dataclass(frozen=True)
class FieldOptions:
    """The arguments of `read` that bear on field work, checked."""

    average: bool | None = None
    sigmas: dict[str, float] = field(default_factory=dict)  # by the names of DEFAULT_SIGMAS, and "control"
    refraction: float | None = None
    control: tuple[str, ...] = ()  # files
    fix: tuple[str, ...] = ()
    same: dict[str, str] = field(default_factory=dict)  # from a second name to the point's own
    ignore: tuple[tuple[str, range], ...] = ()  # files and their lines
    marks: tuple[str, ...] | bool = ()
    station_code: str | None = None
    length_unit: str | None = None  # for a file that does not state it

    @property
    def foot(self) -> str | None:
        """Which foot the user has named, if any."""
        return self.length_unit if self.length_unit in FEET else None

    def lines_off(self, file: str) -> set[int]:
        """The lines of a file that are switched off."""
        return {line for name, lines in self.ignore if is_named(file, name) for line in lines}


def checked_options(
    files: list[str],
    length_unit: str | None,
    control: Any,
    fix: Any,
    sigmas: Any,
    refraction: Any,
    average: Any,
    same: Any,
    ignore: Any,
    marks: Any,
    station_code: Any,
) -> FieldOptions:
    """From the arguments of `read`. `files` are those that a bare line number may mean."""
    if not (refraction is None or (isinstance(refraction, Real) and abs(float(refraction)) < 100)):
        raise InputError(f"refraction is a coefficient, such as 0.13, not {refraction!r}")
    if average not in (None, True, False):
        raise InputError(f"average must be True, False or None, not {average!r}")
    unit, control = length_unit and spelled_unit(str(length_unit)), tuple(map(os.fspath, several(control)))
    return FieldOptions(
        average=None if average is None else bool(average),
        sigmas=_checked_sigmas(sigmas, unit),
        refraction=None if refraction is None else float(refraction),
        control=control,
        fix=tuple(map(as_id, several(fix))),
        same=_checked_aliases(same),
        ignore=_checked_lines(ignore, [file for file in files if file not in control] or files),
        marks=True if marks is True else tuple(map(as_id, several(marks or None))),
        station_code=None if station_code is None else as_id(station_code),
        length_unit=unit if unit in ("m", *FEET) else None,
    )


def is_named(file: str, name: str) -> bool:
    """Whether a user means this file by that name, which may lack the folder."""
    return name == os.path.basename(file) or os.path.abspath(name) == os.path.abspath(file)


def several(given: Any) -> list[Any]:
    """One thing, none or many as a list."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]


def _checked_lines(given: Any, files: list[str]) -> tuple[tuple[str, range], ...]:
    """From entries such as 31, "31-33" and "job.gsi:31". A bare line is in the only one of these files."""
    spans = []
    for entry in several(given):
        match = _LINES.fullmatch(str(entry).strip())
        if not match or not 0 < len(lines := range(int(match[2]), int(match[3] or match[2]) + 1)) <= _MOST_LINES:
            raise InputError(f"ignore takes lines, such as 31, 31-33 or job.gsi:31, not {entry!r}")
        if not match[1] and len(files) > 1:
            raise InputError(f"there are several files, so say which to ignore a line of, as in {files[0]}:{entry}")
        spans.append((match[1] or files[0], lines))
    return tuple(spans)


def _checked_aliases(given: Any) -> dict[str, str]:
    """From each second name to the one that stays, however long the chain between them."""
    pairs = list(given.items()) if isinstance(given, Mapping) else several(given)
    aliases: dict[str, str] = {}

    def final(name: str) -> str:
        while name in aliases:
            name = aliases[name]
        return name

    for pair in pairs:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"same takes each second name with the point's own, as {{'1087': '103'}}, not {pair!r}")
        second, own = (final(as_id(name)) for name in pair)
        if second != own:
            aliases[second] = own
    return {name: final(name) for name in aliases}


def _checked_sigmas(given: Mapping[str, Any] | None, length_unit: str | None) -> dict[str, float]:
    """From texts such as "2 mm + 2 ppm", from metres or radians, or from a `Sigma`."""
    if not given:
        return {}
    from geojax.formats.tables.cells import Marks, spread

    if not isinstance(given, Mapping):
        raise InputError(f"sigmas takes names with values, as {{'direction': '3 arcsec'}}, not {given!r}")
    sigmas: dict[str, float] = {}
    for name, value in given.items():
        name = "distance" if name == "slope_distance" else name
        if name not in _SIGMA_NAMES:
            raise InputError(f"there is no sigma {name!r}: use one of {listing(_SIGMA_NAMES)}")
        try:
            if isinstance(value, str):
                is_angle = name in ("direction", "zenith_angle")
                if value.strip()[-1:].isdigit() and value.strip() != "0" and (is_angle or not length_unit):
                    raise InputError("it needs a unit, such as cc, arcsec or mm")
                parts = spread(value, Marks(), ANGLE if is_angle else LENGTH, "", "gon" if is_angle else length_unit)
                sigmas |= sigma_entries(name, parts.constant, parts.proportional, parts.per_root_km, parts.is_per_km)
            else:
                model = value if isinstance(value, Sigma) else Sigma(value)
                if model.centring:
                    raise InputError("centring errors have the names instrument_centring and target_centring")
                sigmas |= sigma_entries(name, float(model.constant), float(model.proportional))
        except (TypeError, ValueError) as error:
            raise InputError(f"the sigma {name}={value!r} is not understood: {error}") from None
    return sigmas


def sigma_entries(
    name: str, constant: float, proportional: float = 0.0, per_root_km: float = 0.0, is_per_km: bool = False
) -> dict[str, float]:
    """The entries of `DEFAULT_SIGMAS` that a sigma with these parts replaces."""
    if name == "height_difference":  # however it is written, it is that of 1 km
        constant, proportional, per_root_km = constant + per_root_km + 1000 * proportional * is_per_km, 0.0, 0.0
    if per_root_km or (proportional and name != "distance"):
        raise InputError("only a distance has ppm, and only levelling a part per sqrt(km)")
    if not (0 <= constant < 1e3 and 0 <= proportional < 1 and (constant + proportional or name in _MAY_BE_ZERO)):
        raise InputError("a sigma must be positive")
    return {name: constant, "distance_ppm": proportional} if name == "distance" else {name: constant}
