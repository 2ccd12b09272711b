"""Covariances of points, and their ellipses."""

import numpy as np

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
    return np.column_stack([*semi_axes, np.where(bearing < np.pi, bearing, 0.0)])
