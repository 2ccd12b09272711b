"""What theodolites, distance meters, gyros and levels measure. Metres and radians; bearings clockwise from north.

A `correction` is a given angle, such as for the deflection of the vertical or the meridian convergence: reading plus
correction is the angle in the network's frame."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np

from geojax.geodesy.ellipsoid import EARTH_RADIUS
from geojax.observations.arguments import Above, Height, Parameter, Plane, Refraction, Space
from geojax.observations.definition import observation
from geojax.observations.rules import Clue, Readings
from geojax.units import ANGLE, GON, LENGTH, RATIO

_HALF_TURN_TOLERANCE = 0.5 * GON  # far above any collimation error
_Angle = Annotated[float, ANGLE]
_Length = Annotated[float, LENGTH]
_AboveTarget = Annotated[float, Above("target")]


def zenith_face(readings: Readings) -> dict[str, np.ndarray]:
    """A zenith angle beyond half a turn is face II."""
    return {"face": np.where(np.mod(readings.value, 2 * np.pi) > np.pi, 2.0, 1.0)}


def direction_face(readings: Readings) -> dict[str, np.ndarray]:
    """Faces in the sets that read some target twice, half a turn apart. Any other set is all face I.

    The coordinates tell the faces apart where they are known. Elsewhere a target's first reading is face I.
    """
    sets, targets = readings.parameters["orientation"], readings.points["target"]
    value = readings.value - np.pi * (readings.constants["face"] - 1)
    face = np.ones(len(value))
    order = np.argsort(sets * (targets.max() + 1) + targets, kind="stable")
    is_first = np.r_[True, (np.diff(sets[order]) != 0) | (np.diff(targets[order]) != 0)]
    if is_first.all():
        return {"face": face}
    first = np.empty_like(order)
    first[order] = order[is_first][np.cumsum(is_first) - 1]
    opposite = np.cos(value - value[first]) < -np.cos(_HALF_TURN_TOLERANCE)
    face[opposite] = 2

    sight = readings.coordinates["target"] - readings.coordinates["station"]
    orientation = np.arctan2(sight[:, 0], sight[:, 1]) - value
    placed = np.flatnonzero(np.isin(sets, sets[opposite]) & np.isfinite(orientation))
    placed = placed[np.argsort(sets[placed], kind="stable")]
    for members in np.split(placed, np.flatnonzero(np.diff(sets[placed])) + 1) if len(placed) else ():
        # Doubling the angles makes both faces agree on the set's axis.
        axis = np.angle(np.exp(2j * orientation[members]).sum()) / 2
        agreement = np.cos(orientation[members] - axis)
        clear = np.abs(agreement) > 0.9
        if clear.any():
            members, side = members[clear], agreement[clear] > 0
            face[members] = np.where(side == side[0], face[members[0]], 3 - face[members[0]])
    return {"face": face}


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
    station: Plane,
    target: Plane,
    orientation: Parameter,
    face: float = 1,
    correction: _Angle = 0.0,
    instrument_height: _Length = 0.0,
    target_height: _AboveTarget = 0.0,
) -> jax.Array:
    """A reading of the horizontal circle: the bearing less the set's orientation, and half a turn more in face 2.

    The heights do not change it. They serve the zenith angle and the slope distance of the same pointing.
    """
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


def _on_the_grid(readings: Readings) -> np.ndarray:
    # Of a slope distance, this also scales the rise: by too little for a starting value to mind.
    return (readings.value + readings.constants["prism_constant"]) * readings.constants["grid_factor"]


@observation(LENGTH, start=lambda readings: Clue("distance", _on_the_grid(readings)))
def distance(
    station: Plane,
    target: Plane,
    scale: Annotated[Parameter, RATIO] = 0.0,  # type: ignore[assignment]
    constant: Parameter = 0.0,  # type: ignore[assignment]
    grid_factor: float = 1.0,
    prism_constant: _Length = 0.0,
) -> jax.Array:
    """The horizontal distance on the ground, times 1 + `scale`, plus `constant`, less `prism_constant`.

    `scale` and `constant` are the instrument's errors: positive ones make it read too long. The other two are
    corrections, with the opposite sense: grid = (reading + `prism_constant`) x `grid_factor`.
    """
    level = jnp.sqrt(_squared_distance(station, target)) / grid_factor
    return (1 + scale) * level + constant - prism_constant


@observation(LENGTH, start=lambda readings: Clue("slope_distance", _on_the_grid(readings), lift=_lift(readings)))
def slope_distance(
    station: Space,
    target: Space,
    instrument_height: _Length = 0.0,
    target_height: _AboveTarget = 0.0,
    scale: Annotated[Parameter, RATIO] = 0.0,  # type: ignore[assignment]
    constant: Parameter = 0.0,  # type: ignore[assignment]
    grid_factor: float = 1.0,
    prism_constant: _Length = 0.0,
) -> jax.Array:
    """The distance from the instrument to the target, with the terms of `distance`.

    The `grid_factor` is for its horizontal part only, and the sight's zenith angle needs the same.
    """
    rise = target[2] - station[2] + target_height - instrument_height
    slope = jnp.sqrt(_squared_distance(station, target) / grid_factor**2 + rise**2)
    return (1 + scale) * slope + constant - prism_constant


@observation(ANGLE, start=_zenith_clue, infer=zenith_face)
def zenith_angle(
    station: Space,
    target: Space,
    instrument_height: _Length = 0.0,
    target_height: _AboveTarget = 0.0,
    face: float = 1,
    refraction: Refraction = 1.0,
    earth_radius: _Length = EARTH_RADIUS,
    correction: _Angle = 0.0,
    grid_factor: float = 1.0,
) -> jax.Array:
    """The angle from the zenith to the target; in face 2, a full turn less that.

    Giving the `refraction` coefficient k (about 0.13) allows for it and for the earth's curvature. With the default,
    k = 1, the two cancel and space is flat. With a CRS the curvature is always there, and k is 0 unless given.
    The `grid_factor` is that of `distance`.
    """
    level = jnp.sqrt(_squared_distance(station, target)) / grid_factor
    rise = target[2] - station[2] + target_height - instrument_height
    face_one = jnp.arctan2(level, rise) + (1 - refraction) * level / (2 * earth_radius) - correction
    return jnp.where(face == 2, 2 * jnp.pi - face_one, face_one)


@observation(LENGTH, start=lambda readings: Clue("rise", readings.value))
def height_difference(station: Height, target: Height) -> jax.Array:
    """The target's height less the station's."""
    return target - station
