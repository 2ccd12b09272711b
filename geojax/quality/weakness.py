"""Finds the points that are so weak that the linearised model, and with it their ellipses, may not hold."""

import numpy as np

from geojax.quality.precision import Entries, point_cofactors
from geojax.solver.gauss_newton import Solution
from geojax.solver.linearisation import linearise, wrapped
from geojax.solver.problem import Part

_DRIFT = 0.05  # an intersection's sigma goes with the square of its sights, so it would be uncertain by a tenth
_MOST_TRIED = 2000  # observations of a type, the weakest first; a warning names only a few points anyway


def weak_points(solution: Solution, entries: Entries, weight: np.ndarray) -> dict[int, float]:
    """The a priori point error, in metres, of each point whose linearisation is doubtful; the weakest first.

    It is doubtful if a move by one sigma changes a row's derivatives by 5 %, or its value by more than its sigma
    beyond what they predict. Linear types are never so, however large the ellipse.

    Args:
        entries: of the unknowns' cofactors.
        weight: (rows,) the estimator's factors.
    """
    problem, at = solution.problem, solution.at
    errors = np.sqrt(np.maximum(np.einsum("pii->p", point_cofactors(problem, entries)), 0.0))
    lengths, weak = problem.sight_lengths(at.state), set()
    for part in problem.parts:
        if not part.batch.kind.points:
            continue
        members = np.repeat(np.arange(len(part.slots)), part.batch.kind.width)[part.used]
        error, reach, length = (
            errors.take(part.batch.points.T).sum(axis=0)[members],
            at.reach[part.span],
            lengths[part.span],
        )
        # Bounds for the two effects on a sight of this length, so that ordinary networks are not tried at all.
        with np.errstate(invalid="ignore", divide="ignore"):
            bound = np.maximum(error / length / _DRIFT, reach * error**2 / (2 * length))
        bound = np.where(np.isnan(length), reach * error / 10, bound)
        if (rows := np.flatnonzero(bound > 1)).size:
            rows = rows[np.argsort(-bound[rows])[:_MOST_TRIED]]
            is_bent = _is_bent(solution, part, rows, members[rows], entries, weight[part.span][rows])
            ends = part.batch.points[members[rows[is_bent]]]
            weak.update(ends[np.arange(len(ends)), errors[ends].argmax(axis=1)].tolist())
    return {point: float(errors[point]) for point in sorted(weak, key=lambda point: -errors[point])}


def _is_bent(
    solution: Solution, part: Part, rows: np.ndarray, members: np.ndarray, entries: Entries, weight: np.ndarray
) -> np.ndarray:
    """For some of a part's rows, the test along each principal axis of their points' joint covariance."""
    problem, batch, slots = solution.problem, part.batch.take(members), part.slots[members]
    own = np.arange(len(rows)), np.arange(part.batch.rows.size)[part.used][rows] % batch.kind.width
    count = int(problem.layout.is_coordinate(slots[0]).sum())
    columns, centre = problem.column_of[slots[:, :count]], solution.at.state[slots]
    variances, axes = np.linalg.eigh(entries(columns[:, :, None], columns[:, None, :]))
    value, gradient = (of[own] for of in linearise(batch.kind, centre, batch.constants))
    sigma, is_bent = problem.sigma[part.span][rows] / np.sqrt(np.maximum(weight, 1e-30)), np.zeros(len(rows), bool)
    for axis in range(count):
        move = np.zeros_like(centre)
        move[:, :count] = axes[:, :, axis] * np.sqrt(np.maximum(variances[:, axis, None], 0.0))
        for signed in (move, -move):
            moved, turned = (of[own] for of in linearise(batch.kind, centre + signed, batch.constants))
            miss = wrapped(moved - value - (gradient * signed).sum(axis=1), batch.kind.quantity.period)
            drift, size = (np.linalg.norm(of[:, :count], axis=1) for of in (turned - gradient, gradient))
            is_bent |= ~((np.abs(miss) <= sigma) & (drift <= _DRIFT * size))
    return is_bent
