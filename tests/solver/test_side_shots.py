"""Points that meet only busy stations are eliminated first and all at once, which must change no result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geojax as gj
from geojax.linalg import ordering
from geojax.results.result import adjustment_of


def detail_survey(is_free):
    """Five stations with 60 simulated targets each. Some are seen twice, and some lack their distance."""
    rng, net = np.random.default_rng(0), gj.Network()
    stations = np.column_stack([200.0 * np.arange(5), 80.0 * (np.arange(5) % 2)])
    places = np.vstack([stations, np.repeat(stations, 60, axis=0) + rng.uniform(-90, 90, (300, 2))])
    ids, targets = np.arange(305), np.arange(5, 305)
    net.add_point(ids, *places.T, **{"datum" if is_free else "fixed": np.isin(ids, [0, 4])})
    first, second = np.nonzero(~np.eye(5, dtype=bool))
    start = np.r_[first, (targets - 5) // 60, ((targets[::3] - 5) // 60 + 1) % 5]
    end = np.r_[second, targets, targets[::3]]
    sights, has_length = places[end] - places[start], (end < 5) | (end % 50 > 0)
    net.add(gj.direction, start, end, value=rng.normal(np.arctan2(*sights.T), 1e-5), sigma=1e-5)
    lengths = rng.normal(np.hypot(*sights.T), 2e-3)
    net.add(gj.distance, start[has_length], end[has_length], value=lengths[has_length], sigma=2e-3)
    return net


@pytest.mark.parametrize("is_free", [False, True])
def test_side_shots_give_the_results_of_the_plain_order(is_free, monkeypatch):
    result = gj.adjust(detail_survey(is_free))
    monkeypatch.setattr(ordering, "_FEWEST_LEAVES", np.inf)
    plain = gj.adjust(detail_survey(is_free))
    assert [bool(adjustment_of(own).problem.pattern.tree.stars) for own in (result, plain)] == [True, False]
    assert result.warnings == plain.warnings and len(result.points["id"]) == 301
    for key in ("east", "north", "sigma_east", "sigma_north"):
        assert_allclose(result.points[key], plain.points[key], rtol=0, atol=1e-9)
    assert_allclose(result.observations["w"], plain.observations["w"], atol=1e-6)
