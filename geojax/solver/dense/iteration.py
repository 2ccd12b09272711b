"""Gauss-Newton with step control, as `lax` loops. The rules are those of the sparse back end."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from geojax.solver.dense.loss import BoundLoss
from geojax.solver.dense.normal import DenseNormal
from geojax.solver.dense.problem import DenseLinearisation, DenseProblem
from geojax.solver.dense.reweighting import Memory, first_memory, reweighted_step
from geojax.solver.dense.weighting import DenseWeighting
from geojax.solver.step_rule import HALVINGS, is_acceptable, step_tolerance


class Run(NamedTuple):
    """Where an iteration stands."""

    state: jax.Array
    converged: jax.Array
    iterations: jax.Array
    stuck: jax.Array
    memory: Memory


def iterate(
    problem: DenseProblem, state: jax.Array, weighting: DenseWeighting, loss: BoundLoss | None, max_iterations: int
) -> Run:
    """From a state to the minimum of the loss, or of the sum of squares."""

    def advance(run: Run) -> Run:
        at = problem.linearise(run.state)
        normal = DenseNormal(problem, at.design, weighting)
        if loss is None:
            step = -normal.solve(at.design.T @ weighting.times(at.residual))
            memory, is_settled = run.memory, jnp.array(True)
            misfit = jnp.sqrt(weighting.squares(at.residual))
        else:
            step, memory, is_settled = reweighted_step(problem, at.residual, normal, loss, run.memory)
            misfit = jnp.linalg.norm(loss.gradient(at.residual))
        step = normal.project(step)
        change = at.design @ step
        is_small = is_settled & (jnp.sqrt(weighting.squares(change)) <= step_tolerance(misfit, at.noise))
        merit = _merit(weighting, loss, at.residual + change)
        length = _accepted_length(problem, run.state, at, step, merit, is_small)
        estimates = run.state[problem.unknowns]
        closure = -normal.motions @ (normal.condition @ (estimates - problem.given))
        extent = jnp.abs(estimates * problem.serving).max(initial=0.0)
        is_closed = jnp.abs(closure * problem.serving).max(initial=0.0) <= 1e-7 + 1e-13 * extent
        stuck = (length == 0) | ~normal.is_regular
        moved = jnp.where(stuck, run.state, problem.moved(run.state, length * step + closure))
        return Run(moved, is_small & is_closed & ~stuck, run.iterations + 1, stuck, memory)

    start = Run(jnp.asarray(state), jnp.array(False), jnp.array(0), jnp.array(False), first_memory(loss))
    return jax.lax.while_loop(
        lambda run: ~run.converged & ~run.stuck & (run.iterations < max_iterations), advance, start
    )


_Merit = tuple[Callable[[jax.Array], jax.Array], Callable[[jax.Array], jax.Array]]


def _merit(weighting: DenseWeighting, loss: BoundLoss | None, predicted: jax.Array) -> _Merit:
    """The function of the residuals that a step must lower, and its gradient."""
    if loss is not None and loss.has_value:
        return loss.value, loss.gradient
    reduced = weighting if loss is None else weighting.reduced(loss.psi(predicted)[0])
    return lambda residual: reduced.squares(residual) / 2, reduced.times


def _accepted_length(
    problem: DenseProblem, state: jax.Array, at: DenseLinearisation, step: jax.Array, merit: _Merit, is_small: jax.Array
) -> jax.Array:
    """The share of the step that lowers the merit enough, or 0."""
    value_of, gradient_of = merit
    change = at.design @ step
    value = value_of(at.residual)
    slack = at.noise * (jnp.linalg.norm(gradient_of(at.residual)) + at.noise)

    def halve(carry: tuple) -> tuple:
        _, length = carry
        trials = jnp.stack([at.residual + length * change, problem.residual(problem.moved(state, length * step))])
        promised, reached = jax.vmap(value_of)(trials)
        accepted = is_acceptable(value, promised, reached, slack) & jnp.isfinite(trials).all()
        return accepted, jnp.where(accepted, length, length / 2)

    accepted, length = jax.lax.while_loop(lambda carry: ~carry[0] & (carry[1] > 0.5**HALVINGS), halve, (is_small, 1.0))
    return jnp.where(accepted, length, 0.0)
