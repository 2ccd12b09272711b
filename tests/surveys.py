"""Small networks for the tests: Carosio's point 900, and simulated ones with a known truth."""

import itertools

import numpy as np

import geojax as gj


def point_900(second_distance=672.78, start=True):
    """Carosio 1979."""
    net = gj.Network()
    net.add_point("201", 521810.40, 181081.55, fixed=True)
    net.add_point("202", 521860.88, 182309.70, fixed=True)
    net.add_point("203", 523010.92, 181895.08, fixed=True)
    net.add_point("900", *((522300.0, 181800.0) if start else ()))
    targets = ["201", "202", "203"]
    net.add(gj.direction, "900", targets, value=np.array([228.5810, 345.2270, 82.0370]) * gj.GON, sigma=7 * gj.CC)
    net.add(gj.distance, "900", targets, value=[869.40, second_distance, 717.24], sigma=7 * gj.MM)
    return net


def bearing(station, target):
    return np.arctan2(target[0] - station[0], target[1] - station[1])


def exact_value(kind, station, target):
    """Written without geojax's functions."""
    sight = np.subtract(target, station)
    return {
        "direction": lambda: bearing(station, target),
        "azimuth": lambda: bearing(station, target),
        "distance": lambda: np.hypot(*sight[:2]),
        "slope_distance": lambda: np.linalg.norm(sight),
        "zenith_angle": lambda: np.arccos(sight[2] / np.linalg.norm(sight)),
        "height_difference": lambda: sight[2],
    }[kind]()


SIGMAS = {"direction": 5 * gj.CC, "azimuth": 10 * gj.CC, "zenith_angle": 8 * gj.CC}


def scattered(count, seed=0, size=1000.0):
    """(count, 3) points on a ragged ring, so that no two are close."""
    rng = np.random.default_rng(seed)
    turn = 2 * np.pi * (np.arange(count) + rng.uniform(-0.3, 0.3, count)) / count
    radius = size / 2 * rng.uniform(0.5, 1.0, count)
    return np.column_stack([radius * np.sin(turn), radius * np.cos(turn), rng.uniform(0, size / 5, count)])


def sights(truth, kinds=("direction", "distance"), seed=0, noise=1.0):
    """[kind, station, target, value, sigma] between all points."""
    rng = np.random.default_rng(seed)
    orientations = rng.uniform(0, 2 * np.pi, len(truth))
    rows = []
    for kind in kinds:
        pairs = itertools.permutations if kind in ("direction", "zenith_angle") else itertools.combinations
        for station, target in pairs(range(len(truth)), 2):
            sigma = SIGMAS.get(kind, 3 * gj.MM)
            value = exact_value(kind, truth[station], truth[target]) + noise * sigma * rng.normal()
            value = (value - orientations[station]) % (2 * np.pi) if kind == "direction" else value
            rows.append([kind, station, target, value, sigma])
    return rows


def network(start, rows, fixed=(0, 1), datum=(), net=None, prefix="P"):
    net = gj.Network() if net is None else net
    for number, coordinates in enumerate(start):
        net.add_point(f"{prefix}{number}", *coordinates, fixed=number in fixed, datum=number in datum)
    for kind, station, target, value, sigma in rows:
        net.add(getattr(gj, kind), f"{prefix}{station}", f"{prefix}{target}", value=value, sigma=sigma)
    return net


def rough(truth, fixed=(0, 1), by=0.05, seed=1):
    start = truth + np.random.default_rng(seed).normal(0, by, truth.shape)
    start[list(fixed)] = truth[list(fixed)]
    return start


def traverse(errors, seed=0):
    """Nearly straight, between two fixed pairs. Rows 0 to 4 are angles and 5 to 8 distances; errors are in sigmas."""
    net, ids = gj.Network(), np.arange(7)
    turns = np.random.default_rng(seed).normal(0, 0.3, 6)
    truth = np.cumsum(np.r_[0, 100 * np.exp(1j * np.cumsum(turns))])
    net.add_point(ids, truth.imag, truth.real, fixed=np.isin(ids, [0, 1, 5, 6]))
    angles = np.pi + turns[1:] + 5 * gj.CC * errors[:5]
    net.add(gj.angle, ids[1:-1], ids[2:], ids[:-2], value=angles, sigma=5 * gj.CC)
    net.add(gj.distance, ids[1:-2], ids[2:-1], value=100 + 2 * gj.MM * errors[5:], sigma=2 * gj.MM)
    return net


def coordinates(result, ids=None, axes=("east", "north")):
    table = result.points if ids is None else result.points.loc[list(ids)]
    return table[list(axes)].to_numpy(float)
