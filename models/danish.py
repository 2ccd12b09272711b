"""The Danish method, whose weights die away exponentially. This is one of its many variants."""

import jax
import jax.numpy as jnp

import geojax as gj


class Danish(gj.Estimator):
    """Weights 1 up to `c` sigmas, and exp(1 − (u/c)²) beyond. The loss is the integral of u times the weight."""

    c: float = 3.0

    def rho(self, u: jax.Array, redundancy: jax.Array) -> jax.Array:
        share = (u / self.c) ** 2
        return self.c**2 / 2 * jnp.where(share <= 1, share, 2 - jnp.exp(1 - share))
