"""Small, sparse, weak networks with no gross error, simulated from a seed, and a verdict on geojax's answer to each.

`python -m benchmarks awkward 5000` counts the verdicts, and names the seeds that fail. The manual defines them.
The simulation and the judge have formulas and an adjustment of their own, and share no code with geojax.
"""

import re
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

import geojax as gj
from benchmarks.timing import Row

RIGHT, WARNED, CHOSEN, UNSOLVABLE, REFUSED, WRONG = "right", "warned", "chosen", "unsolvable", "refused", "wrong"
_FAR = 6.0  # sigmas: noise does not put one of 100,000 coordinates so far off
_ALIKE = 25.0  # of vᵀPv: a solution that fits less than 5 sigmas worse than the true one is not ruled out
_WEAKEST = 0.01  # of the network's size: a coordinate with a larger sigma is as good as undetermined
_CAUSES = re.compile(r"mirror|second solution|above from below|ambiguous|linearis")
_AXES = ("east", "north", "height")
_TYPES = ("direction", "angle", "distance", "slope_distance", "zenith_angle", "height_difference")


@dataclass
class Survey:
    """Points by number. A sight is (type, station, target, backsight, face, target height)."""

    rng: np.random.Generator
    truth: np.ndarray  # (points, 3)
    fixed: np.ndarray  # (points, 3)
    sights: list[tuple[int, int, int, int, int, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.starts = np.full(self.truth.shape, np.nan)
        self.size = float(np.ptp(self.truth[:, :2], axis=0).max())
        self.orientations = self.rng.uniform(0, 2 * np.pi, len(self.truth))

    def add(self, kind: str, station: int, target: int, backsight: int = 0, face: int = 1, height: float = 0.0) -> None:
        self.sights.append((_TYPES.index(kind), station, target, backsight, face, height))

    def nearest(self, point: int, count: int) -> list[int]:
        """So many of its nearer neighbours, at random."""
        order = np.argsort(np.linalg.norm(self.truth - self.truth[point], axis=1))[1 : count + 3]
        return self.rng.permutation(order)[:count].tolist()

    @cached_property
    def columns(self) -> list[np.ndarray]:
        return [np.array(column) for column in zip(*self.sights, strict=True)]

    @cached_property
    def is_angle(self) -> np.ndarray:
        return np.isin(self.columns[0], (0, 1, 4))

    @cached_property
    def sigmas(self) -> np.ndarray:
        return np.where(self.is_angle, 1.5e-5, 0.003) * self.rng.choice([0.1, 1, 1, 3])

    @cached_property
    def values(self) -> np.ndarray:
        values = self.predicted(self.offsets(self.truth), self.orientations) + self.rng.normal(0, self.sigmas)
        return np.where(self.is_angle, values % (2 * np.pi), values)

    @cached_property
    def observed(self) -> np.ndarray:
        """(points, 3): whether an observation depends on the coordinate."""
        kind, station, target, backsight, *_ = self.columns
        observed = np.zeros(self.truth.shape, bool)
        observed[np.r_[station[kind < 5], target[kind < 5], backsight[kind == 1]], :2] = True
        observed[np.r_[station[kind > 2], target[kind > 2]], 2] = True
        return observed

    def offsets(self, coordinates: np.ndarray) -> np.ndarray:
        """(5, ..., sights): east, north and up to the target, and east and north to the backsight."""
        station, *ends = (coordinates[..., points, :] for points in self.columns[1:4])
        return np.moveaxis(np.concatenate([end - station for end in ends], axis=-1), -1, 0)[:5]

    def predicted(self, offsets: np.ndarray, orientations: np.ndarray) -> np.ndarray:
        """(..., sights) values, with (..., points) orientations."""
        (kind, station, _, _, face, height), (east, north, rise, *back) = self.columns, offsets
        bearing, level = np.arctan2(east, north), np.hypot(east, north)
        zenith = np.arctan2(level, rise + height)
        return np.choose(
            kind,
            [
                bearing - orientations[..., station] + np.pi * (face - 1),
                bearing - np.arctan2(*back),
                level,
                np.hypot(level, rise + height),
                np.where(face == 2, 2 * np.pi - zenith, zenith),
                rise,
            ],
        )

    def network(self) -> gj.Network:
        """With no face stated."""
        net, given = gj.Network("Simulated awkward network"), np.where(self.fixed, self.truth, self.starts)
        for point in np.flatnonzero(self.observed.any(axis=1)).tolist():
            east, north, height = np.where(self.observed[point] & np.isfinite(given[point]), given[point], None)
            net.add_point(f"P{point}", east, north, height, fixed=bool(self.fixed[point, 0]))
        for (kind, *points, _, height), value, sigma in zip(self.sights, self.values, self.sigmas, strict=True):
            ids = [f"P{point}" for point in points[: 3 if kind == 1 else 2]]
            extra = {"target_height": height} if kind in (3, 4) else {}
            net.add(getattr(gj, _TYPES[kind]), *ids, value=value, sigma=sigma, **extra)
        return net


def _survey(rng: np.random.Generator, plane: np.ndarray, fixed: np.ndarray | list[int]) -> Survey:
    """(points, 2) positions of about unit size are scaled, turned, and sometimes given a national grid's numbers."""
    size = 10 ** rng.uniform(1.5, 3.3)
    turned = size * (plane @ [1, 1j]) * np.exp(1j * rng.uniform(0, 2 * np.pi)) + rng.choice([0, 2.6e6 + 1.2e6j])
    heights = 400 + size * rng.choice([0.01, 0.05, 0.3]) * rng.random(len(plane))
    is_fixed = np.isin(np.arange(len(plane)), fixed)
    return Survey(rng, np.column_stack([turned.real, turned.imag, heights]), np.tile(is_fixed[:, None], 3))


def _scattered(rng: np.random.Generator, count: int, fixed: int) -> Survey:
    """In a square, or in a strip as along a road."""
    return _survey(rng, rng.random((count, 2)) * [1, rng.choice([1, 1, 0.3, 0.1])], list(range(fixed)))


def _traverse(rng: np.random.Generator) -> Survey:
    """Straight or winding. An end may lack its backsight, and a station its angle or its distance."""
    count = int(rng.integers(6, 14))
    bearings = np.cumsum(rng.normal(0, rng.choice([0.02, 0.3, 1.0]), count))
    path = np.cumsum(rng.uniform(0.3, 1.7, count) * np.exp(1j * bearings)) / count
    survey = _survey(rng, np.column_stack([path.real, path.imag]), [0, 1, count - 2, count - 1])
    by_angles = rng.random() < 0.5
    for station in range(1, count - 1):
        if rng.random() > (0.35 if station in (1, count - 2) else 0.06):
            if by_angles:
                survey.add("angle", station, station + 1, station - 1)
            else:
                survey.add("direction", station, station - 1)
                survey.add("direction", station, station + 1)
        if station < count - 2 and rng.random() > 0.06:
            survey.add("distance", station, station + 1)
    survey.add("distance", *rng.choice(count, 2, replace=False))
    return survey


def _free_stations(rng: np.random.Generator) -> Survey:
    """No station sees another, and some targets have no prism."""
    targets, stations = int(rng.integers(4, 8)), int(rng.integers(2, 6))
    survey = _scattered(rng, targets + stations, int(rng.integers(2, 4)))
    prisms = rng.choice([0.5, 0.8, 1.0])
    for station in range(targets, targets + stations):
        for target in rng.permutation(targets)[: rng.integers(3, 6)].tolist():
            survey.add("direction", station, target)
            if rng.random() < prisms:
                survey.add("distance", station, target)
    return survey


def _trilateration(rng: np.random.Generator) -> Survey:
    survey = _scattered(rng, int(rng.integers(6, 15)), 3)
    fewest = int(rng.integers(2, 4))
    for station in range(len(survey.truth)):
        for target in survey.nearest(station, fewest + int(rng.integers(2))):
            survey.add("distance", station, target)
    return survey


def _mixed(rng: np.random.Generator) -> Survey:
    """Directions and distances that seldom share a line."""
    survey = _scattered(rng, int(rng.integers(5, 12)), int(rng.integers(2, 4)))
    for station in range(len(survey.truth)):
        for target in survey.nearest(station, int(rng.integers(2, 5))) if rng.random() < 0.6 else ():
            survey.add("direction", station, target)
        for target in survey.nearest(station, int(rng.integers(1, 3))):
            survey.add("distance", station, target)
    return survey


def _spatial(rng: np.random.Generator) -> Survey:
    """Pointings in either face or both, with readings missing. One in face II alone has its zenith angle to show it."""
    survey = _scattered(rng, int(rng.integers(5, 10)), int(rng.integers(2, 4)))
    count, complete = len(survey.truth), rng.choice([0.6, 0.8, 0.95])
    for station in rng.permutation(count)[: rng.integers(3, 6)].tolist():
        faces = [[(1,)], [(1,)], [(1, 2)], [(1,), (2,), (1, 2)]][rng.integers(4)]
        for target in survey.nearest(station, int(rng.integers(3, 6))):
            height, own = round(rng.uniform(-1, 1), 3), faces[rng.integers(len(faces))]
            for kind in ("direction", "zenith_angle", "slope_distance"):
                if rng.random() < complete or (own == (2,) and kind == "zenith_angle"):
                    for face in own:
                        survey.add(kind, station, target, face=face, height=height)
    if rng.random() < 0.3:
        survey.add("height_difference", *rng.choice(count, 2, replace=False))
    return survey


SHAPES = (_traverse, _free_stations, _trilateration, _mixed, _spatial)


def awkward_survey(seed: int) -> Survey:
    """The shapes take turns. Half have no starting values; the others have some or all, and often a stray one."""
    rng = np.random.default_rng(seed)
    survey = SHAPES[seed % len(SHAPES)](rng)
    truth, share = survey.truth, rng.choice([0, 0, 0.4, 1])
    given = np.flatnonzero(rng.random(len(truth)) < share)
    survey.starts[given] = truth[given] + rng.normal(0, survey.size * rng.choice([1e-4, 3e-3]), (len(given), 3))
    for point in rng.permutation(given)[: rng.integers(3)]:
        survey.starts[point, :2] = truth[rng.integers(len(truth)), :2] + rng.normal(0, 0.3 * survey.size, 2)
    return survey


class _Reference:
    """A plain dense adjustment with numerical derivatives, from many starts at once."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.free = survey, survey.observed & ~survey.fixed
        self.stations = np.unique(survey.columns[1][survey.columns[0] == 0])
        self.count = int(self.free.sum())
        self.origin = survey.truth.mean(axis=0)  # numerical derivatives need the digits
        unknowns = self._unknowns(survey.truth[None])
        design = self._design(unknowns)[0]
        lengths = np.linalg.norm(design, axis=0) + 1e-30
        inflations = np.linalg.inv((design / lengths).T @ (design / lengths) + 1e-14 * np.eye(len(lengths))).diagonal()
        self.sigmas = np.zeros(survey.truth.shape)
        self.sigmas[self.free] = np.where(inflations < 1e11, np.sqrt(np.abs(inflations)) / lengths, np.inf)[
            : self.count
        ]

    def adjusted(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates and vᵀPv that Gauss-Newton reaches from (starts, points, 3) coordinates."""
        unknowns = self._unknowns(starts)
        for _ in range(20):
            design = self._design(unknowns)
            normal = design.mT @ design
            normal += np.eye(normal.shape[1]) * (1e-12 * normal + 1e-12)
            step = np.linalg.solve(normal, design.mT @ self._residuals(unknowns)[..., None])[..., 0]
            longest = np.abs(step[:, : self.count]).max(axis=1, keepdims=True, initial=1e-9)
            unknowns = unknowns - step * np.minimum(1, 0.3 * self.survey.size / longest)
        return self._coordinates(unknowns) + self.origin, (self._residuals(unknowns) ** 2).sum(axis=1)

    def second_solutions(self, hints: list[np.ndarray]) -> np.ndarray:
        """(solutions, points, 3): other minima that fit like the true one, from these and from random starts."""
        survey, rng = self.survey, np.random.default_rng(0)
        count = len(survey.truth)
        for starts in ([*hints], *[None] * 6):
            if starts is None:
                is_moved = rng.random((50, count, 1)) < rng.choice([0.15, 0.4, 1], (50, 1, 1))
                starts = survey.truth + is_moved * rng.normal(0, 0.4 * survey.size, (50, count, 3))
            found, squares = self.adjusted(np.array([survey.truth, *starts]))
            is_other = (np.abs(found - found[0]) > 2 * self.sigmas + 1e-6).any(axis=(1, 2))
            if (is_second := is_other & (squares < squares[0] + _ALIKE)).any():
                return found[is_second]
        return np.zeros((0, count, 3))

    def _unknowns(self, coordinates: np.ndarray) -> np.ndarray:
        survey = self.survey
        kind, station = survey.columns[:2]
        first = [np.argmax((kind == 0) & (station == own)) for own in self.stations]
        orientations = survey.predicted(survey.offsets(coordinates), np.zeros(coordinates.shape[:2])) - survey.values
        return np.hstack([(coordinates - self.origin)[:, self.free], orientations[:, first]])

    def _coordinates(self, unknowns: np.ndarray) -> np.ndarray:
        coordinates = np.tile(self.survey.truth - self.origin, (*unknowns.shape[:-1], 1, 1))
        coordinates[..., self.free] = unknowns[..., : self.count]
        return coordinates

    def _residuals(self, unknowns: np.ndarray, nudge: np.ndarray | float = 0.0) -> np.ndarray:
        survey, coordinates = self.survey, self._coordinates(unknowns)
        orientations = np.zeros(coordinates.shape[:-1])
        orientations[..., self.stations] = unknowns[..., self.count :]
        misfit = survey.predicted(survey.offsets(coordinates) + nudge, orientations) - survey.values
        return np.where(survey.is_angle, (misfit + np.pi) % (2 * np.pi) - np.pi, misfit) / survey.sigmas

    def _design(self, unknowns: np.ndarray) -> np.ndarray:
        """Central differences by the five offsets, each of which is a difference of two coordinates."""
        survey, step = self.survey, 1e-6 * self.survey.size
        nudges = step * np.eye(5)[:, :, None, None]
        slopes = [
            (self._residuals(unknowns, nudge) - self._residuals(unknowns, -nudge)) / (2 * step) for nudge in nudges
        ]
        by_offsets = survey.offsets(self._coordinates(np.eye(self.count)) - self._coordinates(np.zeros(self.count)))
        by_coordinates = np.einsum("okr,ocr->krc", slopes, by_offsets, optimize=True)
        is_oriented = (survey.columns[0] == 0)[:, None] & (survey.columns[1][:, None] == self.stations)
        return np.dstack([by_coordinates, np.tile(is_oriented / -survey.sigmas[:, None], (len(unknowns), 1, 1))])


def verdict(seed: int) -> str:
    """What became of this seed's network: one of the six words above."""
    survey = awkward_survey(seed)
    found, sigmas = np.full((2, *survey.truth.shape), np.nan)
    try:
        result = gj.adjust(survey.network(), precision_scale="apriori")
    except gj.NoSolutionError as error:
        told = str(error).splitlines()
    else:
        told, numbers = result.warnings, [int(name[1:]) for name in result.points.index]
        table = result.points.reindex(columns=[f"{of}{axis}" for of in ("", "sigma_") for axis in _AXES])
        found[numbers], sigmas[numbers] = np.split(table.to_numpy(float), 2, axis=1)
    free = survey.observed & ~survey.fixed
    is_off = free & (np.abs(found - survey.truth) > _FAR * sigmas)
    if is_off.any():
        named = {name for line in told if _CAUSES.search(line) for name in re.findall(r"\bP\d+\b", line)}
        if named >= {f"P{point}" for point in np.nonzero(is_off)[0]}:
            return WARNED
        return CHOSEN if _is_chosen(survey, found, is_off) else WRONG
    if not np.isnan(found[free]).any():
        return RIGHT
    reference = _Reference(survey)
    if reference.sigmas.max() > _WEAKEST * survey.size:
        return UNSOLVABLE
    seconds = reference.second_solutions(list(_named_solutions(survey, told)))
    return UNSOLVABLE if len(seconds) else REFUSED


def _is_chosen(survey: Survey, found: np.ndarray, is_off: np.ndarray) -> bool:
    """Whether the answer fits like the truth, and in the coordinates that are off the starts are three times nearer."""
    found = np.where(np.isnan(found), survey.truth, found)
    squares = _Reference(survey).adjusted(np.array([survey.truth, found]))[1]
    to_found, to_truth = (np.nansum((survey.starts - at)[is_off] ** 2) for at in (found, survey.truth))
    return bool(squares[1] < squares[0] + _ALIKE and 9 * to_found < to_truth)


def _named_solutions(survey: Survey, told: list[str]) -> Iterator[np.ndarray]:
    """The truth with points moved to where a message puts them. These are only starts for the judge's own search."""
    together = np.tile(survey.truth, (2, 1, 1))
    for line in told:
        for side, position in enumerate(re.findall(r"\(((?:east|height) [^)]*)\)", line)[:2]):
            point, alone = int(re.findall(r"\bP(\d+)", line)[0]), survey.truth.copy()
            for axis, value in map(str.split, position.split(", ")):
                alone[point, _AXES.index(axis)] = together[side, point, _AXES.index(axis)] = float(value)
            yield alone
    yield from together


def rows(count: int = 5000) -> list[Row]:
    seeds, start = defaultdict(list), time.process_time()
    for seed in range(count):
        seeds[verdict(seed)].append(seed)
    counts = Counter({name: len(members) for name, members in seeds.items()})
    solvable = counts[RIGHT] + counts[REFUSED]
    others = ", ".join(f"{counts[name]:,} {name}" for name in (RIGHT, UNSOLVABLE, WARNED, CHOSEN))
    return [
        (f"{count:,} awkward networks", f"{others}; {(time.process_time() - start) / count:.2f} s of CPU each", ""),
        ("wrong without a warning", f"{counts[WRONG]} (seeds {seeds[WRONG]})", "none"),
        (
            "refused",
            f"{counts[REFUSED] / max(solvable, 1):.2%} of {solvable:,} (seeds {seeds[REFUSED]})",
            "at most 0.2 %",
        ),
    ]
