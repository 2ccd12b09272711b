"""The Monte Carlo beside NumPy, on the k = 5 grid with errors of 3, 5 and 7 sigma.

A trial is one sample with one error, taken to its verdict. The baselines start from the finished design matrix, get
their noise for free and only count outcomes; geojax's time is that of the whole call, which also counts who is blamed.
On the same noise, every baseline must give geojax's counts.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

import geojax as gj
from benchmarks.grid import simulated_grid
from benchmarks.timing import Row, best_times, peak_gigabytes, python
from geojax.linalg.threads import one_thread
from geojax.simulation.setting import setting_of

SIZES, CRITICAL, C, TRIALS = (3.0, 5.0, 7.0), 3.29, 3.5, 30_000
LOOPED_SAMPLES, LOOPED_ROWS = 64, np.arange(5, 216, 22)
BATCHED_SAMPLES, CHUNKS = 4096, (256, 512, 1024, 2048, 4096)
OUTCOMES = ("correct", "missed", "wrong", "several")


def outcome(count: np.ndarray, is_found: np.ndarray) -> np.ndarray:
    """The position in OUTCOMES, from the number of suspects and whether the faulty row is one."""
    return np.where(count == 0, 1, np.where(count > 1, 3, np.where(is_found, 0, 2)))


def snooping_loop(design: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The mask of suspects, with a new adjustment after each removal."""
    keep = np.ones(len(errors), bool)
    while True:
        rows, values = design[keep], errors[keep]
        gain = rows @ np.linalg.inv(rows.T @ rows)
        w = (gain @ (rows.T @ values) - values) / np.sqrt(np.maximum(1 - np.einsum("ij,ij->i", gain, rows), 1e-9))
        worst = np.abs(w).argmax()
        if abs(w[worst]) <= CRITICAL:
            return ~keep
        keep[np.flatnonzero(keep)[worst]] = False


def biber_loop(design: np.ndarray, limits: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The mask of suspects, by reweighting until no weight changes by 1e-6."""
    weights = np.ones(len(errors))
    while True:
        weighted = design.T * weights
        factor = scipy.linalg.cho_factor(weighted @ design, check_finite=False)
        sizes = np.abs(design @ scipy.linalg.cho_solve(factor, weighted @ errors, check_finite=False) - errors)
        before, weights = weights, limits / np.maximum(sizes, limits)
        if np.abs(weights - before).max() < 1e-6:
            return sizes > limits


def looped(judge: Callable[[np.ndarray], np.ndarray], noise: np.ndarray) -> np.ndarray:
    """(LOOPED_ROWS, sizes, outcomes) counts, one trial at a time."""
    counts = np.zeros((len(LOOPED_ROWS), len(SIZES), len(OUTCOMES)), int)
    for sample in noise:
        for case, size in np.ndindex(counts.shape[:2]):
            errors, row = sample.copy(), LOOPED_ROWS[case]
            errors[row] += SIZES[size]
            suspects = judge(errors)
            counts[case, size, outcome(suspects.sum(), suspects[row])] += 1
    return counts


def batched_snooping(projector: np.ndarray, noise: np.ndarray, chunk: int) -> np.ndarray:
    """The same counts by rank-one updates. All cells share the noise, and finished trials leave the batch."""
    spread = np.sqrt(np.diag(projector))
    correlation = projector / spread / spread[:, None]
    counts = np.zeros((len(spread), len(SIZES), len(OUTCOMES)), int)
    for start in range(0, len(noise), chunk):
        shared = noise[start : start + chunk] @ (projector / spread)
        for row, size in np.ndindex(counts.shape[:2]):
            w = shared + SIZES[size] * spread[row] * correlation[row]
            active, count, is_found = np.arange(len(w)), np.zeros(len(w), int), np.zeros(len(w), bool)
            columns, variance, squares = [], None, w * w
            while True:
                worst = squares.argmax(axis=1)
                goes_on = np.flatnonzero(squares[np.arange(len(w)), worst] > CRITICAL**2)
                if not len(goes_on):
                    break
                active, w, worst, at = active[goes_on], w[goes_on], worst[goes_on], np.arange(len(goes_on))
                count[active] += 1
                is_found[active] |= worst == row
                column, columns = correlation[worst], [earlier[goes_on] for earlier in columns]
                for earlier in columns:
                    column -= earlier * earlier[at, worst, None]
                root = np.sqrt(column[at, worst])
                if columns:
                    column /= root[:, None]
                w -= column * (w[at, worst] / root)[:, None]
                variance = (1 + 1e-12 if variance is None else variance[goes_on]) - column * column
                columns.append(column)
                squares = w * w
                squares /= variance
            counts[row, size] += np.bincount(outcome(count, is_found), minlength=len(OUTCOMES))
    return counts


def rows() -> list[Row]:
    net = simulated_grid(5).network()
    setting = setting_of(net, None, 0, None)
    design = setting.fit.solution.at.design.toarray()
    projector = np.eye(len(design)) - design @ np.linalg.solve(design.T @ design, design.T)
    noise, cells = np.asarray(setting.noise.errors(np.arange(BATCHED_SAMPLES))), len(design) * len(SIZES)
    limits = C * np.sqrt(np.diag(projector))

    def baseline(
        count: Callable[[np.ndarray], np.ndarray], samples: int, procedure: object, faulty: np.ndarray
    ) -> float:
        """The seconds per trial, with BLAS on one thread or on all, whichever is faster."""
        study = gj.simulate(net, procedure, sizes=SIZES, trials=samples, observations=faulty)
        expected = np.rint(samples * np.dstack([getattr(study, name) for name in OUTCOMES]))
        if differing := int(np.abs(count(noise[:samples]) - expected).sum() // 2):
            raise SystemExit(f"{procedure}: a baseline and geojax disagree in {differing} trials")
        with one_thread():
            (alone,) = best_times(lambda: count(noise[:samples]), repeats=2)
        return min(alone, *best_times(lambda: count(noise[:samples]), repeats=1)) / expected.sum()

    def ours(procedure: object, dtype: str = "float64") -> tuple[float, float, str]:
        """The wall and the CPU seconds per trial, and a summary with the time for compiling."""

        cpu_times = []

        def job() -> None:
            began = time.process_time()
            gj.simulate(net, procedure, sizes=SIZES, trials=TRIALS, dtype=dtype)
            cpu_times.append(time.process_time() - began)

        (first,) = best_times(job, repeats=1)
        (wall,) = best_times(job)
        cpu, trials = min(cpu_times), TRIALS * cells
        speed = f"{trials / wall / 1e6:.1f} million trials/s, after {max(first - wall, 0):.1f} s of compiling"
        return wall / trials, cpu / trials, speed

    def compared(theirs: float, wall: float, cpu: float) -> str:
        return f"{theirs / wall:,.1f} × ({theirs * 1e6:,.2f} µs / {wall * 1e6:.3f} µs); per core {theirs / cpu:,.1f} ×"

    snooping, biber = gj.DataSnooping(CRITICAL), gj.Biber(C)
    # These come first, before the checks of the baselines have compiled anything.
    double, single, robust = ours(snooping), ours(snooping, "float32"), ours(biber)
    with one_thread():
        times = best_times(*(partial(batched_snooping, projector, noise, chunk) for chunk in CHUNKS), repeats=1)
    chunk = CHUNKS[int(np.argmin(times))]
    every_row = np.arange(len(design))
    batched = baseline(partial(batched_snooping, projector, chunk=chunk), BATCHED_SAMPLES, snooping, every_row)
    loop = baseline(partial(looped, partial(snooping_loop, design)), LOOPED_SAMPLES, snooping, LOOPED_ROWS)
    reweighting = baseline(partial(looped, partial(biber_loop, design, limits)), LOOPED_SAMPLES, biber, LOOPED_ROWS)
    return [
        (f"k = 5: snooping on {os.cpu_count()} cores", double[2], ""),
        ("k = 5: snooping in float32", single[2], ""),
        ("k = 5: BIBER", robust[2], ""),
        ("snooping: NumPy loop over geojax", compared(loop, *double[:2]), "at least 1,000 ×, aim 5,000 ×"),
        (
            f"snooping: batched NumPy, chunk {chunk}, over geojax",
            compared(batched, *double[:2]),
            "at least 15 ×, aim 30 ×",
        ),
        ("BIBER: NumPy reweighting over geojax", compared(reweighting, *robust[:2]), "at least 200 ×, aim 1,000 ×"),
        *in_windows("snooping", double[1]),
        *in_windows("BIBER", robust[1]),
    ]


def in_windows(name: str, small: float) -> list[Row]:
    """The k = 100 grid, in a process of its own for its peak memory, against the CPU seconds of a trial at k = 5."""
    large, peak = json.loads(python("-m", "benchmarks.monte_carlo", name, "100", "1000")())
    measured = f"{large / small:.2f} × ({large * 1e6:.3f} µs / {small * 1e6:.3f} µs)"
    return [
        (f"{name}: CPU time of a trial at k = 100 over one at k = 5", measured, "at most 3 ×, aim 1 ×"),
        (f"{name} at k = 100: peak memory of the process", f"{peak:.2f} GB", "at most 4 GB"),
    ]


if __name__ == "__main__":
    procedure = {"snooping": gj.DataSnooping(CRITICAL), "BIBER": gj.Biber(C)}[sys.argv[1]]
    grid, began = simulated_grid(int(sys.argv[2])).network(), time.process_time()
    study = gj.simulate(grid, procedure, sizes=SIZES, trials=int(sys.argv[3]))
    print(json.dumps([(time.process_time() - began) / (study.isolated.size * study.trials), peak_gigabytes()]))
