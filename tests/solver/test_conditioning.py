"""Weak networks keep their accuracy and are not taken for singular ones, and large ones take the same answers."""

import numpy as np
import pytest

import geojax as gj
from benchmarks.grid import simulated_grid
from tests.surveys import coordinates, network, rough, scattered, sights


def open_traverse(legs):
    """Straight along east, in legs of 100 m, from a fixed point with a fixed backsight."""
    net, ids = gj.Network(), np.array([f"T{number}" for number in range(legs + 2)])
    net.add_point(ids, 2.6e6 + 100.0 * np.arange(legs + 2), 1.2e6, fixed=np.arange(legs + 2) < 2)
    net.add(gj.angle, ids[1:-1], ids[2:], ids[:-2], value=np.pi, sigma=5 * gj.CC)
    net.add(gj.distance, ids[1:-1], ids[2:], value=100.0, sigma=2 * gj.MM)
    return net


@pytest.mark.parametrize("legs", [2000, 10_000])
def test_a_long_traverse_has_the_variance_of_the_closed_form(legs):
    result = gj.adjust(open_traverse(legs))
    end = result.points.iloc[-1]
    assert result.to_dict()["counts"] == {"observations": 2 * legs, "unknowns": 2 * legs, "defect": 0, "dof": 0}
    assert end["sigma_east"] == pytest.approx(2 * gj.MM * np.sqrt(legs), rel=1e-6)
    assert end["sigma_north"] == pytest.approx(500 * gj.CC * np.sqrt(legs * (legs + 1) * (2 * legs + 1) / 6), rel=1e-5)
    assert result.observations["mdb"].isna().all()


def test_sigmas_that_differ_by_a_million():
    count = 40
    sigma = np.where(np.arange(count) % 2, 1.0, 1e-6)
    value = np.random.default_rng(0).normal(size=count)
    net, ids = gj.Network(), np.arange(count)
    net.add_point(0, height=500.0, fixed=True)
    net.add(gj.height_difference, ids, np.roll(ids, -1), value=value, sigma=sigma)
    result = gj.adjust(net, precision_scale="apriori")

    share = sigma**2 / (sigma**2).sum()
    before = np.cumsum(sigma**2)[:-1]
    assert result.to_dict()["counts"]["dof"] == 1
    np.testing.assert_allclose(result.observations["redundancy"], share, atol=1e-9)
    np.testing.assert_allclose(
        result.points["height"][1:], 500 + np.cumsum(value - share * value.sum())[:-1], atol=1e-9
    )
    np.testing.assert_allclose(result.points["sigma_height"][1:] ** 2, before * (1 - before / 20), rtol=1e-7)


def test_a_weak_prior_is_a_datum_and_not_a_defect():
    truth = scattered(6)[:, :2]
    start, rows = rough(truth, ()), sights(truth)
    net = network(start, rows, fixed=())
    net.add(gj.plane_position, [f"P{number}" for number in range(6)], value=start, sigma=3000.0)
    held, free = gj.adjust(net), gj.adjust(network(start, rows, fixed=()))
    assert held.to_dict()["counts"]["defect"] == 0
    np.testing.assert_allclose(coordinates(held), coordinates(free), atol=1e-6)
    np.testing.assert_allclose(held.observations["redundancy"][: len(rows)], free.observations["redundancy"], atol=1e-6)


@pytest.mark.parametrize("scale", [None, "m"])
def test_a_large_free_network(scale):
    grid = simulated_grid(30)
    result = gj.adjust(grid.network(fixed=False, scale=scale))
    counts = result.to_dict()["counts"]
    assert counts["defect"] == (4 if scale else 3)
    assert result.observations["redundancy"].sum() == pytest.approx(counts["dof"], abs=1e-5)
    corrections, about = coordinates(result) - grid.start, grid.start - grid.start.mean(axis=0)
    turn = (about[:, 0] * corrections[:, 1] - about[:, 1] * corrections[:, 0]).sum() / (about**2).sum()
    assert np.abs(corrections.mean(axis=0)).max() < 1e-7 and abs(turn) < 1e-10
    assert np.abs(coordinates(result) - grid.truth).max() < 0.04


@pytest.mark.parametrize("estimator", [None, gj.Biber(), gj.Huber()], ids=["ls", "biber", "huber"])
def test_the_shortcuts_for_large_networks_change_no_result(estimator, monkeypatch):
    net = simulated_grid(28, gross_share=0.01).network()
    quick = gj.adjust(net, estimator)
    monkeypatch.setattr("geojax.solver.accelerations._LARGE", 10**9)
    plain = gj.adjust(net, estimator)
    np.testing.assert_allclose(coordinates(quick), coordinates(plain), rtol=0, atol=2e-6)
    np.testing.assert_allclose(quick.observations["redundancy"], plain.observations["redundancy"], atol=1e-4)
    assert list(quick.observations["flagged"]) == list(plain.observations["flagged"])
    assert quick.sigma0 == pytest.approx(plain.sigma0, rel=1e-3)


def test_coordinates_only():
    net = simulated_grid(28).network()
    full, quick = gj.adjust(net), gj.adjust(net, statistics=False)
    np.testing.assert_allclose(coordinates(quick), coordinates(full), rtol=0, atol=1e-8)
    assert quick.points["sigma_east"].isna().all() and quick.observations["w"].isna().all()
    assert "No statistics were computed" in str(quick)
