"""The iteration arrives from far starts, in both back ends, and never calls a failed fit converged."""

import functools
import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import geojax as gj
from geojax.solver.dense.problem import dense_problem
from geojax.solver.dense.solving import solve_densely
from tests.compiling import quick_jit

P = gj.Parameter


def wave(cosine, sine, period, x):
    return cosine * jnp.cos(2 * jnp.pi * x / period) + sine * jnp.sin(2 * jnp.pi * x / period)


def peak(height, centre, width, x):
    return height * jnp.exp(-(((x - centre) / width) ** 2))


MODELS = {
    "Chwirut": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: b[0] + wave(b[1], b[2], 12, x) + wave(b[4], b[5], b[3], x) + wave(b[7], b[8], b[6], x),
    "Gauss": lambda b, x: b[0] * jnp.exp(-b[1] * x) + peak(*b[2:5], x) + peak(*b[5:8], x),
    "Lanczos": lambda b, x: sum(b[k] * jnp.exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * jnp.exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / jnp.pi,
}
NIST = ["Chwirut1", "Chwirut2", "Gauss1", "Gauss2", "Gauss3", "Lanczos1", "Lanczos2"]
NIST += [name for name in MODELS if name not in ("Chwirut", "Gauss", "Lanczos")]


@functools.cache
def type_of(model):
    def curve(x, b0: P, b1: P, b2: P = 0, b3: P = 0, b4: P = 0, b5: P = 0, b6: P = 0, b7: P = 0, b8: P = 0):
        return MODELS[model]([b0, b1, b2, b3, b4, b5, b6, b7, b8], x)

    return gj.observation("y")(curve)


def regression(model, x, y, start, sigma=1.0):
    net, names = gj.Network(), [f"b{number}" for number in range(len(start))]
    for name, value in zip(names, start, strict=True):
        net.add_parameter(name, value)
    net.add(type_of(model), value=y, sigma=sigma, x=x, **{name: name for name in names})
    return net


@pytest.mark.parametrize("name", NIST)
def test_nist_s_certified_values_from_both_starts(name, shared_data):
    path = shared_data / "research" / "nist" / f"{name}.dat"
    table = np.array([line.split()[2:] for line in path.read_text().splitlines() if re.match(r"\s*b\d =", line)], float)
    data = np.loadtxt(path, skiprows=60)
    x, y = (data[:, 1:], np.log(data[:, 0])) if name == "Nelson" else (data[:, 1], data[:, 0])
    for start, sigma in ((0, 1.0), (1, 1e5)):
        net = regression(name if name in MODELS else name[:-1], x, y, table[:, start], sigma)
        np.testing.assert_allclose(gj.adjust(net, statistics=False).parameters["value"], table[:, 2], rtol=5e-7)


SIMULATED = {  # x, the truth, the noise, and a start from which Gauss-Newton alone fails
    "MGH10": (np.linspace(50, 125, 16), [0.006, 6200, 345], 2.0, [2, 400_000, 25_000]),
    "Rat43": (np.arange(1.0, 16), [700, 5, 0.75, 1.3], 20.0, [100, 10, 1, 1]),
    "Misra1a": (np.array([1.0, 2, 3, 5, 7, 10]), [210, 0.55], 8.0, [1, 1]),
}


def simulated(model):
    """x, y, and SciPy's minimum from the truth."""
    x, truth, noise, _ = SIMULATED[model]
    y = np.asarray(MODELS[model](truth, x)) + np.random.default_rng(0).normal(0, noise, len(x))
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    return x, y, least_squares(lambda b: np.asarray(MODELS[model](b, x)) - y, truth, "cs", x_scale="jac", **tight).x


@pytest.mark.parametrize("model", SIMULATED)
def test_both_back_ends_arrive_from_far(model):
    (x, y, best), start = simulated(model), SIMULATED[model][3]
    result = gj.adjust(regression(model, x, y, start))
    np.testing.assert_allclose(result.parameters["value"], best, rtol=1e-6)
    problem = dense_problem(result._analysis.solution)
    state = problem.state.copy()
    state[problem.unknowns] = start
    fit = quick_jit(functools.partial(solve_densely, max_iterations=1000))(problem.replace(state=state))
    assert fit.converged
    np.testing.assert_allclose(fit.state[problem.unknowns], best, rtol=1e-5)


def test_from_any_start_a_fit_is_a_minimum_or_is_refused():
    x, y, best = simulated("Rat43")
    arrivals = 0
    for start in best * 10 ** np.random.default_rng(0).uniform(-1, 1, (25, 4)):
        try:
            result = gj.adjust(regression("Rat43", x, y, start), statistics=False)
        except gj.NoSolutionError:
            continue
        np.testing.assert_allclose(result.parameters["value"], best, rtol=1e-6)
        arrivals += 1
    assert arrivals >= 15
