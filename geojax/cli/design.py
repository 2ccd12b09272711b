"""`geojax design`: the precision and reliability of a planned network."""

import argparse

from geojax.cli import common, exports, optimize, tolerances
from geojax.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="*", help="as for fit, but the observations need no values")
    parser.add_argument("--strict", action="store_true", help="refuse, instead of leaving out what is undetermined")
    parser.add_argument(
        "--nmax", action=argparse.BooleanOptionalAction, help="detectable errors under NMAX (up to 1,000 observations)"
    )
    common.add_estimator_flags(parser)
    common.add_level_flags(parser)
    common.add_reliability_flags(parser)
    tolerances.add_flags(parser, has_closures=False)
    optimize.add_flags(parser)
    common.add_input_flags(parser)
    common.add_field_flags(parser)
    exports.add_network_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    limits = tolerances.options(arguments)
    is_limited = any(limit is not None for limit in limits.values())
    if arguments.check and not is_limited:
        raise InputError("--check needs a tolerance to check, such as --point-tolerance 15mm")
    if arguments.optimize:
        if is_limited:
            raise InputError(
                "--optimize takes wishes, such as --max-sigma: --save its plan, and check tolerances on that"
            )
        optimize.run(arguments)
        return 0
    from geojax.planning.preanalysis import design

    estimator = common.chosen_estimator(arguments.estimator, arguments.limit, common.load_all_models(arguments))
    network = common.read_network(arguments, arguments.files, exports.paths(arguments))
    tolerances.check_units(arguments, network)
    result = design(
        network,
        estimator,
        significance=arguments.significance,
        power=arguments.power,
        confidence=arguments.confidence,
        nmax=arguments.nmax,
        strict=arguments.strict,
        **common.reliability_options(arguments),
        **limits,
    )
    exports.deliver(arguments, result)
    return tolerances.exit_code(arguments, result)
