"""The lines and circles on which single observations put a point.

A position is the complex number north + i·east, so that its phase is a bearing.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from geojax.starting_values.clues import SLACK

RAY, CIRCLE, ARC = "direction", "distance", "angle"


class Locus(NamedTuple):
    """A ray from `anchor`, a circle round it, or the arc that sees an angle clockwise from `anchor` to `other`."""

    shape: str
    anchor: complex
    other: complex
    value: float  # the bearing, the radius or the angle
    sigma: float
    weight: float
    points: tuple[int, ...]  # at the anchors


def misfit(locus: Locus, at: complex) -> tuple[float, complex, float]:
    """Computed less observed at a position, its gradient, and the most that is no blunder."""
    shape, anchor, other, value, sigma, _, _ = locus
    sight = at - anchor or 1e-9
    if shape is CIRCLE:
        length = abs(sight)
        return length - value, sight / length, 4 * sigma + SLACK * value + 0.01
    angle, gradient = cmath.phase(sight), 1j / sight.conjugate()
    if shape is ARC:
        onward = at - other or 1e-9
        angle, gradient = cmath.phase(onward) - angle, 1j / onward.conjugate() - gradient
    return math.remainder(angle - value, math.tau), gradient, 4 * sigma + SLACK + min(0.01 * abs(gradient), 0.05)


def misfit_ratios(locus: Locus, at: np.ndarray) -> np.ndarray:
    """`misfit` over its tolerance, at many positions. For a single one NumPy would take ten times as long."""
    shape, anchor, other, value, sigma, _, _ = locus
    if shape is CIRCLE:
        return (np.abs(at - anchor) - value) / (4 * sigma + SLACK * value + 0.01)
    sight, onward = at - anchor + 1e-9, at - other + 1e-9
    turned, gradient = (onward / sight, 1 / onward - 1 / sight) if shape is ARC else (sight, 1 / sight)
    return np.angle(turned * cmath.rect(1, -value)) / (4 * sigma + SLACK + np.minimum(0.01 * np.abs(gradient), 0.05))


def crossings(one: Locus, other: Locus) -> list[complex]:
    """Where the whole lines or circles meet or, failing that, come closest. Their anchors do not count."""
    origin = one.anchor
    (a, b, c), (p, q, r) = sorted((_equation(one, origin), _equation(other, origin)), key=lambda terms: -abs(terms[0]))
    if a:
        q, r = q - b * p / a, r - c * p / a
    size = abs(q)
    if size < 1e-12:
        return []
    # The second is now a straight line. Along it, the first is a quadratic.
    foot, along = -r * q / size / size, 1j * q / size
    linear, constant = (b.conjugate() * along).real, a * abs(foot) * abs(foot) + (b.conjugate() * foot).real + c
    discriminant = linear * linear - 4 * a * constant
    if discriminant <= 0:
        steps = [-linear / (2 * a)] if a else []
    else:
        half = -(linear + math.copysign(math.sqrt(discriminant), linear)) / 2
        steps = [constant / half, half / a] if a else [constant / half]
    found = [origin + foot + step * along for step in steps if abs(step) < 1e8]
    for locus in (one, other):
        if locus.shape is not CIRCLE:
            near = 1e-4 + 1e-6 * abs(locus.other - locus.anchor)
            found = [at for at in found if abs(at - locus.anchor) > near and abs(at - locus.other) > near]
    return found


def _equation(locus: Locus, origin: complex) -> tuple[float, complex, float]:
    """a, b, c of a·|z|² + Re(b* z) + c = 0 about the origin, scaled so that a is half the curvature."""
    anchor = locus.anchor - origin
    if locus.shape is CIRCLE:
        radius = max(locus.value, 1e-6)
        return 0.5 / radius, -anchor / radius, (abs(anchor) - radius) * (abs(anchor) + radius) / (2 * radius)
    turn = cmath.rect(1, -locus.value)
    if locus.shape is RAY:
        normal = 1j * turn.conjugate()
        return 0.0, normal, -(normal.conjugate() * anchor).real
    other = locus.other - origin
    chord = abs(other - anchor) or 1e-9
    linear = 1j * (turn * other - turn.conjugate() * anchor)
    return turn.imag / chord, linear / chord, (turn * other * anchor.conjugate()).imag / chord
