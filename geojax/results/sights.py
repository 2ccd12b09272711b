"""How a type's residuals can be drawn in the plan. Its derivatives tell, so that this holds for users' types too."""

import numpy as np

from geojax.solver.gauss_newton import Solution

_SAMPLE = 16


def sight_effects(solution: Solution) -> dict[str, str]:
    """By type: whether its value measures where the target is "along" the sight or "across" it.

    A type that does neither is absent: a zenith angle, a height difference, or a vector's components.
    """
    problem, at, effects = solution.problem, solution.at, {}
    for part in problem.parts:
        kind = part.batch.kind
        if kind.width > 1 or len(kind.points) < 2 or any(0 not in point.axes for point in kind.points[:2]):
            continue
        slots = problem.layout.slots_of(part.batch.points[:, :2])
        # Either end will do, but only an unknown has a derivative in the design matrix.
        rows, ends = (found[:_SAMPLE] for found in np.nonzero(problem.column_of[slots[:, :, 0]] >= 0))
        columns = problem.column_of[slots[rows, ends]]
        own = at.design[part.span.start + rows]
        gradient = np.zeros(columns.shape)
        for number, axis in zip(*np.nonzero(columns >= 0), strict=True):
            span = slice(*own.indptr[number : number + 2])
            gradient[number, axis] = own.data[span][own.indices[span] == columns[number, axis]].sum()
        sight = np.diff(at.state[slots[rows, :, :2]], axis=1)[:, 0]
        turned = (gradient[:, :2] @ [1, 1j]) * np.exp(-1j * np.angle(sight @ [1, 1j]))
        votes = np.bincount(np.abs([turned.real, turned.imag, gradient[:, 2]]).argmax(axis=0), minlength=3)
        if votes[:2].max() > len(rows) / 2:
            effects[kind.name] = ("along", "across")[votes.argmax()]
    return effects
