"""Finds the fields of DNA files and of geoid files in their fixed columns, which count from 1."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from geojax.errors import InputError
from geojax.formats.collector import Collector
from geojax.formats.dynadjust import DNA, GEOID, OLD_STATIONS, records
from geojax.formats.dynadjust.records import Content, Field, Measurement, Member
from geojax.formats.text import decoded
from geojax.units import ARCSEC

Span = tuple[int, int]


@dataclass(frozen=True)
class _Layout:
    """The first and the last column of each field."""

    station: tuple[Span, Span, Span]  # name, letters, type
    coordinates: tuple[Span, Span, Span]
    zone: Span
    stations: tuple[Span, Span, Span]
    length: Span
    angle: tuple[Span, Span, Span]
    sigma: Span
    heights: tuple[Span, Span, Span]  # the instrument's, the target's, and the gap behind them
    gnss: tuple[Span, Span, Span, Span]  # the value, and three covariances
    factors: tuple[Span, Span, Span, Span]
    label: tuple[Span, Span]


_LATEST = _Layout(
    station=((1, 20), (21, 23), (24, 27)),
    coordinates=((28, 47), (48, 67), (68, 87)),
    zone=(88, 91),
    stations=((3, 22), (23, 42), (43, 62)),
    length=(63, 76),
    angle=((77, 80), (81, 82), (83, 90)),
    sigma=(91, 99),
    heights=((100, 106), (107, 113), (114, 122)),
    gnss=((63, 82), (83, 102), (103, 122), (123, 142)),
    factors=((63, 72), (73, 82), (83, 92), (93, 102)),
    label=((103, 122), (123, 142)),
)
_LAYOUTS = {
    "3.01": _LATEST,
    "3.00": replace(
        _LATEST,
        coordinates=((28, 41), (42, 55), (56, 69)),
        zone=(70, 73),
        heights=((100, 106), (107, 113), (114, 118)),
        gnss=((63, 76), (77, 90), (91, 104), (105, 118)),
        factors=((63, 69), (70, 76), (77, 83), (84, 90)),
        label=((91, 104), (105, 118)),
    ),
    "1.00": _Layout(
        station=((1, 10), (11, 13), (14, 17)),
        coordinates=((18, 31), (32, 45), (46, 59)),
        zone=(60, 63),
        stations=((3, 12), (13, 22), (23, 32)),
        length=(33, 46),
        angle=((47, 50), (51, 54), (55, 60)),
        sigma=(61, 69),
        heights=((70, 76), (77, 83), (84, 83)),
        gnss=((33, 46), (47, 57), (58, 68), (69, 79)),
        factors=((33, 46), (47, 57), (58, 68), (69, 79)),
        label=((80, 89), (90, 99)),
    ),
}
_MOST_DIRECTIONS = 100_000


@dataclass(frozen=True)
class _Line:
    collector: Collector
    number: int
    text: str
    counts_bytes: bool  # the text then has one character for each byte of UTF-8

    def __getitem__(self, span: Span) -> Field:
        first, last = span
        text = self.text[first - 1 : last].strip(" ")
        text = text.encode("latin-1").decode(errors="replace") if self.counts_bytes else text
        where = f"column {first}" if first == last else f"columns {first}-{last}"
        return Field(text, self.collector, self.number, where)

    def name(self, span: Span) -> Field:
        """Behind a name and its blanks, the start of the next field shows that the line has slid to the left."""
        if len(self.text) >= span[1] and re.search(r"\S {3,}\S{1,3}$", self.text[span[0] - 1 : span[1]]):
            raise self[span].misfit("one name, and the next field in its own columns,")
        return self[span]

    def check_blank(self, span: Span) -> None:
        """A number that has slid out of its field loses digits, and is still a number."""
        if (stray := self[span]).text:
            raise stray.error(
                f"{stray.where} must be blank here, but hold {stray.text[:40]!r}: check the line's columns"
            )

    def is_used(self) -> bool:
        if self[2, 2].text not in ("", "*"):
            raise self[2, 2].misfit("a blank, or * to ignore the measurement,")
        return not self[2, 2].text


def parse_dna(data: bytes, collector: Collector, kind: str) -> Content:
    """A file of the kind that `kind_of` tells."""
    text, guess = decoded(data, collector.file)
    if guess:
        collector.warn(None, guess)
    text, known = text.replace("\xa0", " "), len(collector.records.warnings)
    try:
        return _parsed(text, collector, kind, counts_bytes=False)
    except InputError:
        # An editor lines the columns up by characters, but DynAdjust does by bytes.
        del collector.records.warnings[known:]
        with suppress(InputError):
            if not text.isascii():
                return _parsed(text.encode().decode("latin-1"), collector, kind, counts_bytes=True)
        raise


def _parsed(text: str, collector: Collector, kind: str, counts_bytes: bool) -> Content:
    def lines_from(first: int) -> Iterator[_Line]:
        for number, line in enumerate(text.split("\n")[first - 1 :], first):
            if line.strip() and not line.startswith("*"):
                if "\t" in line.rstrip():
                    raise collector.error(number, "the line has a tab, but DynAdjust's columns are fixed: use blanks")
                yield _Line(collector, number, line.rstrip(" \t"), counts_bytes)

    if kind == GEOID:
        if re.fullmatch(r"\S.{39}( *[-+]?\d*\.\d+){3} *", text.partition("\n")[0]):
            raise collector.error(
                1, "this looks like a station, but line 1 is the title: put '# DNA geoid file.' above"
            )
        return _geoid(lines_from(2), collector)
    lines, blank = lines_from(1), Field("", collector, 1, "")
    layout, label = _LAYOUTS["1.00"], records.label_of(blank, blank)
    if kind == DNA:
        header = next(lines, _Line(collector, 1, "", False))
        if header[1, 6].text != "!#=DNA":
            raise blank.error("the columns are those of DNA 3: make '!#=DNA 3.01 STN' or '!#=DNA 3.01 MSR' line 1")
        if header[7, 12].text not in _LAYOUTS:
            raise header[7, 12].misfit("one of the versions 3.01, 3.00 and 1.00")
        if (kind := header[13, 15].text.upper()) not in ("STN", "MSR"):
            raise header[13, 15].misfit("STN, MSR or GEO")
        layout, label = _LAYOUTS[header[7, 12].text], records.label_of(header[30, 43], header[44, 57])
    content = Content(collector, label)
    for line in lines:
        if line.text.startswith("!#=DNA"):
            raise collector.error(line.number, "a second header starts here: save each part as a file of its own")
        if kind == OLD_STATIONS:
            content.stations.append(_station(line, layout))
        elif (letter := records.letter_of(line[1, 1])) in records.CLUSTERS:
            _add_cluster(letter, line, lines, layout, content)
        elif letter == "D":
            _add_set(line, lines, layout, content)
        else:
            with content.excused(line.is_used()):
                content.measurements.append(_measurement(letter, line, list(map(line.name, layout.stations)), layout))
    return content


def _geoid(lines: Iterator[_Line], collector: Collector) -> Content:
    content = Content(collector)
    for line in lines:
        spans = (51, 69), (70, max(70, len(line.text)))
        xi, eta = (
            line[span].number("the deflection") * ARCSEC if line[spans[0][0], 999].text else None for span in spans
        )
        content.geoid.append((line.number, line.name((1, 40)).name(), line[41, 50].number("the geoid height"), xi, eta))
    return content


def _station(line: _Line, layout: _Layout) -> records.Station:
    name, letters, kind = layout.station
    in_place = line[letters]._replace(text=line.text[letters[0] - 1 : letters[1]])
    coordinates = [line[span] for span in layout.coordinates]
    station = records.station_of(line.name(name), in_place, line[kind], coordinates, line[layout.zone])
    return replace(station, description=line.text[layout.zone[1] :].strip())


def _measurement(letter: str, line: _Line, stations: list[Field], layout: _Layout, in_use: bool = True) -> Measurement:
    is_packed = letter in records.LATITUDES + records.LONGITUDES
    is_spread = letter in records.ANGLES or (is_packed and not line[layout.length].text)
    line.check_blank(layout.length if is_spread else (layout.angle[0][0], layout.angle[2][1]))
    value = partial(_angle, line, layout) if is_spread else line[layout.length]
    if letter not in records.WITH_HEIGHTS:
        line.check_blank((layout.sigma[1] + 1,) * 2)
    heights = _heights(line, layout) if letter in records.WITH_HEIGHTS else ()
    return records.measurement_of(letter, stations, value, line[layout.sigma], in_use and line.is_used(), heights)


def _angle(line: _Line, layout: _Layout) -> float:
    degrees, minutes, seconds = (line[span] for span in layout.angle)
    size = degrees._replace(text=re.sub("^[+-]", "", degrees.text)).whole("the degrees", 0, 360)
    parts = size, minutes.whole("the minutes", 0, 59), seconds.number("the seconds")
    if math.isnan(angle := records.sexagesimal(degrees.text.startswith("-"), *parts)):
        raise seconds.misfit("a number of seconds below 60")
    return angle


def _heights(line: _Line, layout: _Layout) -> list[Field]:
    """Some published files have them one column too far right, so blanks part them unless both fill their fields."""
    first, second = (line[span] for span in layout.heights[:2])
    start, middle, end = layout.heights[0][0], layout.heights[0][1], layout.heights[2][1]
    words = list(re.finditer(r"\S+", line.text[start - 1 : end]))
    if len(words) == 1 and (words[0][0].count(".") == 2 or "-" in words[0][0][1:]):
        line.check_blank(layout.heights[2])
        return [first, second]
    if len(words) > 2:
        raise line[start, end].misfit("the instrument's height and the target's")
    texts = [word[0] for word in words]
    is_target_alone = len(words) == 1 and start + words[0].start() > middle
    texts = ["", *texts] if is_target_alone else [*texts, "", ""]
    return [first._replace(text=texts[0]), second._replace(text=texts[1])]


def _following(lines: Iterator[_Line], header: _Line, letter: str, expected: str) -> _Line:
    """The next line of a record, which starts with this letter, or with none."""
    line = next(lines, None)
    if line is None:
        raise header.collector.error(header.number, f"the file ends before {expected} of this record: it is cut off")
    if line[1, 1].text.upper() != letter:
        cause = f"the record of line {header.number} needs {expected} here: check its count and its lines"
        raise header.collector.error(line.number, cause)
    return line


def _add_set(header: _Line, lines: Iterator[_Line], layout: _Layout, content: Content) -> None:
    station, target, total = map(header.name, layout.stations)
    readings = [(header, target)]
    for _ in range(total.whole("the number of further directions", 0, _MOST_DIRECTIONS)):
        line = _following(lines, header, "D", "a further direction")
        for span, first in zip(layout.stations, (station, target), strict=False):
            if line[span].text != first.text:
                line.check_blank(span)
        readings.append((line, line.name(layout.stations[2])))
    directions = []
    for line, target in readings:
        with content.excused(header.is_used() and line.is_used()):
            directions.append(_measurement("D", line, [station, target], layout, header.is_used()))
    content.measurements.append(directions)


def _add_cluster(letter: str, header: _Line, lines: Iterator[_Line], layout: _Layout, content: Content) -> None:
    def numbers() -> list[Field]:
        line = _following(lines, header, "", "a line of numbers")
        line.check_blank((3, layout.gnss[0][0] - 1))
        return [line[span] for span in layout.gnss]

    def without(fields: list[Field], spare: list[Field]) -> list[Field]:
        if stray := next((field for field in spare if field.text), None):
            raise stray.error(
                f"{stray.where} must be blank here: check the lines of the record of line {header.number}"
            )
        return fields

    members: list[Member] = []
    count = records.member_count(letter, header[layout.stations[2]])
    for later in reversed(range(count)):
        line = _following(lines, header, letter, "a further member") if members else header
        stations = [line.name(span) for span in layout.stations[: records.STATION_COUNTS[letter]]]
        rows = [numbers() for _ in range(3)]
        triangle = [field for size, row in enumerate(rows, 2) for field in without(row[1:size], row[size:])]
        blocks = [field for row in (numbers() for _ in range(3 * later)) for field in without(row[1:], row[:1])]
        members.append(Member(stations, [row[0] for row in rows], triangle, blocks))
    with content.excused(header.is_used()):
        label = records.label_of(header[layout.label[0]], header[layout.label[1]], content.label)
        factors, kind = [header[span] for span in layout.factors], header[layout.stations[1]]
        content.measurements.append(records.cluster_of(letter, members, kind, factors, label, header.is_used()))
