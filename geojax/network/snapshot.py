"""A network's content at one moment, gathered into arrays. Everything that reads a network reads this."""

import copy
import dataclasses
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geojax.errors import InputError, listing, located, place
from geojax.geodesy.projection import Projection, projection_of
from geojax.network.conditions import condition_batches, usable, with_equations
from geojax.network.covariance import final_blocks
from geojax.network.grid_coordinates import grid_coordinates
from geojax.network.layout import Layout
from geojax.network.network import Network
from geojax.network.records import (
    ROW_DTYPES,
    Batch,
    Conventions,
    Correlation,
    Inherited,
    ParameterRecord,
    PointRecord,
    Records,
    Rows,
)
from geojax.observations.definition import ObservationType
from geojax.units import ROTATION_VECTOR, JobUnits, Quantity


@dataclass(frozen=True)
class Points:
    ids: list[str]
    coordinates: np.ndarray  # (p, 3); NaN where not given
    fixed: np.ndarray  # (p, 3)
    datum: np.ndarray  # (p, 3)
    declared: np.ndarray  # (p,)
    places: list[str]
    geoid: np.ndarray  # (p, 3) N, ξ and η as each point has them; NaN where not given
    provisional: np.ndarray  # (p,) its coordinates are starting values that the user did not give
    labels: dict[str, tuple[str, str]] = dataclasses.field(default_factory=dict)  # by id, a code and a description
    ellipsoidal: frozenset[str] = frozenset()  # the ids of those whose height was given above the ellipsoid


@dataclass(frozen=True)
class Parameters:
    names: list[str | None]  # None for a value that an argument is held at
    values: np.ndarray  # NaN where not given
    fixed: np.ndarray
    quantities: list[Quantity | None]  # None if no observation uses it, or it has no name
    datum: np.ndarray

    @cached_property
    def is_named(self) -> np.ndarray:
        return np.array([name is not None for name in self.names], bool)


@dataclass(frozen=True)
class Snapshot:
    """One batch per observation type, and the rows in input order. Vary it with `dataclasses.replace`."""

    points: Points
    parameters: Parameters
    batches: tuple[Batch, ...]
    rows: Rows
    correlations: tuple[Correlation, ...]  # their diagonals are also in rows.sigma
    texts: list[str]
    conventions: Conventions
    warnings: tuple[str, ...]
    inherited: tuple[Inherited, ...]
    placed_at: np.ndarray | None = None  # (points, 3) the coordinates at which its patches on the Earth were taken
    estimates_second_order: bool = False  # whether its freedoms of second order are unknowns, and no datum defect

    @property
    def row_count(self) -> int:
        return len(self.rows.value)

    @property
    def layout(self) -> Layout:
        return Layout(len(self.points.ids), len(self.parameters.names))

    @property
    def projection(self) -> Projection | None:
        """None for a flat network."""
        crs = self.conventions.crs
        return None if crs is None else projection_of(crs, self.conventions.centre)

    @property
    def is_curved(self) -> bool:
        """Whether it has a CRS, and an observation for which that matters."""
        return self.conventions.crs is not None and any(batch.kind.is_curved for batch in self.batches)

    @cached_property
    def units(self) -> JobUnits:
        """Those in which reports and messages speak. Angles are shown like the first one that has a unit."""
        numbers, firsts = np.unique(self.rows.unit, return_index=True)
        written = [self.texts[number] for number in numbers[np.argsort(firsts)]]
        return JobUnits.of(self.conventions.length_unit, [*written, self.conventions.angle_unit])

    @cached_property
    def addresses(self) -> np.ndarray:
        """(rows, 3): each row's batch, its observation's position in that batch, and its component."""
        addresses = np.empty((self.row_count, 3), np.int32)
        for number, batch in enumerate(self.batches):
            addresses[batch.rows, 0] = number
            addresses[batch.rows, 1], addresses[batch.rows, 2] = np.indices(batch.rows.shape)
        return addresses

    def with_rows(self, **columns: np.ndarray) -> "Snapshot":
        """The same network with other columns, such as `use` or `value`."""
        if "use" in columns:
            columns["use"] = usable(self.batches, columns["use"])
        return dataclasses.replace(self, rows=dataclasses.replace(self.rows, **columns))

    def place_of(self, row: int) -> str:
        """`site.gkf, line 12`, or nothing."""
        return place(self.texts[self.rows.file[row]], int(self.rows.line[row]))

    def name_of(self, row: int) -> str:
        """`distance 900 to 201`."""
        number, position, component = self.addresses[row]
        batch = self.batches[number]
        ids = [self.points.ids[point] for point in batch.points[position]]
        name = f"{batch.kind.name} {' to '.join(ids[:2])}".strip() + (f" with {listing(ids[2:])}" if ids[2:] else "")
        if batch.kind.components:
            name += f", {self.texts[self.rows.label[row]] or batch.kind.components[component]}"
        return name

    def describe(self, rows: Iterable[int], limit: int = 6) -> str:
        """`distance 900 to 201 (site.gkf, line 12); direction 900 to 202 (row 7) and 3 more`."""
        rows = list(rows)
        named = "; ".join(f"{self.name_of(row)} ({self.place_of(row) or f'row {row}'})" for row in rows[:limit])
        return named if len(rows) <= limit else f"{named} and {len(rows) - limit} more"

    def refusal(self, row: int, cause: str) -> InputError:
        """The error for one row, with its file and line."""
        return InputError(located(self.place_of(row), f"{self.name_of(row)}: {cause}"))


def snapshot_of(network: Network) -> Snapshot:
    """Gather what has been added. Default sigmas are filled in; a row may still have none."""
    if not isinstance(network, Network):
        raise InputError(f"a Network is needed, not {type(network).__name__}; read(path) makes one from a file")
    records = network._records
    by_kind = defaultdict(list)
    columns = {
        column.name: np.zeros(records.row_count, ROW_DTYPES.get(column.name, np.int32))
        for column in dataclasses.fields(Rows)
    }
    for batch, added in records.additions:
        by_kind[batch.kind].append(batch)
        for name, column in columns.items():
            column[batch.rows] = getattr(added, name)
    batches = tuple(_joined(kind, parts) for kind, parts in by_kind.items())
    variance, correlations = final_blocks(records.correlations, records.row_count)
    given = ~np.isnan(variance)
    columns["sigma"][given], columns["proportional"][given], columns["centring"][given] = np.sqrt(variance[given]), 0, 0
    _fill_default_sigmas(records, batches, columns)
    _mark_constraints(records, batches, columns)
    conventions = copy.deepcopy(records.conventions)
    points = _points(records.points, grid_coordinates(records.points, conventions, batches, columns["value"]))
    snapshot = Snapshot(
        dataclasses.replace(points, labels=dict(records.labels)),
        _parameters(records.parameters),
        batches,
        Rows(**columns),
        correlations,
        list(records.texts),
        conventions,
        tuple(records.warnings),
        records.inherited,
    )
    if (clashing := np.flatnonzero(given & columns["exact"])).size:
        raise snapshot.refusal(clashing[0], "it is held exactly, so it has no covariance: leave it out of the matrix")
    snapshot = with_equations(snapshot)
    for batch in condition_batches(snapshot):
        if (held := batch.rows[columns["exact"][batch.rows]]).size:
            raise snapshot.refusal(
                held[0], "a condition's rows are measurements: constrain an observation type instead"
            )
    return snapshot


def network_of(snapshot: Snapshot) -> Network:
    """The network that has this snapshot."""
    network = Network()
    points, parameters, records = snapshot.points, snapshot.parameters, network._records
    for number, name in enumerate(points.ids):
        east, north, height = points.coordinates[number].tolist()
        fixed, datum = (tuple(flags[number, 1:].tolist()) for flags in (points.fixed, points.datum))
        declared = bool(points.declared[number])
        records.points.append(PointRecord(name, (east, north, height), fixed, datum, declared, points.places[number]))
        records.point_numbers[name] = number
    for number in np.flatnonzero(np.isfinite(points.geoid).any(axis=1)).tolist():
        records.points[number].geodetic = (*points.geoid[number].tolist(), *[np.nan] * 6)
    for number, label in enumerate(parameters.names):
        value = float(parameters.values[number])
        is_fixed, is_datum = bool(parameters.fixed[number]), bool(parameters.datum[number])
        records.parameters.append(ParameterRecord(label, value, is_fixed, parameters.quantities[number], is_datum))
        if label is not None or is_fixed:  # a condition's hidden parameter has no key
            records.parameter_numbers[value if label is None else label] = number
    columns = snapshot.rows.columns()
    for batch in snapshot.batches:
        records.additions.append((batch, Rows(**{name: column[batch.rows] for name, column in columns.items()})))
    records.correlations, records.inherited = list(snapshot.correlations), snapshot.inherited
    records.row_count, records.labels = snapshot.row_count, dict(points.labels)
    records.texts = {text: number for number, text in enumerate(snapshot.texts)}
    records.conventions = copy.deepcopy(snapshot.conventions)
    records.warnings = list(snapshot.warnings)
    return network


def _joined(kind: ObservationType, parts: list[Batch]) -> Batch:
    if len(parts) == 1:
        return parts[0]
    constants = []
    for position, argument in enumerate(kind.constants):
        if len({part.constants[position].shape[1:] for part in parts}) > 1:
            raise InputError(f"{kind.name}: the constant {argument.name} must have one shape in all observations")
        constants.append(np.concatenate([part.constants[position] for part in parts]))
    points, parameters, rows = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("points", "parameters", "rows")
    )
    return Batch(kind, points, parameters, tuple(constants), rows)


def _fill_default_sigmas(records: Records, batches: tuple[Batch, ...], columns: dict[str, np.ndarray]) -> None:
    defaults = records.default_sigmas
    by_group = [(name, np.flatnonzero(columns["group"] == records.texts.get(name, -1))) for name in defaults]
    by_type = [(batch.kind.name, batch.rows.ravel()) for batch in batches if batch.kind.name in defaults]
    for name, rows in by_group + by_type:
        rows = rows[np.isnan(columns["sigma"][rows])]
        columns["sigma"][rows], columns["proportional"][rows] = defaults[name].constant, defaults[name].proportional
        columns["centring"][rows] = np.where(
            columns["centring"][rows] > 0, columns["centring"][rows], defaults[name].centring
        )


def _mark_constraints(records: Records, batches: tuple[Batch, ...], columns: dict[str, np.ndarray]) -> None:
    """They get an ordinary sigma, with which the search for starting values takes them for observations."""
    exact = columns["exact"]
    exact[np.concatenate([np.zeros(0, int), *records.constraints])] = True
    for batch in batches if exact.any() else ():
        rows = batch.rows[exact[batch.rows]]
        columns["sigma"][rows] = 1e-5 if batch.kind.quantity.period else 1e-3
        columns["proportional"][rows] = columns["centring"][rows] = 0.0


def _points(records: list[PointRecord], coordinates: np.ndarray) -> Points:
    geoid = np.full((len(records), 3), np.nan)
    for number, point in enumerate(records):
        if point.geodetic:
            geoid[number] = point.geodetic[:3]
    return Points(
        ids=[point.id for point in records],
        coordinates=coordinates,
        fixed=np.array([point.fixed for point in records], bool).reshape(-1, 2)[:, [0, 0, 1]],
        datum=np.array([point.datum for point in records], bool).reshape(-1, 2)[:, [0, 0, 1]],
        declared=np.array([point.declared for point in records], bool),
        places=[point.place for point in records],
        geoid=geoid,
        provisional=np.array([point.is_provisional for point in records], bool),
        ellipsoidal=frozenset(
            point.id for point in records if point.geodetic and np.isfinite(point.geodetic[5:]).any()
        ),
    )


def _parameters(records: list[ParameterRecord]) -> Parameters:
    if turning := [each.name for each in records if each.datum and each.quantity == ROTATION_VECTOR]:
        raise InputError(
            f"a rotation cannot carry the datum, since its corrections are no differences ({listing(turning, 3)}): "
            "hold one with fixed=True, or mark datum points"
        )
    return Parameters(
        names=[parameter.name for parameter in records],
        values=np.array([parameter.value for parameter in records], float),
        fixed=np.array([parameter.fixed for parameter in records], bool),
        quantities=[parameter.quantity for parameter in records],
        datum=np.array([parameter.datum for parameter in records], bool),
    )
