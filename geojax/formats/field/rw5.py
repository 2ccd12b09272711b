"""Carlson's and TDS's RW5. A record is a type and fields between commas, each behind a tag of two characters."""

import math
import re

from geojax.errors import InputError
from geojax.formats.field.book import FieldBook, Pointing, SetUp
from geojax.formats.field.values import angle, number
from geojax.units import LENGTH_UNITS

_POINTINGS = ("SS", "TR", "BD", "BR", "FD", "FR", "RB", "RF")
_GNSS = ("GPS", "BP", "GS", "G0", "G1", "G2", "G3", "G4")
_SIGHT = {"AR", "CR", "AZ", "BR", "AL", "DR", "DL", "ZE", "VA", "CE", "SD", "HD"}
_RESECTED = re.compile(r"--\s*Reading\s*\d+\s*\([DR]\)\s*:(.*?)(?:--.*?(,HR[^,]*)?)?$")
_BEARING = re.compile(r"([NS])\s*([\d.]+)\s*([EW])")

Fields = dict[str, str]


def read(book: FieldBook) -> None:
    """Book every record. Comments hold means and disabled records, and count only for a resection and the units."""
    reader, lines = _Reader(book), [(line, text.strip()) for line, text in book.lines()]
    has_mode = any(text.startswith("MO,") for _, text in lines)
    for line, text in lines:
        with book.at(line):
            if resected := _RESECTED.match(text):
                reader.resection(_fields(resected[1] + (resected[2] or "")))
            elif text.startswith("--MO,") and not has_mode:
                book.warn("the record of the units is a comment, and is taken for want of another.")
                reader.mode(_fields(text[5:]))
            elif not text.startswith("--"):
                kind, _, rest = text.partition(",")
                reader.take(kind.strip(), _fields(rest))


def _fields(text: str) -> Fields:
    """By their tags. The description runs to the line's end, commas and all."""
    tagged, _, description = f",{text}".partition(",--")
    parts = [re.sub(r"^([NE])(?=[-\d.])", r"\1 ", part.lstrip()) for part in tagged.split(",") if part.strip()]
    return {part[:2].strip(): part[2:].strip() for part in parts} | {"--": description}


class _Reader:
    def __init__(self, book: FieldBook) -> None:
        self.book, self.unit, self.zero = book, book.options.length_unit, 0.0
        book.angle_unit, book.length_unit = "dms", self.unit or "m"
        self.set_up: SetUp | None = None
        self.circle = 0.0  # the reading to the backsight
        self.turn: float | None = None  # an azimuth less its reading
        self.marks: dict[str, str] = {}  # the id of a backsight that is only an azimuth
        self.resected: list[Pointing] = []  # they wait for their station's name and height
        self.unnamed: SetUp | None = None

    def length(self, fields: Fields, tag: str) -> float | None:
        if fields.get(tag) and self.unit is None:
            raise InputError("no MO record gives the unit of the lengths: name it with --length-unit")
        return number(fields.get(tag, ""), LENGTH_UNITS[self.unit or "m"])

    def angle(self, fields: Fields, tag: str) -> float | None:
        return angle(fields.get(tag, ""), self.book.angle_unit)

    def mode(self, fields: Fields) -> None:
        choices = {"UN": ("ft", "m", "usft"), "AU": ("dms", "gon"), "AD": (0.0, math.pi)}
        chosen: dict = {}
        for tag, values in choices.items():
            if (text := fields.get(tag, "" if tag == "UN" else "0")) not in map(str, range(len(values))):
                raise InputError(f"{tag} is a digit from 0 to {len(values) - 1}, not {text[:20]!r}")
            chosen[tag] = values[int(text)]
        self.unit = self.book.length_unit = chosen["UN"]
        self.book.angle_unit, self.zero = chosen["AU"], chosen["AD"]
        if number(fields.get("EO", "")):
            self.book.unconfirmed("the readings already hold the offset of the distance meter")

    def take(self, kind: str, fields: Fields) -> None:
        book = self.book
        if kind == "MO":
            self.mode(fields)
        elif kind in ("SP", "AP"):
            self._stored(fields.get("PN", ""), fields, kind == "AP")
        elif kind == "OC":
            self._occupy(fields)
        elif kind == "LS":
            self._heights(fields)
        elif kind == "BK":
            self._backsight(fields)
        elif kind in _POINTINGS:
            self._at_station(fields)
            self.resected = []
            self._pointing(fields.get("FP", fields.get("BP")), fields, 2 if kind in ("BR", "FR") else None)
        elif kind == "RS":
            self.resection(fields)
        elif kind in ("RD", "MD"):
            book.unconfirmed("the pointing after these repeats, which name no target, holds their mean")
        elif kind == "OF":
            book.unconfirmed("the pointing beside this offset shot is constructed to the point itself")
        elif kind in _GNSS or kind == "SK":
            book.warn("records of GNSS and of setting out are not read, and were left out.")
        elif fields.keys() & (_SIGHT | {"HI", "HR", "BC", "UN", "OP"}):
            raise InputError(f"the record {kind[:20]!r} is not understood, and has readings or settings")
        elif kind != "JB":
            book.warn("this kind of record is not known. It has no readings, and was passed over.")

    def _stored(self, name: str, fields: Fields, is_derived: bool) -> None:
        east, north, height = (self.length(fields, tag) for tag in ("E", "N", "EL"))
        self.book.stored(name, east, north, height, is_derived=is_derived, code=fields["--"])

    def _occupy(self, fields: Fields) -> None:
        name = fields.get("OP", "")
        if self.unnamed:
            self.unnamed.station, self.unnamed = name, None
        self._stored(name, fields, True)
        self._orient(name)

    def _orient(self, station: str) -> None:
        self.set_up, self.circle, self.turn, self.marks = self.book.set_up(station), 0.0, None, {}

    def _at_station(self, fields: Fields) -> None:
        if self.set_up is None or fields.get("OP", self.set_up.station) != self.set_up.station:
            self.book.warn("no OC record sets up on this station, so it keeps the last instrument height.")
            self._orient(fields.get("OP", ""))

    def _heights(self, fields: Fields) -> None:
        if others := fields.keys() - {"HI", "HR", "--"}:
            raise InputError(f"LS has the heights HI and HR, not {min(others)!r}")
        if (height := self.length(fields, "HI")) is not None:
            self.book.instrument_height = height
            for pointing in self.resected:
                pointing.instrument_height = height
        if (height := self.length(fields, "HR")) is not None:
            self.book.target_height = height

    def _backsight(self, fields: Fields) -> None:
        book, target, azimuth = self.book, fields.get("BP", ""), self.angle(fields, "BS")
        self._at_station(fields)
        if self.set_up and self.set_up.pointings:
            self._orient(self.set_up.station)
        if target in ("", "0") and all(point.id != target for point in book.stored_points):
            self.marks = {target: book.new_id("backsight", book.line)}
        self.circle = self.angle(fields, "BC") or 0.0
        azimuth = None if azimuth is None else azimuth + self.zero
        self.turn = None if azimuth is None else azimuth - self.circle
        book.backsight(self.marks.get(target, target), self.angle(fields, "BC"), azimuth)

    def resection(self, fields: Fields) -> None:
        """Its pointings come before the station's name, and on a circle of their own."""
        if self.unnamed is None:
            self._orient("")
            self.unnamed, self.resected = self.set_up, []
        pointing = self._pointing(fields.get("FP", fields.get("PN")), fields, None)
        self.resected += [pointing] if pointing else []

    def _pointing(self, target: str | None, fields: Fields, face: int | None) -> Pointing | None:
        book, zenith = self.book, self.angle(fields, "ZE")
        if zenith is not None and not 0 <= zenith <= math.tau:
            book.warn("the zenith reading is not between 0 and a full turn: the fields have slipped. It was left out.")
            return None
        if (others := fields.keys() - _SIGHT - {"OP", "FP", "BP", "PN", "HR", "--"}) or target is None:
            raise InputError(f"the field {min(others)!r} is not understood" if others else "the target FP is missing")
        slope, level, rise = (self.length(fields, tag) for tag in ("SD", "HD", "CE"))
        if (elevation := self.angle(fields, "VA")) is not None:
            zenith = (math.pi / 2 - elevation) % math.tau
        if rise is not None and zenith is None and (slope or level):
            zenith = math.atan2(level or math.sqrt(max((slope or 0) ** 2 - rise**2, 0)), rise)
        if zenith == math.pi / 2 and not (slope or level):
            book.warn("a zenith of exactly 90° with no distance is a dummy, and was left out.")
            zenith = None
        horizontal, level = self._horizontal(fields), None if slope else level
        target = self.marks.get(target, target)
        pointing = book.pointing(target, horizontal, zenith, slope, level=level, face=face, code=fields["--"])
        if (height := self.length(fields, "HR")) is not None:
            pointing.target_height = height
        return pointing

    def _horizontal(self, fields: Fields) -> float | None:
        """As a reading of the circle."""
        for tag, start, sense in (("AL", 0, -1), ("DR", math.pi, 1), ("DL", math.pi, -1)):
            if (value := self.angle(fields, tag)) is not None:
                self.book.unconfirmed("angles left and deflections count from the backsight")
                return (self.circle + start + sense * value) % math.tau
        if fields.get("BR"):
            if not (parts := _BEARING.fullmatch(fields["BR"])):
                raise InputError(f"{fields['BR'][:20]!r} is no bearing such as N12.3456W")
            value = (angle(parts[2], self.book.angle_unit) or 0.0) * (1 if parts[1] + parts[3] in ("NE", "SW") else -1)
            azimuth = value + math.pi * (parts[1] == "S")
        elif (value := self.angle(fields, "AZ")) is not None:
            azimuth = value + self.zero
        else:
            return self.angle(fields, "CR" if "CR" in fields else "AR")
        if self.turn is None and self.set_up:  # no backsight gives the circle an azimuth, so north is its mark
            self._orient(self.set_up.station)
            self.book.backsight(self.book.new_id("north", self.book.line), 0.0, 0.0)
            self.turn = 0.0
        return (azimuth - (self.turn or 0.0)) % math.tau
