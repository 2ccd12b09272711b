"""The inverse of the normal matrix, in the network's datum, without ever forming it."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from geojax.linalg.inverse import SelectedInverse
from geojax.solver.datum import TOO_FEW, Datum, Undetermined, locally_free_sites
from geojax.solver.normal import NormalEquations, TooManyModes
from geojax.solver.problem import Linearisation, Problem
from geojax.solver.topology import topology_of
from geojax.solver.weighting import Weighting

UNCHECKED = 1e-6  # a redundancy below this is rounding error, or as good as none

_CHUNK_ENTRIES = 1_000_000
_HELD = 1e-12  # of a variance without the constraints; what they leave below it is rounding error


class Cofactors:
    """Qxx, and the diagonals of the residuals' cofactors. Rows are counted in their own sigmas."""

    def __init__(self, normal: NormalEquations, datum: Datum) -> None:
        self.normal, self.datum = normal, datum

    def times(self, rhs: np.ndarray) -> np.ndarray:
        """Qxx times a (columns,) or (columns, k) array, by one solve."""
        return self.datum.project(self.normal.solve(self.datum.project_gradient(rhs)))

    def entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Qxx at pairs of columns that share a point or an observation. The arrays broadcast; -1 gives 0."""
        return self._completed(self._selected.entries(first, second), first, second)

    def of_elements(self, stack: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Likewise for a stack of the problem's elements, in chunks, and sooner: see `SelectedInverse.of_elements`."""
        columns = self.normal.problem.elements.columns[stack]
        first, second = np.tril_indices(columns.shape[1])
        for members, entries in self._selected.of_elements(stack):
            if self.normal.modes or self.normal.constraints is not None:
                entries = self._completed(entries, columns[members].T[first], columns[members].T[second])
            yield members, entries

    def _completed(self, entries: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Qxx at these pairs, from the entries of the factor's inverse."""
        entries = self._relaxed(entries, first, second)
        if self.normal.constraints is None:
            return entries
        first, second = np.broadcast_arrays(first, second)
        lost, is_held = self._lost_freedom
        products = np.empty(first.size)
        for start in range(0, first.size, step := max(1, _CHUNK_ENTRIES // max(1, lost.shape[1]))):
            one, other = (lost[columns.flat[start : start + step]] for columns in (first, second))
            products[start : start + step] = np.einsum("ij,ij->i", one, other)
        return np.where(is_held[first] | is_held[second], 0.0, entries - products.reshape(first.shape))

    def _relaxed(self, entries: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The same, with the constraints as observations of their stand-in sigmas."""
        if self.normal.modes:
            entries += self.weak_entries(first, second)
            together, (motions, partners) = self._together(first, second), self._datum_terms
            for motion, partner in zip(motions.T, partners.T, strict=True):
                entries -= together * (motion[first] * partner[second] + partner[first] * motion[second])
        return entries

    def weak_entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The weak modes' share of those entries, which needs no inverse."""
        entries = np.zeros(np.broadcast_shapes(first.shape, second.shape))
        for weak in self._weak.T:
            entries += weak[first] * weak[second]
        return entries * self._together(first, second) if self.normal.modes else entries

    def _together(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        cluster = topology_of(self.normal.problem).cluster
        return (cluster[first] == cluster[second]) & (first >= 0) & (second >= 0)

    @property
    def redundancy(self) -> np.ndarray:
        """diag(Qvv P), shape (rows,). It sums to the degrees of freedom, and can be negative under correlation."""
        return self._diagonals[0]

    @property
    def test_weight(self) -> np.ndarray:
        """diag(P Qvv P), shape (rows,): the weight of a row's estimated gross error. It is 0 for an unchecked row."""
        return self._diagonals[1]

    @property
    def normalised_redundancy(self) -> np.ndarray:
        """(P Qvv P)_ii / P_ii, from 0 to 1: the redundancy that a loss receives."""
        diagonal = self.normal.weighting.diagonal
        return np.divide(self.test_weight, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)

    def standardised(self, residual: np.ndarray) -> np.ndarray:
        """Baarda's w of (rows,) residuals; NaN for an unchecked row."""
        checked = np.where(self.test_weight > 0, self.test_weight, np.nan)
        return self.normal.weighting.times(residual) / np.sqrt(checked)

    def release(self) -> None:
        """Free the selected inverse, which is as large as the factor. It is computed again if it is needed."""
        self.__dict__.pop("_selected", None)
        self.__dict__.pop("_lost_freedom", None)

    @cached_property
    def _lost_freedom(self) -> tuple[np.ndarray, np.ndarray]:
        """Z of Q = Ñ⁻ - Z Zᵀ in the datum, and a mask of the unknowns that are held altogether, and of -1."""
        assert self.normal.constraints is not None
        lost, columns = (
            self.datum.project(self.normal.constraints.loss_of_freedom()),
            np.arange(self.normal.problem.size),
        )
        variances = self._relaxed(self._selected.entries(columns, columns), columns, columns)
        is_held = np.einsum("ij,ij->i", lost, lost) > (1 - _HELD) * variances
        return lost, np.append(is_held, True)

    @cached_property
    def _selected(self) -> SelectedInverse:
        return SelectedInverse(self.normal.factor)

    @cached_property
    def _diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        design, weighting, elements = self.normal.at.design, self.normal.weighting, self.normal.problem.elements
        identities = [np.eye(block.rows.shape[1]) for block in weighting.blocks]
        plain = elements.blocks(design.data, np.ones(design.shape[0]), identities)
        matrices = [None] * (len(plain) - len(identities)) + weighting.matrices
        leverage, taken = np.zeros(design.shape[0]), np.zeros(design.shape[0])
        for stack, (rows, block, matrix) in enumerate(zip(elements.rows, plain, matrices, strict=True)):
            if matrix is None:
                leverage[rows] = self._selected.sandwich(stack, block, block) * weighting.weights[rows]
                taken[rows] = leverage[rows] * weighting.weights[rows]
            else:
                weighted = matrix @ block
                leverage[rows] = self._selected.sandwich(stack, block, weighted)
                taken[rows] = self._selected.sandwich(stack, weighted, weighted)
        for weak in self._weak.T:
            change = design @ weak
            weighted = weighting.times(change)
            leverage += change * weighted
            taken += weighted**2
        if self.normal.constraints is not None:
            lost = self._lost_freedom[0]
            for first in range(0, lost.shape[1], step := max(1, _CHUNK_ENTRIES // len(taken))):
                changes = design @ lost[:, first : first + step]
                weighted = weighting.times(changes)
                leverage -= np.einsum("ij,ij->i", changes, weighted)
                taken -= np.einsum("ij,ij->i", weighted, weighted)
            exact = self.normal.problem.exact
            leverage[exact], taken[exact] = 1.0, weighting.diagonal[exact]
        test_weight = weighting.diagonal - taken
        checked = test_weight > UNCHECKED * weighting.diagonal
        redundancy = np.where(checked | (np.abs(1 - leverage) > UNCHECKED), 1 - leverage, 0.0)
        return redundancy, np.where(checked, test_weight, 0.0)

    @cached_property
    def _weak(self) -> np.ndarray:
        return self._packed((modes.columns, modes.weak) for modes in self.normal.modes)

    @cached_property
    def _datum_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """G and H of the S-transformation Q - G Hᵀ - H Gᵀ."""
        defects = self.datum.defects
        partners = self.normal.relaxed_solve(self._packed((defect.columns, defect.condition) for defect in defects))
        for defect in defects:
            partners[defect.columns] -= defect.motions @ (defect.condition.T @ partners[defect.columns]) / 2
        return self._packed((defect.columns, defect.motions) for defect in defects), partners

    def _packed(self, blocks: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """Independent clusters' vectors, in the same few columns of one matrix."""
        blocks = list(blocks)
        packed = np.zeros((self.normal.problem.size, max((block.shape[1] for _, block in blocks), default=0)))
        for columns, block in blocks:
            packed[columns, : block.shape[1]] = block
        return packed


def cofactors_at(
    problem: Problem, at: Linearisation, may_be_free: bool = True, weighting: Weighting | None = None
) -> Cofactors:
    """Factorise the normal equations, by default under the given weights, and sort out their null space."""
    try:
        normal = NormalEquations(problem, at, weighting, may_be_free)
    except TooManyModes as error:
        held = problem.unknowns[error.held[problem.is_coordinate[error.held]]]
        sites = locally_free_sites(problem, at) or problem.layout.site_of(held).tolist()
        raise Undetermined(dict.fromkeys(sites, TOO_FEW)) from None
    return Cofactors(normal, Datum(normal))
