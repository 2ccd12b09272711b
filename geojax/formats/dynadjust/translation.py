"""Turns the records of DynAdjust's files into points and observations. They are read together, in any order."""

import math
from collections import Counter, defaultdict
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from geojax.errors import counted, listing
from geojax.formats.collector import Collector
from geojax.formats.dynadjust import DYNAML, kind_of
from geojax.formats.dynadjust.dna import parse_dna
from geojax.formats.dynadjust.dynaml import parse_dynaml
from geojax.formats.dynadjust.records import GEOGRAPHIC, WITH_HEIGHTS, Cluster, Content, Measurement, Station
from geojax.formats.frames import Label, southern_utm
from geojax.formats.protocol import Context, Feed, Files
from geojax.formats.text import head_of
from geojax.geodesy.ellipsoid import Ellipsoid, radii_of_curvature
from geojax.geodesy.geoid import geoid_at
from geojax.geodesy.patches import horizon_of
from geojax.geodesy.projection import projection_of
from geojax.observations import coordinates, geodetic, terrestrial
from geojax.units import ANGLE

_TYPES = {
    "A": terrestrial.angle,
    "B": geodetic.geodetic_azimuth,
    "C": geodetic.chord,
    "D": terrestrial.direction,
    "E": geodetic.ellipsoid_arc,
    "G": geodetic.geocentric_vector,
    "H": coordinates.height,
    "I": geodetic.astronomic_latitude,
    "J": geodetic.astronomic_longitude,
    "K": terrestrial.azimuth,
    "L": terrestrial.height_difference,
    "M": geodetic.sea_level_arc,
    "P": geodetic.latitude,
    "Q": geodetic.longitude,
    "R": geodetic.ellipsoidal_height,
    "S": terrestrial.slope_distance,
    "V": terrestrial.zenith_angle,
    "X": geodetic.geocentric_vector,
    "Y": geodetic.geocentric_position,
    "Z": terrestrial.zenith_angle,
}
_FIXED = {(False, False): False, (True, False): "plane", (False, True): "height", (True, True): True}
_HIGHEST = 100e3  # metres from the ellipsoid; beyond it a station is not on the Earth


class Translation:
    """The DynAdjust files of one network. Each of the `feeds` adds one of them."""

    def __init__(self, files: Files, context: Context) -> None:
        self._contents = [_parsed(*file) for file in files]
        self._frames = context.frames
        self._geoid_heights = {name: height for own in self._contents for _, name, height, _, _ in own.geoid}
        self._partly_held: dict[str, tuple[Collector, Station, np.ndarray]] = {}
        self.feeds: list[Feed] = [partial(self._feed, content) for content in self._contents]
        context.afterwards.extend([self._check_stations, self._add_geoid, self._hold_single_axes])
        with_stations = [content for content in self._contents if content.stations]
        for content in with_stations or [content for content in self._contents if content.label]:
            assert content.label and content.label.frame
            zone, *others = {station.zone for station in content.stations} or {None}
            self._frames.propose(
                content.label, southern_utm(content.label.frame, zone) if zone and not others else None
            )

    def _feed(self, content: Content) -> None:
        collector = content.collector
        if not (content.stations or content.measurements or content.geoid):
            collector.warn(None, "the file has no records.")
        if content.stations:
            self._add_stations(content)
        sets: Counter[str] = Counter()
        for record in content.measurements:
            if isinstance(record, Cluster):
                with content.excused(record.is_used):
                    self._add_cluster(record, collector)
            elif isinstance(record, Measurement):
                _add_measurement(record, collector)
            elif record:
                kind, station = terrestrial.direction, record[0].stations[0]
                sets[station] += 1
                name = kind.parameter_name(kind.parameters[0], station, str(sets[station]) if sets[station] > 1 else "")
                for direction in record:
                    _add_measurement(direction, collector, orientation=name)
        self._warn_of_frame(content)
        clusters = [record for record in content.measurements if isinstance(record, Cluster) and record.letter != "Y"]
        if lines := [own.lines[0] for own in clusters if own.factors[0] != 1 and set(own.factors[1:]) != {1}]:
            text = "the factor v is applied once. DynAdjust 1.2.8 applies it twice where p, l or h is not 1"
            collector.warn(lines[0], f"{text}, as in {counted(len(lines), 'record')} from here on.")

    def _warn_of_frame(self, content: Content) -> None:
        """One coordinate alone cannot be transformed."""
        singles = [own for own in content.measurements if isinstance(own, Measurement) and own.letter in "PQR"]
        frame, network = (content.label.frame, self._frames.label.frame) if singles and content.label else (None, None)
        if frame and network and frame != network:
            text = f"P, Q and R measurements in {frame.name} are taken as they are, in a network in {network.name}."
            content.collector.warn(singles[0].line, text)

    @cached_property
    def _given(self) -> dict[Collector, np.ndarray]:
        """By file, the stations' (p, 3) latitudes, longitudes and heights in its own frame."""
        return {own.collector: _geographic(own) for own in self._contents if own.stations}

    @cached_property
    def _places(self) -> dict[str, np.ndarray]:
        """Each station's rough geocentric position."""
        places: dict[str, np.ndarray] = {}
        for content in (content for content in self._contents if content.stations):
            positions = _geocentric(self._frames.ellipsoid, self._given[content.collector])
            places.update(zip((station.name for station in content.stations), positions, strict=True))
        return places

    def _add_stations(self, content: Content) -> None:
        collector, stations, label = content.collector, content.stations, content.label
        assert label and label.frame
        given, is_moved = self._given[collector], self._frames.will_transform(label)
        is_ellipsoidal = np.array([station.kind in ("LLh", "XYZ") for station in stations])
        places = self._brought(given, is_ellipsoidal, label, "station", collector, stations[0].line)
        positions = _geocentric(self._frames.ellipsoid, places)
        for station, (latitude, longitude, height), position in zip(stations, places.tolist(), positions, strict=True):
            first, second, third = station.held
            collector.describe(station.name, description=station.description)
            if station.kind == "XYZ":
                position = position if is_moved else np.array(station.coordinates)
                geocentric = dict(zip(geodetic.geocentric_position.components, position.tolist(), strict=True))
                collector.point(station.line, station.name, (None,) * 3, all(station.held), **geocentric)
                if any(station.held) and not all(station.held):
                    self._partly_held[station.name] = collector, station, position
                continue
            on_earth: dict[str, Any] = {"latitude": latitude, "longitude": longitude}
            plane: tuple[Any, Any] = None, None
            if station.zone and not is_moved and southern_utm(label.frame, station.zone) == self._frames.crs:
                on_earth, plane = {}, station.coordinates[:2]
            if station.kind == "LLh":
                on_earth["ellipsoidal_height"], height = height, None
            collector.point(station.line, station.name, (*plane, height), _FIXED[first and second, third], **on_earth)
            if first != second:
                self._partly_held[station.name] = collector, station, np.array([latitude, longitude])

    def _brought(
        self, places: np.ndarray, is_ellipsoidal: Any, label: Label, noun: str, collector: Collector, line: int
    ) -> np.ndarray:
        """(p, 3) latitudes, longitudes and heights in the network's frame. Heights above the geoid have no frame."""
        assert label.frame
        positions = _geocentric(projection_of(label.frame.crs).ellipsoid, places)
        positions = self._frames.brought(positions, label, noun, collector, line)
        if not self._frames.will_transform(label):
            return places
        latitude, longitude, height = self._frames.ellipsoid.geodetic(positions)
        return np.column_stack([latitude, longitude, np.where(is_ellipsoidal, height, places[:, 2])])

    def _add_cluster(self, cluster: Cluster, collector: Collector) -> None:
        frames, line, covariance = self._frames, cluster.lines[0], cluster.covariance
        if cluster.letter != "Y":
            starts = self._starts(cluster, collector)
            values = frames.brought_vectors(starts, cluster.values, cluster.label, collector, line)
        elif cluster.kind == "XYZ":
            _check_on_earth(frames.ellipsoid.geodetic(cluster.values), cluster.lines, collector)
            starts = values = frames.brought(cluster.values, cluster.label, "position", collector, line)
        else:
            _check_on_earth(cluster.values.T, cluster.lines, collector)
            places = self._brought(cluster.values, cluster.kind == "LLh", cluster.label, "position", collector, line)
            if cluster.kind == "LLH":
                places = places + np.outer(self._geoid_at(cluster, places, collector), [0, 0, 1])
            starts = values = _geocentric(frames.ellipsoid, places)
            covariance = _propagated(covariance, _by_geographic(frames.ellipsoid, places))
        whole, north, east, up = cluster.factors
        if (north, east, up) != (1, 1, 1):
            horizons = horizon_of(*frames.ellipsoid.geodetic(starts)[:2])
            covariance = _propagated(covariance, horizons.mT @ (np.sqrt([[east], [north], [up]]) * horizons))
        first = collector.records.row_count
        collector.correlate(line, range(first, first + values.size), whole * covariance)
        for line, names, value in zip(cluster.lines, cluster.stations, values.tolist(), strict=True):
            collector.observe(line, _TYPES[cluster.letter], names, value, None, use=cluster.is_used, unit="m")

    def _starts(self, cluster: Cluster, collector: Collector) -> np.ndarray:
        """(m, 3): roughly where the baselines start."""
        places, needs_horizon = self._places, set(cluster.factors[1:]) != {1}
        starts = []
        for line, (station, target), vector in zip(cluster.lines, cluster.stations, cluster.values, strict=True):
            start = places.get(station, places[target] - vector if target in places else None)
            if start is None and (needs_horizon or (self._frames.will_transform(cluster.label) and not places)):
                cause = "its factors p, l and h need" if needs_horizon else "its transformation needs"
                raise collector.error(line, f"{cause} the place of {station}: give that in a station file")
            starts.append(next(iter(places.values()), np.zeros(3)) if start is None else start)
        return np.array(starts)

    def _geoid_at(self, cluster: Cluster, places: np.ndarray, collector: Collector) -> list[float]:
        """The N that the network will have at the members: a geoid file's, a table's, the geoid grid's, or 0."""
        tables, heights = self._frames.tables, []
        for line, (name,), place in zip(cluster.lines, cluster.stations, places, strict=True):
            point = tables.points[tables.point_numbers[name]] if name in tables.point_numbers else None
            height = self._geoid_heights.get(name, point.geodetic[0] if point and point.geodetic else math.nan)
            if math.isnan(height) and (grid := tables.conventions.geoid):
                height = geoid_at(grid, self._frames.ellipsoid, place[:1], place[1:2])[0, 0]
                if math.isnan(height):
                    raise collector.error(line, f"{name} lies outside the geoid grid {grid}: give it in a geoid file")
            heights.append(0.0 if math.isnan(height) else height)
        return heights

    def _check_stations(self) -> None:
        """Beside a station file, a name that no file declares is a slip, which would cut a tie unseen."""
        if not any(content.stations for content in self._contents):
            return
        for content in self._contents:
            collector = content.collector
            for line, names in _used_stations(content):
                for name in map(collector.own_id, names):
                    if not collector.records.points[collector.records.point_numbers[name]].declared:
                        raise collector.error(line, f"no station is called {name!r}: correct the name, or add it")

    def _add_geoid(self) -> None:
        for content in (content for content in self._contents if content.geoid):
            collector = content.collector
            own = [entry for entry in content.geoid if entry[1] in collector.records.point_numbers]
            for line, name, height, xi, eta in own:
                collector.geoid(line, name, height, xi, eta)
            if not own:
                collector.warn(None, "none of its stations is in the network, so the file has no effect.")

    def _hold_single_axes(self) -> None:
        """A point is fixed in the plane or in height. One true or geocentric axis is a constraint instead."""
        if not self._partly_held:
            return
        records, placed = self._contents[0].collector.records, set()
        for batch, rows in records.additions:
            is_used = np.broadcast_to(rows.use, batch.rows.shape).any(axis=1)
            placed.update(batch.points[is_used][:, [0 in point.axes for point in batch.kind.points]].ravel().tolist())
        unplaced = defaultdict(list)
        for name, (collector, station, values) in self._partly_held.items():
            # A constraint would make unknowns of a position that nothing measures.
            if (number := records.point_numbers[collector.own_id(name)]) not in placed:
                unplaced[collector].append(name)
            elif records.points[number].fixed[0]:  # by another file, or by the caller
                continue
            elif station.kind == "XYZ":
                kind = geodetic.geocentric_position
                first = collector.observe(station.line, kind, [name], values.tolist(), 1.0, use=station.held, unit="m")
                records.constraints.append(first + np.flatnonzero(station.held))
            else:
                is_north = station.held[0] == (station.kind in GEOGRAPHIC)
                kind, value = (geodetic.latitude, values[0]) if is_north else (geodetic.longitude, values[1])
                records.constraints.append(
                    np.array([collector.observe(station.line, kind, [name], value, 1.0, unit="dms")])
                )
                if station.kind == "LLh":
                    text = "the letters hold north and east, in that order. DynAdjust 1.2.8 swaps them for LLh."
                    collector.warn(station.line, text)
        for collector, names in unplaced.items():
            collector.warn(
                None, f"nothing measures the position of {listing(names)}, so a single C there has no effect."
            )
        for content in self._contents:
            content.collector.finish()


def _parsed(data: bytes, collector: Collector) -> Content:
    kind = kind_of(head_of(data))
    assert kind is not None
    return parse_dynaml(data, collector) if kind == DYNAML else parse_dna(data, collector, kind)


def _add_measurement(measurement: Measurement, collector: Collector, **arguments: Any) -> None:
    letter, names, value = measurement.letter, measurement.stations, measurement.value
    kind = _TYPES[letter]
    if letter == "A":
        names = names[0], names[2], names[1]
    if letter == "Z":
        value = math.pi / 2 - value
    if letter in WITH_HEIGHTS:
        arguments["instrument_height"], arguments["target_height"] = measurement.heights
    unit = "dms" if kind.quantity == ANGLE else "m"
    collector.observe(
        measurement.line, kind, names, value, measurement.sigma, arguments, use=measurement.is_used, unit=unit
    )


def _used_stations(content: Content) -> list[tuple[int, tuple[str, ...]]]:
    """The line and the names of each measurement that is not ignored."""
    found: list[tuple[int, tuple[str, ...]]] = []
    for record in content.measurements:
        if isinstance(record, Cluster):
            found += zip(record.lines, record.stations, strict=True) if record.is_used else ()
        else:
            found += [
                (own.line, own.stations) for own in (record if isinstance(record, list) else [record]) if own.is_used
            ]
    return found


def _geographic(content: Content) -> np.ndarray:
    """The stations' (p, 3) latitudes, longitudes and heights, of whichever kind they have."""
    assert content.label and content.label.frame
    frame, stations = content.label.frame, content.stations
    places = np.array([station.coordinates for station in stations])
    is_geocentric = np.array([station.kind == "XYZ" for station in stations])
    places[is_geocentric] = np.column_stack(projection_of(frame.crs).ellipsoid.geodetic(places[is_geocentric]))
    zones = np.array([station.zone or 0 for station in stations])
    for zone in set(zones.tolist()) - {0}:
        projection = projection_of(southern_utm(frame, zone))
        places[zones == zone, :2] = np.column_stack(projection.to_geographic(places[zones == zone, :2]))
    _check_on_earth(places.T, [station.line for station in stations], content.collector)
    return places


def _check_on_earth(places: Any, lines: list[int], collector: Collector) -> None:
    latitude, _, height = places
    for position in np.flatnonzero(np.isnan(latitude) | ~(np.abs(height) < _HIGHEST)):
        raise collector.error(lines[position], "these coordinates are not on the Earth: check them and their type")


def _geocentric(ellipsoid: Ellipsoid, places: np.ndarray) -> np.ndarray:
    """(p, 3) X, Y and Z of (p, 3) φ, λ and h."""
    latitude, longitude, height = places.T
    prime_vertical = radii_of_curvature(*ellipsoid.semi_axes, np.sin(latitude))[1]
    radii = np.outer(prime_vertical, [1, 1, 1 - ellipsoid.eccentricity_squared]) + height[:, None]
    return radii * horizon_of(latitude, longitude)[:, 2]


def _by_geographic(ellipsoid: Ellipsoid, places: np.ndarray) -> np.ndarray:
    """(p, 3, 3) ∂(X, Y, Z) / ∂(φ, λ, h), whose columns are (ρ + h) north, (ν + h) cos φ east, and up."""
    latitude, longitude, height = places.T
    meridian, prime_vertical = radii_of_curvature(*ellipsoid.semi_axes, np.sin(latitude))
    lengths = np.column_stack([meridian + height, (prime_vertical + height) * np.cos(latitude), np.ones(len(places))])
    return horizon_of(latitude, longitude)[:, [1, 0, 2]].mT * lengths[:, None, :]


def _propagated(covariance: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """J Q Jᵀ, where J has these (m, 3, 3) blocks on its diagonal."""
    jacobian = block_diag(*blocks)
    return jacobian @ covariance @ jacobian.T
