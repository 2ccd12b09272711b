"""The ids of a field book's points: those that are missing, that are second names, or that were used twice."""

import cmath
import math
from collections import defaultdict
from itertools import combinations

from geojax.formats.field.book import FieldBook, Pointing, SetUp, StoredPoint
from geojax.formats.field.sketch import consensus

_ELSEWHERE = 1.0  # metres; no check shot misses by so much, nor does a prism pole lean
_MOST_REUSES = 20  # of one id in a set-up; so many are rounds


def settle_names(book: FieldBook) -> None:
    """Give each station and target an id that the network can take, and each backsight its pointing."""
    own_id = book.collector.own_id
    _part_reused_ids(book)
    _part_side_shots(book)
    for set_up in book.set_ups:
        sight = set_up.backsight
        if sight and not any(own.target == sight.target and own.horizontal is not None for own in set_up.pointings):
            set_up.pointings[:0] = [sight] if sight.target not in ("", set_up.station) else []
        if not set_up.station:
            book.warn("the station has no name, so its id is station@ and its line.", set_up.line)
        set_up.station = own_id(set_up.station or book.new_id("station", set_up.line))
        for pointing in set_up.pointings:
            if not pointing.target or own_id(pointing.target) == set_up.station:
                cause = "its own station's name" if pointing.target else "no name"
                book.warn(f"the target has {cause}, so its id gets an @ and its line.", pointing.line)
                pointing.target = book.new_id(pointing.target or "point", pointing.line)
            pointing.target = own_id(pointing.target)
    for azimuth in book.azimuths:
        azimuth.station, azimuth.target = own_id(azimuth.station), own_id(azimuth.target)
    for point in book.stored_points:
        point.id = own_id(point.id)
    for reading in book.staff_readings():
        reading.point = own_id(reading.point)
    book.codes = {own_id(name): code for name, code in book.codes.items()}


def _part_reused_ids(book: FieldBook) -> None:
    """In a detail survey, a number may be given again to another point. The instrument's own coordinates show that.

    Only targets that are never a station, and are shot once at each place, count: rounds have their own check.
    """
    stations, shots = {set_up.station for set_up in book.set_ups}, defaultdict(list)
    for set_up in book.set_ups:
        for pointing in set_up.pointings:
            shots[pointing.target].append((set_up, pointing))
    derived: dict[str, list[StoredPoint]] = defaultdict(list)
    for point in book.stored_points:
        derived[point.id] += [point] if point.is_derived and point.east is not None else []
    moved: dict[tuple[SetUp, SetUp], list[tuple[StoredPoint, StoredPoint, Pointing]]] = defaultdict(list)
    for name, own in shots.items():
        points = derived[name]
        has_pair = len({(set_up, shot.is_face_two) for set_up, shot in own}) > len({set_up for set_up, _ in own})
        if name in stations or has_pair or not 1 < len(own) == len(points):
            continue
        cells = {(math.floor((p.east or 0) / _ELSEWHERE), math.floor((p.north or 0) / _ELSEWHERE)) for p in points}
        if len(cells) == len(points) and all(abs(p.position - points[0].position) > _ELSEWHERE for p in points[1:]):
            for (set_up, pointing), point in zip(own[1:], points[1:], strict=True):
                moved[own[0][0], set_up].append((points[0], point, pointing))
    for (first, later), found in moved.items():
        # Free stations with dummy coordinates see the same figure, only elsewhere.
        motion = consensus([old.position for old, _, _ in found], [new.position for _, new, _ in found])
        if first is not later and motion and motion.fits.sum() > len(found) / 2:
            continue
        for _, point, pointing in found:
            point.id = pointing.target = book.new_id(pointing.target, pointing.line)
            book.warn(
                "by the stored coordinates, the id was used before for another point. It gets an @ and its line. If "
                "the point is the same, say so with --same.",
                pointing.line,
            )


def _part_side_shots(book: FieldBook) -> None:
    """Shots from one set-up, in one face, whose directions and distances all differ, are to different points.

    If anything else knows the id, that can tell which of them is the right one, and they keep it.
    """
    known = {
        *book.collector.records.point_numbers,
        *book.options.same.values(),
        *(own.id for own in book.stored_points),
    }
    shots = defaultdict(list)
    for set_up in book.set_ups:
        known |= {set_up.station, set_up.backsight.target if set_up.backsight else ""}
        for pointing in (own for own in set_up.pointings if book.is_on(own.line)):
            shots[pointing.target].append((set_up, pointing))

    def are_apart(one: tuple[SetUp, Pointing], other: tuple[SetUp, Pointing]) -> bool:
        (set_up, first), (again, second) = one, other
        near, far = sorted(own.slope or own.level or 0.0 for own in (first, second))
        if set_up is not again or first.horizontal is None or second.horizontal is None:
            return False
        across = near * abs(cmath.rect(1, first.horizontal) - cmath.rect(1, second.horizontal))
        return first.is_face_two == second.is_face_two and min(far - near, across) > _ELSEWHERE

    for name, own in shots.items():
        if name not in known and len(own) <= _MOST_REUSES and all(are_apart(*pair) for pair in combinations(own, 2)):
            for _, pointing in own[1:]:
                pointing.target = book.new_id(name, pointing.line)
                book.warn(
                    "this set-up used the id before, for another point. It gets an @ and its line.", pointing.line
                )
