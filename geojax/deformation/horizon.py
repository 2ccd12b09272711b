"""East, north and up at geocentric positions, on the GRS80 ellipsoid."""

import numpy as np

_FLATTENING = 1 / 298.257222101


def horizons(positions: np.ndarray) -> np.ndarray:
    """(p, 3, 3) rotations whose rows are east, north and up at (p, 3) positions near the surface."""
    x, y, z = positions.T
    longitude = np.arctan2(y, x)
    # Exact on the ellipsoid, and within 1e-5 rad at any height on land.
    latitude = np.arctan2(z, (1 - _FLATTENING) ** 2 * np.hypot(x, y))
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(x))])
    up = np.column_stack([np.cos(latitude) * east[:, 1], -np.cos(latitude) * east[:, 0], np.sin(latitude)])
    return np.stack([east, np.cross(up, east), up], axis=1)


def on_tangent_plane(positions: np.ndarray) -> np.ndarray:
    """(p, 3) east, north and up from the points' centroid, for a plan."""
    centre = positions.mean(axis=0)
    return (positions - centre) @ horizons(centre[None])[0].T
