"""The weight matrix P of rows that are counted in their own sigmas: 1 for most, a block for correlated ones."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from geojax.network.records import Correlation

Array = Any  # NumPy's or JAX's, whichever `xp` is


class Weighting:
    """P for n rows with the given correlation blocks, each row's variance divided by its weight.

    Dividing the variances keeps the covariances. Scaling the rows and columns of P instead would let a gross error
    through to its correlated neighbours without bound.

    The formulas serve both back ends: the traced one replaces `xp`, `with_blocks` and `_inverse_root`.

    Args:
        weights: (n,) from 0 up; at most 1 in a block. A row of weight 0 is absent.
        blocks: their covariances have unit diagonals.
    """

    xp: Any = np

    def __init__(self, weights: Array, blocks: Sequence[Correlation]) -> None:
        self.weights = weights
        self.blocks = blocks

    def reduced(self, factors: Array) -> Self:
        """The same correlations, with the weights multiplied by (n,) factors."""
        return type(self)(self.weights * factors, self.blocks)

    @cached_property
    def roots(self) -> list[Array]:
        """W of P = WᵀW for each stack of blocks, shape (k, b, b)."""
        xp, roots = self.xp, []
        for block in self.blocks:
            weights = self.weights[block.rows]
            # The root stays away from 0, where its derivative is infinite.
            scale = xp.where(weights > 0, xp.sqrt(xp.where((weights > 0) & (weights < 1), weights, 1.0)), 0.0)
            # This form of R + diag(1/w - 1) stays finite at w = 0.
            scaled = block.covariance * scale[:, :, None] * scale[:, None, :]
            scaled = xp.where(xp.eye(scale.shape[1], dtype=bool), 1.0, scaled)
            roots.append(self._inverse_root(scaled) * scale[:, None, :])
        return roots

    @cached_property
    def matrices(self) -> list[Array]:
        """P for each stack of blocks, shape (k, b, b)."""
        return [root.mT @ root for root in self.roots]

    @cached_property
    def diagonal(self) -> Array:
        """P_ii, shape (n,)."""
        return self.with_blocks(self.weights.copy(), [(root**2).sum(axis=1) for root in self.roots])

    def times(self, values: Array) -> Array:
        """P times (n,) or (n, k) values."""
        return self._product(self.weights, self.matrices, values)

    def whiten(self, values: Array) -> Array:
        """W times (n,) or (n, k) values."""
        return self._product(self.xp.sqrt(self.weights), self.roots, values)

    def squares(self, values: Array) -> Array:
        """vᵀPv of (n,) values."""
        return (self.whiten(values) ** 2).sum()

    def with_blocks(self, values: Array, parts: list[Array]) -> Array:
        """(n, ...) values, which may be overwritten, with a (k, b, ...) part in the rows of each stack of blocks."""
        for block, part in zip(self.blocks, parts, strict=True):
            values[block.rows] = part
        return values

    def _inverse_root(self, matrices: Array) -> Array:
        """L⁻¹ of (k, b, b) matrices LLᵀ."""
        return np.linalg.inv(np.linalg.cholesky(matrices))

    def _product(self, diagonal: Array, matrices: list[Array], values: Array) -> Array:
        columns = values[:, None] if values.ndim == 1 else values
        parts = [matrix @ columns[block.rows] for block, matrix in zip(self.blocks, matrices, strict=True)]
        return self.with_blocks(diagonal[:, None] * columns, parts).reshape(values.shape)


def correlation_times(weighting: Weighting, values: np.ndarray) -> np.ndarray:
    """The rows' correlation matrix R times (n,) or (n, k) values."""
    product = values.reshape(len(values), -1).copy()
    for block in weighting.blocks:
        product[block.rows] = block.covariance @ product[block.rows]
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
