"""The motions of a network as a whole: the shifts, rotations and scales of a similarity transformation.

Each is given by its *generators*: (3, 4) matrices that take a point's (east, north, height, 1) to its velocity.
"""

from collections.abc import Iterable

import numpy as np

from geojax.geodesy.frame import EAST, NORTH, UP

_ONE = 3


def _generator(*entries: tuple[int, int, float]) -> np.ndarray:
    matrix = np.zeros((3, 4))
    for row, column, value in entries:
        matrix[row, column] = value
    return matrix


GENERATORS = {
    "shift": [_generator((EAST, _ONE, 1)), _generator((NORTH, _ONE, 1))],
    "shift in height": [_generator((UP, _ONE, 1))],
    "rotation": [_generator((EAST, NORTH, 1), (NORTH, EAST, -1))],
    "tilt": [_generator((EAST, UP, 1), (UP, EAST, -1)), _generator((NORTH, UP, 1), (UP, NORTH, -1))],
    "scale in the plane": [_generator((EAST, EAST, 1), (NORTH, NORTH, 1))],
    "scale": [_generator((EAST, EAST, 1), (NORTH, NORTH, 1), (UP, UP, 1))],
}
SHIFTS = ("shift", "shift in height")
SIMILARITY = (*SHIFTS, "rotation", "tilt", "scale")


def generators_of(names: Iterable[str]) -> np.ndarray:
    """(k, 3, 4): the generators of the motions with these names."""
    return np.array([matrix for name in names for matrix in GENERATORS[name]]).reshape(-1, 3, 4)


def homogeneous(places: np.ndarray) -> np.ndarray:
    """(p, 4) of (p, 3) places. A coordinate that is NaN counts as 0."""
    return np.column_stack([np.nan_to_num(places), np.ones(len(places))])


def velocities_of(names: Iterable[str], places: np.ndarray) -> np.ndarray:
    """(p, 3, k): how (p, 3) places move under each generator of these motions. It is the G of an S-transformation."""
    return np.einsum("kij,pj->pik", generators_of(names), homogeneous(places))
