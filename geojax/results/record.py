"""What a checker needs beside the numbers: by what and from what they were made, and what was applied on the way."""

import datetime
import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from geojax import __version__
from geojax.adjustment.adjusted import Adjustment
from geojax.formats.text import checksum
from geojax.network.pointings import DIRECTION, FACE, HEIGHTS, constant_of, reading_of
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.results.columns import Columns
from geojax.units import Quantity

_OF_POINTINGS = (*HEIGHTS, FACE)  # they stand beside each observation


def record_of(adjustment: Adjustment) -> dict[str, Any]:
    """The JSON's `record`."""
    given, conventions = adjustment.given, adjustment.given.conventions
    checksums = dict(conventions.checksums)
    with suppress(OSError):  # it was read a moment ago
        checksums |= {conventions.geoid: checksum(conventions.geoid)} if conventions.geoid else {}
    return provenance(checksums.items()) | {
        "reductions": [
            entry for batch in adjustment.snapshot.batches for entry in _reductions(adjustment.snapshot, batch)
        ],
        "sigmas": [entry for batch in given.batches for entry in _sigmas(given, batch)],
    }


def provenance(checksums: Iterable[tuple[str, str]]) -> dict[str, Any]:
    """The part of a `record` that other jobs have too, from the files and their SHA-256."""
    inputs = [{"file": str(file), "sha256": digest} for file, digest in dict.fromkeys(checksums)]
    return {"version": __version__, "date": _today(), "inputs": inputs}


def _today() -> str:
    """SOURCE_DATE_EPOCH sets it, as for other reproducible builds."""
    with suppress(KeyError, ValueError, OverflowError, OSError):
        return datetime.datetime.fromtimestamp(int(os.environ["SOURCE_DATE_EPOCH"]), datetime.UTC).date().isoformat()
    return datetime.date.today().isoformat()


def _reductions(snapshot: Snapshot, batch: Batch) -> list[dict[str, Any]]:
    """The optional constants, and the parameters that are held, wherever they differ from the type's defaults."""
    kind, parameters, is_used = batch.kind.declared, snapshot.parameters, snapshot.rows.use[batch.rows].any(axis=1)
    held = np.where(parameters.fixed, parameters.values, np.nan)
    # By name, since the batch's type may have constants of its own before and after the declared ones.
    given = {own.name: values for own, values in zip(batch.kind.constants, batch.constants, strict=True)}
    columns: list[tuple[str, Quantity | None, Any, np.ndarray]] = [
        *((own.name, own.quantity, own.default, given[own.name]) for own in kind.constants),
        *(
            (own.name, own.quantity, own.default, held[numbers])
            for own, numbers in zip(kind.parameters, batch.parameters.T, strict=False)
        ),
    ]
    entries = []
    for name, quantity, default, values in columns:
        if isinstance(default, int | float) and values.ndim == 1 and name not in _OF_POINTINGS:
            applied = values[is_used & (values != default) & ~np.isnan(values)].astype(float)
            entry = {"type": kind.name, "name": name, "quantity": quantity and quantity.name, "count": len(applied)}
            entries += [entry | {"range": _range(applied)}] if len(applied) else []
    return entries


def _sigmas(given: Snapshot, batch: Batch) -> list[dict[str, Any]]:
    """For each group of a type, the parts of its sigmas as they were given or taken by default."""
    rows, entries = given.rows, []
    for quantity in dict.fromkeys(batch.kind.quantities):
        own = batch.rows[:, [each == quantity for each in batch.kind.quantities]].ravel()
        own = own[rows.use[own] & ~rows.exact[own]]
        for group in np.flatnonzero(np.bincount(rows.group[own])).tolist():
            members = own[rows.group[own] == group]
            parts = {"constant": rows.sigma, "proportional": rows.proportional, "centring": rows.centring}
            entry = {"type": batch.kind.name, "group": given.texts[group], "quantity": quantity.name}
            entries.append(
                entry | {"count": len(members)} | {key: _range(part[members]) for key, part in parts.items()}
            )
    return entries


def _range(values: np.ndarray) -> list[float]:
    return [float(values.min()), float(values.max())]


def pointing_columns(snapshot: Snapshot) -> Columns:
    """The heights and faces of the observations, each if some row has one other than 0, or face 2."""
    columns = {name: constant_of(snapshot, name) for name in _OF_POINTINGS}
    for rows in (batch.rows for batch in snapshot.batches if reading_of(batch.kind) == DIRECTION):
        for name in HEIGHTS:  # they do not change a direction, so there a 0 says nothing
            columns[name][rows] = np.where(columns[name][rows] == 0, np.nan, columns[name][rows])
    return {name: column for name, column in columns.items() if (np.abs(column) > (name == FACE)).any()}
