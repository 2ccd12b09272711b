"""One attempt at the plane: grow from the known points, build local figures where that stops, and join them."""

import cmath
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

from geojax.starting_values.consensus import Trust
from geojax.starting_values.docking import dockings, dockings_by_ties
from geojax.starting_values.figure import Figure
from geojax.starting_values.graph import Graph, line_of
from geojax.starting_values.growth import Placement, choose, develop
from geojax.starting_values.similarity import Similarity

_NOMINAL_LENGTH = 1000.0  # of the first side of a figure that has no scale
_ENOUGH_COMMON = 8
_MOST_SEEDS = 6  # at one point; a station with thousands of loose sights would otherwise cost their square


class Assembly:
    """`main` is the figure in the network's frame. `loose` are those that could not be tied to it.

    `failures` is shared between attempts, so that the costly fit of a figure by its ties fails only once.
    """

    def __init__(self, graph: Graph, known: Placement, failures: set[frozenset[int]]) -> None:
        self.graph, self._failures = graph, failures
        self.main = Figure(graph)
        self.main.face_north()
        self.main.place(known)
        self.loose: dict[Figure, None] = {}
        self.mirrors: dict[int, tuple[complex, complex]] = {}  # of the points of figures that fit in two ways
        self._figures_at: dict[int, list[Figure]] = defaultdict(list)
        self._seeded: Counter[int] = Counter()

    def run(self, first: int | None = None) -> None:
        """Place what can be placed. With `first`, begin with a local figure at that point."""
        for seed in self._seeds([] if first is None else [first]):
            self._build(*seed)
            break
        develop(self.main)
        for seed in self._seeds([point for point in range(self.graph.point_count) if point not in self.main.positions]):
            self._build(*seed)
        self.join_loose()

    def join_loose(self) -> None:
        """Tie on the loose figures that the main one has reached by now."""
        size = -1
        while size < (size := len(self.main.positions)):
            for figure in self.largest_first():
                if self._join(figure, self.main, dockings(figure, self.main)):
                    develop(self.main)
            for figure in self.largest_first() if size == len(self.main.positions) else ():
                if len(self.common(figure)) < 2 and self._join_by_ties(figure):
                    develop(self.main)

    def largest_first(self) -> Iterator[Figure]:
        """The loose figures that still have a point to add."""
        for figure in sorted(self.loose, key=lambda figure: (-len(figure.positions), not figure.scaled)):
            if self.main.positions.keys() >= figure.positions.keys():
                self.loose.pop(figure, None)
            elif figure in self.loose:
                yield figure

    def common(self, figure: Figure) -> list[int]:
        return [point for point in figure.positions if point in self.main.positions]

    def _seeds(self, points: list[int]) -> Iterator[tuple[int, int, float | None]]:
        """Sides to start a figure from: with distance and direction, with a distance, with directions."""
        graph = self.graph
        points = sorted(points, key=lambda point: -len(graph.sights_from[point]) - len(graph.lengths[point]))
        for sighted in (True, False):
            for point in points:
                for other, value, _, _ in graph.lengths[point]:
                    if (line_of(point, other) in graph.on_line) == sighted and value and self._is_new(point, other):
                        yield point, other, value
        for mutual in (True, False):
            for point in points:
                for sight in graph.sights_from[point] + graph.sights_to[point]:
                    other = sight.station + sight.target - point
                    is_mutual = any(twin.station != sight.station for twin in graph.on_line[line_of(point, other)])
                    if is_mutual == mutual and self._is_new(point, other):
                        yield point, other, None

    def _is_new(self, point: int, other: int) -> bool:
        if point in self.main.positions or max(self._seeded[point], self._seeded[other]) >= _MOST_SEEDS:
            return False
        return not any(figure in self.loose and other in figure.positions for figure in self._figures_at[point])

    def _build(self, point: int, other: int, length: float | None) -> None:
        figure = Figure(self.graph, scaled=length is not None, handed=line_of(point, other) in self.graph.on_line)
        figure.place({point: 0j, other: complex(length or _NOMINAL_LENGTH)})
        if not figure.handed:
            _add_apex(figure)
        common = {other} & self.main.positions.keys()

        def is_well_tied(placed: int) -> bool:
            common.update({placed} & self.main.positions.keys())
            # Beyond that, it would only compute the known network over again.
            return len(common) >= max(_ENOUGH_COMMON, len(figure.positions) // 2)

        while not develop(figure, is_well_tied):
            larger = _with_scale(figure) or self._merged(figure)
            if larger is None:
                break
            figure = larger
        if self._join(figure, self.main, dockings(figure, self.main)):
            develop(self.main)
            return
        self._seeded.update((point, other))
        self.loose[figure] = None
        for member in figure.positions:
            if figure not in self._figures_at[member][-_MOST_SEEDS:]:
                self._figures_at[member].append(figure)

    def _merged(self, figure: Figure) -> Figure | None:
        """The figure joined with a loose one, if any fits."""
        met = (other for point in figure.positions for other in self._figures_at.get(point, ())[-_MOST_SEEDS:])
        for other in dict.fromkeys(met):
            if other in self.loose and other is not figure:
                source, target = sorted((figure, other), key=lambda one: (one.handed, len(one.positions)))
                if self._join(source, target, dockings(source, target)):
                    self.loose.pop(target, None)
                    return target
        return None

    def _join_by_ties(self, figure: Figure) -> bool:
        placed = self.main.positions
        reached = (other for point in figure.positions if point not in placed for other in self.graph.neighbours(point))
        situation = frozenset([*figure.positions, *(~other for other in reached if other in placed)])
        if situation not in self._failures and self._join(figure, self.main, dockings_by_ties(figure, self.main)):
            return True
        self._failures.add(situation)
        return False

    def _join(self, source: Figure, target: Figure, fits: list[Similarity]) -> bool:
        options = [placement(source, target, fit) for fit in fits]
        if not options:
            return False
        if (chosen := choose(target, options) if options[0] else {}) is None:
            if target is self.main:
                self.mirrors.update((point, (at, options[1][point])) for point, at in options[0].items())
            return False
        target.place(chosen)
        self.loose.pop(source, None)
        return True


def placement(source: Figure, target: Figure, fit: Similarity) -> Mapping[int, complex]:
    """The points that the source adds to the target."""
    return {point: fit(at) for point, at in source.positions.items() if point not in target.positions}


def _add_apex(figure: Figure) -> None:
    """Put the third point of a figure of distances on either side: only the figure as a whole has a mirror image."""
    figure.grow(Trust.CHECKED)
    apexes = {point: fix.fits[0].position for point, fix in figure.waiting.items() if fix.trust is Trust.AMBIGUOUS}
    if apexes and len(figure.positions) == 2:

        def merit(point: int) -> tuple[int, float]:
            shared = sum(length.other in apexes for length in figure.graph.lengths[point])
            return shared, abs(cmath.sin(cmath.phase(apexes[point])))

        best = max(apexes, key=merit)
        figure.place({best: apexes[best]})


def _with_scale(figure: Figure) -> Figure | None:
    """A figure of directions brought to the scale of the distances within it, if there are any."""
    placed = figure.positions
    ratios = [
        length.value / abs(placed[length.other] - at)
        for point, at in (() if figure.scaled else placed.items())
        for length in figure.graph.lengths[point]
        if placed.get(length.other, at) != at
    ]
    if not ratios:
        return None
    scale, scaled = statistics.median_low(ratios), Figure(figure.graph)
    scaled.place({point: scale * at for point, at in placed.items()})
    return scaled
