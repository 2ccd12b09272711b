"""Completes a network for the solver: starting values, constants, sigmas, and the values of a plan."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from geojax.errors import InputError, counted
from geojax.geodesy.frame import EAST, UP
from geojax.network.conditions import condition_batches
from geojax.network.earth import check_anchored, check_places, placed, shown_as_in_its_crs
from geojax.network.readings import completed
from geojax.network.snapshot import Snapshot
from geojax.progress import announce
from geojax.solver.linearisation import check_functions, linearise
from geojax.starting_values.conditions import start_with_conditions
from geojax.starting_values.parameters import starting_parameters, with_plain_starts
from geojax.starting_values.parts import touched_coordinates
from geojax.starting_values.search import Start, starting_coordinates


@dataclass(frozen=True)
class Prepared:
    snapshot: Snapshot  # with every constant
    state: np.ndarray  # NaN for a coordinate with no starting value
    missing: dict[int, str]  # the sites that a used observation needs and that have none, with the reason
    start: Start


def check_complete(snapshot: Snapshot, *, needs_values: bool) -> None:
    """Refuse a network with no observations, or with a used one that lacks its sigma or its value."""
    if not snapshot.row_count:
        files = ", ".join(snapshot.conventions.files)
        raise InputError(f"{files}: there are no observations" if files else "the network has no observations")
    rows = snapshot.rows
    for batch in condition_batches(snapshot):
        if len(lacking := batch.rows[np.isnan(rows.value[batch.rows]) & rows.use[batch.rows].any(axis=1)[:, None]]):
            raise snapshot.refusal(
                lacking[0], "it has no value: a condition needs a rough one even if planned or unused"
            )
    cures = [(rows.sigma, "sigma", "give one, or a default for its type")]
    if needs_values:
        cures.append((rows.value, "value", "give it or set the row unused; `design` analyses a planned network"))
    for column, name, cure in cures:
        lacking = np.flatnonzero(rows.use & np.isnan(column))
        if len(lacking):
            others = f" (nor {'has' if len(lacking) == 2 else 'have'} {counted(len(lacking) - 1, 'other')})"
            raise snapshot.refusal(lacking[0], f"it has no {name}{others if len(lacking) > 1 else ''}: {cure}")


def prepare(snapshot: Snapshot, *, distrust: bool = False, guess: bool = False) -> Prepared:
    """Find starting values. `distrust` and `guess` are as `starting_coordinates` takes them."""
    announce("finding starting values")
    snapshot = with_plain_starts(with_local_frames(shown_as_in_its_crs(snapshot)))
    given = snapshot.points.coordinates
    complete = completed(snapshot, np.where(snapshot.points.fixed, given, np.nan) if distrust else given)
    if snapshot.is_curved:
        check_anchored(snapshot)
        check_places(snapshot, given, are_final=False)
    complete = placed(complete, given)
    check_functions(complete)
    if condition_batches(complete):
        start, state = start_with_conditions(complete, distrust, guess)
    else:
        start, state = starting_coordinates(complete, distrust=distrust, guess=guess), None
    if not np.array_equal(start.coordinates, given, equal_nan=True):
        complete = placed(completed(snapshot, start.coordinates), start.coordinates)
    complete = dataclasses.replace(complete, warnings=(*complete.warnings, *start.warnings))
    layout = complete.layout
    if state is None:
        state = layout.state(start.coordinates, starting_parameters(complete, start.coordinates))
    missing = {}
    for batch in complete.batches if start.reasons else ():
        slots = layout.received_by(batch)[complete.rows.use[batch.rows].any(axis=1)]
        for site in np.unique(layout.site_of(slots[np.isnan(state[slots])])).tolist():
            missing[site] = start.reasons[layout.point_of_site(site)]
    return Prepared(complete, state, missing, start)


def with_local_frames(snapshot: Snapshot) -> Snapshot:
    """Where no position is given or observed, all are datum points; and so are the heights, if none is given either."""
    points, is_given = snapshot.points, np.isfinite(snapshot.points.coordinates)
    is_framed = is_given.any(axis=0)
    for batch in snapshot.batches:
        if len(batch.kind.points) == 1 and snapshot.rows.use[batch.rows].any():
            is_framed[list(batch.kind.points[0].axes)] = True
    if is_framed[EAST] or not (local := touched_coordinates(snapshot, snapshot.rows.use) & ~is_framed).any():
        return snapshot
    marked = points.datum if points.fixed.any() or points.datum.any() else is_given
    return dataclasses.replace(snapshot, points=dataclasses.replace(points, datum=marked | local))


def without_sites(snapshot: Snapshot, sites: Iterable[int]) -> Snapshot:
    """The snapshot with every observation of these sites unused."""
    layout = snapshot.layout
    gone = np.zeros(layout.site_count, bool)
    gone[list(sites)] = True
    if not gone.any():
        return snapshot
    use = snapshot.rows.use.copy()
    for batch in snapshot.batches:
        for position, point in enumerate(batch.kind.points):
            for axis in point.axes:
                use[batch.rows[gone[layout.site_of(layout.slot_of(batch.points[:, position], axis))]]] = False
    return snapshot.with_rows(use=use)


def predictions(snapshot: Snapshot, state: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a mask of rows, their predicted values and how much a metre of centring error changes them; else NaN."""
    predicted, sensitivity = np.full((2, snapshot.row_count), np.nan)
    for whole in snapshot.batches:
        batch = whole.take(wanted[whole.rows].any(axis=1))
        slots = snapshot.layout.received_by(batch)
        predicted[batch.rows], jacobian = linearise(batch.kind, state[slots], batch.constants)
        in_plane = np.flatnonzero([axis != UP for point in batch.kind.points for axis in point.axes])
        with np.errstate(over="ignore", invalid="ignore"):
            sensitivity[batch.rows] = np.linalg.norm(jacobian[:, :, in_plane], axis=2)
    return predicted, sensitivity


def with_planned_values(snapshot: Snapshot, state: np.ndarray) -> Snapshot:
    """The snapshot with the error-free values of this state."""
    return snapshot.with_rows(value=predictions(snapshot, state, np.ones(snapshot.row_count, bool))[0])


def with_total_sigmas(snapshot: Snapshot, state: np.ndarray) -> Snapshot:
    """The snapshot with the proportional parts and the centring errors taken into its sigmas."""
    rows = snapshot.rows
    if not (rows.proportional.any() or rows.centring.any()):
        return snapshot
    wanted = (rows.centring > 0) | (np.isnan(rows.value) & (rows.proportional > 0))
    predicted, sensitivity = predictions(snapshot, state, wanted)
    size = np.abs(np.where(np.isnan(rows.value), np.nan_to_num(predicted), rows.value))
    sigma = np.hypot(rows.sigma + rows.proportional * size, rows.centring * np.nan_to_num(sensitivity, posinf=0.0))
    if (zero := np.flatnonzero(rows.use & (sigma < 1e-30))).size:
        raise snapshot.refusal(zero[0], "its sigma comes to zero: give it a constant part")
    return snapshot.with_rows(sigma=sigma, proportional=np.zeros_like(sigma), centring=np.zeros_like(sigma))
