"""The position that most of a point's loci agree on, and how far it can be trusted."""

import math
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from geojax.starting_values.loci import ARC, CIRCLE, Locus, crossings, misfit

DECISIVE = 2.0  # a difference of costs that decides: about one observation 2.5 tolerances off
_MOST_PAIRS = 45
_GOOD_CUT = 0.15  # the sine of the angle at which two loci cross
# Below these, loci coincide, whatever the sigmas. Rays part by 1 mm in a km. The arcs of a station on the danger circle
# are made to cross at some tens of cc by the noise of any theodolite.
_LEAST_CUT, _LEAST_CUT_OF_ARCS = 1e-6, 1e-4


class Trust(IntEnum):
    """Points are placed in this order."""

    CHECKED = 0  # more observations agree than are needed
    UNCHECKED = 1
    GLANCING = 2  # the loci cross at a small angle
    CONTESTED = 3  # observations disagree, with no clear majority
    AMBIGUOUS = 4  # two positions fit alike
    FAINT = 5  # they cross at an angle that noise might make, so nothing is built on it while there is another way
    NONE = 6  # the loci coincide or do not meet


class Fit(NamedTuple):
    position: complex
    cost: float  # grows with the logarithm of each misfit, so that a blunder's size hardly counts
    support: float  # the votes of the loci that agree
    against: float
    squares: float  # the sum of squared misfits in sigmas


class Fix(NamedTuple):
    trust: Trust
    fits: list[Fit]  # the best; then its rivals, if it is ambiguous or contested
    cost: float


def consensus(loci: list[Locus]) -> Fix:
    """Try the crossings of pairs of loci until one satisfies all, or else take the best."""
    fits: list[Fit] = []
    has_crossed = False
    for one, other in _pairs(loci):
        found = crossings(one, other)
        has_crossed |= bool(found)
        found = [at for at in found if _is_ahead(one, at) and _is_ahead(other, at)]
        judged = [fit_at(loci, at) for at in found]
        fits += judged
        if any(not fit.against and _cut([one, other], fit.position) > _GOOD_CUT for fit in judged):
            break
    if not fits:
        return Fix(Trust.NONE, [], 2 * DECISIVE * has_crossed)
    fits.sort(key=_rank)
    best = _polished(loci, fits[0])
    rival = next((fit for fit in fits[1:] if _are_apart(loci, best, fit)), None)
    if rival is not None and rival.cost < best.cost + 5 * DECISIVE:
        rival = _polished(loci, rival)
        best, rival = sorted((best, rival), key=_rank)
    if rival is not None and not _are_apart(loci, best, rival):
        rival = None
    # Where a blunder spoils both, any difference is chance, and only an exact tie shows mirror solutions.
    margin = 1e-3 if best.against else DECISIVE * min(locus.weight for locus in loci)
    if rival is not None and abs(rival.cost - best.cost) < margin:
        return Fix(Trust.AMBIGUOUS, [best, rival], best.cost)
    if best.against and (best.support < 2.9 or (rival is not None and rival.support > best.support - 0.5)):
        return Fix(Trust.CONTESTED, _contenders(loci, best, fits), best.cost)
    agreeing = [locus for locus in loci if _agrees(locus, best.position)] if best.against else loci
    cut = _cut(agreeing, best.position)
    if cut > _GOOD_CUT:
        return Fix(Trust.CHECKED if best.support > 2.5 else Trust.UNCHECKED, [best], best.cost)
    # Noise alone makes coinciding rays or arcs cross somewhere. Circles that touch still hold their point.
    if all(locus.shape is not CIRCLE for locus in agreeing):
        if not agreeing or cut < (_LEAST_CUT_OF_ARCS if any(locus.shape is ARC for locus in agreeing) else _LEAST_CUT):
            return Fix(Trust.NONE, [], 0.0)
        if all(cut < 20 * locus.sigma for locus in agreeing):
            return Fix(Trust.FAINT, [best], 0.0)
    return Fix(Trust.GLANCING, [best], best.cost)


def fit_at(loci: list[Locus], at: complex) -> Fit:
    """How well a position satisfies the loci."""
    cost = support = against = squares = 0.0
    for locus in loci:
        error, _, tolerance = misfit(locus, at)
        ratio, weight = error / tolerance, locus.weight
        cost += weight * math.log1p(ratio * ratio)
        squares += weight * (error / locus.sigma) * (error / locus.sigma)
        if -1 < ratio < 1:
            support += weight
        else:
            against += weight
    return Fit(at, cost, support, against, squares)


def _contenders(loci: list[Locus], best: Fit, fits: list[Fit]) -> list[Fit]:
    chosen = [best]
    for fit in fits:
        if len(chosen) < 6 and fit.support > best.support - 0.5 and all(_are_apart(loci, one, fit) for one in chosen):
            chosen.append(fit)
    return chosen


def _rank(fit: Fit) -> float:
    return fit.cost + 2 * DECISIVE * fit.against


def _pairs(loci: list[Locus]) -> Iterator[tuple[Locus, Locus]]:
    """Polar pairs first, since they always cut well; then pairs of ever more distant places in the list."""
    circles = {locus.points: locus for locus in loci if locus.shape is CIRCLE}
    polar = [(locus, circles[locus.points]) for locus in loci if locus.shape is not CIRCLE and locus.points in circles]
    yield from polar[:8]
    count, left = len(loci), _MOST_PAIRS
    for gap in range(count // 2, 0, -1):
        for first in range(0, gap if 2 * gap == count else count, 1 + count // 16):
            if (left := left - 1) < 0:
                return
            one, other = loci[first], loci[(first + gap) % count]
            if one.shape is not other.shape or set(one.points) != set(other.points):
                yield one, other


def _is_ahead(locus: Locus, at: complex) -> bool:
    return locus.shape is CIRCLE or abs(misfit(locus, at)[0]) < math.pi / 2


def _agrees(locus: Locus, at: complex) -> bool:
    error, _, tolerance = misfit(locus, at)
    return abs(error) < tolerance


def _cut(loci: list[Locus], at: complex) -> float:
    """For two loci the sine of the angle between them; 1 for many that cross in all directions."""
    doubled = 0j
    for locus in loci:
        if gradient := misfit(locus, at)[1]:
            doubled += gradient / gradient.conjugate()
    return math.sqrt(max(0.0, 1 - abs(doubled / len(loci)) ** 2))


def _are_apart(loci: list[Locus], one: Fit, other: Fit) -> bool:
    """Whether they are two solutions and not one, with a ridge of worse fit between them."""
    gap = abs(one.position - other.position)
    if gap < 0.005 * min(abs(one.position - locus.anchor) for locus in loci) + 0.01:
        return False
    if other.against > one.against + 0.5:
        return True
    middle = fit_at(loci, (one.position + other.position) / 2)
    return middle.cost > max(one.cost, other.cost) + 0.1 or middle.squares > 2 * max(one.squares, other.squares) + 9


def _polished(loci: list[Locus], fit: Fit) -> Fit:
    """After a few steps of reweighted Gauss-Newton, in which a locus that is far off has no say."""
    for _ in range(4 if len(loci) > 2 else 0):
        trace, skew, pull = 0.0, 0j, 0j
        for locus in loci:
            error, gradient, tolerance = misfit(locus, fit.position)
            ratio = error / tolerance
            weight = locus.weight / (1 + ratio * ratio) / (locus.sigma + 0.02 * tolerance) ** 2
            trace += weight * abs(gradient) ** 2
            skew += weight * gradient * gradient
            pull -= weight * error * gradient
        determinant = trace * trace - abs(skew) * abs(skew)
        if not determinant > 1e-9 * trace * trace:
            break
        moved = fit_at(loci, fit.position + 2 * (trace * pull - skew * pull.conjugate()) / determinant)
        if not (moved.cost < fit.cost or (not moved.against and moved.squares < fit.squares)):
            break
        fit, gain = moved, fit.cost - moved.cost
        if gain < 0.1:
            break
    return fit
