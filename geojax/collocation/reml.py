"""Fits the parameters of the signal and the noise by restricted maximum likelihood (REML)."""

import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from geojax.collocation.correlations import Correlation, correlations_at
from geojax.collocation.field import SLOPE_STEP, Drift, Field
from geojax.process import check_process
from geojax.progress import announce

_MOST_STEPS = 100
_MOST_RESTARTS = 8
_NEGLIGIBLE = 1e-5  # in the deviance, where one standard error is 1
_PROBES = (0.5, 0.03, 0.002)  # in the logarithms

_BATCH = 128  # deviances in one call, since for a few points a call costs more than its work


class Likelihood(eqx.Module):
    """The restricted likelihood for a linearised trend, as a function of the logarithms of the free parameters."""

    correlation: Correlation = eqx.field(static=True)
    distances: np.ndarray
    noise: np.ndarray  # Cnn, which a fitted noise_sigma² scales
    residuals: np.ndarray
    basis: np.ndarray  # spans the trend's design
    held: dict[str, np.ndarray]
    free: tuple[str, ...] = eqx.field(static=True)
    bounds: np.ndarray  # (2, free), of the logarithms

    def covariance(self, logs: Any) -> jax.Array:
        """Czz."""
        parameters = self.held | dict(zip(self.free, jnp.exp(logs), strict=True))
        signal = parameters["signal_sigma"] ** 2 * correlations_at(self.correlation, self.distances, parameters)
        return signal + parameters.get("noise_sigma", 1.0) ** 2 * self.noise

    def deviance(self, logs: Any) -> jax.Array:
        """−2 log likelihood, up to a constant; infinite where Czz is not positive definite."""
        factor = jnp.linalg.cholesky(self.covariance(jnp.clip(logs, *self.bounds)))
        whitened = jax.scipy.linalg.solve_triangular(factor, jnp.column_stack([self.basis, self.residuals]), lower=True)
        # The last pivot is the length of the residuals once the trend is taken out.
        pivots = jnp.abs(jnp.diag(jnp.linalg.qr(whitened, mode="r")))
        total = 2 * jnp.log(jnp.diag(factor)).sum() + 2 * jnp.log(pivots[:-1]).sum() + pivots[-1] ** 2
        return jnp.where(jnp.isfinite(total), total, jnp.inf)


class Maximum(NamedTuple):
    logs: np.ndarray
    converged: bool


_compiled = cache(jax.jit)


def _run(function: Callable[..., Any], likelihood: Likelihood, *arguments: Any) -> Any:
    check_process()
    return _compiled(function)(likelihood, *arguments)


def _first_deviances(likelihood: Likelihood, logs: Any, count: Any) -> Any:
    return jax.lax.fori_loop(
        0, count, lambda row, found: found.at[row].set(likelihood.deviance(logs[row])), jnp.zeros(len(logs))
    )


def _deviances(likelihood: Likelihood, logs: np.ndarray) -> np.ndarray:
    """At (m, free) logarithms."""
    found = []
    for batch in np.split(logs, range(_BATCH, len(logs), _BATCH)):
        padded = np.resize(batch, (_BATCH, logs.shape[1]))
        found.append(np.asarray(_run(_first_deviances, likelihood, padded, len(batch)))[: len(batch)])
    return np.concatenate(found)


def _deviance(likelihood: Likelihood, logs: np.ndarray) -> float:
    return float(_deviances(likelihood, logs[None])[0])


def search_space(
    distances: np.ndarray, spread: float, shape: dict[str, float]
) -> dict[str, tuple[float, float, np.ndarray]]:
    """For each parameter its least and greatest value, and the values to start from. `spread` is the residuals'."""
    nearest = np.median(np.where(distances > 0, distances, np.inf).min(axis=1)) if distances.any() else 1.0
    widest = max(distances.max(), nearest)
    return {
        "signal_sigma": (1e-5 * spread, 1e3 * spread, spread * np.array([0.3, 1.0])),
        "noise_sigma": (1e-5 * spread, 1e2 * spread, spread * np.array([0.05, 0.5])),
        "length": (nearest / 100, 100 * widest, np.geomspace(nearest / 2, widest, 16)),
    } | {name: (default / 1e3, default * 1e3, np.array([default])) for name, default in shape.items()}


def maximise(likelihood: Likelihood, candidates: list[np.ndarray]) -> Maximum:
    """The highest peak found from the best combinations of the candidate logarithms, and from a scan of lengths."""

    def rank(peak: Maximum) -> float:
        return _deviance(likelihood, peak.logs) + _NEGLIGIBLE * (not peak.converged)

    starts = np.array(list(itertools.product(*candidates)))
    starts = starts[np.argsort(_deviances(likelihood, starts), kind="stable")]
    best = min((climb(likelihood, start) for start in starts[:3]), key=rank)
    # The data fix signal_sigma, or its square over the length, far better than the length: peaks lie on such ridges.
    for power in (0.0, 0.5) if "length" in likelihood.free else ():
        ridge = np.array([{"length": 1.0, "signal_sigma": power}.get(name, 0.0) for name in likelihood.free])
        best = min([best, *(climb(likelihood, start) for start in _rivals(likelihood, best.logs, ridge))], key=rank)
    return best


def _rivals(likelihood: Likelihood, logs: np.ndarray, ridge: np.ndarray) -> list[np.ndarray]:
    """Other places along a ridge that are locally best. A function with a kink or with waves has many."""
    scan = np.clip(logs + np.linspace(-1.5, 1.5, 101)[:, None] * ridge, *likelihood.bounds)
    deviances = _deviances(likelihood, scan)
    dips = 1 + np.flatnonzero(deviances[1:-1] + _NEGLIGIBLE < np.minimum(deviances[:-2], deviances[2:]))
    return [scan[dip] for dip in sorted(dips, key=deviances.__getitem__) if dip != len(scan) // 2][:4]


def climb(likelihood: Likelihood, logs: np.ndarray) -> Maximum:
    """L-BFGS, started again until no neighbour is better. A gradient cannot judge that at a kink or a bound."""
    moves = np.concatenate([size * sign * np.eye(len(logs)) for size in _PROBES for sign in (1, -1)])
    for _ in range(_MOST_RESTARTS):
        if not np.isfinite(_deviance(likelihood, logs)):
            break
        logs = np.clip(_descend(likelihood, logs), *likelihood.bounds)
        neighbours = np.clip(logs + moves, *likelihood.bounds)
        deviances = _deviances(likelihood, neighbours)
        if deviances.min() > _deviance(likelihood, logs) - _NEGLIGIBLE:
            # Beside a region with no likelihood, the search has met a wall and not a peak.
            return Maximum(logs, bool(np.isfinite(deviances[-2 * len(logs) :]).all()))
        logs = neighbours[deviances.argmin()]
    return Maximum(logs, False)


def _optimiser() -> Any:
    import optax

    return optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(30, decrease_factor=0.5, increase_factor=4.0))


def _first_state(logs: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), _optimiser().init(logs))  # weak types would recompile


def _step(likelihood: Likelihood, logs: Any, state: Any) -> tuple[Any, Any]:
    deviance = partial(Likelihood.deviance, likelihood)
    value, gradient = jax.value_and_grad(deviance)(logs)
    update, state = _optimiser().update(gradient, state, logs, value=value, grad=gradient, value_fn=deviance)
    return logs + update, state


def _descend(likelihood: Likelihood, logs: np.ndarray) -> np.ndarray:
    state, least = _compiled(_first_state)(logs), _deviance(likelihood, logs)
    for step in range(_MOST_STEPS):
        announce(f"Fitting the covariance, step {step + 1}")
        trial, state = _run(_step, likelihood, logs, state)
        gain = least - _deviance(likelihood, np.asarray(trial))
        if gain > 0:
            logs, least = np.asarray(trial), least - gain
        if gain < 1e-10:
            break
    return logs


def uncertainty(likelihood: Likelihood, logs: np.ndarray, field: Field) -> tuple[np.ndarray, list[Drift]]:
    """The standard errors of the logarithms, from the expected information, and their principal directions."""
    whitening, basis = scipy.linalg.lapack.dtrtri(field.factor, lower=True)[0], field.fit.basis
    contrasts = whitening - basis @ (basis.T @ whitening)
    slopes, covariance = [], partial(_run, Likelihood.covariance, likelihood)
    for move in SLOPE_STEP * np.eye(len(logs)):
        change = np.subtract(covariance(logs + move), covariance(logs - move))
        slopes.append(contrasts @ change @ whitening.T / (2 * SLOPE_STEP))
    sizes, axes = np.linalg.eigh([[np.sum(first * second.T) / 2 for first in slopes] for second in slopes])
    # Beyond a factor of e a linearisation says nothing; the result warns of such parameters.
    moves = (axes / np.sqrt(np.maximum(sizes, 1))).T
    drifts = [Drift(dict(zip(likelihood.free, move, strict=True)), np.tensordot(move, slopes, 1)) for move in moves]
    at_bound = (np.abs(logs - likelihood.bounds) < _PROBES[-1]).any(axis=0)  # the search ended there, not the rise
    return np.where(at_bound, np.inf, np.sqrt(axes**2 @ (1 / np.maximum(sizes, 1e-12)))), drifts
