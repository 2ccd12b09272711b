"""Ranges with a clock bias, as in GNSS, radio or acoustic positioning.

net.add(pseudorange, "rover", ["B1", "B2", "B3", "B4", "B5"], value=ranges, sigma=5 * gj.MM)
"""

import jax
import jax.numpy as jnp

import geojax as gj


@gj.observation(gj.LENGTH, owner={"bias": "receiver"})
def pseudorange(receiver: gj.Space, beacon: gj.Space, bias: gj.Parameter) -> jax.Array:
    """The distance plus the clock's bias, in metres. Each receiver has its own, unless `bias=` names a shared one."""
    return jnp.linalg.norm(beacon - receiver) + bias
