"""Finds the fields of DynaML, and refuses what the format does not have. No entity is expanded, nothing fetched."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from geojax.errors import listing
from geojax.formats.collector import Collector
from geojax.formats.dynadjust import records
from geojax.formats.dynadjust.records import Content, Field, Member
from geojax.formats.text import xml_text
from geojax.formats.xml_parser import XmlParser

_TRIANGLE = ("SigmaXX", "SigmaXY", "SigmaYY", "SigmaXZ", "SigmaYZ", "SigmaZZ")
_BLOCK = tuple(f"m{row}{column}" for row in "123" for column in "123")
_FACTORS = ("Vscale", "Pscale", "Lscale", "Hscale")
_STATIONS = ("First", "Second", "Third")
_NOTES = ("Source", "Epoch", "ReferenceFrame", "MeasurementID", "ClusterID")
_CHILDREN = {
    "": ("DnaXmlFormat",),
    "DnaXmlFormat": ("DnaStation", "DnaMeasurement"),
    "DnaStation": ("Name", "Constraints", "Type", "StationCoord", "Description"),
    "StationCoord": ("Name", "XAxis", "YAxis", "Height", "HemisphereZone"),
    "DnaMeasurement": (
        *("Type", "Ignore", *_STATIONS, "Value", "StdDev", "InstHeight", "TargHeight", "Total", "Directions"),
        *(*_FACTORS, "Coords", "GPSBaseline", "Clusterpoint", *_NOTES),
    ),
    "Directions": ("Ignore", "Target", "Value", "StdDev", "MeasurementID"),
    "GPSBaseline": ("X", "Y", "Z", *_TRIANGLE, "GPSCovariance", "MeasurementID"),
    "Clusterpoint": ("X", "Y", "Z", *_TRIANGLE, "PointCovariance", "MeasurementID"),
    "GPSCovariance": _BLOCK,
    "PointCovariance": _BLOCK,
}


@dataclass
class _Element:
    collector: Collector
    tag: str
    line: int
    attributes: dict[str, str]
    text: list[str] = field(default_factory=list)
    children: list["_Element"] = field(default_factory=list)

    def every(self, tag: str) -> list["_Element"]:
        return [child for child in self.children if child.tag == tag]

    def one(self, tag: str) -> "_Element":
        """The child with this tag, or an empty one."""
        first, *others = self.every(tag) or [_Element(self.collector, tag, self.line, {})]
        if others:
            raise self.collector.error(others[0].line, f"<{tag}> is given twice in <{self.tag}>: remove one")
        return first

    def __getitem__(self, tag: str) -> Field:
        child = self.one(tag)
        return Field(unicodedata.normalize("NFC", "".join(child.text).strip()), self.collector, child.line, f"<{tag}>")

    def check_count(self, tag: str, count: int) -> None:
        if (found := len(self.every(tag))) != count:
            raise self.collector.error(self.line, f"this <{self.tag}> needs {count} of <{tag}>, but has {found}")


def parse_dynaml(data: bytes, collector: Collector) -> Content:
    """A station file, a measurement file, or both in one."""
    text, guess = xml_text(data, collector.file)
    if guess:
        collector.warn(None, guess)
    text, content = text.replace("\xa0", " "), Content(collector)

    def take(root: _Element, record: _Element | None) -> None:
        if record is None:
            stated = (root.attributes.get("referenceframe", ""), root.attributes.get("epoch") or "01.01.2020")
            frame, epoch = (Field(own.strip(), collector, root.line, f"<{root.tag}>") for own in stated)
            content.label = records.label_of(frame, epoch)
        elif record.tag == "DnaStation":
            content.stations.append(_station(record))
        elif (letter := records.letter_of(record["Type"])) in records.CLUSTERS:
            _add_cluster(letter, record, content)
        else:
            _add_measurement(letter, record, content)

    _parse(text, collector, take)
    return content


def _parse(text: str, collector: Collector, take: Callable[[_Element, _Element | None], None]) -> None:
    """Pass on the root when it opens, and then each of its children. The grammar allows no deep nesting."""
    parser = XmlParser(collector.file)
    open_elements = [_Element(collector, "", 0, {})]

    def start(tag: str, attributes: dict[str, str]) -> None:
        parent, line = open_elements[-1], parser.line
        if tag not in (allowed := _CHILDREN.get(parent.tag, ())):
            cure = f"use {listing(allowed, None)}" if allowed else "remove it"
            raise collector.error(line, f"DynaML has no <{tag[:40]}> inside <{parent.tag}>: {cure}")
        open_elements.append(_Element(collector, tag, line, attributes))
        if len(open_elements) == 2:
            take(open_elements[1], None)

    def end(_: str) -> None:
        element = open_elements.pop()
        if len(open_elements) == 2:
            take(open_elements[1], element)
        else:
            open_elements[-1].children.append(element)

    def characters(data: str) -> None:
        if open_elements[-1].tag not in _CHILDREN:
            open_elements[-1].text.append(data)
        elif not data.isspace():
            cause = f"the text {data.strip()[:40]!r} stands outside any element that takes text: remove it"
            raise parser.error(cause, data.lstrip().count("\n"))

    parser.parse(text, start, end, characters)


def _station(record: _Element) -> records.Station:
    name, place = record["Name"], record.one("StationCoord")
    if place["Name"].text not in ("", name.text):
        raise place["Name"].misfit(f"the station's name {name.text[:40]!r}")
    coordinates = [place[tag] for tag in ("XAxis", "YAxis", "Height")]
    station = records.station_of(name, record["Constraints"], record["Type"], coordinates, place["HemisphereZone"])
    return replace(station, description=record["Description"].text)


def _add_measurement(letter: str, record: _Element, content: Content) -> None:
    is_used, first = not record["Ignore"].text, record["First"]
    total = record["Total"].whole("the number of further directions", 0, 10**9) if letter == "D" else 0
    for tag, count in (("Directions", total), ("GPSBaseline", 0), ("Clusterpoint", 0)):
        record.check_count(tag, count)
    heights = [record["InstHeight"], record["TargHeight"]] if letter in records.WITH_HEIGHTS else []
    parts = [(record, [record[tag] for tag in _STATIONS])]
    parts += [(further, [first, further["Target"]]) for further in record.every("Directions")]
    found = []
    for part, stations in parts:
        with content.excused(use := is_used and not part["Ignore"].text):
            found.append(records.measurement_of(letter, stations, part["Value"], part["StdDev"], use, heights))
    content.measurements += [found] if letter == "D" else found


def _add_cluster(letter: str, record: _Element, content: Content) -> None:
    tag, block_tag = ("Clusterpoint", "PointCovariance") if letter == "Y" else ("GPSBaseline", "GPSCovariance")
    count = records.member_count(letter, record["Total"])
    for counted in ("First", tag):
        record.check_count(counted, count)
    # The members are siblings in sequence: each one's names come before its numbers.
    members: list[Member] = []
    names = _Element(record.collector, record.tag, record.line, {})
    for child in record.children:
        if child.tag in _STATIONS:
            names.children.append(child)
        elif child.tag == tag:
            child.check_count(block_tag, count - len(members) - 1)
            blocks = [block[entry] for block in child.every(block_tag) for entry in _BLOCK]
            value, triangle = ([child[entry] for entry in tags] for tags in ("XYZ", _TRIANGLE))
            members.append(Member([names[entry] for entry in _STATIONS], value, triangle, blocks))
            names.children = []
    with content.excused(is_used := not record["Ignore"].text):
        label = records.label_of(record["ReferenceFrame"], record["Epoch"], content.label)
        factors = [record[factor] for factor in _FACTORS]
        content.measurements.append(records.cluster_of(letter, members, record["Coords"], factors, label, is_used))
