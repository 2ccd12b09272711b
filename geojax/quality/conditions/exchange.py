"""Conditions from the design matrix alone: some rows determine the unknowns, and any other row is a sum of those."""

from collections import Counter, defaultdict

import numpy as np
import scipy.linalg

from geojax.quality.conditions.gradients import Condition
from geojax.solver.gauss_newton import Solution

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
