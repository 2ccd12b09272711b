import numpy as np
import pytest
from hypothesis import given, strategies as st

import geojax as gj

BY_HAND = {"mean": 22.8, "median": 4, "midrange": 50.5, "hodges_lehmann": 4.5}


@pytest.mark.parametrize("name", BY_HAND)
def test_by_hand_and_across_zero(name):
    values = np.array([7, 1, 100, 2, 4.0])
    assert gj.location(values, name) == pytest.approx(BY_HAND[name])
    angles = (values - 5) % 400 * gj.GON
    assert gj.location(angles, name, quantity=gj.ANGLE) / gj.GON == pytest.approx((BY_HAND[name] - 5) % 400)


def test_trimmed_mean():
    assert gj.location([7, 1, 100, 2, 4], "trimmed_mean", trim=0.2) == pytest.approx(13 / 3)
    assert gj.location([7, 1, 100, 2], "trimmed_mean", trim=0.5) == pytest.approx(4.5)


@pytest.mark.parametrize("error", [12.5, 20, 100, 10_000, 1_900_000])
@pytest.mark.parametrize("turn", [0, 321.4960])
def test_robust_orientation_of_carosio(error, turn):
    values = (np.array([78.5039, 78.5044, 78.5042 - error / 1e4]) + turn) % 400 * gj.GON
    found = gj.location(values, gj.Huber(k=2), sigma=4 * gj.CC, quantity=gj.ANGLE)
    assert found / gj.GON == pytest.approx(78.50375 + turn, abs=1e-9)


def test_least_squares_is_the_weighted_mean():
    assert gj.location([1, 2], gj.LeastSquares(), sigma=[1, 2]) == pytest.approx(1.2)


@given(st.lists(st.floats(-1e4, 1e4), min_size=5, max_size=5), st.floats(1e-3, 10))
def test_huber_and_biber_balance_their_clipped_residuals(values, sigma):
    for estimator, limit in [(gj.Huber(), 2), (gj.Biber(), 3.5 * np.sqrt(0.8))]:
        u = (gj.location(values, estimator, sigma=sigma) - np.array(values)) / sigma
        assert np.clip(u, -limit, limit).sum() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "values, estimator, options",
    [([], "mean", {}), ([np.nan], "mean", {}), ([1], "mode", {}), ([1], gj.Huber(), {}), ([1], "mean", {"sigma": 1})],
)
def test_bad_input(values, estimator, options):
    with pytest.raises(gj.InputError):
        gj.location(values, estimator, **options)
