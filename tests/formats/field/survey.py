"""One simulated survey, for every instrument format to write: a total station's rounds, and a levelling.

A module `write_NAME.py` beside this one joins the common tests with functions that return a file's text:
`total_station...(set_ups)` and `levelling...(lines)`. Angles are whole seconds, and lengths whole millimetres.
"""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

import geojax as gj
from geojax.formats.collector import Collector
from geojax.formats.field.options import FieldOptions
from geojax.formats.protocol import Context
from geojax.formats.registry import format_of
from geojax.geodesy.ellipsoid import EARTH_RADIUS

POINTS = {  # east, north, height
    "A": (1000.0, 2000.0, 100.0),
    "B": (1083.0, 2021.0, 103.5),
    "C": (1046.0, 2092.0, 97.2),
    "Süd": (1037.0, 1948.0, 108.9),
    "E": (968.0, 2063.0, 101.3),
}
COLLIMATION, INDEX_ERROR = 9 * gj.ARCSEC, -12 * gj.ARCSEC
HEIGHTS = {"A": 100.0, "B": 103.5, "Süd": 108.9, "K": 101.0}  # of the levelling


@dataclass(frozen=True)
class Shot:
    target: str
    horizontal: float  # radians, as read in its face
    zenith: float
    slope: float
    target_height: float

    @property
    def face(self):
        return 1 + (self.zenith > math.pi)


@dataclass(frozen=True)
class Station:
    name: str
    instrument_height: float
    shots: list[Shot]  # the first one is to the backsight


@dataclass(frozen=True)
class Sight:
    point: str
    reading: float  # metres, to 0.1 mm
    distance: float  # to 1 cm


@dataclass(frozen=True)
class LevelSetUp:
    back: Sight
    fore: Sight
    intermediate: list[Sight]


def shot(station, instrument_height, target, target_height, orientation, face, noise=(0, 0, 0), points=POINTS):
    east, north, up = np.subtract(points[target], points[station]).tolist()
    level, up = math.hypot(east, north), up + target_height - instrument_height
    zenith = math.atan2(level, up) + 0.87 * level / (2 * EARTH_RADIUS)
    horizontal = math.atan2(east, north) - orientation + (3 - 2 * face) * COLLIMATION / math.sin(zenith)
    angles = horizontal + math.pi * (face - 1), (zenith if face == 1 else math.tau - zenith) + INDEX_ERROR
    horizontal, zenith = (round(a / gj.ARCSEC + e) % 1_296_000 * gj.ARCSEC for a, e in zip(angles, noise, strict=False))
    return Shot(target, horizontal, zenith, round(math.hypot(level, up) + float(noise[2]) / 1000, 3), target_height)


def set_ups(seed=0, rounds=2, noise=1.0):
    """Four set-ups, two of them on A, each with rounds in the order 1 2 3 3' 2' 1'."""
    random, stations = np.random.default_rng(seed), []
    plan = [("A", 1.512, "B C Süd E"), ("B", 1.634, "A Süd C"), ("C", 1.487, "B A E"), ("A", 1.555, "C E Süd")]
    for name, height, targets in plan:
        heights = {target: (1.3, 1.65, 0.1)[number % 3] for number, target in enumerate(targets.split())}
        order = [*((target, 1) for target in heights), *((target, 2) for target in reversed(heights))] * rounds
        orientation = random.uniform(0, math.tau)
        shots = [
            shot(name, height, target, heights[target], orientation, face, noise * random.normal(0, [2, 3, 1]))
            for target, face in order
        ]
        stations.append(Station(name, height, shots))
    return stations


def lines(seed=0):
    """Four lines: A to B and back, and on from B round to A. Each numbers its turning points from 1."""
    random, found = np.random.default_rng(seed), []
    for route in ("A 1 2 B", "B 1 2 A", "B 1 Süd", "Süd 1 2 A"):
        names = route.split()
        heights = np.linspace(HEIGHTS[names[0]], HEIGHTS[names[-1]], len(names)).tolist()
        found.append([])
        for back, fore, behind, ahead in zip(names, names[1:], heights, heights[1:], strict=False):
            axis = (behind + ahead) / 2 + 1.5

            def sight(point, height, axis=axis):
                return Sight(point, round(axis - height + random.normal(0, 1e-4), 4), round(random.uniform(20, 30), 2))

            aside = [sight("K", HEIGHTS["K"])] if (route, back) == ("A 1 2 B", "1") else []
            found[-1].append(LevelSetUp(sight(back, behind), sight(fore, ahead), aside))
    return found


def changed(stations, station, number, **readings):
    """The set-ups with these amounts added to the readings of one shot."""
    shots = list(stations[station].shots)
    shots[number] = replace(shots[number], **{key: getattr(shots[number], key) + by for key, by in readings.items()})
    return [replace(own, shots=shots) if position == station else own for position, own in enumerate(stations)]


def book_of(path, **options):
    """A file's field book, as its reader leaves it."""
    data, books = path.read_bytes(), []
    unneeded = dict.fromkeys(field.name for field in fields(Context))
    context = Context(**unneeded | {"field_options": FieldOptions(**options), "books": books})
    format_of(data, str(path)).feeds([(data, Collector(gj.Network(), str(path)))], context)[0]()
    return books[0]


def between(result, start, end):
    """The horizontal distance, and the height of the end above the start. NaN where there is none."""
    points = {point["id"]: point for point in result.to_dict()["points"]}
    east, north, up = np.subtract(
        *(np.array([points[name][axis] for axis in ("east", "north", "height")], float) for name in (end, start))
    )
    return math.hypot(east, north), up


def packed(radians):
    """Whole seconds, as 87.5613 for 87°56'13"."""
    minutes, seconds = divmod(round(radians / gj.ARCSEC), 60)
    return f"{minutes // 60}.{minutes % 60:02}{seconds:02}"
