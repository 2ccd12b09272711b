import json

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.linalg import null_space
from scipy.optimize import least_squares, minimize
from scipy.spatial.distance import cdist

import geojax as gj
from geojax.collocation import field, reml

NATIONAL = np.array([2_600_000.0, 1_200_000.0, 500.0])
PLAIN = {
    "gaussian": lambda t: np.exp(-(t**2)),
    "sinc": lambda t: np.sinc(t / np.pi),
    "triangular": lambda t: np.maximum(0, 1 - t),
}
KNOWN = {"sigma": 0.005, "signal_sigma": 0.02, "length": 250.0}


def simulated(seed=0, count=50, dimensions=2, name="gaussian", noise=0.005):
    """Points, their true values, and noisy ones."""
    random = np.random.default_rng(seed)
    local = random.uniform(0, 1000, (count, dimensions))
    covariance = 0.02**2 * PLAIN[name](cdist(local, local) / 250) + 1e-14 * np.eye(count)
    truth = 48 + 1e-4 * local.sum(axis=1) + np.linalg.cholesky(covariance) @ random.normal(size=count)
    return local + NATIONAL[:dimensions], truth, truth + noise * random.normal(size=count)


def design_of(points):
    return np.column_stack([np.ones(len(points)), (points - NATIONAL[: points.shape[1]]) / 1000])


@pytest.mark.parametrize("name, dimensions", [("triangular", 1), ("gaussian", 2), ("sinc", 3)])
def test_against_the_bordered_kriging_system(name, dimensions):
    points, _, values = simulated(dimensions=dimensions, name=name)
    old, new, values = points[:40], points[30:], values[:40]
    noise = 0.005**2 * 0.5 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    result = gj.collocate(
        old, values, covariance=noise, trend="linear", correlation=name, signal_sigma=0.02, length=250
    )
    prediction = result.predict(new)
    signal, design = 0.02**2 * PLAIN[name](cdist(points, points) / 250), design_of(old)
    total = signal[:40, :40] + noise
    bordered = np.block([[total, design], [design.T, np.zeros((dimensions + 1,) * 2)]])
    for part, has_signal, has_trend in [("value", 1, 1), ("signal", 1, 0), ("trend", 0, 1)]:
        cross = has_signal * signal[:40, 30:]
        weights = np.linalg.solve(bordered, np.vstack([cross, has_trend * design_of(new).T]))[:40]
        expected = has_signal * signal[30:, 30:] - weights.T @ cross - cross.T @ weights + weights.T @ total @ weights
        assert getattr(prediction, part) == pytest.approx(weights.T @ values, abs=1e-9)
        assert prediction.covariance(part) == pytest.approx(expected, abs=1e-13)
        sigma = getattr(prediction, "sigma" if part == "value" else f"sigma_{part}")
        assert sigma == pytest.approx(np.sqrt(np.diag(expected)))
    k = np.linalg.inv(bordered)[:40, :40] @ values
    assert result.noise == pytest.approx(noise @ k, abs=1e-9)
    assert result.w == pytest.approx(k / np.sqrt(np.diag(np.linalg.inv(bordered))[:40]), abs=1e-6)


def test_intervals_cover_95_percent():
    hits = []
    for seed in range(300):
        points, truth, values = simulated(seed)
        estimate = gj.collocate(points[:25], values[:25], trend="linear", **KNOWN).predict(points)
        hits.append(np.abs(estimate.value - truth) < 1.96 * estimate.sigma)
    assert [np.mean(hits, axis=0)[:25].mean(), np.mean(hits, axis=0)[25:].mean()] == pytest.approx([0.95] * 2, abs=0.01)


@pytest.mark.long
def test_intervals_cover_95_percent_with_fitted_parameters():
    hits = []
    for seed in range(60):
        points, truth, values = simulated(seed, count=150)
        estimate = gj.collocate(points[:50], values[:50], sigma=0.005, trend="linear").predict(points[50:])
        hits.append(np.abs(estimate.value - truth[50:]) < 1.96 * estimate.sigma)
    assert np.mean(hits) == pytest.approx(0.95, abs=0.015)


def powered(distance, length, power=1.0):
    return jnp.exp(-((distance / length) ** (2 * power / (1 + power))))


@pytest.mark.parametrize("name, dimensions, sigma", [("gaussian", 2, None), ("triangular", 1, 0.005)])
def test_reml_reaches_the_direct_maximum(name, dimensions, sigma):
    points, _, values = simulated(1, dimensions=dimensions, name=name)
    result = gj.collocate(points, values, sigma=sigma, trend="linear", correlation=name)
    contrasts = null_space(design_of(points).T)

    def deviance(logs):
        signal, length, noise = [*np.exp(logs), sigma][:3]
        total = signal**2 * PLAIN[name](cdist(points, points) / length) + noise**2 * np.eye(len(points))
        total, seen = contrasts.T @ total @ contrasts, contrasts.T @ values
        return np.linalg.slogdet(total)[1] + seen @ np.linalg.solve(total, seen)

    found = np.array(list(result.parameters.values()))
    starts = [np.log([0.02, length, 0.005][: len(found)]) for length in range(100, 500, 40)]
    peaks = [minimize(deviance, start, method="Nelder-Mead", tol=1e-6) for start in starts]
    direct = min(peaks, key=lambda peak: peak.fun)
    assert found == pytest.approx(np.exp(direct.x), rel=1e-3)


def test_an_unfinished_fit_is_refused(monkeypatch):
    monkeypatch.setattr(reml, "_MOST_STEPS", 0)
    monkeypatch.setattr(reml, "_MOST_RESTARTS", 1)
    points, _, values = simulated(1)
    with pytest.raises(gj.NoSolutionError, match="did not converge"):
        gj.collocate(points, values, trend="linear")


def test_pure_noise_is_said_to_determine_no_signal():
    values = np.random.default_rng(3).normal(size=50)
    assert "do not determine" in gj.collocate(simulated()[0], values, trend="linear").warnings[0]


def test_a_parameter_at_the_bound_of_the_search_is_named():
    along = np.linspace(0, 10, 50)
    assert "do not determine noise_sigma" in gj.collocate(along, np.sin(along)).warnings[0]


def test_nonlinear_trend_with_an_own_correlation():
    def settling(point, x):
        return x[0] * (1 - jnp.exp(-(point[0] - NATIONAL[0]) / x[1]))

    points, _, values = simulated(2, dimensions=1, name="triangular")
    along = points[:, 0] - NATIONAL[0]
    values = values - 48 - 1e-4 * along + 2 * (1 - np.exp(-along / 200))
    result = gj.collocate(points, values, sigma=0.005, trend=settling, start=[0, 900], correlation=powered)
    signal, length, power = result.parameters.values()
    total = signal**2 * np.array(powered(cdist(points, points), length, power)) + 0.005**2 * np.eye(50)
    whitening = np.linalg.inv(np.linalg.cholesky(total))
    direct = least_squares(lambda x: whitening @ (values - x[0] * (1 - np.exp(-along / x[1]))), [2, 200], xtol=1e-14)
    assert power != 1
    assert result.trend_parameters == pytest.approx(direct.x, rel=1e-5)
    assert result.trend_covariance == pytest.approx(np.linalg.inv(direct.jac.T @ direct.jac), rel=1e-3)


def quadratic(point, x):
    return x[0] + x[1] * point[0] + x[2] * point[1] + x[3] * point[0] ** 2 + x[4] * point[0] * point[1]


@given(st.integers(0, 1000))
def test_national_coordinates_and_the_order_change_nothing(seed):
    points, _, values = simulated(seed)
    far = gj.collocate(points, values, trend=quadratic, start=np.zeros(5), **KNOWN).filtered
    near = gj.collocate(points[::-1] - NATIONAL[:2], values[::-1], trend=quadratic, start=np.zeros(5), **KNOWN).filtered
    assert far.value == pytest.approx(near.value[::-1], abs=1e-7)
    assert far.sigma == pytest.approx(near.sigma[::-1], rel=1e-5)


def test_chunks_and_exact_interpolation(monkeypatch):
    points, truth, _ = simulated()
    monkeypatch.setattr(field, "_CHUNK_ENTRIES", 50 * 7)
    filtered = gj.collocate(points, truth, sigma=0, trend="none", signal_sigma=1, length=100).filtered
    assert filtered.value == pytest.approx(truth, abs=1e-9)
    assert filtered.sigma.max() < 1e-6


def test_noise_does_not_hide_a_function_that_is_not_positive_definite():
    grid = np.mgrid[:10, :10].reshape(2, -1).T
    assert -1 < np.linalg.eigvalsh(PLAIN["triangular"](cdist(grid, grid) / 1.42))[0] < 0
    with pytest.raises(gj.InputError, match="triangular with length 1.42 is not positive definite"):
        gj.collocate(grid, np.zeros(100), sigma=5, correlation="triangular", signal_sigma=1, length=1.42)


def test_a_function_that_fails_only_at_the_new_points():
    def box(distance, length):
        return jnp.where(distance < length, 1.0, 0.0)

    result = gj.collocate([0, 300], [1, 2], correlation=box, **KNOWN)
    with pytest.raises(gj.InputError, match="new points"):
        result.predict([150])


def test_report_and_plain_data():
    points, _, values = simulated()
    values[7] += 0.1
    result = gj.collocate(points, values, trend="linear", ids=[f"P{row}" for row in range(50)], **KNOWN)
    assert "the worst first: P7" in " ".join(str(result).split())
    assert "P7" in result._repr_html_()
    lone = gj.collocate([0], [1], **KNOWN)
    data = json.loads(json.dumps(lone.to_dict(lone.predict([5])), allow_nan=False))
    assert (data["format"], data["version"]) == ("geojax-collocation", 1)
    assert (data["sigma0"], data["points"][0]["w"], data["predictions"][0]["value"]) == (None, None, pytest.approx(1))


@pytest.mark.parametrize(
    "change, words",
    [
        ({"values": [1, np.nan, 3]}, r"values\[1\]"),
        ({"values": [1, 2]}, "one value"),
        ({"points": np.zeros(3, np.float32)}, "float64"),
        ({"points": np.arange(5001), "values": np.zeros(5001)}, "up to 5,000"),
        ({"points": [0, 0, 1], "sigma": 0}, "singular"),
        ({"points": [[0, 0], [1, 1], [2, 2]], "trend": "linear"}, "do not determine slope_1, slope_2"),
        ({"sigma": None, "covariance": -np.eye(3)}, "negative eigenvalue"),
        ({"length": 0}, "positive"),
        ({"trend": quadratic}, "needs a start"),
        ({"trend": quadratic, "start": np.zeros(5)}, "more than there is"),
        ({"correlation": lambda distance, length: 2.0}, "must be 1"),
        ({"correlation": lambda distance, length: np.exp(-distance)}, "jax.numpy"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(gj.GeojaxError, match=words):
        gj.collocate(**{"points": [0, 100, 200], "values": [1, 2, 3]} | KNOWN | change)
