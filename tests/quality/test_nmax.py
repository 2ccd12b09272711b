import numpy as np
import pytest
from hypothesis import given, strategies as st

import geojax as gj
from geojax.quality import components
from tests import surveys
from tests.linear_models import levelling, triangles


@pytest.mark.parametrize(
    ("count", "error", "f", "largest", "verdicts"),
    [
        (1, 0, 1.333, 1.155, [True, True]),
        (3, 0, 0.667, 1.155, [True, True]),
        (3, 25, 5.667, 4.041, [False, False]),
        (30, 25, 1.167, 4.041, [True, False]),
    ],
)
def test_the_triangles_of_the_book(count, error, f, largest, verdicts):
    content = gj.adjust(triangles(count, error)).to_dict()
    tests = content["tests"]
    assert [tests[name]["statistic"] for name in ("global", "nmax")] == pytest.approx([f, largest], abs=5e-4)
    assert [tests[name]["passed"] for name in ("global", "nmax")] == verdicts
    assert tests["nmax"]["limit"] == pytest.approx({1: 1.96, 3: 2.3877, 30: 3.1368}[count], abs=1e-4)
    assert [entry["row"] for entry in tests["nmax"]["candidates"]] == [0, 1, 2]
    assert content["observations"][0]["residual"] / gj.CC == pytest.approx(-(10 + error) / 3, abs=1e-4)


def test_the_report_says_where_to_look():
    report = " ".join(str(gj.adjust(triangles(30, 25))).split())
    assert "The NMAX test FAILS" in report
    assert report.partition("NMAX: where to look")[2].count(" 35.0 cc") >= 3


def test_the_combined_network_of_the_book():
    corners = np.array([[-1000.0, 100, 0], [100, 1000, 0], [1000, 100, 0], [100, 0, 0]])
    sights = [row for row in surveys.sights(corners, ["direction"], noise=0) if {row[1], row[2]} != {0, 2}]
    sides = [["distance", 1, end, np.linalg.norm(corners[end] - corners[1]), 0.01] for end in (0, 3, 2)]
    sides[1][3] += 0.03
    test = gj.adjust(surveys.network(corners, sights + sides, fixed=(0, 2, 3))).to_dict()["tests"]["nmax"]
    assert test["eigenvalues"] == pytest.approx([25, 25, 25, 25, 57.40, 71.45, 100], abs=0.006)
    assert test["limit"] == pytest.approx(2.6828, abs=1e-4)
    assert [entry["row"] for entry in test["candidates"]] == [11, 12, 10]
    per_mm = [entry["coefficient"] * gj.MM for entry in test["candidates"]]
    assert per_mm == pytest.approx([0.0688, -0.0535, -0.0489], abs=6e-5)


@pytest.mark.parametrize(("correlation", "spread"), [(0.0, 1.0), (0.7, 1.0), (0.5, 1e6)])
def test_the_components_are_independent_and_on_the_axes(correlation, spread):
    model = levelling(correlation=correlation)
    model.sigmas[-3:] *= spread
    analysis = gj.adjust(model.network())._analysis
    g, covariance = analysis.components.coefficients / model.sigmas[:, None], model.covariance()
    assert g.T @ covariance @ g == pytest.approx(np.eye(49), abs=1e-9)
    assert g.T @ model.design == pytest.approx(0, abs=1e-9)
    assert analysis.components.of(analysis.fit.solution.at.residual) == pytest.approx(g.T @ model.values, abs=1e-9)
    axes = covariance @ g / gj.MM / np.sqrt(analysis.components.eigenvalues)
    assert axes.T @ axes == pytest.approx(np.eye(49), abs=1e-7)


@given(st.integers(0, 1000), st.sampled_from([["direction"], ["direction", "distance"]]), st.booleans())
def test_the_order_of_the_observations_does_not_matter(seed, kinds, is_free):
    truth = surveys.scattered(5, seed)
    rows = surveys.sights(truth, kinds, seed)
    shuffled = [rows[row] for row in np.random.default_rng(seed).permutation(len(rows))]
    first, second = (
        gj.adjust(surveys.network(truth, listed, fixed=() if is_free else (0, 1)), conditions=False).to_dict()
        for listed in (rows, shuffled)
    )
    assert first["tests"]["nmax"]["components"] == pytest.approx(second["tests"]["nmax"]["components"], abs=1e-5)


def test_equal_eigenvalues_keep_each_triangle_apart_in_any_order():
    result = gj.adjust(triangles(30, 25, np.random.default_rng(0).permutation(90)))
    assert result.to_dict()["tests"]["nmax"]["statistic"] == pytest.approx(4.041, abs=5e-4)
    assert ((np.abs(result._analysis.components.coefficients) > 1e-9).sum(axis=0) == 3).all()


def test_a_large_network_is_tested_only_on_request(monkeypatch):
    net = levelling(rows=1002).network()
    result = gj.adjust(net)
    assert result.to_dict()["tests"]["nmax"]["statistic"] is None
    assert result.to_dict()["conditions"] is None
    assert "ask with --nmax" in str(result) and "ask with --conditions" in str(result)
    assert gj.adjust(net.without([0, 1]), conditions=False).to_dict()["tests"]["nmax"]["statistic"] > 2
    monkeypatch.setattr(components, "LARGEST_SIZE", 1001)
    with pytest.raises(gj.InputError, match="limits NMAX to 1,001 observations"):
        gj.adjust(net, nmax=True)


def test_it_can_be_left_out_and_needs_redundancy():
    assert gj.adjust(triangles(1), nmax=False).to_dict()["tests"]["nmax"]["passed"] is None
    assert gj.adjust(triangles(1).without([0]), nmax=True).to_dict()["tests"]["nmax"]["passed"] is None
    with pytest.raises(gj.InputError, match="switched off"):
        gj.adjust(triangles(1), nmax=True, statistics=False)


def test_a_symmetric_network_breaks_its_ties_by_name():
    cells = [(x, y) for x in range(5) for y in range(5)]
    lines = [(f"{x}{y}", "{}{}".format(*to)) for x, y in cells for to in ((x + 1, y), (x, y + 1)) if to in cells]
    rng, found = np.random.default_rng(0), []
    values = rng.normal(0, gj.MM, len(lines))
    for _ in range(3):
        net, order = gj.Network(), rng.permutation(len(lines))
        net.add_point("00", height=0.0, fixed=True)
        net.add(gj.height_difference, *np.array(lines)[order].T.tolist(), value=values[order], sigma=gj.MM)
        found.append(gj.adjust(net).to_dict()["tests"]["nmax"]["components"])
    assert found[0] == pytest.approx(found[1]) and found[0] == pytest.approx(found[2])
