"""Slips in single readings: the other face, a reversed sign, a moved decimal point, the other angle unit."""

from collections import defaultdict

import numpy as np

from geojax.adjustment.fitting import Fit
from geojax.diagnosis.evidence import Sketch, rows_where
from geojax.network.snapshot import Snapshot
from geojax.solver.linearisation import wrapped
from geojax.units import DEG, GON

GROSS, AGREES = 50.0, 10.0  # sigmas
CHANCE = 0.02  # a mended misclosure is at most this share of the gross one

_SHIFTED = "has a misplaced decimal point, or another unit. Correct the value"
_FACTORS = {-1.0: "has the wrong sign, or its points in the wrong order. Exchange them, or correct the value"}
_LINEAR_FACTORS = {10.0**power: _SHIFTED for power in (-3, -2, -1, 1, 2, 3)}
_ANGULAR_FACTORS = {
    GON / DEG: "is in gon, but was read as degrees. Give it its unit",
    DEG / GON: "is in degrees, but was read as gon. Give it its unit",
}


def face_hints(given: Snapshot, sketch: Sketch) -> list[str]:
    """Angles that miss by half a turn, if those are most of what is wrong."""
    angles = rows_where(given, [batch for batch in given.batches if batch.kind.quantity.period == 2 * np.pi])
    rows = np.flatnonzero(angles & (np.pi - np.abs(sketch.misclosure) < np.minimum(sketch.slack, 0.02)))
    if 2 * len(rows) <= sketch.contradicted.sum():
        return []
    return [
        f"half a turn (200 gon, 180°) separates {given.describe(rows)} from the other observations. Both faces in one "
        "set do that: reduce the readings of face II, or give them face 2."
    ]


def gross_rows(robust: Fit) -> np.ndarray:
    """The network's rows that a robust fit misses by far; none if they are so many that the fit means little."""
    solution = robust.solution
    rows = solution.problem.rows[np.abs(solution.at.residual) > GROSS]
    return np.sort(rows) if len(rows) <= max(1, solution.dof // 3) else rows[:0]


def reading_hints(robust: Fit) -> list[str]:
    """Gross errors that one slip of the pen explains."""
    problem, snapshot = robust.solution.problem, robust.snapshot
    found = defaultdict(list)
    for row in gross_rows(robust).tolist():
        place, period = problem.position[row], snapshot.batches[snapshot.addresses[row, 0]].kind.quantity.period
        value, sigma = problem.value[place], problem.sigma[place]
        error = robust.solution.at.residual[place] * sigma
        predicted = value + error
        for factor, text in (_FACTORS | (_ANGULAR_FACTORS if period else _LINEAR_FACTORS)).items():
            # A sigma in ppm of the wrong value is as wrong as that.
            allowed = AGREES * min(sigma, max(abs(factor) * sigma, 1e-5 * abs(predicted)))
            if abs(wrapped(factor * value - predicted, period)) < min(
                allowed, CHANCE * abs(error), 0.1 * abs(predicted)
            ):
                found[text].append(row)
                break
    return [
        f"{'each of ' * (len(rows) > 1)}{snapshot.describe(rows)} agrees with the other observations if it {text}."
        for text, rows in found.items()
    ]


def culprit_hints(fit: Fit, robust: Fit) -> list[str]:
    """Gross errors that a robust fit finds among the observations that fell with undetermined points."""
    rows = np.setdiff1d(gross_rows(robust), [step.row for step in fit.removed]).astype(int)
    if not len(rows := rows[~fit.snapshot.rows.use[rows]]):
        return []
    return [
        f"a gross error in {robust.snapshot.describe(rows)} may be why points are left out. Correct it, or use the "
        "estimator BIBER (--estimator biber)."
    ]
