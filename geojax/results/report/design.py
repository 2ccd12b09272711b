"""The report of a planned network."""

import numpy as np

from geojax.errors import counted, listing
from geojax.rendering.document import Column, Document, Facts, Notes, Section, Table
from geojax.results.report import listings
from geojax.results.report.earth import earth_section
from geojax.results.report.hypotheses import control_section, wholes_section
from geojax.results.report.pictures import plan_of
from geojax.results.report.record import applied_section, job_section, joins_section
from geojax.results.report.reliability import detectable_columns, detectable_legend, point_sections
from geojax.results.report.shown import (
    Content,
    constraint_facts,
    job_units,
    naming_columns,
    report_of,
    unchecked_rows,
    units_of,
)
from geojax.results.report.tolerances import misses_a_tolerance, tolerances_section, tolerances_verdict

_WEAK = 0.25  # a redundancy below this makes the detectable error twice the least possible


def design_document(content: Content, pictures: bool) -> Document:
    """The report. Text has no use for the `pictures`."""
    plan = plan_of(content) if pictures else None
    sections = [
        Section("Warnings", [Notes(content["warnings"])] if content["warnings"] else []),
        job_section(content),
        Section("Plan", [plan] if plan else []),
        _summary_section(content),
        tolerances_section(content),
        listings.points_section(content),
        earth_section(content),
        joins_section(content),
        applied_section(content),
        *point_sections(content),
        listings.parameters_section(content),
        listings.constraints_section(content),
        listings.groups_section(content),
        control_section(content),
        wholes_section(content),
        _observations_section(content),
    ]
    is_bad = content["undetermined"] or unchecked_rows(content).any() or misses_a_tolerance(content)
    return report_of("Design", content, _verdict(content), not is_bad, sections)


def _weak(content: Content) -> np.ndarray:
    return ~np.isnan(content["observations"]["mdb"]) & (content["observations"]["redundancy"] < _WEAK)


def _verdict(content: Content) -> list[str]:
    points = content["points"]
    sentences = ["This is what the geometry and the given sigmas promise; no measured value has been tested."]
    for key, name in (("ellipse.major", "standard ellipse"), ("sigma_height", "sigma of a height")):
        if (points[key] > 0).any():
            worst = int(np.nanargmax(points[key]))
            size = job_units(content).length.small_text(points[key][worst])
            sentences.append(f"The largest {name} is {size}, at {points['id'][worst]}.")
    if unchecked := int(unchecked_rows(content).sum()):
        sentences.append(f"{counted(unchecked, 'observation')} will be UNCHECKED: no error there can show.")
    else:
        sentences.append("Every observation will be checked.")
    if weak := int(_weak(content).sum()):
        sentences.append(f"{counted(weak, 'observation')} will be checked weakly, with a redundancy below {_WEAK}.")
    if left_out := {entry["id"] for entry in content["undetermined"]}:
        sentences.append(f"{counted(len(left_out), 'point')} can NOT be determined.")
    return sentences + tolerances_verdict(content)


def _summary_section(content: Content) -> Section:
    counts, levels = content["counts"], content["levels"]
    unused = len(content["observations"]["used"]) - counts["observations"]
    planned = counts["observations"] - len(content.get("constraints", ()))
    freedoms = f" ({listing(content['datum_freedoms'])})" if counts["defect"] else ""
    entries = [
        ("Planned observations", f"{planned:,}" + (f" ({unused:,} more not used)" if unused else "")),
        *constraint_facts(content),
        *([("Equations", f"{counts['equations']:,}")] if "equations" in counts else []),
        ("Unknowns", f"{counts['unknowns']:,}"),
        ("Datum defect", f"{counts['defect']}{freedoms}"),
        ("Degrees of freedom", f"{counts['dof']:,}"),
        ("Mean redundancy", f"{counts['dof'] / max(planned, 1):.2f}"),
        ("Single test", f"|w| <= {levels['critical']:.2f} (significance {100 * levels['significance']:.3g} %)"),
        ("Detectable errors", f"at a power of {100 * levels['power']:.3g} %"),
        ("Precision", "a priori: from the given sigmas"),
    ]
    return Section("Summary", [Facts(entries)])


def _observations_section(content: Content) -> Section:
    rows, unchecked = content["observations"], unchecked_rows(content)
    units = units_of(rows, job_units(content))
    cases = {"not used": ~rows["used"], "held": rows["sigma"] == 0, "unchecked": unchecked, "weak": _weak(content)}
    notes = np.select(list(cases.values()), list(cases), "")
    columns = [
        *naming_columns(rows),
        units.small("sigma", rows["sigma"]),
        *detectable_columns(rows, units),
        Column("note", notes),
    ]
    legend = detectable_legend(content)
    return Section("Planned observations", [legend, Table(columns, unchecked, links=[rows["from"], rows["to"]])])
