"""Similarity transformations of the plane, and their robust fit to common points."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from geojax.starting_values.clues import SLACK

_MOST_PAIRS = 60


class Similarity(NamedTuple):
    """shift + factor · z, after a reflection if it is `mirrored`."""

    shift: complex
    factor: complex
    mirrored: bool = False

    def __call__(self, position: complex) -> complex:
        return self.shift + self.factor * (position.conjugate() if self.mirrored else position)

    def pinned(self, source: complex, target: complex) -> "Similarity":
        """Shifted so that it takes the one position to the other."""
        return self._replace(shift=self.shift + target - self(source))


def fitted_similarity(
    source: Mapping[int, complex], target: Mapping[int, complex], *, scaled: bool, mirrored: bool
) -> Similarity | None:
    """The fit that most common points agree on; None without two distinct ones. If `scaled`, its scale is about 1."""
    common = [point for point in source if point in target]
    old, new = (np.array([frame[point] for point in common], complex) for frame in (source, target))
    old = old.conj() if mirrored else old
    if len(common) * (len(common) - 1) <= 2 * _MOST_PAIRS:
        pairs = np.array(list(itertools.combinations(range(len(common)), 2)), int).reshape(-1, 2)
    else:
        pairs = np.random.default_rng(0).integers(len(common), size=(_MOST_PAIRS, 2))
    pairs = pairs[(np.abs(np.diff(old[pairs])) > 1e-6).ravel() & (np.abs(np.diff(new[pairs])) > 1e-6).ravel()]
    if not len(pairs):
        return None

    def plausible(factor: np.ndarray) -> np.ndarray:
        return np.where(scaled & (np.abs(np.abs(factor) - 1) > 0.01), factor / np.abs(factor), factor)

    factors = plausible(np.diff(new[pairs]) / np.diff(old[pairs]))
    shifts = (new[pairs] - factors * old[pairs]).mean(axis=1, keepdims=True)
    tolerance = SLACK * np.median(np.abs(np.diff(new[pairs]))) + 0.01
    gaps = np.abs(shifts + factors * old - new)
    best = np.log1p((gaps / tolerance) ** 2).sum(axis=1).argmin()
    shift, factor, gap = shifts[best, 0], factors[best, 0], gaps[best]
    for _ in range(5):
        weights = 1 / (1 + (gap / max(tolerance, 2 * np.median(gap))) ** 2)
        old_centre, new_centre = np.average(old, weights=weights), np.average(new, weights=weights)
        moment = weights @ ((new - new_centre) * (old - old_centre).conj())
        if not moment:
            break
        factor = plausible(moment / (weights @ np.abs(old - old_centre) ** 2))
        shift = new_centre - factor * old_centre
        gap = np.abs(shift + factor * old - new)
    return Similarity(complex(shift), complex(factor), mirrored)
