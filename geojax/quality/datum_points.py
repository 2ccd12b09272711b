"""Tests the datum points of a free network: whether one's given coordinates disagree with the others'.

Their shifts d have the cofactors Q, and Ω = dᵀQ⁺d is χ² if all are right. Given coordinates may be starting values,
which fail that test by far. So a point is blamed only if it also stands out from the scatter of the rest.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, fdtri

from geojax.quality.control import MOST_STEPS
from geojax.quality.hypotheses import limits_of
from geojax.quality.inseparable import ODDS
from geojax.quality.levels import Levels

_ZERO = 1e-9  # of the largest weight; below it, a direction is the datum's
_MOST_LEFT = 0.1  # of Ω. Starting values scatter with long tails, but a few of them do not explain nearly all of it


@dataclass(frozen=True)
class Stray:
    """A point that is blamed."""

    point: int
    error: np.ndarray  # (its coordinates,) where the observations and the good points put it, less the given position
    rivals: list[int]  # the points that would explain it nearly as well


def strays(
    shifts: np.ndarray, covariance: np.ndarray, defect: int, points: np.ndarray, levels: Levels
) -> tuple[bool, list[Stray]]:
    """Whether all (n,) shifts are as small as their (n, n) covariance allows, and else the points that are to blame.

    `points` has the point of each shift. The worst is released from the datum, again and again, while most remain. The
    last one that stands out is blamed with all before it, so that one bad point does not mask another (Rosner 1983).
    """
    variances, vectors = np.linalg.eigh(covariance)
    kept = np.flatnonzero(variances > _ZERO * variances[-1])
    kept = kept[kept >= defect]
    whole = weight = (vectors[:, kept] / variances[kept]) @ vectors[:, kept].T
    members = {point: np.flatnonzero(points == point) for point in dict.fromkeys(points.tolist())}
    dof, squares, zero = len(kept), float(shifts @ whole @ shifts), _ZERO * np.abs(whole).max()
    if not dof or squares <= chdtri(dof, 1 - levels.confidence):
        return True, []

    released: list[tuple[int, list[int]]] = []
    blamed, total = 0, squares
    for _ in range(min(MOST_STEPS, (len(members) - 1) // 2)):
        inverses, ranks = zip(*(_inverse(weight[np.ix_(own, own)], zero) for own in members.values()), strict=True)
        weighted = weight @ shifts
        statistics = np.array(
            [weighted[own] @ q @ weighted[own] for own, q in zip(members.values(), inverses, strict=True)]
        )
        excess = np.nan_to_num(statistics - limits_of(np.array(ranks), levels)[0], nan=-np.inf)
        worst, names = int(excess.argmax()), list(members)
        dof, squares = dof - ranks[worst], max(squares - statistics[worst], 0.0)
        if excess[worst] <= 0 or dof <= 0:
            break
        # Where the rest agree within their precision, they are no starting values, and a milder level is safe.
        do_agree = squares <= chdtri(dof, 1 - levels.confidence)
        level = 1 - levels.confidence if do_agree else levels.significance
        is_alike = excess > excess[worst] - 2 * np.log(ODDS) * max(1.0, squares / dof)
        released.append((names[worst], [names[other] for other in np.flatnonzero(is_alike) if other != worst]))
        limit = fdtri(ranks[worst], dof, 1 - level / len(members)) * squares / dof
        if statistics[worst] / ranks[worst] > limit and (do_agree or squares < _MOST_LEFT * total):
            blamed = len(released)
        own = members[names[worst]]
        weight = weight - weight[:, own] @ inverses[worst] @ weight[own]

    chosen = np.flatnonzero(np.isin(points, [point for point, _ in released[:blamed]]))
    errors = _inverse(whole[np.ix_(chosen, chosen)], zero)[0] @ (whole @ shifts)[chosen]
    names = [point for point, _ in released[:blamed]]
    return False, [
        Stray(point, errors[points[chosen] == point], [other for other in rivals if other not in names])
        for point, rivals in released[:blamed]
    ]


def _inverse(weight: np.ndarray, zero: float) -> tuple[np.ndarray, int]:
    """The pseudo-inverse, and the rank."""
    values, vectors = np.linalg.eigh(weight)
    vectors, values = vectors[:, values > zero], values[values > zero]
    return (vectors / values) @ vectors.T, len(values)
