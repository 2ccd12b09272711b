"""The report's tolerances, with pass or fail."""

import numpy as np

from geojax.errors import counted
from geojax.rendering.document import Column, Item, Section, Table
from geojax.results.report.shown import Content, job_units, numbers_of, small_column
from geojax.units import PPM

_MOST_FAILING, _FILLED_TO = 40, 5  # rows of a table
_KINDS = {  # what is counted, and what is held against the limit
    "point": ("point", "The major semi-axis of each point's 95 % ellipse"),
    "height": ("height", "The 95 % interval of each height, to either side,"),
    "relative": ("pair", "The major semi-axis of each connected or named pair's relative 95 % ellipse"),
}


def _tallies(content: Content) -> list[tuple[str, Content, str]]:
    """Each tolerance's name, its tally and its size in words."""
    style, found = job_units(content).length, []
    for name in (name for name in _KINDS if name in content.get("tolerances", ())):
        tally = content["tolerances"][name]
        ppm = f" + {tally['proportional'] / PPM:.6g} ppm" if tally["proportional"] else ""
        found.append((name, tally, style.limit_text(tally["constant"]) + ppm))
    return found


def misses_a_tolerance(content: Content) -> bool:
    """So does a job that has nothing to hold against one."""
    return not all(tally["passed"] for _, tally, _ in _tallies(content))


def tolerances_verdict(content: Content) -> list[str]:
    """A sentence on each, also where it is met."""
    sentences = []
    for name, tally, size in _tallies(content):
        noun = _KINDS[name][0]
        outcome = {
            True: "is met",
            False: f"FAILS for {tally['beyond']:,} of {counted(tally['count'], noun)}",
            None: f"could NOT be checked: there is no adjusted {'position' if name == 'point' else noun}",
        }[tally["passed"]]
        sentences.append(f"The {name} tolerance of {size} {outcome}.")
    return sentences


def _scale_text(content: Content, tally: Content) -> str:
    """Which precision was judged."""
    if tally.get("precision_scale", content["precision_scale"]) == "aposteriori":
        dof = f"{counted(content['tests']['global']['dof'], 'degree')} of freedom"
        return f"It is a posteriori, with sigma0 and the F factor for {dof}."
    sigmas = "estimated" if content.get("variance_components") else "given"
    why = ", since the a posteriori one is smaller" if content["precision_scale"] == "aposteriori" else ""
    return f"It is a priori, from the {sigmas} sigmas{why}."


def tolerances_section(content: Content) -> Section:
    """For each tolerance, the points or pairs that fail it, or come nearest."""
    items: list[Item] = []
    style = job_units(content).length
    for name, tally, size in _tallies(content):
        entries = tally["entries"][: max(min(tally["beyond"], _MOST_FAILING), _FILLED_TO)]
        if not entries:
            continue
        text = f"{_KINDS[name][1]} against {size}: {tally['count'] - tally['beyond']:,} of {tally['count']:,} pass."
        text += f" {_scale_text(content, tally)}"
        ids = [list(own) for own in zip(*(entry["points"] for entry in entries), strict=False)]
        columns = [
            *map(Column, ("from", "to") if len(ids) > 1 else ("point",), ids),
            Column("length", numbers_of(entries, "length") / style.size, 1, style.unit),
            small_column(content, "at 95 %", numbers_of(entries, "size")),
            small_column(content, "allowed", numbers_of(entries, "limit")),
            Column("outcome", ["passes" if entry["passed"] else "FAILS" for entry in entries], is_outcome=True),
        ]
        text += f" The worst {len(entries)} stand here." if len(entries) < tally["count"] else ""
        items += [text, Table(columns, np.array([not entry["passed"] for entry in entries]), links=ids)]
    return Section("Tolerances", items)
