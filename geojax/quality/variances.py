"""Variance components by restricted maximum likelihood. Each row's variance is a sum of them: σ² = Σ θ_k t_k."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse

from geojax.progress import announce
from geojax.solver.cofactors import Cofactors
from geojax.solver.gauss_newton import Solution
from geojax.solver.normal import NormalEquations
from geojax.solver.problem import Linearisation, Problem
from geojax.solver.weighting import correlation_times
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
        total = parts.sum(axis=1)  # 0 for a constraint
        return scipy.sparse.csc_array(parts.multiply(1 / np.where(total > 0, total, 1.0)[:, None]))

    def of_group(self, amounts: np.ndarray) -> np.ndarray:
        """For each component, the sum of (K,) amounts over its group."""
        return np.bincount(self.group, amounts)[self.group]


def variance_model(problem: Problem, state: np.ndarray, length_parts: bool) -> VarianceModel:
    """One component for each group of the used rows. With `length_parts`, groups of distances are split."""
    rows = problem.snapshot.rows
    length = _lengths(problem, state) if length_parts else np.full(len(rows.use), np.nan)
    components: list[tuple[int, str, float]] = []
    entries: list[tuple[np.ndarray, np.ndarray]] = []
    for group in np.unique(np.delete(rows.group[problem.rows], problem.exact)).tolist():
        members = np.flatnonzero((rows.group == group) & np.isfinite(rows.sigma) & ~rows.exact)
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


# What the estimators need from one least-squares fit, all on the sparse factor.
#
# Correlations stay as they are given, so a component with shares F changes the covariance R of the rows by
# C = (F R + R F)/2. With M = P Qvv P, the restricted likelihood has the gradient (q - r)/2 and the information H/2,
# where q = vᵀP C P v, r = tr(M C) and H_kl = tr(M C_k M C_l). That holds even for groups that share a covariance.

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


# One step of each estimator: the factors s² that the components are multiplied by.

SIMPLIFIED, HELMERT, NEWTON = "simplified", "helmert", "newton"

_SINGULAR = 1e-8
_NEAR = 0.5  # Newton's method is trusted where Helmert's factors are this close to 1
_STEEPEST_FALL = 0.1  # of a component, relative to the simplified estimate


def step(
    sums: Sums, free: np.ndarray, method: str, truncation: float
) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    """The method that was used, and for the `free` components: its estimates, the safe factors, which have vanished.

    `truncation` is the share of the variance that is left in the residuals after the largest were set aside.
    """
    squares, redundancy = sums.squares[free] / truncation, sums.redundancy[free]
    # Below this floor a component has as good as vanished, and well below it its redundancy is lost in rounding.
    floor = np.maximum(1e-3, 1e-4 * np.diff(sums.shares.indptr)[free])
    estimates = squares / np.maximum(redundancy, 1e-30)
    plain = np.where(redundancy < floor / 30, 1.0, np.where(estimates > 0, estimates, _STEEPEST_FALL))
    least = np.where(redundancy < floor, 1.0, _STEEPEST_FALL * plain)
    factors = np.maximum(plain, least)
    if method != SIMPLIFIED:
        matrix, excess = sums.helmert[np.ix_(free, free)], squares - redundancy
        estimates = _solved(matrix, excess, plain, np.ones(len(plain), bool))
        factors = _bounded(matrix, excess, plain, least)
        if method == NEWTON:
            curvature, moving = sums.curvature[np.ix_(free, free)], factors > least
            if np.abs(factors - 1).max() < _NEAR and (_spectrum(curvature[np.ix_(moving, moving)])[0] > 0.01).all():
                estimates = np.where(moving, factors := _bounded(curvature, excess, plain, least), estimates)
            else:
                method = HELMERT
    is_lost = redundancy < floor / 30
    factors = np.where(is_lost, np.clip(floor / np.maximum(3 * redundancy, 1e-30), 10, 1e3), factors)
    return method, estimates, factors, (redundancy < floor) & (factors <= 1)


def relative_covariance(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """2 H⁻¹, that of the components over their values, and a mask of those that cannot be told from others."""
    values, vectors, scale = _spectrum(matrix)
    is_tied = np.abs(vectors[:, values <= _SINGULAR]).max(axis=1, initial=0.0) > 1e-3
    vectors = vectors[:, values > _SINGULAR] * scale[:, None]
    return 2 * (vectors / values[values > _SINGULAR]) @ vectors.T, is_tied


def _spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    scale = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-100))
    return *np.linalg.eigh(matrix * scale * scale[:, None]), scale


def _solved(matrix: np.ndarray, excess: np.ndarray, guess: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """H (s² - 1) = q - r for the `moving` components. Where H is singular, the guess stands."""
    factors = guess.copy()
    lack = (excess - matrix @ (guess - 1))[moving]
    factors[moving] += relative_covariance(matrix[np.ix_(moving, moving)])[0] @ lack / 2
    return factors


def _bounded(matrix: np.ndarray, excess: np.ndarray, guess: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The same, with whatever falls below its least factor held there."""
    moving = np.ones(len(guess), bool)
    while True:
        factors = _solved(matrix, excess, np.where(moving, guess, least), moving)
        if (factors >= least).all():
            return factors
        moving[np.argmin(factors / least)] = False


# Rescales the components until every estimate is 1, which is the maximum of the restricted likelihood.

NO_REDUNDANCY, VANISHES, ERROR_FREE = "no redundancy", "vanishes", "error-free"

LEAST_REDUNDANCY = 0.999
MOST_STEPS = 200

_OWN_STEPS = 5  # the estimators converge linearly, the simplified one often over hundreds of steps
_TOLERANCE = 1e-6
_ABSURD = 50.0  # a ratio of two groups' sigmas, each as a shift of its points


@dataclass(frozen=True)
class Step:
    """One line of the course. Arrays have shape (K,)."""

    method: str
    variances: np.ndarray  # θ before the step
    estimates: np.ndarray  # s²; NaN for a component that is held


@dataclass
class Estimate:
    """The components θ, shape (K,), and how they were reached.

    Attributes:
        reasons: for each component that is held or 0, why.
        covariance: (K, K), of the components over their values; NaN for those that cannot be told apart.
    """

    model: VarianceModel
    variances: np.ndarray
    method: str
    course: list[Step]
    reasons: dict[int, str] = field(default_factory=dict)
    covariance: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    converged: bool = False

    @property
    def free(self) -> np.ndarray:
        """The numbers of the components that are estimated."""
        return np.setdiff1d(np.flatnonzero(self.variances > 0), list(self.reasons))

    def hold(self, component: int, reason: str) -> None:
        """Give the component's group its sigmas back."""
        members = np.flatnonzero(self.model.group == self.model.group[component])
        self.variances[members] = self.model.as_given[members]
        self.reasons |= dict.fromkeys(members.tolist(), reason)


def iterate(
    model: VarianceModel, problem: Problem, near: Solution, start: np.ndarray, method: str, truncation: float = 1.0
) -> Estimate:
    """Estimate from the rows of `problem`, linearised where the solution `near` is, beginning at (K,) components."""
    estimate = Estimate(model, start.copy(), method, [])
    sums = _first_sums(estimate, problem, near)
    previous, damping = np.zeros(len(start)), 1.0
    for number in range(MOST_STEPS):
        announce(f"estimating variance components, step {number + 1}")
        free = estimate.free
        if not len(free):
            break
        if (is_error_free := sums.is_error_free[free]).any():
            for component in free[is_error_free].tolist():
                estimate.hold(component, ERROR_FREE)
        else:
            used, estimates, factors, vanished = step(sums, free, method if number < _OWN_STEPS else NEWTON, truncation)
            estimate.course.append(Step(used, estimate.variances.copy(), _spread(estimates, free, len(start), np.nan)))
            change = _spread(np.log(factors), free, len(start), 0.0)
            if np.abs(change).max() > _TOLERANCE:
                swings = number >= _OWN_STEPS and change @ previous < -0.5 * previous @ previous
                damping = damping / 2 if swings else min(1.0, 1.3 * damping)
                estimate.variances *= np.exp(damping * change)
                previous = change
            elif not _let_go_of_one(estimate, sums, free[vanished]):
                break
        del sums  # before the next factor takes its memory
        sums = Sums(model, problem, near, estimate.variances)
    else:
        return estimate
    estimate.converged, estimate.covariance = True, np.zeros((len(start), len(start)))
    if len(free):
        covariance, is_tied = relative_covariance(sums.helmert[np.ix_(free, free)])
        estimate.covariance[np.ix_(free, free)] = np.where(is_tied | is_tied[:, None], np.nan, covariance)
    return estimate


def _spread(values: np.ndarray, places: np.ndarray, size: int, blank: float) -> np.ndarray:
    spread = np.full(size, blank)
    spread[places] = values
    return spread


def _first_sums(estimate: Estimate, problem: Problem, near: Solution) -> Sums:
    """Absurd sigmas give way to even ones, under which a metre weighs the same in every group.

    Otherwise a group could lack redundancy only because its sigmas are far too small, or a lesser maximum could win.
    """
    model = estimate.model
    sums = Sums(model, problem, near, estimate.variances)
    is_weak = model.of_group(sums.redundancy) < LEAST_REDUNDANCY
    at, shares = sums.normal.at, sums.shares
    # How many sigmas a metre is worth to a row, a parameter counting by its lever.
    strength = np.maximum(at.reach**2, problem.sparse(at.design.data**2) @ sums.normal.lever**-2)
    counts = model.of_group(shares.T @ (strength > 0))
    level = model.of_group(shares.T @ np.log(np.where(strength > 0, strength, 1.0))) / np.maximum(counts, 1)
    even = estimate.variances * np.where(counts > 0, np.exp(level - np.average(level, weights=counts + 1e-9)), 1.0)
    is_absurd = estimate.method != NEWTON and (counts > 0).any() and np.ptp(level[counts > 0]) > 2 * np.log(_ABSURD)
    if not is_weak.any() and not is_absurd:
        return sums
    is_single = model.of_group(shares.sum(axis=0)) < 1.5
    is_unchecked = is_single | (model.of_group(Sums(model, problem, near, even).redundancy) < 0.01)
    if is_absurd or (is_weak & ~is_unchecked).any():
        estimate.variances = even
    for component in np.flatnonzero(is_weak & is_unchecked).tolist():
        estimate.hold(component, NO_REDUNDANCY)
    return Sums(model, problem, near, estimate.variances)


def _let_go_of_one(estimate: Estimate, sums: Sums, vanished: np.ndarray) -> bool:
    """At convergence, stop estimating what the data does not support. Returns whether there was any such."""
    model, free = estimate.model, estimate.free
    redundancy = model.of_group(sums.redundancy)
    for component in vanished.tolist():
        if model.part[component] != WHOLE and redundancy[component] >= LEAST_REDUNDANCY:
            estimate.variances[component], estimate.reasons[component] = 0.0, VANISHES
        else:
            estimate.hold(component, VANISHES)
    weakest = int(free[np.argmin(redundancy[free])])
    if not len(vanished) and redundancy[weakest] < LEAST_REDUNDANCY:
        estimate.hold(weakest, NO_REDUNDANCY)
    return len(estimate.free) < len(free)
