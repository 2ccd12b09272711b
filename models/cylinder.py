"""A cylinder through a point cloud whose every coordinate has an error, as from a scan of a pipe or a chimney.

net.add(on_cylinder, "axis", tilt="tilt", radius="r", value=xyz, sigma=2 * gj.MM)
"""

from typing import Annotated

import jax
import jax.numpy as jnp

import geojax as gj


@gj.condition
def on_cylinder(
    xyz: gj.Measured[3],
    axis: gj.Plane,
    tilt: Annotated[gj.Vector[2], gj.RATIO],
    radius: gj.Parameter,
    level: float = 0.0,
) -> jax.Array:
    """The axis passes the point `axis` at the height `level`, and leans by `tilt` to the east and north per metre."""
    along, offset = jnp.append(tilt, 1.0), xyz - jnp.append(axis, level)
    return jnp.sum(offset**2) - jnp.sum(offset * along) ** 2 / jnp.sum(along**2) - radius**2
