"""Which common points agree with each other, and how well. It needs no sigma, and withstands wild source points."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from geojax.transformation.helmert import SITE, closed_form

FEWEST_POINTS = {2: 1, 3: 2, 4: 2, SITE: 2, 7: 3}
_MOST_SUBSETS, _REFINED = 120, 10
_FINEST = 1e-7  # metres; what exact coordinates are taken to scatter by


@dataclass(frozen=True)
class Consensus:
    agrees: np.ndarray  # (n,)
    matrix: np.ndarray  # of least squares on those that agree
    misses: np.ndarray  # (n,) each point's distance from that fit
    sigma: float | None  # of a coordinate difference; None with no redundancy


def consensus_of(source: np.ndarray, target: np.ndarray, parameters: int, significance: float) -> Consensus:
    """Start from the best-fitting half of the (n, d) points, and admit the others as far as an F test lets them in."""
    count, dimensions = source.shape
    agrees, floor = _best_half(source, target, parameters), _rounding(source, target)
    while True:
        matrix, residuals = _fitted(source, target, agrees, parameters)
        dof = dimensions * int(agrees.sum()) - parameters
        sigma = max(math.sqrt(np.square(residuals[agrees]).sum() / dof), floor) if dof else None
        others = np.flatnonzero(~agrees)
        if sigma is None or not len(others):
            break
        design = design_of((source - source[agrees].mean(axis=0)) @ matrix.T, parameters)
        root = np.linalg.pinv(design[agrees].reshape(-1, parameters), rcond=1e-13)
        spread = np.eye(dimensions) + design[others] @ (root @ root.T) @ design[others].transpose(0, 2, 1)
        squares = np.einsum("ni,nij,nj->n", residuals[others], np.linalg.pinv(spread), residuals[others])
        chance = fdtrc(dimensions, dof, squares / dimensions / sigma**2)
        # The points that are in were picked for fitting well, in one of this many ways, which the test allows for.
        ways = math.comb(count, min(len(others), count - len(others), 3))
        passing = np.flatnonzero(chance * ways > significance * count)
        if not len(passing):
            break
        agrees[others[passing[np.argsort(squares[passing])[: (len(passing) + 1) // 2]]]] = True
    return Consensus(agrees, matrix, np.linalg.norm(residuals, axis=1), sigma)


def _fitted(source: np.ndarray, target: np.ndarray, members: np.ndarray, parameters: int) -> tuple[np.ndarray, ...]:
    """The matrix from some points, and the residuals of all."""
    old, new = source[members], target[members]
    matrix = closed_form(old, new, parameters)[0]
    return matrix, (source - old.mean(axis=0)) @ matrix.T - (target - new.mean(axis=0))


def _best_half(source: np.ndarray, target: np.ndarray, parameters: int) -> np.ndarray:
    """Least trimmed squares, searched from the fits to the fewest points."""
    count, fewest = len(source), FEWEST_POINTS[parameters]
    size = (count + fewest + 1) // 2
    if math.comb(count, fewest) <= _MOST_SUBSETS:
        subsets = np.array(list(itertools.combinations(range(count), fewest)))
    else:
        random = np.random.default_rng(0)
        subsets = np.array([random.choice(count, fewest, replace=False) for _ in range(_MOST_SUBSETS)])

    def closest(members: np.ndarray) -> tuple[float, np.ndarray]:
        squares = np.square(_fitted(source, target, members, parameters)[1]).sum(axis=1)
        half = np.argpartition(squares, size - 1)[:size]
        return squares[half].sum(), half

    leaders = sorted(map(closest, subsets), key=lambda found: found[0])[:_REFINED]
    best = min((closest(half) for _, half in leaders), key=lambda found: found[0])[1]
    return np.isin(np.arange(count), best)


def design_of(arms: np.ndarray, parameters: int) -> np.ndarray:
    """(n, d, parameters): how shifts, turns and a scale move points at these arms from the centroid."""
    arms = arms / (np.median(np.linalg.norm(arms, axis=1)) or 1.0)
    axes = np.eye(arms.shape[1])
    if parameters == SITE:
        arms = arms * [1, 1, 0]
    turning = axes[2:] if parameters == SITE else axes
    turns = [np.cross(axis, arms) for axis in turning] if len(axes) == 3 else [arms[:, ::-1] * [-1, 1]]
    return np.stack([*(np.broadcast_to(axis, arms.shape) for axis in axes), *turns, arms][:parameters], axis=2)


def _rounding(source: np.ndarray, target: np.ndarray) -> float:
    """The scatter that rounding alone causes. Rounded points can agree exactly, which must not make the rest wrong."""
    for step in (1e-3, 1e-4, 1e-5):
        if any(np.allclose(side / step, np.round(side / step), rtol=0, atol=1e-3) for side in (source, target)):
            return step / math.sqrt(12)
    return _FINEST
