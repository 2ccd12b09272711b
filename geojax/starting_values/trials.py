"""Sets up small problems for `descend`: their unknowns, and random starts for them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geojax.network.snapshot import Snapshot
from geojax.solver.linearisation import state_of
from geojax.starting_values.consensus import DECISIVE
from geojax.starting_values.multistart import Stack, descend
from geojax.starting_values.parameters import fitted_parameters

Problem = tuple[tuple[int, int], ...]  # observations, by batch and position

MOST_UNKNOWNS = 40
_RUNS_AT_ONCE = 8192


@dataclass(frozen=True)
class Answer:
    """The best solutions of a problem, as far as they fit alike."""

    problem: Problem
    slots: np.ndarray  # (n,) of the coordinates that it lacks
    values: np.ndarray  # (solutions, n), the best first
    sigmas: np.ndarray  # (n,); infinite where the observations do not hold the coordinate
    fits_well: bool
    lead: float  # of the best cost over that of the next different solution


@dataclass(frozen=True)
class _Layout:
    problem: Problem
    touched: np.ndarray  # slots
    unknowns: np.ndarray  # slots
    redundancy: int


class Trials:
    """Problems at the present coordinates. Parameters that placed points settle count as known."""

    def __init__(
        self, snapshot: Snapshot, coordinates: np.ndarray, roughness: np.ndarray, slots: list[np.ndarray]
    ) -> None:
        self.snapshot, self.coordinates, self.slots = snapshot, coordinates.copy(), slots
        parameters, is_open = fitted_parameters(snapshot, coordinates)
        self.state, self.is_unknown = state_of(coordinates, parameters), state_of(np.isnan(coordinates), is_open)
        self.roughness = state_of(roughness, np.zeros(len(parameters)))
        self.rng = np.random.default_rng(0)

    def answers(self, problems: list[Problem], start_count: int, defect: int = 0) -> Iterator[Answer]:
        """Of the problems that are small enough, and have no more than `defect` equations too few."""
        by_size = defaultdict(list)
        for layout in map(self._layout, problems):
            if layout.redundancy >= -defect and len(layout.unknowns) <= MOST_UNKNOWNS:
                by_size[len(layout.unknowns)].append(layout)
        step = _RUNS_AT_ONCE // start_count
        for group in (same[first : first + step] for same in by_size.values() for first in range(0, len(same), step)):
            starts, reaches = zip(*(self._starts(layout, start_count) for layout in group), strict=True)
            stacks = self._stacks(group, start_count)
            found = descend(self.snapshot, self.state, self.roughness, stacks, np.stack(starts, axis=1))
            for index, layout in enumerate(group):
                costs, own = found.costs[:, index], layout.unknowns < self.coordinates.size
                best = np.argsort(costs)[: (costs < costs.min() + DECISIVE).sum()]
                if len(best):
                    sigmas = _sigmas(found.normals[best[0], index])[own]
                    sigmas[~(sigmas < 0.1 * reaches[index])] = np.inf
                    values, fits_well = found.values[best, index][:, own], bool(costs.min() < len(layout.problem))
                    differs = (np.abs(found.values[:, index, own] - values[0]) > 3 * sigmas + 1e-3).any(axis=1)
                    lead = float(costs[differs].min(initial=np.inf) - costs.min())
                    yield Answer(layout.problem, layout.unknowns[own], values, sigmas, fits_well, lead)

    def _layout(self, problem: Problem) -> _Layout:
        touched = np.unique(np.concatenate([self.slots[number][member] for number, member in problem]))
        unknowns = touched[self.is_unknown[touched]]
        equations = sum(self.snapshot.batches[number].kind.width for number, _ in problem)
        return _Layout(problem, touched, unknowns, equations - len(unknowns))

    def _starts(self, layout: _Layout, count: int) -> tuple[np.ndarray, float]:
        """(count, unknowns) values scattered round the problem's known points, and the size of that figure."""
        size = self.coordinates.size
        near = self.coordinates[np.unique(layout.touched[layout.touched < size] // 3)]
        known = np.isfinite(near)
        centre = np.where(known, near, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        reach = float(np.abs(np.where(known, near - centre, 0)).max())
        radii = self.rng.permutation(reach * np.geomspace(0.1, 4, count) if reach else np.geomspace(1, 1e4, count))
        starts = np.tile(self.state[layout.unknowns], (count, 1))
        for column, slot in enumerate(layout.unknowns.tolist()):
            if slot < size:
                starts[:, column] = centre[slot % 3] + radii * self.rng.normal(size=count)
            elif (quantity := self.snapshot.parameters.quantities[slot - size]) and quantity.period:
                starts[1:, column] = self.rng.uniform(0, quantity.period, count - 1)
        return starts, max(reach, 1000.0)

    def _stacks(self, layouts: list[_Layout], start_count: int) -> list[Stack]:
        entries, starts = defaultdict(list), np.arange(start_count)
        for index, layout in enumerate(layouts):
            left_out = np.where((starts % 4 > 0) & (layout.redundancy > 1), starts // 4 % len(layout.problem), -1)
            for rank, (number, member) in enumerate(layout.problem):
                slots = self.slots[number][member]
                columns = np.where(self.is_unknown[slots], layout.unknowns.searchsorted(slots), -1)
                entries[number].append((member, index, left_out == rank, columns))
        stacks = []
        for number, listed in entries.items():
            members, indices, skipped, columns = map(np.array, zip(*listed, strict=True))
            stacks.append(Stack(self.snapshot.batches[number].take(members), indices, skipped.T, columns))
        return stacks


def _sigmas(normal: np.ndarray) -> np.ndarray:
    scales = np.sqrt(normal.diagonal()) + 1e-100
    inflations = np.linalg.inv(normal / np.outer(scales, scales) + 1e-13 * np.eye(len(scales))).diagonal()
    return np.where(inflations < 1e11, np.sqrt(inflations) / scales, np.inf)
