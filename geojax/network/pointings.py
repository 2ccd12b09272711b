"""What the rows of one pointing share: their face, and their instrument and target heights.

A *sight* is a station and a target. A *pointing* is one aiming along it, which gives a direction, a zenith angle and a
slope distance, or some of them. A type takes part by what it `measures` and by the names of its constants.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geojax.errors import InputError, located
from geojax.network.snapshot import Snapshot
from geojax.observations.definition import ObservationType
from geojax.units import GON

DIRECTION, ZENITH, SLOPE = "bearing", "zenith", "slope_distance"  # as `ObservationType.measures` says
FACE, HEIGHTS = "face", ("instrument_height", "target_height")
FACE_TOLERANCE = 0.5 * GON  # between the two faces of a reading; far above any index or collimation error
MOVED_CIRCLE = 0.05 * GON  # between two readings in one set; far above the errors of pointing and collimation
STEEPEST = 0.05  # the sine of a zenith angle below which the collimation's c / sin z is no longer linear

_REPEATED = 0.02 * GON  # zenith angles that agree so well, an index error apart, have the same heights
_CLEAR = 0.9  # the cosine by which coordinates tell a face: they may be 30 gon off
# Votes on which half of a circle is face I. Readings of face II are often reduced to face I, but never the reverse.
_STATED, _SURELY_ONE, _PAIRED, _FIRST = 1e12, 1e6, 1.0, 1e-6


@dataclass(frozen=True)
class Sightings:
    """The n rows of one kind of reading, in input order. Each array has shape (n,)."""

    rows: np.ndarray
    station: np.ndarray
    target: np.ndarray
    sight: np.ndarray  # equal for the same station and target
    file: np.ndarray
    value: np.ndarray
    use: np.ndarray
    circle: np.ndarray  # the number of a direction's orientation

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, members: np.ndarray) -> "Sightings":
        return Sightings(*(column[members] for column in vars(self).values()))


def _joined(first: Sightings, second: Sightings, *names: str) -> list[np.ndarray]:
    return [np.r_[getattr(first, name), getattr(second, name)] for name in names]


def reading_of(kind: ObservationType) -> str | None:
    """Which of a pointing's three readings a type is, if any."""
    has_heights = {constant.name for constant in kind.constants if np.ndim(constant.default) == 0} >= set(HEIGHTS)
    return kind.measures if kind.has_face or (has_heights and kind.measures == SLOPE) else None


def sightings_of(snapshot: Snapshot, reading: str) -> Sightings:
    """The rows of all types that are this reading."""
    parts = [np.zeros((0, 4), int)]
    for batch in snapshot.batches:
        if reading_of(batch.kind) == reading:
            circle = batch.parameters[:, 0] if batch.kind.parameters else batch.points[:, 0] * 0 - 1
            parts.append(np.column_stack([batch.rows, batch.points, circle]))
    table = np.concatenate(parts)
    rows, station, target, circle = table[np.argsort(table[:, 0])].T
    own, sight = snapshot.rows, station * len(snapshot.points.ids) + target
    return Sightings(rows, station, target, sight, own.file[rows], own.value[rows], own.use[rows], circle)


def constant_of(snapshot: Snapshot, name: str) -> np.ndarray:
    """(rows,) a constant of the pointings' rows; NaN where it is not given."""
    column = np.full(snapshot.row_count, np.nan)
    for batch in snapshot.batches:
        for constant, given in zip(batch.kind.constants, batch.constants, strict=True):
            if constant.name == name and reading_of(batch.kind):
                column[batch.rows[:, 0]] = given
    return column


def with_constants(snapshot: Snapshot, columns: dict[str, np.ndarray], warnings: Sequence[str] = ()) -> Snapshot:
    """The snapshot with these (rows,) constants on the pointings' rows, and with these warnings."""
    batches = []
    for batch in snapshot.batches:
        constants = tuple(
            columns[constant.name][batch.rows[:, 0]] if constant.name in columns and reading_of(batch.kind) else given
            for constant, given in zip(batch.kind.constants, batch.constants, strict=True)
        )
        batches.append(dataclasses.replace(batch, constants=constants))
    new = [text for text in warnings if text not in snapshot.warnings]
    return dataclasses.replace(snapshot, batches=tuple(batches), warnings=(*snapshot.warnings, *new))


def numbered(*keys: np.ndarray) -> np.ndarray:
    """(n,) numbers from 0 that are equal where all these keys are."""
    order = np.lexsort(keys)
    numbers = np.zeros(len(order), int)
    numbers[order[1:]] = np.cumsum(np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0))
    return numbers


def ranks(group: np.ndarray) -> np.ndarray:
    """(n,) how many earlier members each one's group has."""
    order, rank = np.argsort(group, kind="stable"), np.empty(len(group), int)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank


def _total(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(n,) the sum over each one's group."""
    return np.bincount(group, values)[group]


@dataclass(frozen=True)
class Pairing:
    """Which rows of two readings belong together: those with the same number.

    A number with one row of each reading is a pointing. One with more is as far as their pointings can be told apart.
    """

    own: np.ndarray
    other: np.ndarray

    def offered(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each own row, the least and the greatest of the other rows' values; NaN if none has one."""
        lowest, highest = np.full((2, len(self.own) + len(self.other)), np.nan)
        np.fmin.at(lowest, self.other, values)
        np.fmax.at(highest, self.other, values)
        return lowest[self.own], highest[self.own]

    def agreed(self, values: np.ndarray) -> np.ndarray:
        """For each own row, the value on which the other rows agree, or else NaN."""
        lowest, highest = self.offered(values)
        return np.where(lowest == highest, lowest, np.nan)


def pairing_of(own: Sightings, other: Sightings) -> Pairing:
    """Where a file has both readings of a sight equally often, the n-th goes with the n-th.

    Other rows go with their neighbours if the station is booked pointing by pointing, or else with the rest of their
    sight in their file, or at last in all files.
    """
    rows, station, sight, file = _joined(own, other, "rows", "station", "sight", "file")
    is_own, number = np.arange(len(rows)) < len(own), np.full(len(rows), -1)
    in_file, set_up, order = numbered(sight, file), numbered(station, file), np.argsort(rows)
    run = np.zeros(len(rows), int)
    run[order[1:]] = np.cumsum(np.diff(in_file[order]) != 0)
    is_mixed = (_total(run, is_own) > 0) & (_total(run, ~is_own) > 0)
    # Where one reading's list ends and the other's begins, two rows of a sight may be neighbours by chance.
    mixed_runs = _total(set_up, is_mixed / _total(run, np.ones(len(run))))
    scarcer = np.minimum(_total(set_up, is_own), _total(set_up, ~is_own))
    is_booked_so = (mixed_runs > 1.5) & (_total(set_up, is_mixed) > scarcer)
    for block, may, only_equal in (
        (in_file, True, True),
        (run, is_booked_so, False),
        (in_file, ~is_booked_so, False),
        (numbered(sight), ~is_booked_so, False),
    ):
        is_open = (number < 0) & may
        owns, others = _total(block, is_open & is_own), _total(block, is_open & ~is_own)
        taken = np.flatnonzero(is_open & ((owns == others) if only_equal else (owns > 0) & (others > 0)))
        rank = np.where(owns[taken] == others[taken], ranks(2 * block[taken] + is_own[taken]), 0)
        number[taken] = number.max(initial=-1) + 1 + numbered(block[taken], rank)
    number[number < 0] = number.max(initial=-1) + 1 + np.arange((number < 0).sum())
    return Pairing(number[is_own], number[~is_own])


def with_shared(snapshot: Snapshot, coordinates: np.ndarray) -> Snapshot:
    """The snapshot with the faces and heights that rows take from their pointings, and warnings that say so.

    `coordinates` are (points, 3) starting values, with NaN where none are known.
    """
    if not any(reading_of(batch.kind) in (ZENITH, SLOPE) for batch in snapshot.batches):
        return snapshot
    readings = {reading: sightings_of(snapshot, reading) for reading in (ZENITH, SLOPE, DIRECTION)}
    heights, about_heights = _shared_heights(snapshot, readings)
    face, about_faces = _shared_faces(snapshot, readings[DIRECTION], readings[ZENITH], coordinates)
    return with_constants(snapshot, heights | {FACE: face}, [*about_faces, *about_heights])


def _shared_heights(snapshot: Snapshot, readings: dict[str, Sightings]) -> tuple[dict[str, np.ndarray], list[str]]:
    given = {name: constant_of(snapshot, name) for name in HEIGHTS}
    if not any((np.abs(column) > 0).any() for column in given.values()):
        return {}, []
    heights, warnings = {name: column.copy() for name, column in given.items()}, []
    zeniths, slopes = readings[ZENITH], readings[SLOPE]
    directions, of_slopes = readings[DIRECTION], pairing_of(slopes, zeniths)
    pairings = [(slopes, zeniths, of_slopes), (zeniths, slopes, Pairing(of_slopes.other, of_slopes.own))]
    if any(np.isfinite(column[directions.rows]).any() for column in given.values()):
        pairings += [(own, directions, pairing_of(own, directions)) for own in (zeniths, slopes)]

    def share() -> None:
        for column in heights.values():
            for own, other, pairing in pairings:
                is_blank = np.isnan(column[own.rows])
                column[own.rows[is_blank]] = pairing.agreed(column[other.rows])[is_blank]

    share()
    share()  # what one row has taken from a second goes on to the third
    _repeat_heights(zeniths, heights)
    share()
    in_space = np.sort(np.r_[zeniths.rows[zeniths.use], slopes.rows[slopes.use]])
    for name, column in heights.items():
        for own, other, pairing in pairings:
            lowest, highest = pairing.offered(column[other.rows])
            if len(open_ := np.flatnonzero(own.use & np.isnan(column[own.rows]) & (lowest < highest))):
                partners = snapshot.describe(other.rows[pairing.other == pairing.own[open_[0]]])
                cause = f"{name} is not given, and differs among the rows that may be of the same pointing: {partners}"
                raise snapshot.refusal(own.rows[open_[0]], f"{cause}. Give it here too")
        if len(taken := in_space[np.isnan(given[name][in_space]) & (np.abs(column[in_space]) > 0)]):
            warnings.append(
                f"{name} is not given, and was taken from another row of the same pointing, or of the same sight, for "
                f"{snapshot.describe(taken)}. If that is wrong, give {name} for each, also where it is 0."
            )
        warnings += _height_doubts(snapshot, name, column, zeniths, slopes, of_slopes)
    return heights, warnings


def borrowing_rows(given: Snapshot) -> np.ndarray:
    """(rows,) a mask of the used zenith angles and slope distances that take a height other than 0 from others."""
    readings = {reading: sightings_of(given, reading) for reading in (ZENITH, SLOPE, DIRECTION)}
    borrows = np.zeros(given.row_count, bool)
    for name, column in _shared_heights(given, readings)[0].items():
        borrows |= np.isnan(constant_of(given, name)) & (np.abs(column) > 0) & given.rows.use
    borrows[readings[DIRECTION].rows] = False
    return borrows


def _repeat_heights(zeniths: Sightings, heights: dict[str, np.ndarray]) -> None:
    """A later face or round with no heights takes those of the sight's last, if it repeats its zenith angle."""
    order = np.lexsort((zeniths.rows, zeniths.sight, zeniths.file))
    ordered = zeniths.take(order)
    has_any = np.any([np.isfinite(column[ordered.rows]) for column in heights.values()], axis=0)
    last = np.maximum.accumulate(np.where(has_any, np.arange(len(order)), 0))
    face_one = np.arccos(np.cos(ordered.value))
    repeats = (ordered.sight == ordered.sight[last]) & (ordered.file == ordered.file[last])
    repeats &= np.abs(face_one - face_one[last]) < _REPEATED
    for column in heights.values():
        column[ordered.rows[repeats]] = column[ordered.rows[last[repeats]]]


def _height_doubts(
    snapshot: Snapshot, name: str, column: np.ndarray, zeniths: Sightings, slopes: Sightings, pairing: Pairing
) -> list[str]:
    """Heights that differ within a pointing, and those that stay blank beside given ones."""
    doubts = []
    lowest, highest = pairing.offered(column[zeniths.rows])
    if len(differing := slopes.rows[slopes.use & ((column[slopes.rows] < lowest) | (column[slopes.rows] > highest))]):
        doubts.append(
            f"{name} differs from that of the same pointing's zenith angle for {snapshot.describe(differing)}. Each "
            "row keeps its own, which is right only if the distance was measured at another height."
        )
    # The instrument's height belongs to the set-up, and the target's to the sight.
    owner, others = ("station", "from this station") if name == HEIGHTS[0] else ("sight", "of this sight")
    rows, key, file, use = _joined(zeniths, slopes, "rows", owner, "file", "use")
    has_height = _total(numbered(key, file), np.abs(column[rows]) > 0) > 0
    if len(blank := np.sort(rows[use & np.isnan(column[rows]) & has_height])):
        doubts.append(
            f"{name} is not given, and so is 0, for {snapshot.describe(blank)}, although other rows {others} have "
            "one. Give it for each, also where it is 0."
        )
    return doubts


def zenith_faces(snapshot: Snapshot, zeniths: Sightings) -> np.ndarray:
    """(n,) the stated faces, or else those that the values show; NaN for a planned row with none."""
    stated = constant_of(snapshot, FACE)[zeniths.rows]
    shown = np.where(np.isnan(zeniths.value), np.nan, 1.0 + (np.mod(zeniths.value, 2 * np.pi) > np.pi))
    return np.where(np.isnan(stated), shown, stated)


def _shared_faces(
    snapshot: Snapshot, directions: Sightings, zeniths: Sightings, coordinates: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The faces of the sets that have a zenith angle in face II. Other sets are left to their type's own rule."""
    column, of_zenith = constant_of(snapshot, FACE), zenith_faces(snapshot, zeniths)
    if not len(directions) or not (of_zenith == 2).any():
        return column, []
    lowest, highest = pairing_of(directions, zeniths).offered(of_zenith)
    members = np.isin(directions.circle, directions.circle[highest == 2]) & np.isfinite(directions.value)
    own, lowest, highest = directions.take(members), lowest[members], highest[members]
    stated, paired = column[own.rows], np.where(lowest == highest, lowest, np.nan)
    face = _faces_in_sets(own, stated, paired, coordinates)
    column[own.rows] = np.where(np.isnan(stated), face, stated)

    warnings = []
    if len(second := own.rows[own.use & np.isnan(stated) & (face == 2)]):
        warnings.append(
            f"face is not given, and from the pointing's zenith angle or the data was taken as 2 for "
            f"{snapshot.describe(second)}. If these are reduced to face I already, reduce their zenith angles too."
        )
    if len(differing := own.rows[own.use & (np.abs(column[own.rows] - paired) > 0)]):
        warnings.append(
            f"The face of {snapshot.describe(differing)} is not that of the same pointing's zenith angle, as is "
            "stated or as the data show. That is right only if one of the two is reduced to face I. Check them."
        )
    target = numbered(own.circle, own.target)
    is_told = _total(target, np.isfinite(stated) | np.isfinite(paired)) > 0
    if len(untold := own.rows[own.use & (lowest < highest) & ~is_told]):
        warnings.append(
            f"The sight of {snapshot.describe(untold)} has zenith angles in both faces, and the order of the rows does "
            "not tell which of them belongs to it. Give its face."
        )
    return column, warnings


def _faces_in_sets(own: Sightings, stated: np.ndarray, paired: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """(n,) faces. The values tell them apart within a target, and the coordinates between the targets that have any.

    That leaves one choice for each such group of rows, on which their stated faces and their zenith angles vote.
    """
    target, circle = numbered(own.circle, own.target), numbered(own.circle)
    first = np.unique(target, return_index=True)[1][target]
    turn = np.cos(own.value - own.value[first])
    side = np.where(turn < -np.cos(FACE_TOLERANCE), -1.0, 1.0)
    # A reading that agrees with its target's first in neither face has a gross error, and decides for itself.
    group = np.where(np.abs(turn) > np.cos(FACE_TOLERANCE), target, len(own) + np.arange(len(own)))
    is_reduced = _total(group, side < 0) == 0
    is_reduced &= (_total(group, paired == 1) > 0) & (_total(group, paired == 2) > 0)
    is_one_face = (_total(group, paired == 2) == 0) & (_total(group, side < 0) == 0)
    # Where one target's directions are plainly reduced to face I, so are those of its set.
    in_reduced_set = (_total(circle, is_reduced) > 0) & (_total(circle, side < 0) == 0)
    paired = np.where(in_reduced_set, 1.0, paired)
    vote = np.nan_to_num(3 - 2 * paired) * np.where(is_one_face, _SURELY_ONE, _PAIRED)
    vote = np.where(np.isnan(stated), vote, _STATED * (3 - 2 * stated))

    sight = coordinates[own.target] - coordinates[own.station]
    orientation = np.arctan2(sight[:, 0], sight[:, 1]) - own.value
    doubled = np.nan_to_num(np.exp(2j * orientation))  # on which both faces agree
    agreement = np.cos(orientation - np.arctan2(_total(circle, doubled.imag), _total(circle, doubled.real)) / 2)
    is_placed = np.abs(agreement) > _CLEAR
    group, side = np.where(is_placed, 2 * len(own) + circle, group), np.where(is_placed, np.sign(agreement), side)
    vote += _FIRST * (ranks(group) == 0)
    return np.where(side * _total(group, side * vote) < 0, 2.0, 1.0)


def refuse_contradicted_faces(snapshot: Snapshot) -> None:
    """Refuse a stated face that the row's own zenith angle rules out, or every zenith angle of its sight and file."""
    zeniths = sightings_of(snapshot, ZENITH)
    if not len(zeniths):
        return
    face = zenith_faces(snapshot, zeniths)
    if len(wrong := np.flatnonzero(zeniths.use & (np.sin(zeniths.value) * (3 - 2 * face) < -FACE_TOLERANCE))):
        own = face[wrong[0]]
        cause = f"its face is {own:g}, but its value lies {'beyond' if own == 1 else 'below'} half a turn"
        raise snapshot.refusal(zeniths.rows[wrong[0]], f"{cause}, as in face {3 - own:g}. Correct the one or the other")
    directions = sightings_of(snapshot, DIRECTION)
    stated = constant_of(snapshot, FACE)[directions.rows]
    if np.isnan(stated).all():
        return
    block = numbered(*_joined(directions, zeniths, "sight", "file"))
    in_file = Pairing(block[: len(directions)], block[len(directions) :])
    of_zeniths = in_file.agreed(np.where(zeniths.use, face, np.nan))
    is_other = np.abs(stated - of_zeniths) > 0
    is_paired = np.isfinite(pairing_of(directions, zeniths).agreed(face))
    if len(wrong := np.flatnonzero(directions.use & is_paired & (_total(in_file.own, ~is_other) == 0))):
        row, partner = directions.rows[wrong[0]], zeniths.rows[zeniths.use & (in_file.other == in_file.own[wrong[0]])]
        cause = (
            f"{snapshot.name_of(row)} has face {stated[wrong[0]]:g}, but {snapshot.describe(partner[:1])} of the same "
            f"pointing is in face {of_zeniths[wrong[0]]:g}. Correct the face, or reduce both readings to face I"
        )
        raise InputError(located(snapshot.place_of(row), cause))
