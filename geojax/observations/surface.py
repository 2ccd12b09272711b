"""The geometry of one observation's conditions, in JAX: the surface on which they hold, and the nearest point of it.

The n measurements are counted from their measured values and whitened, so that z·z is their vᵀPv. The c conditions
g(z) = 0 are a surface of n - c dimensions, and B = ∂g/∂z. The *foot* of a place is the surface's nearest point.

The matrices are tiny and come by the thousand, so their algebra is written out: LAPACK would be called for each.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Conditions = Callable[[jax.Array], jax.Array]  # g

_STEPS = 60
_STEPS_ALONG = 30  # after so many, any point of the surface will do: the adjustment itself moves it along
_SETTLED = 1e-5  # of the way so far; Newton's method leaves about the square of its last step
_ROUNDING = 1e-4  # sigmas; a step this short that no longer shrinks is rounding error inside the function
_SMALLEST_PIVOT = 1e-12  # of its diagonal entry; below it, one condition repeats the others


def times(left: jax.Array, right: jax.Array) -> jax.Array:
    """A small matrix times a vector or a matrix."""
    columns = [left[:, j] if right.ndim == 1 else left[:, j, None] for j in range(len(right))]
    return sum((column * right[j] for j, column in enumerate(columns)), start=jnp.zeros(()))


def _solve(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Gauss-Jordan elimination with a (k, k) matrix and (k, j) sides. NaN unless the matrix is positive definite."""
    size = len(matrix)
    both = jnp.concatenate([matrix, right], axis=1)
    for j in range(size):
        row = both[j] / jnp.where(both[j, j] > _SMALLEST_PIVOT * jnp.abs(matrix[j, j]), both[j, j], jnp.nan)
        both = jnp.where((np.arange(size) == j)[:, None], row, both - both[:, j, None] * row)
    return both[:, size:]


def _length(vector: jax.Array) -> jax.Array:
    return jnp.sqrt((vector**2).sum())


def linearised(conditions: Conditions, z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The misclosures g, the (c, n) B, and the (n, c) Bᵀ(BBᵀ)⁻¹ that turns misclosures into the shortest way."""
    gradient, misclosure = jax.jacfwd(lambda at: (conditions(at),) * 2, has_aux=True)(z)
    return misclosure, gradient, _solve(times(gradient, gradient.T), gradient).T


def tangents(gradient: jax.Array) -> jax.Array:
    """(n, n - c) orthonormal directions in which the conditions do not change, by Householder's reflections.

    They must turn smoothly with B, so no reflection chooses its sign. That fails for one direction of B alone, which
    an arbitrary rotation keeps away from the axes and their like.
    """
    count, size = gradient.shape
    basis = jnp.asarray(np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0])
    for j in range(count):
        normal = times(basis.T, gradient[j])
        mirror = normal.at[0].add(_length(normal))
        basis = (basis - times(basis, mirror)[:, None] * (2 * mirror / (mirror**2).sum()))[:, 1:]
    return basis


def foot(conditions: Conditions, place: jax.Array, resolution: jax.Array) -> jax.Array:
    """The (n,) foot, or NaN if none is found. It has no derivative. `resolution` is the rounding error of z.

    This is Newton's method on Lagrange's equations. The textbook's iteration ignores the surface's curvature, and
    diverges for a gross error beyond the radius of that.
    """
    identity = jnp.eye(len(place))

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        z, before, _, number = carry
        misclosure, gradient, inverse = linearised(conditions, z)
        way, across, tangential = z - place, -times(inverse, misclosure), identity - times(inverse, gradient)
        correlates = -times(inverse.T, way)
        bending = times(tangential, jax.jacfwd(jax.jacfwd(lambda at: (correlates * conditions(at)).sum()))(z))
        plain = -times(tangential, way)
        along = _solve(identity + times(bending, tangential), (plain - times(bending, across))[:, None])[:, 0]
        along = jnp.where(jnp.isfinite(along).all(), along, plain)
        along *= jnp.where(_length(along) > _length(way), _length(way) / _length(along), 1.0) * (number < _STEPS_ALONG)
        size = _length(across + along)
        is_settled = size <= _SETTLED * _length(way) + resolution
        return (
            z + across + along,
            size,
            ~(is_settled | jnp.isnan(size) | ((size < _ROUNDING) & (size >= before))),
            number + 1,
        )

    start = (place, jnp.array(np.inf), jnp.array(True), 0)
    z, _, is_moving, _ = jax.lax.while_loop(lambda carry: carry[2] & (carry[3] < _STEPS), step, start)
    return jnp.where(is_moving, jnp.nan, z)


def differentiable_foot(conditions: Conditions, place: jax.Array, found: jax.Array) -> jax.Array:
    """The foot that was `found`, with its derivatives of any order by the implicit function theorem."""
    size = len(place)

    def lagrange(both: jax.Array) -> jax.Array:
        misclosure, transposed = jax.vjp(conditions, both[:size])
        return jnp.concatenate([both[:size] - place + transposed(both[size:])[0], misclosure])

    def solve(product: Callable, right: jax.Array) -> jax.Array:
        return jnp.linalg.inv(jax.jacfwd(product)(jnp.zeros(len(right)))) @ right

    start = jnp.concatenate([found, times(linearised(conditions, found)[2].T, place - found)])
    return jax.lax.custom_root(lagrange, jax.lax.stop_gradient(start), lambda _, root: root, solve)[:size]
