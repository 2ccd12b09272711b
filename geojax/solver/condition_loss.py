"""A robust loss for a problem with conditions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from geojax.estimators.base import Estimator
from geojax.solver.loss import Loss
from geojax.solver.problem import Problem
from geojax.solver.weighting import Array


class Wholes(NamedTuple):
    """Which rows are weighted as one. Each array has shape (rows,)."""

    label: Array  # the same for the rows of one observation of a condition
    conditions: Array  # c of that observation, less its unused values; 0 for a row of another type


def wholes_of(problem: Problem) -> Wholes | None:
    """None if the problem has no conditions."""
    label, conditions = np.arange(len(problem.rows)), np.zeros(len(problem.rows))
    for part in problem.parts:
        if count := part.batch.kind.condition_count:
            members = np.repeat(np.arange(len(part.slots)), part.batch.kind.width)[part.used]
            label[part.span] = part.span.start + members
            conditions[part.span] = count - part.batch.kind.width + np.bincount(members)[members]
    return Wholes(label, conditions) if conditions.any() else None


def loss_for(estimator: Estimator, problem: Problem, normalised: np.ndarray, redundancy: np.ndarray) -> Loss:
    """The estimator's loss, with the rows' `Cofactors.normalised_redundancy` and `Cofactors.redundancy`."""
    if (wholes := wholes_of(problem)) is None:
        return Loss(estimator, problem.weighting, normalised)
    for block in problem.weighting.blocks:
        is_shared = (wholes.conditions[block.rows] > 0).any(axis=1) & (np.ptp(wholes.label[block.rows], axis=1) > 0)
        if is_shared.any():
            raise problem.snapshot.refusal(
                problem.rows[block.rows[is_shared][0, 0]],
                "a robust estimator weights a condition's measurements as one, and cannot where they are "
                "correlated with those of other observations: use DataSnooping()",
            )
    return ConditionLoss(estimator, problem.weighting, wholes, normalised, redundancy)


class ConditionLoss(Loss):
    """The rows of one observation of c conditions are weighted as one: they cost c ρ(u), with u² = vᵀPv / c.

    Row by row, a gross error would slide along the surface into whichever value is cheapest, and the result would
    depend on the direction of the axes. The loss is treated as one that states no limit, also for the other rows.
    """

    def __init__(self, estimator: Any, weighting: Any, wholes: Wholes, normalised: Array, redundancy: Array) -> None:
        xp = weighting.xp
        self._whole, self._is_condition, self._is_tested = wholes.label, wholes.conditions > 0, normalised > 0
        self._count, self._rows = xp.maximum(wholes.conditions, 1), self._summed(xp.ones(len(normalised)))
        shared = self._summed(redundancy) / self._count
        shared = xp.where((self._summed(normalised) > 0) & (shared > 0), xp.where(shared < 1, shared, 1.0), 0.0)
        super().__init__(estimator, weighting, xp.where(self._is_condition, shared, normalised))
        self.limit = None

    def _summed(self, values: Array) -> Array:
        return np.bincount(self._whole, values)[self._whole]

    def equivalent(self, residual: np.ndarray) -> np.ndarray:
        """Only the c largest of an observation count. With more set aside, the rest could not predict them."""
        alone = self.weighting.times(residual) / np.sqrt(self.weighting.diagonal)
        order = np.lexsort((-np.abs(alone), self._whole))
        rank = np.empty(len(order), int)
        rank[order] = np.arange(len(order)) - np.searchsorted(self._whole, self._whole)
        return np.where(self._is_condition, alone * (rank < self._count), residual)

    def own_suspects(self, residual: np.ndarray) -> np.ndarray | None:
        return (self._evaluate(residual)[4] > 0) & self._is_tested if self.traits.names_suspects else None

    def holds(self, residual: Array) -> Array:
        """A condition's rows hold its hidden parameters at any weight."""
        return super().holds(residual) | self._is_condition

    def _evaluate(self, residual: Array) -> Sequence[Array]:
        xp, squares = self.weighting.xp, self._summed(residual * self.weighting.times(residual)) / self._count
        size = xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1.0)), 0.0)
        rho, weight, curvature, *rest = super()._evaluate(xp.where(self._is_condition, size, residual))
        curvature = xp.where(self._is_condition, weight, curvature)
        return [rho * self._count / self._rows, weight, curvature, *rest]
