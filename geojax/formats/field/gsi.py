"""Leica's GSI-8 and GSI-16, from total stations and digital levels. A line is a block of words."""

import cmath
import math
import re

from geojax.errors import InputError
from geojax.formats.field.book import FieldBook, Pointing, Role, SetUp
from geojax.formats.field.sketch import NEAR
from geojax.formats.field.values import angle, number
from geojax.geodesy.ellipsoid import EARTH_RADIUS

_WORD = re.compile(r"\d\d[\d._ ]{4}[+-]")
_TEXT = re.compile(r"1\d|4[125-9]|7\d")  # the indices of words that hold no number to compute with
_LENGTHS = {"0": 1e-3, ".": 1e-3, "1": 1e-3, "6": 1e-4, "7": 1e-4, "8": 1e-5}  # by the unit's digit; 1 and 7 are feet
_ANGLES = {"2": ("gon", 5), "3": ("deg", 5), "4": ("dms", 5), "5": ("mil", 4)}  # with their decimals
_STATION_CODES = ("2", "21")
_STAFF: dict[int, Role] = {331: "back", 335: "back", 332: "fore", 336: "fore", 333: "intermediate", 334: "intermediate"}
# Stored coordinates give the instrument's place to 2 mm, but may hold a map's scale and the earth's curvature.
_SAME_PLACE, _MAP_SCALE = 0.01, 1e-3
_STRAY = "the stored coordinates do not follow from the station of the pointings before: check it, and the heights."
_MOVED = "by the stored coordinates, the instrument was moved or raised with no station block. A set-up starts here."

Place = tuple[float, float, float]


class _Block:
    """A line's words by their index, each with its unit's digit and its signed text."""

    def __init__(self, book: FieldBook, text: str) -> None:
        self.book = book
        self.words: dict[int, tuple[str, str]] = {}
        self.computed: set[int] = set()  # the words whose origin is 4
        text = text.strip()
        width = 24 if text[0] == "*" or (text[23:24] in ("", " ") and text[15:16].strip()) else 16
        text = text.removeprefix("*")
        for start in range(0, len(text), width):
            word = text[start : start + width]
            index = word[:3] if word[2:3].isdigit() and word[:2] not in ("11", "41") else word[:2]
            is_cut = len(word) < width - 1 and not _TEXT.fullmatch(index)  # a text may end in blanks
            if not _WORD.match(word) or word[width - 1 :].strip() or is_cut:
                raise InputError(f"{word.strip()!r} is no GSI word of {width - 1} characters")
            self.words[int(index)] = word[5], word[6:].rstrip()
            if word[4] == "4":
                self.computed.add(int(index))

    def has(self, *indices: int) -> bool:
        return not self.words.keys().isdisjoint(indices)

    def text(self, index: int) -> str:
        text = self.words[index][1][1:].strip() if index in self.words else ""
        return "" if _is_missing(text) else text.lstrip("0") or "0"

    def length(self, index: int) -> float | None:
        unit, text = self.words.get(index, (".", ""))
        if _is_missing(text):
            return None
        if unit not in _LENGTHS:
            raise InputError(f"word {index} is a length, but has the unit {unit}")
        is_feet = unit in "17" or (unit == "." and self.book.length_unit != "m")
        return number(text, (1.0 if "." in text else _LENGTHS[unit]) * (self.book.foot() if is_feet else 1.0))

    def angle(self, index: int) -> float | None:
        unit, text = self.words.get(index, (".", ""))
        if _is_missing(text):
            return None
        if unit not in _ANGLES:
            raise InputError(f"word {index} is an angle, but has the unit {unit}")
        name, decimals = _ANGLES[unit]
        self.book.angle_unit = "gon" if name == "mil" else name
        text = text if "." in text else f"{text[:-decimals]}.{text[-decimals:]}"
        return angle(text[0] + text[1:].lstrip("0"), name)

    def place(self, first: int) -> tuple[float | None, float | None, float | None]:
        return self.length(first), self.length(first + 1), self.length(first + 2)


def _is_missing(text: str) -> bool:
    return not text or (text.endswith("--") and not text.strip("+-0"))


def read(book: FieldBook) -> None:
    """Book every block. A file may hold both kinds of work."""
    station, level = _TotalStation(book), _Level(book)
    for line, text in book.lines():
        if text.lstrip()[0] in "!#":
            continue
        with book.at(line):
            if not re.search(r"\d\d[\d._]{4}[+-]", text):
                book.warn("this is no GSI block, and was passed over.")
            elif not level.takes(block := _Block(book, text)):
                station.take(block)
    station.split_where_moved()
    if not book.options.station_code and station.other_codes and not any(each.station for each in book.set_ups):
        book.warn("if these code blocks name the stations, give their code as --station-code.", station.other_codes)


class _Level:
    def __init__(self, book: FieldBook) -> None:
        self.book, self.is_test, self.is_running = book, False, False
        self.read: dict[int, tuple[str, int]] = {}  # the present set-up's words, with their points and lines

    def takes(self, block: _Block) -> bool:
        """Book the block if it is a level's."""
        book = self.book
        if (method := block.text(41)).startswith("?"):
            self.is_test, self.is_running = method.strip("?.") == "10", True
            book.level_line()
            self.read.clear()
        elif index := next((index for index in (*_STAFF, 330) if index in block.words), None):
            if self.is_test or index == 330:
                book.warn("this staff reading belongs to no levelling line, and was left out.")
            else:
                self._reading(block, index)
        elif block.has(571, 573, 574):
            self._end_set_up()
        elif self.is_running and block.has(83) and not block.has(21, 81):
            if not book.level_lines[-1].set_ups:  # the line's first height was keyed in; the others are computed
                book.stored(block.text(11), None, None, block.length(83))
        else:
            return False
        return True

    def _reading(self, block: _Block, index: int) -> None:
        book, role, point, value = self.book, _STAFF[index], block.text(11), block.length(index)
        if value is None:
            raise InputError(f"word {index} has no staff reading")
        distance, self.is_running = block.length(32), True
        if role != "intermediate":
            earlier = self.read.get(index)
            is_complete = self.read.keys() in ({331, 332}, {331, 332, 335, 336})
            if earlier and is_complete and (earlier[0] != point or point == "0"):
                book.unconfirmed("a levelling set-up with no block of results ends when its readings are complete")
                self._end_set_up()
            elif earlier:
                book.warn("the staff was read again, and the later reading is taken.", earlier[1])
                readings = book.level_lines[-1].set_ups[-1]
                readings[:] = [reading for reading in readings if reading.line != earlier[1]]
            self.read[index] = point, book.line
        book.staff(role, point, value, distance, block.text(71))

    def _end_set_up(self) -> None:
        self.book.end_level_set_up()
        self.read.clear()


class _TotalStation:
    def __init__(self, book: FieldBook) -> None:
        self.book = book
        self.station_place: tuple[float | None, ...] | None = None  # as the last words 84 to 86 gave it
        self.places: dict[Pointing, Place] = {}  # of the station, as each pointing's stored coordinates imply it
        self.given: dict[str, complex] = {}  # north + i east of the points that were keyed in, or were stations
        self.count = 0  # of the pointings since the last station block
        self.other_codes = 0  # the first line with a code block that might be a station's

    def take(self, block: _Block) -> None:
        book = self.book
        if block.has(41):
            self._code(block)
            return
        for index, name in ((87, "target_height"), (88, "instrument_height")):
            if (height := block.length(index)) is not None:
                setattr(book, name, height)
        if block.has(21, 22, 31):
            self._pointing(block)
        elif block.has(84, 85, 86):
            self._station(block)
        elif block.has(81, 82, 83):
            self._store(block.text(11), block, 81)
        elif block.has(32, 33):
            self._pointing(block)
        elif block.has(88) and block.text(11) not in ("", "0", *(own.station for own in book.set_ups[-1:])):
            book.warn("this block has an instrument height but no words 84 to 86, so it starts no set-up.")

    def _store(self, name: str, block: _Block, first: int) -> None:
        east, north, height = block.place(first)
        self.book.stored(name, east, north, height, code=block.text(71))
        self.given[name] = complex(north or 0.0, east or 0.0)

    def _code(self, block: _Block) -> None:
        book, code = self.book, block.text(41)
        chosen = book.options.station_code
        if code in ((chosen.lstrip("0") or "0",) if chosen else _STATION_CODES) and block.has(42):
            book.set_up(block.text(42))
            if (height := block.length(43)) is not None:
                book.instrument_height = height
            if code == "2" and (height := block.length(44)) is not None:
                book.unconfirmed("word 44 of code 2 is the target's height")
                book.target_height = height
        elif chosen == "any":
            book.set_up(code)
            book.instrument_height = block.length(42) or 0.0
        elif code == "3" and (height := block.length(42) if block.text(42).isdigit() else None) is not None:
            book.unconfirmed("code 3 gives a new target height")
            book.target_height = height
        elif block.has(42):
            self.other_codes = self.other_codes or book.line

    def _station(self, block: _Block) -> None:
        book, name, turn = self.book, block.text(11) or block.text(16), block.angle(25)
        self.station_place = block.place(84)
        self._store(name, block, 84)
        if book.set_ups and book.set_ups[-1].station == name and not self.count:  # the block is only repeated
            return
        is_free = turn is not None and bool(block.computed & {84, 85})
        taken = self._of_free_station(name, turn or 0.0) if is_free else []
        self.count, book.set_up(name).pointings = 0, taken
        for pointing in taken:
            pointing.instrument_height = book.instrument_height
            if pointing.horizontal is not None and turn is not None:
                pointing.horizontal = (pointing.horizontal + turn) % math.tau
            book.warn(
                "these pointings are taken as those of the free station after them, on its circle.", pointing.line
            )

    def _of_free_station(self, name: str, turn: float) -> list[Pointing]:
        """Take the pointings from which a station was computed off the set-up before.

        Unlike the others, they have no stored coordinates. If none has any, they are those that fit the station.
        """
        book, count = self.book, 0
        earlier = book.set_ups[-1].pointings if book.set_ups else []
        is_plain = bool(self.places) or not (earlier and book.set_ups[-1].station)
        for pointing in reversed(earlier[max(len(earlier) - self.count, 0) :]):
            if pointing in self.places or pointing.target == name:
                break
            if not is_plain:
                sight = self.given.get(pointing.target, complex(math.nan)) - self.given[name]
                off = math.sin(cmath.phase(sight) - turn - (pointing.horizontal or 0.0))  # in either face
                if not abs(off * sight) < NEAR:
                    break
            count += 1
        if not (count or is_plain):
            book.warn(
                "if the pointings that gave this free station stand before it, they are booked with the wrong one."
            )
        taken, earlier[len(earlier) - count :] = earlier[len(earlier) - count :], []
        return taken

    def _pointing(self, block: _Block) -> None:
        book, target = self.book, block.text(11)
        horizontal, zenith, slope = block.angle(21), block.angle(22), block.length(31)
        if block.has(84, 85, 86) and (place := block.place(84)) != self.station_place:
            if book.set_ups and (book.set_ups[-1].pointings or self.station_place is not None):
                book.unconfirmed("a change of words 84 to 86 among the pointings is a new set-up")
                book.set_up(block.text(16))
            self.station_place = place
        level = None if slope else block.length(32)
        rise = block.length(33) if zenith is None else None
        code = " ".join(filter(None, (block.text(index) for index in range(71, 80) if index in block.words)))
        pointing = book.pointing(target, horizontal, zenith, slope, level=level, rise=rise, code=code)
        self.count += 1
        east, north, height = block.place(81)
        if pointing.slope or level:  # without a distance, the words hold the last point's coordinates, or zeros
            book.stored(target, east, north, height, is_derived=True)
        if east is None or north is None or horizontal is None or zenith is None or not pointing.slope:
            return
        across, up = pointing.slope * math.sin(zenith), pointing.slope * math.cos(zenith)
        below = math.nan if height is None else height + pointing.target_height - up - pointing.instrument_height
        self.places[pointing] = east - across * math.sin(horizontal), north - across * math.cos(horizontal), below

    def split_where_moved(self) -> None:
        """Start a set-up where the stored coordinates of two targets in a row agree that the instrument has moved."""
        book, set_ups = self.book, []
        for set_up in book.set_ups:
            placed = [pointing for pointing in set_up.pointings if pointing in self.places]
            moves: list[Pointing] = []
            settled = None
            for pointing, following in zip(placed, [*placed[1:], None], strict=False):
                if settled and self._agree(settled, pointing):
                    continue
                if following and following.target != pointing.target and self._agree(pointing, following):
                    moves += [pointing] if settled else []
                    settled = pointing
                elif settled:
                    book.warn(_STRAY, pointing.line)
            pointings, set_up.pointings, starts = set_up.pointings, [], set(moves)
            set_ups.append(set_up)
            for pointing in pointings:
                if pointing in starts:
                    book.warn(_MOVED, pointing.line)
                    set_ups.append(SetUp(pointing.line, ""))
                set_ups[-1].pointings.append(pointing)
        book.set_ups = set_ups

    def _agree(self, one: Pointing, other: Pointing) -> bool:
        first, second, reach = self.places[one], self.places[other], (one.slope or 0) + (other.slope or 0)
        is_raised = abs(first[2] - second[2]) > _SAME_PLACE + reach**2 / (2 * EARTH_RADIUS)
        return math.dist(first[:2], second[:2]) < _SAME_PLACE + _MAP_SCALE * reach and not is_raised
