"""Averages the faces and rounds among the rows of tables, by the rules for field books."""

import dataclasses
import math
from collections import defaultdict
from typing import Any

import numpy as np

from geojax.formats.field import summary
from geojax.formats.field.book import Pointing, SetUp, place_of
from geojax.formats.field.rounds import HORIZONTAL, LEVEL, SLOPE, ZENITH, reduced
from geojax.formats.field.values import on_the_circle
from geojax.network import pointings
from geojax.network.network import Network
from geojax.network.readings import completed
from geojax.network.records import Batch, FieldWork, Rows
from geojax.network.snapshot import Snapshot, network_of, snapshot_of

_QUANTITIES = {pointings.DIRECTION: HORIZONTAL, pointings.ZENITH: ZENITH, pointings.SLOPE: SLOPE, "distance": LEVEL}


def average_rows(network: Network) -> None:
    """Replace the rows that repeat a sight by their mean. A mean stands where its first row did."""
    given = snapshot_of(network)
    complete = completed(given, given.points.coordinates)  # with the faces and heights that rows share
    set_ups, row_of = _set_ups(given, complete)
    sigma = given.rows.sigma + given.rows.proportional * np.abs(given.rows.value)
    rows = Rows(**{name: column.copy() for name, column in given.rows.columns().items()})
    constants = {name: pointings.constant_of(given, name) for name in (pointings.FACE, *pointings.HEIGHTS)}
    is_kept, lines = np.ones(given.row_count, bool), {}
    content = summary.empty()
    for file, own in set_ups.items():
        for rounds in reduced(own, lambda _, pointing, __: float(sigma[row_of[pointing]])):
            for mean in rounds.means:
                members, first = [row_of[reading.pointing] for reading in mean.readings], mean.readings[0].pointing
                row, is_kept[members[1:]] = members[0], False
                rows.value[row] = on_the_circle(mean.value) if mean.quantity == HORIZONTAL else mean.value
                rows.sigma[row] *= mean.sigma / sigma[row]
                rows.proportional[row] *= mean.sigma / sigma[row]
                rows.use[row], lines[row] = mean.use, given.rows.line[members].tolist()
                constants[pointings.FACE][row] = 1
                for name in pointings.HEIGHTS if mean.quantity != HORIZONTAL else ():
                    constants[name][row] = getattr(first, name)
            content["set_ups"].append(summary.set_up_entry(file, rounds, True))
            for dispute in rounds.disputes:
                entry, warning = summary.disagreement(file, given.units, rounds, dispute, True)
                content["disagreements"].append(entry)
                network._records.warnings.append(f"{place_of(file, entry['lines'])}: {warning}")
    averaged = dataclasses.replace(pointings.with_constants(given, constants), rows=rows)
    kept, number = network_of(_only(averaged, is_kept))._records, np.cumsum(is_kept) - 1
    records = network._records
    records.additions, records.correlations, records.row_count = kept.additions, kept.correlations, kept.row_count
    records.constraints = []  # the rows' column `exact` has them
    records.conventions.field_work = FieldWork(content, {int(number[row]): own for row, own in lines.items()})


def _set_ups(given: Snapshot, complete: Snapshot) -> tuple[dict[str, list[SetUp]], dict[Pointing, int]]:
    """By file, the set-ups whose pointings are one row each, and those rows.

    Rows go together if they agree in all but their target, value, face and heights. Correlated ones are left alone.
    """
    rows, ids = given.rows, given.points.ids
    is_free = rows.use & ~rows.exact & np.isfinite(rows.value) & (rows.sigma + rows.proportional > 0)
    for correlation in given.correlations:
        is_free[correlation.rows] = False
    face, *heights = (
        np.nan_to_num(pointings.constant_of(complete, name)).tolist() for name in (pointings.FACE, *pointings.HEIGHTS)
    )
    directions, zeniths = (pointings.sightings_of(given, name) for name in (pointings.DIRECTION, pointings.ZENITH))
    circle = np.full(given.row_count, -1.0)
    circle[directions.rows] = directions.circle
    for own in (zeniths, pointings.sightings_of(given, pointings.SLOPE)):
        circle[own.rows] = np.nan_to_num(pointings.pairing_of(own, directions).agreed(directions.circle), nan=-1)
    found: list[tuple[int, Any, str, Any, Pointing]] = []
    for batch in complete.batches:
        if not (quantity := _quantity_of(batch)):
            continue
        shared = (pointings.FACE, *pointings.HEIGHTS)
        others = [
            own for name, own in zip(batch.kind.constants, batch.constants, strict=True) if name.name not in shared
        ]
        columns = np.column_stack([batch.parameters, *(own.reshape(len(own), -1) for own in others)]).tolist()
        for row, (station, target), rest in zip(batch.rows[:, 0].tolist(), batch.points.tolist(), columns, strict=True):
            if is_free[row]:
                pointing = Pointing(
                    int(rows.line[row]), ids[target], None, None, None, heights[0][row], heights[1][row]
                )
                pointing.face = int(face[row])
                value = float(rows.value[row])
                setattr(pointing, quantity, value % math.tau if quantity == ZENITH else value)
                alike = batch.kind, rows.group[row], rows.centring[row], *rest
                found.append((row, (rows.file[row], station, circle[row]), quantity, alike, pointing))
    set_ups: dict[str, list[SetUp]] = defaultdict(list)
    numbers: dict[Any, dict[Any, int]] = defaultdict(dict)  # of the kinds of one quantity in a set
    by_key: dict[Any, SetUp] = {}
    for row, key, quantity, alike, pointing in sorted(found, key=lambda entry: entry[0]):
        kinds = numbers[key, quantity]
        key = key, kinds.setdefault(alike, len(kinds))
        if key not in by_key:
            by_key[key] = SetUp(pointing.line, ids[key[0][1]])
            set_ups[given.texts[rows.file[row]]].append(by_key[key])
        by_key[key].pointings.append(pointing)
    return set_ups, {entry[-1]: entry[0] for entry in found}


def _quantity_of(batch: Batch) -> str | None:
    kind = batch.kind
    is_distance = kind.measures == "distance" and len(kind.points) == 2
    return _QUANTITIES.get(pointings.reading_of(kind) or ("distance" if is_distance else ""))


def _only(snapshot: Snapshot, is_kept: np.ndarray) -> Snapshot:
    number = np.cumsum(is_kept) - 1
    parts = (batch.take(is_kept[batch.rows[:, 0]]) for batch in snapshot.batches)
    return dataclasses.replace(
        snapshot,
        batches=tuple(dataclasses.replace(batch, rows=number[batch.rows]) for batch in parts),
        rows=Rows(**{name: column[is_kept] for name, column in snapshot.rows.columns().items()}),
        correlations=tuple(dataclasses.replace(own, rows=number[own.rows]) for own in snapshot.correlations),
    )
