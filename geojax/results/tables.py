"""Gives the residuals their names back: the table of observations."""

from typing import Any

import numpy as np

from geojax.adjustment.fitting import Fit, known_coordinates
from geojax.adjustment.preparation import predictions
from geojax.quality.assessment import Assessment, gross_errors
from geojax.quality.levels import Levels
from geojax.quality.readmission import error_sigmas
from geojax.results.columns import Columns
from geojax.solver.linearisation import wrapped
from geojax.solver.problem import Problem


def by_row(problem: Problem, values: np.ndarray | None, blank: Any = np.nan) -> np.ndarray:
    """Values of the problem's rows in input order, with `blank` for the unused rows."""
    column = np.full(problem.snapshot.row_count, blank)
    if values is not None:
        column[problem.rows] = values
    return column


def observation_table(fit: Fit, assessment: Assessment | None, levels: Levels) -> Columns:
    """One row per scalar value, in input order and in the file's own sense."""
    solution, problem, rows = fit.solution, fit.solution.problem, fit.snapshot.rows
    residual = by_row(problem, solution.at.residual * problem.sigma)
    if not rows.use.all():
        residual = np.where(rows.use, residual, _misclosures(fit))
    redundancy = w = mdb = gross_error = weight = robust_residual = flagged = None
    if assessment is not None:
        redundancy, w, weight, flagged = (
            solution.cofactors.redundancy,
            assessment.w,
            assessment.weight,
            assessment.flagged,
        )
        mdb = levels.noncentrality * problem.sigma * error_sigmas(solution.cofactors)
        gross_error = np.where(flagged | (fit.loss is None), problem.sigma * gross_errors(solution, assessment), np.nan)
    if fit.loss is not None:
        weight = fit.loss.reported_weight(solution.at.residual) if weight is None else weight
        robust_residual = weight * solution.at.residual * problem.sigma
    texts = np.array(fit.snapshot.texts, object)
    names = _names(fit, texts)
    table = {key: names[key] for key in ("type", "from", "to", "points", "component")} | {
        "value": rows.sign * rows.value,
        "sigma": rows.sigma,
        "residual": rows.sign * residual,
        "redundancy": by_row(problem, redundancy),
        "w": rows.sign * by_row(problem, w),
        "t": rows.sign * by_row(problem, None if assessment is None or fit.is_planned else assessment.clean.t),
        "mdb": by_row(problem, mdb),
        "weight": by_row(problem, np.ones(len(problem.rows)) if weight is None else weight),
        "flagged": by_row(problem, flagged, False),
        "used": rows.use,
        "gross_error": rows.sign * by_row(problem, gross_error),
        "robust_residual": rows.sign * by_row(problem, robust_residual),
        "group": texts[rows.group],
        "quantity": names["quantity"],
        "file_unit": names["file_unit"],
        "file": np.where(texts == "", None, texts)[rows.file],  # type: ignore[call-overload]
        "line": np.where(rows.line > 0, rows.line, None),  # type: ignore[call-overload]
    }
    removed = [step.row for step in fit.removed]
    table["flagged"][removed + [row for step in fit.removed for row in step.inseparable]] = True
    table["gross_error"][removed] = -table["residual"][removed]
    return table


def _names(fit: Fit, texts: np.ndarray) -> Columns:
    snapshot = fit.snapshot
    ids = np.array(snapshot.points.ids, object)
    widest = max(2, *(len(batch.kind.points) for batch in snapshot.batches))
    points = np.full((snapshot.row_count, widest), None)
    names = {key: np.full(snapshot.row_count, None) for key in ("type", "component", "quantity", "file_unit")}
    for batch in snapshot.batches:
        kind = batch.kind
        points[batch.rows, : len(kind.points)] = ids[batch.points][:, None]
        names["type"][batch.rows], names["quantity"][batch.rows] = kind.name, kind.quantity.name
        names["file_unit"][batch.rows] = kind.quantity.unit
        if kind.components:
            names["component"][batch.rows] = np.array(kind.components, object)
    for key, numbers in (("component", snapshot.rows.label), ("file_unit", snapshot.rows.unit)):
        names[key][numbers > 0] = texts[numbers[numbers > 0]]
    return names | {"points": points, "from": points[:, 0], "to": points[:, 1]}


def _misclosures(fit: Fit) -> np.ndarray:
    """Predicted less observed for the unused rows: at the estimates, and else at the given coordinates."""
    snapshot, state = fit.snapshot, fit.solution.at.state.copy()
    unknown = ~known_coordinates(fit.solution.problem)
    snapshot.layout.coordinates(state)[unknown] = snapshot.points.coordinates[unknown]
    misclosure = predictions(snapshot, state, ~snapshot.rows.use)[0] - snapshot.rows.value
    for batch in snapshot.batches:
        misclosure[batch.rows] = wrapped(misclosure[batch.rows], batch.kind.quantity.period)
    return misclosure
