"""Nikon's RAW, version 2, which Spectra, Trimble's M3 and Ruide also write. Its first comments hold the settings."""

import math
import re

from geojax.errors import InputError
from geojax.formats.field.book import FieldBook, Pointing
from geojax.formats.field.values import angle, number, wrapped
from geojax.units import ARCSEC, LENGTH_UNITS

_COORDINATES = ("UP", "MP", "CC", "RE", "MC")
_POINTINGS = {"F1": 1, "F2": 1, "SS": 1, "CP": 2, "SO": 2}  # with the number of their ids
_ANGLES = {"dddmmss": "dms", "gon": "gon", "grad": "gon", "mil": "mil"}
_SAME_CIRCLE = 60 * ARCSEC  # a second pointing differs by less, and a circle that is not yet set by far more


def read(book: FieldBook) -> None:
    """Book every record."""
    reader = _Reader(book)
    for line, text in book.lines():
        with book.at(line):
            kind, *fields = (field.strip() for field in text.split(","))
            if kind.startswith("*"):
                book.warn("this record was deleted or replaced in the instrument, and was left out.")
            elif kind == "CO":
                reader.comment(text.partition(",")[2].strip())
            else:
                reader.take(kind, fields)


class _Reader:
    def __init__(self, book: FieldBook) -> None:
        self.book = book
        self.settings: dict[str, str] = {}
        # Its name, its id and its reading, while its pointings follow the set-up's record.
        self.backsight: tuple[str, str, float | None] | None = None
        self.turn: float | None = None  # from the circle of the backsight's pointings to that of the others
        self.latest: list[tuple[str, str, str]] = []  # the kind, target and time of the last two pointings

    def setting(self, name: str) -> str:
        if name not in self.settings:
            raise InputError(f"no comment before this record gives the {name}")
        return self.settings[name]

    def length(self, text: str) -> float | None:
        return number(text, LENGTH_UNITS[self.setting("Dist Units")])

    def angle(self, text: str) -> float | None:
        return angle(text, self.setting("Angle Units"))

    def comment(self, text: str) -> None:
        book = self.book
        name, _, value = (part.strip() for part in text.partition(":"))
        word = value.lower()
        if name == "Dist Units":
            self.settings[name] = book.length_unit = self._length_unit(word)
        elif name == "Angle Units":
            if not (unit := next((unit for start, unit in _ANGLES.items() if word.startswith(start)), None)):
                raise InputError(f"the angles are DDDMMSS, Gons or Mils, not {value[:20]!r}")
            if unit == "mil":
                book.unconfirmed("a circle has 6400 mils")
            self.settings[name], book.angle_unit = unit, "dms" if unit == "dms" else "gon"
        elif name in (choices := {"Coord Order": ("nez", "enz"), "Zero azimuth": ("north", "south")}):
            if word not in choices[name]:
                raise InputError(f"{name} is {' or '.join(choices[name]).upper()}, not {value[:20]!r}")
            self.settings[name] = word
            if word == "south":
                book.unconfirmed("azimuths count from the south, while the coordinates are north and east")
        elif name in ("Zero VA", "VA") and word != "zenith":
            raise InputError(f"vertical readings must count from the zenith, not {value[:20]!r}")
        elif name == "HA Raw data" and word != "azimuth":
            book.unconfirmed("the horizontal readings count from the backsight's reading in ST")
        elif name == "O/S MSR":
            book.unconfirmed("the pointing before this offset shot is constructed to the point itself")
        elif text.startswith("TI "):  # the M3's own records
            if height := re.search(r"\bih\s+(\S+)", text):
                book.instrument_height = self.length(height[1]) or 0.0
            if re.search(r"\b(Hz|Om)\s", text):  # the circle was set
                book.set_up(book.set_ups[-1].station if book.set_ups else "")
                self.backsight = None

    def _length_unit(self, word: str) -> str:
        if word.startswith("met"):
            return "m"
        if not re.search("f(ee|oo)?t", word):
            raise InputError(f"the distances are in metres or feet, not {word[:20]!r}")
        if "us" not in word and "int" not in word:
            self.book.foot()
            return self.book.length_unit
        self.book.unconfirmed(f"{word[:20]!r} means {'US survey' if 'us' in word else 'international'} feet")
        return "usft" if "us" in word else "ft"

    def take(self, kind: str, fields: list[str]) -> None:
        needed = 7 if kind == "ST" else 4 if kind in _COORDINATES else _POINTINGS.get(kind, 0) + 4
        if kind not in ("ST", *_COORDINATES, *_POINTINGS):
            raise InputError(f"the record {kind[:20]!r} is not understood")
        if len(fields) < needed:
            raise InputError(f"{kind} needs {needed} fields, and has {len(fields)}")
        fields = [*fields, "", ""]
        if kind == "ST":
            self._set_up(fields)
        elif kind in _POINTINGS:
            self._pointing(kind, fields[0], fields[_POINTINGS[kind] :])
        else:
            first, second, height = map(self.length, fields[2:5])
            east, north = (first, second) if self.setting("Coord Order") == "enz" else (second, first)
            self.book.stored(fields[0], east, north, height, is_derived=kind not in ("UP", "MP"), code=fields[5])

    def _set_up(self, fields: list[str]) -> None:
        book, (station, _, name, _, height, azimuth, reading) = self.book, fields[:7]
        book.set_up(station)
        book.instrument_height = self.length(height) or 0.0
        self.backsight, self.turn = (name, name or book.new_id("backsight", book.line), self.angle(reading)), None
        if (value := self.angle(azimuth)) is not None and self.settings.get("Zero azimuth") == "south":
            value += math.pi
        book.backsight(*self.backsight[1:], value)

    def _pointing(self, kind: str, target: str, fields: list[str]) -> None:
        book, (height, slope, horizontal, zenith, time, code) = self.book, fields[:6]
        if time and not re.fullmatch(r"[\d: ]+", time):
            raise InputError(f"the time is {time[:20]!r}: a field has slipped")
        if self.backsight and (kind not in ("F1", "F2") or target != self.backsight[0]):
            self.backsight = None
        book.target_height = self.length(height) or 0.0
        name, face = self.backsight[1] if self.backsight else target, 2 if kind == "F2" else None
        pointing = book.pointing(
            name, self.angle(horizontal), self.angle(zenith), self.length(slope), face=face, code=code
        )
        if self.backsight:
            self._onto_the_circle(pointing, self.backsight[2])
        if kind == "SS" and self.latest == [("F1", target, time), ("F2", target, time)]:
            book.warn("this is the mean of the two faces before it, and is not used.")
            book.switched_off.add(book.line)
        self.latest = [*self.latest[-1:], (kind, target, time)]

    def _onto_the_circle(self, pointing: Pointing, reading: float | None) -> None:
        """The backsight may be read before the circle is set."""
        if reading is None or pointing.horizontal is None:
            return
        if self.turn is None:
            self.turn = wrapped(reading + math.pi * pointing.is_face_two - pointing.horizontal)
        if abs(self.turn) > _SAME_CIRCLE:
            self.book.unconfirmed("the backsight was read before the circle was set to the reading in ST")
            pointing.horizontal = (pointing.horizontal + self.turn) % math.tau
