"""Which observations data snooping takes out of one linearisation, with no new factorisation."""

from dataclasses import dataclass

import numpy as np

from geojax.estimators.snooping import DataSnooping
from geojax.quality.inseparable import InseparableRows, is_inseparable
from geojax.quality.levels import studentised
from geojax.quality.naming_order import in_naming_order
from geojax.solver.cofactors import UNCHECKED
from geojax.solver.gauss_newton import Solution

TRUSTED_RANGE = 0.02  # the largest error has bent the geometry, so a much smaller w waits for the next fit
_MOST_KEPT_ENTRIES = 20_000_000


@dataclass(frozen=True)
class Removal:
    """One step of a search for gross errors. Rows are the snapshot's."""

    row: int
    statistic: float  # its w, or t, when it was taken out
    inseparable: tuple[int, ...] = ()  # the other rows that would have served as well


def one_by_one(solution: Solution, procedure: DataSnooping, among: np.ndarray | None = None) -> list[Removal]:
    """The exact sequence, of all rows or `among` a mask. A removal takes one solve, and one rank of P Qvv P."""
    among = np.ones(len(solution.at.residual), bool) if among is None else among
    normal, dof = solution.cofactors.normal, solution.dof
    weighted, squares = _weighted_residuals(solution)
    test_weight = solution.cofactors.test_weight.copy()
    updates = np.empty((min(dof, max(8, _MOST_KEPT_ENTRIES // len(weighted))), len(weighted)))
    removals: list[Removal] = []
    smallest_trusted = 0.0
    for step in range(len(updates)):
        w_per_sigma = np.sqrt(np.where(test_weight > UNCHECKED * normal.weighting.diagonal, test_weight, np.nan))
        w = np.where(among, weighted / w_per_sigma, np.nan)
        row = int(np.argmax(np.nan_to_num(np.abs(w))))
        statistic = studentised(w, squares, dof - step) if procedure.estimated_variance else w
        if not abs(statistic[row]) > procedure.critical or abs(w[row]) < smallest_trusted:
            break
        unit = np.zeros(len(weighted))
        unit[row] = 1.0
        column = normal.weighting.times(normal.fitted(unit)) - updates[:step, row] @ updates[:step]
        updates[step] = column / w_per_sigma[row]
        left = test_weight - updates[step] ** 2
        group = np.union1d(np.flatnonzero(is_inseparable(w_per_sigma**2, left)), [row])
        removals.append(removal_of(solution, group, statistic, test_weight * among))
        weighted, test_weight = weighted - updates[step] * w[row], left
        test_weight[group] = 0.0
        squares -= w[row] ** 2
        smallest_trusted = smallest_trusted or TRUSTED_RANGE * abs(w[row])
    return removals


def far_apart(solution: Solution, procedure: DataSnooping) -> list[Removal]:
    """Many at once: those that reach half the largest |w| and share no unknown with a larger one."""
    weighted, squares = _weighted_residuals(solution)
    test_weight, design = solution.cofactors.test_weight, solution.at.design
    w = weighted / np.sqrt(np.where(test_weight > 0, test_weight, np.nan))
    statistic = studentised(w, squares, solution.dof) if procedure.estimated_variance else w
    size = np.nan_to_num(np.abs(w))
    rows = np.flatnonzero((np.abs(statistic) > procedure.critical) & (size >= size.max() / 2))
    # An unknown that very many rows share, such as a scale, hardly ties any two of them.
    is_local = np.bincount(design.indices[design.data != 0], minlength=design.shape[1]) < 200
    is_taken, is_settled = np.zeros(design.shape[1], bool), np.zeros(len(w), bool)
    finder, removals = InseparableRows(solution.cofactors), []
    for row in rows[np.argsort(-size[rows])].tolist():
        entries = slice(design.indptr[row], design.indptr[row + 1])
        columns = design.indices[entries][design.data[entries] != 0]
        if not is_settled[row] and not is_taken[columns].any():
            group = finder.of(row)
            is_settled[group] = True
            removals.append(removal_of(solution, group, statistic, test_weight))
        is_taken[columns] = is_local[columns]
    return removals


def _weighted_residuals(solution: Solution) -> tuple[np.ndarray, float]:
    """Pv and vᵀPv of least squares at the solution's linearisation."""
    normal = solution.cofactors.normal
    residual = normal.fitted(solution.at.residual)
    weighted = normal.weighting.times(residual)
    return weighted, float((residual * weighted).sum())


def removal_of(solution: Solution, group: np.ndarray, statistic: np.ndarray, test_weight: np.ndarray) -> Removal:
    """Of inseparable rows, only one can go, or the network would lose rank: the one that needs the smallest error."""
    problem, row = solution.problem, group[0]
    if len(group) > 1:
        row = in_naming_order(problem, group[test_weight[group] >= 0.999 * test_weight[group].max()])[0]
    others = np.sort(problem.rows[group[group != row]])
    return Removal(int(problem.rows[row]), float(statistic[row]), tuple(others.tolist()))
