"""Plane coordinates from a GNSS session, in a frame that a Helmert transformation ties to the network's."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np

from geojax.observations.arguments import Height, Parameter, Plane
from geojax.observations.coordinates import in_space
from geojax.observations.definition import observation
from geojax.observations.rules import Clue, Readings
from geojax.units import ANGLE, LENGTH, RATIO

HELMERT_PARAMETERS = ("shift_east", "shift_north", "rotation", "scale")

_Length = Annotated[float, LENGTH]


def _centroids(readings: Readings) -> dict[str, np.ndarray]:
    """Observations that share a shift share their centroids. Along an axis with no shift, both centroids are one."""
    group = _sharing_groups(readings)
    placed = readings.coordinates["point"][:, :2]
    observed = np.where(np.isnan(readings.value), placed, readings.value)
    centroids = {}
    for axis, name in enumerate(("east", "north")):
        session = _group_means(group, observed[:, axis])
        has_shift = readings.parameters[f"shift_{name}"] >= 0
        centroids[f"session_{name}"] = session
        given = readings.constants[f"session_{name}"]
        centroids[f"network_{name}"] = np.where(
            has_shift, _group_means(group, placed[:, axis]), np.where(given != 0, given, session)
        )
    return centroids


def _sharing_groups(readings: Readings) -> np.ndarray:
    east, north, rotation, scale = (readings.parameters[name] for name in HELMERT_PARAMETERS)
    unshifted = (east < 0) & (north < 0)
    keys = np.column_stack([east, north, np.where(unshifted, rotation, 0), np.where(unshifted, scale, 0)])
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    while True:
        before = group.copy()
        for shift in (east, north):
            lowest = np.full(shift.max() + 2, len(group))
            np.minimum.at(lowest, shift, group)
            group = np.where(shift >= 0, lowest[shift], group)
        if np.array_equal(group, before):
            return group


def _group_means(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return (np.bincount(group, np.where(known, values, 0)) / np.bincount(group, known))[group]


def _clue(readings: Readings) -> Clue:
    return Clue("position", in_space(readings.value), frame=HELMERT_PARAMETERS[:3])


@observation(LENGTH, components=("east", "north"), start=_clue, infer=_centroids)
def gnss_position(
    point: Plane,
    shift_east: Parameter = 0.0,  # type: ignore[assignment]
    shift_north: Parameter = 0.0,  # type: ignore[assignment]
    rotation: Annotated[Parameter, ANGLE] = 0.0,  # type: ignore[assignment]
    scale: Annotated[Parameter, RATIO] = 0.0,  # type: ignore[assignment]
    session_east: _Length = 0.0,
    session_north: _Length = 0.0,
    network_east: _Length = 0.0,
    network_north: _Length = 0.0,
) -> jax.Array:
    """A point's (east, north) in a session's frame: turned counter-clockwise, scaled by 1 + `scale`, and shifted.

    The last four arguments are the centroids of the points in both frames, and are computed if left out.
    `GnssSessions` names the parameters from sharing codes.
    """
    east, north = point[0] - network_east, point[1] - network_north
    cos, sin = (1 + scale) * jnp.cos(rotation), (1 + scale) * jnp.sin(rotation)
    return jnp.stack(
        [
            session_east + (shift_east + cos * east - sin * north),
            session_north + (shift_north + sin * east + cos * north),
        ]
    )


@observation(LENGTH)
def gnss_height(point: Height, shift: Parameter = 0.0) -> jax.Array:  # type: ignore[assignment]
    """A point's height in a session's frame."""
    return point + shift
