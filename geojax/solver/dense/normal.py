"""The dense normal equations, their datum, and the statistics that follow from their inverse."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from geojax.solver.cofactors import UNCHECKED
from geojax.solver.dense.factors import cholesky, solve_cholesky, solve_lower
from geojax.solver.dense.problem import DenseProblem
from geojax.solver.weighting import Weighting

_SMALLEST_PIVOT = 1e-13  # of its diagonal entry


class DenseNormal(eqx.Module):
    """AᵀPA, plus an `added` diagonal, factorised with the problem's anchors held. It is differentiable.

    Its solutions leave the constraints as they are, by the formulas of `solver.constraints`.
    """

    design: jax.Array
    weighting: Weighting
    factor: jax.Array
    motions: jax.Array  # G, (columns, defect): they change no observation
    condition: jax.Array  # (defect, columns): (Gᵀ E G)⁻¹ Gᵀ E, where E picks the datum points' coordinates
    is_regular: jax.Array
    exact: jax.Array  # (k,) the rows that are constraints
    response: jax.Array  # M, (columns, k): the step for a change of each one's value

    def __init__(self, problem: DenseProblem, design: jax.Array, weighting: Weighting, added: Any = 0.0) -> None:
        self.design, self.weighting = design, weighting
        matrix, size = design.T @ weighting.times(design), design.shape[1]
        is_coordinate = jnp.asarray(problem.layout.is_coordinate(problem.unknowns))
        if len(problem.anchors):
            # Any positive weight gives a generalised inverse. A coordinate's own diagonal entry may be zero.
            diagonal = jax.lax.stop_gradient(jnp.diag(matrix))
            serving = problem.serving * is_coordinate
            typical = (diagonal @ serving) / jnp.maximum(serving.sum(), 1.0)
            held = diagonal[problem.anchors] + typical * is_coordinate[problem.anchors]
            matrix = matrix.at[problem.anchors, problem.anchors].add(jnp.where(held > 0, held, 1.0))
        # A parameter whose rows are all absent is no longer an unknown, and harms nothing.
        is_idle = (jnp.diag(matrix) == 0) & ~is_coordinate
        matrix = matrix + jnp.diag(jnp.where(is_idle, 1e-30, 0.0) + added)
        self.factor = cholesky(matrix)
        self.is_regular = (jnp.diag(self.factor) ** 2 > _SMALLEST_PIVOT * jnp.diag(matrix)).all()
        self.motions, self.condition = jnp.zeros((size, 0)), jnp.zeros((0, size))
        self.exact, self.response = problem.exact, jnp.zeros((size, 0))
        if len(self.exact):
            solved = solve_cholesky(self.factor, design[self.exact].T)
            self.response = solve_cholesky(cholesky(design[self.exact] @ solved), solved.T).T
            self.is_regular &= jnp.isfinite(self.response).all()
        if problem.defect:
            motions = self.solve(jax.nn.one_hot(problem.anchors[: problem.defect], size, dtype=float).T)
            # The datum points close the freedoms that move points, and the datum parameters the rest.
            by_points = is_coordinate[problem.anchors[: problem.defect]]
            picks, alike = problem.serving * (by_points[:, None] == is_coordinate), by_points[:, None] == by_points
            motions = motions / jax.lax.stop_gradient(jnp.sqrt((picks * motions.T**2).sum(axis=1)))
            picked = motions.T * picks
            self.condition = solve_cholesky(cholesky(picked @ motions * alike), picked)
            self.motions = motions - motions @ (self.condition @ motions * ~alike)

    def solve(self, rhs: jax.Array) -> jax.Array:
        """A solution of N x = rhs, of shape (columns,) or (columns, k), in no particular datum."""
        return solve_cholesky(self.factor, self.tangential(rhs if rhs.ndim > 1 else rhs[:, None])).reshape(rhs.shape)

    def tangential(self, gradient: jax.Array) -> jax.Array:
        """The part of (columns,) or (columns, k) gradients that no constraint takes up."""
        return gradient - self.design[self.exact].T @ (self.response.T @ gradient) if len(self.exact) else gradient

    def multipliers(self, gradient: jax.Array) -> jax.Array:
        """(rows,) Lagrange's λ of a (columns,) gradient; 0 for an observation."""
        return jnp.zeros(len(self.design)).at[self.exact].set(-self.response.T @ gradient)

    def restoring(self, residual: jax.Array) -> jax.Array:
        """The (columns,) step, in the network's datum, that ends the constraints' misclosures among (rows,) values."""
        return -self.project(self.response @ residual[self.exact])

    def observed(self, values: jax.Array) -> jax.Array:
        """(rows,) or (rows, k) values, with 0 for the constraints."""
        return values.at[self.exact].set(0.0) if len(self.exact) else values

    def project(self, step: jax.Array) -> jax.Array:
        """The S-transformation of (columns,) or (columns, k) steps: they move the datum points least."""
        return step - self.motions @ (self.condition @ step)

    def project_gradient(self, gradient: jax.Array) -> jax.Array:
        """Sᵀ times (columns,) or (columns, k) gradients."""
        return gradient - self.condition.T @ (self.motions.T @ gradient)

    def times(self, rhs: jax.Array) -> jax.Array:
        """Qxx times a (columns,) or (columns, k) array."""
        return self.project(self.solve(self.project_gradient(rhs)))

    def cofactors(self) -> jax.Array:
        """Qxx in the network's datum, shape (columns, columns)."""
        return self.times(jnp.eye(len(self.factor)))

    @jax.jit
    def diagonals(self) -> tuple[jax.Array, jax.Array]:
        """diag(Qvv P), the redundancy, and diag(P Qvv P), the test weight. Both are 0 if absent or unchecked."""
        weighting = self.weighting
        whitened = solve_lower(self.factor, self.tangential(self.design.T)).T
        weighted = weighting.times(whitened)
        redundancy = self.observed(1 - (whitened * weighted).sum(axis=1))
        test_weight = self.observed(weighting.diagonal - (weighted**2).sum(axis=1))
        checked = test_weight > UNCHECKED * weighting.diagonal
        counts = (weighting.weights > 0) & (checked | (jnp.abs(redundancy) > UNCHECKED))
        return jnp.where(counts, redundancy, 0.0), jnp.where(checked, test_weight, 0.0)

    def normalised_redundancy(self) -> jax.Array:
        """(P Qvv P)_ii / P_ii, from 0 to 1: the redundancy that a loss receives."""
        diagonal = self.weighting.diagonal
        return self.diagonals()[1] / jnp.where(diagonal > 0, diagonal, 1.0)
