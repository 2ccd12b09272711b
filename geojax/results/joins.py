"""Joins: the adjusted bearing, distance and height difference between points that an observation connects."""

from typing import Any

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.geodesy.frame import EAST, UP
from geojax.results.columns import as_rows
from geojax.solver.problem import Problem

MOST_OBSERVATIONS = 20_000  # nobody reads the joins of a larger network, and `derive` gives any one of them


def connected_pairs(problem: Problem, axis: int) -> np.ndarray:
    """(m, 2): each station with each point that a used observation joins to it along this axis, once, as first met."""
    pairs, rows = [np.zeros((0, 2), int)], [np.zeros(0, int)]
    for batch in (part.batch for part in problem.parts):
        ends = [place for place, point in enumerate(batch.kind.points) if axis in point.axes]
        pairs += [batch.points[:, [ends[0], end]] for end in ends[1:]]
        rows += [batch.rows[:, 0]] * len(ends[1:])
    found = np.concatenate(pairs)[np.argsort(np.concatenate(rows), kind="stable")]
    found = found[found[:, 0] != found[:, 1]]
    _, firsts = np.unique(found.min(axis=1) * problem.layout.point_count + found.max(axis=1), return_index=True)
    return found[np.sort(firsts)]


def difference_covariances(adjustment: Adjustment, pairs: np.ndarray, axes: slice) -> np.ndarray:
    """(m, d, d) of the second point less the first, on the result's scale, for `connected_pairs`."""
    start, end = adjustment.layout.coordinates(adjustment.problem.column_of)[:, axes][pairs.T]

    def block(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return adjustment.cofactors.entries(first[:, :, None], second[:, None, :])

    across = block(start, end)
    return adjustment.scale**2 * (block(start, start) + block(end, end) - across - across.mT)


def join_entries(adjustment: Adjustment) -> list[dict[str, Any]] | None:
    """The JSON's `joins`, in the grid. None if they were left out."""
    problem = adjustment.problem
    if adjustment.assessment is None or len(problem.rows) > MOST_OBSERVATIONS:
        return None
    coordinates, ids = adjustment.layout.coordinates(adjustment.solution.at.state), adjustment.snapshot.points.ids
    joins: dict[frozenset[int], dict[str, Any]] = {}
    pairs = connected_pairs(problem, EAST)
    sights = np.diff(coordinates[pairs, :UP], axis=1)[:, 0]
    distance = np.linalg.norm(sights, axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):  # a plumb line has no bearing
        along = sights / distance[:, None]
        gradients = np.stack([along[:, ::-1] * [1, -1] / distance[:, None], along], axis=1)
    variances = np.einsum("mki,mij,mkj->km", gradients, difference_covariances(adjustment, pairs, slice(UP)), gradients)
    plane = {"bearing": np.arctan2(*along.T) % (2 * np.pi), "distance": distance}
    plane |= dict(zip(("sigma_bearing", "sigma_distance"), np.sqrt(variances.clip(0)), strict=True))
    for (start, end), row in zip(pairs.tolist(), as_rows(plane), strict=True):
        joins[frozenset((start, end))] = {"from": ids[start], "to": ids[end], **row, "rise": None, "sigma_rise": None}
    pairs = connected_pairs(problem, UP)
    sigmas = np.sqrt(difference_covariances(adjustment, pairs, slice(UP, None))[:, 0, 0].clip(0))
    for (start, end), sigma in zip(pairs.tolist(), sigmas.tolist(), strict=True):
        join = joins.setdefault(frozenset((start, end)), {"from": ids[start], "to": ids[end]} | dict.fromkeys(plane))
        rise = float(coordinates[end, UP] - coordinates[start, UP])
        join |= {"rise": rise if join["from"] == ids[start] else -rise, "sigma_rise": sigma}
    return list(joins.values())
