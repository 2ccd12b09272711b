"""The field book: what an instrument's file says, in metres and radians, and before any reduction.

A *set-up* is one orientation of the circle at a station. A *pointing* is one aiming at a target, in one face.
"""

import math
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from geojax.errors import InputError, listing
from geojax.formats.collector import Collector
from geojax.formats.field.options import FieldOptions
from geojax.formats.text import decoded
from geojax.units import FEET

LONGEST_LINE = 10_000  # characters; the longest records have a few hundred
_LIMITS = {  # metres; beyond these a field has slipped, or its unit is wrong
    "distance": 100_000.0,
    "instrument or target height": 1000.0,  # a target may hang in a shaft
    "staff reading": 1000.0,  # and so may a tape
    "coordinate": 1e9,
}

Role = Literal["back", "fore", "intermediate"]


@dataclass(slots=True, eq=False)
class Pointing:
    """The readings are as recorded, in their own face. None is "not measured"."""

    line: int
    target: str
    horizontal: float | None  # the circle reading, clockwise
    zenith: float | None  # beyond half a turn in face II
    slope: float | None  # with the prism constant and the atmospheric correction
    instrument_height: float
    target_height: float
    level: float | None = None  # a horizontal distance, where that was recorded instead
    rise: float | None = None  # likewise a height difference, from mark to mark
    face: int | None = None  # read only where there is no zenith reading

    @property
    def is_face_two(self) -> bool:
        return self.face == 2 if self.zenith is None else self.zenith > math.pi


@dataclass(slots=True, eq=False)
class SetUp:
    line: int
    station: str  # "" if the file does not name it
    pointings: list[Pointing] = field(default_factory=list)
    backsight: Pointing | None = None  # the circle reading that the set-up's record states
    sigmas: dict[str, float] = field(default_factory=dict)  # those that the file states, by `options.DEFAULT_SIGMAS`


@dataclass(slots=True, eq=False)
class Azimuth:
    line: int
    station: str
    target: str
    value: float
    is_keyed_in: bool  # False for a backsight's, which may as well be computed, or a dummy
    sigma: float = 0.0


@dataclass(slots=True, eq=False)
class StoredPoint:
    line: int
    id: str
    east: float | None
    north: float | None
    height: float | None
    is_derived: bool  # computed by the instrument from a pointing

    @property
    def position(self) -> complex:
        """North + i east, of a point that has both."""
        return complex(self.north or 0.0, self.east or 0.0)


@dataclass(slots=True, eq=False)
class StaffReading:
    line: int
    role: Role
    point: str  # "" for a turning point with no name
    value: float  # negative for a staff that hangs from a roof
    distance: float | None


@dataclass(slots=True, eq=False)
class LevelLine:
    line: int
    name: str
    set_ups: list[list[StaffReading]] = field(default_factory=list)


class FieldBook:
    """One file's records. Its reader goes through the `lines`, and books each record inside `with book.at(line):`."""

    def __init__(self, format: str, data: bytes, collector: Collector, options: FieldOptions) -> None:
        self.format, self.data, self.collector, self.options = format, data, collector, options
        self.file, self.line = collector.file, 0
        self.angle_unit, self.length_unit = "gon", "m"  # for the report: "gon", "deg" or "dms"; "m", "ft" or "usft"
        self.instrument_height = self.target_height = 0.0  # for the pointings from here on
        self.set_ups: list[SetUp] = []
        self.level_lines: list[LevelLine] = []
        self.azimuths: list[Azimuth] = []
        self.stored_points: list[StoredPoint] = []
        self.codes: dict[str, str] = {}
        self.remarks: dict[str, list[int]] = defaultdict(list)  # the lines of each warning
        self.switched_off = options.lines_off(self.file)
        self.prefix = ""  # of the lines in new ids, where the job has several files
        self._is_level_set_up_open = False
        self._passed_over: set[int] = set()  # the lines that are switched off, and could not be read

    def lines(self) -> Iterator[tuple[int, str]]:
        """The lines of `data` that are not blank, with their numbers, whatever the code page and the line ends."""
        text, guess = decoded(self.data, self.file)
        if guess:
            self.collector.warn(None, guess)
        for line, content in enumerate(text.split("\n"), 1):
            if len(content) > LONGEST_LINE:
                raise self.collector.error(line, f"the line is longer than the limit of {LONGEST_LINE:,} characters")
            if content.strip():
                yield line, content

    def at(self, line: int) -> "FieldBook":
        """For `with`: what is booked inside belongs to this line, and so does an `InputError`."""
        self.line = line
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> bool:
        if not isinstance(error, InputError):
            return False
        if self.line not in self.switched_off:
            cure = f"To go on without this line, give --ignore {os.path.basename(self.file)}:{self.line}"
            raise self.collector.error(self.line, f"{error}. {cure}") from None
        self._passed_over.add(self.line)
        return True

    def warn(self, text: str, line: int | None = None) -> None:
        """Leave a warning for the current line, another, or with 0 for the file. Equal texts become one warning."""
        self.remarks[text].append(self.line if line is None else line)

    def unconfirmed(self, reading: str, line: int | None = None) -> None:
        """Warn that a record was read by a rule that no real file has confirmed, such as "inches are 25.4 mm"."""
        self.warn(f"it is assumed that {reading}. No real file has confirmed this: check the result.", line)

    def foot(self) -> float:
        """The size of a foot whose kind the file does not state. Feet become the book's unit."""
        if self.options.foot is None and self.length_unit not in FEET:
            self.warn("the file does not say which foot, so it is 0.3048 m. For US survey feet: --length-unit usft.")
        self.length_unit = self.options.foot or "ft"
        return FEET[self.length_unit]

    def set_up(self, station: str) -> SetUp:
        """Start a new orientation of the circle, at this station or at one with no name."""
        self.set_ups.append(SetUp(self.line, station.strip()))
        return self.set_ups[-1]

    def pointing(
        self,
        target: str,
        horizontal: float | None,
        zenith: float | None = None,
        slope: float | None = None,
        *,
        level: float | None = None,
        rise: float | None = None,
        face: int | None = None,
        code: str = "",
        set_up: SetUp | None = None,
    ) -> Pointing:
        """Add a pointing with the book's present heights, by default to the last set-up. A distance of 0 is none."""
        if zenith is not None and not 0 <= zenith <= math.tau:
            raise InputError("the zenith reading does not lie between 0 and a full turn")
        if horizontal is not None and abs(horizontal) > 2 * math.tau:
            raise InputError("the horizontal reading is more than two turns")
        _check("distance", slope, level, rise)
        _check("instrument or target height", self.instrument_height, self.target_height)
        if min(slope or 0, level or 0) < 0:
            raise InputError("the distance is negative")
        if level and not slope and zenith is not None and abs(math.sin(zenith)) > 0.01:
            slope, level, rise = level / abs(math.sin(zenith)), None, None  # as it was measured
        heights = self.instrument_height, self.target_height
        pointing = Pointing(
            self.line, target.strip(), horizontal, zenith, slope or None, *heights, level or None, rise, face
        )
        (set_up or self._last_set_up()).pointings.append(pointing)
        self.describe(pointing.target, code)
        return pointing

    def backsight(self, target: str, reading: float | None, azimuth: float | None = None) -> None:
        """What the last set-up's record says of its backsight. The reading counts only if no pointing to it follows."""
        set_up = self._last_set_up()
        if reading is not None:
            set_up.backsight = Pointing(self.line, target.strip(), reading, None, None, 0.0, 0.0)
        if azimuth is not None:
            self.azimuths.append(Azimuth(self.line, set_up.station, target.strip(), azimuth, False))

    def azimuth(self, station: str, target: str, value: float) -> None:
        """An azimuth that was keyed in."""
        self.azimuths.append(Azimuth(self.line, station.strip(), target.strip(), value, True))

    def stored(
        self,
        id: str,
        east: float | None,
        north: float | None,
        height: float | None,
        *,
        is_derived: bool = False,
        code: str = "",
    ) -> None:
        """Coordinates in the file. They may be dummies, and may contradict each other: the reduction checks them."""
        _check("coordinate", east, north, height)
        if east is None or north is None:
            east = north = None
        if id.strip() and (east is not None or height is not None):
            self.stored_points.append(StoredPoint(self.line, id.strip(), east, north, height, is_derived))
        self.describe(id.strip(), code)

    def describe(self, id: str, code: str) -> None:
        """A point's code or description. The first one holds."""
        if id and code.strip():
            self.codes.setdefault(id, code.strip())

    def level_line(self, name: str = "") -> None:
        """Start a levelling line."""
        self.level_lines.append(LevelLine(self.line, name))
        self._is_level_set_up_open = False

    def staff(self, role: Role, point: str, value: float, distance: float | None = None, code: str = "") -> None:
        """Add a staff reading, in any order. A second backsight or foresight to another point starts a new set-up.

        An intermediate sight belongs to the latest backsight. A distance of 0 is none.
        """
        _check("staff reading", value)
        _check("distance", distance)
        if not self.level_lines:
            self.level_line()
        set_ups = self.level_lines[-1].set_ups
        reading = StaffReading(self.line, role, point.strip(), value, abs(distance) if distance else None)
        if role != "intermediate" or not set_ups:
            if not self._is_level_set_up_open or _has_moved(set_ups[-1], reading):
                set_ups.append([])
            self._is_level_set_up_open = True
        set_ups[-1].append(reading)
        self.describe(reading.point, code)

    def end_level_set_up(self) -> None:
        """The level moves on. Where turning points have no names, only this tells."""
        self._is_level_set_up_open = False

    def staff_readings(self) -> Iterator[StaffReading]:
        return (reading for line in self.level_lines for set_up in line.set_ups for reading in set_up)

    def ids(self) -> set[str]:
        """Those of the stations, the targets and the staff's points."""
        targets = {pointing.target for set_up in self.set_ups for pointing in set_up.pointings}
        return {*targets, *(own.station for own in self.set_ups), *(own.point for own in self.staff_readings())}

    def booked_lines(self) -> set[int]:
        """The lines that can be switched off."""
        pointings = (own for set_up in self.set_ups for own in (*set_up.pointings, set_up.backsight) if own)
        kinds = self.set_ups, pointings, self.azimuths, self.stored_points, self.level_lines, self.staff_readings()
        return self._passed_over.union(record.line for kind in kinds for record in kind)

    def is_on(self, line: int) -> bool:
        return line not in self.switched_off

    def warnings(self) -> Iterator[str]:
        """The remarks, each behind its file and lines."""
        for text, lines in self.remarks.items():
            yield f"{place_of(self.file, sorted(set(lines) - {0}))}: {text}"

    def new_id(self, name: str, line: int) -> str:
        """An id for a point that has none of its own, such as `station@12`."""
        return f"{name}@{self.prefix}{line}"

    def _last_set_up(self) -> SetUp:
        return self.set_ups[-1] if self.set_ups else self.set_up("")


def place_of(file: str, lines: list[int]) -> str:
    """`job.gsi, lines 3, 9`."""
    return f"{file}, line{'s' * (len(lines) > 1)} {listing(lines, 8)}" if lines else file


def _check(name: str, *lengths: float | None) -> None:
    for length in lengths:
        if length is not None and not abs(length) <= _LIMITS[name]:
            raise InputError(f"the {name} of {length:,.3f} m is beyond the limit of {_LIMITS[name]:,.0f} m")


def _has_moved(set_up: list[StaffReading], reading: StaffReading) -> bool:
    earlier = next((other for other in set_up if other.role == reading.role), None)
    return earlier is not None and earlier.point != reading.point
