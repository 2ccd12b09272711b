"""`geojax fit`: adjust a network."""

import argparse
from typing import Any

from geojax.cli import common, exports, tolerances
from geojax.errors import InputError
from geojax.formats.output import check_outputs


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="*", help="instruments' files, other programs' input, or tables")
    parser.add_argument("--demo", action="store_true", help="show a simulated network with six gross errors")
    parser.add_argument("--strict", action="store_true", help="refuse, instead of leaving out what is undetermined")
    parser.add_argument("--no-statistics", action="store_true", help="coordinates and residuals only, sooner")
    parser.add_argument(
        "--precision-scale", choices=["apriori", "aposteriori"], help="whether sigma0 scales the sigmas"
    )
    parser.add_argument("--max-iterations", type=int, default=100, metavar="N", help="of Gauss-Newton (100)")
    parser.add_argument(
        "--prior", metavar="FILE", action="append", default=[], help="an earlier result's JSON, to adjust on from"
    )
    common.add_estimator_flags(parser)
    parser.set_defaults(estimator=None)  # the demo has a default of its own
    _add_method_flags(parser)
    common.add_level_flags(parser)
    common.add_reliability_flags(parser)
    tolerances.add_flags(parser, has_closures=True)
    common.add_input_flags(parser)
    common.add_field_flags(parser)
    exports.add_network_flags(parser)


def _add_method_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("gross errors")
    group.add_argument(
        "--two-step", action="store_true", help="least squares without what BIBER, or --estimator, finds"
    )
    group.add_argument("--estimated-variance", action="store_true", help="snooping tests t instead of w")
    switch = argparse.BooleanOptionalAction
    group.add_argument("--nmax", action=switch, help="the NMAX test (by default up to 1,000 observations)")
    group.add_argument("--conditions", action=switch, help="misclosures of loops and triangles (likewise)")
    group = parser.add_argument_group("variance components (each flag turns them on)")
    group.add_argument("--variance-components", action="store_true", help="estimate each group's sigmas, and use them")
    group.add_argument("--variance-method", choices=["simplified", "helmert"], help="the estimator (simplified)")
    group.add_argument(
        "--length-parts", action="store_true", help="a constant and a length-dependent part for distances"
    )


def _estimator(arguments: argparse.Namespace) -> Any:
    from geojax.estimators.snooping import DataSnooping
    from geojax.quality.levels import Levels

    name = arguments.estimator or ("biber" if arguments.demo or arguments.two_step else "ls")
    estimator = common.chosen_estimator(name, arguments.limit, common.load_all_models(arguments))
    if isinstance(estimator, DataSnooping):
        is_stated = arguments.limit is not None or arguments.significance is None
        critical = estimator.critical if is_stated else Levels(arguments.significance, 1 - 1e-12).critical
        return DataSnooping(critical, arguments.estimated_variance)
    if arguments.estimated_variance:
        raise InputError("--estimated-variance is a setting of snooping: add --estimator snooping")
    return estimator


def _add_prior(network: Any, file: str, outputs: list[str | None]) -> None:
    from geojax.results.loading import load_result

    check_outputs(outputs, [file])
    network.add_prior(load_result(file))
    common.note_input(network, file)


def run(arguments: argparse.Namespace) -> int:
    from geojax.results.adjusting import adjust

    estimator, limits = _estimator(arguments), tolerances.options(arguments)
    if arguments.check and arguments.no_statistics:
        raise InputError("--check needs the statistics: leave out --no-statistics")
    if arguments.demo:
        from geojax.demo.network import demo_network

        if arguments.files or arguments.prior:
            raise InputError("--demo has a network of its own: leave out either the flag or the files")
        check_outputs(exports.paths(arguments), arguments.models)
        network = demo_network()
        # With an estimator or an output, the demo is a network like any other.
        if arguments.estimator is None and not any([*exports.paths(arguments), *limits.values(), arguments.check]):
            from geojax.demo.tour import tour
            from geojax.rendering.text import as_text

            common.show(as_text(tour(network, estimator)))
            return 0
    else:
        network = common.read_network(arguments, arguments.files, exports.paths(arguments))
    tolerances.check_units(arguments, network)
    for file in arguments.prior:
        _add_prior(network, file, exports.paths(arguments))
    result = adjust(
        network,
        estimator,
        variance_components=arguments.variance_method or arguments.variance_components,
        length_parts=arguments.length_parts,
        two_step=arguments.two_step,
        nmax=arguments.nmax,
        conditions=arguments.conditions,
        significance=arguments.significance,
        power=arguments.power,
        confidence=arguments.confidence,
        precision_scale=arguments.precision_scale,
        statistics=not arguments.no_statistics,
        strict=arguments.strict,
        max_iterations=arguments.max_iterations,
        **common.reliability_options(arguments),
        **limits,
    )
    exports.deliver(arguments, result)
    return tolerances.exit_code(arguments, result)
