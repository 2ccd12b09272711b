"""A distance meter's cyclic error, as it is calibrated on a baseline.

net.add(cyclic_distance, "pillar 1", "pillar 2", value=31.4162, sigma=0.3 * gj.MM, unit_length=1.5)
"""

from typing import Annotated

import jax
import jax.numpy as jnp

import geojax as gj


@gj.observation(gj.LENGTH, start=lambda readings: gj.Clue("distance", readings.value))
def cyclic_distance(
    station: gj.Plane,
    target: gj.Plane,
    constant: gj.Parameter,
    sine: gj.Parameter,
    cosine: gj.Parameter,
    unit_length: Annotated[float, gj.LENGTH] = 10.0,
) -> jax.Array:
    """The horizontal distance, plus the additive constant and a wave whose period is the meter's unit length.

    The wave's amplitude is hypot(sine, cosine). Amplitude and phase would be poor unknowns: a wave of no amplitude
    has no phase.
    """
    length = jnp.linalg.norm(target - station)
    phase = 2 * jnp.pi * length / unit_length
    return length + constant + sine * jnp.sin(phase) + cosine * jnp.cos(phase)
