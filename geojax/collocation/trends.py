"""The trend F(point, x), and its fit by generalised least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from geojax.collocation.correlations import name_of
from geojax.errors import InputError, NoSolutionError, counted, listing

TRENDS = ("none", "constant", "linear")
_MOST_STEPS = 200
_SINGULAR = 1e-11


@dataclass(frozen=True)
class Trend:
    name: str
    parameter_names: tuple[str, ...]
    start: np.ndarray
    linearised: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # (points, x) to values and design
    origin: np.ndarray | None = None  # where a linear trend equals its offset


class TrendFit(NamedTuple):
    parameters: np.ndarray
    root: np.ndarray  # Qxx = root rootᵀ
    basis: np.ndarray  # orthonormal columns: the whitened design times root
    residuals: np.ndarray  # l − F(x)
    whitened: np.ndarray


def trend_for(choice: str | Callable[..., Any], start: ArrayLike | None, points: np.ndarray) -> Trend:
    """The built-in trend of this name, or the user's function of (point, x)."""
    if callable(choice):
        return _own_trend(choice, start, points)
    if choice not in TRENDS:
        raise InputError(f"{choice!r} is not a trend; use {listing(TRENDS)}, or a function of (point, x)")
    if start is not None:
        raise InputError(f"the trend {choice!r} needs no start; leave it out")
    origin, slopes = points.mean(axis=0), [f"slope_{axis + 1}" for axis in range(points.shape[1])]
    names = {"none": (), "constant": ("offset",), "linear": ("offset", *slopes)}[choice]

    def linearised(at: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design = np.column_stack([np.ones(len(at)), at - origin])[:, : len(names)]
        return design @ x, design

    return Trend(choice, names, np.zeros(len(names)), linearised, origin if choice == "linear" else None)


@eqx.filter_jit
def _values_and_design(function: Callable[..., Any], points: Any, x: Any) -> tuple[jax.Array, jax.Array]:
    def scalar(point: Any, x: Any) -> Any:
        return jnp.reshape(function(point, x), ())

    return jax.vmap(scalar, (0, None))(points, x), jax.vmap(jax.jacfwd(scalar, 1), (0, None))(points, x)


def _own_trend(function: Callable[..., Any], start: ArrayLike | None, points: np.ndarray) -> Trend:
    name, first = name_of(function), np.atleast_1d(np.asarray(np.nan if start is None else start, float))
    if first.ndim != 1 or not first.size or not np.isfinite(first).all():
        raise InputError(f"the trend {name} needs a start: one finite value for each of its parameters")
    try:
        # JAX clamps an index that is out of range, where NumPy raises.
        with np.errstate(all="ignore"):
            function(points[0], first)
    except IndexError as error:
        sizes = f"a point has {counted(points.shape[1], 'coordinate')}, and start has {counted(len(first), 'value')}"
        raise InputError(f"the trend {name} asks for more than there is: {sizes}") from error
    except Exception:
        pass  # it may need JAX's arrays; any other fault shows again below

    def linearised(at: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            values, design = _values_and_design(function, at, x)
        except Exception as error:
            raise InputError(
                f"the trend {name} must take (point, x), use jax.numpy and return one number: "
                + str(error).partition("\n")[0]
            ) from error
        return np.asarray(values), np.asarray(design)

    return Trend(name, tuple(f"x[{position}]" for position in range(len(first))), first, linearised)


def fit_trend(
    trend: Trend, points: np.ndarray, values: np.ndarray, factor: np.ndarray | None, start: np.ndarray
) -> TrendFit:
    """Gauss-Newton with halved steps. `factor` is the lower Cholesky factor of Czz, or None for equal weights."""

    def whiten(array: np.ndarray) -> np.ndarray:
        return array if factor is None else scipy.linalg.solve_triangular(factor, array, lower=True, check_finite=False)

    x = start
    fitted, design = trend.linearised(points, x)
    if not (np.isfinite(fitted).all() and np.isfinite(design).all()):
        raise InputError(f"the trend {trend.name} or its derivative is not finite at the start; choose another start")
    for _ in range(_MOST_STEPS):
        whitened = whiten(values - fitted)
        basis, root, open_parameters = _decomposed(whiten(design))
        pull, size = basis.T @ whitened, np.linalg.norm(whitened)
        # The terms of a trend in national coordinates can be far larger than their sum.
        rounding = 4e-16 * (np.abs(values) + np.abs(design) @ np.abs(x)) * np.resize([1, -1], len(values))
        blur = np.linalg.norm(whiten(rounding))
        if np.linalg.norm(pull) <= 1e-9 * size + blur:
            break
        for share in 0.5 ** np.arange(40):
            trial = x + share * root @ pull
            trial_fitted, trial_design = trend.linearised(points, trial)
            if np.isfinite(trial_design).all() and np.linalg.norm(whiten(values - trial_fitted)) < size:
                x, fitted, design = trial, trial_fitted, trial_design
                break
        else:
            if pull @ pull > 1e-10 * size**2 + 2 * size * blur:
                raise NoSolutionError(f"the fit of the trend {trend.name} is stuck; choose a better start")
            break  # what is left to gain is lost in rounding
    else:
        raise NoSolutionError(f"the trend {trend.name} did not converge in {_MOST_STEPS} steps; choose a better start")
    if open_parameters.any():
        names = listing(np.array(trend.parameter_names)[open_parameters])
        raise NoSolutionError(
            f"the points do not determine {names} of the trend {trend.name}; use a simpler trend, "
            "or points that spread in every dimension"
        )
    return TrendFit(x, root, basis, values - fitted, whitened)


def _decomposed(design: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An orthonormal basis, the matrix that takes the design to it, and which parameters stay open."""
    scales = np.linalg.norm(design, axis=0)
    scales[scales == 0] = 1
    left, singular, right = np.linalg.svd(design / scales, full_matrices=False)
    kept = singular > _SINGULAR
    return left[:, kept], right[kept].T / singular[kept] / scales[:, None], (np.abs(right[~kept]) > 1e-4).any(axis=0)
