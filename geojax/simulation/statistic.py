"""A user's function of each trial's estimates, which the kernel sums."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from geojax.errors import InputError
from geojax.network.points import as_id
from geojax.simulation.judging import Trial, Verdict
from geojax.simulation.model import Array, filled_up, point_shifts
from geojax.simulation.own_procedure import kind_of, users_code
from geojax.solver.gauss_newton import Solution

_MOST_VALUES = 10_000


class AdjustedTrial:
    """One trial, as a `statistic` gets it. Errors are the estimates less the truth; what is no unknown has 0."""

    def __init__(self, solution: Solution, suspects: jax.Array, errors_at: Callable[[Any], jax.Array]) -> None:
        self._problem, self._errors_at = solution.problem, errors_at
        self.suspects = (self._problem.position >= 0) & suspects[self._problem.position]
        self.alarm = suspects.any()

    @property
    def errors(self) -> jax.Array:
        """(points, 3): east, north and height in metres."""
        layout = self._problem.layout
        return self._errors_at(self._problem.column_of[layout.slots_of(np.arange(layout.point_count))])

    def error(self, name: str | int) -> jax.Array:
        """The (3,) of one point, or the scalar of a named parameter."""
        snapshot, layout = self._problem.snapshot, self._problem.layout
        if (own := as_id(name)) in snapshot.points.ids:
            slots = layout.slots_of(np.array([snapshot.points.ids.index(own)]))[0]
        elif name in snapshot.parameters.names:
            slots = layout.parameter_slot(list(snapshot.parameters.names).index(name))
        else:
            raise InputError(f"the statistic asks for {name!r}, which is no point and no parameter: check the spelling")
        return self._errors_at(self._problem.column_of[slots])


class Statistic(eqx.Module):
    """The function's values for one trial and its verdict, flattened."""

    shifts: Array  # (n, unknowns + 1): what an error of one sigma in each row does to the estimates, and zeros
    centre: Array  # (size,) typical values. Squares are summed about them, or a coordinate's would swallow its variance
    of: Callable[[jax.Array, Callable[[Any], jax.Array]], jax.Array] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    is_rate: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def padded(self, size: int) -> "Statistic":
        """For a model that is filled up."""
        return Statistic(filled_up(self.shifts, size), self.centre, self.of, self.shape, self.is_rate)

    def __call__(self, trial: Trial, verdict: Verdict) -> jax.Array:
        suspects, left = verdict.suspects, trial.noise.at[trial.rows].add(trial.sizes)
        if suspects.dtype != bool:
            places = jnp.arange(len(left))[:, None] == suspects
            suspects, taken = places.any(axis=1), None if verdict.taken is None else places @ verdict.taken
        else:
            taken = verdict.taken
        left = left if taken is None else left - taken

        def errors_at(columns: Any) -> jax.Array:
            if verdict.errors is not None:
                return jnp.append(verdict.errors, 0.0)[columns].astype(float)
            return jnp.tensordot(left, jnp.asarray(self.shifts)[:, columns], 1).astype(float)

        return self.of(suspects, errors_at).astype(float).ravel()


def statistic_of(function: Any, solution: Solution) -> Statistic:
    """Bind the function to a network, and check what it returns."""
    if not callable(function):
        raise InputError(f"statistic is a function of one trial, such as lambda trial: trial.alarm, not {function!r}")
    # A new object is traced anew, so that the function sees the present values of the variables around it.
    of, problem = functools.partial(_called, function, solution), solution.problem
    count = len(problem.rows)
    shifts = point_shifts(solution, np.arange(count), np.arange(problem.size + 1))
    typical = np.zeros(count, bool), np.random.default_rng(0).normal(size=count) @ shifts
    answer = np.asarray(jax.jit(lambda mask, errors: of(mask, errors.__getitem__))(*typical))
    if not 0 < answer.size <= _MOST_VALUES:
        raise InputError(f"the statistic must return from 1 to {_MOST_VALUES:,} numbers, not {answer.size:,}")
    # Single precision is near enough, and is the same number in a study of either precision.
    centre = np.where(np.abs(answer) < np.finfo(np.float32).max, answer, 0).astype(np.float32).ravel()
    return Statistic(shifts, centre, of, answer.shape, answer.dtype == bool)


def _called(function: Callable, solution: Solution, suspects: jax.Array, errors_at: Callable) -> jax.Array:
    with users_code("the statistic"):
        answer = function(AdjustedTrial(solution, suspects, errors_at))
    if not eqx.is_array_like(answer) or jnp.iscomplexobj(answer):
        raise InputError(
            f"the statistic must return a number, a boolean or one array of them, not {kind_of(answer)}: "
            "jnp.stack joins several"
        )
    return jnp.asarray(answer)
