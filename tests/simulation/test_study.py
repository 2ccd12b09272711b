"""What a study shows, and what `simulate` refuses."""

import json
import pickle

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import geojax as gj
from tests.simulation.studied import awkward, levelling, ten_lines


@pytest.fixture(scope="module")
def study():
    return gj.simulate(awkward(), gj.DataSnooping(), sizes=[8, 4], trials=200, damage=True)


def test_the_table_the_json_and_the_arrays_agree(study):
    entry, line = json.loads(json.dumps(study.to_dict(), allow_nan=False))["observations"][26], study.rates.loc[53]
    assert (entry["rows"], entry["type"], entry["to"]) == ([26], "distance", "P0")
    assert (line["row"], line["size"], line["to"]) == (26, 4, "P0")
    for name in ("missed", "found", "damage"):
        assert entry[name][1] == line[name] == getattr(study, name)[26, 1]
        assert entry[f"{name}_error"][1] == line[f"{name}_error"] == study.sampling_error(name)[26, 1] > 0
    assert [blamed["row"] for blamed in entry["blamed"][:2]] == [27, 28]
    assert entry["blamed"][0]["rate"] == study.blamed[26, :, 27].tolist()
    assert pickle.loads(pickle.dumps(study)).to_dict() == study.to_dict()


def test_the_report_and_the_pictures_name_the_weakest(study):
    assert "The weakest is distance P6 to P3" in " ".join(str(study).split())
    assert "Map of weak observations" in study._repr_html_()
    curves = study.plot(Figure().add_subplot())
    assert any(
        np.allclose(line.get_xydata(), np.c_[[4, 8], study.found[1:].mean(axis=0)[::-1]]) for line in curves.lines
    )
    assert "P6" in [text.get_text() for text in study.plot(Figure().add_subplot(), plan=True).texts]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"procedure": gj.Biber}, "must be an instance"),
        ({"procedure": []}, "must be an instance"),
        ({"sizes": []}, "list of numbers"),
        ({"sizes": [3, np.nan]}, "list of numbers"),
        ({"sizes": [5000], "dtype": "float32"}, "limited to 1,000"),
        ({"sizes": np.ones(10**6)}, "not 10,000,000: choose fewer"),
        ({"trials": 0}, "trials must be a whole number from 1"),
        ({"trials": 2.5}, "trials must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"chunk": 0}, "chunk must be"),
        ({"errors": 11}, "from 1 to 10"),
        ({"dtype": "float16"}, "dtype is"),
        ({"dtype": "float32", "nonlinear": True}, "need float64"),
        ({"observations": [10]}, "no observation 10"),
        ({"observations": [(1, 2), (3,)]}, "tuples of one length"),
        ({"observations": [(1, 1)]}, "one row twice"),
        ({"noise": lambda key, shape: np.random.default_rng(0).normal(size=shape)}, "same for every key"),
        ({"noise": lambda key, shape: np.zeros(3)}, "wrong shape"),
        ({"noise": "normal"}, "fails"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(gj.InputError, match=message):
        gj.simulate(ten_lines(), **({"procedure": gj.DataSnooping()} | options))


def test_other_refusals(study):
    with pytest.raises(gj.NoSolutionError, match="no observation is checked"):
        gj.simulate(levelling([(0, 1), (1, 2)], gj.MM), gj.DataSnooping())
    with pytest.raises(gj.InputError, match="at least 1,000,000 trials"):
        gj.critical_value(ten_lines(), 1e-5, noise=jax.random.laplace)
    with pytest.raises(gj.InputError, match="probability"):
        gj.GlobalTest(95)
    with pytest.raises(gj.InputError, match="no answer 'right'"):
        study.sampling_error("right")


@gj.observation(gj.LENGTH)
def direct(x: gj.Parameter):
    return x


@pytest.mark.parametrize("heights", [0, 4])
def test_an_error_that_moves_only_a_parameter_has_no_damage_of_zero(heights):
    net = gj.Network()
    net.add(direct, value=np.zeros(4), sigma=1.0)
    if heights:
        net.add(gj.height, ["P"] * heights, value=np.zeros(heights), sigma=1.0)
    study = gj.simulate(net, gj.DataSnooping(99.0), sizes=[2], trials=10, damage=True)
    np.testing.assert_allclose(study.damage[:, 0], [np.nan] * 4 + [2 / 4] * heights)
    assert "The damage is that of the points" in " ".join(str(study).split())
    assert study.to_dict()["observations"][0]["damage"] == [None]
