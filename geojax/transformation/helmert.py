"""The Helmert transformation: as an ordinary network, and once fitted, as a matrix and a shift with their errors.

The network has fixed source points, whose target coordinates are observed.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.errors import NoSolutionError, listing
from geojax.network.network import Network
from geojax.network.records import Batch
from geojax.observations.arguments import Parameter, Space
from geojax.observations.definition import observation
from geojax.observations.gnss import gnss_position
from geojax.solver.linearisation import linearise
from geojax.units import ANGLE, LENGTH, RATIO

SITE = 5  # the parameters of a site calibration: a plane similarity, and a shift in height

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


@observation(LENGTH, components=("east", "north", "height"))
def site_position(
    point: Space,
    shift_east: Parameter,
    shift_north: Parameter,
    shift_height: Parameter,
    rotation: _Turn,
    scale: Annotated[Parameter, RATIO],
    centroid: Any,
) -> jax.Array:
    """A point in another level frame: turned and scaled in the plane about the (3,) centroid, and shifted."""
    plane = gnss_position(point[:2], shift_east, shift_north, rotation, scale, *centroid[:2], *centroid[:2])
    return jnp.append(plane, point[2] + shift_height)


def closed_form(source: np.ndarray, target: np.ndarray, parameters: int) -> tuple[np.ndarray, np.ndarray]:
    """Least squares with equal weights for (n, d) points: the (d, d) matrix, and carried less target for each."""
    old, new = source - source.mean(axis=0), target - target.mean(axis=0)
    matrix = np.eye(source.shape[1])
    if parameters == SITE:
        matrix[:2, :2] = closed_form(source[:, :2], target[:, :2], 4)[0]
    elif parameters > 2:
        left, singular, right = np.linalg.svd(new.T @ old)
        signs = np.append(np.ones(len(singular) - 1), np.sign(np.linalg.det(left @ right)))
        matrix = left * signs @ right
        if parameters > 3 and singular @ signs > 0:
            matrix *= singular @ signs / np.square(old).sum()
    return matrix, old @ matrix.T - new


def scale_of(matrix: np.ndarray) -> float:
    """The factor by which a similarity's matrix stretches; in a site calibration, horizontally."""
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
    count, turn = len(names), np.arctan2(matrix[1, 0], matrix[0, 0])
    if parameters == 7:
        kind = helmert_position
        start |= {"rotation_east": 0.0, "rotation_north": 0.0, "rotation_height": 0.0, "scale": factor - 1}
        constants = {"centroid": np.tile(centroid, (count, 1)), "first_turn": np.tile(matrix / factor, (count, 1, 1))}
    elif parameters == SITE:
        kind, constants = site_position, {"centroid": np.tile(centroid, (count, 1))}
        start |= {"rotation": turn, "scale": factor - 1}
    else:
        kind = gnss_position
        start |= [("rotation", turn), ("scale", factor - 1)][: parameters - 2]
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


@dataclass(frozen=True)
class Similarity:
    """target = image + matrix (source - centroid). Its errors are sums of k independent ones, in the last axis."""

    centroid: np.ndarray  # (d,)
    image: np.ndarray  # (d,)
    matrix: np.ndarray  # (d, d)
    image_errors: np.ndarray  # (d, k)
    matrix_errors: np.ndarray  # (d, d, k)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.image + (points - self.centroid) @ self.matrix.T

    def errors(self, points: np.ndarray) -> np.ndarray:
        """(n, d, k): what each of its errors does to (n, d) carried points."""
        return self.image_errors + np.einsum("ijk,nj->nik", self.matrix_errors, points - self.centroid)

    def inverse(self) -> "Similarity":
        """The way back."""
        back = np.linalg.inv(self.matrix)
        matrix_errors = -np.einsum("ij,jlk,lm->imk", back, self.matrix_errors, back)
        return Similarity(self.image, self.centroid, back, -back @ self.image_errors, matrix_errors)

    def parameters(self, labels: tuple[str, ...], tilts: bool) -> list[dict[str, Any]]:
        """Shifts at the centroid, translations at the origin, rotations and scale, in metres and radians."""
        size, factor = len(self.matrix), scale_of(self.matrix)
        origin = np.zeros((1, size))
        change = np.einsum("ijk,jl->ilk", self.matrix_errors, np.linalg.inv(self.matrix))
        if not tilts:
            change = change[:2, :2]
            names, angles, turns = ["rotation"], [np.arctan2(self.matrix[1, 0], self.matrix[0, 0])], change[1, :1]
        else:
            names = [f"rotation_{label}" for label in labels]
            angles, turns = _angles(self.matrix / factor, change[[2, 0, 1], [1, 2, 0]])
        groups = [
            ([f"shift_{label}" for label in labels[:size]], self.image - self.centroid, self.image_errors, "m"),
            ([f"translation_{label}" for label in labels[:size]], self(origin)[0], self.errors(origin)[0], "m"),
            (names, angles, turns, "rad"),
            (["scale"], [factor - 1], [factor * np.trace(change) / len(change)], ""),
        ]
        return [
            {"name": name, "value": float(value), "sigma": float(np.linalg.norm(errors)), "unit": unit}
            for *columns, unit in groups
            for name, value, errors in zip(*columns, strict=True)
        ]


def fitted_similarity(adjustment: Adjustment, batch: Batch, centroid: np.ndarray) -> Similarity:
    """What the function of the batch's first observation does to a point, at the adjusted parameters."""
    solution, size = adjustment.solution, len(centroid)
    slots = adjustment.layout.parameter_slot(batch.parameters[0])
    columns = solution.problem.column_of[slots]
    is_open = np.isin(columns, adjustment.datum.open_parameters) | ~solution.problem.touched[slots]
    if is_open.any():
        names = [argument.name for argument, flag in zip(batch.kind.parameters, is_open, strict=True) if flag]
        raise NoSolutionError(
            f"the common points do not determine {listing(names)}: add points that lie apart, or fit fewer parameters"
        )
    # The function is affine in the point, so the centroid and one step along each axis tell everything.
    points = centroid + np.vstack([np.zeros(size), np.eye(size)])
    unknowns = np.hstack([points, np.tile(solution.at.state[slots], (size + 1, 1))])
    values, jacobians = linearise(batch.kind, unknowns, batch.take(np.zeros(size + 1, int)).constants)
    cofactors = adjustment.cofactors.entries(columns[:, None], columns[None, :])
    sigmas = np.sqrt(np.maximum(np.diag(cofactors), 0.0))
    units = np.where(sigmas > 0, sigmas, 1.0)
    variances, directions = np.linalg.eigh(cofactors / np.outer(units, units))
    errors = jacobians[:, :, size:] @ (
        adjustment.scale * sigmas[:, None] * directions * np.sqrt(np.maximum(variances, 0))
    )
    return Similarity(centroid, values[0], jacobians[0, :, :size], errors[0], (errors[1:] - errors[0]).swapaxes(0, 1))


def _angles(rotation: np.ndarray, turns: np.ndarray) -> tuple[Any, np.ndarray]:
    """The angles of rotation = Rx Ry Rz, and their changes under (3, k) small turns about the target's axes."""
    first = np.arctan2(-rotation[1, 2], rotation[2, 2])
    about_x = np.array([[1, 0, 0], [0, np.cos(first), -np.sin(first)], [0, np.sin(first), np.cos(first)]])
    rest = about_x.T @ rotation
    angles = [first, np.arctan2(rest[0, 2], rest[2, 2]), np.arctan2(rest[1, 0], rest[1, 1])]
    axes = np.column_stack([about_x[:, 0], about_x[:, 1], rotation[:, 2]])
    if abs(rest[2, 2]) < 1e-12:  # the first and the last axis are one, and only the sum of their angles is known
        return angles, np.full_like(turns, np.nan)
    return angles, np.linalg.solve(axes, turns)
