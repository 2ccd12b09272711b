"""The search that needs no clues: single points, or small clusters of them, fitted from many random starts."""

from collections import Counter, defaultdict
from collections.abc import Collection

import numpy as np

from geojax.network.snapshot import Snapshot
from geojax.starting_values.consensus import DECISIVE
from geojax.starting_values.parts import connected
from geojax.starting_values.trials import MOST_UNKNOWNS, Answer, Problem, Trials

_FEW_STARTS, _MANY_STARTS = 24, 192
_SEED_POINTS = 5
_ROUGHNESS, _ROUGHEST = 0.03, 3.0  # metres, of a starting value that a problem takes as known
_LARGEST_DEFECT = 4  # three rotations and a scale


class BlindSearch:
    """It fills in `coordinates`, and notes in `mirrors` the (2, 3) positions of points that have two."""

    def __init__(self, snapshot: Snapshot, coordinates: np.ndarray) -> None:
        self.snapshot, self.layout, self.coordinates = snapshot, snapshot.layout, coordinates
        self.mirrors: dict[int, np.ndarray] = {}
        self.slots = [self.layout.received_by(batch) for batch in snapshot.batches]
        self.usable = [np.isfinite(snapshot.rows.value[batch.rows]).any(axis=1) for batch in snapshot.batches]
        # The search in the plane and the heights have made the most of all other types.
        self.is_novel = [
            batch.kind.start is None or any(len(point.axes) == 3 for point in batch.kind.points)
            for batch in snapshot.batches
        ]
        self._roughness = _ROUGHNESS * ~snapshot.points.fixed
        self._narrow: dict[int, Answer] = {}
        self._tried: set[tuple[Problem, int]] = set()
        self._discordant: set[Problem] = set()

    def advance(self, undecided: Collection[int]) -> bool:
        """Place what can be placed, and say whether there was any. `undecided` points are known to have mirrors."""
        has_advanced = False
        while self._solve(self._single_points()) or self._accept_narrow():
            has_advanced = True
        return has_advanced or self._loosen() or self._solve(self._clusters(undecided)) or self._accept_narrow()

    def seed(self, anchor: int) -> bool:
        """Place a few points about the only known one, in any frame, and say whether they had one shape."""
        observations = [
            (number, member, set(self.snapshot.batches[number].points[member].tolist()))
            for number, (members, _) in enumerate(self._lacking())
            for member in members.tolist()
        ]
        chosen = [anchor]
        for _ in range(_SEED_POINTS - 1):
            ties = Counter(other for *_, points in observations if points & {*chosen} for other in points - {*chosen})
            chosen += [point for point, _ in ties.most_common(1)]
        for size in range(len(chosen), 1, -1):
            problem = tuple((number, member) for number, member, points in observations if points <= {*chosen[:size]})
            if not self._has_novelty(problem):
                break
            for answer in self._trials().answers([problem], _FEW_STARTS, _LARGEST_DEFECT):
                points, axes = self._places(answer)
                figures = np.tile(self.coordinates, (len(answer.values), 1, 1))
                figures[:, points, axes] = answer.values
                if answer.fits_well and _are_similar(figures[:, chosen[:size]]):
                    self.coordinates[points, axes] = answer.values[0]
                    return True
        return False

    def _loosen(self) -> bool:
        """Where nothing fitted, the given starting values may be metres off. Say whether that is worth a new try."""
        points = self.snapshot.points
        rough = np.isfinite(points.coordinates) & ~points.fixed & (self._roughness < _ROUGHEST)
        if not self._discordant or not rough.any():
            return False
        self._roughness[rough] = _ROUGHEST
        self._tried = {key for key in self._tried if key[0] not in self._discordant}
        return True

    def _places(self, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
        """The point and the axis of each of its values."""
        return self.layout.point_of(answer.slots), self.layout.axis_of(answer.slots)

    def _trials(self) -> Trials:
        return Trials(self.snapshot, self.coordinates, self._roughness, self.slots)

    def _lacking(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each batch, the observations that lack coordinates, and for each slot the point that does, or -1."""
        missing = self.layout.state(np.isnan(self.coordinates), False)
        lacking = []
        for slots, usable in zip(self.slots, self.usable, strict=True):
            members = np.flatnonzero(missing[slots].any(axis=1) & usable)
            lacking.append((members, np.where(missing[slots[members]], self.layout.point_of(slots[members]), -1)))
        return lacking

    def _single_points(self) -> list[Problem]:
        problems = defaultdict(list)
        for number, (members, points) in enumerate(self._lacking() if any(self.is_novel) else ()):
            last = points.max(axis=1)
            alone = ((points < 0) | (points == last[:, None])).all(axis=1)
            for point, member in zip(last[alone].tolist(), members[alone].tolist(), strict=True):
                problems[point].append((number, member))
        return [problem for problem in map(tuple, problems.values()) if self._has_novelty(problem)]

    def _clusters(self, undecided: Collection[int]) -> list[Problem]:
        """Points that hang together by observations, or by parameters that no placed point settles."""
        lacking, count, batches = self._lacking(), len(self.coordinates), self.snapshot.batches
        is_open = np.isnan(self.snapshot.parameters.values)
        for batch, usable, (members, _) in zip(batches, self.usable, lacking, strict=True):
            is_open[np.delete(batch.parameters, np.r_[members, np.flatnonzero(~usable)], axis=0)] = False
        links = [
            np.column_stack([points, np.where(is_open[batch.parameters], count + batch.parameters, -1)[members]])
            for batch, (members, points) in zip(batches, lacking, strict=True)
        ]
        parts = connected(count + len(is_open), links)
        problems = defaultdict(list)
        for number, (members, points) in enumerate(lacking):
            for part, member in zip(parts[points.max(axis=1)].tolist(), members.tolist(), strict=True):
                problems[part].append((number, member))
        sizes, barred = np.bincount(parts[:count]), set(parts[list(undecided)].tolist())
        return [
            tuple(problem)
            for part, problem in problems.items()
            if 1 < sizes[part] <= MOST_UNKNOWNS and (part not in barred or self._has_novelty(tuple(problem)))
        ]

    def _has_novelty(self, problem: Problem) -> bool:
        return any(self.is_novel[number] for number, _ in problem)

    def _solve(self, problems: list[Problem]) -> bool:
        missing = np.isnan(self.coordinates)
        counts = missing.sum(axis=1)
        keys = [
            (problem, int(counts[self.snapshot.batches[problem[0][0]].points[problem[0][1]]].sum()))
            for problem in problems
        ]
        problems = [key[0] for key in keys if key not in self._tried]
        if not problems:
            return False
        self._tried.update(keys)
        trials, unsure = self._trials(), []
        for answer in trials.answers(problems, _FEW_STARTS):
            if answer.fits_well and len(answer.values) >= _FEW_STARTS // 2:
                self._consider(answer)
            else:
                unsure.append(answer.problem)
        for answer in trials.answers(unsure, _MANY_STARTS):
            if not answer.fits_well:
                self._discordant.add(answer.problem)
            if len(answer.values) > 2:  # If the best was hit so rarely, its equal may have been missed.
                self._consider(answer)
        return bool(np.isnan(self.coordinates).sum() < missing.sum())

    def _consider(self, answer: Answer) -> None:
        """A narrow win waits, since more neighbours may come and a wrong one would spread."""
        point = int(self.layout.point_of(answer.slots[0]))
        self._narrow.pop(point, None)
        if DECISIVE <= answer.lead < 4 * DECISIVE:
            self._narrow[point] = answer
        else:
            self._accept(answer)

    def _accept_narrow(self) -> bool:
        """Take the clearer half of the narrow wins that still apply."""
        before = np.isnan(self.coordinates).sum()
        while self._narrow and np.isnan(self.coordinates).sum() == before:
            ranked = sorted(self._narrow, key=lambda point: self._narrow[point].lead)
            for answer in map(self._narrow.pop, ranked[len(ranked) // 2 :]):
                if np.isnan(self.coordinates[self._places(answer)]).all():
                    self._accept(answer)
        return bool(np.isnan(self.coordinates).sum() < before)

    def _accept(self, answer: Answer) -> None:
        """Keep each position and height that is firmly held, and on which all the best solutions agree."""
        values, is_firm = answer.values, np.isfinite(answer.sigmas)
        gaps = np.abs(values - values[0])
        is_alone = gaps.max(axis=0) < 3 * answer.sigmas + 1e-3
        points, axes = self._places(answer)
        for point in np.unique(points).tolist():
            own = points == point
            self.mirrors.pop(point, None)
            if is_firm[own].all() and not is_alone[own].all():
                both = np.tile(self.coordinates[point], (2, 1))
                both[:, axes[own]] = values[[0, gaps[:, own].sum(axis=1).argmax()]][:, own]
                self.mirrors[point] = both
            for part in (own & (axes < 2), own & (axes == 2)):
                if (is_firm & is_alone)[part].all():
                    self.coordinates[point, axes[part]] = values[0, part]
                    self._roughness[point, axes[part]] = np.clip(answer.sigmas[part] / 4, _ROUGHNESS, _ROUGHEST)


def _are_similar(figures: np.ndarray) -> bool:
    """Whether several (solutions, points, 3) figures all have the same shape."""
    sides = np.sqrt(np.nansum((figures[:, :, None] - figures[:, None]) ** 2, axis=-1))
    sides /= sides.max(axis=(1, 2), keepdims=True)
    return len(figures) > 2 and bool(np.abs(sides - sides[0]).max() < 0.01)
