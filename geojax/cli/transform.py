"""`geojax transform`: fit a Helmert transformation, and carry points over."""

import argparse
from typing import Any

from geojax.cli import common, exports
from geojax.errors import InputError
from geojax.formats.output import check_outputs


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("source", metavar="SOURCE", help="the points to carry: a table, a JSON result or a network")
    parser.add_argument(
        "target",
        metavar="TARGET",
        nargs="+",
        help="points in the frame that is wanted; for --session, a network's files",
    )
    model = parser.add_argument_group("transformation")
    model.add_argument(
        "--parameters",
        type=int,
        choices=[2, 3, 4, 5, 7],
        help="shifts, and a rotation, and a scale, and a shift in height (a site calibration), or all in space "
        "(7 if the common points have heights, else 4)",
    )
    model.add_argument("--sigma", help="of the target's coordinates that have none, such as 5mm")
    model.add_argument(
        "--source-sigma", metavar="SIGMA", help="the same for the source; with no sigma, one is estimated"
    )
    model.add_argument("--exclude", metavar="ID", action="append", default=[], help="a common point that only checks")
    model.add_argument("--session", metavar="NAME", help="carry from this GNSS session's frame into the network's")
    spread = parser.add_argument_group("spreading the residuals (what is left out is fitted)")
    spread.add_argument("--spread", action="store_true", help="interpolate the residuals to the carried points")
    spread.add_argument("--length", help="the correlation length, such as 2km")
    spread.add_argument("--signal-sigma", metavar="SIGMA", help="of the distortion, such as 30mm")
    common.add_estimator_flags(parser)
    tests = parser.add_argument_group("tests")
    tests.add_argument("--significance", type=float, metavar="P", help="of the test of one coordinate (0.001)")
    tests.add_argument("--confidence", type=float, metavar="P", help="of the global test (0.95)")
    tests.add_argument("--precision-scale", choices=["apriori", "aposteriori"], help="whether sigma0 scales the sigmas")
    common.add_input_flags(parser)
    output = exports.add_flags(parser)
    output.add_argument("--csv", metavar="FILE", help="write the carried points as a table")
    output.add_argument("--plot", metavar="FILE", help="draw the residuals as .png, .svg or .pdf")


def run(arguments: argparse.Namespace) -> None:
    """Read, fit, carry and report."""
    from geojax.results.base import length_unit_of
    from geojax.transformation.files import read_points
    from geojax.transformation.transforming import transform

    outputs = exports.paths(arguments)
    check_outputs(outputs, [arguments.source, *arguments.target, *arguments.models])
    estimator = common.chosen_estimator(arguments.estimator, arguments.limit, common.load_all_models(arguments))
    source = read_points(arguments.source, **common.input_options(arguments))
    target: Any
    if arguments.session is not None:
        target = common.read_network(arguments, arguments.target, outputs)
    elif len(arguments.target) > 1:
        raise InputError("name one source and one target; only --session takes a network of several files")
    else:
        target = read_points(arguments.target[0], **common.input_options(arguments))
    plain = ("parameters", "exclude", "session", "spread", "significance", "confidence", "precision_scale")
    options = {name: getattr(arguments, name) for name in plain}
    lengths = ("sigma", "source_sigma", "length", "signal_sigma")
    options |= {name: common.metres(arguments, name) for name in lengths}
    result = transform(source, target, estimator, **options)
    if doubt := common.bare_length(arguments, lengths, length_unit_of(result)):
        common.tell("warning", f"{doubt}.")
    exports.deliver(arguments, result)
