"""Turns the groups of a Gama file (obs, height-differences, coordinates, vectors) into observations."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from geojax.errors import listing, place
from geojax.formats.collector import Collector
from geojax.formats.gama import values
from geojax.formats.gama.document import HEIGHT, PLANE, Document, Point, Usable, all_points, coordinates_of, declare
from geojax.formats.gama.elements import Element
from geojax.formats.gama.values import SIGMA_UNITS, ElementError, has, number, point_id, positive
from geojax.formats.protocol import Feed, Files
from geojax.geodesy.ellipsoid import GRS80
from geojax.network.covariance import LARGEST_BLOCK, checked_correlation
from geojax.network.records import PointRecord
from geojax.observations import coordinates, terrestrial
from geojax.units import MM, PPM

SCALAR_TYPES = {
    "direction": terrestrial.direction,
    "distance": terrestrial.distance,
    "angle": terrestrial.angle,
    "azimuth": terrestrial.azimuth,
    "s-distance": terrestrial.slope_distance,
    "z-angle": terrestrial.zenith_angle,
    "dh": terrestrial.height_difference,
}
COORDINATE_TYPES = {  # whole, plane part, height part
    "vec": (coordinates.vector, coordinates.plane_vector, terrestrial.height_difference),
    "point": (coordinates.position, coordinates.plane_position, coordinates.height),
}

_PARTS = dict.fromkeys(SCALAR_TYPES, (PLANE,)) | {"dh": (HEIGHT,)}
_PARTS_IN_SPACE = (PLANE, HEIGHT)
_DEFAULTS = {tag: f"{tag}-stdev" for tag in SCALAR_TYPES} | {
    "s-distance": "distance-stdev",
    "z-angle": "zenith-angle-stdev",
}


def gama_feeds(files: Files, others: list[PointRecord]) -> list[Feed]:
    """Parse the files first: observations count only on declared points, which may be another file's or format's."""
    documents = []
    for data, collector in files:
        with _located(collector):
            documents.append(Document(data, collector))
    points = all_points(documents, others)
    return [GroupReader(document, points).read for document in documents]


@contextmanager
def _located(collector: Collector) -> Iterator[None]:
    try:
        yield
    except ElementError as error:
        raise collector.error(error.line, error.cause) from None


class GroupReader:
    """Feeds one document's points and observations to its collector. `points` is what all files together say."""

    def __init__(self, document: Document, points: dict[str, Point]) -> None:
        self._document, self._points = document, points
        self._collector = document.collector
        self._sense = 1 if self._collector.conventions.clockwise else -1
        self._usable = Usable(points)
        self._tilt = None if document.latitude is None else Tilt(points, document.latitude)
        self._sets: Counter[str] = Counter()
        self._covariance_entries = 0
        self._reduced_vectors: list[int] = []  # their lines
        self._defaults: dict[str, list[float]] = {}
        self._sigma_apriori = 0.0

    def read(self) -> None:
        """Add the points and every group, and warn of what could not be used or corrected."""
        declare(self._collector, self._document.points, self._points)
        with _located(self._collector):
            for section, sigma_apriori in self._document.sections:
                self._sigma_apriori = sigma_apriori
                self._defaults = {name: _default_terms(section, name) for name in section[1] if has(section, name)}
                for group in section[3]:
                    if group[0] != "point":
                        self._read_group(group)
        self._usable.warn(self._collector)
        if self._reduced_vectors:
            self._collector.warn(
                None,
                f"from_dh and to_dh are taken as antenna heights, so dz of the vectors in lines "
                f"{listing(self._reduced_vectors)} is reduced to the marks. If it is so already, remove them.",
            )
        if self._tilt and self._tilt.uncorrected_lines:
            self._collector.warn(
                None,
                "latitude or ellipsoid asks to correct for the tilt of the verticals, but the sights in lines "
                f"{listing(self._tilt.uncorrected_lines)} stay uncorrected. Give x, y and z for their points.",
            )

    def _read_group(self, group: Element) -> None:
        members = group[3]
        matrix = members[-1] if members and members[-1][0] == "cov-mat" else None
        if matrix:
            members = members[:-1]
        first = self._collector.records.row_count
        if misplaced := [member for member in members if member[0] == "cov-mat"]:
            raise ElementError(misplaced[0], f"must come last in <{group[0]}>, and only once")
        if group[0] in ("obs", "height-differences"):
            factors = self._read_scalars(group, members, has_covariance=matrix is not None)
        elif members and not matrix:
            raise ElementError(group, "has no <cov-mat>: add one, with the variances in mm²")
        else:
            factors = [factor for member in members for factor in self._read_coordinates(member)]
        if matrix:
            self._correlate(matrix, first, np.array(factors))

    def _read_scalars(self, group: Element, members: list[Element], *, has_covariance: bool) -> list[float]:
        """Returns what turns each row's entries in a cov-mat into metres or radians."""
        station = " ".join(group[1].get("from", "").split())
        instrument_height = values.optional(group, "from_dh")
        observe, check = self._collector.observe, self._usable.check
        set_arguments = None
        factors = []
        for element in members:
            tag, _, line, _ = element
            arguments: dict[str, Any] | None = None
            if tag == "direction":
                if not station:
                    raise ElementError(group, 'holds directions, so it needs their station: add from="..."')
                ids = [station, point_id(element, "to")]
                arguments = set_arguments = set_arguments or self._new_set(station)
                if has(element, "from_dh") or has(element, "to_dh"):
                    arguments = arguments | _heights(element, None)
            elif tag == "angle":
                ids = [point_id(element, "from", station), _target(element, "fs", "rs"), _target(element, "bs", "to")]
            else:
                ids = [point_id(element, "from", station), point_id(element, "to")]
            if tag == "distance" or tag == "s-distance":
                value, unit, sign = positive(element, "val"), "m", 1
            elif tag == "dh":
                value, unit, sign = number(element, "val"), "m", 1
            else:
                value, unit = values.angle(element, "val")
                sign = 1 if tag == "z-angle" else self._sense
            if tag == "s-distance" or tag == "z-angle":
                arguments = _sight_in_space(element, value, instrument_height)
                use = check(line, ids, _PARTS_IN_SPACE)
            else:
                use = check(line, ids, _PARTS[tag])
            if self._tilt and use and arguments and tag != "s-distance":
                correction = self._tilt.correction(line, ids, of_zenith_angle=tag == "z-angle")
                arguments = arguments | {"correction": correction}
            sigma, ratio = None, 0.0
            if has_covariance:
                factors.append(sign * SIGMA_UNITS[unit])
            else:
                stated, ratio = (
                    (positive(element, "stdev"), 0.0) if has(element, "stdev") else self._default(element, value)
                )
                sigma = stated * SIGMA_UNITS[unit]
            kind = SCALAR_TYPES[tag]
            length = 1000 * (values.optional(element, "dist") or 0.0) if tag == "dh" else 0.0
            observe(
                *(line, kind, ids, sign * value, sigma, arguments),
                proportional=ratio,
                use=use,
                unit=unit,
                sign=sign,
                length=length,
            )
        return factors

    def _new_set(self, station: str) -> dict[str, Any]:
        self._sets[station] += 1
        kind, count = terrestrial.direction, self._sets[station]
        return {"orientation": kind.parameter_name(kind.parameters[0], station, str(count) if count > 1 else "")}

    def _default(self, element: Element, value: float) -> tuple[float, float]:
        """The sigma's constant part in the file's unit, and its proportional part, which follows a moved station."""
        if element[0] == "dh":
            if not has(element, "dist"):
                raise ElementError(element, "has no standard deviation: add stdev in mm, or dist in km")
            return self._sigma_apriori * math.sqrt(positive(element, "dist")), 0.0
        name = _DEFAULTS[element[0]]
        constant, per_kilometre, power = self._defaults.get(name, (0, 0, 1))
        sigma = constant + per_kilometre * (value / 1000) ** power if per_kilometre else constant
        if sigma <= 0:
            cure = f"add stdev, or a positive {name} to <points-observations>"
            raise ElementError(element, f"has no standard deviation: {cure}")
        is_linear = power == 1 and constant >= 0 and per_kilometre > 0
        return (constant, per_kilometre * PPM) if is_linear else (sigma, 0.0)

    def _read_coordinates(self, element: Element) -> list[float]:
        """Adds a vector or an observed point, and returns its rows' factors for the cov-mat."""
        tag, line, axes = element[0], element[2], self._document.axes
        given: list[Any]
        if tag == "vec":
            ids, labels = [point_id(element, "from"), point_id(element, "to")], [f"d{axis}" for axis in axes.labels]
            given = [sign * number(element, label) for sign, label in zip(axes.signs, labels, strict=True)]
            if drop := (values.optional(element, "from_dh") or 0.0) - (values.optional(element, "to_dh") or 0.0):
                given[2] += drop
                self._reduced_vectors.append(line)
        else:
            ids, labels, given = [point_id(element, "id")], axes.labels, coordinates_of(element, axes)
        plane, height = (
            None if given[2 * part] is None else self._usable.check(line, ids, (part,)) for part in (PLANE, HEIGHT)
        )
        if plane is None and height is None:
            raise ElementError(element, f"{ids[0]} in <coordinates> has nothing observed: give x and y, or z")
        whole, plane_part, height_part = COORDINATE_TYPES[tag]
        factors = []
        if plane is not None:
            kind = whole if plane == height else plane_part
            own = slice(kind.width)
            value, sign, order, names = given[own], axes.signs[own], axes.order[own], labels[own]
            self._collector.observe(
                line, kind, ids, value, None, use=plane, unit="m", sign=sign, order=order, labels=names
            )
            factors = [axes.signs[axis] * MM for axis in order]
        if height is not None and plane != height:
            self._collector.observe(line, height_part, ids, given[2], None, use=height, unit="m")
            factors.append(MM)
        return factors

    def _correlate(self, element: Element, first: int, factors: np.ndarray) -> None:
        band = Band(element, len(factors))
        self._covariance_entries += int((band.sizes**2).sum())
        if self._covariance_entries > LARGEST_BLOCK**2:
            limit = f"the limit is one block of {LARGEST_BLOCK:,} correlated values, or as many entries in smaller ones"
            raise ElementError(element, f"makes the file's covariances too large: {limit}")
        for rows, matrices in band.blocks():
            scaled = matrices * factors[rows][:, :, None] * factors[rows][:, None, :]
            correlation = checked_correlation(first + rows, scaled, place(self._collector.file, element[2]))
            self._collector.records.correlations.append(correlation)


def _target(element: Element, name: str, old_name: str) -> str:
    if has(element, name) and has(element, old_name):
        raise ElementError(element, f"has both {name} and its old name {old_name}: remove {old_name}")
    return point_id(element, old_name if has(element, old_name) else name)


def _heights(element: Element, instrument_height: float | None) -> dict[str, Any]:
    """None for one that is left out, which the pointing's other elements may then give."""
    own_height = values.optional(element, "from_dh")
    return {
        "instrument_height": instrument_height if own_height is None else own_height,
        "target_height": values.optional(element, "to_dh"),
    }


def _sight_in_space(element: Element, value: float, instrument_height: float | None) -> dict[str, Any]:
    arguments = _heights(element, instrument_height)
    if element[0] == "z-angle":
        if not 0 < value < 2 * math.pi:
            raise ElementError(element, f"has val={element[1]['val'][:40]!r}, but must lie between 0 and a full turn")
        # Stated, so that tables written from this say that space is flat on purpose.
        arguments |= {"face": 2 if value > math.pi else 1, "refraction": 1.0}
    return arguments


def _default_terms(section: Element, name: str) -> list[float]:
    """a, b and c of a + b·D^c. Only distances have the last two."""
    words = section[1][name].split()
    terms = [number((section[0], {name: word}, section[2], []), name) for word in words[:4]]
    terms += [0.0, 0.0, 1.0][len(terms) :]
    if len(words) > (3 if name == "distance-stdev" else 1) or min(terms) < 0 or terms[2] > 10:
        wanted = '"a b c" for a + b·D^c in mm, with D in km' if name == "distance-stdev" else "one number"
        raise ElementError(section, f"has {name}={section[1][name][:40]!r}, but needs {wanted}, and nothing negative")
    return terms


class Band:
    """The upper band of a group's covariance matrix, in the file's units."""

    def __init__(self, element: Element, size: int) -> None:
        dim, band = number(element, "dim"), number(element, "band")
        if dim != size:
            raise ElementError(element, f'has dim="{dim:g}", but its group has {size} values: make them agree')
        if not (band.is_integer() and 0 <= band < max(size, 1)):
            raise ElementError(element, f'has band="{band:g}", but needs a whole number from 0 to {size - 1}')
        lengths = np.minimum(int(band) + 1, size - np.arange(size))
        count = int(lengths.sum())
        if count > LARGEST_BLOCK**2:
            raise ElementError(element, f"declares {count:,} entries; the limit is {LARGEST_BLOCK**2:,}")
        text = "".join(element[3])
        words = text.split()
        if len(words) != count:
            cause = f'has {len(words)} numbers, but dim="{size}" band="{band:g}" needs {count}: the upper band, by rows'
            raise ElementError(element, cause)
        try:
            entries = np.array(words, float)
        except ValueError:
            entries = np.array([np.nan])
        if "_" in text or not (np.abs(entries) < 1e30).all():
            raise ElementError(element, "has an entry that is not a finite number with a decimal point")
        starts = np.cumsum(lengths) - lengths
        if (entries[starts] <= 0).any():
            row = int(np.argmax(entries[starts] <= 0)) + 1
            raise ElementError(element, f"is not positive definite: the variance in row {row} must be positive")
        filled = np.flatnonzero(entries)
        self._entries = entries[filled]
        self._rows = np.searchsorted(starts, filled, side="right") - 1
        self._columns = self._rows + filled - starts[self._rows]
        reach = np.maximum.accumulate(self._columns)[np.cumsum(np.bincount(self._rows)) - 1]
        self._bounds = np.r_[0, np.flatnonzero(reach == np.arange(size)) + 1]
        self.sizes = np.diff(self._bounds)

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each size b, the (k, b) rows and the (k, b, b) matrices of the blocks of that size."""
        block = np.repeat(np.arange(len(self.sizes)), self.sizes)[self._rows]
        for size in np.unique(self.sizes):
            chosen = self.sizes == size
            inside = chosen[block]
            member, start = (np.cumsum(chosen) - 1)[block[inside]], self._bounds[block[inside]]
            rows, columns = self._rows[inside] - start, self._columns[inside] - start
            matrices = np.zeros((chosen.sum(), size, size))
            matrices[member, rows, columns] = matrices[member, columns, rows] = self._entries[inside]
            yield self._bounds[:-1][chosen, None] + np.arange(size), matrices


class Tilt:
    """Gama's `latitude` and `ellipsoid`: each station's vertical leans away from that at the network's centroid.

    The corrections come from given coordinates, on the sphere of the mean radius of curvature at that latitude.
    """

    def __init__(self, points: dict[str, Point], latitude: float) -> None:
        self._points = points
        placed = [point.coordinates[:2] for point in points.values() if point.has(PLANE) and point.status[PLANE]]
        self._centroid = np.array(placed or [[0, 0]], float).mean(axis=0).tolist()
        self._radius = GRS80.gaussian_radius(latitude)
        self.uncorrected_lines: list[int] = []

    def correction(self, line: int, ids: Sequence[str], *, of_zenith_angle: bool) -> float:
        """What turns a reading into the angle in the network's frame, in radians; 0 where coordinates are missing."""
        ends = [self._points[name].coordinates if name in self._points else [None] * 3 for name in ids]
        station, target = np.array(ends, float)
        east, north, rise = (target - station).tolist()
        lean_east, lean_north = ((station[:2] - self._centroid) / self._radius).tolist()
        level = math.hypot(east, north)
        if not level > 1e-6 or (math.isnan(rise) and not of_zenith_angle):
            self.uncorrected_lines.append(line)
            return 0.0
        if of_zenith_angle:
            return (lean_east * east + lean_north * north) / level
        return (lean_east * north - lean_north * east) * rise / level**2
