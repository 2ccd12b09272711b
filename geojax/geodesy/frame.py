"""The frame of a network: east, north and up, in metres. It is flat; a geocentric position has its own horizon."""

import numpy as np

from geojax.geodesy.ellipsoid import GRS80

AXES = ("east", "north", "height")
EAST, NORTH, UP = range(3)

COMPASS = {"e": (EAST, 1.0), "w": (EAST, -1.0), "n": (NORTH, 1.0), "s": (NORTH, -1.0)}  # the axis, and the sign


def horizons(positions: np.ndarray) -> np.ndarray:
    """(p, 3, 3) rotations whose rows are east, north and up at (p, 3) geocentric positions near the surface."""
    latitude, longitude = GRS80.latitude_and_longitude(positions)
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(positions))])
    up = np.column_stack([np.cos(latitude) * east[:, 1], -np.cos(latitude) * east[:, 0], np.sin(latitude)])
    return np.stack([east, np.cross(up, east), up], axis=1)


def on_tangent_plane(positions: np.ndarray) -> np.ndarray:
    """(p, 3) east, north and up from the centroid of geocentric positions."""
    centre = positions.mean(axis=0)
    return (positions - centre) @ horizons(centre[None])[0].T
