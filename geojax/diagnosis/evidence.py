"""What hints go by: gross misclosures, trial adjustments, and a piece of a large network to try them on."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from geojax.adjustment.fitting import Fit, fit_network
from geojax.adjustment.preparation import prepare
from geojax.errors import GeojaxError
from geojax.estimators.base import Estimator
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.solver.linearisation import linearise, wrapped
from geojax.starting_values.parts import touched_coordinates

TRIAL_ROWS = 800
GOOD_SIGMA0 = 15.0  # sigmas are often guessed, but seldom worse than this

_SLACK, _PLANE_SLACK, _HEIGHT_SLACK = 0.01, 0.02, 0.5  # of a sight, and metres: how rough the search's coordinates are
_STRAY = 0.1  # of a typical sight
_TRIAL_ITERATIONS = 20


def rough_sigmas(snapshot: Snapshot, rows: np.ndarray) -> np.ndarray:
    """These rows' sigmas with their proportional parts, but without centring errors."""
    return snapshot.rows.sigma[rows] + snapshot.rows.proportional[rows] * np.abs(snapshot.rows.value[rows])


def rows_where(snapshot: Snapshot, batches: list[Batch]) -> np.ndarray:
    """The mask of these batches' used rows."""
    mask = np.zeros(snapshot.row_count, bool)
    for batch in batches:
        mask[batch.rows] = True
    return mask & snapshot.rows.use


def sight_lengths(batch: Batch, coordinates: np.ndarray) -> np.ndarray:
    """(m,) horizontal lengths from the first point to the second; NaN for a type with no such sight."""
    if len(batch.kind.points) < 2 or any(0 not in point.axes for point in batch.kind.points[:2]):
        return np.full(len(batch.rows), np.nan)
    return np.hypot(*(coordinates[batch.points[:, 1], :2] - coordinates[batch.points[:, 0], :2]).T)


def stray_points(snapshot: Snapshot, state: np.ndarray) -> np.ndarray:
    """The points whose given position is nowhere near that of the state."""
    coordinates = snapshot.layout.coordinates(state)
    moved = np.hypot(*(coordinates - snapshot.points.coordinates)[:, :2].T)
    if not (moved > 1.0).any():
        return np.zeros(0, int)
    sights = np.concatenate([sight_lengths(batch, coordinates) for batch in snapshot.batches])
    sights = sights[np.isfinite(sights)]
    return np.flatnonzero(moved > max(1.0, _STRAY * np.median(sights) if len(sights) else np.inf))


def misclosures(snapshot: Snapshot, batch: Batch, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A complete batch's (m, c) predicted less observed values, and their change by a metre at its points."""
    predicted, jacobian = linearise(batch.kind, state[snapshot.layout.received_by(batch)], batch.constants)
    reach = np.linalg.norm(jacobian[:, :, : jacobian.shape[2] - len(batch.kind.parameters)], axis=2)
    return wrapped(predicted - snapshot.rows.value[batch.rows], batch.kind.quantity.period), reach


@dataclass(frozen=True)
class Sketch:
    """A network as the search for starting values lays it out, which single gross errors do not bend."""

    snapshot: Snapshot
    state: np.ndarray
    misclosure: np.ndarray  # (rows,) NaN where a point is not placed
    slack: np.ndarray  # (rows,) the most that rough coordinates explain

    @property
    def contradicted(self) -> np.ndarray:
        return self.snapshot.rows.use & (np.abs(self.misclosure) > self.slack)

    @property
    def unplaced(self) -> np.ndarray:
        return self.snapshot.rows.use & np.isnan(self.misclosure)

    @property
    def redundancy(self) -> int:
        """Roughly: the used rows less the unknowns."""
        snapshot, use = self.snapshot, self.snapshot.rows.use
        unknowns = (touched_coordinates(snapshot, use) & ~snapshot.points.fixed).sum()
        numbers = np.unique(np.concatenate([batch.parameters.ravel() for batch in snapshot.batches]))
        return int(use.sum() - unknowns - (~snapshot.parameters.fixed[numbers]).sum())


def sketch_of(snapshot: Snapshot, *, distrust: bool = True) -> Sketch:
    """With `distrust`, the given starting values are computed anew."""
    prepared = prepare(snapshot, distrust=distrust)
    return sketch_at(prepared.snapshot, prepared.state)


def sketch_at(snapshot: Snapshot, state: np.ndarray) -> Sketch:
    """Of a snapshot with all its constants, at a state that is already known."""
    misclosure, slack = np.full((2, snapshot.row_count), np.nan)
    for batch in snapshot.batches:
        misclosure[batch.rows], reach = misclosures(snapshot, batch, state)
        metres = _SLACK * sight_lengths(batch, snapshot.layout.coordinates(state)) + _PLANE_SLACK
        slack[batch.rows] = reach * np.nan_to_num(metres, nan=_HEIGHT_SLACK)[:, None]
        slack[batch.rows] += 5 * rough_sigmas(snapshot, batch.rows)
    return Sketch(snapshot, state, misclosure, slack)


def trial(snapshot: Snapshot, estimator: Estimator | None = None, *, start_anew: bool = True) -> Fit | None:
    """A short adjustment, or None if there is none."""
    try:
        return fit_network(snapshot, estimator, max_iterations=_TRIAL_ITERATIONS, start_anew=start_anew)
    except GeojaxError:
        return None


def fits_well(fit: Fit | None) -> bool:
    """Whether least squares had something to check, and found no gross error."""
    if fit is None or fit.solution.dof < 1:
        return False
    squares = np.square(fit.solution.problem.weighting.whiten(fit.solution.at.residual)).sum()
    return bool(squares < GOOD_SIGMA0**2 * fit.solution.dof)


def neighbourhood(snapshot: Snapshot, seeds: np.ndarray) -> Snapshot:
    """About `TRIAL_ROWS` rows round the first of these points, as a free network; a small network whole."""
    if snapshot.row_count <= TRIAL_ROWS:
        return snapshot
    inside = np.zeros(len(snapshot.points.ids), bool)
    inside[seeds[:1]] = True
    taken = [np.zeros(len(batch.rows), bool) for batch in snapshot.batches]
    room, before = TRIAL_ROWS, 0
    while room > 0 and room != before:
        before, reached = room, inside.copy()
        for batch, own in zip(snapshot.batches, taken, strict=True):
            new = np.flatnonzero(inside[batch.points].any(axis=1) & ~own)[:TRIAL_ROWS]
            own[new], reached[batch.points[new]] = True, True
            room -= len(new) * batch.kind.width
        inside = reached
    # An observation of parameters alone, such as a turn between two headings, belongs to the piece that has them.
    is_reached = snapshot.parameters.fixed.copy()
    for batch, own in zip(snapshot.batches, taken, strict=True):
        is_reached[batch.parameters[own]] = True
    for batch, own in zip(snapshot.batches, taken, strict=True):
        if not batch.kind.points:
            own[np.flatnonzero(is_reached[batch.parameters].all(axis=1))[:TRIAL_ROWS]] = True
    batches = [batch.take(own) for batch, own in zip(snapshot.batches, taken, strict=True) if own.any()]
    points = dataclasses.replace(snapshot.points, datum=inside[:, None] & ~snapshot.points.fixed)
    piece = snapshot.with_rows(use=rows_where(snapshot, batches))
    return dataclasses.replace(piece, batches=tuple(batches), points=points)
