"""Brings the clues of a network with a CRS into its grid, where the search works as in a flat one."""

from dataclasses import replace

import numpy as np

from geojax.geodesy.frame import EAST, NORTH, UP
from geojax.geodesy.patches import GEOID_HEIGHT, HELD_HEIGHT, place_at, scale_and_convergence
from geojax.network.earth import patches_at
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.observations.arguments import View
from geojax.observations.rules import Clue
from geojax.starting_values.clues import Clues, Ties, gathered, joined, stated_clues
from geojax.starting_values.heights import carried_heights
from geojax.starting_values.medians import group_medians


def clues_of(snapshot: Snapshot, coordinates: np.ndarray) -> Clues:
    """What the observations say, in the network's grid, given these (points, 3) coordinates."""
    stated = stated_clues(snapshot, coordinates)
    if not snapshot.is_curved:
        return gathered(snapshot, stated, np.ones(len(coordinates)))
    reduced = _GridReduction(snapshot, coordinates, stated)
    return gathered(snapshot, [(batch, reduced(batch, clue)) for batch, clue in stated], reduced.scales)


class _GridReduction:
    """A clue is in the frame in which its type sees its first point. This knows roughly where the points are.

    Attributes:
        scales: (points,) the grid's scale factors.
    """

    def __init__(self, snapshot: Snapshot, trusted: np.ndarray, clues: list[tuple[Batch, Clue]]) -> None:
        assert snapshot.projection is not None
        self._projection, self._clues, self._count = snapshot.projection, clues, len(trusted)
        longitude, latitude = self._observed(View.ELLIPSOID)[:, :UP].T
        self._by_angles = self._projection.to_grid(latitude, longitude)
        rough = np.where(np.isnan(trusted), snapshot.points.coordinates, trusted)
        for observed in (self._observed(View.GRID), np.column_stack([self._by_angles, rough[:, UP]])):
            rough = np.where(np.isnan(rough), observed, rough)
        geocentric = self._observed(View.GEOCENTRIC)
        if np.isfinite(rough[:, EAST]).any():
            patches = patches_at(snapshot, rough)
            given = place_at(patches, rough[:, EAST], rough[:, NORTH], patches[:, HELD_HEIGHT], np).position
            geocentric = np.where(np.isnan(geocentric), given, geocentric)
        self._geocentric = np.column_stack(
            [carried_heights(self._steps(axis), geocentric[:, axis]) for axis in range(3)]
        )
        is_reached = np.isfinite(self._geocentric).all(axis=1)
        if len(reached := self._geocentric[is_reached]):  # the others are taken to be at the most central point
            self._geocentric[~is_reached] = reached[np.abs(reached - np.median(reached, axis=0)).sum(axis=1).argmin()]
        rough[:, :UP] = self._projection.from_geocentric(self._geocentric)[:, :UP]
        patches = patches_at(snapshot, rough)
        self._geoid_heights = patches[:, GEOID_HEIGHT]
        self.scales, self._convergences = scale_and_convergence(patches, rough[:, :UP])

    def __call__(self, batch: Batch, clue: Clue) -> Clue:
        """The clue in the grid. Slope distances and zenith angles stay as they are."""
        kind, value, first = batch.kind, np.array(clue.value), batch.points[:, 0]
        view, geoid_heights = kind.points[0].view, self._geoid_heights[batch.points]
        if not kind.is_curved or view is View.GRID:
            return clue
        if clue.kind == "bearing":
            value -= self._convergences[first]
        elif clue.kind == "distance":
            value *= self.scales[first]
        elif clue.kind == "position" and view is not View.HORIZON:
            if view is View.GEOCENTRIC:
                value = self._projection.from_geocentric(value)
            else:
                value[:, :UP] = np.where(np.isnan(value[:, :UP]).all(axis=1)[:, None], np.nan, self._by_angles[first])
            value[:, UP] -= geoid_heights[:, 0]
        elif clue.kind == "offset" and view is View.GEOCENTRIC:
            start = self._geocentric[first]
            value = self._projection.from_geocentric(start + value) - self._projection.from_geocentric(start)
            value[:, UP] -= geoid_heights[:, 1] - geoid_heights[:, 0]
        elif clue.kind == "offset":
            turned = (value[:, :UP] @ [1, 1j]) * self.scales[first] * np.exp(1j * self._convergences[first])
            value[:, EAST], value[:, NORTH] = turned.real, turned.imag
        return replace(clue, value=value)

    def _of(self, kind: str, view: View) -> list[tuple[Batch, np.ndarray]]:
        return [
            (batch, np.asarray(clue.value))
            for batch, clue in self._clues
            if clue.kind == kind and (batch.kind.points[0].view if batch.kind.is_curved else View.GRID) is view
        ]

    def _observed(self, view: View) -> np.ndarray:
        """(points, 3) positions that are observed in this view, or NaN."""
        found = self._of("position", view)
        points = np.concatenate([np.zeros(0, int), *(batch.points[:, 0] for batch, _ in found)])
        values = np.concatenate([np.zeros((0, 3)), *(value for _, value in found)])
        periods = (2 * np.pi if view is View.ELLIPSOID else None, None, None)
        return np.column_stack(
            [group_medians(points, values[:, axis], self._count, periods[axis]) for axis in range(3)]
        )

    def _steps(self, axis: int) -> Ties:
        """The baselines along one geocentric axis, which are carried from point to point as heights are."""
        steps = []
        for batch, value in self._of("offset", View.GEOCENTRIC):
            (first, second), none = batch.points.T[:2].astype(np.int64), np.zeros(len(value))
            steps.append(Ties(first, second, value[:, axis], none, none + 1, none.astype(np.int64), none))
        return joined(steps)
