"""The short conditions of a network, each with its misclosure and that one's sigma."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from geojax.quality.conditions.exchange import Exchange
from geojax.quality.conditions.gradients import Condition, gradients_of
from geojax.quality.conditions.loops import loops
from geojax.quality.conditions.triangles import triangles
from geojax.quality.correlated import variances_of
from geojax.quality.naming_order import in_naming_order
from geojax.solver.gauss_newton import Solution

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
    found = loops(problem, gradients, rank) + triangles(gradients, problem.layout.coordinates(state), rank)
    is_open = solution.cofactors.test_weight > 0
    is_open[[row for condition in found for row in condition.rows]] = False
    if is_open.any() and len(order) <= _LARGEST_EXCHANGE:
        found += Exchange(solution, order).conditions(is_open)
    rows = np.array([row for condition in found for row in condition.rows], int)
    entries = np.array([entry for condition in found for entry in condition.coefficients]) * problem.sigma[rows]
    starts = np.cumsum([0, *(len(condition.rows) for condition in found)])
    matrix = scipy.sparse.csr_array((entries, rows, starts), shape=(len(found), len(order)))
    return Misclosures(found, -(matrix @ solution.at.residual), np.sqrt(variances_of(problem.weighting, matrix)))
