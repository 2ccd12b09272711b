"""A result's points and sights as GeoJSON, in the network's own east and north."""

import re
from collections.abc import Iterator
from typing import Any

from geojax.errors import InputError
from geojax.results.base import dumps
from geojax.results.columns import Columns, row_chunks
from geojax.results.report.shown import job_units

# Without a `crs`, every reader would take metres for degrees of longitude and latitude.
_LOCAL = 'LOCAL_CS["local",LOCAL_DATUM["unknown",0],UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
_GEOGRAPHIC = {"4326", "4258", "4269", "4283", "4937", "4979", "7844"}  # the usual ones


def crs_name(crs: str | None) -> str:
    """The name under which a GIS knows a projected system such as `EPSG:2056`; with None, a local one in metres."""
    if crs is None:
        return _LOCAL
    code = re.fullmatch(r"(?:EPSG:)?([0-9]{4,6})", str(crs).strip(), re.IGNORECASE)
    if code is None or code[1] in _GEOGRAPHIC:
        raise InputError(
            f"the crs {crs!r} does not name a projected system, as EPSG:2056 does. The coordinates are east and north "
            "in metres, and are not reprojected; leave the crs out for a local system"
        )
    return f"urn:ogc:def:crs:EPSG::{code[1]}"


def geojson_bytes(content: dict[str, Any], crs: str | None) -> bytes:
    """One feature for each point, then one for each observation. What has no place in the plane has no geometry."""
    head = {"type": "FeatureCollection", "crs": {"type": "name", "properties": {"name": crs_name(crs)}}}
    places: dict[str, list[float]] = {}
    features = []
    # A named system is the one that the user's coordinates are in. The local one is in metres.
    size = 1.0 if crs is None else job_units(content).length.size
    for row in _rows(content["points"]):
        geometry = None
        if row["east"] is not None and row["north"] is not None:
            places[row["id"]] = place = [row["east"] / size, row["north"] / size]
            height = [] if row["height"] is None else [row["height"] / size]
            geometry = {"type": "Point", "coordinates": place + height}
        features.append(_feature("point", geometry, row))
    for row in _rows(content["observations"]):
        # An angle's line runs from its backsight over the station to its target.
        ends = [places.get(name) for name in (*row["points"][2:3], *row["points"][:2])]
        geometry = {"type": "LineString", "coordinates": ends} if len(ends) > 1 and None not in ends else None
        features.append(_feature("observation", geometry, row))
    return dumps(head)[:-1] + b',"features":[\n' + b",\n".join(features) + b"\n]}\n"


def _rows(columns: Columns) -> Iterator[dict[str, Any]]:
    for rows in row_chunks({key.replace(".", "_"): values for key, values in columns.items()}):
        yield from rows


def _feature(kind: str, geometry: dict[str, Any] | None, row: dict[str, Any]) -> bytes:
    return dumps({"type": "Feature", "geometry": geometry, "properties": {"feature": kind} | row})
