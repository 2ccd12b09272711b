"""`geojax fit`: adjust a network."""

import argparse

from geojax.cli import common, exports, reliability_flags


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="*", help="Gama XML, LTOP or tables (CSV, TSV, xlsx)")
    parser.add_argument("--demo", action="store_true", help="show a simulated network with six gross errors")
    parser.add_argument("--strict", action="store_true", help="refuse, instead of leaving out what is undetermined")
    parser.add_argument("--no-statistics", action="store_true", help="coordinates and residuals only, sooner")
    parser.add_argument(
        "--precision-scale", choices=["apriori", "aposteriori"], help="whether sigma0 scales the sigmas"
    )
    parser.add_argument("--max-iterations", type=int, default=100, metavar="N", help="of Gauss-Newton (100)")
    common.add_estimator_flags(parser)
    parser.set_defaults(estimator=None)  # the demo has a default of its own
    common.add_level_flags(parser)
    reliability_flags.add_flags(parser)
    common.add_input_flags(parser)
    exports.add_flags(common.add_output_flags(parser))


def run(arguments: argparse.Namespace) -> None:
    from geojax.adjustment.adjusting import adjust
    from geojax.cli import demo

    name = arguments.estimator or ("biber" if arguments.demo else "ls")
    estimator = common.chosen_estimator(name, arguments.limit, common.load_all_models(arguments))
    if arguments.demo:
        network = demo.network_for(arguments)
        if demo.is_tour(arguments):
            return demo.show_tour(network, estimator)
    else:
        network = common.read_network(arguments, arguments.files, exports.paths(arguments))
    result = adjust(
        network,
        estimator,
        significance=arguments.significance,
        power=arguments.power,
        confidence=arguments.confidence,
        precision_scale=arguments.precision_scale,
        statistics=not arguments.no_statistics,
        strict=arguments.strict,
        max_iterations=arguments.max_iterations,
        **reliability_flags.options(arguments),
    )
    return exports.deliver(arguments, result)
