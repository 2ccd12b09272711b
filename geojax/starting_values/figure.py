"""A figure: points placed in one frame, which grows by one point at a time."""

import cmath
import heapq
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from geojax.starting_values.clues import NORTH, SLACK
from geojax.starting_values.consensus import Fix, Trust, consensus
from geojax.starting_values.graph import Graph, Sight, line_of
from geojax.starting_values.loci import ARC, CIRCLE, RAY, Locus

_MOST_VOTES = 8  # for one orientation
_MOST_TARGETS = 12  # of one resection


class Orientation(NamedTuple):
    angle: float
    weight: float  # low while its votes disagree
    voters: tuple[Sight, ...]


class Figure:
    """Positions and orientations in a frame of their own.

    A figure that is not `scaled` cannot use distances, and one that is not `handed` may be a mirror image, so it
    cannot use directions.
    """

    def __init__(self, graph: Graph, *, scaled: bool = True, handed: bool = True) -> None:
        self.graph, self.scaled, self.handed = graph, scaled, handed
        self.positions: dict[int, complex] = {}
        self.orientations: dict[int, Orientation] = {}
        self.waiting: dict[int, Fix] = {}  # points that loci reach, but that are not checked
        self.cost = self.squares = 0.0  # summed over the points that were placed by consensus
        self._fresh: deque[int] = deque()  # points with new loci
        self._queued: set[int] = set()
        self._choices: list[tuple[Trust, int, int]] = []
        self._replaced: list[tuple[int, Orientation | None]] | None = None

    def face_north(self) -> None:
        """Declare that the frame's north is the true one."""
        self._set_orientation(NORTH, Orientation(0.0, 1.0, ()))

    def place(self, positions: Mapping[int, complex]) -> None:
        """Add points, orient the sets that they close a sight of, and note whom they reach."""
        graph, placed = self.graph, self.positions
        placed.update(positions)
        closed: dict[int, list[Sight]] = {}
        for point in positions:
            self.waiting.pop(point, None)
            self.revisit(graph.neighbours(point))
            for sight in graph.sights_from[point] if self.handed else ():
                if sight.target in placed:
                    closed.setdefault(sight.set, []).append(sight)
            for sight in graph.sights_to[point] if self.handed else ():
                if sight.station in placed and sight.station not in positions:
                    closed.setdefault(sight.set, []).append(sight)
        for number, sights in closed.items():
            self._orient(number, sights, by_twins=len(positions) == 1)

    def revisit(self, points: Iterable[int]) -> None:
        """Have those of these points that are not placed looked at again."""
        for point in points:
            if point not in self.positions and point not in self._queued:
                self._queued.add(point)
                self._fresh.append(point)

    def grow(self, worst: Trust, enough: Callable[[int, Fix], bool] = lambda point, fix: False) -> bool:
        """Place points, the best trusted first, until `enough` says so of the last one. Returns whether it did."""
        while (step := self.next_point(worst)) is not None:
            point, fix = step
            self.cost += fix.cost
            self.squares += fix.fits[0].squares
            self.place({point: fix.fits[0].position})
            if enough(point, fix):
                return True
        return False

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Whatever is placed inside is taken back. Only the points that it reaches are looked at."""
        saved = self.waiting, self.cost, self.squares, self._fresh, self._queued, self._choices, self._replaced
        count = len(self.positions)
        replaced: list[tuple[int, Orientation | None]] = []
        self.waiting, self._fresh, self._queued, self._choices, self._replaced = {}, deque(), set(), [], replaced
        self.cost = self.squares = 0.0
        try:
            yield
        finally:
            while len(self.positions) > count:
                self.positions.popitem()
            for number, before in reversed(replaced):
                if before is None:
                    del self.orientations[number]
                else:
                    self.orientations[number] = before
            self.waiting, self.cost, self.squares, self._fresh, self._queued, self._choices, self._replaced = saved

    def loci(self, point: int) -> list[Locus]:
        """Where the ties to placed points put this one."""
        graph, placed, orientations = self.graph, self.positions, self.orientations
        loci = []
        for other, value, sigma, weight in graph.lengths[point] if self.scaled else ():
            if (at := placed.get(other)) is not None:
                loci.append(Locus(CIRCLE, at, at, value, sigma, weight, (other,)))
        if not self.handed:
            return loci
        for station, _, reading, sigma, weight, number in graph.sights_to[point]:
            if (at := placed.get(station)) is not None and (known := orientations.get(number)) is not None:
                loci.append(Locus(RAY, at, at, reading + known.angle, sigma, weight * known.weight, (station,)))
        unoriented: dict[int, list[Sight]] = {}
        for sight in graph.sights_from[point]:
            if (at := placed.get(sight.target)) is None:
                continue
            if (known := orientations.get(sight.set)) is None:
                unoriented.setdefault(sight.set, []).append(sight)
            else:
                back = sight.reading + known.angle + math.pi
                loci.append(Locus(RAY, at, at, back, sight.sigma, sight.weight * known.weight, (sight.target,)))
        for sights in unoriented.values():
            loci += self._arcs(sights[:: 1 + len(sights) // _MOST_TARGETS])
        return loci

    def _arcs(self, sights: list[Sight]) -> Iterator[Locus]:
        """The angles between each sight and the next, round the set. Together k sights have k - 1 votes."""
        count = len(sights)
        for index in range(count if count > 2 else count - 1):
            one, other = sights[index - 1], sights[index]
            start, end = self.positions[one.target], self.positions[other.target]
            if start != end:
                weight = min(one.weight, other.weight) * ((count - 1) / count if count > 2 else 1)
                sigma = math.hypot(one.sigma, other.sigma)
                yield Locus(ARC, start, end, other.reading - one.reading, sigma, weight, (one.target, other.target))

    def next_point(self, worst: Trust) -> tuple[int, Fix] | None:
        """The best trusted of the points that can be placed. The caller must place it."""
        while self._fresh:
            point = self._fresh.popleft()
            self._queued.discard(point)
            if point in self.positions or len(loci := self.loci(point)) < 2:
                continue
            fix = consensus(loci)
            if fix.trust is Trust.CHECKED:
                return point, fix
            self.waiting[point] = fix
            heapq.heappush(self._choices, (fix.trust, len(self.positions), point))
        while self._choices and self._choices[0][0] <= worst:
            trust, _, point = heapq.heappop(self._choices)
            if point in self.waiting and self.waiting[point].trust is trust:
                return point, self.waiting[point]
        return None

    def _orient(self, number: int, sights: list[Sight], *, by_twins: bool) -> None:
        before = self.orientations.get(number)
        if before is not None and not 0 < len(before.voters) < (4 if before.weight == 1 else _MOST_VOTES):
            return
        placed = self.positions
        sights = [sight for sight in sights if placed[sight.station] != placed[sight.target]]
        voters = (*(before.voters if before else ()), *sights[:: 1 + len(sights) // _MOST_VOTES])
        if not voters:
            return
        votes = [self._vote(sight, by_twins) for sight in voters]
        agreeing: list[tuple[float, float, Sight]] = []
        for centre, _, _ in votes:
            near = [vote for vote in votes if abs(math.remainder(vote[0] - centre, math.tau)) < _spread(vote[2])]
            agreeing = max(agreeing, near, key=lambda chosen: sum(vote[2].weight for vote in chosen))
            if 2 * len(agreeing) > len(votes):
                break
        angle = cmath.phase(sum(cmath.rect(strength, vote) for vote, strength, _ in agreeing))
        is_clear = len(agreeing) > 1 or len(votes) == 1
        self._set_orientation(number, Orientation(angle, 1.0 if is_clear else 0.4, voters))

    def _vote(self, sight: Sight, by_twins: bool) -> tuple[float, float, Sight]:
        """The orientation that a sight asks for, and its strength.

        An oriented sight along the same line gives it without the errors of the positions, which would feed back
        into the next positions and grow exponentially.
        """
        line = self.positions[sight.target] - self.positions[sight.station]
        bearing, strength = cmath.phase(line), abs(line)
        for twin in self.graph.on_line[line_of(sight.station, sight.target)][:4] if by_twins else ():
            if twin.set != sight.set and (known := self.orientations.get(twin.set)) is not None:
                carried = twin.reading + known.angle + math.pi * (twin.station != sight.station)
                if abs(math.remainder(carried - bearing, math.tau)) < _spread(twin):
                    return carried - sight.reading, 1e3 * strength, sight
        return bearing - sight.reading, strength, sight

    def _set_orientation(self, number: int, orientation: Orientation) -> None:
        before = self.orientations.get(number)
        if self._replaced is not None:
            self._replaced.append((number, before))
        self.orientations[number] = orientation
        if before is None or before.weight != orientation.weight or abs(before.angle - orientation.angle) > SLACK:
            for sight in self.graph.sets.get(number, ()):
                if (sight.station in self.positions) != (sight.target in self.positions):
                    self.revisit((sight.station, sight.target))


def _spread(sight: Sight) -> float:
    return 5 * SLACK + 4 * sight.sigma
