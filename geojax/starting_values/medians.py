"""Medians of many groups of values at once, also on the circle."""

import numpy as np

from geojax.solver.linearisation import wrapped


def group_medians(groups: np.ndarray, values: np.ndarray, count: int, period: float | None = None) -> np.ndarray:
    """(count,) the lower median of each group's finite values, or NaN. It is never a blend of a value and a blunder."""
    finite = np.isfinite(values)
    groups, values = groups[finite], values[finite]
    centres = np.zeros(count)
    if period is not None:
        phases = values * (2 * np.pi / period)
        sines, cosines = (np.bincount(groups, part(phases), count) for part in (np.sin, np.cos))
        centres = np.arctan2(sines, cosines) * (period / (2 * np.pi))
        values = wrapped(values - centres[groups], period)
    ranks = np.empty(len(values), np.int64)
    order = np.argsort(values)
    ranks[order] = np.arange(len(values))
    keys = np.sort(groups.astype(np.int64) * len(values) + ranks)
    sizes = np.bincount(groups, minlength=count)
    middles = (np.cumsum(sizes) - sizes + (sizes - 1) // 2)[sizes > 0]
    medians = np.full(count, np.nan)
    medians[sizes > 0] = values[order[keys[middles] % max(len(values), 1)]]
    return centres + medians
