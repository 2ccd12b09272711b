"""The meaned angles, lengths and rises along the lines between points, as a surveyor abstracts them from a field book.

Each is kept as its *excess*: the measured value less that of the adjusted coordinates. The types' functions have made
the reductions in that difference, so faces, grid factors and the Earth need no formula here. In a closure the
coordinates cancel.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geojax.geodesy.frame import EAST

NORTH = -1  # the frame of the bearings that need no orientation, and the target in which they begin

Line = tuple[int, int]
PositionErrors = dict[int, dict[int, list[float]]]  # by point and row


class Reading(NamedTuple):
    """One observation, as the clue of its type states it."""

    row: int
    points: list[int]
    frame: int
    lift: float
    measured: float
    adjusted: float
    sigma: float  # with the sign by which it follows the row's value
    length: float  # of a levelled section, or 0


@dataclass(frozen=True)
class Excess:
    """A value, and how much it changes with an error of one sigma in each row. In the plane it is north + i east."""

    value: complex
    by_row: dict[int, complex]


def combined(terms: Iterable[tuple[complex, Excess]], value: complex | None = None) -> Excess:
    """The sum of factors times excesses. For a function that is not linear, they are its derivatives at its `value`."""
    total: complex = 0.0
    by_row: dict[int, complex] = defaultdict(float)
    for factor, excess in terms:
        total += factor * excess.value
        for row, change in excess.by_row.items():
            by_row[row] += factor * change
    return Excess(total if value is None else value, by_row)


def _mean(excesses: list[Excess]) -> Excess:
    return combined((1 / len(excesses), excess) for excess in excesses)


def _excess(reading: Reading) -> Excess:
    return Excess(reading.measured - reading.adjusted, {reading.row: reading.sigma})


def _angular_excess(reading: Reading) -> Excess:
    return Excess(math.remainder(reading.measured - reading.adjusted, math.tau), {reading.row: reading.sigma})


def line_of(one: int, other: int) -> Line:
    return (one, other) if one < other else (other, one)


class _Sight(NamedTuple):
    """The mean of the slope distances or zenith angles from one instrument to one target."""

    measured: float
    adjusted: float
    excess: Excess
    repeats: int


class Sights:
    """Readings by the kind of their clues, at (points, 3) coordinates: the given ones of control, else the adjusted.

    `errors` has, for each point whose position is observed, how far east, north and up one sigma in each row moves it.
    No point counts as known until `between` names some.
    """

    def __init__(self, readings: dict[str, list[Reading]], coordinates: np.ndarray, errors: PositionErrors) -> None:
        self.plane: list[complex] = (coordinates[:, 1] + 1j * coordinates[:, 0]).tolist()
        self.is_known, self._errors = np.zeros(coordinates.shape, bool), errors
        self.along: dict[str, dict[Line, list[Reading]]] = defaultdict(dict)
        for kind in ("distance", "slope_distance", "zenith", "rise"):
            for reading in readings[kind]:
                self.along[kind].setdefault(line_of(*reading.points[:2]), []).append(reading)
        # By station, set and target. An angle is a set of its own, in which the backsight reads 0.
        self._sets: dict[int, dict[object, dict[int, list[Excess]]]] = defaultdict(lambda: defaultdict(dict))
        self.azimuths: dict[Line, list[Excess]] = {}
        for reading in readings["bearing"]:
            station, target = reading.points[:2]
            if reading.frame == NORTH:
                self.azimuths.setdefault(line_of(station, target), []).append(_angular_excess(reading))
            else:
                self._sets[station][reading.frame].setdefault(target, []).append(_angular_excess(reading))
        for reading in readings["angle"]:
            station, target, backsight = reading.points[:3]
            self._sets[station]["angle", reading.row] = {
                backsight: [Excess(0.0, {})],
                target: [_angular_excess(reading)],
            }
        self._sighted = {(at, target) for at, sets in self._sets.items() for own in sets.values() for target in own}

    def between(self, is_known: np.ndarray) -> "Sights":
        """The same, where these (points, 3) coordinates are known."""
        other = copy.copy(self)
        other.is_known = is_known
        return other

    def known_span(self, start: int, end: int) -> Excess:
        """The error of the vector from one known point to another, in the plane."""
        return self._between_known(start, end, lambda east, north, _: north + 1j * east)

    def known_rise(self, start: int, end: int) -> Excess:
        """Likewise in height."""
        return self._between_known(start, end, lambda _, __, up: up)

    def _between_known(self, start: int, end: int, part: Callable[..., complex]) -> Excess:
        ends = ((1, end), (-1, start)) if start != end else ()
        errors = [(sign, self._errors.get(point, {})) for sign, point in ends]
        return Excess(0.0, {row: sign * by for sign, own in errors for row in own if (by := part(*own[row]))})

    def is_leg(self, line: Line) -> bool:
        """Whether a traverse can pass it: a bearing reaches it at both ends, unless one is a known point."""
        ends = (line, line[::-1])
        return line in self.azimuths or all(sight in self._sighted or self.is_known[sight[0], EAST] for sight in ends)

    def angle(self, station: int, backsight: int, target: int) -> Excess | None:
        """The clockwise angle: the mean over the sets that have both, or else a sum by way of other targets.

        From `NORTH` it is the bearing, by the mean orientation on the targets whose bearings are known.
        """
        sets = [{to: _mean(own) for to, own in targets.items()} for targets in self._sets[station].values()]
        ends = {target, backsight}.union(*sets) - {NORTH}
        known = {to: excess for to in ends if (excess := self._known_bearing(station, to))}
        if any(not excess.by_row for excess in known.values()):  # observed control would only blur a fixed bearing
            known = {to: own for to, own in known.items() if not (own.by_row and self.is_known[to, EAST])}
        if backsight == NORTH and target in known:
            return known[target]
        for own in sets:
            if zeros := [combined([(1, own[to]), (-1, known[to])]) for to in own if to in known]:
                own[NORTH] = _mean(zeros)
        sets += [{NORTH: Excess(0.0, {}), to: excess} for to, excess in known.items()]
        reached, queue = {backsight: Excess(0.0, {})}, [backsight]
        for start in queue:
            steps = defaultdict(list)
            for own in (own for own in sets if start in own):
                for to in own.keys() - reached.keys():
                    steps[to].append(combined([(1, own[to]), (-1, own[start])]))
            reached |= {to: combined([(1, reached[start]), (1, _mean(own))]) for to, own in steps.items()}
            queue += sorted(steps)
            if target in reached:
                return reached[target]
        return None

    def _known_bearing(self, station: int, target: int) -> Excess | None:
        if self.is_known[station, EAST] and self.is_known[target, EAST]:
            sight, errors = self.plane[target] - self.plane[station], self.known_span(station, target).by_row
            return Excess(0.0, {row: (change / sight).imag for row, change in errors.items() if sight})
        azimuths = self.azimuths.get(line_of(station, target))
        return _mean(azimuths) if azimuths else None

    def length(self, line: Line) -> Excess:
        """The horizontal length, in the grid: the mean of all distances, either way."""
        level = abs(self.plane[line[1]] - self.plane[line[0]])
        found = [_excess(reading) for reading in self.along["distance"].get(line, ())]
        zeniths = self._by_pointing("zenith", line)
        for key, slope in self._by_pointing("slope_distance", line).items():
            if zenith := zeniths.get(key):
                sine, cosine = math.sin(zenith.measured), math.cos(zenith.measured)
                ratio = slope.measured * sine / (slope.adjusted * math.sin(zenith.adjusted))
                terms = [(sine, slope.excess), (slope.measured * cosine, zenith.excess)]
                found += [combined(terms, level * (ratio - 1))] * slope.repeats
            else:
                # With no zenith angle of its own, it is reduced by the rise between the adjusted heights.
                squared = max(level**2 + slope.measured**2 - slope.adjusted**2, 0.0)
                found += [
                    combined([(slope.measured / level, slope.excess)], math.sqrt(squared) - level)
                ] * slope.repeats
        return _mean(found)

    def rise(self, start: int, end: int) -> Excess | None:
        """The mean of the height differences, or failing those of the trigonometric ones, either way."""
        line = line_of(start, end)
        if levelled := self.along["rise"].get(line):
            return _mean([combined([(1 if own.points[0] == start else -1, _excess(own))]) for own in levelled])
        found, slopes = [], self._by_pointing("slope_distance", line)
        for key, zenith in self._by_pointing("zenith", line).items():
            sine, cosine = math.sin(zenith.measured), math.cos(zenith.measured)
            if slope := slopes.get(key):
                value = slope.measured * cosine - slope.adjusted * math.cos(zenith.adjusted)
                excess = combined([(cosine, slope.excess), (-slope.measured * sine, zenith.excess)], value)
            else:
                level, longer = abs(self.plane[end] - self.plane[start]), self.length(line)
                value = (level + longer.value.real) * cosine / sine - level / math.tan(zenith.adjusted)
                excess = combined([(cosine / sine, longer), (-level / sine**2, zenith.excess)], value)
            found += [combined([(1 if key[0] == start else -1, excess)])] * zenith.repeats
        return _mean(found) if found else None

    def _by_pointing(self, kind: str, line: Line) -> dict[tuple[int, float], _Sight]:
        """By the station, and by the target's height over the instrument's, to the micrometre."""
        groups = defaultdict(list)
        for reading in self.along[kind].get(line, ()):
            if kind != "zenith" or math.sin(reading.measured) * math.sin(reading.adjusted) > 0:  # not a plumb line
                groups[reading.points[0], round(reading.lift, 6)].append(reading)
        return {
            key: _Sight(
                sum(reading.measured for reading in own) / len(own),
                sum(reading.adjusted for reading in own) / len(own),
                _mean(list(map(_excess, own))),
                len(own),
            )
            for key, own in groups.items()
        }
