"""The last step of reading: the field books join the other files, and the user's options act on all of them."""

import dataclasses

import numpy as np

from geojax.errors import InputError, listing
from geojax.formats.collector import Collector
from geojax.formats.field.book import FieldBook
from geojax.formats.field.datum import declare_control, weigh_control
from geojax.formats.field.options import FieldOptions, is_named
from geojax.formats.field.reduction import Reduction
from geojax.network.network import Network
from geojax.network.records import Records


def finish_job(network: Network, collectors: list[Collector], books: list[FieldBook], options: FieldOptions) -> None:
    """Add the books to a network that already has all other files."""
    records = network._records
    _switch_off(records, collectors, books, options)
    working = [book for book in books if book.set_ups or book.level_lines]
    for book in books:
        book.prefix = f"{working.index(book) + 1}:" if len(working) > 1 and book in working else ""
        _settle_names(book, options.same)
    observed = set(records.point_numbers).union(*(book.ids() for book in books))
    for own in dict.fromkeys(options.same.values()):
        names = [own, *(second for second in options.same if options.same[second] == own)]
        if lacking := [name for name in names if not any(name in collector.named for collector in collectors)]:
            raise InputError(f"{listing(names)} are to be one point, but no file has the id {lacking[0]}")
    declare_control(records, collectors, books, observed, options)
    if working:
        Reduction(records, books, options).run()
    elif set(options.sigmas) - {"control"} or options.refraction is not None:
        raise InputError(
            "sigmas and refraction are options for field books, and there is none: give them in the tables"
        )
    records.warnings += [warning for book in books for warning in book.warnings()]
    if "control" in options.sigmas:
        weigh_control(records, collectors, options.sigmas["control"])


def _switch_off(records: Records, collectors: list[Collector], books: list[FieldBook], options: FieldOptions) -> None:
    """Set the other files' rows unused. A line that holds nothing to switch off was mistyped, and is refused."""
    for name, lines in options.ignore:
        is_met = any(not book.booked_lines().isdisjoint(lines) for book in books if is_named(book.file, name))
        files = [records.texts.get(own.file, -1) for own in collectors if is_named(own.file, name)]
        for position, (batch, rows) in enumerate(records.additions):
            if (off := np.isin(rows.file, files) & (rows.line >= lines.start) & (rows.line < lines.stop)).any():
                records.additions[position], is_met = (batch, dataclasses.replace(rows, use=rows.use & ~off)), True
        if not is_met:
            span = f"line {lines[0]}" if len(lines) == 1 else f"lines {lines[0]} to {lines[-1]}"
            raise InputError(f"{name}, {span}: there is no observation, set-up or stored point here to ignore")


def _settle_names(book: FieldBook, same: dict[str, str]) -> None:
    """Give each station and target an id that the network can take, and each backsight its pointing."""
    book.set_ups = [set_up for set_up in book.set_ups if set_up.pointings]
    if not (book.set_ups or any(book.staff_readings()) or book.stored_points):
        raise book.collector.error(None, f"this {book.format} file has no pointings, staff readings or coordinates")
    own_id = book.collector.own_id
    for set_up in book.set_ups:
        sight = set_up.backsight
        if sight and not any(own.target == sight.target and own.horizontal is not None for own in set_up.pointings):
            set_up.pointings[:0] = [sight] if sight.target not in ("", set_up.station) else []
        if not set_up.station:
            book.warn("the station has no name, so its id is station@ and its line.", set_up.line)
        set_up.station = own_id(set_up.station or book.new_id("station", set_up.line))
        for pointing in set_up.pointings:
            if not pointing.target or own_id(pointing.target) == set_up.station:
                cause = "its own station's name" if pointing.target else "no name"
                book.warn(f"the target has {cause}, so its id gets an @ and its line.", pointing.line)
                pointing.target = book.new_id(pointing.target or "point", pointing.line)
            pointing.target = own_id(pointing.target)
    for azimuth in book.azimuths:
        azimuth.station, azimuth.target = own_id(azimuth.station), own_id(azimuth.target)
    for point in book.stored_points:
        point.id = own_id(point.id)
    for reading in book.staff_readings():
        reading.point = own_id(reading.point)
    book.codes = {same.get(name, name): code for name, code in book.codes.items()}
    book.stored_points = [point for point in book.stored_points if book.is_on(point.line)]
    book.azimuths = [azimuth for azimuth in book.azimuths if book.is_on(azimuth.line)]
