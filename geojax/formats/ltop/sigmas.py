"""The sigma of an LTOP observation whose line gives none."""

import math

from geojax.formats.ltop.lines import Line
from geojax.formats.ltop.options import Options, SigmaGroup
from geojax.network.records import Sigma
from geojax.observations.terrestrial import EARTH_RADIUS
from geojax.units import CC, MM

_USUAL_DISTANCE_GROUP = 3  # LTOP's listing puts distances there when no line names a group


def direction_sigma(line: Line, station: Line, options: Options) -> Sigma | None:
    """The station's or the group's sigma, with centring."""
    if constant := station.decimal(37, 42, "the directions' sigma"):
        return Sigma(constant * CC, 0.0, _centring(line, station))
    group = _group(options.direction_groups, group_number(line, station))
    return Sigma(group.constant, 0.0, _centring(line, station)) if group else None


def group_number(line: Line, station: Line) -> int | None:
    """The line's group or, for a distance, its station's."""
    own = line.whole(43, 46, "the group")
    return own or (station.whole(43, 46, "the distance group") if line.code in ("DS", "DP") else None)


def distance_sigma(line: Line, station: Line, options: Options) -> Sigma | None:
    """The group's A + B·d, with centring."""
    groups, number = options.distance_groups, group_number(line, station)
    group = _group(groups, number or (_USUAL_DISTANCE_GROUP if len(groups) > 1 else None))
    if group and not group.is_understood:
        raise group.line.error(
            "this distance group has more than the terms A and B, and the rest is not understood. Remove it, or give "
            f"a sigma in {line.collector.file}, line {line.number}"
        )
    return Sigma(group.constant, group.proportional, _centring(line, station)) if group else None


def vertical_sigma(sight: tuple[float, float] | None, options: Options, *, as_height: bool) -> Sigma | None:
    """From the height model: the sigma of the height difference along a sight, or of its zenith angle."""
    model = options.height_model
    if not model.get("angle"):
        return None
    if sight is None or sight[0] == 0:
        return None if as_height else Sigma(model["angle"])
    level, rise = sight
    slope = math.hypot(level, rise)
    bending = model.get("refraction", 0) * level / (2 * EARTH_RADIUS)
    if as_height:
        along = model.get("distance", 0) * rise / slope
        return Sigma(math.hypot(model["angle"] * level, bending * level, model.get("lift", 0), along))
    return Sigma(math.hypot(model["angle"], bending, model.get("lift", 0) * level / slope**2))


def _group(groups: dict[int, SigmaGroup], number: int | None) -> SigmaGroup | None:
    if number:
        return groups.get(number)
    return next(iter(groups.values())) if len(groups) == 1 else None


def _centring(line: Line, station: Line) -> float:
    own = line.decimal(85, 90, "the centring error")
    whole = station.decimal(85, 90, "the centring error") if own is None else own
    # LTOP has one term for the sight; ours acts at both of its ends.
    return (whole or 0.0) * MM / math.sqrt(2)
