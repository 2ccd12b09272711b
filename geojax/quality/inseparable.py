"""Observations whose w correlate at ±1, so that no method can say which of them is wrong, and those that nearly do."""

from typing import Any

import numpy as np

from geojax.linalg.subspaces import localised
from geojax.solver.cofactors import UNCHECKED, Cofactors

_INSEPARABLE = 2e-6  # 1 - correlation²: an error of 1,000 sigmas in w then makes the two w² differ by 2
_PROBES = 6
_TOLERANCE = (_INSEPARABLE / 2) ** 0.5  # about what two such w differ by, under noise


def is_inseparable(before: Any, after: Any, rounding: float = 0.0) -> Any:
    """Whether rows cannot be told from a removed one, by their (P Qvv P)ᵢᵢ `before` and `after` its removal.

    The removal leaves 1 - correlation² of each. The arrays are NumPy's or JAX's.
    """
    return (before > 0) & (after <= _INSEPARABLE * before + rounding)


class InseparableRows:
    """Finds them without the matrix of correlations: only they have the same w whatever the noise is."""

    def __init__(self, cofactors: Cofactors) -> None:
        normal = cofactors.normal
        self._checked = cofactors.test_weight > 0
        # Any noise of unit variance will do, and this is the quickest to draw.
        noise = np.random.default_rng(0).uniform(-(3**0.5), 3**0.5, (len(self._checked), _PROBES))
        for block in normal.weighting.blocks:
            noise[block.rows] = np.linalg.cholesky(block.covariance) @ noise[block.rows]
        spread = np.sqrt(np.where(self._checked, cofactors.test_weight, np.nan))
        self._w = normal.weighting.times(normal.fitted(noise)) / spread[:, None]
        sizes = np.where(self._checked, np.abs(self._w[:, :2].T, order="C"), np.inf)  # a NaN would slow the sorting
        self._order = np.argsort(sizes[0])
        self._sizes = sizes.take(self._order, axis=1)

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
        """The groups of two or more inseparable rows that these rows belong to."""
        groups, seen = [], np.zeros(len(self._checked), bool)
        for row in rows.tolist():
            if not seen[row] and len(group := self.of(row)) > 1:
                seen[group] = True
                groups.append(group)
        return groups


def hinging_columns(cofactors: Cofactors, unchecked: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """A mask of the unknowns that depend on which of some inseparable rows is the wrong one.

    Args:
        unchecked: the rows that are inseparable from a removed one.
        groups: the inseparable rows that are all still there.
    """
    normal, random = cofactors.normal, np.random.default_rng(0)
    if not len(unchecked) and not groups:
        return np.zeros(normal.problem.size, bool)
    errors = np.zeros(len(normal.at.residual))
    errors[unchecked] = random.uniform(1, 2, len(unchecked))
    weighted = normal.weighting.times(normal.fitted(normal.at.residual))
    for group in groups:
        # In these proportions their errors cancel in every residual, and only move the unknowns.
        shares = random.uniform(1, 2, len(group)) + np.arange(len(group))
        if weighted[group].all():
            errors[group] = (shares - shares.mean()) * np.abs(weighted[group]).min() / weighted[group]
    motion = normal.correction(errors) * normal.lever
    for defect in cofactors.datum.defects:
        motion[defect.columns] = localised(motion[defect.columns], defect.motions * normal.lever[defect.columns, None])
    return np.abs(motion) > 1e-4 * np.abs(motion).max()


# Observations that would explain a gross error nearly as well as the one that is blamed, as along a straight traverse.
#
# Leaving out a row lowers vᵀPv by its w². So with the other gross errors left out, the difference of two rows' w² is
# twice the logarithm of the odds between them.

MOST_BLAMED, MOST_ENTRIES = 200, 10_000_000

ODDS = 20.0


def can_find_rivals(blamed: int, rows: int) -> bool:
    """Each blamed row takes a solve and a dense column."""
    return 0 < blamed <= MOST_BLAMED and blamed * rows <= MOST_ENTRIES


def rivals_of(cofactors: Cofactors, blamed: np.ndarray, critical: float, scale: float) -> list[np.ndarray]:
    """For each blamed row, the rows that could take its place, the likeliest first. Inseparable ones are among them.

    Args:
        cofactors: of least squares with all rows, the blamed ones too.
        critical: the |w| that a rival must exceed.
        scale: the noise over the given sigmas.
    """
    normal, count = cofactors.normal, len(blamed)
    errors = np.zeros((len(cofactors.test_weight), count + 1))
    errors[blamed, np.arange(count)], errors[:, count] = 1.0, normal.at.residual / scale
    products = normal.weighting.times(normal.fitted(errors))
    response, weighted = products[:, :count], products[:, count]
    inverse = np.linalg.pinv(response[blamed], hermitian=True, rtol=1e-10)
    sizes, gains = inverse @ weighted[blamed], response @ inverse
    rest, rest_weight = weighted - response @ sizes, cofactors.test_weight - (gains * response).sum(axis=1)
    rivals = []
    for size, gain, variance in zip(sizes, gains.T, np.maximum(np.diag(inverse), 1e-300), strict=True):
        weight = rest_weight + gain**2 / variance
        is_checked = weight > UNCHECKED * normal.weighting.diagonal
        is_checked[blamed] = False
        squares = (rest + gain * size / variance) ** 2 / np.where(is_checked, weight, np.inf)
        rows = np.flatnonzero(squares > max(critical**2, size**2 / variance - 2 * np.log(ODDS)))
        rivals.append(rows[np.argsort(-squares[rows], kind="stable")])
    return rivals
