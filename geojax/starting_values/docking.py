"""The ways in which one figure can lie in the frame of another."""

import cmath
import math

import numpy as np

from geojax.starting_values.consensus import DECISIVE, Trust
from geojax.starting_values.figure import Figure
from geojax.starting_values.loci import CIRCLE, Locus, misfit
from geojax.starting_values.similarity import Similarity, fitted_similarity

_STARTS = 32
_MOST_LINKS = 12


def dockings(source: Figure, target: Figure) -> list[Similarity]:
    """By common points, or by one and a set of bearings that both have oriented."""
    scaled = source.scaled and target.scaled
    fits = [
        fitted_similarity(source.positions, target.positions, scaled=scaled, mirrored=mirrored)
        for mirrored in hands_of(source)
    ]
    if fits[0] is not None:
        return [fit for fit in fits if fit is not None]
    hinge = next((point for point in source.positions if point in target.positions), None)
    if hinge is None or not scaled or (turn := _turn(source, target)) is None:
        return []
    return [Similarity(0j, cmath.rect(1, turn)).pinned(source.positions[hinge], target.positions[hinge])]


def dockings_by_ties(source: Figure, target: Figure) -> list[Similarity]:
    """For a figure with one common point or none: all best fits to the observations between the two."""
    added = [point for point in source.positions if point not in target.positions]
    if len(added) < 2:
        return []
    links = _Links(source, target)
    has_mirror = any(target.waiting[point].trust is Trust.AMBIGUOUS for point in added if point in target.waiting)
    if links.redundancy() < has_mirror:
        return []
    rng = np.random.default_rng(0)
    solutions = []
    for mirrored in hands_of(source) * _STARTS:
        solutions.append(links.solve(rng, mirrored))
        cost, _, is_firm = solutions[-1]
        if cost < DECISIVE and not is_firm:
            return []
    solutions.sort(key=lambda solution: solution[0])
    best = [solution for solution in solutions if solution[0] < min(solutions[0][0], DECISIVE) + DECISIVE]
    distinct: list[Similarity] = []
    for _, fit, _ in best:
        gaps = [max(abs(fit(at) - other(at)) for at in source.positions.values()) for other in distinct]
        if min(gaps, default=math.inf) > 0.02 * abs(fit.factor) * links.size:
            distinct.append(fit)
    # If the best was hit only once, its equal may have been missed.
    return distinct if len(best) > 1 and best[0][2] else []


def hands_of(figure: Figure) -> tuple[bool, ...]:
    """The values of `mirrored` that are possible."""
    return (False,) if figure.handed else (False, True)


def _turn(source: Figure, target: Figure) -> float | None:
    shared = next((number for number in source.orientations if number in target.orientations), None)
    return None if shared is None else target.orientations[shared].angle - source.orientations[shared].angle


class _Links:
    """The loci of each figure's points in the other's frame."""

    def __init__(self, source: Figure, target: Figure) -> None:
        own, others = source.positions, target.positions
        self.hinges = [(at, others[point]) for point, at in own.items() if point in others][:1]
        self.turn = _turn(source, target)
        self.outward = _loci_across(own, target)
        reached = {other for point in own if point not in others for other in source.graph.neighbours(point)}
        inward = _loci_across({point: others[point] for point in sorted(reached) if point in others}, source)
        self.inward = [
            (at, locus) for at, locus in inward if locus.shape is not CIRCLE and not others.keys() >= set(locus.points)
        ]
        self.outward = [(at, locus) for at, locus in self.outward if not own.keys() >= set(locus.points)]
        self.outward, self.inward = (links[:: 1 + len(links) // _MOST_LINKS] for links in (self.outward, self.inward))
        self.unknown_count = 3 if source.scaled else 4
        self.centre = sum(own.values()) / len(own)
        self.size = max(abs(at - self.centre) for at in own.values()) + 1e-3
        self.anchors = np.array(
            [at for _, at in self.hinges]
            + [at for at, _ in self.inward]
            + [at for _, locus in self.outward for at in (locus.anchor, locus.other)]
        )

    def redundancy(self) -> int:
        """At most; negative if the links cannot hold the figure."""
        count = 2 * len(self.hinges) + (self.turn is not None) + len(self.outward) + len(self.inward)
        return count - self.unknown_count if len(set(self.anchors.tolist())) > (self.turn is None) else -1

    def solve(self, rng: np.random.Generator, mirrored: bool) -> tuple[float, Similarity, bool]:
        """From a random start: the cost, the fit, and whether the links hold it firmly."""
        from scipy.optimize import least_squares

        middle = complex(self.anchors.mean())
        reach = np.abs(self.anchors - middle).max() + (self.size if self.unknown_count == 3 else 1.0)

        def similarity(unknowns: np.ndarray) -> Similarity:
            scale = reach / self.size * math.exp(np.clip(unknowns[3], -12, 6)) if len(unknowns) > 3 else 1.0
            turned = Similarity(0j, cmath.rect(scale, unknowns[2]), mirrored)
            return turned.pinned(self.centre, middle + reach * complex(*unknowns[:2]))

        start = np.array([*rng.normal(size=2), rng.uniform(0, math.tau), rng.normal(-1)])[: self.unknown_count]
        for old, new in self.hinges:
            shift = (new - similarity(start)(old)) / reach
            start[:2] += shift.real, shift.imag
        found = least_squares(lambda unknowns: self._ratios(similarity(unknowns)), start, method="lm", max_nfev=150)
        is_firm = np.linalg.svd(found.jac, compute_uv=False)[-1] > 1
        return float(np.log1p(found.fun**2).sum()), similarity(found.x), bool(is_firm)

    def _ratios(self, fit: Similarity) -> list[float]:
        misfits = [misfit(locus, fit(at)) for at, locus in self.outward]
        misfits += [misfit(locus, fit.back(at)) for at, locus in self.inward]
        ratios = [error / tolerance for error, _, tolerance in misfits]
        for old, new in self.hinges:
            gap = (fit(old) - new) / (1e-3 * abs(fit.factor) * self.size + 0.01)
            ratios += [gap.real, gap.imag]
        if self.turn is not None:
            ratios.append(1e3 * math.remainder(cmath.phase(fit.factor) - self.turn, math.tau))
        return ratios


def _loci_across(positions: dict[int, complex], figure: Figure) -> list[tuple[complex, Locus]]:
    return [
        (at, locus) for point, at in positions.items() if point not in figure.positions for locus in figure.loci(point)
    ]
