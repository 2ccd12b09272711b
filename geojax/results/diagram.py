"""A diagram in place of the plan, for a network with no plane coordinates, such as a levelling."""

import dataclasses

import numpy as np

from geojax.rendering.document import Document, Section
from geojax.results.report.pictures import plan_of, sight_rows
from geojax.results.report.shown import Content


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
