"""Writes a network as tables, and proves that they read back to the same result."""

import math
import os
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from geojax.errors import InputError
from geojax.formats.collector import Collector
from geojax.formats.tables import layout
from geojax.formats.tables.cells import Marks, as_name, measure, units_of
from geojax.formats.tables.exporting import Columns, Verbatim, tables_bytes
from geojax.formats.tables.observations import is_held
from geojax.formats.tables.reader import read_tables
from geojax.geodesy.frame import Axes
from geojax.network.network import Network
from geojax.network.records import GEODETIC_NAMES, Batch
from geojax.network.snapshot import Snapshot, snapshot_of
from geojax.observations.arguments import ParameterArgument
from geojax.observations.definition import ObservationType
from geojax.observations.shapes import SCALAR
from geojax.units import ANGLE, ARCSEC, FEET, LENGTH, LENGTH_STYLES, PPM, RATIO, Quantity

_SIGMA_UNITS = {"gon": "cc", "mgon": "cc", "deg": "arcsec", "dms": "arcsec", "m": "mm", "km": "mm", "cm": "mm"}
_STATUS = {(False, False): None, (True, False): "plane", (False, True): "height", (True, True): "yes"}
_ROW_COLUMNS = {
    "value": "the value",
    "sigma": "the sigma",
    "proportional": "the sigma",
    "centring": "the centring error",
    "use": "the use",
    "exact": "the constraint",
    "sign": "the axes or the sense (those of the other observations differ)",
}


def proven_tables(snapshot: Snapshot, suffix: str) -> bytes:
    """All tables as one .csv, .tsv or .xlsx file. It is read back first, and refused if anything changed."""
    try:
        data = tables_bytes(_tables(snapshot), suffix[1:])
        twin = Network()
        read_tables(data, Collector(twin, "as written"), types=[batch.kind.declared for batch in snapshot.batches])
    except InputError as error:
        raise InputError(f"tables cannot hold this network ({error})") from None
    if lost := first_difference(snapshot, snapshot_of(twin)):
        raise InputError(f"tables cannot hold {lost}, so nothing was written")
    return data


def _tables(snapshot: Snapshot) -> dict[str, Columns]:
    pairs, coefficients = correlated_pairs(snapshot)
    labels: dict[int, str] = dict.fromkeys(pairs.ravel().tolist(), "")
    observations = _observations(snapshot, labels)
    signs = snapshot.rows.sign[pairs].prod(axis=1)
    tables = {
        "settings": _settings(snapshot),
        "points": _points(snapshot),
        "parameters": _parameters(snapshot),
        "observations": observations,
        "covariances": {
            "first": [labels[row] for row in pairs[:, 0].tolist()],
            "second": [labels[row] for row in pairs[:, 1].tolist()],
            "correlation": signs * coefficients,
        },
        "ellipses": {
            name: [pair[end] for pair in snapshot.conventions.pairs] for end, name in enumerate(layout.ELLIPSES)
        },
    }
    return {title: table for title, table in tables.items() if title == "observations" or any(map(len, table.values()))}


def _settings(snapshot: Snapshot) -> Columns:
    conventions = snapshot.conventions
    rows: list[tuple[str, Any]] = [("title", _as_text(line.strip())) for line in conventions.title.strip().splitlines()]
    rows += [("length_unit", conventions.length_unit)] if conventions.length_unit in FEET else []
    rows += [] if conventions.clockwise else [("angles", "counter-clockwise")]
    rows += [("instrument_errors", "no")] if conventions.instrument_errors is False else []
    for name in ("axes", "precision_scale", "confidence", "critical", "power", "crs"):
        rows += [] if getattr(conventions, name) is None else [(name, getattr(conventions, name))]
    rows += [("geoid", os.path.abspath(conventions.geoid))] if conventions.geoid else []
    return {"setting": [row[0] for row in rows], "value": [row[1] for row in rows]}


def _as_text(text: str) -> str:
    """A text for a column that may also hold numbers."""
    return Verbatim(f"'{text}") if is_held(text) else text


def _points(snapshot: Snapshot) -> Columns:
    points, axes = snapshot.points, snapshot.conventions.axes
    frame = Axes(axes or "en")
    names = frame.labels if axes else ["east", "north", "height"]
    columns: dict[str, Any] = {"id": points.ids}
    geographic = _geographic(snapshot)
    if geographic is not None:
        columns["latitude [deg]"], columns["longitude [deg]"] = np.degrees(geographic).round(13).T + 0.0
    for axis in frame.order:
        if geographic is None if axis < 2 else not np.isnan(points.coordinates[:, axis]).all():
            columns[names[axis]] = _bare(snapshot, frame.signs[axis] * points.coordinates[:, axis] + 0.0)
    for name, given in zip(GEODETIC_NAMES, points.geoid.T, strict=False):
        if np.isnan(given).all():
            continue
        if name in layout.GEODETIC_ANGLES:
            columns[f"{name} [arcsec]"] = [_shortest(angle, ARCSEC) for angle in given.tolist()]
        else:
            columns[name] = _bare(snapshot, given)
    is_all_given = (points.fixed == ~np.isnan(points.coordinates)).all(axis=1) & points.fixed.any(axis=1)
    for name, flags in (("fixed", points.fixed | is_all_given[:, None]), ("datum", points.datum)):
        if flags.any():
            columns[name] = [_STATUS[plane, height] for _, plane, height in flags.tolist()]
    for place, name in enumerate(layout.LABELS):
        if any(texts := [points.labels.get(id, ("", ""))[place] for id in points.ids]):
            columns[name] = texts
    return columns


def _geographic(snapshot: Snapshot) -> np.ndarray | None:
    """The points' (p, 2) latitudes and longitudes, if the CRS has no grid of its own."""
    projection = snapshot.projection
    if projection is None or projection.is_projected:
        return None
    return np.column_stack(projection.to_geographic(snapshot.points.coordinates[:, :2]))


def _parameters(snapshot: Snapshot) -> Columns:
    """Every unknown that is used, unless the observations alone say all about them, their order included."""
    parameters = snapshot.parameters
    batches = sorted(snapshot.batches, key=lambda batch: batch.rows.min())
    met = dict.fromkeys(number for batch in batches for number in batch.parameters.T.ravel().tolist())
    named = [number for number in met if parameters.names[number] is not None]
    if named == sorted(named) and np.isnan(parameters.values[named]).all():
        return {}
    named.sort()
    units = [_plain_unit(parameters.quantities[number]) for number in named]
    datum = [True if parameters.datum[number] else None for number in named]
    return {
        "name": [parameters.names[number] for number in named],
        "value": parameters.values[named],
        "unit": units,
        "fixed": [True if parameters.fixed[number] else None for number in named],
        **({"datum": datum} if any(datum) else {}),
    }


def _observations(snapshot: Snapshot, labels: dict[int, str]) -> Columns:
    """The table of all observations. It fills in the `labels` of the rows that need one."""
    firsts = np.sort(np.concatenate([np.zeros(0, int), *(batch.rows.min(axis=1) for batch in snapshot.batches)]))
    table: dict[str, np.ndarray] = defaultdict(lambda: np.full(len(firsts), None, object))
    names = [as_name(kind.name) for kind in {batch.kind.declared for batch in snapshot.batches}]
    for batch in snapshot.batches:
        layout.check_fits(batch.kind)
        if names.count(name := as_name(batch.kind.name)) > 1:
            raise InputError(f"two different types are called {name}: rename one")
        places = np.searchsorted(firsts, batch.rows.min(axis=1))
        for column, cells in _columns(snapshot, batch, places, labels).items():
            if any(cell is not None for cell in cells):
                table[column][places] = np.array(cells, object)
    # With `from` and `value`, no reader takes this for a table of default sigmas.
    leading = ["type", "from", *(["to"] if "to" in table else []), "value"]
    return {
        name: table[name] for name in dict.fromkeys([*leading, *(n for n in layout.OBSERVATIONS if n in table), *table])
    }


def _columns(snapshot: Snapshot, batch: Batch, places: np.ndarray, labels: dict[int, str]) -> dict[str, list[Any]]:
    kind, rows, first = batch.kind, snapshot.rows, batch.rows[:, 0]
    quantity, own = kind.quantity, layout.own_columns(kind)
    ids = [[snapshot.points.ids[point] for point in column] for column in batch.points.T.tolist()]
    ids = [
        [f"[{' '.join(own)}]" for own in zip(*ids[span], strict=True)] if point.is_list else ids[span.start]
        for point, span in kind.point_spans
    ]
    units = [snapshot.texts[unit] for unit in rows.unit[first].tolist()]
    units = [unit if unit and unit in units_of(quantity) else _plain_unit(quantity) for unit in units]
    units = [snapshot.units.length_unit if quantity == LENGTH and unit in LENGTH_STYLES else unit for unit in units]
    columns: dict[str, list[Any]] = {"type": [kind.name] * len(first)}
    columns.update(zip(layout.point_columns(kind), ids, strict=True))
    columns["unit"] = [unit or None for unit in units]
    columns["centring"] = [size or None for size in _bare(snapshot, rows.centring[first]).tolist()]
    if kind.measures == "rise":  # a length would change the meaning of a sigma in ppm
        lengths = np.where(rows.proportional[first] > 0, 0.0, rows.length[first])
        columns["length"] = [f"{length!r} m" if length > 0 else None for length in lengths.tolist()]
    columns["group"] = [
        None if snapshot.texts[group] == kind.name else snapshot.texts[group] for group in rows.group[first]
    ]
    columns["use"] = [None if use else False for use in rows.use[batch.rows].any(axis=1).tolist()]
    columns["label"] = [None] * len(first)
    spelling = _spelling(snapshot, batch)
    for component in spelling.order or range(kind.width):
        name, members = spelling.columns[component], batch.rows[:, component]
        values = (rows.sign[members] * rows.value[members] + 0.0).tolist()
        columns[name] = [_value(value, quantity, unit) for value, unit in zip(values, units, strict=True)]
        sigmas = zip(rows.sigma[members].tolist(), rows.proportional[members].tolist(), units, strict=True)
        columns[f"sigma_{name}" if kind.components else "sigma"] = [
            layout.EXACT if is_exact else _sigma(quantity, *parts)
            for parts, is_exact in zip(sigmas, rows.exact[members].tolist(), strict=True)
        ]
        if kind.components:
            is_lone = ~rows.use[members] & rows.use[batch.rows].any(axis=1)
            columns[f"use_{name}"] = [False if lone else None for lone in is_lone.tolist()]
        for position, row in enumerate(members.tolist()):
            if row in labels:
                columns["label"][position] = label = f"o{places[position] + 1}"
                labels[row] = f"{label}.{name}" if kind.components else label
    columns["set"] = [None] * len(first)
    for argument, span in kind.parameter_spans:
        numbers = batch.parameters[:, span].tolist()
        owners: list[Any] = [None] * len(first) if argument.owner is None else ids[argument.owner]
        # One `set` names all of a row's unknowns, so it serves only where there is one.
        has_sets = "set" not in own and sum(parameter.default is None for parameter in kind.parameter_arguments) == 1
        cells = [_parameter(snapshot, kind, argument, *entry, has_sets) for entry in zip(numbers, owners, strict=True)]
        columns[as_name(argument.name)] = [cell for cell, _ in cells]
        if has_sets and argument.default is None:
            columns["set"] = [set_name for _, set_name in cells]
    sense = -1 if layout.follows_sense(kind) and not snapshot.conventions.clockwise else 1
    for constant, given in zip(kind.constants, batch.constants, strict=True):
        given = sense * given if constant.quantity == ANGLE else given
        given = _bare(snapshot, given) if constant.quantity == LENGTH else given
        columns[as_name(constant.name)] = [_constant(entry, constant.quantity) for entry in given.tolist()]
    return columns


def _spelling(snapshot: Snapshot, batch: Batch) -> layout.Spelling:
    """The one that the rows came with, or else the components' own names."""
    choices = layout.spellings(batch.kind, snapshot.conventions.axes) or [layout.Spelling(("value",), (1,))]
    labels = tuple(snapshot.texts[label].lower() for label in snapshot.rows.label[batch.rows[0]])
    return next((choice for choice in choices if choice.columns == labels and snapshot.conventions.axes), choices[0])


def _plain_unit(quantity: Quantity | None) -> str:
    """The unit in which numbers are stored."""
    return {ANGLE: "rad", LENGTH: "m"}.get(quantity or RATIO, "")


def _bare(snapshot: Snapshot, metres: np.ndarray) -> np.ndarray:
    """Lengths that are written with no unit, and so in the file's `length_unit`."""
    size = snapshot.units.length.size
    return (
        metres if size == 1 else np.reshape([_shortest(each, size) for each in metres.ravel().tolist()], metres.shape)
    )


def _shortest(number: float, factor: float) -> float:
    """The number in a unit of this size, with the fewest digits that give it back."""
    exact = number / factor
    candidates = (float(f"{exact:.14g}"), exact, math.nextafter(exact, math.inf), math.nextafter(exact, -math.inf))
    return next((candidate for candidate in candidates if candidate * factor == number), exact)


def _value(value: float, quantity: Quantity, unit: str) -> float | str | None:
    if math.isnan(value):
        return None
    if unit != "dms":
        return _shortest(value, units_of(quantity)[unit])
    for digits in (6, 9, 12, 15, 18, 24):
        whole, _, fraction = f"{abs(value) / ARCSEC:.{digits}f}".partition(".")
        seconds = f"{int(whole) % 60:02}.{fraction}".rstrip("0").rstrip(".")
        text = f"{'-' if value < 0 else ''}{int(whole) // 3600}°{int(whole) // 60 % 60:02}'{seconds}\""
        if math.isclose(measure(text, Marks(), ANGLE)[0], value, rel_tol=1e-15):
            break
    return text


@lru_cache(maxsize=1024)
def _sigma(quantity: Quantity, constant: float, proportional: float, value_unit: str) -> str | None:
    if math.isnan(constant):
        return None
    unit = _SIGMA_UNITS.get(value_unit, value_unit) if quantity in (ANGLE, LENGTH) else value_unit
    text = f"{_digits(_shortest(constant, units_of(quantity)[unit]))} {unit}".strip()
    return f"{text} + {_digits(_shortest(proportional, PPM))} ppm" if proportional else text


def _digits(number: float) -> str:
    return repr(number).removesuffix(".0")


def _parameter(
    snapshot: Snapshot,
    kind: ObservationType,
    argument: ParameterArgument,
    numbers: list[int],
    owner: str | None,
    has_sets: bool,
) -> tuple[Any, str | None]:
    """The parameter's cell, and the row's set."""
    names, values = [snapshot.parameters.names[number] for number in numbers], snapshot.parameters.values[numbers]
    name = names[0] if argument.shape == SCALAR else names[0] and names[0].removesuffix("[0]")
    if any(names) and names != argument.shape.names(name or ""):
        raise InputError(f"{kind.name}: a table cannot name the entries of {argument.name} one by one")
    if name is None:
        value = values.item() if argument.shape == SCALAR else values.tolist()
        if np.array_equal(value, argument.default):
            return None, None
        # As text, because a workbook would turn 1.0 into 1, which could be a name.
        return f"{value!r} {_plain_unit(argument.quantity)}".strip(), None
    if argument.default is None:
        if name == kind.parameter_name(argument, owner):
            return None, None
        set_name = name.removeprefix(kind.parameter_name(argument, owner, " ")[:-1])
        if has_sets and set_name and set_name != name and not argument.attribute:
            return None, set_name
    return _as_text(name), None


def _constant(given: Any, quantity: Quantity | None) -> Any:
    if np.isnan(given).all() if isinstance(given, list) else math.isnan(given):
        return None
    if quantity == ANGLE:
        return f"{given} rad"
    return str(given) if isinstance(given, list) else given


def first_difference(one: Snapshot, other: Snapshot) -> str | None:
    """What of `one` is not in `other`, as in `the sigma of distance A to B`. Rounding in the last digit is none."""
    return next(_differences(one, other), None)


def _differences(one: Snapshot, other: Snapshot) -> Iterator[str]:
    if one.points.ids != other.points.ids:
        lost = set(one.points.ids) - set(other.points.ids)
        yield f"the id {min(lost)!r}" if lost else "the order of the points"
    coordinates = other.points.coordinates
    if (given := _geographic(one)) is not None and (read := _geographic(other)) is not None:
        is_kept = np.abs(np.sin((given - read) / 2)) < 1e-14  # 0.1 µm: the grid is computed anew, and so rounded anew
        plane = np.where(is_kept, one.points.coordinates[:, :2], coordinates[:, :2])
        coordinates = np.column_stack([plane, coordinates[:, 2]])
    for subject, first, second in (
        ("coordinates", one.points.coordinates, coordinates),
        ("fixed flag", one.points.fixed, other.points.fixed),
        ("datum flag", one.points.datum, other.points.datum),
        ("geoid", one.points.geoid, other.points.geoid),
    ):
        for point in _unequal(first, second):
            yield f"the {subject} of point {one.points.ids[point]}"
    if one.row_count != other.row_count:
        yield "all of the observations"
    twins = {batch.kind: batch for batch in other.batches}
    keys, other_keys = _parameter_keys(one), _parameter_keys(other)
    for batch in one.batches:
        twin = twins.get(batch.kind)
        if twin is None or twin.rows.shape != batch.rows.shape:
            yield f"the observations of type {batch.kind.name}"
            return
        batch, twin = (part.take(np.argsort(part.rows[:, 0])) for part in (batch, twin))
        parts = [("the place among the rows", batch.rows, twin.rows), ("the points", batch.points, twin.points)]
        parts.append(("the parameters", keys[batch.parameters], other_keys[twin.parameters]))
        names = [constant.name for constant in batch.kind.constants]
        parts += zip(names, batch.constants, twin.constants, strict=True)
        for subject, first, second in parts:
            for position in _unequal(first, second):
                yield f"{subject} of {one.describe(batch.rows[position, :1])}"
    columns = [(subject, getattr(one.rows, name), getattr(other.rows, name)) for name, subject in _ROW_COLUMNS.items()]
    groups = [np.array(snapshot.texts, object)[snapshot.rows.group] for snapshot in (one, other)]
    for subject, first, second in [*columns, ("the group", groups[0], groups[1])]:
        for row in _unequal(first, second):
            yield f"{subject} of {one.describe([row])}"
    pairs, other_pairs = correlated_pairs(one), correlated_pairs(other)
    if not (np.array_equal(pairs[0], other_pairs[0]) and np.allclose(pairs[1], other_pairs[1], rtol=1e-13, atol=0)):
        yield "the correlations"
    for name in ("axes", "clockwise", "precision_scale", "confidence", "critical", "power", "pairs", "crs"):
        if getattr(one.conventions, name) != getattr(other.conventions, name):
            yield f"the setting {name}"


def correlated_pairs(snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 2) pairs of rows that are correlated, in order, and their (n,) coefficients."""
    pairs, coefficients = [np.zeros((0, 2), int)], [np.zeros(0)]
    for correlation in snapshot.correlations:
        block, first, second = np.nonzero(np.triu(correlation.covariance, 1))
        rows = np.column_stack([correlation.rows[block, first], correlation.rows[block, second]])
        sigmas = np.sqrt(np.einsum("kii->ki", correlation.covariance))
        pairs.append(np.sort(rows))
        coefficients.append(correlation.covariance[block, first, second] / sigmas[block, first] / sigmas[block, second])
    order = np.lexsort(np.concatenate(pairs).T[::-1])
    return np.concatenate(pairs)[order], np.concatenate(coefficients)[order]


def _parameter_keys(snapshot: Snapshot) -> np.ndarray:
    parameters = snapshot.parameters
    entries = zip(parameters.names, parameters.values, parameters.fixed, parameters.datum, strict=True)
    return np.array([f"{name!r} {value + 0.0:.13g} {flags}" for name, value, *flags in entries], object)


def _unequal(first: np.ndarray, second: np.ndarray) -> Any:
    """The positions along the first axis at which the arrays differ."""
    if first.shape != second.shape:
        return [0]
    same = np.isclose(first, second, rtol=2e-15, atol=0, equal_nan=True) if first.dtype == float else first == second
    return np.flatnonzero(~same.all(axis=tuple(range(1, same.ndim))))
