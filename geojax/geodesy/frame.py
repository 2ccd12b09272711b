"""The frame of a network: east, north and up, in metres. A geocentric position has its own horizon."""

import numpy as np

from geojax.geodesy.ellipsoid import GRS80
from geojax.geodesy.patches import horizon_of

AXES = ("east", "north", "height")
EAST, NORTH, UP = range(3)

COMPASS = {"e": (EAST, 1.0), "w": (EAST, -1.0), "n": (NORTH, 1.0), "s": (NORTH, -1.0)}  # the axis, and the sign
AXES_NAMES = ("ne", "sw", "es", "wn", "en", "nw", "se", "ws")  # where x and y point; the first four are left-handed


class Axes:
    """How a file's x, y and z lie, from one of `AXES_NAMES`. Each list has an entry for east, north and height."""

    def __init__(self, name: str) -> None:
        along = sorted((*COMPASS[letter], position) for position, letter in enumerate(name))
        self.order = [position for _, _, position in along] + [UP]
        self.signs = [int(sign) for _, sign, _ in along] + [1]
        self.labels = ["xyz"[position] for position in self.order]


def horizons(positions: np.ndarray) -> np.ndarray:
    """(p, 3, 3) rotations whose rows are east, north and up at (p, 3) geocentric positions near the surface."""
    return horizon_of(*GRS80.latitude_and_longitude(positions))


def on_tangent_plane(positions: np.ndarray) -> np.ndarray:
    """(p, 3) east, north and up from the centroid of geocentric positions."""
    centre = positions.mean(axis=0)
    return (positions - centre) @ horizons(centre[None])[0].T
