"""The optional rules of an observation type: clues for starting values, and constants that follow from the data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geojax.errors import InputError

CLUE_KINDS = ("bearing", "angle", "distance", "slope_distance", "zenith", "rise", "position", "offset")


@dataclass(frozen=True)
class Readings:
    """All m observations of one type, as NumPy arrays in metres and radians.

    Attributes:
        value: (m,), or (m, components); NaN where the observation is only planned.
        points: for each point argument, (m,) numbers that are equal for the same point.
        coordinates: for each point argument, (m, 3) starting coordinates; NaN where none are known.
        parameters: for each parameter argument, (m,) numbers that are equal for the same unknown; -1 for none.
        constants: for each constant, (m, ...) values.
    """

    value: np.ndarray
    points: Mapping[str, np.ndarray]
    coordinates: Mapping[str, np.ndarray]
    parameters: Mapping[str, np.ndarray]
    constants: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Clue:
    """What m observations roughly say about their points, for the search for starting values.

    Args:
        kind: what `value` is, from the type's first point to its second. Shape (m,): "bearing" (clockwise from north),
            "angle" (clockwise from the third point), "distance" (horizontal), "slope_distance", "zenith" and "rise".
            Shape (m, 3), as east, north and height with NaN for what is not observed: "offset", and the first
            point's "position".
        value: in metres or radians. With a CRS, it is in the frame in which the type sees its first point: X, Y and Z
            for `Geocentric`, and a "position" is longitude, latitude and ellipsoidal height for `Geodetic`.
        frame: the parameter arguments that leave the frame open. Bearings with the same parameters share an unknown
            rotation, and positions an unknown shift and rotation.
        lift: for "slope_distance" and "zenith", the target's height above its point less the instrument's.
    """

    kind: str
    value: ArrayLike
    frame: tuple[str, ...] = ()
    lift: ArrayLike = 0.0

    def __post_init__(self) -> None:
        if self.kind not in CLUE_KINDS:
            raise InputError(f"a clue's kind is one of {', '.join(CLUE_KINDS)}, not {self.kind!r}")
        if isinstance(self.frame, str):
            object.__setattr__(self, "frame", (self.frame,))


StartRule = Callable[[Readings], Clue | Sequence[Clue]]
InferenceRule = Callable[[Readings], Mapping[str, ArrayLike]]
