"""The long tables of the report: points, parameters, groups, and the observations by station."""

import numpy as np

from geojax.geodesy.frame import AXES, COMPASS
from geojax.rendering.document import Column, Item, Section, Table
from geojax.results.columns import Columns
from geojax.results.report.shown import (
    Content,
    Units,
    bearing_column,
    chosen,
    job_units,
    length_column,
    naming_columns,
    numbers_of,
    place_columns,
    small_column,
    units_of,
)

_COMPASS_NAMES = {"n": "north", "e": "east", "s": "south", "w": "west"}


def points_section(content: Content) -> Section:
    """Coordinates in the file's own axes, with sigmas and standard ellipses."""
    points, axes = content["points"], content["axes"]
    sources = {"east": "east", "north": "north"}
    items: list[Item] = []
    if axes:
        sources = {name: AXES[COMPASS[letter][0]] for name, letter in zip("xy", axes, strict=True)}
    sources["height"] = "height"
    is_fixed = {axis: _includes(points["fixed"], "height" if axis == "height" else "plane") for axis in sources}
    columns = [Column("point", points["id"]), *(length_column(content, axis, points[axis]) for axis in sources)]
    for axis, source in sources.items():
        columns.append(
            small_column(content, f"sigma {axis}", np.where(is_fixed[axis], np.nan, points[f"sigma_{source}"]))
        )
    columns += [
        small_column(content, "ellipse a", points["ellipse.major"]),
        small_column(content, "b", points["ellipse.minor"]),
        bearing_column(content, points["ellipse.bearing"]),
        Column(
            "role", [_role(*parts) for parts in zip(points["fixed"].tolist(), points["datum"].tolist(), strict=True)]
        ),
    ]
    columns += [Column(key, points[key]) for key in ("code", "description") if key in points]
    if axes and np.isfinite(points["east"]).any():
        items.append(
            f"x points {_COMPASS_NAMES[axes[0]]} and y {_COMPASS_NAMES[axes[1]]}. Bearings run clockwise from north."
        )
    marked = np.isin(points["id"], content["ambiguous"]) if content["ambiguous"] else None
    items.append(Table(columns, marked, links=[points["id"]]))
    return Section("Points", items if len(points["id"]) else [])


def _includes(choices: np.ndarray, part: str) -> np.ndarray:
    return np.array([choice is True or choice == part for choice in choices.tolist()], bool)


def _role(fixed: bool | str, datum: bool | str) -> str:
    roles = [name if part is True else f"{name} {part}" for name, part in (("fixed", fixed), ("datum", datum)) if part]
    return ", ".join(roles)


def parameters_section(content: Content) -> Section:
    """Orientations, scales and the like."""
    parameters = content["parameters"]
    if not len(parameters["name"]):
        return Section("Parameters", [])
    units = Units(parameters["quantity"], parameters["unit"], parameters["sigma"], job_units(content))
    is_planned = content.get("planned")
    is_open = np.isnan(parameters["sigma" if is_planned else "value"])
    columns = [
        Column("parameter", parameters["name"]),
        *([] if is_planned else units.values("value", parameters["value"])),
        units.small("sigma", np.where(parameters["fixed"], np.nan, parameters["sigma"])),
        units.small_unit(),
        Column("role", np.where(parameters["fixed"], "fixed", np.where(is_open, "undetermined", ""))),
    ]
    return Section("Parameters", [Table(columns)])


def constraints_section(content: Content) -> Section:
    """What is held exactly, and what the observations say to it."""
    if not (entries := content.get("constraints")):
        return Section("Constraints", [])
    rows = chosen(content["observations"], np.array([entry["row"] for entry in entries]))
    units, sigma = units_of(rows, job_units(content)), numbers_of(entries, "sigma")
    columns = [
        *naming_columns(rows),
        *units.values("value", rows["value"]),
        units.small("misclosure", numbers_of(entries, "misclosure")),
        units.small("disagreement", numbers_of(entries, "disagreement")),
        units.small("sigma", sigma),
        units.small_unit(),
        Column("w", numbers_of(entries, "statistic"), 2, by_size=True),
        Column("note", np.where(np.isnan(sigma) & content["statistics"], "unchecked", "")),
    ]
    legend = (
        "The misclosure is the adjusted less the held value. The disagreement is what the adjustment would give "
        "without that constraint, less the held value, and w is that over its sigma."
    )
    fails = np.array([entry["passed"] is False for entry in entries])
    return Section("Constraints", [legend, Table(columns, fails, links=[rows["from"], rows["to"]])])


def groups_section(content: Content) -> Section:
    """The variance groups."""
    if not (groups := content["groups"]):
        return Section("Groups", [])
    columns = [
        Column("group", [group["name"] for group in groups]),
        Column("observations", numbers_of(groups, "count"), 0),
        Column("redundancy", numbers_of(groups, "redundancy"), 2),
        Column("estimated / given sigma", numbers_of(groups, "ratio"), 3),
    ]
    if content["statistics"] and not content.get("planned"):
        columns.append(Column("note", np.where(np.isnan(numbers_of(groups, "ratio")), "not determinable", "")))
    return Section("Groups", [Table(columns)])


def _pointing_columns(content: Content, rows: Columns) -> list[Column]:
    length = job_units(content).length
    heights = (("HI", "instrument_height"), ("HT", "target_height"))
    columns = [Column(title, rows[key] / length.size, 3, length.unit) for title, key in heights if key in rows]
    return columns + ([Column("face", rows["face"], 0)] if "face" in rows else [])


def _adjusted(rows: Columns) -> np.ndarray:
    """A reading of the circle stays within one turn."""
    adjusted = rows["value"] + rows["residual"]
    return np.where((rows["quantity"] == "angle") & (rows["value"] >= 0), adjusted % (2 * np.pi), adjusted)


def observations_section(content: Content) -> Section:
    """Every row, the stations in the order of their first appearance."""
    stations = content["observations"]["from"].tolist()
    rank = {station: number for number, station in enumerate(dict.fromkeys(stations))}
    order = np.argsort(np.fromiter(map(rank.__getitem__, stations), int, len(stations)), kind="stable")
    rows = chosen(content["observations"], order)
    units = units_of(rows, job_units(content))
    unchecked = np.isnan(rows["mdb"]) & content["statistics"]
    notes = np.array(["", "unchecked", "not used", "removed", "held"], object)
    notes = notes[np.where(rows["used"], np.where(rows["sigma"] == 0, 4, unchecked), 2 + rows["flagged"])]
    columns = [
        *naming_columns(rows),
        *_pointing_columns(content, rows),
        units.values("value", rows["value"])[0],
        *units.values("adjusted", np.where(rows["used"], _adjusted(rows), np.nan)),
        units.small("sigma", rows["sigma"]),
        units.small("residual", rows["residual"], by_size=True),
        units.small("mdb", rows["mdb"]),
        units.small_unit(),
        Column("redundancy", rows["redundancy"], 2),
        Column("w", rows["w"], 2, by_size=True),
        Column("t", rows["t"], 2, by_size=True),
    ]
    if (rows["weight"] < 1).any():
        columns += [Column("weight", rows["weight"], 3), units.small("robust residual", rows["robust_residual"])]
    legend = "A residual is adjusted less observed; mdb is the smallest error that the single test detects."
    if np.isfinite(rows["t"]).any() and np.isfinite(rows["robust_residual"]).any():
        legend += (
            " w is that of the robust fit. t is that of least squares without the other suspects, over its sigma0."
        )
    elif np.isfinite(rows["t"]).any():
        legend += " w is the standardised residual, and t is w over the sigma0 of the other observations."
    if "instrument_height" in rows or "target_height" in rows:
        legend += " HI and HT are the heights of the instrument and the target."
    columns += [*place_columns(content, rows), Column("note", notes)]
    table = Table(columns, rows["flagged"], links=[rows["from"], rows["to"]])
    return Section("Observations by station", [legend, table])
