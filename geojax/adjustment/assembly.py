"""Puts together the content of a result: the object that the JSON holds, with its large tables as columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from geojax.adjustment import groups, remarks, tables, testing, unknowns
from geojax.adjustment.failures import undetermined_entries
from geojax.adjustment.fitting import Fit
from geojax.adjustment.hints.advice import hints_for
from geojax.adjustment.sights import sight_effects
from geojax.adjustment.variances import sigma0_of_given
from geojax.estimators.base import Estimator, description_of
from geojax.estimators.snooping import DataSnooping
from geojax.network.snapshot import Snapshot
from geojax.progress import announce
from geojax.quality.assessment import Assessment, assess, global_test
from geojax.quality.components import DEFAULT_SIZE, Components, principal_components
from geojax.quality.levels import Levels
from geojax.quality.readmission import least_squares_sigma0

FORMAT, VERSION = "geojax-result", 1


@dataclass(frozen=True)
class Analysis:
    """A fit with its statistics: what a result is made from, and what later questions to it are answered from."""

    given: Snapshot  # the network as the user gave it
    fit: Fit
    estimator: Estimator | DataSnooping
    levels: Levels
    assessment: Assessment | None  # None without statistics
    sigma0: float | None
    precision_scale: str
    nmax: bool | None = None  # as `adjust` takes it
    conditions: bool | None = None  # likewise

    @cached_property
    def components(self) -> Components | None:
        """The principal components of the used rows; None if they are left out, or there is no redundancy."""
        if not self.includes(self.nmax) or self.fit.solution.dof <= 0:
            return None
        announce("computing the principal components")
        return principal_components(self.fit.solution.cofactors)

    def includes(self, choice: bool | None) -> bool:
        """Whether a statistic is computed that is left out of a large network unless the user asks for it."""
        is_wanted = len(self.fit.solution.problem.rows) <= DEFAULT_SIZE if choice is None else choice
        return is_wanted and self.assessment is not None

    @property
    def scale(self) -> float:
        """What the sigmas of the unknowns are multiplied by."""
        return self.sigma0 if self.precision_scale == "aposteriori" and self.sigma0 is not None else 1.0


def analyse(
    given: Snapshot,
    fit: Fit,
    estimator: Estimator | DataSnooping,
    levels: Levels,
    precision_scale: str | None,
    statistics: bool,
    nmax: bool | None = None,
    conditions: bool | None = None,
) -> Analysis:
    """Assess a fit. The scale is a posteriori unless the user or the file says otherwise, or there is no sigma0."""
    announce("computing the statistics")
    # Snooping has removed all that it suspects.
    critical = np.inf if isinstance(estimator, DataSnooping) else levels.critical
    assessment = assess(fit.solution, fit.loss, critical) if statistics else None
    if assessment is not None:
        sigma0 = assessment.clean.sigma0
    else:
        sigma0 = least_squares_sigma0(fit.solution) if fit.loss is None else None
    scale = "apriori" if sigma0 is None else precision_scale or given.conventions.precision_scale or "aposteriori"
    return Analysis(given, fit, estimator, levels, assessment, sigma0, scale, nmax, conditions)


def content_of(analysis: Analysis) -> dict[str, Any]:
    """Everything in a result, in metres and radians."""
    fit, assessment, levels = analysis.fit, analysis.assessment, analysis.levels
    solution, problem, snapshot = fit.solution, fit.solution.problem, fit.snapshot
    datum, conventions = solution.cofactors.datum, snapshot.conventions
    points = unknowns.point_table(fit, assessment, analysis.scale)
    parameters = unknowns.parameter_table(fit, assessment, analysis.scale)
    if assessment is not None:
        assessment.cofactors.release()
    ambiguous = remarks.ambiguous_names(fit, assessment)
    conditions = None
    if analysis.includes(analysis.conditions) and not fit.is_planned:
        announce("finding loops and triangles")
        conditions = testing.condition_entries(fit, levels)
    tests = _tests(analysis, conditions or [])
    return {
        "format": FORMAT,
        "version": VERSION,
        "title": conventions.title,
        "files": list(conventions.files),
        "axes": conventions.axes,
        "clockwise": conventions.clockwise,
        "estimator": description_of(cast(Estimator, analysis.estimator)),
        "first_step": fit.first_step and description_of(fit.first_step),
        "converged": True,
        "iterations": solution.iterations,
        "counts": {
            "observations": len(problem.rows),
            # Parameters that trade off against each other count once.
            "unknowns": problem.size - (solution.cofactors.normal.nullity - datum.defect),
            "defect": datum.defect,
            "dof": solution.dof,
        },
        "datum_freedoms": datum.freedoms,
        "sigma0": analysis.sigma0,
        "huber_factor": testing.huber_factor(fit),
        "precision_scale": analysis.precision_scale,
        "levels": vars(levels) | {"critical": levels.critical},
        "statistics": assessment is not None,
        "points": points,
        "parameters": parameters,
        "observations": tables.observation_table(fit, assessment, levels),
        "sight_effects": sight_effects(solution),
        "groups": groups.group_table(fit, assessment),
        "variance_components": groups.variance_content(fit),
        "tests": tests,
        "conditions": conditions,
        "removed": [
            {"row": step.row, "statistic": snapshot.rows.sign[step.row] * step.statistic, "twins": list(step.twins)}
            for step in fit.removed
        ],
        "inseparable": [
            *(sorted([step.row, *step.twins]) for step in fit.removed if step.twins),
            *(np.sort(problem.rows[group]).tolist() for group in (assessment.inseparable if assessment else [])),
        ],
        "ambiguous": ambiguous,
        "undetermined": undetermined_entries(snapshot, fit.left_out),
        "warnings": [
            *remarks.undetermined_remarks(fit, analysis.given),
            *remarks.ambiguity_remarks(fit, ambiguous),
            *remarks.removal_remarks(fit, analysis.sigma0, levels),
            *groups.variance_remarks(fit),
            *hints_for(analysis.given, fit),
            *fit.remarks,
            *snapshot.warnings,
            *remarks.rival_remarks(fit, assessment, levels),
            *remarks.datum_remarks(fit),
            *remarks.unused_parameter_remarks(snapshot),
        ],
    }


def _tests(analysis: Analysis, conditions: list[dict[str, Any]]) -> dict[str, testing.Test]:
    fit, assessment, levels, sigma0 = analysis.fit, analysis.assessment, analysis.levels, analysis.sigma0
    dof = assessment.clean.dof if assessment else fit.solution.dof
    if fit.variances is not None and sigma0 is not None:
        sigma0 = sigma0_of_given(
            fit, assessment.clean.out if assessment else np.zeros(len(fit.solution.at.residual), bool), dof
        )
    return {
        "global": global_test(sigma0, dof, levels),
        "nmax": testing.nmax_test(fit, analysis.components, levels),
        **testing.single_tests(fit, None if fit.is_planned else assessment, levels),
        "conditions": testing.largest(np.array([entry["statistic"] for entry in conditions]), levels.critical),
    }
