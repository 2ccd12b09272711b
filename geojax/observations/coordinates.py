"""Observed coordinates and coordinate differences, in metres along the network's axes."""

import jax
import numpy as np

from geojax.observations.arguments import Grid, GridPlane, Height, Plane, Space
from geojax.observations.definition import observation
from geojax.observations.rules import Clue, StartRule
from geojax.units import LENGTH

_PLANE = ("east", "north")
_SPACE = ("east", "north", "height")


def in_space(value: np.ndarray, first_axis: int = 0) -> np.ndarray:
    """(m,) or (m, k) values along the axes from `first_axis` on as (m, 3), with NaN for the other axes."""
    value = value.reshape(len(value), -1)
    full = np.full((len(value), 3), np.nan)
    full[:, first_axis : first_axis + value.shape[1]] = value
    return full


def coordinate_clue(kind: str, first_axis: int = 0) -> StartRule:
    """The rule of a type whose values are coordinates, or their differences, from `first_axis` on."""
    return lambda readings: Clue(kind, in_space(readings.value, first_axis))


@observation(LENGTH, components=_PLANE, start=coordinate_clue("position"))
def plane_position(point: Plane) -> jax.Array:
    """A point's east and north."""
    return point


@observation(LENGTH, start=coordinate_clue("position", first_axis=2))
def height(point: Height) -> jax.Array:
    """A point's height."""
    return point


@observation(LENGTH, components=_SPACE, start=coordinate_clue("position"))
def position(point: Space) -> jax.Array:
    """A point's east, north and height."""
    return point


@observation(LENGTH, components=_PLANE, start=coordinate_clue("offset"))
def plane_vector(station: GridPlane, target: GridPlane) -> jax.Array:
    """The target's east and north less the station's."""
    return target - station


@observation(LENGTH, components=_SPACE, start=coordinate_clue("offset"))
def vector(station: Grid, target: Grid) -> jax.Array:
    """The target's three coordinates less the station's. With a CRS, a GNSS baseline is a `geocentric_vector`."""
    return target - station
