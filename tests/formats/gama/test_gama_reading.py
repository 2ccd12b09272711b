import itertools
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings

import geojax as gj
from geojax.formats.gama.xml_writer import gama_xml
from geojax.geodesy.frame import AXES_NAMES
from tests.formats.gama.surveys import ANGLE_COVARIANCE, TRUTH, VECTOR_COVARIANCE, document, survey
from tests.formats.networks import covariance_of, damaged, misclosures, read_texts, types_of

POINTS = '<point id="A" x="0" y="0" z="0" fix="xyz"/><point id="B" x="100" y="0" z="5" adj="xyz"/>\n'
VECTOR = '<vectors><vec from="A" to="B" dx="100" dy="1" dz="5"/>{}</vectors>'


@pytest.fixture
def read(tmp_path):
    return lambda text: read_texts(tmp_path, {"site.gkf": text})


@pytest.mark.parametrize(("axes", "clockwise"), list(itertools.product(AXES_NAMES, (True, False))))
def test_all_axes_and_senses_give_the_same_network(read, axes, clockwise):
    net = read(survey(axes, clockwise))
    assert (net.conventions.axes, net.conventions.clockwise, net.warnings) == (axes, clockwise, ())
    np.testing.assert_allclose(net.points.coordinates, list(TRUTH.values()))
    np.testing.assert_allclose(misclosures(net, TRUTH), 0, atol=1e-9)
    covariance = covariance_of(net)
    units = np.array([gj.CC, gj.CC, gj.MM])
    np.testing.assert_allclose(covariance[8:11, 8:11], ANGLE_COVARIANCE * np.outer(units, units))
    for batch in net.batches[-2:]:
        np.testing.assert_allclose(covariance[np.ix_(batch.rows[0], batch.rows[0])], VECTOR_COVARIANCE * 1e-6)
    assert [net.texts[label] for label in net.rows.label[12:]] == ["dx", "dy", "dz", "x", "y", "z"]
    written = re.findall(r' (?:val|d[xyz])="(.*?)"', survey(axes, clockwise))
    unit = np.where([net.texts[unit] == "gon" for unit in net.rows.unit], gj.GON, 1)
    np.testing.assert_allclose((net.rows.sign * net.rows.value / unit)[:15], np.array(written, float))


def test_sigmas_sets_and_statuses(read):
    net = read(survey())
    np.testing.assert_allclose(net.rows.sigma[[0, 1, 4, 6, 7]], np.array([10, 7, 12, 14, 20]) * gj.CC)
    sigmas = net.rows.sigma + net.rows.proportional * net.rows.value
    np.testing.assert_allclose(sigmas[[2, 11]], [(2 + 3 * np.hypot(0.22, 0.35)) * gj.MM, 4 * 0.5 * gj.MM])
    assert net.parameters.names[:2] == ["direction.orientation at A", "direction.orientation at A, set 2"]
    assert net.points.fixed.tolist() == [[True] * 3, [True, True, False], [False] * 3, [False] * 3]


def test_spelling_decides_the_unit_of_value_and_default_sigma(read):
    body = '<obs from=" A "><azimuth to="B" val="-0-30-36.5"/><azimuth to="B" val="5e-1" stdev=""/></obs>'
    net = read(document(POINTS + body, defaults='azimuth-stdev="2"'))
    np.testing.assert_allclose(net.rows.value, [-1836.5 * gj.ARCSEC, 0.5 * gj.GON])
    np.testing.assert_allclose(net.rows.sigma, [2 * gj.ARCSEC, 2 * gj.CC])


def test_settings_and_old_names(read):
    body = '<point id="C" adj="XYz"/><obs from="A"><angle to="B" rs="C" val="1" stdev="1"/></obs>'
    text = document(POINTS + body, parameters='sigma-act="apriori" conf-pr="0.99" update-constrained-coordinates="no"')
    net = read(
        '\n<?xml version="1.0"?><!DOCTYPE gama-xml SYSTEM "absent.dtd">' + text.replace("gama-local", "gama-xml")
    )
    assert (net.conventions.precision_scale, net.conventions.confidence) == ("apriori", 0.99)
    assert net.name_of(0) == "angle A to C with B"
    assert net.points.datum[2].tolist() == [True, True, False]


def test_a_band_is_cut_into_its_blocks(read):
    sights = '<distance from="A" to="B" val="100"/>' * 5
    net = read(document(f'{POINTS}<obs>{sights}<cov-mat dim="5" band="2">4 0 1  5 0 0  6 0 0  7 2  8</cov-mat></obs>'))
    expected = np.diag([4.0, 5, 6, 7, 8])
    expected[0, 2] = expected[2, 0] = 1
    expected[3, 4] = expected[4, 3] = 2
    np.testing.assert_allclose(covariance_of(net), expected * 1e-6)


def test_an_undeclared_point_leaves_its_observations_unused(read):
    net = read(document(POINTS + '<obs from="A">\n<distance to="b" val="9" stdev="1"/></obs>'))
    assert net.rows.use.tolist() == [False]
    assert re.search(r"line 6.*declares b \(is B meant", net.warnings[0])


@pytest.mark.parametrize("status", ['adj="xy"', 'adj="xy" fix="z"'])
def test_a_vector_is_split_where_its_height_is_not_usable(read, status):
    points = f'<point id="A" x="0" y="0" z="0" fix="xyz"/><point id="B" {status}/>'
    net = read(document(points + VECTOR.format('<cov-mat dim="3" band="1">4 1 5 2 6</cov-mat>')))
    assert types_of(net) == ["plane_vector", "plane_vector", "height_difference"]
    assert net.rows.use.tolist() == [True, True, False]
    assert "z of B is neither" in net.warnings[-1]
    assert covariance_of(net)[1, 2] == pytest.approx(2e-6)


@pytest.mark.parametrize(
    ("extra", "warning"),
    [
        ('<point id="B" x="101" y="0"/>', "line 5: point B is given twice, with other x and y in line 4"),
        ('<point id="A" adj="z"/>', "point A is both fixed and adjusted in z"),
        ('<coordinates><point id="A" z="1"/><cov-mat dim="1" band="0">1</cov-mat></coordinates>', "replaces"),
        ('<coordinates><point id="B" z="1"/><cov-mat dim="1" band="0">1</cov-mat></coordinates>', None),
        ('<point id="B" x="100" y="0"/>', None),
    ],
)
def test_repeated_points(read, extra, warning):
    warnings = read(document(POINTS + extra)).warnings
    assert [warning in text for text in warnings] == ([True] if warning else [])


def test_tilt_corrections_match_verticals_that_meet_in_the_earths_centre(read):
    truth = {"A": (3000.0, -1000.0, 0.0), "B": (-1000.0, 2000.0, 900.0)}
    up = np.array([3000, -1000, 6_378_101.0])  # the mean radius of curvature at 45°
    up /= np.linalg.norm(up)
    east = np.cross([0, 1, 0], up) / np.linalg.norm(np.cross([0, 1, 0], up))
    sight = np.array([east, np.cross(up, east), up]) @ np.subtract(truth["B"], truth["A"])
    reading, zenith = np.arctan2(*sight[:2]) / gj.GON, np.arccos(sight[2] / np.linalg.norm(sight)) / gj.GON
    body = "".join(f'<point id="{name}" x="{n}" y="{e}" z="{h}" fix="xyz"/>' for name, (e, n, h) in truth.items())
    body += f'<obs from="A"><direction to="B" val="{reading}" stdev="1"/><z-angle to="B" val="{zenith}" stdev="1"/>'
    body += f'<z-angle to="B" val="{400 - zenith}" stdev="1"/></obs>'
    body += '<point id="C" x="-1000" y="-2000" fix="xy"/>'  # puts the centroid at the origin
    assert np.abs(misclosures(read(document(body)), truth)).min() > 10 * gj.CC
    np.testing.assert_allclose(
        misclosures(read(document(body, parameters='latitude="50"')), truth), 0, atol=0.1 * gj.CC
    )


def test_tilt_without_coordinates_is_reported(read):
    body = '<point id="C" adj="xy"/><obs from="A"><direction to="C" val="1" stdev="1"/></obs>'
    assert "lines 5 stay uncorrected" in read(document(POINTS + body, parameters='ellipsoid="wgs84"')).warnings[0]


@pytest.mark.parametrize(
    ("declared", "encoding", "name", "warns"),
    [
        (None, "utf-8", "Věž", False),
        (None, "utf-8-sig", "Věž", False),
        ("UTF-16", "utf-16", "Věž", False),
        ("UTF-16", "utf-16-be", "Věž", False),
        ("UTF-8", "utf-16", "Věž", False),
        ("UTF-16", "utf-8", "Věž", False),
        ("cp-1250", "cp1250", "Věž", False),
        ("ISO-8859-2", "iso8859-2", "Věž", False),
        ("Shift_JIS", "shift_jis", "基準点", False),
        ("GB2312", "gb2312", "控制点", False),
        ("ISO-8859-1", "utf-8", "Věž", True),
        ("UTF-8", "cp1252", "Höhe", True),
        ("unicode_escape", "cp1252", "Höhe", True),
        (None, "cp1252", "Höhe", True),
    ],
)
def test_encodings(read, declared, encoding, name, warns):
    declaration = f'<?xml version="1.0" encoding="{declared}"?>' if declared else ""
    net = read((declaration + document(f'<point id="{name}"/>')).encode(encoding))
    assert (net.points.ids, bool(net.warnings)) == ([name], warns)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("<obs><distanse/></obs>", "is distance meant"),
        ('<point id="C" fixed="xy"/>', "no attribute fixed"),
        ('<point id="C" x="1"/>', "only one of x and y"),
        ('<point id="C" z="1,5"/>', "decimal point"),
        ('<point id="C" z="NaN"/>', "finite number"),
        ('<point id="C" z="1_0"/>', "finite number"),
        ('<point id="C" adj="x"/>', "use one of"),
        ('<point id="C"></obs>', "XML is broken"),
        ("<obs>" * 100_000, "no <obs> inside <obs>"),
        ('<obs><direction to="B" val="1" stdev="1"/></obs>', "station"),
        ('<obs from="A"><distance to="B" val="1"/></obs>', "distance-stdev"),
        ('<obs from="A"><distance to="B" val="1" stdev="0"/></obs>', "must be positive"),
        ('<obs from="A"><distance to="A" val="1" stdev="1"/></obs>', "same point twice"),
        ('<obs from="A"><z-angle to="B" val="-1" stdev="1"/></obs>', "between 0"),
        (VECTOR.format(""), "no <cov-mat>"),
        (VECTOR.format('<cov-mat dim="1000000000" band="999999999">1</cov-mat>'), "has 3 values"),
        (VECTOR.format('<cov-mat dim="3" band="1">1 1 1</cov-mat>'), "needs 5"),
        (VECTOR.format('<cov-mat dim="3" band="0">1 0 1</cov-mat>'), "row 2"),
        (VECTOR.format('<cov-mat dim="3" band="1">1 2 1 0 1</cov-mat>'), "not positive definite"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_input_names_the_line_and_the_cause(read, body, cause):
    with pytest.raises(gj.InputError, match=f"site.gkf, line 5: .*{cause}"):
        read(document(POINTS + body))


def test_stray_text_is_refused(read):
    with pytest.raises(gj.InputError, match="line 5: the text 'oops'"):
        read(document(POINTS + "oops\n\n"))


@pytest.mark.parametrize(
    ("doctype", "cause"),
    [
        ('[<!ENTITY e "1">]', "not expanded"),
        ('[<!ENTITY e SYSTEM "other.txt">]', "not expanded"),
        ('SYSTEM "other.txt"', "undefined entity"),
    ],
)
def test_entities_are_refused(read, tmp_path, doctype, cause):
    (tmp_path / "other.txt").write_text('<!ENTITY e "1">')
    with pytest.raises(gj.InputError, match=cause):
        read(f"<!DOCTYPE gama-local {doctype}>" + document('<point id="A" z="1&e;2"/>'))


def test_the_size_of_correlated_blocks_is_limited(read):
    def chain(link):
        sights = '<distance to="B" val="100"/>' * 6000
        matrix = f'<cov-mat dim="6000" band="1">{f"4 {link} " * 5999} 4</cov-mat>'
        return document(f'{POINTS}<obs from="A">{sights}{matrix}</obs>')

    assert read(chain(0)).row_count == 6000
    with pytest.raises(gj.InputError, match="limit is one block of 5,000"):
        read(chain(1))


WORDS = [
    "",
    " ",
    "0",
    "-1",
    "1e400",
    "1e14",
    "1e-320",
    "nan",
    "A",
    "Z",
    "xy",
    "1-2-3",
    "2.5",
    "1 2 9",
    "<obs>",
    "&",
    "é",
]


@settings(max_examples=400)
@given(damaged(survey().replace("sigma-apr", 'latitude="50" sigma-apr'), WORDS))
def test_a_damaged_file_gives_a_network_or_our_error(tmp_path_factory, data):
    try:
        net = read_texts(tmp_path_factory.getbasetemp(), {"damaged.gkf": data})
    except gj.InputError as error:
        assert "damaged.gkf" in str(error)
    else:
        assert np.isfinite(net.rows.value).all() and (net.rows.sigma > 0).all()
        with suppress(gj.InputError):
            assert gama_xml(net).endswith("</gama-local>\n")
