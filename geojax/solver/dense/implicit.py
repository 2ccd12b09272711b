"""Derivatives of the solution by the implicit function theorem, and the flat minima that have none."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from geojax.solver.dense.factors import inverse
from geojax.solver.dense.normal import DenseNormal
from geojax.solver.dense.problem import DenseProblem
from geojax.solver.dense.solving import DenseSolution, bound_loss, minimise, solution_at
from geojax.solver.loss import TRACE_WEIGHT, LossTraits

_REFINEMENTS = 60

_Linear = Callable[[jax.Array], jax.Array]


def solve_differentiably(problem: DenseProblem, loss: LossTraits | None, max_iterations: int = 100) -> DenseSolution:
    """`solve_densely`, with derivatives of any order by the problem's values, sigmas, constants and fixed slots."""
    weighting = problem.weighting()
    still = jax.lax.stop_gradient(problem)
    run = minimise(still, loss, still.weighting(), max_iterations)
    found = run.state[problem.unknowns]
    normal = DenseNormal(still, still.linearise(run.state).design, still.weighting())
    # Unknowns are counted in about their sigmas, which makes all equations alike in size.
    unit = 1 / jnp.linalg.norm(normal.factor, axis=1)

    def state_at(of: DenseProblem, correction: jax.Array) -> jax.Array:
        return jnp.asarray(of.state).at[of.unknowns].set(found + unit * correction)

    def equations(of: DenseProblem, correction: jax.Array, held: DenseNormal | None = None) -> jax.Array:
        """Zero at the solution. With `held`, the redundancies and the datum's motions do not follow the geometry."""
        state = state_at(of, correction)
        residual, transposed = jax.vjp(of.residual, state)
        current = held or DenseNormal(of, of.linearise(state).design, weighting)
        if loss is None:
            psi = weighting.times(residual)
        else:
            psi = bound_loss(problem, loss, weighting, current).gradient(residual)
        if len(problem.exact):
            # With λ, the gradient has no part across the constraints, where their misclosures then stand.
            psi = current.observed(psi)
            psi += current.multipliers(transposed(psi)[0][of.unknowns]) + (residual - current.observed(residual))
        # The gradient has no part along the null space, so the anchors' equations can carry the datum's too.
        closure = current.condition @ (state[of.unknowns] - of.given) / unit[of.anchors[: of.defect]]
        conditions = jnp.concatenate([closure, correction[of.anchors[of.defect :]]])
        return (unit * transposed(psi)[0][of.unknowns]).at[of.anchors].add(conditions)

    zero = jnp.zeros_like(found)

    def tangent_solve(product: _Linear, rhs: jax.Array) -> jax.Array:
        # The whole Jacobian would take a factorisation's derivative for each column. This one is within about
        # sigma/distance of it, and refinement does the rest.
        nearly = inverse(jax.jacfwd(lambda correction: equations(still, correction, normal))(zero))
        if loss is None and not problem.defect and not len(problem.exact):
            solvers = [lambda _, b: nearly @ b, lambda _, b: b @ nearly]
        else:
            solvers = [
                lambda times, b: _refined(times, lambda rest: nearly @ rest, b),
                lambda times, b: _refined(times, lambda rest: rest @ nearly, b),
            ]
        return jax.lax.custom_linear_solve(product, rhs, solvers[0], solvers[1])

    correction = jax.lax.custom_root(lambda at: equations(problem, at), zero, lambda _, start: start, tangent_solve)
    return solution_at(problem, run._replace(state=state_at(problem, correction)), loss, weighting)


def is_flat(problem: DenseProblem, solution: DenseSolution) -> jax.Array:
    """Whether an unknown can move with no rise of the loss, as no row in a convex part of it holds it."""
    problem, solution = jax.lax.stop_gradient((problem, solution))
    loss = solution.loss
    if loss is None:
        return jnp.array(False)
    holds = loss.holds(solution.residual)
    rest = DenseNormal(problem, solution.normal.design, loss.weighting.reduced(jnp.where(holds, 1.0, TRACE_WEIGHT)))
    # With a mere trace of weight, those rows lose one degree of freedom for each freedom that the others leave.
    return ~(jnp.where(holds, 0.0, 1 - rest.diagonals()[0]).sum() < 0.5)


def _refined(times: _Linear, nearly_solve: _Linear, rhs: jax.Array) -> jax.Array:
    """The solution of a linear system by iterative refinement, or NaN if that does not settle."""

    def refine(carry: tuple) -> tuple:
        solution, _, count = carry
        change = nearly_solve(rhs - times(solution))
        return solution + change, jnp.linalg.norm(change) > 1e-7 * jnp.linalg.norm(solution), count + 1

    start = (nearly_solve(rhs), True, 0)
    solution, unsettled, _ = jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < _REFINEMENTS), refine, start)
    return jnp.where(unsettled, jnp.nan, solution)
