"""The content of a result's variance groups and variance components."""

from typing import Any

import numpy as np

from geojax.adjustment.fitting import Fit
from geojax.errors import listing
from geojax.quality.assessment import Assessment
from geojax.quality.variances.iteration import ERROR_FREE, NO_REDUNDANCY, VANISHES, Estimate
from geojax.quality.variances.model import CONSTANT, PROPORTIONAL, WHOLE

_CAUSES = {
    NO_REDUNDANCY: "a redundancy below 1 is too little to estimate from",
    VANISHES: "the estimate is zero or negative, as the other groups' noise explains all of the residuals",
    ERROR_FREE: "the residuals are mere rounding, as with error-free values",
}


def group_table(fit: Fit, assessment: Assessment | None) -> list[dict[str, Any]]:
    """Each variance group's share of the redundancy, and its estimated sigma over the given one."""
    group = fit.snapshot.rows.group[fit.solution.problem.rows]
    counts = np.bincount(group)
    shares, ratios, errors = np.full((3, len(counts)), np.nan)
    if assessment is not None:
        shares = np.bincount(group, fit.solution.cofactors.redundancy)
        checked = np.bincount(group, assessment.clean.redundancy)
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = np.sqrt(np.bincount(group, assessment.clean.squares) / np.where(checked > 0.01, checked, np.nan))
    if fit.variances is not None:
        ratios, errors = _ratios(fit.variances, fit.solution.problem.rows, len(counts))
    return [
        {
            "name": fit.snapshot.texts[number],
            "count": counts[number],
            "redundancy": shares[number],
            "ratio": ratios[number],
            "sigma_ratio": errors[number],
        }
        for number in np.flatnonzero(counts).tolist()
    ]


def _ratios(estimate: Estimate, rows: np.ndarray, size: int) -> np.ndarray:
    """By group: the root of the mean estimated over the mean given variance, and its standard error."""
    model, free = estimate.model, estimate.free
    totals = model.terms[rows].sum(axis=0)
    ratios = np.full((2, size), np.nan)
    for group in set(model.group[free].tolist()):
        members = free[model.group[free] == group]
        parts = totals[members] * estimate.variances[members] / (totals * model.as_given)[model.group == group].sum()
        ratio, variance = np.sqrt(parts.sum()), parts @ estimate.covariance[np.ix_(members, members)] @ parts
        ratios[:, group] = ratio, np.sqrt(variance) / (2 * ratio)
    return ratios


def variance_content(fit: Fit) -> dict[str, Any] | None:
    """The components and the course of their iteration. A component's `value` is the root of its θ."""
    if (estimate := fit.variances) is None:
        return None
    model = estimate.model
    listed = np.flatnonzero(model.start > 0)
    is_estimated = (model.of_group(np.isin(np.arange(len(model.start)), estimate.free)) > 0)[listed]
    values = np.where(is_estimated, np.sqrt(estimate.variances[listed]), np.nan)
    errors = values * np.sqrt(estimate.covariance[listed, listed]) / 2
    return {
        "method": estimate.method,
        "components": [
            {
                "group": fit.snapshot.texts[model.group[number]],
                "part": str(model.part[number]),
                "value": value,
                "sigma": None if number in estimate.reasons else error,
                "determinable": number not in estimate.reasons,
                "reason": estimate.reasons.get(number),
            }
            for number, value, error in zip(listed.tolist(), values.tolist(), errors.tolist(), strict=True)
        ],
        "course": [
            {"method": step.method, "values": np.sqrt(step.variances[listed]), "estimates": step.estimates[listed]}
            for step in estimate.course
        ],
    }


def variance_remarks(fit: Fit) -> list[str]:
    """The warnings for what could not be estimated."""
    if (estimate := fit.variances) is None:
        return []
    model, texts, free = estimate.model, fit.snapshot.texts, estimate.free

    def names(components: Any) -> str:
        return listing(dict.fromkeys(texts[model.group[number]] for number in components))

    remarks = []
    for reason, cause in _CAUSES.items():
        if held := [
            number for number, own in estimate.reasons.items() if own == reason and model.part[number] == WHOLE
        ]:
            remarks.append(f"The variance of {names(held)} is not determinable, so the given sigmas stay: {cause}.")
    for part, name in ((CONSTANT, "constant"), (PROPORTIONAL, "length-dependent")):
        is_zero = (model.part == part) & (estimate.variances == 0) & np.isin(model.group, model.group[free])
        if is_zero.any():
            remarks.append(
                f"The estimate of the {name} part of {names(np.flatnonzero(is_zero))} is zero or negative, so that "
                "part is set to 0 and the other carries all of the variance."
            )
    if (tied := free[np.isnan(estimate.covariance[free, free])]).size:
        remarks.append(
            f"The variance components of {names(tied)} cannot be told apart: the residuals show only their sum. Their "
            "proportions are not determinable, and they get no standard errors. Join the groups."
        )
    return remarks
