"""Standard error ellipses and ellipsoids."""

import numpy as np


def ellipses(covariances: np.ndarray) -> np.ndarray:
    """(m, 3) standard ellipses of (m, 2, 2) east-north covariances: semi-axes, and the major's bearing in [0, π)."""
    east, north, mixed = covariances[:, 0, 0], covariances[:, 1, 1], covariances[:, 0, 1]
    mean, radius = (east + north) / 2, np.hypot((north - east) / 2, mixed)
    bearing = np.arctan2(2 * mixed, north - east) / 2 % np.pi
    semi_axes = np.sqrt(np.maximum([mean + radius, mean - radius], 0.0))
    return np.column_stack([*semi_axes, np.where(bearing >= np.pi, 0.0, bearing)])


def ellipsoids(covariances: np.ndarray) -> np.ndarray:
    """(m, 5) standard ellipsoids of (m, 3, 3) covariances, NaN where one is not whole.

    The columns are the semi-axes, falling, and the bearing and the elevation of the major one's upper end.
    """
    shapes = np.full((len(covariances), 5), np.nan)
    whole = np.isfinite(covariances).all(axis=(1, 2))
    variances, axes = np.linalg.eigh(covariances[whole])
    east, north, up = axes[:, :, 2].T
    bearing = np.arctan2(east, north) + np.pi * (up < 0)
    bearing %= np.where(np.abs(up) < 1e-12, np.pi, 2 * np.pi)
    elevation = np.arctan2(np.abs(up), np.hypot(east, north))
    shapes[whole] = np.column_stack([np.sqrt(np.maximum(variances[:, ::-1], 0.0)), bearing, elevation])
    return shapes
