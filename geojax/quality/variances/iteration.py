"""Rescales the components until every estimate is 1, which is the maximum of the restricted likelihood."""

from dataclasses import dataclass, field

import numpy as np

from geojax.progress import announce
from geojax.quality.variances.model import WHOLE, VarianceModel
from geojax.quality.variances.steps import NEWTON, relative_covariance, step
from geojax.quality.variances.sums import Sums
from geojax.solver.gauss_newton import Solution
from geojax.solver.problem import Problem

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
