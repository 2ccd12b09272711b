"""Starting coordinates for the points that have none."""

from dataclasses import dataclass

import numpy as np

from geojax.adjustment.starts.clues import clues_of
from geojax.adjustment.starts.consensus import Trust
from geojax.adjustment.starts.figure import Figure
from geojax.adjustment.starts.graph import Graph
from geojax.adjustment.starts.heights import carried_heights
from geojax.adjustment.starts.reductions import height_differences, horizontal_distances
from geojax.network.snapshot import Snapshot


@dataclass(frozen=True)
class Start:
    coordinates: np.ndarray  # (points, 3); NaN where neither given nor found
    warnings: list[str]
    reasons: dict[int, str]  # by point number; each completes "Point X is left out: ..."


def starting_coordinates(snapshot: Snapshot, *, distrust: bool = False) -> Start:
    """The given coordinates, and those that the observations lead to."""
    given = snapshot.points.coordinates
    needed = np.zeros(given.shape, bool)
    for batch in snapshot.batches:
        for points, argument in zip(batch.points.T, batch.kind.points, strict=True):
            needed[np.ix_(points[snapshot.rows.use[batch.rows].any(axis=1)], argument.axes)] = True
    if not np.isnan(given[needed]).any():
        return Start(given.copy(), [], {})
    clues = clues_of(snapshot, given)
    found = np.full((clues.point_count, 3), np.nan)
    found[: len(given)] = np.where(np.isnan(given), clues.positions, given)
    with np.errstate(all="ignore"):
        for _ in range(2):
            figure = Figure(Graph(len(found), clues.bearings, horizontal_distances(clues, found[:, 2])))
            figure.face_north()
            figure.place({k: complex(n, e) for k, (e, n, _) in enumerate(found.tolist()) if np.isfinite(e)})
            figure.grow(Trust.CONTESTED)
            for point, at in figure.positions.items():
                found[point, :2] = at.imag, at.real
            found[:, 2] = carried_heights(height_differences(clues, found[:, :2]), found[:, 2])
    found = found[: len(given)]
    lost = np.flatnonzero((np.isnan(found) & needed).any(axis=1)).tolist()
    return Start(found, [], dict.fromkeys(lost, "no starting value was found. Give it approximate coordinates"))
