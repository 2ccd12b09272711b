"""Rough positions from the field book alone. They judge what a file cannot be trusted with: its stored coordinates
and azimuths, and which of two readings is the right one.

A position is north + i east, so that its phase is a bearing. A *frame* is the set-ups that polar sights join rigidly.
A *part* is the points that any sights connect.
"""

import cmath
import math
import random
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import combinations
from statistics import median_low

import numpy as np

from geojax.formats.field.rounds import HORIZONTAL, LEVEL, RISE, SLOPE, ZENITH, Mean, Rounds
from geojax.formats.field.values import wrapped
from geojax.geodesy.ellipsoid import EARTH_RADIUS

# Unadjusted coordinates agree to so many metres, plus this share of their distance, which covers a map's scale.
NEAR, SHARE = 0.1, 1e-3
_TRIALS = 66  # pairs of points that are tried for a consensus: all those of twelve points

Rise = tuple[str, str, float]


@dataclass(eq=False)
class Frame:
    positions: dict[str, complex] = field(default_factory=dict)
    bearings: dict[tuple[str, str], float] = field(default_factory=dict)  # also to targets that have no position
    orientations: dict[Rounds, float] = field(default_factory=dict)

    @property
    def points(self) -> set[str]:
        return {*self.positions, *(target for _, target in self.bearings)}


@dataclass(frozen=True)
class Motion:
    """A turn and a shift of the plane, and which of the pairs of positions agree with it."""

    turn: complex
    shift: complex
    fits: np.ndarray

    def __call__(self, position: complex) -> complex:
        return self.turn * position + self.shift


class Sketch:
    def __init__(self, all_rounds: list[Rounds], levelled: list[Rise], refraction: float) -> None:
        self._bend = (1 - refraction) / (2 * EARTH_RADIUS)
        self.lengths: dict[tuple[str, str], float] = {}  # horizontal, in both senses
        self.directions = {rounds: _first_used(rounds, HORIZONTAL) for rounds in all_rounds}
        zeniths = {rounds: _first_used(rounds, ZENITH) for rounds in all_rounds}
        for rounds in all_rounds:
            doubtful = {mean.target for mean in rounds.means if mean.quantity == ZENITH} - zeniths[rounds].keys()
            for target, mean in (_first_used(rounds, LEVEL) | _first_used(rounds, SLOPE)).items():
                if target in doubtful:
                    continue
                zenith = zeniths[rounds].get(target) if mean.quantity == SLOPE else None
                length = mean.value * (math.sin(zenith.value) if zenith else 1.0)
                self.lengths.setdefault((rounds.set_up.station, target), length)
                self.lengths.setdefault((target, rounds.set_up.station), length)
        self.frames = self._frames(all_rounds)
        self.frame_of = {rounds: frame for frame in self.frames for rounds in frame.orientations}
        sights = ((rounds.set_up.station, mean.target, 0.0) for rounds in all_rounds for mean in rounds.means)
        self.part_of = {name: part for name, (part, _) in _carried(sights).items()}
        rises = list(levelled)
        for rounds in all_rounds:
            for target, mean in (zeniths[rounds] | _first_used(rounds, RISE)).items():
                if (rise := self._rise(rounds, mean)) is not None:
                    rises.append((rounds.set_up.station, target, rise))
        self.heights = _carried(rises)  # the first point of each one's part, and the height above that

    def misfit(self, rounds: Rounds, mean: Mean) -> float:
        """By how much a mean misses its target, as a multiple of what is near; NaN if the sketch cannot tell."""
        frame, ends = self.frame_of[rounds], (rounds.set_up.station, mean.target)
        if not all(end in frame.positions for end in ends):
            return math.nan
        sight, pointing = frame.positions[ends[1]] - frame.positions[ends[0]], mean.readings[0].pointing
        below, above = (self.heights.get(end, (end, 0.0)) for end in ends)
        rise = above[1] - below[1] if below[0] == above[0] else math.nan
        if mean.quantity == HORIZONTAL:
            off = abs(sight) * wrapped(cmath.phase(sight) - frame.orientations[rounds] - mean.value)
        elif mean.quantity in (ZENITH, RISE):
            off = math.nan if (own := self._rise(rounds, mean)) is None else own - rise
        else:
            lift = rise + pointing.target_height - pointing.instrument_height if mean.quantity == SLOPE else 0.0
            off = mean.value - math.hypot(abs(sight), lift)
        return abs(off) / (NEAR + SHARE * abs(sight))

    def length(self, rounds: Rounds, target: str) -> float | None:
        """The horizontal length of a sight, measured or from the positions."""
        station, positions = rounds.set_up.station, self.frame_of[rounds].positions
        if (station, target) in self.lengths:
            return self.lengths[station, target]
        return abs(positions[target] - positions[station]) if target in positions else None

    def _rise(self, rounds: Rounds, mean: Mean) -> float | None:
        if mean.quantity == RISE:
            return mean.value
        length, pointing = self.length(rounds, mean.target), mean.readings[0].pointing
        if length is None or not math.sin(mean.value):
            return None
        lift = pointing.instrument_height - pointing.target_height
        return length / math.tan(mean.value) + self._bend * length**2 + lift

    def _frames(self, all_rounds: list[Rounds]) -> list[Frame]:
        touching = defaultdict(list)
        for rounds in all_rounds:
            for name in (rounds.set_up.station, *self.directions[rounds]):
                touching[name].append(rounds)
        frames, placed = [], set()
        for seed in (rounds for rounds in all_rounds if rounds not in placed):
            frames.append(frame := Frame())
            queue, queued = deque([seed]), {seed}
            while queue:
                queued.remove(rounds := queue.popleft())
                if (pose := (0j, 0.0) if rounds is seed else self._pose(frame, rounds)) is None:
                    continue
                placed.add(rounds)
                for name in self._place(frame, rounds, *pose):
                    touching[name] = [other for other in touching[name] if other not in placed]
                    queue += (fresh := [other for other in touching[name] if other not in queued])
                    queued.update(fresh)
        return frames

    def _pose(self, frame: Frame, rounds: Rounds) -> tuple[complex, float] | None:
        """The station's position and the circle's orientation, by a known bearing or as a free station."""
        station, directions = rounds.set_up.station, self.directions[rounds]
        if (at := frame.positions.get(station)) is not None:
            found = []
            for target, mean in directions.items():
                if target in frame.positions:
                    found.append(cmath.phase(frame.positions[target] - at) - mean.value)
                elif (station, target) in frame.bearings:
                    found.append(frame.bearings[station, target] - mean.value)
            return (at, found[0] + median_low(wrapped(each - found[0]) for each in found)) if found else None
        known = [target for target in directions if target in frame.positions and (station, target) in self.lengths]
        polar = [cmath.rect(self.lengths[station, target], directions[target].value) for target in known]
        motion = consensus(polar, [frame.positions[target] for target in known])
        return (motion.shift, cmath.phase(motion.turn)) if motion else None

    def _place(self, frame: Frame, rounds: Rounds, at: complex, orientation: float) -> list[str]:
        """Add a set-up to a frame, and return the points of which that is news."""
        station = rounds.set_up.station
        news = [] if station in frame.positions else [station]
        frame.positions.setdefault(station, at)
        frame.orientations[rounds] = orientation
        for target, mean in self.directions[rounds].items():
            if target not in frame.positions:
                news += [] if (station, target) in frame.bearings else [target]
                if (station, target) in self.lengths:
                    frame.positions[target] = at + cmath.rect(self.lengths[station, target], orientation + mean.value)
            frame.bearings.setdefault((station, target), orientation + mean.value)
        return news


def _first_used(rounds: Rounds, quantity: str) -> dict[str, Mean]:
    found: dict[str, Mean] = {}
    for mean in rounds.means:
        if mean.use and mean.quantity == quantity:
            found.setdefault(mean.target, mean)
    return found


def _carried(rises: Iterable[Rise]) -> dict[str, tuple[str, float]]:
    """For each point the first one of its part, and the sum of the rises from there along a shortest path."""
    neighbours = defaultdict(list)
    for start, end, rise in rises:
        neighbours[start].append((end, rise))
        neighbours[end].append((start, -rise))
    carried: dict[str, tuple[str, float]] = {}
    for first in (name for name in neighbours if name not in carried):
        carried[first], queue = (first, 0.0), deque([first])
        while queue:
            for other, rise in neighbours[name := queue.popleft()]:
                if other not in carried:
                    carried[other] = first, carried[name][1] + rise
                    queue.append(other)
    return carried


def consensus(local: list[complex], given: list[complex]) -> Motion | None:
    """The rigid motion that takes the most local positions near their given ones, if two agree on any (RANSAC)."""
    count, start, end = len(local), np.array(local), np.array(given)
    pairs: Iterable[Iterable[int]] = combinations(range(count), 2)
    if count * (count - 1) > 2 * _TRIALS:
        draws = random.Random(0)
        pairs = ((0, 1), *(draws.sample(range(count), 2) for _ in range(_TRIALS)))
    best = None
    for one, other in pairs:
        base, image = abs(local[other] - local[one]), abs(given[other] - given[one])
        if min(base, image) < 2 * NEAR or abs(base - image) > NEAR + SHARE * base:
            continue
        motion = _fitted(start, end, np.array([one, other]))
        if motion.fits[one] and motion.fits[other]:
            motion = _fitted(start, end, motion.fits)
        if best is None or motion.fits.sum() > best.fits.sum():
            best = motion
        if best.fits.sum() > 0.9 * count:
            break
    return best


def _fitted(start: np.ndarray, end: np.ndarray, members: np.ndarray) -> Motion:
    start, centre, target = start - start[members].mean(), start[members].mean(), end[members].mean()
    turn = cmath.rect(1.0, cmath.phase(np.vdot(start[members], end[members] - target)))
    return Motion(turn, target - turn * centre, np.abs(target + turn * start - end) < NEAR + SHARE * np.abs(start))
