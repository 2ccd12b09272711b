"""The second engine: each trial is a whole Gauss-Newton adjustment on the dense back end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from geojax.quality.inseparable import is_inseparable
from geojax.simulation.judging import Judge, Samples, Stage, Trial, Verdict, deepening, largest, with_inseparable
from geojax.simulation.model import Array, Model, Watched, point_columns
from geojax.simulation.readmission import stay_out
from geojax.simulation.running import fitting
from geojax.simulation.snooping import Snooping, favouring_the_best_checked, squared_limit
from geojax.solver.dense.normal import DenseNormal
from geojax.solver.dense.problem import DenseProblem, dense_problem
from geojax.solver.dense.solving import DenseSolution, solve_densely
from geojax.solver.loss import LossTraits


class _Search(NamedTuple):
    keep: jax.Array
    suspects: jax.Array
    state: jax.Array
    converged: jax.Array
    goes_on: jax.Array


class Nonlinear(Judge):
    """A procedure on the problem whose values are free of error.

    It is a robust `loss`, or else the residual engine's judge `linear`, which is snooping or tests once.
    """

    needs_whole = True

    problem: DenseProblem
    loss: LossTraits | None
    linear: Judge | None
    linear_response: Array | None
    point_columns: Array

    def response(self, model: Model) -> Array:
        return np.zeros((len(model.w_per_sigma), 0))

    @property
    def differentiates(self) -> bool:
        return True

    def stages(self, model: Model) -> tuple[Stage, ...]:
        count = len(model.w_per_sigma)
        depth = deepening(model, 0.0, count, quick=False)[-1].depth
        # A trial holds its design matrix, and for the readmission the correlations of its w.
        readmits = self.loss is not None and not self.loss.names_suspects
        entries = count * (self._widest + 8 + readmits * count)
        return (Stage(depth, entries, is_last=True, cpu_batch=fitting(entries * self.effort, on_cpu=True)),)

    @property
    def effort(self) -> int:
        return 4 * self._widest

    @property
    def _widest(self) -> int:
        """The order of the largest matrix that is factorised."""
        return max([len(self.problem.unknowns), *(block.rows.shape[1] for block in self.problem.blocks)])

    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        problem = self._with_errors(trial.noise.at[trial.rows].add(trial.sizes))
        if isinstance(self.linear, Snooping):
            suspects, state, converged = _snooped(problem, self.linear, model.dof)
        else:
            solution = solve_densely(problem, self.loss)
            suspects, is_settled = self._suspects(model, trial, stage, solution)
            state, converged = solution.state, solution.converged & is_settled
        # XLA drops this second adjustment unless the damage is wanted.
        change = (state - solve_densely(self._with_errors(trial.noise)).state)[problem.unknowns]
        errors = (state - self.problem.state)[problem.unknowns]
        return Verdict(suspects, converged, moved=jnp.append(change, 0.0)[self.point_columns], errors=errors)

    def _with_errors(self, errors: jax.Array) -> DenseProblem:
        errors = errors.at[self.problem.exact].set(0.0) if len(self.problem.exact) else errors
        return self.problem.replace(value=self.problem.value + errors * self.problem.sigma)

    def _suspects(
        self, model: Model, trial: Trial, stage: Stage, solution: DenseSolution
    ) -> tuple[jax.Array, jax.Array]:
        residual, normal = solution.residual, solution.normal
        if self.linear is not None:
            # Where the fit has ended, its residuals are errors that would lead to the same verdict.
            assert self.linear_response is not None
            squares = normal.weighting.squares(residual)
            samples = Samples(-residual[None], -residual[None] @ self.linear_response, squares[None])
            ended = Trial(samples, jnp.int32(0), trial.rows[:0], trial.sizes[:0], self.linear_response)
            return self.linear(model, ended, stage)[:2]
        assert solution.loss is not None
        if (own := solution.loss.own_suspects(residual)) is not None:
            return with_inseparable(model, own), jnp.array(True)
        w_per_sigma = jnp.sqrt(solution.test_weight)
        error_sigma = jnp.where(w_per_sigma > 0, 1 / w_per_sigma, 0)
        test_weights = _test_weights(normal, jnp.eye(len(residual)))
        here = model._replace(
            correlation=test_weights * error_sigma * error_sigma[:, None], redundancy=normal.normalised_redundancy()
        )
        weighted, equivalent = test_weights @ residual, solution.loss.equivalent(residual)
        out, has_room = stay_out(here, weighted * error_sigma, weighted @ residual, equivalent, stage.depth)
        return with_inseparable(model, out), has_room


def nonlinear_judge(watched: Watched, loss: LossTraits | None, linear: Judge | None) -> Nonlinear:
    """The judge for a network's solution, which stands for the truth."""
    solution = watched.solution
    problem = dense_problem(solution)
    problem = problem.replace(value=problem.value + solution.at.residual * problem.sigma)
    response = None if linear is None else linear.response(watched.model)
    return Nonlinear(problem, loss, linear, response, point_columns(solution))


def _test_weights(normal: DenseNormal, values: jax.Array) -> jax.Array:
    """P Qvv P times (rows,) or (rows, k) values."""
    times = normal.weighting.times
    return normal.observed(times(values - normal.design @ normal.solve(normal.design.T @ times(values))))


def _snooped(problem: DenseProblem, procedure: Snooping, dof: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The suspects, the last state, and whether every adjustment converged."""

    def adjusted(search: _Search) -> _Search:
        solution = solve_densely(problem.replace(state=search.state), keep=search.keep)
        w_squared, test_weight = jnp.nan_to_num(solution.w) ** 2, solution.test_weight
        worst = largest(favouring_the_best_checked(w_squared, test_weight))
        squares = solution.normal.weighting.squares(solution.residual) if procedure.estimated_variance else None
        limit = squared_limit(procedure.critical, squares, dof - (~search.keep).sum())
        goes_on = solution.converged & (w_squared[worst] > limit)
        is_worst = jnp.arange(len(w_squared)) == worst
        column = _test_weights(solution.normal, is_worst.astype(float))
        blamed = is_worst | is_inseparable(test_weight, test_weight - column**2 / test_weight[worst])
        keep, suspects = search.keep & ~(goes_on & is_worst), search.suspects | (goes_on & blamed)
        return _Search(keep, suspects, solution.state, solution.converged, goes_on)

    everything = jnp.ones(len(problem.value), bool)
    start = _Search(everything, ~everything, jnp.asarray(problem.state), jnp.array(True), jnp.array(True))
    end = jax.lax.while_loop(lambda search: search.goes_on, adjusted, start)
    return end.suspects, end.state, end.converged
