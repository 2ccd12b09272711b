"""The test of one observation when the scale of the sigmas is not known."""

import numpy as np


def studentised(w: np.ndarray, squares: float, dof: int) -> np.ndarray:
    """Each w over the sigma0 of all other rows: Student's t with f - 1 degrees of freedom. `squares` is vᵀPv."""
    if dof < 2:
        return np.full(len(w), np.nan)
    # Error-free values leave only rounding, whose pattern must not count as evidence.
    return w / np.sqrt(np.maximum(squares - w**2, 1e-12 * max(squares, dof)) / (dof - 1))
