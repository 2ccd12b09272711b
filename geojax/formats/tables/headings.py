"""The headings that people use, and the columns that they stand for. Which one that is depends on the kind of table."""

import dataclasses
import re
from collections.abc import Collection, Sequence

from geojax.errors import InputError, listing
from geojax.formats.tables.cells import as_name
from geojax.formats.tables.sheets import Sheet
from geojax.geodesy.frame import AXES
from geojax.network.records import GEODETIC_NAMES


def _joined(firsts: str, seconds: str) -> str:
    """Each of the first words with each of the second, as `vert_angle`."""
    return " ".join(f"{first}_{second}" for first in firsts.split() for second in seconds.split())


_ID, _ANGLE, _DISTANCE = "id name no number point pt", "angle ang circle reading", "distance dist"
_LEVEL = "horizontal horiz hor hz h"
_POINT = "name point point_id point_name point_no point_number pt pt_id pt_no ptid pnt no nr number station punkt"
_POINT += " stn sta bm benchmark mark " + _joined("station stn", "id name no")
_TEXTS = {"code": "feature_code cod", "description": "desc descr"}
_ENDS = {
    "from": "station stn sta at st occupied occ standpunkt " + _joined("station stn occupied occ instrument from", _ID),
    "to": "target tgt ziel zielpunkt " + _joined("target tgt to", _ID),
}
_HEIGHTS = {
    "instrument_height": "hi ih height_of_instrument instrumentenhöhe "
    + _joined("instrument instr inst", "height ht h"),
    "target_height": "ht th hr rh hp zh rod height_of_target zielhöhe reflektorhöhe "
    + _joined("target tgt rod prism reflector pole", "height ht h"),
}
_BACK, _FORE = "bs backsight back_sight rb", "fs foresight fore_sight rf"

POINTS = {"id": _POINT, "east": "e easting eastings", "north": "n northing northings", **_TEXTS}
POINTS |= {"height": "h elevation elev el rl level", "latitude": "lat", "longitude": "lon long"}
OBSERVATIONS = _ENDS | _HEIGHTS
SHOTS = {
    **_HEIGHTS,
    **_TEXTS,
    "from": _ENDS["from"],
    "to": f"{_ENDS['to']} point pt id fore {_FORE} {_joined('point pt fs foresight', _ID)}",
    "backsight": f"back {_BACK} {_joined('bs backsight', _ID)}",
    "hz": "ha hc hcr har ar direction angle angle_right horizontal richtung " + _joined(_LEVEL, _ANGLE),
    "zenith": "v va vz za ze z vcr zen zenith_distance vertical zenitwinkel "
    + _joined("vertical vert v zenith zen", _ANGLE),
    "elevation_angle": "",
    "slope_distance": "sd slope schrägdistanz schrägstrecke " + _joined("slope slant s", _DISTANCE),
    "horizontal_distance": "hd horizontaldistanz horizontalstrecke " + _joined(_LEVEL, _DISTANCE),
    "distance": "dist",
    "set": "setup set_up",
    "round": "",
    "face": "",
}
READINGS = {
    **_TEXTS,
    "from": "from_point back_point bs_point",
    "to": "to_point fore_point fs_point",
    "id": _POINT,
    "back": f"{_BACK} back_reading bs_reading",
    "fore": f"{_FORE} fore_reading fs_reading",
    "intermediate": "is ifs rz inter int intermediate_sight",
    "back_distance": "dist_bs dist_back db " + _joined("bs back backsight", _DISTANCE),
    "fore_distance": "dist_fs dist_fore df " + _joined("fs fore foresight", _DISTANCE),
    "distance": "dist length",
    "line": "run",
    "height": "h elevation elev rl level reduced_level",
    # They are computed from the readings.
    "collimation_height": "hi hpc hoc height_of_instrument height_of_collimation",
    "rise": "dh",
    "fall": "",
}
_LETTERS = {"p": "id", "e": "east", "n": "north", "z": "height", "h": "height", "d": "description"}

Headings = dict[str, str]  # each column's other headings, between blanks


def _meanings(headings: Headings) -> dict[str, str]:
    return {word: name for name, others in headings.items() for word in (*others.split(), name)}


def words_of(*kinds: Headings, columns: Collection[str] | None = None) -> set[str]:
    """All headings of these kinds of table, or those that stand for some columns."""
    return {word for kind in kinds for word, name in _meanings(kind).items() if columns is None or name in columns}


def columns_of(sheet: Sheet, headings: Headings) -> set[str]:
    """Those that the sheet would have as this kind of table."""
    meanings = _meanings(headings)
    return {meanings[word] for word in map(_plain, sheet.columns) if word in meanings}


def renamed(sheet: Sheet, headings: Headings, kept: Collection[str] = ()) -> Sheet:
    """With the columns' own names. A heading in `kept` has a meaning already, and so has one whose column exists."""
    meanings, names = _meanings(headings), dict[str, str]()
    for heading in sheet.columns:
        name = meanings.get(_plain(heading), heading)
        names[heading] = heading if heading in kept or name in (*sheet.columns, *names.values()) else name

    def by_name(by_heading: dict) -> dict:
        return {names[heading]: entry for heading, entry in by_heading.items()}

    return dataclasses.replace(
        sheet, columns=by_name(sheet.columns), units=by_name(sheet.units), marks=by_name(sheet.marks)
    )


def as_points(sheet: Sheet) -> Sheet:
    """With the columns' own names if it is a table of points, and else as it is."""
    columns = columns_of(sheet, POINTS) | sheet.columns.keys()
    if columns & {"from", "value"} or not columns & {*AXES, "x", "y", "z", *GEODETIC_NAMES}:
        return sheet
    # Beside a latitude, h may as well be the height above the ellipsoid.
    return renamed(sheet, POINTS, {"h"} if "latitude" in columns else ())


def _plain(heading: str) -> str:
    return heading.replace(".", "")


def stated_columns(order: str | Sequence[str] | None) -> list[str]:
    """The header of a point list that has none, from "id,north,east" or from letters such as "PNEZD"."""
    if order is None:
        return []
    words = [as_name(str(word)) for word in (re.split("[,; ]+", order.strip()) if isinstance(order, str) else order)]
    if len(words) == 1 and set(words[0]) <= _LETTERS.keys():
        words = [_LETTERS[letter] for letter in words[0]]
    meanings = _meanings(POINTS | dict.fromkeys(("x", "y", "z", "note"), ""))
    names = [meanings.get(word, "") for word in words]
    if "id" not in names or "" in names or len(set(names)) < max(len(names), 2):
        raise InputError(
            f"the columns are {listing(words)}, but must be id and some of east, north, height, x, y, z, latitude, "
            "longitude, code, description and note, each once: such as id,north,east or PNEZD"
        )
    return names
