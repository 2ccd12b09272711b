"""Cuts the design matrix into the dense blocks that the normal matrix is summed from."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geojax.network.records import Correlation

_WIDE = 25  # columns; from here on the square of a row's width, for each row, would outweigh all else


class Elements:
    """One stack per observation type, of its uncorrelated rows, and then one per stack of correlation blocks.

    Wide rows with the same columns, such as a spline's, are taken together as blocks, in a stack for each height.

    Args:
        part_columns: each type's (rows, d) columns, -1 for what is fixed.
        indptr, entries: the same as a sparse matrix's rows.
        blocks: the correlated rows.
        heights: for each type, how many consecutive rows have the same columns, and may be one element.

    Attributes:
        rows: for each stack, (m, b).
        columns: for each stack, (m, d).
    """

    def __init__(
        self,
        part_columns: Sequence[np.ndarray],
        indptr: np.ndarray,
        entries: np.ndarray,
        blocks: Sequence[Correlation],
        heights: Sequence[int],
    ) -> None:
        self.rows: list[np.ndarray] = []
        self.columns: list[np.ndarray] = []
        self._single: list[tuple[slice, tuple[int, ...], Any]] = []
        self._joint: list[tuple[np.ndarray, np.ndarray]] = []
        alone = np.ones(len(indptr) - 1, bool)
        for block in blocks:
            alone[block.rows] = False
        first = 0
        for columns, height in zip(part_columns, heights, strict=True):
            last = first + len(columns)
            chosen = slice(None) if alone[first:last].all() else alone[first:last]
            is_wide = columns.shape[1] >= _WIDE
            stacks = _alike(columns, np.flatnonzero(alone[first:last])) if is_wide else [(chosen, None)]
            if not is_wide and height > 1 and isinstance(chosen, slice):
                stacks, chosen = [np.arange(len(columns)).reshape(-1, height)], slice(None, None, height)
            for members in stacks:
                rows = np.arange(first, last)[members]
                self.rows.append(rows)
                self.columns.append(columns[rows[:, 0] - first] if is_wide else columns[chosen])
                is_all = columns.size and np.array_equal(rows.ravel(), np.arange(first, last))  # so no copy is needed
                self._single.append((slice(indptr[first], indptr[last]), columns.shape, None if is_all else members))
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
        for (span, shape, members), rows in zip(self._single, self.rows[:single], strict=True):
            block, factors = entries[span].reshape(shape), diagonal[rows]
            block = block.reshape(*rows.shape, -1) if members is None else block[members]
            blocks.append(block if (factors == 1).all() else block * factors[:, :, None])
        for (sources, targets), rows, columns, matrix in zip(
            self._joint, self.rows[single:], self.columns[single:], matrices, strict=True
        ):
            block = np.bincount(targets, entries[sources], rows.size * columns.shape[1])
            blocks.append(matrix @ block.reshape(*rows.shape, columns.shape[1]))
        return blocks


def _alike(columns: np.ndarray, rows: np.ndarray) -> list[Any]:
    """These rows as (m, b) stacks, in which the b rows of a block have the same columns. Each b is a power of 2."""
    groups: dict[bytes, list[int]] = {}
    for row in rows.tolist():
        groups.setdefault(columns[row].tobytes(), []).append(row)
    by_height: dict[int, list[list[int]]] = {}
    for members in groups.values():
        while members:
            height = 1 << (len(members).bit_length() - 1)
            by_height.setdefault(height, []).append(members[:height])
            members = members[height:]
    return [np.array(blocks) for blocks in by_height.values()]
