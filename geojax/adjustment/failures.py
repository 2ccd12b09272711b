"""The messages for what cannot be adjusted."""

import itertools
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from geojax.errors import GeojaxError, InputError, NoSolutionError, counted, listing, located
from geojax.geodesy.frame import EAST, UP
from geojax.network.snapshot import Snapshot
from geojax.solver.cofactors import cofactors_at
from geojax.solver.datum import Defect, Undetermined
from geojax.solver.gauss_newton import NotConverged, Solution
from geojax.solver.normal import NormalEquations, TooManyModes
from geojax.solver.problem import Linearisation, Problem

_SITE_NAMES = ("position", "height")
_BLAMED_SHARE = 0.05  # of the largest misclosure; smaller ones would only distract from it
_HARMLESS = 10.0  # sigmas
_CANCELLED = (2e-15, 1e-9)  # of a sum's terms: above its rounding error, and about where the solver calls it zero
_MET = 1e-3  # of a constraint's stand-in sigma, which is about that of the observations around it


def left_out_messages(snapshot: Snapshot, reasons: Mapping[int, str], limit: int | None = None) -> list[str]:
    """One sentence for each reason, naming the points or their heights that it applies to."""
    layout, names = snapshot.layout, defaultdict(list)
    for site, reason in sorted(reasons.items()):
        point, is_height = layout.point_of_site(site), layout.is_height(site)
        if not is_height or reasons.get(layout.position_of(point)) != reason:
            names[reason, is_height].append(snapshot.points.ids[point])
    messages = []
    for (reason, is_height), ids in names.items():
        one, many = ("The height of point", "The heights of points") if is_height else ("Point", "Points")
        subject = f"{one} {ids[0]} is" if len(ids) == 1 else f"{many} {listing(ids, limit)} are"
        messages.append(f"{subject} undetermined and left out: {reason.rstrip('.')}.")
    return messages


def undetermined_entries(snapshot: Snapshot, reasons: Mapping[int, str]) -> list[dict[str, str]]:
    """The same for a result."""
    layout, ids = snapshot.layout, snapshot.points.ids
    return [
        {"id": ids[layout.point_of_site(site)], "part": _SITE_NAMES[int(layout.is_height(site))], "reason": reason}
        for site, reason in sorted(reasons.items())
    ]


def nothing_left(snapshot: Snapshot, reasons: Mapping[int, str]) -> NoSolutionError:
    """The error for a network in which no point can be determined."""
    causes = [*left_out_messages(snapshot, reasons, limit=30), *snapshot.warnings]
    return no_solution(snapshot, "there is nothing to adjust.", causes or ["No observation is used."])


def no_solution(snapshot: Snapshot, headline: str, causes: list[str]) -> NoSolutionError:
    """An error that names the files, with one cause to a line."""
    shown = causes[:20] + ([f"... and {len(causes) - 20} more."] if len(causes) > 20 else [])
    return NoSolutionError("\n".join([located(listing(snapshot.conventions.files), headline), *shown]))


def not_finite(problem: Problem, at: Linearisation) -> GeojaxError:
    """The error for the first observation with no finite value or derivative."""
    snapshot = problem.snapshot
    with np.errstate(invalid="ignore", over="ignore"):
        bad = ~np.isfinite(at.residual**2 + at.reach**2 + abs(at.design) @ np.ones(problem.size))
    rows = np.sort(problem.rows[bad if bad.any() else np.argmax(at.reach, keepdims=True)])
    number, position, _ = snapshot.addresses[rows[0]]
    batch = snapshot.batches[number]
    points = [point for point, of in zip(batch.points[position], batch.kind.points, strict=True) if EAST in of.axes]
    others = f" The same holds for {counted(len(rows) - 1, 'other observation')}." if len(rows) > 1 else ""
    positions = problem.layout.coordinates(at.state)[:, :UP]
    for index, first in enumerate(points):
        for second in points[index + 1 :]:
            if np.array_equal(positions[first], positions[second]):
                pair = f"{snapshot.points.ids[first]} and {snapshot.points.ids[second]}"
                return snapshot.refusal(
                    rows[0],
                    f"the points {pair} coincide, so there is no direction between them. Correct their coordinates, "
                    f"or give them one id if they are one point.{others}",
                )
    if batch.kind.condition_count:
        return snapshot.refusal(
            rows[0],
            "no values near the measured ones meet the condition at the starting values. Check that the function is "
            "finite and depends on the measurements, that none of its entries follows from the others, and the "
            f"starting values.{others}",
        )
    what = (
        "a derivative that is not finite" if np.isfinite(at.residual[problem.position[rows[0]]]) else "NaN or infinity"
    )
    return snapshot.refusal(
        rows[0],
        f"the function {batch.kind.name} returns {what} at the starting values. Check the function, this "
        f"observation's constants and the starting values.{others}",
    )


def not_converged(failure: NotConverged) -> GeojaxError:
    """The error for an iteration that oscillates or diverges, with the observations that are most to blame."""
    problem, causes = failure.problem, []
    if dependent := _dependent_constraints(problem, failure.at):
        return InputError(str(no_solution(problem.snapshot, "the constraints are not independent.", dependent)))
    if (unmet := problem.exact[np.abs(failure.at.residual[problem.exact]) > _HARMLESS]).size:
        named = problem.snapshot.describe(problem.rows[unmet])
        causes.append(f"These constraints are not met, and may contradict each other or the fixed points: {named}.")
    for when, residual in (("at the starting values", failure.first_residual), ("at the end", failure.at.residual)):
        causes.append(f"The largest misclosures {when}: {_largest(problem, residual)}.")
    if (np.abs(problem.value) * np.finfo(float).eps > _MET * problem.sigma).any():
        causes.append(
            "Some sigma is hardly above the rounding error of its value. Hold such a row exactly instead, by "
            "Network.constrain, or with `fixed` for its sigma in a table."
        )
    is_near = np.abs(failure.at.residual).max() < _HARMLESS
    if is_near and (names := _open_parameters(problem, failure.at)):
        causes.append(
            f"No observation is far off by now, but these parameters have no datum: {listing(names)}. Mark some or "
            "all of them with datum=True."
        )
    elif is_near:
        causes.append("No observation is far off by now: allow more iterations, or give better starting values.")
    else:
        causes.append(
            "Check those observations, their units and their points' coordinates. If only a few are wrong, the "
            "estimator BIBER (--estimator biber) withstands and names them."
        )
    headline = f"the adjustment does not converge in {counted(failure.iterations, 'iteration')}."
    return no_solution(problem.snapshot, headline, causes)


def _open_parameters(problem: Problem, at: Linearisation) -> list[str]:
    """The names of those that trade off against each other."""
    try:
        columns = cofactors_at(problem, at).datum.open_parameters
    except (Undetermined, FloatingPointError):
        return []
    is_open = problem.layout.parameters(np.isin(problem.column_of, columns))
    return [name for name in itertools.compress(problem.snapshot.parameters.names, is_open) if name]


def _dependent_constraints(problem: Problem, at: Linearisation) -> list[str]:
    """A sentence for each constraint that holds nothing which the others and the fixed values do not."""
    try:
        held = NormalEquations(problem, at).constraints if len(problem.exact) else None
    except TooManyModes:
        return []
    if held is None:
        return []
    snapshot, causes = problem.snapshot, []
    for row, factors in held.dependent.items():
        named = snapshot.describe(np.sort(problem.rows[[row, *held.rows[factors != 0]]]))
        agrees = abs(at.residual[row] - factors @ at.residual[held.rows]) < _MET + 100 * at.noise
        part = next(part for part in problem.parts if row < part.span.stop)
        if factors.any():
            fault = "repeat each other: leave one out" if agrees else "contradict each other: correct or leave out one"
            causes.append(f"These {fault}. They are {named}.")
        elif (part.columns[row - part.span.start] >= 0).any():
            causes.append(
                f"No unknown changes {named}, as its derivatives are zero. Give other starting values, or leave it out."
            )
        else:
            outcome = "meet it already" if agrees else "contradict it"
            causes.append(
                f"All that {named} touches is fixed, and the fixed values {outcome}. Leave it out, or free one."
            )
    return causes


def thrown_off(robust: Solution, lost: int) -> NoSolutionError:
    """The error for least squares that a gross error has bent until it lost points, which a robust fit keeps."""
    causes = [
        f"The largest misclosures of a robust fit: {_largest(robust.problem, robust.at.residual)}.",
        "Correct those observations, or use the estimator BIBER (--estimator biber), which withstands them.",
    ]
    headline = f"least squares diverges: a gross error bends the network until it loses {counted(lost, 'point')}."
    return no_solution(robust.problem.snapshot, headline, causes)


def degenerate(solution: Solution) -> NoSolutionError | None:
    """The error for a fit that lost parameters and is no minimum for that; None for any other.

    Either a figure has run off to where its parameters no longer matter, far from most of its measurements. Or a
    trade between parameters is free only to ten digits, and would lower the sum of squares.
    """
    problem, at, cofactors = solution.problem, solution.at, solution.cofactors
    if not (lost := cofactors.datum.open_parameters):
        return None
    is_wrong = any(
        part.batch.kind.condition_count
        and (own := np.isin(part.columns, lost).any(axis=1)).any()
        and np.median(np.abs(at.residual[part.span][own])) > _HARMLESS
        for part in problem.parts
    )
    if not (is_wrong or any(_gains(solution, trade) for trade in cofactors.datum.trades)):
        return None
    names = problem.snapshot.parameters.names
    named = listing(name for number in problem.layout.parameter_of(problem.unknowns[lost]) if (name := names[number]))
    causes = [
        f"The largest misclosures: {_largest(problem, at.residual)}.",
        "If the function takes values that are far from their origin, such as national coordinates or dates, subtract "
        "a value near their middle, in the data or in the function.",
        "Otherwise give the parameters starting values, and hold any that the model does not need.",
    ]
    headline = f"the fit ends far from the observations, where they cannot tell these parameters apart: {named}."
    return no_solution(problem.snapshot, headline, causes)


def _gains(solution: Solution, trade: Defect) -> bool:
    """Whether its motions change the rows by more than rounding, and in a way that takes up much of the misfit."""
    normal, whiten = solution.cofactors.normal, solution.problem.weighting.whiten
    design, motions = solution.at.design[:, trade.columns], trade.motions
    terms = np.maximum(np.linalg.norm(whiten(abs(design) @ np.abs(motions)), axis=0), 1e-300)
    changes, sizes, _ = np.linalg.svd(whiten(normal.fitted(design @ motions)) / terms, full_matrices=False)
    residual = whiten(solution.at.residual)
    gain = np.square(residual @ changes[:, (sizes > _CANCELLED[0]) & (sizes < _CANCELLED[1])]).sum()
    return bool(gain > _HARMLESS * max(1.0, (residual @ residual - gain) / max(solution.dof - 1, 1)))


def _largest(problem: Problem, residual: np.ndarray) -> str:
    sizes = np.abs(residual)
    worst = [row for row in np.argsort(-sizes)[:3] if not sizes[row] < _BLAMED_SHARE * sizes.max()]
    return "; ".join(f"{problem.snapshot.describe([problem.rows[row]])} by {sizes[row]:,.0f} sigma" for row in worst)
