"""Where an adjustment asks for hints. A healthy network shows no symptom, and then nothing is tried."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from geojax.adjustment.fitting import Fit
from geojax.diagnosis import conventions, flatness, heights, ids, readings
from geojax.diagnosis.evidence import (
    TRIAL_ROWS,
    neighbourhood,
    sight_lengths,
    sketch_at,
    sketch_of,
    stray_points,
    trial,
)
from geojax.diagnosis.sigmas import sigma_hints
from geojax.errors import GeojaxError, NoSolutionError
from geojax.estimators.losses import Biber
from geojax.network.conditions import condition_batches
from geojax.network.snapshot import Snapshot
from geojax.starting_values.budget import limited

HINT = "Hint: "

# A slip leaves a residual of at least so many sigmas, and of so many metres plus this share of its sight.
_SIGMAS, _METRES, _SHARE = 20.0, 0.01, 1e-3
# The budget of work. Under the right supposition a search needs no second attempt, and under a wrong one none helps.
_SEARCHES, _FURTHER_ATTEMPTS = 24, 6
_LOOSE_ENDS = 20  # if more rows are left out, a gross error may have bent the network out of shape
_SHARE_IF_LARGE, _LARGE = 3e-3, 20_000  # a large network always has some ordinary gross errors of that size


def hints_for(given: Snapshot, fit: Fit) -> list[str]:
    """Warnings for the slips that the evidence points to."""
    return _hints(given, fit)


@contextmanager
def hinting(given: Snapshot) -> Iterator[None]:
    """Adds hints to the error of an adjustment that fails."""
    try:
        yield
    except NoSolutionError as error:
        raise NoSolutionError("\n".join([str(error), *_hints(given, None)])) from None


def _hints(given: Snapshot, fit: Fit | None) -> list[str]:
    hints: list[str] = []
    if condition_batches(given):  # the slips that are tried are those of a survey's field book
        return hints
    # A mended network may be refused, which only speaks against the mending.
    with np.errstate(all="ignore"), suppress(GeojaxError), limited(_SEARCHES, _FURTHER_ATTEMPTS):
        # These spoil the whole network, and would be mistaken for other slips.
        if flat := flatness.geocentric_vector_hints(given, fit) or (flatness.zone_hints(given, fit) if fit else []):
            return [HINT + hint for hint in flat]
        hints += flatness.map_scale_hints(given, fit) if fit is not None else []
        hints += sigma_hints(given, fit)
        if fit is None:
            hints += ids.unobserved_hints(given)
        else:
            hints += ids.loose_end_hints(given, fit) + ids.twin_hints(given, fit)
            hints += heights.blank_height_hints(given, fit)
        seeds = _worst_at_the_start(given) if fit is None else _troubled_points(given, fit)
        slips = _slips(neighbourhood(given, seeds), fit) if len(seeds) else []
        if not slips and len(rows := conventions.beyond_the_circle(given)):
            piece = neighbourhood(given, _points_of(given, rows[0]))
            slips = conventions.overfull_circle_hints(piece, rows[piece.rows.use[rows]])
        hints += slips or (conventions.unchecked_packed_hints(given) if fit is not None else [])
    return [HINT + hint for hint in hints]


def _slips(piece: Snapshot, fit: Fit | None) -> list[str]:
    """The first kind of slip that explains the trouble."""
    if not piece.rows.use.any():
        return []
    # Trying the slips that spoil many observations takes a search each, so ordinary gross errors are ruled in first.
    if fit is not None and (robust := _with_lone_errors(piece, fit)) is not None:
        return (
            readings.face_hints(robust.snapshot, sketch_at(robust.snapshot, robust.solution.at.state))
            or conventions.packed_hints(piece)
            or ids.wrong_target_hints(piece, _gross_errors(robust))
            or readings.reading_hints(robust) + ids.wrong_point_hints(robust)
        )
    sketch = sketch_of(piece)
    is_calm = fit is not None and np.abs(fit.solution.at.residual).max() < _SIGMAS and not fit.removed
    # What the greater part of a network confirms is in the right units, whatever keeps the rest from being placed.
    is_confirmed = fit is not None and is_calm and fit.solution.dof > sketch.unplaced.sum()
    if is_confirmed and not sketch.contradicted.any() and not len(stray_points(piece, sketch.state)):
        return []
    sketches = [sketch, sketch_of(piece, distrust=False)] if sketch.contradicted.any() else [sketch]
    if hints := readings.face_hints(piece, min(sketches, key=lambda one: (one.contradicted | one.unplaced).sum())):
        return hints
    if hints := conventions.convention_hints(piece, sketch) or conventions.packed_hints(piece):
        return hints
    if is_calm and not sketch.contradicted.any():
        return []
    errors = np.where(sketch.contradicted, np.abs(sketch.misclosure) / sketch.slack, 0.0)
    if hints := ids.wrong_target_hints(piece, errors):
        return hints
    robust = fit if fit is not None and fit.loss is not None else _robust_from(piece, sketch.state)
    if robust is None:
        return []
    hints = readings.reading_hints(robust) + ids.wrong_point_hints(robust)
    return hints or ([] if fit is None else readings.culprit_hints(fit, robust))


def _gross_errors(robust: Fit) -> np.ndarray:
    """(rows,) in sigmas; 0 for a row that fits."""
    errors = np.zeros(robust.snapshot.row_count)
    errors[robust.solution.problem.rows] = np.abs(robust.solution.at.residual)
    return np.where(errors > readings.GROSS, errors, 0.0)


def _with_lone_errors(piece: Snapshot, fit: Fit) -> Fit | None:
    """A robust fit, if it misses only a few rows, and not most of any type's or any fixed point's."""
    if fit.left_out:
        return None
    robust = fit if fit.loss is not None else _robust_from(piece, fit.solution.at.state)
    if robust is None or len(stray_points(piece, robust.solution.at.state)):
        return None
    solution, fixed = robust.solution, np.any(piece.points.fixed, axis=1)
    missed = np.zeros(piece.row_count, bool)
    missed[solution.problem.rows] = np.abs(solution.at.residual) > _SIGMAS
    balance = np.zeros(len(fixed))
    for batch in piece.batches:
        votes = (2.0 * missed[batch.rows] - piece.rows.use[batch.rows]).sum(axis=1)
        if votes.sum() > 0:
            return None
        np.add.at(balance, batch.points, votes[:, None])
    return robust if missed.sum() <= max(1, solution.dof // 4) and not (balance[fixed] > 0).any() else None


def _troubled_points(given: Snapshot, fit: Fit) -> np.ndarray:
    """Where the fit shows a symptom of a slip; empty if nowhere."""
    problem, at = fit.solution.problem, fit.solution.at
    coordinates = given.layout.coordinates(at.state)
    share = _SHARE_IF_LARGE if given.row_count > _LARGE else _SHARE
    largest, points = 1.0, np.zeros(0, int)
    for part in problem.parts:
        sizes = np.abs(at.residual[part.span])
        if len(places := np.flatnonzero(sizes > _SIGMAS)):
            batch = part.batch.take(np.arange(part.batch.rows.size)[part.used][places] // part.batch.kind.width)
            metres = sizes[places] / at.reach[part.span][places]
            excess = metres / (_METRES + share * np.nan_to_num(sight_lengths(batch, coordinates)))
            if excess.max() > largest:
                largest, points = excess.max(), batch.points[excess.argmax()]
    if len(points):
        return points
    if gross := [step.row for step in fit.removed if abs(step.statistic) > readings.GROSS]:
        return _points_of(given, gross[0])
    if fit.left_out and len(lost := np.flatnonzero(given.rows.use & ~fit.snapshot.rows.use)):
        return _worst_at_the_start(given) if len(lost) > _LOOSE_ENDS else _points_of(given, lost[0])
    # All fits, so only the starts are in question. Without clues, the blind search is too slow a judge of those.
    has_clues = any(batch.kind.start is not None for batch in given.batches)
    return stray_points(given, at.state) if has_clues else np.zeros(0, int)


def _worst_at_the_start(given: Snapshot) -> np.ndarray:
    if given.row_count <= TRIAL_ROWS:
        return np.arange(1)
    sketch = sketch_of(given, distrust=False)
    return _points_of(given, int(np.argmax(np.nan_to_num(np.abs(sketch.misclosure) / sketch.slack) * given.rows.use)))


def _points_of(given: Snapshot, row: int) -> np.ndarray:
    number, position, _ = given.addresses[row]
    return given.batches[number].points[position]


def _robust_from(piece: Snapshot, state: np.ndarray) -> Fit | None:
    """BIBER from these coordinates, which a search has already had its say on, and with no datum left open."""
    points = piece.points
    started = dataclasses.replace(points, coordinates=piece.layout.coordinates(state), datum=~points.fixed)
    return trial(dataclasses.replace(piece, points=started), Biber(), start_anew=False)
