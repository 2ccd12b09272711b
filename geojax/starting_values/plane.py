"""The search in the plane: several attempts, if blunders mislead the first."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from geojax.starting_values.assembly import Assembly
from geojax.starting_values.budget import count_search, take_further_attempt
from geojax.starting_values.consensus import DECISIVE
from geojax.starting_values.frames import Assumption, Latitude, assume_frames, follow_hints
from geojax.starting_values.graph import Graph
from geojax.starting_values.growth import Placement
from geojax.starting_values.misclosures import Misclosures

_CONFLICT = 10.0  # tolerances: a hundredth of a sight's length
_MOST_ATTEMPTS, _MOST_REPAIRS = 8, 4
_HOPELESS_COUNT, _HOPELESS_SHARE = 20, 0.25  # of the ties: so many conflicts are a wrong unit, not a few blunders
_POINTS_RETRIED = 4000  # over all further attempts, of which there is at least one


@dataclass(frozen=True)
class Attempt:
    assembly: Assembly
    assumptions: list[Assumption]
    cost: float
    conflicts: int
    is_hopeless: bool
    troubled: set[int]  # points with more conflicts than a lone blunder among many good ties explains


def search_plane(graph: Graph, known: Placement, latitude: Latitude | None) -> Attempt:
    """The attempt that places the most points with the fewest conflicts.

    A blunder in a step that nothing checks displaces all that follows. A figure that starts elsewhere reaches the
    same place with checks in hand.
    """
    count_search()
    attempt_from = partial(_attempt, graph, latitude, set())
    best = _repaired(attempt_from(known), known, attempt_from)
    found = [point for point in best.assembly.main.positions if point not in known]
    count = min(_MOST_ATTEMPTS, max(1, _POINTS_RETRIED // max(len(found), 1)))
    rng = np.random.default_rng(0)
    for number in range(count if found else 0):
        if not best.troubled or (best.is_hopeless and number > 0) or not take_further_attempt():
            break
        troubled = sorted(best.troubled - known.keys())
        first = int(rng.choice(troubled if troubled and number % 2 else found))
        best = _better(best, _repaired(attempt_from(known, first), known, attempt_from))
    return best


def _attempt(
    graph: Graph, latitude: Latitude | None, failures: set[frozenset[int]], known: Placement, first: int | None = None
) -> Attempt:
    assembly = Assembly(graph, known, failures)
    assembly.run(first)
    assumptions = []
    if latitude is not None:
        follow_hints(assembly, latitude.hints)
        assumptions = assume_frames(assembly, latitude)
    misclosures = Misclosures(assembly.main, assembly.main.positions)
    ends = misclosures.ends[misclosures.ratios() > _CONFLICT]
    conflicts, ties = (
        np.bincount(some.ravel(), minlength=len(misclosures.points)) for some in (ends, misclosures.ends)
    )
    troubled = misclosures.points[(conflicts > 2) | (conflicts > ties / 8)]
    is_hopeless = len(ends) > max(_HOPELESS_COUNT, _HOPELESS_SHARE * len(misclosures.ends))
    return Attempt(assembly, assumptions, misclosures.cost(), len(ends), is_hopeless, set(troubled.tolist()))


def _repaired(attempt: Attempt, known: Placement, attempt_from: Callable[[Placement], Attempt]) -> Attempt:
    """Place the troubled points again, now that all their neighbours have a say, and go on while that helps."""
    for _ in range(_MOST_REPAIRS):
        if attempt.troubled <= known.keys() or attempt.is_hopeless or not take_further_attempt():
            break
        positions = attempt.assembly.main.positions
        kept = {point: at for point, at in positions.items() if point in known or point not in attempt.troubled}
        again = attempt_from(kept)
        if _better(attempt, again) is attempt:
            break
        attempt = replace(again, assumptions=attempt.assumptions)
    return attempt


def _better(one: Attempt, other: Attempt) -> Attempt:
    """The first, unless the other is clearly better. A point left out weighs as much as about two blunders."""

    def badness(attempt: Attempt) -> float:
        return attempt.cost + 5 * attempt.conflicts - 40 * len(attempt.assembly.main.positions)

    return other if badness(other) < badness(one) - DECISIVE else one
