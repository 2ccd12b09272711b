"""Ids that are probably typing slips. Numbered points all have similar ids, so the observations must agree too."""

import dataclasses
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from geojax.adjustment.fitting import Fit
from geojax.diagnosis.evidence import (
    TRIAL_ROWS,
    fits_well,
    misclosures,
    rough_sigmas,
    sight_lengths,
    trial,
)
from geojax.diagnosis.readings import AGREES, CHANCE, GROSS, gross_rows
from geojax.errors import listing
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.starting_values.budget import may_search
from geojax.starting_values.parts import touched_coordinates

_MOST_SUSPECTS, _FEW = 10, 20
_MOST_SIGHTS = 4  # each costs an adjustment
_SAME_PLACE = 0.03  # metres
_CONFUSED = str.maketrans("oil", "011")


def loose_end_hints(given: Snapshot, fit: Fit) -> list[str]:
    """Points that are left out or hang by a thread, and whose observations would fit a point with a similar id."""
    ids, lost = given.points.ids, np.flatnonzero(~_known(fit))
    if len(lost):
        lost = lost[_observed(given)[lost]]
    if 0 < len(strangers := np.flatnonzero(~given.points.declared)) <= max(1, len(ids) // 10):
        mentions = np.bincount(np.concatenate([batch.points.ravel() for batch in given.batches]), minlength=len(ids))
        lost = np.union1d(lost, strangers[mentions[strangers] == 1])
    hints = []
    for point in lost[np.argsort(given.points.declared[lost], kind="stable")][:_MOST_SUSPECTS].tolist():
        batches = [own for batch in fit.snapshot.batches if len((own := batch.take(_naming(batch, point))).rows)]
        others = similar_to(point, ids, _candidates(fit, batches, point))
        misfits = {other: _misfit_as(fit, batches, point, other) for other in others}
        meant = [other for other in others if misfits[other] < AGREES and not _is_check(given, point, other)]
        alike = [other for other in others if np.isnan(misfits[other]) and _alike(ids, point, other)]
        if meant or alike:
            reason = "what was observed fits that point" if meant else "the ids look alike"
            hints.append(_slip(given, point, meant or alike, _rows_of(batches), reason))
    return hints


def wrong_point_hints(robust: Fit) -> list[str]:
    """Gross errors that vanish if the observation names another point: any of a few, or one with a similar id."""
    snapshot, hints = robust.snapshot, []
    for number, position in dict.fromkeys(map(tuple, snapshot.addresses[gross_rows(robust)[:_MOST_SUSPECTS], :2])):
        batches = [snapshot.batches[number].take(np.array([position]))]
        for point in batches[0].points[0].tolist():
            others = _candidates(robust, batches, point)
            others = others if len(others) <= _FEW else similar_to(point, snapshot.points.ids, others)
            # The more points are tried, the better one of them must fit.
            limit = min(AGREES, CHANCE * _misfit_as(robust, batches, point, point) / max(len(others), 1))
            if meant := [other for other in others if max(_misfit_as(robust, batches, point, other), 2.0) < limit]:
                hints.append(_slip(snapshot, point, meant, _rows_of(batches), "the gross error goes with that point"))
    return hints


def wrong_target_hints(piece: Snapshot, errors: np.ndarray) -> list[str]:
    """A sight that misses its target altogether, while all else fits: its id is another point's, or is used twice.

    `errors` is the (rows,) size of what looks gross, and else 0. It only says which sights to try.
    """
    for target, rows in itertools.islice(_doubtful_sights(piece, errors), _MOST_SIGHTS):
        use = piece.rows.use.copy()
        use[rows] = False
        if not may_search() or (rest := trial(piece.with_rows(use=use))) is None or not fits_well(rest):
            continue
        batches = [
            own for batch in rest.snapshot.batches if len((own := batch.take(np.isin(batch.rows[:, 0], rows))).rows)
        ]
        # One wrong reading is an ordinary gross error.
        missed = {bool(own.kind.quantity.period) for own in batches if _misfit_as(rest, [own], target, target) > GROSS}
        if len(missed) < 2:
            continue
        name, sight = piece.points.ids[target], _sight(piece, rows)
        if meant := [
            own for own in _candidates(rest, batches, target) if _misfit_as(rest, batches, target, own) < AGREES
        ]:
            others = " or ".join(repr(piece.points.ids[other]) for other in meant[:6])
            return [f"{name!r} is probably a typing slip for {others} in {sight}: it fits that point. Correct the id."]
        if len(rivals := _sighting(piece, target, use)):
            return [
                f"{name!r} probably names two points: {sight} leads to another place than {_sight(piece, rivals)}, "
                "and without it all fits. Give one of the two an id of its own."
            ]
    return []


def _doubtful_sights(piece: Snapshot, errors: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each target with two or more gross errors, and the rows of one station that sights it; the worst first."""
    ends, is_gross = _ends(piece), errors > 0
    gross = np.flatnonzero(is_gross & (ends[:, 1] >= 0))
    gross = gross[np.bincount(ends[gross, 1], minlength=1)[ends[gross, 1]] > 1]
    tried = set()
    for row in gross[np.argsort(-errors[gross], kind="stable")].tolist():
        rows = _sighting(piece, ends[row, 1], piece.rows.use)
        is_own = ends[rows, 0] == ends[row, 0]
        if is_own.all():  # the station may have been occupied twice
            is_own = (piece.rows.line[rows] == piece.rows.line[row]) & (piece.rows.file[rows] == piece.rows.file[row])
        if is_own.sum() > 1 and (key := tuple(rows[is_own].tolist())) not in tried:
            tried.add(key)
            yield int(ends[row, 1]), rows[is_own]


def _ends(snapshot: Snapshot) -> np.ndarray:
    """(rows, 2) the station and the target; -1 where a row has no such two."""
    ends = np.full((snapshot.row_count, 2), -1)
    for batch in (batch for batch in snapshot.batches if len(batch.kind.points) > 1):
        ends[batch.rows] = batch.points[:, None, :2]
    return ends


def _sighting(snapshot: Snapshot, target: int, use: np.ndarray) -> np.ndarray:
    return np.flatnonzero(use & (_ends(snapshot)[:, 1] == target))


def _sight(snapshot: Snapshot, rows: np.ndarray) -> str:
    """`the sight from T3 (job.gsi, lines 23, 26)`: that of the first of these rows, with all its faces and rounds."""
    stations, files, work = _ends(snapshot)[rows, 0], snapshot.rows.file[rows], snapshot.conventions.field_work
    rows = rows[(stations == stations[0]) & (files == files[0])].tolist()
    booked = work.lines if work else {}
    numbers = sorted({line for row in rows for line in booked.get(row, [int(snapshot.rows.line[row])])} - {0})
    where = f"{snapshot.texts[files[0]]}, line" if numbers else "row"
    numbers = numbers or rows
    return f"the sight from {snapshot.points.ids[stations[0]]} ({where}{'s' * (len(numbers) > 1)} {listing(numbers)})"


def twin_hints(given: Snapshot, fit: Fit) -> list[str]:
    """Two ids that end at one place, if they are similar and one is not declared, or if a sight joins them."""
    points, coordinates = given.points, given.layout.coordinates(fit.solution.at.state)
    coordinates = np.where(_known(fit)[:, None] | points.declared[:, None], coordinates, np.nan)
    # Along a skew line, neighbours in the plane stay neighbours and rows of a grid do not.
    order = np.argsort(coordinates[:, 0] + 0.754877 * coordinates[:, 1])
    gaps = np.diff(coordinates[order], axis=0)
    close = np.flatnonzero((np.hypot(gaps[:, 0], gaps[:, 1]) < _SAME_PLACE) & ~(np.abs(gaps[:, 2]) > _SAME_PLACE))
    hints: list[str] = []
    for pair in np.column_stack([order[close], order[close + 1]]).tolist():
        point, other = sorted(pair, key=lambda one: (bool(points.declared[one]), -one))
        if len(hints) < _MOST_SUSPECTS and _is_misspelt(given, point, other):
            rows = _rows_of([batch.take(_naming(batch, point)) for batch in given.batches])
            hints += [_slip(given, point, [other], rows, "both lie at one place")] if len(rows) > 1 else []
    for batch in fit.snapshot.batches if len(close) else ():
        if batch.kind.quantity.period and all(point.axes == (0, 1) for point in batch.kind.points):
            rows = batch.rows[sight_lengths(batch, coordinates) < _SAME_PLACE, 0]
            if len(rows := rows[fit.snapshot.rows.use[rows]]):
                hints.append(
                    f"the points of {given.describe(rows)} all but coincide, so that this angle means nothing and "
                    "pulls them about. Check the ids, or leave the observation out."
                )
    return hints


def unobserved_hints(given: Snapshot) -> list[str]:
    """After a failure: a declared point that nothing observes, while a similar id is observed and not declared."""
    points, observed, hints = given.points, _observed(given), []
    strangers = np.flatnonzero(observed & ~points.declared).tolist()
    idle = np.flatnonzero(~observed & points.declared)[:100].tolist()
    pairs = [(point, other) for other in idle for point in similar_to(other, points.ids, strangers[:1000])]
    for point, other in sorted(pairs, key=lambda pair: not _alike(points.ids, *pair))[:_MOST_SUSPECTS]:
        if _alike(points.ids, point, other) or (given.row_count <= TRIAL_ROWS and _is_checked_as(given, point, other)):
            rows = _rows_of([batch.take(_naming(batch, point)) for batch in given.batches])
            hints.append(_slip(given, point, [other], rows, "only one is declared, and only the other observed"))
    return hints


def _is_checked_as(given: Snapshot, point: int, other: int) -> bool:
    """Whether the network fits with the two points merged, and would not with the other one elsewhere."""
    merged = dataclasses.replace(given, batches=tuple(_renamed(batch, point, other) for batch in given.batches))
    coordinates = given.points.coordinates.copy()
    coordinates[other] += [7.0, 11.0, 5.0]
    moved = dataclasses.replace(merged, points=dataclasses.replace(given.points, coordinates=coordinates))
    return fits_well(trial(merged)) and not fits_well(trial(moved))


def _is_misspelt(given: Snapshot, point: int, other: int) -> bool:
    first, second = given.points.ids[point], given.points.ids[other]
    return not given.points.declared[point] and not _is_check(given, point, other) and are_similar(first, second)


def _is_check(given: Snapshot, point: int, other: int) -> bool:
    """Whether a point is measured twice on purpose: as 101a or 101.1 beside 101, or under the next number.

    An instrument numbers its shots by itself, so in a field book only ids that look alike speak of a slip.
    """
    ids, work = given.points.ids, given.conventions.field_work
    if _alike(ids, point, other):
        return False
    if work and work.content["files"]:
        return True
    if ids[point].isdecimal() and ids[other].isdecimal():
        return abs(int(ids[point][-18:]) - int(ids[other][-18:])) == 1 and not given.points.declared[other]
    return ids[other][-1].isdigit() and bool(re.fullmatch(rf"{re.escape(ids[other])}([^\W\d_]+|[-_./]\w+)", ids[point]))


def _candidates(fit: Fit, batches: list[Batch], point: int) -> list[int]:
    """The adjusted points that these observations do not name. Of many, only those near the ones that they do."""
    among = _known(fit)
    partners = np.concatenate([batch.points.ravel() for batch in batches])
    among[partners] = False
    near = np.flatnonzero(among)
    if len(near) > TRIAL_ROWS:
        coordinates = np.nan_to_num(fit.snapshot.layout.coordinates(fit.solution.at.state))
        gaps = coordinates[near] - coordinates[partners[np.argmax(partners != point)]]
        near = near[np.argsort(np.hypot(gaps[:, 0], gaps[:, 1]))[:TRIAL_ROWS]]
    return near.tolist()


def _misfit_as(fit: Fit, batches: list[Batch], point: int, other: int) -> float:
    """The largest misclosure in sigmas with the other point in this one's place; NaN if none can be computed."""
    snapshot, problem = fit.snapshot, fit.solution.problem
    state = np.where(problem.touched | problem.fixed, fit.solution.at.state, np.nan)
    sizes = [np.nan]
    for batch in batches:
        renamed = _with_own_parameters(snapshot, _renamed(batch, point, other), batch.points == point, other)
        sizes += np.abs(misclosures(snapshot, renamed, state)[0] / rough_sigmas(snapshot, batch.rows)).ravel().tolist()
    return float(np.fmax.reduce(sizes))


def _with_own_parameters(snapshot: Snapshot, batch: Batch, changed: np.ndarray, owner: int) -> Batch:
    """A misspelt station also got an orientation of its own, for which the right station's is taken."""
    parameters, names = batch.parameters.copy(), snapshot.parameters.names
    for argument, span in batch.kind.parameter_spans:
        own = argument.shape.names(batch.kind.parameter_name(argument, snapshot.points.ids[owner]))
        place = batch.kind.parameters[span.start].owner
        if place is not None and changed[:, place].any() and own[0] in names:
            parameters[changed[:, place], span] = [names.index(name) for name in own]
    return dataclasses.replace(batch, parameters=parameters)


def _slip(given: Snapshot, point: int, meant: list[int], rows: np.ndarray, reason: str) -> str:
    name, others = given.points.ids[point], " or ".join(repr(given.points.ids[other]) for other in meant[:6])
    return f"{name!r} is probably a typing slip for {others} in {given.describe(rows, 3)}: {reason}. Correct the id."


def _known(fit: Fit) -> np.ndarray:
    problem = fit.solution.problem
    return np.any(fit.snapshot.layout.coordinates(problem.touched | problem.fixed), axis=1)


def _observed(given: Snapshot) -> np.ndarray:
    return np.any(touched_coordinates(given, np.ones(given.row_count, bool)), axis=1)


def _alike(ids: list[str], point: int, other: int) -> bool:
    return skeleton(ids[point]) == skeleton(ids[other])


def _naming(batch: Batch, point: int) -> np.ndarray:
    return (batch.points == point).any(axis=1)


def _renamed(batch: Batch, point: int, other: int) -> Batch:
    return dataclasses.replace(batch, points=np.where(batch.points == point, other, batch.points))


def _rows_of(batches: list[Batch]) -> np.ndarray:
    return np.sort(np.concatenate([batch.rows[:, 0] for batch in batches]))


def skeleton(name: str) -> str:
    """What is left without case, accents, blanks, punctuation and leading zeros, with O as 0, and I and l as 1."""
    name = re.sub(r"^([0-9]+)[.,]0+$", r"\1", name)  # as a spreadsheet writes a whole number
    letters = "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold())).translate(_CONFUSED)
    return re.sub(r"(?<!\d)0+(?=\d)", "", letters) or name


def are_similar(first: str, second: str) -> bool:
    """Whether two ids look alike, or differ by one character or by the order of two."""
    if skeleton(first) == skeleton(second):
        return True
    short, long = sorted((first, second), key=len)
    start = next((place for place, letter in enumerate(short) if letter != long[place]), len(short))
    if len(short) != len(long):
        return short[start:] == long[start + 1 :]
    is_exchanged = short[start : start + 2] == long[start : start + 2][::-1]
    return short[start + 1 + is_exchanged :] == long[start + 1 + is_exchanged :] and len(short) > 1


def similar_to(point: int, ids: Sequence[str], among: Sequence[int]) -> list[int]:
    """Those of `among` whose id is similar to this point's."""
    return [other for other in among if other != point and are_similar(ids[point], ids[other])]
