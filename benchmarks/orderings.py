"""What it costs to do without pymetis."""

import sys
import time
from unittest import mock

import numpy as np
from scipy.spatial import Delaunay

import geojax as gj
from benchmarks.grid import simulated_grid
from benchmarks.shapes import levelling, traverse
from benchmarks.timing import Row, ratio
from geojax.linalg.fronts import FrontTree


def irregular_mesh(points: int) -> gj.Network:
    """Distances along the sides of a Delaunay triangulation of random points, two of which are fixed."""
    rng, net = np.random.default_rng(0), gj.Network()
    truth, ids = rng.uniform(0, 50_000, (points, 2)), np.arange(points)
    triangles = np.sort(Delaunay(truth).simplices)
    sides = np.unique(triangles[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2), axis=0)
    lengths = np.linalg.norm(truth[sides[:, 0]] - truth[sides[:, 1]], axis=1)
    net.add_point(ids, *truth.T, fixed=ids < 2)
    net.add(gj.distance, *sides.T, value=rng.normal(lengths, 2 * gj.MM), sigma=2 * gj.MM)
    return net


def _measured(net: gj.Network) -> tuple[int, float]:
    """The stored entries of the largest factor, and the CPU time of the adjustment."""
    sizes, analyse = [], FrontTree.__init__

    def noting(tree: FrontTree, *arguments: object) -> None:
        analyse(tree, *arguments)
        sizes.append(tree.storage_size)

    with mock.patch.object(FrontTree, "__init__", noting):
        start = time.process_time()
        gj.adjust(net)
        return max(sizes), time.process_time() - start


def rows() -> list[Row]:
    try:
        import pymetis
    except ImportError:
        return [("without pymetis over with it", "not measured: it is not installed", "")]
    table = []
    networks = {
        "k = 100": simulated_grid(100).network(),
        "a traverse of 2,000 points": traverse(2000),
        "a levelling network of 25,000 points": levelling(25_000),
        "an irregular mesh of 20,000 points": irregular_mesh(20_000),
    }
    for name, net in networks.items():
        runs = []
        for module in (pymetis, None) * 3:  # None makes its import fail
            sys.modules["pymetis"] = module
            runs.append(_measured(net))
        sys.modules["pymetis"] = pymetis
        (fill, seconds), (other_fill, other_seconds) = min(runs[::2]), min(runs[1::2])
        measured = f"factor {other_fill / fill:.2f} ×, CPU time {ratio(other_seconds, seconds)}"
        table.append((f"{name}: without pymetis over with it", measured, "at most 2 ×"))
    return table
