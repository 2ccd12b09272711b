"""Which entries a normal matrix has, and how the elements' Jacobians fill them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geojax.linalg.fronts import FrontTree

# Elements are handled in chunks of about this many entries, so that temporary arrays stay in the cache.
_CHUNK_ENTRIES = 1 << 15
LOW = 3  # rows; elements up to this height are multiplied entry by entry, all at once, and not each as a matrix


def pair_numbers(slots: int) -> np.ndarray:
    """(slots, slots): where each entry of a symmetric matrix stands in its lower triangle, taken row by row."""
    first, second = np.tril_indices(slots)
    pair = np.empty((slots, slots), int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    return pair


class Chunk(NamedTuple):
    """Consecutive elements of one stack."""

    elements: slice
    entries: slice  # of `Pattern.positions` and of the values, to be seen as (pairs of slots, elements)


class Pattern:
    """The structure of a matrix `sum J^T J`, ordered and analysed once for any number of factorisations.

    Args:
        nodes: (n,) the node of each column. The columns of a node are eliminated together, in their given order.
        elements: stacks of shape (m, d): the columns that each of m elements touches. -1 is skipped, and the
            contributions of a repeated column add up.
    """

    def __init__(self, nodes: np.ndarray, elements: Sequence[np.ndarray]):
        self.size = len(nodes)
        self.elements = [
            np.asarray(columns) if np.size(columns) else np.zeros_like(columns, int) for columns in elements
        ]
        for columns in self.elements:
            if columns.ndim != 2 or columns.min(initial=-1) < -1 or columns.max(initial=-1) >= self.size:
                raise ValueError(f"elements must be (m, d) arrays of columns from -1 to {self.size - 1}")
        self.tree = FrontTree(np.asarray(nodes), self.elements)

        total = sum(len(columns) * columns.shape[1] * (columns.shape[1] + 1) // 2 for columns in self.elements)
        self.positions = np.empty(total, np.int32 if self.tree.storage_size < 2**31 else np.int64)
        self.chunks: list[list[Chunk]] = []
        twice, start = [np.zeros(0, int)], 0
        for columns in self.elements:
            first, second = np.tril_indices(columns.shape[1])
            step = max(1, _CHUNK_ENTRIES // max(1, len(first)))
            self.chunks.append([])
            for row in range(0, len(columns) if len(first) else 0, step):
                ranks = self.tree.rank[columns[row : row + step].T.copy()]
                one, other = ranks[first], ranks[second]
                chunk = Chunk(slice(row, row + step), slice(start, start + one.size))
                self.positions[chunk.entries] = self.tree.locate(one, other).ravel()
                twice.append(start + np.flatnonzero((one == other) & (first != second)[:, None]))
                self.chunks[-1].append(chunk)
                start += one.size
        # Two slots with one column meet on the diagonal, which takes both of their mirrored products.
        self._twice = np.concatenate(twice)

    def assemble(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        """The values of `sum J^T J`, for `factorize`, from one (m, b, d) array of Jacobians J per stack.

        They are the elements' own products, one per entry of `positions`; the factorisation sums them.
        """
        values = np.empty(len(self.positions))
        for stack, (block, chunks) in enumerate(zip(blocks, self.chunks, strict=True)):
            block = self.checked(stack, block)
            first, second = np.tril_indices(block.shape[2])
            for chunk in chunks:
                jacobians = block[chunk.elements]
                products = values[chunk.entries].reshape(len(first), -1)
                if block.shape[1] <= LOW:
                    top, *others = jacobians.transpose(1, 2, 0).copy()
                    np.multiply(top[first], top[second], out=products)
                    for slots in others:
                        products += slots[first] * slots[second]
                else:
                    products[:] = (jacobians.mT @ jacobians)[:, first, second].T
        values[self._twice] *= 2
        return values

    def checked(self, stack: int, block: np.ndarray) -> np.ndarray:
        """`block` as float64, if it has the shape (m, b, d) of that stack."""
        block = np.asarray(block, float)
        count, slots = self.elements[stack].shape
        if block.ndim != 3 or block.shape[::2] != (count, slots):
            raise ValueError(f"stack {stack} needs blocks of shape ({count}, b, {slots}), not {block.shape}")
        return block
