"""Tables in CSV, TSV and xlsx files, which take any observation type."""

from functools import partial

from geojax.formats.collector import Collector
from geojax.formats.protocol import Context, Feed, Files, Format
from geojax.network.records import Records
from geojax.network.snapshot import Snapshot
from geojax.units import FEET


class Tables(Format):
    name = "tables"
    suffixes = (".csv", ".tsv", ".xlsx")
    has_signature = False
    holds_centring = True
    delimits_sets = False

    def recognises(self, head: str, file: str) -> bool:
        return True  # a table may start with anything; the reader says so if it finds no header

    def feeds(self, files: Files, context: Context) -> list[Feed]:
        from geojax.formats.field.book import FieldBook
        from geojax.formats.tables.headings import stated_columns
        from geojax.formats.tables.reader import read_tables

        def new_book(collector: Collector) -> FieldBook:
            context.books.append(FieldBook("spreadsheet", b"", collector, context.field_options))
            return context.books[-1]

        options = {"angle_unit": context.angle_unit, "axes": context.axes, "length_unit": context.length_unit}
        header = stated_columns(context.columns)

        def feed(data: bytes, collector: Collector) -> None:
            """Control is read last, so the unit of the field books is known by then."""
            units = {book.length_unit for book in context.books}
            is_in_feet = collector.file in context.field_options.control and len(units) == 1 and units <= FEET.keys()
            own = {"new_book": partial(new_book, collector), "job_foot": min(units) if is_in_feet else None}
            read_tables(data, collector, header=header, **options, **own)  # type: ignore[arg-type]

        return [partial(feed, data, collector) for data, collector in files]

    def review(self, records: Records) -> None:
        from geojax.formats.tables.field import warn_of_curvature

        warn_of_curvature(records)

    def written(self, snapshot: Snapshot, suffix: str, warnings: list[str]) -> bytes:
        from geojax.formats.tables.writer import proven_tables

        return proven_tables(snapshot, suffix)
