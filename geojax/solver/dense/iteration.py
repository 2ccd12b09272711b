"""Gauss-Newton with step control and reweighting, as `lax` loops. The rules are those of the sparse back end."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from geojax.solver.dense.loss import BoundLoss
from geojax.solver.dense.normal import DenseNormal
from geojax.solver.dense.problem import DenseLinearisation, DenseProblem
from geojax.solver.dense.weighting import DenseWeighting
from geojax.solver.reweighting import _GRADIENT_TOLERANCE, _PLAIN_STEPS, _SMALLEST_WEIGHT
from geojax.solver.step_rule import HALVINGS, is_acceptable, step_tolerance

_REWEIGHTINGS = 10  # each step reweights only once, so a robust fit is allowed this many times the iterations


class Run(NamedTuple):
    """Where an iteration stands."""

    state: jax.Array
    converged: jax.Array
    iterations: jax.Array
    stuck: jax.Array
    damping: jax.Array


def iterate(
    problem: DenseProblem, state: jax.Array, weighting: DenseWeighting, loss: BoundLoss | None, max_iterations: int
) -> Run:
    """From a state to the minimum of the loss, or of the sum of squares."""
    most = max_iterations if loss is None else _REWEIGHTINGS * max_iterations

    def advance(run: Run) -> Run:
        at = problem.linearise(run.state)
        normal = DenseNormal(problem, at.design, weighting)
        if loss is None:
            step, damping = -normal.project(normal.solve(at.design.T @ weighting.times(at.residual))), run.damping
            tolerance = step_tolerance(jnp.sqrt(weighting.squares(at.residual)), at.noise)
            is_small = jnp.sqrt(weighting.squares(at.design @ step)) <= tolerance
        else:
            step, is_small, damping = _reweighted_step(problem, at, normal, loss, run)
        length = _accepted_length(problem, run.state, at, step, _merit(weighting, loss, at.residual), is_small)
        estimates = run.state[problem.unknowns]
        closure = -normal.motions @ (normal.condition @ (estimates - problem.given))
        extent = jnp.abs(estimates * problem.serving).max(initial=0.0)
        is_closed = jnp.abs(closure * problem.serving).max(initial=0.0) <= 1e-7 + 1e-13 * extent
        stuck = (length == 0) | ~normal.is_regular
        moved = jnp.where(stuck, run.state, problem.moved(run.state, length * step + closure))
        return Run(moved, is_small & is_closed & ~stuck, run.iterations + 1, stuck, damping)

    start = Run(jnp.asarray(state), jnp.array(False), jnp.array(0), jnp.array(False), jnp.array(0.1))
    return jax.lax.while_loop(lambda run: ~run.converged & ~run.stuck & (run.iterations < most), advance, start)


def _reweighted_step(
    problem: DenseProblem, at: DenseLinearisation, normal: DenseNormal, loss: BoundLoss, run: Run
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A step with weights between psi(u)/u and the curvature, whether it is the last, and the next damping."""
    pull = loss.gradient(at.residual)
    gradient = at.design.T @ pull
    size = jnp.sqrt(jnp.maximum(gradient @ normal.solve(gradient), 0.0))
    # Which minimum a loss that is not convex ends in is defined by plain reweighting.
    is_plain = (not loss.has_value) | ((not loss.loss.is_convex) & (run.iterations < _PLAIN_STEPS) & (size >= 1e-2))
    weight, curvature = loss.pull(at.residual)
    weights = jnp.where(is_plain, weight, jnp.maximum(curvature, run.damping * weight))
    weights = jnp.maximum(weights, _SMALLEST_WEIGHT * jnp.minimum(1.0, weight.mean()) + 1e-30)
    direction = -normal.project(DenseNormal(problem, at.design, loss.weighting.reduced(weights)).solve(gradient))
    change = at.design @ direction
    is_settled = size <= _GRADIENT_TOLERANCE * max(1.0, len(pull) ** 0.5 / 10) + at.noise
    length = _best_length(loss, at.residual, change, gradient @ direction, is_plain | is_settled)
    damping = jnp.where(is_plain, run.damping, jnp.clip(run.damping * jnp.where(length > 0.5, 0.1, 3.0), 1e-6, 1.0))
    # Along a flat minimum, rounding error alone can ask for a long step.
    is_short = jnp.sqrt(loss.weighting.squares(change)) <= 100 * step_tolerance(jnp.linalg.norm(pull), at.noise)
    return jnp.where(is_settled & ~is_short, 0.0, length * direction), is_settled, damping


def _best_length(
    loss: BoundLoss, residual: jax.Array, change: jax.Array, first_slope: jax.Array, skip: jax.Array
) -> jax.Array:
    """The first root of the loss's slope along a change of the residuals, by regula falsi; 1 if `skip`."""

    def narrow(carry: tuple) -> tuple:
        _, count, length, low, low_slope, high, high_slope, side = carry
        slope = loss.gradient(residual + length * change) @ change
        found, falls = ~(jnp.abs(slope) > 0.02 * -first_slope), slope < 0
        low, high = jnp.where(falls, length, low), jnp.where(falls, high, length)
        low_slope = jnp.where(falls, slope, low_slope / jnp.where(side > 0, 2, 1))
        high_slope = jnp.where(falls, high_slope / jnp.where(side < 0, 2, 1), slope)
        next_length = jnp.where(jnp.isinf(high), 2 * low, low + (high - low) * low_slope / (low_slope - high_slope))
        return (
            found,
            count + 1,
            jnp.where(found, length, next_length),
            low,
            low_slope,
            high,
            high_slope,
            jnp.sign(slope),
        )

    start: tuple = (skip, 0, 1.0, 0.0, first_slope, jnp.inf, 0.0, 0.0)
    return jax.lax.while_loop(lambda carry: ~carry[0] & (carry[1] < 40), narrow, start)[2]


_Merit = tuple[Callable[[jax.Array], jax.Array], Callable[[jax.Array], jax.Array]]


def _merit(weighting: DenseWeighting, loss: BoundLoss | None, start: jax.Array) -> _Merit:
    """The function of the residuals that a step must lower, and its gradient."""
    if loss is not None and loss.has_value:
        return loss.value, loss.gradient
    reduced = weighting if loss is None else weighting.reduced(loss.pull(start)[0])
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
