"""Tests the control: the points whose given coordinates enter the adjustment, as fixed or as observed ones.

One error makes many hypotheses fail. So those that explain the residuals best are allowed for, one after the other,
until the other control points pass: the iterated identification of the Delft school.
"""

import re
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from geojax.network.priors import PRIOR_GROUP
from geojax.network.snapshot import Snapshot
from geojax.observations.arguments import View
from geojax.quality.hypotheses import (
    AT_ONCE,
    Evidence,
    Residuals,
    in_rows,
    limits_of,
    of_moved_points,
    whole_observations,
)
from geojax.quality.inseparable import ODDS
from geojax.quality.levels import Levels
from geojax.quality.snooping_rounds import TRUSTED_RANGE
from geojax.solver.cofactors import UNCHECKED, Cofactors
from geojax.solver.problem import Linearisation, Problem
from geojax.units import LENGTH

MOST_STEPS = 20

_MOST_RIVALS = 1000  # of the single rows, and of the whole observations: those with the largest w
_RELATED = 0.1  # of a control point's T; an error that accounts for less of it is elsewhere in the network


class Control:
    """The control points of a problem.

    Attributes:
        points: (m,) their numbers. A fixed point that only a prior rests on is one too.
        given: (m, 3) which of their coordinates are fixed or observed.
        is_fixed: (slots,) for a coordinate, whether it is a fixed one of them.
        observing: a mask of the rows that observe a position.
    """

    def __init__(self, problem: Problem, at: Linearisation) -> None:
        self._problem, self._state = problem, at.state
        self.observing, self._counts = np.zeros(len(problem.rows), bool), np.zeros(len(problem.fixed), int)
        for part in problem.parts:
            kind = part.batch.kind
            if len(kind.points) == 1 and len(kind.points[0].axes) == kind.width and not kind.condition_count:
                # A position has a metre per metre in each component, and no unknown of another frame.
                is_framed = np.append(~problem.is_coordinate, False)[part.columns].any(axis=1)
                is_position = np.abs(at.reach[part.span] * problem.sigma[part.span] - 1) < 1e-6
                if kind.points[0].view is View.GEOCENTRIC:  # the grid has a scale, and no axis of its own in X, Y or Z
                    is_whole = problem.snapshot.rows.use[part.batch.rows].all(axis=1) & (kind.quantity == LENGTH)
                    is_position = np.repeat(is_whole, kind.width)[part.used]
                self.observing[part.span] = is_position = is_position & ~is_framed
                slots = problem.layout.slots_of(part.batch.points[:, 0])[:, list(kind.points[0].axes)]
                np.add.at(self._counts, slots.ravel()[part.used][is_position], 1)
        self._inherited = _through_priors(problem)
        self.is_fixed = problem.fixed & (problem.touched | (np.diff(self._inherited.indptr) > 0))
        given = problem.layout.coordinates(self.is_fixed | (self._counts > 0))
        self.points = np.flatnonzero(given.any(axis=1))
        self.given = given[self.points]

    def patterns(self, members: np.ndarray | slice = slice(None)) -> scipy.sparse.csc_array:
        """C of shape (rows, 3 m), for points that lie east, north and up of their given coordinates, in metres."""
        problem, points = self._problem, self.points[members]
        moved = of_moved_points(problem, self._state, points).tocoo()
        is_fixed = problem.snapshot.points.fixed[points].ravel()[moved.col]
        # If a point lies east of its observed position, that observation is too small.
        is_observed = self.observing[moved.row] & self.given[members].ravel()[moved.col]
        moved.data *= np.where(is_fixed, 1.0, -1.0 * is_observed)
        moved.eliminate_zeros()
        return moved.tocsc() + self._inherited[:, problem.layout.slots_of(points).ravel()]

    def own_rows(self) -> np.ndarray:
        """A mask of the rows that are all that is given of a coordinate: to test them is to test their point."""
        problem, own = self._problem, self.observing.copy()
        is_shared = (self._counts + problem.fixed > 1) & (self._counts > 0)
        for part in problem.parts:
            if own[part.span].any():
                is_alone = ~is_shared[part.slots].any(axis=1)
                own[part.span] &= np.repeat(is_alone, part.batch.kind.width)[part.used]
        return own


def hides_control(snapshot: Snapshot) -> bool:
    """Whether a prior may depend on the fixed points in a way that is not known, as after a way through a file."""
    groups = [number for number, text in enumerate(snapshot.texts) if re.fullmatch(rf"{PRIOR_GROUP}( \d+)?", text)]
    is_hiding = np.isin(snapshot.rows.group, groups) & snapshot.rows.use
    for inherited in snapshot.inherited:
        is_hiding[inherited.rows] = False
    return bool(is_hiding.any() and snapshot.points.fixed.any())


def _through_priors(problem: Problem) -> scipy.sparse.csc_array:
    """(rows, slots): the errors that priors have from fixed points that lie a metre beyond their given coordinates."""
    shape = len(problem.rows), problem.layout.size
    found = scipy.sparse.csc_array(shape)
    for inherited in problem.snapshot.inherited:
        rows, slots = problem.position[inherited.rows], problem.layout.slot_of(inherited.points, inherited.axes)
        row, column = np.nonzero(inherited.derivatives * (rows >= 0)[:, None] * problem.fixed[slots])
        errors = -inherited.derivatives[row, column] / problem.sigma[rows[row]]
        found += scipy.sparse.csc_array((errors, (rows[row], slots[column])), shape)
    return found


def by_given_coordinates(cofactors: Cofactors, slots: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """-Qxx AᵀP C: the derivatives of some columns' estimates, with 0 for column -1, by k fixed coordinates."""
    normal, layout = cofactors.normal, cofactors.normal.problem.layout
    derivatives = np.zeros((len(columns), len(slots)))
    if len(slots) and normal.problem.size:
        control = Control(normal.problem, normal.at)
        patterns = control.patterns()[:, np.searchsorted(layout.slots_of(control.points).ravel(), slots)]
        for first in range(0, len(slots), step := max(1, AT_ONCE // patterns.shape[0])):
            weighted = normal.weighting.times(patterns[:, first : first + step].toarray())
            derivatives[:, first : first + step] = -cofactors.times(normal.at.design.T @ weighted)[columns]
    return derivatives * (columns >= 0)[:, None]


@dataclass(frozen=True)
class Finding:
    """The tests of m control points, each with the errors allowed for that were identified elsewhere."""

    evidence: Evidence
    blamed: np.ndarray  # (m,) whether it fails, and nothing explains that clearly better
    rival_points: list[list[int]]  # for each, the other control points that would explain it nearly as well
    rival_rows: list[list[np.ndarray]]  # likewise the observations, each as its rows


def identified(control: Control, residuals: Residuals, levels: Levels, is_bent: bool) -> Finding:
    """Test all control points. `is_bent` says that any gross errors have moved the point of linearisation."""
    patterns, count = control.patterns(), len(control.points)
    first = residuals.of_patterns(patterns, 3, is_isotropic=True)
    finding = Finding(first, np.zeros(count, bool), [[] for _ in range(count)], [[] for _ in range(count)])
    if not (_excess(first, levels) > 0).any():
        return finding
    rows = _suspect_observations(residuals, ~control.own_rows())
    contest = _Contest(residuals, patterns, first, rows)
    # What a far larger error leaves of the linearisation is no evidence.
    smallest = is_bent * TRUSTED_RANGE**2 * np.nanmax(contest.allowing_for([]).statistic)
    found = _best_explanations(contest, count, levels, smallest)

    last = contest.allowing_for(found)
    is_explained = _excess(last, levels) <= 0
    noise = contest.variance_factor(found)
    weight, misclosure = last.weight[:count, :3, :3].copy(), last.misclosure[:count, :3].copy()
    for winner in found:
        evidence = contest.allowing_for([other for other in found if other != winner])
        excess = _excess(evidence, levels)
        alike = np.flatnonzero(is_explained & (excess > max(0.0, excess[winner] - 2 * np.log(ODDS))))
        alike = alike[np.argsort(-excess[alike].round(6), kind="stable")]
        for point in alike[alike < count].tolist():
            weight[point], misclosure[point] = evidence.weight[point, :3, :3], evidence.misclosure[point, :3]
            # Under sigmas that are too small, every point fails, and none stands out.
            finding.blamed[point] = evidence.statistic[point] > noise * (evidence.statistic[point] - excess[point])
            finding.rival_points[point] = [other for other in alike.tolist() if other < count and other != point]
            finding.rival_rows[point] = [own[own >= 0] for own in rows[alike[alike >= count] - count]]
    return Finding(Evidence(weight, misclosure, first.scale), finding.blamed, finding.rival_points, finding.rival_rows)


def _excess(evidence: Evidence, levels: Levels) -> np.ndarray:
    """T less its limit, by which hypotheses of different dimensions compare."""
    return np.nan_to_num(evidence.statistic - limits_of(evidence.dimension, levels)[0], nan=-np.inf)


def _suspect_observations(residuals: Residuals, among: np.ndarray) -> np.ndarray:
    """(k, q) single rows and whole observations that could be wrong instead of the control; -1 is padding."""
    test_weight, wholes = residuals.cofactors.test_weight, whole_observations(residuals.problem, residuals.takes_part)
    squares = np.append(residuals.weighted**2 / np.where(among & (test_weight > 0), test_weight, np.inf), 0.0)
    singles = np.argsort(-squares, kind="stable")[:_MOST_RIVALS, None]
    wholes = wholes[np.argsort(-squares[wholes].max(axis=1), kind="stable")[:_MOST_RIVALS]]
    width = max(3, wholes.shape[1])
    rows = np.vstack(
        [np.pad(own, ((0, 0), (0, width - own.shape[1])), constant_values=-1) for own in (singles, wholes)]
    )
    return rows[squares[rows].any(axis=1)]


class _Contest:
    """The control points' hypotheses and then those of some (k, q) rows, numbered in that order."""

    def __init__(
        self, residuals: Residuals, patterns: scipy.sparse.csc_array, points: Evidence, rows: np.ndarray
    ) -> None:
        self._residuals, self._width = residuals, rows.shape[1]
        others, padding = residuals.of_rows(rows)[0], (0, self._width - 3)
        self._all = Evidence(
            np.vstack([np.pad(points.weight, ((0, 0), padding, padding)), others.weight]),
            np.vstack([np.pad(points.misclosure, ((0, 0), padding)), others.misclosure]),
            np.vstack([np.pad(points.scale, ((0, 0), padding)), others.scale]),
        )
        moved, shape = patterns.tocoo(), (patterns.shape[0], len(points.scale) * self._width)
        padded = scipy.sparse.csc_array((moved.data, (moved.row, moved.col // 3 * self._width + moved.col % 3)), shape)
        self._patterns = scipy.sparse.hstack([padded, in_rows(residuals.problem, rows)], format="csc")
        self._couplings: dict[int, np.ndarray] = {}

    def _coupling(self, number: int) -> np.ndarray:
        """(all, q, q): CᵀP Qvv P times this hypothesis' scaled pattern."""
        if number not in self._couplings:
            width = self._width
            pattern = self._patterns[:, number * width : (number + 1) * width].toarray() * self._all.per_scale[number]
            coupling = self._patterns.T @ self._residuals.response(pattern)
            self._couplings[number] = coupling.reshape(-1, width, width)
        return self._couplings[number]

    def _taken(self, found: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The r independent w of these hypotheses together, and their (all, q, r) covariances with every g."""
        coupling, per_scale = np.concatenate(list(map(self._coupling, found)), axis=2), self._all.per_scale[found]
        values, vectors = np.linalg.eigh((coupling[found] * per_scale[:, :, None]).reshape(per_scale.size, -1))
        whitening = vectors[:, values > UNCHECKED] / np.sqrt(values[values > UNCHECKED])
        return (self._all.misclosure[found] * per_scale).ravel() @ whitening, coupling @ whitening

    def allowing_for(self, found: list[int]) -> Evidence:
        """All tests, in the adjustment that has the errors of these hypotheses as further unknowns."""
        if not found:
            return self._all
        w, shared = self._taken(found)
        return Evidence(self._all.weight - shared @ shared.mT, self._all.misclosure - shared @ w, self._all.scale)

    def variance_factor(self, found: list[int]) -> float:
        """sigma0² of that adjustment, but at least 1."""
        w = self._taken(found)[0] if found else np.zeros(0)
        dof = self._residuals.dof - len(w)
        return max(1.0, (self._residuals.squares - float(w @ w)) / dof) if dof > 0 else 1.0


def _best_explanations(contest: _Contest, count: int, levels: Levels, smallest: float) -> list[int]:
    """While one of the first `count` hypotheses fails, take the best of those that bear on the worst of them."""
    found: list[int] = []
    for _ in range(MOST_STEPS):
        evidence = contest.allowing_for(found)
        excess, before = _excess(evidence, levels), np.nan_to_num(evidence.statistic)
        worst = int(excess[:count].argmax())
        if excess[worst] <= 0:
            break
        after = np.nan_to_num(contest.allowing_for([*found, worst]).statistic)
        best = int(np.where(np.abs(before - after) > _RELATED * before[worst], excess, -np.inf).argmax())
        if before[best] < smallest:
            break
        found.append(best)
    return found
