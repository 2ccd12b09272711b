"""`geojax collocate`: filter a table's values, and predict at points or on a grid."""

import argparse
from collections.abc import Collection, Sequence
from types import ModuleType
from typing import Any

from geojax.cli import common, exports
from geojax.errors import InputError, listing
from geojax.formats.output import check_outputs


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("file", metavar="FILE", help="a table of coordinates and value, and perhaps id and sigma")
    where = parser.add_argument_group("prediction").add_mutually_exclusive_group()
    where.add_argument("--at", metavar="FILE", help="predict at the points of this table")
    where.add_argument("--grid", metavar="STEP", type=float, help="predict on a grid that covers the measured points")
    model = parser.add_argument_group("model (sigmas and a length that are left out are fitted)")
    model.add_argument(
        "--trend", metavar="NAME", default="constant", help="none, constant (the default), linear, or one in --models"
    )
    model.add_argument("--start", metavar="X", type=float, nargs="+", help="starting values of a trend in --models")
    model.add_argument(
        "--correlation",
        metavar="NAME",
        default="gaussian",
        help="gaussian (the default), sinc, triangular, or one in --models",
    )
    model.add_argument("--length", type=float, help="the correlation length, in metres or in the unit of t")
    model.add_argument("--signal-sigma", metavar="SIGMA", help="of the signal, such as 30mm")
    model.add_argument("--sigma", help="of the noise, for a table that gives none")
    model.add_argument(
        "--models", metavar="FILE.py", action="append", default=[], help="run this file, for its functions"
    )
    output = exports.add_flags(parser)
    output.add_argument("--csv", metavar="FILE", help="write the predictions, or else the filtered values, as a table")


def run(arguments: argparse.Namespace) -> None:
    """Read, collocate and report."""
    from geojax.collocation import tables
    from geojax.collocation.collocated import TableCollocation
    from geojax.collocation.correlations import CORRELATIONS
    from geojax.collocation.solve import collocate
    from geojax.collocation.trends import TRENDS
    from geojax.progress import showing_progress

    inputs = filter(None, [arguments.file, arguments.at, *arguments.models])
    check_outputs(exports.paths(arguments), inputs)
    models = common.load_all_models(arguments)
    table = tables.read_measurements(arguments.file)
    if table.sigmas and arguments.sigma is not None:
        raise InputError(f"{arguments.file}: the table has its own sigmas; leave out --sigma, or remove the column")
    measured, targets = table.places, None
    if arguments.at is not None:
        targets = tables.read_places(arguments.at, measured.axes)
    elif arguments.grid is not None:
        targets = tables.grid_over(measured, arguments.grid)
    with showing_progress():
        result = collocate(
            measured.points,
            table.values,
            sigma=table.sigmas or table.sigma_from("--sigma", arguments.sigma),
            trend=_chosen("trend", arguments.trend, TRENDS, models),
            start=arguments.start,
            correlation=_chosen("correlation function", arguments.correlation, CORRELATIONS, models),
            signal_sigma=table.sigma_from("--signal-sigma", arguments.signal_sigma),
            length=arguments.length,
            ids=measured.ids,
        )
        content = result.to_dict(result.predict(targets.points), targets.ids) if targets else result.to_dict()
    unit = table.quantity.unit if table.quantity else ""
    warnings = measured.warnings + (targets.warnings if targets else []) + result.warnings
    content |= {"axes": list(measured.axes), "unit": unit or None, "warnings": warnings}
    exports.deliver(arguments, TableCollocation(content))


def _chosen(role: str, name: str, built_in: Collection[str], models: Sequence[ModuleType]) -> Any:
    """The user's function of this name, or else the name of a built-in one."""
    for module in reversed(models):
        if callable(function := getattr(module, name, None)):
            return function
    if name not in built_in:
        raise InputError(f"there is no {role} {name!r}: use {listing(built_in)}, or a function in --models")
    return name
