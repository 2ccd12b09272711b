"""`geojax convert`: write a network as Gama XML or as tables."""

import argparse
from typing import TYPE_CHECKING

from geojax.cli import common
from geojax.errors import counted

if TYPE_CHECKING:
    from geojax.network.network import Network


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("files", metavar="FILE", nargs="+", help="the files of one network, in any format")
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        required=True,
        help=".gkf or .xml for Gama XML; .csv, .tsv or .xlsx for tables",
    )
    common.add_input_flags(parser)
    common.add_field_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    """Read, write, and say what was lost."""
    from geojax.formats.registry import format_for
    from geojax.formats.writing import write
    from geojax.network.snapshot import snapshot_of
    from geojax.rendering.text import printable

    target = format_for(arguments.output)
    common.load_all_models(arguments)
    network = common.read_network(arguments, arguments.files, [arguments.output])
    snapshot = snapshot_of(network)
    warnings = list(snapshot.warnings)
    if not target.holds_centring and snapshot.rows.centring.any():
        network = _with_centring_in_sigmas(network)
        cure = "so they were taken into the sigmas, for the adjusted sights"
        warnings.append(f"{target.name} has no centring errors, {cure}.")
    for warning in warnings + write(network, arguments.output):
        common.tell("warning", warning)
    content = f"{counted(len(snapshot.points.ids), 'point')} and {counted(snapshot.row_count, 'observation')}"
    common.show(f"Wrote {content} to {printable(arguments.output)}.")


def _with_centring_in_sigmas(network: "Network") -> "Network":
    """The network with the sigmas that its adjustment ends at, so that the file adjusts to the same result."""
    import numpy as np

    from geojax.adjustment.fitting import fit_network
    from geojax.network.snapshot import network_of, snapshot_of

    snapshot = snapshot_of(network)
    sigma = fit_network(snapshot, planned=bool(np.isnan(snapshot.rows.value).any())).snapshot.rows.sigma
    return network_of(snapshot.with_rows(sigma=sigma, proportional=np.zeros_like(sigma), centring=np.zeros_like(sigma)))
