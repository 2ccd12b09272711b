"""The normal equations, factorised so that a rank defect and mere weakness are told apart.

A pivot alone cannot tell them apart: a long traverse or very unequal sigmas make true pivots as small as rounding
error. So every column with a small pivot is held, which leaves a well-conditioned factor with inverse Q0. Each held
column gives a *mode*, the cheapest motion that moves it. The modes are then judged on the design matrix itself, whose
condition is the root of the normal matrix's. Those that change no observation are the null space; the others, Y, are
put back exactly: N⁻ = Q0 + Y Yᵀ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geojax.linalg.cholesky import Factor, factorize
from geojax.solver.problem import Linearisation, Problem
from geojax.solver.topology import may_need_anchors, members_by_label, topology_of
from geojax.solver.weighting import Weighting

_PIVOT_FLOORS = (1e-7, 1e-10, 1e-14)  # the lower ones only where the first would hold too many columns
_LARGEST_MODE_MATRIX = 40_000_000  # entries
_MOST_MODES = 600
_NULL_STRAIN = 1e-10
_FAINT_STRAIN = 3e-4


class TooManyModes(Exception):
    """So many columns are singular that their modes cannot be examined."""

    def __init__(self, held: np.ndarray) -> None:
        self.held = held


@dataclass(frozen=True)
class Modes:
    """The modes of one cluster of columns, each array of shape (its columns, modes)."""

    columns: np.ndarray
    null: np.ndarray  # orthonormal, once the parameters are multiplied by their `lever`
    weak: np.ndarray  # each changes the weighted residuals by a length of 1
    faint: np.ndarray  # likewise; the part of `weak` that hardly changes any observation, whatever its sigma


class NormalEquations:
    """AᵀPA at one linearisation, with the problem's weights or reduced ones. Rows of weight 0 are absent."""

    def __init__(self, problem: Problem, at: Linearisation, weighting: Weighting | None = None) -> None:
        self.problem, self.at = problem, at
        self.weighting = problem.weighting if weighting is None else weighting
        self.factor = self._factorise()
        self.modes = self._find_modes() if len(self.factor.held) else []
        self.nullity = sum(modes.null.shape[1] for modes in self.modes)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """A solution of N x = rhs, of shape (columns,) or (columns, k), in no particular datum."""
        solution = self.factor.solve(rhs)
        for modes in self.modes:
            solution[modes.columns] += modes.weak @ (modes.weak.T @ rhs[modes.columns])
        return solution

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """The step that fits (rows,) or (rows, k) residuals best."""
        return -self.solve(self.at.design.T @ self.weighting.times(residual))

    def fitted(self, residual: np.ndarray) -> np.ndarray:
        """What is left of (rows,) or (rows, k) residuals after that step: Qvv P times them."""
        return residual + self.at.design @ self.correction(residual)

    @cached_property
    def lever(self) -> np.ndarray:
        """(columns,) metres per unit: 1 for a coordinate, about the length of its sights for an orientation."""
        design, reach = self.at.design, self.at.reach
        per_reach = np.divide(1.0, reach**2, out=np.zeros_like(reach), where=reach > 0)
        squares = self.problem.sparse(design.data**2).T @ per_reach
        counts = self.problem.sparse(np.ones(design.nnz)).T @ (reach > 0).astype(float)
        lever = np.sqrt(squares / np.maximum(counts, 1))
        return np.where(self.problem.is_coordinate | ~(lever > 0), 1.0, lever)

    def _factorise(self) -> Factor:
        problem, design, weighting = self.problem, self.at.design, self.weighting
        # A coordinate's pivot is compared with what its observations could give in their best direction.
        possible = problem.sparse(np.ones(design.nnz)).T @ (weighting.diagonal * self.at.reach**2)
        given = problem.sparse(design.data**2).T @ weighting.diagonal
        reference = np.where(problem.is_coordinate, possible, given)
        hold = np.zeros(problem.size, bool)
        if may_need_anchors(problem):
            hold = topology_of(problem).anchors(self.at.state)
        most = min(_MOST_MODES, max(20, _LARGEST_MODE_MATRIX // max(1, len(problem.rows))))
        for floor in _PIVOT_FLOORS:
            values = problem.pattern.assemble(
                problem.elements.blocks(design.data, np.sqrt(weighting.weights), weighting.roots)
            )
            factor = factorize(problem.pattern, values, floor * reference, hold)
            held = factor.held
            if len(held) <= most or np.bincount(topology_of(problem).cluster[held]).max() <= most:
                return factor
            del factor
        raise TooManyModes(held)

    def _find_modes(self) -> list[Modes]:
        design, held = self.at.design, self.factor.held
        cluster = topology_of(self.problem).cluster
        counts = np.bincount(cluster[held], minlength=cluster.max() + 1)
        # Clusters are independent, so their modes share the columns of one matrix.
        motions = np.zeros((self.problem.size, counts.max()))
        for members in members_by_label(cluster[held]):
            motions[held[members], np.arange(len(members))] = 1.0
        for _ in range(3):
            motions -= self.factor.solve(design.T @ self.weighting.times(design @ motions))
        changes = design @ motions
        lengths = np.sqrt(self.at.reach**2 + self.problem.sparse(design.data**2) @ self._per_parameter_lever())
        present = (lengths > 0) & (self.weighting.weights > 0)
        strains = changes * np.divide(1.0, lengths, out=np.zeros_like(lengths), where=present)[:, None]
        whitened = self.weighting.whiten(changes)

        row_cluster = np.full(len(lengths), -1)
        for rows, columns in zip(self.problem.elements.rows, self.problem.elements.columns, strict=True):
            row_cluster[rows] = np.append(cluster, -1)[columns.max(axis=1, initial=-1)][:, None]
        rows_of = {row_cluster[rows[0]]: rows for rows in members_by_label(row_cluster)}
        found = []
        for label, columns in enumerate(members_by_label(cluster)):
            if count := counts[label]:
                rows = rows_of[label]
                found.append(
                    self._sorted(columns, motions[columns, :count], strains[rows, :count], whitened[rows, :count])
                )
        return found

    def _per_parameter_lever(self) -> np.ndarray:
        return np.where(self.problem.is_coordinate, 0.0, self.lever**-2)

    def _sorted(self, columns: np.ndarray, motions: np.ndarray, strains: np.ndarray, whitened: np.ndarray) -> Modes:
        to_unit = np.linalg.inv(np.linalg.qr(motions * self.lever[columns, None], mode="r"))
        strain, directions = singular_directions(strains @ to_unit)
        mixes = to_unit @ directions

        def of_unit_change(mix: np.ndarray) -> np.ndarray:
            return motions @ (mix @ np.linalg.inv(np.linalg.qr(whitened @ mix, mode="r")))

        real = strain > _NULL_STRAIN
        return Modes(
            columns,
            null=motions @ mixes[:, ~real],
            weak=of_unit_change(mixes[:, real]),
            faint=of_unit_change(mixes[:, real & (strain < _FAINT_STRAIN)]),
        )


def singular_directions(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All k singular values of an (m, k) matrix, falling and filled up with zeros, and its (k, k) right vectors."""
    count = matrix.shape[1]
    square = np.zeros((count, count))
    square[: len(matrix)] = np.linalg.qr(matrix, mode="r") if matrix.size else 0.0
    _, values, directions = np.linalg.svd(square)
    return values, directions.T
