"""Multifrontal Cholesky factorisation that holds singular columns at zero and goes on."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dgemm, dgemv, dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from geojax.linalg import stars
from geojax.linalg.pattern import Pattern
from geojax.linalg.threads import one_thread

# A singular block up to this wide is factorised column by column; a wider one is halved.
_NARROW = 48


@dataclass(frozen=True, eq=False)
class Factor:
    """L of `N = L L^T`, where N lacks the rows and columns `held` (sorted indices).

    `storage` has the panels of `pattern.tree`. A held column is stored as a unit column.
    """

    pattern: Pattern
    storage: np.ndarray
    held: np.ndarray

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """x of `N x = rhs` for `rhs` of shape (n,) or (n, k); x is 0 at the held columns."""
        tree = self.pattern.tree
        rhs = np.asarray(rhs, float)
        if rhs.ndim not in (1, 2) or len(rhs) != tree.size:
            raise ValueError(f"the right-hand side must have shape ({tree.size},) or ({tree.size}, k), not {rhs.shape}")
        x = rhs.take(tree.order, axis=0)
        if x.size:
            held = tree.rank[self.held]
            x[held] = 0
            with one_thread():
                for star in tree.stars:
                    stars.forward(star, self.storage, x.reshape(tree.size, -1))
                if x.size == tree.size:
                    self._solve_vector(x.reshape(-1), held)
                else:
                    self._solve_matrix(x, held)
                for star in tree.stars:
                    stars.backward(star, self.storage, x.reshape(tree.size, -1))
        return x.take(tree.rank[:-1], axis=0)

    def inverse_among(self, columns: np.ndarray) -> np.ndarray:
        """The block of N⁻¹ at these distinct columns: XᵀX, with X = L⁻¹ times their unit vectors.

        X has entries only in the fronts between the columns and the root, so no other front is visited.
        """
        tree, count = self.pattern.tree, len(columns)
        entrances = np.arange(tree.size)  # the rank at which a column's way through the fronts begins
        for star in tree.stars:
            entrances[star.columns] = star.border[0]
        order = np.argsort(entrances[tree.rank[columns]])
        ranks = tree.rank[columns][order]
        reached: dict[int, slice] = {}  # for each front, which of the sorted columns reach it
        homes = np.searchsorted([front.columns.stop for front in tree.fronts], entrances[ranks], side="right")
        for index, first, size in zip(*np.unique(homes, return_index=True, return_counts=True), strict=True):
            while index >= 0:
                reached[index] = slice(reached[index].start if index in reached else first, first + size)
                index = tree.fronts[index].parent
        place, height = np.zeros(tree.size, int), 0
        for index in sorted(reached):
            front = tree.fronts[index]
            place[front.columns], height = height + np.arange(front.width), height + front.width
        x, block, is_held = np.zeros((height, count)), np.zeros((count, count)), np.zeros(tree.size, bool)
        in_front = np.flatnonzero(entrances[ranks] == ranks)
        x[place[ranks[in_front]], in_front], is_held[tree.rank[self.held]] = 1.0, True
        with one_thread():
            for star in tree.stars if len(in_front) < count else ():
                if len(own := np.flatnonzero((star.columns.start <= ranks) & (ranks < star.columns.stop))):
                    among, passed_on = stars.forward_units(star, self.storage, ranks[own], is_held[star.columns])
                    block[np.ix_(own, own)], x[np.ix_(place[star.border], own)] = among, passed_on
            for index, span in sorted(reached.items()):
                front = tree.fronts[index]
                panel = front.panel(self.storage)
                own = dtrsm(1.0, panel[: front.width].T, x[place[front.columns], span].T, side=1, overwrite_b=1).T
                own[is_held[front.columns]] = 0
                x[place[front.border], span] -= panel[front.width :] @ own
                block[span, span] += own.T @ own
        back = np.argsort(order)
        return block[back][:, back]

    def _solve_vector(self, x: np.ndarray, held: np.ndarray) -> None:
        steps = []
        for front in self.pattern.tree.fronts:
            panel = front.panel(self.storage)
            own, diagonal, below = x[front.columns], panel[: front.width].T, panel[front.width :].T
            dtrsv(diagonal, own, trans=1, overwrite_x=1)
            if below.size:
                x[front.border] -= dgemv(1.0, below, own, trans=1)
            steps.append((own, diagonal, below, front.border))
        x[held] = 0
        for own, diagonal, below, border in reversed(steps):
            if below.size:
                dgemv(-1.0, below, x[border], 1.0, own, overwrite_y=1)
            dtrsv(diagonal, own, overwrite_x=1)

    def _solve_matrix(self, x: np.ndarray, held: np.ndarray) -> None:
        steps = []
        for front in self.pattern.tree.fronts:
            panel = front.panel(self.storage)
            own, diagonal, below = x[front.columns].T, panel[: front.width].T, panel[front.width :].T
            if own.any():  # Unit vectors reach only the fronts on their way to the root.
                dtrsm(1.0, diagonal, own, side=1, overwrite_b=1)
                if below.size:
                    x[front.border] = dgemm(-1.0, own, below, 1.0, x[front.border].T, overwrite_c=1).T
            steps.append((own, diagonal, below, front.border))
        x[held] = 0
        for own, diagonal, below, border in reversed(steps):
            if below.size:
                dgemm(-1.0, x[border].T, below, 1.0, own, trans_b=1, overwrite_c=1)
            dtrsm(1.0, diagonal, own, side=1, trans_a=1, overwrite_b=1)


def factorize(
    pattern: Pattern, values: np.ndarray, floor: np.ndarray, hold: np.ndarray, diagonal: np.ndarray | None = None
) -> Factor:
    """Factorise the matrix that `pattern.assemble` gave as `values`, plus an (n,) `diagonal`.

    Column j is held, as if its unknown were fixed at 0, if `hold[j]` or if its pivot (the diagonal of the Schur
    complement, before the root) is at most `floor[j]` or 0. Both have shape (n,). A singular matrix is no error.

    Raises:
        FloatingPointError: a pivot is not finite. Holding it would pass off a NaN as a rank defect.
    """
    tree = pattern.tree
    limits = np.where(hold, np.inf, np.maximum(floor, 0.0))[tree.order]
    held = np.zeros(tree.size, bool)
    storage = np.zeros(tree.storage_size)
    updates: dict[int, np.ndarray] = {}
    with one_thread(), np.errstate(invalid="ignore", over="ignore"):
        np.add.at(storage, pattern.positions, values)
        if diagonal is not None:
            storage[tree.locate(tree.rank[:-1], tree.rank[:-1])] += diagonal
        for star in tree.stars:
            held[star.columns] = stars.eliminate(star, storage, limits[star.columns])
        for index, front in enumerate(tree.fronts):
            panel = front.panel(storage)
            lost = _eliminate(panel, limits[front.columns])
            if lost is not None:
                held[front.columns] = lost
            if front.parent < 0:
                continue
            update = updates.pop(index, None)
            below = panel[front.width :].T
            if update is None:
                update = dsyrk(-1.0, below, trans=1).T
            else:
                dsyrk(-1.0, below, 1.0, update.T, trans=1, overwrite_c=1)
            parent = tree.fronts[front.parent]
            if front.parent not in updates:
                updates[front.parent] = np.zeros((len(parent.border),) * 2)
            front.add_to_parent(update, (updates[front.parent], parent.panel(storage)))
    return Factor(pattern, storage, np.sort(tree.order[held]))


def _eliminate(panel: np.ndarray, limits: np.ndarray) -> np.ndarray | None:
    """Turn a panel into its columns of L, in place. Returns the mask of held columns, or None if there are none."""
    width = len(limits)
    diagonal, below = panel[:width], panel[width:]
    upper, failed = dpotrf(diagonal.T, clean=0)
    pivots = upper.diagonal() ** 2
    if not failed and ((pivots > limits) & (pivots < np.inf)).all():
        diagonal[:] = upper.T
        held = None
    else:
        held = _eliminate_by_columns(diagonal, limits) if width <= _NARROW else _eliminate_by_halves(diagonal, limits)
        # With its row cleared as well, a held column is cut off from the rest of the front.
        diagonal[held] = 0
        diagonal[held, held] = 1
        below[:, held] = 0
    if below.size:
        dtrsm(1.0, diagonal.T, below.T, trans_a=1, overwrite_b=1)
    return held


def _eliminate_by_halves(block: np.ndarray, limits: np.ndarray) -> np.ndarray:
    half = len(limits) // 2
    held = np.zeros(len(limits), bool)
    left = block[:, :half].copy()
    if (lost := _eliminate(left, limits[:half])) is not None:
        held[:half] = lost
    right = dsyrk(-1.0, left[half:].T, 1.0, block[half:, half:].T, trans=1).T
    if (lost := _eliminate(right, limits[half:])) is not None:
        held[half:] = lost
    block[:, :half], block[half:, half:] = left, right
    return held


def _eliminate_by_columns(block: np.ndarray, limits: np.ndarray) -> np.ndarray:
    held = np.zeros(len(limits), bool)
    for j, limit in enumerate(limits.tolist()):
        if limit < np.inf:
            column = block[j:, j] - block[j:, :j] @ block[j, :j]
            pivot = float(column[0])
            if not -np.inf < pivot < np.inf:
                raise FloatingPointError("the normal matrix is not finite")
            if pivot > limit:
                block[j:, j] = column / pivot**0.5
                continue
        held[j] = True
        block[j:, j] = 0
    return held
