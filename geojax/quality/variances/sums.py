"""What the estimators need from one least-squares fit, all on the sparse factor.

Correlations stay as they are given, so a component with shares F changes the covariance R of the rows by
C = (F R + R F)/2. With M = P Qvv P, the restricted likelihood has the gradient (q - r)/2 and the information H/2, where
q = vᵀP C P v, r = tr(M C) and H_kl = tr(M C_k M C_l). That holds even for groups that share a covariance matrix.
"""

from functools import cached_property

import numpy as np

from geojax.quality.correlated import correlation_times
from geojax.quality.variances.model import VarianceModel
from geojax.solver.cofactors import Cofactors
from geojax.solver.gauss_newton import Solution
from geojax.solver.normal import NormalEquations
from geojax.solver.problem import Linearisation, Problem

EXACT_SIZE = 1000  # rows up to which H is exact

_PROBES = 32
_MOST_ENTRIES = 5_000_000  # of one block of probes


def rounding_of(problem: Problem, at: Linearisation) -> np.ndarray:
    """What the arithmetic leaves in each residual, in sigmas."""
    extent = np.abs(np.nan_to_num(problem.layout.coordinates(at.state))).max(initial=0.0)
    return 4 * np.finfo(float).eps * (at.reach * extent + np.abs(problem.value) / problem.sigma)


class Sums:
    """Least squares of `problem`'s rows under the components θ, linearised where the solution `near` is.

    Attributes:
        squares: q, shape (K,).
        redundancy: r, shape (K,).
    """

    def __init__(self, model: VarianceModel, problem: Problem, near: Solution, variances: np.ndarray) -> None:
        problem = problem.with_rows(sigma=model.sigmas(variances))
        self.normal = NormalEquations(problem, problem.linearise(near.at.state))
        self.shares = model.shares(variances, problem.rows)
        self.shares.eliminate_zeros()
        self._residual = self.normal.fitted(self.normal.at.residual)
        self._weighted = problem.weighting.times(self._residual)
        self._near = near
        self.squares = self.shares.T @ (self._residual * self._weighted)

    @cached_property
    def redundancy(self) -> np.ndarray:
        return self.shares.T @ Cofactors(self.normal, self._near.cofactors.datum).redundancy

    @property
    def is_error_free(self) -> np.ndarray:
        """(K,): whether the residuals are mere rounding."""
        rounding = rounding_of(self.normal.problem, self.normal.at)
        return self.shares.T @ self._residual**2 <= self.shares.T @ rounding**2

    @cached_property
    def helmert(self) -> np.ndarray:
        """H, shape (K, K). In a large network, rows share a probe under random signs, so their cross terms cancel."""
        shares = self.shares
        count, size = shares.shape
        random, matrix = np.random.default_rng(0), np.zeros((size, size))
        for component in range(size):
            entries = slice(shares.indptr[component], shares.indptr[component + 1])
            rows, roots = shares.indices[entries], np.sqrt(shares.data[entries])
            width = len(rows) if count <= EXACT_SIZE else min(len(rows), _PROBES)
            probe_of, roots = random.permutation(len(rows)) % max(width, 1), roots * random.choice([-1, 1], len(rows))
            for first in range(0, width, chunk := max(1, _MOST_ENTRIES // count)):
                probes = np.zeros((count, min(chunk, width - first)))
                chosen = (probe_of >= first) & (probe_of < first + chunk)
                probes[rows[chosen], probe_of[chosen] - first] = roots[chosen]
                matrix[:, component] += shares.T @ self._products(probes)
        return (matrix + matrix.T) / 2

    def _products(self, probes: np.ndarray) -> np.ndarray:
        normal, weighting = self.normal, self.normal.weighting
        left = normal.fitted(probes)
        if not weighting.blocks:
            return np.einsum("ij,ij->i", left, left)
        right = normal.fitted(correlation_times(weighting, probes))
        return (left * weighting.times(right) + right * weighting.times(left)).sum(axis=1) / 2

    @cached_property
    def curvature(self) -> np.ndarray:
        """H as this sample has it, not as it is expected: twice the observed information, shape (K, K)."""
        normal, weighting = self.normal, self.normal.weighting
        count, size = self.shares.shape
        columns = []
        for first in range(0, size, chunk := max(1, _MOST_ENTRIES // count)):
            shares = self.shares[:, first : first + chunk].toarray()
            changes = (
                shares * self._residual[:, None] + correlation_times(weighting, shares * self._weighted[:, None])
            ) / 2
            left = normal.fitted(changes)
            products = self._residual[:, None] * weighting.times(left) + self._weighted[:, None] * left
            columns.append(self.shares.T @ products)
        return np.hstack(columns) - self.helmert
