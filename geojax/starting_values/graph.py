"""The ties in the plane, listed by point and by set."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geojax.starting_values.clues import NORTH, SLACK, Ties


class Sight(NamedTuple):
    station: int
    target: int
    reading: float
    sigma: float
    weight: float
    set: int


class Length(NamedTuple):
    other: int
    value: float
    sigma: float
    weight: float


class Graph:
    """Repeated observations that agree are one tie, since they add no geometry."""

    def __init__(self, point_count: int, bearings: Ties, distances: Ties) -> None:
        bearings = replace(bearings, value=bearings.value % (2 * np.pi))
        bearings = _without_repeats(bearings, [bearings.second, bearings.first, bearings.set], SLACK)
        # A lone reading of a circle says nothing.
        self.bearings = bearings = bearings.take(
            (np.bincount(bearings.set)[bearings.set] > 1) | (bearings.set == NORTH)
        )
        self.distances = distances = _without_repeats(distances, [distances.lines()], SLACK * distances.value)
        self.point_count = point_count
        self.sights_from: list[list[Sight]] = [[] for _ in range(point_count)]
        self.sights_to: list[list[Sight]] = [[] for _ in range(point_count)]
        self.lengths: list[list[Length]] = [[] for _ in range(point_count)]
        self.sets: dict[int, list[Sight]] = {}
        self.on_line: dict[tuple[int, int], list[Sight]] = {}
        columns = (bearings.first, bearings.second, bearings.value, bearings.sigma, bearings.weight, bearings.set)
        for sight in map(Sight._make, zip(*(column.tolist() for column in columns), strict=True)):
            self.sights_from[sight.station].append(sight)
            self.sights_to[sight.target].append(sight)
            self.sets.setdefault(sight.set, []).append(sight)
            self.on_line.setdefault(line_of(sight.station, sight.target), []).append(sight)
        sides = (distances.first, distances.second, distances.value, distances.sigma, distances.weight)
        for first, second, value, sigma, weight in zip(*(column.tolist() for column in sides), strict=True):
            self.lengths[first].append(Length(second, value, sigma, weight))
            self.lengths[second].append(Length(first, value, sigma, weight))

    def neighbours(self, point: int) -> list[int]:
        """The other end of each of its ties."""
        return (
            [length.other for length in self.lengths[point]]
            + [sight.target for sight in self.sights_from[point]]
            + [sight.station for sight in self.sights_to[point]]
        )


def line_of(one: int, other: int) -> tuple[int, int]:
    return (one, other) if one < other else (other, one)


def _without_repeats(ties: Ties, keys: list[np.ndarray], slack: np.ndarray | float) -> Ties:
    if not len(ties):
        return ties
    order = np.lexsort([ties.value, *keys])
    tolerance = (4 * ties.sigma + slack)[order]
    ties = ties.take(order)
    is_repeat = np.all([np.diff(key[order]) == 0 for key in keys], axis=0) & (np.diff(ties.value) < tolerance[1:])
    starts = np.flatnonzero(np.r_[True, ~is_repeat])
    counts = np.diff(np.r_[starts, len(ties)])
    weight = np.maximum.reduceat(ties.weight, starts) * np.where(counts > 1, 1.1, 1.0)
    return replace(ties.take(starts + counts // 2), weight=weight)
