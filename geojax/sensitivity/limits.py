"""What the dense back end cannot take."""

import numpy as np

from geojax.errors import InputError
from geojax.solver.gauss_newton import Solution

_WORST_CONDITION = 1e11  # the plain normal equations then keep about four digits


def check_dense(solution: Solution, job: str, most_unknowns: int, most_rows: int, cure: str) -> None:
    """Refuse a solved network that is too large for a job with dense matrices, or too weak for their arithmetic."""
    problem = solution.problem
    if problem.size > most_unknowns or len(problem.rows) > most_rows:
        raise InputError(
            f"{job} works with dense matrices, and takes up to {most_unknowns:,} unknowns and {most_rows:,} "
            f"observations, but this network has {problem.size:,} and {len(problem.rows):,}. {cure}"
        )
    if not problem.size:
        raise InputError(f"{job} needs a network with an unknown, but everything in this one is fixed")
    columns = np.arange(problem.size)
    diagonal = problem.sparse(solution.at.design.data**2).T @ problem.weighting.diagonal
    if (diagonal * solution.cofactors.entries(columns, columns)).max() > _WORST_CONDITION:
        raise InputError(
            f"{job} would lose its digits on this network, as some sigmas are extremely small beside the precision of "
            f"the points. Fix what is all but exact, or give it a larger sigma. {cure}"
        )
