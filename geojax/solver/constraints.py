"""Rows that are held exactly, by Lagrange's method on the sparse factor.

The rows C of the constraints stay in the normal matrix with a *stand-in* sigma, Ñ = AᵀPA + CᵀC, which is regular also
where they close the datum. The Schur complement S = C Ñ⁻ Cᵀ then takes that sigma out again:

    M = Ñ⁻ Cᵀ S⁻¹,   Q = Ñ⁻ - M C Ñ⁻,   dx = -Q AᵀPv - M c,   λ = -Mᵀ AᵀPv,

where c is their misclosure. These are the blocks of the bordered matrix's inverse, whatever the stand-in is.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from geojax.errors import InputError
from geojax.solver.problem import Linearisation, Problem

MOST_CONSTRAINTS = 5_000  # S is dense
MOST_ENTRIES = 200_000_000  # constraints times unknowns: the covariances need a dense matrix of 1.6 GB then

_CHUNK_ENTRIES = 4_000_000
_DEPENDENT = 1e-11  # a pivot of S with a unit diagonal; below it, fewer than five digits of λ would be left
_TERM = 1e-5  # about its root: a smaller factor is not why a constraint depends on others


def with_stand_ins(problem: Problem, at: Linearisation) -> tuple[Problem, Linearisation]:
    """Give each constraint the sigma that the observations give its value, were each unknown the only one.

    It then weighs as much as they do, so that Ñ loses no digits to it.
    """
    exact = problem.exact
    if not len(exact):
        return problem, at
    if len(exact) > MOST_CONSTRAINTS or len(exact) * problem.size > MOST_ENTRIES:
        raise InputError(
            f"this network has {len(exact):,} constraints and {problem.size:,} unknowns. The limits are "
            f"{MOST_CONSTRAINTS:,} constraints, and {MOST_ENTRIES:,} for the product of the two: fix what is known, "
            "or add some constraints as observations with a small sigma"
        )
    is_observed = np.ones(len(problem.rows))
    is_observed[exact] = 0.0
    squares = problem.sparse(at.design.data**2)
    best = problem.sparse(np.ones(at.design.nnz)).T @ (is_observed * at.reach**2)
    diagonal = np.where(problem.is_coordinate, best, squares.T @ is_observed)
    variance = squares[exact] @ np.divide(1.0, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    sigma = problem.snapshot.rows.sigma.copy()
    sigma[problem.rows[exact]] *= np.sqrt(np.where(variance > 0, variance, 1.0))
    problem = problem.relaxed().with_rows(sigma=sigma)
    problem.exact = exact
    return problem, problem.linearise(at.state)


class Constraints:
    """C and the factor of S, at one linearisation. Values and multipliers are counted in the stand-in sigmas.

    Args:
        rows: those of the problem that are exact.
        solve: gives Ñ⁻ times (columns,) or (columns, k) values.

    Attributes:
        rows: the k independent ones, in the order of all arrays here.
        dependent: the others, which are not held: for each, the (k,) factors by which it follows from those.
    """

    def __init__(self, rows: np.ndarray, design: scipy.sparse.csr_array, solve: Callable) -> None:
        self._solve, self._height = solve, max(design.shape)
        matrix = design[rows]
        schur = np.hstack([matrix @ solve(matrix[part].toarray().T) for part in self._chunks(len(rows))])
        scale = np.sqrt(np.where(schur.diagonal() > 0, schur.diagonal(), 1.0))
        factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(schur / scale / scale[:, None], _DEPENDENT, lower=True)
        kept, others = np.split(pivots - 1, [rank])
        root = np.tril(factor[:rank, :rank])
        self.rows, self._matrix, self._root = rows[kept], matrix[kept], root * scale[kept, None]
        self.dependent: dict[int, np.ndarray] = {}
        for other, entries in zip(others, factor[rank:, :rank], strict=True):
            mix = scipy.linalg.solve_triangular(root, entries, lower=True, trans="T")
            self.dependent[int(rows[other])] = np.where(np.abs(mix) > _TERM, mix, 0.0) * scale[other] / scale[kept]

    def motion(self, changes: np.ndarray) -> np.ndarray:
        """M times (k,) or (k, m) changes of their values: the step that makes them at the least cost in vᵀPv."""
        return self._solve(self._matrix.T @ self._by_schur(changes))

    def multipliers(self, gradient: np.ndarray) -> np.ndarray:
        """λ = -Mᵀg of a (columns,) or (columns, m) gradient."""
        return -self._by_schur(self._matrix @ self._solve(gradient))

    def tangential(self, gradient: np.ndarray) -> np.ndarray:
        """g + Cᵀλ: the part of a gradient that the constraints do not take up. Ñ⁻ times it is Q g."""
        return gradient + self._matrix.T @ self.multipliers(gradient)

    def motions(self) -> Iterator[np.ndarray]:
        """M, a few columns at a time."""
        unit = np.eye(len(self.rows))
        return (self.motion(unit[:, part]) for part in self._chunks(len(unit)))

    def loss_of_freedom(self) -> np.ndarray:
        """Z of Q = Ñ⁻ - Z Zᵀ, shape (columns, k)."""
        freedom = np.empty(self._matrix.shape[::-1])
        for part in self._chunks(len(self.rows)):
            freedom[:, part] = self._solve(self._matrix.T @ self._inverse_root[part].T)
        return freedom

    @cached_property
    def _inverse_root(self) -> np.ndarray:
        return scipy.linalg.solve_triangular(self._root, np.eye(len(self._root)), lower=True)

    def _by_schur(self, values: np.ndarray) -> np.ndarray:
        return scipy.linalg.cho_solve((self._root, True), values, check_finite=False)

    def _chunks(self, count: int) -> list[slice]:
        width = max(1, _CHUNK_ENTRIES // self._height)
        return [slice(first, first + width) for first in range(0, count, width)]
