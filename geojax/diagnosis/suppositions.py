"""The slips that spoil many observations at once, each with the network as it would be without it."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geojax.diagnosis.evidence import Sketch, rows_where
from geojax.errors import listing
from geojax.network.snapshot import Snapshot
from geojax.units import ANGLE, DEG, GON, LENGTH

_MOST_POINTS, _MOST_SUBSETS = 5, 5
_LENGTH_SLIPS = {"feet": 0.3048, "millimetres": 1e-3, "kilometres": 1e3}
GON_AS_DEGREES = "are in gon, but were read as degrees. Give them the unit gon, or use --angle-unit gon"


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
        for unit, factor in _LENGTH_SLIPS.items() if rows.sum() > 1 else ():
            text = (
                f"{values_named(given, rows)} are in {unit}, but were read as metres. Give their unit, or convert them"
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
