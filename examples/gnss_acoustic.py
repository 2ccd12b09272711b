"""GNSS-acoustic ranging: a ship of known track pings four transponders on the sea floor. All data are simulated.

The mean speed of sound changes over the day. Its relative change is a cubic B-spline in time.
"""

from typing import Annotated

import jax.numpy as jnp
import numpy as np

import geojax as gj

HOURS, INTERVALS = 24.0, 48
Spline = Annotated[gj.Vector[INTERVALS + 3], gj.RATIO]


def spline(coefficients: Spline, hours):
    """A uniform cubic B-spline."""
    apart = jnp.abs(hours / HOURS * INTERVALS + 1 - jnp.arange(len(coefficients)))
    return coefficients @ (jnp.maximum(2 - apart, 0) ** 3 - 4 * jnp.maximum(1 - apart, 0) ** 3) / 6


@gj.observation(gj.Quantity("time", "s"))
def round_trip(transponder: gj.Space, slowing: Spline, ship, hours):
    """The travel time there and back, along a straight ray."""
    return 2 * jnp.linalg.norm(transponder - ship) / 1500.0 * (1 + spline(slowing, hours))


def true_slowing(hours):
    return 2e-4 * np.sin(2 * np.pi * hours / 12.4) + 5e-5 * np.cos(2 * np.pi * hours / 5)


def simulated(random):
    """The network, and the true places of the transponders."""
    ids, hours = np.array(list("NESW")), np.linspace(0, HOURS, 1200)
    places = np.array([[0.0, 900, -1510], [900, 0, -1480], [0, -900, -1495], [-900, 0, -1530]])
    ship = 1500 * np.column_stack([np.sin(2.1 * hours), np.sin(2.9 * hours), 0 * hours])
    pinged = np.arange(len(hours)) % 4
    times = 2 * np.linalg.norm(places[pinged] - ship, axis=1) / 1500.0 * (1 + true_slowing(hours))
    net = gj.Network("Simulated GNSS-acoustic ranging")
    net.add_point(ids, *random.normal(places, 20.0).T)
    net.add(
        round_trip, ids[pinged], slowing="sea", ship=ship, hours=hours, value=random.normal(times, 2e-5), sigma=2e-5
    )
    return net, places


if __name__ == "__main__":
    net, places = simulated(np.random.default_rng(0))
    result = gj.adjust(net)
    print((result.points[["east", "north", "height"]] - places).round(4), "m from the truth")
    noon = gj.derive(result, spline, coefficients="sea", hours=12.0)
    print(
        "Slowing at noon, its sigma and the truth, in ppm:", np.array([noon.value, noon.sigma, true_slowing(12)]) * 1e6
    )
