"""The report of an optimised plan."""

import dataclasses
from typing import Any

import numpy as np

from geojax.errors import counted
from geojax.rendering.document import Column, Document, Notes, Section, Table
from geojax.results.columns import Columns
from geojax.results.report.shown import angle_style, chosen, naming_columns, units_of
from geojax.units import MM

# What a kind of wish is called, the size and name of its unit, and what may help if it is not met.
_KINDS = {
    "sigma": ("sigma", MM, "mm", "Allow more repeats, or add candidates there."),
    "shift": ("undetected shift", MM, "mm", "Allow more repeats, or add candidates that check the others."),
    "redundancy": ("redundancy", 1.0, "", "Add candidates that check it: repeating it does not."),
    "own": ("wish", 1.0, "", "Allow more repeats, or add candidates."),
    "budget": ("budget", 1.0, "", "No cheaper plan was found that determines every point."),
    "sight": ("shortest sight", 1.0, "m", "Give the station a smaller reach."),
}
_MOST_LISTED = 5  # wishes of one kind that are met, the tightest first


def unmet_remarks(wishes: Columns) -> list[str]:
    """A warning for each kind of wish that is not met."""
    remarks = []
    for kind, (name, size, unit, cure) in _KINDS.items():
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


def schedule_document(content: dict[str, Any], listed: Columns, analysis: Document) -> Document:
    """The schedule's own sections, and then those of its pre-analysis."""
    sections = [
        Section("Warnings", [Notes(content["warnings"])] if content["warnings"] else []),
        *(section for section in analysis.sections if section.title == "Plan"),
        _wishes_section(content["wishes"]),
        _costs_section(content["observations"]),
        _stations_section(content["stations"]),
        _measurements_section(content["observations"], listed),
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
    return rows[np.argsort(ratio if kind in ("redundancy", "sight") else -ratio, kind="stable")].tolist()


def _verdict(content: dict[str, Any]) -> str:
    repeats, uniform = content["observations"]["repeats"], content["uniform_cost"]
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


def _wishes_section(wishes: Columns) -> Section:
    rows = [
        row
        for kind in _KINDS
        for rank, row in enumerate(_tightest_first(wishes, kind))
        if rank < _MOST_LISTED or kind == "own" or not wishes["met"][row]
    ]
    if not rows:
        return Section("Wishes", [])
    shown = chosen(wishes, np.array(rows))
    names, sizes, units, _ = map(np.array, zip(*(_KINDS[kind] for kind in shown["kind"]), strict=True))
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


def _stations_section(stations: Columns) -> Section:
    numbers = [Column(key, stations[key], 3, "m") for key in ("east", "north", "moved", "reach")]
    table = Table([Column("point", stations["id"]), *numbers], links=[stations["id"]])
    return Section("Movable stations", [table] if len(stations["id"]) else [])


def _measurements_section(observations: Columns, listed: Columns) -> Section:
    measured = observations["repeats"] > 0
    rows = chosen(observations, measured)
    units = units_of(chosen(listed, measured), angle_style({"observations": listed}))
    columns = [*naming_columns(rows), Column("repeats", rows["repeats"], 0), Column("cost", rows["cost"], 2)]
    columns += [units.small("sigma of the mean", rows["sigma"]), units.small_unit()]
    return Section("What to measure", [Table(columns, links=[rows["from"], rows["to"]])])
