from __future__ import annotations

import functools
import math
from typing import Annotated

import jax.numpy as jnp
import numpy as np
import pytest

import geojax as gj
from tests.surveys import coordinates, point_900, scattered


@gj.observation(gj.LENGTH)
def range_with_bias(receiver: gj.Space, beacon: gj.Space, bias: gj.Parameter):
    return jnp.linalg.norm(beacon - receiver) + bias


@pytest.mark.parametrize("start", [(10.0, -20.0, 0.0), ()])
def test_a_new_type_gets_the_full_result(start):
    beacons, receiver = scattered(7) * [1, 1, 4], np.array([30.0, -50.0, 20.0])
    net, ids = gj.Network(), [f"B{number}" for number in range(7)]
    net.add_point(ids, *beacons.T, fixed=True)
    net.add_point("R", *start)
    ranges = np.linalg.norm(beacons - receiver, axis=1)
    net.add(range_with_bias, "R", ids, bias="clock", value=ranges + 12.5, sigma=5 * gj.MM)
    result = gj.adjust(net, precision_scale="apriori")

    design = np.column_stack([(receiver - beacons) / ranges[:, None], np.ones(7)])
    cofactors = np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(coordinates(result, "R", ("east", "north", "height"))[0], receiver, atol=1e-7)
    assert result.parameters.loc["clock", "value"] == pytest.approx(12.5)
    assert result.parameters.loc["clock", "sigma"] == pytest.approx(0.005 * cofactors[3, 3] ** 0.5)
    np.testing.assert_allclose(result.observations["redundancy"], 1 - np.diag(design @ cofactors @ design.T))
    assert "range_with_bias" in str(result)


def test_quantities_constants_components_and_owners():
    gravity = gj.Quantity("gravity", "mGal")

    @gj.observation(gravity, components=("up", "down"), owner={"level": "site"})
    def reading(site: gj.Height, level: gj.Parameter, tilt: Annotated[gj.Parameter, gj.ANGLE], lever, gain=1.0):
        return level + gain * tilt * lever

    net = gj.Network()
    net.add_point(["A", "B"], height=0.0, fixed=True)
    levers = np.array([[1.0, -1.0], [2.0, -3.0]])
    net.add(reading, ["A", "B"], value=[[7.0], [9.0]] + 0.01 * levers, sigma=0.001, lever=levers)
    content = gj.adjust(net).to_dict()
    assert [(entry["name"], entry["quantity"], round(entry["value"], 9)) for entry in content["parameters"]] == [
        ("reading.level at A", "gravity", 7.0),
        ("reading.level at B", "gravity", 9.0),
        ("reading.tilt", "angle", 0.01),
    ]
    rows = [(row["from"], row["to"], row["points"], row["component"]) for row in content["observations"]]
    assert rows[:2] == [("A", None, ["A"], "up"), ("A", None, ["A"], "down")]


def test_a_type_with_no_points_is_a_prior_on_a_parameter():
    @gj.observation(gj.RATIO)
    def calibration(scale: gj.Parameter):
        return scale

    net = point_900()
    net.add(gj.distance, "201", "202", value=1229.2, sigma=1.0, scale="m")
    net.add(calibration, scale="m", value=3e-6, sigma=1e-9)
    result = gj.adjust(net)
    assert result.parameters.loc["m", "value"] == pytest.approx(3e-6)
    assert "calibration" in str(result)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (lambda a, b: jnp.sqrt(-jnp.sum((a - b) ** 2)), "NaN"),
        (lambda a, b: b - a, "shape"),
        (lambda a, b: math.hypot(*(b - a)), "cannot be traced"),
        (lambda a, b: a[0] if a[0] > b[0] else b[0], "cannot be traced"),
        (lambda a, b: jnp.float32(b[0] - a[0]), "float32"),
    ],
)
def test_a_faulty_function_is_named_with_its_observation(body, cause):
    @gj.observation(gj.LENGTH)
    def faulty(a: gj.Plane, b: gj.Plane):
        return body(a, b)

    net = point_900()
    net.add(faulty, "900", "202", value=1.0, sigma=0.1)
    with pytest.raises(gj.InputError, match=f"faulty 900 to 202.*{cause}"):
        gj.adjust(net)


def test_the_decorator_refuses_what_it_cannot_serve():
    def reserved(a: gj.Plane, sigma):
        return a[0]

    def bare(a, b):
        return a - b

    def unknown(a: Nowhere):  # noqa: F821
        return a

    for function, cause in ((reserved, "sigma"), (bare, "nothing to adjust"), (unknown, "Nowhere")):
        with pytest.raises(gj.InputError, match=cause):
            gj.observation(gj.LENGTH)(function)
    with pytest.raises(gj.InputError, match="quantity"):
        gj.observation(bare)


def test_a_function_that_is_nowhere_defined_is_named_even_without_starting_values():
    @gj.observation(gj.LENGTH)
    def nowhere(a: gj.Plane, b: gj.Plane):
        return jnp.sqrt(-jnp.sum((a - b) ** 2))

    net = point_900()
    net.add(nowhere, ["201", "202", "203"], "X", value=500.0, sigma=0.1)
    with pytest.raises(gj.InputError, match="nowhere 201 to X.*returns NaN"):
        gj.adjust(net)


@pytest.mark.parametrize("rule", [lambda readings: 1 / 0, lambda readings: {"gian": 1.0}, lambda readings: 2.0])
def test_a_faulty_rule_is_named(rule):
    @gj.observation(gj.LENGTH, infer=rule)
    def scaled(a: gj.Plane, gain=1.0):
        return gain * a[0]

    net = point_900()
    net.add(scaled, "900", value=522300.0, sigma=0.1)
    with pytest.raises(gj.InputError, match="infer rule of scaled"):
        gj.adjust(net)


def test_constants_annotated_int_or_bool_arrive_as_such(tmp_path):
    @gj.observation(gj.LENGTH)
    def ordinate(point: gj.Plane, axis: int, backward: bool = False):
        return jnp.where(~backward, point[axis], -point[axis])

    rows = "id,east,north\nP,1,1\ntype,from,value,sigma,axis,backward\nordinate,P,3,1,0,\nordinate,P,4,1,1,yes"
    (tmp_path / "site.csv").write_text(rows)
    net = gj.read(tmp_path / "site.csv")
    assert gj.adjust(net).points.loc["P", ["east", "north"]].tolist() == pytest.approx([3, -4])
    with pytest.raises(gj.InputError, match=r"annotated int, but is 0\.5"):
        net.add(ordinate, "P", value=1.0, sigma=1.0, axis=0.5)


def test_what_cannot_be_a_type_is_refused_at_once():
    def worded(point: gj.Height, mode="up"):
        return point

    with pytest.raises(gj.InputError, match="mode has the default 'up'"):
        gj.observation(gj.LENGTH)(worded)
    with pytest.raises(gj.InputError, match="has no name"):
        gj.observation(gj.LENGTH)(functools.partial(worded, mode=1))
