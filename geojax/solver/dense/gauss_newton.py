"""Gauss-Newton with step halving, and Levenberg-Marquardt where that stalls, as `lax` loops."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from geojax.solver.dense.irls import Memory, first_memory, irls_step
from geojax.solver.dense.loss import DenseLoss, DenseWeighting
from geojax.solver.dense.normal import DenseNormal
from geojax.solver.dense.problem import DenseLinearisation, DenseProblem
from geojax.solver.irls_rule import LEVEL_SLOPE, gradient_tolerance
from geojax.solver.problem import is_on_manifold
from geojax.solver.step_rule import (
    FIRST_DAMPING,
    HALVINGS,
    STALLED,
    Merit,
    damping_scale,
    is_acceptable,
    is_closed,
    merit_of,
    penalised,
    rounding_slack,
    step_tolerance,
)

_MOST_DAMPING = 1e10  # the step is then rounding error
_CREEP = 1e-2  # sigmas; towards a strict minimum, a step this long gains more than a level floor gives
_CORRECTIONS = 3  # of the second order; the iteration starts near the constraints


class Run(NamedTuple):
    """Where an iteration stands."""

    state: jax.Array
    converged: jax.Array
    iterations: jax.Array
    stuck: jax.Array
    memory: Memory
    damping: jax.Array  # λ of Levenberg-Marquardt; 0 in the usual case


def iterate(
    problem: DenseProblem, state: jax.Array, weighting: DenseWeighting, loss: DenseLoss | None, max_iterations: int
) -> Run:
    """From a state to the minimum of the loss, or of vᵀPv."""

    def advance(run: Run) -> Run:
        # Linearise: v(x + dx) ≈ v + A dx, and N = AᵀPA + λD.
        at = problem.linearise(run.state)
        diagonal, size = _diagonal_and_size(problem, at, weighting, jnp.maximum(abs(start.state), abs(run.state)))
        added = run.damping * damping_scale(diagonal, size, jnp)
        normal = DenseNormal(problem, at.design, weighting, added if loss is None else 0.0)

        # Solve N dx = -AᵀPv, or Aᵀψ(v + A dx) = 0, in the network's datum.
        if loss is None:
            step = -normal.times(at.design.T @ weighting.times(at.residual))
            step = step + normal.restoring(at.residual) if len(problem.exact) else step
            memory, is_settled = run.memory, jnp.array(True)
            misfit = jnp.sqrt(weighting.squares(at.residual))
        else:
            step, memory, is_settled = irls_step(problem, at.residual, normal, loss, run.memory)
            misfit = jnp.linalg.norm(loss.gradient(at.residual))
        estimates = run.state[problem.unknowns]
        closure = -normal.motions @ (normal.condition @ (estimates - problem.given))

        # Descend: x + α dx, with α = 1, 1/2, 1/4, ...
        change = at.design @ step
        way = jnp.sqrt(weighting.squares(change))
        is_small = is_settled & (way <= step_tolerance(misfit, at.noise))
        if loss is not None and loss.has_value:
            # Along the level floor that inseparable rows leave, steps never get short, and rounding sets their number.
            gain = loss.value(at.residual) - loss.value(at.residual + change)
            is_creeping = (run.iterations > 2) & (way > _CREEP)
            slope = jnp.where(is_creeping, LEVEL_SLOPE, gradient_tolerance(len(change)))
            is_small |= is_settled & (abs(gain) <= slope * way)
        merit = merit_of(weighting, loss, at.residual + change)
        if len(problem.exact):
            merit = penalised(merit, normal.multipliers(at.design.T @ merit.gradient(at.residual + change)))

        def path(length: jax.Array) -> jax.Array:
            """α dx, bent along the constraints as in `safeguards.backtrack_on_curve`."""

            def corrected(_: int, way: jax.Array) -> jax.Array:
                miss = problem.residual(problem.moved(run.state, way)) - at.residual - length * change
                return way + normal.restoring(miss)

            return jax.lax.fori_loop(0, _CORRECTIONS, corrected, length * step) if len(problem.exact) else length * step

        length = _halved_length(problem, run.state, at, change, path, merit, is_small)
        fails = (length == 0) | ~normal.is_regular
        if loss is None:
            # A trust region: a damped step that changes a parameter by half its size could jump across a pole.
            fails |= (length < STALLED) | ((run.damping > 0) & (size > 0) & (abs(step) > size / 2)).any()
        moved = jnp.where(fails, run.state, problem.moved(run.state, path(length) + closure))

        # A damped step is small wherever λ is large, so only an undamped one can end the iteration.
        ends = is_small & (run.damping == 0) & is_closed(closure * problem.serving, estimates * problem.serving)
        stuck = fails & ((loss is not None) | (run.damping > _MOST_DAMPING) | (is_small & ~normal.is_regular))
        damping = _next_damping(run.damping, length, fails, is_small)
        return Run(moved, ends & ~fails, run.iterations + 1, stuck, memory, damping * (loss is None))

    start = Run(jnp.asarray(state), jnp.array(False), jnp.array(0), jnp.array(False), first_memory(loss), jnp.zeros(()))
    return jax.lax.while_loop(
        lambda run: ~run.converged & ~run.stuck & (run.iterations < max_iterations), advance, start
    )


def _diagonal_and_size(
    problem: DenseProblem, at: DenseLinearisation, weighting: DenseWeighting, sizes: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """What `damping_scale` takes, from the (slots,) sizes of the state. `solver.levenberg_marquardt` explains it."""
    best, own = (weighting.diagonal * at.reach**2) @ (at.design != 0), weighting.diagonal @ at.design**2
    diagonal = jnp.where(problem.layout.is_coordinate(problem.unknowns), best, own)
    has_no_size = (best > 0) | is_on_manifold(len(best), problem.manifolds, jnp)
    return diagonal, jnp.where(has_no_size, 0.0, sizes[problem.unknowns])


def _next_damping(damping: jax.Array, length: jax.Array, fails: jax.Array, is_small: jax.Array) -> jax.Array:
    """Marquardt's rule: more after a step that failed or was shortened, less after a whole one, none at the end."""
    raised = jnp.where(damping > 0, 10 * damping, FIRST_DAMPING)
    return jnp.where(fails, raised, jnp.where(is_small, 0.0, damping * jnp.where(length < 1, 2.0, 1 / 3)))


def _halved_length(
    problem: DenseProblem,
    state: jax.Array,
    at: DenseLinearisation,
    change: jax.Array,
    path: Callable[[jax.Array], jax.Array],
    merit: Merit,
    is_small: jax.Array,
) -> jax.Array:
    """The first α that lowers the merit enough, or 0. A small step is taken whole."""
    value, slack = merit.value(at.residual), rounding_slack(merit.gradient(at.residual), at.noise)

    def halve(carry: tuple) -> tuple:
        _, length = carry
        trials = jnp.stack([at.residual + length * change, problem.residual(problem.moved(state, path(length)))])
        promised, reached = jax.vmap(merit.value)(trials)
        accepted = is_acceptable(value, promised, reached, slack) & jnp.isfinite(trials).all()
        return accepted, jnp.where(accepted, length, length / 2)

    accepted, length = jax.lax.while_loop(lambda carry: ~carry[0] & (carry[1] > 0.5**HALVINGS), halve, (is_small, 1.0))
    return jnp.where(accepted, length, 0.0)
