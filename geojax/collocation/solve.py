"""Least-squares collocation: values = trend + signal + noise."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from geojax.collocation import reml
from geojax.collocation.collocated import Collocation
from geojax.collocation.correlations import (
    Correlation,
    correlation_function,
    correlations_at,
    definite_factor,
    distances_between,
    shape_parameters,
)
from geojax.collocation.field import MOST_POINTS, Field
from geojax.collocation.inputs import checked_points, finite_array, noise_covariance, positive
from geojax.collocation.trends import Trend, fit_trend, trend_for
from geojax.errors import InputError, NoSolutionError, counted, listing
from geojax.linalg.threads import one_thread

MOST_POINTS_TO_FIT = 2_000
_MOST_LINEARISATIONS = 20


def collocate(
    points: ArrayLike,
    values: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    trend: str | Callable[..., Any] = "constant",
    start: ArrayLike | None = None,
    correlation: str | Correlation = "gaussian",
    signal_sigma: float | None = None,
    length: float | None = None,
    ids: Sequence[object] | None = None,
) -> Collocation:
    """Split values into trend, signal and noise. The result's `predict` carries the first two to other points.

    Whichever of the noise, `signal_sigma` and `length` is left out is fitted by restricted maximum likelihood.
    It takes up to 5,000 points, or 2,000 if anything is fitted.

    Args:
        points: shape (n,) on a line, or (n, 1 to 3); all coordinates in one unit.
        values: shape (n,), in any unit.
        sigma: the noise's standard deviation, for all values or for each.
        covariance: the noise's, shape (n, n), in place of `sigma`.
        trend: "none", "constant", "linear", or a JAX function `trend(point, x)` that returns one number.
        start: the starting values x of such a function.
        correlation: "gaussian", "sinc", "triangular", or a JAX function `correlation(distance, length)`.
            Its further arguments are fitted, starting from their defaults, unless they are keyword-only.
        signal_sigma: the signal's standard deviation, in the values' unit.
        length: the correlation length, in the points' unit.
        ids: the points' names, for the report; by default their positions, from 0.
    """
    at, measured = checked_points(points), finite_array("values", values)
    names = [str(name) for name in (range(len(at)) if ids is None else ids)]
    if not len(at) or measured.shape != (len(at),) or len(names) != len(at):
        raise InputError(
            f"each point needs one value and one id, and there must be some: here are {counted(len(at), 'point')}, "
            f"{counted(len(names), 'id')} and values of shape {measured.shape}"
        )
    function, model = correlation_function(correlation), trend_for(trend, start, at)
    given = {"signal_sigma": signal_sigma, "length": length}
    held = {name: positive(name, number) for name, number in given.items() if number is not None}
    free = [name for name in given if name not in held] + list(shape_parameters(function))
    free += ["noise_sigma"] if sigma is None and covariance is None else []
    _check_size(len(at), model, free)
    noise = noise_covariance(sigma, covariance, len(at))
    problem = _Problem(at, measured, distances_between(at, at), noise, model, function)
    with one_thread():
        field, relative_sigmas = problem.fitted(held, free) if free else (problem.solved(held, model.start), {})
        noise_sigmas = field.parameters.get("noise_sigma", 1.0) * np.sqrt(np.abs(np.diag(noise)))
        return Collocation(field, names, measured, noise_sigmas, relative_sigmas)


def _check_size(count: int, trend: Trend, free: list[str]) -> None:
    if count > (MOST_POINTS_TO_FIT if free else MOST_POINTS):
        raise InputError(
            f"collocation takes up to {MOST_POINTS:,} points, or {MOST_POINTS_TO_FIT:,} if it fits the covariance, "
            f"and here are {count:,}; thin them out or split the area, or fit on a part and give the parameters"
        )
    if count < (needed := len(trend.start) + len(free)):
        raise NoSolutionError(
            f"{counted(count, 'point')} cannot determine {listing([*trend.parameter_names, *free])}: that takes at "
            f"least {needed}; add points, use a simpler trend, or give the covariance's parameters"
        )


@dataclasses.dataclass(frozen=True)
class _Problem:
    points: np.ndarray
    values: np.ndarray
    distances: np.ndarray
    noise: np.ndarray
    trend: Trend
    correlation: Correlation

    def solved(self, parameters: dict[str, float], start: np.ndarray) -> Field:
        correlations = np.asarray(correlations_at(self.correlation, self.distances, parameters))
        correlation_factor = definite_factor(correlations, self.correlation, parameters["length"])
        total = parameters["signal_sigma"] ** 2 * correlations + parameters.get("noise_sigma", 1.0) ** 2 * self.noise
        factor, failure = scipy.linalg.lapack.dpotrf(total, lower=True)
        scales = np.sqrt(np.diag(total))
        norm = (np.abs(total) @ (1 / scales) / scales).max()
        if failure or scipy.linalg.lapack.dpocon(factor / scales[:, None], norm, uplo="L")[0] < 1e-15:
            raise NoSolutionError(
                "the covariance of signal plus noise is singular: points coincide, or lie too close for so little "
                "noise; give a larger sigma or a shorter length"
            )
        fit = fit_trend(self.trend, self.points, self.values, factor, start)
        return Field(self.points, self.trend, fit, self.correlation, parameters, factor, correlation_factor)

    def fitted(self, held: dict[str, float], free: list[str]) -> tuple[Field, dict[str, float]]:
        """The solution at the REML estimate, and the relative standard errors of what was fitted."""
        fit = fit_trend(self.trend, self.points, self.values, None, self.trend.start)
        spread = max(np.sqrt(np.mean(fit.residuals**2)), 1e-14 * np.abs(self.values).max())
        if "noise_sigma" not in free:
            spread = max(spread, np.sqrt(np.abs(np.diag(self.noise)).min()))
        if spread <= 1e-14 * np.abs(self.values).max():
            raise NoSolutionError(f"the trend fits exactly, and leaves nothing to fit {listing(free)} to; give them")
        space = reml.search_space(self.distances, spread, shape_parameters(self.correlation))
        bounds = np.log([space[name][:2] for name in free]).T
        constants = {name: np.asarray(number) for name, number in held.items()}
        peak = None
        # A nonlinear trend is linearised anew at each estimate, until the estimate stands still.
        for _ in range(_MOST_LINEARISATIONS):
            basis = np.linalg.qr(self.trend.linearised(self.points, fit.parameters)[1])[0]
            likelihood = reml.Likelihood(
                self.correlation, self.distances, self.noise, fit.residuals, basis, constants, tuple(free), bounds
            )
            if peak is None:
                peak = reml.maximise(likelihood, [np.log(space[name][2]) for name in free])
            else:
                peak = reml.climb(likelihood, peak.logs)
            field = self.solved(held | dict(zip(free, np.exp(peak.logs).tolist(), strict=True)), fit.parameters)
            if not peak.converged:
                break
            design = self.trend.linearised(self.points, field.fit.parameters)[1]
            turn = np.linalg.norm(design - basis @ (basis.T @ design), axis=0)
            if (turn <= 1e-5 * np.linalg.norm(design, axis=0)).all():
                relative, drifts = reml.uncertainty(likelihood, peak.logs, field)
                return dataclasses.replace(field, drifts=drifts), dict(zip(free, relative.tolist(), strict=True))
            fit = field.fit
        raise NoSolutionError(
            f"the fit of {listing(free)} did not converge; give some of them, or try another trend or correlation"
        )
