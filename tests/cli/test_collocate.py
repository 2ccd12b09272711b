import json
from pathlib import Path

import numpy as np
import pytest

import geojax as gj
from geojax.cli.main import main

EXAMPLE = str(Path(__file__).parents[2] / "examples" / "geoid-simulated.csv")
GIVEN = ["--signal-sigma", "30mm", "--length", "1400"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def content_of(*arguments):
    assert main(["collocate", *arguments, "--json", "out.json"]) == 0
    return json.loads(Path("out.json").read_text())


def test_a_grid_equals_the_python_route():
    content = content_of(EXAMPLE, *GIVEN, "--trend", "linear", "--grid", "1000", "--csv", "g.csv", "--html", "g.html")
    table = np.loadtxt(EXAMPLE, delimiter=",", skiprows=2, usecols=(1, 2, 3))
    grid = np.loadtxt("g.csv", delimiter=",", skiprows=1)
    result = gj.collocate(table[:, :2], table[:, 2], sigma=0.005, trend="linear", signal_sigma=0.03, length=1400)
    expected = result.predict(grid[:, :2])
    assert grid[:, 2:4] == pytest.approx(np.column_stack([expected.value, expected.sigma]), abs=1e-10)
    assert len(content["predictions"]) == len(grid) == 36
    assert "G40" in Path("g.html").read_text()


def test_own_functions_at_points():
    Path("own.py").write_text(
        "def ramp(p, x): return x[0] * p[0]\ndef bell(d, length): return 1 / (1 + (d / length)**2)"
    )
    Path("in.csv").write_text("t [d];value [mm]\n1;2,5\n2;5\n3;7,5\n")
    Path("at.csv").write_text("id,t\n01,10\n")
    own = ["--models", "own.py", "--trend", "ramp", "--start", "0", "--correlation", "bell"]
    content = content_of("in.csv", *GIVEN, *own, "--sigma", "2", "--at", "at.csv", "--html", "line.html")
    assert (content["predictions"][0]["id"], content["predictions"][0]["value"]) == ("01", pytest.approx(0.025))
    assert content["points"][0]["sigma_noise"] == pytest.approx(0.002)


def test_values_of_another_unit_stay_as_they_are():
    Path("in.csv").write_text("x,y,value [mGal],sigma\n0,0,12.5,0.1\n")
    content = content_of("in.csv", "--signal-sigma", "2", "--length", "5")
    assert (content["unit"], content["points"][0]["value"]) == ("mGal", pytest.approx(12.5))


@pytest.mark.parametrize(
    "table, flags, code, words",
    [
        ("x,value\n1,2\n2,\n", [], 2, "in.csv, line 3"),
        ("x,value,sigma\n1,2,1\n2,3,\n", [], 2, "in.csv, line 3"),
        ("x,north,value\n1,2,3\n", [], 2, "coordinates"),
        ("x,value\n", [], 2, "no rows"),
        ("x,value\n1,2 gon\n", [], 2, "angles"),
        ("x,value\n1,2\n9,3\n", ["--grid", "1e-9"], 2, "larger step"),
        ("x,value\n1,2\n", ["--csv", "in.csv"], 2, "overwrite"),
        ("x,value\n1,2\n", ["--trend", "cubic"], 2, "no trend"),
        ("x,value\n1,2\n", [], 3, "cannot determine"),
    ],
)
def test_errors(table, flags, code, words, capsys):
    Path("in.csv").write_text(table)
    assert main(["collocate", "in.csv", *flags]) == code
    assert words in capsys.readouterr().err
