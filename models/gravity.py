"""Relative gravity with drift, in mGal.

The unknowns are parameters, not coordinates: `site` takes the name of the gravity value at a station.

    net.add_parameter("base", 980_650.0, fixed=True)
    net.add(gravimeter, site=["base", "hill", "base"], hours=[0.0, 0.7, 1.5], value=readings, sigma=0.01)
"""

from typing import Annotated

import jax

import geojax as gj

GRAVITY = gj.Quantity("gravity", "mGal")
DRIFT = gj.Quantity("drift", "mGal/h")


@gj.observation(GRAVITY)
def gravimeter(
    site: gj.Parameter, offset: gj.Parameter, drift: Annotated[gj.Parameter, DRIFT], hours: float
) -> jax.Array:
    """A reading, free of tides, so many hours into a run. Name `offset` and `drift` to give each run its own."""
    return site + offset + drift * hours


@gj.observation(GRAVITY)
def absolute_gravity(site: gj.Parameter) -> jax.Array:
    """An absolute measurement, which gives the network its level where no value is held."""
    return site
