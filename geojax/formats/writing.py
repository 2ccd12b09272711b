"""`write`: a network as a file of the format that its name asks for."""

import os

from geojax.errors import InputError
from geojax.formats.output import AnyPath, check_outputs, write_whole
from geojax.network.network import Network
from geojax.network.snapshot import snapshot_of

_FORMATS = {".gkf": "gama", ".xml": "gama", ".csv": "tables", ".tsv": "tables", ".xlsx": "tables"}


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
    snapshot, name = snapshot_of(network), format_for(path)
    inputs = snapshot.conventions.files
    check_outputs([path], inputs)
    if name == "tables":
        from geojax.formats.tables.writer import write_tables

        write_tables(snapshot, path, inputs)
        return []
    from geojax.formats.gama.xml_writer import gama_xml

    warnings: list[str] = []
    try:
        text = gama_xml(snapshot, warnings)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    write_whole(path, text, inputs=inputs)
    return warnings


def format_for(path: AnyPath) -> str:
    """The format that a suffix stands for: "gama" or "tables"."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a file's name is needed, not {type(path).__name__}")
    suffix = os.path.splitext(path)[1].lower()
    if suffix not in _FORMATS:
        raise InputError(
            f"{os.fspath(path)}: the name must end in .gkf or .xml for Gama XML, or in .csv, .tsv or .xlsx for tables"
        )
    return _FORMATS[suffix]
