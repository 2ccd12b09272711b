"""`read`: files of any known format into one network."""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from geojax.errors import InputError, listing
from geojax.formats.collector import Collector
from geojax.formats.merging import merge_conventions, separate_direction_sets
from geojax.formats.sources import Source, gathered
from geojax.network.network import Network
from geojax.network.records import Conventions

_Feeds = dict[str, Callable[[], None]]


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
        _read_into(network, gathered(paths, network._records.warnings), angle_unit, axes)
    return network


def _read_into(network: Network, sources: list[Source], angle_unit: str | None, axes: str | None) -> None:
    collectors = {source.file: Collector(network, source.file) for source in sources}
    for collector in collectors.values():
        collector.conventions = Conventions()

    def files_of(name: str) -> list[tuple[bytes, Collector]]:
        return [(source.data, collectors[source.file]) for source in sources if source.format == name]

    feeds: _Feeds = {}
    if files := files_of("gama"):
        # Gama's observations count only on declared points, so the other files' points must be known beforehand.
        others = Network()
        _read_into(others, [source for source in sources if source.format != "gama"], angle_unit, axes)
        feeds |= _gama_feeds(files, others)
    if files := files_of("ltop"):
        feeds |= _ltop_feeds(files)
    if files := files_of("tables"):
        feeds |= _table_feeds(files, angle_unit, axes)
    for source in sources:
        collector, first_addition = collectors[source.file], len(network._records.additions)
        feeds[source.file]()
        collector.finish()
        stations = separate_direction_sets(collector, first_addition)
        if stations and source.format == "tables":
            text = f"another file also has directions at {listing(stations)}; these here get their own orientation"
            collector.warn(None, f"{text}. If they are one set, put them in one file.")
    merge_conventions(network._records, {file: collector.conventions for file, collector in collectors.items()})


def _gama_feeds(files: list[tuple[bytes, Collector]], others: Network) -> _Feeds:
    from geojax.formats.gama.reading import all_points, open_gama, read_gama

    documents = [open_gama(data, collector) for data, collector in files]
    points = all_points(documents, [point for point in others._records.points if point.declared])
    return {document.collector.file: partial(read_gama, document, points) for document in documents}


def _ltop_feeds(files: list[tuple[bytes, Collector]]) -> _Feeds:
    from geojax.formats.ltop.lines import open_ltop
    from geojax.formats.ltop.project import Project

    opened = [open_ltop(data, collector) for data, collector in files]
    project = Project(opened)
    return {file.collector.file: partial(project.feed, file) for file in opened}


def _table_feeds(files: list[tuple[bytes, Collector]], angle_unit: str | None, axes: str | None) -> _Feeds:
    from geojax.formats.tables.reader import read_tables

    return {
        collector.file: partial(read_tables, data, collector, angle_unit=angle_unit, axes=axes)
        for data, collector in files
    }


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
