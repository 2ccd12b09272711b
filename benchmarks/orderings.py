"""What it costs to do without pymetis: minimum degree over nested dissection."""

import sys
import time
from unittest import mock

import geojax as gj
from benchmarks.grid import simulated_grid
from benchmarks.shapes import levelling, traverse
from benchmarks.timing import Row, ratio
from geojax.linalg.fronts import FrontTree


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
    }
    for name, net in networks.items():
        runs = []
        for module in (pymetis, None) * 3:  # None makes its import fail
            sys.modules["pymetis"] = module
            runs.append(_measured(net))
        sys.modules["pymetis"] = pymetis
        (fill, seconds), (other_fill, other_seconds) = min(runs[::2]), min(runs[1::2])
        measured = f"factor {other_fill / fill:.2f} ×, CPU time {ratio(other_seconds, seconds)}"
        table.append((f"{name}: without pymetis over with it", measured, "at most 1.5 ×"))
    return table
