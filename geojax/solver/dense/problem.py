"""A solved sparse problem as a pytree, and its linearisation."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from geojax.geodesy.ellipsoid import EARTH_RADIUS
from geojax.network.layout import Layout
from geojax.observations.definition import ObservationType
from geojax.observations.on_earth import OnEarth
from geojax.observations.shapes import Shape
from geojax.solver.condition_loss import Wholes, wholes_of
from geojax.solver.datum import given_state
from geojax.solver.dense.loss import Blocks, DenseWeighting
from geojax.solver.gauss_newton import Solution
from geojax.solver.linearisation import linearise_one, wrapped
from geojax.solver.problem import updated
from geojax.solver.step_rule import drift


class DensePart(eqx.Module):
    """m observations of one type."""

    kind: ObservationType = eqx.field(static=True)
    slots: jax.Array  # (m, d)
    constants: tuple[jax.Array, ...]  # (m, ...) each
    used: jax.Array  # positions among the m·c values
    columns: jax.Array  # (used values, d); one past the last column for what is fixed


class DenseLinearisation(eqx.Module):
    """The observation equations at one state, in sigmas."""

    residual: jax.Array  # (rows,) predicted less observed
    design: jax.Array  # (rows, columns)
    reach: jax.Array  # (rows,) sigmas per metre: the length of the gradient by all its points
    noise: jax.Array  # the length of the residual's rounding error

    def drift_from(self, other: "DenseLinearisation") -> jax.Array:
        return drift(self.design, other.design, other.reach[:, None])


class DenseProblem(eqx.Module):
    """The used rows of a network. `replace` gives it other values, sigmas or another state."""

    parts: tuple[DensePart, ...]
    value: jax.Array  # (rows,)
    sigma: jax.Array  # (rows,)
    blocks: tuple[Blocks, ...]
    state: jax.Array  # (slots,) what is fixed, and where the unknowns start
    unknowns: jax.Array  # (columns,) their slots
    manifolds: dict[Shape, jax.Array]  # as the sparse problem's
    anchors: jax.Array  # (nullity,) columns that remove the rank defect when held; the first `defect` are the datum's
    serving: jax.Array  # (columns,) 1 for an unknown whose correction the datum keeps least, else 0
    given: jax.Array  # (columns,) what those corrections count from
    exact: jax.Array  # the rows that are constraints
    wholes: Wholes | None  # of the conditions, if there are any
    defect: int = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)

    def replace(self, **changes: Any) -> "DenseProblem":
        return dataclasses.replace(self, **changes)

    def weighting(self, keep: jax.Array | None = None) -> DenseWeighting:
        """The given weights, without the rows that a (rows,) mask does not keep."""
        return DenseWeighting(jnp.ones(len(self.value)) if keep is None else jnp.asarray(keep, float), self.blocks)

    def moved(self, state: jax.Array, step: jax.Array) -> jax.Array:
        """The state after a (columns,) step."""
        state = jnp.asarray(state)
        return state.at[self.unknowns].set(updated(state[self.unknowns], jnp.asarray(step), self.manifolds, jnp))

    @jax.jit
    def residual(self, state: jax.Array) -> jax.Array:
        """(rows,) predicted less observed, in sigmas."""
        state = jnp.asarray(state)
        return self._misfit([jax.vmap(part.kind.predict)(state[part.slots], part.constants) for part in self.parts])

    def derivatives(self, state: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
        """For each part, its (m, c) predictions, and the (used values, d) derivatives by the slots that it receives."""
        predictions, jacobians = [], []
        for part in self.parts:
            linearise = jax.vmap(functools.partial(linearise_one, part.kind))
            predicted, jacobian = linearise(jnp.asarray(state)[part.slots], *part.constants)
            predictions.append(predicted)
            jacobians.append(jacobian.reshape(-1, jacobian.shape[2])[part.used])
        return predictions, jacobians

    def assembled(self, jacobians: list[jax.Array]) -> jax.Array:
        """The (rows, columns) Jacobian from those derivatives, in the observations' own units."""
        blocks = []
        for part, jacobian in zip(self.parts, jacobians, strict=True):
            empty = jnp.zeros((len(jacobian), len(self.unknowns)))
            blocks.append(empty.at[jnp.arange(len(jacobian))[:, None], part.columns].add(jacobian, mode="drop"))
        return jnp.concatenate(blocks)

    @jax.jit
    def linearise(self, state: jax.Array) -> DenseLinearisation:
        """Residuals and derivatives at a state."""
        predictions, jacobians = self.derivatives(state)
        reaches, extent = [], jnp.zeros(())
        for part, jacobian in zip(self.parts, jacobians, strict=True):
            coordinates = slice(jacobian.shape[1] - len(part.kind.parameters))
            reaches.append(jnp.linalg.norm(jax.lax.stop_gradient(jacobian[:, coordinates]), axis=1))
            extent = jnp.maximum(extent, jnp.abs(jnp.asarray(state)[part.slots[:, coordinates]]).max(initial=0.0))
            extent = jnp.maximum(extent, EARTH_RADIUS) if isinstance(part.kind, OnEarth) else extent
        reach = jnp.concatenate(reaches) / self.sigma
        rounding = jax.lax.stop_gradient(reach * extent + jnp.abs(self.value) / self.sigma)
        noise = np.finfo(float).eps * jnp.linalg.norm(rounding)
        design = self.assembled(jacobians) / self.sigma[:, None]
        return DenseLinearisation(self._misfit(predictions), design, reach, noise)

    def _misfit(self, predictions: list[jax.Array]) -> jax.Array:
        differences, first = [], 0
        for part, predicted in zip(self.parts, predictions, strict=True):
            observed = self.value[first : first + len(part.used)]
            differences.append(wrapped(predicted.ravel()[part.used] - observed, part.kind.quantity.period))
            first += len(part.used)
        return jnp.concatenate(differences) / self.sigma


def dense_problem(solution: Solution) -> DenseProblem:
    """The problem of a sparse solution, which is also its start. Its leaves are NumPy arrays."""
    problem, datum = solution.problem, solution.cofactors.datum
    column_of = np.where(problem.column_of < 0, problem.size, problem.column_of)
    parts = []
    for part in problem.parts:
        used = np.arange(part.batch.rows.size)[part.used]
        columns = column_of[part.slots][used // part.batch.kind.width]
        arrays: tuple[Any, ...] = (part.slots, part.batch.constants, used, columns)
        parts.append(DensePart(part.batch.kind.differentiable, *arrays))
    state = np.nan_to_num(solution.at.state)
    given = given_state(problem)
    leaves: dict[str, Any] = {
        "value": problem.value,
        "sigma": problem.sigma,
        "blocks": jax.tree.map(lambda block: Blocks(block.rows, block.covariance), tuple(problem.weighting.blocks)),
        "state": state,
        "unknowns": problem.unknowns,
        "manifolds": problem.manifolds,
        "exact": problem.exact,
        "wholes": wholes_of(problem),
        "anchors": _anchors(solution),
        "serving": datum.serving[problem.unknowns].astype(float),
        "given": np.where(np.isnan(given), state, given)[problem.unknowns],
    }
    return DenseProblem(tuple(parts), defect=datum.defect, layout=problem.layout, **leaves)


def _anchors(solution: Solution) -> np.ndarray:
    """Coordinates and parameters that hold the datum well, and then parameters that stop others from trading off."""
    datum, is_coordinate = solution.cofactors.datum, solution.problem.is_coordinate
    anchors = [np.zeros(0, int)]
    for defect in datum.defects:
        own = is_coordinate[defect.columns]
        by_points = defect.condition[own].any(axis=0)
        for motions in (defect.motions[:, by_points] * own[:, None], defect.condition[:, ~by_points]):
            anchors.append(defect.columns[_pivots(motions)])
    for trade in datum.trades:
        anchors.append(trade.columns[_pivots(trade.motions * solution.cofactors.normal.lever[trade.columns, None])])
    return np.concatenate(anchors)


def _pivots(motions: np.ndarray) -> np.ndarray:
    count = motions.shape[1]
    return scipy.linalg.qr(motions.T, mode="r", pivoting=True)[1][:count] if count else np.zeros(0, int)
