"""The Monte Carlo of robust losses beside NumPy and SciPy on the k = 5 grid, and the command's cold start. CPU times.

A baseline fits one trial at a time from the finished design matrix, gets its noise for free, and names its suspects by
the same rule. On the same noise, it must give geojax's counts.
"""

import compileall
import resource
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from runpy import run_path

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.optimize import linprog

import geojax as gj
from benchmarks.grid import simulated_grid
from benchmarks.timing import Row, best_times, python, ratio
from geojax.linalg.threads import one_thread
from geojax.quality.readmission import LIMIT, readmission_limit
from geojax.simulation.setting import setting_of

ROOT, SIZES, FAULTY = Path(__file__).parents[1], (3.0, 5.0, 7.0), np.arange(5, 216, 22)
DISAGREEMENT = 0.005  # a flat minimum, or a loss with several, may tip a rare verdict


def reweighted(design: np.ndarray, errors: np.ndarray, *losses: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The residuals, once no weight changes by 1e-4. Each loss is its weight function, and starts the next."""
    weights, residuals = np.ones(len(errors)), None
    for weight_of in losses:
        weights = weights if residuals is None else weight_of(residuals)
        while True:
            weighted = design.T * weights
            factor = scipy.linalg.cho_factor(weighted @ design, check_finite=False)
            residuals = design @ scipy.linalg.cho_solve(factor, weighted @ errors, check_finite=False) - errors
            before, weights = weights, weight_of(residuals)
            if np.abs(weights - before).max() < 1e-4:
                break
    assert residuals is not None
    return residuals


def least_absolute(design: scipy.sparse.csr_array, errors: np.ndarray) -> np.ndarray:
    """The residuals of L1, from the dual programme, which HiGHS solves sooner than the primal one."""
    best = linprog(-errors, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=(-1, 1), options={"presolve": False})
    return -design @ best.eqlin.marginals - errors


def suspects(projector: np.ndarray, errors: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The rows that are set aside and not readmitted, by updates of least squares."""
    v, dof, sizes = projector @ errors, round(projector.trace()), np.abs(residuals) / np.sqrt(projector.diagonal())
    out, together, limit = np.flatnonzero(sizes > LIMIT), np.zeros(0, int), LIMIT
    while len(out) or len(together):
        inverse = np.linalg.inv(projector[np.ix_(out, out)])
        shifts, links = inverse @ v[out], projector[np.ix_(together, out)]
        variances = projector[together, together] - ((links @ inverse) * links).sum(axis=1)
        if len(clashing := together[(v[together] - links @ shifts) ** 2 > limit**2 * variances]):
            together, larger = np.split(clashing[np.argsort(sizes[clashing])], [len(clashing) // 2])
            out = np.append(out, larger)
            continue
        limit = readmission_limit(v @ v - shifts @ v[out], dof - len(out))
        passes = np.abs(shifts) <= limit * np.sqrt(inverse.diagonal())
        if not passes.any():
            break
        out, together = out[~passes], out[passes][: None if passes.sum() > 1 else 0]
    return out


def cpu_seconds(job: Callable[[], object], repeats: int = 2) -> float:
    """The least CPU time of a job, with that of the processes that it starts."""

    def used() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    times = []
    for _ in range(repeats):
        before = used()
        job()
        times.append(used() - before)
    return min(times)


def loss_rows() -> list[Row]:
    net = simulated_grid(5).network()
    setting = setting_of(net, None, 0, None)
    sparse = scipy.sparse.csr_array(setting.fit.solution.at.design)
    design, noise = sparse.toarray(), np.asarray(setting.noise.errors(np.arange(40)))
    projector = np.eye(len(design)) - design @ np.linalg.solve(design.T @ design, design.T)
    huber, tukey, l1 = gj.Huber(), *(run_path(f"{ROOT}/models/{name.lower()}.py")[name]() for name in ("Tukey", "L1"))

    def clipped(limits: object) -> Callable[[np.ndarray], np.ndarray]:
        return lambda u: limits / np.maximum(np.abs(u), limits)

    def biweight(u: np.ndarray) -> np.ndarray:
        return np.maximum(1 - (u / tukey.c) ** 2, 1e-5) ** 2

    def compared(estimator: gj.Estimator, fit: Callable[[np.ndarray], np.ndarray], samples: int, trials: int) -> str:
        blamed = np.zeros((len(FAULTY), len(SIZES), len(design)))

        def baseline() -> None:
            blamed[:] = 0
            for sample, case, size in np.ndindex(samples, *blamed.shape[:2]):
                errors = noise[sample] + SIZES[size] * (np.arange(len(design)) == FAULTY[case])
                blamed[case, size, suspects(projector, errors, fit(errors))] += 1

        with one_thread():
            theirs = cpu_seconds(baseline) / (count := samples * len(FAULTY) * len(SIZES))
        study = gj.simulate(net, estimator, sizes=SIZES, trials=samples, observations=FAULTY)
        if (differing := np.abs(samples * study.blamed - blamed).sum()) > DISAGREEMENT * count:
            raise SystemExit(f"{estimator}: the baseline and geojax disagree on {differing:.0f} suspects")
        ours = cpu_seconds(partial(gj.simulate, net, estimator, sizes=SIZES, trials=trials), repeats=3)
        ours /= trials * len(design) * len(SIZES)
        return f"{theirs / ours:,.0f} × ({theirs * 1e6:,.0f} µs / {ours * 1e6:.1f} µs)"

    start = clipped(gj.Biber().c * np.sqrt(projector.diagonal()))
    return [
        (
            "Huber: NumPy reweighting over geojax",
            compared(huber, lambda errors: reweighted(design, errors, clipped(huber.k)), 40, 3000),
            "at least 100 ×, aim 1,000 ×",
        ),
        (
            "Tukey: NumPy reweighting over geojax",
            compared(tukey, lambda errors: reweighted(design, errors, start, biweight), 40, 1000),
            "at least 100 ×, aim 500 ×",
        ),
        ("L1: `linprog` over geojax", compared(l1, partial(least_absolute, sparse), 20, 100), "at least 5 ×, aim 50 ×"),
    ]


def cold_start() -> Row:
    compileall.compile_dir(Path(gj.__file__).parent, quiet=1)  # as pip has done for JAX
    command = python("-m", "geojax", "simulate", f"{ROOT}/examples/site-simulated.gkf")
    baseline = python("-c", "import jax")
    wall, cpu = best_times(command, baseline, repeats=5), cpu_seconds(command, 3) / cpu_seconds(baseline, 3)
    measured = f"{ratio(*wall)}; in CPU time {cpu:.2f} ×"
    return "`geojax simulate` on the example site, cold, over importing JAX", measured, "at most 2 ×, aim 1.5 ×"


def rows() -> list[Row]:
    return [*loss_rows(), cold_start()]
