"""Grows a figure as far as it goes: it looks ahead to tell mirror solutions apart, and adjusts when errors pile up."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from geojax.starting_values.consensus import DECISIVE, Fix, Trust, fit_at
from geojax.starting_values.figure import Figure
from geojax.starting_values.misclosures import Misclosures

Placement = Mapping[int, complex]

_LOOK_AHEAD = 12  # points
_DEPTH = 3  # further mirror choices within one look ahead
_FUTILE, _PAUSE = 20.0, 25  # after a look ahead of this cost per point, so many contested points go without one
_DRIFT = 0.004  # the cost of a locus that misses its point by 6 % of its tolerance


class _Outcome(NamedTuple):
    cost: float
    squares: float
    placed: int
    is_open: bool = False  # whether it ends at further mirror choices


def develop(figure: Figure, enough: Callable[[int], bool] = lambda point: False) -> bool:
    """Place all that can be placed without a guess, or until `enough` says so. Returns whether it did."""
    steadier = _Steadier(figure)

    def is_done(point: int, fix: Fix) -> bool:
        steadier.note(fix)
        return enough(point)

    undecided: dict[int, Fix] = {}
    size, pause = len(figure.positions), 0
    while not figure.grow(Trust.GLANCING, is_done):
        if (contested := figure.next_point(Trust.CONTESTED)) is not None:
            point, fix = contested
            options = _options(point, fix)
            best, pause = 0, pause - 1
            if options[1:] and pause < 0:
                outcomes = [_outcome(figure, option, 0) for option in options]
                best = outcomes.index(min(outcomes))
                # Where everything contradicts, as with a wrong unit, looking ahead is slow and shows nothing.
                pause = _PAUSE * (outcomes[best].cost > _FUTILE * max(outcomes[best].placed, 5))
            figure.place(options[best])
            if is_done(point, fix):
                return True
            continue
        mirrors = [point for point in _ambiguous(figure) if undecided.get(point) is not figure.waiting[point]]
        if not mirrors:
            if size == len(figure.positions) or not undecided:
                return False
            size = len(figure.positions)
            undecided.clear()
        for point in mirrors:
            if point not in figure.waiting or (fix := figure.waiting[point]).trust is not Trust.AMBIGUOUS:
                continue
            if (chosen := choose(figure, _options(point, fix))) is None:
                undecided[point] = fix
                continue
            figure.place(chosen)
            if is_done(point, fix) or figure.grow(Trust.GLANCING, is_done):
                return True
    return True


def choose(figure: Figure, options: Sequence[Placement]) -> Placement | None:
    """The placement that the observations clearly prefer, those to the next points included, or None."""
    if len(options) == 1:
        return options[0]
    for depth in (0, _DEPTH):
        outcomes = [_outcome(figure, option, depth) for option in options]
        for outcome, option in zip(outcomes, options, strict=True):
            if all(other is outcome or _is_clearly_better(outcome, other) for other in outcomes):
                return option
        if not any(outcome.is_open for outcome in outcomes):
            break
    return None


def _is_clearly_better(one: _Outcome, other: _Outcome) -> bool:
    if other.cost > one.cost + DECISIVE:
        return True
    # Misfits too small for a blunder still decide if they are many sigmas on one side only.
    return one.placed >= other.placed and one.cost <= other.cost and other.squares > 60 + 25 * one.squares


def _outcome(figure: Figure, placement: Placement, depth: int) -> _Outcome:
    with figure.trial():
        before = len(figure.positions)
        own_cost, own_squares = _place_and_judge(figure, placement)
        limit = len(figure.positions) + _LOOK_AHEAD
        figure.grow(Trust.CONTESTED, lambda point, fix: len(figure.positions) >= limit)
        cost = own_cost + figure.cost + sum(fix.cost for fix in figure.waiting.values())
        squares, count = own_squares + figure.squares, len(figure.positions) - before
        further, mirrors = _Outcome(0.0, 0.0, 0), _ambiguous(figure)
        for point in mirrors[: 2 if depth else 0]:
            ends = [_outcome(figure, option, depth - 1) for option in _options(point, figure.waiting[point])]
            further = max(further, min(ends)._replace(squares=min(end.squares for end in ends)))
        return _Outcome(cost + further.cost, squares + further.squares, count + further.placed, bool(mirrors))


def _place_and_judge(figure: Figure, placement: Placement) -> tuple[float, float]:
    """The cost and the squared misfits of the ties that these points close."""
    if len(placement) > 1:
        figure.place(placement)
        misclosures = Misclosures(figure, placement)
        return misclosures.cost(), misclosures.squares()
    ((point, at),) = placement.items()
    fit = fit_at(figure.loci(point), at)
    figure.place(placement)
    return fit.cost, fit.squares


def _options(point: int, fix: Fix) -> list[Placement]:
    return [{point: fit.position} for fit in fix.fits]


def _ambiguous(figure: Figure) -> list[int]:
    return [point for point, fix in figure.waiting.items() if fix.trust is Trust.AMBIGUOUS]


class _Steadier:
    """Adjusts the newest points when their loci begin to miss each other, and all whenever their number has grown."""

    def __init__(self, figure: Figure) -> None:
        self.figure = figure
        self.held = self.last = len(figure.positions)
        self.whole, self.limit = 0, _DRIFT
        self.drifting = 0.0  # the share among the newest points

    def note(self, fix: Fix) -> None:
        figure = self.figure
        self.drifting += 0.1 * ((fix.cost > self.limit * fix.fits[0].support) - self.drifting)
        grown, fresh = len(figure.positions) - self.held, len(figure.positions) - self.last
        if self.drifting < 0.4 or fresh < max(10, math.sqrt(grown)):
            return
        count = min(grown, 5 * fresh)
        if grown > 1.3 * self.whole:
            count = self.whole = grown
        misclosures = Misclosures(figure, set(itertools.islice(reversed(figure.positions), count)))
        before = misclosures.cost()
        misclosures.adjust()
        if (after := misclosures.cost()) < before:
            misclosures.store()
        if after > 0.2 * before:  # Much of the misfit is the observations' own, and adjusting again would not help.
            self.limit *= 1.5
        self.last, self.drifting = len(figure.positions), 0.0
