"""`geojax fit --demo`."""

import argparse
from typing import TYPE_CHECKING

from geojax.cli import exports
from geojax.errors import InputError
from geojax.formats.output import check_outputs

if TYPE_CHECKING:
    from geojax.estimators.base import Estimator
    from geojax.network.network import Network


def network_for(arguments: argparse.Namespace) -> "Network":
    """The demo's network, in place of files."""
    from geojax.demo.network import demo_network

    if arguments.files:
        raise InputError("--demo has a network of its own: leave out either the flag or the files")
    check_outputs(exports.paths(arguments), arguments.models)
    return demo_network()


def is_tour(arguments: argparse.Namespace) -> bool:
    """Whether to show the one screen. With an estimator or an output, the demo is a network like any other."""
    return arguments.estimator is None and not any(exports.paths(arguments))


def show_tour(network: "Network", estimator: "Estimator") -> None:
    """Print least squares beside BIBER, and a short Monte Carlo."""
    from geojax.demo.tour import tour
    from geojax.rendering.text import as_text

    print(as_text(tour(network, estimator)).rstrip("\n"))
