"""Gives a frame to the figures that the observations leave free to shift, turn, scale or mirror."""

import cmath
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from geojax.starting_values.assembly import Assembly, placement
from geojax.starting_values.clues import NORTH
from geojax.starting_values.consensus import Trust
from geojax.starting_values.docking import dockings, hands_of
from geojax.starting_values.figure import Figure
from geojax.starting_values.growth import Placement, choose, develop
from geojax.starting_values.similarity import Similarity, fitted_similarity


@dataclass(frozen=True)
class Latitude:
    """What may be assumed where the observations decide nothing."""

    parts: np.ndarray  # (points,) numbers that are equal for connected points
    fixed: np.ndarray  # (points,)
    may_float: set[int]  # the parts that get a local frame if they have no known point
    hints: Placement  # given positions that are not trusted


@dataclass(frozen=True)
class Assumption:
    part: int
    freedoms: list[str]  # of "position", "rotation", "scale" and "mirror image"


def follow_hints(assembly: Assembly, hints: Placement) -> None:
    """Lay loose figures onto the given positions, and take the mirror solutions that are nearer to them."""
    main, size = assembly.main, -1

    def lay(figure: Figure) -> None:
        fits = dockings(figure, main) or _fits_onto(hints, figure, assembly)
        _place_nearest(main, [placement(figure, main, fit) for fit in fits], hints)

    while hints and size < (size := len(main.positions)):
        for figure in assembly.largest_first():
            if len(figure.positions) > 2:
                lay(figure)
        for point in list(main.waiting):
            if (fix := main.waiting.get(point)) is not None and fix.trust is Trust.AMBIGUOUS:
                _place_nearest(main, [{point: fit.position} for fit in fix.fits], hints)
        assembly.join_loose()
        # A single side leans on its hints most, so it comes last.
        for figure in assembly.largest_first() if size == len(main.positions) else ():
            lay(figure)


def assume_frames(assembly: Assembly, latitude: Latitude) -> list[Assumption]:
    """Place the largest figure of each part whose datum is too weak to place it."""
    main, assumptions = assembly.main, []
    known = defaultdict(list)
    for point in main.positions if assembly.loose else ():
        known[int(latitude.parts[point])].append(point)
    for figure in assembly.largest_first():
        part = int(latitude.parts[next(iter(figure.positions))])
        anchors = known[part]
        if not (anchors or part in latitude.may_float) or not all(point in figure.positions for point in anchors):
            continue
        if latitude.fixed[anchors].sum() > 1 or (len(anchors) > 1 and figure.handed):
            continue
        fits, freedoms = dockings(figure, main), []
        if not fits:
            fits = [Similarity(0j, _northing(figure) or 1, mirrored) for mirrored in hands_of(figure)]
            if anchors:
                fits = [fit.pinned(figure.positions[anchors[0]], main.positions[anchors[0]]) for fit in fits]
            is_free = {"position": not anchors, "rotation": not _northing(figure), "scale": not figure.scaled}
            freedoms = [name for name, free in is_free.items() if free]
        options = [placement(figure, main, fit) for fit in fits]
        if (chosen := choose(main, options)) is None:
            chosen = options[0]
            freedoms += ["mirror image"] * (len(figure.positions) > 2)
        main.place(chosen)
        develop(main)
        known[part] += chosen
        assumptions.append(Assumption(part, freedoms))
    if assumptions:
        assembly.join_loose()
    return [assumption for assumption in assumptions if assumption.freedoms]


def _northing(figure: Figure) -> complex | None:
    """The rotation that turns a figure to true north, if it holds an azimuth."""
    return cmath.rect(1, -figure.orientations[NORTH].angle) if NORTH in figure.orientations else None


def _fits_onto(hints: Placement, figure: Figure, assembly: Assembly) -> list[Similarity]:
    fits, hinges = [], assembly.common(figure)
    hinted = [point for point in figure.positions if point in hints]
    targets = {point: hints[point] for point in hinted} | {point: assembly.main.positions[point] for point in hinges}
    for mirrored in hands_of(figure):
        fit = fitted_similarity(figure.positions, targets, scaled=figure.scaled, mirrored=mirrored)
        if fit is None:
            continue
        scale = 1.0 if figure.scaled else abs(fit.factor)
        centre = sum(figure.positions.values()) / len(figure.positions)
        pin = (figure.positions[hinges[0]], targets[hinges[0]]) if hinges else (centre, fit(centre))
        fits.append(fit._replace(factor=scale * (_northing(figure) or fit.factor / abs(fit.factor))).pinned(*pin))
    return fits


def _place_nearest(main: Figure, options: list[Placement], hints: Placement) -> None:
    def remoteness(option: Placement) -> float:
        return sum(abs(at - hints[point]) for point, at in option.items() if point in hints)

    if options and any(point in hints for point in options[0]):
        main.place(choose(main, options) or min(options, key=remoteness))
        develop(main)
