"""What each row says about its points, fixed ones too. Loops and triangles are recognised by this, not by the type."""

from dataclasses import dataclass

import numpy as np

from geojax.geodesy.frame import AXES
from geojax.solver.linearisation import linearise
from geojax.solver.problem import Problem


@dataclass(frozen=True)
class Condition:
    """A sum of observations that the unknowns do not change. Its unit is that of its first row."""

    kind: str
    points: list[int]
    rows: list[int]  # the problem's
    coefficients: list[float]  # of the values in metres and radians


@dataclass(frozen=True)
class Gradients:
    """The m used rows of one type with p points and k parameters, per metre or radian."""

    rows: np.ndarray  # (m,) the problem's
    points: np.ndarray  # (m, p)
    by_points: np.ndarray  # (m, p, 3)
    parameters: np.ndarray  # (m, k)
    by_parameters: np.ndarray  # (m, k); 0 for one that is held


def gradients_of(problem: Problem, state: np.ndarray) -> list[Gradients]:
    """One entry for each type that has points."""
    found = []
    for part in problem.parts:
        batch, kind = part.batch, part.batch.kind
        if not kind.points:
            continue
        jacobian = linearise(kind, state[part.slots], batch.constants)[1]
        jacobian = jacobian.reshape(-1, jacobian.shape[2])[part.used]
        points, parameters = (np.repeat(of, kind.width, axis=0)[part.used] for of in (batch.points, batch.parameters))
        places = [(position, axis) for position, point in enumerate(kind.points) for axis in point.axes]
        by_points = np.zeros((*points.shape, len(AXES)))
        positions, axes = np.transpose(places)
        by_points[:, positions, axes] = jacobian[:, : len(places)]
        by_parameters = jacobian[:, len(places) :] * ~problem.snapshot.parameters.fixed[parameters]
        rows = np.arange(part.span.start, part.span.stop)
        found.append(Gradients(rows, points, by_points, parameters, by_parameters))
    return found
