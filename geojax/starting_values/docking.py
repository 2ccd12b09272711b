"""The ways in which one figure can lie in the frame of another."""

import cmath
import math
from functools import cached_property

import numpy as np

from geojax.starting_values.clues import SLACK
from geojax.starting_values.consensus import DECISIVE, Trust
from geojax.starting_values.figure import Figure
from geojax.starting_values.loci import CIRCLE, Locus, misfit_ratios
from geojax.starting_values.similarity import Similarity, fitted_similarity

_STARTS, _STEPS = 32, 80
_NUDGE = 1e-7  # for numerical derivatives by unknowns of about unit size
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
    solutions = links.solve(np.tile(hands_of(source), _STARTS))
    if any(cost < DECISIVE and not is_firm for cost, _, is_firm in solutions):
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

    @cached_property
    def middle(self) -> complex:
        return complex(self.anchors.mean())

    @cached_property
    def reach(self) -> float:
        """How far from the middle of the anchors the figure's centre may lie."""
        return np.abs(self.anchors - self.middle).max() + (self.size if self.unknown_count == 3 else 1.0)

    def redundancy(self) -> int:
        """At most; negative if the links cannot hold the figure."""
        count = 2 * len(self.hinges) + (self.turn is not None) + len(self.outward) + len(self.inward)
        return count - self.unknown_count if len(set(self.anchors.tolist())) > (self.turn is None) else -1

    def solve(self, mirrored: np.ndarray) -> list[tuple[float, Similarity, bool]]:
        """Levenberg-Marquardt from a random start for each flag: the cost, the fit, and whether it is firmly held."""
        rng, count, width = np.random.default_rng(0), len(mirrored), self.unknown_count
        starts = [*rng.normal(size=(2, count)), rng.uniform(0, math.tau, count), rng.normal(-1, size=count)]
        unknowns = np.column_stack(starts[:width])
        for old, new in self.hinges:
            shift, factor = self._similarities(unknowns, mirrored)
            gap = (new - shift - factor * _handed(old, mirrored)) / self.reach
            unknowns[:, :2] += np.column_stack([gap.real, gap.imag])

        def linearised(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            ratios = self._ratios(at + _NUDGE * np.eye(width + 1, width, -1)[:, None], mirrored)
            return ratios[0], np.moveaxis(ratios[1:] - ratios[0], 0, -1) / _NUDGE

        (ratios, jacobian), damping = linearised(unknowns), np.full(count, 1e-3)
        for _ in range(_STEPS):
            normal, right = jacobian.mT @ jacobian, jacobian.mT @ ratios[..., None]
            normal += np.eye(width) * (damping[:, None, None] * normal + 1e-9)
            trial = unknowns - np.linalg.solve(normal, right)[..., 0]
            new_ratios, new_jacobian = linearised(trial)
            squares = (ratios**2).sum(axis=1)
            gain = squares - (new_ratios**2).sum(axis=1)
            better = (gain > 0) & np.isfinite(new_jacobian).all(axis=(1, 2))
            unknowns[better], ratios[better], jacobian[better] = trial[better], new_ratios[better], new_jacobian[better]
            damping = np.clip(np.where(better, damping / 5, damping * 4), 1e-12, 1e12)
            if (np.abs(gain) < 1e-6 * (1 + squares)).all():
                break
        is_firm = np.linalg.svd(np.nan_to_num(jacobian), compute_uv=False)[:, -1] > 1
        fits = map(Similarity, *(column.tolist() for column in (*self._similarities(unknowns, mirrored), mirrored)))
        return list(zip(np.log1p(ratios**2).sum(axis=1).tolist(), fits, is_firm.tolist(), strict=True))

    def _similarities(self, unknowns: np.ndarray, mirrored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shifts and factors for (..., 3 or 4) unknowns: the figure's centre, turn and logarithmic scale."""
        factor = np.exp(1j * unknowns[..., 2])
        if self.unknown_count > 3:
            factor *= self.reach / self.size * np.exp(np.clip(unknowns[..., 3], -12, 6))
        centre = self.middle + self.reach * (unknowns[..., :2] @ [1, 1j])
        return centre - factor * _handed(self.centre, mirrored), factor

    def _ratios(self, unknowns: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
        """(..., links) misfits over their tolerances."""
        shift, factor = self._similarities(unknowns, mirrored)
        ratios = [misfit_ratios(locus, shift + factor * _handed(at, mirrored)) for at, locus in self.outward]
        ratios += [misfit_ratios(locus, _handed((at - shift) / factor, mirrored)) for at, locus in self.inward]
        for old, new in self.hinges:
            gap = (shift + factor * _handed(old, mirrored) - new) / (SLACK * np.abs(factor) * self.size + 0.01)
            ratios += [gap.real, gap.imag]
        if self.turn is not None:
            ratios.append(np.angle(factor * cmath.rect(1, -self.turn)) / SLACK)
        return np.stack(ratios, axis=-1)


def _handed(position: complex | np.ndarray, mirrored: np.ndarray) -> np.ndarray:
    return np.where(mirrored, np.conj(position), position)


def _loci_across(positions: dict[int, complex], figure: Figure) -> list[tuple[complex, Locus]]:
    return [
        (at, locus) for point, at in positions.items() if point not in figure.positions for locus in figure.loci(point)
    ]
