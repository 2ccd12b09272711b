"""The estimators on Carosio's examples, and losses that a user writes."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import geojax as gj
from tests.simulation.studied import TWINS, awkward
from tests.surveys import coordinates, network, point_900, rough, scattered, sights


class Fair(gj.Estimator):
    c: float = 1.4

    def rho(self, u, redundancy):
        return self.c**2 * (jnp.abs(u) / self.c - jnp.log1p(jnp.abs(u) / self.c))


class Absolute(gj.Estimator):
    def rho(self, u, redundancy):
        return jnp.abs(u)


@pytest.mark.parametrize("start", [True, False])
@pytest.mark.parametrize(
    ("distance", "estimator", "expected"),
    [
        (672.78, gj.LeastSquares(), (522300.0025, 181799.9976)),
        (673.78, gj.LeastSquares(), (522300.2749, 181799.6864)),
        (673.78, gj.Huber(k=15 / 7), (522300.0067, 181799.9927)),
        (673.78, gj.Biber(c=3.5), (522300.0112, 181799.9828)),
        (673.78, gj.MeanSquareError(), (522299.9986, 181800.0067)),
    ],
)
def test_point_900(distance, estimator, expected, start):
    result = gj.adjust(point_900(distance, start), estimator=estimator)
    np.testing.assert_allclose(coordinates(result, ["900"])[0], expected, rtol=0, atol=6e-5)
    np.testing.assert_allclose(result.observations["redundancy"], [0.423, 0.403, 0.329, 0.638, 0.586, 0.621], atol=1e-3)


def test_point_900_residuals_and_suspects():
    huber = gj.adjust(point_900(673.78), gj.Huber(k=15 / 7)).observations
    units = np.repeat([gj.CC, gj.MM], 3)
    np.testing.assert_allclose(huber["residual"] / units, [12.8, 2.0, -14.8, 10.5, -999.4, 4.2], atol=0.06)
    assert list(np.flatnonzero(huber["flagged"])) == [4]
    assert huber["robust_residual"][4] == pytest.approx(-15 * gj.MM)
    assert list(np.flatnonzero(gj.adjust(point_900(673.78), gj.Biber()).observations["flagged"])) == [2, 4]


@pytest.mark.parametrize("error", [12.5, 20, 1000, 1e6])
def test_the_orientation_of_a_set_withstands_any_error(error):
    net, bearings = gj.Network(), np.array([100.0, 200.0, 300.0]) * gj.GON
    net.add_point(["S", "A", "B", "C"], [0, *100 * np.sin(bearings)], [0, *100 * np.cos(bearings)], fixed=True)
    single_values = np.array([78.5039, 78.5044, 78.5042 - error / 1e4]) * gj.GON
    net.add(gj.direction, "S", ["A", "B", "C"], value=bearings - single_values, sigma=4 * gj.CC)
    orientation = gj.adjust(net, gj.Huber(k=2)).parameters["value"].iloc[0]
    assert orientation / gj.GON == pytest.approx(78.50375, abs=5e-7)


def test_a_users_loss_gets_the_full_result():
    truth = scattered(6)[:, :2]
    rows = sights(truth)
    rows[36][3] += 0.5
    result = gj.adjust(network(rough(truth), rows), Fair())
    table = result.observations
    assert result.to_dict()["estimator"] == {"name": "Fair", "c": 1.4}
    assert list(np.flatnonzero(table["flagged"])) == [36]
    np.testing.assert_allclose(table["weight"], 1 / (1 + np.abs(table["residual"] / table["sigma"]) / 1.4), rtol=1e-5)
    # At the minimum, least squares with the reduced weights stays where it is.
    reduced = [[*row[:4], row[4] / np.sqrt(weight)] for row, weight in zip(rows, table["weight"], strict=True)]
    np.testing.assert_allclose(coordinates(gj.adjust(network(truth, reduced))), coordinates(result), rtol=0, atol=1e-7)
    assert 0.7 < result.sigma0 < 1.3


@pytest.mark.parametrize("seed", range(4))
def test_a_loss_with_a_kink_reaches_the_linear_programmes_minimum(seed):
    rng = np.random.default_rng(seed)
    ends = np.array([(a, b) for a in range(12) for b in range(a) if a == b + 1 or rng.random() < 0.4])
    value, sigma = rng.standard_t(2, len(ends)) * 0.002, rng.uniform(0.001, 0.003, len(ends))
    net = gj.Network()
    net.add_point(0, height=0.0, fixed=True)
    net.add(gj.height_difference, *ends.T, value=value, sigma=sigma)
    design = (np.eye(12)[ends[:, 1]] - np.eye(12)[ends[:, 0]])[:, 1:] / sigma[:, None]
    slack, bounds = np.eye(len(ends)), [(None, None)] * 11 + [(0, None)] * (2 * len(ends))
    cost = np.r_[np.zeros(11), np.ones(2 * len(ends))]
    best = linprog(cost, A_eq=np.hstack([design, slack, -slack]), b_eq=value / sigma, bounds=bounds).fun
    assert np.abs(gj.adjust(net, Absolute()).observations["residual"] / sigma).sum() == pytest.approx(best, abs=1e-4)


def test_a_loss_that_lets_go_is_not_misled_by_least_squares():
    class Welsch(gj.Estimator):
        def rho(self, u, redundancy):
            return 4.5 * (1 - jnp.exp(-(u**2) / 9))

    truth = scattered(6)[:, :2]
    rows = sights(truth)
    rows[36][3] += 2.0
    assert list(np.flatnonzero(gj.adjust(network(rough(truth), rows), Welsch()).observations["flagged"])) == [36]


def test_a_multiple_of_the_square_is_least_squares():
    class Square(gj.Estimator):
        def rho(self, u, redundancy):
            return 7 * u**2

    own, plain = gj.adjust(point_900(), Square()), gj.adjust(point_900())
    np.testing.assert_allclose(coordinates(own), coordinates(plain), rtol=0, atol=1e-8)
    np.testing.assert_allclose(own.observations["weight"], 1)


def test_a_subclass_with_another_loss_does_not_inherit_the_limit():
    class Cauchy(gj.Huber):
        def rho(self, u, redundancy):
            return jnp.log1p(u**2) / 2

    own, built_in = (gj.adjust(point_900(673.78), estimator) for estimator in (Cauchy(), gj.MeanSquareError()))
    np.testing.assert_allclose(coordinates(own), coordinates(built_in), rtol=0, atol=1e-7)


@pytest.mark.parametrize("estimator", [gj.Huber(), gj.Biber(), gj.MeanSquareError(), Fair(), Absolute()])
def test_psi_and_weight_are_finite_at_zero(estimator):
    assert estimator.psi(0.0, 0.5) == 0 and 0.99 < estimator.weight(0.0, 0.5) < np.inf


@pytest.mark.parametrize("estimator", [gj.Huber(), gj.Biber(), gj.MeanSquareError()])
def test_a_height_measured_twice_with_a_blunder_is_ambiguous(estimator):
    net = gj.Network()
    net.add_point("A", height=0.0, fixed=True)
    net.add(gj.height_difference, "A", "B", value=[1.0, 2.0], sigma=0.001)
    net.add(gj.height_difference, "A", "C", value=[1.0, 1.001, 0.999], sigma=0.001)
    content = gj.adjust(net, estimator).to_dict()
    assert [row["flagged"] for row in content["observations"]] == [True, True, False, False, False]
    assert content["inseparable"] == [[0, 1]]
    assert content["ambiguous"] == ["B"] and "ambiguous for B" in content["warnings"][0]


@pytest.mark.parametrize("estimator", [gj.Huber(), gj.Biber()])
@pytest.mark.parametrize("error", [1.0, 20.0])
@pytest.mark.parametrize("seed", [0, 1, 2, 4])  # with 3, the first distance is as good as unchecked
def test_a_blunder_among_three_distances_leaves_their_point_ambiguous(seed, error, estimator):
    net, corners = gj.Network(), scattered(3, seed)[:, :2]
    net.add_point(list("ABC"), *corners.T, fixed=True)
    net.add_point("P", 30.0, -50.0)
    net.add(gj.distance, "P", list("ABC"), value=np.hypot(*(corners - [30, -50]).T) + [error, 0, 0], sigma=3 * gj.MM)
    content = gj.adjust(net, estimator).to_dict()
    assert content["inseparable"] == [[0, 1, 2]] and content["ambiguous"] == ["P"]


def test_twins_leave_the_rest_of_a_free_network_unambiguous():
    result = gj.adjust(awkward(300.0 * (np.arange(31) == TWINS[0])), gj.Huber())
    assert result.to_dict()["ambiguous"] == ["P5"]


def test_bad_losses_are_named():
    class Branching(gj.Estimator):
        def rho(self, u, redundancy):
            return u**2 if u < 1 else u

    class Root(gj.Estimator):
        def rho(self, u, redundancy):
            return jnp.sqrt(u)

    for estimator in (Branching(), Root()):
        with pytest.raises(gj.InputError, match=type(estimator).__name__):
            gj.adjust(point_900(), estimator)
    with pytest.raises(gj.InputError, match="instance"):
        gj.adjust(point_900(), gj.Biber)
    with pytest.raises(gj.InputError, match="positive"):
        gj.Huber(k=0)


@pytest.mark.parametrize(
    "rule",
    [
        lambda u: (jnp.abs(u) == jnp.abs(u).max()) & (jnp.abs(u) > 3.29),
        lambda u: jnp.abs(u) > 4.5 * jnp.median(jnp.abs(u)),
        lambda u: (jnp.abs(u) > 3) & (jnp.sum(u**2) > 40),
    ],
    ids=["largest", "median", "sum"],
)
def test_suspects_written_for_a_vector_are_refused(rule):
    class Together(gj.Huber):
        def suspects(self, u, redundancy):
            return rule(u)

    for use in (gj.adjust, gj.simulate):
        with pytest.raises(gj.InputError, match=r"Together\.suspects is written for a vector"):
            use(point_900(), Together())


def test_a_loss_with_a_scale_from_all_rows_is_refused_but_not_a_reduction_within_one_row():
    class Scaled(gj.Estimator):
        def rho(self, u, redundancy):
            return jnp.log1p((u / (1 + jnp.std(u))) ** 2)

    class EitherSide(gj.Huber):
        def suspects(self, u, redundancy):
            return jnp.any(jnp.array([u > 1.0, u < -1.0]))

    with pytest.raises(gj.InputError, match=r"Scaled\.rho is written for a vector"):
        gj.adjust(point_900(), Scaled())
    assert gj.adjust(point_900(), EitherSide()).observations["flagged"].any()
