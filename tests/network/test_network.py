import pickle

import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import geojax as gj
from tests.surveys import coordinates, point_900


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"sigma": 0.0}, "sigma is zero"),
        ({"sigma": -1.0}, "positive"),
        ({"sigma": np.nan}, "nan"),
        ({"value": np.nan}, "nan"),
        ({"value": np.inf}, "inf"),
        ({"value": "far"}, "not a number"),
        ({"value": np.float32(1)}, "float32"),
        ({"covariance": [[1.0]]}, "not both"),
        ({"sigma": None, "covariance": [[-1.0]]}, "not positive definite"),
        ({"sigma": None, "covariance": np.eye(2)}, "shape"),
        ({"scael": "m"}, "scael"),
        ({"scale": 1}, "name of an unknown"),
        ({"use": "no"}, "True or False"),
        ({"use": [[1], [1, 0]]}, "True or False"),
        ({"value": [np.float32(1)]}, "float32"),
        ({"value": pandas.DataFrame([[1]], dtype="float32")}, "float32"),
        ({"value": np.ma.array([869.4], mask=True)}, "masked"),
        ({"sigma": np.array(1j)}, "complex"),
        ({"value": [[1, 2], [3]]}, "not a number"),
        ({"scale": [["a"]]}, "flat list"),
        ({"group": {"a"}}, "no order"),
    ],
)
def test_a_bad_observation_is_refused_and_leaves_no_trace(keywords, cause):
    net = point_900()
    with pytest.raises(gj.InputError, match=cause):
        net.add(gj.distance, "900", "new", **{"value": 869.4, "sigma": 0.01} | keywords)
    assert gj.adjust(net).to_dict() == gj.adjust(point_900()).to_dict()


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda net: net.add_point("X", np.float32(1), np.float32(2)), "float32"),
        (lambda net: net.add_point(["X"], np.ones(1, np.float32), np.ones(1, np.float32)), "float32"),
        (lambda net: net.add_point("X", 1.0), "only one of east and north"),
        (lambda net: net.add_point("X", fixed=True), "no coordinates"),
        (lambda net: net.add_point("X", 1.0, 2.0, fixed="height"), "no height"),
        (lambda net: net.add_point("X", 1.0, 2.0, fixed="yes"), "'plane' or 'height'"),
        (lambda net: net.add_point("201", 1.0, 2.0), "given twice"),
        (lambda net: net.add(gj.distance, "900", value=1.0, sigma=1.0), "takes 2 point ids"),
        (lambda net: net.add(gj.distance, "900", "900", value=1.0, sigma=1.0), "same point twice"),
        (lambda net: net.add(gj.distance, ["201"] * 2, ["202"] * 3, value=1.0, sigma=1.0), "2 observations"),
        (lambda net: net.add(len, "900", "201"), "not an observation type"),
        (lambda net: net.add(gj.plane_position, ["201", "202"], value=np.eye(2), sigma=[1.0, 2.0]), "ambiguous"),
        (lambda net: net.correlate([0, 1], [[1, 2], [2, 1]]), "not positive definite"),
        (lambda net: net.correlate([0, 1], [[1, 0.2], [0.1, 1]]), "not symmetric"),
        (lambda net: net.correlate([0, 9], np.eye(2)), "from 0 to 5"),
        (lambda net: (net.add(gj.distance, "900", "201", value=1.0), gj.adjust(net)), "no sigma"),
        (lambda net: (net.add(gj.distance, "900", "201", sigma=1.0), gj.adjust(net)), "no value"),
        (lambda net: gj.adjust(gj.Network()), "no observations"),
    ],
)
def test_bad_input_names_its_cause(action, cause):
    with pytest.raises(gj.InputError, match=cause):
        action(point_900())


def test_correlations_replace_what_they_cover_and_refuse_to_overlap():
    variance = (7 * gj.MM) ** 2
    net, direct = point_900(), point_900()
    net.correlate([3, 4], variance * np.array([[1, -0.9], [-0.9, 1]]))
    for each in (net, direct):
        each.correlate([3, 4, 5], variance * (np.eye(3) + 1))
    assert gj.adjust(net).to_dict() == gj.adjust(direct).to_dict()
    net.correlate([2, 3], variance * (np.eye(2) + 1))
    with pytest.raises(gj.InputError, match="one matrix for them all"):
        gj.adjust(net)


def test_an_unused_row_takes_no_part_but_shows_its_misclosure():
    covariance = (7 * gj.MM) ** 2 * (np.eye(3) + 1)
    net, smaller = point_900(673.78), point_900(673.78).without([4])
    net.correlate([3, 4, 5], covariance)
    smaller.correlate([3, 5], covariance[:2, :2])
    result = gj.adjust(net.without([4]))
    np.testing.assert_allclose(coordinates(result), coordinates(gj.adjust(smaller)), rtol=0, atol=1e-9)
    row = result.to_dict()["observations"][4]
    assert row["residual"] == pytest.approx(-1.0, abs=0.02)
    assert (row["used"], row["flagged"], row["w"], row["redundancy"]) == (False, False, None, None)


def test_adjusting_and_copying_leave_a_network_alone():
    net = point_900(start=False)
    before = pickle.dumps(net)
    gj.adjust(net, gj.Biber())
    net.copy().add_point("900", 1.0, 2.0)
    net.without([0])
    assert pickle.dumps(net) == before
    assert gj.adjust(pickle.loads(before)).to_dict() == gj.adjust(net).to_dict()


def test_default_sigmas_go_by_group_and_then_by_type():
    net = point_900()
    net.set_default_sigma(gj.distance, gj.Sigma(2 * gj.MM, 10 * gj.PPM))
    net.set_default_sigma("tape", 0.05)
    net.add(gj.distance, "900", ["201"] * 3, value=869.4, sigma=[None, None, 0.1], group=[None, "tape", "tape"])
    np.testing.assert_allclose(gj.adjust(net).observations["sigma"][6:], [0.010694, 0.05, 0.1])


def test_a_held_parameter_is_no_unknown():
    named, numbered = point_900(), point_900()
    named.add_parameter("m", 1e-4, fixed=True)
    named.add(gj.distance, "900", "201", value=869.487, sigma=0.01, scale="m")
    numbered.add(gj.distance, "900", "201", value=869.487, sigma=0.01, scale=1e-4)
    one, other = gj.adjust(named), gj.adjust(numbered)
    assert one.to_dict()["counts"]["unknowns"] == 3
    sight = one.points.loc["900", ["east", "north"]] - one.points.loc["201", ["east", "north"]]
    assert one.observations["residual"][6] == pytest.approx(np.hypot(*sight) * (1 + 1e-4) - 869.487, abs=1e-8)
    np.testing.assert_array_equal(coordinates(one), coordinates(other))


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda net: net.add_point(["X"], east=pandas.Series([2600000.1], dtype="float32"), north=0), "float32"),
        (lambda net: net.add_point(["X"], height=np.ma.array([-999.0], mask=True)), "masked"),
        (lambda net: net.add_point({"X", "Y"}, height=[1, 2]), "no order"),
        (lambda net: net.add(gj.distance, "900", {"201", "202"}, value=[1, 2]), "no order"),
        (lambda net: net.add_parameter("edm", 1e-6, fixed="no"), "True or False"),
        (lambda net: net.add_parameter("edm", "1"), "finite value"),
        (lambda net: net.set_default_sigma(gj.distance, "2 mm"), "positive number"),
        (lambda net: net.set_default_sigma(3, 0.1), "type or a group"),
    ],
)
def test_what_would_be_taken_for_something_else_is_refused(action, cause):
    with pytest.raises(gj.InputError, match=cause):
        action(point_900())


@pytest.mark.parametrize("keywords", [{"scale": 0}, {"scale": jnp.zeros(())}, {"group": [np.nan]}])
def test_other_spellings_of_the_defaults(keywords):
    def adjusted(**more):
        net = point_900()
        net.add(gj.distance, "900", "201", value=869.4, sigma=0.01, **more)
        return gj.adjust(net).to_dict()

    assert adjusted(**keywords) == adjusted()
