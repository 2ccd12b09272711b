"""Conditional against plain sampling, for `missed` to a relative error of 1 %. Times are CPU times, after compiling."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import geojax as gj
from benchmarks.grid import simulated_grid
from benchmarks.timing import Row

SIZES, RELATIVE_ERROR = [5, 7], 0.01
PLAIN_TRIALS = 20_000


def rows() -> Iterator[Row]:
    """Plain sampling would take many minutes, so its time is scaled up from a shorter run, less its set-up."""
    net = simulated_grid(5).network()

    def timed(trials: int, method: str) -> tuple[Any, float]:
        best = np.inf
        for _ in range(3):  # the first compiles
            start = time.process_time()
            study = gj.simulate(net, gj.DataSnooping(), sizes=SIZES, trials=trials, method=method)
            best = min(best, time.process_time() - start)
        return study, best

    trials = 2000
    while True:
        study, ours = timed(trials, "conditional")
        if (excess := (study.sampling_error("missed") / study.missed).max() / RELATIVE_ERROR) <= 1:
            break
        trials = int(1.05 * trials * excess**2)
    per_trial = (timed(2 * PLAIN_TRIALS, "plain")[1] - timed(PLAIN_TRIALS, "plain")[1]) / PLAIN_TRIALS
    needed = (1 - study.missed) / study.missed / RELATIVE_ERROR**2
    what = "`missed` at 5 and 7 sigma to 1 %, k = 5, by conditional sampling, against plain sampling"
    for how, count, target in (
        ("in one study", needed.max(), "100 × faster"),
        ("that gives each observation and size only the trials that it needs", needed.mean(), ""),
    ):
        plain = count * per_trial
        figures = f"{ours:.2f} s for {trials:,} trials; {plain:,.0f} s for {count:,.0f}"
        yield f"{what} {how}", f"{plain / ours:,.0f} × faster ({figures})", target
