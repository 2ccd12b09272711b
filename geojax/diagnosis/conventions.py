"""Slips that spoil many observations at once: a wrong unit, sense or order of axes.

A *supposition* is the network as it would be without one such slip. It is named only if the contradictions go with it.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geojax.diagnosis.evidence import (
    Sketch,
    fits_well,
    neighbourhood,
    rows_where,
    sketch_of,
    stray_points,
    trial,
)
from geojax.errors import listing
from geojax.network.snapshot import Snapshot
from geojax.starting_values.budget import may_search
from geojax.units import ANGLE, DEG, FEET, FT, GON, LENGTH

_PLAIN = 6  # so many contradictions do not vanish by chance
_WIDESPREAD = 0.05  # of the redundancy: a wrong unit makes at least so many contradictions
_MOST_POINTS, _MOST_SUBSETS = 5, 5
_LENGTH_SLIPS = {"feet": FT, "millimetres": 1e-3, "kilometres": 1e3}
_PACKED = "packed degrees, minutes and seconds (12.3045 for 12°30'45\")"
_PACKED_CURE = "Give such angles the unit dmmss, or use --angle-unit dmmss"
GON_AS_DEGREES = "are in gon, but were read as degrees. Give them the unit gon, or use --angle-unit gon"


def convention_hints(given: Snapshot, sketch: Sketch) -> list[str]:
    """The suppositions that remove the sketch's contradictions, or else bring its stray points home.

    The likeliest come first, since the budget of searches may not reach the last: angles before axes before lengths,
    and all rows before some.
    """
    count, spare = (sketch.contradicted | sketch.unplaced).sum(), sketch.redundancy
    is_widespread = (sketch.contradicted.any() or count >= _PLAIN) and count >= _WIDESPREAD * spare
    # Wrong axes may show only where the network meets its fixed points.
    for family in (
        (angle_units, swapped_axes, length_units) if is_widespread else (swapped_axes,) * int(sketch.contradicted.any())
    ):
        scored = [
            (score, one.text)
            for one in family(given, sketch)
            if may_search() and (score := _score(sketch, one.mended)) and not (one.decoy and _score(sketch, one.decoy))
        ]
        if scored:
            best = min(score for score, _ in scored)
            return [_worded([text for score, text in scored if score == best])]
    if len(strays := stray_points(given, sketch.state)):
        if swapped := _swapped_starts(given, sketch.state, strays):
            return swapped
        texts = [one.text for one in mirrors(given) if _brings_home(sketch, one.mended, len(strays))]
        return [_worded(texts, "the starting values agree with the observations")] if texts else []
    return []


def overfull_circle_hints(given: Snapshot, rows: np.ndarray) -> list[str]:
    """For `beyond_the_circle`'s rows, which give gon away even where nothing checks them."""
    degrees = read_as(given, "deg", "dms") & of_quantity(given, ANGLE.name)
    mended = with_values(given, degrees, given.rows.value * (GON / DEG))
    if sketch_of(mended).contradicted.sum() > sketch_of(given).contradicted.sum():
        return []
    return [f"some angles lie between 360° and 400°: {given.describe(rows, 2)}. Probably they all {GON_AS_DEGREES}."]


def beyond_the_circle(given: Snapshot) -> np.ndarray:
    """The rows in degrees that would fit on a circle of 400, but not on one of 360."""
    if not {"deg", "dms"} & set(given.texts):
        return np.zeros(0, int)
    degrees = np.where(read_as(given, "deg", "dms"), np.abs(given.rows.value) / DEG, 0.0)
    return np.flatnonzero((degrees > 361) & (degrees.max() <= 400))


def _unpacked(given: Snapshot, rows: np.ndarray) -> tuple[np.ndarray, int] | None:
    """These rows' decimal degrees as d.mmss, and how many of them have seconds; None if some cannot be read so."""
    degrees, rest = np.divmod(np.abs(np.where(rows, given.rows.value, 0.0) / DEG * 1e4).round(6), 1e4)
    minutes, seconds = np.divmod(rest, 100)
    if rows.sum() < 3 or not max(minutes.max(), seconds.max()) < 60:
        return None
    values = np.sign(given.rows.value) * (degrees + minutes / 60 + seconds / 3600) * DEG
    return values, len(np.unique(rest[seconds > 0].round(4)))


def packed_hints(given: Snapshot) -> list[str]:
    """12.3045 for 12°30'45" is off by too little to contradict a sketch, so this one is adjusted on trial."""
    rows = read_as(given, "deg")
    if not (found := _unpacked(given, rows)):
        return []
    if not fits_well(trial(with_values(given, rows, found[0]))) or fits_well(trial(given)):
        return []
    return [_worded([f"{values_named(given, rows)} are {_PACKED}. {_PACKED_CURE}"])]


def unchecked_packed_hints(given: Snapshot) -> list[str]:
    """Decimal degrees whose digits look packed, where the network does not rule that out."""
    if "deg" not in given.texts:
        return []
    rows = read_as(given, "deg")
    # Of true decimals, 36 % look packed, so that three do by chance in one job of 20, and six in one of 500.
    if not (found := _unpacked(given, rows)) or found[1] < 3:
        return []
    seeds = next(batch.points[own][0] for batch in given.batches if (own := rows[batch.rows[:, 0]]).any())
    fit = trial(neighbourhood(with_values(given, rows, found[0]), seeds))
    if fit is None or (fit.solution.dof and not fits_well(fit)):
        return []
    return [
        f"{values_named(given, rows)} were read as decimal degrees, but may be {_PACKED}: no minutes or seconds reach "
        f"60, and the network fits that too. {_PACKED_CURE}."
    ]


def _worded(texts: list[str], outcome: str = "the observations agree") -> str:
    return f"{outcome} if " + ". They also do if ".join(texts) + "."


def _score(before: Sketch, mended: Snapshot) -> tuple[int, int] | None:
    """What is still wrong after mending, least for the best; None if that was no cure."""
    after = sketch_of(mended)
    hopeless = before.unplaced & after.unplaced
    was, now = (int((one.contradicted | one.unplaced & ~hopeless).sum()) for one in (before, after))
    cured = int((before.contradicted & ~after.contradicted & ~after.unplaced).sum())
    if now > was // 5 or (not cured and was - now < _PLAIN):
        return None
    if (cured < _PLAIN or now > 0.02 * mended.rows.use.sum()) and not fits_well(
        trial(mended.with_rows(use=mended.rows.use & ~after.contradicted))
    ):
        return None
    return now, len(stray_points(mended, after.state))


def _brings_home(before: Sketch, mended: Snapshot, stray_count: int) -> bool:
    after = sketch_of(mended)
    is_no_worse = (after.contradicted | after.unplaced).sum() <= (before.contradicted | before.unplaced).sum()
    return bool(is_no_worse and len(stray_points(mended, after.state)) <= stray_count // 5)


def _swapped_starts(given: Snapshot, state: np.ndarray, strays: np.ndarray) -> list[str]:
    stated, found = given.points.coordinates[strays, :2], given.layout.coordinates(state)[strays, :2]
    is_swapped = np.hypot(*(stated[:, ::-1] - found).T) < 0.02 * np.hypot(*(stated - found).T)
    is_swapped &= ~np.isin(strays, stray_points(with_swapped(given, strays), state))
    if 2 * is_swapped.sum() < len(strays):
        return []
    named = listing((point_with_place(given, point) for point in strays[is_swapped]), 6)
    return [f"east and north of {named} are probably swapped, as the observations show. Exchange them."]


@dataclass(frozen=True)
class Supposition:
    mended: Snapshot
    text: str  # completes "the observations agree if"
    decoy: Snapshot | None = None  # a wrong mending of the same kind; if that cures too, the data do not tell


def angle_units(given: Snapshot, sketch: Sketch) -> Iterator[Supposition]:
    value = given.rows.value
    for rows in _subsets(given, of_quantity(given, ANGLE.name)):
        named, largest = values_named(given, rows), np.abs(value[rows]).max()
        slips = []
        if read_as(given, "deg", "dms", "")[rows].all() and largest <= 400 * DEG:
            slips.append((value * (GON / DEG), GON_AS_DEGREES))
        if read_as(given, "gon", "")[rows].all() and largest <= 360.001 * GON:
            cure = "Give them the unit deg, or use --angle-unit deg; Gama's XML takes degrees as 12-30-45"
            slips.append((value * (DEG / GON), f"are in degrees, but were read as gon. {cure}"))
        if read_as(given, "rad", "")[rows].all() and largest > 2 * np.pi:
            slips.append((value * GON, "are in gon, but were taken for radians. Multiply them by GON"))
            slips.append((value * DEG, "are in degrees, but were taken for radians. Multiply them by DEG"))
        if not _horizontal_angles(given)[rows].any() and largest < np.pi / 4:
            slips.append((np.pi / 2 - value, "count from the horizon. Give a right angle less each of them"))
        for values, text in slips:
            yield Supposition(with_values(given, rows, values), f"{named} {text}")


def length_units(given: Snapshot, sketch: Sketch) -> Iterator[Supposition]:
    for rows in _subsets(given, of_quantity(given, LENGTH.name)):
        slips, taken = _LENGTH_SLIPS, "metres"
        if read_as(given, *FEET)[rows].all():
            slips, taken = {"metres": 1 / FT}, "feet"
        for unit, factor in slips.items() if rows.sum() > 1 else ():
            text = (
                f"{values_named(given, rows)} are in {unit}, but were read as {taken}. Give their unit, or convert them"
            )
            # Shrinking all lengths shrinks a blunder too.
            mended, decoy = (with_values(given, rows, given.rows.value * factor * share) for share in (1.0, 0.5))
            yield Supposition(mended, text, decoy)


def swapped_axes(given: Snapshot, sketch: Sketch) -> Iterator[Supposition]:
    yield from mirrors(given)
    points = given.points
    blame = np.zeros(len(points.ids))
    for batch in given.batches:
        np.add.at(blame, batch.points, (sketch.contradicted | sketch.unplaced)[batch.rows].any(axis=1)[:, None] + 1e-9)
    fixed = np.flatnonzero(points.fixed[:, 0] & (blame > 0))
    if len(fixed) > 1 and np.isfinite(points.coordinates[~points.fixed[:, 0], 0]).any():
        yield Supposition(with_swapped(given, fixed), "east and north of the fixed points are swapped. Exchange them")
    for point in fixed[np.argsort(-blame[fixed], kind="stable")[:_MOST_POINTS]] if len(fixed) > 1 else ():
        text = f"east and north of point {point_with_place(given, point)} are swapped. Exchange them"
        yield Supposition(with_swapped(given, np.array([point])), text)


def mirrors(given: Snapshot) -> Iterator[Supposition]:
    cure = "Exchange the two columns, or check which way x points (--axes, or axes-xy in Gama's XML)"
    yield Supposition(
        with_swapped(given, np.arange(len(given.points.ids))), f"east and north of all points are swapped. {cure}"
    )
    if (rows := _horizontal_angles(given)).any():
        sense = "counter-clockwise" if given.conventions.clockwise else "clockwise"
        text = f"the horizontal angles count {sense}. Say so with the file's setting `angles`"
        yield Supposition(with_values(given, rows, -given.rows.value), text)


def _subsets(given: Snapshot, mask: np.ndarray) -> Iterator[np.ndarray]:
    """All these rows, and then those of each unit, type and file."""
    kinds = np.zeros(given.row_count, int)
    for number, batch in enumerate(given.batches):
        kinds[batch.rows] = number
    subsets = {mask.tobytes(): mask} if mask.any() else {}
    for column in (given.rows.unit, kinds, given.rows.file):
        for rows in (mask & (column == key) for key in np.unique(column[mask])[:_MOST_SUBSETS]):
            subsets.setdefault(rows.tobytes(), rows)
    yield from list(subsets.values())[:_MOST_SUBSETS]


def of_quantity(given: Snapshot, name: str) -> np.ndarray:
    return rows_where(given, [batch for batch in given.batches if batch.kind.quantity.name == name])


def _horizontal_angles(given: Snapshot) -> np.ndarray:
    in_plane = [batch for batch in given.batches if all(point.axes == (0, 1) for point in batch.kind.points)]
    return rows_where(given, in_plane) & of_quantity(given, ANGLE.name)


def read_as(given: Snapshot, *units: str) -> np.ndarray:
    return given.rows.use & np.isin(
        given.rows.unit, [number for number, text in enumerate(given.texts) if text in units]
    )


def with_values(given: Snapshot, rows: np.ndarray, values: np.ndarray) -> Snapshot:
    return given.with_rows(value=np.where(rows, values, given.rows.value))


def with_swapped(given: Snapshot, points: np.ndarray) -> Snapshot:
    coordinates = given.points.coordinates.copy()
    coordinates[points, :2] = coordinates[points, 1::-1]
    return dataclasses.replace(given, points=dataclasses.replace(given.points, coordinates=coordinates))


def point_with_place(given: Snapshot, point: int) -> str:
    place = given.points.places[point]
    return given.points.ids[point] + (f" ({place})" if place else "")


def values_named(given: Snapshot, rows: np.ndarray) -> str:
    kinds = listing(batch.kind.name for batch in given.batches if rows[batch.rows].any())
    return f"the values of {kinds}, such as {given.describe(np.flatnonzero(rows)[:1])},"
