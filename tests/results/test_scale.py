"""A sigma0 that says nothing is not used, and one that is too small is named."""

import numpy as np
import pytest

import geojax as gj


def loop(misclosure, sigma=2 * gj.MM, times=1):
    network = gj.Network()
    network.add_point("A", height=100.0, fixed=True)
    for _ in range(times):
        values = [1.204, 0.811, -2.015 + misclosure]
        network.add(gj.height_difference, list("ABC"), list("BCA"), value=values, sigma=sigma)
    return network


@pytest.mark.parametrize("misclosure", [0.0, 0.01 * gj.MM])
@pytest.mark.parametrize("estimator", [None, gj.Biber(), gj.DataSnooping()])
def test_an_exact_closure_gets_the_a_priori_sigmas(misclosure, estimator):
    result = gj.adjust(loop(misclosure), estimator)
    assert result.points.loc["B", "sigma_height"] == pytest.approx(2 * gj.MM * np.sqrt(2 / 3))
    assert result.to_dict()["precision_scale"] == "apriori" and "without any error" in result.warnings[0]


def test_a_scale_that_is_asked_for_is_kept_with_a_warning():
    result = gj.adjust(loop(0.0), precision_scale="aposteriori")
    assert result.points.loc["B", "sigma_height"] < 1e-9 and "all but zero" in result.warnings[0]


@pytest.mark.parametrize(("sigma", "times", "warns"), [(0.002, 1, False), (1.0, 1, True), (0.004, 10, True)])
def test_a_sigma0_that_is_significantly_too_small_still_scales_but_is_named(sigma, times, warns):
    result = gj.adjust(loop(1 * gj.MM, sigma, times))
    assert result.to_dict()["precision_scale"] == "aposteriori"
    assert "significantly too small" in result.warnings[-1] if warns else not result.warnings


def test_snooping_on_t_says_that_one_degree_of_freedom_is_too_few():
    on_t = gj.DataSnooping(estimated_variance=True)
    assert any("cannot test" in warning for warning in gj.adjust(loop(0.5), on_t).warnings)
    assert "cannot test" in gj.simulate(loop(0.001), on_t, sizes=[5], trials=10).warnings[0]
    assert not any("cannot test" in warning for warning in gj.adjust(loop(0.5), gj.DataSnooping()).warnings)
