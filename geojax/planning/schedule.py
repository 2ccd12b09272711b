"""What an optimisation returns, and its report."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from geojax.errors import counted
from geojax.network.network import Network
from geojax.network.snapshot import Snapshot
from geojax.planning.candidates import Choice
from geojax.planning.forecast import Figures
from geojax.planning.task import ROUNDING, Task, Trial
from geojax.rendering.document import Column, Document, Notes, Section, Table
from geojax.results.base import DrawnOutcome, Picture
from geojax.results.columns import Columns
from geojax.results.report.shown import chosen, naming_columns, units_of
from geojax.results.result import Result, adjustment_of, listed_observations, listed_points
from geojax.units import JobUnits, Style

if TYPE_CHECKING:
    import pandas

FORMAT, VERSION = "geojax-schedule", 1

_MOST_LISTED = 5  # wishes of one kind that are met, the tightest first


class Schedule(DrawnOutcome):
    """What to measure, how often and from where. `print` gives the report. It comes from `optimize`.

    Attributes:
        network: the plan, with the candidates' rows. Each has the sigma of the mean of its repeats, or is unused.
        result: its ordinary pre-analysis, which all figures here come from.
        met: whether it meets every wish.
        cost: its cost.
        uniform_cost: that of the cheapest plan that measures everything equally often and meets the wishes, with no
            station moved. None if there is none, or if an objective was minimised.
        objective: the objective's value, or None.
        warnings: the wishes that are not met, and whatever was left out or assumed.
    """

    _TABLES = ("observations", "wishes", "stations")

    def __init__(self, content: dict[str, Any], network: Network, result: Result) -> None:
        super().__init__(content, adjustment_of(result).given.conventions.files)
        self.network, self.result = network, result
        self.met: bool = content["met"]
        self.cost: float = content["cost"]
        self.uniform_cost: float | None = content["uniform_cost"]
        self.objective: float | None = content["objective"]

    @cached_property
    def observations(self) -> "pandas.DataFrame":
        """One row per scalar value, in input order, with its `repeats` and their `cost`."""
        return self._frame("observations")

    @cached_property
    def wishes(self) -> "pandas.DataFrame":
        """One row per figure that has a limit, with what the plan has `reached`."""
        return self._frame("wishes")

    @cached_property
    def stations(self) -> "pandas.DataFrame":
        """One row per movable station, labelled by its id, with its new position."""
        return self._frame("stations").set_index("id", drop=False).rename_axis(None)

    def to_dict(self) -> dict[str, Any]:
        """The whole schedule as the JSON file holds it, with the pre-analysis as `result`."""
        return super().to_dict() | {"result": self.result.to_dict()}

    def __repr__(self) -> str:
        measured = counted(int((self._content["observations"]["repeats"] > 0).sum()), "observation")
        return f"<Schedule of {measured}: cost {self.cost:g}, wishes {'met' if self.met else 'NOT met'}>"

    def _document(self, pictures: bool = False) -> Document:
        listed, units = listed_observations(self.result), listed_points(self.result).units
        return schedule_document(self._content, listed, units, self.result._document(pictures))

    def _pictures(self) -> Sequence[Picture]:
        return self.result._pictures()


def schedule_content(
    task: Task, choice: Choice, uniform: Trial, repeats: np.ndarray, everything: Result, result: Result
) -> dict[str, Any]:
    """Judge a plan with (rows,) repeats anew, by its pre-analysis `result`. `everything` is that of all candidates."""
    base, listed = adjustment_of(everything), listed_observations(result)
    solution, rows, stations = base.solution, base.problem.rows, task.stations

    def judge(analysed: Figures, choice: Choice) -> tuple:
        estimates = task.forecast.estimates(analysed)
        figures = [wish.figures(estimates, choice) for wish in task.wishes]
        excess = [wish.excess(own) for wish, own in zip(task.wishes, figures, strict=True)]
        return task.goal(estimates, choice), figures, excess

    analysed = task.forecast.figures_of(adjustment_of(result))
    goal, figures, excess = jax.tree.map(np.asarray, jax.jit(judge)(analysed, choice))
    entries = [
        (wish.kind, subject, limit, figure, over <= 100 * ROUNDING)
        for wish, *numbers in zip(task.wishes, figures, excess, strict=True)
        for place, (subject, limit, figure, over) in enumerate(zip(wish.subjects, wish.limits, *numbers, strict=True))
        if (wish.rows is None or repeats[wish.rows[place]]) and (wish.kind != "sight" or over > -0.01)
    ]
    kinds = {"kind": object, "subject": object, "limit": float, "reached": float, "met": bool}
    wishes: Columns = {key: np.array([entry[at] for entry in entries], kinds[key]) for at, key in enumerate(kinds)}
    warnings = unmet_remarks(wishes, base.snapshot.units.length)
    if not analysed.is_determined:
        warnings.append(
            "The plan determines less than all the candidates would. Raise min_repeats to keep more of them."
        )

    cost, repeats = np.zeros(len(repeats)), np.where(base.snapshot.rows.exact, 0, repeats)  # nobody measures those
    cost[rows] = task.candidates.row_cost * repeats[rows]
    observations = {key: listed[key] for key in ("type", "from", "to", "points", "component", "group")}
    observations |= {"repeats": repeats, "cost": cost} | {key: listed[key] for key in ("sigma", "redundancy", "mdb")}
    east, north = (solution.at.state[stations.slots] + choice.offsets).T
    moved = {"id": np.array(stations.ids, object), "east": east, "north": north}
    frozen = _frozen_sigma_remarks(base.given, stations.points[np.any(choice.offsets, axis=1)], repeats)
    return {
        "format": FORMAT,
        "version": VERSION,
        "met": not warnings,
        "cost": float(cost.sum()),
        "uniform_cost": uniform.goal if task.objective is None and uniform.violation == 0 else None,
        "objective": None if task.objective is None else float(goal),
        "wishes": wishes,
        "observations": observations,
        "stations": moved | {"moved": np.linalg.norm(choice.offsets, axis=1), "reach": stations.reach},
        "warnings": [*dict.fromkeys([*warnings, *frozen, *everything.warnings, *result.warnings])],
    }


def _frozen_sigma_remarks(given: Snapshot, moved: np.ndarray, repeats: np.ndarray) -> list[str]:
    """Plain sigmas that differ within a type were probably worked out from the sights that the `moved` points had."""
    rows, frozen = given.rows, []
    is_plain = (rows.proportional == 0) & rows.use
    for batch in given.batches:
        own = batch.rows[is_plain[batch.rows].all(axis=1)]
        if len(np.unique(rows.sigma[own], axis=0)) > 1:
            at_moved = batch.rows[np.isin(batch.points, moved).any(axis=1)].ravel()
            frozen += at_moved[is_plain[at_moved] & (repeats[at_moved] > 0)].tolist()
    if not frozen:
        return []
    return [
        f"A station has moved, but these sigmas are plain numbers and stay as they were: {given.describe(frozen)}. If "
        "they depend on the sight's length, give them as a + b ppm or with a centring error, or work them out again."
    ]


def _kinds(length: Style) -> dict[str, tuple[str, float, str, str]]:
    """What a kind of wish is called, the size and name of its unit, and what may help if it is not met."""
    small = length.small_size, length.small_unit
    return {
        "sigma": ("sigma", *small, "Allow more repeats, or add candidates there."),
        "shift": ("undetected shift", *small, "Allow more repeats, or add candidates that check the others."),
        "redundancy": ("redundancy", 1.0, "", "Add candidates that check it: repeating it does not."),
        "power": ("power", 1.0, "", "Add candidates that check it, or wish for the power at a larger error."),
        "own": ("wish", 1.0, "", "Allow more repeats, or add candidates."),
        "budget": ("budget", 1.0, "", "No cheaper plan was found that determines every point."),
        "sight": ("shortest sight", length.size, length.unit, "Give the station a smaller reach."),
    }


def unmet_remarks(wishes: Columns, length: Style) -> list[str]:
    """A warning for each kind of wish that is not met."""
    remarks = []
    for kind, (name, size, unit, cure) in _kinds(length).items():
        rows = [row for row in _tightest_first(wishes, kind) if not wishes["met"][row]]
        named = "; ".join(
            f"{wishes['subject'][row]} has {_figure(wishes['reached'][row] / size, unit)} "
            f"against {_figure(wishes['limit'][row] / size, unit)}"
            for row in rows[:6]
        )
        if rows:
            more = f"; and {len(rows) - 6} more" if len(rows) > 6 else ""
            cure += " Or raise the budget." if kind != "budget" and "budget" in wishes["kind"] else ""
            remarks.append(f"NOT MET, {name}: {named}{more}. {cure}")
    return remarks


def schedule_document(content: dict[str, Any], listed: Columns, units: JobUnits, analysis: Document) -> Document:
    """The schedule's own sections, and then those of its pre-analysis."""
    sections = [
        Section("Warnings", [Notes(content["warnings"])] if content["warnings"] else []),
        *(section for section in analysis.sections if section.title == "Plan"),
        _wishes_section(content["wishes"], units.length),
        _costs_section(content["observations"]),
        _stations_section(content["stations"], units.length),
        _measurements_section(content["observations"], listed, units),
        *(
            dataclasses.replace(section, title=f"Pre-analysis: {section.title.lower()}")
            for section in analysis.sections
            if section.title not in ("Warnings", "Plan")
        ),
    ]
    title = analysis.title.replace("Design", "Optimised plan", 1)
    return Document(title, _verdict(content), [section for section in sections if section.items], content["met"])


def _figure(number: float, unit: str) -> str:
    return f"{number:.4g} {unit}".strip() if np.isfinite(number) else "no bound"


def _tightest_first(wishes: Columns, kind: str) -> list[int]:
    rows = np.flatnonzero(wishes["kind"] == kind)
    ratio = (wishes["reached"] / wishes["limit"])[rows].round(8)
    return rows[np.argsort(ratio if kind in ("redundancy", "power", "sight") else -ratio, kind="stable")].tolist()


def _verdict(content: dict[str, Any]) -> str:
    observations, uniform = content["observations"], content["uniform_cost"]
    repeats = observations["repeats"][observations["sigma"] != 0]  # a constraint's is 0
    sentences = [
        "The pre-analysis confirms that this plan meets every wish."
        if content["met"]
        else "NO plan was found that meets every wish. This one comes closest.",
        f"It measures {int((repeats > 0).sum()):,} of {counted(len(repeats), 'observation')}, "
        f"at a cost of {content['cost']:,.10g}.",
    ]
    if uniform:
        saving = 100 * (1 - content["cost"] / uniform)
        sentences.append(f"Measuring everything equally often would cost {uniform:,.10g}: this is {saving:.0f} % less.")
    if content["objective"] is not None:
        sentences.append(f"The objective comes to {content['objective']:.6g}.")
    return " ".join(sentences)


def _wishes_section(wishes: Columns, length: Style) -> Section:
    kinds = _kinds(length)
    rows = [
        row
        for kind in kinds
        for rank, row in enumerate(_tightest_first(wishes, kind))
        if rank < _MOST_LISTED or kind == "own" or not wishes["met"][row]
    ]
    if not rows:
        return Section("Wishes", [])
    shown = chosen(wishes, np.array(rows))
    names, sizes, units, _ = map(np.array, zip(*(kinds[kind] for kind in shown["kind"]), strict=True))
    limit, reached = shown["limit"] / sizes, shown["reached"] / sizes
    digits = np.clip(2 - np.floor(np.log10(limit)), 2, 15).astype(int)
    columns = [
        Column("kind", names),
        Column("of", shown["subject"]),
        Column("limit", limit, digits),
        Column("reached", np.where(np.isinf(reached), np.nan, reached), digits),
        Column("in", units),
        Column("note", np.where(shown["met"], "", np.where(np.isinf(reached), "NOT MET: no bound", "NOT MET"))),
    ]
    hidden = len(wishes["kind"]) - len(rows)
    more = [f"These are the tightest; {hidden:,} more are met."] if hidden else []
    return Section("Wishes", [Table(columns, ~shown["met"]), *more])


def _costs_section(observations: Columns) -> Section:
    groups = list(dict.fromkeys(observations["group"].tolist()))
    members = np.array([observations["group"] == group for group in groups], float)
    columns = [
        Column("group", groups),
        Column("candidates", members.sum(axis=1), 0),
        Column("measured", members @ (observations["repeats"] > 0), 0),
        Column("repeats", members @ observations["repeats"], 0),
        Column("cost", members @ observations["cost"], 2),
    ]
    return Section("Costs", [Table(columns)])


def _stations_section(stations: Columns, length: Style) -> Section:
    numbers = [Column(key, stations[key] / length.size, 3, length.unit) for key in ("east", "north", "moved", "reach")]
    table = Table([Column("point", stations["id"]), *numbers], links=[stations["id"]])
    return Section("Movable stations", [table] if len(stations["id"]) else [])


def _measurements_section(observations: Columns, listed: Columns, job: JobUnits) -> Section:
    measured = observations["repeats"] > 0
    rows = chosen(observations, measured)
    units = units_of(chosen(listed, measured), job)
    columns = [*naming_columns(rows), Column("repeats", rows["repeats"], 0), Column("cost", rows["cost"], 2)]
    columns += [units.small("sigma of the mean", rows["sigma"]), units.small_unit()]
    return Section("What to measure", [Table(columns, links=[rows["from"], rows["to"]])])
