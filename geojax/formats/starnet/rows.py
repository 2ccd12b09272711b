"""STAR*NET's observations as a network's rows, with the sigmas that it gives them."""

import math
from collections import defaultdict
from statistics import median

import numpy as np

from geojax.formats.field.options import FieldOptions
from geojax.formats.starnet.data import ANGLES, DEFAULT, FIXED, FREE, Coordinates, Data, Value
from geojax.observations import terrestrial
from geojax.observations.coordinates import height, plane_position
from geojax.observations.geodetic import grid_bearing

_DISTANCES = ("distance", "slope_distance")
_VERTICAL = ("zenith_angle", "rise", "height_difference")
_LOOSELY = 100.0  # times its default sigma: a free zenith then places its point, and moves no other


def add_rows(data: Data, options: FieldOptions, has_crs: bool) -> None:
    """Pass all points and observations to their files' collectors."""
    _set_side_shots_apart(data)
    marks = _place_marks(data)
    sights, needed = _Sights(data, marks), _needed_free_values(data)
    observed = {id for value in data.values for id in value.ids}
    for point in data.coordinates:
        _add_point(point, point.id in observed)
        if point.id not in observed and point.id not in point.collector.declared:
            data.remarks[point.collector, "no observation has this point, so the result leaves it out."].append(
                point.line
            )
    sets: dict[str, dict[int, str]] = defaultdict(dict)  # each station's
    for value in data.values:
        settings, collector = value.settings, value.collector
        kind = getattr(terrestrial, "height_difference" if value.name == "rise" else value.name)
        arguments: dict[str, object] = {}
        if value.name == "direction":
            own, station = sets[value.ids[0]], collector.own_id(value.ids[0])
            name = kind.parameter_name(kind.parameter_arguments[0], station, str(len(own) + 1) if own else "")
            arguments = {"orientation": own.setdefault(value.set, name), "face": value.face}
        if value.name in ("slope_distance", "zenith_angle"):
            arguments = {"instrument_height": value.heights[0], "target_height": value.heights[1]}
        if value.name == "zenith_angle":
            refraction = settings.refraction if options.refraction is None else options.refraction
            arguments |= {"face": value.face, "refraction": refraction, "earth_radius": settings.earth_radius}
        if value.name in (*_DISTANCES, "zenith_angle") and settings.scale != 1:
            arguments["grid_factor"] = settings.scale
        sigma, centring = sights.sigma(value, settings.sigmas(options))
        if value in needed:
            sigma *= _LOOSELY
            text = f"a point has no height without this free value, so it is used, with {_LOOSELY:g} times its sigma."
            data.remarks[collector, text].append(value.line)
        row = collector.observe(
            *(value.line, grid_bearing if has_crs and value.name == "azimuth" else kind, value.ids, value.value),
            value.weight if isinstance(value.weight, float) else sigma,
            arguments,
            centring=centring if value.weight == DEFAULT else 0.0,
            group="trigonometric_height" if value.name == "rise" else None,
            use=value.weight != FREE or value in needed,
            unit=settings.angle_unit if value.name in ANGLES else settings.length_unit,
            length=0.0 if settings.counts_set_ups else 1000 * value.section,
        )
        if value.weight == FIXED:
            collector.records.constraints.append(np.array([row]))


def _add_point(point: Coordinates, is_observed: bool) -> None:
    """`!` on both plane coordinates, or on the height, fixes them. On one alone it is a constraint."""
    collector, (east, north, up) = point.collector, (weight == FIXED for weight in point.weights)
    fixed = {(True, True): True, (True, False): "plane", (False, True): "height"}.get((east and north, up), False)
    if not (is_observed or fixed):
        return
    collector.point(point.line, point.id, (point.values[0], point.values[1], point.values[2]), fixed)
    for kind, axes, is_fixed in ((plane_position, slice(0, 2), east and north), (height, slice(2, 3), up)):
        values, weights = point.values[axes], point.weights[axes]
        use = [weight not in (DEFAULT, FREE) for weight in weights]
        if any(use) and not is_fixed:
            sigmas = [weight if isinstance(weight, float) else 1.0 for weight in weights]
            value, sigma, used = (own if kind.components else own[0] for own in (values, sigmas, use))
            row = collector.observe(point.line, kind, [point.id], value, sigma, use=used)
            collector.records.constraints.append(row + np.flatnonzero([weight == FIXED for weight in weights]))


def _set_side_shots_apart(data: Data) -> None:
    """STAR*NET computes them after the adjustment, so one to a known point is only a check."""
    known = {point.id for point in data.coordinates}.union(*(own.ids for own in data.values if not own.is_side_shot))
    first: dict[str, tuple] = {}
    for value in (value for value in data.values if value.is_side_shot):
        place, target = (value.collector, value.line), value.ids[1]
        if target in known or first.setdefault(target, place) != place:
            value.ids[1] = f"{target}@{value.line}"
            text = "a side shot does not adjust the point that it names again, so its id gets an @ and its line."
            data.remarks[value.collector, text].append(value.line)


def _place_marks(data: Data) -> set[str]:
    """A mark that only has a bearing from one station orients the angles there. Any distance makes it a point."""
    neighbours: dict[str, set[str]] = defaultdict(set)
    for value in data.values:
        for id in value.ids[1:]:
            neighbours[id].add(value.ids[0])
            neighbours[value.ids[0]].add(id)
    placed = {point.id for point in data.coordinates if point.values[0] is not None}
    placed.update(id for value in data.values if value.name in _DISTANCES for id in value.ids)
    length = median([value.value for value in data.values if value.name in _DISTANCES] or [100.0])
    names: dict[str, str] = {}
    for value in [value for value in data.values if value.name == "azimuth" and value.weight != FREE]:
        for id in (id for id in value.ids if id not in placed and id not in names and len(neighbours[id]) == 1):
            names[id] = id if "@" in id else f"{id}@bearing"
            data.values.append(Value(value.collector, value.line, value.settings, "distance", value.ids, length, FIXED))
            text = f"this mark has only a bearing. It stands at a made-up distance as {names[id]}, which is no point."
            data.remarks[value.collector, text].append(value.line)
    for value in data.values:
        value.ids = [names.get(id, id) for id in value.ids]
    return set(names.values())


def _needed_free_values(data: Data) -> set[Value]:
    """For each part whose height nothing else ties to the rest, one free zenith or height difference."""
    parent = {point.id: "" for point in data.coordinates if point.weights[2] not in (DEFAULT, FREE)}

    def root(id: str) -> str:
        while (above := parent.get(id, id)) != id:
            parent[id], id = parent.get(above, above), above
        return id

    needed = set()
    for value in sorted((own for own in data.values if own.name in _VERTICAL), key=lambda own: own.weight == FREE):
        start, end = sorted(map(root, value.ids))
        if start != end:
            parent[end] = start
            needed |= {value} if value.weight == FREE else set()
    return needed


class _Sights:
    """The lengths and rises of the sights, for the centring errors. STAR*NET takes them from the given coordinates."""

    def __init__(self, data: Data, marks: set[str]) -> None:
        self.marks, self.places = (
            marks,
            {point.id: point.values for point in data.coordinates if point.values[0] is not None},
        )
        self.zeniths = {frozenset(value.ids): value.value for value in data.values if value.name == "zenith_angle"}
        self.lengths = {
            frozenset(value.ids): value.value * (self._sine(value.ids) if value.name == "slope_distance" else 1)
            for value in data.values
            if value.name in _DISTANCES
        }

    def _sine(self, ids: list[str]) -> float:
        return abs(math.sin(self.zeniths.get(frozenset(ids), math.pi / 2)))

    def _given(self, *ids: str) -> float | None:
        ends = [self.places[id] for id in ids if id in self.places]
        return math.dist(*([own or 0.0 for own in end[:2]] for end in ends)) if len(ends) == 2 else None

    def level(self, *ids: str) -> float | None:
        """The horizontal length: by the given coordinates, unless they are dummies that the distance belies."""
        if not self.marks.isdisjoint(ids):
            return math.inf  # nothing is centred on a mark
        given, measured = self._given(*ids), self.lengths.get(frozenset(ids))
        return given if given and (not measured or 0.5 < given / measured < 2) else measured or None

    def sigma(self, value: Value, sigmas: dict[str, float]) -> tuple[float, float]:
        """The default sigma; and, where a sight's length is not known yet, the centring error that is still to add."""
        name, (station, target, *backsight) = value.name, value.ids
        instrument, aimed, vertical = (sigmas[f"{own}_centring"] for own in ("instrument", "target", "vertical"))
        plane, level, sine = instrument**2 + aimed**2, self.level(station, target), self._sine(value.ids[:2])
        if name == "height_difference":
            return sigmas[name] * math.sqrt(value.section or 1.0), 0.0
        if name == "rise":
            return math.hypot(
                sigmas[name] + sigmas["rise_ppm"] * self.lengths.get(frozenset(value.ids), 0.0), vertical, vertical
            ), 0.0
        if name in _DISTANCES:
            own, sine = sigmas["distance"] + sigmas["distance_ppm"] * value.value, 1.0 if name == "distance" else sine
            return math.sqrt(own**2 + sine**2 * plane + 2 * (1 - sine**2) * vertical**2), 0.0
        back = self.level(station, *backsight) if backsight else level
        if not (level and back):
            return sigmas[name], math.sqrt(plane / 2)
        if name == "zenith_angle":
            return math.sqrt(
                sigmas[name] ** 2 + ((1 - sine**2) * plane + 2 * sine**2 * vertical**2) * (sine / level) ** 2
            ), 0.0
        if name != "angle":
            return math.sqrt(sigmas[name] ** 2 + plane / level**2), 0.0
        cosine = math.cos(value.value)
        if (level, back) == (self._given(station, target), self._given(station, *backsight)):
            cosine = (level**2 + back**2 - (self._given(target, *backsight) or 0.0) ** 2) / (2 * level * back)
        legs = 1 / level**2 + 1 / back**2
        return math.sqrt(
            sigmas[name] ** 2 + instrument**2 * max(legs - 2 * cosine / (level * back), 0) + aimed**2 * legs
        ), 0.0
