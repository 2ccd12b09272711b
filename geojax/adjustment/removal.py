"""Least squares without the gross errors, which data snooping or a robust fit has found."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from geojax.adjustment.fitting import Fit, fit_network, refit
from geojax.errors import NoSolutionError, counted
from geojax.estimators.base import Estimator
from geojax.estimators.losses import Biber
from geojax.estimators.snooping import DataSnooping
from geojax.network.snapshot import Snapshot
from geojax.progress import announce
from geojax.quality.assessment import Assessment, assess, global_test
from geojax.quality.levels import Levels
from geojax.quality.snooping_rounds import Removal, far_apart, one_by_one, removal_of
from geojax.solver.accelerations import is_large
from geojax.solver.cofactors import Cofactors, cofactors_at
from geojax.solver.problem import Problem

_MANY = 30  # removals, from which a new factorisation is cheaper than a solve for each
_MOST_SINGLE_STEPS = 300
_ANY_SIZE = DataSnooping(1e-300)
_BEYOND_DOUBT = Levels(confidence=0.999)


def start_of_snooping(given: Snapshot, max_iterations: int) -> Fit:
    """Least squares. Where a gross error throws that off, BIBER gives the point to linearise at."""
    try:
        fit = fit_network(given, max_iterations=max_iterations, verify=True)
        if not fit.is_doubtful:
            return fit
    except NoSolutionError:
        pass
    return fit_network(given, Biber(), max_iterations=max_iterations, verify=True)


def snooped(fit: Fit, procedure: DataSnooping, max_iterations: int) -> Fit:
    """Go on from a fit to least squares with no statistic beyond the critical value."""
    while True:
        announce(f"data snooping, {len(fit.removed):,} removed")
        solution = fit.solution
        if is_large(solution.problem) and len(removals := far_apart(solution, procedure)) >= _MANY:
            with contextlib.suppress(NoSolutionError):
                if _holds_together(fit, rest := without(fit, removals, max_iterations)):
                    fit = rest
                    continue
        removals = one_by_one(solution, procedure)
        if not removals and fit.loss is None:
            return fit
        fit = _without_the_first(fit, removals, max_iterations)


def _without_the_first(fit: Fit, removals: list[Removal], max_iterations: int) -> Fit:
    """As many as lead to a solution: where the geometry is weak, one linearisation may not hold for them all."""
    while True:
        try:
            return without(fit, removals, max_iterations)
        except NoSolutionError as error:
            if len(removals) <= 1:
                steps = [*fit.removed, *removals]
                named = fit.snapshot.describe(step.row for step in reversed(steps))
                note = f"Data snooping had removed {counted(len(steps), 'observation')}, last first: {named}."
                raise NoSolutionError(f"{error}\n{note}" if steps else str(error)) from None
            removals = removals[: len(removals) // 2]


def second_step(fit: Fit, estimator: Estimator, max_iterations: int) -> Fit:
    """Least squares without the suspects of a robust fit. Those that the network cannot spare stay, unchecked."""
    solution, assessment = fit.solution, assess(fit.solution, fit.loss, np.inf)
    assessment, remarks = _beyond_the_noise(assessment)
    fit = dataclasses.replace(fit, first_step=estimator, remarks=(*fit.remarks, *remarks))
    is_alone = assessment.flagged.copy()
    for group in assessment.inseparable:
        is_alone[group] = False
    groups = [*np.flatnonzero(is_alone)[:, None], *assessment.inseparable]
    removals = [removal_of(solution, group, assessment.w, solution.cofactors.test_weight) for group in groups]
    with contextlib.suppress(NoSolutionError):
        rest = without(fit, sorted(removals, key=lambda removal: -abs(removal.statistic)), max_iterations)
        # A row that has lost its last check is inseparable from a removed one, which only single steps bring out.
        lost = _unchecked(rest) - _unchecked(fit) - sum(len(removal.inseparable) for removal in removals)
        if _holds_together(fit, rest) and (lost <= 0 or len(removals) > _MOST_SINGLE_STEPS):
            return rest
    suspects = solution.problem.rows[assessment.flagged]
    while removals := one_by_one(fit.solution, _ANY_SIZE, np.isin(fit.solution.problem.rows, suspects)):
        fit = without(fit, removals, max_iterations)
    return fit


def _beyond_the_noise(assessment: Assessment) -> tuple[Assessment, list[str]]:
    """Under sigmas that are too small, a fixed limit cuts off the tail of the noise. That stays in, with a warning."""
    clean = assessment.clean
    if global_test(clean.sigma0, clean.dof, _BEYOND_DOUBT)["passed"] is not False:
        return assessment, []
    inseparable = [group for group in assessment.inseparable if clean.out[group].any()]
    flagged = assessment.flagged & clean.out
    for group in inseparable:
        flagged[group] = True
    if not (kept := int((assessment.flagged & ~flagged).sum())):
        return assessment, []
    remark = (
        f"The noise is {clean.sigma0:.2f} times the given sigmas, even without the gross errors. That explains "
        f"{kept:,} of the first step's suspects, which {'was' if kept == 1 else 'were'} not removed. Check the sigmas, "
        "or estimate them with --variance-components."
    )
    return dataclasses.replace(assessment, flagged=flagged, inseparable=inseparable), [remark]


def _unchecked(fit: Fit) -> int:
    return int((fit.solution.cofactors.test_weight == 0).sum())


def _holds_together(fit: Fit, rest: Fit) -> bool:
    """Whether each further removal has cost one degree of freedom, and none has cost an unknown."""
    count = len(rest.removed) - len(fit.removed)
    return rest.solution.dof == fit.solution.dof - count and rest.left_out == fit.left_out


def without(fit: Fit, removals: Sequence[Removal], max_iterations: int) -> Fit:
    """Least squares without these rows. What is undetermined then is left out by name, as in any fit."""
    use = fit.snapshot.rows.use.copy()
    use[[removal.row for removal in removals]] = False
    snapshot = fit.snapshot.with_rows(use=use)
    try:
        rest = refit(fit, Problem(snapshot), None, max_iterations)
    except NoSolutionError:
        anew = fit_network(snapshot, max_iterations=max_iterations)
        rest = dataclasses.replace(fit, solution=anew.solution, loss=None, left_out=anew.left_out | fit.left_out)
    return dataclasses.replace(rest, removed=(*fit.removed, *removals))


def cofactors_before_removal(fit: Fit) -> Cofactors | None:
    """Those with the removed rows put back, at the fit's coordinates. None if a removal has cost an unknown."""
    use = fit.snapshot.rows.use.copy()
    use[[removal.row for removal in fit.removed]] = True
    problem = Problem(fit.snapshot.with_rows(use=use))
    if not np.array_equal(problem.unknowns, fit.solution.problem.unknowns):
        return None
    at = problem.linearise(fit.solution.at.state)
    return cofactors_at(problem, at) if at.is_finite else None
