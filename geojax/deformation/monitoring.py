"""`compare_series`: how the points move through a dated series of epochs."""

import dataclasses
import datetime
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from numbers import Real
from typing import Any

import numpy as np

from geojax.deformation.comparing import Given, epochs_of, finding_of, named_points
from geojax.deformation.comparison import Finding
from geojax.deformation.congruence import Judge, one_among
from geojax.deformation.differences import Pairing
from geojax.deformation.epochs import Epoch, Variances, common_variances
from geojax.deformation.series import Series, Watch, content_of
from geojax.deformation.velocities import Displacements, Velocities
from geojax.errors import GeojaxError, InputError, NoSolutionError
from geojax.estimators.base import Estimator
from geojax.estimators.snooping import DataSnooping
from geojax.linalg.threads import one_thread
from geojax.progress import showing_progress
from geojax.quality.precision import fisher_limit

_YEAR = datetime.timedelta(days=365.25)
_YEAR_2000 = datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC)


def compare_series(
    epochs: Mapping[Any, Given],
    estimator: Estimator | DataSnooping | None = None,
    *,
    alarm: float | None = None,
    stable: Sequence[str] | None = None,
    freedom: str | None = None,
    confidence: float | None = None,
    precision_scale: str | None = None,
) -> Series:
    """Follow each point from the first epoch that has it through the later ones, and find its velocity with a test.

    Args:
        epochs: two or more independent ones, each as `compare` takes it, by their dates in any order. A date is a
            `date`, a `datetime`, a text such as "2026-03-01" or "2026-03-01T14:30", or a decimal year.
        alarm: the most that a point may move from its first place, in metres.
        estimator, stable, freedom, confidence, precision_scale: as for `compare`.

    Example:
        series = compare_series({"2025-04-01": "a.csv", "2025-10-01": "b.csv", "2026-04-01": "c.csv"}, alarm=0.010)
        series.points.velocity_height  # in metres a year
    """
    if alarm is not None and not (isinstance(alarm, Real) and 0 < alarm < math.inf):
        raise InputError(f"alarm is a length in metres above 0, not {alarm!r}")
    dates, years, given = _in_order(epochs)
    with showing_progress(), one_thread():
        names = [f"the epoch of {date}" for date in dates]
        opened, confidence, remarks = epochs_of(given, names, estimator, freedom, confidence, precision_scale)
        variances = common_variances(opened, confidence)
        variances = dataclasses.replace(variances, warnings=(*remarks, *variances.warnings))
        named = named_points(stable, opened)
        watch = _watched(opened, dates, years, variances, named, freedom, confidence)
        content = content_of(watch, _latecomers(watch, named, freedom), alarm)
        return Series(content, [file for epoch in opened for file in epoch.files])


def _in_order(epochs: Mapping[Any, Given]) -> tuple[list[str], np.ndarray, list[Given]]:
    """The dates as texts, the years since the first, and the epochs."""
    if not isinstance(epochs, Mapping) or len(epochs) < 2:
        raise InputError("a series needs two or more epochs by their dates, as in {'2026-03-01': first, ...}")
    dates = sorted(epochs, key=_year)
    years = np.array([_year(date) for date in dates])
    if (same := np.flatnonzero(np.diff(years) == 0)).size:
        raise InputError(f"two epochs have one date, {dates[same[0]]} and {dates[same[0] + 1]}: add the time of day")
    return list(map(str, dates)), years - years[0], [epochs[date] for date in dates]


def _year(date: Any) -> float:
    """In Julian years. A time with no zone counts as UTC."""
    if not isinstance(date, Real):
        with suppress(ValueError):
            moment = datetime.datetime.fromisoformat(str(date))
            return 2000 + (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _YEAR_2000) / _YEAR
    with suppress(TypeError, ValueError):
        if 1000 < float(date) < 3000:  # so that 1.3, for the first of March, is not taken for a year
            return float(date)
    raise InputError(
        f"{date!r} is not a date: write it as 2026-03-01 or 2026-03-01T14:30, or as a year such as 2026.16"
    )


@contextmanager
def _between(first: str, second: str) -> Iterator[None]:
    try:
        yield
    except GeojaxError as error:
        raise type(error)(f"between the epochs of {first} and {second}: {error}") from None


def _watched(
    epochs: list[Epoch],
    dates: list[str],
    years: np.ndarray,
    variances: Variances,
    named: set[str] | None,
    freedom: str | None,
    confidence: float,
) -> Watch:
    """The points that are stable throughout, and the velocities against them."""
    # The epochs share the significance, or a long series would leave no point stable.
    each_confidence = 1 - (1 - confidence) / (len(epochs) - 1)
    pairings, findings = [], []
    for epoch, date, scale in zip(epochs[1:], dates[1:], variances.scales[1:], strict=True):
        with _between(dates[0], date):
            pairings.append(Pairing(epochs[0], epoch, (variances.scales[0], scale), freedom))
            findings.append(finding_of(pairings[-1], named, variances.dof, each_confidence))
    displacements = Displacements(epochs[0], variances.scales[0], pairings, [f.judge.differences for f in findings])
    followed, candidates, moved, weak = np.zeros((4, len(epochs[0].ids)), bool)
    for pairing, finding in zip(pairings, findings, strict=True):
        followed[pairing.numbers] = True
        candidates[pairing.numbers] |= finding.candidates
        if finding.stable is not None:
            moved[pairing.numbers] |= finding.candidates & ~finding.stable
            weak[pairing.numbers] |= finding.stable & ~finding.datum

    def tested(moved: np.ndarray) -> tuple[list[Finding], Velocities, np.ndarray]:
        """In the datum of the other candidates."""
        stable = candidates & ~moved
        now = [
            _in_datum(f, stable[p.numbers], weak[p.numbers], confidence)
            for p, f in zip(pairings, findings, strict=True)
        ]
        velocities = displacements.velocities(years[1:], [finding.datum for finding in now])
        return now, velocities, _excess(velocities, pairings, now, one_among(int(candidates.sum()), confidence))

    # The pairs only give a datum to start from. Chance in the first epoch shows in all of them, and a point can creep
    # too slowly for any one, so the whole series decides.
    moved &= tested(moved)[2] > 1
    is_free = any(finding.judge.differences.motions.size for finding in findings)
    while True:
        final, velocities, excess = tested(moved)
        if not (failing := candidates & ~moved & (excess > 1)).any():
            break
        # In a free datum the worst point drags the others along, so it goes alone.
        moved |= failing & (excess >= excess[failing].max()) if is_free else failing
    moved |= ~candidates & (excess > 1)
    compared = np.any(displacements.compared, axis=0)
    frame = epochs[0].coordinates, np.tile(np.eye(3), (len(moved), 1, 1))
    outcome = compared, candidates, moved, velocities, followed
    return Watch(epochs, dates, years, variances, pairings, final, *outcome, *frame)


def _latecomers(series: Watch, named: set[str] | None, freedom: str | None) -> Iterator[Watch]:
    """For each later epoch in which points begin: their own series, in the datum that the first epoch's points give."""
    followed = set(np.array(series.epochs[0].ids, object)[series.followed])
    for begin, first in enumerate(series.epochs[1:-1], 1):
        new = _determined(first) - followed
        later = [k for k in range(begin + 1, len(series.epochs)) if new & _determined(series.epochs[k])]
        pairs = {k: pair for k in later if (pair := _on_the_datum(series, begin, k, freedom))}
        if pairs:
            watch = _late_watch(series, begin, pairs, new, named)
            followed.update(np.array(first.ids, object)[watch.followed])
            yield watch


def _determined(epoch: Epoch) -> set[str]:
    return set(np.array(epoch.ids, object)[np.isfinite(epoch.coordinates).any(axis=1)])


def _on_the_datum(series: Watch, one: int, other: int, freedom: str | None) -> tuple[Pairing, Finding] | None:
    """Two later epochs, on the datum points that both have. None if those are too few, or all is fixed."""
    scales, judge = series.variances.scales, series.findings[0].judge
    ones, others = (
        set(np.array(series.pairings[k - 1].ids, object)[series.findings[k - 1].datum]) for k in (one, other)
    )
    with _between(series.dates[one], series.dates[other]), suppress(NoSolutionError):
        pairing = Pairing(series.epochs[one], series.epochs[other], (scales[one], scales[other]), freedom)
        datum = np.array([name in ones and name in others for name in pairing.ids]) & pairing.compared.any(axis=1)
        if not pairing.freedoms or datum.any():
            judge = Judge(pairing.differences(datum), judge.dof, judge.confidence)
            if judge.differences.closes_datum(datum):
                is_stable = all(series.findings[k - 1].stable is not None for k in (one, other))
                stable = datum if is_stable else None
                return pairing, Finding(judge, judge.congruence(datum), datum, False, stable, datum)
    return None


def _late_watch(
    series: Watch, begin: int, pairs: dict[int, tuple[Pairing, Finding]], new: set[str], named: set[str] | None
) -> Watch:
    """The `new` points of the epoch `begin` are tested like the first epoch's, but never serve in the datum."""
    first, numbers = series.epochs[begin], [begin, *pairs]
    pairings, findings = [pair[0] for pair in pairs.values()], [pair[1] for pair in pairs.values()]
    followed = np.zeros(len(first.ids), bool)
    for pairing in pairings:
        followed[pairing.numbers] = [name in new for name in pairing.ids]
    candidates = followed & np.array([named is None or name in named for name in first.ids])
    differences, years = [finding.judge.differences for finding in findings], series.years[numbers]
    displacements = Displacements(first, series.variances.scales[begin], pairings, differences)
    velocities = displacements.velocities(years[1:] - years[0], [finding.datum for finding in findings])
    confidence = one_among(int(series.candidates.sum() + candidates.sum()), findings[0].judge.confidence)
    moved = _excess(velocities, pairings, findings, confidence) > 1
    frame = series.pairings[begin - 1].into_first_frame(first.coordinates, series.findings[begin - 1].datum)
    epochs, dates = [series.epochs[k] for k in numbers], [series.dates[k] for k in numbers]
    outcome = np.any(displacements.compared, axis=0), candidates, moved, velocities, followed
    return Watch(epochs, dates, years, series.variances, pairings, findings, *outcome, *frame)


def _in_datum(finding: Finding, stable: np.ndarray, weak: np.ndarray, confidence: float) -> Finding:
    """With the points that are stable throughout. An epoch that has too few of them keeps its own datum."""
    differences, stable = finding.judge.differences, stable & finding.candidates
    finding = dataclasses.replace(finding, judge=Judge(differences, finding.judge.dof, confidence))
    if finding.stable is None or not differences.closes_datum(stable & ~weak):
        return finding
    return dataclasses.replace(finding, stable=stable, datum=stable & ~weak)


def _excess(velocities: Velocities, pairings: list[Pairing], findings: list[Finding], confidence: float) -> np.ndarray:
    """Each point's largest statistic over its limit: of its velocity, of what that leaves, and of one displacement."""
    dof, excess = findings[0].judge.dof, np.zeros(len(velocities.rank))
    for squares, rank in ((velocities.squares, velocities.rank), (velocities.misfit, velocities.misfit_rank)):
        excess = np.fmax(excess, squares / (rank.clip(1) * fisher_limit(rank.clip(1), dof, confidence)))
    for pairing, finding in zip(pairings, findings, strict=True):
        judge = Judge(finding.judge.differences, dof, 1 - (1 - confidence) / len(findings))
        excess[pairing.numbers] = np.fmax(excess[pairing.numbers], np.divide(*judge.singles(finding.datum)))
    return excess
