"""The tolerances of `fit` and `design`, and the exit code that `--check` makes of them."""

import argparse
from typing import TYPE_CHECKING, Any

from geojax.cli import common
from geojax.errors import InputError, located

if TYPE_CHECKING:
    from geojax.network.network import Network
    from geojax.results.result import Result

_LENGTHS = ("point_tolerance", "height_tolerance", "levelling_tolerance")


def add_flags(parser: argparse.ArgumentParser, *, has_closures: bool) -> None:
    group = parser.add_argument_group("tolerances (of precision, at 95 %)")
    group.add_argument("--point-tolerance", metavar="LENGTH", help="for each point's ellipse, such as 15mm")
    group.add_argument("--height-tolerance", metavar="LENGTH", help="for each height")
    group.add_argument(
        "--relative-tolerance", metavar="A+B", help="for connected pairs and those of --relative, such as 20mm+50ppm"
    )
    if has_closures:
        group.add_argument("--levelling-tolerance", metavar="LENGTH", help="k of a loop's limit k sqrt(km) (12mm)")
    failure = "a suspect, or a failed test, closure or tolerance" if has_closures else "a failed tolerance"
    group.add_argument("--check", action="store_true", help=f"exit with {common.LIMIT_EXCEEDED} on {failure}")


def options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags as keyword arguments of `adjust` or `design`."""
    from geojax.formats.tables.cells import Marks, spread
    from geojax.units import LENGTH

    names = [name for name in _LENGTHS if name in arguments]
    found: dict[str, Any] = {name: common.metres(arguments, name) for name in names}
    if (text := arguments.relative_tolerance) is not None:
        try:
            parts = spread(text, Marks(), LENGTH, "", arguments.length_unit)
            if parts.per_root_km:
                raise InputError("it is a length plus ppm, such as 20mm+50ppm")
        except InputError as error:
            raise InputError(located(f"--relative-tolerance {text}", str(error))) from None
        found["relative_tolerance"] = parts.constant, parts.proportional
    return found


def check_units(arguments: argparse.Namespace, network: "Network") -> None:
    """Refuse a limit that may be meant in feet: in metres it would pass three times too much."""
    if doubt := common.bare_length(arguments, (*_LENGTHS, "relative_tolerance"), common.report_unit_of(network)):
        raise InputError(doubt)


def exit_code(arguments: argparse.Namespace, result: "Result") -> int:
    from geojax.results.result import passes_check

    return common.LIMIT_EXCEEDED if arguments.check and not passes_check(result) else 0
