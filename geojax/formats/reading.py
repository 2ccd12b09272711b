"""`read`: files of any known format into one network."""

import functools
import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from geojax.errors import InputError, listing
from geojax.formats.collector import Collector
from geojax.formats.merging import merge_conventions, separate_direction_sets
from geojax.formats.recognition import format_of
from geojax.formats.text import file_bytes
from geojax.network.network import Network
from geojax.network.records import Conventions


@dataclass(frozen=True)
class _Source:
    file: str
    data: bytes
    format: str


def read(*paths: str | os.PathLike[str], angle_unit: str | None = None, axes: str | None = None) -> Network:
    """Read Gama XML, LTOP files and tables (CSV, TSV, xlsx) into one network. Formats are recognised by content.

    Args:
        paths: the files, in any order. The observations keep that order. An LTOP option file brings its input files.
        angle_unit: "gon" or "deg", for a table's angles that have no unit.
        axes: where a table's x and y point, such as "ne" for x north and y east.

    Raises:
        InputError: with the file, the line and the cause.
    """
    if not paths:
        raise InputError("read needs at least one file")
    network = Network()
    with _collection_paused():
        _read_into(network, _sources(paths, network), angle_unit, axes)
    return network


def _sources(paths: tuple[str | os.PathLike[str], ...], network: Network) -> list[_Source]:
    sources: dict[str, _Source] = {}
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"read takes paths, not a {type(path).__name__}; for a list, write read(*paths)")
        file = os.fspath(path)
        data = file_bytes(file)
        if os.path.realpath(file) in sources:
            network._records.warnings.append(f"{file} is given twice, and was read once.")
        else:
            sources[os.path.realpath(file)] = _Source(file, data, format_of(data, file))
    return list(sources.values())


def _read_into(network: Network, sources: list[_Source], angle_unit: str | None, axes: str | None) -> None:
    collectors = {source.file: Collector(network, source.file) for source in sources}
    for collector in collectors.values():
        collector.conventions = Conventions()
    feeds: dict[str, Callable[[], None]] = {}
    for name in dict.fromkeys(source.format for source in sources):
        own = [(source.data, collectors[source.file]) for source in sources if source.format == name]
        if name == "gama":
            feeds |= _gama_feeds(own, [source for source in sources if source.format != name], angle_unit, axes)
        else:
            from geojax.formats.tables.reading import read_tables

            for data, collector in own:
                feeds[collector.file] = functools.partial(
                    read_tables, data, collector, angle_unit=angle_unit, axes=axes
                )
    for source in sources:
        collector, first_addition = collectors[source.file], len(network._records.additions)
        feeds[source.file]()
        collector.finish()
        stations = separate_direction_sets(collector, first_addition)
        if stations and source.format == "tables":
            text = f"another file also has directions at {listing(stations)}; these here get their own orientation"
            collector.warn(None, f"{text}. If they are one set, put them in one file.")
    merge_conventions(network._records, {file: collector.conventions for file, collector in collectors.items()})


def _gama_feeds(
    files: list[tuple[bytes, Collector]], others: list[_Source], angle_unit: str | None, axes: str | None
) -> dict[str, Callable[[], None]]:
    from geojax.formats.gama.reading import all_points, open_gama, read_gama

    documents = [open_gama(data, collector) for data, collector in files]
    rest = Network()
    _read_into(rest, others, angle_unit, axes)
    points = all_points(documents, [point for point in rest._records.points if point.declared])
    return {document.collector.file: functools.partial(read_gama, document, points) for document in documents}


@contextmanager
def _collection_paused() -> Iterator[None]:
    # A reader makes millions of small objects and no garbage; searching them for cycles would double its time.
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
