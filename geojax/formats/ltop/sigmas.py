"""The sigma of an observation at a station: its line's, or else what the station and the options give."""

import contextlib
import math

from geojax.errors import InputError
from geojax.formats.ltop.lines import MEASUREMENTS, File, Line
from geojax.formats.ltop.options import Options
from geojax.formats.ltop.points import Points
from geojax.geodesy.ellipsoid import EARTH_RADIUS
from geojax.network.records import Sigma
from geojax.units import CC, MM

DISTANCES, VERTICAL_ANGLES = ("DS", "DP"), ("ZD", "HW")

# Where LTOP's listing puts the lines that name no group.
_USUAL_DIRECTION_GROUP, _USUAL_DISTANCE_GROUP = 1, 3

Sight = tuple[float, float]
"""The horizontal distance and the rise, in metres."""


class Sights:
    """What all files together tell of the sight from one point to another."""

    def __init__(self, files: list[File], points: Points) -> None:
        self._points = points
        self._vertical: set[tuple[str, str]] = set()
        self._distances: dict[frozenset[str], tuple[str, float]] = {}
        station = ""
        for line in (line for file in files if file.kind == MEASUREMENTS for line in file.lines):
            # A bad line is refused where it is read.
            with contextlib.suppress(InputError):
                name = points.id(line.name(3))
                if line.code == "ST":
                    station = name
                elif line.code in VERTICAL_ANGLES:
                    self._vertical.add((station, name))
                elif line.code in DISTANCES and (length := line.decimal(25, 36, "the value")):
                    self._distances.setdefault(frozenset((station, name)), (line.code, length))

    def is_one_way(self, station: str, target: str) -> bool:
        """Whether no vertical angle comes back."""
        return (target, station) not in self._vertical

    def between(self, station: str, target: str, zenith: float | None) -> Sight | None:
        """From the coordinates. A measured zenith angle gives the slope, and a distance beside it the length."""
        sight = self._points.sight(station, target)
        if zenith is not None:
            sin, cos = abs(math.sin(zenith)), math.cos(zenith)
            code, length = self._distances.get(frozenset((station, target)), ("DP", sight[0] if sight else 0.0))
            slope = length if code == "DS" else length / sin if sin else 0.0
            sight = slope * sin, slope * cos
        return sight if sight and sight[0] > 0 else None


def stated_sigma(line: Line) -> float | None:
    """That of columns 37-42, in mm or cc. A zero is none."""
    return line.decimal(37, 42, "the sigma") or None


def group_number(line: Line, station: Line) -> int | None:
    """The line's group or, for a distance, its station's."""
    own = line.whole(43, 46, "the group")
    return own or (station.whole(43, 46, "the distance group") if line.code in DISTANCES else None)


def direction_sigma(line: Line, station: Line, options: Options) -> Sigma | None:
    """The station's, the group's or the general sigma, with centring."""
    of_group = options.direction_groups.get(group_number(line, station) or _USUAL_DIRECTION_GROUP)
    constant = (station.decimal(37, 42, "the directions' sigma") or 0.0) * CC or of_group or options.direction_sigma
    return Sigma(constant, 0.0, _centring(line, station, options)) if constant else None


def distance_sigma(line: Line, station: Line, options: Options, length: float | None) -> Sigma | None:
    """The group's or the general A + B·d + C·d², with centring."""
    terms = options.distance_groups.get(group_number(line, station) or _USUAL_DISTANCE_GROUP, options.distance_sigma)
    if terms is None or not (terms.constant or terms.proportional or terms.quadratic):
        return None
    if terms.quadratic and length is None:
        raise line.error(
            f"the term C of its sigma ({terms.line.collector.file}, line {terms.line.number}) needs the length of "
            "this planned distance: give both points coordinates"
        )
    constant = terms.constant + terms.quadratic * (length or 0.0) ** 2
    return Sigma(constant, terms.proportional, _centring(line, station, options))


def rise_sigma(sight: Sight, options: Options) -> float:
    """The height model's sigma of the height difference along a sight."""
    model, (level, rise) = options.height_model, sight
    bending = model.get("refraction", 0) * level**2 / (2 * EARTH_RADIUS)
    along = model.get("distance", 0) * rise / math.hypot(level, rise)
    return math.hypot(model["angle"] * level, bending, model.get("lift", 0), along)


def zenith_sigma(sight: Sight, options: Options) -> float:
    """The height model's sigma of the angle itself. The distance's term is left to the distance's own row."""
    model = options.height_model
    bending = model.get("refraction", 0) * sight[0] / (2 * EARTH_RADIUS)
    return math.hypot(model["angle"], bending, angle_of_rise(model.get("lift", 0), sight))


def angle_of_rise(change: float, sight: Sight) -> float:
    """By how much a small change of the height difference turns the sight: sin z / s times that change."""
    level, rise = sight
    return change * level / (level**2 + rise**2)


def _centring(line: Line, station: Line, options: Options) -> float:
    given = (own * MM for each in (line, station) if (own := each.decimal(85, 90, "the centring error")) is not None)
    # LTOP has one term for the sight; ours acts at both of its ends.
    return next(given, options.centring) / math.sqrt(2)
