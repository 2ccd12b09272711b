"""The shapes of an unknown. Each owns its *entries* in the state, what a function receives of them, and its update."""

import itertools
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from geojax.errors import InputError
from geojax.geodesy.rotations import composed, increment_of, matrix_of

_NOT_ORTHOGONAL = 2e-3  # of RᵀR - I; a matrix that is printed with three decimals passes
_LONGEST_SHORT = 24  # entries; a sensor's model has fewer, and more are the coefficients of a series or a spline
_SMALL_STEP = 1e-3  # radians; adding it misses by its square, and an iteration's last step is far smaller


@dataclass(frozen=True)
class Shape:
    """A scalar, and the base of the others."""

    size: int = 1

    is_additive = True  # whether a step is simply added to the entries

    @property
    def is_long(self) -> bool:
        """Whether work that grows with the square of its size, for each observation, must be avoided."""
        return self.size > _LONGEST_SHORT

    def names(self, name: str) -> list[str]:
        """Those of the entries of the unknown with this name."""
        return [name]

    def received(self, entries: Any) -> Any:
        """What a function receives of (..., size) entries. It is traceable."""
        return entries[..., 0]

    def entries_of(self, given: Any) -> np.ndarray:
        """The (size,) entries of one value as a user writes it, or the (m, size) entries of m."""
        return _numbers(given)[..., None]

    def moved(self, entries: Any, step: Any, xp: Any) -> Any:
        """(..., size) entries after a step, in `numpy` or `jax.numpy`. To first order it is their sum."""
        return entries + step


@dataclass(frozen=True)
class VectorShape(Shape):
    """`Vector[size]`."""

    def __str__(self) -> str:
        return f"a vector of {self.size}"

    def names(self, name: str) -> list[str]:
        return [f"{name}[{index}]" for index in range(self.size)]

    def received(self, entries: Any) -> Any:
        return entries

    def entries_of(self, given: Any) -> np.ndarray:
        array = _numbers(given)
        if array.ndim > 2 or array.shape[-1:] != (self.size,):
            raise InputError(f"it has shape {array.shape}, not ({self.size},) or (m, {self.size})")
        return array


@dataclass(frozen=True)
class RotationShape(VectorShape):
    """`Rotation`. Its entries are a rotation vector, which is regular up to a full turn and is kept within half of one.

    Derivatives and sigmas are by those entries, so they belong to the values that are reported. A step in them stands
    for a local increment, and is applied as one: the iteration is Gauss-Newton on the manifold.
    """

    size: int = 3

    is_additive = False

    def __str__(self) -> str:
        return "a rotation"

    def received(self, entries: Any) -> Any:
        return matrix_of(entries, jnp)

    def entries_of(self, given: Any) -> np.ndarray:
        array = _numbers(given.as_rotvec() if hasattr(given, "as_rotvec") else given)
        if array.ndim > 3 or array.shape[-1:] != (3,) or (array.ndim == 3 and array.shape[1] != 3):
            raise InputError(f"it has shape {array.shape}, but a rotation is a 3 x 3 matrix or a rotation vector")
        if array.shape[-2:] != (3, 3):
            return array
        if np.abs(array.mT @ array - np.eye(3)).max(initial=0) > _NOT_ORTHOGONAL or (np.linalg.det(array) < 0).any():
            raise InputError(
                "it is no rotation matrix, which is orthogonal and does not mirror. "
                "If these are three rotation vectors, give them as a SciPy Rotation"
            )
        from scipy.spatial.transform import Rotation

        return Rotation.from_matrix(array).as_rotvec()

    def moved(self, entries: Any, step: Any, xp: Any) -> Any:
        # A small step is added, so that the last one cannot flip a half turn's sign under its finished covariance.
        is_small = abs(step).max(axis=-1, keepdims=True) < _SMALL_STEP
        return xp.where(is_small, entries + step, composed(increment_of(entries, step, xp), entries, xp))

    def attitudes(self) -> np.ndarray:
        """(24, 3): those of a cube, the identity first. Every attitude is within 63° of one."""
        signed = itertools.product(itertools.permutations(np.eye(3)), itertools.product((1, -1), repeat=3))
        matrices = np.array([np.array(rows) * signs for rows, signs in signed])
        return self.entries_of(matrices[np.linalg.det(matrices) > 0])


SCALAR, ROTATION = Shape(), RotationShape()


def _numbers(given: Any) -> np.ndarray:
    if hasattr(given, "as_rotvec") or (isinstance(given, list | tuple) and given and hasattr(given[0], "as_rotvec")):
        if not isinstance(given, list | tuple):
            raise InputError("it is a rotation, and no vector")
        given = [each.as_matrix() if hasattr(each, "as_matrix") else each for each in given]
    try:
        array = np.asarray(given)
        array = array.astype(float) if array.dtype.kind in "biufO" else np.array(np.nan)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError("it is not an array of finite numbers")
    return array
