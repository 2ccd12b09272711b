"""The adjustment as a pure JAX function."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from geojax.adjustment.fitting import fit_network
from geojax.errors import InputError, listing
from geojax.estimators.base import Estimator
from geojax.network.network import Network
from geojax.network.points import as_id
from geojax.network.snapshot import Snapshot, network_of, snapshot_of
from geojax.observations.definition import ObservationType
from geojax.observations.on_earth import OnEarth
from geojax.results.adjusting import adjust
from geojax.results.result import Result, adjustment_of
from geojax.sensitivity.directory import Directory
from geojax.sensitivity.estimates import Estimates, detectable_errors, in_input_order
from geojax.solver.dense.implicit import is_flat, solve_differentiably
from geojax.solver.dense.loss import dense_loss
from geojax.solver.dense.problem import DenseProblem, dense_problem
from geojax.solver.gauss_newton import Solution
from geojax.solver.loss import REJECTED_WEIGHT

MOST_UNKNOWNS, MOST_ROWS = 1_500, 10_000

_FAR = 1.0  # radians; the iteration copes with less, and near half a turn the misclosures split into +π and -π

_WORST_CONDITION = 1e11  # the plain normal equations then keep about four digits


def as_function(network: Network, estimator: Estimator | None = None) -> "AdjustmentFunction":
    """Make a network's adjustment a function of its numbers, for `jax.jit`, `jax.vmap` and `jax.grad`.

    The network is adjusted once, which settles what is determined, the datum and where each call starts. One that is
    only planned gets the error-free values of its coordinates.

    Args:
        network: with up to 1,500 unknowns and 10,000 observations.
        estimator: `LeastSquares()` by default.

    Raises:
        InputError: something in the network is wrong, or it is too large.
        NoSolutionError: it cannot be adjusted as it is.
    """
    if not isinstance(estimator, Estimator | None):
        raise InputError(
            f"as_function needs a loss to differentiate, such as Biber(), not {estimator!r}. "
            "For data snooping, pass network.without(the rows that it removes)"
        )
    snapshot = snapshot_of(network)
    if np.isnan(snapshot.rows.value[snapshot.rows.use & ~snapshot.rows.exact]).all():
        network = _with_error_free_values(snapshot)
    return AdjustmentFunction(adjust(network, estimator, external=False, nmax=False), estimator)


class AdjustmentFunction:
    """Call it with any of the five inputs below changed, to get the `Estimates`. It comes from `as_function`.

    Attributes:
        value: (rows,) the observed values in metres and radians, as in a result's table of observations.
        sigma: (rows,) their sigmas, proportional parts and centring included. Correlations stay as they are.
            That of a constraint is 0, and stays so whatever is given.
        constants: by type and argument, as in `constants["zenith_angle"]["refraction"]`; one for each observation of
            that type, in input order.
        fixed: by id, a point's fixed coordinates: (east, north), a height, or all three.
        parameters: by name, the values of the parameters that are held.
        warnings: those of the adjustment of the network as it is.
    """

    def __init__(self, result: Result, estimator: Estimator | None) -> None:
        adjustment = adjustment_of(result)
        solution, snapshot, self._directory = adjustment.solution, adjustment.snapshot, Directory(adjustment)
        check_dense(solution, "as_function", MOST_UNKNOWNS, MOST_ROWS, "derive works on networks of any size")
        self._problem, self._loss = dense_problem(solution), dense_loss(estimator)
        self._rows, self._sign = solution.problem.rows, snapshot.rows.sign.astype(float)
        self._levels, self._circles = adjustment.levels, Circles(solution)
        self.value, self.warnings = self._sign * snapshot.rows.value, result.warnings
        self.sigma = np.where(snapshot.rows.exact, 0.0, snapshot.rows.sigma)

        self._part_rows = [part.batch.rows for part in solution.problem.parts]
        self.constants: dict[str, dict[str, np.ndarray]] = {}
        self._members: list[tuple[str, np.ndarray]] = []  # each part's key in `constants`, and its places there
        for part in solution.problem.parts:
            batch = snapshot.batches[snapshot.addresses[part.batch.rows[0, 0], 0]]
            batch, key = batch.take(np.argsort(batch.rows[:, 0])), batch.kind.name
            while key in self.constants:
                key += "'"  # another function of the same name
            if names := [constant.name for constant in batch.kind.stated_constants]:
                self.constants[key] = dict(zip(names, batch.constants[_patches(batch.kind) :], strict=False))
            self._members.append((key, np.searchsorted(batch.rows[:, 0], part.batch.rows[:, 0])))

        points = snapshot.points
        self._fixed_slots = {
            points.ids[number]: snapshot.layout.slot_of(number, np.squeeze(np.flatnonzero(points.fixed[number])))
            for number in np.flatnonzero(points.fixed.any(axis=1)).tolist()
        }
        self._held_slots = {name: self._directory.parameter(name) for name in self._directory.held}
        self.fixed = {name: np.array(solution.at.state[slots]) for name, slots in self._fixed_slots.items()}
        self.parameters = {name: np.array(solution.at.state[slot]) for name, slot in self._held_slots.items()}
        self.value, self.sigma, self.constants = jax.tree.map(jnp.asarray, (self.value, self.sigma, self.constants))
        self.fixed, self.parameters = jax.tree.map(jnp.asarray, (self.fixed, self.parameters))
        self._solve = jax.jit(self._estimates)

    def __repr__(self) -> str:
        return f"<AdjustmentFunction from {len(self.value):,} observations to {len(self._problem.unknowns):,} unknowns>"

    def __call__(
        self,
        value: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        constants: Mapping[str, Mapping[str, ArrayLike]] | None = None,
        fixed: Mapping[str, ArrayLike] | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> Estimates:
        """Adjust with these inputs. What is left out, also of a mapping, is the attribute of that name."""
        if isinstance(fixed, Mapping):
            fixed = {as_id(name): coordinates for name, coordinates in fixed.items()}
        given = {"value": value, "sigma": sigma, "constants": constants, "fixed": fixed, "parameters": parameters}
        return self._solve(**{name: _merged(name, entry, getattr(self, name)) for name, entry in given.items()})

    def _posed(self, value: Any, sigma: Any, constants: Any, fixed: Any, parameters: Any) -> DenseProblem:
        problem = self._problem
        parts = []
        for part, rows, (key, members) in zip(problem.parts, self._part_rows, self._members, strict=True):
            own = tuple(part.constants[: _patches(part.kind)])
            own += tuple(constants[key][constant.name][members] for constant in part.kind.stated_constants)
            if part.kind.condition_count:  # its surface is entered at the new values, which changes no result
                own += (jax.lax.stop_gradient(value[rows]), part.constants[-1])
            parts.append(dataclasses.replace(part, constants=own))
        places = [*self._fixed_slots.values(), *self._held_slots.values()]
        entries = [*(fixed[name] for name in self._fixed_slots), *(parameters[name] for name in self._held_slots)]
        state = jnp.asarray(problem.state)
        if places:
            state = state.at[np.hstack(places)].set(jnp.hstack(entries))
        sigma = jnp.where((sigma > 0) & jnp.isfinite(sigma), sigma, jnp.nan)[self._rows]
        if len(problem.exact):
            sigma = sigma.at[problem.exact].set(problem.sigma[problem.exact])
        return problem.replace(parts=tuple(parts), value=(self._sign * value)[self._rows], sigma=sigma, state=state)

    def _estimates(self, **inputs: Any) -> Estimates:
        problem = self._circles.turned(self._posed(**inputs))
        solution = solve_differentiably(problem, self._loss)
        unique = ~(solution.converged & is_flat(problem, solution))
        # This is 0 or NaN, and so is its derivative by every input. A choice by `where` would leave derivatives of 0.
        leaves = [leaf for leaf in jax.tree.leaves(problem) if leaf.dtype == np.float64]
        void = jnp.where(solution.converged & unique, 0.0, jnp.nan) * sum(leaf.sum() for leaf in leaves)
        sign, loss = self._sign[self._rows], solution.loss
        noncentrality: Any = self._levels.noncentrality
        if loss is not None and loss.limit is not None:
            # The loss's limit, as one on w, takes the place of the test's critical value.
            limit = jnp.where(loss.checked, loss.limit, 0.0) / jnp.sqrt(loss.redundancy)
            noncentrality += limit - self._levels.critical
        by_row = (sign * solution.residual * problem.sigma, solution.redundancy, sign * solution.w, solution.weight)
        residual, redundancy, w, weight = (in_input_order(self._rows, len(self._sign), void + row) for row in by_row)
        return Estimates(
            converged=solution.converged,
            unique=unique,
            covariance=void + solution.cofactors,
            residual=residual,
            redundancy=redundancy,
            w=w,
            weight=weight,
            _problem=problem.replace(state=void + solution.state),
            _design=None,
            _weights=jnp.maximum(solution.weight, REJECTED_WEIGHT),
            _detectable=detectable_errors(solution.test_weight, noncentrality),
            _directory=self._directory,
            _critical=self._levels.critical,
        )


def _patches(kind: ObservationType) -> int:
    """How many of its constants come before the user's."""
    return int(isinstance(kind, OnEarth))


def _merged(name: str, given: Any, own: Any) -> Any:
    """An input in the shape of the function's own, which stands in for what is left out."""
    if given is None:
        return own
    if isinstance(own, dict):
        if not isinstance(given, Mapping):
            raise InputError(f"{name} must be a mapping, with some of the keys {listing(own) or '(there are none)'}")
        if unknown := [key for key in given if key not in own]:
            raise InputError(f"{name} has no {listing(map(repr, unknown))}; it has {listing(own) or 'nothing'}")
        return {key: _merged(f"{name}[{key!r}]", given.get(key), entry) for key, entry in own.items()}
    try:
        array = jnp.asarray(given if isinstance(given, jax.Array | list | tuple) else np.asarray(given))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of numbers") from None
    if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype != np.float64:
        raise InputError(f"{name} is {array.dtype}, which has too few digits: use float64")
    one_for_all = name.startswith(("sigma", "constants")) and array.shape in ((), own.shape[1:])
    if array.shape != own.shape and not one_for_all:
        raise InputError(f"{name} has shape {array.shape}, not {own.shape}; jax.vmap runs over many at once")
    return jnp.broadcast_to(array.astype(float), own.shape)


def _with_error_free_values(snapshot: Snapshot) -> Network:
    return network_of(snapshot.with_rows(value=fit_network(snapshot, planned=True).snapshot.rows.value))


class Circles:
    """The angular rows to which exactly one unknown parameter is simply added."""

    def __init__(self, solution: Solution) -> None:
        problem, design = solution.problem, solution.at.design.tocoo()
        period = np.zeros(len(problem.rows))
        for part in problem.parts:
            if not part.batch.kind.condition_count:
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


def check_dense(solution: Solution, job: str, most_unknowns: int, most_rows: int, cure: str) -> None:
    """Refuse a solved network that is too large for a job with dense matrices, or too weak for their arithmetic."""
    problem = solution.problem
    if problem.size > most_unknowns or len(problem.rows) > most_rows:
        raise InputError(
            f"{job} works with dense matrices, and takes up to {most_unknowns:,} unknowns and {most_rows:,} "
            f"observations, but this network has {problem.size:,} and {len(problem.rows):,}. {cure}"
        )
    if not problem.size:
        raise InputError(f"{job} needs a network with an unknown, but everything in this one is fixed")
    columns = np.arange(problem.size)
    diagonal = problem.sparse(solution.at.design.data**2).T @ problem.weighting.diagonal
    if (diagonal * solution.cofactors.entries(columns, columns)).max() > _WORST_CONDITION:
        raise InputError(
            f"{job} would lose its digits on this network, as some sigmas are extremely small beside the precision of "
            f"the points. Fix what is all but exact, or give it a larger sigma. {cure}"
        )
