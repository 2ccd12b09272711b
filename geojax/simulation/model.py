"""A network as the residual engine sees it: the correlations of its w, and nothing of its geometry."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from geojax.quality.inseparable import InseparableRows
from geojax.simulation.correlations import Correlations, block_diagonal, chunks, unit_errors
from geojax.solver.gauss_newton import Solution

LARGEST_SIZE = 5000  # rows of a whole model; each dense matrix of this order takes 200 MB

Array = jax.Array | np.ndarray

_used_sizes: set[int] = set()


class Model(NamedTuple):
    """n rows, each counted in its own sigma: a whole network, or a window of one.

    An unchecked row has zeros for its correlations and its w_per_sigma. Such rows also fill a model up to its size.
    """

    correlation: Array  # (n, n) of the w
    w_per_sigma: Array  # (n,) the root of diag(P Qvv P): the w of an error of one sigma
    redundancy: Array  # (n,) diag(P Qvv P) / diag(P)
    representative: Array  # (n,) the first row that each is inseparable from
    noise_correlation: Array | None  # (n, n) of the observations; None if they are independent
    dof: Array  # of the whole network

    def padded(self, size: int) -> "Model":
        """With unchecked rows added. An outline stays one."""

        def square(matrix: Any) -> Any:
            return matrix if matrix is None or not matrix.size else filled_up(matrix, size, size)

        return Model(
            square(self.correlation),
            filled_up(self.w_per_sigma, size),
            filled_up(self.redundancy, size),
            np.append(self.representative, np.arange(len(self.representative), size)).astype(np.int32),
            square(self.noise_correlation),
            self.dof,
        )


@dataclass(frozen=True)
class Watched:
    """A network in which every row can be suspected in every trial, with its dense model."""

    solution: Solution
    model: Model


def outline_of(solution: Solution) -> Model:
    """The model of a network of any size, with empty matrices."""
    cofactors, empty = solution.cofactors, np.zeros((0, 0))
    representative = np.arange(len(cofactors.test_weight), dtype=np.int32)
    for group in InseparableRows(cofactors).groups(representative):
        representative[group] = group[0]
    noise = empty if cofactors.normal.weighting.blocks else None
    redundancy = cofactors.normalised_redundancy
    return Model(empty, np.sqrt(cofactors.test_weight), redundancy, representative, noise, np.array(solution.dof))


def watch(solution: Solution, correlations: Correlations, outline: Model) -> Watched:
    """Fill in an outline's matrices."""
    count = correlations.count
    test_weights = np.hstack([correlations.test_weights(part) for part in chunks(np.arange(count), count)])
    checked = outline.w_per_sigma > 0
    w_per_sigma = np.sqrt(np.where(checked, np.diag(test_weights), 0.0))
    error_sigma = np.divide(1.0, w_per_sigma, out=np.zeros_like(w_per_sigma), where=checked)
    model = outline._replace(
        correlation=(test_weights + test_weights.T) / 2 * error_sigma * error_sigma[:, None],
        w_per_sigma=w_per_sigma,
        redundancy=w_per_sigma**2 / solution.cofactors.normal.weighting.diagonal,
        noise_correlation=None if outline.noise_correlation is None else noise_correlation(solution).toarray(),
    )
    return Watched(solution, model)


def noise_correlation(solution: Solution) -> Any:
    """That of the observations, as a sparse (n, n) matrix."""
    blocks = list(solution.cofactors.normal.weighting.blocks)
    return block_diagonal(np.ones(len(solution.problem.rows)), blocks, [block.covariance for block in blocks])


def point_shifts(solution: Solution, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(rows, axes, points): how far an error of one sigma in each row moves these `point_columns`, in metres."""
    problem, cofactors = solution.problem, solution.cofactors
    shifts = []
    for part in chunks(rows, len(problem.rows)):
        errors = unit_errors(len(problem.rows), part)
        moved = cofactors.times(cofactors.normal.at.design.T @ problem.weighting.times(errors))
        shifts.append(np.vstack([moved, np.zeros(len(part))]).T[:, columns])
    return np.concatenate(shifts)


def point_columns(solution: Solution, rows: np.ndarray | None = None) -> np.ndarray:
    """(axes, points): the columns of the points that some rows, or all, reach, with -1 for what is no unknown."""
    problem, design = solution.problem, solution.at.design if rows is None else solution.at.design[rows]
    layout, slots = problem.layout, problem.unknowns[design.indices[design.data != 0]]
    points = np.unique(layout.point_of(slots[layout.is_coordinate(slots)]))
    columns = problem.column_of[layout.slots_of(points).T]
    return columns[(columns >= 0).any(axis=1)]


def padded_size(count: int) -> int:
    """The length of an array for so many things. Code is compiled for each, so one that was used before is preferred.

    A new one has a little room for a network that grows.
    """
    if fitting := [size for size in _used_sizes if count <= size <= 1.25 * count + 16]:
        return min(fitting)
    step = max(16, (1 << count.bit_length()) // 32)
    _used_sizes.add(size := -(-int(1.03 * count + 1) // step) * step)
    return size


def spare_size(count: int) -> int:
    """That length for a network that is studied in windows. Its row `count` is spare, and fills them up."""
    return padded_size(count) + 3  # no table of a judge has such a length, so its arrays by row are known by theirs


def filled_up(values: Array, *lengths: int, value: int = 0) -> np.ndarray:
    """An array with its first axes lengthened."""
    shape = (*lengths, *values.shape[len(lengths) :])
    return np.pad(values, [(0, new - old) for new, old in zip(shape, values.shape, strict=True)], constant_values=value)
