"""The plan of an adjusted network."""

import numpy as np

from geojax.adjustment.report.shown import Content, name_of
from geojax.rendering.document import Lines, Plan


def sight_rows(content: Content) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that join two points of the plan, with the positions of both among the result's points."""
    points, observations = content["points"], content["observations"]
    placed = {name: number for number, name in enumerate(points["id"].tolist()) if np.isfinite(points["east"][number])}
    ends = np.array([[placed.get(name, -1) for name in column.tolist()] for column in observations["points"].T])
    further, rows = np.nonzero((ends[1:] >= 0) & (ends[0] >= 0))
    return rows, ends[0, rows], ends[1 + further, rows]


def plan_of(content: Content) -> Plan | None:
    """Points, sights, ellipses, residuals and suspects; None if no point has a plane position."""
    points, observations = content["points"], content["observations"]
    east, north = points["east"], points["north"]
    if not np.isfinite(east).any():
        return None
    rows, start, end = sight_rows(content)
    residual = np.where(observations["used"], observations["residual"], np.nan)[rows]
    is_angle = observations["quantity"][rows] == "angle"
    is_length = observations["quantity"][rows] == "length"
    sight = np.hypot(east[end] - east[start], north[end] - north[start])
    is_target = points["id"][end] == observations["to"][rows]
    lines = Lines(
        start,
        end,
        [name_of(observations, row) for row in rows.tolist()],
        marked=observations["flagged"][rows],
        faint=~observations["used"][rows],
        along=np.where(is_length & is_target, residual, np.nan),
        across=np.where(is_angle & is_target, residual * sight * (1 if content["clockwise"] else -1), np.nan),
    )
    # A suspect that joins no two points, such as an observed position, is marked at its point.
    alone = observations["flagged"].copy()
    alone[rows] = False
    marked = {*observations["from"][alone].tolist(), *content["ambiguous"]}
    return Plan(
        points["id"],
        east,
        north,
        fixed=np.array([choice is True or choice == "plane" for choice in points["fixed"].tolist()], bool),
        marked=np.array([name in marked for name in points["id"].tolist()], bool),
        lines=lines,
        ellipses=np.column_stack([points[f"ellipse.{key}"] for key in ("major", "minor", "bearing")]),
        legend={"ellipses": "Standard ellipse", "along": "Residual of a length", "across": "Residual of an angle"},
    )
