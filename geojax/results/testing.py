"""The content of a result's tests: of the whole network, of single observations, and of conditions."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from geojax.adjustment.fitting import Fit
from geojax.quality.assessment import Assessment
from geojax.quality.components import Components
from geojax.quality.conditions.misclosures import misclosures
from geojax.quality.correlated import correlation_times
from geojax.quality.levels import Levels
from geojax.quality.order_statistics import Nmax

Test = dict[str, Any]

_MOST_CANDIDATES = 10
_WEAKEST_CANDIDATE = 0.25  # of the largest coefficient


def single_tests(fit: Fit, assessment: Assessment | None, levels: Levels) -> dict[str, Test]:
    """V, w and t: the largest magnitude, the limit for one observation, and how many are beyond it."""
    if assessment is None:
        return {name: largest(np.zeros(0), None) for name in "vwt"}
    dof = assessment.clean.dof - 1
    limit = float(-stdtrit(dof, levels.significance / 2)) if dof > 0 else None
    return {
        "v": largest(np.where(np.isnan(assessment.w), np.nan, fit.solution.at.residual), levels.critical),
        "w": largest(assessment.w, levels.critical),
        "t": largest(assessment.clean.t, limit) | {"dof": max(dof, 0)},
    }


def largest(statistics: np.ndarray, limit: float | None) -> Test:
    """The summary of many tests with one limit. NaN is no test."""
    sizes = np.abs(statistics[~np.isnan(statistics)])
    if limit is None or not len(sizes):
        return {"statistic": None, "limit": None, "passed": None, "count": 0, "beyond": 0}
    beyond = int((sizes > limit).sum())
    return {
        "statistic": float(sizes.max()),
        "limit": limit,
        "passed": not beyond,
        "count": len(sizes),
        "beyond": beyond,
    }


def nmax_test(fit: Fit, components: Components | None, levels: Levels) -> Test:
    """The largest principal component against its limit, and the rows that it depends on most."""
    test: Test = {"statistic": None, "limit": None, "passed": None, "dof": fit.solution.dof}
    test |= {"components": [], "eigenvalues": [], "candidates": []}
    if components is None:
        return test
    problem, values = fit.solution.problem, components.of(fit.solution.at.residual)
    limit = float(Nmax(len(values)).quantile(levels.confidence))
    test |= {"limit": limit, "eigenvalues": components.eigenvalues.tolist()}
    if fit.is_planned:
        return test
    worst = int(np.abs(values).argmax())
    statistic, coefficients = float(abs(values[worst])), components.coefficients[:, worst]
    sizes = np.round(np.abs(coefficients) / np.abs(coefficients).max(), 9)
    # Equal candidates are named together, however many they are.
    weakest = max(_WEAKEST_CANDIDATE, np.sort(sizes)[-_MOST_CANDIDATES:][0])
    rows = np.flatnonzero(sizes >= weakest)
    rows = rows[np.lexsort((problem.rows[rows], -sizes[rows]))]
    per_unit = fit.snapshot.rows.sign[problem.rows] * coefficients / problem.sigma
    candidates = [{"row": int(problem.rows[row]), "coefficient": float(per_unit[row])} for row in rows]
    outcome = {"statistic": statistic, "passed": statistic <= limit}
    return test | outcome | {"components": values.tolist(), "candidates": candidates}


def condition_entries(fit: Fit, levels: Levels) -> list[dict[str, Any]]:
    """The short conditions, worst first. Coefficients are those of the values in the file's own sense."""
    snapshot, found = fit.snapshot, misclosures(fit.solution)
    ids, rows = snapshot.points.ids, fit.solution.problem.rows.tolist()
    signs = snapshot.rows.sign[rows].tolist()
    entries = [
        {
            "kind": condition.kind,
            "points": [ids[point] for point in condition.points],
            "rows": [rows[row] for row in condition.rows],
            "coefficients": [signs[row] * by for row, by in zip(condition.rows, condition.coefficients, strict=True)],
            "misclosure": misclosure,
            "sigma": sigma,
            "statistic": misclosure / sigma,
            "passed": abs(misclosure) <= levels.critical * sigma,
        }
        for condition, misclosure, sigma in zip(
            found.conditions, found.misclosure.tolist(), found.sigma.tolist(), strict=True
        )
    ]
    return sorted(entries, key=lambda entry: -round(abs(entry["statistic"]), 6))


def huber_factor(fit: Fit) -> float | None:
    """Carosio's n Σψ² / ((n - r) f), by which he multiplies the Qxx of least squares. It needs a loss with a limit."""
    loss, residual, dof = fit.loss, fit.solution.at.residual, fit.solution.dof
    if loss is None or loss.limit is None:
        return None
    psi = loss.psi(residual)
    inside = int((psi.weight >= 1).sum())
    squares = (psi.gradient * correlation_times(loss.weighting, psi.gradient)).sum()
    return float(len(residual) * squares / (inside * dof)) if inside and dof > 0 else None
