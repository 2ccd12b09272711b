"""The benchmark grid on the ellipsoid, against the flat one."""

import dataclasses
import time
from collections.abc import Iterator

import numpy as np
import pyproj

import geojax as gj
from benchmarks.grid import Grid, simulated_grid
from benchmarks.timing import Row, best_times, ratio

_CRS, _CORNER = "EPSG:25832", np.array([560_000.0, 5_500_000.0])


def on_the_ellipsoid(grid: Grid) -> gj.Network:
    """The same points in UTM at height 0, observed along geodesics with the same errors."""
    places = np.column_stack(pyproj.Proj(_CRS)(*(grid.truth + _CORNER).T, inverse=True))
    geodesic = pyproj.Geod(ellps="GRS80").inv
    azimuths = np.radians(geodesic(*places[grid.sights[:, 0]].T, *places[grid.sights[:, 1]].T)[0])
    lengths = geodesic(*places[grid.sides[:, 0]].T, *places[grid.sides[:, 1]].T)[2]
    sights, sides = (grid.truth[ends[:, 1]] - grid.truth[ends[:, 0]] for ends in (grid.sights, grid.sides))
    network = dataclasses.replace(
        grid,
        start=grid.start + _CORNER,
        directions=(grid.directions + azimuths - np.arctan2(*sights.T)) % (2 * np.pi),
        distances=grid.distances + lengths - np.hypot(*sides.T),
    ).network(crs=_CRS)
    network.add_point(grid.ids, height=np.zeros(len(grid.ids)))
    return network


def rows() -> Iterator[Row]:
    grid = simulated_grid(100)
    curved, flat = on_the_ellipsoid(grid), grid.network()
    assert abs(gj.adjust(curved).sigma0 - gj.adjust(flat).sigma0) < 1e-3
    times = best_times(lambda: gj.adjust(curved), lambda: gj.adjust(flat), clock=time.process_time)
    yield "k = 100 with a CRS over flat, all statistics", f"{ratio(*times)}, in CPU time", "at most 2 ×"
