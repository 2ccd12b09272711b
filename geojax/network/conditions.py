"""Turns a snapshot's conditions into observation equations; `observations/conditions.py` has the idea."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from geojax.network.records import Batch
from geojax.observations.conditions import Condition, condition_count, equations_of

if TYPE_CHECKING:
    from geojax.network.snapshot import Snapshot


def condition_batches(snapshot: "Snapshot") -> list[Batch]:
    return [batch for batch in snapshot.batches if batch.kind.condition_count]


def is_hidden(snapshot: "Snapshot") -> np.ndarray:
    """(slots,) whether it is a coordinate along a condition's surface, of which no result speaks."""
    hidden = np.zeros(snapshot.layout.size, bool)
    for batch in condition_batches(snapshot):
        snapshot.layout.parameters(hidden)[batch.parameters[:, batch.parameters.shape[1] - batch.kind.hidden :]] = True
    return hidden


def refuse_conditions(snapshot: "Snapshot", cause: str) -> None:
    """For a job that cannot take them."""
    for batch in condition_batches(snapshot):
        raise snapshot.refusal(batch.rows[0, 0], f"it is a condition, and {cause}")


def with_equations(snapshot: "Snapshot") -> "Snapshot":
    """The snapshot with each condition as its `Equations`, and with their hidden parameters."""
    if not any(isinstance(batch.kind, Condition) or batch.kind.condition_count for batch in snapshot.batches):
        return snapshot
    old, batches = snapshot.parameters, list(snapshot.batches)
    total = len(old.names)
    for number, batch in enumerate(batches):
        if isinstance(batch.kind, Condition):
            unknowns = sum(point.size for point in batch.kind.points) + len(batch.kind.parameters)
            count = condition_count(batch.kind, unknowns, tuple(constant.shape[1:] for constant in batch.constants))
            kind = equations_of(batch.kind, count, "solver", batch.kind.lengths)
            if not unknowns + kind.hidden:
                raise snapshot.refusal(
                    batch.rows[0, 0],
                    "it has no unknowns and as many conditions as measurements, so nothing is adjusted",
                )
            if (centred := batch.rows[snapshot.rows.centring[batch.rows] > 0]).size:
                raise snapshot.refusal(centred[0], "a condition has no centring error: take it into the sigmas")
            hidden = total + np.arange(len(batch.rows) * kind.hidden).reshape(len(batch.rows), kind.hidden)
            total += hidden.size
            parameters, constants = np.hstack([batch.parameters, hidden]), (*batch.constants, *_frames(snapshot, batch))
            batches[number] = dataclasses.replace(batch, kind=kind, parameters=parameters, constants=constants)
    more = total - len(old.names)
    added = dataclasses.replace(
        old,
        names=old.names + [None] * more,
        values=np.append(old.values, np.zeros(more)),
        fixed=np.append(old.fixed, np.zeros(more, bool)),
        datum=np.append(old.datum, np.zeros(more, bool)),
        quantities=old.quantities + [None] * more,
    )
    return dataclasses.replace(snapshot, parameters=added, batches=tuple(batches)).with_rows(use=snapshot.rows.use)


def _frames(snapshot: "Snapshot", batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """The (m, n) measured values, and the (m, n, n) roots of each observation's own covariance."""
    rows, width = snapshot.rows, batch.kind.width
    value = rows.value[batch.rows]
    sigma = rows.sigma[batch.rows] + rows.proportional[batch.rows] * np.abs(value)
    sigma = np.where(sigma > 0, sigma, 1.0)  # an unused row needs none
    if not snapshot.correlations:
        return value, sigma[:, :, None] * np.eye(width)
    covariance = sigma[:, :, None] ** 2 * np.eye(width)
    place = np.full(snapshot.row_count, -1)
    place[batch.rows.ravel()] = np.arange(batch.rows.size)
    for block in snapshot.correlations:
        member, component = np.divmod(place[block.rows], width)
        which, one, other = np.nonzero((member[:, :, None] == member[:, None, :]) & (member >= 0)[:, :, None])
        covariance[member[which, one], component[which, one], component[which, other]] = block.covariance[
            which, one, other
        ]
    return value, np.linalg.cholesky(covariance)


def usable(batches: tuple[Batch, ...], use: np.ndarray) -> np.ndarray:
    """The (rows,) mask without the observations whose unused values take up all of their conditions."""
    for batch in batches:
        if batch.kind.condition_count and (unused := ~use[batch.rows]).any():
            use = use.copy()
            use[batch.rows[unused.sum(axis=1) >= batch.kind.condition_count]] = False
    return use
