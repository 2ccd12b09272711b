"""What a release offers keeps working, and what was stored with it still opens."""

import json
from pathlib import Path

import pytest

import geojax as gj
from tests.release.surface import surface

HERE = Path(__file__).parent


def test_the_public_surface_is_the_pinned_one():
    pinned, present = set((HERE / "surface.txt").read_text("utf-8").splitlines()), set(surface())
    assert sorted(pinned - present) == [], "these were promised, and must keep working"
    assert sorted(present - pinned) == [], "add these to surface.txt if they are meant to be public for good"


def test_no_module_hides_a_public_name():
    modules = {path.stem for path in Path(gj.__file__).parent.iterdir()}
    assert modules & set(gj.__all__) == set()


@pytest.mark.parametrize("name", ["result-on-earth.json", "result-field-work.json"])
def test_a_stored_result_with_the_optional_keys_opens_whole(name):
    stored, result = json.loads((HERE / name).read_text("utf-8")), gj.load_result(HERE / name)
    assert {key: entry for key, entry in result.to_dict().items() if key in stored} == stored
    assert stored["record"]["inputs"][0]["sha256"] in str(result) and "<svg" in result._repr_html_()
    new = next(point for point in stored["points"] if not point["fixed"])
    assert result.covariance(new["id"])[0, 0] == pytest.approx(new["sigma_east"] ** 2)


def test_stored_tables_with_the_optional_columns_give_their_stored_result():
    result, stored = gj.adjust(gj.read(HERE / "tables-on-earth.csv")), gj.load_result(HERE / "result-on-earth.json")
    for column in ("east", "north", "height", "ecef_x", "sigma_true_east"):
        assert result.points[column].tolist() == pytest.approx(stored.points[column].tolist(), abs=1e-6)
    assert (result.points.code["A"], result.points.description["A"]) == ("PIL", "pillar, simulated")


def test_a_stored_result_of_version_1_opens_whole():
    path = HERE / "result-version1.json"
    stored, result = json.loads(path.read_text("utf-8")), gj.load_result(path)
    content = result.to_dict()
    assert {key: content[key] for key in stored} == stored
    assert result.points["east"].tolist() == [point["east"] for point in stored["points"]]
    assert f"{stored['sigma0']:.4f}" in str(result) and "loose" in str(result)
    assert "<svg" in result._repr_html_()
