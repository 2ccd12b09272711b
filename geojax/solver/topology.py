"""Which parts of a network hang together."""

import weakref
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse

from geojax.geodesy.frame import EAST, UP
from geojax.linalg.pattern import Pattern
from geojax.solver.problem import Problem

_SMALL = 100  # points


def members_by_label(labels: np.ndarray) -> Iterator[np.ndarray]:
    """For each label that occurs, in rising order, the positions that have it."""
    order = np.argsort(labels, kind="stable")
    return iter(np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else ())


class Topology:
    """Labels of a problem's slots.

    Attributes:
        piece: for each coordinate's slot, the piece that can shift, turn or scale as a whole. Fixed points tie pieces
            together. A shared scale does not, but the parameters of observations of single points do.
    """

    def __init__(self, problem: Problem) -> None:
        self._touched, self._fixed, self._unknowns = problem.touched, problem.fixed, problem.unknowns
        self._element_columns = problem.elements.columns
        self._layout = layout = problem.layout
        slots = np.arange(layout.size)
        self._vertex = np.where(layout.is_coordinate(slots), layout.site_of(slots), slots)
        links = []
        for part in problem.parts:
            kind = part.batch.kind
            own = part.slots.T[: part.slots.shape[1] - len(kind.parameters)] if len(kind.points) > 1 else part.slots.T
            ends = self._vertex.take(own)
            if len(kind.points) <= 1:
                ends = np.where(~layout.is_coordinate(own) & problem.fixed[own], ends[:1], ends)
            links.append(ends[np.r_[True, (ends[1:] != ends[:-1]).any(axis=1)]].T)
        self._labels = component_labels(len(slots), links)
        self.piece = self._labels[self._vertex[: layout.coordinate_count]]

    @cached_property
    def cluster(self) -> np.ndarray:
        """For each column, a label. Clusters share no piece, no unknown and no correlation."""
        own = self._labels[self._vertex[self._unknowns]]
        links = []
        for columns in self._element_columns:
            columns = columns[(columns >= 0).any(axis=1)]
            if columns.size:
                links.append(own[np.where(columns >= 0, columns, columns.max(axis=1, keepdims=True))])
        return np.unique(component_labels(len(self._vertex), links)[own], return_inverse=True)[1]

    def fixed_slots(self, piece: int) -> np.ndarray:
        """The fixed coordinates of the piece with this label."""
        return self._fixed_by_piece.get(piece, np.zeros(0, int))

    @cached_property
    def _fixed_by_piece(self) -> dict[int, np.ndarray]:
        fixed = np.flatnonzero((self._fixed & self._touched)[: self._layout.coordinate_count])
        return {self.piece[fixed[members[0]]]: fixed[members] for members in members_by_label(self.piece[fixed])}

    def anchors(self, state: np.ndarray) -> np.ndarray:
        """A mask of the columns of a few far-apart points in each piece that may be free.

        A large piece's rotation has such long levers that rounding error passes for a pivot, and on the curved earth a
        shift has a true one. With these columns held and examined apart, neither pivot arises.
        """
        held = np.zeros(self._layout.size, bool)
        coordinates, touched, fixed, piece, is_held = map(
            self._layout.coordinates, (state, self._touched, self._fixed, self.piece, held)
        )
        points = np.flatnonzero(touched[:, EAST])
        labels = piece[points, EAST]
        points = points[np.bincount(labels, minlength=1)[labels] > 2]
        for members in members_by_label(piece[points, EAST]):
            own = points[members]
            in_space = touched[own, UP] & (piece[own, UP] == piece[own, EAST])
            if fixed[own, EAST].sum() >= 2 and (not in_space.any() or fixed[own[in_space], UP].sum() >= 3):
                continue
            position = coordinates[own, 0] + 1j * coordinates[own, 1]
            first = np.abs(position - position.mean()).argmax()
            second = np.abs(position - position[first]).argmax()
            aside = np.abs(((position - position[first]) * np.conj(position[second] - position[first])).imag).argmax()
            is_held[own[[first, second]], :UP] = True
            is_held[own[[first, second, aside]], UP] = in_space[[first, second, aside]]
        return held[self._unknowns]


_known: "weakref.WeakKeyDictionary[Pattern, Topology]" = weakref.WeakKeyDictionary()


def topology_of(problem: Problem) -> Topology:
    """The problem's topology, computed once for all problems of one structure."""
    if problem.pattern not in _known:
        _known[problem.pattern] = Topology(problem)
    return _known[problem.pattern]


def may_need_anchors(problem: Problem) -> bool:
    """False for a small network with fixed control, which is spared the import of SciPy's graph routines."""
    layout = problem.layout
    touched, fixed = layout.coordinates(problem.touched), layout.coordinates(problem.fixed & problem.touched)
    if touched[:, EAST].sum() <= 2:  # no piece of so few gets any
        return False
    lacks_heights = touched[:, UP].any() and not fixed[:, UP].any()
    return layout.point_count >= _SMALL or (touched[:, EAST].any() and (fixed[:, EAST].sum() < 2 or lacks_heights))


def component_labels(count: int, links: list[np.ndarray]) -> np.ndarray:
    """Labels of `count` vertices, of which those in one row of a link array are connected."""
    from scipy.sparse.csgraph import connected_components

    first = np.concatenate([np.zeros(0, int), *(np.repeat(ends[:, 0], ends.shape[1] - 1) for ends in links)])
    second = np.concatenate([np.zeros(0, int), *(ends[:, 1:].ravel() for ends in links)])
    graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
