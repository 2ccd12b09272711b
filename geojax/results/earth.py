"""What a result says of a network that has a CRS: its places on the Earth, and what was taken for them."""

from typing import Any

import numpy as np

from geojax.adjustment.fitting import Fit, known_coordinates
from geojax.errors import counted, listing
from geojax.geodesy.ellipsoid import EARTH_RADIUS, GRS80
from geojax.geodesy.frame import EAST, NORTH, UP
from geojax.geodesy.patches import (
    GEOID_HEIGHT,
    HELD_HEIGHT,
    angles_of,
    ground_per_grid,
    place_at,
    scale_and_convergence,
)
from geojax.geodesy.projection import Projection, projection_of
from geojax.network.earth import geoid_of, patches_at, points_seen
from geojax.network.grid_coordinates import degrees_outside
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.observations.arguments import PointArgument, View
from geojax.observations.on_earth import OnEarth
from geojax.results.columns import Columns
from geojax.solver.linearisation import linearise
from geojax.units import ANGLE, LENGTH

_FAR_OUTSIDE = 3.0  # degrees; countries stretch a zone by about that much
_SAME_ELLIPSOID = 1.0  # metres of the semi-axes; those of the global frames differ by less
_SIGHT = 1000.0  # metres, of the trial for a curvature term


def earth_columns(fit: Fit, covariance: np.ndarray) -> Columns:
    """For all points, from their (points, 3, 3) covariances in the grid. NaN is what a point lacks a coordinate for."""
    coordinates, known = _coordinates(fit), known_coordinates(fit.solution.problem)
    patches = patches_at(fit.snapshot, coordinates)
    east, north, height = np.where(known, coordinates, np.nan).T
    place, plane = place_at(patches, east, north, height, np), np.column_stack([east, north])
    with np.errstate(invalid="ignore"):
        scale, convergence = scale_and_convergence(patches, plane)
    ground = ground_per_grid(patches, plane, patches[:, HELD_HEIGHT])
    sigmas = np.sqrt(np.maximum(np.einsum("pij,pjk,pik->ip", ground, covariance[:, :UP, :UP], ground), 0.0))
    return {
        **dict(zip(("latitude", "longitude"), angles_of(place.normal, np), strict=True)),
        "ellipsoidal_height": height + patches[:, GEOID_HEIGHT],
        **dict(zip(("ecef_x", "ecef_y", "ecef_z"), place.position.T, strict=True)),
        **dict(zip(("geoid_height", "xi", "eta"), geoid_of(fit.snapshot, coordinates[:, :UP]).T, strict=True)),
        "scale_factor": scale,
        "convergence": convergence,
        "sigma_true_east": sigmas[EAST],
        "sigma_true_north": sigmas[NORTH],
    }


def earth_content(snapshot: Snapshot) -> dict[str, Any]:
    """The keys `crs` and `earth`; none for a flat network."""
    projection, conventions = snapshot.projection, snapshot.conventions
    if projection is None:
        return {}
    a, b = projection.ellipsoid.semi_axes
    earth = {
        "name": projection.name,
        "ellipsoid": {"name": projection.ellipsoid_name, "semi_major_axis": a, "semi_minor_axis": b},
        "grid": projection.grid,
        "centre": None if projection.is_projected else list(conventions.centre or ()),
        "unit": projection.unit,
        "north": "grid",
        "geoid": conventions.geoid,
    }
    return {"crs": conventions.crs, "earth": earth}


def projection_in(content: dict[str, Any]) -> Projection | None:
    """That of a result's east and north; None if it is flat."""
    earth = content.get("earth")
    return earth and projection_of(content["crs"], tuple(earth["centre"] or ()) or None)


def earth_remarks(fit: Fit) -> list[str]:
    """Warnings of what was assumed, or may count twice."""
    snapshot, projection, coordinates = fit.snapshot, fit.snapshot.projection, _coordinates(fit)
    if projection is None:
        return []
    remarks = []

    def named(mask: np.ndarray) -> str:
        return f"{counted(int(mask.sum()), 'point')} ({listing(np.array(snapshot.points.ids)[mask].tolist())})"

    if projection.has_default_ellipsoid:
        remarks.append(f"The CRS names no ellipsoid, so PROJ took {projection.ellipsoid_name}. Add +ellps= to it.")
    if (outside := degrees_outside(projection, coordinates[np.isfinite(coordinates[:, EAST]), :UP])) > _FAR_OUTSIDE:
        remarks.append(
            f"The network lies {outside:.0f} degrees outside the area of the CRS {projection.name}. Check the CRS, and "
            "that the coordinates have its false easting and northing."
        )
    in_lengths = points_seen(snapshot, lambda kind, point: point.is_sighted and kind.quantity == LENGTH)
    if (lacking := in_lengths & np.isnan(coordinates[:, UP])).any():
        taken = "interpolated from the nearest heights" if np.isfinite(coordinates[:, UP]).any() else "taken as 0"
        remarks.append(
            f"Distances are reduced with their points' heights, but there is none for {named(lacking)}, so it was "
            f"{taken}. Each 100 m that this is off changes a distance by 16 ppm: give rough heights, or use "
            "grid_distance for distances that are already reduced."
        )
    on_earth = points_seen(snapshot, lambda kind, point: point.view is not View.GRID)
    has_geoid = np.isfinite(geoid_of(snapshot, coordinates[:, :UP])[:, 0])
    if has_geoid.any() and (lacking := on_earth & ~has_geoid).any():
        remarks.append(
            f"The geoid height of {named(lacking)} was taken as zero, although other points have one. That tears the "
            "heights apart: give it for each."
        )
    if not has_geoid.any() and _mixes_heights(snapshot):
        remarks.append(
            "No geoid is given, so heights above the geoid were mixed with those above the ellipsoid, as GNSS has "
            "them. New heights lack the geoid's slope, often centimetres per km. Name a grid with --geoid (geoid=), or "
            "give each point a geoid_height. If the given heights are ellipsoidal, call them ellipsoidal_height."
        )
    is_local = not np.allclose(projection.ellipsoid.semi_axes, GRS80.semi_axes, rtol=0, atol=_SAME_ELLIPSOID)
    if is_local and points_seen(snapshot, lambda kind, point: point.view is View.GEOCENTRIC).any():
        remarks.append(
            f"Geocentric values were taken in the datum of the CRS {projection.name}, whose ellipsoid is not that of "
            "GNSS. Transform those from a global frame first, or give its baselines a scale and rotations."
        )
    return remarks + [
        f"The function {batch.kind.name} seems to allow for the Earth's curvature itself, which with a CRS counts "
        "twice. Annotate the k of its term 1 - k with Refraction, or leave the curvature out of it."
        for batch in snapshot.batches
        if _has_own_curvature(batch)
    ]


def _mixes_heights(snapshot: Snapshot) -> bool:
    """Whether geocentric values or ellipsoidal heights are observed, and heights above the geoid held or observed."""
    points = snapshot.points
    is_geometric = points_seen(snapshot, lambda kind, point: _is_geometric(point))
    is_held = (points.fixed | points.datum)[:, UP] & np.isfinite(points.coordinates[:, UP])
    is_held &= np.array([name not in points.ellipsoidal for name in points.ids], bool)
    is_levelled = any(
        snapshot.rows.use[batch.rows].any()
        for batch in snapshot.batches
        if any(point.axes == (UP,) and not _is_geometric(point) for point in batch.kind.points)
    )
    return bool(is_geometric.any() and (is_held.any() or is_levelled))


def _is_geometric(point: PointArgument) -> bool:
    return point.view is View.GEOCENTRIC or (point.view is View.ELLIPSOID and point.axes == (UP,))


def _coordinates(fit: Fit) -> np.ndarray:
    """(points, 3) as adjusted, or else as given."""
    return fit.snapshot.layout.coordinates(fit.solution.at.state)


def _has_own_curvature(batch: Batch) -> bool:
    """Whether a user's plain function changes along a level sight by about s / 2R, or as a length by s² / 2R."""
    kind = batch.kind
    if not isinstance(kind, OnEarth) or (kind.__module__ or "").startswith("geojax.") or kind.condition_count:
        return False
    if len(kind.points) != 2 or kind.needs_crs or any(constant.is_refraction for constant in kind.constants):
        return False
    lengths = _SIGHT * np.array([1.0, 2.0, 4.0, 8.0])
    places = np.zeros((2, len(lengths), 3))
    places[1, :, NORTH] = lengths
    received = [own[:, list(point.axes)] for own, point in zip(places, kind.points, strict=True)]
    unknowns = np.hstack([*received, np.zeros((len(lengths), len(kind.parameters)))])
    constants = [constant[np.zeros(len(lengths), int)] for constant in batch.constants[1:]]
    # The other terms are those of a flat sight with instrument and target heights.
    powers = {ANGLE: (1, 0, -1, -2), LENGTH: (2, 1, 0, -1)}.get(kind.quantity)
    if powers is None:
        return False
    terms = np.linalg.solve(lengths[:, None] ** np.array(powers, float), linearise(kind.flat, unknowns, constants)[0])
    return bool((np.abs(np.abs(terms[0]) * 2 * EARTH_RADIUS - 1) < 0.4).any())  # refraction alone is about 0.13
