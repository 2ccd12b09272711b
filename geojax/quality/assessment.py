"""The verdict on a solution: sigma0, the suspects, and the scale of its precision."""

from dataclasses import dataclass

import numpy as np

from geojax.quality.inseparable import InseparableRows
from geojax.quality.levels import Levels
from geojax.quality.precision import fisher_limit
from geojax.quality.readmission import CleanFit, error_sigmas, plain_fit, readmit
from geojax.solver.cofactors import Cofactors
from geojax.solver.gauss_newton import Solution
from geojax.solver.loss import REJECTED_WEIGHT, Loss
from geojax.solver.normal import NormalEquations

_MOST_NAMED_SUSPECTS = 5000


@dataclass(frozen=True)
class Assessment:
    """Arrays are by the problem's rows.

    Attributes:
        clean: the least squares that sigma0 comes from, which after a robust fit leaves out the gross errors.
        inseparable: the groups of suspects that cannot be told apart.
        cofactors: those that the covariances come from: under the reduced weights after a robust fit.
    """

    clean: CleanFit
    w: np.ndarray
    weight: np.ndarray
    flagged: np.ndarray
    inseparable: list[np.ndarray]
    cofactors: Cofactors


def assess(solution: Solution, loss: Loss | None, critical: float) -> Assessment:
    """Assess a solution of least squares, which suspects |w| beyond `critical`, or with its `loss` a robust one."""
    given, residual = solution.cofactors, solution.at.residual
    w = given.standardised(residual)
    if loss is None:
        clean = plain_fit(solution, w)
        flagged, weight = np.abs(w) > critical, np.ones(len(w))
    else:
        given.release()
        clean = readmit(solution, loss.equivalent(residual))
        own = loss.own_suspects(residual)
        flagged, weight = clean.out.copy() if own is None else own, loss.reported_weight(residual)

    suspects = np.flatnonzero(flagged)
    if loss is None:  # there, inseparable rows are flagged together anyway
        suspects = suspects[np.argsort(-np.abs(w[suspects]))[:_MOST_NAMED_SUSPECTS]]
    inseparable = InseparableRows(given).groups(suspects) if len(suspects) else []
    for group in inseparable:
        flagged[group] = True

    cofactors = given
    if (weight < 1).any():
        weighting = solution.problem.weighting.reduced(np.maximum(weight, REJECTED_WEIGHT))
        cofactors = Cofactors(NormalEquations(solution.problem, solution.at, weighting), given.datum)
    return Assessment(clean, w, weight, flagged, inseparable, cofactors)


def gross_errors(solution: Solution, assessment: Assessment) -> np.ndarray:
    """Each row's error in its sigmas, if it is wrong: what the fit without the gross errors leaves of it.

    A robust residual falls short of that, by its psi over the redundancy.
    """
    clean, given = assessment.clean, solution.cofactors
    errors = -clean.w * clean.error_sigma
    if assessment.inseparable and clean.out.any():
        # Rows inseparable from one that stays out are unchecked there, but their errors are in proportion to its.
        alone = given.standardised(given.normal.fitted(solution.at.residual)) * error_sigmas(given)
        for group in assessment.inseparable:
            known = group[np.argmax(np.isfinite(errors[group]))]
            errors[group] = errors[known] * alone[group] / (alone[known] or np.nan)
    # A suspect that the rest cannot predict has only its residual.
    return np.where(assessment.flagged & np.isnan(errors), -solution.at.residual, errors)


def global_test(sigma0: float | None, dof: int, levels: Levels) -> dict[str, float | bool | None]:
    """The F test: sigma0² against χ²_f / f, one-sided."""
    if sigma0 is None:
        return {"statistic": None, "limit": None, "passed": None, "dof": dof}
    limit = float(fisher_limit(dof, None, levels.confidence))
    return {"statistic": sigma0**2, "limit": limit, "passed": sigma0**2 <= limit, "dof": dof}
