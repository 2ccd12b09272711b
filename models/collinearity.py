"""Camera collinearity: the image coordinates of a point, for a bundle adjustment.

A photograph is a point, its projection centre, and owns three angles. With all three at 0 the camera looks straight
down, with x to the east and y to the north.

    net.add(image_point, "photo 1", "T7", value=[0.01204, -0.00731], sigma=3e-6, focal_length=0.1)
"""

from typing import Annotated

import jax
import jax.numpy as jnp

import geojax as gj

Angle = Annotated[gj.Parameter, gj.ANGLE]


def _turned(first: jax.Array, second: jax.Array, angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two coordinates along axes that are turned counter-clockwise."""
    return jnp.cos(angle) * first + jnp.sin(angle) * second, jnp.cos(angle) * second - jnp.sin(angle) * first


@gj.observation(
    gj.LENGTH, components=("image_x", "image_y"), owner={"omega": "photo", "phi": "photo", "kappa": "photo"}
)
def image_point(
    photo: gj.Space, target: gj.Space, omega: Angle, phi: Angle, kappa: Angle, focal_length: gj.Parameter
) -> jax.Array:
    """Metres on the sensor, from the principal point. Give `focal_length` a float, or a name to calibrate it."""
    x, y, z = target - photo
    y, z = _turned(y, z, omega)
    z, x = _turned(z, x, phi)
    x, y = _turned(x, y, kappa)
    return -focal_length * jnp.array([x, y]) / z
