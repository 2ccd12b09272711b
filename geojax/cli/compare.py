"""`geojax compare`: the points that have moved between two epochs."""

import argparse
from typing import Any

from geojax.cli import common, exports
from geojax.errors import InputError
from geojax.formats.output import check_outputs


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="*", help="the two epochs: networks, saved results or SINEX")
    parser.add_argument(
        "--second", metavar="FILE", nargs="+", help="the second epoch's files, if an epoch has more than one"
    )
    group = parser.add_argument_group("comparison")
    group.add_argument(
        "--stable", metavar="IDS", action="append", help="the points that should be stable, joined by commas (all)"
    )
    group.add_argument(
        "--freedom",
        choices=["none", "shift", "rigid", "similarity"],
        help="what may differ between the epochs' frames; all but none also release and test fixed points",
    )
    group.add_argument("--confidence", type=float, metavar="P", help="of the tests and ellipses (the file's, or 0.95)")
    group.add_argument("--precision-scale", choices=["apriori", "aposteriori"], help="whether sigma0 scales the sigmas")
    common.add_estimator_flags(parser)
    parser.set_defaults(estimator=None)  # coordinates take none
    common.add_input_flags(parser)
    output = exports.add_flags(parser)
    output.add_argument("--csv", metavar="FILE", help="write the displacements as a table")
    output.add_argument("--plot", metavar="FILE", help="draw the plan as .png, .svg or .pdf")


def run(arguments: argparse.Namespace) -> None:
    files = [arguments.files, arguments.second] if arguments.second else [[file] for file in arguments.files]
    if len(files) != 2 or not files[0]:
        raise InputError("name two files, one for each epoch; or the first epoch's files, then --second and the others")
    from geojax.deformation.comparing import compare

    outputs = exports.paths(arguments)
    check_outputs(outputs, [*files[0], *files[1], *arguments.models])
    estimator = common.chosen_estimator(arguments.estimator or "ls", arguments.limit, common.load_all_models(arguments))
    first, second = (_epoch(arguments, own, outputs) for own in files)
    comparison = compare(
        first,
        second,
        estimator if arguments.estimator else None,
        stable=None if arguments.stable is None else common.point_ids(arguments.stable),
        freedom=arguments.freedom,
        confidence=arguments.confidence,
        precision_scale=arguments.precision_scale,
    )
    if isinstance(first, str):  # a solution has no network to take the flags
        comparison._show_in(arguments.output_unit, arguments.angle_unit)
    exports.deliver(arguments, comparison)


def _epoch(arguments: argparse.Namespace, files: list[str], outputs: list[str | None]) -> Any:
    from geojax.formats.registry import is_result, is_sinex

    is_solved = len(files) == 1 and (is_sinex(files[0]) or is_result(files[0]))
    return files[0] if is_solved else common.read_network(arguments, files, outputs)
