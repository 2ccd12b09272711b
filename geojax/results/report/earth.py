"""The report's section on a network that has a CRS."""

import numpy as np

from geojax.errors import counted
from geojax.rendering.document import Column, Facts, Item, Section, Table
from geojax.results.report.shown import Content, job_units, length_column, small_column
from geojax.units import DEG


def earth_section(content: Content) -> Section:
    """The CRS, what was applied and what was taken as zero, and each point's place."""
    title, earth, points = "On the Earth", content.get("earth"), content["points"]
    if earth is None:
        return Section(title, [])
    name, ellipsoid = earth["name"], earth["ellipsoid"]
    source = f", from {earth['geoid']} where a point has none of its own" if earth["geoid"] else ""
    facts = [
        ("CRS", name if name == content["crs"] or "[" in content["crs"] else f"{name} ({content['crs']})"),
        (
            "Ellipsoid",
            f"{ellipsoid['name']}, a = {ellipsoid['semi_major_axis']:.3f} m, b = {ellipsoid['semi_minor_axis']:.3f} m",
        ),
        *([("Grid", f"the CRS has none, so east and north are in {earth['grid']}")] if earth["centre"] else []),
        ("Heights", "above the geoid"),
        ("Geoid heights", _applied(np.isfinite(points["geoid_height"]), source)),
        ("Deflections", _applied(np.isfinite(points["xi"]) | np.isfinite(points["eta"]), source)),
        (
            "Observations",
            "on the ground, about the plumb line; only types that say so are in the grid or on the ellipsoid",
        ),
        ("North", "grid north for sigmas, ellipses and rectangles; true north for azimuths and the sigmas below"),
    ]
    angle = job_units(content).angle
    is_fixed = np.array([choice in (True, "plane") for choice in points["fixed"].tolist()], bool)
    columns = [
        Column("point", points["id"]),
        *(Column(key, points[key] / DEG, 9, "deg") for key in ("latitude", "longitude")),
        length_column(content, "ell. height", points["ellipsoidal_height"]),
        Column("scale factor", points["scale_factor"], 8),
        Column("convergence", points["convergence"] / angle.size, 5, angle.decimal_unit),
        *(
            small_column(content, f"sigma {axis}", np.where(is_fixed, np.nan, points[f"sigma_true_{axis}"]))
            for axis in ("east", "north")
        ),
    ]
    items: list[Item] = [Facts(facts), Table(columns, links=[points["id"]])]
    return Section(title, items)


def _applied(is_given: np.ndarray, source: str) -> str:
    count, lacking = int(is_given.sum()), int((~is_given).sum())
    if not count:
        return "none are given: taken as zero"
    return f"applied at {counted(count, 'point')}{source}" + (f"; taken as zero at {lacking:,}" if lacking else "")
