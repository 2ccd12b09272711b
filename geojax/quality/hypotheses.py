"""Tests of hypotheses in several dimensions (Baarda 1968; Teunissen 2000, Testing theory).

A hypothesis says that the observations carry an error C∇, of a known *pattern* C, shape (rows, q), and an unknown size
∇. With M = CᵀP Qvv P C and g = CᵀPv, the estimate of ∇ is -M⁻¹g, its covariance M⁻¹, and the statistic T = gᵀM⁻¹g.
Rows are the problem's, each counted in its own sigma.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.special import chdtri, chndtrinc, chndtrix

from geojax.linalg.pattern import LOW, pair_numbers
from geojax.quality.levels import Levels
from geojax.solver.cofactors import UNCHECKED, Cofactors
from geojax.solver.problem import Problem

MOST_SOLVED = 10_000_000  # rows times columns of C, up to which the solves are done unasked

AT_ONCE = 2**21  # numbers in one dense array
_ROUNDING = 1e-12  # the square of the share that an entry may have in an untestable direction, and still be estimated


def limits_of(dimensions: np.ndarray, levels: Levels, significance: float | None = None) -> tuple[np.ndarray, ...]:
    """The limits of T, and the noncentralities λ that exceed them with the levels' power. NaN for no dimension.

    With no `significance`, this is Baarda's B-method: every dimension has the λ of the w test, and α follows.
    """
    each, places = np.unique(dimensions, return_inverse=True)
    each = np.where(each > 0, each, np.nan)
    if significance is None:
        noncentrality = np.where(each > 0, levels.noncentrality**2, np.nan)
        limit = chndtrix(1 - levels.power, each, noncentrality)
    else:
        limit = chdtri(each, significance)
        noncentrality = chndtrinc(limit, each, 1 - levels.power)
    return limit[places], noncentrality[places]


@dataclass(frozen=True)
class Errors:
    """The estimates of ∇ for m hypotheses. The axes are those of M: the testable ones first, the weakest leading."""

    error: np.ndarray  # (m, q); NaN for an entry that the observations do not determine
    covariance: np.ndarray  # (m, q, q); likewise
    axes: np.ndarray  # (m, q, q) unit vectors, one to a row
    along: np.ndarray  # (m, q) the error along each axis; NaN if that is untestable
    sigma: np.ndarray  # (m, q) of that; infinite if it is untestable


@dataclass(frozen=True)
class Evidence:
    """What the residuals say of m hypotheses with q entries each. An entry that is only padding is 0 throughout."""

    weight: np.ndarray  # (m, q, q) M
    misclosure: np.ndarray  # (m, q) g
    scale: np.ndarray  # (m, q) the root of CᵀPC's diagonal: of what M would be if nothing were estimated

    def take(self, members: np.ndarray) -> "Evidence":
        return Evidence(self.weight[members], self.misclosure[members], self.scale[members])

    @cached_property
    def per_scale(self) -> np.ndarray:
        return np.divide(1.0, self.scale, out=np.zeros(self.scale.shape), where=self.scale > 0)

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the scaled M: the eigenvalues, which are redundancies, or 0 if unchecked; the vectors; and their w."""
        values, vectors = _eigenpairs(self.weight * self.per_scale[:, :, None] * self.per_scale[:, None, :])
        values = np.where(values > UNCHECKED, values, 0.0)
        along = np.einsum("mij,mi->mj", vectors, self.misclosure * self.per_scale)
        return values, vectors, along / np.sqrt(np.where(values > 0, values, np.inf))

    @property
    def dimension(self) -> np.ndarray:
        """(m,) the rank of M: how many directions of ∇ show in the residuals."""
        return (self._spectrum[0] > 0).sum(axis=1)

    @property
    def least_redundancy(self) -> np.ndarray:
        """(m,) that of the direction which is checked worst."""
        padding = (self.scale == 0).sum(axis=1, keepdims=True).clip(max=self.scale.shape[1] - 1)
        return np.take_along_axis(self._spectrum[0], padding, axis=1)[:, 0]

    @property
    def statistic(self) -> np.ndarray:
        """(m,) T, a χ² of that dimension if there is no error; NaN if nothing can be tested."""
        return np.where(self.dimension > 0, np.square(self._spectrum[2]).sum(axis=1), np.nan)

    def errors(self) -> Errors:
        values, vectors, w = self._spectrum
        # The decomposition of a root of M keeps the digits that entries in different units would cost M's own.
        axes, roots, mix = np.linalg.svd(self.scale[:, :, None] * vectors * np.sqrt(values)[:, None, :])
        number, dimension = np.arange(values.shape[1]), self.dimension[:, None]
        is_testable = number < dimension
        order = np.where(is_testable, dimension - 1 - number, number)
        axes = np.take_along_axis(axes.mT, order[:, :, None], axis=1)
        sense = np.sign(np.take_along_axis(axes, np.abs(axes).argmax(axis=2)[:, :, None], axis=2))
        sigma = np.divide(1.0, np.take_along_axis(roots, order, 1), out=np.zeros(roots.shape), where=is_testable)
        along = -sense[:, :, 0] * sigma * np.take_along_axis(np.einsum("mij,mj->mi", mix, w), order, 1)
        axes = axes * sense
        is_known = (vectors**2 * (values == 0)[:, None, :]).sum(axis=2) < _ROUNDING
        covariance = axes.mT @ (axes * sigma[:, :, None] ** 2)
        return Errors(
            np.where(is_known, np.einsum("mij,mi->mj", axes, along), np.nan),
            np.where(is_known[:, :, None] & is_known[:, None, :], covariance, np.nan),
            axes,
            np.where(is_testable, along, np.nan),
            np.where(is_testable, sigma, np.inf),
        )


def _eigenpairs(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.linalg.eigh`. Image coordinates come in pairs by the ten thousand, and one Jacobi rotation does for those."""
    if matrices.shape[1] != 2:
        return np.linalg.eigh(matrices)
    (first, _), (mixed, second) = matrices.transpose(1, 2, 0)
    mean, radius = (first + second) / 2, np.hypot((first - second) / 2, mixed)
    angle = np.arctan2(2 * mixed, first - second) / 2
    sine, cosine = np.sin(angle), np.cos(angle)
    return np.column_stack([mean - radius, mean + radius]), np.array([[-sine, cosine], [cosine, sine]]).T


class Residuals:
    """Least squares at one linearisation, from the (rows,) residuals of any estimator there.

    Its weights are the given ones, or 0 for the rows that take no part. `is_fitted` says that the residuals are
    those of this least squares already, which saves a solve.
    """

    def __init__(self, cofactors: Cofactors, residual: np.ndarray, is_fitted: bool = False) -> None:
        self.cofactors, self.normal, self.problem = cofactors, cofactors.normal, cofactors.normal.problem
        fitted = residual if is_fitted else self.normal.fitted(residual)
        self.weighted = self.normal.weighting.times(fitted)  # Pv
        self.squares = float(fitted @ self.weighted)
        self.takes_part = self.normal.weighting.weights > 0
        self.dof = int(self.takes_part.sum()) - self.problem.size + self.normal.nullity

    def of_patterns(self, patterns: scipy.sparse.csc_array, width: int, is_isotropic: bool = False) -> Evidence:
        """For m patterns side by side, shape (rows, m · width), by one solve for each column that is not zero.

        `is_isotropic` says that a pattern's entries are a point's coordinates. Its directions are then judged against
        each other, so that one to which the observations are blind but for rounding does not count as testable.
        """
        count, weighting = patterns.shape[1] // width, self.normal.weighting
        weight, squares = np.zeros((count, width, width)), np.zeros(count * width)
        filled = np.flatnonzero(abs(patterns).sum(axis=0))
        chunk = filled // (width * max(1, AT_ONCE // (width * patterns.shape[0])))
        for columns in np.split(filled, np.flatnonzero(np.diff(chunk)) + 1) if len(filled) else ():
            dense = patterns[:, columns].toarray(order="C")
            squares[columns] = np.einsum("ij,ij->j", whitened := weighting.whiten(dense), whitened)
            dense = self._passed_on(dense)
            # As a sum of squares, M has the solve's error only to the second order.
            left = weighting.whiten(self.normal.fitted(dense)).T
            starts = np.flatnonzero(np.diff(columns // width)) + 1
            for own, block in zip(np.split(columns, starts), np.split(left, starts), strict=True):
                weight[own[0] // width][np.ix_(own % width, own % width)] = block @ block.T
        squares = squares.reshape(count, width)
        if is_isotropic:
            squares = np.broadcast_to(squares.max(axis=1, keepdims=True), squares.shape)
        return Evidence(
            weight, (patterns.T @ self._with_multipliers(self.weighted)).reshape(count, width), np.sqrt(squares)
        )

    def response(self, errors: np.ndarray) -> np.ndarray:
        """P Qvv P times (rows, k) errors, which may be in constraints too."""
        return self._with_multipliers(self.normal.weighting.times(self.normal.fitted(self._passed_on(errors))))

    def _passed_on(self, errors: np.ndarray) -> np.ndarray:
        """The errors in the observations that have the effect of these: a constraint passes its own on whole."""
        is_held = errors[self.problem.exact].any()
        return errors + self.normal.at.design @ self.normal.restoring(errors) if is_held else errors

    def _with_multipliers(self, weighted: np.ndarray) -> np.ndarray:
        """Pv, with Lagrange's λ for the constraints, which is its limit as their sigmas vanish."""
        if (held := self.normal.constraints) is not None:
            weighted = weighted.copy()
            weighted[held.rows] = held.multipliers(self.normal.at.design.T @ weighted)
        return weighted

    def of_rows(self, rows: np.ndarray) -> tuple[Evidence, np.ndarray]:
        """For errors in (m, q) rows of one observation each, with -1 as padding; and a mask of those that were done.

        The selected inverse serves all but an observation whose rows are correlated with different others. Those take
        solves, and are left undone if they are too many.
        """
        problem, weighting, design = self.problem, self.normal.weighting, self.normal.at.design
        is_real, width = rows >= 0, rows.shape[1]
        filled = np.where(is_real, rows, rows.max(axis=1, keepdims=True))
        elements, weight = problem.elements, np.zeros((len(rows), width, width))
        single = len(elements.rows) - len(weighting.blocks)
        address = np.full((len(problem.rows), 3), -1)  # the stack of elements, the element, the place in it
        for stack, own in enumerate(elements.rows):
            if stack >= single or 1 < own.shape[1] <= width:
                address[own, 0] = stack
                address[own, 1], address[own, 2] = np.indices(own.shape)
        stacks, blocks, places = np.moveaxis(address[filled], 2, 0)
        is_in_one = ((stacks == stacks[:, :1]) & (blocks == blocks[:, :1])).all(axis=1) & (stacks[:, 0] >= 0)
        is_done = is_in_one | (stacks < single).all(axis=1)

        lengths = np.where(is_done & ~is_in_one, np.diff(design.indptr)[filled[:, 0]], -1)
        for length in np.unique(lengths[lengths >= 0]):
            own = np.flatnonzero(lengths == length)
            entries = design.indptr[filled[own]][:, :, None] + np.arange(length)
            columns = np.where(design.data[entries].any(axis=1), design.indices[entries[:, 0]], -1)
            weight[own] = np.eye(width) - _explained(design.data[entries], self._inverse_at(columns))
        if is_in_one.any():
            products = elements.blocks(design.data, np.ones(len(problem.rows)), weighting.matrices)
            for stack in np.unique(stacks[is_in_one, 0]).tolist():
                own, product = np.flatnonzero(is_in_one & (stacks[:, 0] == stack)), products[stack]
                given = np.eye(product.shape[1]) if stack < single else weighting.matrices[stack - single]
                whole = given - _explained(product, self.cofactors.of_elements(stack))
                weight[own] = whole[blocks[own, :1, None], places[own, :, None], places[own, None, :]]
        if 0 < is_real[~is_done].sum() * len(problem.rows) <= MOST_SOLVED:
            weight[~is_done] = self.of_patterns(in_rows(problem, rows[~is_done]), width).weight
            is_done[:] = True
        weight *= is_real[:, :, None] & is_real[:, None, :]
        return Evidence(weight, self.weighted[rows] * is_real, np.sqrt(weighting.diagonal[rows]) * is_real), is_done

    def _inverse_at(self, columns: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """What `Cofactors.of_elements` gives, at any (m, d) columns of one observation each."""
        first, second = np.tril_indices(columns.shape[1])
        step = max(1, AT_ONCE // (16 * len(first) + 1))
        for start in range(0, len(columns) if len(first) else 0, step):
            own = columns[start : start + step].T
            yield slice(start, start + step), self.cofactors.entries(own[first], own[second])


def _explained(products: np.ndarray, inverse: Iterator[tuple[slice, np.ndarray]]) -> np.ndarray:
    """PA Qxx AᵀP, from (m, b, d) blocks of PA, and the chunks of Qxx at their columns."""
    count, height, size = products.shape
    explained, pair = np.zeros((count, height, height)), pair_numbers(size)
    for members, entries in inverse:
        block = products[members]
        if height <= LOW:
            block = block.transpose(1, 2, 0).copy()
            explained[members] = np.einsum("bse,cse->bce", np.einsum("ste,bte->bse", entries[pair], block), block).T
        else:
            explained[members] = block @ np.ascontiguousarray(entries.T[:, pair]) @ block.mT
    return explained


def in_rows(problem: Problem, rows: np.ndarray) -> scipy.sparse.csc_array:
    """The patterns of errors of one sigma in (m, q) rows, shape (rows, m · q). A row of -1 gives a column of zeros."""
    columns = np.flatnonzero(rows >= 0)
    entries = np.ones(len(columns)), (rows.ravel()[columns], columns)
    return scipy.sparse.csc_array(entries, shape=(len(problem.rows), rows.size))


def rows_at(problem: Problem, points: np.ndarray) -> np.ndarray:
    """A mask of the rows whose observation involves one of these points."""
    is_chosen, found = np.zeros(problem.layout.point_count, bool), np.zeros(len(problem.rows), bool)
    is_chosen[points] = True
    for part in problem.parts:
        found[part.span] = np.repeat(is_chosen.take(part.batch.points.T).any(axis=0), part.batch.kind.width)[part.used]
    return found


def of_moved_points(problem: Problem, state: np.ndarray, points: np.ndarray) -> scipy.sparse.csc_array:
    """Every row's derivatives by east, north and height of m points, fixed or not: shape (rows, 3 m), per metre."""
    snapshot, slots = problem.snapshot, problem.layout.slots_of(points).ravel()
    use, fixed = np.zeros(snapshot.row_count, bool), snapshot.points.fixed.copy()
    use[problem.rows[rows_at(problem, points)]], fixed[points] = True, False
    if not use.any():
        return scipy.sparse.csc_array((len(problem.rows), len(slots)))
    freed = dataclasses.replace(snapshot.with_rows(use=use), points=dataclasses.replace(snapshot.points, fixed=fixed))
    around = Problem(freed)
    design, columns = around.linearise(state).design.tocoo(), around.column_of[slots]
    place = np.full(around.size, -1)
    place[columns[columns >= 0]] = np.flatnonzero(columns >= 0)
    kept = (place[design.col] >= 0) & (design.data != 0)
    entries = design.data[kept], (problem.position[around.rows[design.row[kept]]], place[design.col[kept]])
    return scipy.sparse.csc_array(entries, shape=(len(problem.rows), len(slots)))


def whole_observations(problem: Problem, takes_part: np.ndarray) -> np.ndarray:
    """(m, q) the rows of each observation with several used components, and -1 for the rest of the widest's q.

    A condition's measurements are none: they may differ in their units, and one condition's test is its rows' w test.
    """
    width = max(part.batch.kind.width for part in problem.parts)
    found = [np.zeros((0, width), int)]
    for part in problem.parts:
        if part.batch.kind.width > 1 and not part.batch.kind.condition_count:
            rows = problem.position[part.batch.rows]
            rows = np.where(problem.snapshot.rows.exact[part.batch.rows] | ~takes_part[rows], -1, rows)
            rows = rows[(rows >= 0).sum(axis=1) > 1]
            found.append(np.pad(rows, ((0, 0), (0, width - rows.shape[1])), constant_values=-1))
    return np.vstack(found)
