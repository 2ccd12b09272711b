"""A fit under estimated sigmas. After a robust fit they come from the observations that are no gross errors."""

import dataclasses

import numpy as np
from scipy.special import ndtr, stdtrit

from geojax.adjustment.failures import no_solution
from geojax.adjustment.fitting import Fit, refit
from geojax.estimators.base import Estimator
from geojax.estimators.losses import Biber
from geojax.quality.readmission import LIMIT, CleanFit, readmit, truncated_variance
from geojax.quality.variances import (
    MOST_STEPS,
    NEWTON,
    SIMPLIFIED,
    WHOLE,
    Estimate,
    Step,
    Sums,
    VarianceModel,
    iterate,
    rounding_of,
    variance_model,
)
from geojax.solver.normal import TooManyModes
from geojax.solver.problem import Problem

_ROUNDS = 12
_NEGLIGIBLE_DRIFT = 1e-4
_WIDEST_LIMIT = 5.0
_MEDIAN_OF_W = 0.6745
_FINEST = 1000.0  # times the rounding of the arithmetic: no measurement has a smaller sigma
_TOO_MANY_SUSPECTS = 0.3  # of a group: then its sigmas are too small to judge by
_UNSPLIT = "No group consists of distances of clearly different lengths, so none has a length-dependent part."


def with_estimated_sigmas(fit: Fit, estimator: Estimator, method: str, length_parts: bool, max_iterations: int) -> Fit:
    """Go on from the estimator's fit under the given sigmas to that under the estimated ones."""
    model = variance_model(fit.solution.problem, fit.solution.at.state, length_parts)
    is_robust, start = fit.loss is not None, model.start
    if is_robust:
        start = _unmasking(fit, model, max_iterations)
        fit = _under(fit, model, start, estimator, max_iterations)
    truncation = truncated_variance(LIMIT) if is_robust else 1.0
    out, seen = _gross_errors(fit), []
    course: list[Step] = []
    for _ in range(_ROUNDS):
        near = fit.solution
        estimate = _iterate(fit, model, out, start, NEWTON if course else method, truncation)
        if not estimate.converged:
            cure = "Join small groups into larger ones, and look for gross errors with the estimator BIBER."
            raise no_solution(fit.snapshot, f"the variance components do not converge in {MOST_STEPS} steps.", [cure])
        course += estimate.course
        fit = _under(fit, model, estimate.variances, estimator, max_iterations)
        seen.append(out)
        out = _gross_errors(fit)
        # A row at the very limit may go in and out for ever, which hardly matters.
        is_repeated = any(np.array_equal(out, old) for old in seen)
        if is_repeated and near.problem.linearise(fit.solution.at.state).drift_from(near.at) < _NEGLIGIBLE_DRIFT:
            break
        is_held = model.of_group(np.isin(np.arange(len(start)), list(estimate.reasons))) > 0
        start = np.where(is_held, model.start, estimate.variances)
    remarks = [_UNSPLIT] if length_parts and (model.part == WHOLE).all() else []
    return dataclasses.replace(
        fit, variances=dataclasses.replace(estimate, course=course, method=method), remarks=(*fit.remarks, *remarks)
    )


def sigma0_of_given(fit: Fit, out: np.ndarray, dof: int) -> float | None:
    """That of least squares under the sigmas that the user gave, without the problem's rows in the mask `out`."""
    assert fit.variances is not None
    model = fit.variances.model
    squares = Sums(model, _rest(fit, out), fit.solution, model.as_given).squares.sum()
    return float(np.sqrt(max(squares, 0.0) / dof)) if dof > 0 else None


def _under(fit: Fit, model: VarianceModel, variances: np.ndarray, estimator: Estimator, max_iterations: int) -> Fit:
    return refit(fit, fit.solution.problem.with_rows(sigma=model.sigmas(variances)), estimator, max_iterations)


def _gross_errors(fit: Fit) -> np.ndarray:
    """The default suspects, by a wider limit in a group whose sigma rests on few degrees of freedom."""
    if fit.loss is None:
        return np.zeros(len(fit.solution.at.residual), bool)
    clean, group = _clean(fit), fit.snapshot.rows.group[fit.solution.problem.rows]
    limits = -stdtrit(np.maximum(np.bincount(group, clean.redundancy), 1.0), ndtr(-LIMIT))
    return clean.out & (np.abs(clean.w) > np.minimum(limits, _WIDEST_LIMIT)[group])


def _clean(fit: Fit) -> CleanFit:
    assert fit.loss is not None
    return readmit(fit.solution, fit.loss.equivalent(fit.solution.at.residual))


def _rest(fit: Fit, out: np.ndarray) -> Problem:
    problem, use = fit.solution.problem, fit.snapshot.rows.use.copy()
    use[problem.rows[out]] = False
    return Problem(fit.snapshot.with_rows(use=use)) if out.any() else problem


def _iterate(
    fit: Fit, model: VarianceModel, out: np.ndarray, start: np.ndarray, method: str, truncation: float
) -> Estimate:
    try:
        return iterate(model, _rest(fit, out), fit.solution, start, method, truncation)
    except TooManyModes:
        cure = "Check the groups' sigmas, or join small groups into larger ones."
        raise no_solution(fit.snapshot, "under the estimated sigmas, the network falls apart.", [cure]) from None


def _unmasking(fit: Fit, model: VarianceModel, max_iterations: int) -> np.ndarray:
    """Components under which gross errors stand out, whatever sigmas were given.

    Sigmas that are too small make everything suspect, so they are first raised by least squares. Sigmas that
    are too large hide the errors, so they are then lowered until each group's median |w| is what it should be.
    """
    group = fit.snapshot.rows.group[fit.solution.problem.rows]
    members = {number: np.flatnonzero(group == number) for number in set(model.group.tolist())}
    variances, w = model.start, _sizes(fit)
    clean = _clean(fit)
    out = clean.out.copy()
    for rows in members.values():
        out[rows] &= out[rows].sum() <= max(2, _TOO_MANY_SUSPECTS * len(rows))
    if (out != clean.out).any() or (clean.sigma0 or 0.0) > 1.5:
        variances = _iterate(fit, model, out, variances, SIMPLIFIED, 1.0).variances
        variances = np.where(model.of_group((variances > 0) != (model.start > 0)) > 0, model.start, variances)
    raised = variances
    for _ in range(_ROUNDS):
        if variances is not model.start:
            fit = _under(fit, model, variances, Biber(2.0), max_iterations)
            w = _sizes(fit)
        lowered, rounding = variances.copy(), rounding_of(fit.solution.problem, fit.solution.at)
        for number, rows in list(members.items()):
            own, scale = model.group == number, _median_scale(w[rows])
            lowered[own] *= scale**2
            if scale < min(1.0, _FINEST * rounding[rows].max()):
                # Most values fit exactly, as coarsely rounded ones can. Their median says nothing about the noise.
                lowered[own] = raised[own]
                del members[number]
        if (lowered == variances).all():
            break
        variances = lowered
    return variances


def _median_scale(w: np.ndarray) -> float:
    """The factor for a group's sigmas that its median |w| asks for, or 1 unless that is clearly smaller."""
    sizes = w[w > 1e-9]
    if len(sizes) <= 2:
        return 1.0
    scale = float(np.median(sizes)) / _MEDIAN_OF_W
    # The median of a few values is often small by chance.
    return max(scale, 1e-3) if scale < min(0.85, np.exp(-2 / len(sizes) ** 0.5)) else 1.0


def _sizes(fit: Fit) -> np.ndarray:
    """|w| of a robust fit, free of what an error adds to its correlated neighbours; NaN for an unchecked row."""
    assert fit.loss is not None
    share = fit.solution.cofactors.normalised_redundancy
    return np.abs(fit.loss.equivalent(fit.solution.at.residual)) / np.sqrt(np.where(share > 0, share, np.nan))
