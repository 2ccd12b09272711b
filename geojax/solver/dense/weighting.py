"""The traceable twin of `solver.weighting`: the weight matrix P of rows that are counted in their own sigmas."""

import equinox as eqx
import jax
import jax.numpy as jnp

from geojax.solver.dense.factors import cholesky, solve_lower


class Blocks(eqx.Module):
    """k blocks of b correlated rows."""

    rows: jax.Array  # (k, b)
    correlation: jax.Array  # (k, b, b)


class DenseWeighting(eqx.Module):
    """P with each row's variance divided by its weight, which is at most 1 in a block. A row of weight 0 is absent."""

    weights: jax.Array
    blocks: tuple[Blocks, ...]
    roots: tuple[jax.Array, ...]  # W of P = WᵀW for each stack of blocks

    def __init__(self, weights: jax.Array, blocks: tuple[Blocks, ...]) -> None:
        self.weights, self.blocks = weights, blocks
        self.roots = tuple(_root(block.correlation, weights[block.rows]) for block in blocks)

    def reduced(self, factors: jax.Array) -> "DenseWeighting":
        """The same with the weights multiplied by (rows,) factors."""
        return DenseWeighting(self.weights * factors, self.blocks)

    @property
    def matrices(self) -> tuple[jax.Array, ...]:
        """P for each stack of blocks, shape (k, b, b)."""
        return tuple(root.mT @ root for root in self.roots)

    @property
    def diagonal(self) -> jax.Array:
        """P_ii, shape (rows,)."""
        diagonal = self.weights
        for block, root in zip(self.blocks, self.roots, strict=True):
            diagonal = diagonal.at[block.rows].set((root**2).sum(axis=1))
        return diagonal

    @jax.jit
    def times(self, values: jax.Array) -> jax.Array:
        """P times (rows,) or (rows, k) values."""
        columns = values.reshape(len(values), -1)
        product = self.weights[:, None] * columns
        for block, matrix in zip(self.blocks, self.matrices, strict=True):
            product = product.at[block.rows].set(matrix @ columns[block.rows])
        return product.reshape(values.shape)

    def squares(self, values: jax.Array) -> jax.Array:
        """vᵀPv of (rows,) values."""
        return jnp.maximum(values @ self.times(values), 0.0)


@jax.jit
def _root(correlation: jax.Array, weights: jax.Array) -> jax.Array:
    present = weights > 0
    scale = jnp.where(present, jnp.sqrt(jnp.where(present & (weights < 1), weights, 1.0)), 0.0)
    identity = jnp.eye(weights.shape[1])
    # This form of R + diag(1/w - 1) stays finite at w = 0.
    scaled = jnp.where(identity > 0, 1.0, correlation * scale[:, :, None] * scale[:, None, :])
    return solve_lower(cholesky(scaled), identity * scale[:, None, :])
