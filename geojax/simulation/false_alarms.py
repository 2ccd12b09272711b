"""Rare false alarms, by importance sampling after Asmussen and Kroese (2006).

In a false alarm, exactly one row has the largest |w|. A sample draws that row at random, and its line (see
`quality.power`) says from which |t| it leads. The chance that it then also exceeds the critical value is known in
closed form. So every sample bears on the alarm, however rare that is, and serves every critical value.

It runs on the host, with sparse solves, and so serves a network of any size.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from geojax.linalg.threads import one_thread
from geojax.quality.power import leading_bounds, left_variance
from geojax.simulation.correlations import chunks
from geojax.simulation.setting import Setting

_FIRST_SAMPLES = 512


class _Leads(NamedTuple):
    """The samples so far."""

    bounds: np.ndarray  # (2, samples): on either side, the size from which the drawn row's statistic is the largest
    weights: np.ndarray  # (samples,) the rows that the drawn one stands for; those that tie share one alarm
    checked: int  # rows
    dof: int | None  # of Student's t, if the variance factor is estimated

    def tail(self, limit: np.ndarray | float) -> np.ndarray:
        return ndtr(-limit) if self.dof is None else stdtr(self.dof, -limit)

    def rate(self, critical: float) -> tuple[float, float]:
        """That of false alarms, and its standard error, which is at least that of half a sample more."""
        values = self.weights * self.tail(np.maximum(self.bounds, critical)).sum(axis=0)
        most, samples = 2 * self.checked * float(self.tail(critical)), len(values)
        variance = (values / most).var() if most else 0.0
        return float(values.mean()), most * float(np.sqrt(max(variance, 0.5 / samples) / samples))

    def critical(self, rate: float) -> float:
        """It lies between that of a single test and Bonferroni's."""
        tails = rate / 2 / np.array([1, self.checked])
        low, high = -(ndtri(tails) if self.dof is None else stdtrit(self.dof, tails))
        while high - low > 1e-9 * high:
            middle = (low + high) / 2
            low, high = (middle, high) if self.rate(middle)[0] > rate else (low, middle)
        return float(high)


def rare_false_alarm(setting: Setting, critical: float, trials: int) -> tuple[float, float]:
    """How often some |w| of normal noise exceeds the critical value, and the standard error of that."""
    for leads in _growing(setting, None, trials):
        rate, error = leads.rate(critical)
        if error <= rate / np.sqrt(trials):
            break
    return min(rate, 1.0), error


def rare_critical_value(setting: Setting, rate: float, estimated_variance: bool, trials: int) -> tuple[float, float]:
    """The critical value for this rate of false alarms, and its standard error."""
    for leads in _growing(setting, setting.fit.solution.dof - 1 if estimated_variance else None, trials):
        critical = leads.critical(rate)
        error = leads.rate(critical)[1]
        if error <= rate / np.sqrt(trials):
            break
    step = 1e-4 * critical
    slope = (leads.rate(critical - step)[0] - leads.rate(critical + step)[0]) / (2 * step)
    # With few samples the estimated rate may be flat here. The true one falls at least as fast as that of one test.
    return critical, error / max(slope, float(leads.tail(critical - step) - leads.tail(critical + step)) / step)


def _growing(setting: Setting, dof: int | None, trials: int) -> Iterator[_Leads]:
    """Twice as many samples each time, up to `trials`."""
    correlations, done = setting.correlations, 0
    checked = np.flatnonzero(correlations.w_per_sigma > 0)
    random = np.random.default_rng(np.asarray(setting.independent.key))
    bounds, weights = [], []
    while done < trials:
        start, done = done, min(trials, max(2 * done, _FIRST_SAMPLES))
        with one_thread():
            for first, last, drawn in setting.draws.blocks(start, done):
                for samples in chunks(np.arange(last - first), correlations.count):
                    rows, w = random.choice(checked, len(samples)), drawn.w[: correlations.count, samples].T
                    r, t = correlations.columns(rows).T, w[np.arange(len(rows)), rows]
                    per_variance = 1 / left_variance(np, r)
                    sizes = np.abs(leading_bounds(w - t[:, None] * r, r, per_variance))
                    if dof is not None:
                        # The bounds over the sigma0 of the other rows are independent of it, and so of Student's t.
                        sizes /= np.sqrt(np.maximum(drawn.squares[samples] - t**2, 1e-300) / dof)
                    bounds.append(sizes)
                    weights.append(len(checked) / np.maximum((per_variance == 0).sum(axis=1), 1))
        yield _Leads(np.hstack(bounds), np.hstack(weights), len(checked), dof)
