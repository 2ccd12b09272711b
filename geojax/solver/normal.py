"""The normal equations, factorised so that a rank defect and mere weakness are told apart.

A pivot alone cannot tell them apart: a long traverse or very unequal sigmas make true pivots as small as rounding
error. So every column with a small pivot is held, which leaves a well-conditioned factor with inverse Q0. Each held
column gives a *mode*, the cheapest motion that moves it. The modes are then judged on the design matrix itself, whose
condition is the root of the normal matrix's. Those that change no observation are the null space; the others, Y, are
put back exactly: N⁻ = Q0 + Y Yᵀ. That judgement uses no sigma and no unit.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from geojax.linalg.cholesky import Factor, factorize
from geojax.linalg.subspaces import singular_directions
from geojax.solver.constraints import Constraints
from geojax.solver.pieces import ZERO, Cluster
from geojax.solver.problem import Linearisation, Problem
from geojax.solver.topology import may_need_anchors, members_by_label, topology_of
from geojax.solver.weighting import Weighting

_PIVOT_FLOORS = (1e-7, 1e-10, 1e-14)  # the lower ones only where the first would hold too many columns
_LARGEST_MODE_MATRIX = 40_000_000  # entries
_MOST_MODES = 600
# Singular values of A, with its rows and columns of length 1.
_NULL = 1e-10  # rounding error, with room for the growth that three refinements leave
_FAINT = 3e-4  # the root of the first pivot floor
_AS_GOOD_AS_FREE = 100.0  # metres, the sigma of a motion; what a survey would call determined is far below
_SMALL_CORRECTION = 1e-2  # the drift up to which parameters are corrections to a geometry, and not part of it
_DATUM_CORRECTION = 0.1  # likewise, where the user has said so by marking some for the datum


class TooManyModes(Exception):
    """So many columns are singular that their modes cannot be examined."""

    def __init__(self, held: np.ndarray) -> None:
        self.held = held


@dataclass(frozen=True)
class Modes:
    """The modes of one cluster of columns, each array of shape (its columns, modes)."""

    cluster: Cluster
    null: np.ndarray  # orthonormal, once the parameters are multiplied by their `lever`
    weak: np.ndarray  # each changes the weighted residuals by a length of 1
    faint: np.ndarray  # likewise; the part of `weak` that hardly changes any observation, whatever its sigma

    @property
    def columns(self) -> np.ndarray:
        return self.cluster.columns


class NormalEquations:
    """AᵀPA at one linearisation, with the problem's weights or reduced ones. Rows of weight 0 are absent.

    Its solutions leave the constraints as they are: their rows have no error, and what is given for them is ignored.

    Args:
        may_be_free: False if a nearby linearisation had no null space, which saves the search for a datum defect.
    """

    def __init__(
        self, problem: Problem, at: Linearisation, weighting: Weighting | None = None, may_be_free: bool = True
    ) -> None:
        self.problem, self.at = problem, at
        self.weighting = problem.weighting if weighting is None else weighting
        self._at_rest = self._with_datum_parameters_at_rest()
        self.factor = self._factorise(may_be_free)
        self.modes = self._find_modes() if len(self.factor.held) else []
        self.nullity = sum(modes.null.shape[1] for modes in self.modes)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """A solution of N x = rhs, of shape (columns,) or (columns, k), in no particular datum."""
        return self.relaxed_solve(self.tangential(rhs))

    def relaxed_solve(self, rhs: np.ndarray) -> np.ndarray:
        """The same, with the constraints as observations of their stand-in sigmas."""
        return _solve(self.factor, self.modes, rhs)

    @cached_property
    def constraints(self) -> Constraints | None:
        """None if the problem has none."""
        exact = self.problem.exact
        # With a method of this object instead, a cycle would keep the factor in memory.
        return Constraints(exact, self.at.design, partial(_solve, self.factor, self.modes)) if len(exact) else None

    def tangential(self, gradient: np.ndarray) -> np.ndarray:
        """The part of (columns,) or (columns, k) gradients that no constraint takes up."""
        return gradient if self.constraints is None else self.constraints.tangential(gradient)

    def restoring(self, residual: np.ndarray) -> np.ndarray:
        """The step that ends the constraints' misclosures among (rows,) or (rows, k) residuals."""
        held = self.constraints
        return np.zeros((self.problem.size, *residual.shape[1:])) if held is None else -held.motion(residual[held.rows])

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """The step that fits (rows,) or (rows, k) residuals best."""
        return -self.solve(self.at.design.T @ self.weighting.times(residual))

    def fitted(self, residual: np.ndarray) -> np.ndarray:
        """What is left of (rows,) or (rows, k) residuals after that step: Qvv P times them."""
        fitted = residual + self.at.design @ self.correction(residual)
        fitted[self.problem.exact] = 0.0
        return fitted

    @cached_property
    def lever(self) -> np.ndarray:
        """(columns,) metres per unit: 1 for a coordinate, about the length of its sights for an orientation."""
        design, reach = self.at.design, self.at.reach
        per_reach = np.divide(1.0, reach**2, out=np.zeros_like(reach), where=reach > 0)
        squares = self.problem.sparse(design.data**2).T @ per_reach
        counts = self.problem.sparse(np.ones(design.nnz)).T @ (reach > 0).astype(float)
        lever = np.sqrt(squares / np.maximum(counts, 1))
        lever[self.problem.is_coordinate] = 1.0
        return lever if (lever > 0).all() else self._equilibrated(lever)

    def _equilibrated(self, lever: np.ndarray) -> np.ndarray:
        """Levers for the parameters that meet no point, by Sinkhorn's scaling, so that their units do not matter."""
        squares, reach, lacks = self.problem.sparse(self.at.design.data**2), self.at.reach, ~(lever > 0)
        typical = np.median(reach[reach > 0]) if (reach > 0).any() else 1.0
        per_row = np.full(len(reach), typical**-2)
        for _ in range(5):
            lever = np.where(lacks, np.sqrt(squares.T @ per_row), lever)
            lever = np.where(lever > 1e-150, lever, 1.0)
            per_row = 1 / np.maximum(reach**2 + squares @ np.where(self.problem.is_coordinate, 0.0, lever**-2), 1e-300)
        return lever

    @cached_property
    def attainable(self) -> np.ndarray:
        """(columns,) N's diagonal; for a coordinate, what its observations would give in their best direction."""
        problem, design, diagonal = self.problem, self.at.design, self.weighting.diagonal
        best = problem.sparse(np.ones(design.nnz)).T @ (diagonal * self.at.reach**2)
        return np.where(problem.is_coordinate, best, problem.sparse(design.data**2).T @ diagonal)

    def _factorise(self, may_be_free: bool) -> Factor:
        problem = self.problem
        hold = np.zeros(problem.size, bool)
        if may_be_free and may_need_anchors(problem):
            hold = topology_of(problem).anchors(self.at.state)
        if self._at_rest is not None:
            hold[self._at_rest.factor.held] = True
        most = min(_MOST_MODES, max(20, _LARGEST_MODE_MATRIX // max(1, len(problem.rows))))
        for floor in _PIVOT_FLOORS:
            factor = factorize(
                problem.pattern, normal_entries(problem, self.at, self.weighting), floor * self.attainable, hold
            )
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
                    self._sorted(
                        Cluster(self.problem, self.at, columns, rows[present[rows]]),
                        motions[columns, :count],
                        strains[rows, :count],
                        whitened[rows, :count],
                    )
                )
        return found

    def _per_parameter_lever(self) -> np.ndarray:
        return np.where(self.problem.is_coordinate, 0.0, self.lever**-2)

    def _sorted(self, cluster: Cluster, motions: np.ndarray, strains: np.ndarray, whitened: np.ndarray) -> Modes:
        to_unit = np.linalg.inv(np.linalg.qr(motions * self.lever[cluster.columns, None], mode="r"))
        sizes, directions = singular_directions(strains @ to_unit)
        real, null = to_unit @ directions[:, sizes > _NULL], motions @ (to_unit @ directions[:, sizes <= _NULL])

        def take_out(mixes: np.ndarray) -> np.ndarray:
            nonlocal real
            basis = np.linalg.qr(mixes, mode="complete")[0]
            taken, real = np.hsplit(real @ basis, [mixes.shape[1]])
            return motions @ taken

        near = cluster.nearly_free(motions @ real, null)
        if near.size:  # so the model is curved, and its frame need not be conformal
            near = cluster.nearly_free(motions @ real, null, is_lenient=True)
        if near.size and cluster.is_tied:
            # Control can turn the curvature to account, as when the distances between fixed positions tell the height.
            sizes, directions = singular_directions(whitened @ real @ near)
            shifts = np.abs(motions[cluster.is_coordinate] @ real @ near @ directions).max(axis=0)
            near = near @ directions[:, shifts > _AS_GOOD_AS_FREE * sizes]
        if near.size:
            null = np.hstack([null, take_out(near)])
        if (free := self._free_at_rest(cluster)) is not None:
            lever, is_coordinate = self.lever[cluster.columns, None], cluster.is_coordinate
            basis, candidates = np.linalg.qr(free * lever)[0], motions @ real * lever
            null = np.hstack(
                [null, take_out(_below(3 * _DATUM_CORRECTION, candidates - basis @ (basis.T @ candidates)))]
            )
            # As many of them move no point as do so at rest.
            moving = int((singular_directions(basis[is_coordinate])[0] > ZERO).sum())
            null = null @ singular_directions(null[is_coordinate])[1]
            null[is_coordinate, moving:] = 0.0
        faint = real @ _below(_FAINT, strains @ real)
        if free is None and (second_order := self._of_second_order(cluster, motions @ faint, null.shape[1])).size:
            taken = take_out(_below(_FAINT, strains @ real) @ second_order)
            null, faint = (
                np.hstack([null, taken * ~cluster.is_coordinate[:, None]]),
                real @ _below(_FAINT, strains @ real),
            )

        def of_unit_change(mix: np.ndarray) -> np.ndarray:
            return motions @ (mix @ np.linalg.inv(np.linalg.qr(whitened @ mix, mode="r")))

        return Modes(cluster, null, of_unit_change(real), of_unit_change(faint))

    def _with_datum_parameters_at_rest(self) -> "NormalEquations | None":
        """These equations where the datum parameters, and the others of their arguments, are 0; if that matters.

        Their freedoms are the datum's. The case is that of `_of_second_order`, however fast the points move.
        """
        problem = self.problem
        if not (at_rest := problem.snapshot.parameters.datum.copy()).any():
            return None
        for numbers in 2 * [column for part in problem.parts for column in part.batch.parameters.T]:
            at_rest[numbers] |= at_rest[numbers].any()
        state = self.at.state.copy()
        problem.layout.parameters(state)[at_rest & ~problem.snapshot.parameters.fixed] = 0.0
        if np.array_equal(state, self.at.state, equal_nan=True):
            return None
        at = problem.linearise(state)
        is_near = at.is_finite and 0 < at.drift_from(self.at) < _DATUM_CORRECTION
        return NormalEquations(problem, at, self.weighting) if is_near else None

    def _free_at_rest(self, cluster: Cluster) -> np.ndarray | None:
        """The cluster's null space where the datum parameters are at rest, if it has one."""
        found = [] if self._at_rest is None else self._at_rest.modes
        return next((own.null for own in found if own.columns[0] == cluster.columns[0] and own.null.size), None)

    def _of_second_order(self, cluster: Cluster, faint: np.ndarray, nullity: int) -> np.ndarray:
        """The mixes of (columns, k) faint modes that are freedoms of small parameters, but for their products.

        The case: a free network's velocities, whose common rotation changes a distance only by the square of the
        motion. Such a mode moves no point, and is an exact freedom where its parameters are zero.
        """
        mixes, none = _below(10 * _FAINT, faint[cluster.is_coordinate]), np.zeros((faint.shape[1], 0))
        if not (mixes.size and cluster.is_coordinate.any()):
            return none
        sizes = np.abs(faint @ mixes).max(axis=1) * self.lever[cluster.columns]
        slots = self.problem.unknowns[cluster.columns[~cluster.is_coordinate & (sizes > 1e-4 * sizes.max())]]
        state = self.at.state.copy()
        state[slots] = 0.0
        at_rest = self.problem.linearise(state)
        if not (at_rest.is_finite and 0 < at_rest.drift_from(self.at) < _SMALL_CORRECTION):
            return none
        found = NormalEquations(self.problem, at_rest, self.weighting).modes
        free = [modes.null for modes in found if modes.columns[0] == cluster.columns[0]]
        if not free or free[0].shape[1] <= nullity:
            return none
        lever = self.lever[cluster.columns, None]
        basis, candidates = np.linalg.qr(free[0] * lever)[0], faint @ mixes * lever
        return mixes @ _below(_SMALL_CORRECTION, candidates - basis @ (basis.T @ candidates))


def _solve(factor: Factor, all_modes: list[Modes], rhs: np.ndarray) -> np.ndarray:
    solution = factor.solve(rhs)
    for modes in all_modes:
        solution[modes.columns] += modes.weak @ (modes.weak.T @ rhs[modes.columns])
    return solution


def normal_entries(problem: Problem, at: Linearisation, weighting: Weighting) -> np.ndarray:
    """AᵀPA, as `factorize` takes it."""
    return problem.pattern.assemble(
        problem.elements.blocks(at.design.data, np.sqrt(weighting.weights), weighting.roots)
    )


def _below(limit: float, matrix: np.ndarray) -> np.ndarray:
    """The right singular vectors whose values are below a limit."""
    sizes, directions = singular_directions(matrix)
    return directions[:, sizes < limit]
