"""The report of a comparison."""

import numpy as np

from geojax.errors import counted, listing
from geojax.geodesy.frame import AXES
from geojax.rendering.document import Column, Document, Facts, Notes, Plan, Section, Table
from geojax.results.report.pictures import figures
from geojax.results.report.shown import Content
from geojax.units import GON, MM

_MOST_NAMED = 5


def document_of(content: Content) -> Document:
    """The verdict, the plan, the tests and the displacements."""
    sections = [
        Section("Warnings", [Notes(content["warnings"])] if content["warnings"] else []),
        Section("Plan", [plan] if (plan := plan_of(content)) else []),
        _summary_section(content),
        _displacements_section(content),
        _precision_section(content),
    ]
    passed = not content["moved"] and content["tests"]["stable"]["passed"] is not False
    return Document("Comparison of two epochs", _verdict(content), [part for part in sections if part.items], passed)


def _percent(content: Content) -> str:
    return f"{100 * content['confidence']:.4g} %"


def _verdict(content: Content) -> str:
    points = content["points"]
    moved = np.flatnonzero(points["moved"])
    moved = moved[np.argsort(-points["displacement.length"][moved], kind="stable")]
    named = listing(
        (f"{points['id'][k]} by {points['displacement.length'][k] / MM:,.2f} mm" for k in moved), _MOST_NAMED
    )
    sentences = [
        f"{counted(len(moved), 'point')} MOVED: {named}." if len(moved) else "No point is found to have moved."
    ]
    stable, fixed = int((points["stable"] & ~points["fixed"]).sum()), int(points["fixed"].sum())
    if content["tests"]["stable"]["passed"] is False:
        sentences = ["The network has CHANGED its shape, and NO stable points were found."]
    elif stable:
        is_tested = content["tests"]["stable"]["passed"]
        sentences.append(
            f"{counted(stable, 'point')} {'is' if stable == 1 else 'are'} {'' if is_tested else 'taken as '}stable."
        )
    if fixed:
        sentences.append(f"{counted(fixed, 'fixed point')} {'is' if fixed == 1 else 'are'} trusted, not tested.")
    if content["warnings"]:
        sentences.append(f"See the {counted(len(content['warnings']), 'warning').removeprefix('1 ')}.")
    return " ".join(sentences)


def plan_of(content: Content) -> Plan | None:
    """Displacements with their confidence ellipses; None if only heights were compared."""
    points = content["points"]
    if np.isnan(points["displacement.east"]).all():
        return None
    return Plan(
        points["id"],
        points["east"],
        points["north"],
        fixed=points["stable"],
        marked=points["moved"],
        ellipses=figures(points, "confidence_ellipse"),
        arrows=np.column_stack([points["displacement.east"], points["displacement.north"]]),
        legend={
            "fixed": "Stable point",
            "marked": "Moved",
            "ellipses": f"{_percent(content)} ellipse of the displacement",
        },
    )


def _test_line(test: dict, content: Content) -> str:
    if test["passed"] is None:
        return "nothing to test"
    outcome, relation = ("passes", "<=") if test["passed"] else ("FAILS", ">")
    return f"{outcome}: F = {test['statistic']:,.3f} {relation} {test['limit']:.3f} ({_percent(content)})"


def _summary_section(content: Content) -> Section:
    tests, entries = content["tests"], []
    for label, epoch in zip(("First epoch", "Second epoch"), content["epochs"], strict=True):
        scale = "covariance as given" if epoch["sigma0"] is None else f"sigma0 = {epoch['sigma0']:.3f}"
        entries.append((label, listing([*epoch["files"], scale])))
    if tests["variances"]["passed"] is not None:
        pooled = f"; pooled sigma0 = {content['epochs'][0]['scale']:.3f}" if tests["variances"]["passed"] else ""
        entries.append(("Equal precision", _test_line(tests["variances"], content) + pooled))
    datum = (
        f"the stable points; free: {listing(content['freedoms'])}" if content["freedoms"] else "as the epochs have it"
    )
    entries += [
        ("Common points", f"{len(content['points']['id']):,}"),
        ("Datum", datum),
        ("Degrees of freedom", "the variances are known" if content["dof"] is None else f"{content['dof']:,}"),
        ("Congruence of all", _test_line(tests["congruence"], content)),
        ("Of the stable points", _test_line(tests["stable"], content)),
    ]
    if tests["congruence"]["passed"] and content["moved"]:
        remark = "The test of all points is blunt to one point among many, so each is also tested against the rest."
        return Section("Summary", [Facts(entries), remark])
    return Section("Summary", [Facts(entries)])


def _displacements_section(content: Content) -> Section:
    points = content["points"]
    axes = [*(("x", "y", "z") if content["geocentric"] else ()), *AXES, "length"]
    states = {
        "fixed": points["fixed"],
        "MOVED": points["moved"] & points["significant"],
        "MOVED against its neighbours": points["moved"],
        "stable, but beyond its limit": points["stable"] & points["significant"],
        "stable": points["stable"],
    }
    columns = [
        Column("point", points["id"]),
        *(Column(axis, points[f"displacement.{axis}"] / MM, 2, "mm") for axis in axes),
        Column("F", points["statistic"], 2),
        Column("limit", points["limit"], 2),
        Column("verdict", np.select(list(states.values()), list(states), "not significant")),
    ]
    legend = (
        "The second epoch less the first. F is beyond its limit where the displacement leaves its confidence region."
    )
    if states["stable, but beyond its limit"].any():
        legend += f" That happens by chance to {100 * (1 - content['confidence']):.3g} % of stable points."
    if content["geocentric"]:
        legend += " x, y and z are geocentric; east, north and height are in each point's own horizon."
    return Section("Displacements", [legend, Table(columns, points["moved"], [points["id"]])])


def _precision_section(content: Content) -> Section:
    points = {key: column[~content["points"]["fixed"]] for key, column in content["points"].items()}
    major, minor, bearing = figures(points, "confidence_ellipse").T
    columns = [
        Column("point", points["id"]),
        *(Column(f"sigma {axis}", points[f"sigma_{axis}"] / MM, 2, "mm") for axis in AXES),
        Column("ellipse a", major / MM, 2, "mm"),
        Column("b", minor / MM, 2, "mm"),
        Column("bearing", bearing / GON, 1, "gon"),
        Column("height +-", content["confidence_factors"]["interval"] * points["sigma_height"] / MM, 2, "mm"),
    ]
    legend = f"Ellipses and intervals have a confidence of {_percent(content)}."
    return Section("Precision of the displacements", [legend, Table(columns, links=[points["id"]])])
