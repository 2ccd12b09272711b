"""What a checker finds in the report."""

import datetime
import hashlib
import re
from pathlib import Path

import numpy as np
import pytest

import geojax as gj
from tests import surveys

JOB = """id,east,north,height,fixed,code,description
A,0,0,10,yes,PIL,"pillar, north"
B,100,0,12,yes,,
P,,,,,PEG,

type,sigma,centring
slope_distance,2 mm + 3 ppm,1 mm

type,from,to,value,sigma,instrument_height,target_height,prism_constant,refraction
direction,A,B,399.9999 gon,10 cc,1.5,0,,
direction,A,P,300 gon,10 cc,1.5,1.3,,
direction,A,B,0.0005 gon,10 cc,1.5,0,,
slope_distance,A,P,50.03,,1.5,1.3,-30 mm,
zenith_angle,A,P,300 gon,15 cc,1.5,1.3,,0.13
"""


def section(result, title):
    return " ".join(re.search(rf"\n{title}\n-+\n(.*?)(\n\n[^\n]*\n-+\n|$)", str(result), re.S)[1].split())


def test_the_report_says_what_was_read_and_applied_and_a_saved_one_says_the_same(tmp_path):
    (path := tmp_path / "job.csv").write_text(JOB)
    result = gj.adjust(gj.read(path))
    job = section(result, "Job")
    assert gj.__version__ in job and datetime.date.today().isoformat() in job and "flat Cartesian" in job
    assert hashlib.sha256(path.read_bytes()).hexdigest() in job
    applied = section(result, "Reductions and sigmas")
    for row in (
        "slope_distance prism_constant -30.00 mm 1",
        "zenith_angle refraction 0.13 1",
        "2.00 mm 3 ppm 1.00 mm 1",
    ):
        assert row in applied
    observations = section(result, "Observations by station")
    assert "A B direction 1.500 1 399.99990 0.00020 gon" in observations
    assert "A P zenith_angle 1.500 1.300 2 300.00000 300.00000 gon" in observations
    assert "PIL pillar, north" in section(result, "Points")

    result.save(tmp_path / "result.json")
    assert str(gj.load_result(tmp_path / "result.json")) == str(result)
    gj.write(gj.read(path), tmp_path / "copy.csv")
    copy = gj.adjust(gj.read(tmp_path / "copy.csv")).points
    assert copy.code.tolist()[::2] == ["PIL", "PEG"] and copy.description["A"] == "pillar, north"


def test_the_date_can_be_set_for_a_reproducible_file(monkeypatch):
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "86400")
    assert gj.adjust(surveys.point_900()).to_dict()["record"]["date"] == "1970-01-02"


@pytest.mark.parametrize("fixed", [(0, 1), ()])
def test_joins_have_the_precision_of_a_dense_propagation(fixed):
    truth = surveys.scattered(6)
    rows = surveys.sights(truth, ("direction", "distance", "height_difference"))
    result = gj.adjust(surveys.network(truth, rows, fixed=fixed))
    joins = result.to_dict()["joins"]
    assert len(joins) == len({frozenset(row[1:3]) for row in rows})
    for join in joins:
        ends = result.points.loc[[join["from"], join["to"]], ["east", "north", "height"]].to_numpy()
        east, north, rise = ends[1] - ends[0]
        distance = np.hypot(east, north)
        jacobian = np.array(
            [[north / distance**2, -east / distance**2, 0], [east / distance, north / distance, 0], [0, 0, 1]]
        )
        jacobian = np.hstack([-jacobian, jacobian])
        sigmas = np.diag(jacobian @ result.covariance(join["from"], join["to"]) @ jacobian.T) ** 0.5
        keys = ("bearing", "distance", "rise")
        assert [join[key] for key in keys] == pytest.approx([np.arctan2(east, north) % (2 * np.pi), distance, rise])
        assert [join[f"sigma_{key}"] for key in keys] == pytest.approx(sigmas, rel=1e-7, abs=1e-12)


def test_side_shots_leave_the_verdict_green_and_a_weak_network_does_not():
    def verdict():
        document = gj.adjust(net)._document()
        return document.passed, document.verdict.split(". ")[-1]

    def shoot(station, target):
        net.add(gj.direction, station, target, value=1.0, sigma=7 * gj.CC)
        net.add(gj.distance, station, target, value=10.0, sigma=gj.MM)

    net = surveys.point_900(second_distance=672.77)
    shoot("900", "side")
    assert verdict() == (True, "2 observations are unchecked by design, in 1 side shot (side).")
    net.add(gj.direction, "side", "900", value=3.0, sigma=7 * gj.CC)
    shoot("side", "beyond")  # an open traverse, whose end rests on the leg before it
    passed, sentence = verdict()
    assert passed is None and sentence.startswith("5 observations are UNCHECKED")
    assert sentence.endswith("2 in 1 side shot (beyond), and 3 in the network.")


def test_a_mark_that_orients_the_network_is_no_side_shot():
    net = gj.Network()
    net.add_point("A", 0.0, 0.0, fixed=True)
    net.add(gj.direction, "A", ["mark", "B", "B"], value=[0.0, 1.0, 1.00001], sigma=7 * gj.CC)
    net.add(gj.distance, "A", ["mark", "B", "B"], value=[50.0, 80.0, 80.001], sigma=gj.MM)
    net.add(gj.azimuth, "A", "mark", value=0.5, sigma=7 * gj.CC)
    assert "3 observations are UNCHECKED, so that an error there cannot show." in gj.adjust(net)._document().verdict


def test_after_a_robust_fit_t_is_what_its_caption_says():
    net = surveys.network(truth := surveys.scattered(6), surveys.sights(truth))
    net.add(gj.distance, "P2", "P3", value=np.linalg.norm((truth[2] - truth[3])[:2]) + 0.1, sigma=2 * gj.MM)
    robust = gj.adjust(net, gj.Biber())
    assert "t is that of least squares without the other suspects" in section(robust, "Observations by station")
    np.testing.assert_allclose(
        robust.observations.t[:-1],
        gj.adjust(net.without([len(robust.observations) - 1])).observations.t[:-1],
        atol=1e-3,
    )
    assert robust.observations.t.iloc[-1] == pytest.approx(gj.adjust(net).observations.t.iloc[-1], rel=1e-3)


def test_the_list_of_corrections_does_not_deny_those_of_the_field_work():
    result = gj.adjust(gj.read(Path(__file__).parents[2] / "examples/traverse-simulated.gsi", ignore=[18]))
    rounds = section(result, "Rounds")
    assert "c applied" in rounds and "s is the sigma" not in rounds  # one round has no s
    assert "what Field work lists" in section(result, "Reductions and sigmas")
