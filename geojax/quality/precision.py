"""Covariances of points, their ellipses and ellipsoids, and confidence regions."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri, fdtri

from geojax.solver.cofactors import Cofactors


def point_cofactors(cofactors: Cofactors) -> np.ndarray:
    """(points, 3, 3) in square metres on the a priori scale; 0 for a coordinate that is no unknown."""
    problem = cofactors.normal.problem
    columns = problem.column_of[: 3 * problem.point_count].reshape(-1, 3)
    blocks = np.zeros((len(columns), 3, 3))
    for first, second in zip(*np.tril_indices(3), strict=True):
        if (columns[:, [first, second]] >= 0).all(axis=1).any():
            blocks[:, first, second] = blocks[:, second, first] = cofactors.entries(*columns[:, [first, second]].T)
    return blocks


def ellipses(covariances: np.ndarray) -> np.ndarray:
    """(m, 3) standard ellipses of (m, 2, 2) east-north covariances: semi-axes, and the major's bearing in [0, π)."""
    east, north, mixed = covariances[:, 0, 0], covariances[:, 1, 1], covariances[:, 0, 1]
    mean, spread = (east + north) / 2, np.hypot((north - east) / 2, mixed)
    bearing = np.arctan2(2 * mixed, north - east) / 2 % np.pi
    semi_axes = np.sqrt(np.maximum([mean + spread, mean - spread], 0.0))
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


def fisher_limit(dimensions: ArrayLike, dof: int | None, confidence: float) -> np.ndarray:
    """The quantile of F(dimensions, dof). `dof` is that of the variance factor, or None if it is known a priori."""
    dimensions = np.asarray(dimensions, float)
    return chdtri(dimensions, 1 - confidence) / dimensions if dof is None else fdtri(dimensions, dof, confidence)


def confidence_factors(dof: int | None, confidence: float) -> dict[str, float]:
    """What turns a sigma, a standard ellipse and a standard ellipsoid into regions of this confidence."""
    dimensions = np.arange(1, 4)
    factors = np.sqrt(dimensions * fisher_limit(dimensions, dof, confidence))
    return dict(zip(("interval", "ellipse", "ellipsoid"), factors.tolist(), strict=True))
