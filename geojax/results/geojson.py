"""A result's points and sights as GeoJSON: in longitude and latitude with a CRS, and else in east and north."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from geojax.errors import InputError
from geojax.formats.frames import in_wgs84
from geojax.geodesy.frame import AXES
from geojax.geodesy.projection import map_unit, projection_of
from geojax.results.base import dumps
from geojax.results.columns import Columns, row_chunks
from geojax.results.earth import projection_in
from geojax.results.report.shown import job_units

# Without a `crs`, every reader would take metres for degrees of longitude and latitude.
_LOCAL = 'LOCAL_CS["local",LOCAL_DATUM["unknown",0],UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
_LOCAL_FRAME = (
    "The GeoJSON file has east and north in metres, not longitude and latitude, and says that its system is local. "
    "If they are national coordinates, name their system with --crs, such as EPSG:2056."
)


def checked_label(crs: str) -> str:
    """`EPSG:2056`, if this names a projected system."""
    code = re.fullmatch(r"(?:EPSG:)?([0-9]{4,6})", str(crs).strip(), re.IGNORECASE)
    if code is None or map_unit(f"EPSG:{code[1]}") is None:
        raise InputError(
            f"the crs {crs!r} does not name a projected system, as EPSG:2056 does. It labels east and north, which "
            "are not reprojected. Without it, a network with a CRS gets longitude and latitude, and any other is local"
        )
    return f"EPSG:{code[1]}"


def geojson_remarks(content: dict[str, Any], crs: str | None) -> list[str]:
    """Where a GIS may take a flat network's coordinates for something else."""
    if content.get("crs"):
        return []
    if crs is None:
        return [_LOCAL_FRAME]
    if job_units(content).length.size != 1 or (unit := map_unit(checked_label(crs))) == 1:
        return []
    return [
        f"{crs} counts in units of {unit:.4f} m, and a GIS takes the GeoJSON's numbers for those, but the job is in "
        "metres. If its numbers are feet, say so with --length-unit; otherwise name a system in metres."
    ]


def geojson_bytes(content: dict[str, Any], crs: str | None) -> bytes:
    """One feature for each point, then one for each observation. What has no place in the plane has no geometry."""
    head: dict[str, Any] = {"type": "FeatureCollection"}
    points, projection = content["points"], projection_in(content)
    is_geographic = projection is not None and crs is None
    if is_geographic:
        coordinates = in_wgs84(content["crs"], points["latitude"], points["longitude"], points["ellipsoidal_height"])
    else:
        name, size = _label(content, crs)
        head["crs"] = {"type": "name", "properties": {"name": name}}
        coordinates = np.column_stack([points[axis] for axis in AXES]) / size
    places: dict[str, list[float]] = {}
    features = []
    for row, place in zip(_rows(points), coordinates, strict=True):
        geometry = None
        if np.isfinite(place[:2]).all():
            places[row["id"]] = place[:2].tolist()
            geometry = {"type": "Point", "coordinates": place[np.isfinite(place)].tolist()}
        features.append(_feature("point", geometry, row))
    for row in _rows(content["observations"]):
        # An angle's line runs from its backsight over the station to its target.
        names, geometry = (*row["points"][2:3], *row["points"][:2]), None
        if len(names) > 1 and all(name in places for name in names):
            ends = [places[name] for name in names]
            parts = _cut_at_the_antimeridian(ends) if is_geographic else [ends]
            kind, lines = ("MultiLineString", parts) if len(parts) > 1 else ("LineString", ends)
            geometry = {"type": kind, "coordinates": lines}
        features.append(_feature("observation", geometry, row))
    return dumps(head)[:-1] + b',"features":[\n' + b",\n".join(features) + b"\n]}\n"


def _label(content: dict[str, Any], crs: str | None) -> tuple[str, float]:
    """The name under which a GIS knows the system of east and north, and their unit in metres."""
    if crs is None:
        return _LOCAL, 1.0
    code, projection = checked_label(crs), projection_in(content)
    size = job_units(content).length.size
    if projection is not None:
        if set(projection.axes) & set("ws") or not projection.has_grid_of(projection_of(code)):
            raise InputError(
                f"the crs {crs} only labels east and north, but those of this network, in {projection.name}, are not "
                "its coordinates: leave it out, and the GeoJSON has longitude and latitude"
            )
        size = projection.unit
    elif map_unit(code) == 1:
        size = 1.0
    return f"urn:ogc:def:crs:{code.replace(':', '::')}", size


def _cut_at_the_antimeridian(ends: list[list[float]]) -> list[list[list[float]]]:
    """As RFC 7946 asks, or a map would draw the line round the Earth."""
    parts = [[ends[0]]]
    for (start, south), (end, north) in itertools.pairwise(ends):
        if abs(end - start) > 180:
            edge = math.copysign(180.0, start)
            latitude = south + (north - south) * (edge - start) / (end + 2 * edge - start or 1.0)
            parts[-1].append([edge, latitude])
            parts.append([[-edge, latitude]])
        parts[-1].append([end, north])
    return parts


def _rows(columns: Columns) -> Iterator[dict[str, Any]]:
    for rows in row_chunks({key.replace(".", "_"): values for key, values in columns.items()}):
        yield from rows


def _feature(kind: str, geometry: dict[str, Any] | None, row: dict[str, Any]) -> bytes:
    return dumps({"type": "Feature", "geometry": geometry, "properties": {"feature": kind} | row})
