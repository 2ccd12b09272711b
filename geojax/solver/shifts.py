"""Huber's loss for correlated rows: each may be shifted, at a price in proportion to the shift.

In each of k blocks of b rows, the shifts s minimise (u - s)ᵀ P (u - s)/2 + Σ bound·|s|. There ψ = P (u - s) is within
its bounds, and at its bound where a row is shifted. The shifts' signs are found by principal pivoting. Matrices are
(k, b, b) and all else is (k, b). The traced back end has its own loop around the same steps; `xp` is the array module.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from geojax.solver.weighting import Array

_BOLD_ROUNDS = 12


def block_shifts(matrices: np.ndarray, residuals: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The shifts. Only the blocks that are not yet settled are worked on, and only their shifted rows."""
    shifts, signs = np.zeros_like(residuals), np.zeros_like(residuals)
    pending = np.arange(len(residuals))
    for round_number in range(most_rounds(residuals.shape[1])):
        rest, before = residuals[pending] - shifts[pending], signs[pending]
        signs[pending] = pivoted(matrices[pending], rest, bounds[pending], shifts[pending], before, round_number, np)
        pending = pending[(signs[pending] != before).any(axis=1)]
        if not len(pending):
            break
        sign, block = signs[pending], np.arange(len(pending))[:, None]
        chosen = np.argsort(sign == 0, axis=1, kind="stable")[:, : max(1, (sign != 0).sum(axis=1).max())]
        excess = excess_of(matrices[pending], residuals[pending], bounds[pending], sign, np)[block, chosen]
        system = matrices[pending[:, None, None], chosen[:, :, None], chosen[:, None, :]]
        shifts[pending] = 0.0
        shifts[pending[:, None], chosen] = removing(excess, system, sign[block, chosen] != 0, np.linalg.solve, np)
    return shifts


def most_rounds(width: int) -> int:
    """Far more than blocks of this width take."""
    return _BOLD_ROUNDS + 100 * width


def pivoted(matrices: Array, rest: Array, bounds: Array, shifts: Array, signs: Array, count: Array, xp: Any) -> Array:
    """The next guess of the signs after `count` rounds, where `rest` is u - s.

    Every wrong sign is changed at once. If that has not settled it, only the first of each block, which is known to
    end (Murty's rule).
    """
    psi = (matrices @ rest[:, :, None])[:, :, 0]
    wrong = xp.where(signs == 0, abs(psi) > bounds * (1 + 1e-9), signs * shifts < 0)
    wrong &= (count < _BOLD_ROUNDS) | (xp.cumsum(wrong, axis=1) == 1)
    return xp.where(wrong, xp.where(signs == 0, xp.sign(psi), 0.0), signs)


def excess_of(matrices: Array, residuals: Array, bounds: Array, signs: Array, xp: Any) -> Array:
    """How far Pu is beyond its bound, in the rows that have a sign."""
    return (matrices @ residuals[:, :, None])[:, :, 0] - signs * xp.where(signs != 0, bounds, 0.0)


def removing(excess: Array, matrices: Array, is_shifted: Array, solve: Callable, xp: Any) -> Array:
    """The shifts of the masked rows that remove their excess."""
    system = xp.where(is_shifted[:, :, None] & is_shifted[:, None, :], matrices, xp.eye(excess.shape[1]))
    return xp.where(is_shifted, solve(system, (excess * is_shifted)[:, :, None])[:, :, 0], 0.0)
