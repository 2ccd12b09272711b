"""Iteratively reweighted least squares on one linearisation, as `lax` loops, by the rules of `irls_rule.py`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from geojax.solver import irls_rule as rule
from geojax.solver.dense.loss import DenseLoss
from geojax.solver.dense.normal import DenseNormal
from geojax.solver.dense.problem import DenseProblem


class Memory(NamedTuple):
    """What is kept from one linearisation to the next."""

    damping: jax.Array
    plain_steps: jax.Array  # still to take


def first_memory(loss: DenseLoss | None) -> Memory:
    return Memory(jnp.array(rule.FIRST_DAMPING), jnp.array(0 if loss is None or loss.is_convex else rule.PLAIN_STEPS))


class _Iterate(NamedTuple):
    steps: jax.Array
    step: jax.Array  # dx
    residual: jax.Array  # v + A dx
    gradient: jax.Array  # g = Aᵀψ there
    size: jax.Array  # √(gᵀN⁻¹g)
    memory: Memory


def irls_step(
    problem: DenseProblem, residual: jax.Array, normal: DenseNormal, loss: DenseLoss, memory: Memory
) -> tuple[jax.Array, Memory, jax.Array]:
    """The (columns,) step towards Aᵀψ(v + A dx) = 0, the memory, and whether that gradient is gone."""
    design, tolerance = normal.design, rule.gradient_tolerance(len(residual))

    def arrived(steps: jax.Array, step: jax.Array, residual: jax.Array, memory: Memory) -> _Iterate:
        gradient = normal.tangential(normal.project_gradient(design.T @ loss.gradient(residual)))
        size = jnp.sqrt(jnp.maximum(gradient @ normal.solve(gradient), 0.0))
        return _Iterate(steps, step, residual, gradient, size, memory)

    def reweight(at: _Iterate) -> _Iterate:
        damping, plain_steps = at.memory.damping, jnp.where(at.size < rule.CHOSEN_GRADIENT, 0, at.memory.plain_steps)
        is_plain = (plain_steps > 0) | (not loss.has_value)
        # Weigh, solve AᵀWA d = -g, and follow d to the loss's minimum along it.
        weighting = loss.weighting.reduced(rule.step_weights(loss.psi(at.residual), damping, is_plain, jnp))
        direction = -normal.project(DenseNormal(problem, design, weighting).solve(at.gradient))
        change = design @ direction
        length = _line_search(loss, at.residual, change, at.gradient @ direction, skip=is_plain)
        memory = Memory(jnp.where(is_plain, damping, rule.next_damping(damping, length, jnp)), plain_steps - 1)
        return arrived(at.steps + 1, at.step + length * direction, at.residual + length * change, memory)

    first = normal.restoring(residual) if len(problem.exact) else jnp.zeros(design.shape[1])
    start = arrived(jnp.array(0), first, residual + design @ first if len(problem.exact) else residual, memory)
    target = jnp.maximum(tolerance, rule.REDUCTION * start.size)
    end = jax.lax.while_loop(lambda at: (at.size > target) & (at.steps < rule.STEPS), reweight, start)
    return end.step, end.memory, end.size <= tolerance


def _line_search(
    loss: DenseLoss, residual: jax.Array, change: jax.Array, first_slope: jax.Array, skip: jax.Array
) -> jax.Array:
    """The multiple of a change of the residuals at which the loss stops falling; 1 if `skip`."""

    def narrow(carry: tuple) -> tuple:
        _, count, bracket = carry
        slope = loss.gradient(residual + bracket.length * change) @ change
        goes_on, narrowed = rule.is_still_sloping(slope, first_slope), bracket.narrowed(slope, jnp)
        return goes_on, count + 1, narrowed._replace(length=jnp.where(goes_on, narrowed.length, bracket.length))

    start = (~skip, 0, rule.Bracket(first_slope))
    return jax.lax.while_loop(lambda carry: carry[0] & (carry[1] < rule.LINE_SEARCH_STEPS), narrow, start)[2].length
