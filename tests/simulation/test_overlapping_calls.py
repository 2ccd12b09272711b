"""Threads that call the kernel at once must get the w that one call gets alone."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import geojax as gj
from benchmarks.grid import simulated_grid
from geojax.simulation import kernel, running, windows


@pytest.mark.long
def test_overlapping_calls_get_the_same_w(monkeypatch):
    """With XLA's products by Eigen, up to two in five of these calls lost a block of w."""
    judged, call, checksums = kernel.judged, running._Runner.__call__, []

    def with_checksum(bench, block, *others):
        counts, blame, damage = judged(bench, block, *others)
        return counts, blame, damage.at[0, 0].add(abs(block.samples.view).sum())

    def overlapping(runner, start, stop, block):
        def checksum(_):
            return runner._run(runner._job, 214, 241).damage[0, 0]

        if not checksums:
            checksums.append(checksum(0))
            with ThreadPoolExecutor(2) as pool:
                checksums.extend(pool.map(checksum, range(40)))
        return call(runner, start, stop, block)

    monkeypatch.setattr(windows, "WHOLE_SIZE", 10**6)
    monkeypatch.setattr(kernel, "judged", with_checksum)
    monkeypatch.setattr(running._Runner, "__call__", overlapping)
    gj.simulate(simulated_grid(15).network(), gj.DataSnooping(), trials=400, observations=np.arange(0, 2445, 41))
    assert checksums[0] > 0 and checksums == pytest.approx(41 * checksums[:1], rel=1e-12)
