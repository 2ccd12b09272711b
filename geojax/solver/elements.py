"""Cuts the design matrix into the dense blocks that the normal matrix is summed from."""

from collections.abc import Sequence

import numpy as np

from geojax.network.records import Correlation


class Elements:
    """One stack per observation type, of its uncorrelated rows, and then one per stack of correlation blocks.

    Args:
        part_columns: each type's (rows, d) columns, -1 for what is fixed.
        indptr, entries: the same as a sparse matrix's rows.
        blocks: the correlated rows.

    Attributes:
        rows: for each stack, (m, b).
        columns: for each stack, (m, d).
    """

    def __init__(
        self, part_columns: Sequence[np.ndarray], indptr: np.ndarray, entries: np.ndarray, blocks: Sequence[Correlation]
    ) -> None:
        self.rows: list[np.ndarray] = []
        self.columns: list[np.ndarray] = []
        self._single: list[tuple[slice, tuple[int, ...], np.ndarray | slice]] = []
        self._joint: list[tuple[np.ndarray, np.ndarray]] = []
        alone = np.ones(len(indptr) - 1, bool)
        for block in blocks:
            alone[block.rows] = False
        first = 0
        for columns in part_columns:
            last = first + len(columns)
            chosen = slice(None) if alone[first:last].all() else alone[first:last]
            self.rows.append(np.arange(first, last)[chosen, None])
            self.columns.append(columns[chosen])
            self._single.append((slice(indptr[first], indptr[last]), columns.shape, chosen))
            first = last
        for block in blocks:
            self._add_joint(block.rows, indptr, entries)

    def _add_joint(self, rows: np.ndarray, indptr: np.ndarray, entries: np.ndarray) -> None:
        count, height = rows.shape
        widths = np.diff(indptr)[rows.ravel()]
        member = np.repeat(np.arange(rows.size), widths)
        sources = np.arange(len(member)) + (indptr[rows.ravel()] - (np.cumsum(widths) - widths))[member]
        member, sources = member[entries[sources] >= 0], sources[entries[sources] >= 0]
        stride = int(entries.max(initial=0)) + 1
        pairs, pair_of_entry = np.unique(member // height * stride + entries[sources], return_inverse=True)
        element = pairs // stride
        place = np.arange(len(pairs)) - np.searchsorted(element, element)
        columns = np.full((count, place.max(initial=-1) + 1), -1)
        columns[element, place] = pairs % stride
        self.rows.append(rows)
        self.columns.append(columns)
        self._joint.append((sources, member * columns.shape[1] + place[pair_of_entry]))

    def blocks(self, entries: np.ndarray, diagonal: np.ndarray, matrices: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each stack's (m, b, d) blocks of a matrix with these entries, times a block-diagonal one from the left."""
        single = len(self._single)
        blocks = []
        for (span, shape, chosen), rows in zip(self._single, self.rows[:single], strict=True):
            block, factors = entries[span].reshape(shape)[chosen, None], diagonal[rows]
            blocks.append(block if (factors == 1).all() else block * factors[:, :, None])
        for (sources, targets), rows, columns, matrix in zip(
            self._joint, self.rows[single:], self.columns[single:], matrices, strict=True
        ):
            block = np.bincount(targets, entries[sources], rows.size * columns.shape[1])
            blocks.append(matrix @ block.reshape(*rows.shape, columns.shape[1]))
        return blocks
