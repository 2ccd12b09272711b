import numpy as np
import pytest

import geojax as gj
from geojax.network.readings import completed
from geojax.network.snapshot import snapshot_of
from geojax.starting_values.search import starting_coordinates


class Survey:
    """Simulated observations between points with known true coordinates, which are named by their numbers."""

    def __init__(self, truth, fixed=(), seed=0):
        truth = np.array(truth, float)
        self.truth = np.column_stack([truth, np.full(len(truth), np.nan)])[:, :3]
        self.rng = np.random.default_rng(seed)
        self.net = gj.Network()
        self.net.add_point([str(point) for point in range(len(truth))])
        for point in fixed:
            self.net.add_point(str(point), *truth[point], fixed=True)
        self.orientations = self.rng.uniform(0, 2 * np.pi, len(truth))

    def add(self, kind, points, values, sigma, **arguments):
        ids = np.array(points).astype(str).astype(object).T
        self.net.add(kind, *ids, value=values + self.rng.normal(0, sigma, np.shape(values)), sigma=sigma, **arguments)
        return self

    def offsets(self, pairs):
        pairs = np.array(pairs)
        return self.truth[pairs[:, 1]] - self.truth[pairs[:, 0]]

    def bearings(self, pairs):
        return np.arctan2(*self.offsets(pairs)[:, :2].T)

    def directions(self, pairs, error=0.0):
        readings = self.bearings(pairs) - self.orientations[np.array(pairs)[:, 0]] + error
        return self.add(gj.direction, pairs, readings % (2 * np.pi), 10 * gj.CC)

    def distances(self, pairs, error=0.0, **arguments):
        return self.add(gj.distance, pairs, np.hypot(*self.offsets(pairs)[:, :2].T) + error, 0.003, **arguments)

    def slopes(self, pairs, lift=0.0):
        lengths = np.linalg.norm(self.offsets(pairs) + np.array([0, 0, lift]), axis=1)
        return self.add(gj.slope_distance, pairs, lengths, 0.003, target_height=lift)

    def zeniths(self, pairs, lift=0.0):
        east, north, rise = self.offsets(pairs).T
        angles = np.arctan2(np.hypot(east, north), rise + lift)
        return self.add(gj.zenith_angle, pairs, angles, 10 * gj.CC, target_height=lift)

    def levelling(self, pairs, error=0.0):
        return self.add(gj.height_difference, pairs, self.offsets(pairs)[:, 2] + error, 0.001)

    def as_datum(self, points):
        self.net.add_point([str(point) for point in points], datum=True)
        return self

    def snapshot(self):
        snapshot = snapshot_of(self.net)
        return completed(snapshot, snapshot.points.coordinates)

    def start(self, **options):
        return starting_coordinates(self.snapshot(), **options)

    def worst_error(self, **options):
        """In metres; NaN if a coordinate is not found."""
        errors = self.start(**options).coordinates - self.truth
        return np.abs(errors[np.isfinite(self.truth)]).max()


@pytest.fixture(scope="session")
def survey():
    return Survey
