"""The lines of STAR*NET's data files: `code stations values [sigmas] [HI/HT] ['description]`, and the options."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from geojax.errors import InputError, listing
from geojax.formats.collector import Collector
from geojax.formats.field.book import LONGEST_LINE
from geojax.formats.field.values import angle, number
from geojax.formats.starnet.settings import UNITS, Settings
from geojax.units import ARCSEC, DEG, GON, LENGTH_UNITS

DEFAULT, FIXED, FREE = "&", "!", "*"
ANGLES = ("angle", "direction", "azimuth", "zenith_angle")

# Each code's stations, and the first of its values. `more` are those that follow: a distance, and in 3D a vertical one.
_CODES = {"A": (3, "angle", False), "B": (2, "azimuth", False), "DN": (1, "direction", False)}
_CODES |= {"M": (3, "angle", True), "SS": (3, "angle", True), "BM": (2, "azimuth", True), "DM": (1, "direction", True)}
_CODES |= {"D": (2, "", True), "DV": (2, "", True), "V": (2, "", True), "T": (1, "angle", True)}
_OPTIONS = ["UNITS", "ORDER", "2D", "3D", "DELTA", "INSTRUMENT", "MULTIPLIER", "INCLUDE", "SEPARATOR", "DATA"]
_OPTIONS += ["ELLIPSE", "RELATIVE", "PTOLERANCE"]  # they only ask for output
_KNOWN = sorted([*_CODES, "C", "E", "L", "DB", "DE", "TB", "TE"])
_SEXAGESIMAL = re.compile(r"([+-]?)(\d{1,3})-(\d{1,2})(?:-(\d{1,2}(?:\.\d*)?))?", re.ASCII)
_BEARING = re.compile(r"([NS])([\d.-]+)([EW])", re.IGNORECASE)
_LONGEST = 1e9  # metres

Weight = float | str  # a total sigma, or DEFAULT, FIXED or FREE


@dataclass(eq=False)
class Value:
    """One observation. `name` is one of ANGLES, "distance", "slope_distance", "rise" or "height_difference"."""

    collector: Collector
    line: int
    settings: Settings
    name: str
    ids: list[str]  # the station, the target, and an angle's backsight
    value: float
    weight: Weight = DEFAULT
    heights: tuple[float, float] = (0.0, 0.0)
    face: int | None = None
    set: int = 0  # of directions
    section: float = 0.0  # a levelled one's kilometres or set-ups
    is_side_shot: bool = False


@dataclass
class Coordinates:
    collector: Collector
    line: int
    id: str
    values: list[float | None]  # east, north, height
    weights: list[Weight]


@dataclass
class Data:
    """Of all files. Their options hold from file to file, as they do in STAR*NET."""

    project: Settings
    include: Callable[[str, Collector], None]
    has_zeniths: bool  # for want of .2D and .3D
    values: list[Value] = field(default_factory=list)
    coordinates: list[Coordinates] = field(default_factory=list)
    remarks: dict[tuple[Collector, str], list[int]] = field(default_factory=lambda: defaultdict(list))

    def __post_init__(self) -> None:
        self.settings, self.is_on, self.sets = self.project, True, 0
        self.stated: set[str] = set()  # the options that occur
        self.station: str | None = None  # of the open set of directions
        self.traverse: list[str] = []  # its stations so far, the backsight first
        self.leg: list[Value] = []  # they wait for the next station

    def read(self, text: str, collector: Collector) -> None:
        for line, content in enumerate(text.split("\n"), 1):
            self.place = collector, line
            if len(content) > LONGEST_LINE:
                raise collector.error(line, f"the line is longer than the limit of {LONGEST_LINE:,} characters")
            code, *items = items_of(content) or [""]
            try:
                included = self._option(code[1:].upper(), items) if code.startswith(".") else None
                if code and self.is_on and not code.startswith("."):
                    self._record(code.upper(), items)
            except InputError as error:
                raise collector.error(line, str(error)) from None
            if self.is_on and (description := re.fullmatch("[^#']*'([^#]*).*", content)):
                self._describe(code.upper(), items, description[1].strip())
            if included:
                self.include(content, collector)

    def _describe(self, code: str, items: list[str], description: str) -> None:
        """It is that of the line's last station."""
        if items and code in _KNOWN:
            is_single = code in ("C", "E", "DB", "DN", "DM", "T", "TB", "TE")
            name = items[0] if is_single else items[0].split(self.settings.separator)[-1]
            self.place[0].describe(name, description=description)

    def unconfirmed(self, reading: str) -> None:
        text = f"it is assumed that {reading}. No real file has confirmed this: check the result."
        self.remarks[self.place[0], text].append(self.place[1])

    def _option(self, start: str, words: list[str]) -> bool:
        """Apply it; or say that it includes a file."""
        if not self.is_on and not (len(start) > 1 and "DATA".startswith(start)):
            return False
        name, changes = _completed(start, _OPTIONS, "the option ."), dict[str, Any]()
        self.stated.add(name)
        if name == "UNITS":
            changes = {key: getattr(self.project, key) for key in ("length_unit", "angle_unit") if not words}
            for word in (
                _completed(word.upper(), [*map(str.upper, UNITS), "DMS", "GONS"], "the unit ") for word in words
            ):
                key = "angle_unit" if word in ("DMS", "GONS") else "length_unit"
                changes[key] = UNITS.get(word.lower(), word[:3].lower())
        elif name == "ORDER":
            for word in (
                _completed(word.upper(), ["NE", "EN", "ATFROMTO", "FROMATTO"], "the order ") for word in words
            ):
                changes |= {"is_east_first": word == "EN"} if len(word) == 2 else {"is_from_first": word[0] == "F"}
        elif name in ("2D", "3D"):
            changes = {"dimensions": int(name[0])}
        elif name in ("DELTA", "DATA"):
            is_on = _completed(words[0].upper(), ["ON", "OFF"], "the switch ") == "ON" if words else True
            changes, self.is_on = ({"is_delta": is_on}, self.is_on) if name == "DELTA" else ({}, is_on)
            if not self.is_on:
                self.unconfirmed("the lines from .DATA OFF to .DATA ON do not count")
        elif name == "INSTRUMENT":
            changes = {"instrument": " ".join(words).upper()}
        elif name == "MULTIPLIER":
            changes = {"multiplier": (number(words[0]) or 0.0) if words else 1.0}
            if not 1e-6 < changes["multiplier"] < 1e6:
                raise InputError("a multiplier lies between 0.000001 and 1,000,000")
        elif name == "SEPARATOR":
            self.unconfirmed(".SEPARATOR names the character that joins stations")
            changes = {"separator": words[0] if words else "-"}
        self.settings = replace(self.settings, **changes)
        return name == "INCLUDE"

    def _length(self, text: str) -> float:
        value = (number(text) or 0.0) * LENGTH_UNITS[self.settings.length_unit] * self.settings.multiplier
        if abs(value) > _LONGEST:
            raise InputError(f"the length {text} is beyond the limit of {_LONGEST:,.0f} m")
        return value

    def _angle(self, text: str, may_be_bearing: bool = False) -> float:
        if may_be_bearing and (bearing := _BEARING.fullmatch(text)):
            quadrant = (bearing[1] + bearing[3]).upper()
            value = self._angle(bearing[2]) * (1 if quadrant in ("NE", "SW") else -1) + math.pi * (quadrant[0] == "S")
        elif self.settings.angle_unit == "gon":
            value = number(text, GON) or 0.0
        elif parts := _SEXAGESIMAL.fullmatch(text):
            minutes, seconds = int(parts[3]), float(parts[4] or 0)
            if minutes >= 60 or seconds > 60:
                raise InputError(f"the minutes and seconds of {text} must be below 60")
            value = (-1 if parts[1] == "-" else 1) * (int(parts[2]) + minutes / 60 + seconds / 3600) * DEG
        else:
            value = angle(text, "dms") or 0.0
            self.unconfirmed("an angle with no dashes is in packed degrees; if it is in gon, write .UNITS GONS")
        if abs(value) > math.tau:
            raise InputError(f"the angle {text} is more than a full turn")
        return value % math.tau

    def _weights(self, items: list[str], names: list[str]) -> list[Weight]:
        if len(items) > len(names):
            mode = "Check the line, and whether .2D or .3D holds"
            raise InputError(f"{len(items)} items follow the {len(names)} values, which take one sigma each. {mode}")
        weights: list[Weight] = [DEFAULT] * len(names)
        for position, (item, name) in enumerate(zip(items, names, strict=False)):
            if item in (DEFAULT, FIXED, FREE):
                weights[position] = item
                continue
            small = GON / 1000 if self.settings.angle_unit == "gon" else ARCSEC
            weights[position] = sigma = (number(item, small) or 0.0) if name in ANGLES else self._length(item)
            if not sigma > 0:
                raise InputError(f"the sigma {item} is not above 0; write ! to hold the value fixed")
        return weights

    def _stations(self, text: str, count: int) -> list[str]:
        ids = text.split(self.settings.separator) if count > 1 else [text]
        if len(ids) != count or not all(ids):
            raise InputError(f"{text[:40]!r} must be {count} stations, joined by {self.settings.separator}")
        if count == 3:
            station, backsight = (ids[1], ids[0]) if self.settings.is_from_first else ids[:2]
            return [station, ids[2], backsight]
        return ids

    def _add(self, name: str, ids: list[str], value: float, weight: Weight, **more: Any) -> Value:
        self.values.append(Value(*self.place, self.settings, name, ids, value, weight, **more))
        return self.values[-1]

    def _record(self, code: str, items: list[str]) -> None:
        if code == "DE":
            self.station = None
        elif code not in _KNOWN:
            raise InputError(f"the code {code[:20]} is not read; known are {listing(_KNOWN, None)}")
        elif not items:
            raise InputError(f"{code} needs a station")
        elif code in ("C", "E"):
            self._coordinates(items[0], items[1:], code == "E")
        elif code == "L":
            self._level(self._stations(items[0], 2), items[1:])
        elif code == "DB":
            self.station, self.sets = items[0], self.sets + 1
        elif code == "TB":
            self.traverse, self.leg = items[:1], []
        elif code in ("T", "TE"):
            self._traverse(items[0], items[1:], code == "TE")
        else:
            ids = self._stations(items[0], _CODES[code][0])
            if len(ids) == 1 and self.station is None:
                raise InputError(f"{code} stands outside a set of directions, which begins with DB")
            self._sight(code, [self.station or "", *ids] if len(ids) == 1 else ids, items[1:])

    def _coordinates(self, id: str, items: list[str], is_height: bool) -> None:
        has_three = len(items) > 2 and items[2] not in (DEFAULT, FIXED, FREE)
        count = 1 if is_height else 3 if has_three and (self.settings.dimensions == 3 or len(items) != 4) else 2
        if len(items) < count:
            raise InputError(f"{id} needs {count} coordinates")
        values, weights = list(map(self._length, items[:count])), self._weights(items[count:], [""] * count)
        if any(isinstance(weight, float) for weight in weights):
            self.unconfirmed("a coordinate with a sigma is an observation")
        places = [2] if is_height else [0, 1, 2] if self.settings.is_east_first else [1, 0, 2]
        point = Coordinates(*self.place, id, [None] * 3, [FREE] * 3)
        for place, value, weight in zip(places, values, weights, strict=False):
            point.values[place], point.weights[place] = value, weight
        self.coordinates.append(point)

    def _level(self, ids: list[str], items: list[str]) -> None:
        if len(items) < 2:
            raise InputError("L needs a height difference, and the section's length or its number of set-ups")
        section = (number(items[1]) or 0.0) if self.settings.counts_set_ups else self._length(items[1]) / 1000
        [weight] = self._weights(items[2:], ["height_difference"])
        if weight == DEFAULT and not section > 0:
            raise InputError("a section with no sigma needs a length above 0")
        self._add("height_difference", ids, self._length(items[0]), weight, section=section)

    def _sight(self, code: str, ids: list[str], items: list[str]) -> list[Value]:
        settings, (_, first, has_more) = self.settings, _CODES[code]
        is_spatial = code in ("V", "DV") or (settings.dimensions == 3 if settings.dimensions else self.has_zeniths)
        names = [first] if first else []
        if has_more and code != "V":
            names.append("slope_distance" if is_spatial and not settings.is_delta else "distance")
        if has_more and is_spatial and code != "D":
            names.append("rise" if settings.is_delta else "zenith_angle")
        heights = 0.0, 0.0
        if items and "/" in items[-1]:
            instrument, _, target = items.pop().partition("/")
            heights = self._length(instrument), self._length(target)
            if max(map(abs, heights)) > 1000:
                raise InputError("an instrument or target height is beyond the limit of 1,000 m")
        if len(items) < len(names):
            raise InputError(f"{code} needs {listing(names)}. Check the line, and whether .2D or .3D holds")
        values = {
            name: self._angle(item, name == "azimuth") if name in ANGLES else self._length(item)
            for name, item in zip(names, items, strict=False)
        }
        if "rise" in values and any(heights):
            self.unconfirmed("the height difference on the ground is the value + HI - HT")
            values["rise"] += heights[0] - heights[1]
        more = {"heights": heights, "set": self.sets, "is_side_shot": code == "SS"}
        face = 1 + (values["zenith_angle"] > math.pi) if "zenith_angle" in values else None
        return [
            self._add(name, list(ids if name == "angle" else ids[:2]), value, weight, face=face, **more)
            for (name, value), weight in zip(values.items(), self._weights(items[len(names) :], names), strict=True)
        ]

    def _mark(self, station: str, item: str) -> str:
        """A traverse's backsight or foresight: a station, or a fixed bearing to a mark with no name."""
        if not (_BEARING.fullmatch(item) or _SEXAGESIMAL.fullmatch(item)):
            return item
        mark = f"bearing@{self.place[1]}"
        self._add("azimuth", [station, mark], self._angle(item, True), FIXED)
        return mark

    def _traverse(self, station: str, items: list[str], is_end: bool) -> None:
        if not self.traverse:
            raise InputError("this stands outside a traverse, which begins with TB")
        for value in self.leg:
            value.ids[1] = station
        before = self.traverse[-1] if len(self.traverse) > 1 else self._mark(station, self.traverse[0])
        self.traverse, self.leg = [] if is_end else [*self.traverse, station], []
        if not is_end:
            self.leg = self._sight("T", [station, "", before], items)
        elif len(items) == 1:
            raise InputError("a closing angle needs the station or the bearing that it is turned to")
        elif items:
            ids = [station, self._mark(station, items[1]), before]
            self._add("angle", ids, self._angle(items[0]), *self._weights(items[2:], ["angle"]))


def items_of(line: str) -> list[str]:
    """Without the comment and the description, and with symbols such as `&&*` apart."""
    words = re.split("['#]", line, maxsplit=1)[0].replace(",", " ").split()
    return [item for word in words for item in (word if not word.strip(DEFAULT + FIXED + FREE) else [word])]


def has_zeniths(text: str) -> bool:
    """Whether a line has a zenith after its distance. That has dashes, and no sigma has."""
    lines = (items_of(line) for line in text.split("\n"))
    return any(
        items[0].upper() in ("V", "DV")
        or (items[0].upper() in _CODES and bool(_SEXAGESIMAL.fullmatch("".join(items[4:5]))))
        for items in lines
        if items
    )


def _completed(start: str, names: list[str], subject: str) -> str:
    """A name may be cut to any unique start."""
    if len(found := [name for name in names if name.startswith(start)]) != 1:
        raise InputError(
            f"{subject}{start[:20]} is not understood, and may change the result; known are {listing(names, None)}"
        )
    return found[0]
