"""Correlation functions of a distance and a correlation length, and the matrices that they give."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from geojax.errors import InputError, listing

Correlation = Callable[..., Any]

_ROUNDING = 1e-10  # per point: an eigenvalue this far below zero is still zero


def triangular(distance: Any, length: Any) -> Any:
    """max(0, 1 − t/a) with a = length. It is positive definite on a line only."""
    return jnp.maximum(0, 1 - distance / length)


def sinc(distance: Any, length: Any) -> Any:
    """sin(ct)/(ct) with c = 1/length."""
    return jnp.sinc(distance / (jnp.pi * length))


def gaussian(distance: Any, length: Any) -> Any:
    """exp(−b²t²) with b = 1/length."""
    return jnp.exp(-((distance / length) ** 2))


CORRELATIONS: dict[str, Correlation] = {"gaussian": gaussian, "sinc": sinc, "triangular": triangular}


def name_of(function: Callable[..., Any]) -> str:
    """What reports and messages call a user's function."""
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)


def correlation_function(choice: str | Correlation) -> Correlation:
    """The built-in function of this name, or the user's own once it has passed a trial."""
    if not callable(choice):
        if choice not in CORRELATIONS:
            raise InputError(f"{choice!r} is not a correlation function; use {listing(CORRELATIONS)}, or your own")
        return CORRELATIONS[choice]
    try:
        at_zero = float(jax.jit(choice)(0.0, 1.0))
    except Exception as error:
        raise InputError(
            f"the correlation function {name_of(choice)} must take (distance, length), use jax.numpy and return one "
            f"number: {str(error).partition(chr(10))[0]}"
        ) from error
    if abs(at_zero - 1) > 1e-9:  # NaN passes: sin(t)/t is welcome as it stands
        raise InputError(f"the correlation function {name_of(choice)} must be 1 at distance 0, not {at_zero:g}")
    return choice


def shape_parameters(function: Correlation) -> dict[str, float]:
    """The defaults of the arguments after the length. Keyword-only ones are constants, and are left out."""
    further = list(inspect.signature(function).parameters.values())[2:]
    defaults = {each.name: each.default for each in further if each.kind is each.POSITIONAL_OR_KEYWORD}
    for name, default in defaults.items():
        if name in ("signal_sigma", "noise_sigma", "length") or not (isinstance(default, int | float) and default > 0):
            raise InputError(
                f"the argument {name} of {name_of(function)} would be fitted, so it needs a name of its own and a "
                "positive default; to hold it, make it keyword-only"
            )
    return {name: float(default) for name, default in defaults.items()}


def distances_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Shape (len(first), len(second)). Differences come first, so that national coordinates lose nothing."""
    return np.sqrt(sum(np.subtract.outer(a, b) ** 2 for a, b in zip(first.T, second.T, strict=True)))


@eqx.filter_jit
def _evaluated(function: Correlation, distances: Any, length: Any, shape: dict[str, Any]) -> jax.Array:
    # Many functions, or their derivatives, are 0/0 at distance 0.
    apart = distances > 0
    values = jnp.vectorize(lambda distance: function(distance, length, **shape))(jnp.where(apart, distances, length))
    return jnp.where(apart, values, 1.0)


def correlations_at(function: Correlation, distances: Any, parameters: Mapping[str, Any]) -> jax.Array:
    """The function at an array of distances. It can be differentiated by the parameters."""
    arrays = {name: np.asarray(each) if isinstance(each, float) else each for name, each in parameters.items()}
    shape = {name: each for name, each in arrays.items() if name not in ("signal_sigma", "noise_sigma", "length")}
    return _evaluated(function, distances, arrays["length"], shape)


def definite_factor(correlations: np.ndarray, function: Correlation, length: float) -> np.ndarray:
    """The Cholesky factor of the correlations, lifted just clear of rounding. Noise would hide a failure."""
    if not np.isfinite(correlations).all():
        raise InputError(f"the correlation function {name_of(function)} is not finite at all of the points' distances")
    try:
        lifted = correlations + _ROUNDING * len(correlations) * np.eye(len(correlations))
        return scipy.linalg.cholesky(lifted, lower=True, overwrite_a=True)
    except np.linalg.LinAlgError:
        raise not_definite(function, length, "these points") from None


def not_definite(function: Correlation, length: float, points: str) -> InputError:
    """The error for a function that would give some combination of the signals a negative variance."""
    return InputError(
        f"the correlation function {name_of(function)} with length {length:.6g} is not positive definite for {points}, "
        "so variances would be negative; use gaussian or sinc, which hold in up to three dimensions"
    )
