"""Huber's loss for correlated rows: each may be shifted, at a price in proportion to the shift."""

import numpy as np

_BOLD_ROUNDS = 12


def block_shifts(matrices: np.ndarray, residuals: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The (k, b) shifts s that minimise (u - s)ᵀ P (u - s)/2 + Σ bound·|s| in each of k blocks of b rows.

    Principal pivoting: every wrong guess of a shift's sign is changed at once, and if that has not settled it, only
    the first wrong one of each block, which is known to end.
    """
    shifts, signs = np.zeros_like(residuals), np.zeros_like(residuals)
    width = residuals.shape[1]
    pending = np.arange(len(residuals))
    for round_number in range(_BOLD_ROUNDS + 100 * width):
        matrix, sign, bound = matrices[pending], signs[pending], bounds[pending]
        psi = (matrix @ (residuals[pending] - shifts[pending])[:, :, None])[:, :, 0]
        wrong = np.where(sign == 0, np.abs(psi) > bound * (1 + 1e-9), sign * shifts[pending] < 0)
        if round_number >= _BOLD_ROUNDS:
            wrong &= np.cumsum(wrong, axis=1) == 1
        signs[pending] = np.where(wrong, np.where(sign == 0, np.sign(psi), 0), sign)
        pending = pending[wrong.any(axis=1)]
        if not len(pending):
            break
        shifts[pending] = _with_signs(matrices[pending], residuals[pending], bounds[pending], signs[pending])
    return shifts


def _with_signs(matrices: np.ndarray, residuals: np.ndarray, bounds: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The shifts that bring the psi of each row with a sign to its bound."""
    most = max(1, int((signs != 0).sum(axis=1).max()))
    chosen = np.argsort(signs == 0, axis=1, kind="stable")[:, :most]
    block = np.arange(len(signs))[:, None]
    active = signs[block, chosen] != 0
    excess = (matrices @ residuals[:, :, None])[:, :, 0] - signs * np.where(signs != 0, bounds, 0.0)
    system = matrices[block[:, :, None], chosen[:, :, None], chosen[:, None, :]]
    system = np.where(active[:, :, None] & active[:, None, :], system, np.eye(most))
    shifts = np.zeros_like(residuals)
    shifts[block, chosen] = np.linalg.solve(system, (excess[block, chosen] * active)[:, :, None])[:, :, 0]
    return shifts
