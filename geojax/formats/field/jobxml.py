"""Trimble's JobXML, in metres and decimal degrees. Its records refer to each other by id, whatever their order."""

import math
from dataclasses import dataclass, field

from geojax.errors import InputError
from geojax.formats.field.book import FieldBook, SetUp
from geojax.formats.field.options import is_named
from geojax.formats.field.values import number
from geojax.formats.text import xml_text
from geojax.formats.xml_parser import XmlParser
from geojax.units import DEG, PPM

_PLAIN = ("DirectReading", "AverageMeasurements", "AngleOnly", "HorizontalAngleOnly")
_SIGMAS = {  # each element, with its unit
    "direction": ("HorizontalAnglePrecision", DEG),
    "zenith_angle": ("VerticalAnglePrecision", DEG),
    "distance": ("EDMPrecision", 1.0),
    "distance_ppm": ("EDMppm", PPM),
    "instrument_centring": ("CenteringError", 1.0),
    "target_centring": ("BacksightCenteringError", 1.0),
}
_SHOWN = {"USSurveyFeet": "usft", "InternationalFeet": "ft", "DMSDegrees": "dms", "DecimalDegrees": "deg"}
_DEEPEST = 32  # elements; real files have about eight


@dataclass(eq=False)
class _Record:
    tag: str = ""
    line: int = 0
    id: str = ""
    texts: dict[str, str] = field(default_factory=dict)  # by path, such as "Circle/Face", two levels deep

    def __getitem__(self, path: str) -> str:
        return self.texts.get(path, "").strip()

    def number(self, path: str, size: float = 1.0) -> float | None:
        try:
            return number(self[path], size)
        except InputError as error:
            raise InputError(f"{path} of the {self.tag} in line {self.line}: {error}") from None


def _records(book: FieldBook) -> list[_Record]:
    """The children of `FieldBook` and `Reductions`."""
    text, guess = xml_text(book.data, book.file)
    if guess:
        book.collector.warn(None, guess)
    parser, records = XmlParser(book.file), [_Record()]
    path: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        path.append(tag)
        if len(path) > _DEEPEST:
            raise parser.error(f"elements are nested deeper than the limit of {_DEEPEST}")
        if len(path) == 3:
            records.append(_Record(tag if path[1] != "Environment" else "", parser.line, attributes.get("ID", "")))
        elif 3 < len(path) <= 5:
            records[-1].texts["/".join(path[3:])] = ""

    def characters(data: str) -> None:
        if 3 < len(path) <= 5 and not data.isspace():
            records[-1].texts["/".join(path[3:])] += data

    parser.parse(text, start, lambda _: path.pop(), characters)
    return records


def read(book: FieldBook) -> None:
    """Book the pointings, the coordinates and the azimuths."""
    records = _records(book)
    job = _Job(book, records)
    for record in records:
        with book.at(record.line):
            if record.tag == "UnitsRecord":
                book.length_unit = _SHOWN.get(record["DistanceUnits"], "m")
                book.angle_unit = _SHOWN.get(record["AngleUnits"], "gon")
            elif record["Deleted"] == "true":
                book.warn("this record was deleted in the controller, and was left out.")
            elif record.tag in ("PointRecord", "Point"):
                job.take(record)
    if not book.set_ups and not any(is_named(book.file, name) for name in book.options.control):
        cause = "this JobXML file has no station and no pointing. GNSS records are not read: export them as a table"
        raise book.collector.error(None, cause)


class _Job:
    def __init__(self, book: FieldBook, records: list[_Record]) -> None:
        self.book, self.set_ups = book, dict[tuple[str, str], SetUp]()
        self.by_id: dict[tuple[str, str], _Record] = {}
        self.is_north_east = True
        for record in records:
            earlier = self.by_id.get((record.tag, record.id))
            if record.tag == "TargetRecord" and earlier and earlier.texts != record.texts:
                book.warn("this target's record stands twice, with different values. The last one holds.", record.line)
            self.by_id[record.tag, record.id] = record
            is_usual = record["SouthAzimuth"] != "true" and record["GridOrientation"] in ("", "IncreasingNorthEast")
            if record.tag == "CorrectionsRecord" and not is_usual:
                book.warn("the axes are not north and east, so its coordinates and azimuths are not used.", record.line)
                self.is_north_east = False

    def referred(self, record: _Record, kind: str, element: str = "") -> _Record:
        """The record whose id this one has; an empty one if it has none."""
        if not (id := record[element or f"{kind}ID"]):
            return _Record()
        if (f"{kind}Record", id) not in self.by_id:
            raise InputError(f"there is no {kind}Record with the ID {id[:20]!r}")
        return self.by_id[f"{kind}Record", id]

    def take(self, record: _Record) -> None:
        book, name = self.book, record["Name"]
        if "Circle" in record.texts and record["Method"] in _PLAIN:
            self._pointing(record)
        elif "Circle" in record.texts:
            book.warn("this point was not aimed at itself, as in an offset shot, and was left out.")
        elif "Grid" in record.texts:
            east, north, height = (record.number(f"Grid/{axis}") for axis in ("East", "North", "Elevation"))
            is_derived = record.tag == "Point" or record["Classification"] in ("Averaged", "Adjusted")
            if self.is_north_east:
                book.stored(name, east, north, height, is_derived=is_derived, code=record["Code"])
        elif record["Method"] == "AzimuthOnly" and (azimuth := record.number("Azimuth", DEG)) is not None:
            if self.is_north_east:
                book.azimuth(record["SourcePoint"], name, azimuth)
        elif "MTA" not in record.texts and record.tag == "PointRecord":
            book.warn("this point has no pointing and no grid coordinates, as one by GNSS, and was left out.")

    def _pointing(self, record: _Record) -> None:
        book, station, target = self.book, self.referred(record, "Station"), self.referred(record, "Target")
        if not station.tag:
            raise InputError("the pointing has no StationID")
        instrument, orientation = self.referred(station, "Instrument"), self.referred(record, "BackBearing")
        if (station.id, orientation.id) not in self.set_ups:
            self.set_ups[station.id, orientation.id] = self._set_up(station, orientation, instrument)
        if slope := record.number("Circle/EDMDistance"):
            if not target.tag:
                raise InputError("the distance has no TargetID, and so no prism constant")
            ppm = _ppm(record, self.referred(station, "Atmosphere"), instrument)
            slope = (slope + (target.number("PrismConstant") or 0.0)) * (1 + ppm * PPM)
        book.instrument_height = station.number("TheodoliteHeight") or 0.0
        book.target_height = target.number("TargetHeight") or 0.0
        horizontal, zenith = (record.number(f"Circle/{name}Circle", DEG) for name in ("Horizontal", "Vertical"))
        face, set_up = 2 if record["Circle/Face"] == "Face2" else 1, self.set_ups[station.id, orientation.id]
        book.pointing(record["Name"], horizontal, zenith, slope, face=face, code=record["Code"], set_up=set_up)

    def _set_up(self, station: _Record, orientation: _Record, instrument: _Record) -> SetUp:
        book, line = self.book, self.book.line
        is_first = all(id != station.id for id, _ in self.set_ups)
        set_up = book.at(station.line if is_first else orientation.line or line).set_up(station["StationName"])
        set_up.sigmas = {name: sigma for name, own in _SIGMAS.items() if (sigma := instrument.number(*own) or 0) > 0}
        book.at(orientation.line)
        if (reading := orientation.number("Face1HorizontalCircle", DEG)) is not None:
            azimuth = (reading + (orientation.number("OrientationCorrection", DEG) or 0.0)) % math.tau
            book.backsight(orientation["BackSight"], reading, azimuth if self.is_north_east else None)
        book.at(line)
        return set_up


def _ppm(pointing: _Record, atmosphere: _Record, instrument: _Record) -> float:
    """The atmospheric correction: the station's, unless the pointing has weather of its own."""
    if atmosphere["ApplyPPMToRawDistances"] == "false":
        return 0.0
    weather = pressure, temperature = pointing.number("Pressure"), pointing.number("Temperature")
    index, wavelength = instrument.number("RefractiveIndex"), instrument.number("CarrierWavelength")
    is_own = weather != (atmosphere.number("Pressure"), atmosphere.number("Temperature"))
    if is_own and index and wavelength and pressure and temperature is not None and temperature > -100:
        return index - wavelength * pressure / (273.16 + temperature)
    return atmosphere.number("PPM") or 0.0
