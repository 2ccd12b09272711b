"""`write`: a network as a file of the format that its name asks for."""

import os

from geojax.errors import InputError, listing
from geojax.formats.output import AnyPath, check_outputs, write_whole
from geojax.formats.registry import format_for
from geojax.network.conditions import refuse_conditions
from geojax.network.network import Network
from geojax.network.snapshot import snapshot_of
from geojax.observations.linear import GeneratedType


def write(network: Network, path: AnyPath) -> list[str]:
    """Write a network into one file that `read` turns into the same result. Its own input files are never replaced.

    Args:
        network: the points and observations, measured or only planned.
        path: ends in .gkf or .xml for Gama XML, and in .csv, .tsv or .xlsx for tables.

    Returns:
        A warning for each thing that the file loses without changing a coordinate, such as the names of groups.

    Raises:
        InputError: lists what the format cannot hold. Nothing is written then.
    """
    snapshot, format = snapshot_of(network), format_for(path)
    refuse_conditions(snapshot, "no file format holds those: keep the Python that builds the network")
    inputs = snapshot.conventions.files
    check_outputs([path], inputs)
    if names := sorted({batch.kind.name for batch in snapshot.batches if isinstance(batch.kind, GeneratedType)}):
        raise InputError(
            f"{os.fspath(path)}: no file holds the rows of from_matrices, or a prior with parameters or a free datum "
            f"({listing(names)}). Write a network before add_prior, and keep the prior as its saved result"
        )
    warnings: list[str] = []
    try:
        content = format.written(snapshot, os.path.splitext(path)[1].lower(), warnings)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    write_whole(path, content, inputs=inputs)
    return warnings
