"""Lets the start of an orientation follow readings that were made on a turned circle."""

import jax
import jax.numpy as jnp
import numpy as np

from geojax.solver.dense.problem import DenseProblem
from geojax.solver.gauss_newton import Solution

_FAR = 1.0  # radians; the iteration copes with less, and near half a turn the misclosures split into +π and -π


class Circles:
    """The angular rows to which exactly one unknown parameter is simply added."""

    def __init__(self, solution: Solution) -> None:
        problem, design = solution.problem, solution.at.design.tocoo()
        period = np.zeros(len(problem.rows))
        for part in problem.parts:
            period[part.span] = part.batch.kind.quantity.period or 0.0
        slopes = design.data * problem.sigma[design.row]
        is_added = (period[design.row] > 0) & ~problem.is_coordinate[design.col] & np.isclose(np.abs(slopes), 1)
        is_added &= np.bincount(design.row, is_added, len(period))[design.row] == 1
        self._rows, self._slopes = design.row[is_added], slopes[is_added]
        self._slots, first, self._circle = np.unique(
            problem.unknowns[design.col[is_added]], return_index=True, return_inverse=True
        )
        self._per_radian = period[self._rows[first]] / (2 * np.pi)

    def turned(self, problem: DenseProblem) -> DenseProblem:
        """With each circle's start moved by the circular mean of its misclosures, if that is far."""
        if not len(self._rows):
            return problem
        still = jax.lax.stop_gradient(problem)
        misclosures = -(still.residual(still.state) * still.sigma)[self._rows]
        angles = misclosures / self._slopes / self._per_radian[self._circle]
        sums = jax.ops.segment_sum(jnp.stack([jnp.sin(angles), jnp.cos(angles)], 1), self._circle, len(self._slots))
        turns = jnp.arctan2(sums[:, 0], sums[:, 1])
        steps = jnp.where(jnp.abs(turns) > _FAR, turns * self._per_radian, 0.0)
        return problem.replace(state=jnp.asarray(problem.state).at[self._slots].add(steps))
