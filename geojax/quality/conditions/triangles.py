"""Triangles whose three angles are observed, each as an angle or as two bearings in one frame."""

from collections import defaultdict

import numpy as np

from geojax.quality.conditions.gradients import Condition, Gradients

_Terms = list[tuple[int, float]]  # rows with their signs


class _Corners:
    """The observed angles. Of repeated ones, the first by `rank` serves."""

    def __init__(self, gradients: list[Gradients], plane: np.ndarray, rank: np.ndarray) -> None:
        self._angles: dict[tuple[int, int, int], _Terms] = {}
        self._bearings: dict[tuple[int, int], dict[tuple, tuple[int, float]]] = defaultdict(dict)
        self.targets: dict[int, set[int]] = defaultdict(set)
        found = [entry for part in gradients for entry in _angular_rows(part, plane)]
        for row, sign, (station, target, *backsight), frame in sorted(found, key=lambda entry: rank[entry[0]]):
            if not backsight:
                self._bearings[station, target].setdefault(frame, (row, sign))
            elif not frame:
                self._angles.setdefault((station, backsight[0], target), [(row, sign)])
                self._angles.setdefault((station, target, backsight[0]), [(row, -sign)])
            self.targets[station].update([target, *backsight])

    def angle(self, station: int, backsight: int, target: int) -> _Terms:
        """The rows that add up to the clockwise angle, if there are any."""
        if terms := self._angles.get((station, backsight, target)):
            return terms
        backsights = self._bearings.get((station, backsight), {})
        for frame, term in self._bearings.get((station, target), {}).items():
            if frame in backsights:
                return [term, (backsights[frame][0], -backsights[frame][1])]
        return []


def triangles(gradients: list[Gradients], coordinates: np.ndarray, rank: np.ndarray) -> list[Condition]:
    """The sums of the inner angles, with the points clockwise. `rank` orders the rows, to break ties."""
    corners = _Corners(gradients, coordinates[:, :2], rank)
    targets, (east, north) = dict(corners.targets), coordinates[:, :2].T.tolist()
    found = []
    for first, seen in targets.items():
        for second in sorted(point for point in seen if point > first):
            for third in sorted(point for point in seen & targets.get(second, set()) if point > second):
                along, up = east[second] - east[first], north[second] - north[first]
                is_clockwise = along * (north[third] - north[first]) < up * (east[third] - east[first])
                a, b, c = (first, second, third) if is_clockwise else (first, third, second)
                angles = [corners.angle(a, b, c), corners.angle(b, c, a), corners.angle(c, a, b)]
                if all(angles):
                    rows, signs = zip(*angles[0], *angles[1], *angles[2], strict=True)
                    found.append(Condition("triangle", [a, b, c], list(rows), list(signs)))
    return found


def _angular_rows(part: Gradients, plane: np.ndarray) -> list[tuple[int, float, list[int], tuple]]:
    """The rows that change as ± a bearing does, or as ± the difference of two: with sign, points and frame."""
    count = part.points.shape[1]
    if count not in (2, 3):
        return []
    sights = plane[part.points[:, 1:]] - plane[part.points[:, :1]]
    expected = np.zeros_like(part.by_points)
    with np.errstate(invalid="ignore", divide="ignore"):
        expected[:, 1:, :2] = sights[:, :, ::-1] * [1, -1] / (sights**2).sum(axis=2, keepdims=True)
        expected[:, 2:] *= -1
        expected[:, 0] = -expected.sum(axis=1)
        sign = np.sign((expected * part.by_points).sum(axis=(1, 2)))
        gap = np.abs(sign[:, None, None] * part.by_points - expected).max(axis=(1, 2))
        fits = gap < 1e-9 * np.abs(expected).max(axis=(1, 2))
    slopes = np.round(sign[:, None] * part.by_parameters, 9)
    columns = (column[fits].tolist() for column in (part.rows, sign, part.points, part.parameters, slopes))
    return [
        (row, side, points, tuple(pair for pair in zip(parameters, by_parameters, strict=True) if pair[1]))
        for row, side, points, parameters, by_parameters in zip(*columns, strict=True)
    ]
