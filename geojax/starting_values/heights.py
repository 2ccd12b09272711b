"""Heights from height differences."""

from collections import deque

import numpy as np

from geojax.linalg.cholesky import factorize
from geojax.linalg.pattern import Pattern
from geojax.network.snapshot import Snapshot
from geojax.starting_values.clues import Clues, Ties

_BLUNDER = 0.5  # metres of misclosure that matter to a starting value
_STEPS = 20
_LEVEL = 0.05  # the slope below which a distance says next to nothing about the rise


def carried_heights(rises: Ties, known: np.ndarray) -> np.ndarray:
    """The (points,) known heights, and those that the rises carry them to. The rest stay NaN."""
    rises = rises.take(np.isnan(known[rises.first] + known[rises.second]))
    heights = _along_a_tree(rises, known)
    rises = rises.take(np.isfinite(heights[rises.first]))
    misclosures = rises.value - (heights[rises.second] - heights[rises.first])
    if (np.abs(misclosures) > _BLUNDER + 5 * rises.sigma).any():
        _least_absolute(rises, heights, np.flatnonzero(np.isnan(known) & np.isfinite(heights)))
    return heights


def level_heights(snapshot: Snapshot, clues: Clues, found: np.ndarray) -> np.ndarray:
    """The points whose height is not given, and was found from nearly level slope distances alone."""
    slopes, count = clues.slope_distances, len(snapshot.points.ids)
    doubtful = np.zeros(len(found), bool)
    doubtful[slopes.first], doubtful[slopes.second] = True, True
    steep = slopes.take(np.abs(found[slopes.second, 2] - found[slopes.first, 2] + slopes.lift) > _LEVEL * slopes.value)
    for ties in (steep, clues.rises, clues.zeniths):
        doubtful[ties.first], doubtful[ties.second] = False, False
    is_new = np.isnan(np.fmax(snapshot.points.coordinates[:, 2], clues.positions[:, 2]))
    return np.flatnonzero(doubtful[:count] & is_new & np.isfinite(found[:count, 2]))


def _along_a_tree(rises: Ties, known: np.ndarray) -> np.ndarray:
    origins = np.concatenate([rises.first, rises.second])
    order = np.argsort(origins, kind="stable")
    starts = np.searchsorted(origins[order], np.arange(len(known) + 1)).tolist()
    ends = np.concatenate([rises.second, rises.first])[order].tolist()
    steps = np.concatenate([rises.value, -rises.value])[order].tolist()
    heights, reached = known.tolist(), np.isfinite(known).tolist()
    queue = deque(np.unique(origins[np.isfinite(known[origins])]).tolist())
    while queue:
        point = queue.popleft()
        for tie in range(starts[point], starts[point + 1]):
            if not reached[end := ends[tie]]:
                heights[end], reached[end] = heights[point] + steps[tie], True
                queue.append(end)
    return np.array(heights, float)


def _least_absolute(rises: Ties, heights: np.ndarray, points: np.ndarray) -> None:
    """Move these points to the least sum of absolute misclosures, which leaves a blunder where it is."""
    columns = np.full(len(heights), -1)
    columns[points] = np.arange(len(points))
    ends = np.column_stack([columns[rises.first], columns[rises.second]])
    pattern = Pattern(np.arange(len(points)), [ends])
    signs, nothing = np.array([-1.0, 1.0]), np.zeros(len(points))
    for step in range(_STEPS):
        misclosures = rises.value - (heights[rises.second] - heights[rises.first])
        weights = rises.weight / np.clip(np.abs(misclosures), 0.02, 1e6) if step else rises.weight
        values = pattern.assemble([np.sqrt(weights)[:, None, None] * signs])
        right = np.bincount(ends.ravel() + 1, np.outer(weights * misclosures, signs).ravel(), len(points) + 1)[1:]
        change = factorize(pattern, values, nothing, nothing > 0).solve(right)
        heights[points] += change
        if step and np.abs(change).max() < 0.01:
            return
