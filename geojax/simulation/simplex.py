"""Least absolute residuals, by the simplex method of Barrodale and Roberts (1973).

The minimum of Σ slope·|u| over u = v + A dx lies at a vertex, where as many residuals are zero as there are unknowns.
A step frees one of those rows and follows that edge, past every residual that changes its sign, until the loss rises.
The noise alone is fitted once for each sample. From that vertex, a trial with a gross error needs only a few steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg.lapack import dpstrf

from geojax.simulation.judging import Judge, Stage, Trial, Verdict, deepening, largest, picked
from geojax.simulation.model import Array, Model, padded_size
from geojax.simulation.readmission import suspects_of_fit
from geojax.solver.loss import LossTraits

_STEPS_PER_UNKNOWN = 20  # about two are needed


class _Vertex(NamedTuple):
    residuals: jax.Array  # (n,) in sigmas
    slopes: jax.Array  # (n,)
    rows: jax.Array  # (unknowns,) that are held; n for a direction that holds no row
    edges: jax.Array  # (unknowns, unknowns): each line is the dx that moves one held row by 1, and no other
    is_optimal: jax.Array


class Simplex(Judge):
    """A loss that is a multiple of |u| in each row. It always works in double precision."""

    loss: LossTraits
    slopes: Array  # (n,) 0 for an unchecked row
    design: Array  # (unknowns, n) with orthonormal lines, filled up with zeros; 0 for the unchecked rows

    def stages(self, model: Model) -> tuple[Stage, ...]:
        count = len(self.slopes)
        # The fit leaves the redundant rows their whole predicted residuals, so that one in fifty is set aside.
        stages = deepening(model, count / 50, count, quick=False)
        return tuple(stage._replace(entries=stage.entries + self.prepared_entries, cpu_batch=1) for stage in stages)

    @property
    def effort(self) -> int:
        return 20

    @property
    def prepared_entries(self) -> int:
        return len(self.design) ** 2

    def prepared(self, model: Model, w: jax.Array) -> _Vertex:
        (unknowns, count), w = self.design.shape, w.astype(float)
        # Unequal by a hair, the slopes leave no flat minimum, in which a trial would stay near its start, the truth.
        slopes = jnp.asarray(self.slopes) * (1 + 1e-6 * jnp.sin(1e3 * (w + jnp.arange(count))))
        # Nor is any residual zero by chance, which could lead the steps in a circle.
        residuals = w * model.w_per_sigma + 1e-8 * jnp.cos(1e3 * jnp.arange(count))
        start = _Vertex(residuals, slopes, jnp.full(unknowns, count, jnp.int32), jnp.eye(unknowns), jnp.array(False))
        return _descended(jnp.asarray(self.design, float), start)

    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        vertex = jax.tree.map(lambda part: picked(part, trial.sample), trial.samples.prepared)
        start = vertex._replace(residuals=vertex.residuals.at[trial.rows].add(-trial.sizes))
        end, w = _descended(jnp.asarray(self.design, float), start), trial.view()
        residuals = jnp.where(self.slopes > 0, end.residuals, 0).astype(w.dtype)
        suspects, has_room = suspects_of_fit(model, trial, self.loss, residuals, stage.depth)
        return Verdict(suspects, end.is_optimal & has_room, -residuals)


def simplex_judge(loss: LossTraits, slopes: np.ndarray, model: Model) -> Simplex:
    """For (n,) slopes, and a whole network of independent observations."""
    roots = np.asarray(model.w_per_sigma)
    hat = np.diag(roots > 0) - roots[:, None] * np.asarray(model.correlation) * roots
    # The factor of a projector has orthonormal columns.
    factor, order, rank, _ = dpstrf(hat, tol=1e-7)
    design = np.zeros((padded_size(rank), len(roots)))
    design[:rank, order - 1] = np.triu(factor[:rank])
    return Simplex(loss, slopes, design)


def _descended(design: jax.Array, start: _Vertex) -> _Vertex:
    """The optimal vertex. A held row whose residual is not zero, as after a gross error, is freed at no price."""
    slots, positions = (jnp.arange(size, dtype=jnp.int32) for size in design.shape)

    def steepest(vertex: _Vertex) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The slot whose edge falls most per length, the sense to follow it in, and its fall per unit."""
        pulls = vertex.edges @ (design @ (vertex.slopes * jnp.sign(vertex.residuals)))
        prices = jnp.where(vertex.residuals == 0, vertex.slopes, 0).at[vertex.rows].get(mode="fill", fill_value=0)
        falls = jnp.abs(pulls) - prices
        slot = largest(jnp.maximum(falls, 0) ** 2 / (vertex.edges**2).sum(axis=1))
        return slot, -jnp.sign(picked(pulls, slot)), picked(falls, slot)

    def stepped(state: tuple) -> tuple:
        vertex, (slot, sense, fall), steps = state
        edge, u = picked(vertex.edges, slot), vertex.residuals
        moves = (u != 0) | (positions == picked(vertex.rows, slot))
        change = jnp.where(moves, sense * (edge @ design), 0)
        row = _turning_row(jnp.where(u * change < 0, -change / u, 0), 2 * vertex.slopes * jnp.abs(change), fall)
        residuals = jnp.where(positions == row, 0, u - picked(u, row) / picked(change, row) * change)
        effects = vertex.edges @ picked(design.T, row)
        edges = vertex.edges - ((effects - (slots == slot)) / picked(effects, slot))[:, None] * edge
        vertex = vertex._replace(residuals=residuals, rows=jnp.where(slots == slot, row, vertex.rows), edges=edges)
        return vertex, steepest(vertex), steps + 1

    def goes_on(state: tuple) -> jax.Array:
        return (state[1][2] > least) & (state[2] < _STEPS_PER_UNKNOWN * (len(slots) + 5))

    least = 1e-9 * start.slopes.max()
    end, (_, _, fall), _ = jax.lax.while_loop(goes_on, stepped, (start, steepest(start), jnp.int32(0)))
    return end._replace(is_optimal=(fall <= least) & jnp.isfinite(end.residuals.sum()))


def _turning_row(nearness: jax.Array, rises: jax.Array, fall: jax.Array) -> jax.Array:
    """The weighted median: the row at whose change of sign, the nearest first, the (n,) rises have used up the fall."""

    def passed(state: tuple) -> tuple:
        nearness, _, fall = state
        row = largest(nearness)
        fall = jnp.where(picked(nearness, row) > 0, fall - picked(rises, row), 0)
        return jnp.where(jnp.arange(len(nearness)) == row, 0, nearness), row, fall

    return jax.lax.while_loop(lambda state: state[2] > 0, passed, passed((nearness, 0, fall)))[1]
