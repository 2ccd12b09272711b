"""Rotations in space, as *rotation vectors*: the axis times the angle in radians, by the right-hand rule.

`xp` is `numpy` or `jax.numpy`, and leading axes are batches. See Solà, Deray and Atchuthan (2018), "A micro Lie theory
for state estimation in robotics", for Exp, Log and the left Jacobian J.
"""

from typing import Any

_SERIES = 1e-3  # of the angle's square; below it four terms are exact to rounding, and have derivatives at 0


def matrix_of(vector: Any, xp: Any) -> Any:
    """Exp, through the quaternion: the (..., 3, 3) matrices of (..., 3) rotation vectors."""
    cosine, sine_ratio = _half_angle(vector, xp)
    w, (x, y, z) = cosine[..., 0], xp.moveaxis(sine_ratio * vector, -1, 0)
    # Entry by entry, since XLA is slow with products of such small matrices.
    halves = (
        *(0.5 - y * y - z * z, x * y - w * z, x * z + w * y),
        *(x * y + w * z, 0.5 - x * x - z * z, y * z - w * x),
        *(x * z - w * y, y * z + w * x, 0.5 - x * x - y * y),
    )
    return 2 * xp.stack(halves, axis=-1).reshape(*w.shape, 3, 3)


def increment_of(vector: Any, change: Any, xp: Any) -> Any:
    """J times a change of the rotation vector: the small rotation δ with Exp(vector + change) ≈ Exp(δ) Exp(vector)."""
    cosine, sine_ratio = _half_angle(vector, xp)
    once, square = xp.cross(vector, change), xp.maximum(_dot(vector, vector), 1e-30)
    return change + 2 * sine_ratio**2 * once + (1 - 2 * sine_ratio * cosine) / square * xp.cross(vector, once)


def composed(second: Any, first: Any, xp: Any) -> Any:
    """Log(Exp(second) Exp(first)), of at most half a turn, by the product of their quaternions."""
    (scalar_2, ratio_2), (scalar_1, ratio_1) = _half_angle(second, xp), _half_angle(first, xp)
    axis_2, axis_1 = ratio_2 * second, ratio_1 * first
    scalar = scalar_2 * scalar_1 - _dot(axis_2, axis_1)
    axis = scalar_2 * axis_1 + scalar_1 * axis_2 + xp.cross(axis_2, axis_1)
    sine = xp.maximum(xp.sqrt(_dot(axis, axis)), 1e-150)
    return xp.where(scalar < 0, -2.0, 2.0) * xp.arctan2(sine, abs(scalar)) / sine * axis


def _half_angle(vector: Any, xp: Any) -> tuple[Any, Any]:
    """cos(θ/2) and sin(θ/2)/θ, each (..., 1), where θ is the vector's length."""
    square = _dot(vector, vector)
    is_small = square < _SERIES
    angle = xp.sqrt(xp.where(is_small, 1.0, square))
    return (
        xp.where(is_small, 1 - square / 8 + square**2 / 384 - square**3 / 46080, xp.cos(angle / 2)),
        xp.where(is_small, 1 / 2 - square / 48 + square**2 / 3840 - square**3 / 645120, xp.sin(angle / 2) / angle),
    )


def _dot(first: Any, second: Any) -> Any:
    return (first * second).sum(axis=-1, keepdims=True)
