"""The pre-analysis of a choice, as a differentiable function of its repeats and its stations' positions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.geodesy.frame import UP
from geojax.planning.candidates import Candidates, Choice, Stations
from geojax.sensitivity.directory import Directory
from geojax.sensitivity.estimates import Estimates, detectable_errors, in_input_order
from geojax.solver.dense.normal import DenseNormal
from geojax.solver.dense.problem import DenseProblem, dense_problem
from geojax.solver.problem import Problem

_WORST_GROWTH = 1e7  # of a variance beyond that with each candidate once; such an unknown is as good as undetermined
_IDLE = 1e29  # the variance of a parameter whose observations are all left out


class Figures(NamedTuple):
    """A plan's pre-analysis, by the rows and columns of the problem with all candidates."""

    problem: DenseProblem
    design: Any
    is_determined: Any
    covariance: Any
    redundancy: Any
    test_weight: Any
    keep: Any


class Forecast:
    """Built on the pre-analysis of all candidates, each measured once."""

    def __init__(self, base: Adjustment, candidates: Candidates, stations: Stations) -> None:
        solution, given = base.solution, base.given.rows
        self._row_count, self._candidates, self._stations = base.snapshot.row_count, candidates, stations
        self._problem, self._directory, self._rows = dense_problem(solution), Directory(base), solution.problem.rows
        self._sigma_parts = [part[self._rows] for part in (given.sigma, given.proportional, given.centring)]
        sigma, exact = solution.problem.sigma, solution.problem.exact
        self._sigma_parts[0][exact] = sigma[exact]  # a constraint's stand-in, which keeps the digits
        # The Jacobian, the variance that repeating divides, and that of centring, against which it does nothing.
        repeatable = (self._sigma_parts[0] + self._sigma_parts[1] * np.abs(solution.problem.value)) ** 2
        lasting = np.maximum(sigma**2 - repeatable, 0.0) * (self._sigma_parts[2] > 0)
        self._geometry: tuple = (solution.at.design.toarray() * sigma[:, None], repeatable, lasting)
        self._levels = base.levels
        columns = np.arange(solution.problem.size)
        variance = solution.cofactors.entries(columns, columns)
        # The datum can make a coordinate's variance zero, whatever is measured.
        floor = variance[solution.problem.is_coordinate].max(initial=0.0) * solution.problem.is_coordinate
        self._worst_variance = _WORST_GROWTH * (variance + 1e-3 * floor)
        self._worst_variance[solution.cofactors.datum.open_parameters] = np.inf
        self._may_idle = _may_idle(solution.problem)
        self._may_idle[solution.cofactors.datum.open_parameters] = True

    def __call__(self, choice: Choice) -> Estimates:
        """They have `converged` if everything stays determined."""
        state, geometry = self._problem.state, self._geometry
        if self._stations.ids:
            state = jnp.asarray(state).at[self._stations.slots].add(choice.offsets)
            geometry = self._geometry_at(state)
        jacobian, repeatable, lasting = geometry
        repeats = choice.repeats[self._candidates.of_row]
        keep = repeats > 0
        sigma = jnp.sqrt(repeatable / jnp.where(keep, repeats, 1.0) + lasting)
        problem, design = self._problem.replace(state=state, sigma=sigma), jacobian / sigma[:, None]
        normal = DenseNormal(problem, design, problem.weighting(keep))
        covariance = normal.cofactors()
        variance = jnp.diag(covariance)
        is_idle = (variance > _IDLE) & self._may_idle
        is_determined = normal.is_regular & ((variance <= self._worst_variance) | is_idle).all()
        redundancy, test_weight = normal.diagonals()
        return self.estimates(Figures(problem, design, is_determined, covariance, redundancy, test_weight, keep))

    def figures_of(self, plan: Adjustment) -> Figures:
        """Those of an ordinary pre-analysis of a plan for this network. They come from its sparse factor."""
        solution, problem = plan.solution, self._problem
        own, position = solution.problem, solution.problem.position[self._rows]
        keep, columns = position >= 0, own.column_of[problem.unknowns]
        covariance = solution.cofactors.times(np.eye(own.size))[np.ix_(columns, columns)]
        covariance = np.where(np.outer(columns >= 0, columns >= 0), covariance, np.diag(10 * _IDLE * (columns < 0)))
        design = solution.at.design.toarray()[np.ix_(position, columns)] * np.outer(keep, columns >= 0)
        is_determined = (columns[~self._may_idle] >= 0).all()
        is_determined &= solution.cofactors.datum.defect == problem.defect
        sigma = np.where(keep, own.sigma[position], 1.0)
        diagonals = (solution.cofactors.redundancy[position] * keep, solution.cofactors.test_weight[position] * keep)
        problem = problem.replace(state=np.nan_to_num(solution.at.state), sigma=sigma)
        return Figures(problem, design, is_determined, covariance, *diagonals, keep)

    def estimates(self, figures: Figures) -> Estimates:
        """The figures as the wishes and the objective get them."""
        count, keep = self._row_count, figures.keep
        blank = jnp.full(count, jnp.nan)
        return Estimates(
            converged=figures.is_determined,
            unique=jnp.array(True),
            covariance=figures.covariance,
            residual=blank,
            redundancy=in_input_order(self._rows, count, jnp.where(keep, figures.redundancy, jnp.nan)),
            w=blank,
            weight=in_input_order(self._rows, count, jnp.where(keep, 1.0, jnp.nan)),
            _problem=figures.problem,
            _design=figures.design,
            _weights=keep.astype(float),
            _detectable=detectable_errors(figures.test_weight, self._levels.noncentrality),
            _directory=self._directory,
            _critical=self._levels.critical,
        )

    def _geometry_at(self, state: jax.Array) -> tuple[jax.Array, ...]:
        constant, proportional, centring = self._sigma_parts
        predictions, jacobians = self._problem.derivatives(state)
        sizes, levers = [], []
        for part, predicted, jacobian in zip(self._problem.parts, predictions, jacobians, strict=True):
            in_plane = np.flatnonzero([axis != UP for point in part.kind.points for axis in point.axes])
            sizes.append(jnp.abs(predicted.ravel()[part.used]))
            levers.append((jacobian[:, in_plane] ** 2).sum(axis=1))
        repeatable = (constant + proportional * jnp.concatenate(sizes)) ** 2
        return self._problem.assembled(jacobians), repeatable, centring**2 * jnp.concatenate(levers)


def _may_idle(problem: Problem) -> np.ndarray:
    """By column: the parameters that only serve points. Those of a type with no points are what is sought."""
    sought = [part.batch.parameters.ravel() for part in problem.parts if not part.batch.kind.points]
    numbers = problem.layout.parameter_of(problem.unknowns)
    return ~problem.is_coordinate & ~np.isin(numbers, np.concatenate([[], *sought]))
