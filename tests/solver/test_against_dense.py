"""The whole solver against a plain dense adjustment with numerical derivatives."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.linalg import null_space
from scipy.optimize import minimize

import geojax as gj
from tests.surveys import coordinates, exact_value, network, rough, scattered, sights

PLANE, SPACE = ("east", "north"), ("east", "north", "height")


def residuals(points, orientations, rows):
    differences = [
        exact_value(kind, points[a], points[b]) - (kind == "direction") * orientations[a] - value
        for kind, a, b, value, _ in rows
    ]
    return (np.array(differences) + np.pi) % (2 * np.pi) - np.pi


def dense_model(result, rows, fixed, axes):
    """The residuals and the design matrix at a result's estimates: free coordinates, then orientations."""
    points = coordinates(result, axes=axes)
    free = [number for number in range(len(points)) if number not in fixed]
    orientations = result.parameters["value"].to_numpy(float)

    def moved(step):
        shifted = points.copy()
        shifted[free] += step[: len(free) * len(axes)].reshape(len(free), -1)
        turned = orientations + step[len(free) * len(axes) :] if len(orientations) else np.zeros(len(points))
        return residuals(shifted, turned, rows)

    steps = 0.01 * np.eye(len(free) * len(axes) + len(orientations))
    design = np.array([(moved(step) - moved(-step)) / 0.02 for step in steps]).T
    return moved(0 * steps[0]), design, free


def banded(rows, correlation):
    sigma = np.array([row[4] for row in rows])
    lag = np.abs(np.subtract.outer(np.arange(len(rows)), np.arange(len(rows))))
    same_block = np.equal.outer(np.arange(len(rows)) // 7, np.arange(len(rows)) // 7)
    return correlation**lag * same_block * np.outer(sigma, sigma)


CASES = {
    "fixed": (("direction", "distance"), (0, 1), (), 0),
    "one fixed point": (("direction", "distance"), (0,), (2, 3), 1),
    "free": (("direction", "distance"), (), (0, 2, 3), 3),
    "free, directions only": (("direction",), (), (0, 1, 2, 3, 4, 5), 4),
    "free, with azimuths": (("azimuth", "distance"), (), (1, 4), 2),
    "free in space": (("direction", "slope_distance", "zenith_angle"), (), (0, 1, 2, 3), 4),
    "free trilateration in space": (("slope_distance",), (), (0, 1, 2, 4), 6),
    "plane and levelling": (("distance", "height_difference"), (), (0, 1, 3), 4),
}


@pytest.mark.parametrize("correlation", [0.0, 0.6])
@pytest.mark.parametrize("case", CASES)
def test_estimates_and_statistics(case, correlation):
    kinds, fixed, datum, defect = CASES[case]
    axes = SPACE if {"slope_distance", "height_difference"} & set(kinds) else PLANE
    truth = scattered(6, seed=3)[:, : len(axes)]
    start, rows = rough(truth, fixed, by=0.5), sights(truth, kinds)
    net, covariance = network(start, rows, fixed, datum), banded(rows, correlation)
    net.correlate(range(len(rows)), covariance)
    result = gj.adjust(net)
    content, table = result.to_dict(), result.observations

    v, design, free = dense_model(result, rows, fixed, axes)
    weight = np.linalg.inv(covariance)
    null = null_space(np.linalg.cholesky(weight).T @ design / np.abs(design).max(axis=0), rcond=1e-7)
    null /= np.abs(design).max(axis=0)[:, None]
    in_datum = np.zeros(design.shape[1])
    in_datum[: len(free) * len(axes)] = np.repeat(np.isin(free, datum), len(axes))
    condition = in_datum[:, None] * null
    bordered = np.block([[design.T @ weight @ design, condition], [condition.T, np.zeros((null.shape[1],) * 2)]])
    cofactors = np.linalg.inv(bordered)[: len(in_datum), : len(in_datum)]
    residual_cofactors = covariance - design @ cofactors @ design.T
    dof = len(rows) - design.shape[1] + defect

    assert null.shape[1] == content["counts"]["defect"] == defect
    assert content["counts"]["dof"] == dof
    assert np.abs(cofactors @ design.T @ weight @ v).max() < 1e-8  # no step is left
    corrections = (coordinates(result, axes=axes) - start)[free].ravel()
    closure = condition[: len(corrections)] / np.linalg.norm(condition, axis=0)
    assert np.abs(closure.T @ corrections).max(initial=0) < 1e-6
    assert result.sigma0 == pytest.approx(np.sqrt(v @ weight @ v / dof), rel=1e-7)
    np.testing.assert_allclose(table["residual"], v, atol=1e-10)
    np.testing.assert_allclose(table["redundancy"], np.diag(residual_cofactors @ weight), atol=1e-6)
    spread = np.sqrt(np.diag(weight @ residual_cofactors @ weight))
    np.testing.assert_allclose(table["w"], weight @ v / spread, atol=1e-4)
    np.testing.assert_allclose(table["mdb"], 4.13215 / spread, rtol=1e-4)
    sigmas = coordinates(result, axes=[f"sigma_{axis}" for axis in axes])[free].ravel()
    sigmas = np.concatenate([sigmas, result.parameters["sigma"].to_numpy(float)])
    np.testing.assert_allclose(sigmas, result.sigma0 * np.sqrt(np.abs(np.diag(cofactors))), rtol=1e-5, atol=1e-10)
    values, vectors = np.linalg.eigh(cofactors[:2, :2])
    ellipse = content["points"][free[0]]["ellipse"]
    assert ellipse["major"] == pytest.approx(result.sigma0 * np.sqrt(values[1]), rel=1e-5)
    assert ellipse["bearing"] == pytest.approx(np.arctan2(*vectors[:, 1]) % np.pi, abs=1e-4)


@pytest.mark.parametrize("correlation", [0.0, 0.7])
@pytest.mark.parametrize("estimator", [gj.Huber(1.5), gj.Biber(3.0)], ids=["huber", "biber"])
def test_limit_estimators_minimise_the_loss_with_shifts(estimator, correlation):
    truth = scattered(6, seed=5)[:, :2]
    rows = sights(truth, seed=2)
    rows[4][3] += 60 * gj.CC
    rows[33][3] -= 0.05
    net, covariance = network(rough(truth), rows), banded(rows, correlation)
    net.correlate(range(len(rows)), covariance)
    result = gj.adjust(net, estimator)

    v, design, _ = dense_model(result, rows, (0, 1), PLANE)
    sigma = np.sqrt(np.diag(covariance))
    u, design, weight = v / sigma, design / sigma[:, None], np.linalg.inv(covariance / np.outer(sigma, sigma))
    step_of = np.linalg.solve(design.T @ weight @ design, design.T @ weight)
    projector = weight - weight @ design @ step_of
    price = 1.5 * np.sqrt(np.diag(weight)) if isinstance(estimator, gj.Huber) else 3.0 * np.sqrt(np.diag(projector))

    def loss(parts):
        rest = u - parts[: len(u)] + parts[len(u) :]
        pull = projector @ rest
        return rest @ pull / 2 + np.tile(price, 2) @ parts, np.concatenate([price - pull, price + pull])

    options = {"ftol": 0, "gtol": 1e-10}
    parts = minimize(loss, np.zeros(2 * len(u)), jac=True, bounds=[(0, None)] * (2 * len(u)), options=options).x
    shifts = parts[: len(u)] - parts[len(u) :]
    assert np.abs(step_of @ (u - shifts)).max() < 1e-6
    assert list(result.observations["weight"] < 1) == list(np.abs(shifts) > 1e-6)
    assert result.observations["flagged"][[4, 33]].all()


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_mean_square_error_ends_where_plain_reweighting_does(correlation):
    truth = scattered(6, seed=7)[:, :2]
    rows = sights(truth, seed=4)
    rows[35][3] += 0.04
    net, covariance = network(rough(truth), rows), banded(rows, correlation)
    net.correlate(range(len(rows)), covariance)

    start, design, _ = dense_model(gj.adjust(net), rows, (0, 1), PLANE)
    v = start
    for _ in range(2000):
        weight = np.linalg.inv(covariance + np.diag(v**2))
        v = start - design @ np.linalg.solve(design.T @ weight @ design, design.T @ weight @ start)
    table = gj.adjust(net, gj.MeanSquareError()).observations
    np.testing.assert_allclose(table["residual"] / table["sigma"], v / table["sigma"], atol=1e-3)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    turn=st.floats(0, 6.28),
    shift=st.sampled_from([(0.0, 0.0), (2.6e6, 1.2e6), (-9e6, 1e7)]),
    free=st.booleans(),
    estimator=st.sampled_from([None, gj.Biber()]),
)
def test_shifting_turning_and_reordering_change_nothing(seed, turn, shift, free, estimator):
    truth = scattered(5, seed)[:, :2]
    fixed = () if free else (0, 1)
    start, rows = rough(truth, fixed), sights(truth, seed=seed)
    rows[22][3] += 0.03
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    order = np.random.default_rng(seed).permutation(len(rows))
    one = gj.adjust(network(start, rows, fixed), estimator)
    other = gj.adjust(network(start @ rotation + shift, [rows[row] for row in order], fixed), estimator)

    np.testing.assert_allclose(coordinates(one) @ rotation + shift, coordinates(other), rtol=0, atol=1e-7)
    for key in ("redundancy", "w", "flagged"):
        np.testing.assert_allclose(one.observations[key].to_numpy(float)[order], other.observations[key], atol=1e-4)
    np.testing.assert_allclose(one.points["ellipse_major"], other.points["ellipse_major"], rtol=1e-4)
    assert other.observations["redundancy"].sum() == pytest.approx(other.to_dict()["counts"]["dof"], abs=1e-8)
