"""`geojax fit`: adjust a network."""

import argparse

from geojax.cli import common


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="*", help="Gama XML, LTOP or tables (CSV, TSV, xlsx)")
    parser.add_argument("--strict", action="store_true", help="refuse, instead of leaving out what is undetermined")
    parser.add_argument("--no-statistics", action="store_true", help="coordinates and residuals only, sooner")
    parser.add_argument(
        "--precision-scale", choices=["apriori", "aposteriori"], help="whether sigma0 scales the sigmas"
    )
    parser.add_argument("--max-iterations", type=int, default=100, metavar="N", help="of Gauss-Newton (100)")
    common.add_estimator_flags(parser)
    common.add_level_flags(parser)
    common.add_input_flags(parser)
    common.add_output_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from geojax.adjustment.adjusting import adjust
    from geojax.adjustment.storage import json_bytes

    estimator = common.chosen_estimator(arguments.estimator, arguments.limit, common.load_all_models(arguments))
    network = common.read_network(arguments, arguments.files, [arguments.json, arguments.html])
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
    )
    common.deliver(arguments, result._document, lambda: json_bytes(result), result.warnings)
