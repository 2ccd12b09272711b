"""Each point's constant velocity through a series of epochs, by generalised least squares.

The displacements d_k of the later epochs all count from the first one, so they share its errors and are correlated.
With that correlation, the model d_k = v (t_k - t_0) gives the velocity of a line with a free intercept.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geojax.deformation.differences import Differences, Pairing
from geojax.deformation.epochs import Epoch
from geojax.network.layout import Layout

# Of a point's largest variance. Below it, the datum or a constraint holds a direction: no real sigma is 3,000 times
# another of the same point.
_HELD = 1e-7


@dataclass(frozen=True)
class Velocities:
    """Of the first epoch's p points, in metres and years. What is not compared is zero."""

    velocity: np.ndarray  # (p, 3)
    covariance: np.ndarray  # (p, 3, 3)
    squares: np.ndarray  # (p,): vᵀ C⁻¹ v
    rank: np.ndarray
    misfit: np.ndarray  # (p,): the weighted squares of what a constant velocity leaves
    misfit_rank: np.ndarray


class Displacements:
    """Those of k later epochs against the first, for its p points."""

    def __init__(self, first: Epoch, scale: float, pairings: Sequence[Pairing], differences: Sequence[Differences]):
        self._pairs = list(zip((pairing.numbers for pairing in pairings), differences, strict=True))
        self._count = len(first.ids)
        self.compared = np.array([self._for_all(numbers, own.compared) for numbers, own in self._pairs])  # (k, p, 3)
        ever = np.any(self.compared, axis=0)
        cofactors = first.cofactors(Layout(self._count, 0).slots_of(np.arange(self._count))[ever])
        self._first = Differences(ever, np.zeros(0), scale**2 * cofactors, np.zeros((ever.sum(), 0)))

    def _for_all(self, numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
        whole = np.zeros((self._count, *values.shape[1:]), values.dtype)
        whole[numbers] = values
        return whole

    def velocities(self, years: np.ndarray, datums: Sequence[np.ndarray]) -> Velocities:
        """For the (k,) years since the first epoch, and a mask of each pairing's datum points."""
        first, count = self._first, len(self._pairs)
        width = max(own.motions.shape[1] for _, own in self._pairs)
        vectors, blocks = np.zeros((count, self._count, 3)), np.zeros((count, self._count, 3, 3))
        motions, fits = np.zeros((2, count, self._count, 3, width))
        for k, ((numbers, own), datum) in enumerate(zip(self._pairs, datums, strict=True)):
            vectors[k, numbers], blocks[k, numbers] = own.in_datum(datum)
            motions[k, numbers, :, : own.motions.shape[1]] = own.by_point(own.motions)
            fits[k, numbers, :, : own.motions.shape[1]] = own.by_point(own.datum_fit(datum).T)
        # With S = I - H F, d_k and d_j have the covariance S_k Q S_jᵀ, where Q is the first epoch's.
        shares = np.array([first.by_point(first.covariance @ fit[first.compared]) for fit in fits])  # Q Fᵀ
        inner = np.einsum("kpar,jpas->kjrs", fits, shares, optimize=True)  # F_k Q F_jᵀ
        own_blocks, floor = (
            first.blocks(first.covariance),
            _HELD * np.median(np.einsum("kpaa->kpa", blocks)[self.compared]),
        )
        found = []
        for point in range(self._count):
            motion, is_compared = motions[:, point], self.compared[:, point].ravel()
            taken = motion @ shares[:, point].mT
            covariance = own_blocks[point] - taken[:, None] - taken.mT + motion[:, None] @ inner @ motion.mT
            covariance[np.arange(count), np.arange(count)] = blocks[:, point]
            covariance = covariance.transpose(0, 2, 1, 3).reshape(3 * count, -1)[np.ix_(is_compared, is_compared)]
            design = np.kron(years[:, None], np.eye(3))[is_compared]
            found.append(_fitted(design, vectors[:, point].ravel()[is_compared], covariance, floor))
        return Velocities(*map(np.array, zip(*found, strict=True)))


def _fitted(design: np.ndarray, vector: np.ndarray, covariance: np.ndarray, floor: float) -> tuple:
    """One point's entries of `Velocities`. Its covariance is singular where the datum holds it."""
    variances, axes = np.linalg.eigh(covariance)
    is_free = variances > max(_HELD * variances.max(initial=0.0), floor)
    whitening = axes[:, is_free] / np.sqrt(variances[is_free])
    design, vector = whitening.T @ design, whitening.T @ vector
    left, sizes, right = np.linalg.svd(design, full_matrices=False)
    is_seen = sizes**2 > _HELD * sizes.max(initial=0.0) ** 2
    root, explained = right[is_seen].T / sizes[is_seen], left[:, is_seen].T @ vector
    squares, rank = explained @ explained, is_seen.sum()
    return root @ explained, root @ root.T, squares, rank, max(vector @ vector - squares, 0.0), len(vector) - rank
