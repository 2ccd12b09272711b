"""The report's sections on confidence regions and reliability."""

import numpy as np

from geojax.rendering.document import Column, Item, Section, Table
from geojax.results.columns import Columns
from geojax.results.reliability import EXTERNAL_SIZE
from geojax.results.report.pictures import figures, numbers
from geojax.results.report.shown import (
    Content,
    Units,
    bearing_column,
    chosen,
    estimator_name,
    job_units,
    name_of,
    naming_columns,
    small_column,
    units_of,
)

_MOST_OBSERVATIONS = 50
_TITLES = {"single": "w", "global": "F", "nmax": "NMAX", "robust": "robust"}


def reliability_sections(content: Content) -> list[Section]:
    """All of them, for an adjustment."""
    sections = point_sections(content)
    return [*sections, _detectable_section(content)] if sections else []


def point_sections(content: Content) -> list[Section]:
    """Confidence regions, external reliability and relative precision."""
    if not content["statistics"]:
        return []
    return [_confidence_section(content), _external_section(content), _relative_section(content)]


def _percent(probability: float) -> str:
    return f"{100 * probability:.4g} %"


def _region_columns(content: Content, table: Columns) -> list[Column]:
    major, minor, bearing = figures(table, "confidence_ellipse").T
    height = content["confidence_factors"]["interval"] * numbers(table, "sigma_height")
    return [
        small_column(content, "ellipse a", major),
        small_column(content, "b", minor),
        bearing_column(content, bearing),
        small_column(content, "height +-", np.where(height > 0, height, np.nan)),
    ]


def _confidence_section(content: Content) -> Section:
    points, factors = content["points"], content["confidence_factors"]
    points = chosen(points, (numbers(points, "ellipse.major") > 0) | (points["sigma_height"] > 0))
    columns = [Column("point", points["id"]), *_region_columns(content, points)]
    for title, key in (("ellipsoid a", "major"), ("b", "middle"), ("c", "minor")):
        columns.append(small_column(content, title, factors["ellipsoid"] * numbers(points, f"ellipsoid.{key}")))
    keys = {"ellipse": "ellipse.major", "interval": "sigma_height", "ellipsoid": "ellipsoid.major"}
    used = [f"{name}s {factors[name]:.3f}" for name, key in keys.items() if (numbers(points, key) > 0).any()]
    legend = f"These are the standard figures times a factor: {', '.join(used)}."
    items: list[Item] = [legend, Table(columns, links=[points["id"]])] if used else []
    return Section(f"Confidence regions ({_percent(content['levels']['confidence'])})", items)


def _rectangle_columns(content: Content, table: Columns) -> list[Column]:
    sizes, causes = [], []
    for title, side in (("NA", "major"), ("NB", "minor"), ("NH", "height")):
        size, rows = numbers(table, f"rectangle.{side}"), numbers(table, f"rectangle.{side}_row")
        sizes.append(small_column(content, title, np.where(np.isnan(size) & ~np.isnan(rows), np.inf, size)))
        names = ["" if np.isnan(row) else name_of(content["observations"], int(row)) for row in rows.tolist()]
        causes.append(Column(f"{title} from", names))
    return [*sizes[:2], bearing_column(content, numbers(table, "rectangle.bearing")), sizes[2], *causes]


def _external_section(content: Content) -> Section:
    extent, points = content["reliability"]["external"], content["points"]
    if extent == "left out":
        text = (
            "This was left out, because it takes a solve for each point: it is computed unasked while points times "
            f"observations are at most {EXTERNAL_SIZE:,}. Ask with --external all or --external A,B,C; in Python, "
            "with external=True or a list of ids."
        )
        return Section("External reliability", [text])
    unbounded = numbers(points, "rectangle.unbounded")
    points, is_unbounded = chosen(points, ~np.isnan(unbounded)), unbounded[~np.isnan(unbounded)] > 0
    is_robust = np.isfinite(numbers(content["observations"], "mdb_robust")).any()
    test = estimator_name(content) if is_robust else "the single test"
    legend = (
        f"The furthest that one error, just too small for {test} to detect, moves a point: in the plane (NA), "
        "across that (NB), and in height (NH)."
    )
    if is_unbounded.any():
        legend += " At a starred point an unchecked observation acts, so there is no bound: measure a check."
    if content["counts"]["defect"]:
        legend += " In a free network the shifts are relative to the datum points."
        if is_unbounded.all():
            legend += " One unchecked datum point leaves every point unbounded: mark only checked points as datum."
    if extent == "chosen":
        legend += " Only the chosen points are listed."
    table = Table([Column("point", points["id"]), *_rectangle_columns(content, points)], is_unbounded, [points["id"]])
    return Section("External reliability", [legend, table] if len(is_unbounded) else [])


def _relative_section(content: Content) -> Section:
    title = "Relative precision and reliability"
    if not (pairs := content["relative"]):
        return Section(title, [])
    table = {key: np.array([pair[key] for pair in pairs], object) for key in ("from", "to", "sigma_height")}
    for name in ("confidence_ellipse", "rectangle"):
        for key in {key for pair in pairs for key in pair[name] or ()}:
            table[f"{name}.{key}"] = np.array([(pair[name] or {}).get(key) for pair in pairs], object)
    links = [table["from"], table["to"]]
    ends = [Column("from", links[0]), Column("to", links[1])]
    is_unbounded = numbers(table, "rectangle.unbounded") > 0
    items: list[Item] = [
        f"The coordinate differences of each pair, at {_percent(content['levels']['confidence'])} confidence.",
        Table([*ends, *_region_columns(content, table)], links=links),
    ]
    if "rectangle.unbounded" in table:
        items.append(Table([*ends, *_rectangle_columns(content, table)], is_unbounded, links))
    return Section(title, items)


def detectable_columns(rows: Columns, units: Units) -> list[Column]:
    """The detectable errors and the risks of some observations, under each test that there is."""
    keys = {name: "mdb" if name == "single" else f"mdb_{name}" for name in _TITLES}
    return [
        *(units.small(f"mdb {title}", numbers(rows, keys[name])) for name, title in _TITLES.items()),
        units.small_unit(),
        Column("redundancy", rows["redundancy"], 2),
        *(Column(f"risk {title}", 100 * numbers(rows, f"risk.{name}"), 1, "%") for name, title in _TITLES.items()),
    ]


def detectable_legend(content: Content) -> str:
    """What `detectable_columns` mean."""
    levels, observations = content["levels"], content["observations"]
    has_nmax = np.isfinite(numbers(observations, "mdb_nmax")).any()
    legend = (
        f"mdb is the smallest error that a test detects with a power of {_percent(levels['power'])}: w is the single "
        f"test (significance {100 * levels['significance']:.3g} %), and F the global test"
        f"{', like NMAX at' if has_nmax else ' at'} {_percent(1 - levels['confidence'])}."
    )
    if np.isfinite(numbers(observations, "mdb_robust")).any():
        legend += f" Robust is the limit of {estimator_name(content)}."
    if not has_nmax and content["counts"]["dof"]:
        legend += " NMAX was left out; --nmax (nmax=True) asks for it."
    if size := content["reliability"]["tolerable_error"]:
        legend += f" The risk is that of missing an error of {size:g} sigmas."
    return legend


def _detectable_section(content: Content) -> Section:
    observations = content["observations"]
    rows = np.flatnonzero(np.isfinite(observations["mdb"]))
    if not len(rows):
        return Section("Detectable errors", [])
    legend = detectable_legend(content)
    if len(rows) > _MOST_OBSERVATIONS and not content["reliability"]["tolerable_error"]:
        in_sigmas = observations["mdb"][rows] / observations["sigma"][rows]
        rows = rows[np.argsort(-in_sigmas.round(6), kind="stable")[: _MOST_OBSERVATIONS // 2]]
        legend += f" These are the {len(rows)} weakest of the checked observations; the JSON has them all."
    listed = chosen(observations, rows)
    columns = [*naming_columns(listed), *detectable_columns(listed, units_of(listed, job_units(content)))]
    return Section("Detectable errors", [legend, Table(columns, links=[listed["from"], listed["to"]])])
