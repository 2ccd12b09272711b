"""How far the observations disagree with each constraint: the test of its Lagrange multiplier.

A change of the held values by δ changes the residuals by A M δ. So with B = A M over the observations' rows,

    λ = -BᵀPv,   Qλλ = BᵀPB,   w = λ / √Qλλ,

and λ / Qλλ is the value that the adjustment would give without that one constraint, less the held value. Its w is
Baarda's, of an observation whose sigma goes to zero.
"""

import numpy as np

from geojax.solver.normal import NormalEquations

_UNCHECKED = 1e-12  # Qλλ, by the stand-in sigma; as a sum of squares, it has the square of a rounding error


def disagreements(normal: NormalEquations, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (rows,) residuals, each constraint's disagreement and its sigma, in metres and radians.

    Both have shape (rows,), and are NaN for an observation, and for a constraint that the observations cannot check.
    """
    problem, weighting, held = normal.problem, normal.weighting, normal.constraints
    disagreement, sigma = np.full((2, len(residual)), np.nan)
    if held is None:
        return disagreement, sigma
    weighted, multipliers, cofactors = weighting.times(normal.fitted(residual)), [], []
    for motions in held.motions():
        changes = normal.at.design @ motions
        changes[problem.exact] = 0.0
        multipliers.append(-weighted @ changes)
        cofactors.append((changes * weighting.times(changes)).sum(axis=0))
    cofactor = np.concatenate(cofactors)
    cofactor[cofactor < _UNCHECKED] = np.nan
    disagreement[held.rows], sigma[held.rows] = np.concatenate(multipliers) / cofactor, cofactor**-0.5
    return disagreement * problem.sigma, sigma * problem.sigma
