"""The matrices of an adjustment, computed on request through its sparse factor. Rows are in input order."""

from typing import Any

import numpy as np
import scipy.sparse

from geojax.adjustment.adjusted import Adjustment
from geojax.errors import InputError, listing
from geojax.network.conditions import is_hidden
from geojax.network.solved import Solved
from geojax.solver.cofactors import Cofactors

LARGEST_DENSE = 5000  # the order of a matrix that is given without being asked for by name; it fills 200 MB

_ENTRIES_AT_ONCE = 4_000_000  # of the right-hand sides of one solve


def design_matrix(adjustment: Adjustment) -> scipy.sparse.csr_array:
    """A, (rows, columns), in the file's own sense. An unused row is empty."""
    problem, entries = adjustment.problem, adjustment.solution.at.design
    rows = np.repeat(np.arange(len(problem.rows)), np.diff(entries.indptr))
    values = entries.data * (problem.sigma * adjustment.snapshot.rows.sign[problem.rows])[rows]
    kept = values != 0
    places = problem.rows[rows[kept]], entries.indices[kept]
    design = scipy.sparse.csr_array((values[kept], places), shape=(adjustment.snapshot.row_count, problem.size))
    return design[:, ~is_hidden(adjustment.snapshot)[problem.unknowns]]


def cofactor_block(cofactors: Cofactors, columns: np.ndarray) -> np.ndarray:
    """Qxx at these columns, by one solve for each; 0 where a column is -1."""
    size, real = cofactors.normal.problem.size, np.flatnonzero(columns >= 0)
    block = np.zeros((len(columns), len(columns)))
    for part in _chunks(real, size):
        block[np.ix_(part, real)] = cofactors.times(_unit_vectors(size, columns[part]))[columns[real]].T
    is_held = block.diagonal() < 0  # by the datum or a constraint: this is a rounded zero
    block[is_held] = block[:, is_held] = 0.0
    return _symmetric(block)


def covariance(solved: Solved, scale: float, names: tuple[Any, ...]) -> np.ndarray:
    """What `Result.covariance` returns."""
    if not names and len(solved.unknowns) > LARGEST_DENSE:
        raise InputError(
            f"the whole covariance is given for up to {LARGEST_DENSE:,} unknowns, and there are "
            f"{len(solved.unknowns):,}: name the points and parameters that you need"
        )
    slots = np.array([slot for name in names for slot in _slots_of(solved, name)], int) if names else solved.unknowns
    block = solved.cofactors(slots) * scale**2
    is_open = solved.layout.state(np.zeros_like(solved.datum), solved.is_open)[slots]
    block[is_open] = block[:, is_open] = np.nan
    return block


def _slots_of(solved: Solved, name: Any) -> list[int]:
    if isinstance(name, bool) or not isinstance(name, str | int | np.integer):
        raise InputError(f"covariance takes ids and names one by one, as in covariance('A', 'B'), not {name!r}")
    name, layout = str(name), solved.layout
    meanings = [solved.coordinates_of(name), [layout.parameter_slot(number) for number in solved.numbers_of(name)]]
    if all(meanings):
        raise InputError(f"{name!r} names both a point and a parameter: rename one")
    if not any(meanings):
        known = listing([*solved.ids[:6], *solved.names[:3]], 9)
        raise InputError(f"{name!r} is no fixed or adjusted point and no parameter of this result, such as {known}")
    return meanings[0] or meanings[1]


def w_correlation(adjustment: Adjustment, rows: np.ndarray) -> np.ndarray:
    """The correlations of these rows' w: P Qvv P, scaled to a unit diagonal. NaN for a row that has no w."""
    cofactors, position = adjustment.solution.cofactors, adjustment.problem.position[rows]
    normal, count = cofactors.normal, len(adjustment.problem.rows)
    checked = np.flatnonzero((position >= 0) & (cofactors.test_weight[position] > 0))
    own = position[checked]
    block = np.empty((len(own), len(own)))
    for part in _chunks(np.arange(len(own)), count):
        block[part] = normal.weighting.times(normal.fitted(_unit_vectors(count, own[part])))[own].T
    scale = adjustment.snapshot.rows.sign[rows[checked]] / np.sqrt(block.diagonal())
    block = np.clip(_symmetric(block * scale * scale[:, None]), -1.0, 1.0)
    np.fill_diagonal(block, 1.0)
    correlation = np.full((len(rows), len(rows)), np.nan)
    correlation[np.ix_(checked, checked)] = block
    return correlation


def _chunks(members: np.ndarray, height: int) -> list[np.ndarray]:
    width = max(1, _ENTRIES_AT_ONCE // max(1, height))
    return [members[first : first + width] for first in range(0, len(members), width)]


def _unit_vectors(size: int, places: np.ndarray) -> np.ndarray:
    vectors = np.zeros((size, len(places)))
    vectors[places, np.arange(len(places))] = 1.0
    return vectors


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    matrix += matrix.T
    matrix /= 2
    return matrix
