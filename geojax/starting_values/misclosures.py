"""How well the placed points of a figure fit their ties, and a small adjustment that makes them fit better."""

from collections.abc import Collection

import numpy as np

from geojax.linalg.cholesky import factorize
from geojax.linalg.pattern import Pattern
from geojax.solver.linearisation import wrapped
from geojax.starting_values.clues import NORTH, SLACK
from geojax.starting_values.figure import Figure
from geojax.starting_values.graph import Sight
from geojax.starting_values.medians import group_medians

_SMALL_SET = 50  # a larger set keeps its orientation, so that the work stays local


class Misclosures:
    """The ties between these points and any placed ones, as arrays: first the sights, then the distances."""

    def __init__(self, figure: Figure, points: Collection[int]) -> None:
        self.figure = figure
        sights, free_sets = _sights_at(figure, points)
        lengths = [
            (point, *length)
            for point in (points if figure.scaled else ())
            for length in figure.graph.lengths[point]
            if length.other in figure.positions and (point < length.other or length.other not in points)
        ]
        table = np.array([sight[:5] for sight in sights] + lengths, float).reshape(-1, 5)
        self.value, self.sigma, self.weight = table[:, 2:].T
        self.points, ends = np.unique(table[:, :2].astype(int), return_inverse=True)
        self.ends = ends.reshape(-1, 2)
        self.positions = np.array([figure.positions[point] for point in self.points.tolist()], complex)
        self.is_moved = np.array([point in points for point in self.points.tolist()], bool)
        self.sights = slice(len(sights))
        self.set_numbers, self.sets = np.unique(np.array([sight.set for sight in sights], int), return_inverse=True)
        self.is_free = np.isin(self.set_numbers, free_sets)
        votes = np.angle(self._lines()[self.sights]) - self.value[self.sights]
        self.orientations = group_medians(self.sets, votes, len(self.set_numbers), 2 * np.pi)
        held = self.set_numbers[~self.is_free].tolist()
        self.orientations[~self.is_free] = [figure.orientations[number].angle for number in held]

    def ratios(self) -> np.ndarray:
        """Each tie's misfit over the most that is no blunder."""
        errors, tolerances = self._errors()
        return np.abs(errors) / tolerances

    def cost(self) -> float:
        return float(self.weight @ np.log1p(self.ratios() ** 2))

    def squares(self) -> float:
        return float(self.weight @ (self._errors()[0] / self.sigma) ** 2)

    def adjust(self, steps: int = 2) -> None:
        """Move the points, and turn their sets, by reweighted Gauss-Newton."""
        moved, free = np.flatnonzero(self.is_moved), np.flatnonzero(self.is_free)
        if not len(moved):
            return
        size = 2 * len(moved) + len(free)
        point_columns, set_columns = np.full((len(self.points), 2), -1), np.full(len(self.is_free), -1)
        point_columns[moved] = np.arange(2 * len(moved)).reshape(-1, 2)
        set_columns[free] = np.arange(2 * len(moved), size)
        columns = np.column_stack([point_columns[self.ends].reshape(-1, 4), np.full(len(self.ends), -1)])
        columns[self.sights, 4] = set_columns[self.sets]
        pattern = Pattern(np.r_[np.repeat(np.arange(len(moved)), 2), len(moved) + np.arange(len(free))], [columns])
        for _ in range(steps):
            errors, tolerances = self._errors()
            roots = np.sqrt(self.weight / (1 + (errors / tolerances) ** 2)) / tolerances
            lines = self._lines()
            gradients = lines / np.abs(lines)
            gradients[self.sights] = 1j / lines[self.sights].conj()
            parts = [-gradients.real, -gradients.imag, gradients.real, gradients.imag, -np.ones(len(lines))]
            jacobian = np.column_stack(parts) * roots[:, None]
            right, diagonal = (
                np.bincount(columns.ravel() + 1, terms.ravel(), size + 1)[1:]
                for terms in (-jacobian * (errors * roots)[:, None], jacobian**2)
            )
            factor = factorize(pattern, pattern.assemble([jacobian[:, None]]), 1e-9 * diagonal, diagonal == 0)
            change = factor.solve(right)
            self.positions[moved] += change[: 2 * len(moved)].view(complex)
            self.orientations[free] += change[2 * len(moved) :]

    def store(self) -> None:
        """Give the figure the adjusted positions and orientations."""
        figure = self.figure
        figure.positions.update(zip(self.points.tolist(), self.positions.tolist(), strict=True))
        for number, angle in zip(self.set_numbers.tolist(), self.orientations.tolist(), strict=True):
            figure.orientations[number] = figure.orientations[number]._replace(angle=angle)
        figure.revisit(figure.waiting)

    def _lines(self) -> np.ndarray:
        lines = self.positions[self.ends[:, 1]] - self.positions[self.ends[:, 0]]
        return np.where(np.abs(lines) < 1e-6, 1e-6, lines)

    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        lines, sights = self._lines(), self.sights
        errors, tolerances = np.abs(lines) - self.value, SLACK * self.value + 0.01
        errors[sights] = wrapped(np.angle(lines[sights]) - self.orientations[self.sets] - self.value[sights], 2 * np.pi)
        tolerances[sights] = SLACK + np.minimum(0.01 / np.abs(lines[sights]), 0.05)
        return errors, tolerances + 4 * self.sigma


def _sights_at(figure: Figure, points: Collection[int]) -> tuple[list[Sight], list[int]]:
    """The sights between placed points that bear on these points, and the sets that are there whole."""
    graph, placed = figure.graph, figure.positions
    touching = [sight for point in points for sight in graph.sights_from[point]]
    touching += [sight for point in points for sight in graph.sights_to[point] if sight.station not in points]
    oriented = {sight.set for sight in touching} & figure.orientations.keys()
    largest = _SMALL_SET + len(points)
    free = {number for number in oriented if number != NORTH and len(graph.sets[number]) <= largest}
    held = oriented - free
    sights = [sight for number in sorted(free) for sight in graph.sets[number]]
    sights += [sight for sight in touching if sight.set in held]
    return [sight for sight in sights if sight.station in placed and sight.target in placed], list(free)
