"""Turns the kernel's counts into a study's content: rates with their sampling errors, and their names."""

from typing import Any

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.errors import counted, listing
from geojax.estimators.losses import LeastSquares
from geojax.results.columns import Columns
from geojax.results.remarks import untestable_remarks
from geojax.results.tables import observation_table, point_table
from geojax.simulation import kernel
from geojax.simulation.blame import Blame
from geojax.simulation.correlations import chunks
from geojax.simulation.model import LARGEST_SIZE, point_columns, point_shifts
from geojax.simulation.own_procedure import silence_remarks
from geojax.simulation.procedures import AnyProcedure, described
from geojax.simulation.setting import Setting
from geojax.simulation.statistic import Statistic

FORMAT, VERSION = "geojax-study", 1
RATES = ("correct", "missed", "wrong", "several", "found")
LOCAL_RATES = ("isolated", "confused")  # no false alarm far from the error changes these

_NO_SHIFT = 1e-9  # of the largest shift of a point; what rounding leaves
_NAMING = (
    "type",
    "from",
    "to",
    "points",
    "component",
    "group",
    "sigma",
    "used",
    "quantity",
    "file_unit",
    "file",
    "line",
)


def standard_error(rate: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Of a binomial rate. Half a trial is added on each side, so that a rate of 0 or 1 does not pass for exact."""
    padded = (rate * trials + 0.5) / (trials + 1)
    return np.sqrt(padded * (1 - padded) / np.maximum(trials, 1))


def network_content(setting: Setting) -> dict[str, Any]:
    """What names the observations and draws them."""
    fit, conventions = setting.fit, setting.fit.snapshot.conventions
    truth = Adjustment(fit.snapshot, fit, LeastSquares(), setting.levels, None, None, "apriori")
    table, points = observation_table(truth), point_table(fit, None, 1.0)
    observations: Columns = {key: table[key] for key in _NAMING}
    observations["redundancy"] = truth.by_row(fit.solution.cofactors.redundancy)
    observations["checked"] = truth.by_row(fit.solution.cofactors.test_weight > 0, False)
    return {
        "title": conventions.title,
        "files": list(conventions.files),
        "report_units": fit.snapshot.units.entry(),
        "observations": observations,
        "points": {key: points[key] for key in ("id", "east", "north", "fixed")},
        "cases": setting.cases,
    }


def content_of(
    setting: Setting,
    procedure: AnyProcedure,
    tally: kernel.Tally,
    settings: dict[str, Any],
    statistic: Statistic | None,
) -> dict[str, Any]:
    """Arrays are by case and size. An unused row has no cells of its own, and gets the last, which has no error."""
    is_used, width = setting.model_rows[:, 0] >= 0, len(settings["sizes"])
    cell = np.where(is_used[:, None], (np.cumsum(is_used)[:, None] - 1) * width + np.arange(width), -1)
    outcomes = tally.outcomes.copy()
    # With no error, no suspect is the right one.
    outcomes[-1, kernel.WRONG if settings["errors"] == 1 else kernel.SEVERAL] += outcomes[-1, kernel.CORRECT]
    outcomes[-1, kernel.SEVERAL] += outcomes[-1, kernel.FOUND_AMONG_SEVERAL]
    outcomes[-1, [kernel.CORRECT, kernel.FOUND_AMONG_SEVERAL, kernel.ISOLATED, kernel.CONFUSED]] = 0
    correct, missed, wrong, several, among, unconverged, *local = outcomes.T[: kernel.APART]
    settled = settings["trials"] - unconverged
    divisor = np.where(settled > 0, settled, np.nan)
    counts = zip(RATES + LOCAL_RATES, (correct, missed, wrong, several + among, correct + among, *local), strict=True)
    answers = {name: count / divisor for name, count in counts} | {"false_alarm": (settled - missed) / divisor}
    errors = {name: standard_error(rate, settled) for name, rate in answers.items()}
    means, squares = np.hsplit(tally.damage / divisor[:, None], 2)
    centred = means if statistic is None else means - np.append(0.0, statistic.centre)
    of_means = np.sqrt(np.maximum(squares - centred**2, 0) / np.where(settled > 1, settled - 1, np.nan)[:, None])
    if settings["damage"]:
        answers["damage"], errors["damage"] = means[:, 0], of_means[:, 0]
    if statistic is not None:
        of_means = standard_error(means, settled[:, None]) if statistic.is_rate else of_means
        answers["statistic"], errors["statistic"] = (
            own[:, 1:].reshape(-1, *statistic.shape) for own in (means, of_means)
        )

    def by_case(values: dict[str, np.ndarray]) -> dict[str, Any]:
        return {name: float(value[-1]) if name == "false_alarm" else value[cell] for name, value in values.items()}

    found, sampling_errors = by_case(answers), by_case(errors)
    remarks = run_remarks(settings["trials"], settings["trials_wanted"], unconverged)
    remarks += silence_remarks(procedure, bool((settled > missed).any()))
    if settings["damage"]:
        is_unseen, remark = _beyond_the_points(setting)
        found["damage"][is_unseen] = sampling_errors["damage"][is_unseen] = np.nan
        remarks += [remark] if remark else []
    if not np.isfinite(tally.damage[:, 1:]).all() and statistic is not None:
        remarks.append("The statistic is not finite in some trials, and so neither is its mean.")
    elsewhere, counted_rows = np.zeros(setting.fit.snapshot.row_count), setting.input_rows
    if tally.blamed_rows is None:
        rows = np.broadcast_to(counted_rows, (len(cell), len(counted_rows)))
    else:
        rows = np.append(counted_rows, -1).astype(np.int32)[tally.blamed_rows[cell[:, 0]]]
        elsewhere[counted_rows] = tally.falsely_blamed / settings["trials"]
        settings = settings | {"window": max(stack.rows.shape[1] for stack in setting.windows.stacks)}
    blame = Blame(rows, tally.blamed.astype(np.min_scalar_type(settings["trials"]))[cell], settled[cell], elsewhere)
    return study_content(setting, procedure, found, sampling_errors, unconverged[cell], blame, settings, remarks)


def study_content(
    setting: Setting,
    procedure: AnyProcedure,
    answers: dict[str, Any],
    sampling_errors: dict[str, Any],
    unconverged: np.ndarray,
    blame: Blame | None,
    settings: dict[str, Any],
    remarks: list[str],
) -> dict[str, Any]:
    """What a `Study` holds. Arrays are by case and size, and `false_alarm` is one number."""
    return (network_content(setting) | {"window": None} | settings) | {
        "procedure": described(procedure),
        "answers": answers,
        "sampling_errors": sampling_errors,
        "unconverged": unconverged,
        "blame": blame,
        "warnings": [*untestable_remarks(procedure, setting.fit.solution.dof), *remarks, *setting.warnings],
    }


def _beyond_the_points(setting: Setting) -> tuple[np.ndarray, str | None]:
    """The cases whose errors move parameters but no point, so that a damage of 0 would deceive; and a warning.

    A parameter of one set-up, such as an orientation, is only a means to the coordinates, and does not count.
    """
    problem = setting.fit.solution.problem
    snapshot, layout = problem.snapshot, problem.layout
    reaches, numbers = np.zeros(snapshot.row_count, bool), set()
    for batch in (part.batch for part in problem.parts):
        own = batch.parameters[:, [not each.is_of_a_setup for each in batch.kind.parameters]]
        is_unknown = problem.column_of[layout.parameter_slot(own)] >= 0
        reaches[batch.rows[is_unknown.any(axis=1)]] = True
        numbers |= set(own[is_unknown].tolist())
    if not problem.is_coordinate.any():
        remark = "The damage is that of the points, and no coordinate is unknown, so it is not given."
        return np.ones(len(setting.cases), bool), remark
    if not numbers:
        return np.zeros(len(setting.cases), bool), None
    moves, solution, count = np.zeros(snapshot.row_count), setting.fit.solution, len(problem.rows)
    chosen = setting.model_rows[setting.model_rows >= 0]
    for rows in chunks(np.union1d(chosen, np.arange(0, count, -(-count // LARGEST_SIZE))), count):
        shifts = point_shifts(solution, rows, point_columns(solution))
        moves[problem.rows[rows]] = np.abs(shifts).max(axis=(1, 2), initial=0.0)
    is_unseen = reaches[setting.cases].any(axis=1) & (moves[setting.cases] <= _NO_SHIFT * moves.max()).all(axis=1)
    names = listing(snapshot.parameters.names[number] for number in sorted(numbers))
    remark = f"The damage is that of the points alone: what an error does to {names} is not in it."
    return is_unseen, remark + (" It is not given where an error moves no point." if is_unseen.any() else "")


def run_remarks(done: int, wanted: int, unconverged: np.ndarray) -> list[str]:
    """The warnings about trials that are missing from the rates. `unconverged` is by cell."""
    remarks = []
    if done < wanted:
        remarks.append(
            f"Interrupted: the rates rest on {done:,} of the {wanted:,} trials for each observation and size."
        )
    if unconverged.any():
        remarks.append(
            f"{counted(int(unconverged.sum()), 'trial')} of {done * unconverged.size:,} did not converge, at most "
            f"{100 * unconverged.max() / done:.3g} % for one observation and size. They have no verdict, and the "
            "rates are those of the rest."
        )
    return remarks
