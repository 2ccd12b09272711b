"""Puts together the content of a result: the object that the JSON holds, with its large tables as columns."""

from typing import Any, cast

import numpy as np
from scipy.special import stdtrit

from geojax.adjustment.adjusted import Adjustment
from geojax.adjustment.failures import undetermined_entries
from geojax.adjustment.fitting import Fit
from geojax.diagnosis.advice import hints_for
from geojax.diagnosis.flatness import geocentric_point_remarks
from geojax.estimators.base import Estimator, description_of
from geojax.geodesy.frame import EAST
from geojax.network.conditions import condition_batches, is_hidden
from geojax.progress import announce
from geojax.quality.assessment import Assessment
from geojax.quality.components import Components
from geojax.quality.conditions import misclosures
from geojax.quality.levels import Levels
from geojax.quality.order_statistics import Nmax
from geojax.quality.variances import Estimate
from geojax.results import remarks, tables
from geojax.results.constraints import constraint_entries, constraint_remarks
from geojax.results.earth import earth_content, earth_remarks
from geojax.results.hypotheses import hypotheses_content, prior_remarks
from geojax.results.joins import join_entries
from geojax.results.record import record_of
from geojax.results.schema import FORMAT, VERSION
from geojax.results.shifts import datum_test, shift_columns
from geojax.solver.gauss_newton import Solution
from geojax.solver.weighting import correlation_times

Test = dict[str, Any]

_MOST_CANDIDATES = 10
_WEAKEST_CANDIDATE = 0.25  # of the largest coefficient
_SAMPLE = 16  # rows of a type that vote on its effect


def content_of(analysis: Adjustment) -> dict[str, Any]:
    """Everything in a result, in metres and radians."""
    fit, assessment, levels = analysis.fit, analysis.assessment, analysis.levels
    solution, problem, snapshot = fit.solution, fit.solution.problem, fit.snapshot
    datum, conventions = solution.cofactors.datum, snapshot.conventions
    points = tables.point_table(fit, assessment, analysis.scale) | shift_columns(analysis)
    parameters = tables.parameter_table(analysis)
    weakness = remarks.weakness_remarks(fit, assessment)
    datum_points = datum_test(analysis)
    hypotheses = hypotheses_content(analysis)
    constraints = constraint_entries(analysis)
    joins = join_entries(analysis)
    if assessment is not None:
        assessment.cofactors.release()
    ambiguous = remarks.ambiguous_names(fit, assessment)
    conditions = None
    if analysis.includes(analysis.conditions) and not fit.is_planned:
        announce("finding loops and triangles")
        conditions = condition_entries(fit, levels)
    tests = _tests(analysis, conditions or [])
    hidden = int(is_hidden(snapshot)[problem.unknowns].sum())
    return {
        "format": FORMAT,
        "version": VERSION,
        "title": conventions.title,
        "files": list(conventions.files),
        "record": record_of(analysis),
        "axes": conventions.axes,
        **earth_content(snapshot),
        "clockwise": conventions.clockwise,
        "report_units": snapshot.units.entry(),
        "estimator": description_of(cast(Estimator, analysis.estimator)),
        "first_step": fit.first_step and description_of(fit.first_step),
        "converged": True,
        "iterations": solution.iterations,
        "counts": {
            "observations": len(problem.rows),
            # Parameters that trade off against each other count once.
            "unknowns": problem.size - hidden - (solution.cofactors.normal.nullity - datum.defect),
            "defect": datum.defect,
            "dof": solution.dof,
        }
        | ({"equations": len(problem.rows) - hidden} if condition_batches(snapshot) else {}),
        "datum_freedoms": datum.freedoms,
        "sigma0": analysis.sigma0,
        "huber_factor": huber_factor(fit),
        "precision_scale": analysis.precision_scale,
        "levels": vars(levels) | {"critical": levels.critical},
        "statistics": assessment is not None,
        "points": points,
        "parameters": parameters,
        "observations": tables.observation_table(analysis),
        "joins": joins,
        "sight_effects": sight_effects(solution),
        "groups": group_table(fit, assessment),
        "variance_components": variance_content(fit),
        "tests": tests,
        "conditions": conditions,
        "hypotheses": hypotheses,
        **datum_points,
        "constraints": constraints,
        "removed": [
            {
                "row": step.row,
                "statistic": snapshot.rows.sign[step.row] * step.statistic,
                "twins": list(step.inseparable),
            }
            for step in fit.removed
        ],
        "inseparable": [
            *(sorted([step.row, *step.inseparable]) for step in fit.removed if step.inseparable),
            *(np.sort(problem.rows[group]).tolist() for group in (assessment.inseparable if assessment else [])),
        ],
        **({"field_work": conventions.field_work.content} if conventions.field_work else {}),
        "ambiguous": ambiguous,
        "undetermined": undetermined_entries(snapshot, fit.left_out),
        "warnings": [
            *remarks.undetermined_remarks(fit, analysis.given),
            *weakness,
            *(prior_remarks(snapshot) if hypotheses and hypotheses["control"]["beyond"] else []),
            *constraint_remarks(analysis),
            *remarks.ambiguity_remarks(fit, ambiguous),
            *remarks.removal_remarks(fit, analysis.sigma0, levels),
            *remarks.untestable_remarks(analysis.estimator, solution.dof, bool(fit.removed)),
            *remarks.variance_remarks(fit),
            *hints_for(analysis.given, fit),
            *fit.remarks,
            *snapshot.warnings,
            *earth_remarks(fit),
            *geocentric_point_remarks(fit),
            *remarks.rival_remarks(fit, assessment, levels),
            *remarks.datum_remarks(fit, analysis.given),
            *remarks.unused_parameter_remarks(snapshot),
            *remarks.scale_remarks(analysis),
        ],
    }


def _tests(analysis: Adjustment, conditions: list[dict[str, Any]]) -> dict[str, Test]:
    fit, assessment, levels = analysis.fit, analysis.assessment, analysis.levels
    return {
        "global": analysis.global_test,
        "nmax": nmax_test(fit, analysis.components, levels),
        **single_tests(fit, None if fit.is_planned else assessment, levels),
        "conditions": largest(np.array([entry["statistic"] for entry in conditions]), levels.critical),
    }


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


def group_table(fit: Fit, assessment: Assessment | None) -> list[dict[str, Any]]:
    """Each variance group's share of the redundancy, and its estimated sigma over the given one."""
    group = fit.snapshot.rows.group[fit.solution.problem.rows]
    counts = np.bincount(group, ~fit.snapshot.rows.exact[fit.solution.problem.rows]).astype(int)
    shares, ratios, errors = np.full((3, len(counts)), np.nan)
    if assessment is not None:
        shares = np.bincount(group, fit.solution.cofactors.redundancy)
        checked = np.bincount(group, assessment.clean.redundancy)
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = np.sqrt(np.bincount(group, assessment.clean.squares) / np.where(checked > 0.01, checked, np.nan))
    if fit.variances is not None:
        ratios, errors = _ratios(fit.variances, fit.solution.problem.rows, len(counts))
    return [
        {
            "name": fit.snapshot.texts[number],
            "count": counts[number],
            "redundancy": shares[number],
            "ratio": ratios[number],
            "sigma_ratio": errors[number],
        }
        for number in np.flatnonzero(counts).tolist()
    ]


def _ratios(estimate: Estimate, rows: np.ndarray, size: int) -> np.ndarray:
    """By group: the root of the mean estimated over the mean given variance, and its standard error."""
    model, free = estimate.model, estimate.free
    totals = model.terms[rows].sum(axis=0)
    ratios = np.full((2, size), np.nan)
    for group in set(model.group[free].tolist()):
        members = free[model.group[free] == group]
        parts = totals[members] * estimate.variances[members] / (totals * model.as_given)[model.group == group].sum()
        ratio, variance = np.sqrt(parts.sum()), parts @ estimate.covariance[np.ix_(members, members)] @ parts
        ratios[:, group] = ratio, np.sqrt(variance) / (2 * ratio)
    return ratios


def variance_content(fit: Fit) -> dict[str, Any] | None:
    """The components and the course of their iteration. A component's `value` is the root of its θ."""
    if (estimate := fit.variances) is None:
        return None
    model = estimate.model
    listed = np.flatnonzero(model.start > 0)
    is_estimated = (model.of_group(np.isin(np.arange(len(model.start)), estimate.free)) > 0)[listed]
    values = np.where(is_estimated, np.sqrt(estimate.variances[listed]), np.nan)
    errors = values * np.sqrt(estimate.covariance[listed, listed]) / 2
    return {
        "method": estimate.method,
        "components": [
            {
                "group": fit.snapshot.texts[model.group[number]],
                "part": str(model.part[number]),
                "value": value,
                "sigma": None if number in estimate.reasons else error,
                "determinable": number not in estimate.reasons,
                "reason": estimate.reasons.get(number),
            }
            for number, value, error in zip(listed.tolist(), values.tolist(), errors.tolist(), strict=True)
        ],
        "course": [
            {"method": step.method, "values": np.sqrt(step.variances[listed]), "estimates": step.estimates[listed]}
            for step in estimate.course
        ],
    }


def sight_effects(solution: Solution) -> dict[str, str]:
    """By type: whether its value measures where the target is "along" the sight or "across" it.

    Its derivatives tell, so that this holds for users' types too. A type that does neither is absent: a
    zenith angle, a height difference, or a vector's components.
    """
    problem, at, effects = solution.problem, solution.at, {}
    for part in problem.parts:
        kind = part.batch.kind
        if kind.width > 1 or len(kind.points) < 2 or any(0 not in point.axes for point in kind.points[:2]):
            continue
        # Either end will do, but only an unknown has a derivative in the design matrix.
        is_free = problem.layout.coordinates(problem.column_of)[:, EAST] >= 0
        rows, ends = np.divmod(np.flatnonzero(is_free[part.batch.points[:, :2]])[:_SAMPLE], 2)
        slots = problem.layout.slots_of(part.batch.points[rows, :2])
        columns = problem.column_of[slots[np.arange(len(rows)), ends]]
        own = at.design[part.span.start + rows]
        gradient = np.zeros(columns.shape)
        for number, axis in zip(*np.nonzero(columns >= 0), strict=True):
            span = slice(*own.indptr[number : number + 2])
            gradient[number, axis] = own.data[span][own.indices[span] == columns[number, axis]].sum()
        sight = np.diff(at.state[slots[:, :, :2]], axis=1)[:, 0]
        turned = (gradient[:, :2] @ [1, 1j]) * np.exp(-1j * np.angle(sight @ [1, 1j]))
        votes = np.bincount(np.abs([turned.real, turned.imag, gradient[:, 2]]).argmax(axis=0), minlength=3)
        if votes[:2].max() > len(rows) / 2:
            effects[kind.name] = ("along", "across")[votes.argmax()]
    return effects
