"""Many parameters that meet at one station must not become one dense block."""

import numpy as np

import geojax as gj
from geojax.network.snapshot import snapshot_of
from geojax.solver.problem import Problem


@gj.observation(gj.LENGTH)
def with_clock(receiver: gj.Space, clock: gj.Parameter, sight):
    return sight @ receiver + clock


def epochs(count):
    rng, net = np.random.default_rng(0), gj.Network()
    sights, values = rng.normal(size=(2 * count, 3)), rng.normal(size=2 * count)
    net.add_point("R", 0, 0, 0)
    net.add(with_clock, "R", value=values, sigma=1.0, sight=sights, clock=[f"c{i // 2}" for i in range(2 * count)])
    return net, sights, values


def test_the_factor_grows_linearly():
    small, large = (Problem(snapshot_of(epochs(count)[0])).pattern.tree.storage_size for count in (500, 5000))
    assert large < 11 * small


def test_the_station_is_that_of_the_differences():
    net, sights, values = epochs(500)
    expected = np.linalg.lstsq(sights[::2] - sights[1::2], values[::2] - values[1::2], rcond=None)[0]
    points = gj.adjust(net).points
    np.testing.assert_allclose(points.loc["R", ["east", "north", "height"]].astype(float), expected, atol=1e-10)
