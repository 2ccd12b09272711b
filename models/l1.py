"""Least absolute residuals: the median of network adjustment."""

import jax
import jax.numpy as jnp

import geojax as gj


class L1(gj.Estimator):
    """The least sum of |u|. It fits as many observations exactly as there are unknowns."""

    def rho(self, u: jax.Array, redundancy: jax.Array) -> jax.Array:
        return jnp.abs(u)
