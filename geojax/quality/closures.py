"""The closures of traverses and of levelling loops: where the observations lead, less where they should."""

import cmath
import itertools
from dataclasses import dataclass

import numpy as np

from geojax.geodesy.frame import UP
from geojax.quality.loops import GROUND, independent_loops
from geojax.quality.sights import NORTH, Excess, Line, Sights, combined, line_of


@dataclass(frozen=True)
class Closure:
    """In metres and radians. What it does not have is None."""

    points: list[int]  # in the order of the walk; a loop's first is also its last
    length: float | None
    angular: Excess | None = None
    linear: Excess | None = None  # north + i east
    height: Excess | None = None
    control: Excess | None = None  # what observed heights at the ends of a levelling line add to `height`


def routes(
    lines: list[Line], is_known: np.ndarray, ids: list[str], first_rows: np.ndarray, listed: list[list[int]]
) -> list[list[int]]:
    """The points of independent loops, and of lines between known points, that the `listed` routes do not cover.

    The ids choose among equally short ones. Each runs as it was measured, by the (points,) rows at which each point is
    first a station, and a loop begins at its known point if it has one.
    """
    lines = sorted(
        ((a, b) if ids[a] < ids[b] else (b, a) for a, b in lines), key=lambda own: (ids[own[0]], ids[own[1]])
    )
    nodes = np.where(is_known, GROUND, np.arange(len(ids))).tolist()
    steps = {
        leg: (edge, leg == line) for edge, line in enumerate(lines if listed else ()) for leg in (line, line[::-1])
    }
    walks = [list(itertools.pairwise(points)) for points in listed if nodes[points[0]] == nodes[points[-1]]]
    covered = [[steps[leg] for leg in legs] for legs in walks if steps.keys() >= set(legs)]
    found = []
    for path in independent_loops([(nodes[a], nodes[b]) for a, b in lines], covered):
        points = [lines[path[0][0]][not path[0][1]], *(lines[edge][forward] for edge, forward in path)]
        if not is_known[points[0]]:
            begin = int(first_rows[points].argmin())
            points = points[begin:-1] + points[: begin + 1]
        # The ends need not have been occupied, so the stations next to them decide first.
        inward = [1, 0] if len(points) > 2 else [0]
        is_forward = first_rows[points][inward].tolist() <= first_rows[points[::-1]][inward].tolist()
        found.append(points if is_forward else points[::-1])
    return sorted(found, key=lambda points: first_rows[points].tolist())


def levelling(sights: Sights, points: list[int]) -> Closure:
    """Each section counts once, with the mean of its runs. It has a length only if all of them have."""
    runs = [sights.along["rise"][line_of(*section)] for section in itertools.pairwise(points)]
    lengths = [[run.length for run in own if run.length > 0] for own in runs]
    length = sum(sum(own) / len(own) for own in lengths) if all(lengths) else None
    return Closure(points, length, height=_height(sights, points), control=sights.known_rise(points[0], points[-1]))


def _height(sights: Sights, points: list[int]) -> Excess | None:
    rises = [sights.rise(*leg) for leg in itertools.pairwise(points)]
    terms = [*((1, rise) for rise in rises if rise), (-1, sights.known_rise(points[0], points[-1]))]
    return combined(terms) if all(rises) else None


def traverse(sights: Sights, points: list[int]) -> Closure | None:
    """With the angles balanced equally, if they close. None if an angle is missing on the way."""
    legs, is_loop = list(itertools.pairwise(points)), points[0] == points[-1]
    inner = [sights.angle(at, back, fore) for back, at, fore in zip(points, points[1:], points[2:], strict=False)]
    if not all(inner):
        return None
    angles = [angle for angle in inner if angle]
    first, last = sights.angle(points[0], NORTH, points[1]), sights.angle(points[-1], NORTH, points[-2])
    # The turns lead from the known bearing over the legs, and each measured one takes a share of the misclosure.
    shares = np.ones(len(legs) + 1)
    if is_loop:
        shares[0], closing = 0, sights.angle(points[0], points[-2], points[1])
        angular = closing and combined((1, angle) for angle in (*angles, closing))
    else:
        shares[[0, -1]] = [line_of(*legs[end]) not in sights.azimuths for end in (0, -1)]
        angular = first and last and combined([*((1, angle) for angle in (first, *angles)), (-1, last)])
    if angular and all(abs(change) < 1e-15 for change in angular.by_row.values()):
        angular = None  # the angles are differences of the legs' own azimuths
    start = first or (last and combined([(1, last), *((-1, angle) for angle in angles)]))
    turns = [start or Excess(0.0, {}), *angles]
    if angular:
        parts = (shares / shares.sum())[:-1]
        swings = np.cumsum([turn.value for turn in turns] - parts * angular.value)
    else:
        swings = np.cumsum([turn.value for turn in turns])

    adjusted = np.diff([sights.plane[point] for point in points])
    longer = [sights.length(line_of(*leg)) for leg in legs]
    lengths = np.abs(adjusted) + np.real([excess.value for excess in longer])
    headings = np.exp(1j * (np.angle(adjusted) + swings))
    arms = np.cumsum((lengths * headings)[::-1])[::-1]  # from each station to the end; a turn swings its arm
    terms = [*zip(headings.tolist(), longer, strict=True), *zip((1j * arms).tolist(), turns, strict=True)]
    terms += [(-1j * (parts @ arms), angular)] if angular else []
    span, known = sights.plane[points[-1]] - sights.plane[points[0]], sights.known_span(points[0], points[-1])
    linear = combined(terms, arms[0] - span)
    if not (start or is_loop):  # it is turned onto the line between its ends, and so can only miss along it
        along, swung = cmath.rect(1, cmath.phase(span)), cmath.rect(1, -cmath.phase(arms[0]))
        by_row = {row: along * (swung * change).real for row, change in linear.by_row.items()}
        known = Excess(0.0, {row: along * (change / along).real for row, change in known.by_row.items()})
        linear = Excess(along * (abs(arms[0]) - abs(span)), by_row)
    linear = combined([(1, linear), (-1, known)]) if known.by_row else linear
    height = _height(sights, points) if is_loop or sights.is_known[[points[0], points[-1]], UP].all() else None
    return Closure(points, float(lengths.sum()), angular, linear, height)
