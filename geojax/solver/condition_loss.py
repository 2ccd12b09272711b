"""A robust loss for a problem with conditions."""

from collections.abc import Sequence

import numpy as np

from geojax.estimators.base import Estimator
from geojax.solver.loss import Loss
from geojax.solver.problem import Problem
from geojax.solver.weighting import Array


def loss_for(estimator: Estimator, problem: Problem, normalised: np.ndarray, redundancy: np.ndarray) -> Loss:
    """The estimator's loss, with the rows' `Cofactors.normalised_redundancy` and `Cofactors.redundancy`."""
    if any(part.batch.kind.condition_count for part in problem.parts):
        return ConditionLoss(estimator, problem, normalised, redundancy)
    return Loss(estimator, problem.weighting, normalised)


class ConditionLoss(Loss):
    """The rows of one observation of c conditions are weighted as one: they cost c ρ(u), with u² = vᵀPv / c.

    Row by row, a gross error would slide along the surface into whichever value is cheapest, and the result would
    depend on the direction of the axes. The loss is treated as one that states no limit, also for the other rows.
    """

    def __init__(self, estimator: Estimator, problem: Problem, normalised: np.ndarray, redundancy: np.ndarray) -> None:
        self._whole, self._count = np.arange(len(problem.rows)), np.zeros(len(problem.rows))
        for part in problem.parts:
            if count := part.batch.kind.condition_count:
                members = np.repeat(np.arange(len(part.slots)), part.batch.kind.width)[part.used]
                self._whole[part.span] = part.span.start + members
                self._count[part.span] = count - part.batch.kind.width + np.bincount(members)[members]
        self._is_condition = self._count > 0
        for block in problem.weighting.blocks:
            is_shared = self._is_condition[block.rows].any(axis=1) & (np.ptp(self._whole[block.rows], axis=1) > 0)
            if is_shared.any():
                raise problem.snapshot.refusal(
                    problem.rows[block.rows[is_shared][0, 0]],
                    "a robust estimator weights a condition's measurements as one, and cannot where they are "
                    "correlated with those of other observations: use DataSnooping()",
                )
        self._count = np.maximum(self._count, 1)
        self._rows = np.bincount(self._whole)[self._whole]
        self._is_tested = normalised > 0
        shared = np.clip(self._summed(redundancy) / self._count, 0.0, 1.0) * (self._summed(normalised) > 0)
        super().__init__(estimator, problem.weighting, np.where(self._is_condition, shared, normalised))
        self.limit = None

    def _summed(self, values: np.ndarray) -> np.ndarray:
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

    def holds(self, residual: np.ndarray) -> np.ndarray:
        """A condition's rows hold its hidden parameters at any weight."""
        return super().holds(residual) | self._is_condition

    def _evaluate(self, residual: Array) -> Sequence[Array]:
        size = np.sqrt(self._summed(self.weighting.whiten(residual) ** 2) / self._count)
        rho, weight, curvature, *rest = super()._evaluate(np.where(self._is_condition, size, residual))
        curvature = np.where(self._is_condition, weight, curvature)
        return [rho * self._count / self._rows, weight, curvature, *rest]
