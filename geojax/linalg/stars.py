"""The factor, its solves and its inverse at all leaves of a star at once; see `fronts.py` for the words."""

import numpy as np

from geojax.linalg.fronts import Star


def eliminate(star: Star, storage: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Turn the panels into columns of L, and take their update off the border. Returns the mask of held columns."""
    panels, width = star.panels(storage), star.width
    limits = limits.reshape(-1, width).T
    held = np.zeros(limits.shape, bool)
    for j in range(width):
        column = panels[j:, j]
        for earlier in range(j):
            column -= panels[j:, earlier] * panels[j, earlier]
        if not (np.isfinite(column[0]) | (limits[j] == np.inf)).all():
            raise FloatingPointError("the normal matrix is not finite")
        held[j] = lost = ~(column[0] > limits[j])
        if lost.any():
            panels[j, :j, lost], column[:, lost], column[0, lost] = 0, 0, 1
        column /= np.sqrt(column[0])
    below = panels[width:].reshape(len(star.border), -1)
    storage[star.among] -= below @ below.T  # an index that is repeated counts once
    return held.T.ravel()


def forward(star: Star, storage: np.ndarray, x: np.ndarray) -> None:
    """The star's part of solving L y = x, in place, for x of shape (n, k)."""
    panels, own = star.panels(storage), star.own(x).copy()
    for j in range(star.width):
        for earlier in range(j):
            own[:, j] -= panels[j, earlier] * own[:, earlier]
        own[:, j] /= panels[j, j]
    x[star.border] -= panels[star.width :].reshape(len(star.border), -1) @ own.reshape(len(own), -1).T
    star.own(x)[:] = own


def forward_units(star: Star, storage: np.ndarray, ranks: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, ...]:
    """`forward` for the unit vectors of k of its columns: the (k, k) yᵀy of its own rows, and the border's new x."""
    leaf, column = np.divmod(ranks - star.columns.start, star.width)
    panels = star.panels(storage)[:, :, leaf]
    own = np.linalg.inv(panels[: star.width].transpose(2, 0, 1))[np.arange(len(leaf)), :, column]
    own[held.reshape(-1, star.width)[leaf]] = 0.0
    return own @ own.T * (leaf[:, None] == leaf), -np.einsum("bwk,kw->bk", panels[star.width :], own)


def backward(star: Star, storage: np.ndarray, x: np.ndarray) -> None:
    """The star's part of solving Lᵀ y = x, likewise."""
    panels = star.panels(storage)
    own = (-x[star.border].T @ panels[star.width :].reshape(len(star.border), -1)).reshape(x.shape[1], star.width, -1)
    own += star.own(x)
    for j in reversed(range(star.width)):
        for later in range(j + 1, star.width):
            own[:, j] -= panels[later, j] * own[:, later]
        own[:, j] /= panels[j, j]
    star.own(x)[:] = own


def invert(star: Star, factor: np.ndarray, inverse: np.ndarray, held: np.ndarray) -> None:
    """Takahashi's recurrence, column by column, into a storage that has the border's entries of the `inverse`."""
    lower, width = star.panels(factor), star.width
    shared = inverse[star.among]
    found, is_kept = star.panels(inverse), ~held.reshape(-1, width).T
    for j in reversed(range(width)):
        ratios, column = lower[:, j] / lower[j, j], found[:, j]
        column[width:] = -shared @ ratios[width:]
        for later in range(j + 1, width):
            column[width:] -= found[width:, later] * ratios[later]
            column[later] = found[j, later] = -(found[j + 1 :, later] * ratios[j + 1 :]).sum(axis=0)
        column[j] = is_kept[j] / lower[j, j] ** 2 - (column[j + 1 :] * ratios[j + 1 :]).sum(axis=0)
