"""The clues of all observation types, brought to five kinds of tie between two points."""

from collections import defaultdict
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from geojax.errors import GeojaxError, InputError
from geojax.network.readings import readings_of
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.observations.rules import Clue
from geojax.starting_values.medians import group_medians

NORTH = 0  # the set of the bearings that need no orientation
SLACK = 1e-3  # misfits below this share of a sight's length are no sign of a blunder
UNUSED_WEIGHT = 0.6  # an unused observation decides between equals, and loses against a used one
_ANGLE_SIGMA, _LENGTH_SIGMA = 2e-5, 2e-3  # no clue is taken to be better
_POINTS_NEEDED = {"position": 1, "angle": 3}


@dataclass(frozen=True)
class Ties:
    """m values from a first point to a second, in metres or radians."""

    first: np.ndarray
    second: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    weight: np.ndarray  # its vote
    set: np.ndarray  # bearings of one set share an orientation
    lift: np.ndarray

    def __len__(self) -> int:
        return len(self.value)

    def take(self, members: np.ndarray) -> Self:
        return type(self)(*(getattr(self, column.name)[members] for column in fields(self)))

    def finite(self) -> Self:
        return self.take(np.isfinite(self.value) & (self.first != self.second))

    def lines(self) -> np.ndarray:
        """(m,) numbers that are equal for the ties between the same two points, either way."""
        return (np.minimum(self.first, self.second) << 32) + np.maximum(self.first, self.second)


def joined(parts: list[Ties]) -> Ties:
    """The ties of all parts that have a value."""
    whole, real = np.zeros(0, np.int64), np.zeros(0)
    parts = [Ties(whole, whole, real, real, real, whole, real), *parts]
    return Ties(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(Ties))).finite()


@dataclass(frozen=True)
class Clues:
    """What the observations say. Each frame of positions is one more point, which sights them like a free station."""

    point_count: int  # with those of the frames
    positions: np.ndarray  # (the network's points, 3) observed coordinates, or NaN
    bearings: Ties
    distances: Ties
    slope_distances: Ties
    zeniths: Ties
    rises: Ties
    scales: np.ndarray  # (the network's points,) of its grid; slope distances are on the ground


def stated_clues(snapshot: Snapshot, coordinates: np.ndarray) -> list[tuple[Batch, Clue]]:
    """Run every type's rule for starting values. Each clue has a value for each observation."""
    return [(batch, clue) for batch in snapshot.batches for clue in _run_rule(snapshot, batch, coordinates)]


def gathered(snapshot: Snapshot, stated: list[tuple[Batch, Clue]], scales: np.ndarray) -> Clues:
    """Those clues as ties."""
    gatherer = _Gatherer(snapshot)
    for batch, clue in stated:
        gatherer.add(batch, clue)
    kinds = ("bearing", "distance", "slope_distance", "zenith", "rise")
    bearings, distances, slopes, zeniths, rises = (joined(gatherer.ties[kind]) for kind in kinds)
    return Clues(gatherer.point_count, gatherer.positions(), bearings, distances, slopes, zeniths, rises, scales)


def _run_rule(snapshot: Snapshot, batch: Batch, coordinates: np.ndarray) -> list[Clue]:
    kind, count = batch.kind, len(batch.rows)
    if kind.start is None:
        return []
    try:
        answer = kind.start(readings_of(snapshot, batch, coordinates))
        clues = []
        for clue in [answer] if isinstance(answer, Clue) else answer:
            if len(kind.points) < _POINTS_NEEDED.get(clue.kind, 2):
                raise ValueError(f"the type has too few points for a clue of the kind {clue.kind}")
            if strangers := set(clue.frame) - {parameter.name for parameter in kind.parameters}:
                raise ValueError(f"the frame {min(strangers)!r} is none of the type's parameters")
            shape = (count, 3) if clue.kind in ("position", "offset") else (count,)
            value, lift = np.asarray(clue.value, float), np.asarray(clue.lift, float)
            clues.append(replace(clue, value=np.broadcast_to(value, shape), lift=np.broadcast_to(lift, count)))
    except GeojaxError:
        raise
    except Exception as error:
        raise InputError(
            f"the start rule of {kind.name} failed ({type(error).__name__}: {error}). It must return one Clue or "
            "several, with a value for each observation"
        ) from error
    return clues


class _Gatherer:
    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.point_count = len(snapshot.points.ids)
        self.set_count = NORTH + 1 + len(snapshot.parameters.names)
        self.ties: dict[str, list[Ties]] = defaultdict(list)
        self.observed: list[tuple[Ties, np.ndarray]] = []

    def add(self, batch: Batch, clue: Clue) -> None:
        rows, count, value = self.snapshot.rows, len(batch.rows), np.asarray(clue.value)
        is_angle = clue.kind in ("bearing", "angle", "zenith")
        # A clue in another quantity than its observation, such as a travel time's distance, has no known sigma.
        is_comparable = batch.kind.quantity.unit == ("rad" if is_angle else "m")
        sigma = np.fmax(rows.sigma[batch.rows].max(axis=1) * is_comparable, _ANGLE_SIGMA if is_angle else _LENGTH_SIGMA)
        weight = np.where(rows.use[batch.rows].any(axis=1), 1.0, UNUSED_WEIGHT)
        points = batch.points.astype(np.int64)
        sets, turn = self._sets(batch, clue)
        second = points[:, min(1, points.shape[1] - 1)]
        ties = Ties(points[:, 0], second, value, sigma, weight, sets, np.asarray(clue.lift))
        if clue.kind == "position":
            self._add_positions(batch, clue, ties, turn)
        elif clue.kind == "offset":
            self._add_offsets(ties, value, turn)
        elif clue.kind == "angle":
            ties = replace(ties, set=self._new_sets(count) + np.arange(count))
            self.ties["bearing"] += [replace(ties, second=points[:, 2], value=0 * value), ties]
        else:
            self.ties[clue.kind].append(replace(ties, value=value + turn) if clue.kind == "bearing" else ties)

    def positions(self) -> np.ndarray:
        positions = np.full((len(self.snapshot.points.ids), 3), np.nan)
        for lowest_weight in (0, 1) if self.observed else ():
            points = np.concatenate([ties.first[ties.weight >= lowest_weight] for ties, _ in self.observed])
            values = np.concatenate([value[ties.weight >= lowest_weight] for ties, value in self.observed])
            medians = np.column_stack([group_medians(points, column, len(positions)) for column in values.T])
            positions = np.where(np.isnan(medians), positions, medians)
        return positions

    def _new_sets(self, count: int) -> int:
        self.set_count += count
        return self.set_count - count

    def _frame(self, batch: Batch, clue: Clue, *, turning: bool) -> np.ndarray:
        """(m, k) the numbers of the frame's parameters that are angles, or of its others."""
        chosen = [
            argument.name in clue.frame and (argument.quantity.period is not None) == turning
            for argument in batch.kind.parameters
        ]
        return batch.parameters[:, np.array(chosen, bool)]

    def _sets(self, batch: Batch, clue: Clue) -> tuple[np.ndarray, np.ndarray]:
        """Each observation's set, and the sum of its frame's rotations that are held."""
        numbers, parameters = self._frame(batch, clue, turning=True), self.snapshot.parameters
        held = parameters.fixed[numbers]
        turn = np.where(held, parameters.values[numbers], 0).sum(axis=1)
        keys = np.where(held, NORTH, NORTH + 1 + numbers).astype(np.int64)
        if keys.shape[1] < 2:
            return keys.max(axis=1, initial=NORTH), turn
        combined = self._new_sets(len(keys)) + np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        return np.where(held.all(axis=1), NORTH, combined), turn

    def _add_offsets(self, ties: Ties, offsets: np.ndarray, turn: Any) -> None:
        length = np.hypot(offsets[:, 0], offsets[:, 1])
        bearing = np.arctan2(offsets[:, 0], offsets[:, 1]) + turn
        sigma = ties.sigma / np.maximum(length, ties.sigma)
        self.ties["bearing"].append(replace(ties, value=bearing, sigma=sigma))
        self.ties["distance"].append(replace(ties, value=length))
        self.ties["rise"].append(replace(ties, value=offsets[:, 2]))

    def _add_positions(self, batch: Batch, clue: Clue, ties: Ties, turn: np.ndarray) -> None:
        shifts = self._frame(batch, clue, turning=False)
        is_shifted = ~self.snapshot.parameters.fixed[shifts].all(axis=1)
        self.observed.append((ties.take(~is_shifted), ties.value[~is_shifted]))
        if not is_shifted.any():
            return
        ties = ties.take(is_shifted)
        frames = np.unique(np.column_stack([shifts[is_shifted], ties.set]), axis=0, return_inverse=True)[1].ravel()
        count = frames.max() + 1
        centres = np.column_stack([group_medians(frames, column, count) for column in ties.value.T])
        reach = group_medians(frames, np.hypot(*(ties.value - centres[frames])[:, :2].T), count)
        # The frame's own point stands aside, so that no sight from it has the length zero.
        centres[:, :2] += np.outer(reach + 10, [0.37, 0.61])
        sights = replace(ties, first=self.point_count + frames, second=ties.first)
        self._add_offsets(sights, ties.value - centres[frames], turn[is_shifted])
        self.point_count += int(count)
