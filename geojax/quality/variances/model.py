"""Each row's variance as a sum of components: σ² = Σ θ_k t_k."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from geojax.solver.problem import Problem
from geojax.units import LENGTH

WHOLE, CONSTANT, PROPORTIONAL = "whole", "constant", "proportional"

_LEAST_SPREAD = 1.2  # of a group's lengths; below it the two parts are the same thing


@dataclass(frozen=True)
class VarianceModel:
    """K components. Every group has a WHOLE one, whose t is the given variance.

    A group that is split also has a CONSTANT one (t = 1) and a PROPORTIONAL one (t = L²), and its WHOLE one is 0.

    Attributes:
        terms: t, shape (the snapshot's rows, K).
        group: (K,) numbers among the snapshot's texts.
        part: (K,) texts.
        start: (K,) the θ that comes closest to the given sigmas.
        given: (the snapshot's rows,) sigmas.
    """

    terms: scipy.sparse.csr_array
    group: np.ndarray
    part: np.ndarray
    start: np.ndarray
    given: np.ndarray

    @property
    def as_given(self) -> np.ndarray:
        """The (K,) components θ of the given sigmas."""
        return (self.part == WHOLE).astype(float)

    def sigmas(self, variances: np.ndarray) -> np.ndarray:
        """Those of the snapshot's rows under (K,) components θ. A group with no used row keeps its own."""
        total = self.terms @ variances
        return np.where(total > 0, np.sqrt(total), self.given)

    def shares(self, variances: np.ndarray, rows: np.ndarray) -> scipy.sparse.csc_array:
        """(rows, K): each component's share of the variance of some of the snapshot's rows."""
        parts = self.terms[rows].multiply(variances[None, :])
        return scipy.sparse.csc_array(parts.multiply(1 / parts.sum(axis=1)[:, None]))

    def of_group(self, amounts: np.ndarray) -> np.ndarray:
        """For each component, the sum of (K,) amounts over its group."""
        return np.bincount(self.group, amounts)[self.group]


def variance_model(problem: Problem, state: np.ndarray, length_parts: bool) -> VarianceModel:
    """One component for each group of the used rows. With `length_parts`, groups of distances are split."""
    rows = problem.snapshot.rows
    length = _lengths(problem, state) if length_parts else np.full(len(rows.use), np.nan)
    components: list[tuple[int, str, float]] = []
    entries: list[tuple[np.ndarray, np.ndarray]] = []
    for group in np.unique(rows.group[problem.rows]).tolist():
        members = np.flatnonzero((rows.group == group) & np.isfinite(rows.sigma))
        used = members[rows.use[members]]
        is_split = length[used].max() > _LEAST_SPREAD * length[used].min() > 0
        components.append((group, WHOLE, float(not is_split)))
        entries.append((members, rows.sigma[members] ** 2))
        if is_split:
            half, members = np.mean(rows.sigma[used] ** 2) / 2, members[np.isfinite(length[members])]
            components += [(group, CONSTANT, half), (group, PROPORTIONAL, half / np.mean(length[used] ** 2))]
            entries += [(members, np.ones(len(members))), (members, length[members] ** 2)]
    indices, terms = map(np.concatenate, zip(*entries, strict=True))
    starts = np.cumsum([0, *(len(members) for members, _ in entries)])
    matrix = scipy.sparse.csc_array((terms, indices, starts), shape=(len(rows.use), len(entries))).tocsr()
    groups, parts, start = map(np.array, zip(*components, strict=True))
    return VarianceModel(matrix, groups, parts, start, rows.sigma)


def _lengths(problem: Problem, state: np.ndarray) -> np.ndarray:
    """For each row that is one length between two points of the plane or of space, how far apart they are; else NaN."""
    coordinates = problem.layout.coordinates(state)
    length = np.full(problem.snapshot.row_count, np.nan)
    for batch in problem.snapshot.batches:
        kind = batch.kind
        if kind.quantity == LENGTH and kind.width == 1 and len(kind.points) == 2:
            axes = sorted({*kind.points[0].axes} & {*kind.points[1].axes})
            if 0 in axes:
                sight = coordinates[batch.points[:, 1]] - coordinates[batch.points[:, 0]]
                length[batch.rows[:, 0]] = np.linalg.norm(sight[:, axes], axis=1)
    return length
