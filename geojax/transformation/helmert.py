"""A Helmert transformation as an ordinary network: fixed source points, whose target coordinates are observed."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from geojax.network.network import Network
from geojax.observations.arguments import Parameter, Space
from geojax.observations.definition import observation
from geojax.observations.gnss import gnss_position
from geojax.units import ANGLE, LENGTH, RATIO

_Turn = Annotated[Parameter, ANGLE]


@observation(LENGTH, components=("east", "north", "height"))
def helmert_position(
    point: Space,
    shift_east: Parameter,
    shift_north: Parameter,
    shift_height: Parameter,
    rotation_east: _Turn,
    rotation_north: _Turn,
    rotation_height: _Turn,
    scale: Annotated[Parameter, RATIO],
    centroid: Any,
    first_turn: Any,
) -> jax.Array:
    """A point in another frame: turned and scaled about the (3,) centroid, and shifted.

    The unknown rotation follows the given (3, 3) `first_turn`, so it is small and never meets a singular attitude.
    """
    arm = first_turn @ (point - centroid)
    # Cayley's form is an exact rotation, and smooth at zero.
    half = jnp.stack([rotation_east, rotation_north, rotation_height]) / 2
    across = jnp.cross(half, arm)
    turned = arm + 2 * (across + jnp.cross(half, across)) / (1 + half @ half)
    return centroid + (jnp.stack([shift_east, shift_north, shift_height]) + (1 + scale) * turned)


def closed_form(source: np.ndarray, target: np.ndarray, parameters: int) -> tuple[np.ndarray, np.ndarray]:
    """Least squares with equal weights for (n, d) points: the (d, d) matrix, and carried less target for each."""
    old, new = source - source.mean(axis=0), target - target.mean(axis=0)
    matrix = np.eye(source.shape[1])
    if parameters > 2:
        left, singular, right = np.linalg.svd(new.T @ old)
        signs = np.append(np.ones(len(singular) - 1), np.sign(np.linalg.det(left @ right)))
        matrix = left * signs @ right
        if parameters > 3 and singular @ signs > 0:
            matrix *= singular @ signs / np.square(old).sum()
    return matrix, old @ matrix.T - new


def scale_of(matrix: np.ndarray) -> float:
    """The factor by which a similarity's matrix stretches."""
    return float(np.linalg.norm(matrix[:, 0]))


def helmert_network(
    ids: np.ndarray, source: np.ndarray, target: np.ndarray, covariance: np.ndarray, use: np.ndarray, parameters: int
) -> Network:
    """The network for (n, d) common points, with the (n, d, d) covariances of their differences."""
    network, names = Network(), ids.tolist()
    network.add_point(names, *source.T, fixed=True)  # type: ignore[misc]
    centroid, matrix = source[use].mean(axis=0), closed_form(source[use], target[use], parameters)[0]
    shift, factor = target[use].mean(axis=0) - centroid, scale_of(matrix)
    start = dict(zip(("shift_east", "shift_north", "shift_height"), shift.tolist(), strict=False))
    if parameters == 7:
        kind, count = helmert_position, len(names)
        start |= {"rotation_east": 0.0, "rotation_north": 0.0, "rotation_height": 0.0, "scale": factor - 1}
        constants = {"centroid": np.tile(centroid, (count, 1)), "first_turn": np.tile(matrix / factor, (count, 1, 1))}
    else:
        kind = gnss_position
        start |= [("rotation", np.arctan2(matrix[1, 0], matrix[0, 0])), ("scale", factor - 1)][: parameters - 2]
        constants = {
            f"{frame}_{axis}": centroid[at]
            for frame in ("session", "network")
            for at, axis in enumerate(("east", "north"))
        }
    for name, value in start.items():
        network.add_parameter(name, value)
    sigma = np.sqrt(np.einsum("nii->ni", covariance))
    is_diagonal = np.allclose(
        covariance / sigma[:, :, None] / sigma[:, None], np.eye(sigma.shape[1]), rtol=0, atol=1e-9
    )
    precision: dict[str, Any] = {"sigma": sigma} if is_diagonal else {"covariance": covariance}
    network.add(kind, names, value=target, use=use, **precision, **constants, **{name: name for name in start})
    return network
