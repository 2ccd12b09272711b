import numpy as np
import pytest

import geojax as gj
from geojax.cli.main import main

IDS = ["A", "B", "C", "D", "F1", "F2"]
TRUTH = np.array([[0, 0], [900, 50], [500, 800], [-100, 600], [300, 300], [2500, -700]]) + [2_600_000.0, 1_200_000.0]
KEYS = ["east", "north", "sigma_east", "sigma_north", "ellipse_major", "ellipse_minor"]


def seen(shift, code):
    """All points in a session's frame, which is turned and scaled as far as the code allows."""
    factor = (1 + 30e-6 * (code[3] != "0")) * np.exp(0.4j * (code[2] != "0"))
    places = TRUTH @ [1, 1j]
    places = (places - places[:4].mean()) * factor + places[:4].mean() + shift
    return np.column_stack([places.real, places.imag]) + np.random.default_rng(len(code)).normal(0, 0.004, TRUTH.shape)


def network(code, count):
    """Tuesday has the first `count` points."""
    net = gj.Network()
    net.add_point(IDS[:3], *TRUTH[:3].T, fixed=True)
    sessions = gj.GnssSessions(net, sigma=0.004)
    sessions.add("Monday", IDS[:4], value=seen(-40 + 7j, "++++")[:4] + 0.003 * np.eye(4, 2))
    sessions.add("Tuesday", IDS[:count], value=seen(1000 - 30j, code)[:count], code=code)
    return net


@pytest.mark.parametrize("code", ["++++", "++==", "++00", "+++0"])
def test_carrying_afterwards_equals_adjusting_the_points_with_their_session(code):
    further = dict(zip(IDS[4:], seen(1000 - 30j, code)[4:], strict=True))
    result = gj.adjust(network(code, 4), precision_scale="apriori")
    carried = gj.transform(further, result, session="Tuesday", source_sigma=0.004)
    together = gj.adjust(network(code, 6), precision_scale="apriori")
    np.testing.assert_allclose(carried.points[KEYS], together.points.loc[IDS[4:], KEYS], rtol=0, atol=1e-6)
    np.testing.assert_allclose(carried.points[KEYS[:2]], TRUTH[4:], rtol=0, atol=0.04)
    assert carried.common.index.tolist() == IDS[:4]
    assert carried.to_dict()["counts"]["parameters"] == 4 - code.count("0")


def test_a_session_that_others_share_with_keeps_its_own_frame():
    carried = gj.transform({"F1": seen(-40 + 7j, "++++")[4]}, network("++==", 4), gj.Biber(), session="Monday")
    np.testing.assert_allclose(carried.points[KEYS[:2]], TRUTH[4:5], rtol=0, atol=0.02)


def test_the_command_carries_them_and_names_the_sessions(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gj.write(network("++==", 4), "net.csv")
    (tmp_path / "further.csv").write_text("id,east,north\nF1,{},{}\n".format(*seen(1000 - 30j, "++==")[4]))
    assert main(["transform", "further.csv", "net.csv", "--session", "Tuesday", "--csv", "out.csv"]) == 0
    assert "from session Tuesday" in capsys.readouterr().out
    np.testing.assert_allclose(np.loadtxt("out.csv", delimiter=",", skiprows=1, usecols=(1, 2)), TRUTH[4], 0, 0.02)
    assert main(["transform", "further.csv", "net.csv", "--session", "Friday"]) == 2
    assert "Monday, Tuesday" in capsys.readouterr().err


def test_a_loaded_result_is_refused(tmp_path):
    gj.adjust(network("++==", 4)).save(tmp_path / "net.json")
    with pytest.raises(gj.InputError, match="fresh result"):
        gj.transform({"F1": (0, 0)}, gj.load_result(tmp_path / "net.json"), session="Monday")
