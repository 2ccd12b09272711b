"""Brings the given points of a network with a CRS into its grid, and checks that they can be meant so."""

import numpy as np

from geojax.errors import InputError, listing, located
from geojax.geodesy.ellipsoid import Ellipsoid
from geojax.geodesy.frame import EAST, NORTH, UP
from geojax.geodesy.geoid import geoid_at
from geojax.geodesy.patches import angles_of, horizon_of
from geojax.geodesy.projection import Projection, projection_of
from geojax.network.records import Batch, Conventions, PointRecord
from geojax.observations.arguments import View

NAME_A_CRS = "Name it with Network(crs=), read(crs=), the setting crs or --network-crs"
NO_POSITION = "with a CRS, one point at least needs a position: give a rough one, or leave out the CRS"
_MOST_ZONES = 120  # of three degrees each
_HIGHEST = 100e3  # metres from the ellipsoid; a geocentric position beyond that is in another unit, or is none


def grid_coordinates(
    points: list[PointRecord], conventions: Conventions, batches: tuple[Batch, ...], values: np.ndarray
) -> np.ndarray:
    """(points, 3) east, north and height as given in any form; NaN where not given.

    For a geographic or geocentric CRS it chooses the `centre` of the conventions, from the points or else from the
    observed positions among the (rows,) values.
    """
    coordinates = np.array([point.coordinates for point in points], float).reshape(-1, 3)

    def refuse(mask: np.ndarray, cause: str) -> None:
        if mask.any():
            first, others = points[int(mask.argmax())], [points[at].id for at in np.flatnonzero(mask)[1:]]
            likewise = f" (likewise {listing(others, 3)})" if others else ""
            raise InputError(located(first.place, f"point {first.id}{likewise} {cause}"))

    if conventions.crs is None:
        if conventions.geoid is not None:
            raise InputError(f"a geoid grid needs the network's coordinate reference system. {NAME_A_CRS}")
        is_geodetic = np.array([point.geodetic is not None for point in points], bool)
        refuse(is_geodetic, f"has a place or a geoid on the ellipsoid, which needs the network's CRS. {NAME_A_CRS}")
        return coordinates

    stated = np.array([point.geodetic or (np.nan,) * 9 for point in points]).reshape(-1, 9)
    geoid_height, latitude, longitude, above, geocentric = stated[:, 0], *stated[:, 3:6].T, stated[:, 6:]
    projection, is_geocentric = projection_of(conventions.crs, conventions.centre), np.isfinite(geocentric[:, 0])
    for column, found in zip((latitude, longitude, above), projection.ellipsoid.geodetic(geocentric), strict=True):
        column[is_geocentric] = found[is_geocentric]
    refuse(
        is_geocentric & ~(np.abs(above) < _HIGHEST), "is far from the Earth's surface: give ecef_x, y and z in metres"
    )
    is_geographic = np.isfinite(latitude)
    if not projection.is_projected and conventions.centre is None:
        refuse(
            np.isfinite(coordinates[:, EAST]) & ~is_geographic,
            f"has east and north, but the CRS {projection.name} has no grid: give latitude and longitude, or ecef_x, "
            "ecef_y and ecef_z, or name a projected CRS",
        )
        for kind in (batch.kind for batch in batches if not batch.kind.is_curved):
            if any(EAST in point.axes for point in kind.points):
                raise InputError(
                    f"{kind.name} is in a grid, but the CRS {projection.name} has none: name a projected CRS"
                )
        normals = horizon_of(latitude[is_geographic], longitude[is_geographic])[:, UP]
        normals = normals if len(normals) else _observed(batches, values, projection.ellipsoid)
        if not len(normals) and any(EAST in point.axes for batch in batches for point in batch.kind.points):
            raise InputError(NO_POSITION)
        conventions.centre = _centre(normals)
        projection = projection_of(conventions.crs, conventions.centre)
    is_given = is_geographic | np.isfinite(coordinates[:, EAST])
    _refuse_misread(projection, coordinates[is_given & ~is_geographic, :UP])
    coordinates[is_geographic, :UP] = projection.to_grid(latitude[is_geographic], longitude[is_geographic])
    latitude, longitude = projection.to_geographic(coordinates[:, :UP])
    if (is_off := is_given & np.isnan(latitude)).any():
        refuse(is_off, f"lies off the map of the CRS {projection.name}: {_cure(projection, coordinates[is_off, :UP])}")

    if conventions.geoid is not None:
        in_grid = geoid_at(conventions.geoid, projection.ellipsoid, latitude, longitude)[:, 0]
        geoid_height = np.where(np.isnan(geoid_height), in_grid, geoid_height)
        refuse(
            np.isnan(geoid_height) & np.isfinite(above),
            f"has an ellipsoidal height, but no place in the geoid grid {conventions.geoid}: give its geoid_height",
        )
    elif projection.vertical and np.isnan(geoid_height).all():
        raise InputError(
            f"the CRS {projection.name} has the heights {projection.vertical}, whose geoid is not known here: name a "
            "geoid grid, or give the points a geoid_height. With the horizontal CRS alone, it is taken as zero"
        )
    coordinates[:, UP] = np.where(np.isnan(above), coordinates[:, UP], above - np.nan_to_num(geoid_height))
    return coordinates


def _observed(batches: tuple[Batch, ...], values: np.ndarray, ellipsoid: Ellipsoid) -> np.ndarray:
    """The (m, 3) normals at the observed geocentric positions."""
    own = [each for each in batches if [point.view for point in each.kind.points] == [View.GEOCENTRIC]]
    positions = np.concatenate([np.zeros((0, 3)), *(values[each.rows] for each in own if each.kind.width == 3)])
    return horizon_of(*ellipsoid.latitude_and_longitude(positions[np.isfinite(positions).all(axis=1)]))[:, UP]


def _centre(normals: np.ndarray) -> tuple[float, float]:
    """The mean of (m, 3) normals, in degrees. It is rounded, so that another start seldom gives another grid."""
    latitude, longitude = np.degrees(angles_of(normals.sum(axis=0), np)).round(1).tolist()
    return latitude + 0.0, longitude + 0.0


def degrees_outside(projection: Projection, plane: np.ndarray) -> float:
    """How far the middle of (p, 2) positions lies from the CRS's area of use: 0 if it has none, 180 off the map."""
    if projection.area is None or not projection.is_projected or not len(plane):
        return 0.0
    latitude, longitude = np.degrees(projection.to_geographic(np.median(plane, axis=0)[None]))[:, 0]
    west, south, east, north = projection.area
    width = (east - west) % 360 or 360
    sideways = abs((longitude - west - width / 2 + 180) % 360 - 180) - width / 2
    furthest = np.max([0.0, south - latitude, latitude - north, sideways * np.cos(np.radians(latitude))])
    return float(np.nan_to_num(furthest, nan=180.0))


def _cure(projection: Projection, plane: np.ndarray) -> str:
    """What to do about (p, 2) east and north that are off the map."""
    zones, rest = np.divmod(plane[:, EAST], 1e6)
    has_zone = projection.area is not None and ((zones >= 1) & (zones <= _MOST_ZONES)).all()
    if has_zone and not degrees_outside(projection, np.column_stack([rest, plane[:, NORTH]])):
        return f"its east seems to have the zone's number {zones[0]:.0f} in front. Take it off, or name a CRS with it"
    return "check both"


def _refuse_misread(projection: Projection, plane: np.ndarray) -> None:
    """Refuse (p, 2) east and north that are out of the CRS's area, but in it if read in its own unit or axes."""
    if degrees_outside(projection, plane) < 0.25:  # areas of use are boxes, and a job may reach over their edge
        return
    signs = np.array([-1.0 if letter in projection.axes else 1.0 for letter in "ws"])
    in_unit = f"they are in {projection.unit_name}, but are taken as metres (convert them, or set length_unit)"
    counted = "they count west or south, but east and north are the negatives of that (negate them, or set axes)"
    for factor, unit_fault in {projection.unit: [in_unit], 1.0: []}.items():
        for order, order_fault in ((1, []), (-1, ["east and north are swapped"])):
            for sign, sign_fault in ((1.0, []), (signs, [counted])):
                if not degrees_outside(projection, plane[:, ::order] * sign * factor):
                    raise InputError(
                        f"the points lie outside the area of the CRS {projection.name}. They would lie in it if "
                        + ", and ".join(unit_fault + order_fault + sign_fault)
                    )
