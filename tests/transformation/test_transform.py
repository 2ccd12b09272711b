import json

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from hypothesis import given, strategies as st
from matplotlib.figure import Figure
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import geojax as gj
from geojax.transformation.consensus import consensus_of

SIGMA = 0.005
GEOCENTRIC = np.array([4_331_000.0, 567_000.0, 4_633_000.0])
PLANE, SPACE = ["east", "north"], ["east", "north", "height"]


def model(x, points):
    """target = translation + (1 + scale) R source, with x in the order of the result's parameters."""
    if points.shape[1] == 3:
        return x[:3] + (1 + x[6]) * Rotation.from_euler("XYZ", x[3:6]).apply(points)
    turn, scale = [*x[2:], 0, 0][:2]
    return x[:2] + (1 + scale) * points @ np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])


def frames(parameters, count=10, further=3, seed=0, noise=SIGMA, offset=0.0):
    """The source, the target of its first points, and the true parameters."""
    rng = np.random.default_rng(seed)
    truth = np.array(
        [300, -200, 50, 2.1, -0.9, -2.8, 40e-6] if parameters == 7 else [300, -200, 2.9, 40e-6][:parameters]
    )
    source = rng.uniform(-1000, 1000, (count + further, 3 if parameters == 7 else 2)) + offset
    return source, model(truth, source[:count]) + rng.normal(0, noise, source[:count].shape), truth


def suspects(result):
    return result.common.index[result.common["flagged"]].tolist()


def differences(function, x, step=1e-6):
    return np.stack([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))], -1)


@pytest.mark.parametrize("parameters", [2, 3, 4, 7])
def test_values_and_sigmas_equal_a_plain_dense_fit(parameters):
    source, target, truth = frames(parameters, offset=500.0)
    result = gj.transform(source, target, parameters=parameters, sigma=0.004, source_sigma=0.003)
    x = least_squares(lambda x: (model(x, source[:10]) - target).ravel(), truth, x_scale="jac", jac="3-point").x
    design = differences(lambda x: model(x, source[:10]).ravel(), x)
    variance = np.square(model(x, source[:10]) - target).sum() / (target.size - parameters)
    covariance = variance * np.linalg.inv(design.T @ design)
    table = result.parameters[~result.parameters.index.str.startswith("shift")]
    np.testing.assert_allclose((table["value"] - x) / table["sigma"], 0, atol=1e-4)
    np.testing.assert_allclose(table["sigma"], np.sqrt(np.diag(covariance)), rtol=1e-5)
    assert result.sigma0 == pytest.approx(np.sqrt(variance) / SIGMA, rel=1e-4)

    axes, links = SPACE[: source.shape[1]], differences(lambda x: model(x, source[10:]), x)
    np.testing.assert_allclose(result.points[axes], model(x, source[10:]), rtol=0, atol=1e-6)
    np.testing.assert_allclose(result.points[axes], result.translation + source[10:] @ result.matrix.T, atol=1e-8)
    sigmas = np.sqrt(np.einsum("nik,kl,nil->ni", links, covariance, links) + 0.003**2)
    np.testing.assert_allclose(result.points[[f"sigma_{axis}" for axis in axes]], sigmas, rtol=1e-4)
    residuals = result.common[[f"residual_{axis}" for axis in axes]]
    np.testing.assert_allclose(residuals, model(x, source[:10]) - target, atol=1e-6)
    np.testing.assert_array_equal(result.carry(source[10:], source_sigma=0.003).iloc[:, 1:], result.points.iloc[:, 1:])


@given(st.lists(st.sampled_from([0, np.pi / 2, np.pi, -np.pi / 2, 1e-6, 1.0, -2.5]), min_size=3, max_size=3))
def test_any_rotation_of_geocentric_points_comes_back(angles):
    source = frames(7, offset=GEOCENTRIC)[0]
    target = model(np.array([674.374, 15.056, 405.346, *angles, -3e-6]), source)
    result = gj.transform(source, target[:10], sigma=SIGMA)
    np.testing.assert_allclose(result.points[SPACE], target[10:], rtol=0, atol=1e-7)
    np.testing.assert_allclose(model(result.parameters["value"].to_numpy()[3:], source), target, rtol=0, atol=1e-6)
    json.dumps(result.to_dict(), allow_nan=False)


class Cauchy(gj.Estimator):
    def rho(self, u, redundancy):
        return 3 * jnp.log1p(u**2 / 6)


@pytest.mark.parametrize("estimator", [gj.Biber(), gj.Huber(), Cauchy(), gj.DataSnooping()], ids=type)
@pytest.mark.parametrize(("parameters", "sigma"), [(4, SIGMA), (4, None), (7, SIGMA)])
def test_bad_common_points_are_flagged_and_do_little_harm(estimator, parameters, sigma):
    source, target, truth = frames(parameters, count=14)
    target[2, 0] += 0.3
    target[7] -= 100.0
    result = gj.transform(source, target, estimator, sigma=sigma)
    assert suspects(result) == ["2", "7"]
    np.testing.assert_allclose(result.points[SPACE[: source.shape[1]]], model(truth, source[14:]), rtol=0, atol=0.012)


@pytest.mark.parametrize("parameters", [4, 7])
def test_a_wild_source_point_does_not_lever_the_fit(parameters):
    source, target, truth = frames(parameters)
    source[4, 0] += 2e6
    result = gj.transform(source, target, gj.Biber(), sigma=SIGMA)
    assert suspects(result) == ["4"]
    np.testing.assert_allclose(result.points[SPACE[: source.shape[1]]], model(truth, source[10:]), rtol=0, atol=0.012)
    assert "agree on: 4." in gj.transform(source, target, sigma=SIGMA).warnings[0]


@pytest.mark.parametrize(("parameters", "count"), [(4, 4), (4, 10), (7, 6)])
def test_clean_points_are_seldom_taken_for_gross(parameters, count):
    found = [consensus_of(*frames(parameters, count, 0, seed)[:2], parameters, 0.001) for seed in range(100)]
    assert np.mean([not consensus.agrees.all() for consensus in found]) < 0.05
    assert np.mean([consensus.sigma**2 for consensus in found]) == pytest.approx(SIGMA**2, rel=0.15)


def test_unequal_sigmas_turn_with_the_source():
    source, target, _ = frames(4)
    turned = model(np.array([0, 0, 0.7]), source)
    table = pandas.DataFrame(source, columns=PLANE).assign(sigma_east=0.02, sigma_north=0.002)
    result = gj.transform(table, turned[:10], sigma=0.001, precision_scale="apriori")
    assert result.points["ellipse_bearing"].to_numpy() == pytest.approx(np.pi / 2 - 0.7, abs=0.02)
    assert (result.points["ellipse_major"] > 0.02).all() and (result.points["ellipse_minor"] < 0.004).all()
    back = gj.transform(result.points, dict(zip(["10", "11", "12"], source[10:], strict=True)))
    assert back.parameters.loc["rotation", "value"] == pytest.approx(-0.7)
    assert ["correlations between them are not used" in str(fit.warnings) for fit in (result, back)] == [False, True]


def test_an_excluded_point_only_checks():
    source, target, _ = frames(4)
    result, without = gj.transform(source, target, exclude=[9]), gj.transform(source, target[:9])
    np.testing.assert_allclose(
        result.common.loc["9", PLANE].astype(float), without.points.loc["9", PLANE].astype(float)
    )
    assert result.common["used"].tolist() == [True] * 9 + [False]
    assert result.to_dict()["tests"]["global"]["passed"] is None


def test_one_bad_point_of_three_cannot_be_named():
    source, target, _ = frames(4, count=3)
    target[1, 0] += 0.3
    result = gj.transform(source, target, gj.Biber(), sigma=SIGMA)
    assert suspects(result) == ["0", "1", "2"] and "which one is wrong" in result.warnings[0]


def test_other_units_and_unrelated_points_are_doubted():
    source, target, _ = frames(4)
    assert "0.3048" in gj.transform(source / 0.3048, target).warnings[0]
    assert "differ in shape" in gj.transform(source, target[::-1]).warnings[0]


def test_no_precision_is_made_up():
    source, target, _ = frames(4, count=2)
    result = gj.transform(source, target)
    assert result.points["sigma_east"].isna().all() and result.parameters["sigma"].isna().all()
    assert "precision is unknown" in str(result)
    assert gj.transform(source, target, sigma=SIGMA).points["sigma_east"].min() > SIGMA / np.sqrt(2)


@pytest.mark.parametrize("parameters", [4, 7])
def test_swapped_axes_are_named(parameters):
    source, target, _ = frames(parameters)
    source[:, :2] = source[:, 1::-1].copy()
    assert "MIRROR IMAGES" in " ".join(str(gj.transform(source, target)).split())


@pytest.mark.parametrize("parameters", [4, 7])
def test_spreading_follows_a_distortion_within_its_sigmas(parameters):
    source, _, truth = frames(parameters, count=60, further=60)
    source[:, 2:] *= 0.005
    axes = SPACE[: source.shape[1]]
    exact = model(truth, source) + 0.04 * np.sin(source[:, [1, 0, 0][: len(axes)]] / 300)
    target = exact[:60] + np.random.default_rng(1).normal(0, 0.002, exact[:60].shape)
    target[5] += 3.0
    plain, spread = (gj.transform(source, target, gj.Biber(), sigma=0.002, spread=flag) for flag in (False, True))
    errors = spread.points[axes].to_numpy() - exact[60:]
    assert errors.std() < 0.003 < 0.015 < (plain.points[axes].to_numpy() - exact[60:]).std()
    assert np.mean(np.abs(errors) < 1.96 * spread.points[[f"sigma_{axis}" for axis in axes]].to_numpy()) > 0.9
    assert any("not spread: 5." in text for text in spread.warnings)
    np.testing.assert_allclose(spread.carry(source[60:])[axes], spread.points[axes], rtol=0, atol=1e-9)


LINE = np.outer([0, 1, 2, 5], [100.0, 50.0, 1.0])
TRIANGLE = {"A": (0, 0), "B": (100, 0), "C": (0, 100)}


@pytest.mark.parametrize(
    ("source", "target", "options", "error", "cause"),
    [
        (LINE, LINE, {}, gj.NoSolutionError, "lie on one line"),
        (LINE[:, :2] * 0, LINE, {}, gj.NoSolutionError, "coincide"),
        (TRIANGLE, {"a": (0, 0), "B": (1, 1)}, {}, gj.NoSolutionError, "need 2 common .* A and a"),
        (TRIANGLE, {}, {}, gj.NoSolutionError, "have none"),
        (TRIANGLE, TRIANGLE, {"spread": True}, gj.NoSolutionError, "cannot be spread"),
        (TRIANGLE, TRIANGLE, {"parameters": 6}, gj.InputError, "2, 3 or 4"),
        (TRIANGLE, TRIANGLE, {"sigma": -1}, gj.InputError, "one sigma"),
        (TRIANGLE, TRIANGLE, {"exclude": ["D"]}, gj.InputError, "exclude names D"),
        (TRIANGLE, TRIANGLE, {"length": 10}, gj.InputError, "add spread"),
        (TRIANGLE, TRIANGLE, {"significance": 2}, gj.InputError, "probability"),
        (TRIANGLE, TRIANGLE, {"session": "Monday"}, gj.InputError, "Network or its Result"),
        ("points.csv", TRIANGLE, {}, gj.InputError, "open files"),
        (LINE.astype(np.float32), LINE, {}, gj.InputError, "float32"),
        ({"A": (0, np.inf)}, TRIANGLE, {}, gj.InputError, "out of range"),
        (pandas.DataFrame({"id": ["A", "A"], "east": 0, "north": 0}), TRIANGLE, {}, gj.InputError, "more than once"),
    ],
)
def test_what_cannot_be_fitted_is_refused(source, target, options, error, cause):
    with pytest.raises(error, match=cause):
        gj.transform(source, target, **options)


def test_what_is_not_carried_is_named_and_the_result_shows():
    source = {name: (*place, 5.0) for name, place in TRIANGLE.items()} | {"D": (50, 50, 1.0), "H": (None, None, 4.0)}
    result = gj.transform(source, TRIANGLE)
    assert result.points.index.tolist() == ["D"]
    assert "not carried: H." in result.warnings[1] and "heights are not carried" in result.warnings[2]
    assert "so few common points" in result.warnings[0]
    assert "<svg" in result._repr_html_() and "1 carried" in repr(result)
    assert {text.get_text() for text in result.plot(Figure().add_subplot()).texts} == set("ABCD")
