"""`derive` against Monte Carlo, closed forms, and adjusting again."""

from __future__ import annotations

import json
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import geojax as gj
from tests.compiling import quick_jit
from tests.surveys import network, point_900, rough, scattered, sights

TRUTH = scattered(5)
IDS = [f"P{number}" for number in range(5)]


def area(corners: list[gj.Plane]):
    east, north = (corners - corners[0]).T
    return (north[:-1] @ east[1:] - east[:-1] @ north[1:]) / 2


def survey(fixed=(0, 1), datum=(), row=0, error=0.0, kinds=("direction", "distance")):
    rows = sights(TRUTH, kinds)
    rows[row][3] += error
    net = network(rough(TRUTH, fixed), rows, fixed=fixed, datum=datum)
    net.correlate([0, 1, 2], rows[0][4] ** 2 * (0.5 * np.eye(3) + 0.5))
    return net


def test_the_sigma_of_an_area_agrees_with_monte_carlo():
    net, corners, trials = point_900(), ["201", "202", "900"], 20_000
    derived = gj.derive(gj.adjust(net, precision_scale="apriori"), area, corners)
    adjustment = gj.as_function(net)
    values = np.asarray(adjustment.value) + adjustment.sigma * np.random.default_rng(0).normal(size=(trials, 6))
    areas = quick_jit(jax.vmap(lambda value: area(jnp.stack([*map(adjustment(value).plane, corners)]))))(values)
    assert np.std(areas) == pytest.approx(derived.sigma, rel=3 / math.sqrt(2 * trials))
    assert np.mean(areas) == pytest.approx(derived.value, abs=3 * derived.sigma / math.sqrt(trials))


def test_the_worst_undetected_error_and_the_influence_are_what_adjusting_again_gives():
    result = gj.adjust(survey())
    derived = gj.derive(result, area, IDS)
    changes = []
    for row, mdb in enumerate(result.observations["mdb"]):
        east, north = gj.adjust(survey(row=row, error=mdb), statistics=False).points[["east", "north"]].to_numpy().T
        changes.append((north @ np.roll(east, -1) - east @ np.roll(north, -1)) / 2 - derived.value)
    np.testing.assert_allclose(derived.influence * result.observations["mdb"], changes, atol=1e-3 * derived.undetected)
    assert derived.undetected == pytest.approx(np.abs(changes).max(), rel=1e-3)
    table = derived.observations
    assert table["row"][table["undetected"].idxmax()] == np.abs(changes).argmax()
    assert table["share"].is_monotonic_decreasing and 0.5 < table["share"].sum() <= 1


@pytest.mark.parametrize("estimator", [None, gj.Biber(), gj.DataSnooping()])
def test_a_point_gets_the_sigmas_of_the_result(estimator):
    result = gj.adjust(survey(row=25, error=0.2), estimator)
    derived, point = gj.derive(result, gj.plane_position, "P3"), result.points.loc["P3"]
    np.testing.assert_allclose(derived.value, [point.east, point.north])
    np.testing.assert_allclose(derived.sigma, [point.sigma_east, point.sigma_north])
    assert [entry["name"] for entry in derived.to_dict()["entries"]] == ["east", "north"]
    along = np.array([np.sin(point.rectangle_bearing), np.cos(point.rectangle_bearing)])
    assert gj.derive(result, lambda at: at @ along, "P3").undetected == pytest.approx(point.rectangle_major)


def test_a_measured_quantity_gets_its_adjusted_value_and_sigma():
    result = gj.adjust(point_900(), precision_scale="apriori")
    rows = result.observations
    for kind, chosen in ((gj.direction, rows[:3]), (gj.distance, rows[3:])):
        derived = gj.derive(result, kind, "900", ["201", "202", "203"])
        np.testing.assert_allclose(np.sin(derived.value - chosen["value"] - chosen["residual"]), 0, atol=1e-9)
        np.testing.assert_allclose(derived.sigma, chosen["sigma"] * np.sqrt(1 - chosen["redundancy"]))
    assert "900 to 203" in str(derived) and "<table" in derived._repr_html_()

    def turned(orientation: gj.Parameter, factor):
        return factor * orientation if orientation > 0 else 0.0

    name, own = result.parameters.index[0], result.parameters.iloc[0]
    derived = gj.derive(result, turned, orientation=name, factor=2.0)
    assert (derived.value, derived.sigma) == pytest.approx((2 * own.value, 2 * own.sigma))
    between_fixed = gj.derive(result, gj.distance, "201", "202")
    assert (between_fixed.sigma, between_fixed.undetected, len(between_fixed.observations)) == (0, 0, 0)
    assert "1229.1870" in str(between_fixed)


@pytest.mark.parametrize("estimator", [None, gj.Huber()])
def test_it_says_what_depends_on_the_datum(estimator):
    results = [gj.adjust(survey((), datum, row=25, error=0.03), estimator) for datum in ((0, 1), (2, 3, 4))]
    first, second = (gj.derive(result, area, IDS) for result in results)
    assert not first.warnings and (first.value, first.sigma) == pytest.approx((second.value, second.sigma), rel=1e-5)
    assert "depends on the datum" in gj.derive(results[0], gj.azimuth, "P2", "P3").warnings[0]
    unscaled = gj.adjust(survey((), (0, 1, 2), kinds=("direction",)), estimator)
    assert gj.derive(unscaled, area, IDS).to_dict()["entries"][0]["depends_on_datum"]
    assert not gj.derive(unscaled, gj.angle, "P0", "P2", "P3").warnings


def test_a_long_planned_line_has_the_closed_form_and_no_bound():
    count, net = 20_000, gj.Network()
    net.add_point(range(count + 1), height=0.0, fixed=[True] + [False] * count)
    net.add(gj.height_difference, range(count), range(1, count + 1), sigma=gj.MM)
    derived = gj.derive(gj.design(net), gj.height_difference, 10_000, 19_000)
    assert derived.sigma == pytest.approx(math.sqrt(9000) * gj.MM, rel=1e-6)
    assert derived.undetected == math.inf and "no bound" in derived.warnings[0] and "unbounded" in str(derived)
    entry = json.loads(json.dumps(derived.to_dict(), allow_nan=False))["entries"][0]
    assert entry["undetected"] is None and entry["unbounded"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((gj.distance, "900", "999"), "no point '999'"),
        ((gj.distance, "900"), r"takes 2 point ids \(station, target\), not 1"),
        ((gj.slope_distance, "900", "201"), "no fixed or adjusted height"),
        ((gj.distance, "900", "900"), "not finite"),
        ((gj.distance, ["900", "201"], ["202"]), "one length"),
        ((gj.direction, "201", "900"), "no parameter 'direction.orientation at 201'"),
        ((area, "900"), "takes a list of ids"),
        ((lambda at: math.hypot(*at), "900"), "cannot be differentiated by JAX"),
        ((lambda at, other: at, "900"), "cannot be called"),
        (("distance", "900", "201"), "a function of points"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(gj.InputError, match=message):
        gj.derive(gj.adjust(point_900()), *arguments)


def test_a_result_without_its_factor_is_refused():
    with pytest.raises(gj.InputError, match="adjust its network again"):
        gj.derive(pickle.loads(pickle.dumps(gj.adjust(point_900()))), gj.distance, "900", "201")
    with pytest.raises(gj.InputError, match="no statistics"):
        gj.derive(gj.adjust(point_900(), statistics=False), gj.distance, "900", "201")


def test_what_would_give_a_silently_wrong_number_is_refused():
    result = gj.adjust(network(rough(TRUTH, (0, 1)), sights(TRUTH), (0, 1)))

    def cut(start: gj.Plane, end: gj.Plane):
        return (end - start)[0] + (end - start)[1].item()

    def rise(start: gj.Plane, end: gj.Plane):
        return end[2] - start[2]

    with pytest.raises(gj.InputError, match=r"\.item\(\)"):
        gj.derive(result, cut, "P2", "P3")
    with pytest.raises(gj.InputError, match="rise asks for an entry that is not there"):
        gj.derive(result, rise, "P2", "P3")
    net = network(rough(TRUTH, (0, 1)), sights(TRUTH), (0, 1))
    net.add(gj.observation(gj.LENGTH)(rise), "P2", "P3", value=1.0, sigma=gj.MM)
    with pytest.raises(gj.InputError, match="rise is wrong.*out of bounds"):
        gj.adjust(net)


def test_a_type_takes_one_constant_for_each_repetition():
    result = gj.adjust(network(rough(TRUTH, (0, 1)), sights(TRUTH), (0, 1)))
    plain = gj.derive(result, gj.distance, "P2", ["P3", "P4"]).value
    singles = [gj.derive(result, gj.distance, "P2", end, scale=m).value for end, m in (("P3", 1e-3), ("P4", 2e-3))]
    assert gj.derive(result, gj.distance, "P2", ["P3", "P4"], scale=[1e-3, 2e-3]).value == pytest.approx(singles)
    assert np.abs(singles / plain - 1) == pytest.approx([1e-3, 2e-3], rel=0.01)
    with pytest.raises(gj.InputError, match="one for each id"):
        gj.derive(result, gj.distance, "P2", ["P3", "P4"], scale=[0.0, 0.0, 0.0])


def test_too_many_entries_are_refused_before_their_jacobian_is_made():
    def many(point: gj.Plane):
        return point[0] * np.ones(1_000_000)  # reverse mode would start from an identity matrix of 8 TB

    result = gj.adjust(gj.demo_network())
    with pytest.raises(gj.InputError, match="has 1,000,000 entries"):
        gj.derive(result, many, result.points.index[-1])
