"""Solves many small problems from many random starts at once, through the observation functions alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.solver.linearisation import linearise, wrapped

_STEPS = 60
_SPREAD = 3.0  # sigmas, at which a misclosure starts to lose weight
_REWEIGHTINGS = 3  # of the offsets; the first gives about a mean, which a blunder draws aside


@dataclass(frozen=True)
class Stack:
    """Observations of one type, each in one of the problems."""

    batch: Batch
    problems: np.ndarray  # (m,)
    skipped: np.ndarray  # (starts, m) whether the run at first leaves the observation out, in case it is a blunder
    columns: np.ndarray  # (m, d) each slot's place among its problem's unknowns; -1 if it is known


@dataclass(frozen=True)
class Solutions:
    values: np.ndarray  # (starts, problems, unknowns)
    costs: np.ndarray  # (starts, problems); they grow with the logarithm of each misclosure
    normals: np.ndarray  # (starts, problems, unknowns, unknowns)


def descend(
    snapshot: Snapshot,
    state: np.ndarray,
    roughness: np.ndarray,
    stacks: list[Stack],
    starts: np.ndarray,
    project: bool = False,
) -> Solutions:
    """Levenberg-Marquardt from (starts, problems, unknowns) values. `roughness` is the known slots' sigmas.

    It seeks the least sum of absolute misclosures, which draws from afar, and then of their logarithms, which lets
    go of a blunder. With `project`, the unknowns that enter linearly are eliminated, and so are not in the `normals`.
    """
    shape = starts.shape
    values = starts.reshape(-1, shape[2]).copy()
    equations = _Equations(snapshot, state, roughness, stacks, shape)
    is_offset = equations.linear_unknowns(values) if project else np.zeros(values.shape, bool)
    identity = np.eye(shape[2])
    for is_final in (False, True):
        active, damping = np.ones(len(values), bool), np.full(len(values), 1e-9 if is_final else 1e-3)
        at = equations.at(values, active, is_final, is_offset)
        for _ in range(_STEPS):
            scales = at.normals[active].diagonal(axis1=1, axis2=2)
            scales = scales + 1e-9 * scales.mean(axis=1, keepdims=True) + 1e-100
            damped = at.normals[active] + identity * (damping[active, None] * scales)[:, None]
            trial = at.values.copy()
            trial[active] += (at.carried[active] @ np.linalg.solve(damped, at.rights[active, :, None]))[..., 0]
            new = equations.at(trial, active, is_final, is_offset)
            better = active & (new.costs < at.costs)
            active &= ~(np.abs(new.costs - at.costs) < 1e-4 * (1 + at.costs)) & (damping < 1e6)
            for old, found in zip(at, new, strict=True):
                old[better] = found[better]
            damping = np.where(better, np.maximum(damping / 8, 1e-12), np.maximum(damping * 8, 1e-5))
            if not active.any():
                break
        values = at.values
    return Solutions(values.reshape(shape), at.costs.reshape(shape[:2]), at.normals.reshape(*shape, shape[2]))


class _Runs(NamedTuple):
    """Each (start, problem) at one linearisation."""

    values: np.ndarray
    costs: np.ndarray
    normals: np.ndarray
    rights: np.ndarray
    carried: np.ndarray  # turns a step into one that takes the offsets along


class _Rows(NamedTuple):
    """Observations with their misclosures and derivatives, in multiples of `_SPREAD` sigmas."""

    runs: np.ndarray  # (m,)
    ratios: np.ndarray  # (m, c)
    jacobian: np.ndarray  # (m, c, d)
    columns: np.ndarray  # (m, d)


class _Equations:
    def __init__(
        self, snapshot: Snapshot, state: np.ndarray, roughness: np.ndarray, stacks: list[Stack], shape: tuple[int, ...]
    ) -> None:
        self.rows, self.stacks, self.shape = snapshot.rows, stacks, shape
        slots = [snapshot.layout.received_by(stack.batch) for stack in stacks]
        self.known = [
            (state[own], roughness[own] * (stack.columns < 0)) for own, stack in zip(slots, stacks, strict=True)
        ]

    def linear_unknowns(self, values: np.ndarray) -> np.ndarray:
        """(runs, unknowns) marks the *offsets*, such as an intercept or a shift: none changes the derivative by any."""
        is_curved = np.zeros((self.shape[1], self.shape[2] + 1), bool)  # the last is for column -1
        for stack, (known, _) in zip(self.stacks, self.known, strict=True):
            columns, width = stack.columns[0], known.shape[1]
            base = np.where(columns < 0, known[0], values[stack.problems[0] - self.shape[1], columns])
            moved = base + np.eye(width + 1, width, -1) * (0.3 + 0.1 * np.abs(base))
            jacobians = linearise(stack.batch.kind, moved, [own[[0] * len(moved)] for own in stack.batch.constants])[1]
            changes = ~(np.abs(jacobians[1:] - jacobians[0]).max(axis=1) < 1e-9 * np.abs(jacobians[0]).max(axis=0))
            curved = changes.diagonal() | changes[~changes.diagonal()].any(axis=0)
            is_curved[stack.problems[:, None], stack.columns[:, curved]] = True
        return np.tile(~is_curved[:, :-1], (self.shape[0], 1))

    def at(self, values: np.ndarray, active: np.ndarray, is_final: bool, is_offset: np.ndarray) -> _Runs:
        """The active runs at these values, but with the offsets that fit them best."""
        carried = np.tile(np.eye(values.shape[1]), (len(values), 1, 1))
        parts = list(self._rows(values, active, is_final))
        if not is_offset.any():
            return _Runs(values, *_summed(parts, values.shape, is_final), carried)
        # Variable projection (Golub and Pereyra, 1973). Far from the origin, a slope can change only together with
        # its intercept, which any damping prevents. With the intercept eliminated, the origin does not matter.
        for _ in range(_REWEIGHTINGS):
            step = _for_offsets(*_summed(parts, values.shape, is_final)[1:], is_offset)[..., -1]
            values, padded = values + step, np.c_[step, np.zeros(len(step))]
            for part in parts:
                part.ratios[:] -= np.einsum("mcd,md->mc", part.jacobian, padded[part.runs[:, None], part.columns])
        parts = list(self._rows(values, active, is_final))
        carried -= _for_offsets(*_summed(parts, values.shape, is_final)[1:], is_offset)[..., :-1]
        carried *= ~is_offset[:, None]
        # The derivatives are reduced, and not the normal matrix, in which twice the digits would cancel.
        padded, every = np.pad(carried, ((0, 0), (0, 1), (0, 0))), np.arange(values.shape[1])
        parts = [
            _Rows(runs, ratios, jacobian @ padded[runs[:, None], columns], np.tile(every, (len(runs), 1)))
            for runs, ratios, jacobian, columns in parts
        ]
        return _Runs(values, *_summed(parts, values.shape, is_final), carried)

    def _rows(self, values: np.ndarray, active: np.ndarray, is_final: bool) -> Iterator[_Rows]:
        for stack, (known, roughness) in zip(self.stacks, self.known, strict=True):
            start, member = np.nonzero(active.reshape(self.shape[:2])[:, stack.problems])
            runs, columns, batch = start * self.shape[1] + stack.problems[member], stack.columns[member], stack.batch
            unknowns = np.where(columns < 0, known[member], values[runs[:, None], columns])
            predicted, jacobian = linearise(batch.kind, unknowns, [constant[member] for constant in batch.constants])
            rows = batch.rows[member]
            observed = np.where(stack.skipped[start, member, None] & (not is_final), np.nan, self.rows.value[rows])
            sigma = np.nan_to_num(self.rows.sigma[rows] + self.rows.proportional[rows] * np.abs(observed))
            inherited = np.nan_to_num(np.linalg.norm(jacobian * roughness[member, None], axis=2))
            sigma = _SPREAD * np.hypot(np.where(sigma > 0, sigma, 1e-4), inherited)
            ratios = np.where(np.isnan(observed), 0, wrapped(observed - predicted, batch.kind.quantity.period) / sigma)
            yield _Rows(runs, ratios, _tame(jacobian * (np.isfinite(observed) / sigma)[..., None]), columns)


def _summed(parts: list[_Rows], shape: tuple[int, ...], is_final: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cost, the normal matrix and the right-hand side of each run."""
    count, width = shape[0], shape[1] + 1
    costs, normals, rights = np.zeros(count), np.zeros(count * width * width), np.zeros(count * width)
    for runs, ratios, jacobian, columns in parts:
        sizes = 1 + ratios**2 if is_final else np.sqrt(1 + ratios**2)
        costs += np.bincount(runs, (np.log(sizes) if is_final else sizes).sum(axis=1), count)
        roots = 1 / np.sqrt(sizes)
        jacobian, ratios = _tame(jacobian * roots[..., None]), _tame(ratios * roots)
        places = runs[:, None] * width + columns + 1
        rights += np.bincount(places.ravel(), np.einsum("mcd,mc->md", jacobian, ratios).ravel(), len(rights))
        pairs = places[:, :, None] * width + columns[:, None, :] + 1
        normals += np.bincount(pairs.ravel(), (jacobian.mT @ jacobian).ravel(), len(normals))
    costs[np.isnan(costs)] = np.inf
    return costs, normals.reshape(count, width, width)[:, 1:, 1:], rights.reshape(count, width)[:, 1:]


def _for_offsets(normals: np.ndarray, rights: np.ndarray, is_offset: np.ndarray) -> np.ndarray:
    """The offsets' own normal equations, solved for each column of the normal matrix and for the right-hand side."""
    own = normals * is_offset[:, :, None] * is_offset[:, None]
    own += np.eye(own.shape[1]) * (1e-13 * own + 1e-100)
    return np.linalg.solve(own, np.concatenate([normals, rights[..., None]], axis=2) * is_offset[:, :, None])


def _tame(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < 1e100, values, 0)
