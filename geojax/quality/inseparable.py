"""Observations whose w correlate at ±1, so that no method can say which of them is wrong."""

import numpy as np

from geojax.solver.cofactors import Cofactors

_PROBES = 6
_TOLERANCE = 1e-3  # in w; about 1 - |correlation| < 1e-6


class Twins:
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
