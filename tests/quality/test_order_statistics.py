import numpy as np
import pytest
from hypothesis import given, strategies as st

import geojax as gj

DISTRIBUTIONS = [gj.Nmax(1), gj.Nmax(10**6), gj.Range(2), gj.Range(1000), gj.OrderStatistic(3, 7)]
DISTRIBUTIONS += [gj.OrderStatistic(1, 10**6), gj.OrderStatistic(10**6, 10**6)]


def test_nmax_limits():
    assert gj.Nmax([3, 7, 30, 100]).quantile(0.95) == pytest.approx([2.3877, 2.6828, 3.1368, 3.4740], abs=5e-5)


def test_nmax_keeps_its_tail_for_a_million_values():
    from math import erfc

    assert 1 - gj.Nmax(10**6).cdf(8.0) == pytest.approx(1e6 * erfc(8 / 2**0.5), rel=1e-6)


def test_expected_range():
    assert [gj.Range(2).mean, gj.Range(3).mean] == pytest.approx(np.array([2, 3]) / np.sqrt(np.pi), rel=1e-13)
    assert [1 / gj.Range(n).mean for n in (5, 10, 20)] == pytest.approx([0.4299, 0.3249, 0.2677], abs=5e-5)
    assert gj.sigma_from_range([0, 3, 20, 7, 9, 11, 12, 5]) == pytest.approx(7.02, abs=5e-3)


def test_distributions_match_a_simulation():
    samples = np.sort(np.random.default_rng(0).normal(size=(100_000, 7)))
    levels = np.array([0.05, 0.5, 0.95])
    for distribution, drawn in [
        (gj.OrderStatistic(2, 7), samples[:, 1]),
        (gj.Range(7), np.ptp(samples, axis=1)),
        (gj.Nmax(7), np.abs(samples).max(axis=1)),
    ]:
        assert distribution.cdf(np.quantile(drawn, levels)) == pytest.approx(levels, abs=0.005)
    assert gj.sigma_from_range(3 * samples).mean() == pytest.approx(3, rel=0.005)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=str)
@given(st.floats(1e-3, 1 - 1e-3))
def test_quantile_cdf_and_pdf_agree(distribution, probability):
    x = distribution.quantile(probability)
    assert distribution.cdf(x) == pytest.approx(probability, abs=1e-9)
    assert distribution.pdf(x) == pytest.approx(np.diff(distribution.cdf([x - 1e-5, x + 1e-5]))[0] / 2e-5, rel=1e-4)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=str)
def test_ends(distribution):
    assert distribution.cdf([-np.inf, np.inf]) == pytest.approx([0, 1])
    assert distribution.pdf([-np.inf, np.inf]) == pytest.approx([0, 0])
    assert distribution.quantile(1) == np.inf


@pytest.mark.parametrize(
    "call",
    [
        lambda: gj.Nmax(0),
        lambda: gj.Nmax(3).quantile(95),
        lambda: gj.Range(2.5),
        lambda: gj.OrderStatistic(4, 3),
        lambda: gj.sigma_from_range([1.0]),
    ],
)
def test_bad_input(call):
    with pytest.raises(gj.InputError):
        call()
