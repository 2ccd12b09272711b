"""A kinematic network: simulated distances in four years give each point a position and a velocity.

Nothing is fixed. The positions are in the datum of all points, and the velocities in that of the five stable ones.
"""

import itertools
from typing import Annotated

import jax.numpy as jnp
import numpy as np

import geojax as gj

Velocity = Annotated[gj.Vector[2], gj.Quantity("velocity", "m/a")]


@gj.observation(gj.LENGTH, owner={"first": "start.velocity", "second": "end.velocity"})
def distance_in_time(start: gj.Plane, end: gj.Plane, first: Velocity, second: Velocity, years):
    """The distance so many years after the epoch of the coordinates."""
    return jnp.linalg.norm(end - start + (second - first) * years)


def simulated(random):
    """The network, and the true velocities by name."""
    ids, places = np.array(list("ABCDEFG")), random.uniform(0, 1000, (7, 2))
    velocities = np.vstack([np.zeros((5, 2)), [[0.012, -0.004], [0.020, -0.009]]])
    starts, ends = np.transpose(list(itertools.combinations(range(7), 2)))
    net = gj.Network("A simulated landslide")
    net.add_point(ids, *places.round(1).T, datum=True)
    for years in (0.0, 1.0, 2.5, 4.0):
        now = places + velocities * years
        measured = random.normal(np.linalg.norm(now[ends] - now[starts], axis=1), gj.MM)
        net.add(distance_in_time, ids[starts], ids[ends], years=years, value=measured, sigma=gj.MM)
    names = [f"velocity at {name}" for name in ids]
    net.add_parameter(names[:5], np.zeros((5, 2)), datum=True)
    return net, {f"{name}[{axis}]": own[axis] for name, own in zip(names, velocities, strict=True) for axis in (0, 1)}


if __name__ == "__main__":
    net, truth = simulated(np.random.default_rng(0))
    table = gj.adjust(net).parameters[["value", "sigma"]]
    print((table.assign(truth=truth) / gj.MM).round(2), "in mm/a")
