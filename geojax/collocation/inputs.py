"""Checks what the user hands to a collocation."""

import numpy as np
from numpy.typing import ArrayLike

from geojax.errors import InputError, counted


def finite_array(name: str, given: ArrayLike) -> np.ndarray:
    """A float64 copy."""
    try:
        array: np.ndarray = np.array(np.ma.filled(np.ma.asarray(given, float), np.nan))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in rows of equal length") from None
    if not np.isfinite(array).all():
        where = f"{name}{np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else name
        raise InputError(f"{where} is missing or not finite; give a number, or leave the point out")
    return array


def checked_points(given: ArrayLike, dimensions: int | None = None) -> np.ndarray:
    """Shape (n, dimensions). A flat array is points on a line, or else one point."""
    points = finite_array("points", given)
    if np.asarray(given).dtype in (np.float16, np.float32):
        raise InputError("float32 resolves national coordinates to half a metre; give the points as float64")
    if points.ndim < 2:
        points = points.reshape(-1, 1) if dimensions in (None, 1) else points.reshape(1, -1)
    if points.ndim != 2 or points.shape[1] not in ((dimensions,) if dimensions else (1, 2, 3)):
        wanted = counted(dimensions, "coordinate") if dimensions else "1 to 3 coordinates"
        raise InputError(f"points must have one row of {wanted} for each point, not the shape {np.shape(given)}")
    return points


def noise_covariance(sigma: ArrayLike | None, covariance: ArrayLike | None, count: int) -> np.ndarray:
    """Cnn; the unit matrix if neither is given."""
    if covariance is None:
        sigmas = finite_array("sigma", 1.0 if sigma is None else sigma)
        if sigmas.shape not in ((), (count,)) or (sigmas < 0).any():
            raise InputError(f"sigma must be one number or {count} of them, and not negative")
        return np.diag(np.broadcast_to(sigmas**2, count))
    if sigma is not None:
        raise InputError("give the noise as sigma or as covariance, not both")
    matrix = finite_array("covariance", covariance)
    if matrix.shape != (count, count):
        raise InputError(f"the noise's covariance must have the shape ({count}, {count}), not {matrix.shape}")
    rounding = 1e-9 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > rounding or np.linalg.eigvalsh(matrix)[0] < -rounding:
        raise InputError("the noise's covariance must be symmetric and have no negative eigenvalue")
    return (matrix + matrix.T) / 2


def positive(name: str, given: float) -> float:
    """One number above zero."""
    number = finite_array(name, given)
    if number.ndim or number <= 0:
        raise InputError(f"{name} must be a positive number, not {given}; leave it out to have it fitted")
    return float(number)
