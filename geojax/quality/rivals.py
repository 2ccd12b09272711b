"""Observations that would explain a gross error nearly as well as the one that is blamed, as along a straight traverse.

Leaving out a row lowers vᵀPv by its w². So with the other gross errors left out, the difference of two rows' w² is
twice the logarithm of the odds between them.
"""

import numpy as np

from geojax.solver.cofactors import UNCHECKED, Cofactors

MOST_BLAMED, MOST_ENTRIES = 200, 10_000_000

_ODDS = 20.0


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
        rows = np.flatnonzero(squares > max(critical**2, size**2 / variance - 2 * np.log(_ODDS)))
        rivals.append(rows[np.argsort(-squares[rows], kind="stable")])
    return rivals
