"""The entries of the inverse that lie on the pattern of the factor (Takahashi's recurrence, front by front)."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dgemm, dsymm, dtrmm
from scipy.linalg.lapack import dlauum, dtrtri

from geojax.linalg import stars
from geojax.linalg.cholesky import Factor
from geojax.linalg.pattern import LOW, pair_numbers
from geojax.linalg.threads import one_thread


class SelectedInverse:
    """Q, the inverse of a factorised matrix, for every pair of columns that share an element or a node.

    The rows and columns that the factor holds are 0.
    """

    def __init__(self, factor: Factor):
        self._pattern = factor.pattern
        tree = factor.pattern.tree
        self._rank = tree.rank.copy()
        self._rank[factor.held] = -1
        held = self._rank[tree.order] < 0
        self._storage = storage = np.zeros(tree.storage_size)

        first_child = {front.parent: index for index, front in reversed(list(enumerate(tree.fronts)))}
        border_blocks: dict[int, np.ndarray] = {}
        with one_thread():
            for index, front in reversed(list(enumerate(tree.fronts))):
                width = front.width
                lower, panel = front.panel(factor.storage), front.panel(storage)
                diagonal, below = panel[:width].T, panel[width:].T
                diagonal[:] = lower[:width].T
                dtrtri(diagonal, overwrite_c=1)
                if len(factor.held):
                    diagonal[held[front.columns]] = 0
                block = np.empty((len(front.border),) * 2)
                if index in first_child:
                    border_blocks[index] = block
                if front.parent < 0:
                    dlauum(diagonal, overwrite_c=1)
                    continue

                front.take_from_parent(block, (border_blocks[front.parent], tree.fronts[front.parent].panel(storage)))
                if first_child[front.parent] == index:
                    del border_blocks[front.parent]
                # With Y = L21 L11^-1:  Q21 = -Q22 Y  and  Q11 = L11^-T L11^-1 - Y^T Q21.
                y = dtrmm(1.0, diagonal, lower[width:].T)
                dsymm(-1.0, block.T, y, 0.0, below, side=1, overwrite_c=1)
                dlauum(diagonal, overwrite_c=1)
                dgemm(-1.0, y, below, 1.0, diagonal, trans_b=1, overwrite_c=1)
            for star in tree.stars:
                stars.invert(star, factor.storage, storage, held[star.columns])

    def entries(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """`Q[rows, cols]` for integer arrays that broadcast; 0 where an index is -1 or held.

        Raises:
            LookupError: a pair is not on the pattern of the factor.
        """
        first, second = self._ranks(rows), self._ranks(cols)
        return self._storage[self._pattern.tree.locate(first, second)]

    def of_elements(self, k: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Stack `k` in chunks: the elements, and Q's lower triangle at their columns, of shape (pairs, elements)."""
        slots = self._pattern.elements[k].shape[1]
        for chunk in self._pattern.chunks[k]:
            entries = self._storage.take(self._pattern.positions[chunk.entries])
            yield chunk.elements, entries.reshape(slots * (slots + 1) // 2, -1)

    def _ranks(self, columns: np.ndarray) -> np.ndarray:
        columns = np.asarray(columns) if np.size(columns) else np.zeros_like(columns, int)
        if columns.min(initial=-1) < -1 or columns.max(initial=-1) >= self._pattern.size:
            raise IndexError(f"columns must lie between -1 and {self._pattern.size - 1}")
        return self._rank[columns]

    def sandwich(self, k: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`diag(left Q right^T)`, of shape (m, b), for the elements of stack `k`.

        `left` and `right` have shape (m, b, d), and Q is taken at each element's d columns.
        """
        pattern = self._pattern
        left, right = pattern.checked(k, left), pattern.checked(k, right)
        if left.shape != right.shape:
            raise ValueError(f"left and right must have one shape, not {left.shape} and {right.shape}")
        pair = pair_numbers(left.shape[2])
        result = np.zeros(left.shape[:2])
        for members, entries in self.of_elements(k):
            cofactors = entries[pair]
            one, other = left[members], right[members]
            skipped = pattern.elements[k][members, None] < 0
            if skipped.any():  # What stands at a skipped column need not be finite.
                one, other = np.where(skipped, 0.0, one), np.where(skipped, 0.0, other)
            if left.shape[1] <= LOW:
                half = np.einsum("ste,bte->bse", cofactors, other.transpose(1, 2, 0).copy())
                result[members] = np.einsum("bse,ebs->eb", half, one)
            else:
                half = one @ np.ascontiguousarray(cofactors.transpose(2, 0, 1))
                result[members] = np.einsum("ebs,ebs->eb", half, other)
        return result
