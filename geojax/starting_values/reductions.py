"""Horizontal distances and height differences from slope distances, zenith angles and what is known so far."""

from dataclasses import replace

import numpy as np

from geojax.starting_values.clues import Clues, Ties, joined
from geojax.starting_values.medians import group_medians

_STEEP = 0.05  # a flatter zenith angle gives no useful distance
_ROUGH = 0.01  # the relative sigma of a distance whose slope is unknown or decides it


def horizontal_distances(clues: Clues, heights: np.ndarray, *, flatten: bool = False) -> Ties:
    """With `flatten`, a slope distance that nothing reduces counts as horizontal."""
    slopes, zeniths = clues.slope_distances, clues.zeniths
    rise = _rises_along(slopes, clues, heights) + slopes.lift
    by_rise = np.sqrt(slopes.value**2 - rise**2)
    partners = _partners(slopes, zeniths)
    by_zenith = np.full(len(slopes), np.nan)
    for chosen in partners:
        level = _level_length(slopes.take(chosen >= 0), zeniths.take(chosen[chosen >= 0]))
        # Of two zenith angles, a blunder is nearly always the steeper.
        by_zenith[chosen >= 0] = np.fmax(by_zenith[chosen >= 0], level)
    reduced = np.where(np.isnan(by_zenith), by_rise, by_zenith)
    sigma = np.where(np.isnan(reduced), _ROUGH * slopes.value, slopes.sigma)
    if flatten:
        reduced = np.where(np.isnan(reduced), slopes.value, reduced)

    steep = zeniths.take((np.abs(np.cos(zeniths.value)) > _STEEP) & ~np.isin(zeniths.lines(), slopes.lines()))
    level = (_rises_along(steep, clues, heights) + steep.lift) * np.tan(steep.value) * clues.scales[steep.first]
    steep = replace(steep, value=np.where(level > 0, level, np.nan), sigma=_ROUGH * level + 0.01)
    steep = steep.take(~np.isin(steep.lines(), clues.distances.lines()))
    distances = joined(
        [clues.distances, replace(slopes, value=reduced * clues.scales[slopes.first], sigma=sigma), steep]
    )
    return distances.take(distances.value >= 0)


def height_differences(clues: Clues, plane: np.ndarray) -> Ties:
    """From (points, 2) coordinates, which may be NaN."""
    zeniths = clues.zeniths
    level = np.hypot(*(plane[zeniths.second] - plane[zeniths.first]).T)
    measured = _partners(zeniths, clues.distances)[0]
    unknown = np.isnan(level) & (measured >= 0)
    level[unknown] = clues.distances.value[measured[unknown]]
    level /= clues.scales[zeniths.first]
    # A plumb sight says nothing about the rise unless its length is measured.
    length = np.where(np.abs(np.sin(zeniths.value)) > 0.01, level / np.sin(zeniths.value), np.nan)
    sloped = _partners(zeniths, clues.slope_distances)[0]
    unknown = np.isnan(length) & (sloped >= 0)
    length[unknown] = clues.slope_distances.value[sloped[unknown]]
    rises = length * np.cos(zeniths.value) - zeniths.lift
    return joined([clues.rises, replace(zeniths, value=rises, sigma=np.abs(length) * (zeniths.sigma + 2e-4) + 0.01)])


def _partners(ties: Ties, others: Ties) -> tuple[np.ndarray, np.ndarray]:
    """For each tie, the first and the last of the others on its line; -1 if there is none."""
    order = np.argsort(others.lines(), kind="stable")
    start, stop = (np.searchsorted(others.lines()[order], ties.lines(), side) for side in ("left", "right"))
    order = np.append(order, -1)
    return np.where(stop > start, order[start], -1), np.where(stop > start, order[stop - 1], -1)


def _level_length(slopes: Ties, zeniths: Ties) -> np.ndarray:
    """The two may run opposite ways, and between other heights above the points."""
    extra = np.where(slopes.first == zeniths.first, slopes.lift, -slopes.lift) - zeniths.lift
    sine, cosine = np.abs(np.sin(zeniths.value)), np.cos(zeniths.value)
    return (np.sqrt(slopes.value**2 - (extra * sine) ** 2) - extra * cosine) * sine


def _rises_along(ties: Ties, clues: Clues, heights: np.ndarray) -> np.ndarray:
    """The rise along each tie: observed, or else from the heights, or else NaN."""
    rises = clues.rises
    lines, numbers = np.unique(np.concatenate([ties.lines(), rises.lines()]), return_inverse=True)
    upward = group_medians(numbers[len(ties) :], rises.value * np.sign(rises.second - rises.first), len(lines))
    observed = upward[numbers[: len(ties)]] * np.sign(ties.second - ties.first)
    return np.where(np.isnan(observed), heights[ties.second] - heights[ties.first], observed)
