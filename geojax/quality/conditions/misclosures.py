"""The short conditions of a network, each with its misclosure and that one's sigma."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from geojax.quality.conditions.gradients import Condition, gradients_of
from geojax.quality.conditions.loops import loops
from geojax.quality.conditions.triangles import triangles
from geojax.quality.correlated import variances_of
from geojax.quality.naming_order import in_naming_order
from geojax.solver.gauss_newton import Solution

_MOST_ROWS = 12  # of a general condition; a longer one points at nothing
_LARGEST_EXCHANGE = 3000  # rows; the exchange is dense


@dataclass(frozen=True)
class Misclosures:
    """Arrays have one entry for each condition, in metres and radians."""

    conditions: list[Condition]
    misclosure: np.ndarray  # the observed sum less what it should be
    sigma: np.ndarray


def misclosures(solution: Solution) -> Misclosures:
    """Loops, triangles, and general conditions for the rows that are in neither. Any estimator gives the same."""
    problem, state = solution.problem, solution.at.state
    order = in_naming_order(problem, np.arange(len(problem.rows)))
    rank, gradients = np.argsort(order), gradients_of(problem, state)
    found = loops(problem, gradients, rank) + triangles(
        gradients, state[: 3 * problem.point_count].reshape(-1, 3), rank
    )
    is_open = solution.cofactors.test_weight > 0
    is_open[[row for condition in found for row in condition.rows]] = False
    if is_open.any() and len(order) <= _LARGEST_EXCHANGE:
        found += _exchanged(solution, order, is_open)
    rows = np.array([row for condition in found for row in condition.rows], int)
    entries = np.array([entry for condition in found for entry in condition.coefficients]) * problem.sigma[rows]
    starts = np.cumsum([0, *(len(condition.rows) for condition in found)])
    matrix = scipy.sparse.csr_array((entries, rows, starts), shape=(len(found), len(order)))
    return Misclosures(found, -(matrix @ solution.at.residual), np.sqrt(variances_of(problem.weighting, matrix)))


def _exchanged(solution: Solution, order: np.ndarray, is_open: np.ndarray) -> list[Condition]:
    """From the design matrix alone: some rows determine the unknowns, and each of the others is a sum of those."""
    problem, normal = solution.problem, solution.cofactors.normal
    design = solution.at.design.toarray()[order] / normal.lever
    lengths = np.linalg.norm(design, axis=1)
    lengths[lengths == 0] = 1.0
    rank = problem.size - normal.nullity
    pivots, sums = np.arange(len(order)), np.zeros((0, len(order)))
    if rank:
        # The slight slope lets the order break ties, and not rounding.
        lengths *= np.linspace(1, 1.001, len(order))
        upper, pivots = scipy.linalg.qr((design / lengths[:, None]).T, mode="r", pivoting=True)
        sums = scipy.linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
    is_term = np.abs(sums) > 1e-9
    to_value = 1 / (lengths * problem.sigma[order])
    snapshot, found = problem.snapshot, []
    for column in np.flatnonzero(is_term.sum(axis=0) < _MOST_ROWS).tolist():
        members = np.append(pivots[rank + column], pivots[:rank][is_term[:, column]])
        if is_open[rows := order[members]].any():
            coefficients = np.append(1.0, -sums[is_term[:, column], column]) * to_value[members]
            addresses = snapshot.addresses[problem.rows[rows]].tolist()
            points = [point for batch, at, _ in addresses for point in snapshot.batches[batch].points[at].tolist()]
            scaled = (coefficients / coefficients[0]).tolist()
            found.append(Condition("general", list(dict.fromkeys(points)), rows.tolist(), scaled))
    return found
