"""The traceable twin of `solver.reweighting`: minimises a robust loss over the linearised observation equations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from geojax.solver.dense.loss import BoundLoss
from geojax.solver.dense.normal import DenseNormal
from geojax.solver.dense.problem import DenseProblem
from geojax.solver.reweighting import GRADIENT_TOLERANCE, PLAIN_STEPS, SMALLEST_WEIGHT, STEPS


class Memory(NamedTuple):
    """What is kept from one linearisation to the next."""

    damping: jax.Array
    plain_steps: jax.Array  # still to take: which minimum a loss that is not convex ends in is defined by them


def first_memory(loss: BoundLoss | None) -> Memory:
    return Memory(jnp.array(0.1), jnp.array(0 if loss is None or loss.loss.is_convex else PLAIN_STEPS))


def reweighted_step(
    problem: DenseProblem, residual: jax.Array, normal: DenseNormal, loss: BoundLoss, memory: Memory
) -> tuple[jax.Array, Memory, jax.Array]:
    """The (columns,) step that shrinks the gradient a thousandfold, the memory, and whether the gradient is gone."""
    design, tolerance = normal.design, GRADIENT_TOLERANCE * max(1.0, len(residual) ** 0.5 / 10)

    def gradient_at(residual: jax.Array) -> tuple[jax.Array, jax.Array]:
        gradient = design.T @ loss.gradient(residual)
        return gradient, jnp.sqrt(jnp.maximum(gradient @ normal.solve(gradient), 0.0))

    def reweight(carry: tuple) -> tuple:
        count, step, residual, (gradient, size), (damping, plain_steps) = carry
        plain_steps = jnp.where(size < 1e-2, 0, plain_steps)
        is_plain = (plain_steps > 0) | (not loss.has_value)
        weight, curvature = loss.psi(residual)
        weights = jnp.where(is_plain, weight, jnp.maximum(curvature, damping * weight))
        weights = jnp.maximum(weights, SMALLEST_WEIGHT * jnp.minimum(1.0, weight.mean()) + 1e-30)
        direction = -DenseNormal(problem, design, loss.weighting.reduced(weights)).solve(gradient)
        change = design @ direction
        length = _best_length(loss, residual, change, gradient @ direction, is_plain)
        damping = jnp.where(is_plain, damping, jnp.clip(damping * jnp.where(length > 0.5, 0.1, 3.0), 1e-6, 1.0))
        residual += length * change
        return count + 1, step + length * direction, residual, gradient_at(residual), Memory(damping, plain_steps - 1)

    first = gradient_at(residual)
    # Far from the solution it is wasteful to solve a linearisation to the end.
    target = jnp.maximum(tolerance, 1e-3 * first[1])
    start = (0, jnp.zeros(design.shape[1]), residual, first, memory)
    _, step, _, (_, size), memory = jax.lax.while_loop(
        lambda carry: (carry[3][1] > target) & (carry[0] < STEPS), reweight, start
    )
    return step, memory, size <= tolerance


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
