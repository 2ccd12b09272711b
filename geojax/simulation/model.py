"""A network as the residual engine sees it: the correlations of its w, and nothing of its geometry."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from geojax.errors import InputError
from geojax.quality.inseparable import InseparableRows
from geojax.solver.cofactors import Cofactors
from geojax.solver.gauss_newton import Solution

LARGEST_SIZE = 5000  # watched rows; each dense matrix of this order takes 200 MB
NEIGHBOURHOOD = 400  # rows that are watched in a larger network, unless the chosen ones need more
_NEIGHBOURS = 20  # of each chosen row, at least
_CHUNK_ENTRIES = 10_000_000

Array = jax.Array | np.ndarray


class Model(NamedTuple):
    """n rows, each counted in its own sigma. An unchecked row has zeros for its correlations and its w_per_sigma."""

    correlation: Array  # (n, n) of the w
    w_per_sigma: Array  # (n,) the root of diag(P Qvv P): the w of an error of one sigma
    redundancy: Array  # (n,) diag(P Qvv P) / diag(P)
    representative: Array | None  # (n,) the first row that each is inseparable from; None if all are separable
    noise_correlation: Array | None  # (n, n) of the observations; None if they are independent
    dof: Array


@dataclass(frozen=True)
class Watched:
    """The rows that a procedure may suspect, which are all of them unless the network is too large."""

    solution: Solution
    rows: np.ndarray  # (n,) of the problem
    model: Model
    colour: np.ndarray | None  # (n, n): errors are this times independent values; None for the identity
    unseen_dof: int  # the part of vᵀPv that these rows' w do not fix

    @property
    def is_whole(self) -> bool:
        return len(self.rows) == len(self.solution.problem.rows)


def watch(solution: Solution, chosen: np.ndarray | None) -> Watched:
    """The model of the whole network, or in a large one that of the rows around the problem's `chosen` ones."""
    cofactors, count = solution.cofactors, len(solution.problem.rows)
    if count > LARGEST_SIZE and (chosen is None or len(chosen) * _NEIGHBOURS > LARGEST_SIZE):
        raise InputError(
            f"a simulation needs a dense matrix of the observations, which limits it to {LARGEST_SIZE:,}; this "
            f"network has {count:,}. In a larger one, up to {LARGEST_SIZE // _NEIGHBOURS} chosen observations can be "
            "studied: give observations= to simulate, or --observations on the command line"
        )
    rows = np.arange(count) if count <= LARGEST_SIZE or chosen is None else _neighbourhood(cofactors, chosen)
    test_weights = np.hstack([_test_weights(cofactors, part)[rows] for part in chunks(rows, count)])
    checked = cofactors.test_weight[rows] > 0
    w_per_sigma = np.sqrt(np.where(checked, np.diag(test_weights), 0.0))
    error_sigma = np.divide(1.0, w_per_sigma, out=np.zeros_like(w_per_sigma), where=checked)
    correlation = (test_weights + test_weights.T) / 2 * error_sigma * error_sigma[:, None]
    noise_correlation = _noise_correlation(cofactors, rows)
    redundancy = w_per_sigma**2 / cofactors.normal.weighting.diagonal[rows]
    model = Model(
        correlation,
        w_per_sigma,
        redundancy,
        _representatives(cofactors, rows),
        noise_correlation,
        np.array(solution.dof),
    )
    if len(rows) == count:
        colour = None if noise_correlation is None else np.linalg.cholesky(noise_correlation)
        return Watched(solution, rows, model, colour, 0)
    # These errors in the watched rows give the same distribution of their w as noise in all rows does.
    values, vectors = np.linalg.eigh(correlation)
    seen = values > 1e-9
    colour = error_sigma[:, None] * vectors * np.where(seen, 1 / np.sqrt(np.where(seen, values, 1.0)), 0.0)
    return Watched(solution, rows, model, colour, max(0, solution.dof - int(seen.sum())))


def point_shifts(watched: Watched) -> np.ndarray:
    """(n, axes, points): how far an error of one sigma in each row moves the points of the watched rows, in metres."""
    problem, cofactors = watched.solution.problem, watched.solution.cofactors
    design, columns = cofactors.normal.at.design, point_columns(watched)
    shifts = []
    for part in chunks(watched.rows, len(problem.rows)):
        moved = cofactors.times(design.T @ problem.weighting.times(_units(len(problem.rows), part)))
        shifts.append(np.vstack([moved, np.zeros(len(part))]).T[:, columns])
    return np.concatenate(shifts)


def point_columns(watched: Watched) -> np.ndarray:
    """(axes, points): the columns of the points that the watched rows reach, with -1 for what is no unknown."""
    problem, design = watched.solution.problem, watched.solution.at.design[watched.rows]
    layout, slots = problem.layout, problem.unknowns[design.indices[design.data != 0]]
    points = np.unique(layout.point_of(slots[layout.is_coordinate(slots)]))
    columns = problem.column_of[layout.slots_of(points).T]
    return columns[(columns >= 0).any(axis=1)]


def chunks(rows: np.ndarray, height: int) -> list[np.ndarray]:
    """The rows in parts, so that a matrix of this height with a column for each stays small."""
    width = max(1, _CHUNK_ENTRIES // height)
    return [rows[start : start + width] for start in range(0, len(rows), width)]


def _units(count: int, rows: np.ndarray) -> np.ndarray:
    units = np.zeros((count, len(rows)))
    units[rows, np.arange(len(rows))] = 1.0
    return units


def _test_weights(cofactors: Cofactors, rows: np.ndarray) -> np.ndarray:
    """These columns of P Qvv P. The second fit takes out the rounding error of the first."""
    normal = cofactors.normal
    return normal.weighting.times(normal.fitted(normal.fitted(_units(len(normal.problem.rows), rows))))


def _neighbourhood(cofactors: Cofactors, chosen: np.ndarray) -> np.ndarray:
    """The chosen rows, those whose w correlate most with theirs, and whatever shares their correlated noise."""
    count = len(cofactors.test_weight)
    each = max(_NEIGHBOURS, NEIGHBOURHOOD // max(1, len(chosen)))
    w_per_sigma = np.sqrt(np.where(cofactors.test_weight > 0, cofactors.test_weight, np.inf))
    is_watched = np.zeros(count, bool)
    is_watched[chosen] = True
    for part in chunks(chosen, count):
        closeness = np.abs(_test_weights(cofactors, part)) / w_per_sigma[:, None]
        is_watched[np.argpartition(-closeness, each - 1, axis=0)[:each]] = True
    for block in cofactors.normal.weighting.blocks:
        is_watched[block.rows[is_watched[block.rows].any(axis=1)]] = True
    if is_watched.sum() > LARGEST_SIZE:
        raise InputError(
            f"the chosen observations and those correlated with them are {is_watched.sum():,}, and a simulation is "
            f"limited to {LARGEST_SIZE:,}: choose fewer"
        )
    return np.flatnonzero(is_watched)


def _places(count: int, rows: np.ndarray) -> np.ndarray:
    places = np.full(count, -1)
    places[rows] = np.arange(len(rows))
    return places


def _noise_correlation(cofactors: Cofactors, rows: np.ndarray) -> np.ndarray | None:
    if not cofactors.normal.weighting.blocks:
        return None
    places, matrix = _places(len(cofactors.test_weight), rows), np.eye(len(rows))
    for block in cofactors.normal.weighting.blocks:
        inside = places[block.rows[:, 0]] >= 0
        members = places[block.rows[inside]]
        matrix[members[:, :, None], members[:, None, :]] = block.covariance[inside]
    return matrix


def _representatives(cofactors: Cofactors, rows: np.ndarray) -> np.ndarray | None:
    places, representative = _places(len(cofactors.test_weight), rows), np.arange(len(rows), dtype=np.int32)
    groups = InseparableRows(cofactors).groups(rows)
    for group in groups:
        members = places[group][places[group] >= 0]
        representative[members] = members[0]
    return representative if groups else None
