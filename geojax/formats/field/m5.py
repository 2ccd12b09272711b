"""Zeiss's and Trimble's M5, from DiNi levels and from total stations. A line has a text and three tagged values."""

import cmath
import math
from statistics import fmean

from geojax.errors import InputError, listing
from geojax.formats.field.book import FieldBook, Pointing, Role, SetUp
from geojax.formats.field.values import angle, number

_ANGLES = {"DMS": "dms", "gon": "gon", "grd": "gon", "deg": "deg", "mil": "mil"}
_STAFF: dict[str, Role] = {"Rb": "back", "Lr": "back", "Rf": "fore", "Lv": "fore"}
_STAFF |= {"Rz": "intermediate", "Lz": "intermediate"}
_OFFSETS = {"Tv": 1, "Th": -1, "Tl": 1j, "Tr": -1j}  # from the prism to the point: away, and to the right
_SIGHT = {"SD", "HD", "Hz", "V1", "V3", "h"}
_COORDINATES = {"X", "Y", "Z", "N", "E"}
_STALE = 0.002  # metres; the level's own line adjustment moves a stored height by less


class _Line:
    def __init__(self, book: FieldBook, text: str) -> None:
        parts = text.split("|")
        if len(parts) != 7 or parts[0].strip() not in ("For M5", "For_M5"):
            raise InputError("this is no line of M5, which begins with For M5 and has six bars")
        self.book, self.kind, self.text, self.is_faulty = book, parts[2][:2], parts[2][4:].ljust(27), parts[6].strip()
        self.values = {part[:2].strip(): part[2:].split() for part in parts[3:6] if part.strip()}

    def _value(self, tag: str) -> tuple[str, str]:
        if len(words := self.values[tag]) != 2:
            raise InputError(f"{tag} needs a number and a unit, not {' '.join(words)[:40]!r}")
        return words[0], words[1]

    def length(self, *tags: str) -> float | None:
        """That of the first tag that the line has."""
        if (tag := next((tag for tag in tags if self.values.get(tag)), None)) is None:
            return None
        text, unit = self._value(tag)
        if unit == "in":
            self.book.unconfirmed("an inch is 25.4 mm")
        elif unit not in ("m", "ft"):
            raise InputError(f"{tag} is a length, but has the unit {unit[:10]!r}")
        return number(text, self.book.foot() if unit == "ft" else 0.0254 if unit == "in" else 1.0)

    def angle(self, tag: str) -> float | None:
        if not self.values.get(tag):
            return None
        text, unit = self._value(tag)
        if unit not in _ANGLES:
            raise InputError(f"{tag} is an angle, but has the unit {unit[:10]!r}")
        self.book.angle_unit = "gon" if unit == "mil" else _ANGLES[unit]
        return angle(text, _ANGLES[unit])

    def refuse_others(self, known: set[str]) -> None:
        if others := sorted(self.values.keys() - known):
            raise InputError(f"the tag {listing(others)} is not understood here; known are {listing(sorted(known))}")


def read(book: FieldBook) -> None:
    """Book every line. The texts are in the instrument's language, so the tags decide wherever they can."""
    level, station = _Level(book), _TotalStation(book)
    for line, text in book.lines():
        with book.at(line):
            if text.strip() == "END":
                continue
            record = _Line(book, text)
            if record.is_faulty or "#####" in record.text:
                book.warn("the instrument marks this line as rejected or faulty, so it was left out.")
            elif record.kind in ("TO", "TI"):
                station.setting(record)
            elif record.kind not in ("KD", "PI"):
                raise InputError(f"a line's kind is KD, PI, TO or TI, not {record.kind!r}")
            elif not level.takes(record):
                station.take(record)


class _Level:
    def __init__(self, book: FieldBook) -> None:
        self.book, self.name = book, ""
        self.height: float | None = None  # as stored for the backsight's point
        self.readings: dict[str, list[float]] = {"back": [], "fore": []}  # of the present set-up
        self.lone: tuple[int, str, float, float | None] | None = None  # the latest reading outside a line

    def takes(self, record: _Line) -> bool:
        """Book the line if it is a level's."""
        tag = next((tag for tag in record.values if tag in (*_STAFF, "R", "L")), None)
        if tag is None and record.kind == "KD" and record.values.keys() == {"Z"}:
            self._height(record)
        elif tag:
            record.refuse_others({tag, "HD", "E", "Z", "dz", "h", "sR"})
            self._reading(record, tag)
        return bool(tag) or (record.kind == "KD" and record.values.keys() <= {"Z", "Sh", "dz", "Db", "Df", "Sr", "Sv"})

    def _height(self, record: _Line) -> None:
        """After a foresight it ends the set-up. Otherwise it was keyed in, and starts a line."""
        book, height = self.book, record.length("Z")
        if self.readings["fore"]:
            self._check(fmean(self.readings["fore"]), height)
            book.end_level_set_up()
        else:
            self._start(record)
            book.stored(record.text[:8], None, None, height)
        self.height, self.readings = height, {"back": [], "fore": []}

    def _start(self, record: _Line) -> None:
        self.name, self.height, self.readings = record.text[23:].strip(), None, {"back": [], "fore": []}
        self.book.level_line(self.name)

    def _reading(self, record: _Line, tag: str) -> None:
        book, point, value, distance = self.book, record.text[:8], record.length(tag), record.length("HD", "E")
        if value is None:
            raise InputError(f"{tag} has no staff reading")
        if value < 0:
            book.unconfirmed("a negative reading is that of an inverted staff")
        if tag not in _STAFF:
            book.warn("this staff reading is in no line. It serves only as the backsight of intermediate sights.")
            self.lone = book.line, point, value, distance
            return
        if self.lone and _STAFF[tag] == "intermediate":
            book.unconfirmed("the lone reading before these intermediate sights is their backsight")
            line = book.line
            self._start(record)
            book.at(self.lone[0]).staff("back", *self.lone[1:])
            book.at(line)
        elif record.text[23:].strip() != self.name:
            self._start(record)
        self.lone = None
        book.staff(_STAFF[tag], point, value, distance, record.text[8:13])
        if _STAFF[tag] == "intermediate":
            self._check(value, record.length("Z"))
        else:
            self.readings[_STAFF[tag]].append(value)

    def _check(self, reading: float, stored: float | None) -> None:
        known = self.height is not None and stored is not None and self.readings["back"]
        if known and abs((self.height or 0) + fmean(self.readings["back"]) - reading - (stored or 0)) > _STALE:
            self.book.warn("the stored height does not follow from the readings, which are used. Was a line edited?")


class _TotalStation:
    def __init__(self, book: FieldBook) -> None:
        self.book = book
        self.header = {"05": 1, "21": 11, "22": 16}  # the axes' names, and where the code and the id start
        self.stationing: SetUp | None = None  # while the instrument is being stationed
        self.is_free = self.is_oriented = False
        self.offset, self.latest = 0j, ""

    def setting(self, record: _Line) -> None:
        book, program = self.book, record.text.strip()
        for tag in self.header.keys() & record.values.keys():
            self.header[tag] = int(number("".join(record.values[tag])) or 0)
        for tag, name in (("ih", "instrument_height"), ("th", "target_height")):
            if (height := record.length(tag)) is not None:
                setattr(book, name, height)
        if program and not record.values:
            self._end_stationing()
        if program in ("KN STAT", "UN STAT"):
            self.stationing, self.is_free, self.is_oriented = book.set_up(""), program == "UN STAT", False
        elif (turn := record.angle("Om")) is not None and self.stationing:
            self.is_oriented = True
            for pointing in self.stationing.pointings:
                pointing.horizontal = None if pointing.horizontal is None else (pointing.horizontal + turn) % math.tau
        elif turn is not None:
            book.warn("the instrument was oriented outside KN STAT and UN STAT, so a set-up with no name starts here.")
            book.set_up("")
        elif "Hz" in record.values:  # the circle was set
            book.set_up(book.set_ups[-1].station if book.set_ups else "")

    def _end_stationing(self) -> None:
        if self.stationing and not self.is_oriented:
            self.book.set_up(self.stationing.station)
        self.stationing = None

    def take(self, record: _Line) -> None:
        book, tags = self.book, record.values.keys()
        name, code = (record.text[self.header[tag] - 1 :][:size].strip() for tag, size in (("22", 12), ("21", 5)))
        if self.stationing and self.stationing.station and self.is_oriented:
            self._end_stationing()
        if tags & (_SIGHT | {"V2", "V4"}):
            record.refuse_others(_SIGHT)
            self._pointing(record, name, "" if self.stationing else code)
        elif tags & _OFFSETS.keys():
            record.refuse_others(set(_OFFSETS))
            self.offset += sum((record.length(tag) or 0.0) * way for tag, way in _OFFSETS.items())
            if "Th" in tags:
                book.unconfirmed("with the offset Th, the point lies before the prism")
        elif tags & _COORDINATES:
            record.refuse_others(_COORDINATES)
            if is_swapped := self.header["05"] == 2:
                book.unconfirmed("X is east with this instrument's axes")
            east, north = record.length("E", "YX"[is_swapped]), record.length("N", "XY"[is_swapped])
            book.stored(name, east, north, record.length("Z"), is_derived=name == self.latest)
            if self.stationing and code == "S":
                self.stationing.station = name
        elif tags:
            book.warn("these values are no pointing and no coordinates, and were passed over.")

    def _pointing(self, record: _Line, name: str, code: str) -> None:
        book, horizontal, zenith, slope = self.book, record.angle("Hz"), record.angle("V1"), record.length("SD")
        level, rise = None if slope else record.length("HD"), record.length("h")
        if (elevation := record.angle("V3")) is not None:
            zenith = (math.pi / 2 - elevation) % math.tau
        if rise is not None:
            book.unconfirmed("h is the height difference from mark to mark")
        pointing = book.pointing(name, horizontal, zenith, slope, level=level, rise=rise, code=code)
        self.latest, offset, self.offset = name, self.offset, 0j
        if self.stationing and self.is_free:
            book.unconfirmed("the heights that were entered before a free station's pointings hold for them")
        elif self.stationing and zenith is not None:  # the heights are entered only afterwards
            pointing.level = pointing.slope and pointing.slope * abs(math.sin(zenith))
            pointing.face, pointing.zenith, pointing.slope = 1 + pointing.is_face_two, None, None
        if offset:
            _move(pointing, offset)
            book.warn("the readings are to a prism beside the point, and were carried to the point by its offset.")


def _move(pointing: Pointing, offset: complex) -> None:
    """Make it the pointing to a target that lies this far away from the instrument, and to the right."""
    if pointing.horizontal is None or not (pointing.level or (pointing.slope and pointing.zenith is not None)):
        raise InputError("the offset before this pointing needs its direction and its horizontal distance")
    zenith, slope = pointing.zenith or 0.0, pointing.slope or 0.0
    moved = (pointing.level or slope * abs(math.sin(zenith))) + offset
    pointing.horizontal = (pointing.horizontal + cmath.phase(moved)) % math.tau
    if pointing.level:
        pointing.level = abs(moved)
    else:
        level, up = math.copysign(abs(moved), math.sin(zenith)), slope * math.cos(zenith)
        pointing.zenith, pointing.slope = math.atan2(level, up) % math.tau, math.hypot(level, up)
