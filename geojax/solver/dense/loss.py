"""`Weighting` and `Loss` as pytrees of traced arrays. The formulas are theirs; only what JAX does otherwise is here."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from geojax.estimators.base import Estimator
from geojax.estimators.losses import LeastSquares
from geojax.solver.condition_loss import ConditionLoss
from geojax.solver.dense.factors import cholesky, solve_cholesky, solve_lower
from geojax.solver.loss import Loss, LossTraits, answers_of
from geojax.solver.shifts import excess_of, most_rounds, pivoted, removing
from geojax.solver.weighting import Weighting


class _Pytree:
    """Makes a subclass a pytree of its attributes."""

    def __init_subclass__(cls) -> None:
        def rebuilt(_: None, children: tuple[dict[str, Any]]) -> Any:
            instance = object.__new__(cls)
            vars(instance).update(children[0])
            return instance

        jax.tree_util.register_pytree_node(cls, lambda instance: ((vars(instance),), None), rebuilt)


class Blocks(eqx.Module):
    """k blocks of b correlated rows."""

    rows: jax.Array  # (k, b)
    covariance: jax.Array  # (k, b, b) with unit diagonals


class DenseWeighting(Weighting, _Pytree):
    """It is built from (rows,) weights and `Blocks`, and is differentiable."""

    xp = jnp

    def __init__(self, weights: jax.Array, blocks: Sequence[Any]) -> None:
        super().__init__(weights, blocks)
        # Cached at once: what is first asked for inside a traced loop must not outlive that loop.
        self.matrices, self.diagonal  # noqa: B018

    @jax.jit
    def times(self, values: jax.Array) -> jax.Array:
        return super().times(values)

    def with_blocks(self, values: jax.Array, parts: list[jax.Array]) -> jax.Array:
        for block, part in zip(self.blocks, parts, strict=True):
            values = values.at[block.rows].set(part)
        return values

    def _inverse_root(self, matrices: jax.Array) -> jax.Array:
        return solve_lower(cholesky(matrices), jnp.broadcast_to(jnp.eye(matrices.shape[1]), matrices.shape))


def dense_loss(estimator: Estimator | None) -> LossTraits | None:
    """Examine an estimator, which must not hold tracers. Least squares gives None."""
    if estimator is None or type(estimator) is LeastSquares:
        return None
    with jax.ensure_compile_time_eval():
        return Loss(estimator, Weighting(np.ones(1), []), np.full(1, 0.5)).traits


class DenseLoss(Loss, _Pytree):
    """It is built from what `dense_loss` has found out on the host, and is differentiable."""

    def __init__(self, traits: LossTraits, weighting: DenseWeighting, redundancy: jax.Array) -> None:
        self._bind(traits, weighting, redundancy)

    @eqx.filter_jit
    def _evaluate(self, residual: jax.Array) -> Sequence[jax.Array]:
        return jax.vmap(functools.partial(answers_of, self.traits.estimator))(residual, self.redundancy)

    psi, _shifts = eqx.filter_jit(Loss.psi), eqx.filter_jit(Loss._shifts)

    def _block_shifts(self, matrices: jax.Array, residuals: jax.Array, bounds: jax.Array) -> jax.Array:
        return _block_shifts(matrices, residuals, bounds)


class DenseConditionLoss(ConditionLoss, DenseLoss):
    """It too is built from `LossTraits`."""

    def _summed(self, values: jax.Array) -> jax.Array:
        return jnp.zeros(len(values)).at[self._whole].add(values)[self._whole]


@jax.jit
def _block_shifts(matrices: jax.Array, residuals: jax.Array, bounds: jax.Array) -> jax.Array:
    """The loop of `shifts.block_shifts`. It only finds the signs, so that the shifts are differentiable."""
    still_matrices, still_residuals, still_bounds = still = jax.lax.stop_gradient((matrices, residuals, bounds))

    def pivot(carry: tuple) -> tuple:
        signs, _, count = carry
        shifts = _with_signs(*still, signs)
        changed = pivoted(still_matrices, still_residuals - shifts, still_bounds, shifts, signs, count, jnp)
        return changed, (changed != signs).any(), count + 1

    start, most = (jnp.zeros_like(residuals), jnp.array(True), 0), most_rounds(residuals.shape[1])
    signs = jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < most), pivot, start)[0]
    return _with_signs(matrices, residuals, bounds, signs)


def _with_signs(matrices: jax.Array, residuals: jax.Array, bounds: jax.Array, signs: jax.Array) -> jax.Array:
    excess = excess_of(matrices, residuals, bounds, signs, jnp)
    return removing(excess, matrices, signs != 0, lambda system, rhs: solve_cholesky(cholesky(system), rhs), jnp)
