"""Dense tools for a few long vectors, such as a null space."""

import numpy as np


def singular_directions(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All k singular values of an (m, k) matrix, falling and filled up with zeros, and its (k, k) right vectors."""
    count = matrix.shape[1]
    square = np.zeros((count, count))
    square[: len(matrix)] = np.linalg.qr(matrix, mode="r") if matrix.size else 0.0
    _, values, directions = np.linalg.svd(square)
    return values, directions.T


def localised(motion: np.ndarray, free: np.ndarray) -> np.ndarray:
    """An (n,) motion plus whatever mix of the (n, k) free ones leaves most of the network at rest.

    That is the least sum of magnitudes; least squares would spread one point's motion over all the others.
    """
    rest = motion
    for sharpness in np.geomspace(1.0, 1e-9, 40) if free.size and motion.any() else ():
        root = (np.abs(rest) + sharpness * np.abs(motion).max()) ** -0.5
        rest = motion - free @ np.linalg.lstsq(free * root[:, None], motion * root, rcond=None)[0]
    return rest
