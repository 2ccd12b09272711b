"""The report's section on variance components."""

import numpy as np

from geojax.rendering.document import Column, Item, Section, Table
from geojax.results.report.shown import Content
from geojax.units import MM, PPM

_METHODS = {"simplified": "the simplified estimator", "helmert": "Helmert's estimator"}
# The label, the unit and its size.
_PARTS = {
    "whole": ("", "x given", 1.0),
    "constant": ("constant", "mm", MM),
    "proportional": ("length-dependent", "ppm", PPM),
}
_MOST_IN_COURSE = 4  # components; more would not fit the page


def variances_section(content: Content) -> Section:
    """The estimates with their standard errors, and the course of the iteration."""
    estimate, title = content.get("variance_components"), "Variance components"
    if not estimate:
        return Section(title, [])
    components, course = estimate["components"], estimate["course"]
    labels, units, sizes = zip(*(_PARTS[component["part"]] for component in components), strict=True)

    def numbers(key: str) -> np.ndarray:
        return np.array([component[key] for component in components], float) / sizes

    notes = ["" if entry["determinable"] else f"not determinable ({entry['reason']})" for entry in components]
    columns = [
        Column("group", [component["group"] for component in components]),
        Column("part", labels),
        Column("sigma", numbers("value"), 4),
        Column("standard error", numbers("sigma"), 4),
        Column("in", units),
        Column("note", notes),
    ]
    text = f"By {_METHODS[estimate['method']]}. The adjustment uses these sigmas; the global test uses the given ones."
    items: list[Item] = [text + (" Parts add as squares." if any(labels) else ""), Table(columns)]
    if course:
        values, estimates = (np.array([step[key] for step in course], float) for key in ("values", "estimates"))
        steps = [Column("step", np.arange(1, len(course) + 1), 0), Column("by", [step["method"] for step in course])]
        for number, component in enumerate(components[:_MOST_IN_COURSE]):
            name = f"{component['group']} {labels[number]}".strip()
            steps += [Column(name, values[:, number] / sizes[number], 4), Column("s^2", estimates[:, number], 4)]
        text = "The course: each sigma before the step, and the factor s^2 that is estimated for its square."
        if (is_negative := np.any(estimates < 0, axis=1)).any():
            text += " A negative estimate (starred) is never used: the component is lowered instead."
        if len(components) > _MOST_IN_COURSE:
            text += f" The JSON has all {len(components):,} components."
        items += [text, Table(steps, np.asarray(is_negative))]
    return Section(title, items)
