"""The flat mistake: what belongs on the ellipsoid was adjusted in a flat frame, or in the wrong zone."""

import numpy as np

from geojax.adjustment.fitting import Fit
from geojax.diagnosis.evidence import TRIAL_ROWS, fits_well, rows_where, trial
from geojax.geodesy.ellipsoid import GRS80
from geojax.geodesy.frame import EAST, NORTH, UP
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.observations.arguments import View
from geojax.units import LENGTH, PPM

_NATIONAL = 1e5  # metres; a site's own coordinates seldom reach it, and a map's nearly always do
_SURFACE = 15e3  # metres between the polar and the equatorial radius and a point on the Earth
# Baselines lie near the horizon, which in geocentric axes is tilted by the colatitude.
_STEEP, _RISE = 0.2, 30.0  # of their lengths, and in metres
_ROUGH = 0.02  # of a baseline: how far given coordinates may differ from it
_LEAST_SCALE, _MOST_SCALE = 20 * PPM, 2000 * PPM  # less is an instrument's error, and more is no map's
_OLD_CONTROL = 0.05  # metres across the network; control is often off by that much, and it passes for a scale
_LEAST_TURN = np.radians(1.0)  # zones lie 1.5 degrees apart or more, and frames differ by seconds
_PLAIN, _EXPLAINED = 5.0, 0.75  # a common error's w, and its share of the squares


def geocentric_vector_hints(given: Snapshot, fit: Fit | None) -> list[str]:
    """Vectors that are added to a map's coordinates, but have the shape of geocentric baselines."""
    vectors = [own for batch in given.batches if _is_vector(batch) and len((own := _used(given, batch)).rows)]
    if not vectors or not _is_on_a_map(given):
        return []
    rows, ends = (np.concatenate([getattr(batch, name) for batch in vectors]) for name in ("rows", "points"))
    values, coordinates = given.rows.value[rows], given.points.coordinates
    lengths = np.linalg.norm(values, axis=1)
    if not np.isfinite(lengths).all():
        return []
    stated, slack = coordinates[ends[:, 1]] - coordinates[ends[:, 0]], 1.0 + _ROUGH * lengths
    # A rotation keeps their lengths. It changes the rises too, which an exchange of east and north does not.
    is_as_long = np.abs(np.linalg.norm(stated, axis=1) - lengths) < slack
    is_turned = (is_as_long & (np.abs(stated - values)[:, UP] > slack)).sum() > np.isfinite(stated).all(
        axis=1
    ).sum() / 2
    if not is_turned and (not _are_steep(values) or (fit and _are_confirmed(given, fit, ends, values))):
        return []
    crs = "" if given.projection else ", and name the points' CRS with --network-crs (crs=)"
    return [
        f"the vectors, such as {given.describe(rows[:1, 0])}, look like geocentric baselines, but were added to east, "
        "north and height. If they are, the points are hundreds of metres off for each kilometre: give them the type "
        f"geocentric_vector, with the columns ecef_x, ecef_y and ecef_z{crs}."
    ]


def _is_vector(batch: Batch) -> bool:
    kind = batch.kind
    is_spatial = [point.axes for point in kind.points] == [(EAST, NORTH, UP)] * 2
    return is_spatial and kind.width == 3 and kind.quantity == LENGTH and not kind.needs_crs


def _used(given: Snapshot, batch: Batch) -> Batch:
    return batch.take(given.rows.use[batch.rows].any(axis=1))


def _are_steep(vectors: np.ndarray) -> bool:
    rises = vectors[:, UP]
    return bool(np.linalg.norm(rises) > _STEEP * np.linalg.norm(vectors) and np.abs(rises).max() > _RISE)


def _are_confirmed(given: Snapshot, fit: Fit, ends: np.ndarray, vectors: np.ndarray) -> bool:
    """Whether the vectors between these (m, 2) points fit given coordinates, or other observations of their rises."""
    points, found = np.unique(ends), given.layout.coordinates(fit.solution.at.state)
    misses = np.linalg.norm(found[ends[:, 1]] - found[ends[:, 0]] - vectors, axis=1)
    if (misses > 1.0 + _ROUGH * np.linalg.norm(vectors, axis=1)).any():
        return False
    stated = given.points.coordinates[points]
    spread, moved = (
        np.nan_to_num(np.fmax.reduce(own) - np.fmin.reduce(own)) for own in (stated, found[points] - stated)
    )
    if spread.max() > _RISE:
        return bool(moved.max() < 1.0 + _ROUGH * spread.max())
    for batch in given.batches:
        axes = [point.axes for point in batch.kind.points]
        # A slope distance is the same in any axes.
        tells_rise = axes == [(UP,)] * 2 or (len(axes) == 2 and UP in axes[0] and batch.kind.quantity != LENGTH)
        if tells_rise and np.isin(_used(given, batch).points, points).all(axis=1).any():
            return fits_well(fit)
    return False


def _is_on_a_map(given: Snapshot) -> bool:
    plane = np.nan_to_num(given.points.coordinates[:, :UP])
    is_national = np.abs(plane).max(initial=0.0) > _NATIONAL and not _are_geocentric(given.points.coordinates)
    return bool(given.projection or is_national)


def _are_geocentric(coordinates: np.ndarray) -> bool:
    """Whether all whole ones of these (p, 3) lie on the Earth's surface, and the third is no height."""
    whole = coordinates[np.isfinite(coordinates).all(axis=1)]
    radii, (a, b) = np.linalg.norm(whole, axis=1), GRS80.semi_axes
    is_on_the_surface = ((radii > b - _SURFACE) & (radii < a + _SURFACE)).all()
    return bool(is_on_the_surface and np.abs(whole[:, UP]).max(initial=0.0) > _SURFACE)


def geocentric_point_remarks(fit: Fit) -> list[str]:
    """Such an adjustment of vectors is right, but what it calls horizontal is not."""
    snapshot = fit.snapshot
    if snapshot.projection or not _are_geocentric(snapshot.layout.coordinates(fit.solution.at.state)):
        return []
    return [
        "The coordinates look geocentric, but were taken for east, north and height. So the ellipses and the plan lie "
        "in the plane of X and Y, which is not the horizon. For true ones, use tables with the columns ecef_x, ecef_y "
        "and ecef_z and the type geocentric_vector, and add --network-crs EPSG:4978 (crs=), or your map's CRS."
    ]


def map_scale_hints(given: Snapshot, fit: Fit) -> list[str]:
    """Distances on the ground between a map's coordinates: one common scale explains the residuals."""
    if given.projection or not _is_on_a_map(given):
        return []
    distances = [batch for batch in given.batches if batch.kind.is_curved and batch.kind.quantity == LENGTH]
    is_distance = rows_where(given, [batch for batch in distances if batch.kind.width == 1])
    if not (scale := _common_error(given, fit, np.where(is_distance, given.rows.value, 0.0), _MOST_SCALE)):
        return []
    plane = given.layout.coordinates(fit.solution.at.state)[:, :UP]
    extent = np.hypot(*(np.nanmax(plane, axis=0) - np.nanmin(plane, axis=0)))
    if abs(scale) <= max(_LEAST_SCALE, _OLD_CONTROL / extent):
        return []
    return [
        f"the distances agree with the control if all are {abs(scale) / PPM:.0f} ppm "
        f"{'longer' if scale > 0 else 'shorter'}, as a map projection and the height would make them. If they were "
        "measured on the ground, name the points' CRS with --network-crs (crs=), and give rough heights. Otherwise "
        "check the control."
    ]


def zone_hints(given: Snapshot, fit: Fit) -> list[str]:
    """The CRS of another zone: that turns the control about the Earth's axis, which only baselines can tell."""
    turned = np.zeros(given.row_count)
    for batch in given.batches:
        if [point.view for point in batch.kind.points] == [View.GEOCENTRIC] * 2 and batch.kind.width == 3:
            turned[batch.rows] = np.cross([0, 0, 1], given.rows.value[batch.rows])
    if abs(turn := _common_error(given, fit, turned, 1.0)) < _LEAST_TURN:
        return []
    return [
        f"the baselines agree with the control if it lies about {np.degrees(np.arcsin(abs(turn))):.0f} degrees further "
        f"{'west' if turn > 0 else 'east'}. Check that the CRS is that of the control's zone."
    ]


def _common_error(given: Snapshot, fit: Fit, pattern: np.ndarray, largest: float) -> float:
    """The factor s on a (rows,) pattern c that the values lack, if that plainly explains the residuals; else 0.

    Its estimate is s = cᵀ P v / cᵀ P Qvv P c. That takes one solve, and after least squares no trial.
    """
    if np.count_nonzero(pattern) < 2:
        return 0.0
    if fit.removed or fit.loss is not None:
        is_troubled = fit.removed or np.abs(fit.solution.at.residual).max() > 3
        if not is_troubled or given.row_count > TRIAL_ROWS or (plain := trial(given, start_anew=False)) is None:
            return 0.0
        fit = plain
    solution = fit.solution
    problem, residual, times = solution.problem, solution.at.residual, solution.problem.weighting.times
    squares, column = residual @ times(residual), pattern[problem.rows] / problem.sigma
    # With one degree of freedom, any slip explains everything.
    if squares < _PLAIN**2 or solution.dof < 2 or np.count_nonzero(column) < 2 or len(problem.exact):
        return 0.0
    design = solution.at.design
    left = column - design @ solution.cofactors.times(design.T @ times(column)[:, None])[:, 0]
    weight, gradient = left @ times(left), left @ times(residual)
    if weight * largest**2 < _PLAIN**2:  # nothing gives the factor, or it is estimated already
        return 0.0
    factor, explained = gradient / weight, gradient**2 / weight
    is_plain = explained > max(_EXPLAINED * squares, _PLAIN**2 * max(1.0, (squares - explained) / solution.dof))
    return float(factor) if is_plain and abs(factor) < largest else 0.0
