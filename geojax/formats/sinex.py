"""Station coordinates with their covariance, from a SINEX solution file: one epoch, or observed positions."""

import hashlib
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from typing import NamedTuple

import numpy as np

from geojax.errors import InputError, counted, listing, located, place
from geojax.formats.collector import Collector
from geojax.formats.frames import Frames, Label
from geojax.formats.protocol import Context, Feed, Files, Format
from geojax.formats.text import decoded, unpacked
from geojax.network.covariance import LARGEST_BLOCK
from geojax.observations.geodetic import geocentric_position

MOST_PARAMETERS = 8000  # that a dense matrix is made for; it then takes 0.5 GB

_AXES = ("STAX", "STAY", "STAZ")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d{1,3})?", re.ASCII | re.IGNORECASE)
_EARTH = (6.33e6, 6.40e6)  # metres from the centre


class Station(NamedTuple):
    """One solution for one monument. What a file leaves blank, or fills with dashes, is empty."""

    site: str
    point: str  # the monument at the site
    solution: str  # a new number starts where the position has jumped


@dataclass(frozen=True)
class _Line:
    file: str
    number: int
    fields: list[str]

    def error(self, cause: str) -> InputError:
        return InputError(located(place(self.file, self.number), cause))

    def real(self, position: int) -> float:
        text = self.fields[position]
        if not _NUMBER.fullmatch(text) or abs(value := float(text.upper().replace("D", "E"))) > 1e30:
            raise self.error(f"{text[:40]!r} is not a number such as 0.42435E+07; write the file again")
        return value

    def index(self, position: int) -> int:
        if not re.fullmatch("[0-9]{1,9}", text := self.fields[position]):
            raise self.error(f"{text[:40]!r} is not the number of a parameter; write the file again")
        return int(text)

    def epoch(self, position: int) -> date | None:
        """The day of yy:ddd:sssss; None for zeros, which mean that it is not given."""
        match = re.fullmatch(r"(\d\d|[12]\d{3}):(\d{3}):(\d{5})", text := self.fields[position], re.ASCII)
        if not match or int(match[2]) > 366 or int(match[3]) > 86_400:
            raise self.error(f"{text[:40]!r} is not an epoch such as 24:033:43200; write the file again")
        year, day = int(match[1]), int(match[2])
        year += 0 if year > 99 else 2000 if year <= 50 else 1900
        return date(year, 1, 1) + timedelta(day - 1) if day else None


@dataclass(frozen=True)
class Solution:
    """A file's estimates. Its matrix is dense, and is only built when `covariance` is called."""

    file: str
    checksum: str  # SHA-256
    stations: list[Station]
    coordinates: np.ndarray  # (p, 3) geocentric, in metres
    sigmas: np.ndarray  # (3p,) as SOLUTION/ESTIMATE gives them
    dof: int | None  # of the variance factor that is in the covariance
    warnings: list[str]
    _estimates: dict[int, _Line]
    _indices: list[int]  # of the coordinates
    _matrix: list[_Line] | None

    def lines(self) -> list[_Line]:
        """That of each station's X."""
        return [self._estimates[index] for index in self._indices[::3]]

    def covariance(self) -> tuple[np.ndarray, list[str]]:
        """(3p, 3p), station by station, and the warnings about it."""
        if self._matrix is None:
            doubt = "there is no block SOLUTION/MATRIX_ESTIMATE, so the coordinates count as uncorrelated."
            return np.diag(self.sigmas**2), [located(self.file, doubt)]
        covariance = _covariance(self._matrix, self._estimates, self._indices)
        agree = np.allclose(np.sqrt(np.abs(covariance.diagonal())), self.sigmas, rtol=0.02, atol=1e-6)
        doubt = "the sigmas in SOLUTION/ESTIMATE are not those of the matrix. The matrix is used."
        return covariance, [] if agree else [located(self.file, doubt)]


class Sinex(Format):
    name = "SINEX"
    may_be_gzipped = True

    def recognises(self, head: str, file: str) -> bool:
        return bool(re.match(r"\s*%=SNX", head, re.IGNORECASE))

    def feeds(self, files: Files, context: Context) -> list[Feed]:
        solutions = [read_sinex(data, collector.file) for data, collector in files]
        all_ids, remarks = shared_ids(*(solution.stations for solution in solutions))
        files[0][1].records.warnings += remarks
        for solution in solutions:
            context.frames.propose(Label(context.frames.options.sinex_frame, solution.lines()[0].epoch(-5)))
        return [
            partial(_observe, solution, ids, collector, context.frames)
            for solution, ids, (_, collector) in zip(solutions, all_ids, files, strict=True)
        ]


def _observe(solution: Solution, ids: list[str], collector: Collector, frames: Frames) -> None:
    """Add the stations, and their positions as one correlated group. A coordinate with no variance is held."""
    if 3 * len(ids) > LARGEST_BLOCK:
        raise collector.error(None, f"it has {len(ids):,} stations, but a network takes up to {LARGEST_BLOCK // 3:,}")
    covariance, doubts = solution.covariance()
    collector.records.warnings += [*solution.warnings, *doubts]
    rows = collector.records.row_count + np.arange(len(covariance))
    for name, line, position in zip(ids, solution.lines(), solution.coordinates, strict=True):
        label = Label(frames.options.sinex_frame, line.epoch(-5))
        value = frames.brought(position[None], label, "position", collector, line.number)[0].tolist()
        collector.point(line.number, name, (None,) * 3)
        collector.observe(line.number, geocentric_position, [name], value, 1.0, unit="m")
    varies = covariance.any(axis=1)
    collector.records.constraints.append(rows[~varies])
    if varies.any():
        first = solution._matrix[0] if solution._matrix else solution.lines()[0]
        collector.correlate(first.number, rows[varies].tolist(), covariance[np.ix_(varies, varies)])


def read_sinex(data: bytes, file: str) -> Solution:
    """Read SOLUTION/ESTIMATE, SOLUTION/MATRIX_ESTIMATE and the degrees of freedom."""
    text, guess = decoded(unpacked(data, file), file)
    blocks = dict(_blocks(text, file))
    if "SOLUTION/ESTIMATE" not in blocks:
        raise InputError(f"{file} has no block SOLUTION/ESTIMATE: export the solution, not only its normal equations")
    warnings = [guess] if guess and not text.isascii() else []
    estimates = _by_index(blocks["SOLUTION/ESTIMATE"][1:])
    stations, indices = _stations(estimates, file)
    lines = [estimates[index] for index in indices]
    values, sigmas = np.array([(line.real(-2), line.real(-1)) for line in lines]).T
    coordinates = values.reshape(-1, 3)
    for station, line, position in zip(stations, lines[::3], coordinates, strict=True):
        if not _EARTH[0] < math.hypot(*position) < _EARTH[1]:
            raise line.error(f"{station.site} does not lie on the earth: its coordinates must be geocentric, in metres")
    if others := dict.fromkeys(line.fields[1] for line in estimates.values() if line.fields[1].upper() not in _AXES):
        warnings.append(f"only coordinates are used, as they stand; {listing(others)} are not applied.")
    dof = None
    for line in blocks.get("SOLUTION/STATISTICS", []):
        if " ".join(line.fields[:-1]).upper() == "NUMBER OF DEGREES OF FREEDOM" and line.real(-1) >= 1:
            dof = round(line.real(-1))
    warnings, matrix = [located(file, text) for text in warnings], blocks.get("SOLUTION/MATRIX_ESTIMATE")
    return Solution(
        file, hashlib.sha256(data).hexdigest(), stations, coordinates, sigmas, dof, warnings, estimates, indices, matrix
    )


def shared_ids(*epochs: list[Station]) -> tuple[list[list[str]], list[str]]:
    """Each epoch's ids, which are equal where the stations are to be compared, and warnings.

    An id is the site code. The point code joins it where the epochs have several monuments at the site, and the
    solution number where one epoch has several solutions for the monument.
    """
    points: dict[str, set[str]] = defaultdict(set)
    for station in (station for stations in epochs for station in stations):
        points[station.site].add(station.point)
    divided = {site for site, codes in points.items() if len(codes - {""}) > 1}
    monuments = [
        [f"{site} {point}".strip() if site in divided else site for site, point, _ in stations] for stations in epochs
    ]
    solutions: dict[str, set[str]] = defaultdict(set)
    for names, stations in zip(monuments, epochs, strict=True):
        for name, station in zip(names, stations, strict=True):
            solutions[name] |= {station.solution} - {""}
    repeated = {name for names in monuments for name, count in Counter(names).items() if count > 1}
    ids = [
        [f"{name} {own.solution}".strip() if name in repeated else name for name, own in zip(*pair, strict=True)]
        for pair in zip(monuments, epochs, strict=True)
    ]
    renumbered = {name for name, numbers in solutions.items() if len(numbers) > 1} - repeated
    remarks = (
        (divided, "The point codes differ at {}. Each is a monument of its own, and its id has the code added."),
        (repeated, "An epoch has several solutions for {}. They are matched by their numbers, which join the ids."),
        (renumbered, "The solution numbers of {} differ, which marks a jump, such as from a new antenna."),
    )
    return ids, [text.format(listing(sorted(names))) for names, text in remarks if names]


def _blocks(text: str, file: str) -> Iterator[tuple[str, list[_Line]]]:
    """Each block's name, and its lines from the opening one on. Only the blocks of the solution keep the others."""
    name, lines, seen, has_ended = None, [], set(), False
    for number, raw in enumerate(text.split("\n"), 1):
        line = _Line(file, number, raw.split())
        if not line.fields or line.fields[0].startswith("*"):
            continue
        first = line.fields[0].upper()
        if has_ended:
            raise line.error("there is more after %ENDSNX: give each solution a file of its own")
        if name is None and first.startswith("+"):
            name, lines = first[1:], [line]
            if name in seen and name.startswith("SOLUTION/"):
                raise line.error(f"the block {name[:40]} occurs twice: give each solution a file of its own")
            seen.add(name)
        elif name is None:
            has_ended = first.startswith("%ENDSNX")
            if not has_ended and (seen or not first.startswith("%=SNX")):
                raise line.error("this line is in no block: one that starts with + must open it")
        elif first == f"-{name}":
            yield name, lines
            name = None
        elif name.startswith("SOLUTION/"):
            lines.append(line)
    if name is not None:
        raise lines[0].error(f"the block {name[:40]} is never closed: the file is cut off or damaged")
    if not has_ended:
        raise InputError(f"{file} does not end with %ENDSNX, so it is cut off: copy it again")


def _by_index(lines: list[_Line]) -> dict[int, _Line]:
    estimates: dict[int, _Line] = {}
    for line in lines:
        if len(line.fields) < 5 or (line.fields[1].upper() in _AXES and not 8 <= len(line.fields) <= 10):
            raise line.error(
                "an estimate has index, type, code, point, solution, epoch, unit, constraint, value, sigma"
            )
        if estimates.setdefault(line.index(0), line) is not line:
            raise line.error(f"parameter {line.index(0)} is given twice; remove one")
    return estimates


def _station(line: _Line) -> Station:
    codes = [code.strip("-").upper() for code in line.fields[3:-5]]
    if len(codes) == 1 and codes[0].isdigit():
        codes.insert(0, "")
    point, solution = [*codes, "", ""][:2]
    return Station(line.fields[2], point, solution.lstrip("0") or solution[:1])


def _stations(estimates: dict[int, _Line], file: str) -> tuple[list[Station], list[int]]:
    """The stations, and the indices of their X, Y and Z."""
    stations: dict[Station, dict[str, int]] = {}
    for index, line in estimates.items():
        if (axis := line.fields[1].upper()) in _AXES:
            if line.fields[-4].lower() != "m":
                raise line.error(f"the unit of a coordinate must be m, not {line.fields[-4][:20]!r}")
            if stations.setdefault(_station(line), {}).setdefault(axis, index) != index:
                cause = f"{line.fields[2]} has a second {axis} with this point code and solution number"
                raise line.error(f"{cause}: remove one")
    for station, axes in stations.items():
        if lacking := [axis for axis in _AXES if axis not in axes]:
            raise estimates[min(axes.values())].error(f"{station.site} has no {listing(lacking)}; write the file again")
    if not 0 < 3 * len(stations) <= MOST_PARAMETERS:
        raise InputError(f"{file} has {counted(len(stations), 'station')}; from 1 to {MOST_PARAMETERS // 3:,} are read")
    return list(stations), [axes[axis] for axes in stations.values() for axis in _AXES]


def _covariance(block: list[_Line], estimates: dict[int, _Line], wanted: list[int]) -> np.ndarray:
    """That of the wanted parameters, from a triangle of covariances, of correlations, or of the inverse."""
    head, known = block[0], set(estimates)
    form = [field.upper() for field in head.fields[1:]]
    if len(form) != 2 or form[0] not in ("L", "U") or form[1] not in ("COVA", "CORR", "INFO"):
        raise head.error("the block's name must be followed by L or U, and by COVA, CORR or INFO")
    # An inverse can only be cut down after it is inverted.
    kept = list(dict.fromkeys([*wanted, *estimates])) if form[1] == "INFO" else wanted
    if len(kept) > MOST_PARAMETERS:
        raise head.error(f"the matrix has more than {MOST_PARAMETERS:,} rows: export it as COVA")
    position = {index: number for number, index in enumerate(kept)}
    matrix = np.full((len(kept), len(kept)), np.nan)
    for line in block[1:]:
        if not 3 <= len(line.fields) <= 5:
            raise line.error("a line of the matrix has a row, a column, and one to three numbers")
        row, first = line.index(0), line.index(1)
        for column, field in enumerate(range(2, len(line.fields)), first):
            value = line.real(field)
            if not value and (column < row if form[0] == "U" else column > row):
                continue  # some writers fill their lines up
            if not {row, column} <= known:
                raise line.error(f"the entry ({row}, {column}) has no parameters in SOLUTION/ESTIMATE")
            if row in position and column in position:
                entry = position[row], position[column]
                if matrix[entry] != value and not math.isnan(matrix[entry]):
                    raise line.error(f"the entry ({row}, {column}) is given twice; write the file again")
                matrix[entry] = matrix[entry[::-1]] = value
    # Writers leave out lines of zeros, and so all of a parameter that was held fixed.
    for number in np.flatnonzero(np.isnan(matrix.diagonal())):
        if estimates[kept[number]].real(-1):
            raise head.error(f"the matrix has no diagonal entry for parameter {kept[number]}; write the file again")
    matrix = np.nan_to_num(matrix, copy=False)
    if form[1] == "CORR":
        sigmas = matrix.diagonal().copy()
        np.fill_diagonal(matrix, 1.0)
        return matrix * sigmas * sigmas[:, None]
    if form[1] == "INFO":
        held = [number for number in np.flatnonzero(~matrix.any(axis=1)) if not estimates[kept[number]].real(-1)]
        matrix[held, held] = 1.0
        try:
            root = np.linalg.inv(np.linalg.cholesky(matrix))[:, : len(wanted)]
        except np.linalg.LinAlgError:
            raise head.error("the INFO matrix cannot be inverted: export a solution with a datum, as COVA") from None
        root[held] = 0.0
        return root.T @ root
    return matrix
