"""The bars of a histogram, and the normal density on the same scale."""

from dataclasses import dataclass

import numpy as np

from geojax.rendering.document import Histogram


@dataclass(frozen=True)
class Bins:
    edges: np.ndarray  # (n + 1,)
    counts: np.ndarray  # (n,)
    beyond: np.ndarray  # (n,): the part of each count that exceeds the limit
    x: np.ndarray
    expected: np.ndarray  # the count of a bar at x, for standard normal values
    limit: float | None
    caption: str


def count(histogram: Histogram) -> Bins:
    """The range does not follow the values, or one blunder would squeeze all others into one bar."""
    values = np.asarray(histogram.values, float)
    values = values[~np.isnan(values)]
    limit = histogram.limit if histogram.limit is not None and 0 < histogram.limit < np.inf else None
    reach = float(np.clip(np.ceil((limit or 0) + 1), 4, 12))
    step = 0.25 if len(values) >= 400 else 0.5
    edges = np.arange(-reach, reach + step / 2, step)
    clipped = np.clip(values, -reach, reach)
    beyond = np.histogram(clipped[np.abs(values) > (limit or np.inf)], edges)[0]
    caption = f"Values: {len(values):,}."
    if limit:
        caption += f" Beyond the limit of ±{limit:.2f}: {beyond.sum():,}."
    if outside := np.sum(np.abs(values) > reach):
        caption += f" Beyond ±{reach:g}, counted in the outermost bars: {outside:,}."
    x = np.linspace(-reach, reach, 161)
    expected = len(values) * step * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    shown_limit = limit if limit and limit < reach else None
    return Bins(edges, np.histogram(clipped, edges)[0], beyond, x, expected, shown_limit, caption)
