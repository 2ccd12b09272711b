"""Factorisations and solves that reach a CPU's LAPACK one matrix at a time, also under `vmap`.

jaxlib splits a batch of LAPACK calls over XLA's threads, and blocks the calling thread, which is one of them, until all
are done. When as many batches run at once as there are threads, they wait for ever. So nothing traceable in geojax
calls `jnp.linalg` or `jax.scipy.linalg` to factorise or solve. Other platforms get the whole batch.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap


@jax.custom_jvp
def cholesky(matrices: jax.Array) -> jax.Array:
    """The lower factors of symmetric (..., n, n) matrices; NaN where one is not positive definite."""
    return _cholesky(matrices)


@cholesky.defjvp
def _cholesky_with_derivative(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    factor, size = cholesky(*primals), primals[0].shape[-1]
    change = solve_lower(factor, solve_lower(factor, tangents[0]).mT)
    return factor, factor @ (change * (jnp.tri(size) - jnp.eye(size) / 2))


@jax.jit
def solve_lower(factor: jax.Array, rhs: jax.Array) -> jax.Array:
    """L⁻¹ times (..., n, k) columns."""
    return jax.lax.custom_linear_solve(
        lambda x: factor @ x, rhs, lambda _, b: _forward(factor, b), lambda _, b: _backward(factor, b)
    )


@jax.jit
def solve_cholesky(factor: jax.Array, rhs: jax.Array) -> jax.Array:
    """(L Lᵀ)⁻¹ times (..., n, k) columns."""
    return jax.lax.custom_linear_solve(
        lambda x: factor @ (factor.mT @ x), rhs, lambda _, b: _both_ways(factor, b), symmetric=True
    )


def inverse(matrix: jax.Array) -> jax.Array:
    """Of a square matrix, by LU with pivoting. It has no reverse derivative."""
    return _inverse(matrix)


def _one_at_a_time(routine: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Make a routine of a matrix, and perhaps of columns to solve for, take stacks of them."""

    @custom_vmap
    def on_stacks(*arrays: jax.Array) -> jax.Array:
        count = math.prod(arrays[0].shape[:-2])
        if count <= 1:
            return routine(*arrays)

        def in_turn(*arrays: jax.Array) -> jax.Array:
            flat = [array.reshape(count, *array.shape[-2:]) for array in arrays]
            return jax.lax.map(lambda each: routine(*each), flat).reshape(arrays[-1].shape)

        return jax.lax.platform_dependent(*arrays, cpu=in_turn, default=routine)

    @on_stacks.def_vmap
    def batched(size: int, is_batched: Any, matrix: jax.Array, *columns: jax.Array) -> tuple[jax.Array, bool]:
        if is_batched[0] or not columns:
            stacks = (jnp.broadcast_to(part, (*matrix.shape[:-1], part.shape[-1])) for part in columns)
            return on_stacks(matrix, *stacks), is_batched[0]
        # One matrix serves the whole batch, whose members become further columns.
        side_by_side = jnp.moveaxis(columns[0], 0, -1)
        solved = on_stacks(matrix, jax.lax.collapse(side_by_side, -2))
        return jnp.moveaxis(solved.reshape(side_by_side.shape), -1, 0), True

    return jax.jit(on_stacks)


_triangular = functools.partial(jax.lax.linalg.triangular_solve, left_side=True, lower=True)
_cholesky = _one_at_a_time(jnp.linalg.cholesky)
_forward = _one_at_a_time(lambda factor, rhs: _triangular(factor, rhs))
_backward = _one_at_a_time(lambda factor, rhs: _triangular(factor, rhs, transpose_a=True))
_both_ways = _one_at_a_time(lambda factor, rhs: _triangular(factor, _triangular(factor, rhs), transpose_a=True))
_inverse = _one_at_a_time(jnp.linalg.inv)
