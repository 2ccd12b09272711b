"""Turns all field books of a job into the rows of one network, and keeps a record of what was done."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from statistics import fmean, median
from typing import Any

import numpy as np

from geojax.formats.field import summary
from geojax.formats.field.book import Azimuth, FieldBook, Pointing, SetUp
from geojax.formats.field.datum import Datum
from geojax.formats.field.levelling import Section, sections_of
from geojax.formats.field.options import DEFAULT_SIGMAS, USUAL_REFRACTION, FieldOptions
from geojax.formats.field.rounds import (
    ANGLES,
    HORIZONTAL,
    KINDS,
    RISE,
    SLOPE,
    ZENITH,
    Mean,
    Rounds,
    reduced,
    unaveraged,
)
from geojax.formats.field.sketch import Sketch
from geojax.formats.field.values import on_the_circle
from geojax.network.network import Network
from geojax.network.records import FieldWork, Records, Sigma
from geojax.observations.definition import ObservationType
from geojax.observations.geodetic import grid_bearing
from geojax.observations.terrestrial import (
    azimuth,
    direction,
    height_difference,
)
from geojax.units import ANGLE

_HEIGHT_SLIP = 0.02  # metres; a smaller change may come of taping a height again
_USUAL_SIGHT = 50.0  # metres, for the sigmas of a job with no distance at all


@dataclass(slots=True, eq=False)
class Row:
    """An observation, before it has its place in the network."""

    lines: list[int]
    kind: ObservationType
    ids: tuple[str, str]
    value: float
    sigma: float
    centring: float = 0.0
    use: bool = True
    arguments: dict[str, Any] = field(default_factory=dict)
    group: str | None = None
    length: float = 0.0  # of a levelled section
    number: int = -1


class Reduction:
    """`run` adds the books to a network that already has the other files and the control."""

    def __init__(
        self, network: Network, books: list[FieldBook], options: FieldOptions, from_tables: dict[str, float]
    ) -> None:
        self.network, self.records, self.books, self.options = network, network._records, books, options
        self.refraction = USUAL_REFRACTION if options.refraction is None else options.refraction
        self.bearing = grid_bearing if self.records.conventions.crs else azimuth  # a surveyor keys in the map's
        self.from_tables = from_tables
        self.sigmas = DEFAULT_SIGMAS | self.from_tables | options.sigmas
        self.sigmas_at = {
            set_up: DEFAULT_SIGMAS | set_up.sigmas | self.from_tables | options.sigmas if set_up.sigmas else self.sigmas
            for book in books
            for set_up in book.set_ups
        }
        self.rows: dict[FieldBook, list[Row]] = {book: [] for book in books}
        self.sights: dict[tuple[Rounds, str], list[Row]] = defaultdict(list)  # the used rows of angles
        self.correlations: list[tuple[FieldBook, list[Row], np.ndarray]] = []
        self.used_marks: set[str] = set()  # those that orient a set
        self.set_counts: dict[str, int] = defaultdict(int)

    def run(self) -> None:
        records, options = self.records, self.options
        off = {set_up: _take_switched_off(book, set_up) for book in self.books for set_up in book.set_ups}
        by_book = {book: reduced(book.set_ups, self._sigma_of) for book in self.books}
        all_rounds = [rounds for own in by_book.values() for rounds in own]
        sighted = {
            name for rounds in all_rounds for mean in rounds.means for name in (rounds.set_up.station, mean.target)
        }
        sections = sections_of(self.books, {*sighted, *records.point_numbers, *options.same.values()}, options.marks)
        rises = [(str(own.start.id), str(own.end.id), own.rise) for own in sections if own.use]
        self.sketch = sketch = Sketch(all_rounds, rises, self.refraction)
        self.usual_sight = median(sketch.lengths.values()) if sketch.lengths else _USUAL_SIGHT
        for rounds in all_rounds:
            _settle_disputes(rounds, sketch)
        for book, own in by_book.items():
            for rounds in own:
                self._add_set_up(book, rounds, off[rounds.set_up])
                _check_heights(book, rounds, sketch)
        section_rows = {section: self._add_section(section) for section in sections}

        datum = Datum.given(self.network)
        unlocated = _unlocated(all_rounds, sketch)
        from_tables = _take_azimuths(
            records, {name: at for name, at in unlocated.items() if name not in datum.positions}
        )
        marks = unlocated.keys() - records.point_numbers.keys() | {given.target for _, given in from_tables}
        datum.check_control(records, sketch)
        stored = datum.declare_stored(self.books, sketch)
        azimuths = datum.usable_azimuths(self.books, sketch, marks)
        sets_at = defaultdict(list)
        for book, own in by_book.items():
            for rounds in own:
                sets_at[rounds.set_up.station].append((book, rounds))
        for kind, given in from_tables:
            for book, rounds in sets_at[given.station]:
                self._orient_by_mark(book, rounds, kind, given, marks)
        for book, given in azimuths:
            if given.target in marks:
                for own_book, rounds in sets_at[given.station] if given.target not in records.point_numbers else ():
                    self._orient_by_mark(own_book, rounds, self.bearing, given, marks)
            else:
                sight = given.station, given.target
                self.rows[book].append(Row([given.line], self.bearing, sight, given.value, self.sigmas["direction"]))
        lines = self._store()
        datum.turn_free_parts(records)

        earlier = records.conventions.field_work or FieldWork(summary.empty(), {})  # of averaged tables
        content = earlier.content | {"averaged": options.average is not False, "stored_points": stored}
        content |= {"refraction": self.refraction if all_rounds else None, "same": dict(options.same)}
        for book in self.books:
            summary.add_book(content, book, by_book[book])
        content["sigmas"] = summary.sigmas(self.books, self.from_tables, options.sigmas)
        content |= summary.levelling({own: row.number for own, row in section_rows.items()}, self.sigmas)
        for book in self.books:
            for name, code in book.codes.items():
                book.collector.describe(name, code)
        records.conventions.field_work = FieldWork(content, earlier.lines | lines, frozenset(self.used_marks))

    def _sigma_of(self, set_up: SetUp, pointing: Pointing, quantity: str) -> float:
        sigmas = self.sigmas_at[set_up]
        if quantity in ANGLES:
            return sigmas[KINDS[quantity].name]
        if quantity == RISE:
            return math.hypot(sigmas["zenith_angle"] * (pointing.level or _USUAL_SIGHT), sigmas["distance"] / 2)
        return sigmas["distance"] + sigmas["distance_ppm"] * getattr(pointing, quantity)

    def _add_set_up(self, book: FieldBook, rounds: Rounds, switched_off: list[Pointing]) -> None:
        set_up, sigmas = rounds.set_up, self.sigmas_at[rounds.set_up]
        centring = math.hypot(sigmas["instrument_centring"], sigmas["target_centring"]) / math.sqrt(2)  # of each end
        taping = math.hypot(sigmas["instrument_height"], sigmas["target_height"])
        zeniths = {mean.target: mean.value for mean in rounds.means if mean.quantity == ZENITH and mean.use}
        is_averaged = self.options.average is not False
        sets: dict[int, str] = {}  # by circle
        unused = unaveraged(
            SetUp(set_up.line, set_up.station, switched_off), lambda _, *own: self._sigma_of(set_up, *own)
        )
        means = (
            rounds.means if is_averaged else [Mean(m.quantity, [r], r.value) for m in rounds.means for r in m.readings]
        )
        for mean in (*means, *unused):
            first, quantity = mean.readings[0], mean.quantity
            face = 1 if is_averaged or first.sense > 0 else 2
            lines = [reading.pointing.line for reading in mean.readings]
            row = Row(lines, KINDS[quantity], (set_up.station, mean.target), mean.value, mean.sigma, centring, mean.use)
            zenith = zeniths.get(mean.target, math.pi / 2)
            if quantity == HORIZONTAL:
                circle = 0 if is_averaged else first.circle
                sets[circle] = sets.get(circle) or self._new_set(set_up.station)
                row.value = on_the_circle(row.value + math.pi * (face - 1))
                row.arguments = {"orientation": sets[circle], "face": face}
            elif quantity == ZENITH:
                length = self.sketch.length(rounds, mean.target) or self.usual_sight
                row.sigma = math.hypot(row.sigma, taping * math.sin(zenith) ** 2 / length)
                row.value = row.value if face == 1 else math.tau - row.value
                row.arguments = {"face": face, "refraction": self.refraction}
            elif quantity == SLOPE:
                row.sigma = math.hypot(row.sigma, taping * math.cos(zenith))
            elif quantity == RISE:
                row.sigma, row.centring, row.group = math.hypot(row.sigma, taping), 0.0, "trigonometric_height"
            if quantity in (ZENITH, SLOPE):
                row.arguments["instrument_height"] = first.pointing.instrument_height
                row.arguments["target_height"] = first.pointing.target_height
            if quantity in ANGLES and row.use:
                self.sights[rounds, mean.target].append(row)
            self.rows[book].append(row)

    def _new_set(self, station: str) -> str:
        while True:
            count = self.set_counts[station] = self.set_counts[station] + 1
            name = direction.parameter_name(direction.parameter_arguments[0], station, str(count) if count > 1 else "")
            if name not in self.records.parameter_numbers:
                return name

    def _add_section(self, section: Section) -> Row:
        sigma = self.sigmas["height_difference"] * math.sqrt(section.length / 1000)
        ids = str(section.start.id), str(section.end.id)
        row = Row(section.lines, height_difference, ids, section.rise, sigma, use=section.use, length=section.length)
        if ids[0] != ids[1]:
            self.rows[section.book].append(row)
        else:
            section.book.warn("this section ends where it starts, so it only checks itself.", section.lines[0])
        return row

    def _orient_by_mark(
        self, book: FieldBook, rounds: Rounds, kind: ObservationType, given: Azimuth, marks: set[str]
    ) -> None:
        """The mark has no coordinates, so its azimuth is carried to the set's farthest target, by the angle between.

        That is exact, since the new row is correlated with the target's direction, which it contains.
        """
        directions = self.sketch.directions[rounds]
        others = [target for target in directions if target not in marks]
        if given.target not in directions or not others:
            return
        target = max(others, key=lambda name: self.sketch.length(rounds, name) or 0.0)
        to_mark, to_target = (
            [row for row in self.sights[rounds, name] if row.kind is direction] for name in (given.target, target)
        )
        length = self.sketch.length(rounds, target) or self.usual_sight
        variances = np.array([row.sigma**2 + 2 * (row.centring / length) ** 2 for row in to_target])
        covariance = np.diag([*variances, fmean(row.sigma**2 for row in to_mark) / len(to_mark)])
        covariance[-1, -1] += variances.mean() / len(to_target) + given.sigma**2
        covariance[-1, :-1] = covariance[:-1, -1] = variances / len(to_target)
        value = on_the_circle(given.value + directions[target].value - directions[given.target].value)
        lines = sorted({line for row in (*to_mark, *to_target) for line in row.lines})
        row = Row(lines, kind, (given.station, target), value, math.sqrt(covariance[-1, -1]))
        self.rows[book].append(row)
        self.correlations.append((book, [*to_target, row], covariance))
        for sighting in self.sights[rounds, given.target]:
            sighting.use = False
        self.used_marks.add(given.target)
        text = f"{given.target} is never located. Its azimuth orients the set, as an azimuth to another target."
        book.warn(text, to_mark[0].lines[0])

    def _store(self) -> dict[int, list[int]]:
        """Add the rows in the order of their lines, and return each one's lines."""
        lines = {}
        for book, rows in self.rows.items():
            collector = book.collector
            collector.conventions.length_unit = collector.usage.coordinates = book.length_unit
            for row in sorted(rows, key=lambda row: row.lines[0]):
                unit = book.angle_unit if row.kind.quantity == ANGLE else book.length_unit
                row.number = collector.observe(
                    *(row.lines[0], row.kind, row.ids, row.value, row.sigma, row.arguments),
                    centring=row.centring,
                    group=row.group,
                    use=row.use,
                    unit=unit,
                    length=row.length,
                )
                lines[row.number] = row.lines
            collector.finish()
        for book, rows, covariance in self.correlations:
            book.collector.correlate(rows[-1].lines[0], [row.number for row in rows], covariance)
        return lines


def _take_switched_off(book: FieldBook, set_up: SetUp) -> list[Pointing]:
    """Remove the pointings that are switched off, singly or by their set-up's own record."""
    if not book.switched_off:
        return []
    is_whole = all(own.line != set_up.line for own in set_up.pointings if own is not set_up.backsight)
    is_whole = is_whole and not book.is_on(set_up.line)
    off = {pointing: None for pointing in set_up.pointings if not book.is_on(pointing.line) or is_whole}
    set_up.pointings = [pointing for pointing in set_up.pointings if pointing not in off]
    return list(off)


def _settle_disputes(rounds: Rounds, sketch: Sketch) -> None:
    """Where no reading of a sight could be trusted, use the one that alone fits what the other sights say."""
    for dispute in rounds.disputes:
        if not any(mean.use for mean in dispute.means):
            fitting = [mean for mean in dispute.means if sketch.misfit(rounds, mean) < 1]
            for mean in fitting if len(fitting) == 1 else ():
                mean.use = True


def _check_heights(book: FieldBook, rounds: Rounds, sketch: Sketch) -> None:
    """A target that is read again at the same zenith angle has not changed its height, whatever was keyed in."""
    first: dict[str, Mean] = {}
    for mean in (mean for mean in rounds.means if mean.quantity == ZENITH and mean.use):
        earlier = first.setdefault(mean.target, mean)
        if earlier is not mean and (length := sketch.length(rounds, mean.target)):
            pointings = earlier.readings[0].pointing, mean.readings[0].pointing
            before, now = (own.target_height - own.instrument_height for own in pointings)
            if abs(now - before) > max(_HEIGHT_SLIP, 4 * abs(mean.value - earlier.value) * length):
                text = f"the heights differ among the pointings to {mean.target}, but the zenith angles do not."
                for reading in (*earlier.readings, *mean.readings):
                    book.warn(f"{text} Switch off those with the wrong height.", reading.pointing.line)


def _unlocated(all_rounds: list[Rounds], sketch: Sketch) -> dict[str, str]:
    """The targets that have only angles, and those from one station; and that station."""
    stations = defaultdict(set)
    for rounds in all_rounds:
        for target in sketch.directions[rounds]:
            stations[target].add(rounds.set_up.station)
    located = {rounds.set_up.station for rounds in all_rounds} | {start for start, _ in sketch.lengths}
    return {target: own.pop() for target, own in stations.items() if len(own) == 1 and target not in located}


def _take_azimuths(records: Records, unlocated: dict[str, str]) -> list[tuple[ObservationType, Azimuth]]:
    """The other files' azimuths along the only sight to a mark that they do not locate either. Their rows go unused."""
    points = [batch.points.ravel() for batch, _ in records.additions]
    mentions, taken = np.bincount(np.concatenate([np.zeros(0, int), *points])), []
    for position, (batch, rows) in enumerate(records.additions):
        kind = batch.kind
        if kind.measures != "bearing" or kind.parameters or len(kind.points) != 2:
            continue
        value, sigma, line, use = (
            np.broadcast_to(own, batch.rows.shape).copy() for own in (rows.value, rows.sigma, rows.line, rows.use)
        )
        is_exact = np.isin(batch.rows, np.concatenate([np.zeros(0, int), *records.constraints]))
        sigma = np.where(
            is_exact, 0.0, np.nan_to_num(sigma, nan=records.default_sigmas.get(kind.name, Sigma(0.0)).constant)
        )
        for constant, given in zip(kind.constants, batch.constants, strict=True):
            value += np.nan_to_num(given)[:, None] if constant.name == "correction" else 0.0
        for at in np.flatnonzero(use & np.isfinite(value) & (mentions[batch.points[:, 1:]] == 1)).tolist():
            station, target = (records.points[point].id for point in batch.points[at])
            if unlocated.get(target) == station:
                use[at] = False
                taken.append(
                    (kind, Azimuth(line[at].item(), station, target, value[at].item(), True, sigma[at].item()))
                )
        records.additions[position] = batch, replace(rows, use=use)
    return taken
