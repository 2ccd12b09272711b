"""Reads a `cov-mat`, and cuts its band into the blocks that are independent of each other."""

from collections.abc import Iterator

import numpy as np

from geojax.formats.gama.elements import Element
from geojax.formats.gama.values import ElementError, number

LARGEST_BLOCK = 5000  # values correlated with each other; all blocks of a file together get as many entries as one such


class Band:
    """The upper band of a group's covariance matrix, in the file's units."""

    def __init__(self, element: Element, size: int) -> None:
        dim, band = number(element, "dim"), number(element, "band")
        if dim != size:
            raise ElementError(element, f'has dim="{dim:g}", but its group has {size} values: make them agree')
        if not (band.is_integer() and 0 <= band < max(size, 1)):
            raise ElementError(element, f'has band="{band:g}", but needs a whole number from 0 to {size - 1}')
        lengths = np.minimum(int(band) + 1, size - np.arange(size))
        count = int(lengths.sum())
        if count > LARGEST_BLOCK**2:
            raise ElementError(element, f"declares {count:,} entries; the limit is {LARGEST_BLOCK**2:,}")
        text = "".join(element[3])
        words = text.split()
        if len(words) != count:
            cause = f'has {len(words)} numbers, but dim="{size}" band="{band:g}" needs {count}: the upper band, by rows'
            raise ElementError(element, cause)
        try:
            entries = np.array(words, float)
        except ValueError:
            entries = np.array([np.nan])
        if "_" in text or not (np.abs(entries) < 1e30).all():
            raise ElementError(element, "has an entry that is not a finite number with a decimal point")
        starts = np.cumsum(lengths) - lengths
        if (entries[starts] <= 0).any():
            row = int(np.argmax(entries[starts] <= 0)) + 1
            raise ElementError(element, f"is not positive definite: the variance in row {row} must be positive")
        filled = np.flatnonzero(entries)
        self._entries = entries[filled]
        self._rows = np.searchsorted(starts, filled, side="right") - 1
        self._columns = self._rows + filled - starts[self._rows]
        reach = np.maximum.accumulate(self._columns)[np.cumsum(np.bincount(self._rows)) - 1]
        self._bounds = np.r_[0, np.flatnonzero(reach == np.arange(size)) + 1]
        self.sizes = np.diff(self._bounds)

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each size b, the (k, b) rows and the (k, b, b) matrices of the blocks of that size."""
        block = np.repeat(np.arange(len(self.sizes)), self.sizes)[self._rows]
        for size in np.unique(self.sizes):
            chosen = self.sizes == size
            inside = chosen[block]
            member, start = (np.cumsum(chosen) - 1)[block[inside]], self._bounds[block[inside]]
            rows, columns = self._rows[inside] - start, self._columns[inside] - start
            matrices = np.zeros((chosen.sum(), size, size))
            matrices[member, rows, columns] = matrices[member, columns, rows] = self._entries[inside]
            yield self._bounds[:-1][chosen, None] + np.arange(size), matrices
