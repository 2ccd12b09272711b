"""Tukey's biweight, under which a large residual has no pull at all."""

import jax
import jax.numpy as jnp

import geojax as gj


class Tukey(gj.Estimator):
    """Weights (1 − (u/c)²)² up to `c` sigmas, and 0 beyond."""

    c: float = 4.685

    def rho(self, u: jax.Array, redundancy: jax.Array) -> jax.Array:
        share = jnp.minimum((u / self.c) ** 2, 1.0)
        return self.c**2 / 6 * (1 - (1 - share) ** 3)
