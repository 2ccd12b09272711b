"""The pre-analysis of a choice, as a differentiable function of its repeats and its stations' positions."""

import jax
import jax.numpy as jnp
import numpy as np

from geojax.adjustment.result import Result
from geojax.planning.candidates import Candidates, Choice, Stations
from geojax.sensitivity.directory import Directory
from geojax.sensitivity.estimates import Estimates, in_input_order
from geojax.sensitivity.undetected import detectable_errors
from geojax.solver.dense.normal import DenseNormal
from geojax.solver.dense.problem import DenseProblem, dense_problem

_WORST_GROWTH = 1e7  # of a variance beyond that with each candidate once; such an unknown is as good as undetermined
_IDLE = 1e29  # the variance of a parameter whose observations are all left out


class Forecast:
    """Built on the pre-analysis of all candidates, each measured once."""

    def __init__(self, base: Result, candidates: Candidates, stations: Stations) -> None:
        assert base._analysis is not None
        solution, given = base._analysis.fit.solution, base._analysis.given.rows
        self._base, self._candidates, self._stations = base, candidates, stations
        self._problem, self._directory, self._rows = dense_problem(solution), Directory(base), solution.problem.rows
        self._sigma_parts = [part[self._rows] for part in (given.sigma, given.proportional, given.centring)]
        self._noncentrality = base._analysis.levels.noncentrality
        columns = np.arange(solution.problem.size)
        variance = solution.cofactors.entries(columns, columns)
        # The datum can make a coordinate's variance zero, whatever is measured.
        floor = variance[solution.problem.is_coordinate].max(initial=0.0) * solution.problem.is_coordinate
        self._worst_variance = _WORST_GROWTH * (variance + 1e-3 * floor)
        self._worst_variance[solution.cofactors.datum.open_parameters] = np.inf

    def __call__(self, choice: Choice) -> Estimates:
        """They have `converged` if everything stays determined."""
        state = jnp.asarray(self._problem.state).at[self._stations.slots].add(choice.offsets)
        repeats = choice.repeats[self._candidates.of_row]
        keep = repeats > 0
        problem = self._problem.replace(state=state, sigma=self._sigma(state, jnp.where(keep, repeats, 1.0)))
        normal = DenseNormal(problem, problem.linearise(state).design, problem.weighting(keep))
        covariance = normal.cofactors()
        variance = jnp.diag(covariance)
        is_determined = normal.is_regular & ((variance <= self._worst_variance) | (variance > _IDLE)).all()
        return self._estimates(problem, is_determined, covariance, *normal.diagonals(), keep)

    def of_result(self, result: Result) -> Estimates:
        """The same from an ordinary pre-analysis of a plan for this network. Nothing of it is computed densely."""
        assert result._analysis is not None
        solution, problem = result._analysis.fit.solution, self._problem
        own, position = solution.problem, solution.problem.position[self._rows]
        keep, columns = position >= 0, own.column_of[problem.unknowns]
        both = np.outer(columns >= 0, columns >= 0)
        covariance = solution.cofactors.times(np.eye(own.size))[np.ix_(columns, columns)]
        covariance = np.where(both, covariance, np.diag(np.where(columns < 0, 10 * _IDLE, 0.0)))
        before, after = self._base._content, result._content
        is_determined = all(before[key] == after[key] for key in ("undetermined", "datum_freedoms"))
        problem = problem.replace(
            state=np.nan_to_num(solution.at.state), sigma=np.where(keep, own.sigma[position], 1.0)
        )
        diagonals = (solution.cofactors.redundancy[position] * keep, solution.cofactors.test_weight[position] * keep)
        arrays = (is_determined, covariance, *diagonals, keep)
        return jax.jit(self._estimates)(problem, *arrays)

    def _sigma(self, state: jax.Array, repeats: jax.Array) -> jax.Array:
        """Of the mean of the repeats. Repeating does nothing against a centring error."""
        constant, proportional, centring = self._sigma_parts
        sizes, levers = [], []
        for part, predicted, jacobian in zip(self._problem.parts, *self._problem.derivatives(state), strict=True):
            in_plane = np.flatnonzero([axis < 2 for point in part.kind.points for axis in point.axes])
            sizes.append(jnp.abs(predicted.ravel()[part.used]))
            levers.append((jacobian[:, in_plane] ** 2).sum(axis=1))
        once = constant + proportional * jnp.concatenate(sizes)
        return jnp.sqrt(once**2 / repeats + centring**2 * jnp.concatenate(levers))

    def _estimates(
        self,
        problem: DenseProblem,
        is_determined: jax.Array,
        covariance: jax.Array,
        redundancy: jax.Array,
        test_weight: jax.Array,
        keep: jax.Array,
    ) -> Estimates:
        count = len(self._base._content["observations"]["used"])
        blank = jnp.full(count, jnp.nan)
        return Estimates(
            converged=is_determined,
            unique=jnp.array(True),
            covariance=covariance,
            residual=blank,
            redundancy=in_input_order(self._rows, count, jnp.where(keep, redundancy, jnp.nan)),
            w=blank,
            weight=in_input_order(self._rows, count, jnp.where(keep, 1.0, jnp.nan)),
            _problem=problem,
            _weights=keep.astype(float),
            _detectable=detectable_errors(test_weight, self._noncentrality),
            _directory=self._directory,
        )
