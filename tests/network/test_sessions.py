import numpy as np
import pytest

import geojax as gj
from tests.surveys import coordinates, scattered

TRUTH = scattered(8)[:, :2] + [2.6e6, 1.2e6]


def with_three_fixed_points():
    net = gj.Network()
    net.add_point([0, 1, 2], *TRUTH[:3].T, fixed=True)
    return net


def helmert(points, shift, turn, scale):
    east, north = (TRUTH[points] - TRUTH.mean(axis=0)).T
    turned = np.column_stack([np.cos(turn) * east - np.sin(turn) * north, np.sin(turn) * east + np.cos(turn) * north])
    return shift + (1 + scale) * turned


@pytest.mark.parametrize(
    ("codes", "unknowns"),
    [(("++++", "++++"), 8), (("++++", "++=="), 6), (("++++", "===="), 4), (("++++", "1111"), 4), (("all", "2211"), 6)],
)
def test_sessions_in_a_local_frame_share_what_their_codes_say(codes, unknowns):
    net = with_three_fixed_points()
    sessions = gj.GnssSessions(net, sigma=0.005, codes={"all": "++++"})
    for name, points, code in zip("AB", ([0, 1, 2, 3, 4], [2, 3, 5, 6, 7]), codes, strict=True):
        sessions.add(name, points, value=helmert(points, [100, -50], 2.0, 3e-5), code=code)
    result = gj.adjust(net)
    assert len(result.parameters) == unknowns
    np.testing.assert_allclose(coordinates(result), TRUTH, rtol=0, atol=1e-6)
    assert list(result.parameters["value"][2:4]) == pytest.approx([2.0, 3e-5])


@pytest.mark.parametrize(("code", "hides_a_shift"), [("++00", True), ("+++-", True), ("00++", False), ("+0++", False)])
def test_a_session_without_a_shift_does_not_hide_one(code, hides_a_shift):
    net = with_three_fixed_points()
    gj.GnssSessions(net).add("A", range(5), value=TRUTH[:5] + [0.0, 0.2], code=code, sigma=0.005)
    assert (gj.adjust(net).sigma0 < 1e-4) == hides_a_shift


def test_sigma_comes_from_the_point_the_session_or_the_default():
    net = with_three_fixed_points()
    sessions = gj.GnssSessions(net, sigma=0.01)
    sessions.add("A", [0, 1], value=TRUTH[:2], code="++00")
    sessions.add("B", [1, 2], value=TRUTH[1:3], code="++00", sigma=0.02, point_sigmas={2: (0.03, 0.04)})
    assert list(gj.adjust(net).observations["sigma"]) == [0.01] * 4 + [0.02, 0.02, 0.03, 0.04]


@pytest.mark.parametrize(("code", "cause"), [("+++", "four of"), ("++==", "the first"), ("++3+", "number 3")])
def test_bad_codes(code, cause):
    with pytest.raises(gj.InputError, match=cause):
        gj.GnssSessions(gj.Network(), sigma=0.01).add("A", [0], value=TRUTH[:1], code=code)
