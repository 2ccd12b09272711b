"""Sets up small problems for `descend`: their unknowns, and random starts for them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geojax.network.snapshot import Snapshot
from geojax.starting_values.consensus import DECISIVE
from geojax.starting_values.multistart import Stack, descend
from geojax.starting_values.parameters import fitted_parameters
from geojax.units import ROTATION_VECTOR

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
class _Setup:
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
        self.layout = layout = snapshot.layout
        self.state, self.roughness = layout.state(coordinates, parameters), layout.state(roughness, 0.0)
        self.is_unknown = layout.state(np.isnan(coordinates), is_open)
        self.rng = np.random.default_rng(0)

    def answers(self, problems: list[Problem], start_count: int, defect: int = 0) -> Iterator[Answer]:
        """Of the problems that are small enough, and have no more than `defect` equations too few."""
        by_size = defaultdict(list)
        for setup in map(self._setup, problems):
            if setup.redundancy >= -defect and len(setup.unknowns) <= MOST_UNKNOWNS:
                by_size[len(setup.unknowns)].append(setup)
        step = _RUNS_AT_ONCE // start_count
        for group in (same[first : first + step] for same in by_size.values() for first in range(0, len(same), step)):
            starts, reaches = zip(*(self._starts(setup, start_count) for setup in group), strict=True)
            stacks = self._stacks(group, start_count)
            found = descend(self.snapshot, self.state, self.roughness, stacks, np.stack(starts, axis=1))
            for index, setup in enumerate(group):
                costs, own = found.costs[:, index], self.layout.is_coordinate(setup.unknowns)
                best = np.argsort(costs)[: (costs < costs.min() + DECISIVE).sum()]
                if len(best):
                    sigmas = _sigmas(found.normals[best[0], index])[own]
                    sigmas[~(sigmas < 0.1 * reaches[index])] = np.inf
                    values, fits_well = found.values[best, index][:, own], bool(costs.min() < len(setup.problem))
                    differs = (np.abs(found.values[:, index, own] - values[0]) > 3 * sigmas + 1e-3).any(axis=1)
                    lead = float(costs[differs].min(initial=np.inf) - costs.min())
                    yield Answer(setup.problem, setup.unknowns[own], values, sigmas, fits_well, lead)

    def _setup(self, problem: Problem) -> _Setup:
        touched = np.unique(np.concatenate([self.slots[number][member] for number, member in problem]))
        unknowns = touched[self.is_unknown[touched]]
        equations = sum(self.snapshot.batches[number].kind.width for number, _ in problem)
        return _Setup(problem, touched, unknowns, equations - len(unknowns))

    def _starts(self, setup: _Setup, count: int) -> tuple[np.ndarray, float]:
        """(count, unknowns) values scattered round the problem's known points, and the size of that figure."""
        layout = self.layout
        near = self.coordinates[np.unique(layout.point_of(setup.touched[layout.is_coordinate(setup.touched)]))]
        known = np.isfinite(near)
        centre = np.where(known, near, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        reach = float(np.abs(np.where(known, near - centre, 0)).max())
        radii = self.rng.permutation(reach * np.geomspace(0.1, 4, count) if reach else np.geomspace(1, 1e4, count))
        starts = np.tile(self.state[setup.unknowns], (count, 1))
        for column, slot in enumerate(setup.unknowns.tolist()):
            if layout.is_coordinate(slot):
                starts[:, column] = centre[layout.axis_of(slot)] + radii * self.rng.normal(size=count)
            elif (quantity := self.snapshot.parameters.quantities[layout.parameter_of(slot)]) and quantity.period:
                starts[1:, column] = self.rng.uniform(0, quantity.period, count - 1)
            elif quantity == ROTATION_VECTOR:  # this cube holds most attitudes, and none near a full turn
                starts[1:, column] = self.rng.uniform(-2.5, 2.5, count - 1)
        return starts, max(reach, 1000.0)

    def _stacks(self, setups: list[_Setup], start_count: int) -> list[Stack]:
        entries, starts = defaultdict(list), np.arange(start_count)
        for index, setup in enumerate(setups):
            left_out = np.where((starts % 4 > 0) & (setup.redundancy > 1), starts // 4 % len(setup.problem), -1)
            for rank, (number, member) in enumerate(setup.problem):
                slots = self.slots[number][member]
                columns = np.where(self.is_unknown[slots], setup.unknowns.searchsorted(slots), -1)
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
