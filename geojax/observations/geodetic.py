"""What is measured in the Earth's own frame, or was reduced to the ellipsoid or the grid. Metres and radians.

All but the two grid types need a network with a CRS.
"""

from typing import Annotated

import jax
import jax.numpy as jnp

from geojax.geodesy.ellipsoid import radii_of_curvature
from geojax.geodesy.patches import angles_of, dot, in_horizon
from geojax.observations.arguments import EllipsoidalHeight, Geocentric, GeodeticPlane, GridPlane, Parameter
from geojax.observations.coordinates import coordinate_clue
from geojax.observations.definition import observation
from geojax.observations.rules import Clue, StartRule
from geojax.units import ANGLE, LENGTH, RATIO

_GEOCENTRIC = ("ecef_x", "ecef_y", "ecef_z")
_Turn = Annotated[Parameter, ANGLE]


def _clue(kind: str) -> StartRule:
    return lambda readings: Clue(kind, readings.value)


@observation(LENGTH, components=_GEOCENTRIC, start=_clue("offset"))
def geocentric_vector(
    station: Geocentric,
    target: Geocentric,
    scale: Annotated[Parameter, RATIO] = 0.0,  # type: ignore[assignment]
    rotation_x: _Turn = 0.0,  # type: ignore[assignment]
    rotation_y: _Turn = 0.0,  # type: ignore[assignment]
    rotation_z: _Turn = 0.0,  # type: ignore[assignment]
) -> jax.Array:
    """A GNSS baseline b: the target's X, Y and Z less the station's, from mark to mark.

    Baselines in another frame share a `scale` s and small rotations r about the axes, by the right-hand rule, and
    are (1 + s)(b + r × b).
    """
    baseline = target - station
    return (1 + scale) * (baseline + jnp.cross(jnp.stack([rotation_x, rotation_y, rotation_z]), baseline))


@observation(LENGTH, components=_GEOCENTRIC, start=_clue("position"))
def geocentric_position(point: Geocentric) -> jax.Array:
    """A point's X, Y and Z."""
    return point


@observation(LENGTH, start=coordinate_clue("position", first_axis=2))
def ellipsoidal_height(point: EllipsoidalHeight) -> jax.Array:
    """A point's height above the ellipsoid, H + N."""
    return point


@observation(ANGLE, start=coordinate_clue("position", first_axis=1))
def latitude(point: GeodeticPlane) -> jax.Array:
    """A point's geodetic latitude."""
    return angles_of(point.normal, jnp)[0]


@observation(ANGLE, start=coordinate_clue("position"))
def longitude(point: GeodeticPlane) -> jax.Array:
    """A point's geodetic longitude, east of Greenwich."""
    return angles_of(point.normal, jnp)[1]


@observation(ANGLE, start=coordinate_clue("position", first_axis=1))
def astronomic_latitude(point: GeodeticPlane) -> jax.Array:
    """The latitude of a point's plumb line, φ + ξ."""
    return angles_of(point.plumb_line, jnp)[0]


@observation(ANGLE, start=coordinate_clue("position"))
def astronomic_longitude(point: GeodeticPlane) -> jax.Array:
    """The longitude of a point's plumb line, λ + η / cos φ."""
    return angles_of(point.plumb_line, jnp)[1]


@observation(ANGLE, start=_clue("bearing"))
def geodetic_azimuth(station: GeodeticPlane, target: GeodeticPlane) -> jax.Array:
    """The azimuth of the target's mark about the station's normal. That of `azimuth` is about the plumb line."""
    sight = in_horizon(station.normal, target.position - station.position, jnp)
    return jnp.arctan2(sight[0], sight[1])


@observation(LENGTH, start=_clue("distance"))
def chord(station: GeodeticPlane, target: GeodeticPlane) -> jax.Array:
    """The straight distance between the points' feet on the ellipsoid."""
    line = target.foot - station.foot
    return jnp.sqrt(dot(line, line))


def _mean_radii(station: GeodeticPlane, target: GeodeticPlane) -> tuple[jax.Array, jax.Array]:
    middle = (latitude(station) + latitude(target)) / 2
    return radii_of_curvature(station.semi_major_axis, station.semi_minor_axis, jnp.sin(middle))


def _arc(straight: jax.Array, radius: jax.Array) -> jax.Array:
    return 2 * radius * jnp.arcsin(straight / (2 * radius))


@observation(LENGTH, start=_clue("distance"))
def ellipsoid_arc(station: GeodeticPlane, target: GeodeticPlane) -> jax.Array:
    """The distance along the ellipsoid, with Euler's radius. It is within 0.04 mm of the geodesic up to 100 km."""
    meridian, prime_vertical = _mean_radii(station, target)
    azimuth = geodetic_azimuth(station, target)
    return _arc(chord(station, target), 1 / (jnp.cos(azimuth) ** 2 / meridian + jnp.sin(azimuth) ** 2 / prime_vertical))


@observation(LENGTH, start=_clue("distance"))
def sea_level_arc(station: GeodeticPlane, target: GeodeticPlane) -> jax.Array:
    """The distance along the geoid, with Gauss's mean radius."""
    meridian, prime_vertical = _mean_radii(station, target)
    radius, first, second = jnp.sqrt(meridian * prime_vertical), station.geoid_height, target.geoid_height
    squared = chord(station, target) ** 2 * (1 + first / radius) * (1 + second / radius) + (second - first) ** 2
    return _arc(jnp.sqrt(squared), radius + (first + second) / 2)


@observation(LENGTH, start=_clue("distance"))
def grid_distance(station: GridPlane, target: GridPlane) -> jax.Array:
    """A distance that is already reduced to the grid."""
    return jnp.sqrt((target[0] - station[0]) ** 2 + (target[1] - station[1]) ** 2)


@observation(ANGLE, start=_clue("bearing"))
def grid_bearing(station: GridPlane, target: GridPlane) -> jax.Array:
    """The bearing of the straight line in the grid, clockwise from grid north."""
    return jnp.arctan2(target[0] - station[0], target[1] - station[1])
