"""A fitted transformation as a matrix and a shift, with the errors of both."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.errors import NoSolutionError, listing
from geojax.network.records import Batch
from geojax.solver.linearisation import linearise
from geojax.transformation.helmert import scale_of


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

    def parameters(self, labels: tuple[str, ...]) -> list[dict[str, Any]]:
        """Shifts at the centroid, translations at the origin, rotations and scale, in metres and radians."""
        size, factor = len(self.matrix), scale_of(self.matrix)
        origin = np.zeros((1, size))
        change = np.einsum("ijk,jl->ilk", self.matrix_errors, np.linalg.inv(self.matrix))
        if size == 2:
            names, angles, turns = ["rotation"], [np.arctan2(self.matrix[1, 0], self.matrix[0, 0])], change[1, :1]
        else:
            names = [f"rotation_{label}" for label in labels]
            angles, turns = _angles(self.matrix / factor, change[[2, 0, 1], [1, 2, 0]])
        groups = [
            ([f"shift_{label}" for label in labels[:size]], self.image - self.centroid, self.image_errors, "m"),
            ([f"translation_{label}" for label in labels[:size]], self(origin)[0], self.errors(origin)[0], "m"),
            (names, angles, turns, "rad"),
            (["scale"], [factor - 1], [factor * np.trace(change) / size], ""),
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
