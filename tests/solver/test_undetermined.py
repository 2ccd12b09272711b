"""What cannot be determined is named and left out, and the rest is adjusted as if it were not there."""

import numpy as np
import pytest

import geojax as gj
from tests.surveys import bearing, coordinates, network, rough, scattered, sights

TRUTH = scattered(5, seed=1)[:, :2]
IDS = [f"P{number}" for number in range(5)]
DATUMS = {"fixed": ((0, 1), ()), "free": ((), ()), "one fixed": ((0,), (1, 2, 3)), "datum points": ((), (0, 1, 3))}


def base(datum="fixed"):
    fixed, marked = DATUMS[datum]
    return network(rough(TRUTH, fixed), sights(TRUTH), fixed, marked)


def left_out(result):
    return sorted({entry["id"] for entry in result.to_dict()["undetermined"]})


def one_distance(net):
    net.add_point("X", *(TRUTH[2] + [30, 40]))
    net.add(gj.distance, "P2", "X", value=50.2, sigma=0.003)
    return ["X"]


def one_distance_due_north(net):
    net.add_point("X", *(TRUTH[0] + [0, 40]))
    net.add(gj.distance, "P0", "X", value=[40.0, 40.002], sigma=0.003)
    return ["X"]


def one_direction(net):
    net.add_point("X", 900.0, 700.0)
    net.add(gj.direction, "P3", "X", value=1.0, sigma=1e-5)
    return ["X"]


def no_start(net):
    net.add(gj.distance, "P2", "X", value=50.0, sigma=0.003)
    return ["X"]


def hinge(net):
    net.add_point(["X", "Y"], [TRUTH[3, 0] + 300, TRUTH[3, 0]], [TRUTH[3, 1], TRUTH[3, 1] + 400])
    net.add(gj.distance, ["P3", "P3", "X"], ["X", "Y", "Y"], value=[300.0, 400.0, 500.0], sigma=0.003)
    return ["X", "Y"]


def many_loose_ends(net):
    names = [f"X{number:04}" for number in range(700)]
    net.add_point(names, 2000.0 + np.arange(700), 100.0)
    lengths = np.hypot(2000.0 + np.arange(700) - TRUTH[2, 0], 100.0 - TRUTH[2, 1])
    net.add(gj.distance, "P2", names, value=lengths, sigma=0.003)
    return names


def danger_circle(net):
    centre = np.linalg.solve(2 * (TRUTH[1:3] - TRUTH[0]), (TRUTH[1:3] ** 2).sum(axis=1) - TRUTH[0] @ TRUTH[0])
    station = 2 * centre - TRUTH[1]
    net.add_point("X", *(station + [0.3, -0.2]))
    values = [bearing(station, target) + noise for target, noise in zip(TRUTH[:3], (4e-6, -8e-6, 3e-6), strict=True)]
    net.add(gj.direction, "X", IDS[:3], value=values, sigma=5 * gj.CC)
    return ["X"]


def never_observed(net):
    net.add_point("X", 1.0, 2.0)
    return ["X"]


FAULTS = [one_distance, one_distance_due_north, one_direction, no_start, hinge, many_loose_ends, danger_circle]


@pytest.mark.parametrize("datum", DATUMS)
@pytest.mark.parametrize("fault", [*FAULTS, never_observed])
def test_the_rest_is_adjusted(fault, datum):
    net = base(datum)
    names = fault(net)
    result, clean = gj.adjust(net), gj.adjust(base(datum))
    assert left_out(result) == names
    assert all(name in result.warnings[0] for name in names)
    assert list(result.points["id"]) == IDS
    assert result.to_dict()["counts"] == clean.to_dict()["counts"]
    np.testing.assert_allclose(coordinates(result), coordinates(clean), atol=1e-7)
    with pytest.raises(gj.NoSolutionError, match=names[0]):
        gj.adjust(net, strict=True)


def test_the_danger_circle_is_named():
    net = base()
    danger_circle(net)
    assert "danger circle" in gj.adjust(net).warnings[0]


def test_a_part_that_is_not_connected():
    net = network(TRUTH + 5000, sights(TRUTH), fixed=(), net=base(), prefix="Q")
    result = gj.adjust(net)
    assert left_out(result) == [f"Q{number}" for number in range(5)]
    assert "not connected" in result.warnings[0] and "shift and rotation" in result.warnings[0]


def test_two_free_pieces_have_a_datum_each():
    result = gj.adjust(network(TRUTH + 5000, sights(TRUTH), fixed=(), net=base("free"), prefix="Q"))
    assert result.to_dict()["counts"]["defect"] == 6
    assert "serve as the datum" in result.warnings[0]
    alone = gj.adjust(base("free"))
    np.testing.assert_allclose(coordinates(result, IDS), coordinates(alone), atol=1e-8)
    np.testing.assert_allclose(result.points["sigma_east"][:5], alone.points["sigma_east"], rtol=1e-6)


@pytest.mark.parametrize(
    ("kinds", "fixed", "datum", "free"),
    [
        (("direction", "distance"), (0,), (), "its rotation is free"),
        (("direction",), (0,), (), "its rotation and scale are free"),
        (("azimuth",), (0,), (), "its scale is free"),
        (("direction", "distance"), (), (2,), "its rotation is free"),
    ],
)
def test_too_little_datum_says_what_is_free(kinds, fixed, datum, free):
    with pytest.raises(gj.NoSolutionError, match=free) as error:
        gj.adjust(network(TRUTH, sights(TRUTH, kinds), fixed, datum))
    assert "P4" in str(error.value)


def test_heights_without_a_datum_leave_the_plane_adjusted():
    net = base()
    net.add_point("P2", height=10.0)
    net.add(gj.height_difference, ["P2", "P3"], ["P3", "P4"], value=[1.0, 2.0], sigma=0.001)
    result = gj.adjust(net)
    assert "The heights of points P2, P3, P4" in result.warnings[0] and "shift in height" in result.warnings[0]
    assert result.points["height"].isna().all() and len(result.points) == 5


def test_parameters_that_cannot_be_told_apart():
    @gj.observation(gj.LENGTH)
    def biased(a: gj.Height, b: gj.Height, first: gj.Parameter, second: gj.Parameter):
        return b - a + first + second

    net = gj.Network()
    net.add_point("A", height=0.0, fixed=True)
    net.add(biased, ["A", "B", "A"], ["B", "A", "B"], value=[1.5, -0.5, 1.5], sigma=0.01)
    result = gj.adjust(net)
    assert result.points.loc["B", "height"] == pytest.approx(1.0)
    assert result.to_dict()["counts"] == {"observations": 3, "unknowns": 2, "defect": 0, "dof": 1}
    assert result.parameters["value"].isna().all()
    assert "biased.first, biased.second" in result.warnings[0]


def test_fixed_points_alone_are_checked():
    net = gj.Network()
    net.add_point(["A", "B"], [0.0, 30.0], [0.0, 40.0], fixed=True)
    net.add(gj.distance, "A", "B", value=50.02, sigma=0.002)
    row = gj.adjust(net).to_dict()["observations"][0]
    assert (row["w"], row["redundancy"], row["flagged"]) == (pytest.approx(-10), 1, True)
