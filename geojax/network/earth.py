"""Puts a network that has a CRS on the Earth: gives each point its patch, and each type the points as it wants them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from geojax.errors import InputError, counted, located
from geojax.geodesy.ellipsoid import EARTH_RADIUS
from geojax.geodesy.frame import EAST, UP
from geojax.geodesy.geoid import geoid_at
from geojax.geodesy.patches import ground_per_grid, patches_of
from geojax.network.grid_coordinates import NAME_A_CRS, NO_POSITION
from geojax.network.grid_factors import GRID_FACTOR
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.observations.arguments import PointArgument, View
from geojax.observations.definition import ObservationType
from geojax.observations.on_earth import OnEarth, on_earth

_NEIGHBOURS = 4
_NEAR = 0.5  # metres; a patch errs by about d² / 2R, which is 2e-8 m there
_AT_THE_POLE = 1.0  # metres; nearer, a station's north spins too fast for the iteration to follow
_REDUCTIONS = {  # what to say of a constant that a flat network needs for what the CRS does
    GRID_FACTOR: "It was ignored, since the CRS brings ground distances to the grid.",
    "correction": "It was applied. The CRS allows for the convergence and for the points' own deflections already, so "
    "a correction for those counts twice: remove it then.",
    "refraction": "It is 1, which bends the sight as much as the Earth. With a CRS, give the true one, such as 0.13.",
}


def placed(snapshot: Snapshot, coordinates: np.ndarray) -> Snapshot:
    """The snapshot whose functions are rigorous near these (points, 3) coordinates. A flat one comes back as it is.

    Its constants must be complete. It may have been placed before.
    """
    if not any(batch.kind.is_curved for batch in snapshot.batches):
        return snapshot
    if snapshot.projection is None:
        for batch in (batch for batch in snapshot.batches if batch.kind.needs_crs):
            raise snapshot.refusal(
                batch.rows[0, 0], f"it needs the network's coordinate reference system. {NAME_A_CRS}"
            )
        return snapshot
    patches = patches_at(snapshot, coordinates)
    batches = tuple(_patched(batch, patches) for batch in snapshot.batches)
    return dataclasses.replace(snapshot, batches=batches, placed_at=coordinates.copy())


def has_moved(snapshot: Snapshot, coordinates: np.ndarray) -> bool:
    """Whether new patches at these (points, 3) coordinates could differ from the snapshot's. It only saves time."""
    before = snapshot.placed_at
    if before is None or snapshot.conventions.geoid is not None:
        return True
    is_near = np.allclose(before[:, :UP], coordinates[:, :UP], rtol=0, atol=_NEAR, equal_nan=True)
    return not (is_near and np.array_equal(held_heights(before), held_heights(coordinates)))


def _patched(batch: Batch, patches: np.ndarray) -> Batch:
    if isinstance(batch.kind, OnEarth):
        return dataclasses.replace(batch, constants=(patches[batch.points], *batch.constants[1:]))
    if batch.kind.is_curved:
        return dataclasses.replace(
            batch, kind=on_earth(batch.kind), constants=(patches[batch.points], *batch.constants)
        )
    return batch


def patches_at(snapshot: Snapshot, coordinates: np.ndarray) -> np.ndarray:
    """(points, 16) patches at (points, 3) coordinates. A point that has no place on the map gets a central one's."""
    projection = snapshot.projection
    assert projection is not None
    centres, normals, slopes = projection.tangents(coordinates[:, :UP])
    is_placed = np.isfinite(slopes).all(axis=(1, 2))
    if not is_placed.all():
        middle = np.zeros((1, 2))
        if is_placed.any():
            known = centres[is_placed]
            middle = known[None, np.abs(known - np.median(known, axis=0)).sum(axis=1).argmin()]
        centres[~is_placed], normals[~is_placed], slopes[~is_placed] = projection.tangents(middle)
    geoid = np.nan_to_num(geoid_of(snapshot, np.where(is_placed[:, None], coordinates[:, :UP], centres)))
    return patches_of(centres, normals, slopes, geoid, held_heights(coordinates), projection.ellipsoid.semi_axes)


def geoid_of(snapshot: Snapshot, plane: np.ndarray) -> np.ndarray:
    """(points, 3) N, ξ and η at (points, 2) positions: each point's own, or else the geoid grid's, or else NaN."""
    own, path, projection = snapshot.points.geoid, snapshot.conventions.geoid, snapshot.projection
    if path is None or projection is None:
        return own
    return np.where(np.isnan(own), geoid_at(path, projection.ellipsoid, *projection.to_geographic(plane)), own)


def held_heights(coordinates: np.ndarray) -> np.ndarray:
    """(points,) heights. One that is missing is interpolated from the nearest points, or is 0 if no point has one.

    The weights are Shepard's as Franke and Little cut them off, which do not jump when a point moves.
    """
    heights, has_position = coordinates[:, UP].copy(), np.isfinite(coordinates[:, EAST])
    lenders, borrowers = has_position & np.isfinite(heights), has_position & np.isnan(heights)
    if lenders.any() and borrowers.any():
        from scipy.spatial import KDTree

        distances, nearest = KDTree(coordinates[lenders, :UP]).query(coordinates[borrowers, :UP], _NEIGHBOURS + 1)
        closeness = 1 / (distances + 1)  # 0 where there are fewer
        weights = (closeness - closeness[:, -1:]) ** 2 + 1e-9 * closeness**2
        heights[borrowers] = np.average(np.append(heights[lenders], 0)[nearest], axis=1, weights=weights)
    known = heights[np.isfinite(heights)]
    return np.nan_to_num(heights, nan=float(np.median(known)) if len(known) else 0.0)


def grid_stretch(snapshot: Snapshot, plane: np.ndarray) -> np.ndarray:
    """The symmetric (3, 3) matrix that gives the grid the ground's shape amid (p, 2) positions. It is I if flat."""
    stretch, projection = np.eye(3), snapshot.projection
    if projection is not None and snapshot.is_curved and len(plane):
        middle, zero = plane.mean(axis=0)[None], np.zeros(1)
        patch = patches_of(*projection.tangents(middle), np.zeros((1, 3)), zero, projection.ellipsoid.semi_axes)
        if np.isfinite(patch).all():
            _, sizes, axes = np.linalg.svd(ground_per_grid(patch, middle, zero)[0])
            stretch[:UP, :UP] = axes.T * sizes @ axes
    return stretch


def points_seen(snapshot: Snapshot, chosen: Callable[[ObservationType, PointArgument], bool]) -> np.ndarray:
    """(points,) whether a used observation, for which the CRS matters, has the point in a chosen argument."""
    seen = np.zeros(len(snapshot.points.ids), bool)
    for batch in (batch for batch in snapshot.batches if batch.kind.is_curved):
        columns = np.array([chosen(batch.kind, point) for point in batch.kind.points], bool)
        seen[batch.points[snapshot.rows.use[batch.rows].any(axis=1)][:, columns]] = True
    return seen


def check_anchored(snapshot: Snapshot) -> None:
    """Refuse a network of which nothing says where on the Earth it is."""
    is_observed = (len(batch.kind.points) == 1 and EAST in batch.kind.points[0].axes for batch in snapshot.batches)
    needs_position = points_seen(snapshot, lambda kind, point: EAST in point.axes).any()
    if needs_position and np.isnan(snapshot.points.coordinates[:, EAST]).all() and not any(is_observed):
        raise InputError(NO_POSITION)


def check_places(snapshot: Snapshot, coordinates: np.ndarray, *, are_final: bool) -> None:
    """Refuse (points, 3) coordinates at a pole, and final ones that are off the map or the geoid grid."""
    projection, points = snapshot.projection, snapshot.points
    assert projection is not None

    def refuse(mask: np.ndarray, cause: str) -> None:
        for point in np.flatnonzero(mask)[:1]:
            others = f" (and so for {counted(mask.sum() - 1, 'other')})" if mask.sum() > 1 else ""
            raise InputError(located(points.places[point], f"point {points.ids[point]} {cause}{others}"))

    def is_station(kind: ObservationType, point: PointArgument) -> bool:
        has_north = point.is_sighted or (point.is_place and kind.quantity.period is not None)
        return has_north and point is next(own for own in kind.points if own.is_sighted or own.is_place)

    latitude = projection.roughly_geographic(coordinates[:, :UP])[0]
    refuse(
        points_seen(snapshot, is_station) & (np.cos(latitude) * EARTH_RADIUS < _AT_THE_POLE),
        f"is a station within {_AT_THE_POLE:g} m of the pole, where there is no north: observe towards it instead",
    )
    if not are_final:
        return
    on_earth = points_seen(snapshot, lambda kind, point: point.view is not View.GRID)
    refuse(
        on_earth & np.isfinite(coordinates[:, EAST]) & np.isnan(projection.to_geographic(coordinates[:, :UP])[0]),
        f"comes to lie off the map of the CRS {projection.name}: choose another, or check its observations",
    )
    if (geoid := snapshot.conventions.geoid) is not None:
        is_lacking = on_earth & np.isnan(geoid_of(snapshot, coordinates[:, :UP])[:, 0])
        refuse(
            is_lacking & np.isfinite(coordinates[:, EAST]),
            f"lies outside the geoid grid {geoid}: name one that covers it, check the CRS, or give its geoid_height",
        )
        refuse(is_lacking, f"has no place in the geoid grid {geoid}: give its position or its geoid_height")


def without_reductions(snapshot: Snapshot) -> Snapshot:
    """The snapshot with no grid factor, which the CRS replaces. It warns of corrections that the CRS may repeat."""
    batches, found = [], {name: [np.zeros(0, int)] for name in _REDUCTIONS}
    for batch in snapshot.batches:
        constants = list(batch.constants)
        for position, constant in enumerate(batch.kind.constants if batch.kind.is_curved else ()):
            given = constants[position]
            if constant.is_refraction:
                found["refraction"].append(batch.rows[given == 1, 0])
            elif constant.name == "correction" and np.array_equal(constant.default, 0):
                found[constant.name].append(batch.rows[np.abs(given) > 0, 0])
            elif constant.name == GRID_FACTOR and np.array_equal(constant.default, 1):
                found[constant.name].append(batch.rows[np.abs(given - 1) > 0, 0])
                constants[position] = np.broadcast_to(np.nan, given.shape)
        batches.append(dataclasses.replace(batch, constants=tuple(constants)))
    warnings = [
        f"{name} is given for {snapshot.describe(np.sort(rows), 3)}. {_REDUCTIONS[name]}"
        for name, parts in found.items()
        if len(rows := np.concatenate(parts))
    ]
    return dataclasses.replace(snapshot, batches=tuple(batches), warnings=(*snapshot.warnings, *warnings))


def shown_as_in_its_crs(snapshot: Snapshot) -> Snapshot:
    """The snapshot whose results have the CRS's feet, and its x and y if it counts west or south.

    What a file says goes first.
    """
    projection, own = snapshot.projection, snapshot.conventions
    if projection is None:
        return snapshot
    axes = projection.axes if set(projection.axes) & set("ws") else None
    conventions = dataclasses.replace(own, axes=own.axes or axes, length_unit=own.length_unit or projection.foot)
    return dataclasses.replace(snapshot, conventions=conventions)
