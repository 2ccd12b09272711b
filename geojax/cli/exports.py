"""The files that a command writes, and its report. They are those of the result's `save`."""

import argparse
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from geojax.cli import common
from geojax.errors import InputError
from geojax.formats.output import check_outputs, is_stream, write_whole

if TYPE_CHECKING:
    from geojax.results.base import Outcome


def add_flags(parser: argparse.ArgumentParser) -> Any:
    """`--json` and `--html`. Returns their group, for a command's further outputs."""
    group = parser.add_argument_group("output")
    group.add_argument("--json", metavar="FILE", help="write the result as JSON; - puts it alone on standard output")
    group.add_argument("--html", metavar="FILE", help="write the report as one page that works offline")
    parser.set_defaults(csv=None, csv_observations=None, geojson=None, crs=None, plot=None, dxf=None, point_list=None)
    return group


def add_network_flags(parser: argparse.ArgumentParser) -> None:
    """The outputs of an adjustment or a design."""
    group = add_flags(parser)
    group.add_argument("--csv", metavar="FILE", help="write the points as a table; FILE.xlsx gets all tables")
    group.add_argument("--csv-observations", metavar="FILE", help="write the observations as a table")
    group.add_argument("--point-list", metavar="FILE", help="write ids and rounded coordinates, in the job's unit")
    group.add_argument("--dxf", metavar="FILE", help="write the plan for CAD, at true coordinates and in layers")
    group.add_argument("--geojson", metavar="FILE", help="write points and sights for a GIS")
    group.add_argument("--crs", metavar="EPSG:N", help="only labels the east and north of --geojson; see --network-crs")
    group.add_argument("--plot", metavar="FILE", help="draw the plan as .png, .svg or .pdf")


def paths(arguments: argparse.Namespace) -> list[str | None]:
    """Every file that `deliver` will write. What is wrong with these flags is refused here, before the job."""
    from geojax.results.geojson import checked_label

    if arguments.crs is not None and arguments.geojson is None:
        raise InputError(
            "--crs names the system of --geojson: add that, or leave it out. To adjust in a CRS, give --network-crs"
        )
    if arguments.crs is not None:
        checked_label(arguments.crs)
    names = [arguments.json, arguments.html, *(path for path, *_ in _exports(arguments))]
    if names.count("-") > 1:
        raise InputError("only one output can go to standard output")
    return names


def deliver(
    arguments: argparse.Namespace, result: "Outcome", exported: "Outcome | None" = None, remarks: Sequence[str] = ()
) -> None:
    """Write the files, then what goes to pipes, the warnings, and the report unless a file goes to standard output.

    The tables, the GeoJSON and the plot are those of `exported`, if that is given.
    """
    # All are made before the first is written, so that a refusal leaves none behind.
    reports = [(arguments.json, "json"), (arguments.html, "html")]
    files = [(path, (exported or result)._file(*choices)) for path, *choices in _exports(arguments)]
    files += [(path, result._file(suffix)) for path, suffix in reports if path is not None]
    check_outputs([path for path, _ in files], [*result._inputs, *common.model_files(arguments)])
    for path, content in sorted(files, key=lambda file: is_stream(file[0])):
        with suppress(BrokenPipeError):  # that reader has all that it wants, and the others still get theirs
            write_whole(path, content)
    files.clear()  # the report needs the memory
    if arguments.geojson is not None:
        from geojax.results.base import geojson_remarks_of

        remarks = [*remarks, *geojson_remarks_of(exported or result, arguments.crs)]
    common.tell_warnings([*remarks, *result.warnings])
    if "-" not in paths(arguments):
        common.show(str(result))


def _exports(arguments: argparse.Namespace) -> list[tuple[Any, ...]]:
    """Each file's name, and the arguments of the result's `_file` for it."""
    from geojax.results.base import FIGURES, suffix_of

    exports: list[tuple[Any, ...]] = []
    tables = {None: arguments.csv, "observations": arguments.csv_observations, "point_list": arguments.point_list}
    for table, path in tables.items():
        if path is not None:
            # A table is CSV, unless its name asks for TSV or a workbook.
            exports.append(
                (path, {".tsv": "tsv", ".xlsx": "xlsx"}.get(os.path.splitext(path)[1].lower(), "csv"), table)
            )
    if arguments.geojson is not None:
        exports.append((arguments.geojson, "geojson", None, arguments.crs))
    if arguments.dxf is not None:
        exports.append((arguments.dxf, "dxf"))
    if arguments.plot is not None:
        exports.append((arguments.plot, suffix_of(arguments.plot, FIGURES)))
    return exports
