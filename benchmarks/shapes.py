"""Networks of other shapes, each at two sizes: ten times the points must not cost much more than ten times the time."""

from collections.abc import Callable

import numpy as np

import geojax as gj
from benchmarks.grid import simulated_grid
from benchmarks.timing import Row, best_times, ratio


def _side(points: int) -> int:
    return round(points**0.5)


def traverse(points: int) -> gj.Network:
    """Winding, between two fixed pairs, with no starting values."""
    rng, net, ids = np.random.default_rng(0), gj.Network(), np.arange(points)
    bearings = np.cumsum(rng.normal(0, 0.05, points - 1))
    truth = np.cumsum(np.r_[0, 100 * np.exp(1j * bearings)])
    ends = np.array([0, 1, points - 2, points - 1])
    net.add_point(ends, truth[ends].imag, truth[ends].real, fixed=True)
    net.add_point(ids[2:-2])
    angles = np.pi + np.diff(bearings) + rng.normal(0, 5 * gj.CC, points - 2)
    net.add(gj.angle, ids[1:-1], ids[2:], ids[:-2], value=angles, sigma=5 * gj.CC)
    net.add(gj.distance, ids[:-1], ids[1:], value=rng.normal(100, 2 * gj.MM, points - 1), sigma=2 * gj.MM)
    return net


def polar_points(points: int) -> gj.Network:
    """From one station, with no starting values."""
    rng, net, ids = np.random.default_rng(0), gj.Network(), np.arange(points)
    net.add_point(["station", "north", "east"], [0.0, 0.0, 500.0], [0.0, 500.0, 0.0], fixed=True)
    net.add_point(ids)
    net.add(gj.direction, "station", ["north", "east"], value=[0.0, np.pi / 2], sigma=5 * gj.CC)
    net.add(gj.direction, "station", ids, value=rng.uniform(0, 2 * np.pi, points), sigma=5 * gj.CC)
    net.add(gj.distance, "station", ids, value=rng.uniform(10, 300, points), sigma=2 * gj.MM)
    return net


def levelling(points: int) -> gj.Network:
    """A mesh with one known height."""
    rng, net, sides = np.random.default_rng(0), gj.Network(), simulated_grid(_side(points)).sides
    truth = rng.uniform(400, 500, sides.max() + 1)
    net.add_point(0, height=truth[0], fixed=True)
    net.add_point(np.arange(1, len(truth)))
    net.add(gj.height_difference, *sides.T, value=rng.normal(np.diff(truth[sides])[:, 0], gj.MM), sigma=gj.MM)
    return net


def vectors(points: int) -> gj.Network:
    """Baselines with correlated components, from one known point."""
    rng, net, grid = np.random.default_rng(0), gj.Network(), simulated_grid(_side(points))
    truth = np.column_stack([grid.truth, rng.uniform(0, 100, len(grid.truth))])
    covariance = (3 * gj.MM) ** 2 * (np.eye(3) + 0.6)
    noise = rng.multivariate_normal(np.zeros(3), covariance, len(grid.sides))
    net.add_point(0, *truth[0], fixed=True)
    net.add_point(np.arange(1, len(truth)))
    net.add(gj.vector, *grid.sides.T, value=np.diff(truth[grid.sides], axis=1)[:, 0] + noise, covariance=covariance)
    return net


SHAPES: dict[str, tuple[Callable[[int], gj.Network], int]] = {
    "a traverse": (traverse, 2000),
    "one station's polar points": (polar_points, 2000),
    "a levelling network": (levelling, 2500),
    "correlated 3D vectors": (vectors, 2500),
    "a free grid": (lambda points: simulated_grid(_side(points)).network(fixed=False), 2500),
    "a grid with a shared scale": (lambda points: simulated_grid(_side(points)).network(scale="m"), 2500),
    "a grid with no starting values": (lambda points: simulated_grid(_side(points)).network(starts=False), 2500),
}


def rows() -> list[Row]:
    table = []
    for name, (shape, points) in SHAPES.items():
        small, large = shape(points), shape(10 * points)
        for net in (small, large):
            result = gj.adjust(net)
            if len(result.points) < points or result.sigma0 > 3:
                raise SystemExit(f"{name} is not adjusted whole: {result!r}, {result.warnings}")
        first, second = best_times(lambda net=small: gj.adjust(net), lambda net=large: gj.adjust(net), repeats=2)
        table.append((f"{name}: {10 * points:,} over {points:,} points", ratio(second, first), "at most 30 ×"))
    return table
