"""The vertical index error and the collimation error, which become unknowns where readings in two faces show them.

Such an error moves the two faces apart and leaves their mean right. Without its unknown, a test would take it for a
gross error in one face, and removing that face would put the whole of it into the coordinates.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from geojax.network.pointings import (
    DIRECTION,
    FACE,
    FACE_TOLERANCE,
    HEIGHTS,
    STEEPEST,
    ZENITH,
    Pairing,
    Sightings,
    constant_of,
    numbered,
    pairing_of,
    ranks,
    reading_of,
    sightings_of,
)
from geojax.network.readings import completed
from geojax.network.records import Batch
from geojax.network.snapshot import Parameters, Snapshot
from geojax.observations.arguments import ConstantArgument, ParameterArgument
from geojax.observations.definition import ObservationType
from geojax.solver.linearisation import wrapped
from geojax.units import ANGLE

_ERRORS = {ZENITH: ("index_error", "a vertical index error"), DIRECTION: ("collimation_error", "a collimation error")}
_SIGNIFICANCE = 0.001  # as for one observation, so that the error shows before a test would remove a face
_CONFIRMED = 2.58  # sigmas, or 1 %: the other pairs must show the error too, without the one that shows it most
_CLIPPED = 3.0  # sigmas from the median; a pair beyond that has a gross error, and counts as if it lay there
_SCATTER_FROM = 4  # pairs; fewer say nothing of their own scatter


class _WithError(ObservationType):
    """A type with its instrument's error as a last parameter, and that error's factor as a last constant."""

    def __init__(self, plain: ObservationType) -> None:
        vars(self).update(vars(plain))
        self.plain = plain
        name = _ERRORS[str(plain.measures)][0]
        self.parameters = (*plain.parameters, ParameterArgument(name, ANGLE, 0.0, None))
        self.constants = (*plain.constants, ConstantArgument(f"{name}_factor", None, 1.0))

    def __reduce__(self) -> Any:
        return _with_error, (self.plain,)

    def predict(self, unknowns: jax.Array, constants: Sequence[jax.Array]) -> jax.Array:
        """The index error adds to both faces' readings. The collimation error changes its sign with the face."""
        face = constants[[constant.name for constant in self.constants].index(FACE)]
        sign = 3 - 2 * face if self.plain.measures == DIRECTION else 1
        return self.plain.predict(unknowns[:-1], constants[:-1]) + sign * constants[-1] * unknowns[-1]


@functools.cache
def _with_error(plain: ObservationType) -> ObservationType:
    """One for each type, so that it is compiled once."""
    return _WithError(plain)


@dataclass(frozen=True)
class _Pairs:
    """Readings of one sight in both faces, by their places among the sightings, and the error that each pair shows."""

    one: np.ndarray
    two: np.ndarray
    error: np.ndarray
    sigma: np.ndarray


def with_instrument_errors(given: Snapshot) -> Snapshot:
    """The network with an unknown for each significant index or collimation error, and warnings that name them."""
    if any(isinstance(batch.kind, _WithError) for batch in given.batches):
        return given
    readings = {reading: sightings_of(given, reading) for reading in _ERRORS}
    if all(np.diff(np.sort(own.sight)).all() for own in readings.values()):
        return given
    complete = completed(given, given.points.coordinates)
    face = constant_of(complete, FACE)
    for reading, own in readings.items():
        if not len(own):
            continue
        sense, zeniths = 3 - 2 * face[own.rows], readings[ZENITH]
        if reading == ZENITH:
            keys, factor = [np.nan_to_num(constant_of(complete, name)[own.rows]) for name in HEIGHTS], np.ones(len(own))
            directions = readings[DIRECTION]
            circle = np.nan_to_num(pairing_of(own, directions).agreed(directions.circle), nan=-1)
            face_one, effect, height = sense * own.value, sense, keys[0]
        else:
            factor = _collimation_factors(own, zeniths, sense, face[zeniths.rows])
            keys, circle = [own.circle], own.circle
            face_one, effect, height = own.value - np.pi * (sense < 0), sense * factor, np.zeros(len(own))
        # A set may be another instrument's, so its readings pair among themselves. Sets of one face each have no such
        # pair, and are taken together.
        in_set = numbered(own.station, own.file, height, circle)
        within = _pairs_of(given, own, [*keys, in_set], face_one, effect)
        in_set[~np.isin(in_set, in_set[within.one])] = -1
        pairs = _pairs_of(given, own, [*keys, in_set], face_one, effect)
        station = numbered(own.station, own.file)
        groups = [own.file, station, numbered(station, height), numbered(station, height, in_set)]
        given = _with_unknowns(given, reading, own, pairs, factor, groups)
    return given


def _collimation_factors(own: Sightings, zeniths: Sightings, sense: np.ndarray, zenith_face: np.ndarray) -> np.ndarray:
    """(n,) 1 / sin z, or 1 with no zenith angle. It is negative for a reading of face II that is reduced to face I."""
    pairing = pairing_of(own, zeniths)
    sine = np.nan_to_num(np.mean(pairing.offered(np.abs(np.sin(zeniths.value))), axis=0), nan=1.0)
    is_reduced = (pairing.agreed(zenith_face) == 2) & ~np.isin(own.circle, own.circle[sense < 0])
    return np.where(is_reduced, -1.0, 1.0) / np.maximum(sine, STEEPEST)


def _pairs_of(
    given: Snapshot, own: Sightings, keys: list[np.ndarray], face_one: np.ndarray, effect: np.ndarray
) -> _Pairs:
    """A sight's n-th reading in face I with its n-th in face II. `effect` is that of a unit error on `face_one`."""
    sigma = given.rows.sigma[own.rows]  # without the centring errors, which both faces share
    usable = np.flatnonzero(own.use & np.isfinite(face_one) & (sigma > 0))
    sight, is_two = numbered(own.sight, *keys)[usable], effect[usable] < 0
    pair = numbered(sight, ranks(2 * sight + is_two))
    _, one, two = np.intersect1d(pair[~is_two], pair[is_two], return_indices=True)
    one, two = usable[~is_two][one], usable[is_two][two]
    difference, span = wrapped(face_one[one] - face_one[two], 2 * np.pi), effect[one] - effect[two]
    kept = np.abs(difference) < FACE_TOLERANCE
    return _Pairs(one[kept], two[kept], (difference / span)[kept], (np.hypot(sigma[one], sigma[two]) / span)[kept])


def _common_error(error: np.ndarray, sigma: np.ndarray, tests: int = 1) -> float | None:
    """The error that most pairs agree on, if their winsorised mean is significant among so many tests."""
    if len(error) < 2:
        return None
    middle = np.sort(error)[[(len(error) - 1) // 2, len(error) // 2]]
    median = middle[np.abs(middle).argmin()]
    if len(error) >= _SCATTER_FROM:  # the given sigmas may be too small
        sigma = sigma * max(1.0, np.median(np.abs(error - median) / sigma) / ndtri(0.75))
    weight = sigma**-2
    weighted = weight * np.clip(error, median - _CLIPPED * sigma, median + _CLIPPED * sigma)
    total = weighted.sum()
    without_each = np.sign(total) * (total - weighted) / np.sqrt(np.maximum(weight.sum() - weight, weight.min()))
    is_significant = abs(total) / np.sqrt(weight.sum()) > -ndtri(_SIGNIFICANCE / 2 / tests)
    mean = np.average(error, weights=weight * (np.abs(error - median) <= _CLIPPED * sigma))
    return float(mean) if is_significant and without_each.min() > _CONFIRMED else None


def _instruments(
    pairs: _Pairs, members: np.ndarray, levels: list[np.ndarray], around: float, tests: int
) -> Iterator[tuple[np.ndarray, float]]:
    """The groups of pairs that share an error other than `around`: their members, and that error.

    `levels` number the pairs by ever smaller groups. A group that differs from the rest gets an error of its own.
    """

    def excess(among: np.ndarray) -> float | None:
        return _common_error(pairs.error[among] - around, pairs.sigma[among], tests)

    common, rest = excess(members), members
    if levels:
        order = members[np.argsort(levels[0][members], kind="stable")]
        groups = np.split(order, np.flatnonzero(np.diff(levels[0][order])) + 1)
        if len(groups) == 1:
            yield from _instruments(pairs, members, levels[1:], around, tests)
            return
        base = around + (common or 0.0)
        found = [one for group in groups for one in _instruments(pairs, group, levels[1:], base, tests * len(groups))]
        yield from found
        rest = np.setdiff1d(members, np.concatenate([members[:0], *(one[0] for one in found)]))
    if (common := excess(rest)) is not None:
        yield rest, around + common


def _with_unknowns(
    given: Snapshot, reading: str, own: Sightings, pairs: _Pairs, factor: np.ndarray, groups: list[np.ndarray]
) -> Snapshot:
    """One unknown serves all set-ups that agree on the error. It acts on all their rows, also those of one face.

    `groups` number the sightings by file, by station, by instrument height and by set-up, each within the one before.
    """
    if not len(pairs.one):
        return given
    set_up, (argument, words) = groups[-1], _ERRORS[reading]
    levels = [group[pairs.one] for group in groups]
    found = list(_instruments(pairs, np.arange(len(pairs.one)), levels, 0.0, 1))
    # A set-up that differs from the others may do so by having no error.
    found = [one for one in found if _common_error(pairs.error[one[0]], pairs.sigma[one[0]]) is not None]
    if given.conventions.instrument_errors is False:
        told = [
            f"Pairs of faces, such as {given.describe(own.rows[pairs.one[members[:1]]])}, show {words} of about "
            f"{given.units.angle.small_text(error)}. As the files ask, it is not estimated: it raises sigma0, and only "
            "the mean of both faces is free of it, so leave out both or neither."
            for members, error in found
        ]
        return dataclasses.replace(given, warnings=(*given.warnings, *told))
    unknown, first = np.full(given.row_count, -1), len(given.parameters.names) + 1
    names: list[str] = []
    warnings, size = [], given.units.angle.small_text
    unexplained = pairs.error.copy()
    for members, error in found:
        unexplained[members] -= error
        set_ups = set_up[np.r_[pairs.one[members], pairs.two[members]]]
        unknown[own.rows[np.isin(set_up, set_ups)]] = first + len(names)
        row, place = own.rows[pairs.one[members]].min(), pairs.one[members[0]]
        name = f"{given.batches[given.addresses[row, 0]].kind.name}.{argument}"
        if len(found) > 1 and len(set(own.station[pairs.one[members]])) == 1:
            name += f" at {given.points.ids[own.station[place]]}"
        while name in (*names, *given.parameters.names):
            name += "'"
        names.append(name)
        warnings.append(
            f"{len(members):,} pairs of readings in both faces, such as {given.describe([row])}, show {words} of "
            f"about {size(error)}. It is estimated as the parameter {name!r}, for all such rows of their set-ups."
        )
    is_paired = np.isin(set_up, set_up[np.r_[pairs.one, pairs.two]])
    unpaired = own.take(~is_paired)
    taken = np.full(len(unpaired), np.nan)
    for group in (groups[2], groups[1]):  # the same instrument height is the better sign of the same instrument
        agreed = Pairing(group[~is_paired], group[is_paired]).agreed(unknown[own.rows[is_paired]])
        taken = np.where(np.isnan(taken), agreed, taken)
    unknown[unpaired.rows] = np.nan_to_num(taken, nan=-1)
    if len(alike := unpaired.rows[unpaired.use & (taken >= 0)]):
        warnings[-1] += f" Sets with no such pair take their station's error, as for {given.describe(alike, 2)}."
    if found and len(bare := unpaired.rows[unpaired.use & np.isnan(taken)]):
        warnings[-1] += f" Set-ups with no such pair stay uncorrected, as for {given.describe(bare, 2)}."
    is_alone = np.bincount(levels[-1])[levels[-1]] == 1
    if len(odd := np.flatnonzero(is_alone & (np.abs(unexplained) > -ndtri(_SIGNIFICANCE / 2) * pairs.sigma))):
        warnings.append(
            f"The two faces of {given.describe(own.rows[pairs.one[odd]])} disagree, as with {words} of "
            f"{size(pairs.error[odd[0]])}. One pair cannot tell that from a gross error, and if it is the "
            "instrument's, only the mean of both faces is right. Read a second pair before you leave out either face."
        )
    given = dataclasses.replace(given, warnings=(*given.warnings, *warnings))
    if not found:
        return given

    # The first new parameter is the zero at which the other rows' error is held.
    old, factors = given.parameters, np.ones(given.row_count)
    factors[own.rows] = factor
    parameters = Parameters(
        [*old.names, None, *names],
        np.r_[old.values, 0.0, [error for _, error in found]],
        np.r_[old.fixed, True, np.zeros(len(names), bool)],
        [*old.quantities, None, *[ANGLE] * len(names)],
        np.r_[old.datum, np.zeros(1 + len(names), bool)],
    )
    batches = [
        Batch(
            _with_error(batch.kind),
            batch.points,
            np.column_stack([batch.parameters, np.maximum(unknown[batch.rows], first - 1)]),
            (*batch.constants, factors[batch.rows[:, 0]]),
            batch.rows,
        )
        if reading_of(batch.kind) == reading
        else batch
        for batch in given.batches
    ]
    return dataclasses.replace(given, parameters=parameters, batches=tuple(batches))
