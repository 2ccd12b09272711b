"""Gives the unknowns and the residuals their names back: the tables of points, parameters and observations."""

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.adjustment.fitting import Fit, known_coordinates
from geojax.adjustment.preparation import predictions
from geojax.geodesy.ellipses import ellipses, ellipsoids
from geojax.geodesy.frame import AXES, COMPASS
from geojax.quality.assessment import Assessment, gross_errors
from geojax.quality.precision import point_cofactors
from geojax.quality.readmission import error_sigmas
from geojax.results.columns import Columns
from geojax.results.earth import earth_columns
from geojax.results.record import pointing_columns
from geojax.solver.linearisation import wrapped


def point_table(fit: Fit, assessment: Assessment | None, scale: float) -> Columns:
    """Fixed and estimated coordinates. `scale` multiplies the sigmas; those of fixed coordinates are 0."""
    problem, points = fit.solution.problem, fit.snapshot.points
    known = known_coordinates(problem)
    coordinates = np.where(known, problem.layout.coordinates(fit.solution.at.state), np.nan)
    covariance = np.full((len(known), 3, 3), np.nan)
    if assessment is not None:
        covariance = np.where(
            known[:, :, None] & known[:, None, :],
            point_cofactors(assessment.cofactors.normal.problem, assessment.cofactors.entries),
            np.nan,
        )
        covariance *= scale**2
    sigmas = np.sqrt(np.maximum(np.einsum("pii->pi", covariance), 0.0))
    table: Columns = {"id": np.array(points.ids, object)}
    table |= dict(zip(AXES, coordinates.T, strict=True))
    for name, letter in zip("xy", fit.snapshot.conventions.axes or "", strict=False):
        axis, sign = COMPASS[letter]
        table[name] = sign * coordinates[:, axis]
    table |= {f"sigma_{axis}": sigma for axis, sigma in zip(AXES, sigmas.T, strict=True)}
    ellipse = np.where(points.fixed[:, :1], np.nan, ellipses(covariance[:, :2, :2]))
    table |= ellipse_columns("ellipse", ellipse)
    table |= ellipsoid_columns(ellipsoids(np.where(points.fixed.max(axis=1)[:, None, None], np.nan, covariance)))
    table["fixed"] = _parts(points.fixed & known, known)
    table["datum"] = _parts(problem.layout.coordinates(fit.solution.cofactors.datum.serving), known)
    if fit.snapshot.projection is not None:
        table |= earth_columns(fit, covariance)
    for place, key in enumerate(("code", "description") if points.labels else ()):
        if any(texts := [points.labels.get(name, ("", ""))[place] or None for name in points.ids]):
            table[key] = np.array(texts, object)
    listed = known.any(axis=1)
    return {key: column[listed] for key, column in table.items()}


def ellipse_columns(name: str, shapes: np.ndarray) -> Columns:
    """What `ellipses` gives, as a table's columns."""
    return {f"{name}.{key}": column for key, column in zip(("major", "minor", "bearing"), shapes.T, strict=True)}


def ellipsoid_columns(shapes: np.ndarray) -> Columns:
    """What `ellipsoids` gives, as a table's columns."""
    keys = ("major", "middle", "minor", "bearing", "elevation")
    return {f"ellipsoid.{key}": column for key, column in zip(keys, shapes.T, strict=True)}


def _parts(marked: np.ndarray, known: np.ndarray) -> np.ndarray:
    """As `add_point` takes it: True, False, "plane" or "height"."""
    choice = np.where((marked == known).all(axis=1), 3, marked[:, 0] + 2 * marked[:, 2])
    return np.array([False, "plane", "height", True], object)[choice]


def parameter_table(adjustment: Adjustment) -> Columns:
    """The named parameters that a used observation has. One that is undetermined has no value."""
    numbers, parameters = adjustment.named_parameters, adjustment.snapshot.parameters
    columns, value = (
        adjustment.problem.column_of[adjustment.layout.parameter_slot(numbers)],
        adjustment.parameter_values,
    )
    sigma = np.full(len(numbers), np.nan)
    if adjustment.assessment is not None:
        sigma = adjustment.scale * np.sqrt(np.maximum(adjustment.cofactors.entries(columns, columns), 0.0))
    quantities = [quantity for number in numbers.tolist() if (quantity := parameters.quantities[number])]
    return {
        "name": np.array([parameters.names[number] for number in numbers.tolist()], object),
        "value": value,
        "sigma": np.where(np.isnan(value), np.nan, sigma),
        "quantity": np.array([quantity.name for quantity in quantities], object),
        "unit": np.array([quantity.unit for quantity in quantities], object),
        "fixed": columns < 0,
    }


def observation_table(adjustment: Adjustment) -> Columns:
    """One row per scalar value, in input order and in the file's own sense."""
    fit, assessment, by_row, weight = adjustment.fit, adjustment.assessment, adjustment.by_row, adjustment.weight
    solution, problem, rows, residual = fit.solution, fit.solution.problem, fit.snapshot.rows, adjustment.residual
    if not rows.use.all():
        residual = np.where(rows.use, residual, rows.sign * _misclosures(fit))
    mdb = gross_error = robust_residual = None
    if assessment is not None:
        mdb = adjustment.levels.noncentrality * problem.sigma * error_sigmas(solution.cofactors)
        is_shown = assessment.flagged | (fit.loss is None)
        gross_error = np.where(is_shown, problem.sigma * gross_errors(solution, assessment), np.nan)
    if fit.loss is not None:
        robust_residual = weight[problem.rows] * solution.at.residual * problem.sigma
    texts = np.array(fit.snapshot.texts, object)
    names = _names(fit, texts)
    table = {key: names[key] for key in ("type", "from", "to", "points", "component")} | {
        "value": rows.sign * rows.value,
        "sigma": np.where(rows.exact, 0.0, rows.sigma),
        "residual": residual,
        "redundancy": adjustment.redundancy,
        "w": adjustment.w,
        "t": rows.sign * by_row(None if assessment is None or fit.is_planned else assessment.clean.t),
        "mdb": by_row(mdb),
        "weight": weight,
        "flagged": adjustment.flagged,
        "used": rows.use,
        "gross_error": rows.sign * by_row(gross_error),
        "robust_residual": rows.sign * by_row(robust_residual),
        "group": texts[rows.group],
        "quantity": names["quantity"],
        "file_unit": names["file_unit"],
        "file": np.where(texts == "", None, texts)[rows.file],  # type: ignore[call-overload]
        "line": np.where(rows.line > 0, rows.line, None),  # type: ignore[call-overload]
    }
    table |= pointing_columns(fit.snapshot)
    if work := fit.snapshot.conventions.field_work:
        # Each list is one cell, since a section's hundreds of lines would widen all rows.
        own = (work.lines.get(row, [line] if line else None) for row, line in enumerate(rows.line.tolist()))
        table["lines"] = np.fromiter(own, object, len(rows.line))
    removed = [step.row for step in fit.removed]
    table["gross_error"][removed] = -table["residual"][removed]
    return table


def _names(fit: Fit, texts: np.ndarray) -> Columns:
    snapshot = fit.snapshot
    ids = np.array(snapshot.points.ids, object)
    widest = max(2, *(len(batch.kind.points) for batch in snapshot.batches))
    points = np.full((snapshot.row_count, widest), None)
    distinct: list[tuple[str | None, ...]] = []  # the names of each component of each type
    which = np.zeros(snapshot.row_count, int)
    for batch in snapshot.batches:
        kind = batch.kind
        points[batch.rows, : len(kind.points)] = ids[batch.points][:, None]
        which[batch.rows] = len(distinct) + np.arange(kind.width)
        for component, quantity in zip(kind.components or [None], kind.quantities, strict=True):
            distinct.append((kind.name, component, quantity.name, quantity.unit))
    columns = np.array(distinct, object).T.take(which, axis=1)
    names = dict(zip(("type", "component", "quantity", "file_unit"), columns, strict=True))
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
