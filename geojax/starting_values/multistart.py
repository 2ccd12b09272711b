"""Solves many small problems from many random starts at once, through the observation functions alone."""

from dataclasses import dataclass

import numpy as np

from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.solver.linearisation import linearise, wrapped

_STEPS = 60
_SPREAD = 3.0  # sigmas, at which a misclosure starts to lose weight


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
    snapshot: Snapshot, state: np.ndarray, roughness: np.ndarray, stacks: list[Stack], starts: np.ndarray
) -> Solutions:
    """Levenberg-Marquardt from (starts, problems, unknowns) values. `roughness` is the known slots' sigmas.

    It seeks the least sum of absolute misclosures, which draws from afar, and then of their logarithms, which lets
    go of a blunder.
    """
    shape = starts.shape
    values = starts.reshape(-1, shape[2]).copy()
    equations = _Equations(snapshot, state, roughness, stacks, shape)
    identity = np.eye(shape[2])
    for is_final in (False, True):
        active, damping = np.ones(len(values), bool), np.full(len(values), 1e-9 if is_final else 1e-3)
        costs, normals, rights = equations.at(values, active, is_final)
        for _ in range(_STEPS):
            scales = normals[active].diagonal(axis1=1, axis2=2)
            scales = scales + 1e-9 * scales.mean(axis=1, keepdims=True) + 1e-100
            damped = normals[active] + identity * (damping[active, None] * scales)[:, None]
            trial = values.copy()
            trial[active] += np.linalg.solve(damped, rights[active, :, None])[..., 0]
            new_costs, new_normals, new_rights = equations.at(trial, active, is_final)
            better = active & (new_costs < costs)
            active &= ~(np.abs(new_costs - costs) < 1e-4 * (1 + costs)) & (damping < 1e6)
            for old, new in ((values, trial), (costs, new_costs), (normals, new_normals), (rights, new_rights)):
                old[better] = new[better]
            damping = np.where(better, np.maximum(damping / 8, 1e-12), np.maximum(damping * 8, 1e-5))
            if not active.any():
                break
    return Solutions(values.reshape(shape), costs.reshape(shape[:2]), normals.reshape(*shape, shape[2]))


class _Equations:
    def __init__(
        self, snapshot: Snapshot, state: np.ndarray, roughness: np.ndarray, stacks: list[Stack], shape: tuple[int, ...]
    ) -> None:
        self.rows, self.stacks, self.shape = snapshot.rows, stacks, shape
        slots = [snapshot.layout.received_by(stack.batch) for stack in stacks]
        self.known = [
            (state[own], roughness[own] * (stack.columns < 0)) for own, stack in zip(slots, stacks, strict=True)
        ]

    def at(self, values: np.ndarray, active: np.ndarray, is_final: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cost, the normal matrix and the right-hand side of each active (start, problem)."""
        count, width = len(values), values.shape[1] + 1
        costs, normals, rights = np.zeros(count), np.zeros(count * width * width), np.zeros(count * width)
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
            sizes = 1 + ratios**2 if is_final else np.sqrt(1 + ratios**2)
            costs += np.bincount(runs, (np.log(sizes) if is_final else sizes).sum(axis=1), count)
            roots = np.isfinite(observed) / np.sqrt(sizes)
            jacobian, ratios = jacobian * (roots / sigma)[..., None], ratios * roots
            jacobian, ratios = (np.where(np.abs(part) < 1e100, part, 0) for part in (jacobian, ratios))
            places = runs[:, None] * width + columns + 1
            rights += np.bincount(places.ravel(), np.einsum("mcd,mc->md", jacobian, ratios).ravel(), len(rights))
            pairs = places[:, :, None] * width + columns[:, None, :] + 1
            normals += np.bincount(pairs.ravel(), (jacobian.mT @ jacobian).ravel(), len(normals))
        costs[np.isnan(costs)] = np.inf
        return costs, normals.reshape(count, width, width)[:, 1:, 1:], rights.reshape(count, width)[:, 1:]
