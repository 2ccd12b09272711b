"""Sokkia's SDR33 and SDR2x. A record has its type in the first two columns, and then fields of fixed widths."""

import math
import re
from collections import defaultdict

from geojax.errors import InputError
from geojax.formats.field.book import FieldBook, Pointing, SetUp
from geojax.formats.field.values import angle, number
from geojax.units import LENGTH_UNITS

_ANGLES = {"1": "deg", "2": "gon", "3": "mil", "4": "mil"}
_LENGTHS = {"1": "m", "2": "ft", "3": "usft"}
_FOR_THE_RECORD = ("05", "06", "13")  # weather, the coordinates' scale, notes
_FRAME = re.compile(r"(#|<[SE]TX>)(\d*\s*$)?")  # as an editor may have spelled the bytes out


def read(book: FieldBook) -> None:
    """Book every record."""
    # The bytes 02 and 03 frame the transmission, and a text may not have them.
    head, body, tail = book.data[:8], book.data[8:-64], book.data[max(len(book.data) - 64, 8) :]
    book.data = head.replace(b"\x02", b"#") + body + tail.replace(b"\x03", b"#")
    reader = _Reader(book)
    for line, text in book.lines():
        with book.at(line):
            if text.startswith("DD"):
                book.warn("this record was deleted in the instrument, and was left out.")
            elif record := text[frame.end() :] if (frame := _FRAME.match(text)) else text:
                reader.take(record)
    reader.finish()


class _Reader:
    def __init__(self, book: FieldBook) -> None:
        self.book, self.angles = book, ""
        self.widths = {"i": 16, "n": 16}  # of an id and of a number
        self.is_east_first = self.is_from_horizon = False
        self.bad_pointings = 0  # still to come, of a round that is marked as bad
        self.corrected: set[Pointing] = set()
        self.job = ""
        self.earlier_ids: set[str] = set()  # those of the jobs before

    def fields(self, text: str, kinds: str) -> list[str]:
        """Ids and numbers, and then the rest of the line."""
        start, fields = 4, []
        for kind in kinds:
            field = text[start : (start := start + self.widths[kind])].strip()
            if kind == "i" and field in self.earlier_ids:
                self.book.warn("an earlier job in this file has these ids too, so they get an @ and their job's name.")
                field = f"{field}@{self.job}"
            fields.append(field)
        return [*fields, text[start:].strip()]

    def length(self, text: str) -> float | None:
        return number(text, LENGTH_UNITS[self.book.length_unit])

    def take(self, text: str) -> None:
        book, kind, source = self.book, text[:2], text[2:4]
        if kind == "00":
            self._header(text.rstrip())
        elif not self.angles:
            raise InputError("this record comes before the header 00, which gives the units")
        elif kind == "01":
            if text[50:51].strip() not in ("", "1", "2"):
                raise InputError(f"vertical readings count from 1, the zenith, or 2, the horizon; not {text[50]!r}")
            self.is_from_horizon = text[50:51] == "2"
        elif kind == "02":
            name, first, second, height, instrument, code = self.fields(text, "innnn")
            book.set_up(name)
            book.instrument_height = self.length(instrument) or 0.0
            self._stored(name, first, second, height, code, False)
        elif kind == "03":
            book.target_height = self.length(self.fields(text, "n")[0]) or 0.0
        elif kind == "04":
            book.unconfirmed("the readings already hold these collimation corrections")
        elif kind == "07":
            station, target, azimuth, reading, _ = self.fields(text, "iinn")
            if self._at(station).pointings:
                book.set_up(station)
            book.backsight(target, angle(reading, self.angles), angle(azimuth, self.angles))
        elif kind == "08":
            name, first, second, height, code = self.fields(text, "innn")
            self._stored(name, first, second, height, code, source not in ("KI", "CO"))
        elif kind == "09":
            self._pointing(text, source)
        elif kind == "10":
            self.job, self.earlier_ids = text[4:20].strip(), book.ids() - {""}
        elif kind == "11":
            station, target, azimuth, level, rise, _ = self.fields(text, "iinnn")
            if source == "KI" and not (level or rise) and (value := angle(azimuth, self.angles)) is not None:
                book.azimuth(station, target, value)
            else:
                book.warn("these reduced values are no raw readings, and were left out.")
        elif kind == "12":
            self.bad_pointings = int(number(text[20:23]) or 0) if text[26:27] == "2" else 0
        elif text.startswith("13DU"):
            book.length_unit = self._option(text[4:5], _LENGTHS, "unit of length")
        elif not kind.isdigit() or "60" <= kind <= "65":
            raise InputError(f"the record {kind!r} is not understood" + ": levelling is not read" * kind.isdigit())
        elif kind not in _FOR_THE_RECORD:
            book.warn("records of this kind, such as those of GNSS and roads, are not read, and were left out.")

    def _header(self, text: str) -> None:
        if not text[4:].startswith(("SDR33", "SDR2")):
            raise InputError(f"the format is SDR33 or SDR2x, not {text[4:9]!r}")
        angles, lengths, _, _, order, sense = list(text[-6:])
        self.widths = {"i": 16, "n": 16} if text[4:].startswith("SDR33") else {"i": 4, "n": 10}
        self.book.length_unit = self._option(lengths, _LENGTHS, "unit of length")
        self.is_east_first = self._option(order, {"1": "north", "2": "east"}, "first coordinate") == "east"
        self._option(sense, {"1": "to the right"}, "sense of the angles")
        self.angles = self._option(angles, _ANGLES, "unit of angle")
        self.book.angle_unit = "dms" if self.angles == "deg" else "gon"

    @staticmethod
    def _option(digit: str, choices: dict[str, str], name: str) -> str:
        if digit not in choices:
            known = ", ".join(f"{key} ({value})" for key, value in choices.items())
            raise InputError(f"the {name} is {digit!r}, and must be one of {known}")
        return choices[digit]

    def _stored(self, name: str, first: str, second: str, height: str, code: str, is_derived: bool) -> None:
        east, north = (first, second) if self.is_east_first else (second, first)
        self.book.stored(name, *map(self.length, (east, north, height)), is_derived=is_derived, code=code)

    def _at(self, station: str) -> SetUp:
        book = self.book
        if not book.set_ups or book.set_ups[-1].station != station:
            book.warn("no record 02 sets up on this station, so it keeps the last instrument height.")
            book.set_up(station)
        return book.set_ups[-1]

    def _pointing(self, text: str, source: str) -> None:
        book = self.book
        station, target, slope, vertical, horizontal, code = self.fields(text, "iinnn")
        if source not in ("F1", "F2", "MD", "MC"):
            raise InputError(f"a pointing is 09F1, 09F2, 09MD or 09MC, not {text[:4]!r}")
        if self.bad_pointings and source != "MC":
            self.bad_pointings -= 1
            book.warn("this round is marked as bad, and was left out.")
            return
        zenith = angle(vertical, self.angles)
        if zenith is not None and self.is_from_horizon:
            zenith = (math.pi / 2 - zenith) % math.tau
        self._at(station)
        face = 2 if source == "F2" else None
        pointing = book.pointing(
            target, angle(horizontal, self.angles), zenith, self.length(slope), face=face, code=code
        )
        if source == "MC":
            self.corrected.add(pointing)

    def finish(self) -> None:
        """Corrected pointings repeat the raw ones, and serve only at a station that has none."""
        book, raw = self.book, defaultdict[str, set[str]](set)
        azimuths = {azimuth.line: azimuth.value for azimuth in book.azimuths}
        for set_up in book.set_ups:
            raw[set_up.station] |= {own.target for own in set_up.pointings if own not in self.corrected}
        for set_up in book.set_ups:
            corrected = [pointing for pointing in set_up.pointings if pointing in self.corrected]
            if corrected and raw[set_up.station]:
                for pointing in (own for own in corrected if own.target not in raw[set_up.station]):
                    book.warn("this corrected pointing stands among raw ones, and was left out.", pointing.line)
                set_up.pointings = [pointing for pointing in set_up.pointings if pointing not in self.corrected]
            elif corrected:
                book.unconfirmed("corrected pointings (09MC) are not reduced from mark to mark", set_up.line)
                if set_up.backsight:  # their horizontal values are azimuths
                    set_up.backsight.horizontal = azimuths.get(set_up.backsight.line)
