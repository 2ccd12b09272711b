"""Covariances of points, and confidence regions."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri, fdtri

from geojax.solver.problem import Problem

Entries = Callable[[np.ndarray, np.ndarray], np.ndarray]  # as `Cofactors.entries`


def point_cofactors(problem: Problem, entries: Entries) -> np.ndarray:
    """(points, 3, 3) in square metres on the a priori scale; 0 for a coordinate that is no unknown."""
    columns = problem.layout.coordinates(problem.column_of)
    blocks = np.zeros((len(columns), 3, 3))
    for first, second in zip(*np.tril_indices(3), strict=True):
        if (columns[:, [first, second]] >= 0).all(axis=1).any():
            blocks[:, first, second] = blocks[:, second, first] = entries(*columns[:, [first, second]].T)
    return blocks


def fisher_limit(dimensions: ArrayLike, dof: int | None, confidence: float) -> np.ndarray:
    """The quantile of F(dimensions, dof). `dof` is that of the variance factor, or None if it is known a priori."""
    dimensions = np.asarray(dimensions, float)
    return chdtri(dimensions, 1 - confidence) / dimensions if dof is None else fdtri(dimensions, dof, confidence)


def confidence_factors(dof: int | None, confidence: float) -> dict[str, float]:
    """What turns a sigma, a standard ellipse and a standard ellipsoid into regions of this confidence."""
    dimensions = np.arange(1, 4)
    factors = np.sqrt(dimensions * fisher_limit(dimensions, dof, confidence))
    return dict(zip(("interval", "ellipse", "ellipsoid"), factors.tolist(), strict=True))
