"""The plan of an adjusted or a planned network, or a diagram where it has no plane coordinates, as in a levelling."""

import dataclasses

import numpy as np

from geojax.rendering.document import Document, Lines, Plan, Section
from geojax.results.columns import Columns, row_count
from geojax.results.report.shown import Content, job_units, name_of, unchecked_rows

_LEGEND = {"ellipses": "Standard ellipse", "along": "Residual of a length", "across": "Residual of an angle"}
_PLANNED_LEGEND = {"marked": "Unchecked observation", "shade": "Redundancy from low (dark) to high (light)"}


def sight_rows(content: Content) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that join two points of the plan, with the positions of both among the result's points."""
    points, observations = content["points"], content["observations"]
    placed = {name: number for number, name in enumerate(points["id"].tolist()) if np.isfinite(points["east"][number])}
    ends = np.array([[placed.get(name, -1) for name in column.tolist()] for column in observations["points"].T])
    further, rows = np.nonzero((ends[1:] >= 0) & (ends[0] >= 0))
    return rows, ends[0, rows], ends[1 + further, rows]


def plan_of(content: Content) -> Plan | None:
    """Points, sights, ellipses, rectangles, residuals and suspects; None if no point has a plane position."""
    points, observations = content["points"], content["observations"]
    east, north = points["east"], points["north"]
    if not np.isfinite(east).any():
        return None
    rows, start, end = sight_rows(content)
    residual = np.where(observations["used"], observations["residual"], np.nan)[rows]
    effect = np.array([content["sight_effects"].get(name, "") for name in observations["type"][rows].tolist()])
    is_angle = (observations["quantity"][rows] == "angle") & (effect == "across")
    is_length = (observations["quantity"][rows] == "length") & (effect == "along")
    sight = np.hypot(east[end] - east[start], north[end] - north[start])
    is_target = points["id"][end] == observations["to"][rows]
    is_planned = content.get("planned")
    is_marked = unchecked_rows(content) if is_planned else observations["flagged"]
    lines = Lines(
        start,
        end,
        [name_of(observations, row) for row in rows.tolist()],
        marked=is_marked[rows],
        faint=~observations["used"][rows],
        along=np.where(is_length & is_target, residual, np.nan),
        across=np.where(is_angle & is_target, residual * sight * (1 if content["clockwise"] else -1), np.nan),
        shade=observations["redundancy"][rows] if is_planned else None,
    )
    # A suspect that joins no two points, such as an observed position, is marked at its point.
    alone = is_marked.copy()
    alone[rows] = False
    marked = {*observations["from"][alone].tolist(), *content["ambiguous"]}
    return Plan(
        points["id"],
        east,
        north,
        fixed=np.array([choice is True or choice == "plane" for choice in points["fixed"].tolist()], bool),
        marked=np.array([name in marked for name in points["id"].tolist()], bool),
        lines=lines,
        ellipses=figures(points, "ellipse"),
        rectangles=_rectangles(points),
        legend=_LEGEND | (_PLANNED_LEGEND if is_planned else {}),
        unit=job_units(content).length_unit,
    )


def figures(points: Columns, name: str) -> np.ndarray:
    """(points, 3): the two half axes and the bearing of each point's figure of this name."""
    return np.column_stack([numbers(points, f"{name}.{key}") for key in ("major", "minor", "bearing")])


def numbers(table: Columns, key: str) -> np.ndarray:
    """A column as floats. One that the table lacks is blank."""
    return np.array(table.get(key, [None] * row_count(table)), float)


def _rectangles(points: Columns) -> np.ndarray:
    rectangles = figures(points, "rectangle")
    rectangles[np.isnan(rectangles[:, 0]) & ~np.isnan(rectangles[:, 2]), :2] = np.inf
    return rectangles


def with_diagram(document: Document, content: Content) -> Document:
    """The report with a diagram before its summary, if the network has lines and no plan."""
    from geojax.rendering.sketch import MOST_POINTS, sketched_places

    points, count = content["points"], len(content["points"]["id"])
    if np.isfinite(points["east"]).any() or not 1 < count <= MOST_POINTS:
        return document
    _, start, end = sight_rows(content | {"points": points | {"east": np.zeros(count)}})
    if not len(start):
        return document
    east, north = sketched_places(count, start, end).T
    # Height differences move nothing on a plan, but a diagram has no other residuals to show.
    effects = dict.fromkeys(content["observations"]["type"].tolist(), "along")
    plan = plan_of(content | {"points": points | {"east": east, "north": north}, "sight_effects": effects})
    assert plan is not None
    fixed = np.array([part is not False for part in points["fixed"].tolist()], bool)
    legend = plan.legend | {"along": "Residual"}
    diagram = dataclasses.replace(plan, fixed=fixed, ellipses=None, rectangles=None, legend=legend, to_scale=False)
    sections = list(document.sections)
    place = next((number for number, section in enumerate(sections) if section.title == "Summary"), 0)
    sections.insert(place, Section("Plan", [diagram]))
    return dataclasses.replace(document, sections=sections)
