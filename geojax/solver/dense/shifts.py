"""The traceable twin of `solver.shifts`: Huber's loss for correlated rows."""

import jax
import jax.numpy as jnp

from geojax.solver.dense.factors import cholesky, solve_cholesky

_BOLD_ROUNDS = 12


@jax.jit
def block_shifts(matrices: jax.Array, residuals: jax.Array, bounds: jax.Array) -> jax.Array:
    """The (k, b) shifts s that minimise (u - s)ᵀ P (u - s)/2 + Σ bound·|s|. They are differentiable."""
    return _with_signs(matrices, residuals, bounds, _signs(*jax.lax.stop_gradient((matrices, residuals, bounds))))


def _signs(matrices: jax.Array, residuals: jax.Array, bounds: jax.Array) -> jax.Array:
    """By principal pivoting."""

    def pivot(carry: tuple) -> tuple:
        signs, _, round_number = carry
        shifts = _with_signs(matrices, residuals, bounds, signs)
        psi = jnp.einsum("kij,kj->ki", matrices, residuals - shifts)
        wrong = jnp.where(signs == 0, jnp.abs(psi) > bounds * (1 + 1e-9), signs * shifts < 0)
        wrong &= (round_number < _BOLD_ROUNDS) | (jnp.cumsum(wrong, axis=1) == 1)
        return jnp.where(wrong, jnp.where(signs == 0, jnp.sign(psi), 0.0), signs), wrong.any(), round_number + 1

    most = _BOLD_ROUNDS + 100 * residuals.shape[1]
    start = (jnp.zeros_like(residuals), jnp.array(True), 0)
    return jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < most), pivot, start)[0]


def _with_signs(matrices: jax.Array, residuals: jax.Array, bounds: jax.Array, signs: jax.Array) -> jax.Array:
    """The shifts that bring the psi of each row with a sign to its bound."""
    active = signs != 0
    excess = jnp.einsum("kij,kj->ki", matrices, residuals) - signs * jnp.where(active, bounds, 0.0)
    system = jnp.where(active[:, :, None] & active[:, None, :], matrices, jnp.eye(signs.shape[1]))
    solved = solve_cholesky(cholesky(system), (excess * active)[:, :, None])
    return jnp.where(active, solved[:, :, 0], 0.0)
