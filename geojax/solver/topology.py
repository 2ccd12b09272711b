"""Which parts of a network hang together.

A *site* is a point's plane position or its height, which are fixed or free as a whole. Site 2p is the plane position
of point p, and site 2p + 1 its height.
"""

import weakref
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse

from geojax.linalg.pattern import Pattern
from geojax.solver.problem import Problem

_SMALLEST_ANCHORED_PIECE = 100  # sites


def site_of(slots: np.ndarray) -> np.ndarray:
    """The sites of coordinates' slots."""
    return 2 * (slots // 3) + (slots % 3 == 2)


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
        self._coordinate_count = count = 3 * problem.point_count
        slots = np.arange(len(problem.fixed))
        self._vertex = np.where(slots < count, site_of(slots), slots)
        links = []
        for part in problem.parts:
            kind = part.batch.kind
            ends = self._vertex[part.slots]
            if len(kind.points) > 1:
                ends = ends[:, : ends.shape[1] - len(kind.parameters)]
            else:
                ends = np.where((part.slots >= count) & problem.fixed[part.slots], ends[:, :1], ends)
            links.append(ends[:, np.r_[True, (ends[:, 1:] != ends[:, :-1]).any(axis=0)]])
        self._labels = _components(len(slots), links)
        self.piece = self._labels[self._vertex[:count]]

    @cached_property
    def cluster(self) -> np.ndarray:
        """For each column, a label. Clusters share no piece, no unknown and no correlation."""
        own = self._labels[self._vertex[self._unknowns]]
        links = []
        for columns in self._element_columns:
            columns = columns[(columns >= 0).any(axis=1)]
            if columns.size:
                links.append(own[np.where(columns >= 0, columns, columns.max(axis=1, keepdims=True))])
        return np.unique(_components(len(self._vertex), links)[own], return_inverse=True)[1]

    def anchors(self, state: np.ndarray) -> np.ndarray:
        """A mask of the columns of a few far-apart points in each large piece that may be free.

        A large piece's rotation has such long levers that rounding error passes for a pivot. With these columns held
        and examined apart, that pivot never arises.
        """
        held = np.zeros(len(self._fixed), bool)
        plane = 3 * np.flatnonzero(self._touched[: self._coordinate_count : 3])
        large = np.bincount(self.piece[plane], minlength=1)[self.piece[plane]] >= _SMALLEST_ANCHORED_PIECE
        for members in members_by_label(self.piece[plane[large]]):
            east = plane[large][members]
            in_space = self._touched[east + 2] & (self.piece[east + 2] == self.piece[east])
            if self._fixed[east].sum() >= 2 and (not in_space.any() or self._fixed[east + 2][in_space].sum() >= 3):
                continue
            position = state[east] + 1j * state[east + 1]
            first = np.abs(position - position.mean()).argmax()
            second = np.abs(position - position[first]).argmax()
            aside = np.abs(((position - position[first]) * np.conj(position[second] - position[first])).imag).argmax()
            held[east[[first, second], None] + np.arange(2)] = True
            held[east[[first, second, aside]] + 2] = in_space[[first, second, aside]]
        return held[self._unknowns]


_known: "weakref.WeakKeyDictionary[Pattern, Topology]" = weakref.WeakKeyDictionary()


def topology_of(problem: Problem) -> Topology:
    """The problem's topology, computed once for all problems of one structure."""
    if problem.pattern not in _known:
        _known[problem.pattern] = Topology(problem)
    return _known[problem.pattern]


def may_need_anchors(problem: Problem) -> bool:
    """Whether any piece can be large enough for `Topology.anchors`."""
    return problem.point_count >= _SMALLEST_ANCHORED_PIECE


def _components(count: int, links: list[np.ndarray]) -> np.ndarray:
    """Labels of `count` vertices, of which those in one row of a link array are connected."""
    from scipy.sparse.csgraph import connected_components

    first = np.concatenate([np.zeros(0, int), *(np.repeat(ends[:, 0], ends.shape[1] - 1) for ends in links)])
    second = np.concatenate([np.zeros(0, int), *(ends[:, 1:].ravel() for ends in links)])
    graph = scipy.sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
