"""A study's power curves, and its map of weak observations."""

import numpy as np

from geojax.rendering.document import Curves, Lines, Plan
from geojax.results.report.pictures import sight_rows
from geojax.results.report.shown import Content, name_of
from geojax.simulation.ranking import WEAK, case_name, mean_of, telling_size, weak_cases, weakest_first

_LABELLED, _MOST_CURVES = 3, 300


def power_curves(content: Content) -> Curves:
    """The rate of `found` by size: the mean, the weakest by name, and the others faintly."""
    order, rising = weakest_first(content), np.argsort(content["sizes"])
    checked = content["observations"]["checked"][content["cases"][order]].all(axis=1)
    named, rest = order[checked][:_LABELLED], np.setdiff1d(order, order[checked][:_LABELLED], assume_unique=True)
    rest = rest[np.unique(np.linspace(0, len(rest) - 1, min(len(rest), _MOST_CURVES)).astype(int))]
    found = content["answers"]["found"]
    curves = np.vstack([mean_of(content, "found"), found[named], found[rest]])
    labels = ["mean", *(case_name(content, case) for case in named), *[""] * len(rest)]
    y_label = "Rate at which it is among the suspects"
    return Curves("Gross error in sigmas", y_label, content["sizes"][rising], curves[:, rising], labels)


def weakness_plan(content: Content) -> Plan | None:
    """The sights, shaded by `found` at the telling size. A levelling gets a diagram; None if that is not possible."""
    from geojax.rendering.sketch import MOST_POINTS, sketched_places

    points, observations, top = content["points"], content["observations"], telling_size(content)
    count, east, north = len(points["id"]), points["east"], points["north"]
    to_scale = bool(np.isfinite(east).any())
    if not to_scale and not 1 < count <= MOST_POINTS:
        return None
    rows, start, end = sight_rows(content if to_scale else content | {"points": points | {"east": np.zeros(count)}})
    if not to_scale:
        if not len(rows):
            return None
        east, north = sketched_places(count, start, end).T
    found = np.full(len(observations["used"]), np.nan)
    np.fmin.at(found, content["cases"], content["answers"]["found"][:, top, None])
    is_weak = observations["used"] & np.isin(np.arange(len(found)), content["cases"][weak_cases(content)])
    labels = [
        name_of(observations, row) + ("" if np.isnan(found[row]) else f": found in {100 * found[row]:.0f} %")
        for row in rows.tolist()
    ]
    # A weak observation that joins no two points, such as an observed position, is marked at its point.
    alone = {*observations["from"][np.setdiff1d(np.flatnonzero(is_weak), rows)].tolist()}
    size = f"{content['sizes'][top]:g} sigma"
    return Plan(
        points["id"],
        east,
        north,
        fixed=np.array(
            [choice in (True, "plane" if to_scale else "height") for choice in points["fixed"].tolist()], bool
        ),
        marked=np.array([name in alone for name in points["id"].tolist()], bool),
        lines=Lines(start, end, labels, marked=is_weak[rows], faint=~observations["used"][rows], shade=found[rows]),
        legend={
            "shade": f"An error of {size} is found: never (dark) to always (light)",
            "marked": f"{np.abs(content['sizes']).max():g} sigma is found in less than {100 * WEAK:.0f} %",
        },
        to_scale=to_scale,
    )
