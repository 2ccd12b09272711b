"""Location estimators: one value from repeated measurements of it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from geojax.errors import InputError, NoSolutionError, listing
from geojax.estimators.base import Estimator
from geojax.process import check_process
from geojax.solver.linearisation import wrapped
from geojax.units import Quantity

_MOST_PAIRED_VALUES = 10_000
_MOST_STEPS = 10_000
_DEFAULT_TRIM = 0.1


def _trimmed_mean(ordered: np.ndarray, trim: float = _DEFAULT_TRIM) -> Any:
    cut = min(int(trim * len(ordered) + 1e-9), (len(ordered) - 1) // 2)  # 0.29 × 100 rounds to just below 29
    return ordered[cut : len(ordered) - cut].mean()


def _hodges_lehmann(ordered: np.ndarray) -> Any:
    if len(ordered) > _MOST_PAIRED_VALUES:
        raise InputError(f"Hodges-Lehmann takes up to {_MOST_PAIRED_VALUES:,} values; use the median or gj.Huber")
    sums = np.concatenate([value + ordered[position:] for position, value in enumerate(ordered)])
    return np.median(sums, overwrite_input=True) / 2


_BY_NAME: dict[str, Callable[[np.ndarray], Any]] = {
    "mean": np.mean,
    "trimmed_mean": _trimmed_mean,
    "median": np.median,
    "midrange": lambda ordered: (ordered[0] + ordered[-1]) / 2,
    "hodges_lehmann": _hodges_lehmann,
}


def location(
    values: ArrayLike,
    estimator: str | Estimator = "mean",
    *,
    sigma: ArrayLike | None = None,
    trim: float | None = None,
    quantity: Quantity | None = None,
) -> float:
    """One value from a series of measurements of it, in their unit.

    Args:
        values: shape (n,).
        estimator: "mean", "trimmed_mean", "median", "midrange", "hodges_lehmann", or an `Estimator`.
        sigma: for an `Estimator`, the standard deviation of all values or of each.
        trim: for "trimmed_mean", the share that is cut from each end, rounded down to whole values; 0.1 by default.
        quantity: `ANGLE` for radians that may lie on both sides of zero. The result then lies in [0, 2π).
    """
    series = np.asarray(values, float)
    if series.ndim != 1 or not series.size or not np.isfinite(series).all():
        raise InputError("a location needs one series of one or more values, all of them finite")
    if trim is not None and not (estimator == "trimmed_mean" and 0 <= trim <= 0.5):
        raise InputError("trim belongs to 'trimmed_mean', and is the share cut from each end, from 0 to 0.5")
    period = quantity.period if quantity else None
    centre = _circular_median(series, period) if period else np.median(series)
    offsets = wrapped(series - centre, period) if period else series - centre
    if isinstance(estimator, Estimator):
        shift = _m_estimate(offsets, estimator, sigma)
    elif not isinstance(estimator, str) or estimator not in _BY_NAME:
        raise InputError(f"{estimator!r} is not a location estimator; use {listing(_BY_NAME)}, or one like gj.Huber()")
    elif sigma is not None:
        raise InputError(f"{estimator!r} takes no sigma; for a weighted mean use gj.LeastSquares()")
    else:
        shift = _BY_NAME[estimator](np.sort(offsets)) if trim is None else _trimmed_mean(np.sort(offsets), trim)
    # The remainder of a tiny negative angle rounds to the period itself.
    return float((centre + shift) % period % period if period else centre + shift)


def _circular_median(series: np.ndarray, period: float) -> float:
    """The value nearest to all others. Unlike the mean direction, it stays put when some are half a turn off."""
    candidates = np.sort(series % period)[:: 1 + len(series) // 256]
    return min(candidates, key=lambda candidate: np.abs(wrapped(series - candidate, period)).sum())


@eqx.filter_jit
def _robust_weights(estimator: Estimator, u: Any, redundancy: Any) -> jax.Array:
    return jax.vmap(estimator.weight)(u, redundancy)


def _m_estimate(offsets: np.ndarray, estimator: Estimator, sigma: ArrayLike | None) -> float:
    """The minimum of the loss that lies downhill from the weighted mean."""
    check_process()
    sigmas = np.asarray(np.nan if sigma is None else sigma, float)
    if sigmas.shape not in ((), offsets.shape) or not (np.isfinite(sigmas) & (sigmas > 0)).all():
        raise InputError("this estimator needs a positive sigma in the values' unit: one for all, or one for each")
    if len(offsets) == 1:
        return offsets[0]
    given = np.broadcast_to((sigmas.min() / sigmas) ** 2, offsets.shape)
    redundancy = np.maximum(1 - given / given.sum(), np.finfo(float).eps)

    def step_from(estimate: float) -> float:
        weights = given * np.asarray(_robust_weights(estimator, (estimate - offsets) / sigmas, redundancy))
        if not (np.isfinite(weights).all() and weights.sum() > 0):
            raise NoSolutionError("the estimator leaves no usable weight; check sigma, or use a convex loss")
        return weights @ (offsets - estimate) / weights.sum()

    estimate = given @ offsets / given.sum()
    for _ in range(_MOST_STEPS):
        step = step_from(estimate)
        if abs(step) <= 1e-11 * sigmas.min() + 1e-15 * abs(estimate):
            return estimate + step
        # Reweighting crawls where the loss is almost flat. Go on while the pull keeps its direction and its size.
        pull = step
        while 0.9 < step_from(estimate + 2 * step) / pull < 1.1 and abs(step) < np.ptp(offsets):
            step *= 2
        estimate += step
    raise NoSolutionError(f"the location did not settle in {_MOST_STEPS:,} steps; check sigma and the loss")
