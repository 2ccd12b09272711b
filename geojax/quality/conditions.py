"""The short conditions of a network, such as loops and triangles, each with its misclosure and that one's sigma.

They are recognised by what each row's gradient says about its points, fixed ones too, and not by its type.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from geojax.geodesy.frame import AXES
from geojax.quality.loops import Path, independent_loops
from geojax.quality.naming_order import in_naming_order
from geojax.solver.gauss_newton import Solution
from geojax.solver.linearisation import linearise
from geojax.solver.problem import Problem
from geojax.solver.weighting import Weighting


@dataclass(frozen=True)
class Condition:
    """A sum of observations that the unknowns do not change. Its unit is that of its first row."""

    kind: str
    points: list[int]
    rows: list[int]  # the problem's
    coefficients: list[float]  # of the values in metres and radians


@dataclass(frozen=True)
class Gradients:
    """The m used rows of one type with p points and k parameters, per metre or radian."""

    rows: np.ndarray  # (m,) the problem's
    points: np.ndarray  # (m, p)
    by_points: np.ndarray  # (m, p, 3)
    parameters: np.ndarray  # (m, k)
    by_parameters: np.ndarray  # (m, k); 0 for one that is held


def gradients_of(problem: Problem, state: np.ndarray) -> list[Gradients]:
    """One entry for each type that has points."""
    found = []
    for part in problem.parts:
        batch, kind = part.batch, part.batch.kind
        if not kind.points:
            continue
        jacobian = linearise(kind, state[part.slots], batch.constants)[1]
        jacobian = jacobian.reshape(-1, jacobian.shape[2])[part.used]
        points, parameters = (np.repeat(of, kind.width, axis=0)[part.used] for of in (batch.points, batch.parameters))
        places = [(position, axis) for position, point in enumerate(kind.points) for axis in point.axes]
        by_points = np.zeros((*points.shape, len(AXES)))
        positions, axes = np.transpose(places)
        by_points[:, positions, axes] = jacobian[:, : len(places)]
        by_parameters = jacobian[:, len(places) :] * ~problem.snapshot.parameters.fixed[parameters]
        rows = np.arange(part.span.start, part.span.stop)
        found.append(Gradients(rows, points, by_points, parameters, by_parameters))
    return found


_LARGEST_EXCHANGE = 3000  # rows; the exchange is dense


@dataclass(frozen=True)
class Misclosures:
    """Arrays have one entry for each condition, in metres and radians."""

    conditions: list[Condition]
    misclosure: np.ndarray  # the observed sum less what it should be
    sigma: np.ndarray


def misclosures(solution: Solution) -> Misclosures:
    """Loops, triangles, and general conditions for the rows that are in neither. Any estimator gives the same."""
    problem, state = solution.problem, solution.at.state
    order = in_naming_order(problem, np.arange(len(problem.rows)))
    rank, gradients = np.argsort(order), gradients_of(problem, state)
    found = loops(problem, gradients, rank) + triangles(gradients, problem.layout.coordinates(state), rank)
    is_open = solution.cofactors.test_weight > 0
    is_open[[row for condition in found for row in condition.rows]] = False
    if is_open.any() and len(order) <= _LARGEST_EXCHANGE:
        found += Exchange(solution, order).conditions(is_open)
    rows = np.array([row for condition in found for row in condition.rows], int)
    entries = np.array([entry for condition in found for entry in condition.coefficients]) * problem.sigma[rows]
    entries[np.isin(rows, problem.exact)] = 0.0
    starts = np.cumsum([0, *(len(condition.rows) for condition in found)])
    matrix = scipy.sparse.csr_array((entries, rows, starts), shape=(len(found), len(order)))
    return Misclosures(found, -(matrix @ solution.at.residual), np.sqrt(variances_of(problem.weighting, matrix)))


def variances_of(weighting: Weighting, functions: scipy.sparse.csr_array) -> np.ndarray:
    """diag(B R Bᵀ) for (k, n) linear functions B of the rows, whose correlations are R."""
    variances = (functions**2).sum(axis=1)
    for block in weighting.blocks:
        count, width = block.rows.shape
        off_diagonal = (block.covariance - np.eye(width), np.arange(count), np.arange(count + 1))
        part = functions[:, block.rows.ravel()]
        variances += (part @ scipy.sparse.bsr_array(off_diagonal).tocsr()).multiply(part).sum(axis=1)
    return variances


# Loops of rows that are the difference of one coordinate, as in levelling. Fixed points count as one node.


@dataclass(frozen=True)
class _Edge:
    row: int
    points: tuple[int, int]
    nodes: tuple[int, int]  # the columns of the two coordinates
    gain: float  # the row's derivative by the second


def loops(problem: Problem, gradients: list[Gradients], rank: np.ndarray) -> list[Condition]:
    """A full set of independent loops, short ones by preference. `rank` orders the rows, to break ties."""
    edges = sorted((edge for part in gradients for edge in _edges(problem, part)), key=lambda edge: rank[edge.row])
    return [_condition(edges, path) for path in independent_loops([edge.nodes for edge in edges])]


def _edges(problem: Problem, part: Gradients) -> list[_Edge]:
    if part.points.shape[1] != 2:
        return []
    start, end = part.by_points[:, 0], part.by_points[:, 1]
    axis = np.abs(end).argmax(axis=1)
    gain = end[np.arange(len(end)), axis]
    is_difference = ((end != 0).sum(axis=1) == 1) & (start == -end).all(axis=1) & ~part.by_parameters.any(axis=1)
    nodes = problem.column_of[problem.layout.slot_of(part.points, axis[:, None])]
    columns = (column[is_difference].tolist() for column in (part.rows, part.points, nodes, gain))
    return [_Edge(row, tuple(points), tuple(ends), size) for row, points, ends, size in zip(*columns, strict=True)]


def _condition(edges: list[_Edge], path: Path) -> Condition:
    """It begins at a fixed point if it has one. It is a line if it ends at another."""
    steps = [(edges[edge], forward) for edge, forward in path]
    points = [edge.points[not forward] for edge, forward in steps]
    last = steps[-1][0].points[steps[-1][1]]
    unit = abs(steps[0][0].gain)
    coefficients = [(unit if forward else -unit) / edge.gain for edge, forward in steps]
    kind, points = ("loop", points) if last == points[0] else ("line", [*points, last])
    return Condition(kind, points, [edge.row for edge, _ in steps], coefficients)


# Triangles whose three angles are observed, each as an angle or as two bearings in one frame.

_Terms = list[tuple[int, float]]  # rows with their signs


class _Corners:
    """The observed angles. Of repeated ones, the first by `rank` serves."""

    def __init__(self, gradients: list[Gradients], plane: np.ndarray, rank: np.ndarray) -> None:
        self._angles: dict[tuple[int, int, int], _Terms] = {}
        self._bearings: dict[tuple[int, int], dict[tuple, tuple[int, float]]] = defaultdict(dict)
        self.targets: dict[int, set[int]] = defaultdict(set)
        found = [entry for part in gradients for entry in _angular_rows(part, plane)]
        for row, sign, (station, target, *backsight), frame in sorted(found, key=lambda entry: rank[entry[0]]):
            if not backsight:
                self._bearings[station, target].setdefault(frame, (row, sign))
            elif not frame:
                self._angles.setdefault((station, backsight[0], target), [(row, sign)])
                self._angles.setdefault((station, target, backsight[0]), [(row, -sign)])
            self.targets[station].update([target, *backsight])

    def angle(self, station: int, backsight: int, target: int) -> _Terms:
        """The rows that add up to the clockwise angle, if there are any."""
        if terms := self._angles.get((station, backsight, target)):
            return terms
        backsights = self._bearings.get((station, backsight), {})
        for frame, term in self._bearings.get((station, target), {}).items():
            if frame in backsights:
                return [term, (backsights[frame][0], -backsights[frame][1])]
        return []


def triangles(gradients: list[Gradients], coordinates: np.ndarray, rank: np.ndarray) -> list[Condition]:
    """The sums of the inner angles, with the points clockwise. `rank` orders the rows, to break ties."""
    corners = _Corners(gradients, coordinates[:, :2], rank)
    targets, (east, north) = dict(corners.targets), coordinates[:, :2].T.tolist()
    found = []
    for first, seen in targets.items():
        for second in sorted(point for point in seen if point > first):
            for third in sorted(point for point in seen & targets.get(second, set()) if point > second):
                along, up = east[second] - east[first], north[second] - north[first]
                is_clockwise = along * (north[third] - north[first]) < up * (east[third] - east[first])
                a, b, c = (first, second, third) if is_clockwise else (first, third, second)
                angles = [corners.angle(a, b, c), corners.angle(b, c, a), corners.angle(c, a, b)]
                if all(angles):
                    rows, signs = zip(*angles[0], *angles[1], *angles[2], strict=True)
                    found.append(Condition("triangle", [a, b, c], list(rows), list(signs)))
    return found


def _angular_rows(part: Gradients, plane: np.ndarray) -> list[tuple[int, float, list[int], tuple]]:
    """The rows that change as ± a bearing does, or as ± the difference of two: with sign, points and frame."""
    count = part.points.shape[1]
    if count not in (2, 3):
        return []
    sights = plane[part.points[:, 1:]] - plane[part.points[:, :1]]
    expected = np.zeros_like(part.by_points)
    with np.errstate(invalid="ignore", divide="ignore"):
        expected[:, 1:, :2] = sights[:, :, ::-1] * [1, -1] / (sights**2).sum(axis=2, keepdims=True)
        expected[:, 2:] *= -1
        expected[:, 0] = -expected.sum(axis=1)
        sign = np.sign((expected * part.by_points).sum(axis=(1, 2)))
        gap = np.abs(sign[:, None, None] * part.by_points - expected).max(axis=(1, 2))
        fits = gap < 1e-9 * np.abs(expected).max(axis=(1, 2))
    slopes = np.round(sign[:, None] * part.by_parameters, 9)
    columns = (column[fits].tolist() for column in (part.rows, sign, part.points, part.parameters, slopes))
    return [
        (row, side, points, tuple(pair for pair in zip(parameters, by_parameters, strict=True) if pair[1]))
        for row, side, points, parameters, by_parameters in zip(*columns, strict=True)
    ]


# Conditions from the design matrix alone: some rows determine the unknowns, and any other row is a sum of those.

_MOST_ROWS = 12  # a longer condition points at nothing
_FIGURES = (1, 4)  # further points: a triangle first, and then a wider figure
_MOST_IN_FIGURE = 100  # rows
_ZERO = 1e-9


class Exchange:
    """It works on the dense design matrix, with rows of unit length. Inside, rows are places in `order`."""

    def __init__(self, solution: Solution, order: np.ndarray) -> None:
        problem, normal = solution.problem, solution.cofactors.normal
        self._order, self._rank = order, problem.size - normal.nullity
        design = solution.at.design.toarray()[order] / normal.lever
        lengths = np.linalg.norm(design, axis=1)
        # The slight slope lets the order break ties between pivots, and not rounding.
        lengths = np.where(lengths > 0, lengths, 1.0) * np.linspace(1, 1.001, len(order))
        self._design, self._to_value = design / lengths[:, None], 1 / (lengths * problem.sigma[order])
        addresses = problem.snapshot.addresses[problem.rows[order]].tolist()
        self._points = [problem.snapshot.batches[batch].points[place].tolist() for batch, place, _ in addresses]
        self._rows_at: dict[int, list[int]] = defaultdict(list)
        self._neighbours: dict[int, Counter[int]] = defaultdict(Counter)
        for row, points in enumerate(self._points):
            for point in points:
                self._rows_at[point].append(row)
                self._neighbours[point].update(points)

    def conditions(self, is_open: np.ndarray) -> list[Condition]:
        """Short ones for as many as possible of the problem's rows in this mask."""
        is_open, found = is_open[self._order], []
        for row in range(len(is_open)):
            if is_open[row] and (terms := self._nearby(row)):
                found.append(terms)
                is_open[terms[0]] = False
        for terms in self._overall() if is_open.any() else ():
            if is_open[terms[0]].any():
                found.append(terms)
                is_open[terms[0]] = False
        return [self._condition(*terms) for terms in found]

    def _nearby(self, row: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The row as a sum of others within a small figure: its own points, and those best tied to all of them."""
        own = self._points[row]
        ties = Counter(self._neighbours[own[0]]) if own else Counter()
        for point in own[1:]:
            ties &= self._neighbours[point]
        further = [point for point, _ in ties.most_common() if point not in own]
        for count in sorted({min(count, len(further)) for count in _FIGURES}):
            figure = {*own, *further[:count]}
            around = {other for point in figure for other in self._rows_at[point]} - {row}
            others = np.array(sorted(other for other in around if figure.issuperset(self._points[other])), int)
            block = self._design[np.append(others[:_MOST_IN_FIGURE], row)]
            block = block[:, block.any(axis=0)].T
            if len(block) and len(others):
                basis, upper, pivots = scipy.linalg.qr(
                    block[:, :-1], mode="economic", pivoting=True, check_finite=False
                )
                rank = int((np.abs(upper.diagonal()) > 1e-6).sum())
                along = block[:, -1] @ basis[:, :rank]
                if np.abs(basis[:, :rank] @ along - block[:, -1]).max() < _ZERO:
                    factors = np.linalg.solve(upper[:rank, :rank], along)
                    if (is_term := np.abs(factors) > _ZERO).sum() < _MOST_ROWS:
                        return np.append(row, others[pivots[:rank][is_term]]), np.append(1.0, -factors[is_term])
        return None

    def _overall(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The short ones of one exchange over the whole network."""
        rank, pivots, sums = self._rank, np.arange(len(self._order)), np.zeros((0, len(self._order)))
        if rank:
            upper, pivots = scipy.linalg.qr(self._design.T, mode="r", pivoting=True)
            sums = scipy.linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
        return [
            (np.append(row, pivots[:rank][is_term]), np.append(1.0, -factors[is_term]))
            for row, factors, is_term in zip(pivots[rank:], sums.T, np.abs(sums.T) > _ZERO, strict=True)
            if is_term.sum() < _MOST_ROWS
        ]

    def _condition(self, rows: np.ndarray, factors: np.ndarray) -> Condition:
        points = dict.fromkeys(point for row in rows.tolist() for point in self._points[row])
        coefficients = factors * self._to_value[rows] / self._to_value[rows[0]]
        return Condition("general", list(points), self._order[rows].tolist(), coefficients.tolist())
