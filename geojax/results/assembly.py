"""Puts together the content of a result: the object that the JSON holds, with its large tables as columns."""

from typing import Any, cast

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.adjustment.failures import undetermined_entries
from geojax.adjustment.variances import sigma0_of_given
from geojax.diagnosis.advice import hints_for
from geojax.estimators.base import Estimator, description_of
from geojax.progress import announce
from geojax.quality.assessment import global_test
from geojax.results import groups, remarks, tables, testing, unknowns
from geojax.results.sights import sight_effects

FORMAT, VERSION = "geojax-result", 1


def content_of(analysis: Adjustment) -> dict[str, Any]:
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
            {
                "row": step.row,
                "statistic": snapshot.rows.sign[step.row] * step.statistic,
                "twins": list(step.inseparable),
            }
            for step in fit.removed
        ],
        "inseparable": [
            *(sorted([step.row, *step.inseparable]) for step in fit.removed if step.inseparable),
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


def _tests(analysis: Adjustment, conditions: list[dict[str, Any]]) -> dict[str, testing.Test]:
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
