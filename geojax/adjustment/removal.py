"""Least squares without the gross errors, which data snooping or a robust fit has found."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from geojax.adjustment.fitting import Fit, fit_network, refit
from geojax.errors import NoSolutionError
from geojax.estimators.losses import Biber
from geojax.estimators.snooping import DataSnooping
from geojax.network.snapshot import Snapshot
from geojax.progress import announce
from geojax.quality.snooping_rounds import Removal, far_apart, one_by_one
from geojax.solver.motions import localised
from geojax.solver.problem import Problem
from geojax.solver.reweighting import LARGE

_MANY = 30  # removals, from which a new factorisation is cheaper than a solve for each


def start_of_snooping(given: Snapshot, max_iterations: int) -> Fit:
    """Least squares. Where a gross error throws that off, BIBER gives the point to linearise at."""
    try:
        fit = fit_network(given, max_iterations=max_iterations)
        if not fit.is_doubtful:
            return fit
    except NoSolutionError:
        pass
    return fit_network(given, Biber(), max_iterations=max_iterations)


def snooped(fit: Fit, procedure: DataSnooping, max_iterations: int) -> Fit:
    """Go on from a fit to least squares with no statistic beyond the critical value."""
    while True:
        announce(f"data snooping, {len(fit.removed):,} removed")
        solution = fit.solution
        if solution.problem.size > LARGE and len(removals := far_apart(solution, procedure)) >= _MANY:
            rest = without(fit, removals, max_iterations)
            if rest.solution.dof == solution.dof - len(removals) and rest.left_out == fit.left_out:
                fit = rest
                continue
        removals = one_by_one(solution, procedure)
        if not removals and fit.loss is None:
            return fit
        fit = without(fit, removals, max_iterations)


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


def hinging_columns(fit: Fit) -> np.ndarray:
    """A mask of the unknowns that would differ if another of the twins had been removed."""
    problem, cofactors = fit.solution.problem, fit.solution.cofactors
    rows = problem.position[[twin for removal in fit.removed for twin in removal.twins]]
    rows = rows[rows >= 0]
    if not len(rows):
        return np.zeros(problem.size, bool)
    errors = np.zeros(len(problem.rows))
    errors[rows] = np.random.default_rng(0).uniform(1, 2, len(rows))
    lever = cofactors.normal.lever
    motion = cofactors.normal.correction(errors) * lever
    for defect in cofactors.datum.defects:
        motion[defect.columns] = localised(motion[defect.columns], defect.motions * lever[defect.columns, None])
    return np.abs(motion) > 1e-4 * np.abs(motion).max()
