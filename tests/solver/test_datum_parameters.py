"""Parameters that carry a free datum, against the bordered normal equations."""

from typing import Annotated

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

import geojax as gj

SITES, GIVEN = np.array(list("abcde")), 980_000 + np.array([0.0, 10.3, 19.6, 31.0, 40.2])
ENDS = np.array([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (1, 3), (2, 4)])
DIFFERENCES = np.eye(5)[ENDS[:, 1]] - np.eye(5)[ENDS[:, 0]]
MARKED = np.array([True, True, False, True, False])
Velocity = Annotated[gj.Vector[2], gj.Quantity("velocity", "m/a")]


@gj.observation(gj.Quantity("gravity", "mGal"))
def tie(start: gj.Parameter, end: gj.Parameter):
    return end - start


@gj.observation(gj.LENGTH, owner={"first": "start.uplift", "second": "end.uplift"})
def rising(start: gj.Height, end: gj.Height, first: gj.Parameter, second: gj.Parameter, years):
    return end - start + (second - first) * years


def bordered(design, value, sigma, conditions, given):
    """The estimates and their covariance under the conditions C (x - given) = 0."""
    count = len(conditions)
    matrix = np.block([[design.T @ design, conditions.T], [conditions, np.zeros((count, count))]])
    cofactors = np.linalg.inv(matrix)[:-count, :-count]
    return given + cofactors @ design.T @ (value - design @ given), cofactors * sigma**2


def gravity():
    net, value = gj.Network(), DIFFERENCES @ np.arange(5) * 10 + np.random.default_rng(0).normal(0, 0.01, 8)
    net.add_parameter(SITES, GIVEN, datum=MARKED)
    net.add(tie, start=SITES[ENDS[:, 0]], end=SITES[ENDS[:, 1]], value=value, sigma=0.01)
    return net, value


def uplift():
    net, years, value = gj.Network(), np.repeat([1.0, 4.0], 8), np.random.default_rng(1).normal(0, 0.01, 16)
    net.add_point(SITES, height=np.arange(5) * 0.01, datum=~MARKED)
    net.add_parameter([f"uplift at {site}" for site in SITES], np.arange(5) * 0.002, datum=MARKED)
    net.add(rising, *SITES[np.tile(ENDS, (2, 1))].T, years=years, value=value, sigma=0.01)
    design = np.hstack([np.tile(DIFFERENCES, (2, 1)), np.tile(DIFFERENCES, (2, 1)) * years[:, None]])
    conditions = np.array([np.r_[~MARKED, np.zeros(5)], np.r_[np.zeros(5), MARKED]])
    return net, value, lambda at: bordered(design, at, 0.01, conditions, np.outer([0.01, 0.002], np.arange(5)).ravel())


def test_a_free_gravity_network(tmp_path):
    net, value = gravity()
    expected, covariance = bordered(DIFFERENCES, value, 0.01, MARKED[None] * 1.0, GIVEN)
    gj.write(net, tmp_path / "gravity.csv")
    gj.adjust(gj.read(tmp_path / "gravity.csv"), precision_scale="apriori").save(tmp_path / "saved.json")
    for result in (gj.adjust(net, precision_scale="apriori"), gj.load_result(tmp_path / "saved.json")):
        assert (result.to_dict()["counts"]["defect"], result.to_dict()["counts"]["dof"], result.warnings) == (1, 4, [])
        assert result.parameters["value"].to_numpy() == pytest.approx(expected, abs=1e-8)
        assert result.parameters["sigma"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance)))
    assert gj.design(net).parameters["sigma"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance)))
    assert not gj.derive(gj.adjust(net), tie, start="a", end="c").warnings
    assert "depends on the datum" in gj.derive(gj.adjust(net), tie, start=0.0, end="c").warnings[0]


def test_a_robust_fit_keeps_the_datum():
    net = gravity()[0]
    net.add(tie, start="a", end="d", value=30.5, sigma=0.01)
    result = gj.adjust(net, gj.Biber())
    assert np.flatnonzero(result.observations["flagged"]).tolist() == [8]
    assert (result.parameters["value"].to_numpy() - GIVEN)[MARKED].sum() == pytest.approx(0, abs=1e-8)


def test_points_and_parameters_each_close_their_own_freedom():
    net, value, solved = uplift()
    (expected, covariance), result = solved(value), gj.adjust(net, precision_scale="apriori")
    assert result.to_dict()["counts"]["defect"] == 2
    assert np.r_[result.points["height"], result.parameters["value"]] == pytest.approx(expected)
    assert np.r_[result.points["sigma_height"], result.parameters["sigma"]] == pytest.approx(
        np.sqrt(np.diag(covariance))
    )
    assert gj.compare(result, result).to_dict()["freedoms"] == ["shift in height"]


def test_both_datums_come_with_a_prior():
    earlier, later = uplift()[0], np.random.default_rng(2).normal(0, 0.01, 8)
    sequential = gj.Network()
    sequential.add_prior(gj.adjust(earlier))
    for net in (sequential, earlier):
        net.add(rising, *SITES[ENDS].T, years=6.0, value=later, sigma=0.01)
    sequential, joint = (gj.adjust(net, precision_scale="apriori") for net in (sequential, earlier))
    assert sequential.points["height"].to_numpy() == pytest.approx(joint.points["height"].to_numpy(), abs=1e-10)
    rates = sequential.parameters["value"][joint.parameters.index]
    assert rates.to_numpy() == pytest.approx(joint.parameters["value"].to_numpy(), abs=1e-10)
    assert sequential.covariance(*joint.unknowns) == pytest.approx(joint.covariance(), abs=1e-14)


@pytest.mark.long
def test_the_traced_back_end_follows():
    net, value, solved = uplift()
    function, other = gj.as_function(net), value + np.linspace(0, 0.1, 16)
    estimates, slopes = jax.jvp(function, (other,), (value,))
    assert estimates.unknowns == pytest.approx(solved(other)[0])
    assert estimates.covariance == pytest.approx(solved(other)[1], abs=1e-14)
    assert slopes._problem.state[function._problem.unknowns] == pytest.approx(
        solved(other + value)[0] - solved(other)[0]
    )


def test_what_the_marked_parameters_do_not_close_stays_undetermined():
    net = gravity()[0]
    net.add(tie, start="far", end="away", value=1.0, sigma=0.01)
    net.add_point(["P", "Q"], height=0.0, fixed=[True, False])
    net.add(rising, "P", "Q", first=0.0, years=0.0, value=[1.0, 1.01], sigma=0.01)
    net.add_parameter("uplift at Q", 0.0, datum=True)
    result = gj.adjust(net)
    assert list(result.parameters.index[result.parameters["value"].isna()]) == ["far", "away", "uplift at Q"]
    assert result.to_dict()["counts"]["defect"] == 1 and "datum=True" in result.warnings[0]


def test_a_datum_parameter_needs_a_value_and_is_not_fixed():
    @gj.observation(gj.RATIO)
    def cosine(attitude: gj.Rotation):
        return attitude[0, 0]

    net = gj.Network()
    net.add(cosine, attitude="R", value=0.5, sigma=0.1)
    net.add_parameter("R", np.eye(3), datum=True)
    with pytest.raises(gj.InputError, match="a rotation cannot carry the datum"):
        gj.adjust(net)
    with pytest.raises(gj.InputError, match="needs a finite value"):
        gj.Network().add_parameter("a", datum=True)
    with pytest.raises(gj.InputError, match="both fixed and in the datum"):
        gj.Network().add_parameter("a", 1.0, fixed=True, datum=True)


@gj.observation(gj.LENGTH, owner={"first": "start.velocity", "second": "end.velocity"})
def drifting(start: gj.Plane, end: gj.Plane, first: Velocity, second: Velocity, years):
    return jax.numpy.linalg.norm(end - start + (second - first) * years)


@pytest.mark.parametrize("epochs", [(0.0, 1.0, 3.0), (-1.0, 2.0)])
@pytest.mark.parametrize("speed", [0.01, 0.3])
def test_the_common_rotation_of_velocities_is_a_freedom_though_only_to_first_order(epochs, speed):
    random, ends = np.random.default_rng(2), np.tile(np.transpose(np.triu_indices(5, 1)), (len(epochs), 1))
    places, years = random.uniform(0, 1000, (5, 2)), np.repeat(epochs, 10)
    differences, given = np.eye(5)[ends[:, 1]] - np.eye(5)[ends[:, 0]], np.r_[places.ravel(), np.zeros(10)]

    def model(unknowns):
        coordinates, velocities = unknowns.reshape(2, 5, 2)
        sights = differences @ coordinates + differences @ velocities * years[:, None]
        lengths = np.linalg.norm(sights, axis=1)
        design = (differences[:, :, None] * sights[:, None] / lengths[:, None, None]).reshape(-1, 10)
        return lengths, np.hstack([design, design * years[:, None]])

    value = random.normal(model(given + np.r_[np.zeros(10), random.normal(0, speed, 10) * ~MARKED.repeat(2)])[0], 1e-3)
    net = gj.Network()
    net.add_point(SITES, *places.T, datum=True)
    net.add_parameter([f"velocity at {site}" for site in SITES], np.zeros((5, 2)), datum=MARKED)
    net.add(drifting, *SITES[ends].T, years=years, value=value, sigma=1e-3)
    result = gj.adjust(net, precision_scale="apriori")

    motions = np.array([np.tile([1, 0], 5), np.tile([0, 1], 5), (places[:, ::-1] * [1, -1]).ravel() / 1000])
    conditions, expected = np.block([[motions, 0 * motions], [0 * motions, motions * MARKED.repeat(2)]]), given
    for _ in range(8):
        lengths, design = model(expected)
        expected, covariance = bordered(design, value - lengths + design @ expected, 1e-3, conditions, given)
    assert result.to_dict()["counts"]["defect"] == 6
    assert result.parameters["value"].to_numpy() == pytest.approx(expected[10:], abs=2e-6)
    assert result.parameters["sigma"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance))[10:], rel=3e-3)
    with pytest.raises(gj.InputError, match="free by more than a common shift"):
        gj.Network().add_prior(result)
    if speed < 0.1 and 0.0 in epochs:  # slow ones need no mark to be known for free
        net = gj.Network()
        net.add_point(SITES, *places.T, datum=True)
        net.add(drifting, *SITES[ends].T, years=years, value=value, sigma=1e-3)
        unmarked = gj.adjust(net)
        assert unmarked.sigma0 == pytest.approx(result.sigma0, rel=1e-3) and unmarked.parameters["value"].isna().all()


def landslide(speed, is_marked=True):
    """Twelve points over a kilometre, with simulated distances of 1 mm in four epochs. Also the dense model."""
    random, pairs, ids = np.random.default_rng(2), np.transpose(np.triu_indices(12, 1)), np.arange(12)
    places, velocities = random.uniform(0, 1000, (12, 2)), random.normal(0, speed, (12, 2))
    (start, end), years = np.tile(pairs, (4, 1)).T, np.repeat([0.0, 1, 2, 4], len(pairs))

    def lengths(unknowns):
        at, per_year = unknowns.reshape(2, 12, 2)
        return np.linalg.norm(at[end] - at[start] + (per_year[end] - per_year[start]) * years[:, None], axis=1)

    truth, net = np.r_[places.ravel(), velocities.ravel()], gj.Network()
    value = random.normal(lengths(truth), 1e-3)
    net.add_point(ids, *places.T, datum=True)
    net.add_parameter([f"velocity at {name}" for name in ids], np.zeros((12, 2)), datum=is_marked)
    net.add(drifting, start, end, years=years, value=value, sigma=1e-3)
    return net, truth, lambda unknowns: (lengths(unknowns) - value) / 1e-3


@pytest.mark.parametrize("estimator", [gj.LeastSquares(), gj.DataSnooping(4.0), gj.Biber(4.0)], ids=str)
def test_a_rotation_of_fast_velocities_is_estimated_and_strains_nothing(estimator):
    net, truth, residuals = landslide(0.7)
    result = gj.adjust(net, estimator)
    counts, least = result.to_dict()["counts"], 2 * least_squares(residuals, truth, x_scale=1e-3, jac="3-point").cost
    assert counts["defect"] == 5 and not result.observations["flagged"].any()
    assert np.sum((result.observations["residual"] / 1e-3) ** 2) == pytest.approx(least, rel=1e-5)
    assert "would strain the observations" in result.warnings[0]


def test_azimuths_settle_the_rotation_of_fast_velocities():
    @gj.observation(gj.ANGLE, owner={"first": "start.velocity", "second": "end.velocity"})
    def turning(start: gj.Plane, end: gj.Plane, first: Velocity, second: Velocity, years):
        return jax.numpy.arctan2(*(end - start + (second - first) * years))

    net, truth, _ = landslide(0.7)
    before = gj.adjust(net).parameters["sigma"].max()
    value = [turning(*truth.reshape(2, 12, 2)[:, :2].reshape(4, 2), years) for years in (0.0, 4.0)]
    net.add(turning, 0, 1, years=[0.0, 4.0], value=np.array(value), sigma=gj.CC)
    result = gj.adjust(net)
    assert not result.warnings and result.parameters["sigma"].max() < before / 10


def test_velocities_that_do_not_settle_are_asked_for_a_datum():
    with pytest.raises(gj.NoSolutionError, match="have no datum: velocity at 0.*datum=True"):
        gj.adjust(landslide(0.01, is_marked=False)[0], max_iterations=2)
    assert gj.adjust(landslide(0.01)[0]).sigma0 == pytest.approx(1, abs=0.1)
