"""Gauss-Newton with step halving, as `lax` loops, by the rules of `step_rule.py`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from geojax.solver.dense.irls import Memory, first_memory, irls_step
from geojax.solver.dense.loss import DenseLoss, DenseWeighting
from geojax.solver.dense.normal import DenseNormal
from geojax.solver.dense.problem import DenseLinearisation, DenseProblem
from geojax.solver.step_rule import HALVINGS, Merit, is_acceptable, is_closed, merit_of, rounding_slack, step_tolerance


class Run(NamedTuple):
    """Where an iteration stands."""

    state: jax.Array
    converged: jax.Array
    iterations: jax.Array
    stuck: jax.Array
    memory: Memory


def iterate(
    problem: DenseProblem, state: jax.Array, weighting: DenseWeighting, loss: DenseLoss | None, max_iterations: int
) -> Run:
    """From a state to the minimum of the loss, or of vᵀPv."""

    def advance(run: Run) -> Run:
        # Linearise: v(x + dx) ≈ v + A dx, and N = AᵀPA.
        at = problem.linearise(run.state)
        normal = DenseNormal(problem, at.design, weighting)

        # Solve N dx = -AᵀPv, or Aᵀψ(v + A dx) = 0, in the network's datum.
        if loss is None:
            step = -normal.solve(at.design.T @ weighting.times(at.residual))
            memory, is_settled = run.memory, jnp.array(True)
            misfit = jnp.sqrt(weighting.squares(at.residual))
        else:
            step, memory, is_settled = irls_step(problem, at.residual, normal, loss, run.memory)
            misfit = jnp.linalg.norm(loss.gradient(at.residual))
        step = normal.project(step)
        estimates = run.state[problem.unknowns]
        closure = -normal.motions @ (normal.condition @ (estimates - problem.given))

        # Descend: x + λ dx, with λ = 1, 1/2, 1/4, ...
        change = at.design @ step
        is_small = is_settled & (jnp.sqrt(weighting.squares(change)) <= step_tolerance(misfit, at.noise))
        merit = merit_of(weighting, loss, at.residual + change)
        length = _halved_length(problem, run.state, at, step, merit, is_small)
        stuck = (length == 0) | ~normal.is_regular
        moved = jnp.where(stuck, run.state, problem.moved(run.state, length * step + closure))

        converged = is_small & is_closed(closure * problem.serving, estimates * problem.serving) & ~stuck
        return Run(moved, converged, run.iterations + 1, stuck, memory)

    start = Run(jnp.asarray(state), jnp.array(False), jnp.array(0), jnp.array(False), first_memory(loss))
    return jax.lax.while_loop(
        lambda run: ~run.converged & ~run.stuck & (run.iterations < max_iterations), advance, start
    )


def _halved_length(
    problem: DenseProblem, state: jax.Array, at: DenseLinearisation, step: jax.Array, merit: Merit, is_small: jax.Array
) -> jax.Array:
    """The first λ that lowers the merit enough, or 0. A small step is taken whole."""
    change = at.design @ step
    value, slack = merit.value(at.residual), rounding_slack(merit.gradient(at.residual), at.noise)

    def halve(carry: tuple) -> tuple:
        _, length = carry
        trials = jnp.stack([at.residual + length * change, problem.residual(problem.moved(state, length * step))])
        promised, reached = jax.vmap(merit.value)(trials)
        accepted = is_acceptable(value, promised, reached, slack) & jnp.isfinite(trials).all()
        return accepted, jnp.where(accepted, length, length / 2)

    accepted, length = jax.lax.while_loop(lambda carry: ~carry[0] & (carry[1] > 0.5**HALVINGS), halve, (is_small, 1.0))
    return jnp.where(accepted, length, 0.0)
