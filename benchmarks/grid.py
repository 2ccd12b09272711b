"""The benchmark grid: k x k simulated points 500 m apart, with directions and distances to their 8 neighbours."""

from dataclasses import dataclass

import numpy as np

import geojax as gj

DIRECTION_SIGMA = 10 * gj.CC


@dataclass(frozen=True)
class Grid:
    """Points by number, and observations as (station, target) pairs with values in metres and radians."""

    truth: np.ndarray
    start: np.ndarray
    fixed: np.ndarray
    sights: np.ndarray
    directions: np.ndarray
    sides: np.ndarray
    distances: np.ndarray
    distance_sigmas: np.ndarray

    @property
    def ids(self) -> np.ndarray:
        return np.array([f"P{number}" for number in range(len(self.truth))], object)

    def network(
        self, *, fixed: bool = True, starts: bool = True, scale: str | None = None, crs: str | None = None
    ) -> gj.Network:
        """The grid as a network: optionally free, without starting values, or with an unknown scale."""
        net, ids = gj.Network("Simulated grid", crs=crs), self.ids
        given = self.fixed | starts
        net.add_point(ids[given], *self.start[given].T, fixed=self.fixed[given] & fixed)
        net.add_point(ids[~given])
        net.add(gj.direction, *ids[self.sights.T], value=self.directions, sigma=DIRECTION_SIGMA)
        net.add(gj.distance, *ids[self.sides.T], value=self.distances, sigma=self.distance_sigmas, scale=scale)
        return net


def simulated_grid(k: int, *, seed: int = 0, gross_share: float = 0.0) -> Grid:
    """Two opposite corners are fixed, and starting values are about 5 cm off. Gross errors are 10 to 100 sigmas."""
    rng = np.random.default_rng(seed)
    cells = np.indices((k, k)).reshape(2, -1).T
    truth = 500.0 * cells + rng.uniform(-100, 100, cells.shape)
    fixed = np.isin(np.arange(k * k), [0, k * k - 1])
    start = truth + np.where(fixed[:, None], 0, rng.normal(0, 0.05, truth.shape))
    steps = np.array([(east, north) for east in (-1, 0, 1) for north in (-1, 0, 1) if east or north])
    neighbours = cells[:, None] + steps
    station, step = np.nonzero(((neighbours >= 0) & (neighbours < k)).all(axis=2))
    sights = np.column_stack([station, neighbours[station, step] @ [k, 1]])
    sides = sights[sights[:, 0] < sights[:, 1]]

    def errors(count: int) -> np.ndarray:
        gross = (rng.random(count) < gross_share) * rng.choice([-1, 1], count) * rng.uniform(10, 100, count)
        return rng.normal(size=count) + gross

    bearings = np.arctan2(*(truth[sights[:, 1]] - truth[sights[:, 0]]).T)
    directions = bearings - rng.uniform(0, 2 * np.pi, k * k)[station] + DIRECTION_SIGMA * errors(len(sights))
    lengths = np.hypot(*(truth[sides[:, 1]] - truth[sides[:, 0]]).T)
    sigmas = 2 * gj.MM + 2 * gj.PPM * lengths
    distances = lengths + sigmas * errors(len(sides))
    return Grid(truth, start, fixed, sights, directions % (2 * np.pi), sides, distances, sigmas)
