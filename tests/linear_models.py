"""Simulated linear networks of a user's type, with their dense matrices, and REML by direct maximisation."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.optimize

import geojax as gj


@gj.observation(gj.LENGTH)
def rise(start: gj.Height, end: gj.Height):
    return end - start


@dataclass
class Levelling:
    """Point 0 is fixed, and all true heights are 0. `correlation` is that of each three rows in turn."""

    ends: np.ndarray
    groups: np.ndarray
    sigmas: np.ndarray
    values: np.ndarray
    correlation: float

    @property
    def design(self):
        unit = np.eye(self.ends.max() + 1)
        return (unit[self.ends[:, 1]] - unit[self.ends[:, 0]])[:, 1:]

    def covariance(self, sigmas=None):
        sigmas = self.sigmas if sigmas is None else sigmas
        block = (1 - self.correlation) * np.eye(3) + self.correlation
        return np.kron(np.eye(len(sigmas) // 3), block) * np.outer(sigmas, sigmas)

    def drawn(self, rng, sigmas=None):
        return replace(self, values=np.linalg.cholesky(self.covariance(sigmas)) @ rng.normal(size=len(self.values)))

    def network(self):
        net = gj.Network()
        net.add_point("0", height=0.0, fixed=True)
        net.add_point([str(point) for point in range(1, self.ends.max() + 1)], height=0.0)
        weights = {"covariance": self.covariance()} if self.correlation else {"sigma": self.sigmas}
        groups = [f"g{group}" for group in self.groups]
        net.add(rise, *self.ends.T.astype(str).tolist(), value=self.values, group=groups, **weights)
        return net

    def test_matrix(self):
        """P Qvv P."""
        return weighted_projector(self.design, self.covariance())


def levelling(points=12, rows=60, groups=1, correlation=0.0, seed=0, mixed=False):
    """A ring with random chords, at 1 to 2 mm. With `mixed`, the groups run across the blocks of three."""
    rng = np.random.default_rng(seed)
    start = np.arange(rows) % points
    end = (start + np.where(np.arange(rows) < points, 1, rng.integers(1, points, rows))) % points
    members = np.arange(rows) // (1 if mixed else 3) % groups
    sigmas = rng.uniform(1, 2, rows) * gj.MM
    return Levelling(np.column_stack([start, end]), members, sigmas, np.zeros(rows), correlation).drawn(rng)


def weighted_projector(design, covariance):
    conditions = scipy.linalg.null_space(design.T)
    return conditions @ np.linalg.solve(conditions.T @ covariance @ conditions, conditions.T)


def reml(design, values, covariance_of, start):
    """The positive parameters that maximise the likelihood of the misclosures."""
    conditions = scipy.linalg.null_space(design.T)
    misclosures = conditions.T @ values

    def deviance(logs):
        covariance = conditions.T @ covariance_of(np.exp(logs)) @ conditions
        return np.linalg.slogdet(covariance)[1] + misclosures @ np.linalg.solve(covariance, misclosures)

    options = {"xatol": 1e-6, "fatol": 1e-10, "maxfev": 4000}
    return np.exp(scipy.optimize.minimize(deviance, np.log(start), method="Nelder-Mead", options=options).x)


TRIANGLES = np.array([[61.6305, 90.3665, 48.0040], [70.5015, 80.3065, 49.1915], [65.2015, 55.2050, 79.5940]])


def triangles(count, error=0.0, order=None):
    """Carosio's three, again and again, each on a fixed side. The `error`, in cc, is in the first angle."""
    net, rows = gj.Network(), []
    for number in range(count):
        a, b, c = (f"{corner}{number}" for corner in "ABC")
        at_a, at_b, at_c = TRIANGLES[number % 3] * gj.GON
        side = 1000 * np.sin(at_b) / np.sin(at_c)
        net.add_point([a, b], 3000.0 * number, [0.0, 1000.0], fixed=True)
        net.add_point(c, 3000.0 * number + side * np.sin(at_a), side * np.cos(at_a))
        rows += [(a, c, b, at_a + (number == 0) * error * gj.CC), (b, a, c, at_b), (c, b, a, at_c)]
    *points, values = zip(*(rows if order is None else [rows[row] for row in order]), strict=True)
    net.add(gj.angle, *map(list, points), value=values, sigma=5 * gj.CC)
    return net
