"""What a result says of its constraints: their misclosures, their tests, and a warning where one is to blame."""

from typing import Any

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.adjustment.preparation import predictions
from geojax.adjustment.removal import cofactors_before_removal
from geojax.quality.disagreement import disagreements
from geojax.solver.linearisation import wrapped

_TIE = 0.999  # a constraint that is inseparable from an observation has its w, up to the linearisation


def constraint_entries(adjustment: Adjustment) -> list[dict[str, Any]]:
    """One for each used row that is held, in input order and in the file's own sense."""
    problem, snapshot, at = adjustment.problem, adjustment.snapshot, adjustment.solution.at
    if not len(problem.exact):
        return []
    misclosure = predictions(snapshot, at.state, snapshot.rows.exact & snapshot.rows.use)[0] - snapshot.rows.value
    for batch in snapshot.batches:
        misclosure[batch.rows] = wrapped(misclosure[batch.rows], batch.kind.quantity.period)
    disagreement, sigma = np.full((2, len(problem.rows)), np.nan)
    if adjustment.assessment is not None:
        disagreement, sigma = disagreements(adjustment.cofactors.normal, at.residual)
    entries = []
    for row in np.sort(problem.rows[problem.exact]).tolist():
        place, sign = problem.position[row], np.nan if adjustment.fit.is_planned else snapshot.rows.sign[row]
        statistic = sign * disagreement[place] / sigma[place]
        entries.append(
            {
                "row": row,
                "misclosure": sign * misclosure[row],
                "disagreement": sign * disagreement[place],
                "sigma": sigma[place],
                "statistic": statistic,
                "passed": None if np.isnan(statistic) else bool(abs(statistic) <= adjustment.levels.critical),
            }
        )
    return entries


def constraint_remarks(adjustment: Adjustment) -> list[str]:
    """A wrong constraint puts the blame on good observations. It shows in least squares with all of them."""
    fit = adjustment.fit
    if not len(adjustment.problem.exact) or adjustment.assessment is None or not adjustment.flagged.any():
        return []
    cofactors = (cofactors_before_removal(fit) if fit.removed else None) or fit.solution.cofactors
    normal = cofactors.normal
    residual = normal.problem.linearise(fit.solution.at.state).residual
    w = np.abs(np.nan_to_num(np.divide(*disagreements(normal, residual))))
    largest = max(np.abs(np.nan_to_num(cofactors.standardised(normal.fitted(residual)))).max(), w.max())
    if w.max() <= adjustment.levels.critical or not len(rows := np.flatnonzero(w >= _TIE * largest)):
        return []
    return [
        f"A wrong constraint would explain the suspects as well as any one observation, with |w| = {w.max():.1f}: "
        f"{fit.snapshot.describe(normal.problem.rows[rows])}. A constraint is held whatever its test says, so check "
        "its value before you blame the observations."
    ]
