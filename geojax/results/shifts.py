"""How far the given points have moved in the adjustment, and the test of a free network's datum points."""

from typing import Any

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.geodesy.frame import AXES
from geojax.quality.datum_points import strays
from geojax.quality.hypotheses import MOST_SOLVED, rows_at
from geojax.quality.rectangles import cofactor_columns
from geojax.results.columns import Columns
from geojax.results.matrices import cofactor_block

_MOST_TESTED = 600  # coordinates, whose covariance is dense
_MOST_RIVALS = 10
_NO_INFLUENCE = 1e-6  # of the largest; that of a side shot on its station is rounding error


def _shifts(adjustment: Adjustment) -> np.ndarray:
    """(points, 3) adjusted less given; NaN for a coordinate that is fixed, not given or not determined."""
    points = adjustment.given.points
    return np.where(points.fixed | points.provisional[:, None], np.nan, adjustment.coordinates - points.coordinates)


def shift_columns(adjustment: Adjustment) -> Columns:
    """For the table of points. A plan has none."""
    if adjustment.fit.is_planned:
        return {}
    shifts = _shifts(adjustment)[adjustment.known.any(axis=1)]
    return {f"shift.{axis}": column for axis, column in zip(AXES, shifts.T, strict=True)}


def tested_datum(adjustment: Adjustment) -> np.ndarray:
    """(points, 3): the given coordinates that are marked as the datum, and serve as that."""
    is_serving = adjustment.layout.coordinates(adjustment.datum.serving)
    return is_serving & adjustment.given.points.datum & np.isfinite(_shifts(adjustment))


def datum_test(adjustment: Adjustment) -> dict[str, Any]:
    """The key `datum_test`, if points are marked as the datum. Others may be starting values, and are not tested."""
    problem, layout, fit, shifts = adjustment.problem, adjustment.layout, adjustment.fit, _shifts(adjustment)
    is_tested = tested_datum(adjustment)
    points, axes = np.nonzero(is_tested)
    if adjustment.assessment is None or fit.is_planned or not len(points):
        return {}
    test: dict[str, Any] = {"count": len(set(points.tolist())), "agree": None, "blamed": []}
    if len(points) > _MOST_TESTED or len(points) * len(problem.rows) > MOST_SOLVED:
        return {"datum_test": test}
    columns = problem.column_of[layout.slot_of(points, axes)]
    # The freedoms that these points close; datum parameters may close others.
    defect = sum(
        int(defect.condition[np.isin(defect.columns, columns)].any(axis=0).sum()) for defect in adjustment.datum.defects
    )
    if len(points) <= defect:
        return {}
    covariance = max(1.0, adjustment.sigma0 or 1.0) ** 2 * cofactor_block(adjustment.cofactors, columns)
    test["agree"], found = strays(shifts[is_tested], covariance, defect, points, adjustment.levels)
    ids = adjustment.snapshot.points.ids
    for stray in found:
        rows = _rival_rows(adjustment, stray.point, columns[points == stray.point])
        test["blamed"].append(
            {
                "id": ids[stray.point],
                "components": [AXES[axis] for axis in axes[points == stray.point]],
                "error": stray.error.tolist(),
                "size": float(np.linalg.norm(stray.error)),
                "rival_points": [ids[other] for other in stray.rivals[:_MOST_RIVALS]],
                "rival_rows": [[row] for row in rows[:_MOST_RIVALS].tolist()],
            }
        )
    return {"datum_test": test}


def _rival_rows(adjustment: Adjustment, point: int, columns: np.ndarray) -> np.ndarray:
    """The rows at a point that may have moved it: unchecked ones, and the suspects that least squares has kept."""
    assert adjustment.assessment is not None
    problem, cofactors = adjustment.problem, adjustment.solution.cofactors
    influence = np.abs(cofactors.normal.at.design @ cofactor_columns(cofactors, columns, np.full(len(columns), -1)))
    has_influence = influence.max(axis=1) > _NO_INFLUENCE * influence.max()
    is_doubtful = (cofactors.test_weight == 0) | (adjustment.assessment.flagged & (adjustment.fit.loss is None))
    is_doubtful[problem.exact] = False
    return problem.rows[rows_at(problem, np.array([point])) & has_influence & is_doubtful]
