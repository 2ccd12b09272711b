"""Tells whether two networks give the same result, so that a writer can prove its file before it is stored."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from geojax.network.snapshot import Snapshot

_ROW_COLUMNS = {
    "value": "the value",
    "sigma": "the sigma",
    "proportional": "the sigma",
    "centring": "the centring error",
    "use": "the use",
    "sign": "the axes or the sense (those of the other observations differ)",
}


def first_difference(one: Snapshot, other: Snapshot) -> str | None:
    """What of `one` is not in `other`, as in `the sigma of distance A to B`. Rounding in the last digit is none."""
    return next(_differences(one, other), None)


def _differences(one: Snapshot, other: Snapshot) -> Iterator[str]:
    if one.points.ids != other.points.ids:
        lost = set(one.points.ids) - set(other.points.ids)
        yield f"the id {min(lost)!r}" if lost else "the order of the points"
    for name in ("coordinates", "fixed", "datum"):
        for point in _unequal(getattr(one.points, name), getattr(other.points, name)):
            yield f"the {'coordinates' if name == 'coordinates' else name + ' flag'} of point {one.points.ids[point]}"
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
    for name in ("axes", "clockwise", "precision_scale", "confidence", "critical", "power", "pairs"):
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
    entries = zip(parameters.names, parameters.values, parameters.fixed, strict=True)
    return np.array([f"{name!r} {value + 0.0:.13g} {fixed}" for name, value, fixed in entries], object)


def _unequal(first: np.ndarray, second: np.ndarray) -> Any:
    """The positions along the first axis at which the arrays differ."""
    if first.shape != second.shape:
        return [0]
    same = np.isclose(first, second, rtol=2e-15, atol=0, equal_nan=True) if first.dtype == float else first == second
    return np.flatnonzero(~same.all(axis=tuple(range(1, same.ndim))))
