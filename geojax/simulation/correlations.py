"""Parts of R, the correlation matrix of the w, from the sparse factor and with no dense matrix of the network."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from geojax.network.records import Correlation
from geojax.solver.cofactors import Cofactors

NEIGHBOUR = 0.1 - 1e-6  # the |r| from which two rows are neighbours; rounding must not decide about 0.1 itself
# A w that is displaced by d alarms more often by about d² φ(c) c. With d up to c r and c = 3.29, rows with this sum of
# r² add 0.003 to the rate of an alarm, and fewer at a higher c.
_LEFT_OUT = 0.05
# Beyond this many rows, more is left out in proportion: one alarm more changes a verdict only where c is so high that
# there are few, and the bound then falls as 1/n. At four times, little but the neighbours remains.
_LARGE, _MOST_LEFT_OUT = 5000, 0.2
MOST_SURROUNDING = 1280  # rows

_REGION, _HALO = 1000, 3000  # rows that are searched for together, and among how many
_HUB = 400  # rows of one unknown, such as a common scale, from which they are not near each other for that
_PROBES = 32  # they estimate a sum of r² to a quarter of it
_PROBE_MARGIN = 1.5  # two of their standard errors
_BEYOND_HALO = 0.015  # of r²; a row with more is solved for in the whole network
_ROUNDING = 1e-9  # of r; inseparable rows are told by 1 - r² < 2e-6
_CHUNK_ENTRIES = 4_000_000


class Correlations:
    """Rows are the problem's, each counted in its own sigma. An unchecked row has zeros."""

    def __init__(self, cofactors: Cofactors) -> None:
        self._normal = cofactors.normal
        self.w_per_sigma = np.sqrt(cofactors.test_weight)
        self.count = len(self.w_per_sigma)
        self.left_out = min(_LEFT_OUT * max(1, self.count / _LARGE), _MOST_LEFT_OUT)
        self._per_w = np.divide(1.0, self.w_per_sigma, out=np.zeros(self.count), where=self.w_per_sigma > 0)

    def w(self, errors: np.ndarray) -> np.ndarray:
        """The (n, k) w of (n, k) errors. Residuals are adjusted less observed."""
        return self._normal.weighting.times(self._normal.fitted(errors)) * -self._per_w[:, None]

    def test_weights(self, rows: np.ndarray) -> np.ndarray:
        """These columns of P Qvv P. The second fit takes out the rounding error of the first."""
        normal = self._normal
        return normal.weighting.times(normal.fitted(normal.fitted(unit_errors(self.count, rows))))

    def columns(self, rows: np.ndarray) -> np.ndarray:
        """(n, len(rows)) of R."""
        return self.test_weights(rows) * self._per_w[:, None] * self._per_w[rows]

    def among(self, rows: np.ndarray) -> np.ndarray:
        """The block of R for these rows."""
        block, rounding = self._between(rows, rows)
        if rounding > _ROUNDING:
            block = np.hstack([self.columns(part)[rows] for part in chunks(rows, self.count)])
        diagonal = block.diagonal()
        scale = np.divide(1.0, np.sqrt(np.abs(diagonal)), out=np.zeros(len(rows)), where=diagonal > 0)
        return (block + block.T) * (scale / 2) * scale[:, None]

    def surroundings(self, rows: np.ndarray) -> sparse.csr_array:
        """(len(rows), n): of each row of R, its neighbours and the largest others, until `left_out` is the rest.

        A row that would need more has `MOST_SURROUNDING` entries.
        """
        distinct, back = np.unique(rows, return_inverse=True)
        found = [(distinct[:0], distinct[:0], np.zeros(0))]
        for region in self.regions(distinct[self.w_per_sigma[distinct] > 0]):
            found += self._surroundings_in(region)
        own, others, values = (np.concatenate(parts) for parts in zip(*found, strict=True))
        shape = (len(distinct), self.count)
        return sparse.csr_array((values, (np.searchsorted(distinct, own), others)), shape=shape)[back]

    def regions(self, rows: np.ndarray) -> list[np.ndarray]:
        """The rows in parts that hang together, by halving the order of a breadth-first search again and again."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        if len(rows) <= _REGION:
            return [rows] if len(rows) else []
        links = self._links[rows]
        links = links[:, np.unique(links.indices)]
        order = reverse_cuthill_mckee(sparse.block_array([[None, links], [links.T, None]], format="csr"), True)
        halves = np.array_split(rows[order[order < len(rows)]], 2)
        return [region for half in halves for region in self.regions(np.sort(half))]

    def _surroundings_in(self, region: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """First among the rows nearby. Random probes g show what that misses: the mean of (R g)ᵢ² is Σⱼ rᵢⱼ²."""
        if len(region) > _PROBES:
            halo, (probes, answers) = self._halo(region), self._probed
            block = self._between(region, halo)[0]
            beyond = ((answers[region] - block @ probes[halo]) ** 2).mean(axis=1)
            is_found = beyond <= _BEYOND_HALO
            yield _largest(
                region[is_found], halo, block[is_found], self.left_out - _PROBE_MARGIN * beyond[is_found, None]
            )
            region = region[~is_found]
        for part in chunks(region, self.count):
            yield _largest(part, np.arange(self.count), np.ascontiguousarray(self.columns(part).T), self.left_out)

    def _halo(self, region: np.ndarray) -> np.ndarray:
        """The region, and the rows that are fewest steps away from it."""
        is_in, front, size = np.zeros(self.count, bool), region, 0
        while len(front) and size < _HALO:
            front = front[: 2 * _HALO - size]
            is_in[front], size = True, size + len(front)
            reached = np.unique(self._links_back[np.unique(self._links[front].indices)].indices)
            front = reached[~is_in[reached]]
        return np.flatnonzero(is_in)

    def _between(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, float]:
        """R[first, second], from P - P A Qxx AᵀP with Qxx of their own unknowns; and about its rounding error."""
        left, right = self._weighted_design[first], self._weighted_design[second]
        columns = np.union1d(left.indices, right.indices)
        left, right = left[:, columns], right[:, columns]
        inverse = self._normal.factor.inverse_among(columns)
        block = np.ascontiguousarray((right @ np.ascontiguousarray((-left @ inverse).T)).T)
        for sign, motions in self._corrections:
            own = motions[columns]
            own = own[:, np.unique(own.indices)].toarray()
            block += sign * (left @ own) @ (right @ own).T
        weights = self._weights[first][:, second].tocoo()
        block[weights.row, weights.col] += weights.data
        return block, float(np.finfo(float).eps * (abs(left) @ np.sqrt(inverse.diagonal())).max(initial=0) ** 2)

    @cached_property
    def _weights(self) -> sparse.csr_array:
        """P, with its rows and columns divided by `w_per_sigma`."""
        scale = sparse.diags_array(self._per_w)
        return sparse.csr_array(scale @ self._weight_matrix() @ scale)

    @cached_property
    def _weighted_design(self) -> sparse.csr_array:
        """P A, with its rows divided likewise."""
        return sparse.csr_array(sparse.diags_array(self._per_w) @ self._weight_matrix() @ self._normal.at.design)

    def _weight_matrix(self) -> sparse.csr_array:
        weighting = self._normal.weighting
        return block_diagonal(weighting.weights, list(weighting.blocks), weighting.matrices)

    @cached_property
    def _corrections(self) -> list[tuple[float, sparse.csr_array]]:
        """Y and Z of Qxx = Q0 + Y Yᵀ - Z Zᵀ, the weak modes and what constraints take, with their signs in R."""
        normal, found = self._normal, []
        if weak := [modes for modes in normal.modes if modes.weak.size]:
            columns = np.concatenate([modes.columns for modes in weak])
            placed = sparse.eye_array(normal.problem.size, format="csc")[:, columns]
            found.append((-1.0, sparse.csr_array(placed @ sparse.block_diag([modes.weak for modes in weak]))))
        if normal.constraints is not None:
            found.append((1.0, sparse.csr_array(normal.constraints.loss_of_freedom())))
        return found

    @cached_property
    def _links(self) -> sparse.csr_array:
        """(n, unknowns): those of each row that lead to rows nearby."""
        links = sparse.csr_array(self._normal.at.design != 0)
        return links[:, np.flatnonzero(np.bincount(links.indices, minlength=links.shape[1]) <= _HUB)]

    @cached_property
    def _links_back(self) -> sparse.csr_array:
        return sparse.csr_array(self._links.T)

    @cached_property
    def _probed(self) -> tuple[np.ndarray, np.ndarray]:
        """(n, probes) random signs g, and R g."""
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (self.count, _PROBES))
        return probes, -self.w(probes * self._per_w[:, None])


def _largest(
    rows: np.ndarray, others: np.ndarray, block: np.ndarray, spare: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries to keep of R[rows, others], as (row, other, r). `spare` is the sum of r² that may be dropped."""
    squares = np.square(block, dtype=np.float32)
    rising = np.sort(squares, axis=1)
    first_kept = (rising.cumsum(axis=1) > spare).argmax(axis=1)
    is_kept = squares >= np.minimum(rising[np.arange(len(rows)), first_kept], 0.999 * NEIGHBOUR**2)[:, None]
    for at in np.flatnonzero(is_kept.sum(axis=1) > MOST_SURROUNDING):
        is_kept[at, np.argsort(np.where(others == rows[at], -2, -squares[at]), kind="stable")[MOST_SURROUNDING:]] = 0
    own, other = np.nonzero(is_kept)
    return rows[own], others[other], block[own, other]


def block_diagonal(diagonal: np.ndarray, blocks: list[Correlation], matrices: list[np.ndarray]) -> sparse.csr_array:
    """The (n, n) matrix with a (k, b, b) stack in the rows of each stack of blocks, and this diagonal elsewhere."""
    alone = np.ones(len(diagonal), bool)
    for block in blocks:
        alone[block.rows] = False
    matrix = sparse.csr_array(sparse.diags_array(diagonal * alone))
    for block, values in zip(blocks, matrices, strict=True):
        rows, columns = np.broadcast_arrays(block.rows[:, :, None], block.rows[:, None, :])
        matrix += sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=matrix.shape)
    return matrix


def chunks(rows: np.ndarray, height: int) -> list[np.ndarray]:
    """The rows in parts, so that a matrix of this height with a column for each stays small."""
    width = max(1, _CHUNK_ENTRIES // height)
    return [rows[start : start + width] for start in range(0, len(rows), width)]


def unit_errors(count: int, rows: np.ndarray) -> np.ndarray:
    """(count, len(rows)): an error of one sigma in each of these rows."""
    units = np.zeros((count, len(rows)))
    units[rows, np.arange(len(rows))] = 1.0
    return units
