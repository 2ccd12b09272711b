"""A simulated network of the shape of Wicki's (2001) example, whose observations were not published."""

import numpy as np

from geojax.network.network import Network
from geojax.network.sessions import GnssSessions
from geojax.observations.terrestrial import direction, distance
from geojax.units import CC, GON, MM, PPM

_ORIGIN = np.array([2_660_000.0, 1_268_000.0])
_FIXED = {"A": (0, 0), "B": (1900, -150), "C": (2350, 1300), "D": (1050, 2050), "E": (-250, 1350)}
_NEW = {"1": (600, 550), "2": (1450, 450), "3": (1600, 1250), "4": (700, 1300)}
_DIRECTION_SETS = {"1": "A243", "2": "B31", "3": "C42", "4": "ED1", "A": "B1E", "C": "D3B"}
_DISTANCES = ("A1", "12", "C3", "34")
_SESSIONS = {"I": ("ABE124", "++++"), "II": ("CD1234", "++==")}
_DIRECTION_SIGMA, _DISTANCE_SIGMA, _GNSS_SIGMA = 5 * CC, 4 * MM, 7 * MM

# By row: the direction 1 to 2, the distance C to 3, point 1 in session I, and point 3 in session II.
GROSS_ERRORS = {1: 1 * GON, 21: 1.0, 29: 0.1, 30: 0.1, 43: 1.0, 44: 1.0}


def demo_network(seed: int = 0, *, gross_errors: bool = True) -> Network:
    """A simulated network with 4 new points, 47 observations and 21 unknowns.

    It has 19 directions in 6 sets, 4 distances with a scale, and 2 GNSS sessions that share rotation and scale.

    Args:
        seed: of the noise.
        gross_errors: add Wicki's six: 1 gon in a direction, 1 m in a distance, 0.1 m in both coordinates of one GNSS
            point and 1 m in both of another.
    """
    random = np.random.default_rng(seed)
    sigmas = np.repeat([_DIRECTION_SIGMA, _DISTANCE_SIGMA, _GNSS_SIGMA], [19, 4, 24])
    errors = sigmas * random.normal(size=len(sigmas))
    if gross_errors:
        errors[list(GROSS_ERRORS)] += list(GROSS_ERRORS.values())
    next_errors = iter(errors)
    truth = {name: _ORIGIN + position for name, position in (_FIXED | _NEW).items()}

    network = Network("A simulated network of the shape of Wicki's")
    for name, (east, north) in truth.items():
        # The new points start from their true positions, rounded as if read from a map.
        network.add_point(name, east + 0.3 * (name in _NEW), north - 0.2 * (name in _NEW), fixed=name in _FIXED)
    for station, targets in _DIRECTION_SETS.items():
        orientation = random.uniform(0, 2 * np.pi)
        for target in targets:
            reading = np.arctan2(*(truth[target] - truth[station])) - orientation + next(next_errors)
            network.add(direction, station, target, value=reading % (2 * np.pi), sigma=_DIRECTION_SIGMA)
    for station, target in map(tuple, _DISTANCES):
        length = np.hypot(*(truth[target] - truth[station])) * (1 + 8 * PPM) + next(next_errors)
        network.add(distance, station, target, value=length, sigma=_DISTANCE_SIGMA, scale="scale of the distances")

    sessions = GnssSessions(network, sigma=_GNSS_SIGMA)
    turn = 12 * CC
    to_session = (1 - 5 * PPM) * np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    for name, (points, code) in _SESSIONS.items():
        observed = (
            _ORIGIN + random.normal(0, 2, 2) + np.array([truth[point] - _ORIGIN for point in points]) @ to_session
        )
        observed += np.fromiter(next_errors, float, observed.size).reshape(-1, 2)
        sessions.add(name, list(points), value=observed, code=code, group=f"session {name}")
    return network
