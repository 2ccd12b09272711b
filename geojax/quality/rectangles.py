"""External reliability: how far an error that just escapes detection moves a point, as LTOP's rectangle."""

from dataclasses import dataclass

import numpy as np

from geojax.progress import announce
from geojax.solver.cofactors import Cofactors

_SOLVED_AT_ONCE = 48  # points
_LARGEST_BLOCK = 2**23  # numbers in the solves of those points
_SEARCHED_AT_ONCE = 2**16  # numbers; what stays in the cache
NO_EFFECT = 1e-5  # of the point's sigma, for an error of one sigma; rounding errors stay below it
_TIE = 1e-8  # of two equal effects the earlier row wins, whatever the rounding


@dataclass(frozen=True)
class Rectangles:
    """Of m points or pairs of points.

    Attributes:
        sizes: (m, 3) in metres: NA, the longest shift in the plane; NB, the longest across it; and NH, in height.
            Infinite where an unchecked row has an effect, and NaN where there is no unknown.
        bearings: (m,) of NA, in [0, π).
        rows: (m, 3) the problem's rows that cause them, or -1.
    """

    sizes: np.ndarray
    bearings: np.ndarray
    rows: np.ndarray


def cofactor_columns(cofactors: Cofactors, ends: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Qxx Dᵀ, where D takes each of k columns `ends` less its column `starts`; -1 is a coordinate that is fixed."""
    differences = np.zeros((cofactors.normal.problem.size + 1, len(ends)))
    differences[ends, np.arange(len(ends))] += 1.0
    differences[starts, np.arange(len(ends))] -= 1.0
    return cofactors.times(differences[:-1])


def rectangles(cofactors: Cofactors, errors: np.ndarray, ends: np.ndarray, starts: np.ndarray) -> Rectangles:
    """The largest of the shifts Qxx Aᵀ P ∇_i, by one solve for each coordinate.

    Args:
        errors: (rows,) ∇ in sigmas, infinite for an unchecked row.
        ends, starts: (m, 3) columns of east, north and height, or -1. The shift is that of the end less the start's.
    """
    found = Rectangles(np.full(ends.shape, np.nan), np.full(len(ends), np.nan), np.full(ends.shape, -1))
    search = _Search(cofactors, errors)
    step = int(np.clip(_LARGEST_BLOCK // (2 * max(1, cofactors.normal.problem.size)), 8, _SOLVED_AT_ONCE))
    for axes in ([0, 1], [2]):
        moving = np.flatnonzero((ends[:, axes] != starts[:, axes]).any(axis=1))
        for first in range(0, len(moving), step):
            announce(f"external reliability: {first:,} of {len(moving):,} points")
            chosen = moving[first : first + step]
            end, start = ends[chosen][:, axes], starts[chosen][:, axes]
            columns = cofactor_columns(cofactors, end.ravel(), start.ravel())
            each = np.arange(end.size).reshape(end.shape)
            variance = (columns[end, each] * (end >= 0) - columns[start, each] * (start >= 0)).sum(axis=1)
            sizes, rows, bearings = search.largest(columns, NO_EFFECT * np.sqrt(np.maximum(variance, 0.0)))
            found.sizes[chosen[:, None], axes], found.rows[chosen[:, None], axes] = sizes, rows
            if len(axes) == 2:
                found.bearings[chosen] = bearings
    return found


class _Search:
    """Finds the rows with the largest effects. A shift in the plane is a complex number, east + i north."""

    def __init__(self, cofactors: Cofactors, errors: np.ndarray) -> None:
        normal = cofactors.normal
        self._weighting, self._design = normal.weighting, normal.at.design
        errors = errors.copy()
        errors[normal.problem.exact] = 0.0
        self._unchecked = np.flatnonzero(np.isinf(errors))
        order = normal.problem.rows / normal.problem.snapshot.row_count
        self._factors = np.where(np.isinf(errors), 1.0, errors) * (1 - _TIE * order)
        if not self._weighting.blocks:
            by_entry = np.repeat(self._factors * self._weighting.weights, np.diff(self._design.indptr))
            self._design = normal.problem.sparse(self._design.data * by_entry)

    def _effects(self, columns: np.ndarray) -> np.ndarray:
        effects = self._design @ np.ascontiguousarray(columns)
        return self._weighting.times(effects) * self._factors[:, None] if self._weighting.blocks else effects

    def largest(self, columns: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sizes and rows (m, width), and bearings (m,), from (unknowns, m · width) columns of Qxx."""
        count, width = len(floors), columns.shape[1] // len(floors)
        sizes, rows, bearings = np.zeros((count, width)), np.zeros((count, width), int), np.zeros(count)
        step = max(4, _SEARCHED_AT_ONCE // len(self._factors))
        for first in range(0, count, step):
            part = slice(first, first + step)
            effects = self._effects(columns[:, first * width : (first + step) * width])
            shifts = np.ascontiguousarray((effects.view(complex) if width == 2 else effects).T)
            sizes[part, 0], rows[part, 0] = self._worst(shifts.real**2 + shifts.imag**2, floors[part])
            if width == 2:
                longest = shifts[np.arange(len(shifts)), rows[part, 0]]
                bearings[part] = np.arctan2(longest.real, longest.imag) % np.pi % np.pi
                shifts *= np.exp(-1j * np.angle(longest))[:, None]
                sizes[part, 1], rows[part, 1] = self._worst(shifts.imag**2, floors[part])
        return sizes, rows, bearings

    def _worst(self, squares: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest of (m, rows) squared effects and its row. Any unchecked row with an effect comes first."""
        each, open_ended = np.arange(len(squares)), squares[:, self._unchecked]
        squares[:, self._unchecked] = 0.0
        rows = squares.argmax(axis=1)
        sizes = np.sqrt(squares[each, rows])
        if open_ended.size:
            is_unbounded = open_ended.max(axis=1) > np.maximum(floors**2, 1e-30)
            sizes[is_unbounded] = np.inf
            rows[is_unbounded] = self._unchecked[open_ended.argmax(axis=1)[is_unbounded]]
        return sizes, np.where(sizes > 0, rows, -1)
