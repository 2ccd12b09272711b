"""Which coordinates the observations touch, and which points they connect."""

from collections.abc import Sequence

import numpy as np

from geojax.network.snapshot import Snapshot


def touched_coordinates(snapshot: Snapshot, rows: np.ndarray) -> np.ndarray:
    """(points, 3): whether any row of this mask depends on the coordinate."""
    touched = np.zeros((3, len(snapshot.points.ids)), bool)
    for batch in snapshot.batches:
        members = slice(None) if rows.all() else rows[batch.rows].any(axis=1)
        for points, argument in zip(batch.points[members].T, batch.kind.points, strict=True):
            reached = np.zeros(touched.shape[1], bool)
            reached[points] = True
            touched[list(argument.axes)] |= reached
    return touched.T


def observed_links(snapshot: Snapshot, axis: int) -> list[np.ndarray]:
    """For each batch, the (m, k) points of the observations with a value, as far as they depend on this axis."""
    return [
        batch.points[np.isfinite(snapshot.rows.value[batch.rows]).any(axis=1)][
            :, np.array([axis in argument.axes for argument in batch.kind.points], bool)
        ]
        for batch in snapshot.batches
    ]


def connected(count: int, links: Sequence[np.ndarray]) -> np.ndarray:
    """(count,) numbers that are equal for nodes that the rows of (m, k) arrays connect. -1 in a row is skipped."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    pairs = [np.zeros((2, 0), int)]
    for nodes in links:
        hubs = np.broadcast_to(nodes.max(axis=1, initial=-1, keepdims=True), nodes.shape)
        pairs.append(np.stack([hubs[nodes >= 0], nodes[nodes >= 0]]))
    ends = np.concatenate(pairs, axis=1)
    return connected_components(coo_array((np.ones(ends.shape[1]), tuple(ends)), (count, count)), directed=False)[1]
