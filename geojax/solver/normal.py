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
_TURN = 3.0  # times that drift: the angle by which a freedom may then differ from that at rest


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
    second_order: np.ndarray  # likewise; the part of `null` that is exactly free only at rest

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
        self._datum_at_rest = self._at_rest(_datum_columns(problem), _DATUM_CORRECTION)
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
        fitted = self.at.design @ self.correction(residual)
        fitted += residual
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
        if self._datum_at_rest is not None:
            hold[self._datum_at_rest.factor.held] = True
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
        """Null are the modes that change nothing, or that would not on a flat earth, or with small parameters at 0."""
        modes = _Sorting(motions, strains, whitened, self.lever[cluster.columns, None])
        modes.take_for_null(_free_but_for_curvature(cluster, modes))
        if (free := _null_of(self._datum_at_rest, cluster)) is not None:
            modes.take_near(free, np.eye(modes.real.shape[1]), _TURN * _DATUM_CORRECTION, cluster.is_coordinate)
        elif cluster.is_coordinate.any() and (still := modes.faint_and_still(cluster.is_coordinate)).size:
            sizes = np.abs(modes.motions @ modes.real @ still * modes.lever).max(axis=1)
            moved = cluster.columns[~cluster.is_coordinate & (sizes > 1e-4 * sizes.max())]
            if (free := _null_of(self._at_rest(moved, _SMALL_CORRECTION), cluster)) is not None:
                modes.take_near(free, still, _TURN * _SMALL_CORRECTION, cluster.is_coordinate)
        mixes = modes.real, modes.real @ modes.faint, modes.second_order
        return Modes(cluster, modes.null, *map(modes.of_unit_change, mixes))

    def _at_rest(self, columns: np.ndarray, most_drift: float) -> "NormalEquations | None":
        """These equations where some parameters are 0; None unless that changes them, and only a little.

        The case: a free network's velocities, whose common rotation changes a distance only by the square of the
        motion. Such a *freedom of second order* is an exact one at rest. Its parameters are those that the user has
        marked for the datum, or else those of the faint modes that move no point.
        """
        slots = self.problem.unknowns[columns]
        if self.problem.snapshot.estimates_second_order or not self.at.state[slots].any():
            return None
        state = self.at.state.copy()
        state[slots] = 0.0
        at = self.problem.linearise(state)
        is_near = at.is_finite and 0 < at.drift_from(self.at) < most_drift
        return NormalEquations(self.problem, at, self.weighting) if is_near else None


class _Sorting:
    """A cluster's k modes on their way to `Modes`.

    Args:
        motions: (columns, k), with their (rows, k) `strains` and `whitened` changes.
        lever: (columns, 1).

    Attributes:
        null: (columns, n) the motions that have been found free.
        real: (k, r) the other mixes, which are orthonormal motions. The methods' *mixes* are (r, m), and of these.
        second_order: (k, s) the mixes that `take_near` has taken for null.
    """

    def __init__(self, motions: np.ndarray, strains: np.ndarray, whitened: np.ndarray, lever: np.ndarray) -> None:
        self.motions, self.strains, self.whitened, self.lever = motions, strains, whitened, lever
        to_unit = np.linalg.inv(np.linalg.qr(motions * lever, mode="r"))
        sizes, directions = singular_directions(strains @ to_unit)
        self.real = to_unit @ directions[:, sizes > _NULL]
        self.null = motions @ (to_unit @ directions[:, sizes <= _NULL])
        self.second_order = self.real[:, :0]

    @property
    def faint(self) -> np.ndarray:
        """The mixes that hardly change any observation."""
        return _below(_FAINT, self.strains @ self.real)

    def faint_and_still(self, is_coordinate: np.ndarray) -> np.ndarray:
        """Those of them that hardly move a point."""
        faint = self.faint
        return faint @ _below(10 * _FAINT, self.motions[is_coordinate] @ self.real @ faint)

    def take_for_null(self, mixes: np.ndarray) -> None:
        if mixes.size:
            taken, self.real = np.hsplit(self.real @ np.linalg.qr(mixes, mode="complete")[0], [mixes.shape[1]])
            self.null = np.hstack([self.null, self.motions @ taken])

    def take_near(self, free: np.ndarray, among: np.ndarray, angle: float, is_coordinate: np.ndarray) -> None:
        """Take for null what lies within an angle of some (columns, n) `free` motions, `among` these mixes."""
        basis, candidates = np.linalg.qr(free * self.lever)[0], self.motions @ self.real @ among * self.lever
        near = among @ _below(angle, candidates - basis @ (basis.T @ candidates))
        self.second_order = self.real @ near
        self.take_for_null(near)
        # No more of them move a point than of the free ones.
        moving = int((singular_directions(basis[is_coordinate])[0] > ZERO).sum())
        self.null = self.null @ singular_directions(self.null[is_coordinate])[1]
        self.null[is_coordinate, moving:] = 0.0

    def of_unit_change(self, mix: np.ndarray) -> np.ndarray:
        """The motions of a (k, m) mix, combined so that their whitened changes are orthonormal."""
        return self.motions @ (mix @ np.linalg.inv(np.linalg.qr(self.whitened @ mix, mode="r")))


def _free_but_for_curvature(cluster: Cluster, modes: _Sorting) -> np.ndarray:
    """The mixes that are datum freedoms on a flat earth."""
    motions = modes.motions @ modes.real
    near = cluster.nearly_free(motions, modes.null)
    # If there are some, the model is curved, and its frame need not be conformal.
    if near.size:
        near = cluster.nearly_free(motions, modes.null, is_lenient=True)
    if near.size and cluster.is_tied:
        # Control can turn the curvature to account, as when the distances between fixed positions tell the height.
        sizes, directions = singular_directions(modes.whitened @ modes.real @ near)
        shifts = np.abs(motions[cluster.is_coordinate] @ near @ directions)
        near = near @ directions[:, (shifts.max(axis=0) > _AS_GOOD_AS_FREE * sizes) | cluster.belong_to_datum(shifts)]
    return near


def _datum_columns(problem: Problem) -> np.ndarray:
    """Those of the datum parameters, and of the other parameters of their arguments."""
    if (is_chosen := problem.snapshot.parameters.datum.copy()).any():
        for numbers in 2 * [column for part in problem.parts for column in part.batch.parameters.T]:
            is_chosen[numbers] |= is_chosen[numbers].any()
    columns = problem.layout.parameters(problem.column_of)[is_chosen]
    return columns[columns >= 0]


def _null_of(normal: NormalEquations | None, cluster: Cluster) -> np.ndarray | None:
    """The null space that a cluster has in other equations of its problem, if any."""
    found = [] if normal is None else normal.modes
    return next((own.null for own in found if own.columns[0] == cluster.columns[0] and own.null.size), None)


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
