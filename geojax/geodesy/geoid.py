"""Geoid heights and deflections of the vertical from a grid file, which PROJ reads and interpolates bilinearly."""

import os

import numpy as np

from geojax.errors import InputError
from geojax.geodesy.ellipsoid import Ellipsoid, radii_of_curvature
from geojax.geodesy.patches import angles_of, horizon_of

_STEP = 100.0  # metres to either side, so that the slope does not jump at the edge of a cell


def geoid_at(path: str, ellipsoid: Ellipsoid, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """(p, 3) N in metres, ξ = -∂N/∂north and η = -∂N/∂east in radians; NaN where the file has no value."""
    import pyproj

    if not os.path.isfile(path):  # PROJ would look for it elsewhere, and may be set to look on the internet
        raise InputError(f"the geoid grid {path} does not exist")
    quoted = os.path.abspath(path).replace('"', '""')
    unreadable = InputError(
        f"PROJ cannot read {path} as a geoid grid: give a GTX or GeoTIFF file, with no comma in its path"
    )
    if "," in quoted:  # it would start another file's name
        raise unreadable
    try:
        grid = pyproj.Transformer.from_pipeline(f'+proj=vgridshift +grids="{quoted}" +multiplier=1')
    except pyproj.exceptions.ProjError:
        raise unreadable from None
    east, north, up = np.moveaxis(horizon_of(latitude, longitude), 1, 0)
    angle = _STEP / ellipsoid.semi_major_axis
    normals = np.concatenate([up, *(up + sign * angle * way for sign in (1, -1) for way in (north, east))])
    latitudes, longitudes = np.degrees(angles_of(normals, np))
    heights = grid.transform(longitudes, latitudes, np.zeros(len(normals)))[2].reshape(5, -1)
    heights = np.where(np.isfinite(heights), heights, np.nan)
    ahead, behind = heights[1:3] - heights[0], heights[0] - heights[3:]
    rises = np.where(np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, (ahead + behind) / 2))
    radii = np.array(radii_of_curvature(*ellipsoid.semi_axes, np.sin(latitude)))
    return np.column_stack([heights[0], *(-rises / (angle * radii))])
