"""The noise of a simulation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from geojax.simulation.model import Array

Sampler = Callable[[jax.Array, tuple[int, ...]], jax.Array]


class Noise(eqx.Module):
    """n errors in sigmas for each trial number, whichever device or chunk asks for them."""

    key: jax.Array
    colour: Array | None
    count: int = eqx.field(static=True)
    unseen_dof: int = eqx.field(static=True)
    sampler: Sampler | None = eqx.field(static=True)

    def keys(self, numbers: jax.Array, purpose: int) -> jax.Array:
        """One key per trial number."""
        key = jax.random.fold_in(self.key, purpose)
        high, low = (numbers >> 32).astype(jnp.uint32), numbers.astype(jnp.uint32)
        return jax.vmap(lambda high, low: jax.random.fold_in(jax.random.fold_in(key, high), low))(high, low)

    def __call__(self, numbers: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The (trials, n) errors, and the (trials,) part of vᵀPv that lies outside the watched rows."""
        sampler: Any = self.sampler or jax.random.normal
        errors = jax.vmap(lambda key: jnp.asarray(sampler(key, (self.count,)), float))(self.keys(numbers, 0))
        unseen = jnp.zeros(len(numbers))
        if self.unseen_dof:
            unseen = jax.vmap(lambda key: jax.random.chisquare(key, self.unseen_dof))(self.keys(numbers, 1))
        return errors if self.colour is None else errors @ self.colour.T, unseen
