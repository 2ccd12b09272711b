"""Tests of hypotheses, against dense refits with the error as further unknowns. All networks are simulated."""

import dataclasses
import itertools
import json

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy import stats

import geojax as gj
from geojax.network.records import Correlation
from geojax.quality.hypotheses import Residuals, in_rows
from geojax.results import hypotheses
from geojax.results.result import adjustment_of
from geojax.solver.cofactors import cofactors_at
from geojax.solver.problem import Problem
from tests.surveys import network, scattered, sights

TRUTH = scattered(7)
PAIRS = list(itertools.combinations(range(6), 2))
SHIFT = np.array([0.04, 0.03, 0.0])


def refit(design, covariance, values, pattern):
    """The fall of vᵀPv, the estimate and its covariance, when the pattern's columns join the design."""
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    squares, count = [], pattern.shape[1]
    for matrix in (whiten @ design, whiten @ np.hstack([design, pattern])):
        inverse = np.linalg.pinv(matrix, rtol=1e-10)
        squares.append(np.square(whiten @ values - matrix @ inverse @ whiten @ values).sum())
    return squares[0] - squares[1], (inverse @ whiten @ values)[-count:], (inverse @ inverse.T)[-count:, -count:]


def assert_agrees(test, expected, rtol=1e-6):
    for own, other in zip((test.statistic, test.error, test.covariance), expected, strict=True):
        np.testing.assert_allclose(own, other, rtol=0, atol=rtol * np.abs(other).max())


def baselines(correlation="own", fixed=(0, 1, 2), errors=(), given=TRUTH):
    """Vectors between six points: the network, the design by all coordinates, the covariance, observed less given."""
    rng, count = np.random.default_rng(1), 3 * len(PAIRS)
    design = np.kron([np.eye(6)[end] - np.eye(6)[start] for start, end in PAIRS], np.eye(3))
    root = rng.normal(size=(count, 2 * count))
    kept = {"none": np.eye(count), "own": np.kron(np.eye(len(PAIRS)), np.ones((3, 3))), "all": 1.0}[correlation]
    covariance = root @ root.T * kept * 1e-7
    values = design @ TRUTH[:6].ravel() + np.linalg.cholesky(covariance) @ rng.normal(size=count)
    for row, error in errors:
        values[row] += error
    stated = {
        "none": {"sigma": np.sqrt(np.diag(covariance)).reshape(-1, 3)},
        "own": {"covariance": np.array([covariance[row : row + 3, row : row + 3] for row in range(0, count, 3)])},
        "all": {"covariance": covariance},
    }[correlation]
    net = network(given[:6], [], fixed)
    net.add(
        gj.vector,
        *([f"P{end}" for end in ends] for ends in zip(*PAIRS, strict=True)),
        value=values.reshape(-1, 3),
        **stated,
    )
    return net, design, covariance, values - design @ given[:6].ravel()


def plane(moved=(), fixed=(0, 1, 2, 3), blunder=0.0, noise=1.0):
    """Directions and distances. The given coordinates of the `moved` points are wrong; row 42 is P0 to P1."""
    given, rows = TRUTH.copy(), sights(TRUTH, noise=noise)
    given[list(moved)] += SHIFT * np.array([[1], [-2]])[: len(moved)]
    rows[42][3] += blunder
    return network(given[:, :2], rows, fixed)


def control_of(result):
    return {entry["id"]: entry for entry in result.to_dict()["hypotheses"]["control"]["entries"]}


def blamed(result):
    return sorted(name for name, entry in control_of(result).items() if entry["blamed"])


def words(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("correlation", ["none", "own", "all"])
@pytest.mark.parametrize("fixed", [(0, 1, 2), ()])
def test_baselines_and_matrices_agree_with_a_refit(correlation, fixed):
    net, design, covariance, values = baselines(correlation, fixed, errors=[(12, 0.03), (14, -0.02)])
    result, design = gj.adjust(net), design[:, 3 * len(fixed) :]
    entries = result.to_dict()["hypotheses"]["whole"]["entries"]
    assert len(entries) == len(PAIRS) and entries[0]["rows"] == [12, 13, 14] and entries[0]["passed"] is False
    for entry in entries:
        statistic, error, spread = expected = refit(design, covariance, values, np.eye(45)[:, entry["rows"]])
        assert_agrees(result.test(rows=entry["rows"]), expected)
        detectable = 4.13215 * np.sqrt(np.linalg.eigvalsh(spread))[::-1]
        found = [entry["statistic"], *entry["error"], *entry["sigma"], *entry["detectable"]]
        np.testing.assert_allclose(found, [statistic, *error, *np.sqrt(np.diag(spread)), *detectable], rtol=1e-5)
    pattern = np.random.default_rng(2).normal(size=(45, 4))
    assert_agrees(result.test(matrix=pattern), refit(design, covariance, values, pattern))
    units = np.array([1e-6, 1, 1e5, 1])
    scaled = result.test(matrix=scipy.sparse.csr_array(pattern * units))
    np.testing.assert_allclose(scaled.error * units, result.test(matrix=pattern).error, rtol=1e-4)


def test_an_observation_in_two_blocks_of_correlations():
    net = baselines("none")[0]
    given = adjustment_of(gj.adjust(net)).given
    rows = np.array([[12, 15], [13, 42]])
    sigma = given.rows.sigma[rows]
    covariance = sigma[:, :, None] * sigma[:, None, :] * [[1, 0.6], [0.6, 1]]
    problem = Problem(dataclasses.replace(given, correlations=(Correlation(rows, covariance),)))
    at = problem.linearise(TRUTH[:6].ravel())
    residuals, wholes = Residuals(cofactors_at(problem, at), at.residual), np.arange(45).reshape(-1, 3)
    evidence, is_done = residuals.of_rows(wholes)
    assert is_done.all()
    np.testing.assert_allclose(evidence.weight, residuals.of_patterns(in_rows(problem, wholes), 3).weight, atol=1e-10)


def test_a_fixed_and_an_observed_point_agree_with_a_refit():
    given = TRUTH + SHIFT * (np.arange(7) == 2)[:, None]
    net, design, covariance, values = baselines(given=given)
    assert_agrees(gj.adjust(net).test(point="P2"), refit(design[:, 9:], covariance, values, design[:, 6:9]))

    net = baselines(fixed=(0, 1), given=given)[0]
    net.add(gj.position, "P2", value=given[2], sigma=2 * gj.MM)
    design, covariance = np.vstack([design, np.eye(18)[6:9]]), scipy.linalg.block_diag(covariance, 4e-6 * np.eye(3))
    result, expected = gj.adjust(net), refit(design[:, 6:], covariance, np.r_[values, 0, 0, 0], -np.eye(48)[:, 45:])
    assert_agrees(result.test(point="P2"), expected)
    np.testing.assert_allclose(control_of(result)["P2"]["error"], expected[1])
    np.testing.assert_allclose(expected[1], -SHIFT, atol=0.008)
    assert "Control point P2 FAILS" in words(result) and result.to_dict()["hypotheses"]["whole"]["count"] == 15


def test_a_miscentred_station_agrees_with_a_second_point():
    rows, stood = sights(TRUTH), TRUTH + [0.012, -0.009, 0] * (np.arange(7) == 2)[:, None]
    rows = [other if row[1] == 2 else row for row, other in zip(rows, sights(stood), strict=True)]
    result = gj.adjust(network(TRUTH, rows, fixed=(0, 2)))
    apart = [[kind, 7 if start == 2 else start, *rest] for kind, start, *rest in rows]
    other = gj.adjust(network(np.vstack([TRUTH, TRUTH[2]]), apart, fixed=(0, 2)), precision_scale="apriori")
    test, point = result.test(station="P2"), other.points.loc["P7"]
    squares = [each.sigma0**2 * each.to_dict()["counts"]["dof"] for each in (result, other)]
    assert test.passed is False and test.statistic == pytest.approx(squares[0] - squares[1], rel=1e-3)
    np.testing.assert_allclose(test.error, [point["east"], point["north"]] - TRUTH[2, :2], atol=2e-6)
    np.testing.assert_allclose(np.diag(test.covariance) ** 0.5, [point["sigma_east"], point["sigma_north"]], rtol=1e-3)
    own = result.test(station="P2", rows=(result.observations["from"] == "P2").to_numpy())
    assert own.statistic == pytest.approx(test.statistic)


def test_one_row_is_the_w_test():
    net = plane(blunder=0.01)
    result = gj.adjust(net)
    test, row = result.test(rows=42), result.observations.loc[42]
    found = [test.statistic, test.error[0], test.detectable[0], test.significance]
    np.testing.assert_allclose(found, [row["w"] ** 2, row["gross_error"], row["mdb"], 0.001], rtol=1e-6)


@pytest.mark.parametrize("significance", [None, 0.05])
def test_the_level_and_the_power_hold(significance):
    net, design, covariance, _ = baselines("all")
    test = gj.design(net).test(point="P2", significance=significance)
    assert test.statistic is None and test.passed is None and np.isnan(test.error).all()
    assert test.significance == pytest.approx(significance or 0.0055, rel=0.01)
    whiten, trials = np.linalg.inv(np.linalg.cholesky(covariance)), 100_000
    # T is the square of the part of the whitened values that only the added columns explain.
    added = np.linalg.qr(whiten @ np.hstack([design[:, 9:], design[:, 6:9]]))[0][:, -3:]
    noise = np.random.default_rng(3).normal(size=(trials, 45)) @ added
    for error, rate in [
        (np.zeros(3), test.significance),
        *((own, 0.8) for own in test.axes * test.detectable[:, None]),
    ]:
        statistic = np.square(noise + whiten @ design[:, 6:9] @ error @ added).sum(axis=1)
        assert abs((statistic > test.limit).mean() - rate) < 4 * stats.bernoulli.std(rate) / trials**0.5


def test_what_cannot_be_tested_says_so():
    result = gj.adjust(plane(moved=[1], fixed=(0, 1)))
    test, line = result.test(point="P1"), (TRUTH[1] - TRUTH[0])[:2] / np.linalg.norm((TRUTH[1] - TRUTH[0])[:2])
    assert test.dimension == 1 and np.isnan(test.error).all() and np.isnan(test.covariance).all()
    assert np.isinf(test.detectable[1]) and "only 1 of its 2" in words(test)
    np.testing.assert_allclose(test.along[0] * test.axes[0], -(SHIFT[:2] @ line) * line, atol=0.004)
    assert blamed(result) == ["P0", "P1"] and "cannot tell at which point" in words(result)

    result = gj.adjust(baselines(fixed=(0,))[0])
    test = result.test(point="P0")
    assert (test.dimension, test.statistic, test.passed) == (0, None, None) and "cannot be tested" in words(test)
    assert "Of 1: 1 cannot be tested." in words(result)
    result, orientation = gj.adjust(plane()), 1.0 * (np.arange(63) < 6)
    test = result.test(matrix=np.column_stack([orientation, np.arange(63) == 42, np.zeros(63)]))
    assert test.dimension == 1 and np.isnan(test.error).tolist() == [True, False, True]
    assert test.error[1] == pytest.approx(result.observations["gross_error"][42])


PROCEDURES = [{}, {"estimator": gj.Biber()}, {"estimator": gj.DataSnooping()}, {"two_step": True}]


@pytest.mark.parametrize("options", PROCEDURES)
def test_the_verdict_names_bad_control_and_spares_good(options):
    result = gj.adjust(plane(moved=[2]), **options)
    assert "Control point P2 FAILS" in words(result)
    assert [name for name, entry in control_of(result).items() if not entry["passed"]] == ["P2"]
    np.testing.assert_allclose(result.test(point="P2").error, -SHIFT[:2], atol=0.004)
    result = gj.adjust(plane(moved=[2, 4], fixed=range(6), blunder=0.1), **options)
    assert blamed(result) == ["P2", "P4"]
    np.testing.assert_allclose(control_of(result)["P4"]["error"], 2 * SHIFT[:2], atol=0.004)
    for blunder in (0.0, 0.05, 30.0):
        assert blamed(gj.adjust(plane(blunder=blunder), **options)) == []


@pytest.mark.parametrize("options", PROCEDURES[1:])
def test_gross_errors_stay_out_unless_the_hypothesis_is_about_them(options):
    net, design, covariance, values = baselines(errors=[(42, 0.3)])
    result, kept = gj.adjust(net, **options), np.arange(45) != 42
    expected = refit(design[kept, 9:], covariance[kept][:, kept], values[kept], design[kept, 6:9])
    assert_agrees(result.test(point="P2"), expected)
    test = result.test(rows=[42, 43, 44])
    assert_agrees(test, refit(design[:, 9:], covariance, values, np.eye(45)[:, 42:]))
    assert "took for gross errors" in test.warnings[0]
    whole = result.to_dict()["hypotheses"]["whole"]
    assert whole["beyond"] == 0 and [43, 44] in [entry["rows"] for entry in whole["entries"]]


def test_neither_a_bad_baseline_nor_small_sigmas_are_blamed_on_the_control():
    assert blamed(gj.adjust(baselines(errors=[(6, 0.05), (7, 0.05), (8, -0.05)])[0])) == []
    assert blamed(gj.adjust(plane(noise=4.0))) == []
    result = gj.adjust(plane(noise=4.0), variance_components=True)
    assert result.test(point="P2").passed and all(entry["passed"] for entry in control_of(result).values())


def test_a_line_between_two_benchmarks_leaves_the_blame_open():
    net = gj.Network()
    net.add_point("A", height=10.0, fixed=True)
    net.add_point("B", height=12.0, fixed=True)
    net.add(gj.height_difference, ["A", "N"], ["N", "B"], value=[1.0, 1.02], sigma=gj.MM)
    result = gj.adjust(net)
    assert "may be in an observation, or in the CONTROL at A, B" in words(result)
    assert control_of(result)["B"]["error"] == pytest.approx([0.02])


def test_a_baseline_can_fail_though_no_component_does():
    net = network(TRUTH[:2], [])
    net.add(gj.vector, "P0", "P1", value=TRUTH[1] - TRUTH[0] + 0.003, sigma=gj.MM)
    net.add(gj.vector, ["P0"] * 3, "P1", value=TRUTH[1] - TRUTH[0] - [[0.001] * 3] * np.ones((3, 1)), sigma=gj.MM)
    result = gj.adjust(net)
    assert "No observation is suspect. 1 observation FAILS as a whole." in words(result)
    assert result.test(rows=[0, 1, 2]).statistic == pytest.approx(27)


def test_designs_stored_results_and_large_networks(tmp_path, monkeypatch):
    net, path = baselines()[0], tmp_path / "result.json"
    plan, result = gj.design(net), gj.adjust(net)
    entry = control_of(plan)["P2"]
    assert entry["statistic"] is entry["passed"] is entry["size"] is None and "3 can be tested" in words(plan)
    np.testing.assert_allclose(entry["detectable"], result.test(point="P2").detectable)
    for each in (plan, result):
        each.save(path)
        assert str(gj.load_result(path)) == str(each)
    with pytest.raises(gj.InputError, match="adjust its network again"):
        gj.load_result(path).test(point="P2")
    path.write_text(json.dumps({key: own for key, own in result.to_dict().items() if key != "hypotheses"}))
    assert "Control points" not in str(gj.load_result(path))
    monkeypatch.setattr(hypotheses, "MOST_SOLVED", 100)
    large = gj.adjust(net)
    assert "3 left out for the size" in words(large) and large.test(point="P2").passed


def test_refusals():
    result = gj.adjust(plane())
    for arguments, cause in [
        ({}, "one of point="),
        ({"point": "P0", "rows": [1]}, "one of point="),
        ({"point": "Q"}, "no point 'Q'"),
        ({"point": "P5"}, "P5 is no control point"),
        ({"station": "P6", "rows": [42]}, "do not involve P6"),
        ({"rows": [63]}, "from 0 to 62"),
        ({"rows": [1.5]}, "from 0 to 62"),
        ({"rows": [1, 1]}, "twice"),
        ({"matrix": np.ones((5, 2))}, r"shape \(63, q\)"),
        ({"matrix": np.full(63, np.nan)}, "finite"),
        ({"rows": 1, "significance": 5}, "probability"),
    ]:
        with pytest.raises(gj.InputError, match=cause):
            result.test(**arguments)
    with pytest.raises(gj.InputError, match="no statistics"):
        gj.adjust(plane(), statistics=False).test(point="P0")


def test_bad_control_as_a_new_point_ends_right():
    result = gj.adjust(plane(moved=[2], fixed=(0, 1, 3)))
    assert blamed(result) == [] and not result.observations["flagged"].any()
    np.testing.assert_allclose(result.points.loc["P2", ["east", "north"]].astype(float), TRUTH[2, :2], atol=0.004)


@gj.condition
def on_circle(xy: gj.Measured[2], centre: gj.Plane, radius: gj.Parameter):
    return ((xy - centre) ** 2).sum() - radius**2


def test_the_fixed_centre_of_a_condition():
    turn = np.linspace(0, 5, 20)
    xy = 10 * np.column_stack([np.sin(turn), np.cos(turn)]) + np.random.default_rng(4).normal(0, gj.MM, (20, 2))
    results = []
    for is_fixed in (True, False):
        net = gj.Network()
        net.add_point("C", 0.004, -0.003, fixed=is_fixed)
        net.add(on_circle, "C", radius="r", value=xy, sigma=gj.MM)
        results.append(gj.adjust(net))
    held, free = results
    centre = free.points.loc["C", ["east", "north"]].astype(float)
    np.testing.assert_allclose(held.test(point="C").error, centre - [0.004, -0.003], atol=5e-6)
    assert blamed(held) == ["C"] and held.to_dict()["hypotheses"]["whole"]["count"] == 0
    assert held.test(rows=[0, 1]).statistic == pytest.approx(held.observations["w"][1] ** 2)
