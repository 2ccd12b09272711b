"""The warnings of a result: whatever was left out, assumed or found ambiguous."""

import numpy as np

from geojax.adjustment.failures import left_out_messages
from geojax.adjustment.fitting import Fit
from geojax.adjustment.removal import hinging_columns
from geojax.errors import counted, listing
from geojax.network.snapshot import Snapshot
from geojax.quality.assessment import global_test
from geojax.quality.levels import Levels
from geojax.solver.robust import flat_columns


def undetermined_remarks(fit: Fit, given: Snapshot, limit: int | None = None) -> list[str]:
    """What could not be determined, by name, and the observations that fell with it. `strict` refuses these."""
    problem, snapshot = fit.solution.problem, fit.snapshot
    remarks = left_out_messages(snapshot, fit.left_out, limit)
    dropped = np.setdiff1d(np.flatnonzero(given.rows.use & ~snapshot.rows.use), [step.row for step in fit.removed])
    if dropped.size and fit.left_out:
        verb = "is" if len(dropped) == 1 else "are"
        remarks.append(f"So {counted(len(dropped), 'observation')} {verb} not used: {snapshot.describe(dropped)}.")
    if open_columns := fit.solution.cofactors.datum.open_parameters:
        names = [snapshot.parameters.names[slot - 3 * problem.point_count] for slot in problem.unknowns[open_columns]]
        remarks.append(
            f"These parameters are undetermined and get no value, because the observations cannot tell them apart or "
            f"do not depend on them: {listing(names, limit)}. The points are not affected. Hold one with "
            "add_parameter(fixed=True), or give them one name."
        )
    return remarks


def removal_remarks(fit: Fit, sigma0: float | None, levels: Levels) -> list[str]:
    """Under sigmas that are too small, snooping removes the tail of the noise. Two steps keep it."""
    if not fit.removed or fit.first_step or global_test(sigma0, fit.solution.dof, levels)["passed"] is not False:
        return []
    return [
        f"The global test fails even without the {counted(len(fit.removed), 'removed observation')}, so the given "
        "sigmas may be too small. Then good observations were removed, and sigma0 and the precision look better than "
        "they are. Estimate the sigmas with --variance-components."
    ]


def datum_remarks(fit: Fit) -> list[str]:
    """How a datum was chosen that the user did not state."""
    datum, points = fit.solution.cofactors.datum, fit.snapshot.points
    remarks = []
    serving = datum.serving[: points.coordinates.size].reshape(-1, 3)
    if datum.defects and datum.is_default:
        remarks.append(
            f"No point is fixed or marked as a datum point, so all {counted(int(serving.any(axis=1).sum()), 'point')} "
            f"with given coordinates serve as the datum ({listing(datum.freedoms)})."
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
    names = [
        name for name, quantity in zip(parameters.names, parameters.quantities, strict=True) if name and not quantity
    ]
    return [f"No observation has the parameter {listing(names)}: check its spelling."] if names else []


def ambiguous_names(fit: Fit) -> list[str]:
    """The points, or failing those the parameters, that a flat minimum or a choice among twins leaves open."""
    problem, snapshot = fit.solution.problem, fit.snapshot
    slots = problem.unknowns[hinging_columns(fit) if fit.loss is None else flat_columns(fit.solution, fit.loss)]
    count = 3 * problem.point_count
    points = [snapshot.points.ids[point] for point in np.unique(slots[slots < count] // 3)]
    return points or [str(snapshot.parameters.names[slot - count]) for slot in slots]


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
        f"The robust minimum is flat, so the result is ambiguous for {listing(names, 50)}: the observations there "
        "contradict each other and none outweighs the others. Other values fit as well. Measure again."
    ]
