"""The order of elimination: nested dissection of the node graph, cut into dense fronts.

Minimum degree alone would keep the factor as sparse. But it eats a traverse from its ends, so that no pivot is small,
and the solver would miss the weak bending in which the normal equations lose their digits.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A front costs about as much in calls as this many entries cost in arithmetic, so it may carry as many zeros.
_FREE_ZEROS = 2500
_FREE_SHARE = 0.05
# A part with no more levels than this is left to minimum degree: its bending costs at most 40⁴, or seven digits.
_SHORT_DEPTH = 40
# A star costs a few calls for each column of a leaf, and saves those of a front for every few dozen leaves.
_FEWEST_LEAVES, _WIDEST_LEAF = 200, 8
# A hub has so many times its leaf's neighbours that any ordering would take the leaf first, and enough for a star.
_HUB_RATIO, _HUB_DEGREE = 5, 50


def node_graph(node_of_column: np.ndarray, count: int, elements: Sequence[np.ndarray]) -> "csr_array":
    """The symmetric graph of `count` nodes in which two are joined if an element touches both. It has no loops."""
    from scipy.sparse import csr_array

    node_or_none = np.append(node_of_column, -1).astype(np.int32)
    graph = csr_array((count, count), dtype=bool)
    for columns in (own for own in elements if own.size):
        nodes = node_or_none.take(columns.T)
        nodes = nodes[np.r_[True, (nodes[1:] != nodes[:-1]).any(axis=1)]].T  # a point's columns are one node
        keep = nodes >= 0
        starts = np.append(0, np.cumsum(keep.sum(axis=1))).astype(np.int32)
        touches = csr_array((np.ones(starts[-1], bool), nodes[keep], starts), shape=(len(nodes), count))
        graph = graph + touches.T.tocsr() @ touches
    return without_loops(graph)


def without_loops(graph: "csr_array") -> "csr_array":
    """The same graph, changed in place, with sorted neighbours."""
    graph.data[graph.indices == np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))] = False
    graph.eliminate_zeros()
    graph.sort_indices()
    return graph


def _is_dense(graph: "csr_array") -> np.ndarray:
    """A node joined to much of the graph would be in every separator, and it slows both orderings down."""
    return np.diff(graph.indptr) > 10 * np.sqrt(graph.shape[0])


def are_leaves(graph: "csr_array", widths: np.ndarray) -> np.ndarray:
    """A mask of the narrow nodes that meet only hubs, if there are many. No two of them meet."""
    degrees = np.diff(graph.indptr)
    linked, least = np.flatnonzero(degrees), np.zeros(len(degrees), int)
    least[linked] = np.minimum.reduceat(degrees[graph.indices], graph.indptr[linked])
    is_leaf = (least > np.maximum(_HUB_RATIO * degrees, _HUB_DEGREE)) & (widths <= _WIDEST_LEAF)
    return is_leaf & (is_leaf.sum() >= _FEWEST_LEAVES)


def star_of_leaves(widths: np.ndarray, fronts: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Each leaf's star, from its width, and the front and the rank of its first neighbour.

    A star's leaves have one width and one front. It ends with the neighbour that gives it enough of them, since more
    would mostly lengthen its border.
    """
    order = np.lexsort((firsts, widths))
    is_forced = (np.diff(widths[order], prepend=-1) != 0) | (np.diff(fronts[order], prepend=-1) != 0)
    begins, last = np.zeros(len(order), bool), 0
    for leaf in np.flatnonzero(is_forced | (np.diff(firsts[order], prepend=-1) != 0)).tolist():
        if is_forced[leaf] or leaf - last >= _FEWEST_LEAVES:
            begins[leaf], last = True, leaf
    star = np.empty(len(order), int)
    star[order] = np.cumsum(begins) - 1
    return star


def fill_reducing_order(graph: "csr_array") -> np.ndarray:
    """The nodes in an order that keeps the factor sparse."""
    dense = _is_dense(graph)
    linked = ~dense & (graph @ ~dense)
    core = np.flatnonzero(linked)
    if len(core):
        inner = graph if linked.all() else graph[core][:, core]
        try:
            core = core[_by_metis(inner)]
        except ImportError:  # pymetis has no wheels for some platforms, which pyproject.toml leaves without it
            core = core[_by_level_structures(inner)]
    return np.concatenate([np.flatnonzero(~dense & ~linked), core, np.flatnonzero(dense)])


def _by_metis(graph: "csr_array") -> np.ndarray:
    import pymetis

    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
    return np.asarray(pymetis.nested_dissection(adjacency)[0])


def _by_level_structures(graph: "csr_array") -> np.ndarray:
    """George and Liu's automatic nested dissection (1978), of all parts at once, and minimum degree in short parts."""
    count = graph.shape[0]
    cut_in_round, nodes, rounds = np.full(count, count), np.arange(count), 0
    while len(nodes):
        is_long, separates = _separators(graph[nodes][:, nodes])
        cut_in_round[nodes[separates]] = rounds
        nodes, rounds = nodes[is_long & ~separates], rounds + 1
    order = _minimum_degree(graph)
    return order[np.argsort(-cut_in_round[order], kind="stable")]


def _separators(graph: "csr_array") -> tuple[np.ndarray, np.ndarray]:
    """Which nodes lie in a long connected part, and which of those cut it: the narrowest level of its middle third.

    A node's level is its number of edges from a far end of its part.
    """
    from scipy.sparse.csgraph import connected_components, dijkstra

    graph = _for_compiled_code(graph)
    part = connected_components(graph, connection="strong")[1]
    firsts = np.append(0, np.cumsum(np.bincount(part))[:-1])
    level = np.zeros(len(part), int)
    for _ in range(2):  # the farthest from any node is a far end
        ends = np.lexsort((-level, part))[firsts]
        level = dijkstra(graph, indices=ends, min_only=True, unweighted=True).astype(int)
    depth = level[np.lexsort((-level, part))[firsts]][part]
    is_long = depth > _SHORT_DEPTH
    # A node with no neighbour in the next level, such as a polar point, separates nothing.
    starts = np.repeat(np.arange(len(part)), np.diff(graph.indptr))
    leads_on = np.bincount(starts[level[graph.indices] > level[starts]], minlength=len(part)) > 0
    off_centre = np.abs(2 * level - depth)
    candidates = np.flatnonzero(is_long & leads_on & (3 * off_centre <= depth))
    key = firsts[part] + level  # one for each level of each part
    width = np.bincount(key[candidates], minlength=len(part))[key]
    ranked = candidates[np.lexsort((off_centre[candidates], width[candidates], part[candidates]))]
    best = ranked[np.unique(part[ranked], return_index=True)[1]]
    return is_long, leads_on & np.isin(key, key[best])


def _for_compiled_code(matrix: "csr_array") -> "csr_array":
    """With the float64 values and 32-bit indices that SciPy's graph routines and SuperLU take."""
    indices = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    return type(matrix)((matrix.data.astype(float), *indices), matrix.shape)


def _minimum_degree(graph: "csr_array") -> np.ndarray:
    """Liu's multiple minimum degree ordering (1985), from SuperLU.

    SciPy gives it only along with a factor. An incomplete one that drops all but a dominant diagonal costs little.
    """
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import spilu

    matrix = _for_compiled_code(graph + diags_array(np.diff(graph.indptr) + 1.0)).T
    options = {"SymmetricMode": True, "DiagPivotThresh": 0.0}
    factor = spilu(matrix, drop_tol=1.0, fill_factor=1, permc_spec="MMD_AT_PLUS_A", options=options)
    return np.argsort(factor.perm_c)


def elimination_tree(earlier: np.ndarray, later: np.ndarray, count: int) -> tuple[list[int], list[int]]:
    """Each node's parent (`count` for a root), and how many nodes lie below it in its column of the factor.

    Nodes are numbered in the order of elimination, and the edges `earlier < later` are sorted by `earlier`.
    """
    starts = np.searchsorted(earlier, np.arange(count + 1)).tolist()
    neighbours = later.tolist()
    parents, heights = [count] * count, [0] * count
    inherited: dict[int, set[int]] = {}
    for node in range(count):
        below = inherited.pop(node, None) or set()
        below.discard(node)
        below.update(neighbours[starts[node] : starts[node + 1]])
        if below:
            parents[node] = parent = node + 1 if node + 1 in below else min(below)  # along a separator, with no search
            heights[node] = len(below)
            siblings = inherited.setdefault(parent, below)
            if siblings is not below:
                siblings |= below
    return parents, heights


def amalgamate(parents: list[int], heights: list[int], widths: np.ndarray) -> np.ndarray:
    """The front of each node, numbered so that a front comes before its parent.

    A front joins its parent's, or else a sibling's, while the zeros that this stores stay few. Joining siblings
    keeps the leaves of a star, and unconnected nodes, from costing one front each.
    """
    count = len(parents)
    width = widths.tolist()
    below = [*(np.array(heights) * widths.mean()).tolist(), 0.0]
    # Upper bounds of the rows that a child can reach; the roots reach none.
    reach = [*(np.array(below[:-1]) + widths).tolist(), 0.0]
    filled = (widths * ((widths + 1) / 2 + below[:-1])).tolist()
    joined = list(range(count))
    open_sibling = [-1] * (count + 1)

    def join(front: int, host: int, rows: float) -> bool:
        columns, nonzeros = width[front] + width[host], filled[front] + filled[host]
        if columns * ((columns + 1) / 2 + rows) - nonzeros > _FREE_ZEROS + _FREE_SHARE * nonzeros:
            return False
        joined[front], width[host], filled[host] = host, columns, nonzeros
        return True

    for node, parent in enumerate(parents):
        if parent == count or not join(node, parent, below[parent]):
            if open_sibling[parent] >= 0:
                join(open_sibling[parent], node, reach[parent])
            open_sibling[parent] = node

    top = np.array(joined)
    while not np.array_equal(top, higher := top[top]):
        top = higher
    return (np.cumsum(top == np.arange(count)) - 1)[top]
