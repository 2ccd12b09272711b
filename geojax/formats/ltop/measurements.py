"""LTOP's measurement files: blocks of observations, each opened by a station or by a GNSS set."""

import dataclasses
import math
import re
from collections import Counter, defaultdict
from typing import Any

from geojax.errors import InputError, listing
from geojax.formats.ltop import sigmas
from geojax.formats.ltop.lines import File, Line, line_list
from geojax.formats.ltop.options import Options, name_of
from geojax.formats.ltop.points import Points
from geojax.network.records import Sigma
from geojax.network.sessions import SharingCodes, unshifted_centroid
from geojax.observations.definition import ObservationType
from geojax.observations.gnss import gnss_height, gnss_position
from geojax.observations.terrestrial import direction, distance, height_difference, slope_distance, zenith_angle
from geojax.units import CC, GON, MM

USUAL_REFRACTION = 0.13

_GNSS_CODES = ("LY", "LX", "LH")
_MEMBERS = {"ST": ("RI", "ZD", "HW", "DS", "DP", "DH"), "SL": _GNSS_CODES}
_VALUE_AND_SIGMA = re.compile(r" *(?=\S{1,12} )(-?\d+\.\d+) +(?=\S{1,6}$)(\d+\.\d+)")
_NOTES = {
    "planned DS": "The planned slope distances ({}) count as plane distances, as in LTOP's pre-analysis.",
    "planned ZD": "The planned vertical angles ({}) count as height differences, with a line's sigma in mm, as in "
    "LTOP's pre-analysis.",
    "in space": "Slope distances and vertical angles ({}) are adjusted in space, whereas LTOP adjusts position and "
    "height apart.",
    "rise": "The sigma of a vertical angle ({}) is read as that of its height difference, in mm, as in LTOP's "
    "pre-analysis.",
    "no length": "The sigma of a vertical angle is that of its height difference, but these sights have no known "
    "length, so it is taken as the angle's, in cc ({}). Give both ends approximate coordinates.",
    "one way": "Option 13 asks for a treatment of one-way sights that is not understood. They count like any other "
    "({}).",
    "unreduced": "Distances ({}) are not reduced to sea level (157 ppm per 1000 m of height) or to a map projection. "
    "With national coordinates, reduce them first or estimate a scale.",
    "refraction": f"No option gives the refraction coefficient, so {USUAL_REFRACTION} is used ({{}}).",
    "DP": "DP ({}) is read as a plane distance, which needs no reduction. LTOP's meaning of the code is not confirmed.",
    "SL": "The flags of the GNSS sets ({}) are read as shift Y, shift X, rotation, scale and height shift. LTOP's "
    "meaning of them is not confirmed.",
    "height scale": "The sixth flag of a GNSS set ({}), probably a scale of its heights, was not applied.",
    "heights": "Instrument and target heights are not applied to levelled differences or GNSS heights ({}): reduce "
    "the values to the marks.",
    "default": "The sigmas of {} come from the station or the options. How LTOP combines their terms is not confirmed: "
    "give a sigma in columns 37-42 to be sure.",
    "no sigma": "No sigma is given for {}. Fill in columns 37-42, or give an option file with their groups.",
    "shifted": "The value runs beyond column 36 ({}). The line's two numbers were read as the value and its sigma.",
    "stray": "Text in columns 17-24, 59-84 or beyond 90 is not understood, and was not applied ({}).",
}
_FLAG_LETTERS = "YXRMHX"  # the published spelling of "++++++"
_FLAGS = re.compile("".join(f"[-+=0-9{letter}]" for letter in _FLAG_LETTERS) + "[-0]")


class MeasurementReader:
    """Feeds one file's observations to its collector."""

    def __init__(
        self, file: File, options: Options, points: Points, sights: sigmas.Sights, session_reader: "SessionReader"
    ) -> None:
        self._sights = sights
        self._file, self._options, self._points, self._sessions = file, options, points, session_reader
        self._notes: dict[str, list[Line]] = defaultdict(list)
        self._sets: Counter[str] = Counter()
        self._planned = options.planned

    def read(self) -> None:
        """Add every block, and warn of each way in which the reading may differ from LTOP's."""
        aligned = [(opening, [self._aligned(line) for line in lines]) for opening, lines in _blocks(self._file)]
        blocks = [(opening, lines, [_value(line) for line in lines]) for opening, lines in aligned]
        values = [value for _, _, own in blocks for value in own]
        are_dummies = len(values) > 1 and set(values) <= {None, 0, 1}
        if are_dummies or self._planned:
            reason = "every value is 0, 1 or blank" if are_dummies else "option 16 asks for a pre-analysis"
            text = f"{reason}, so the observations are read as planned, without values."
            self._file.collector.warn(None, f"{text} The network can be designed or simulated, but not adjusted.")
            self._planned = True
        for opening, lines, given in blocks:
            for line, value in zip(lines, given, strict=True):
                if value is None and not self._planned:
                    raise line.error("columns 25-36 hold no value: give one, or put ** before the line")
                if line.field(17, 24) or line.field(59, 84) or line.field(91):
                    self._notes["stray"].append(line)
                if line.code in ("DH", "LH") and line.field(47, 58).strip("0.+- "):
                    self._notes["heights"].append(line)
            own: list[float | None] = [None] * len(lines) if self._planned else given
            if opening.code == "ST":
                self._read_station(opening, lines, own)
            else:
                self._read_set(opening, lines, own)
        if self._options.reductions and not self._planned:
            names = listing(name_of(line) for line in self._options.reductions)
            text = f"The reductions to sea level, the ellipsoid or the projection (option {names}) were not applied."
            self._file.collector.warn(None, text)
        for subject, text in _NOTES.items():
            if self._notes[subject]:
                self._file.collector.warn(None, text.format(line_list(self._notes[subject], 6)))

    def _aligned(self, line: Line) -> Line:
        """Moves a value and its sigma back into their columns, if they stand apart and nothing follows them."""
        found = _VALUE_AND_SIGMA.fullmatch(line.text, 24)
        if not found or not found.start(1) < 36 < found.end(1) or found.end(2) > 46:
            return line
        self._notes["shifted"].append(line)
        return dataclasses.replace(line, text=f"{line.text[:24]}{found[1]:>12}{found[2]:>6}")

    def _read_set(self, opening: Line, lines: list[Line], values: list[float | None]) -> None:
        self._notes["SL"].append(opening)
        self._notes["no sigma"] += [line for line in lines if self._sessions.sigma(line) is None]
        self._sessions.read(opening, lines, values)
        if opening.field(17)[5] not in "-0" and any(line.code == "LH" for line in lines):
            self._notes["height scale"].append(opening)

    def _read_station(self, station: Line, lines: list[Line], values: list[Any]) -> None:
        name = self._points.id(station.name(3))
        self._sets[name] += any(line.code == "RI" for line in lines)
        set_name = str(self._sets[name]) if self._sets[name] > 1 else ""
        for line, value in zip(lines, values, strict=True):
            ids = [name, self._points.id(line.name(3))]
            kind = self._type_of(line)
            is_angle = kind in (direction, zenith_angle)
            arguments: dict[str, Any] = {}
            if value is not None and is_angle:
                value = (100 - value if line.code == "HW" else value) * GON
            elif value is not None and kind is not height_difference and value <= 0:
                raise line.error(f"the distance is {value:g}, but must be positive")
            if kind is direction:
                arguments["orientation"] = direction.parameter_name(direction.parameters[0], name, set_name)
            elif kind in (slope_distance, zenith_angle):
                arguments = self._sight_in_space(line, station, value)
            sigma, group = self._sigma(line, station, ids, value), None
            if number := sigmas.group_number(line, station):
                group = f"{kind.name} {number}"
            line.collector.observe(
                line.number,
                kind,
                ids,
                value,
                sigma.constant,
                arguments,
                proportional=sigma.proportional,
                centring=sigma.centring,
                group=group,
                unit="gon" if is_angle else "m",
            )

    def _type_of(self, line: Line) -> ObservationType:
        if line.code in ("RI", "DH"):
            return direction if line.code == "RI" else height_difference
        if line.code == "DP":
            self._notes["DP"].append(line)
            return distance
        if self._planned:
            self._notes["planned DS" if line.code == "DS" else "planned ZD"].append(line)
            return distance if line.code == "DS" else height_difference
        self._notes["in space"].append(line)
        return slope_distance if line.code == "DS" else zenith_angle

    def _sight_in_space(self, line: Line, station: Line, value: float) -> dict[str, Any]:
        own = line.decimal(47, 52, "the instrument height")
        arguments = {
            "instrument_height": station.decimal(47, 52, "the instrument height") if own is None else own,
            "target_height": line.decimal(53, 58, "the target height"),
        }
        if line.code == "DS":
            self._notes["unreduced"].append(line)
            return arguments
        refraction = self._options.refraction
        if refraction is None:
            self._notes["refraction"].append(line)
            refraction = USUAL_REFRACTION
        return arguments | {"face": 2 if value % (2 * math.pi) > math.pi else 1, "refraction": refraction}

    def _sigma(self, line: Line, station: Line, ids: list[str], value: float | None) -> Sigma:
        stated, options = sigmas.stated_sigma(line), self._options
        if line.code in sigmas.VERTICAL_ANGLES:
            sigma = self._vertical_sigma(line, ids, value, stated)
        elif stated is not None:
            sigma = Sigma(stated * (CC if line.code == "RI" else MM))
        elif line.code == "RI":
            sigma = sigmas.direction_sigma(line, station, options)
        elif line.code == "DH":
            sigma = Sigma(options.levelling_sigma) if options.levelling_sigma else None
        else:
            sight = self._points.sight(*ids)
            sigma = sigmas.distance_sigma(line, station, options, value or (sight[0] if sight else None))
        if stated is None:
            self._notes["default" if sigma else "no sigma"].append(line)
        return sigma or Sigma(None)

    def _vertical_sigma(self, line: Line, ids: list[str], zenith: float | None, stated: float | None) -> Sigma | None:
        """That of the measured zenith angle, or else of the planned height difference."""
        options, is_one_way = self._options, self._sights.is_one_way(*ids)
        sight = self._sights.between(ids[0], ids[1], zenith)
        if is_one_way and options.one_way_rule != 1:
            self._notes["one way"].append(line)
        if stated is not None:
            if zenith is None:
                return Sigma(stated * MM)
            self._notes["rise" if sight else "no length"].append(line)
            return Sigma(sigmas.angle_of_rise(stated * MM, sight) if sight else stated * CC)
        factor = options.one_way_factor if is_one_way else 1.0
        if not (angle := options.height_model.get("angle")):
            return None
        if sight is None:
            return None if zenith is None else Sigma(factor * angle)
        return Sigma(factor * (sigmas.rise_sigma if zenith is None else sigmas.zenith_sigma)(sight, options))


def _blocks(file: File) -> list[tuple[Line, list[Line]]]:
    known = [*_MEMBERS, *(code for codes in _MEMBERS.values() for code in codes)]
    if unknown := [line for line in file.lines if line.code not in known]:
        codes = listing(dict.fromkeys(repr(line.code) for line in unknown))
        where = f" in {line_list(unknown)}" if unknown[1:] else ""
        raise unknown[0].error(
            f"the record {codes}{where} is not understood; known are {listing(known)}. "
            "To go on without it, put ** before it"
        )
    blocks: list[tuple[Line, list[Line]]] = []
    for line in file.lines:
        if line.code in _MEMBERS:
            blocks.append((line, []))
        elif blocks and line.code in _MEMBERS[blocks[-1][0].code]:
            blocks[-1][1].append(line)
        else:
            raise line.error(f"{line.code} needs an {'SL' if line.code in _GNSS_CODES else 'ST'} line before it")
    return blocks


def _value(line: Line) -> float | None:
    if " " not in line.text[23:25].ljust(2):
        raise line.error("the value starts before column 25: check the line's columns")
    return line.decimal(25, 36, "the value")


class SessionReader:
    """Adds the sets of all files, which may share their transformations."""

    def __init__(self, points: Points, options: Options) -> None:
        self._points, self._options = points, options
        self._plane_codes, self._height_codes = SharingCodes(), SharingCodes()

    def read(self, opening: Line, lines: list[Line], values: list[float | None]) -> None:
        """Add one set, with each line's value in metres, or None if it is only planned."""
        plane, height_shift = self._parameters(opening)
        by_point: dict[str, dict[str, tuple[Line, float | None]]] = {}
        for line, value in zip(lines, values, strict=True):
            entries = by_point.setdefault(self._points.id(line.name(3)), {})
            if line.code in entries:
                raise line.error(
                    f"this set has the point's {line.code} already, in line {entries[line.code][0].number}"
                )
            entries[line.code] = line, value
        for entries in by_point.values():
            if ("LY" in entries) != ("LX" in entries):
                raise (entries.get("LY") or entries["LX"])[0].error("a set's point needs both LY and LX: add the other")
        observed = [[entries["LY"][1], entries["LX"][1]] for entries in by_point.values() if "LY" in entries]
        arguments = plane | unshifted_centroid(plane, observed if observed and None not in values else None)  # type: ignore[arg-type]
        observe = opening.collector.observe
        for name, entries in by_point.items():
            if "LY" in entries:
                (east_line, east), (north_line, north) = entries["LY"], entries["LX"]
                first, order = min((east_line.number, (0, 1)), (north_line.number, (1, 0)))
                own = [self.sigma(east_line), self.sigma(north_line)]
                observe(first, gnss_position, [name], [east, north], own, arguments, unit="m", order=order)
            if "LH" in entries:
                line, value = entries["LH"]
                observe(line.number, gnss_height, [name], value, self.sigma(line), {"shift": height_shift}, unit="m")

    def sigma(self, line: Line) -> float | None:
        """The line's, or else that of option 01KOORD, in metres."""
        return (sigmas.stated_sigma(line) or 0.0) * MM or self._options.gnss_sigmas[line.code == "LH"] or None

    def _parameters(self, opening: Line) -> tuple[dict[str, str | None], str | None]:
        flags = opening.field(17)
        if not _FLAGS.fullmatch(flags):
            raise opening.error(
                f"the set's flags {flags[:20]!r} are not understood. Write seven, such as +++++-- or YXRMH--: "
                "+ (unknown), = (as in the set before) or - (none) for Y, X, rotation, scale and height, then --"
            )
        flags = re.sub("[A-Z]", "+", flags)
        name = opening.field(3, 16)
        if not name or name in self._plane_codes.sessions:
            name = f"{name} ({opening.collector.file}, line {opening.number})".strip()
        try:
            plane = self._plane_codes.parameters(name, flags[:4])
            # The height's shift is shared by the same rules as any other.
            shift = self._height_codes.parameters(name, f"{flags[4]}---")["shift_east"]
        except InputError as error:
            raise opening.error(str(error)) from None
        return plane, shift and shift.replace("shift_east", "shift_height", 1)
