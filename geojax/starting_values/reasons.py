"""Says what the search had to assume, and why it could not place a point."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from geojax.errors import listing
from geojax.starting_values.figure import Figure
from geojax.starting_values.heights import level_heights
from geojax.starting_values.loci import ARC, RAY, Locus
from geojax.starting_values.mirrors import two_solutions
from geojax.starting_values.parts import touched_coordinates
from geojax.starting_values.rounds import Rounds

# The search cannot tell too few observations from those that it finds no construction for.
_IF_ENOUGH = "If there are enough already, give approximate coordinates"
_TOO_FEW = f"its observations do not lead to one starting position. Add observations from known points. {_IF_ENOUGH}"


class Explainer:
    def __init__(self, rounds: Rounds) -> None:
        self.rounds, self.ids = rounds, rounds.snapshot.points.ids
        self.mirrors = rounds.mirrors()
        self.is_observed = touched_coordinates(rounds.snapshot, np.isfinite(rounds.snapshot.rows.value))
        self.tied_plane = set(rounds.plane_parts[np.isfinite(rounds.found[:, 0])].tolist())
        self.tied_heights = set(rounds.height_parts[np.isfinite(rounds.found[:, 2])].tolist())
        slopes = rounds.clues.slope_distances
        self.sloped = {*slopes.first.tolist(), *slopes.second.tolist()}
        ruleless = [batch.points.ravel().tolist() for batch in rounds.snapshot.batches if batch.kind.start is None]
        self.without_clues = set().union(*ruleless)
        self.hinges: dict[int, int] = {}
        if rounds.attempt is not None:
            for figure in rounds.attempt.assembly.largest_first():
                common = rounds.attempt.assembly.common(figure)
                is_hinged = len(common) == 1 and common[0] < len(self.ids) and len(figure.positions) > 2
                if is_hinged and self._can_turn(figure, rounds.attempt.assembly.main):
                    self.hinges.update(dict.fromkeys(figure.positions, common[0]))

    def _can_turn(self, figure: Figure, main: Figure) -> bool:
        """Whether nothing but the common point holds a figure, not even by way of other points that are not placed."""
        part = frontier = figure.positions.keys() - main.positions.keys()
        while frontier:
            reached = {
                other for point in frontier if point not in main.positions for other in main.graph.neighbours(point)
            }
            frontier, part = reached - part, part | reached
        loose = part - main.positions.keys()
        is_oriented = bool(figure.orientations.keys() & main.orientations.keys())
        return len(part - loose) <= 1 and not is_oriented and not loose & self.without_clues

    def warnings(self) -> list[str]:
        warnings = []
        parts = self.rounds.plane_parts
        by_part: dict[int, list[str]] = defaultdict(list)
        for assumption in self.rounds.assumptions:
            by_part[assumption.part] += assumption.freedoms
        for part, assumed in by_part.items():
            needed = 2 if {"rotation", "scale"} & {*assumed} else int("position" in assumed)
            if not self._has_datum(parts, part, 0, needed):
                continue
            *others, last = dict.fromkeys(assumed)
            placed = np.flatnonzero((parts == part) & np.isfinite(self.rounds.found[:, 0])).tolist()
            freedoms = f"{', '.join(others)} and {last}" if others else last
            count = "three points that are not in line" if "mirror image" in assumed else "two points"
            warnings.append(
                f"Neither given coordinates nor observations settle the {freedoms} of the figure of "
                f"{self._names(placed)}, so its coordinates are in a local frame with an arbitrary choice. "
                f"To choose the frame, give coordinates for {count}."
            )
        warnings += [
            f"No height is given for {self.ids[point]} or the points tied to it, so their heights are in a local frame "
            f"that starts from 0 at {self.ids[point]}. To choose the frame, give one of them a height."
            for point in self.rounds.zero_heights
            if self._has_datum(self.rounds.height_parts, self.rounds.height_parts[point], 2, 1)
        ]
        if len(level := level_heights(self.rounds.snapshot, self.rounds.clues, self.rounds.found)):
            warnings.append(
                f"Only nearly level slope distances give the height of {self._names(level.tolist())}, and they hardly "
                "tell above from below. Give approximate heights, or observe a zenith angle or a height difference."
            )
        return warnings

    def _has_datum(self, parts: np.ndarray, part: int, axis: int, needed: int) -> bool:
        """Whether the adjustment will keep a local frame. If not, it leaves the part out and names what is free."""
        points = self.rounds.snapshot.points
        serving = (points.fixed | points.datum)[:, axis] | np.isfinite(self.rounds.clues.positions[:, axis])
        if not (points.fixed.any() or points.datum.any()):
            serving |= np.isfinite(points.coordinates[:, axis])
        has_ruleless = any(parts[point] == part for point in self.without_clues)
        return has_ruleless or bool(serving[parts[: len(serving)] == part].sum() >= needed)

    def reason(self, point: int, lacks: np.ndarray) -> str:
        """Completes "Point X is left out: ", for a point that lacks the coordinates of this (3,) mask."""
        rounds = self.rounds
        if not self.is_observed[point, lacks].any():
            return "its observations are only planned, so they cannot place it. Give it coordinates"
        if point in self.mirrors:
            return two_solutions(self.mirrors[point])
        if lacks[:2].any():
            return self._plane_reason(point)
        if rounds.height_parts[point] not in self.tied_heights:
            return (
                "its height is not connected to any known height. Give a height to one point of its part, or "
                "observe a height difference to a known point"
            )
        return (
            "no starting height follows from its observations. Give it an approximate height, or observe a height "
            "difference to it"
        )

    def _plane_reason(self, point: int) -> str:
        rounds = self.rounds
        if rounds.plane_parts[point] not in self.tied_plane:
            return (
                "this part of the network is not connected to any point with coordinates. Observe "
                "between it and the rest, or give coordinates for two of its points"
            )
        assert rounds.attempt is not None
        main = rounds.attempt.assembly.main
        loci = main.loci(point)
        anchors = self._names(anchor for locus in loci for anchor in locus.points)
        if point in self.without_clues:
            return _TOO_FEW
        if point in self.sloped and np.isnan(rounds.found[point, 2]) and not main.graph.lengths[point]:
            return (
                "its slope distances cannot be reduced to the horizontal, and do not place it by themselves. Add a "
                f"zenith angle or a height difference. {_IF_ENOUGH}"
            )
        if len(loci) > 1:
            return _no_crossing(loci, anchors)
        if point in self.hinges:
            return (
                f"this part can turn about {self.ids[self.hinges[point]]}, its only known point. Add a "
                "direction or a distance to another known point"
            )
        if any(other not in main.positions for other in main.graph.neighbours(point)):
            return (
                "no starting position follows from the observations, which lead to points that have none either. "
                f"Add observations from known points. {_IF_ENOUGH}"
            )
        if len(loci) == 1 and anchors:
            return (
                f"it is held by only one {loci[0].shape} (with {anchors}), which does not fix its position. Add a "
                "distance or a direction from another point"
            )
        return _TOO_FEW

    def _names(self, points: Iterable[int]) -> str:
        return listing((self.ids[point] for point in sorted(set(points)) if point < len(self.ids)), 6)


def _no_crossing(loci: list[Locus], anchors: str) -> str:
    shapes = {locus.shape for locus in loci}
    if shapes == {ARC} and len({point for locus in loci for point in locus.points}) > 2:
        return (
            f"its resection from {anchors} has no single solution: it lies on or near the danger circle through "
            "them, or a direction is grossly wrong. Add a distance, or a direction to a point off that circle"
        )
    if shapes == {RAY}:
        return (
            f"the directions that tie it to {anchors} are parallel or do not meet. Check them, or add a distance or a "
            "direction from the side"
        )
    return f"its observations with {anchors} do not cross in one position. Check them, or add one from another point"
