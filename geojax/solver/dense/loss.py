"""The traceable twin of `solver.loss`: an estimator's loss over all rows, correlated ones included."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from geojax.estimators.base import Estimator
from geojax.estimators.losses import LeastSquares
from geojax.solver.dense.shifts import block_shifts
from geojax.solver.dense.weighting import DenseWeighting
from geojax.solver.loss import Loss, answers_of
from geojax.solver.weighting import Weighting


class DenseLoss(eqx.Module):
    """An estimator, with what the sparse `Loss` has found out about it on the host."""

    estimator: Estimator
    has_limit: bool = eqx.field(static=True)
    is_convex: bool = eqx.field(static=True)
    is_smooth: bool = eqx.field(static=True)
    is_redescending: bool = eqx.field(static=True)
    names_suspects: bool = eqx.field(static=True)
    scale: float = eqx.field(static=True)


def dense_loss(estimator: Estimator | None) -> DenseLoss | None:
    """Examine an estimator, which must not hold tracers. Least squares gives None."""
    if estimator is None or type(estimator) is LeastSquares:
        return None
    with jax.ensure_compile_time_eval():
        loss = Loss(estimator, Weighting(np.ones(1), []), np.full(1, 0.5))
    has_limit = loss.limit is not None
    return DenseLoss(
        estimator, has_limit, loss.is_convex, loss.is_smooth, loss.is_redescending, loss.names_suspects, loss.scale
    )


class BoundLoss(eqx.Module):
    """A loss with a problem's weights and each row's redundancy. Its methods take (rows,) residuals."""

    loss: DenseLoss
    weighting: DenseWeighting
    redundancy: jax.Array

    @property
    def has_value(self) -> bool:
        """Whether there is a function to minimise. Correlated rows with no limit only have a fixed point."""
        return self.loss.has_limit or not self.weighting.blocks

    @property
    def limit(self) -> jax.Array:
        """(rows,) in sigmas, if the loss has one; infinite for unchecked rows."""
        return jnp.where(self.redundancy > 0, self._evaluate(jnp.zeros_like(self.redundancy))[3], jnp.inf)

    def value(self, residual: jax.Array) -> jax.Array:
        """The loss, if it `has_value`."""
        if not self.loss.has_limit:
            values = jnp.where(self.redundancy > 0, self._evaluate(residual)[0] / self.loss.scale, residual**2 / 2)
            return self.weighting.weights @ values
        shifts = self._shifts(residual)
        price = jnp.where(shifts != 0, self._bounds(), 0.0) @ jnp.abs(shifts)
        return self.weighting.squares(residual - shifts) / 2 + price

    def gradient(self, residual: jax.Array) -> jax.Array:
        """Its derivative: psi, for an uncorrelated row."""
        if not self.loss.has_limit:
            return self.weighting.reduced(self.psi(residual)[0]).times(residual)
        shifts = self._shifts(residual)
        # At its bound exactly, however large the residual that is shifted.
        at_bound = jnp.sign(shifts) * jnp.where(shifts != 0, self._bounds(), 0.0)
        return jnp.where(shifts != 0, at_bound, self.weighting.times(residual - shifts))

    def psi(self, residual: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each row's weight and curvature."""
        if self.loss.has_limit:
            shifts = self._shifts(residual)
            return 1 / (1 + jnp.abs(shifts) / jnp.where(shifts != 0, self._bounds(), 1.0)), (shifts == 0).astype(float)
        _, weight, curvature, *_ = self._evaluate(residual)
        return (
            jnp.where(self.redundancy > 0, jnp.where(weight > 0, weight, 0.0) / self.loss.scale, 1.0),
            jnp.where(self.redundancy > 0, jnp.nan_to_num(curvature) / self.loss.scale, 1.0),
        )

    def reported_weight(self, residual: jax.Array) -> jax.Array:
        """Each row's robust factor, from 0 to 1."""
        weight = self.psi(residual)[0]
        if not self.loss.has_limit and self.loss.is_smooth:
            weight = weight / self.psi(jnp.zeros_like(residual))[0]
        return jnp.where(weight < 1, weight, 1.0)

    def equivalent(self, residual: jax.Array) -> jax.Array:
        """What each residual would be without its correlations. It is beyond the limit where the row is shifted."""
        if not (self.loss.has_limit and self.weighting.blocks):
            return residual
        return self.gradient(residual) / self._root() + self._shifts(residual) * self._root()

    def own_suspects(self, residual: jax.Array) -> jax.Array | None:
        """The mask of rows that the estimator suspects, or None if it leaves that to the default rule."""
        if not self.loss.names_suspects:
            return None
        return (self._evaluate(self.equivalent(residual))[4] > 0) & (self.redundancy > 0)

    @eqx.filter_jit
    def _evaluate(self, residual: jax.Array) -> tuple[jax.Array, ...]:
        redundancy = jnp.where(self.redundancy > 0, self.redundancy, 1.0)
        return jax.vmap(functools.partial(answers_of, self.loss.estimator))(residual, redundancy)

    def _root(self) -> jax.Array:
        diagonal = self.weighting.diagonal
        return jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1.0))

    def _bounds(self) -> jax.Array:
        # The infinity stays out of the product, whose derivative it would spoil.
        return jnp.where(self.redundancy > 0, jnp.where(self.redundancy > 0, self.limit, 0.0) * self._root(), jnp.inf)

    @eqx.filter_jit
    def _shifts(self, residual: jax.Array) -> jax.Array:
        bounds = self._bounds()
        beyond = jnp.abs(residual) > bounds
        shifts = jnp.where(beyond, residual - jnp.sign(residual) * jnp.where(beyond, bounds, 0.0), 0.0)
        for block, matrix in zip(self.weighting.blocks, self.weighting.matrices, strict=True):
            shifts = shifts.at[block.rows].set(block_shifts(matrix, residual[block.rows], bounds[block.rows]))
        return shifts
