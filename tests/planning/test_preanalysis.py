import json
import xml.etree.ElementTree as ET

import numpy as np
import pytest

import geojax as gj
from geojax.cli.main import main
from tests import surveys

TRUTH = surveys.scattered(5)


def planned():
    rows = [[kind, station, target, None, sigma] for kind, station, target, _, sigma in surveys.sights(TRUTH)]
    return surveys.network(TRUTH[:, :2], rows)


def test_a_design_promises_what_the_adjustment_gives():
    design = gj.design(planned())
    adjusted = gj.adjust(surveys.network(TRUTH[:, :2], surveys.sights(TRUTH)), precision_scale="apriori")
    for table, keys in (("points", ["ellipse_major", "rectangle_major"]), ("observations", ["mdb", "mdb_global"])):
        np.testing.assert_allclose(getattr(design, table)[keys], getattr(adjusted, table)[keys], rtol=1e-4)


def test_what_needs_values_is_null_even_if_there_are_some():
    design = gj.design(surveys.point_900(second_distance=700.0))
    content = design.to_dict()
    assert content["planned"] and content["sigma0"] is None and content["precision_scale"] == "apriori"
    assert {row[key] for row in content["observations"] for key in ("value", "residual", "w")} == {None}
    assert {content["tests"][name]["passed"] for name in ("global", "nmax")} == {None}
    assert content["parameters"][0]["value"] is None and content["groups"][0]["ratio"] is None
    assert not design.warnings and not design.observations.flagged.any()
    np.testing.assert_allclose(design.observations.redundancy, [0.423, 0.403, 0.329, 0.638, 0.586, 0.621], atol=5e-4)
    assert str(design).startswith("Design") and "residual" not in str(design) and "sigma0" not in str(design)


def test_unchecked_and_undetermined_parts_are_named():
    net = planned()
    net.add_point(["polar", "loose"], [900.0, 950.0], [10.0, 60.0])
    net.add(gj.direction, "P0", "polar", sigma=5 * gj.CC)
    net.add(gj.distance, "P0", ["polar", "loose"], sigma=0.002)
    report = " ".join(str(gj.design(net)).split())
    assert "2 observations will be UNCHECKED" in report and "1 point can NOT be determined" in report
    with pytest.raises(gj.NoSolutionError, match="loose"):
        gj.design(net, strict=True)


def test_a_design_for_an_estimator():
    rows = gj.design(planned(), gj.Biber(c=3.0), power=0.95).observations
    np.testing.assert_allclose(rows.mdb_robust, (3.0 + 1.644854) * rows.sigma / np.sqrt(rows.redundancy), rtol=1e-6)
    assert gj.design(planned(), gj.DataSnooping(critical=4.0)).to_dict()["levels"]["critical"] == pytest.approx(4.0)
    with pytest.raises(gj.InputError, match="states no limit"):
        gj.design(planned(), gj.MeanSquareError())


def test_a_saved_design_prints_the_same(tmp_path):
    design = gj.design(planned(), relative=[("P2", "P3")], tolerable_error=5)
    design.save(tmp_path / "design.json")
    loaded = gj.load_result(tmp_path / "design.json")
    assert str(loaded) == str(design) and loaded.to_dict() == design.to_dict()
    assert "Reliability rectangle" in loaded._repr_html_()


def test_the_command_reproduces_the_ltop_listing(shared_data, tmp_path):
    folder = shared_data / "ltop" / "qltop-demo"
    assert main(["design", str(folder / "configuration.dat"), "--json", str(tmp_path / "out.json")]) == 0
    ours, listing = json.loads((tmp_path / "out.json").read_text()), ET.parse(folder / "resultat_demo.prnx")

    # The listing numbers the plane's observations first.
    order = np.argsort([row["type"] == "height_difference" for row in ours["observations"]], kind="stable").tolist()
    for number, listed in zip(order, listing.iter("obs"), strict=True):
        row = ours["observations"][number]
        assert 100 * row["redundancy"] == pytest.approx(float(listed.get("zi")), abs=0.501)
        if row["redundancy"]:
            unit = gj.CC if row["type"] == "direction" else gj.MM
            assert row["mdb"] / unit == pytest.approx(float(listed.get("nabla_rzi")), abs=0.51)
        else:
            assert row["mdb"] is None

    def check(figure, listed, keys, tolerance):
        major, minor, bearing = (listed.get(key) for key in keys)
        assert (figure["bearing"] / gj.GON - float(bearing) + 100) % 200 - 100 == pytest.approx(0, abs=0.051)
        if figure.get("unbounded"):
            assert figure["major"] is figure["minor"] is None and major == minor == "infinite"
        else:
            sizes = [figure["major"] / gj.MM, figure["minor"] / gj.MM]
            assert sizes == pytest.approx([float(major), float(minor)], abs=tolerance)

    def causes(rectangle, sides):
        return [str(order.index(rectangle[f"{side}_row"]) + 1) for side in sides]

    points, axes = {point["id"]: point for point in ours["points"]}, ("meanErrorA", "meanErrorB", "azimuthA")
    listed_points = listing.findall(".//externalReliabilityApriori//point")
    assert len(listed_points) == 5
    for listed in listed_points:
        point = points[listed.get("name")]
        check(point["ellipse"], listed, axes, 0.0051)
        check(point["rectangle"], listed, ("na", "nb", "azimuthN"), 0.0051)
        assert causes(point["rectangle"], ("major", "minor", "height")) == [listed.get(f"nr{side}") for side in "ABH"]
    assert points["2003"]["confidence_ellipse"]["major"] == pytest.approx(1.47e-3, abs=5e-6)
    assert points["2002"]["rectangle"]["height"] == pytest.approx(3.45e-3, abs=5e-6)
    (pair,), listed = ours["relative"], listing.find(".//rectangle")
    check(pair["ellipse"], listing.find(".//ellipse"), axes, 0.0051)
    check(pair["rectangle"], listed, ("na", "nb", "azimuthA"), 0.051)
    assert causes(pair["rectangle"], ("major", "minor")) == [listed.get("nrA"), listed.get("nrB")]
