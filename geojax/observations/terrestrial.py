"""What theodolites, distance meters, gyros and levels measure. Metres and radians; bearings clockwise from north.

A `correction` is a given angle, such as for the deflection of the vertical or the meridian convergence: reading plus
correction is the angle in the network's frame.
"""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np

from geojax.geodesy.ellipsoid import EARTH_RADIUS
from geojax.observations.arguments import Height, Parameter, Plane, Space
from geojax.observations.definition import observation
from geojax.observations.faces import direction_face, zenith_face
from geojax.observations.rules import Clue, Readings
from geojax.units import ANGLE, LENGTH, RATIO

_Angle = Annotated[float, ANGLE]
_Length = Annotated[float, LENGTH]


def _bearing(station: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.arctan2(target[0] - station[0], target[1] - station[1])


def _squared_distance(station: jax.Array, target: jax.Array) -> jax.Array:
    return (target[0] - station[0]) ** 2 + (target[1] - station[1]) ** 2


def _corrected(readings: Readings) -> np.ndarray:
    return readings.value + readings.constants["correction"]


def _lift(readings: Readings) -> np.ndarray:
    return readings.constants["target_height"] - readings.constants["instrument_height"]


def _direction_clue(readings: Readings) -> Clue:
    return Clue("bearing", _corrected(readings) - np.pi * (readings.constants["face"] - 1), frame=("orientation",))


def _zenith_clue(readings: Readings) -> Clue:
    face_one = np.where(readings.constants["face"] == 2, 2 * np.pi - readings.value, readings.value)
    return Clue("zenith", face_one + readings.constants["correction"], lift=_lift(readings))


@observation(ANGLE, owner={"orientation": "station"}, start=_direction_clue, infer=direction_face)
def direction(
    station: Plane, target: Plane, orientation: Parameter, face: float = 1, correction: _Angle = 0.0
) -> jax.Array:
    """A reading of the horizontal circle: the bearing less the set's orientation, and half a turn more in face 2."""
    return _bearing(station, target) - orientation + jnp.pi * (face - 1) - correction


@observation(ANGLE, start=lambda readings: Clue("angle", readings.value))
def angle(station: Plane, target: Plane, backsight: Plane) -> jax.Array:
    """The horizontal angle at the station, clockwise from the backsight to the target, from 0 to a full turn."""
    return jnp.mod(_bearing(station, target) - _bearing(station, backsight), 2 * jnp.pi)


@observation(ANGLE, start=lambda readings: Clue("bearing", _corrected(readings)))
def azimuth(station: Plane, target: Plane, correction: _Angle = 0.0) -> jax.Array:
    """The bearing of the target."""
    return _bearing(station, target) - correction


@observation(ANGLE, start=lambda readings: Clue("bearing", _corrected(readings), frame=("orientation",)))
def gyro_azimuth(station: Plane, target: Plane, orientation: Parameter, correction: _Angle = 0.0) -> jax.Array:
    """The bearing less the gyro's orientation, which belongs to one instrument and campaign, across stations."""
    return _bearing(station, target) - orientation - correction


@observation(LENGTH, start=lambda readings: Clue("distance", readings.value))
def distance(
    station: Plane,
    target: Plane,
    scale: Annotated[Parameter, RATIO] = 0.0,  # type: ignore[assignment]
    constant: Parameter = 0.0,  # type: ignore[assignment]
) -> jax.Array:
    """The horizontal distance, times 1 + `scale`, plus the additive `constant`."""
    return (1 + scale) * jnp.sqrt(_squared_distance(station, target)) + constant


@observation(LENGTH, start=lambda readings: Clue("slope_distance", readings.value, lift=_lift(readings)))
def slope_distance(
    station: Space,
    target: Space,
    instrument_height: _Length = 0.0,
    target_height: _Length = 0.0,
    scale: Annotated[Parameter, RATIO] = 0.0,  # type: ignore[assignment]
    constant: Parameter = 0.0,  # type: ignore[assignment]
) -> jax.Array:
    """The distance from the instrument to the target, times 1 + `scale`, plus the additive `constant`."""
    rise = target[2] - station[2] + target_height - instrument_height
    return (1 + scale) * jnp.sqrt(_squared_distance(station, target) + rise**2) + constant


@observation(ANGLE, start=_zenith_clue, infer=zenith_face)
def zenith_angle(
    station: Space,
    target: Space,
    instrument_height: _Length = 0.0,
    target_height: _Length = 0.0,
    face: float = 1,
    refraction: float = 1.0,
    earth_radius: _Length = EARTH_RADIUS,
    correction: _Angle = 0.0,
) -> jax.Array:
    """The angle from the zenith to the target; in face 2, a full turn less that.

    Giving the `refraction` coefficient k (about 0.13) allows for it and for the earth's curvature. With the default,
    k = 1, the two cancel and space is flat.
    """
    level = jnp.sqrt(_squared_distance(station, target))
    rise = target[2] - station[2] + target_height - instrument_height
    face_one = jnp.arctan2(level, rise) + (1 - refraction) * level / (2 * earth_radius) - correction
    return jnp.where(face == 2, 2 * jnp.pi - face_one, face_one)


@observation(LENGTH, start=lambda readings: Clue("rise", readings.value))
def height_difference(station: Height, target: Height) -> jax.Array:
    """The target's height less the station's."""
    return target - station
