"""Public networks in Gama's format, against the results of GNU Gama and of the textbooks."""

import json

import pytest

import geojax as gj
from tests.conftest import SHARED_DATA


def files(folder, count):
    found = sorted((SHARED_DATA / "gama" / folder).glob("*.gkf"))
    missing = pytest.param(None, marks=pytest.mark.skip(reason="the reference networks are not all in ../shared/data"))
    return [pytest.param(path, id=path.stem) for path in found] + [missing] * (len(found) < count)


@pytest.mark.parametrize("path", files("exact", 129))
def test_agrees_with_the_reference(path):
    reference = json.loads(path.with_suffix(".json").read_text())
    result = gj.adjust(gj.read(path)).to_dict()

    assert (result["counts"]["dof"], result["counts"]["defect"]) == (reference["dof"], reference["defect"])
    if reference["sigma0"] is None:
        assert result["sigma0"] is None
    else:
        assert result["sigma0"] == pytest.approx(reference["sigma0"], rel=0.002, abs=1e-4)
    assert result["precision_scale"] == reference.get("precision_scale", result["precision_scale"])

    points = {point["id"]: point for point in result["points"]}
    for name, expected in reference["points"].items():
        for key, value in expected.items():
            tolerance = {"rel": 0.002, "abs": 1e-6} if key.startswith("sigma") else {"rel": 0, "abs": 1e-5}
            assert points[name][key] == pytest.approx(value, **tolerance), (name, key)
    for name, expected in reference.get("published", {}).items():
        for key, value in expected.items():
            assert points[name][key] == pytest.approx(value, rel=0, abs=7e-5), (name, key)

    if "observations" in reference:
        for row, expected in zip(result["observations"], reference["observations"], strict=True):
            if expected.get("dropped"):
                assert not row["used"] or row["redundancy"] == 0, row
            else:
                assert row["residual"] == pytest.approx(expected["residual"], rel=0, abs=0.002 * row["sigma"]), row
                assert row["redundancy"] == pytest.approx(expected["redundancy"], rel=0, abs=2e-4), row


@pytest.mark.parametrize("path", files("awkward", 22))
def test_awkward_files_end_in_a_named_loss_or_a_named_cause(path):
    try:
        network = gj.read(path)
        result = gj.adjust(network)
    except gj.GeojaxError as error:
        assert path.name in str(error)
        assert not path.name.startswith("krumm")
        return
    content, warnings = result.to_dict(), " ".join(result.warnings)
    json.dumps(content, allow_nan=False)
    assert "nan" not in str(result).lower().split()
    listed = {point["id"] for point in content["points"]}
    assert all(name in listed or name in warnings for name in network._records.point_numbers)
    unused = [row for row in content["observations"] if not row["used"]]
    assert not unused or (warnings and not path.name.startswith("krumm"))
