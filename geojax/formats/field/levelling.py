"""From staff readings to the height differences of sections, and the check of forward against back runs.

A *mark* is one point wherever its name occurs. A *turning point* is a new one at each visit. A *section* is the sum of
the set-ups from one point that is kept to the next.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

from geojax.errors import counted, listing
from geojax.formats.field.book import FieldBook, StaffReading
from geojax.formats.field.rounds import CRITICAL

ASSUMED_SIGHT = 25.0  # metres, where a reading has no distance

_READING = 0.0002  # metres; the sigma of one reading of an ordinary staff


@dataclass(slots=True, eq=False)
class Visit:
    """The staff on a point: from its foresight to its backsight, if the line goes on from there."""

    name: str
    book: FieldBook
    line: int
    is_end: bool = True
    is_needed: bool = False  # as an end of an intermediate sight
    id: str | None = None  # in the network; None if its two set-ups are summed


@dataclass(slots=True, eq=False)
class Section:
    book: FieldBook
    start: Visit
    end: Visit
    rise: float
    back: float  # the sum of the distances to the backsights
    fore: float
    lines: list[int]
    set_ups: int = 1  # 0 for an intermediate sight
    use: bool = True
    last_turn: Visit | None = None

    @property
    def length(self) -> float:
        return self.back + self.fore


def sections_of(books: list[FieldBook], known: Collection[str], marks: Collection[str] | bool) -> list[Section]:
    """The sections and intermediate sights. `known` are the ids that the job has from elsewhere."""
    steps = [step for book in books for line in book.level_lines for step in _steps(book, line.line, line.set_ups)]
    _name_points(list(dict.fromkeys(visit for step in steps for visit in (step.start, step.end))), known, marks)
    for section in _summed(steps, lambda visit: visit.id is None):
        if section.start.id == section.end.id and (turn := section.last_turn):  # a loop needs two rows to be tested
            turn.id = turn.book.new_id(turn.name or "point", turn.line)
    return _summed(steps, lambda visit: visit.id is None)


def _steps(book: FieldBook, first_line: int, set_ups: list[list[StaffReading]]) -> Iterator[Section]:
    """One line's set-ups and intermediate sights."""
    last: Visit | None = None
    for readings in set_ups:
        backs, fores = (_valid(book, [r for r in readings if r.role == role]) for role in ("back", "fore"))
        if not backs:
            for reading in readings:
                book.warn("this staff reading has no backsight, and was left out.", reading.line)
            last = None
            continue
        if last and (last.name == backs[0].point or not backs[0].point):
            start, last.is_end = last, False
        else:
            start = Visit(backs[0].point, book, backs[0].line)
        others = [[reading] for reading in readings if reading.role == "intermediate"]
        if not fores and not others:
            book.warn("this backsight has no foresight, and was left out.", backs[0].line)
        last = start
        for ahead in filter(None, (*others, fores)):
            end = Visit(ahead[0].point, book, ahead[0].line, is_end=ahead is fores, is_needed=ahead is not fores)
            lines = sorted(reading.line for reading in (*backs, *ahead))
            rise = fmean(reading.value for reading in backs) - fmean(reading.value for reading in ahead)
            use = first_line not in book.switched_off or any(first_line == reading.line for reading in set_ups[0])
            count = int(ahead is fores)
            use = use and book.switched_off.isdisjoint(lines)
            yield Section(book, start, end, rise, _sight(book, backs), _sight(book, ahead), lines, count, use)
            start.is_needed |= end.is_needed
            last = end if ahead is fores else last
        _check_station_difference(book, backs, fores)


def _valid(book: FieldBook, readings: list[StaffReading]) -> list[StaffReading]:
    """Without those that are switched off, unless that is all of them: their section is then listed as unused."""
    return [reading for reading in readings if reading.line not in book.switched_off] or readings


def _sight(book: FieldBook, readings: list[StaffReading]) -> float:
    if distances := [reading.distance for reading in readings if reading.distance]:
        return fmean(distances)
    book.warn(f"the staff has no distance, so {ASSUMED_SIGHT:g} m is taken for the sigma.", readings[0].line)
    return ASSUMED_SIGHT


def _check_station_difference(book: FieldBook, backs: list[StaffReading], fores: list[StaffReading]) -> None:
    rises = [back.value - fore.value for back, fore in zip(backs, fores, strict=False)]
    if rises and max(rises) - min(rises) > (limit := CRITICAL * 2 * _READING):
        text = f"the two height differences of a set-up are more than {1000 * limit:.1f} mm apart. Their mean is used."
        book.warn(text, min(backs[0].line, fores[0].line))


def _name_points(visits: list[Visit], known: Collection[str], marks: Collection[str] | bool) -> None:
    """Levels number turning points by themselves, and start again in each line. So a number that recurs is no mark,
    unless it starts or ends some line, or is known from elsewhere."""
    counts, ends = Counter(visit.name for visit in visits), {visit.name for visit in visits if visit.is_end}
    reused: dict[FieldBook, dict[str, None]] = defaultdict(dict)
    doubtful: dict[FieldBook, dict[str, None]] = defaultdict(dict)
    for visit in visits:
        name = visit.name
        is_stated = marks is True or not name.isdecimal() or name in known or name in (marks or ())
        if name not in ("", "0") and (is_stated or counts[name] == 1 or name in ends):
            visit.id = name
            if not (is_stated or visit.is_end or counts[name] == 1):
                doubtful[visit.book][name] = None
            continue
        if name not in ("", "0"):
            reused[visit.book][name] = None
        if visit.is_end or visit.is_needed:
            visit.id = visit.book.new_id(name or "point", visit.line)
    for book, names in reused.items():
        book.warn(
            f"{counted(len(names), 'number')} that recur ({listing(names, 6)}) are taken as turning points, and so as "
            "a new point at each visit. Name those that are real marks with --marks, or give --marks all.",
            0,
        )
    for book, names in doubtful.items():
        book.warn(
            f"the numbers {listing(names, 6)} start or end a line, and so are taken as one point also where they occur "
            "within a line. Check that they are.",
            0,
        )


def _summed(steps: list[Section], is_passed: Callable[[Visit], bool]) -> list[Section]:
    """The steps, joined at the visits that are only passed."""
    sections: list[Section] = []
    ending: dict[Visit, Section] = {}
    for step in steps:
        if step.set_ups and is_passed(step.start) and (section := ending.pop(step.start, None)):
            section.end, section.last_turn, section.use = step.end, step.start, section.use and step.use
            section.rise, section.set_ups = section.rise + step.rise, section.set_ups + step.set_ups
            section.back, section.fore = section.back + step.back, section.fore + step.fore
            section.lines += step.lines
        else:
            section = replace(step, lines=list(step.lines))
            sections.append(section)
        ending[section.end] = section
    return sections


def double_runs(sections: list[Section], sigma: float) -> list[dict[str, Any]]:
    """Each run between two marks against the next between the same two. `sigma` is that of 1 km."""
    used = [section for section in sections if section.use and section.set_ups]
    visits = Counter(visit.id for visit in {visit for section in used for visit in (section.start, section.end)})
    waiting: dict[frozenset[str | None], Section] = {}
    entries = []
    for run in _summed(used, lambda visit: visits[visit.id] == 1):
        ends = frozenset((run.start.id, run.end.id))
        if len(ends) == 1 or (first := waiting.setdefault(ends, run)) is run:
            continue
        del waiting[ends]
        difference = first.rise + (run.rise if run.start.id == first.end.id else -run.rise)
        limit = CRITICAL * sigma * math.sqrt((first.length + run.length) / 1000)
        entries.append(
            {
                "from": first.start.id,
                "to": first.end.id,
                "length": (first.length + run.length) / 2,
                "forward": first.rise,
                "difference": difference,
                "limit": limit,
                "passed": abs(difference) <= limit,
                "files": [first.book.file, run.book.file],
                "lines": [first.lines[0], run.lines[0]],
            }
        )
    return entries


def kilometre_sigma(runs: list[dict[str, Any]]) -> float | None:
    """The sigma of 1 km levelled once, √(Σ(d²/L) / 2m), from the m double runs that pass."""
    ratios = [run["difference"] ** 2 / (run["length"] / 1000) for run in runs if run["passed"]]
    return math.sqrt(fmean(ratios) / 2) if ratios else None
