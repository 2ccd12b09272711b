"""The last step of reading: the field books join the other files, and the user's options act on all of them."""

import dataclasses

import numpy as np

from geojax.errors import InputError, listing, located
from geojax.formats.collector import Collector
from geojax.formats.field.averaging import average_rows
from geojax.formats.field.book import FieldBook
from geojax.formats.field.datum import declare_control, weigh_control
from geojax.formats.field.names import settle_names
from geojax.formats.field.options import DEFAULT_SIGMAS, FieldOptions, is_named, sigma_entries
from geojax.formats.field.reduction import Reduction
from geojax.formats.field.rounds import QUANTITIES
from geojax.network.network import Network
from geojax.network.records import Records


def finish_job(network: Network, collectors: list[Collector], books: list[FieldBook], options: FieldOptions) -> None:
    """Add the books to a network that already has all other files."""
    records = network._records
    _switch_off(records, collectors, books, options)
    if options.average and records.row_count:
        average_rows(network)
    working = [book for book in books if any(own.pointings for own in book.set_ups) or any(book.staff_readings())]
    for book in books:
        book.prefix = f"{working.index(book) + 1}:" if len(working) > 1 and book in working else ""
        for pointing in (own for set_up in book.set_ups for own in set_up.pointings):
            if all(getattr(pointing, quantity) is None for quantity in QUANTITIES):
                book.warn("this pointing has no reading.", pointing.line)
        book.set_ups = [set_up for set_up in book.set_ups if set_up.pointings]
        if not (book.set_ups or any(book.staff_readings()) or book.stored_points):
            raise book.collector.error(None, f"this {book.format} file has no pointings, staff readings or coordinates")
        settle_names(book)
        book.stored_points = [point for point in book.stored_points if book.is_on(point.line)]
        book.azimuths = [azimuth for azimuth in book.azimuths if book.is_on(azimuth.line)]
    observed = set(records.point_numbers).union(*(book.ids() for book in books))
    for own in dict.fromkeys(options.same.values()):
        names = [own, *(second for second in options.same if options.same[second] == own)]
        if lacking := [name for name in names if not any(name in collector.named for collector in collectors)]:
            raise InputError(f"{listing(names)} are to be one point, but no file has the id {lacking[0]}")
    declare_control(records, collectors, books, observed, options)
    if working:
        Reduction(network, books, options, _table_sigmas(records, collectors)).run()
    records.warnings += [warning for book in books for warning in book.warnings()]
    if "control" in options.sigmas:
        weigh_control(network, collectors, options.sigmas["control"])


def _table_sigmas(records: Records, collectors: list[Collector]) -> dict[str, float]:
    """What tables of default sigmas say. Their one centring error is that of the instrument and of the target."""
    sigmas: dict[str, float] = {}
    per_km = {name: given for collector in collectors for name, given in collector.levelling_defaults.items()}
    for name, given in (records.default_sigmas | per_km).items():
        if (name := "distance" if name == "slope_distance" else name) in DEFAULT_SIGMAS:
            extras = getattr(given, "per_root_km", 0.0), getattr(given, "is_per_km", False)
            try:
                sigmas |= sigma_entries(name, given.constant, given.proportional, *extras)
            except InputError as error:
                raise InputError(located(getattr(given, "place", ""), f"for field files, {error}")) from None
    if centring := max((given.centring for given in records.default_sigmas.values()), default=0.0):
        return {"instrument_centring": centring, "target_centring": centring} | sigmas
    return sigmas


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
