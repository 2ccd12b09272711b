"""`read`: files of any known format into one network."""

import dataclasses
import gc
import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from geojax.errors import InputError, listing
from geojax.formats.collector import Collector
from geojax.formats.field import FieldFormat
from geojax.formats.field.book import FieldBook
from geojax.formats.field.options import FieldOptions, checked_options, several
from geojax.formats.frames import FrameOptions, Frames, frame_options
from geojax.formats.output import input_name
from geojax.formats.protocol import Context, Feed, Format, Source
from geojax.formats.registry import FORMATS, TABLES, format_of
from geojax.formats.text import file_bytes
from geojax.geodesy.projection import projection_of
from geojax.network.network import Network
from geojax.network.records import Conventions, PointRecord, Records
from geojax.units import ANGLE, FEET, LENGTH_STYLES, spelled_unit

_DECIMAL_ID = re.compile(r"([0-9]+)[.,]0+")
_SETTINGS = {
    "axes": ("their axes", "the result has east and north only"),
    "precision_scale": ("the precision scale", "the default is used"),
    "confidence": ("the confidence level", "the default is used"),
    "critical": ("the critical value", "the default is used"),
    "instrument_errors": ("whether to estimate instrument errors", "they are estimated"),
    "power": ("the power of the test", "the default is used"),
}


def read(
    *paths: str | os.PathLike[str],
    angle_unit: str | None = None,
    axes: str | None = None,
    length_unit: str | None = None,
    output_unit: str | None = None,
    crs: Any = None,
    geoid: str | os.PathLike[str] | None = None,
    transform_frames: bool = False,
    sinex_frame: str | None = None,
    columns: str | Sequence[str] | None = None,
    control: Any = (),
    fix: Any = (),
    sigmas: Mapping[str, Any] | None = None,
    refraction: float | None = None,
    average: bool | None = None,
    same: Mapping[Any, Any] | None = None,
    ignore: Any = (),
    marks: Any = (),
    station_code: str | None = None,
) -> Network:
    """Read instruments' files, other programs' input and tables into one network. Formats are recognised by content.

    Args:
        paths: the files, in any order. The observations keep that order. An LTOP option file brings its input files.
        angle_unit: "gon", "deg" or "dmmss" (12.3045 for 12°30'45"), for a table's angles that have no unit.
        axes: where a table's x and y point, such as "ne" for x north and y east.
        length_unit: "m", "ft" (international) or "usft" (US survey feet), for a table's lengths that have no unit.
        output_unit: the same choices, for the reports and exported points; by default the unit of the coordinates.
            The network and its results hold metres all the same.
        crs, geoid: as for `Network`. A table may set both, and DynAdjust's files and SINEX bring their own CRS.
        transform_frames: bring stations, baselines and positions from other reference frames into the network's.
            Otherwise they are taken as they are, with a warning.
        sinex_frame: the reference frame of the SINEX files, such as "ITRF2014", since they name none.
        columns: those of a point list that has no header, such as "id,north,east,height" or "PNEZD".
        control: a further file, or several, whose points are fixed.
        fix: the ids of points to fix at their given coordinates, or at those that a field file stores.
        sigmas: for field files, such as `{"direction": "3 arcsec", "distance": "1 mm + 1.5 ppm"}`. A number is in
            metres or radians. With the name "control", the fixed points are observed with that sigma instead.
        refraction: the coefficient for field files' zenith angles, by default 0.13. With 1, space is flat.
        average: False adjusts every pointing of a field file, and True averages the rounds of other files too.
        same: second names of points, such as `{"1087": "103"}` for a check shot 1087 to the point 103.
        ignore: lines to switch off, such as `[31, "40-45"]`, or `["job.gsi:31"]` where there are several files.
        marks: in levelling, the numbers that are one point wherever they recur, or True for all.
        station_code: the code of the GSI blocks that name a station, if it is not 2 or 21.

    Raises:
        InputError: with the file, the line and the cause.
    """
    if not paths:
        raise InputError("read needs at least one file")
    if output_unit is not None and spelled_unit(str(output_unit)) not in LENGTH_STYLES:
        raise InputError(f"output_unit must be one of {listing(LENGTH_STYLES)}, not {output_unit!r}")
    network = Network()
    opened: list[str] = []
    records = network._records
    with _collection_paused():
        controls = [path for path in several(control) if path not in paths]
        sources = _gathered([*paths, *controls], opened, records.warnings)
        field_options = checked_options(
            [source.file for source in sources if isinstance(source.format, FieldFormat)] or opened[: len(paths)],
            *(length_unit, control, fix, sigmas, refraction, average, same, ignore, marks, station_code),
        )
        options = {"angle_unit": angle_unit, "axes": axes, "length_unit": length_unit, "columns": columns}
        _read_into(network, sources, options, field_options, frame_options(crs, geoid, transform_frames, sinex_frame))
        if output_unit is not None:
            records.conventions.length_unit = spelled_unit(output_unit)
        for format in dict.fromkeys(source.format for source in sources):
            format.review(records)
        _warn_of_decimal_ids(records)
    # A copy of another file is not listed, but it is an input all the same.
    conventions = network._records.conventions
    copies = set(opened) - set(conventions.files)
    conventions.files = [input_name(file, *copies) for file in conventions.files]
    conventions.checksums = {source.file: hashlib.sha256(source.data).hexdigest() for source in sources}
    return network


def _read_into(
    network: Network,
    sources: list[Source],
    options: dict[str, Any],
    field_options: FieldOptions,
    on_earth: FrameOptions,
) -> None:
    collectors = {source.file: Collector(network, source.file) for source in sources}
    for collector in collectors.values():
        collector.conventions, collector.aliases = Conventions(), field_options.same
    books: list[FieldBook] = []

    def read_apart(some: list[Source]) -> Records:
        others = Network()
        _read_into(others, some, options, FieldOptions(), on_earth)
        return others._records

    def points_outside(format: Format) -> list[PointRecord]:
        rest = [own for own in sources if own.format is not format and not isinstance(own.format, FieldFormat)]
        return [point for point in read_apart(rest).points if point.declared]

    frames = Frames(on_earth, partial(read_apart, [source for source in sources if source.format is TABLES]))
    afterwards: list[Feed] = []

    feeds: dict[str, Feed] = {}
    for format in FORMATS:
        if own := [source for source in sources if source.format is format]:
            files = [(source.data, collectors[source.file]) for source in own]
            context = Context(
                **options,
                other_points=partial(points_outside, format),
                field_options=field_options,
                books=books,
                frames=frames,
                afterwards=afterwards,
            )
            feeds.update(zip((source.file for source in own), format.feeds(files, context), strict=True))
    for source in sources:
        collector, first_addition = collectors[source.file], len(network._records.additions)
        feeds[source.file]()
        collector.finish()
        _separate_sets(collector, first_addition, warn=not source.format.delimits_sets)
    is_field_work = any(book.set_ups or book.level_lines for book in books)
    has_defaults = is_field_work or any(source.format.has_default_sigmas for source in sources)
    if not has_defaults and (set(field_options.sigmas) - {"control"} or field_options.refraction is not None):
        raise InputError(
            "sigmas and refraction are options for field books, and there is none: give them in the tables"
        )
    by_file = {file: collector.conventions for file, collector in collectors.items()}
    frames.finish(network._records, by_file)
    for step in afterwards:
        step()
    _merge_conventions(network._records, by_file)
    if not books and (error := next(filter(None, (own.error_without_books for own in collectors.values())), None)):
        raise error
    if books or dataclasses.replace(field_options, length_unit=None) != FieldOptions():
        from geojax.formats.field.job import finish_job

        finish_job(network, list(collectors.values()), books, field_options)
    _merge_units(network._records, list(collectors.values()))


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


def _gathered(paths: Sequence[str | os.PathLike[str]], opened: list[str], warnings: list[str]) -> list[Source]:
    """The files in the order given, each followed by those that only it names. None is read twice."""

    def load(file: str) -> Source:
        opened.append(file)
        data = file_bytes(file)
        return Source(file, data, format_of(data, file))

    given: dict[bytes, Source] = {}
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"read takes paths, not {type(path).__name__}; for a list of them, write read(*paths)")
        source = load(os.fspath(path))
        first = given.setdefault(source.data, source)
        if first is not source:
            same = "is given twice" if first.file == source.file else f"has the same content as {first.file}"
            warnings.append(f"{source.file} {same}, and is read only once.")
    sources: dict[bytes, Source] = {}
    for source in given.values():
        sources[source.data] = source
        companions = source.format.companions(source, list(given.values()), load, warnings)
        sources |= {named.data: named for named in companions}
    return list(sources.values())


def _merge_conventions(records: Records, by_file: dict[str, Conventions]) -> None:
    """Give the network what its files agree on, and warn where they do not."""
    merged = records.conventions
    merged.files = list(by_file)
    merged.title = "\n".join(dict.fromkeys(own.title for own in by_file.values() if own.title))
    merged.pairs = list(dict.fromkeys(pair for own in by_file.values() for pair in own.pairs))
    with_angles = {int(rows.file) for batch, rows in records.additions if batch.kind.quantity == ANGLE}
    senses = {own.clockwise for file, own in by_file.items() if records.texts.get(file) in with_angles}
    merged.clockwise = any(senses) if senses else all(own.clockwise for own in by_file.values())
    if len(senses) > 1:
        records.warnings.append("The files differ in the sense of their angles. Each observation keeps its file's.")
    for name, (subject, outcome) in _SETTINGS.items():
        stated = {file: getattr(own, name) for file, own in by_file.items() if getattr(own, name) is not None}
        if len(set(stated.values())) > 1:
            each = listing(f"{value} in {file}" for file, value in stated.items())
            records.warnings.append(f"The files differ in {subject} ({each}), so {outcome}.")
        else:
            setattr(merged, name, next(iter(stated.values()), None))


def _merge_units(records: Records, collectors: list[Collector]) -> None:
    """The job's length unit is that of its coordinates. Where feet occur, warn of what may be in the wrong unit."""
    merged = records.conventions
    feet: dict[str, str] = {}
    bare: dict[str, str] = {}
    for collector in collectors:
        stated = collector.conventions.length_unit
        feet |= collector.usage.feet | ({stated: collector.file} if stated in FEET else {})
        bare |= collector.usage.bare
    # Other formats than tables are in metres, and do not say so.
    has_metres = any(point.declared and np.any(np.nan_to_num(point.coordinates)) for point in records.points)
    units = [own.usage.coordinates for own in collectors] + ["m" if has_metres else None]
    units += [*(own.conventions.length_unit for own in collectors), *feet]
    merged.length_unit = next(filter(None, units), None)
    merged.angle_unit = next(filter(None, (own.conventions.angle_unit for own in collectors)), None)
    if bare and merged.crs and not feet and (projection := projection_of(merged.crs)).unit != 1:
        records.warnings.append(
            f"The CRS counts in the unit {projection.unit_name}, but lengths with no unit were read as metres: "
            f"{listing(bare)}. Say what they are in, with --length-unit or the setting length_unit."
        )
    if merged.crs and (foot := projection_of(merged.crs).foot):
        for own in (own for own in collectors if own.usage.coordinates in FEET.keys() - {foot}):
            records.warnings.append(
                f"The coordinates of {own.file} were read in {own.usage.coordinates}, but the CRS counts in {foot}. "
                "The two feet differ by 2 ppm, which moves the network on the Earth by 2 feet for each million. If "
                f"they are the CRS's own coordinates, give them the unit {foot}, as with --length-unit {foot}."
            )
    if feet and bare:
        records.warnings.append(
            f"Some lengths are in feet, but those with no unit were read as metres: {listing(bare)} in "
            f"{listing(dict.fromkeys(bare.values()))}. Say what they are in, with --length-unit {next(iter(feet))} or "
            "m, or with the setting length_unit."
        )
    if len(feet) > 1:
        records.warnings.append(
            f"There are both international feet (ft, in {feet['ft']}) and US survey feet (usft, in {feet['usft']}). "
            "They differ by 2 ppm, which is feet in large coordinates. If one kind is meant, write it everywhere."
        )


def _warn_of_decimal_ids(records: Records) -> None:
    """A spreadsheet or pandas writes the id 101 as 101.0 in a column that has blanks."""
    pairs = []
    for point in records.points:
        if point.id.endswith("0") and (whole := _DECIMAL_ID.fullmatch(point.id)) and whole[1] in records.point_numbers:
            other = records.points[records.point_numbers[whole[1]]]
            pairs += [] if point.declared and other.declared else [f"{point.id!r} and {other.id!r}"]
    if pairs:
        records.warnings.append(
            f'Hint: ids that differ only by ".0" are two points: {listing(pairs, 3)}. If a spreadsheet added that, '
            "save the ids as text, and write them alike."
        )


def _separate_sets(collector: Collector, first_addition: int, *, warn: bool) -> None:
    """Give the file's sets their own unknowns, such as orientations, where an earlier file has the same name.

    A parameter that a point owns belongs to one set-up, and so to one file. One that the user named stays shared.
    The file's batches are those from `first_addition` on.
    """
    records, stations = collector.records, defaultdict(list)
    earlier = [batch.parameters.ravel() for batch, _ in records.additions[:first_addition]]
    for position in range(first_addition, len(records.additions)) if earlier else ():
        batch, rows = records.additions[position]
        kind, parameters = batch.kind, batch.parameters.copy()
        for argument, span in kind.parameter_spans:
            owner = kind.parameters[span.start].owner
            if not argument.is_of_a_setup:
                continue
            numbers, firsts, members = np.unique(parameters[:, span], axis=0, return_index=True, return_inverse=True)
            for entry in np.flatnonzero(np.isin(numbers[:, 0], np.concatenate(earlier))):
                name = records.parameters[numbers[entry, 0]].name
                station = records.points[batch.points[firsts[entry], owner]].id
                if name is not None and name.startswith(kind.parameter_name(argument, station)):
                    name = f"{name.removesuffix(argument.shape.names('')[0])} ({collector.file})"
                    numbers[entry] = records.entry_numbers(name, argument.shape, argument.quantity)
                    stations[kind.name, argument.name].append(station)
            parameters[:, span] = numbers[members.ravel()]
        records.additions[position] = dataclasses.replace(batch, parameters=parameters), rows
    for (type_name, unknown), ids in stations.items() if warn else ():
        text = f"another file also has {type_name}s at {listing(ids)}; these here get their own {unknown}"
        collector.warn(None, f"{text}. If they are one set, put them in one file.")
