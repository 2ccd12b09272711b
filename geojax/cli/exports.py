"""The outputs of an adjustment or a design besides JSON and the page."""

import argparse
import os
from typing import TYPE_CHECKING, Any

from geojax.cli import common
from geojax.errors import InputError
from geojax.formats.output import write_whole

if TYPE_CHECKING:
    from geojax.results.result import Result

_LOCAL_FRAME = (
    "The GeoJSON file has east and north in metres, not longitude and latitude, and says that its system is local. "
    "If they are national coordinates, name their system with --crs, such as EPSG:2056."
)


def add_flags(group: Any) -> None:
    """`--csv`, `--csv-observations`, `--geojson`, `--crs` and `--plot`."""
    group.add_argument("--csv", metavar="FILE", help="write the points as a table; FILE.xlsx gets all tables")
    group.add_argument("--csv-observations", metavar="FILE", help="write the observations as a table")
    group.add_argument("--geojson", metavar="FILE", help="write points and sights for a GIS, in east and north")
    group.add_argument("--crs", metavar="EPSG:N", help="the projected system that --geojson names (a local one)")
    group.add_argument("--plot", metavar="FILE", help="draw the plan as .png, .svg or .pdf")


def paths(arguments: argparse.Namespace) -> list[str | None]:
    """Every file that `deliver` will write. What is wrong with these flags is refused here, before the job."""
    from geojax.results.geojson import crs_name

    if arguments.crs is not None and arguments.geojson is None:
        raise InputError("--crs names the system of --geojson: add that, or leave it out")
    crs_name(arguments.crs)
    return checked_piping([arguments.json, arguments.html, *(path for path, *_ in _exports(arguments))])


def checked_piping(names: list[str | None]) -> list[str | None]:
    """The names, if at most one of them is standard output."""
    if names.count("-") > 1:
        raise InputError("only one output can go to standard output")
    return names


def sheet_suffix(path: str) -> str:
    """The format of a table: CSV, unless the name asks for TSV or a workbook."""
    return {".tsv": "tsv", ".xlsx": "xlsx"}.get(os.path.splitext(path)[1].lower(), "csv")


def deliver(arguments: argparse.Namespace, result: "Result") -> None:
    """Write the files that were asked for, the warnings and the report."""
    from geojax.results.storage import json_bytes

    names, remarks = write_exports(arguments, result)
    common.deliver(arguments, result._document, lambda: json_bytes(result), remarks + result.warnings, names)


def write_exports(arguments: argparse.Namespace, result: "Result") -> tuple[list[str], list[str]]:
    """Write the tables, the GeoJSON and the plot. Returns their names, and the warnings about them."""
    from geojax.results.storage import file_of

    # All are made before the first is written, so that a refusal leaves none behind.
    files = [(path, file_of(result, *choices)) for path, *choices in _exports(arguments)]
    for path, content in files:
        write_whole(path, content)
    remarks = [_LOCAL_FRAME] if arguments.geojson is not None and arguments.crs is None else []
    return [path for path, _ in files], remarks


def _exports(arguments: argparse.Namespace) -> list[tuple[Any, ...]]:
    """Each file's name, and the arguments of `file_of` for it."""
    from geojax.results.storage import FIGURES, suffix_of

    exports: list[tuple[Any, ...]] = []
    for path, table in ((arguments.csv, None), (arguments.csv_observations, "observations")):
        if path is not None:
            exports.append((path, sheet_suffix(path), table))
    if arguments.geojson is not None:
        exports.append((arguments.geojson, "geojson", None, arguments.crs))
    if arguments.plot is not None:
        exports.append((arguments.plot, suffix_of(arguments.plot, FIGURES)))
    return exports
