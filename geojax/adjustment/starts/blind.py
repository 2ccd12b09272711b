"""The search that needs no clues: single points, or small clusters of them, fitted from many random starts."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from geojax.adjustment.starts.consensus import DECISIVE
from geojax.adjustment.starts.multistart import Solutions, Stack, descend
from geojax.adjustment.starts.parameters import fitted_parameters
from geojax.adjustment.starts.parts import connected
from geojax.network.snapshot import Snapshot
from geojax.solver.linearisation import slots_of, state_of

_MOST_UNKNOWNS = 40
_STARTS, _CLUSTER_STARTS = 32, 192
_RUNS_AT_ONCE = 8192

_Problem = list[tuple[int, int]]  # observations, by batch and position


class BlindSearch:
    """It fills in `coordinates`, and notes in `mirrors` the (2, 3) positions of points that have two."""

    def __init__(self, snapshot: Snapshot, coordinates: np.ndarray) -> None:
        self.snapshot, self.coordinates = snapshot, coordinates
        self.mirrors: dict[int, np.ndarray] = {}
        self.slots = [slots_of(batch, len(coordinates)) for batch in snapshot.batches]
        self.usable = [np.isfinite(snapshot.rows.value[batch.rows]).any(axis=1) for batch in snapshot.batches]
        # The search in the plane and the heights have made the most of all other types.
        self.is_novel = [
            batch.kind.start is None or any(len(point.axes) == 3 for point in batch.kind.points)
            for batch in snapshot.batches
        ]
        self._tried: set[tuple[tuple[int, int], ...]] = set()
        self._rng = np.random.default_rng(0)

    def advance(self, undecided: Collection[int]) -> bool:
        """Place what can be placed, and say whether there was any. `undecided` points are known to have mirrors."""
        before = np.isnan(self.coordinates).sum()
        while self._solve(self._single_points(), _STARTS):
            pass
        if np.isnan(self.coordinates).sum() == before:
            self._solve(self._clusters(undecided), _CLUSTER_STARTS)
        return bool(np.isnan(self.coordinates).sum() < before)

    def _lacking(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each batch, the observations that lack coordinates, and for each slot the point that does, or -1."""
        missing = state_of(np.isnan(self.coordinates), np.zeros(len(self.snapshot.parameters.values), bool))
        members = [
            np.flatnonzero(missing[slots].any(axis=1) & ok) for slots, ok in zip(self.slots, self.usable, strict=True)
        ]
        return [
            (chosen, np.where(missing[slots[chosen]], slots[chosen] // 3, -1))
            for chosen, slots in zip(members, self.slots, strict=True)
        ]

    def _single_points(self) -> list[_Problem]:
        problems = defaultdict(list)
        for number, (members, points) in enumerate(self._lacking()):
            last = points.max(axis=1)
            alone = ((points < 0) | (points == last[:, None])).all(axis=1)
            for point, member in zip(last[alone].tolist(), members[alone].tolist(), strict=True):
                problems[point].append((number, member))
        return [problem for problem in problems.values() if self._has_novelty(problem)]

    def _clusters(self, undecided: Collection[int]) -> list[_Problem]:
        """Points that hang together by observations, or by parameters that no placed point settles."""
        lacking, count = self._lacking(), len(self.coordinates)
        links = [points for _, points in lacking]
        is_open = np.isnan(self.snapshot.parameters.values)
        for batch, usable, (members, _) in zip(self.snapshot.batches, self.usable, lacking, strict=True):
            is_open[np.delete(batch.parameters, np.r_[members, np.flatnonzero(~usable)], axis=0)] = False
        for number, (batch, (members, points)) in enumerate(zip(self.snapshot.batches, lacking, strict=True)):
            parameters = batch.parameters[members]
            links[number] = np.column_stack([points, np.where(is_open[parameters], count + parameters, -1)])
        parts = connected(count + len(is_open), links)
        problems = defaultdict(list)
        for number, (members, points) in enumerate(lacking):
            for part, member in zip(parts[points.max(axis=1)].tolist(), members.tolist(), strict=True):
                problems[part].append((number, member))
        sizes, barred = np.bincount(parts[:count]), set(parts[list(undecided)].tolist())
        return [
            problem
            for part, problem in problems.items()
            if 1 < sizes[part] <= _MOST_UNKNOWNS and (part not in barred or self._has_novelty(problem))
        ]

    def _has_novelty(self, problem: _Problem) -> bool:
        return any(self.is_novel[number] for number, _ in problem)

    def _solve(self, problems: list[_Problem], start_count: int) -> bool:
        problems = [problem for problem in problems if tuple(problem) not in self._tried]
        if not problems:
            return False
        self._tried.update(map(tuple, problems))
        parameters, is_open = fitted_parameters(self.snapshot, self.coordinates)
        state, is_unknown = state_of(self.coordinates, parameters), state_of(np.isnan(self.coordinates), is_open)
        by_size = defaultdict(list)
        for problem in problems:
            touched = np.unique(np.concatenate([self.slots[number][member] for number, member in problem]))
            unknowns = touched[is_unknown[touched]]
            equations = sum(self.snapshot.batches[number].kind.width for number, _ in problem)
            if len(unknowns) <= min(equations, _MOST_UNKNOWNS):
                by_size[len(unknowns)].append((problem, unknowns, touched))
        before, step = np.isnan(self.coordinates).sum(), _RUNS_AT_ONCE // start_count
        for group in (same[first : first + step] for same in by_size.values() for first in range(0, len(same), step)):
            starts, reaches = zip(*(self._starts(state, *entry[1:], start_count) for entry in group), strict=True)
            stacks = self._stacks([entry[:2] for entry in group], is_unknown)
            solutions = descend(self.snapshot, state, stacks, np.stack(starts, axis=1))
            for index, (_, unknowns, _) in enumerate(group):
                self._accept(solutions, index, unknowns, reaches[index])
        return bool(np.isnan(self.coordinates).sum() < before)

    def _starts(
        self, state: np.ndarray, unknowns: np.ndarray, touched: np.ndarray, count: int
    ) -> tuple[np.ndarray, float]:
        """(count, unknowns) values scattered round the problem's known points, and the size of that figure."""
        near = self.coordinates[np.unique(touched[touched < self.coordinates.size] // 3)]
        known = np.isfinite(near)
        centre = np.where(known, near, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        reach = float(np.abs(np.where(known, near - centre, 0)).max())
        radii = reach * np.geomspace(0.1, 4, count) if reach else np.geomspace(1, 1e4, count)
        starts = np.tile(state[unknowns], (count, 1))
        for column, slot in enumerate(unknowns.tolist()):
            if slot < self.coordinates.size:
                starts[:, column] = centre[slot % 3] + radii * self._rng.normal(size=count)
            elif (quantity := self.snapshot.parameters.quantities[slot - self.coordinates.size]) and quantity.period:
                starts[1:, column] = self._rng.uniform(0, quantity.period, count - 1)
        return starts, reach or 100.0

    def _stacks(self, problems: list[tuple[_Problem, np.ndarray]], is_unknown: np.ndarray) -> list[Stack]:
        entries = defaultdict(list)
        for index, (problem, unknowns) in enumerate(problems):
            for number, member in problem:
                slots = self.slots[number][member]
                entries[number].append((member, index, np.where(is_unknown[slots], unknowns.searchsorted(slots), -1)))
        stacks = []
        for number, listed in entries.items():
            members, indices, columns = map(np.array, zip(*listed, strict=True))
            stacks.append(Stack(self.snapshot.batches[number].take(members), indices, columns))
        return stacks

    def _accept(self, solutions: Solutions, index: int, unknowns: np.ndarray, reach: float) -> None:
        """Keep each position and height that is firmly held, and on which all the best solutions agree."""
        costs = solutions.costs[:, index]
        best = np.argsort(costs)[: (costs < costs.min() + DECISIVE).sum()]
        if len(best) < 2:  # If the best was hit only once, its equal may have been missed.
            return
        values, normal = solutions.values[best, index], solutions.normals[best[0], index]
        scales = np.sqrt(normal.diagonal()) + 1e-100
        sigmas = (
            np.sqrt(np.linalg.inv(normal / np.outer(scales, scales) + 1e-13 * np.eye(len(scales))).diagonal()) / scales
        )
        is_firm = (sigmas < 0.1 * reach) & (sigmas * scales < 1e6)
        gaps = np.abs(values - values[0])
        is_alone = gaps.max(axis=0) < 3 * sigmas + 1e-3
        points, axes = np.divmod(unknowns, 3)
        for point in np.unique(points[unknowns < self.coordinates.size]).tolist():
            own = points == point
            if is_firm[own].all() and not is_alone[own].all():
                both = np.tile(self.coordinates[point], (2, 1))
                both[:, axes[own]] = values[[0, gaps[:, own].sum(axis=1).argmax()]][:, own]
                self.mirrors[point] = both
                continue
            for part in (own & (axes < 2), own & (axes == 2)):
                if (is_firm & is_alone)[part].all():
                    self.coordinates[point, axes[part]] = values[0, part]
