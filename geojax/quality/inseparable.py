"""Observations whose w correlate at ±1, so that no method can say which of them is wrong."""

import numpy as np

from geojax.solver.cofactors import Cofactors
from geojax.solver.motions import localised

_PROBES = 6
_TOLERANCE = 1e-3  # in w; about 1 - |correlation| < 1e-6


class InseparableRows:
    """Finds them without the matrix of correlations: only twins have the same w whatever the noise is."""

    def __init__(self, cofactors: Cofactors) -> None:
        normal = cofactors.normal
        self._checked = cofactors.test_weight > 0
        noise = np.random.default_rng(0).normal(size=(len(self._checked), _PROBES))
        for block in normal.weighting.blocks:
            noise[block.rows] = np.linalg.cholesky(block.covariance) @ noise[block.rows]
        spread = np.sqrt(np.where(self._checked, cofactors.test_weight, np.nan))
        self._w = normal.weighting.times(normal.fitted(noise)) / spread[:, None]
        self._order = np.argsort(np.abs(self._w[:, 0]))
        self._sizes = np.abs(self._w[self._order, :2]).T.copy()

    def of(self, row: int) -> np.ndarray:
        """The problem's rows that cannot be told from this one, itself included, in rising order."""
        if not self._checked[row]:
            return np.array([row])
        own = self._w[row]
        start, stop = np.searchsorted(self._sizes[0], [abs(own[0]) - _TOLERANCE, abs(own[0]) + _TOLERANCE])
        near = self._order[start:stop][np.abs(self._sizes[1, start:stop] - abs(own[1])) < _TOLERANCE]
        if len(near) == 1:
            return near
        gap = np.minimum(np.abs(self._w[near] - own).max(axis=1), np.abs(self._w[near] + own).max(axis=1))
        return np.sort(near[gap < _TOLERANCE])

    def groups(self, rows: np.ndarray) -> list[np.ndarray]:
        """The groups of two or more twins that these rows belong to."""
        groups, seen = [], np.zeros(len(self._checked), bool)
        for row in rows.tolist():
            if not seen[row] and len(group := self.of(row)) > 1:
                seen[group] = True
                groups.append(group)
        return groups


def hinging_columns(cofactors: Cofactors, unchecked: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """A mask of the unknowns that depend on which of some twins is the wrong one.

    Args:
        unchecked: the rows whose twin has been removed.
        groups: the twins that are all still there.
    """
    normal, random = cofactors.normal, np.random.default_rng(0)
    if not len(unchecked) and not groups:
        return np.zeros(normal.problem.size, bool)
    errors = np.zeros(len(normal.at.residual))
    errors[unchecked] = random.uniform(1, 2, len(unchecked))
    pull = normal.weighting.times(normal.fitted(normal.at.residual))
    for twins in groups:
        # In these proportions the twins' errors cancel in every residual, and only move the unknowns.
        shares = random.uniform(1, 2, len(twins)) + np.arange(len(twins))
        if pull[twins].all():
            errors[twins] = (shares - shares.mean()) * np.abs(pull[twins]).min() / pull[twins]
    motion = normal.correction(errors) * normal.lever
    for defect in cofactors.datum.defects:
        motion[defect.columns] = localised(motion[defect.columns], defect.motions * normal.lever[defect.columns, None])
    return np.abs(motion) > 1e-4 * np.abs(motion).max()
