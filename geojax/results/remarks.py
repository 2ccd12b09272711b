"""The warnings of a result: whatever was left out, assumed or found ambiguous."""

from typing import Any

import numpy as np
from scipy.special import chdtr

from geojax.adjustment.adjusted import FAR_TOO_SMALL, Adjustment, closes_exactly
from geojax.adjustment.failures import left_out_messages
from geojax.adjustment.fitting import Fit
from geojax.adjustment.removal import cofactors_before_removal
from geojax.errors import counted, listing
from geojax.estimators.snooping import DataSnooping
from geojax.geodesy.frame import UP
from geojax.network.snapshot import Snapshot
from geojax.quality.assessment import Assessment, global_test
from geojax.quality.inseparable import can_find_rivals, hinging_columns, rivals_of
from geojax.quality.levels import Levels
from geojax.quality.variances import CONSTANT, ERROR_FREE, NO_REDUNDANCY, PROPORTIONAL, VANISHES, WHOLE
from geojax.quality.weakness import weak_points
from geojax.solver.robust import flat_columns

_MOST_RIVAL_REMARKS = 10
_HALF_THE_VARIANCE = 0.5**0.5  # a larger sigma0 flatters the precision too little to matter, even if significantly
_CAUSES = {
    NO_REDUNDANCY: "a redundancy below 1 is too little to estimate from",
    VANISHES: "the estimate is zero or negative, as the other groups' noise explains all of the residuals",
    ERROR_FREE: "the residuals are mere rounding, as with error-free values",
}


def undetermined_remarks(fit: Fit, given: Snapshot, limit: int | None = None) -> list[str]:
    """What could not be determined, by name, and the observations that fell with it. `strict` refuses these."""
    problem, snapshot = fit.solution.problem, fit.snapshot
    remarks = left_out_messages(snapshot, fit.left_out, limit)
    dropped = np.setdiff1d(np.flatnonzero(given.rows.use & ~snapshot.rows.use), [step.row for step in fit.removed])
    if dropped.size and fit.left_out:
        verb = "is" if len(dropped) == 1 else "are"
        remarks.append(f"So {counted(len(dropped), 'observation')} {verb} not used: {snapshot.describe(dropped)}.")
    if open_columns := fit.solution.cofactors.datum.open_parameters:
        names = _parameter_names(snapshot, problem.unknowns[open_columns])
        remarks.append(
            f"These parameters are undetermined and get no value, because the observations cannot tell them apart or "
            f"do not depend on them: {listing(names, limit)}. The points are not affected. Hold one with "
            "add_parameter(fixed=True), mark some with datum=True, or give them one name. "
            "If the function should depend on them, give them better starting values, and count large values, such "
            "as national coordinates, from their middle."
        )
    return remarks


def weakness_remarks(fit: Fit, assessment: Assessment | None) -> list[str]:
    """The points that are kept, although the linearisation may not hold over their ellipses."""
    solution = fit.solution
    if assessment is not None:
        weak = weak_points(solution, assessment.cofactors.entries, assessment.weight)
    elif any(modes.faint.size for modes in solution.cofactors.normal.modes):
        weak = weak_points(solution, solution.cofactors.weak_entries, np.ones(len(solution.at.residual)))
    else:
        weak = {}
    if not weak:
        return []
    named = listing(
        [
            f"{fit.snapshot.points.ids[point]} (±{fit.snapshot.units.length.text(error, 2)} a priori)"
            for point, error in weak.items()
        ],
        20,
    )
    serves = bool(solution.problem.layout.coordinates(solution.cofactors.datum.serving)[list(weak)].any())
    return [
        f"{'Point' if len(weak) == 1 else 'Points'} {named} {'is' if len(weak) == 1 else 'are'} very weak. "
        "The linearisation is doubtful there, so the true error may be larger than the sigmas say, or lie another "
        "way. The usual causes are a resection near the danger circle, and sights nearly along one line. Add an "
        "observation across the weak direction."
        + serves
        * " A weak datum point weakens all others: mark only sound points as datum."
    ]


def removal_remarks(fit: Fit, sigma0: float | None, levels: Levels) -> list[str]:
    """Under sigmas that are too small, snooping removes the tail of the noise. Two steps keep it."""
    if not fit.removed or fit.first_step or global_test(sigma0, fit.solution.dof, levels)["passed"] is not False:
        return []
    return [
        f"The global test fails even without the {counted(len(fit.removed), 'removed observation')}, so the given "
        "sigmas may be too small. Then good observations were removed, and sigma0 and the precision look better than "
        "they are. Estimate the sigmas with --variance-components."
    ]


def scale_remarks(adjustment: Adjustment) -> list[str]:
    """A sigma0 that is mere rounding, or significantly too small, so that it flatters the precision."""
    sigma0, dof = adjustment.sigma0, adjustment.global_test["dof"]
    if sigma0 is None:
        return []
    is_scaled = adjustment.precision_scale == "aposteriori"
    if closes_exactly(adjustment.solution, sigma0):
        outcome = (
            "The a posteriori sigmas that were asked for are therefore all but zero: use --precision-scale apriori."
            if is_scaled
            else "The sigmas of the result are a priori: they come from the given ones."
        )
        return [f"The observations fit without any error, so sigma0 says nothing of their precision. {outcome}"]
    # The two-sided global test fails one healthy network in 40 on this side, so it serves only for the worst cases.
    level = (1 - adjustment.levels.confidence) / 2 if sigma0 < FAR_TOO_SMALL else adjustment.levels.significance
    if sigma0 >= _HALF_THE_VARIANCE or chdtr(dof, dof * sigma0**2) >= level:
        return []
    remark = (
        f"sigma0 is {sigma0:.2g}, which is significantly too small for {counted(dof, 'degree')} of freedom: the given "
        "sigmas are too large, or the observations are not independent, or they agree by chance."
    )
    cure = " The result's sigmas are multiplied by it, and may be too small as well: see --precision-scale apriori."
    return [remark + cure * is_scaled]


def untestable_remarks(procedure: object, dof: int, has_removed: bool = False) -> list[str]:
    """Student's t takes the variance from the other observations, and at one degree of freedom they have none left."""
    if not (isinstance(procedure, DataSnooping) and procedure.estimated_variance and dof == 1):
        return []
    return [
        f"Data snooping on t cannot test {'any further, ' * has_removed}with one degree of freedom: none is left to "
        "estimate the variance from, so no gross error is found, however large. Test w instead, without "
        "--estimated-variance, or add observations."
    ]


def rival_remarks(fit: Fit, assessment: Assessment | None, levels: Levels) -> list[str]:
    """Where the blame for a gross error could nearly as well fall on another observation. Exact ties are elsewhere."""
    if assessment is None:
        return []
    problem, snapshot = fit.solution.problem, fit.snapshot
    blamed = [step.row for step in fit.removed] or problem.rows[assessment.clean.out & assessment.flagged].tolist()
    if not can_find_rivals(len(blamed), len(problem.rows)):
        return []
    cofactors = cofactors_before_removal(fit) if fit.removed else fit.solution.cofactors
    if cofactors is None:
        return []
    whole, suspects = cofactors.normal.problem, set(problem.rows[assessment.flagged].tolist())
    suspects.update(row for step in fit.removed for row in step.inseparable)
    found = rivals_of(cofactors, whole.position[blamed], levels.critical, max(1.0, assessment.clean.sigma0 or 0.0))
    doubtful = [
        (row, others)
        for row, rivals in zip(blamed, found, strict=True)
        if (others := [other for other in whole.rows[rivals].tolist() if other not in suspects])
    ]
    remarks = [
        f"The error blamed on {snapshot.describe([row])} could nearly as well be in {snapshot.describe(others)}. "
        "The points there may be worse than their sigmas say. Check each of these observations."
        for row, others in doubtful[:_MOST_RIVAL_REMARKS]
    ]
    if rest := [row for row, _ in doubtful[_MOST_RIVAL_REMARKS:]]:
        remarks.append(f"The blame is as doubtful for {snapshot.describe(rest)}.")
    return remarks


def datum_remarks(fit: Fit, given: Snapshot) -> list[str]:
    """How a datum was chosen that the user did not state."""
    datum, points, layout = fit.solution.cofactors.datum, fit.snapshot.points, fit.snapshot.layout
    remarks = []
    serving = layout.coordinates(datum.serving).copy()
    if local := [point for point in datum.local_heights if serving[point, UP]]:
        serving[local, UP] = False
        heights = layout.coordinates(fit.solution.at.state)[:, UP]
        held = listing(
            [f"{points.ids[point]} at {given.units.length.text(heights[point].round(6) + 0.0, 3)}" for point in local],
            20,
        )
        remarks.append(
            f"No fixed or datum height is tied to the observations in space, so their heights are in a local datum, "
            f"which holds {held}. Height differences and positions are not affected. For true heights, fix one."
        )
    if fit.snapshot.estimates_second_order:
        remarks.append(
            "A freedom of the parameters, such as a common rotation of velocities, is none here: they are so large "
            "that holding it would strain the observations. It is estimated, weakly, which makes their sigmas large. "
            "For smaller ones, add an observation that settles it, such as an azimuth in two epochs."
        )
    serving &= given.points.datum | np.isfinite(points.coordinates)  # the search has named the local frames
    if serving.any() and not (given.points.fixed.any() or given.points.datum.any()):
        served = np.flatnonzero(serving.any(axis=1))
        subject = f"all {counted(served.size, 'point')} with given coordinates serve"
        if served.size == 1:
            subject = f"{points.ids[served[0]]}, the one point with given coordinates, serves"
        remarks.append(
            f"No point is fixed or marked as a datum point, so {subject} as the datum ({listing(datum.freedoms)})."
        )
    if (computed := np.flatnonzero((serving & np.isnan(points.coordinates)).any(axis=1))).size:
        remarks.append(
            f"The datum rests on computed starting values, because the datum points "
            f"{listing(points.ids[point] for point in computed)} have no given coordinates."
        )
    return remarks


def unused_parameter_remarks(snapshot: Snapshot) -> list[str]:
    """A parameter that was declared and never used is most likely misspelt."""
    parameters = snapshot.parameters
    named = np.flatnonzero(parameters.is_named).tolist()
    names = [name for number in named if (name := parameters.names[number]) and not parameters.quantities[number]]
    return [f"No observation has the parameter {listing(names)}: check its spelling."] if names else []


def ambiguous_names(fit: Fit, assessment: Assessment | None) -> list[str]:
    """The points, or else the parameters, that a flat minimum or a choice among inseparable rows leaves open."""
    problem, snapshot = fit.solution.problem, fit.snapshot
    unchecked = problem.position[[row for removal in fit.removed for row in removal.inseparable]]
    groups = assessment.inseparable if assessment is not None and fit.loss is not None else []
    is_open = hinging_columns(fit.solution.cofactors, unchecked[unchecked >= 0], groups)
    if fit.loss is not None:
        is_open |= flat_columns(fit.solution, fit.loss)
    slots, layout = problem.unknowns[is_open], problem.layout
    points = [snapshot.points.ids[point] for point in np.unique(layout.point_of(slots[layout.is_coordinate(slots)]))]
    return points or _parameter_names(snapshot, slots)


def _parameter_names(snapshot: Snapshot, slots: np.ndarray) -> list[str]:
    return [name for number in snapshot.layout.parameter_of(slots) if (name := snapshot.parameters.names[number])]


def ambiguity_remarks(fit: Fit, names: list[str]) -> list[str]:
    """The warning for `ambiguous_names`."""
    if not names:
        return []
    if fit.loss is None:
        return [
            f"The result is ambiguous for {listing(names, 50)}: there is a gross error among observations that no test "
            "can tell apart. One of them was removed, but any other would fit as well, and the rest are now unchecked. "
            "Measure again."
        ]
    return [
        f"The result is ambiguous for {listing(names, 50)}: the observations there contradict each other, and none "
        "outweighs the others. Other values fit as well. Measure again."
    ]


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
