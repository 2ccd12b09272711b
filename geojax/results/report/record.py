"""The report's sections for a checker: the job's record, what was applied, and the joins."""

from typing import Any

import numpy as np

from geojax.errors import counted, listing
from geojax.rendering.document import Column, Facts, Item, Section, Table
from geojax.results.joins import MOST_OBSERVATIONS
from geojax.results.report.shown import Content, Units, foot_facts, job_units, length_column, numbers_of, small_column
from geojax.units import PPM

_ANGLES = {"gon": "gon, with 1 cc = 0.0001 gon", "deg": "decimal degrees", "dms": "degrees, minutes and seconds"}


def job_section(content: Content) -> Section:
    """A result that was saved without its record has only the files' names."""
    record, units, observations = content.get("record"), job_units(content), content["observations"]
    entries = _provenance(record) if record else []
    if not record and content["files"]:
        entries.append(("Files", listing(content["files"])))
    if content["files"] and (added := observations["file"].tolist().count(None)):
        entries.append(("From no file", f"{counted(added, 'observation')}, added by a program or a prior"))
    system = content["earth"]["name"] if "earth" in content else "none: a flat Cartesian frame, with no map projection"
    entries += [("Coordinate system", system), *(foot_facts(content) or [("Lengths", "metres")])]
    if (observations["quantity"] == "angle").any():
        entries.append(("Angles", _ANGLES[units.angle_unit]))
    return Section("Job", [Facts(entries)])


def provenance_section(content: Content) -> Section:
    """The section Job of a comparison or a transformation."""
    return Section("Job", [Facts(_provenance(content["record"]))])


def _provenance(record: dict[str, Any]) -> list[tuple[str, str]]:
    files = [("File", f"{own['file']}, SHA-256 {own['sha256']}") for own in record["inputs"]]
    return [("Program", f"geojax {record['version']}"), ("Date", record["date"]), *files]


def applied_section(content: Content) -> Section:
    """The reductions and the a priori sigmas."""
    title, record = "Reductions and sigmas", content.get("record")
    if not record:
        return Section(title, [])
    others = "any heights beside the observations" + (", and what Field work lists" if "field_work" in content else "")
    items: list[Item] = [f"No correction was applied, but for {others}."]
    if reductions := record["reductions"]:
        columns = [
            Column("type", [own["type"] for own in reductions]),
            Column("correction", [own["name"] for own in reductions]),
            Column("value", [_span(content, own["range"], own["quantity"]) for own in reductions]),
            Column("observations", numbers_of(reductions, "count"), 0),
        ]
        items = [f"These corrections were applied, and no others but {others}.", Table(columns)]
    sigmas = record["sigmas"]
    columns = [
        Column("type", [own["type"] for own in sigmas]),
        Column("group", ["" if own["group"] == own["type"] else own["group"] for own in sigmas]),
        Column("sigma", [_span(content, own["constant"], own["quantity"]) for own in sigmas]),
        Column("plus", [_span(content, own["proportional"], "ratio") for own in sigmas]),
        Column("centring", [_span(content, own["centring"], "length") for own in sigmas]),
        Column("observations", numbers_of(sigmas, "count"), 0),
    ]
    return Section(title, [*items, "The a priori sigmas, whether given or by default:", Table(columns)])


def _span(content: Content, ends: list[Any], quantity: str | None) -> str:
    """`2.00 mm to 3.00 mm`; nothing for 0, unless it is a plain number."""
    units = job_units(content)
    texts = {
        "length": lambda value: units.length.small_text(value) if abs(value) < 1 else units.length.text(value),
        "angle": units.angle.small_text,
        "ratio": lambda value: f"{value / PPM:.4g} ppm",
    }
    shown = texts.get(quantity or "", "{:.9g}".format)
    return (
        " to ".join(dict.fromkeys(shown(end) for end in ends if end is not None)) if any(ends) or not quantity else ""
    )


def joins_section(content: Content) -> Section:
    """Adjusted bearings and distances."""
    title, joins = "Bearings and distances", content.get("joins", [])
    if joins is None and content["statistics"]:
        return Section(
            title, [f"They are listed for up to {MOST_OBSERVATIONS:,} observations; --relative gives single pairs."]
        )
    if not joins:
        return Section(title, [])
    ends = [np.array([join[key] for join in joins], object) for key in ("from", "to")]
    bearing, distance, sigma = (numbers_of(joins, key) for key in ("bearing", "distance", "sigma_distance"))
    angles = Units(np.full(len(joins), "angle"), np.full(len(joins), None), bearing, job_units(content))
    shown, style = angles.values("bearing", bearing)[0], job_units(content).angle
    columns = [
        Column("from", ends[0]),
        Column("to", ends[1]),
        Column("bearing", shown.values, shown.digits, style.unit),
        Column("sigma", numbers_of(joins, "sigma_bearing") / style.small_size, style.small_digits, style.small_unit),
        length_column(content, "distance", distance),
        small_column(content, "sigma", sigma),
        Column("ppm", sigma / np.where(distance > 0, distance, np.nan) / PPM, 1),
        length_column(content, "height difference", numbers_of(joins, "rise")),
        small_column(content, "sigma", numbers_of(joins, "sigma_rise")),
    ]
    legend = "From the adjusted coordinates, between the points that an observation connects."
    if np.isfinite(bearing).any():
        legend += " Distances are horizontal and in the grid, and bearings run clockwise from its north."
    if content["counts"]["defect"]:
        legend += " In a free network, the sigmas of what the datum holds depend on it."
    return Section(title if np.isfinite(bearing).any() else "Height differences", [legend, Table(columns, links=ends)])
