"""What DNA and DynaML both say, and what their texts mean. The parsers only find the fields."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

import numpy as np

from geojax.errors import InputError, listing
from geojax.formats.collector import Collector
from geojax.formats.frames import Label, frame_named
from geojax.network.covariance import LARGEST_BLOCK
from geojax.units import ARCSEC, DEG

STATION_COUNTS = {"A": 3, **dict.fromkeys("BCDEGKLMSVXZ", 2), **dict.fromkeys("HIJPQRY", 1)}
ANGLES, LATITUDES, LONGITUDES, CLUSTERS, WITH_HEIGHTS = "ABDKVZ", "IP", "JQ", "GXY", "SVZ"
GEOGRAPHIC = ("LLH", "LLh")

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_PACKED = re.compile(r"([+-]?)(\d{1,3})(?:\.(\d*))?", re.ASCII)
_LARGEST = 1e12  # nothing on the Earth is measured so, and products of such numbers stay finite


class Field(NamedTuple):
    """A text without outer blanks, and where it stands."""

    text: str
    collector: Collector
    line: int
    where: str  # such as "columns 63-76" or "<Value>"

    def error(self, cause: str) -> InputError:
        return self.collector.error(self.line, cause)

    def misfit(self, wanted: str) -> InputError:
        return self.error(f"{self.where}: {wanted} is needed, not {repr(self.text[:40]) if self.text else 'a blank'}")

    def name(self) -> str:
        if not self.text or "\n" in self.text:
            raise self.misfit("a station's name")
        return self.text

    def number(self, subject: str, blank: float | None = None) -> float:
        if not self.text and blank is not None:
            return blank
        if not NUMBER.fullmatch(self.text) or abs(number := float(self.text)) > _LARGEST:
            raise self.misfit(f"{subject} as one number")
        return number

    def whole(self, subject: str, lowest: int, highest: int) -> int:
        if not (re.fullmatch("[0-9]{1,9}", self.text) and lowest <= int(self.text) <= highest):
            raise self.misfit(f"{subject}, from {lowest} to {highest:,},")
        return int(self.text)

    def packed(self, subject: str, largest: int = 360) -> float:
        """The radians of ddd.mmss. The digits are cut apart, since in floats 45.59 has 58.999 minutes."""
        if match := _PACKED.fullmatch(self.text):
            digits = (match[3] or "").ljust(4, "0")
            angle = sexagesimal(match[1] == "-", int(match[2]), int(digits[:2]), float(f"{digits[2:4]}.{digits[4:]}"))
            if abs(angle) <= largest * DEG:
                return angle
        raise self.misfit(f"{subject} as ddd.mmss, up to {largest}° and with minutes and seconds below 60,")


def sexagesimal(is_negative: bool, degrees: int, minutes: int, seconds: float) -> float:
    """In radians; NaN if the parts are out of range. Programs do round 59.99996 up to 60."""
    if minutes >= 60 or not 0 <= seconds <= 60:
        return math.nan
    return (-1 if is_negative else 1) * (degrees + minutes / 60 + seconds / 3600) * DEG


@dataclass(frozen=True)
class Station:
    line: int
    name: str
    held: tuple[bool, bool, bool]  # in the order of the coordinates
    kind: str  # LLH, LLh, UTM or XYZ
    coordinates: tuple[float, float, float]  # in metres and radians
    zone: int | None
    description: str = ""


@dataclass(frozen=True)
class Measurement:
    """One value, in metres or radians."""

    line: int
    letter: str
    stations: tuple[str, ...]
    value: float
    sigma: float
    is_used: bool
    heights: tuple[float, float] = (0.0, 0.0)  # of the instrument and the target


class Member(NamedTuple):
    """A baseline or a position of a cluster, as fields."""

    stations: Sequence[Field]
    value: Sequence[Field]  # 3
    triangle: Sequence[Field]  # 6, the lower one by rows
    blocks: Sequence[Field]  # 9 for each later member, by rows


@dataclass(frozen=True)
class Cluster:
    """m correlated baselines or positions."""

    letter: str
    lines: list[int]
    stations: list[tuple[str, ...]]
    kind: str  # XYZ, LLH or LLh
    values: np.ndarray  # (m, 3)
    covariance: np.ndarray  # (3m, 3m)
    factors: tuple[float, ...]  # v, p, l and h
    label: Label
    is_used: bool


@dataclass
class Content:
    """One file's records. A direction set is a list of measurements."""

    collector: Collector
    label: Label | None = None  # None for a geoid file
    stations: list[Station] = field(default_factory=list)
    measurements: list[Measurement | list[Measurement] | Cluster] = field(default_factory=list)
    geoid: list[tuple[int, str, float, float | None, float | None]] = field(default_factory=list)  # line, name, N, ξ, η

    @contextmanager
    def excused(self, is_used: bool) -> Iterator[None]:
        """A record that is marked as ignored may be incomplete, and is then left out."""
        try:
            yield
        except InputError as error:
            if is_used:
                raise
            self.collector.records.warnings.append(f"{error}. The record is marked as ignored, and is left out.")


def label_of(frame: Field, epoch: Field, default: Label | None = None) -> Label:
    """What is blank is the default's. A file that names no frame is in GDA2020."""
    default = default or Label(frame_named("GDA2020"), None)
    try:
        named = frame_named(frame.text) if frame.text else default.frame
    except InputError as error:
        raise frame.error(str(error)) from None
    if not epoch.text:
        return Label(named, default.epoch)
    if match := re.fullmatch(r"(\d\d?)\.(\d\d?)\.(\d{4})", epoch.text, re.ASCII):
        with suppress(ValueError):
            return Label(named, date(*map(int, reversed(match.groups()))))
    raise epoch.misfit("the epoch as dd.mm.yyyy")


def letter_of(kind: Field) -> str:
    """A measurement's type."""
    if kind.text.upper() not in STATION_COUNTS:
        raise kind.misfit(f"one of the types {listing(sorted(STATION_COUNTS), None)}")
    return kind.text.upper()


def station_of(name: Field, letters: Field, kind: Field, coordinates: Sequence[Field], zone: Field) -> Station:
    """A blank or missing letter is F."""
    if not re.fullmatch("[CF ]{0,3}", letters.text.upper()):
        raise letters.misfit("C (constrained) or F (free) for each coordinate")
    first, second, third = (letter == "C" for letter in letters.text.upper().ljust(3))
    if kind.text not in (*GEOGRAPHIC, "UTM", "XYZ"):
        raise kind.misfit("one of the types LLH, LLh, UTM and XYZ")
    number = None
    if kind.text == "UTM":
        number = zone._replace(text=re.sub("^[A-Za-z] ?", "", zone.text)).whole("the UTM zone", 1, 60)
        if zone.text[0] in "Nn":
            raise zone.error("DynAdjust's UTM is always the southern form: give this station as LLH or XYZ")
    values = _coordinates(kind.text, coordinates)
    return Station(name.line, name.name(), (first, second, third), kind.text, values, number)


def _coordinates(kind: str, fields: Sequence[Field]) -> tuple[float, float, float]:
    first, second, third = fields
    if kind in GEOGRAPHIC:
        return first.packed("the latitude", 90), second.packed("the longitude"), third.number("the height")
    return first.number("a coordinate"), second.number("a coordinate"), third.number("a coordinate")


def _names(letter: str, stations: Sequence[Field]) -> tuple[str, ...]:
    count = STATION_COUNTS[letter]
    if spare := next((station for station in stations[count:] if station.text), None):
        raise spare.error(f"{spare.where}: type {letter} has no further station, but here is {spare.text[:40]!r}")
    return tuple(station.name() for station in stations[:count])


def measurement_of(
    letter: str,
    stations: Sequence[Field],
    value: Field | Callable[[], float],
    sigma: Field,
    is_used: bool,
    heights: Sequence[Field] = (),
) -> Measurement:
    """`value` is a length or a packed angle, or else gives the radians of an angle in several fields."""
    is_angle = letter in ANGLES + LATITUDES + LONGITUDES
    names = _names(letter, stations)
    if not isinstance(value, Field):
        number = value()
    elif is_angle:
        number = value.packed("the angle", 90 if letter in LATITUDES else 360)
    else:
        number = value.number("the value")
        if number <= 0 and letter in "CEMS":
            raise value.misfit("a positive distance")
    if (size := sigma.number("the sigma")) <= 0:
        raise sigma.misfit("a positive sigma")
    instrument, target = [height.number("a height", blank=0.0) for height in heights] or (0.0, 0.0)
    size *= ARCSEC if is_angle else 1
    return Measurement(sigma.line, letter, names, number, size, is_used, (instrument, target))


def member_count(letter: str, total: Field) -> int:
    """Of a cluster."""
    return 1 if letter == "G" else total.whole("the number of members", 1, LARGEST_BLOCK // 3)


def cluster_of(
    letter: str, members: Sequence[Member], kind: Field, factors: Sequence[Field], label: Label, is_used: bool
) -> Cluster:
    """`kind` is that of the coordinates of a Y cluster."""
    coordinates = (letter == "Y" and kind.text) or "XYZ"
    if coordinates not in (*GEOGRAPHIC, "XYZ"):
        raise kind.misfit("one of the types XYZ, LLH and LLh")
    for factor in factors:
        if factor.number("a factor", blank=1.0) < 0:
            raise factor.misfit("a positive factor")
    covariance = np.zeros((3 * len(members),) * 2)
    for start, member in zip(range(0, len(covariance), 3), members, strict=True):
        own = covariance[start : start + 3, start : start + 3]
        own[np.tril_indices(3)] = [entry.number("a covariance") for entry in member.triangle]
        blocks = np.reshape([entry.number("a covariance") for entry in member.blocks], (-1, 3, 3))
        covariance[start + 3 :, start : start + 3] = blocks.mT.reshape(-1, 3)
    return Cluster(
        letter,
        [member.stations[0].line for member in members],
        [_names(letter, member.stations) for member in members],
        coordinates,
        np.array([_coordinates(coordinates, member.value) for member in members]),
        covariance + np.tril(covariance, -1).T,
        tuple(factor.number("a factor", blank=1.0) or 1.0 for factor in factors),
        label,
        is_used,
    )
