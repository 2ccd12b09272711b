"""The shape of the Cholesky factor: a tree of dense fronts, and where each entry is stored.

Columns are numbered here by their *rank*, their place in the order of elimination. A front owns a range of columns.
Its *border* is the later rows in which those columns have entries. Its *panel* is a row-major array of shape
(width + border, width), of which the lower triangle counts; all panels lie one after the other in one flat array.
LAPACK sees a panel's transpose, an upper triangle in column-major order, and so works on it with no copy.

A *star* is many narrow fronts, its *leaves*, that have no children and share one border, as the points of a cloud do
with its figure, or the targets of a bundle block with some cameras. The stars come first. Their panels are interleaved,
so that all leaves are worked on at once: this is the Schur complement that bundle adjustments reduce their points by.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from geojax.linalg.ordering import (
    amalgamate,
    are_leaves,
    elimination_tree,
    fill_reducing_order,
    node_graph,
    star_of_leaves,
    without_loops,
)

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Up to this many columns, one dense front is quicker than any analysis.
_DENSE_SIZE = 150
# Adjacent rows are copied several times sooner than rows by their numbers, which pays for up to so many calls.
_MOST_BLOCKS = 6
# Up to this many pairs of a front and a row, a table of all stays in the cache, and is quicker than a search.
_MOST_KEYS = 1 << 18


class Front(NamedTuple):
    """Columns that are eliminated together as one dense block.

    A *run* is columns of its border that are also adjacent in its parent. The lower triangle of its (border, border)
    matrix lies in one of two `places` of the parent: 0 is the parent's own such matrix, and 1 its panel. It goes there
    in `blocks`, a run by a run, or else in `strips`, a run by all rows from the diagonal down. Both are plain tuples of
    numbers: a hundred thousand slices would keep the garbage collector busy for a tenth of an adjustment.
    """

    columns: slice
    width: int
    border: np.ndarray
    stored: slice
    parent: int  # -1 for a root
    blocks: list[tuple[int, ...]]  # place; first row, first column, height and width; row and column in the place
    strips: list[tuple[int, int, int, np.ndarray, int]]  # place; first column and width; rows and column in the place

    def panel(self, storage: np.ndarray) -> np.ndarray:
        return storage[self.stored].reshape(-1, self.width)

    def add_to_parent(self, own: np.ndarray, places: Sequence[np.ndarray]) -> None:
        """The multifrontal method's extend-add of a (border, border) matrix."""
        for place, top, left, height, width, row, column in self.blocks:
            target = places[place][row : row + height, column : column + width]
            target += own[top : top + height, left : left + width]
        for place, left, width, rows, column in self.strips:
            places[place][rows, column : column + width] += own[left:, left : left + width]

    def take_from_parent(self, own: np.ndarray, places: Sequence[np.ndarray]) -> None:
        """The reverse: fill the lower triangle of a (border, border) matrix."""
        for place, top, left, height, width, row, column in self.blocks:
            own[top : top + height, left : left + width] = places[place][row : row + height, column : column + width]
        for place, left, width, rows, column in self.strips:
            own[left:, left : left + width] = places[place][rows, column : column + width]


class Star(NamedTuple):
    """Leaves that lie one after the other."""

    columns: slice
    width: int
    border: np.ndarray
    stored: slice
    among: np.ndarray  # (border, border) where the entries between its border's rows are stored

    def panels(self, storage: np.ndarray) -> np.ndarray:
        """A (width + border, width, leaves) view."""
        return storage[self.stored].reshape(self.width + len(self.border), self.width, -1)

    def own(self, x: np.ndarray) -> np.ndarray:
        """A (k, width, leaves) view of its rows of an (n, k) array."""
        return x[self.columns].reshape(-1, self.width, x.shape[1]).T


class FrontTree:
    """The fronts of a matrix, children before parents. The leaves of its `stars` are not among its `fronts`.

    `order[rank]` is a column and `rank[column]` its rank, with `rank[-1] = -1`. The flat array of panels has
    `storage_size` entries, of which the first is a spare one for skipped columns.
    """

    def __init__(self, nodes: np.ndarray, elements: Sequence[np.ndarray]):
        self.size = size = len(nodes)
        if size <= _DENSE_SIZE:
            self.order = np.argsort(nodes, kind="stable")
            widths = np.full(min(size, 1), size)
            parents = np.full(len(widths), -1)
            owners = borders = leaf_counts = np.zeros(0, int)
        else:
            self.order, widths, parents, owners, borders, leaf_counts = _analyse(nodes, elements)
        self.rank = np.full(size + 1, -1)
        self.rank[self.order] = np.arange(size)

        count, star_count = len(widths), len(leaf_counts)
        leaves = np.append(leaf_counts, np.ones(count - star_count, int))  # a front is stored as a star of one leaf
        strides = widths * leaves
        starts, border_starts = _starts(strides), np.searchsorted(owners, np.arange(count + 1))
        offsets = 1 + _starts(strides * (widths + np.diff(border_starts)))
        self.storage_size = int(offsets[-1])

        # Tables for `locate`, by rank. The last entry of each serves rank -1 and leads to the spare entry.
        owner, ranks = np.repeat(np.arange(count), strides), np.arange(size)
        leaf, column = np.divmod(ranks - starts[owner], widths[owner])
        self._stride = np.append(strides[owner], 0)
        self._stop = np.append(ranks - column + widths[owner], size)
        self._origin = np.append(offsets[owner] + column * leaves[owner] + leaf - (ranks - column) * strides[owner], 0)
        self._key = owner * size
        self._border_keys = np.append(owners * size + borders, count * size)
        self._border_rows = np.arange(len(owners)) - border_starts[owners]
        self._found = None
        if count * size <= _MOST_KEYS:
            self._found = np.zeros(count * size + 1, int)
            self._found[self._border_keys] = np.arange(len(self._border_keys))

        shapes = [
            (slice(*columns), width, borders[slice(*border)], slice(*stored))
            for columns, width, border, stored in zip(
                _ranges(starts), widths.tolist(), _ranges(border_starts), _ranges(offsets), strict=True
            )
        ]
        self.stars = [
            Star(columns, width, border, stored, self.locate(border[:, None], border))
            for columns, width, border, stored in shapes[:star_count]
        ]
        skipped, starts, widths = border_starts[star_count], starts[star_count:], widths[star_count:]
        owners, borders = owners[skipped:] - star_count, borders[skipped:]
        first_above = starts[parents[owners]]
        places = self._packed_rows(borders, first_above) - first_above
        pieces = _blocks_and_strips(places, widths[parents[owners]], owners, border_starts[star_count:] - skipped)
        self.fronts = [
            Front(*shape, parent, *own)
            for shape, parent, own in zip(shapes[star_count:], parents.tolist(), pieces, strict=True)
        ]

    def locate(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where the entries between two arrays of ranks are stored; 0, the spare entry, where either is -1."""
        rows, columns = np.maximum(first, second).ravel(), np.minimum(first, second)
        flat = columns.ravel()
        return (self._origin[flat] + self._packed_rows(rows, flat) * self._stride[flat]).reshape(columns.shape)

    def _packed_rows(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The ranks that `rows` would have if the border of each column's front came right after the front."""
        stops = self._stop[columns]
        outside = np.flatnonzero(rows >= stops)
        keys = self._key[columns[outside]] + rows[outside]
        found = np.searchsorted(self._border_keys, keys) if self._found is None else self._found[keys]
        missing = outside[self._border_keys[found] != keys]
        if len(missing):
            row, column = self.order[rows[missing[0]]], self.order[columns[missing[0]]]
            raise LookupError(f"the entry ({row}, {column}) is not on the pattern of the factor")
        packed = rows.copy()
        packed[outside] = stops[outside] + self._border_rows[found]
        return packed


def _starts(lengths: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(lengths))


def _ranges(starts: np.ndarray) -> list[tuple[int, int]]:
    return list(zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True))


def _analyse(nodes: np.ndarray, elements: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """What `_fronts` gives, with the stars before those fronts; and how many leaves each star has.

    The parents are those of the fronts alone, and count from the first of them.
    """
    _, node_of_column, widths = np.unique(nodes, return_inverse=True, return_counts=True)
    graph = node_graph(node_of_column, len(widths), elements)
    if not (is_leaf := are_leaves(graph, widths)).any():
        return *_fronts(graph, node_of_column, widths), np.zeros(0, int)

    leaves, rest, of_leaf = np.flatnonzero(is_leaf), np.flatnonzero(~is_leaf), is_leaf[node_of_column]
    neighbours, others = graph[leaves][:, rest], np.flatnonzero(~of_leaf)
    node_of_other = np.searchsorted(rest, node_of_column[others])
    # Eliminating a leaf joins its neighbours with each other.
    joined = without_loops(graph[rest][:, rest] + neighbours.T.tocsr() @ neighbours)
    order, front_widths, parents, owners, borders = _fronts(joined, node_of_other, widths[rest])

    # The front of a leaf's first neighbour has all its other neighbours too, so a star of such leaves adds no fill.
    node_of_rank, rank = node_of_other[order], np.empty(len(rest), int)
    rank[node_of_rank] = np.arange(len(order))
    first = np.minimum.reduceat(rank[neighbours.indices], neighbours.indptr[:-1])
    star = star_of_leaves(widths[leaves], np.searchsorted(np.cumsum(front_widths), first, side="right"), first)
    leaf_counts, star_widths = np.bincount(star), np.zeros(star.max() + 1, int)
    star_widths[star] = widths[leaves]
    members = type(graph)((np.ones(len(star), bool), np.argsort(star, kind="stable"), _starts(leaf_counts)))
    shared = (members @ neighbours)[:, node_of_rank]
    shared.sort_indices()

    place = np.zeros(len(widths), int)
    place[leaves] = star * len(widths) + leaves
    columns = np.flatnonzero(of_leaf)
    columns = columns[np.argsort(place[node_of_column[columns]], kind="stable")]
    owners = np.append(np.repeat(np.arange(len(leaf_counts)), np.diff(shared.indptr)), owners + len(leaf_counts))
    borders = np.append(shared.indices, borders) + len(columns)
    return (
        np.append(columns, others[order]),
        np.append(star_widths, front_widths),
        parents,
        owners,
        borders,
        leaf_counts,
    )


def _fronts(graph: "csr_array", node_of_column: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, ...]:
    """The order of the columns, each front's width and parent, and the sorted pairs (front, rank in its border)."""
    count = len(widths)
    order = fill_reducing_order(graph)
    place = np.argsort(order)
    rows = graph[order]
    earlier, later = np.repeat(np.arange(count), np.diff(rows.indptr)), place[rows.indices]
    forward = earlier < later
    earlier, later, widths = earlier[forward], later[forward], widths[order]

    node_parents, heights = elimination_tree(earlier, later, count)
    front = amalgamate(node_parents, heights, widths)
    front_above = np.append(front, -1)[node_parents]
    leaving = front_above != front
    parents = np.full(front.max() + 1, -1)
    parents[front[leaving]] = front_above[leaving]

    # Number the nodes once more, front by front.
    order = np.argsort(front, kind="stable")
    final = np.argsort(order)
    front, widths = front[order], widths[order]
    owners, border_nodes = _borders(front[final[earlier]], final[later], front, parents)

    repeats = widths[border_nodes]
    shifts = _starts(widths)[border_nodes] - _starts(repeats)[:-1]
    borders = np.repeat(shifts, repeats) + np.arange(repeats.sum())
    columns = np.argsort(final[place[node_of_column]], kind="stable")
    return columns, np.bincount(front, widths).astype(int), parents, np.repeat(owners, repeats), borders


def _borders(
    owners: np.ndarray, nodes: np.ndarray, front: np.ndarray, parents: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted pairs (front, node in its border), from the pairs (front, neighbouring node) of the matrix.

    A border holds the later neighbours of its front, and what the children's borders hold beyond the front.
    """
    count = len(front)
    depths = np.zeros(len(parents) + 1, int)
    for child in reversed(range(len(parents))):
        depths[child] = depths[parents[child]] + 1
    beyond = front[nodes] != owners
    owners, nodes = owners[beyond], nodes[beyond]
    by_depth = np.argsort(-depths[owners], kind="stable")
    levels = np.split((owners * count + nodes)[by_depth], np.cumsum(np.bincount(depths[owners])[::-1])[:-1])
    found, carried = [], np.zeros(0, int)
    for level in levels:
        keys = np.sort(np.concatenate([level, carried]))
        found.append(keys[np.diff(keys, prepend=-1) > 0])
        owners, nodes = np.divmod(found[-1], count)
        carried = (parents[owners] * count + nodes)[front[nodes] != parents[owners]]
    return np.divmod(np.sort(np.concatenate(found)), count)


def _blocks_and_strips(
    places: np.ndarray, widths: np.ndarray, owners: np.ndarray, border_starts: np.ndarray
) -> list[tuple[list, list]]:
    """Those of each front, from the row that each entry of its border has in the parent, and that parent's width."""
    breaks = (np.diff(places, prepend=-1) != 1) | (places == widths) | (np.diff(owners, prepend=-1) != 0)
    firsts = np.flatnonzero(breaks)  # of the runs
    owner, length, in_panel = owners[firsts], np.diff(firsts, append=len(places)), (places < widths)[firsts].astype(int)
    left, offset = firsts - border_starts[owner], np.where(in_panel, 0, widths[firsts])
    column, from_here = places[firsts] - offset, np.searchsorted(owner, owner, side="right") - np.arange(len(firsts))

    counts = np.where(from_here > _MOST_BLOCKS, 0, from_here)
    across = np.repeat(np.arange(len(firsts)), counts)
    down = across + np.arange(len(across)) - _starts(counts)[across]
    row = places[firsts[down]] - offset[across]
    table = in_panel[across], left[down], left[across], length[down], length[across], row, column[across]
    blocks = list(zip(*(own.tolist() for own in table), strict=True))

    long, rows = np.flatnonzero(counts == 0), (places - widths, places)
    listed = in_panel, left, length, firsts, border_starts[owner + 1], column
    strips = [
        (place, start, width, rows[place][first:end], target)
        for place, start, width, first, end, target in zip(*(own[long].tolist() for own in listed), strict=True)
    ]
    of_blocks, of_strips = (_ranges(np.searchsorted(firsts[runs], border_starts)) for runs in (across, long))
    return [(blocks[slice(*one)], strips[slice(*other)]) for one, other in zip(of_blocks, of_strips, strict=True)]
