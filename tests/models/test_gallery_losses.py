"""Each loss of the gallery has its textbook weights, and recovers a simulated truth among gross errors."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import geojax as gj
from tests.fieldbooks import FieldBook

WEIGHTS = {
    "Tukey": lambda u: np.where(u < 4.685, (1 - (u / 4.685) ** 2) ** 2, 0),
    "Hampel": lambda u: np.interp(u, [0, 2, 4, 8], [0, 2, 2, 0]) / u,
    "Danish": lambda u: np.minimum(1, np.exp(1 - (u / 3) ** 2)),
    "L1": lambda u: 1 / u,
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_the_weights(model, name):
    estimator, u = getattr(model(name.lower()), name)(), np.linspace(-12.05, 12.05, 50)
    weights = jax.jit(jax.vmap(estimator.weight, (0, None)))(u, 0.5)
    np.testing.assert_allclose(weights, WEIGHTS[name](np.abs(u)), atol=1e-12)


@pytest.mark.parametrize("name", WEIGHTS)
def test_the_command_finds_the_gross_errors(gallery, name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    book = FieldBook(seed=3)
    spoilt = [book.row("direction", "B12", "E15"), book.row("direction", "F16", "C13")]
    spoilt.append(book.row("distance", "A11", "D14"))
    for row, error in zip(spoilt, (0.9, -0.02, 0.4), strict=True):
        row["value"] += error
    outcome = book.fit(capsys, "--models", str(gallery / f"{name.lower()}.py"), "--estimator", name.lower())
    assert outcome.result["estimator"]["name"] == name
    flagged = [row for row, found in zip(book.rows, outcome.result["observations"], strict=True) if found["flagged"]]
    assert flagged == spoilt
    assert book.error(outcome) < 0.01 and 0.7 < outcome.result["sigma0"] < 1.3


def test_hampels_limits_must_rise(model):
    with pytest.raises(gj.InputError, match="must rise"):
        model("hampel").Hampel(5.0)


def test_l1_ends_where_a_linear_programme_does(model):
    rng = np.random.default_rng(5)
    ends = np.array([(a, b) for a in range(9) for b in range(a)])
    truth, sigma = np.r_[0, rng.uniform(-20, 20, 8)], rng.uniform(0.001, 0.003, len(ends))
    value = truth[ends[:, 1]] - truth[ends[:, 0]] + sigma * rng.standard_t(1.5, len(ends))
    net = gj.Network()
    net.add_point(0, height=0.0, fixed=True)
    net.add(gj.height_difference, *ends.T, value=value, sigma=sigma)
    design, slack = (np.eye(9)[ends[:, 1]] - np.eye(9)[ends[:, 0]])[:, 1:], np.diag(sigma)
    bounds = [(None, None)] * 8 + [(0, None)] * (2 * len(ends))
    best = linprog(np.arange(len(bounds)) >= 8, A_eq=np.hstack([design, slack, -slack]), b_eq=value, bounds=bounds)
    heights = gj.adjust(net, model("l1").L1()).points.loc[list("12345678"), "height"]
    np.testing.assert_allclose(heights, best.x[:8], atol=1e-6)
    np.testing.assert_allclose(heights, truth[1:], atol=0.005)
