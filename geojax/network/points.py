"""Checks and merges what is said about a point."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from geojax.errors import InputError, located
from geojax.geodesy.frame import AXES
from geojax.network.records import GEODETIC_NAMES, PointRecord, Records

LARGEST_MAGNITUDE = 1e15  # beyond it squares and products overflow, and no survey is meant

_PLAIN = {float, int, np.float64, type(None)}
_PARTS = {False: (False, False), True: (True, True), "plane": (True, False), "height": (False, True)}
_TWO_FORMS = (
    "has its position or its height in two forms: give east and north or latitude and longitude, and height or "
    "ellipsoidal_height; or else ecef_x, ecef_y and ecef_z alone"
)
# Beyond these, a value is in another unit. The largest known are 107 m and about 100″.
_LIMITS = {"geoid_height": 2e3, "xi": 3e-3, "eta": 3e-3, "latitude": math.pi / 2 + 1e-15, "longitude": 2 * math.pi}


def as_id(name: Any) -> str:
    """A point's id as text. Whole numbers are taken as their digits."""
    if isinstance(name, str) and name:
        return str(name)
    if isinstance(name, int | np.integer) and not isinstance(name, bool):
        return str(name)
    raise InputError(f"a point's id must be a text that is not empty, not {name!r}")


def check_intact(name: str, given: Any, needs_all_digits: bool = True) -> None:
    """Refuse numbers that would become other numbers on their way into an array of float64."""
    if isinstance(given, list | tuple):
        parts = [] if set(map(type, given)) <= _PLAIN else given
    else:
        parts = ()
        if np.ma.is_masked(given):
            raise InputError(f"{name} has masked entries: remove them, or write None for what is left out")
        # A pandas table has a dtype for each column.
        dtypes = [given.dtype] if hasattr(given, "dtype") else getattr(given, "dtypes", ())
        for dtype in map(str, dtypes):
            if "complex" in dtype:
                raise InputError(f"{name} is {dtype}, but must be real")
            if needs_all_digits and ("float32" in dtype.lower() or "float16" in dtype):
                raise InputError(f"{name} is in {dtype}, which has too few digits for millimetres: use float64")
    for part in parts:
        check_intact(name, part, needs_all_digits)


def declare_point(
    records: Records,
    name: str,
    coordinates: tuple[Any, Any, Any],
    fixed: Any,
    datum: Any,
    place: str = "",
    **geodetic: Any,
) -> None:
    """Add a point, or add to what is known of it. A coordinate is None where it is not given.

    `geodetic` takes any of `GEODETIC_NAMES`.
    """

    def refuse(cause: str) -> InputError:
        return InputError(located(place, f"point {name} {cause}"))

    earlier = records.points[records.point_numbers[name]] if name in records.point_numbers else None
    try:
        on_earth = _geodetic(geodetic, earlier) if geodetic else earlier.geodetic if earlier else None
        given = [_coordinate(axis, number) for axis, number in zip(AXES, coordinates, strict=True)]
        fixed_parts, datum_parts = _parts("fixed", fixed), _parts("datum", datum)
    except InputError as error:
        raise refuse(str(error)) from None
    if math.isnan(given[0]) != math.isnan(given[1]):
        raise refuse("has only one of east and north: give both or neither")

    otherwise = _parts_given(on_earth)
    stated = (otherwise[0] or not math.isnan(given[0]), otherwise[1] or not math.isnan(given[2]))
    is_provisional = earlier and earlier.is_provisional
    for axis, old in enumerate(earlier.coordinates if earlier else ()):
        if math.isnan(given[axis]):
            given[axis] = math.nan if is_provisional and otherwise[axis // 2] else old
        elif abs(given[axis] - old) > 1e-9 and not is_provisional:
            first = f" ({earlier.place})" if earlier and earlier.place else ""
            raise refuse(
                f"is given twice, with {AXES[axis]} {old}{first} and {given[axis]}: remove one, or rename one point"
            )
    if (otherwise[0] and not math.isnan(given[0])) or (otherwise[1] and not math.isnan(given[2])):
        raise refuse(_TWO_FORMS)
    known = (otherwise[0] or not math.isnan(given[0]), otherwise[1] or not math.isnan(given[2]))
    if isinstance(fixed, bool | np.bool_) and fixed and any(known):
        fixed_parts = stated if is_provisional and any(stated) else known
    if (fixed_parts[0] and not known[0]) or (fixed_parts[1] and not known[1]):
        raise refuse(f"is fixed but has no {'coordinates' if fixed_parts[0] else 'height'}: give them, or free it")

    point = records.points[records.point_number(name)]
    point.coordinates, point.geodetic = (given[0], given[1], given[2]), on_earth
    point.fixed = (point.fixed[0] or fixed_parts[0], point.fixed[1] or fixed_parts[1])
    point.datum = (point.datum[0] or datum_parts[0], point.datum[1] or datum_parts[1])
    point.declared, point.is_provisional = True, False
    point.place = point.place or place


def _geodetic(stated: Mapping[str, Any], earlier: PointRecord | None) -> tuple[float, ...] | None:
    """What is stated now by `GEODETIC_NAMES`, with what was before."""
    known = dict(zip(GEODETIC_NAMES, earlier.geodetic, strict=True)) if earlier and earlier.geodetic else {}
    known = {name: number for name, number in known.items() if not math.isnan(number)}
    for name, given in stated.items():
        if given is None:
            continue
        number, is_angle = _coordinate(name, given), name in ("xi", "eta", "latitude", "longitude")
        if abs(number) > _LIMITS.get(name, math.inf):
            raise InputError(f"has {number} as its {name}, which cannot be {'radians' if is_angle else 'metres'}")
        if abs(known.setdefault(name, number) - number) > (1e-15 if is_angle else 1e-9):
            raise InputError(f"is given twice, with {name} {known[name]} and {number}: remove one, or rename one point")
    for together in (GEODETIC_NAMES[3:5], GEODETIC_NAMES[6:]):
        if 0 < len(known.keys() & together) < len(together):
            raise InputError(f"has only some of {', '.join(together)}: give all or none")
    if "ecef_x" in known and known.keys() & {"latitude", "ellipsoidal_height"}:
        raise InputError(_TWO_FORMS)
    return tuple(known.get(name, math.nan) for name in GEODETIC_NAMES) if known else None


def _parts_given(geodetic: tuple[float, ...] | None) -> tuple[bool, bool]:
    """Whether these give the position, and the height."""
    if geodetic is None:
        return False, False
    has = {name for name, number in zip(GEODETIC_NAMES, geodetic, strict=True) if not math.isnan(number)}
    return bool(has & {"latitude", "ecef_x"}), bool(has & {"ellipsoidal_height", "ecef_x"})


def _coordinate(axis: str, number: Any) -> float:
    if number is None:
        return math.nan
    if type(number) is not float:
        check_intact(f"has a coordinate ({axis}) that", number)
        try:
            number = float(number)
        except (TypeError, ValueError):
            raise InputError(f"has {number!r} as its {axis}, which is not a number") from None
    if not abs(number) < LARGEST_MAGNITUDE:
        raise InputError(f"has {number} as its {axis}: give a coordinate in metres, or leave it out")
    return number


def _parts(keyword: str, choice: Any) -> tuple[bool, bool]:
    if not isinstance(choice, bool | np.bool_ | str | int) or choice not in _PARTS:
        raise InputError(f"has {keyword}={choice!r}: use True, False, 'plane' or 'height'")
    return _PARTS[choice]
