"""Gama's `latitude` and `ellipsoid`: each station's vertical leans away from that at the network's centroid."""

import math
from collections.abc import Sequence

import numpy as np

from geojax.formats.gama.points import PLANE, Point

_SEMI_MAJOR_AXIS, _ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669437999  # WGS 84


class Tilt:
    """Corrections from given coordinates, on the sphere of the mean radius of curvature at a latitude."""

    def __init__(self, points: dict[str, Point], latitude: float) -> None:
        self._points = points
        placed = [point.coordinates[:2] for point in points.values() if point.has(PLANE) and point.status[PLANE]]
        self._centroid = np.array(placed or [[0, 0]], float).mean(axis=0).tolist()
        flattening = math.sqrt(1 - _ECCENTRICITY_SQUARED) / (1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2)
        self._radius = _SEMI_MAJOR_AXIS * flattening
        self.uncorrected_lines: list[int] = []

    def correction(self, line: int, ids: Sequence[str], *, of_zenith_angle: bool) -> float:
        """What turns a reading into the angle in the network's frame, in radians; 0 where coordinates are missing."""
        ends = [self._points[name].coordinates if name in self._points else [None] * 3 for name in ids]
        station, target = np.array(ends, float)
        east, north, rise = (target - station).tolist()
        lean_east, lean_north = ((station[:2] - self._centroid) / self._radius).tolist()
        level = math.hypot(east, north)
        if not level > 1e-6 or (math.isnan(rise) and not of_zenith_angle):
            self.uncorrected_lines.append(line)
            return 0.0
        if of_zenith_angle:
            return (lean_east * east + lean_north * north) / level
        return (lean_east * north - lean_north * east) * rise / level**2
