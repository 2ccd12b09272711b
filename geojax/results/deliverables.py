"""What goes to the office and the site: the plan as DXF, and a plain list of points. Both are in the job's unit."""

import io
from typing import Any

import numpy as np

from geojax.errors import InputError
from geojax.rendering.layout import figure_exaggeration, point_spacing
from geojax.rendering.text import printable
from geojax.results.earth import projection_in
from geojax.results.report.pictures import figures, sight_rows
from geojax.results.report.shown import Content, job_units
from geojax.units import DEG

_DEGREES = ("deg", DEG, 9)  # the last digit is 0.1 mm
_INSUNITS = {"m": 6, "ft": 2, "usft": 21}
# Each layer's colour, in AutoCAD's index.
_LAYERS = {"CONTROL": 5, "POINTS": 7, "NO_HEIGHT": 6, "IDS": 7, "HEIGHTS": 8, "CODES": 8}
_LAYERS |= {"SIGHTS": 9, "SUSPECTS": 1, "ELLIPSES": 3}
_LETTER = 0.03  # of the points' spacing, so that an id of ten letters stays clear of the next point
_CIRCLE_WITH_CROSS = 34  # as $PDMODE; the default is a dot that nobody sees


def point_list_bytes(content: Content, suffix: str) -> bytes:
    """Ids, coordinates in the file's own axes and rounded as in the report, and codes if there are any."""
    from geojax.formats.tables.exporting import Verbatim, tables_bytes

    points, style = content["points"], job_units(content).length
    columns: dict[str, Any] = {"id": points["id"]}
    axes = (*(("x", "y") if content["axes"] else ("east", "north")), "height")
    projection = projection_in(content)
    if projection is not None and not projection.is_projected:
        axes = ("latitude", "longitude", "height")
        # A point with no height has no geocentric position, and would be listed blank.
        if projection.is_geocentric and np.isfinite(points["ecef_x"]).all():
            axes = ("ecef_x", "ecef_y", "ecef_z")
    for axis in axes:
        if np.isfinite(points[axis]).any():
            unit, size, digits = (
                _DEGREES if axis in ("latitude", "longitude") else (style.unit, style.size, style.digits)
            )
            values = np.round(points[axis] / size, digits)
            texts = [Verbatim(f"{value:z.{digits}f}" if np.isfinite(value) else "") for value in values]
            columns[axis if unit == "m" else f"{axis} [{unit}]"] = values if suffix == "xlsx" else texts
    columns |= {key: points[key] for key in ("code", "description") if any(points.get(key, ()))}
    return tables_bytes({"points": columns}, suffix)


def dxf_bytes(content: Content) -> bytes:
    """The plan at true coordinates: X is east, Y north and Z the height."""
    import ezdxf.filemanagement

    points, style = content["points"], job_units(content).length
    places = np.column_stack([points["east"], points["north"], np.nan_to_num(points["height"])]) / style.size
    is_placed = np.isfinite(places).all(axis=1)
    if not is_placed.any():
        raise InputError("a DXF file needs plane coordinates, and no point has any: write a point list instead")
    spacing = point_spacing(places[is_placed] @ [1, 1j, 0]) or 10.0
    # Older versions know no US survey foot.
    drawing = ezdxf.filemanagement.new("R2018", units=_INSUNITS[style.unit])
    drawing.header["$PDMODE"], drawing.header["$PDSIZE"] = _CIRCLE_WITH_CROSS, _LETTER * spacing / 2
    for layer, colour in _LAYERS.items():
        drawing.layers.add(layer, color=colour)
    space = drawing.modelspace()
    _draw_sights(space, content, places)
    _draw_points(space, content, places, is_placed, _LETTER * spacing)
    _draw_ellipses(space, figures(points, "ellipse") / [style.size, style.size, 1], places, is_placed, spacing)
    if projection := projection_in(content):
        grid = projection.name if projection.is_projected else projection.grid
        corner = places[is_placed].min(axis=0) - [0, spacing / 3, 0]
        _write(space, f"X is east and Y north, in {grid}", corner, _LETTER * spacing, "IDS")
    # So that it opens on the network, and not on an origin that lies a country away.
    low, high = places[is_placed].min(axis=0), places[is_placed].max(axis=0)
    space.reset_extents(tuple(low), tuple(high))
    drawing.set_modelspace_vport(1.2 * max(high[:2] - low[:2]) + spacing, tuple((low + high)[:2] / 2))
    stream = io.StringIO()
    drawing.write(stream)
    return drawing.encode(stream.getvalue())


def _draw_sights(space: Any, content: Content, places: np.ndarray) -> None:
    """One line for each pair of points that a used or a suspect observation joins."""
    rows, start, end = sight_rows(content)
    for layer, column in (("SIGHTS", "used"), ("SUSPECTS", "flagged")):
        pairs = np.sort(np.column_stack([start, end])[content["observations"][column][rows]])
        for first, second in np.unique(pairs, axis=0):
            space.add_line(tuple(places[first]), tuple(places[second]), dxfattribs={"layer": layer})


def _draw_points(space: Any, content: Content, places: np.ndarray, is_placed: np.ndarray, letter: float) -> None:
    points, style = content["points"], job_units(content).length
    has_height = np.isfinite(points["height"])
    is_spatial = has_height[is_placed].any()
    for point in np.flatnonzero(is_placed):
        layer = "CONTROL" if points["fixed"][point] in (True, "plane") else "POINTS"
        # Among true heights, a Z of 0 would pass for one and spoil a terrain model.
        layer = "NO_HEIGHT" if is_spatial and not has_height[point] else layer
        space.add_point(tuple(places[point]), dxfattribs={"layer": layer})
        labels = {
            "IDS": points["id"][point],
            "HEIGHTS": f"{places[point, 2]:.{style.digits}f}" if has_height[point] else None,
            "CODES": points["code"][point] if "code" in points else None,
        }
        for line, (layer, label) in enumerate(labels.items()):
            if label:
                corner = places[point] + letter * np.array([0.7, 0.5 - 1.5 * line, 0])
                _write(space, label, corner, letter, layer)


def _draw_ellipses(space: Any, ellipses: np.ndarray, places: np.ndarray, is_placed: np.ndarray, spacing: float) -> None:
    """The standard ellipses at one exaggeration, which a text below the network states."""
    drawn = np.flatnonzero(is_placed & (ellipses[:, 0] > 0))
    if not len(drawn):
        return
    factor = figure_exaggeration(ellipses[drawn, 0], spacing / 8)
    for centre, (major, minor, bearing) in zip(places[drawn], ellipses[drawn], strict=True):
        axis = factor * major * np.array([np.sin(bearing), np.cos(bearing), 0])
        ratio = np.clip(minor / major, 1e-6, 1)  # the limits of the format
        space.add_ellipse(tuple(centre), tuple(axis), ratio, dxfattribs={"layer": "ELLIPSES"})
    corner = places[is_placed].min(axis=0) - [0, spacing / 4, 0]
    _write(space, f"Standard ellipses, {factor:,.12g} : 1", corner, _LETTER * spacing, "ELLIPSES")


def _write(space: Any, text: str, corner: np.ndarray, letter: float, layer: str) -> None:
    # In DXF, %% and ^ begin control codes.
    literal = printable(text).replace("^", "^ ")
    literal = literal.replace("%", "%%%") if "%%" in literal else literal
    space.add_text(literal, height=letter, dxfattribs={"layer": layer, "insert": tuple(corner)})
