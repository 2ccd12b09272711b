import json
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given, settings

import geojax as gj
from geojax.cli.main import main
from tests.formats.networks import damaged
from tests.surveys import point_900

LOCAL, NATIONAL = (str(Path(__file__).parents[2] / "examples" / f"frame-{name}.csv") for name in ("local", "national"))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def content_of(*arguments):
    assert main(["transform", *arguments, "--json", "out.json"]) == 0
    return json.loads(Path("out.json").read_text())


def table_of(path):
    return pandas.read_csv(path, comment="#", dtype={"id": str}).drop(columns="sigma")


def places(content, keys=("east", "north")):
    return np.array([[point[key] for key in keys] for point in content["points"]])


def test_the_example_equals_the_python_route():
    content = content_of(
        LOCAL, NATIONAL, *["--estimator", "biber", "--csv", "new.csv", "--html", "a.html", "--plot", "a.svg"]
    )
    expected = gj.transform(table_of(LOCAL), table_of(NATIONAL), gj.Biber(), sigma=0.005, source_sigma=0.003)
    assert content | {"record": None} == expected.to_dict() | {"record": None}  # pandas tables are no files
    assert [point["id"] for point in content["common"] if point["flagged"]] == ["107"]
    assert expected.parameters.loc["rotation", "value"] / gj.GON == pytest.approx(37.25, abs=4e-4)
    np.testing.assert_allclose(pandas.read_csv("new.csv")[["east", "north"]], places(content), rtol=0, atol=1e-8)
    assert "<svg" in Path("a.html").read_text("utf-8") and "<svg" in Path("a.svg").read_text("utf-8")


def test_x_and_y_need_axes_only_beside_east_and_north(capsys):
    expected = places(content_of(LOCAL, NATIONAL))
    for name, path in (("old.csv", LOCAL), ("new.csv", NATIONAL)):
        Path(name).write_text(Path(path).read_text().replace("east,north", "y,x"))
    np.testing.assert_allclose(places(content_of("old.csv", "new.csv"), "yx"), expected, rtol=0, atol=1e-7)
    with_axes = content_of(LOCAL, "new.csv", "--axes", "ne")
    np.testing.assert_array_equal(places(with_axes, ("y", "x", "east", "north")), np.tile(expected, 2))
    assert main(["transform", LOCAL, "new.csv"]) == 2
    assert "--axes" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["result.json", "result.csv", "result.xlsx", "network.gkf", "network.csv"])
def test_results_and_networks_serve_as_the_source(name):
    result = gj.adjust(point_900())
    result.save(name) if name.startswith("result") else gj.write(point_900(), name)
    shifted = result.points.loc[["201", "202", "203"], ["east", "north"]] + [2e6, 1e6]
    shifted.to_csv("target.csv", index_label="id")
    (point,) = content_of(name, "target.csv", "--sigma", "1mm", "--parameters", "2")["points"]
    assert point["east"] == pytest.approx(2_522_300.0025 if name.startswith("result") else 2_522_300.0, abs=1e-4)
    # The fit is exact, so the sigma is that of the mean of three shifts, on the a priori scale.
    assert point["sigma_east"] == pytest.approx(0.0073 if name.startswith("result") else 0.001 / 3**0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,east,north\n101,0,0\n101,1,1\n", "line 3: the id 101 is in line 2"),
        ("id,east,north,sigma\n101,0,0,-1\n", "line 2: sigma '-1'"),
        ("id,east,north,sigma\n101,0,0,1 mm\n102,5,5,\n", "102 lack one"),
        ("id,east,north,sigma_x\n101,0,0,1\n", "sigma_x belongs to none"),
        ("id,height\n101,0\n", "east and north"),
        ("type,from,to,value\ndistance,A,B,1\n", "a table of points"),
    ],
)
def test_a_bad_table_is_explained(text, cause, capsys):
    Path("bad.csv").write_text(text)
    assert main(["transform", "bad.csv", NATIONAL]) == 2
    assert cause in capsys.readouterr().err


@settings(max_examples=30)
@given(data=damaged(Path(LOCAL).read_text(), ["", "0", "1e14", "1e-300", "nan", "101", ",", "x", "-", "km"]))
def test_a_damaged_table_gives_a_result_or_our_own_error(data):
    Path("damaged.csv").write_bytes(data)
    assert main(["transform", "damaged.csv", NATIONAL, "--estimator", "biber", "--json", "out.json"]) in (0, 2, 3)
