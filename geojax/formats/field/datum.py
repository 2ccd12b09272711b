"""Where a job lies: the control that the user names, and those stored coordinates and azimuths that do no harm."""

import cmath
import math
import re
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from geojax.errors import InputError, counted, listing
from geojax.formats.collector import Collector
from geojax.formats.field.book import Azimuth, FieldBook, StoredPoint
from geojax.formats.field.options import FieldOptions
from geojax.formats.field.sketch import NEAR, SHARE, Frame, Sketch, consensus
from geojax.formats.field.values import on_the_circle, wrapped
from geojax.network.network import Network
from geojax.network.records import GEODETIC_NAMES, PointRecord, Records
from geojax.network.snapshot import snapshot_of
from geojax.observations.coordinates import height, plane_position
from geojax.units import GON, PPM

_SAME_AZIMUTH = 0.1 * GON  # far above the drift of an unadjusted traverse, and far below a dummy's error
_SAME_LEVEL = 0.002  # metres; on flat ground, a wider limit would take dummy heights for levelled ones
_ON_A_MAP = 1e5  # metres from the origin; a site's own grid has smaller coordinates
_STRETCHED, _MAP_SCALE = 0.01, 30 * PPM  # metres, and a ratio; less may be the error of the measurements

Stored = tuple[FieldBook, StoredPoint]


def declare_control(
    records: Records, collectors: list[Collector], books: list[FieldBook], observed: set[str], options: FieldOptions
) -> None:
    """Fix the points of the control files and of `fix`. A field file that only lists points is taken as it is."""
    held = [name for own in collectors if own.file in options.control for name in own.declared]
    if any(any(records.points[records.point_numbers[name]].fixed) for name in held):
        held = []  # the files say for themselves what is fixed
    wanted = dict.fromkeys(options.same.get(name, name) for name in options.fix)
    chosen: dict[str, Stored] = {}
    for book in books:
        is_list = book.file in options.control or not (book.set_ups or book.level_lines)
        for point in book.stored_points:
            is_given = point.id in records.point_numbers and records.points[records.point_numbers[point.id]].declared
            if point.id in observed and (is_list or (point.id in wanted and not is_given)):
                # The latest holds, but a list goes before a job, and what was keyed in before what was computed.
                rival = chosen.get(point.id)
                if rival is None or _rank(book, point, options) >= _rank(*rival, options):
                    chosen[point.id] = book, point
    for book, point in chosen.values():
        book.collector.point(point.line, point.id, (point.east, point.north, point.height))
        held += [point.id] if book.file in options.control else []
    for name in dict.fromkeys((*held, *wanted)):
        point_ = records.points[records.point_numbers[name]] if name in records.point_numbers else None
        if point_ is not None and any(_given_parts(point_)):
            point_.fixed = _given_parts(point_)
        elif name in wanted:
            raise InputError(f"the point {name} cannot be fixed: no file both observes it and gives its coordinates")
    for book in (own for own in books if own.file not in options.control and (own.set_ups or own.level_lines)):
        if idle := list(dict.fromkeys(point.id for point in book.stored_points if point.id not in observed)):
            text = f"{counted(len(idle), 'point')} with stored coordinates but no observation"
            book.warn(f"the result leaves out {text}: {listing(idle, 12)}.", 0)
    if options.control and books:
        _check_control_ids(records, collectors, books, options)


def _check_control_ids(
    records: Records, collectors: list[Collector], books: list[FieldBook], options: FieldOptions
) -> None:
    """A list of control may have spare points. But one must be observed, and none should be lost by its spelling."""

    def plain(name: str) -> str:
        return re.sub(r"(?<!\d)0+(?=\d)|[\s_-]", "", name.casefold())

    listed = [name for own in collectors if own.file in options.control for name in own.declared]
    listed += [point.id for book in books if book.file in options.control for point in book.stored_points]
    in_rows = {records.points[point].id for batch, _ in records.additions for point in np.unique(batch.points).tolist()}
    observed = in_rows.union(*(book.ids() for book in books))
    others = {plain(name): name for name in sorted(observed.difference(listed))}
    pairs = [f"{others[plain(name)]}={name}" for name in listed if name not in observed and plain(name) in others]
    cure = f"If ids that look alike are one point, give --same {','.join(dict.fromkeys(pairs))}"
    if listed and observed.isdisjoint(listed):
        ids = f"It has {listing(listed, 5)}, and the job has {listing(sorted(observed), 5)}"
        raise InputError(f"{listing(options.control)}: no point of this control is observed. {cure if pairs else ids}")
    if pairs:
        records.warnings.append(f"Hint: some control is not observed. {cure}.")


def _given_parts(point: PointRecord) -> tuple[bool, bool]:
    """Whether its position and its height are given, in the grid or on the ellipsoid."""
    given = {name for name, value in zip(GEODETIC_NAMES, point.geodetic or (), strict=False) if not math.isnan(value)}
    has_position = not math.isnan(point.coordinates[0]) or bool(given & {"latitude", "ecef_x"})
    return has_position, not math.isnan(point.coordinates[2]) or bool(given & {"ellipsoidal_height", "ecef_x"})


def _rank(book: FieldBook, point: StoredPoint, options: FieldOptions) -> tuple[bool, bool, bool]:
    return book.file in options.control, not (book.set_ups or book.level_lines), not point.is_derived


def _given_coordinates(network: Network) -> dict[str, list[float]]:
    """East, north and height by id, with NaN for what is not given."""
    points = network._records.points
    if any(point.geodetic for point in points):
        in_grid = snapshot_of(network).points
        return dict(zip(in_grid.ids, in_grid.coordinates.tolist(), strict=True))
    return {point.id: list(point.coordinates) for point in points}


def weigh_control(network: Network, collectors: list[Collector], sigma: float) -> None:
    """Observe the fixed coordinates with this sigma, instead of holding them."""
    records, given = network._records, _given_coordinates(network)
    count = records.row_count
    for collector in collectors:
        for name, line in collector.declared.items():
            point = records.points[records.point_numbers[name]]
            if point.fixed[0]:
                collector.observe(line, plane_position, [name], given[name][:2], sigma, group="control")
            if point.fixed[1]:
                collector.observe(line, height, [name], given[name][2], sigma, group="control")
            point.fixed = False, False
        collector.finish()
    if records.row_count == count:
        raise InputError("the sigma of the control is given, but no point is control: give --control or --fix")


@dataclass
class Datum:
    """What the other files know, and what the field books may add to it."""

    positions: dict[str, complex] = field(default_factory=dict)  # from other files
    heights: dict[str, float] = field(default_factory=dict)
    is_oriented: bool = False  # by another file's observations, such as GNSS vectors
    turns: dict[Frame, float] = field(default_factory=dict)  # from a frame's bearings to the job's, where known
    leading: set[Frame] = field(default_factory=set)  # the frames that are free to orient their part
    oriented: set[Frame] = field(default_factory=set)  # by an azimuth of a field book
    hinged: set[Frame] = field(default_factory=set)  # those that can turn about their one tie to the rest

    @classmethod
    def given(cls, network: Network) -> "Datum":
        records, known, datum = network._records, _given_coordinates(network), cls()
        for batch, rows in records.additions:
            kind = batch.kind
            datum.is_oriented |= kind.measures == "offset" or (kind.measures == "bearing" and not kind.parameters)
            if kind.measures == "position" and not kind.needs_crs and len(axes := kind.points[0].axes) == kind.width:
                values = np.broadcast_to(rows.value, batch.rows.shape).tolist()
                for point, value in zip(batch.points[:, 0].tolist(), values, strict=True):
                    known[records.points[point].id][axes[0] : axes[-1] + 1] = value
        datum.positions = {name: complex(own[1], own[0]) for name, own in known.items() if not math.isnan(own[0])}
        datum.heights = {name: own[2] for name, own in known.items() if not math.isnan(own[2])}
        return datum

    def declare_stored(self, books: list[FieldBook], sketch: Sketch) -> int:
        """Declare the stored coordinates that fit the observations and the control, and return how many points."""
        stored: dict[str, list[Stored]] = defaultdict(list)
        for book in books:
            for point in book.stored_points:
                stored[point.id].append((book, point))
        plane, levels = self._fitting_positions(stored, sketch), self._fitting_heights(stored, sketch)
        sketched = {name for frame in sketch.frames for name in frame.positions}
        for name, own in stored.items():
            if name in plane:
                book, point = plane[name]
                book.collector.point(point.line, name, (point.east, point.north, None))
            if name in levels:
                book, point = levels[name]
                book.collector.point(point.line, name, (None, None, point.height))
            for book, point in own if name in sketched and name not in plane and name not in self.positions else ():
                if point.east is not None and not point.is_derived:
                    book.warn(
                        "these stored coordinates do not fit the observations or the control, and are not used.",
                        point.line,
                    )
        return len(plane.keys() | levels.keys())

    def _fitting_positions(self, stored: dict[str, list[Stored]], sketch: Sketch) -> dict[str, Stored]:
        """Those that fit a frame which the control places, or which is free to follow them."""
        controls = Counter(sketch.part_of[name] for name in self.positions.keys() & sketch.part_of.keys())
        by_size = sorted(sketch.frames, key=lambda frame: -len(frame.positions))
        parts = {frame: sketch.part_of.get(next(iter(frame.positions)), "") for frame in by_size}
        largest = {parts[frame]: frame for frame in reversed(by_size)}
        self.leading = {frame for part, frame in largest.items() if controls[part] < 2 and not self.is_oriented}
        hinges = self._hinges(by_size)
        self.hinged, known = set(hinges), dict(self.positions)
        fitting: dict[str, Stored] = {}
        for frame in (*(own for own in by_size if own not in hinges), *reversed(hinges)):
            part, local, is_first = parts[frame], frame.positions, frame in self.leading
            given = [name for name in local if name in self.positions]
            own = [each for name in local for each in stored.get(name, ()) if each[1].east is not None]
            motion = consensus([local[name] for name in given], [self.positions[name] for name in given])
            if is_first or frame in hinges:
                motion = consensus([local[point.id] for _, point in own], [point.position for _, point in own])
                if motion and (controls[part] or not is_first):
                    misses = (abs(motion(local[name]) - known[name]) for name in local if name in known)
                    motion = motion if min(misses, default=math.inf) < NEAR else None
                if is_first and own and not motion and not controls[part]:
                    fitting[own[0][1].id] = own[0]
                    known[own[0][1].id] = own[0][1].position
            if motion:
                self.turns[frame] = cmath.phase(motion.turn)
                known |= {name: motion(position) for name, position in local.items() if name not in known}
                centre = sum(local.values()) / len(local)
                gaps = {point: abs(motion(local[point.id]) - point.position) for _, point in own}
                for book, point in sorted(own, key=lambda each: (each[1].is_derived, gaps[each[1]])):
                    if gaps[point] < NEAR + SHARE * abs(local[point.id] - centre) and point.id not in self.positions:
                        fitting.setdefault(point.id, (book, point))
        return fitting

    def _hinges(self, frames: list[Frame]) -> list[Frame]:
        """The frames that hang on the rest by one point, as the links of a chain do; the outermost first."""
        frames_at: dict[str, dict[Frame, None]] = defaultdict(dict)
        for frame in frames:
            for name in frame.points:
                frames_at[name][frame] = None
        hinged: dict[Frame, None] = {}
        waiting = list(frames)
        while waiting:
            if (frame := waiting.pop()) in self.leading or frame in hinged:
                continue
            ties = [name for name in frame.points if len(frames_at[name]) > 1 or name in self.positions]
            if len(ties) == 1 and ties[0] in frame.positions:
                hinged[frame] = None
                del (others := frames_at[ties[0]])[frame]
                waiting += others if len(others) == 1 else ()
        return list(hinged)

    def _fitting_heights(self, stored: dict[str, list[Stored]], sketch: Sketch) -> dict[str, Stored]:
        """In each part, those that agree on its level: with the control, or else with most others."""
        offsets: dict[str, list[tuple[float, Stored]]] = defaultdict(list)
        given: dict[str, float] = {}
        for name, (part, above) in sketch.heights.items():
            if name in self.heights:
                given.setdefault(part, self.heights[name] - above)
            else:
                own = stored.get(name, ())
                offsets[part] += [(each[1].height - above, each) for each in own if each[1].height is not None]
        fitting: dict[str, Stored] = {}
        for part, candidates in offsets.items():
            near = NEAR if part in sketch.part_of else _SAME_LEVEL
            order = sorted(offset for offset, _ in candidates)
            support = [bisect_right(order, own + near) - bisect_left(order, own - near) for own, _ in candidates]
            level = given.get(part, candidates[support.index(max(support))][0] if candidates else 0.0)
            for offset, (book, point) in sorted(
                candidates, key=lambda each: (each[1][1].is_derived, abs(each[0] - level))
            ):
                if abs(offset - level) <= near:
                    fitting.setdefault(point.id, (book, point))
        return fitting

    def usable_azimuths(
        self, books: list[FieldBook], sketch: Sketch, marks: set[str]
    ) -> list[tuple[FieldBook, Azimuth]]:
        """Those that were keyed in or lead to `marks`, if they agree with the rest. Others only orient a free part."""
        frames = {sight: frame for frame in reversed(sketch.frames) for sight in frame.bearings}
        usable: dict[tuple[str, str], tuple[FieldBook, Azimuth]] = {}
        azimuths = [(book, azimuth) for book in books for azimuth in book.azimuths]
        for book, azimuth in sorted(azimuths, key=lambda each: not (each[1].is_keyed_in or each[1].target in marks)):
            sight, is_measured = (azimuth.station, azimuth.target), azimuth.is_keyed_in or azimuth.target in marks
            seen = sight if sight in frames else sight[::-1]
            if seen not in frames:
                if azimuth.is_keyed_in:
                    book.warn("no direction was read along this azimuth, so it is not used.", azimuth.line)
                continue
            frame = frames[seen]
            turn = azimuth.value - frame.bearings[seen] + math.pi * (seen != sight)
            if (frame in self.leading or frame in self.hinged) and frame not in self.turns:
                if not is_measured and self.positions:
                    book.warn("north comes from this backsight's azimuth alone, which nothing checks.", azimuth.line)
                self.turns[frame] = turn
                is_loose = not any(seen[1] in own for own in (frame.positions, self.positions, marks))
                is_loose = is_loose and sum(end == seen[1] for _, end in frame.bearings) == 1
                if is_loose and self.positions and (far := _farthest(frame, seen[0], sketch)):
                    # One ray may not locate it. Without the azimuth, the job could then turn about its control.
                    sight, azimuth = far, Azimuth(azimuth.line, *far, on_the_circle(frame.bearings[far] + turn), False)
                is_measured = True
            if is_measured and abs(wrapped(turn - self.turns.get(frame, math.nan))) < _SAME_AZIMUTH:
                usable.setdefault(sight, (book, azimuth))
            elif is_measured:
                text = (
                    "the job has its orientation from elsewhere, which does not confirm this azimuth. It is not used."
                )
                book.warn(text, azimuth.line)
        self.oriented = {frames[sight if sight in frames else sight[::-1]] for sight in usable}
        return [*usable.values(), *self._stiffening(books, sketch)]

    def _stiffening(self, books: list[FieldBook], sketch: Sketch) -> Iterator[tuple[FieldBook, Azimuth]]:
        """An azimuth for each frame on either side of a hinge, as the instrument had it. None adds any redundancy."""
        book_of = {set_up: book for book in books for set_up in book.set_ups}
        parts = {sketch.part_of[next(iter(frame.positions))] for frame in self.hinged & self.turns.keys()}
        for frame in (own for own in sketch.frames if own not in self.oriented):
            set_up = next(iter(frame.orientations)).set_up
            is_first = frame in self.leading and sketch.part_of.get(set_up.station) in parts
            if not (is_first or (frame in self.hinged and frame in self.turns)):
                continue
            if sight := _farthest(frame, set_up.station, sketch):
                value = on_the_circle(frame.bearings[sight] + self.turns.setdefault(frame, 0.0))
                text = "these set-ups could turn about their one common point, so they keep the instrument's north."
                book_of[set_up].warn(text, set_up.line)
                self.oriented.add(frame)
                yield book_of[set_up], Azimuth(set_up.line, *sight, value, False)

    def turn_free_parts(self, records: Records) -> None:
        """A part with one known point and no azimuth takes the instrument's north, through rough coordinates."""
        for frame in self.leading:
            numbers = records.point_numbers
            points = [records.points[numbers[name]] for name in frame.positions if name in numbers]
            known = [point for point in points if point.id in self.positions or not math.isnan(point.coordinates[0])]
            for anchor in known[:1] if frame not in self.turns else ():
                at = self.positions.get(anchor.id, complex(anchor.coordinates[1], anchor.coordinates[0]))
                for point in (point for point in points if point is not anchor):
                    rough = at + frame.positions[point.id] - frame.positions[anchor.id]
                    point.coordinates, point.is_provisional = (rough.imag, rough.real, point.coordinates[2]), True
            # One control point leaves the rotation open, which only marked points close.
            if frame not in self.oriented and (control := [point for point in known if point.id in self.positions]):
                for point in points:
                    point.datum = not (point.fixed[0] or math.isnan(point.coordinates[0])), point.datum[1]
                circle = f"the zero of the circle at {next(iter(frame.orientations)).set_up.station}"
                records.warnings.append(
                    f"{control[0].id} is the only control of its part, and no azimuth orients that, so north is "
                    f"{'that of the stored coordinates' if frame in self.turns else circle}. To choose north, give a "
                    "second point or an azimuth."
                )

    def check_control(self, records: Records, sketch: Sketch) -> None:
        """Name the faults of the control as a whole, which the tests would blame on its single points."""
        frame = max(sketch.frames, key=lambda own: len(own.positions.keys() & self.positions.keys()), default=Frame())
        names = [name for name in frame.positions if name in self.positions]
        local, given = ([own[name] for name in names] for own in (frame.positions, self.positions))
        if len(names) < 2:
            return
        upright, mirrored = (consensus(local, own) for own in (given, [1j * each.conjugate() for each in given]))
        if mirrored and mirrored.fits.all() and not (upright and upright.fits.all()):
            records.warnings.append(
                "Hint: the control is a mirror image of what was measured. Are its east and north swapped?"
            )
        elif upright and upright.fits.all() and not records.conventions.crs and min(map(abs, given)) > _ON_A_MAP:
            start, end = np.array(local) - np.mean(local), np.array(given) - np.mean(given)
            stretch = float(abs(np.vdot(start, end)) / np.vdot(start, start).real) - 1
            before, after = (np.abs(own * upright.turn * start - end).max() for own in (1, 1 + stretch))
            if before > max(_STRETCHED, 3 * after) and abs(stretch) > _MAP_SCALE:
                records.warnings.append(
                    f"Hint: the control's distances differ from the measured ones by {stretch / PPM:+.0f} ppm. If it "
                    "is in a map projection, name that with --network-crs."
                )


def _farthest(frame: Frame, station: str, sketch: Sketch) -> tuple[str, str] | None:
    """The station's longest sight that has a direction and a distance."""
    sights = [sight for sight in frame.bearings if sight[0] == station and sight in sketch.lengths]
    return max(sights, key=sketch.lengths.__getitem__, default=None)
