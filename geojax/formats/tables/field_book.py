"""A field book as a spreadsheet: one row for each shot of a total station, or for each point or set-up of a level."""

import math
import re
from collections import defaultdict
from statistics import median
from typing import Any

from geojax.errors import InputError
from geojax.formats.field.book import FieldBook
from geojax.formats.tables import headings
from geojax.formats.tables.cells import choice, measure
from geojax.formats.tables.settings import Settings
from geojax.formats.tables.sheets import Sheet
from geojax.units import ANGLE, FEET, GON, SHOWN_AS

_FACES = {
    name: face for face, names in ((1, "1 i f1 l fl d left"), (2, "2 ii f2 r fr right")) for name in names.split()
}
_STEEP = math.radians(30)  # most zenith readings are farther from the vertical, and most elevation angles nearer to 0
_MANY_ANGLES = 8  # so many decimal angles all look packed by chance once in 3500 times
_LEVEL_SIGHT = 3  # degrees; on most ground, half the sights are flatter
_BOOKED = 0.005  # metres; a reduced level differs by less through rounding, or a share of the misclosure


def _rows(**columns: list[Any]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _lengths(sheet: Sheet, book: FieldBook, settings: Settings, *names: str) -> dict[str, list[Any]]:
    lengths = {name: settings.lengths(sheet, name) for name in names}
    book.length_unit = next((unit for unit in (settings.length_unit, *settings.usage.feet) if unit in FEET), "m")
    return lengths


def _codes(sheet: Sheet) -> list[str]:
    return [" ".join(texts).strip() for texts in zip(sheet.cells("code"), sheet.cells("description"), strict=True)]


def read_shots(sheet: Sheet, book: FieldBook, settings: Settings) -> None:
    """A blank station or height is that of the row above. A new station, set, backsight or HI is a new set-up."""
    sheet.check_columns(headings.SHOTS, ("to",))
    bare: dict[str, set[str]] = defaultdict(set)  # by column, the angles that are plain decimals

    def angle(cell: str, unit: str, column: str) -> float:
        value, written = measure(cell, sheet.marks[column], ANGLE, unit, settings.angle_unit)
        book.angle_unit = SHOWN_AS.get(written, book.angle_unit)
        if written in ("deg", "gon") and cell[-1].isdigit():
            bare[column].add(cell)
        return value

    angles = {
        name: sheet.parsed(name, angle, sheet.stated_units(name), [name] * len(sheet.lines))
        for name in ("hz", "zenith", "elevation_angle")
    }
    if max((abs(math.sin(own)) for own in angles["zenith"] if own is not None), default=1) < math.sin(_STEEP):
        cause = "these vertical angles are all near 0, and so hardly count from the zenith"
        raise sheet.error(sheet.line, f"{cause}: if they count from the horizon, call the column elevation_angle")
    _check_angle_unit(book, bare, [own for own in angles["zenith"] if own is not None])
    rows = _rows(
        line=sheet.lines,
        code=_codes(sheet),
        face=sheet.parsed("face", lambda cell: choice(cell, _FACES)),
        **{name: sheet.texts(name) for name in ("from", "to", "backsight", "set")},
        **_lengths(sheet, book, settings, "slope_distance", "horizontal_distance", "distance"),
        **_lengths(sheet, book, settings, "instrument_height", "target_height"),
        **angles,
    )
    has_verticals = any(value is not None for name in ("zenith", "elevation_angle") for value in angles[name])
    standing: dict[str, Any] = {}
    for row in rows:
        with book.at(row["line"]):
            stated = {
                key: row[key] for key in ("from", "set", "backsight", "instrument_height") if row[key] is not None
            }
            if "from" not in sheet.columns:
                stated["from"] = ""  # one station, which has no name
            if not stated.items() <= standing.items():
                standing = (standing if stated.get("from") in (None, standing.get("from")) else {}) | stated
                _set_up(sheet, book, standing)
            _shot(book, row, has_verticals)


def _check_angle_unit(book: FieldBook, bare: dict[str, set[str]], zeniths: list[float]) -> None:
    """Side shots check nothing, so only the look of the numbers can show that their unit is wrong."""
    cells = {cell for own in bare.values() for cell in own}
    digits = [
        match[1].ljust(4, "0") for cell in cells if (match := re.search(r"[.,](\d{3,})$", cell)) and int(match[1])
    ]
    slopes = [min(abs(own / GON - 90), abs(own / GON - 270)) for own in zeniths]  # if they were degrees
    if len(digits) >= _MANY_ANGLES and all(own[0] < "6" and own[2] < "6" for own in digits):
        text = "all angles look like packed degrees, as 12.3045 for 12°30'45\", but were read as decimals"
        book.warn(f"{text}. If they are packed, their unit is dmmss.", 0)
    elif book.angle_unit == "gon" and len(bare["zenith"]) >= _MANY_ANGLES / 2 and median(slopes) < _LEVEL_SIGHT:
        book.warn("the zenith readings lie around 90 or 270, but were read as gon. Check whether they are deg.", 0)


def _set_up(sheet: Sheet, book: FieldBook, standing: dict[str, Any]) -> None:
    if "from" not in standing:
        raise InputError("the first row needs its station")
    book.set_up(standing["from"])
    book.instrument_height = standing.get("instrument_height", 0.0)
    if "instrument_height" not in standing and any(sheet.cells("instrument_height")):
        book.warn("this set-up has no instrument height, so that is 0.")
    if "backsight" in standing:
        book.backsight(standing["backsight"], 0.0)


def _shot(book: FieldBook, row: dict[str, Any], has_verticals: bool) -> None:
    zenith = row["zenith"] if row["elevation_angle"] is None else (math.pi / 2 - row["elevation_angle"]) % math.tau
    slope = row["slope_distance"] or (row["distance"] if has_verticals else None)
    level = None if slope else row["horizontal_distance"] or row["distance"]
    if row["target_height"] is not None:
        book.target_height = row["target_height"]
    if row["hz"] is None and zenith is None and not (slope or level):
        if row["to"]:
            book.warn("this row has a target but no reading, and was passed over.")
        return
    if not book.set_ups or not row["to"]:
        raise InputError("a shot needs its target" if book.set_ups else "the first row needs its station")
    if row["target_height"] is None and book.target_height and (zenith is not None or slope):
        book.warn("the target height is blank, and is taken from the rows above. Write 0 where there is none.")
    book.pointing(row["to"], row["hz"], zenith, slope, level=level, face=row["face"], code=row["code"])


def read_readings(sheet: Sheet, book: FieldBook, settings: Settings) -> None:
    """With `from` and `to`, a row is a set-up. Otherwise it is a point: its foresight, and then its backsight."""
    is_by_set_up = bool({"from", "to"} & sheet.columns.keys())
    sheet.check_columns(headings.READINGS, ("back", "fore", *(("from", "to") if is_by_set_up else ("id",))))
    names = ("back", "fore", "intermediate", "back_distance", "fore_distance", "distance", "height")
    rows = _rows(
        number=sheet.lines,
        code=_codes(sheet),
        **{name: [text or "" for text in sheet.texts(name)] for name in ("from", "to", "id", "line")},
        **_lengths(sheet, book, settings, *names),
    )
    end, name = None, ""
    for row in rows:
        with book.at(row["number"]):
            is_start = row["from"] != end if is_by_set_up else row["back"] is not None and row["fore"] is None
            if is_start or row["line"] not in ("", name):
                book.level_line(name := row["line"] or name)
            if is_by_set_up:
                _level_set_up(book, row)
            else:
                _level_point(book, row, is_start)
            end = row["to"]
    if not is_by_set_up:
        _check_heights(book, rows)


def _check_heights(book: FieldBook, rows: list[dict[str, Any]]) -> None:
    """A booked height that the readings do not give is a known one, or shows a slip in copying them."""
    collimation = math.nan
    for row in rows:
        reading = row["intermediate"] if row["fore"] is None else row["fore"]
        height = math.nan if reading is None else collimation - reading
        if row["height"] is not None:
            if abs(row["height"] - height) > _BOOKED:
                text = (
                    "this height does not follow from the readings, which are used. Check them, or give it as control."
                )
                book.warn(text, row["number"])
            height = row["height"]
        if row["back"] is not None:
            collimation = height + row["back"]


def _level_set_up(book: FieldBook, row: dict[str, Any]) -> None:
    if row["back"] is None or row["fore"] is None or row["intermediate"] is not None:
        raise InputError("a row with from and to needs a back and a fore reading, and has no intermediate one")
    half = row["distance"] and row["distance"] / 2  # of the whole set-up
    book.staff("back", row["from"], row["back"], row["back_distance"] or half)
    book.staff("fore", row["to"], row["fore"], row["fore_distance"] or half, row["code"])
    book.end_level_set_up()


def _level_point(book: FieldBook, row: dict[str, Any], is_start: bool) -> None:
    if is_start:  # the other heights are computed
        book.stored(row["id"], None, None, row["height"])
    elif not book.level_lines and (row["fore"], row["intermediate"]) != (None, None):
        raise InputError("the first point has only a back reading")
    for role in ("intermediate", "fore", "back"):
        if row[role] is not None:
            book.staff(role, row["id"], row[role], row.get(f"{role}_distance") or row["distance"], row["code"])
            if role == "fore":
                book.end_level_set_up()
