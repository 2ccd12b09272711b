"""Hampel's three-part loss, whose pull rises, stays level and then falls to nothing."""

import jax
import jax.numpy as jnp

import geojax as gj


class Hampel(gj.Estimator):
    """psi is u up to `a` sigmas, level up to `b`, and falls in a line to 0 at `c`."""

    a: float = 2.0
    b: float = 4.0
    c: float = 8.0

    def __check_init__(self) -> None:
        if not 0 < self.a <= self.b < self.c:
            raise gj.InputError(f"Hampel's limits must rise, 0 < a <= b < c, unlike {self.a}, {self.b}, {self.c}")

    def rho(self, u: jax.Array, redundancy: jax.Array) -> jax.Array:
        size = jnp.minimum(jnp.abs(u), self.c)
        huber = jnp.where(size <= self.a, size**2 / 2, self.a * (size - self.a / 2))
        return huber - self.a * jnp.maximum(size - self.b, 0.0) ** 2 / (2 * (self.c - self.b))
