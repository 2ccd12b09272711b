import itertools

import numpy as np
import pytest

import geojax as gj
from geojax.formats.gama.xml_writer import gama_xml
from geojax.geodesy.frame import AXES_NAMES
from geojax.network.snapshot import snapshot_of
from tests.formats.gama.surveys import TRUTH, document, survey
from tests.formats.networks import covariance_of, misclosures, read_texts, types_of


@pytest.fixture
def again(tmp_path):
    return lambda snapshot, warnings=None: read_texts(tmp_path, {"again.gkf": gama_xml(snapshot, warnings)})


def assert_same(first, second):
    assert (first.points.ids, types_of(first)) == (second.points.ids, types_of(second))
    for name in ("coordinates", "fixed"):
        np.testing.assert_array_equal(getattr(first.points, name), getattr(second.points, name))
    np.testing.assert_allclose(first.rows.value, second.rows.value, rtol=1e-15, atol=1e-14)
    np.testing.assert_array_equal(first.rows.use, second.rows.use)
    np.testing.assert_allclose(covariance_of(first), covariance_of(second), rtol=1e-13)


def corners(**status):
    net = gj.Network("Dam <north> & co")
    net.add_point(list(TRUTH), *np.transpose(list(TRUTH.values())), **status)
    return net


@pytest.mark.parametrize(("axes", "clockwise"), list(itertools.product(AXES_NAMES, (True, False))))
def test_round_trip_in_the_files_own_axes(tmp_path, again, axes, clockwise):
    first = read_texts(tmp_path, {"site.gkf": survey(axes, clockwise, noise=3)})
    second = again(first)
    assert_same(first, second)
    np.testing.assert_array_equal(first.rows.sign, second.rows.sign)
    np.testing.assert_allclose(misclosures(first, TRUTH), misclosures(second, TRUTH), atol=1e-13)
    assert (second.conventions.axes, second.parameters.names) == (axes, first.parameters.names)


def test_round_trip_keeps_dms_and_what_is_unused_for_its_coordinates(tmp_path, again):
    body = """<point id="A" x="0" y="0" z="0" fix="xyz"/><point id="B &amp; &quot;" adj="xy"/>
    <obs from="A"><azimuth to="B &amp; &quot;" val="-0-59-59.25" stdev="1"/><distance to="?" val="1" stdev="1"/></obs>
    <vectors><vec from="A" to="B &amp; &quot;" dx="1" dy="2" dz="3"/><cov-mat dim="3" band="1">4 1 5 2 6</cov-mat>
    </vectors>"""
    first = read_texts(tmp_path, {"site.gkf": document(body)})
    assert 'val="-0-59-59.25"' in gama_xml(first)
    assert_same(first, again(first))


def test_an_observed_position_does_not_replace_the_datum_points_coordinates(again):
    net = corners(datum=True)
    net.add(gj.position, "A", value=[0.01, 0.02, 100.03], sigma=0.01)
    second = again(snapshot_of(net))
    assert_same(snapshot_of(net), second)
    assert (second.warnings, second.conventions.title) == ((), "Dam <north> & co")


def test_a_free_network_gets_its_datum_spelled_out(again):
    net = corners()
    net.add(gj.distance, "A", "B", value=401.0, sigma=0.01)
    assert again(snapshot_of(net)).points.datum[:2].tolist() == [[True, True, False]] * 2


def test_what_changes_no_coordinate_is_a_warning(again):
    net = corners(fixed=True)
    net.add(gj.direction, ["A", "B", "A"], ["B", "C", "C"], value=[1, 2, 3], sigma=1e-5, group="old", face=[1, 1, 2])
    net.add(gj.zenith_angle, "A", "B", value=[1.5, 4.7], sigma=1e-5, correction=1e-4, face=[1, 2])
    warnings = []
    second = again(snapshot_of(net), warnings)
    np.testing.assert_allclose(
        misclosures(second, TRUTH)[[0, 2, 1, 3, 4]], misclosures(snapshot_of(net), TRUTH), atol=1e-13
    )
    assert [text for text in ("reduced", "another order", "lost: old") if text not in " ".join(warnings)] == []


def test_all_that_gama_cannot_hold_is_listed():
    net, given = corners(fixed=True), {"value": 1.0, "sigma": 0.01}
    net.add_point("two  blanks")
    net.add(gj.gyro_azimuth, "A", "B", **given)
    net.add(gj.distance, "A", "B", scale="edm", **given)
    net.add(gj.distance, "A", "C", use=False, **given)
    net.add(gj.distance, "A", "D", sigma=0.01)
    net.add(gj.zenith_angle, "A", "B", refraction=0.13, **given)
    net.add(gj.direction, ["A", "B"], "C", orientation="one", **given)
    net.add(gj.direction, "D", "C", orientation=0.5, **given)
    net.add(gj.plane_vector, "A", "B", value=[1, 2], sigma=0.01)
    rows = [net.add(gj.distance, "B", "C", **given), net.add(gj.height_difference, "B", "C", **given)]
    net.correlate(rows, [[2, 1], [1, 2]])
    with pytest.raises(gj.InputError) as caught:
        gama_xml(snapshot_of(net))
    wanted = (
        "gyro_azimuth|scale|unused|planned|refraction|several stations|fixed orientation|vectors|correlations|blanks"
    )
    assert [word for word in wanted.split("|") if word not in str(caught.value)] == []


def test_round_trip_of_the_public_networks(shared_data, again):
    paths = sorted((shared_data / "gama" / "exact").glob("*.gkf"))
    assert paths
    for path in paths:
        first = snapshot_of(gj.read(path))
        if first.row_count < 1000:
            assert_same(first, again(first))


def test_every_axes_and_sense_adjusts_to_one_result_before_and_after_writing(tmp_path):
    def outcome(text):
        (tmp_path / "site.gkf").write_text(text)
        net = gj.read(tmp_path / "site.gkf")
        result = gj.adjust(net).to_dict()
        keys = ("east", "north", "height", "sigma_east", "sigma_north", "sigma_height")
        return net, [result["sigma0"], *(point[key] for point in result["points"][2:] for key in keys)]

    expected = outcome(survey(noise=3))[1]
    for axes, clockwise in itertools.product(AXES_NAMES, (True, False)):
        net, direct = outcome(survey(axes, clockwise, noise=3))
        np.testing.assert_allclose(direct, expected, rtol=0, atol=1e-7)
        np.testing.assert_allclose(outcome(gama_xml(snapshot_of(net)))[1], direct, rtol=0, atol=1e-9)
