"""The result's `closures`: every traverse and levelling loop, with its misclosures and their limits."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from geojax.adjustment.adjusted import Adjustment
from geojax.adjustment.preparation import predictions
from geojax.geodesy.frame import EAST, UP
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.observations.rules import Clue
from geojax.quality.closures import Closure, levelling, routes, traverse
from geojax.quality.conditions import variances_of
from geojax.quality.sights import NORTH, Excess, PositionErrors, Reading, Sights
from geojax.results.shifts import tested_datum
from geojax.solver.weighting import Weighting, used_blocks
from geojax.starting_values.clues import stated_clues

MOST_LOOPS = 500  # of one kind. More make a dense network, in which nobody reads closures, and the w test does better

_LENGTHS, _BEARINGS = ("distance", "slope_distance"), ("bearing", "angle")
_KINDS = {"traverse": (*_LENGTHS, *_BEARINGS, "zenith", "rise"), "levelling": ("rise",)}
# The axis that known points must have, the clues that make a line, and those that make a station.
_ROUTES = {"traverse": (EAST, _LENGTHS, _BEARINGS), "levelling": (UP, ("rise",), ("rise",))}
_ROUNDING = 1e-6  # of a share that should be 1
_EXACT = 1e-9  # metres or radians; a misclosure below this is rounding error

_Stated = list[tuple[Batch, Clue]]


def closures_content(adjustment: Adjustment, per_root_km: float) -> dict[str, Any]:
    """`closures` and `closure_checks`. What an estimator has removed takes part, so that all give the same."""
    if adjustment.fit.is_planned:
        return {}
    checks: dict[str, Any] = {"levelling_tolerance": per_root_km, "left_out": list(_KINDS), "incomplete": 0}
    if adjustment.assessment is None:
        return {"closures": [], "closure_checks": checks}
    snapshot, coordinates = adjustment.snapshot, adjustment.coordinates
    fixed, ids = snapshot.points.fixed, snapshot.points.ids
    takes_part = snapshot.rows.use.copy()
    takes_part[[step.row for step in adjustment.fit.removed]] = True
    stated = stated_clues(snapshot, coordinates)
    counts = {
        "traverse": _fewest_loops(stated, takes_part, _LENGTHS, fixed[:, EAST])
        if any(clue.kind in _BEARINGS for _, clue in stated)
        else -1,
        "levelling": _fewest_loops(stated, takes_part, ("rise",), fixed[:, UP]),
    }
    checks["left_out"] = [kind for kind, count in counts.items() if count > MOST_LOOPS]
    wanted = [kind for kind, count in counts.items() if 0 <= count <= MOST_LOOPS]
    if not wanted:
        return {"closures": [], "closure_checks": checks}

    is_control, coordinates, errors = _control(adjustment)
    kinds = {clue for kind in wanted for clue in _KINDS[kind]}
    readings = _readings(adjustment, coordinates, stated, takes_part, kinds)
    sights = Sights(readings, coordinates, errors)
    found: list[tuple[str, Closure]] = []
    for kind in wanted:
        axis, clues, stations = _ROUTES[kind]
        first_rows = _first_rows([own for clue in stations for own in readings[clue]], snapshot)
        lines = {line for clue in clues for line in sights.along[clue]}
        # Control on the way cuts a route into pieces, which must not cost it its own closure.
        tiers = [fixed] if fixed[:, axis].any() else []
        if (is_control != fixed).any() and _fewest_loops(stated, takes_part, clues, is_control[:, axis]) <= MOST_LOOPS:
            tiers.insert(0, is_control)
        listed: list[list[int]] = []
        for known in map(sights.between, [*tiers, np.zeros_like(fixed)]):
            legs = [line for line in lines if kind == "levelling" or known.is_leg(line)]
            listed += (new := routes(legs, known.is_known[:, axis], ids, first_rows, listed))
            # One distance between two known points is no traverse.
            for points in (own for own in new if kind == "levelling" or len(own) > 2):
                closure = (levelling if kind == "levelling" else traverse)(known, points)
                found += [(kind, closure)] if closure else []
                checks["incomplete"] += closure is None
            if sum(known.is_known[points[0], axis] for points in listed) < 2:  # no pieces that could be joined
                break
    return {"closures": list(_entries(adjustment, found, per_root_km)), "closure_checks": checks}


def _control(adjustment: Adjustment) -> tuple[np.ndarray, np.ndarray, PositionErrors]:
    """The (points, 3) mask of what is fixed, observed or a marked datum, and the coordinates with those as given."""
    points, coordinates = adjustment.given.points, adjustment.coordinates
    is_free = adjustment.known & ~points.fixed
    is_datum = is_free & tested_datum(adjustment)
    is_datum &= (is_free & ~is_datum).any(axis=0)  # where all points share the datum, none of them is control
    is_observed, shifts, errors = _observed_positions(adjustment)
    coordinates = np.where(is_observed, coordinates + shifts, np.where(is_datum, points.coordinates, coordinates))
    return points.fixed | is_datum | is_observed, coordinates, errors


def _observed_positions(adjustment: Adjustment) -> tuple[np.ndarray, np.ndarray, PositionErrors]:
    """Which (points, 3) coordinates their own observations determine, and those less the adjusted ones."""
    problem, at, shape = adjustment.problem, adjustment.solution.at, adjustment.known.shape
    is_observed, shifts, errors = np.zeros(shape, bool), np.zeros(shape), PositionErrors()
    point_of = np.full(len(problem.rows), -1)  # of the rows that depend on one point, and on no other unknown
    for part in (part for part in problem.parts if len(part.batch.kind.points) == 1):
        is_framed = np.append(~problem.is_coordinate, False)[part.columns].any(axis=1)
        own = np.repeat(part.batch.points[:, 0], part.batch.kind.width)[part.used]
        point_of[part.span] = np.where(is_framed, -1, own)
    if not len(rows := np.flatnonzero(point_of >= 0)):
        return is_observed, shifts, errors
    points, numbers = np.unique(point_of[rows], return_inverse=True)
    columns = adjustment.layout.coordinates(problem.column_of)[point_of[rows]]
    design, (row, axis) = np.zeros(columns.shape), np.nonzero(columns >= 0)
    if len(row):
        design[row, axis] = at.design[rows[row], columns[row, axis]]
    normal = np.zeros((len(points), 3, 3))
    np.add.at(normal, numbers, design[:, :, None] * design[:, None])
    inverse = np.linalg.pinv(normal, hermitian=True)
    is_observed[points] = np.einsum("pij,pji->pi", inverse, normal) > 1 - _ROUNDING
    is_observed[:, :UP] = is_observed[:, :UP].all(axis=1, keepdims=True)
    gains = np.einsum("rij,rj->ri", inverse[numbers], design) * is_observed[point_of[rows]]
    np.add.at(shifts, point_of[rows], -gains * at.residual[rows, None])
    gains[adjustment.snapshot.rows.exact[problem.rows[rows]]] = 0.0
    for point, number, gain in zip(point_of[rows].tolist(), problem.rows[rows].tolist(), gains.tolist(), strict=True):
        errors.setdefault(point, {})[number] = gain
    return is_observed, shifts, errors


def _fewest_loops(stated: _Stated, takes_part: np.ndarray, kinds: tuple[str, ...], is_fixed: np.ndarray) -> int:
    """The lines with such clues less their free points: a quick lower bound. It is -1 if there is no such line."""
    ends = [batch.points[takes_part[batch.rows[:, 0]], :2] for batch, clue in stated if clue.kind in kinds]
    if not sum(map(len, ends)):
        return -1
    first, second = np.concatenate(ends).astype(np.int64).T
    lines = np.sort(np.minimum(first, second) * len(is_fixed) + np.maximum(first, second))
    is_reached = np.zeros(len(is_fixed), bool)
    is_reached[first] = is_reached[second] = True
    return max(1 + int(np.count_nonzero(np.diff(lines))) - int((is_reached & ~is_fixed).sum()), 0)


def _first_rows(readings: list[Reading], snapshot: Snapshot) -> np.ndarray:
    """(points,) the first of these rows that each point is the station of."""
    rows = np.full(len(snapshot.points.ids), snapshot.row_count)
    np.minimum.at(rows, np.array([own.points[0] for own in readings], int), [own.row for own in readings])
    return rows


def _readings(
    adjustment: Adjustment, coordinates: np.ndarray, stated: _Stated, takes_part: np.ndarray, kinds: set[str]
) -> dict[str, list[Reading]]:
    """By the kind of clue. A type's rule is also asked about the computed values, and about those one sigma larger."""
    snapshot, rows = adjustment.snapshot, adjustment.snapshot.rows
    state, is_calibrated = _uncalibrated(adjustment, stated)
    adjustment.layout.coordinates(state)[np.isfinite(coordinates)] = coordinates[np.isfinite(coordinates)]
    wanted = np.zeros(snapshot.row_count, bool)
    for batch, clue in stated:
        wanted[batch.rows] |= takes_part[batch.rows] & (clue.kind in kinds and batch.kind.width == 1)
    predicted = predictions(snapshot, state, wanted)[0]
    # The limits know nothing of an unknown scale, so a misclosure that contains it is not judged.
    sigma = np.where(is_calibrated, np.nan, np.where(rows.exact, 0.0, rows.sigma))
    others = [stated_clues(snapshot.with_rows(value=value), coordinates) for value in (predicted, rows.value + sigma)]
    readings: dict[str, list[Reading]] = defaultdict(list)
    for (batch, clue), (_, adjusted), (_, larger) in zip(stated, *others, strict=True):
        own = batch.rows[:, 0]
        if wanted[own].any() and clue.kind in kinds:
            values = np.asarray(clue.value), np.asarray(adjusted.value), np.subtract(larger.value, clue.value)
            columns = (
                own,
                batch.points,
                _frames(snapshot, batch, clue),
                np.asarray(clue.lift),
                *values,
                rows.length[own],
            )
            is_kept = wanted[own] & np.isfinite(values[0] - values[1])
            readings[clue.kind] += map(Reading, *(column[is_kept].tolist() for column in columns))
    return readings


def _uncalibrated(adjustment: Adjustment, stated: _Stated) -> tuple[np.ndarray, np.ndarray]:
    """The adjusted state without the distances' estimated scales and constants, and a mask of the rows with any."""
    problem, snapshot = adjustment.problem, adjustment.snapshot
    state = adjustment.solution.at.state.copy()
    adjustment.layout.coordinates(state)[~adjustment.known] = np.nan
    is_calibrated = np.zeros(snapshot.row_count, bool)
    for batch in (batch for batch, clue in stated if clue.kind in _LENGTHS):
        for numbers, argument in zip(batch.parameters.T, batch.kind.parameters, strict=True):
            if isinstance(argument.default, float):
                slots = adjustment.layout.parameter_slot(numbers)
                is_unknown = ~problem.fixed[slots]
                state[slots[is_unknown]], is_calibrated[batch.rows[is_unknown]] = argument.default, True
    return state, is_calibrated


def _frames(snapshot: Snapshot, batch: Batch, clue: Clue) -> np.ndarray:
    """(m,) the first unknown among the parameters that leave a bearing's frame open, or `NORTH`."""
    frames = np.full(len(batch.rows), NORTH)
    for numbers, argument in zip(batch.parameters.T, batch.kind.parameters, strict=True):
        if argument.name in clue.frame:
            frames = np.where((frames == NORTH) & ~snapshot.parameters.fixed[numbers], numbers, frames)
    return frames


def _sigmas(snapshot: Snapshot, excesses: list[Excess | None]) -> np.ndarray:
    """Of each, from the rows' sigmas and correlations. In the plane it is the root of both variances' sum."""
    terms = [excess.by_row if excess else {} for excess in excesses]
    rows = np.array([row for own in terms for row in own], int)
    changes = np.array([change for own in terms for change in own.values()], complex)
    starts, shape = np.cumsum([0, *map(len, terms)]), (len(terms), snapshot.row_count)
    weighting = Weighting(np.ones(shape[1]), used_blocks(snapshot.correlations, np.arange(shape[1])))
    parts = (scipy.sparse.csr_array((part.copy(), rows.copy(), starts), shape) for part in (changes.real, changes.imag))
    return np.sqrt(np.maximum(sum(variances_of(weighting, part) for part in parts), 0.0))


def _entries(adjustment: Adjustment, found: list[tuple[str, Closure]], per_root_km: float) -> Iterator[dict[str, Any]]:
    ids, names = adjustment.snapshot.points.ids, ("angular", "linear", "height")
    excesses = [getattr(closure, name) for _, closure in found for name in (*names, "control")]
    sigmas = _sigmas(adjustment.snapshot, excesses).reshape(-1, len(names) + 1).tolist()
    removed = sorted(step.row for step in adjustment.fit.removed)
    for (kind, closure), (*own, of_control) in zip(found, sigmas, strict=True):
        parts = {name: excess for name in names if (excess := getattr(closure, name))}
        sizes = {name: abs(excess.value) for name, excess in parts.items()}
        limits = {
            name: max(adjustment.levels.critical * sigma, _EXACT) if name in sizes and math.isfinite(sigma) else None
            for name, sigma in zip(names, own, strict=True)
        }
        if kind == "levelling" and closure.length:
            allowed = per_root_km * math.sqrt(closure.length / 1000)
            limits["height"] = math.hypot(allowed, adjustment.levels.critical * of_control)
        outcomes = [bool(size <= limit) for name, size in sizes.items() if (limit := limits[name])]
        is_loop, linear = closure.points[0] == closure.points[-1], sizes.get("linear", 0.0)
        yield {
            "kind": kind,
            "points": [ids[point] for point in closure.points[: len(closure.points) - is_loop]],
            "closed": is_loop,
            "length": closure.length,
            "angular": closure.angular and float(closure.angular.value.real),
            "east": closure.linear and float(closure.linear.value.imag),
            "north": closure.linear and float(closure.linear.value.real),
            "height": closure.height and float(closure.height.value.real),
            "ratio": float(closure.length / linear) if closure.length and linear > _EXACT else None,
            "limits": limits,
            "passed": all(outcomes) if outcomes else None,
            "removed": [row for row in removed if any(excess.by_row.get(row) for excess in parts.values())],
        }
