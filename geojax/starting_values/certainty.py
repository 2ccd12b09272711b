"""Finds the coordinates that can have only one solution, since linear constructions lead to them from known ones.

Polar points, intersections of rays, free stations with distances and carried heights are of that kind. This only
saves work: what it does not vouch for is examined through the observation functions.
"""

import numpy as np

from geojax.geodesy.frame import EAST, UP
from geojax.network.snapshot import Snapshot
from geojax.starting_values.clues import NORTH, Clues, Ties
from geojax.starting_values.grid import clues_of
from geojax.starting_values.parts import connected

_SWEEPS = 30  # each reaches one construction further; a traverse or a mesh with distances takes one
_GOOD_CUT = 0.1  # the sine of the angle between two rays


def certain_coordinates(snapshot: Snapshot, coordinates: np.ndarray, known: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(points, 3): the `known` ones of the adjusted coordinates, and those that a mask of rows ties to them."""
    clues = clues_of(snapshot.with_rows(value=np.where(rows, snapshot.rows.value, np.nan)), coordinates)
    count, frames = clues.point_count, clues.point_count - len(known)
    certain = np.vstack([known | np.isfinite(clues.positions), np.zeros((frames, 3), bool)])
    plane = np.r_[coordinates[:, 1] + 1j * coordinates[:, 0], np.full(frames, np.nan)]
    rays, zeniths = _Rays(clues), clues.zeniths
    has_length = np.isin(zeniths.lines(), np.r_[clues.distances.lines(), clues.slope_distances.lines()])
    for _ in range(_SWEEPS):
        before = certain.sum()
        certain[:, :UP] = rays.reach(certain[:, EAST], plane)[:, None]
        carrying = zeniths.take(has_length | (certain[zeniths.first, EAST] & certain[zeniths.second, EAST]))
        if len(carrying) or len(clues.rises):
            levelled = connected(count, [_ends(clues.rises), _ends(carrying)])
            certain[:, UP] = np.isin(levelled, levelled[certain[:, UP]])
        if certain.sum() == before or (certain[: len(known)] | np.isnan(coordinates)).all():
            break
    return certain[: len(known)]


class _Rays:
    """Sets of bearings that share a line turn together, as a *bundle*. Its lines with a length form rigid *bodies*."""

    def __init__(self, clues: Clues) -> None:
        self.bearings = bearings = clues.bearings
        lines, line = np.unique(bearings.lines(), return_inverse=True)
        sets = bearings.set.max(initial=NORTH) + 1
        bundles = connected(sets + len(lines), [np.column_stack([bearings.set, sets + line])])
        self.bundle, self.north = bundles[bearings.set].astype(np.int64), bundles[NORTH]
        sloped = clues.slope_distances.lines()
        reduced = sloped[np.isin(sloped, np.r_[clues.zeniths.lines(), clues.rises.lines()])]
        has_length = np.isin(lines, np.r_[clues.distances.lines(), reduced])[line]
        # A point may belong to several bodies, once for each bundle.
        members = (self.bundle[:, None] * clues.point_count + _ends(bearings))[has_length]
        members, sides = np.unique(members, return_inverse=True)
        self.body = connected(len(members), [sides.reshape(-1, 2)])
        self.member_bundle, self.member = np.divmod(members, clues.point_count)

    def reach(self, certain: np.ndarray, plane: np.ndarray) -> np.ndarray:
        """(points,) the certain positions, and those that one more construction leads to."""
        first, second, certain = self.bearings.first, self.bearings.second, certain.copy()
        anchors = np.bincount(self.body, certain[self.member])[self.body]
        oriented = np.r_[self.north, self.bundle[certain[first] & certain[second]], self.member_bundle[anchors > 1]]
        certain[self.member[(anchors > 0) & np.isin(self.member_bundle, oriented)]] = True
        is_ray = np.isin(self.bundle, oriented) & (certain[first] != certain[second])
        target, sight = np.where(certain[first], second, first)[is_ray], (plane[second] - plane[first])[is_ray]
        # Doubled bearings add up to their number only if the rays are parallel.
        doubled = np.zeros(len(certain), complex)
        np.add.at(doubled, target, np.exp(2j * np.angle(sight)))
        return certain | (np.abs(doubled) < np.bincount(target, minlength=len(certain)) * np.sqrt(1 - _GOOD_CUT**2))


def _ends(ties: Ties) -> np.ndarray:
    return np.column_stack([ties.first, ties.second])
