"""Places for points that have none, so that a network's lines can be drawn as a diagram."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

MOST_POINTS = 600  # the layout is dense
_ROUNDS = 80


def sketched_places(count: int, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """(count, 2) places whose distances come close to the numbers of lines between the points."""
    graph = coo_array((np.ones(len(start)), (start, end)), (count, count)).tocsr()
    hops = shortest_path(graph, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    # Classical scaling finds the rough shape. The offsets part those points that it puts in one place.
    squares = hops**2 - (hops**2).mean(axis=0)
    values, vectors = np.linalg.eigh((squares.mean(axis=1, keepdims=True) - squares) / 2)
    axes = vectors * np.sqrt(np.maximum(values, 0))
    places = axes[:, -1] + 1j * axes[:, max(count - 2, 0)] + 0.1 * np.exp(2.4j * np.arange(count))
    # Stress majorisation, with weights that care most for near neighbours.
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / count)
    for _ in range(_ROUNDS):
        spans = places[:, None] - places
        places = inverse @ (weights * hops * spans / np.maximum(np.abs(spans), 1e-9)).sum(axis=1)
    return np.column_stack([places.real, places.imag])
