"""The weight matrix P of rows that are counted in their own sigmas: 1 for most, a block for correlated ones."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from geojax.network.records import Correlation


class Weighting:
    """P for n rows with the given correlation blocks, each row's variance divided by its weight.

    Dividing the variances keeps the covariances. Scaling the rows and columns of P instead would let a gross error
    through to its correlated neighbours without bound.

    Args:
        weights: (n,) from 0 up; at most 1 in a block.
        blocks: their covariances have unit diagonals.
    """

    def __init__(self, weights: np.ndarray, blocks: Sequence[Correlation]) -> None:
        self.weights = weights
        self.blocks = blocks

    def reduced(self, weights: np.ndarray) -> "Weighting":
        """The same correlations with other (n,) weights."""
        return Weighting(weights, self.blocks)

    @cached_property
    def roots(self) -> list[np.ndarray]:
        """W of P = WᵀW for each stack of blocks, shape (k, b, b)."""
        roots = []
        for block in self.blocks:
            scale = np.sqrt(np.minimum(self.weights[block.rows], 1.0))
            # This form of R + diag(1/w - 1) stays finite at w = 0.
            scaled = block.covariance * scale[:, :, None] * scale[:, None, :]
            np.einsum("kii->ki", scaled)[:] = 1.0
            roots.append(np.linalg.inv(np.linalg.cholesky(scaled)) * scale[:, None, :])
        return roots

    @cached_property
    def matrices(self) -> list[np.ndarray]:
        """P for each stack of blocks, shape (k, b, b)."""
        return [root.mT @ root for root in self.roots]

    @cached_property
    def diagonal(self) -> np.ndarray:
        """P_ii, shape (n,)."""
        diagonal = self.weights.copy()
        for block, root in zip(self.blocks, self.roots, strict=True):
            diagonal[block.rows] = (root**2).sum(axis=1)
        return diagonal

    def times(self, values: np.ndarray) -> np.ndarray:
        """P times (n,) or (n, k) values."""
        return self._product(self.weights, self.matrices, values)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """W times (n,) or (n, k) values."""
        return self._product(np.sqrt(self.weights), self.roots, values)

    def squares(self, values: np.ndarray) -> float:
        """vᵀPv of (n,) values."""
        return (self.whiten(values) ** 2).sum()

    def _product(self, diagonal: np.ndarray, matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
        columns = values[:, None] if values.ndim == 1 else values
        product = diagonal[:, None] * columns
        for block, matrix in zip(self.blocks, matrices, strict=True):
            product[block.rows] = matrix @ columns[block.rows]
        return product.reshape(values.shape)


def used_blocks(correlations: Sequence[Correlation], position: np.ndarray) -> list[Correlation]:
    """The correlation matrices among the used rows. `position` renumbers the rows, with -1 for an unused one."""
    blocks = []
    for correlation in correlations:
        rows = position[correlation.rows]
        sizes = (rows >= 0).sum(axis=1)
        for size in sorted(set(sizes[sizes > 1].tolist())):
            chosen = np.flatnonzero(sizes == size)
            members = np.nonzero(rows[chosen] >= 0)[1].reshape(-1, size)
            covariance = correlation.covariance[chosen[:, None, None], members[:, :, None], members[:, None, :]]
            sigmas = np.sqrt(np.einsum("kii->ki", covariance))
            unit = covariance / sigmas[:, :, None] / sigmas[:, None, :]
            blocks.append(Correlation(rows[chosen[:, None], members], unit))
    return blocks
