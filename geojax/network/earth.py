"""Puts a network that has a CRS on the Earth: gives each point its patch, and each type the points as it wants them."""

import dataclasses

import numpy as np

from geojax.geodesy.frame import EAST, UP
from geojax.geodesy.geoid import geoid_at
from geojax.geodesy.patches import patches_of
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.observations.on_earth import OnEarth, on_earth

_NEIGHBOURS = 4


def placed(snapshot: Snapshot, coordinates: np.ndarray) -> Snapshot:
    """The snapshot whose functions are rigorous near these (points, 3) coordinates. A flat one comes back as it is.

    Its constants must be complete. It may have been placed before.
    """
    if not any(batch.kind.is_curved for batch in snapshot.batches):
        return snapshot
    if snapshot.projection is None:
        for batch in (batch for batch in snapshot.batches if batch.kind.needs_crs):
            raise snapshot.refusal(
                batch.rows[0, 0],
                "it needs the network's coordinate reference system. Name it with Network(crs=), read(crs=), the "
                "setting crs or --network-crs",
            )
        return snapshot
    patches = patches_at(snapshot, coordinates)
    return dataclasses.replace(snapshot, batches=tuple(_patched(batch, patches) for batch in snapshot.batches))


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
