"""The report's closures of traverses and of levelling loops."""

import math

import numpy as np

from geojax.errors import counted
from geojax.rendering.document import Column, Item, Section, Table
from geojax.results.report.shown import Content, job_units, numbers_of, small_column

_MOST_SHOWN = 40
_MOST_NAMED = 8  # points of one route
_NOUNS = {"traverse": "traverse", "levelling": "levelling loop"}
_AS_MEASURED = "Closures are as measured, with what was removed; --ignore leaves a line out of them too."
_WORDS = {"angular": "angle", "linear": "position", "height": "height"}


def _sizes(entry: Content) -> dict[str, float]:
    linear = None if entry["east"] is None else math.hypot(entry["east"], entry["north"] or 0.0)
    sizes = {"angular": entry["angular"], "linear": linear, "height": entry["height"]}
    return {name: abs(size) for name, size in sizes.items() if size is not None}


def _shares(entry: Content) -> dict[str, float]:
    """Each misclosure over its limit."""
    return {name: size / limit for name, size in _sizes(entry).items() if (limit := entry["limits"][name])}


def _worst_first(content: Content, kind: str) -> list[Content]:
    entries = [entry for entry in content.get("closures", ()) if entry["kind"] == kind]
    return sorted(entries, key=lambda entry: -round(max(_shares(entry).values(), default=0.0), 6))


def _route(entry: Content) -> str:
    ids = [*entry["points"], *entry["points"][: entry["closed"]]]
    return " > ".join(ids if len(ids) <= _MOST_NAMED else [*ids[: _MOST_NAMED - 3], "...", *ids[-2:]])


def closures_verdict(content: Content) -> list[str]:
    """A sentence on the traverses that fail, and one on the levelling."""
    units, sentences = job_units(content), []
    for kind, noun in _NOUNS.items():
        if not (failing := [entry for entry in _worst_first(content, kind) if entry["passed"] is False]):
            continue
        worst, route = failing[0], _route(failing[0])
        subject = f"The {noun if worst['closed'] else noun.replace('loop', 'line')} {route} FAILS: it"
        if len(failing) > 1:
            subject = f"{counted(len(failing), noun)} FAIL: the worst, {route},"
        # The first that fails, since a wrong angle spoils the position too.
        for name in [name for name, share in _shares(worst).items() if share > 1][:1]:
            style = units.angle if name == "angular" else units.length
            size, limit = (style.small_text(own[name], 1) for own in (_sizes(worst), worst["limits"]))
            sentences.append(f"{subject} miscloses by {size} in {_WORDS[name]}, where {limit} is allowed.")
    if any(entry["passed"] is False and entry.get("removed") for entry in content.get("closures", ())):
        sentences.append(_AS_MEASURED)
    return sentences


def closure_sections(content: Content) -> list[Section]:
    """Traverses and levelling, or why they were not checked."""
    if not (checks := content.get("closure_checks")):
        return []
    if not content["statistics"]:
        return [Section("Closures", ["Closures were not checked, since no statistics were computed."])]
    sections = []
    for kind, title, describe in (
        ("traverse", "Traverse closures", _traverses),
        ("levelling", "Levelling closures", _levelling),
    ):
        entries, items = _worst_first(content, kind), list[Item]()
        if kind in checks["left_out"]:
            items.append("These were not checked: the network has too many loops. The tests of its observations hold.")
        if entries:
            shown = entries[:_MOST_SHOWN]
            text, columns = describe(content, shown)
            if len(shown) < len(entries):
                text += f" The worst {len(shown)} stand here; the JSON has all {len(entries)}."
            text += _notes(content, shown)
            removed = Column(
                "includes", [f"{len(own['removed'])} removed" if own.get("removed") else "" for own in shown]
            )
            outcomes = [{True: "passes", False: "FAILS", None: ""}[entry["passed"]] for entry in shown]
            columns = [
                Column("route", list(map(_route, shown))),
                *columns,
                removed,
                Column("outcome", outcomes, is_outcome=True),
            ]
            items += [text, Table(columns, np.array([entry["passed"] is False for entry in shown]))]
        if kind == "traverse" and checks["incomplete"]:
            items.append(f"Not checked, for want of an angle: {counted(checks['incomplete'], 'loop')} of distances.")
        sections.append(Section(title, items))
    return sections


def _notes(content: Content, entries: list[Content]) -> str:
    """Which observations and which coordinates the closures rest on."""
    points, text = content["points"], ""
    if content["removed"]:
        text += f" {_AS_MEASURED}"
    elif (content["observations"]["weight"] < 1).any():
        text += " Closures are as measured: what the estimator has weighted down counts in full."
    ends = {name for entry in entries if not entry["closed"] for name in (entry["points"][0], entry["points"][-1])}
    if ends - set(points["id"][points["fixed"].astype(bool)]):
        text += (
            " Observed and datum points count at their given coordinates, and a limit includes an observed one's sigma."
        )
    return text


def _limits(entries: list[Content], name: str) -> np.ndarray:
    return numbers_of([entry["limits"] for entry in entries], name)


def _extent(content: Content, entries: list[Content], parts: str) -> list[Column]:
    style = job_units(content).length
    counts = np.array([len(entry["points"]) - (not entry["closed"]) for entry in entries])
    return [Column(parts, counts, 0), Column("length", numbers_of(entries, "length") / style.size, 1, style.unit)]


def _traverses(content: Content, entries: list[Content]) -> tuple[str, list[Column]]:
    style = job_units(content).angle
    angles = {"angular": numbers_of(entries, "angular"), "limit": _limits(entries, "angular")}
    lengths = [
        *((axis, numbers_of(entries, axis)) for axis in ("east", "north")),
        ("linear", np.array([_sizes(entry).get("linear") for entry in entries], float)),
        ("limit", _limits(entries, "linear")),
    ]
    columns = [
        *_extent(content, entries, "legs"),
        *(Column(title, own / style.small_size, 1, style.small_unit) for title, own in angles.items()),
        *(small_column(content, title, own, 1) for title, own in lengths),
        Column("ratio", [f"1:{entry['ratio']:,.0f}" if entry["ratio"] else "" for entry in entries]),
        small_column(content, "height", numbers_of(entries, "height"), 1),
        small_column(content, "limit", _limits(entries, "height"), 1),
    ]
    text = (
        "A misclosure is where the meaned observations lead, less where they should. The angular one is spread equally "
        f"over the angles before the linear one is computed. A limit is {content['levels']['critical']:.2f} times the "
        "misclosure's own sigma."
    )
    if any(entry["angular"] is None for entry in entries):
        text += " A traverse that lacks an orientation at one end has no angular misclosure."
    if any(entry["limits"]["linear"] is None for entry in entries):
        text += " An estimated scale or constant is not applied, and a misclosure that contains one has no limit."
    return text, columns


def _levelling(content: Content, entries: list[Content]) -> tuple[str, list[Column]]:
    k = job_units(content).length.limit_text(content["closure_checks"]["levelling_tolerance"])
    text = "A misclosure is the sum of the meaned height differences, less what it should be."
    if any(entry["length"] for entry in entries):
        text += f" Its limit is {k} x sqrt(km); --levelling-tolerance sets another."
    if not all(entry["length"] for entry in entries):
        text += f" Where a section has no length, the limit is {content['levels']['critical']:.2f} times its own sigma."
    return text, [
        *_extent(content, entries, "sections"),
        small_column(content, "misclosure", numbers_of(entries, "height")),
        small_column(content, "limit", _limits(entries, "height")),
    ]
