"""What the tables' columns mean."""

from pathlib import Path
from typing import Annotated

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geojax as gj
from geojax.formats.tables.writer import correlated_pairs, first_difference
from geojax.network.snapshot import snapshot_of


def test_the_first_layout_reads_as_the_same_network_built_in_python():
    net = gj.Network()
    net.add_point("A", -20, -10, 30, fixed=True)
    net.add_point("B", -20, -110, 35, fixed="plane", datum="height")
    net.add_point("-C", -220, -10, datum="plane")
    net.add_parameter("edm", 12 * gj.PPM, fixed=True)
    net.add_parameter("gyro", 0.5 * gj.GON)
    sigma, second_set = gj.Sigma(5 * gj.CC, centring=gj.MM), "direction.orientation at A, set 2"
    net.add(gj.direction, "A", "B", value=-10 * gj.GON, sigma=sigma, correction=-3 * gj.CC)
    net.add(gj.direction, "A", "-C", value=-110 * gj.GON, sigma=sigma, orientation=second_set, use=False)
    net.add(gj.angle, "A", "B", "-C", value=-90.01 * gj.DEG)
    net.add(gj.distance, "A", "B", value=100.002, scale="edm")
    across = -1.1 * gj.MM * gj.ARCSEC
    net.correlate([2, 3], [[(2 * gj.ARCSEC) ** 2, across], [across, 0.002200004**2]])
    net.add(gj.gyro_azimuth, "A", "B", value=-200 * gj.GON, sigma=10 * gj.CC, orientation="gyro")
    net.add(gj.zenith_angle, "A", "B", value=97 * gj.GON, sigma=10 * gj.CC, instrument_height=1.5, refraction=0.13)
    net.add(gj.height_difference, "A", "B", value=5.001, sigma=gj.MM, group="fine")
    covariance = np.array([[9, 0, 0], [0, 9, -9], [0, -9, 36]]) * 1e-6
    net.add(gj.vector, "A", "B", value=[-0.25, -100.5, 5], covariance=covariance, use=[True, True, False])
    sessions = gj.GnssSessions(net, sigma=0.01)
    sessions.add("s1", ["A", "B"], value=[[1, 2], [3, 4]])
    sessions.add("s2", ["A"], value=[[5, 6]], code="++==")
    built, stored = snapshot_of(net), snapshot_of(gj.read(Path(__file__).with_name("version1.csv")))

    order = [*range(7), 8, 7, *range(9, 16)]  # dx, which is north, comes first
    for name in ("value", "sigma", "proportional", "centring", "use"):
        assert_allclose(getattr(stored.rows, name), getattr(built.rows, name)[order], rtol=1e-14, err_msg=name)
    assert stored.rows.sign.tolist() == [-1, -1, -1, 1, -1, 1, 1, -1, -1, 1, *[1] * 6]
    assert stored.texts[stored.rows.group[6]] == "fine"
    assert correlated_pairs(stored)[0].tolist() == [[2, 3], [7, 9]]
    assert_allclose(correlated_pairs(stored)[1], correlated_pairs(built)[1])
    for name in ("ids", "coordinates", "fixed", "datum"):
        np.testing.assert_equal(getattr(stored.points, name), getattr(built.points, name))
    assert_allclose(stored.parameters.values[:2], built.parameters.values[:2])
    assert stored.parameters.fixed[:2].tolist() == [True, False]
    for one, other in zip(stored.batches, built.batches, strict=True):
        assert one.kind is other.kind and np.array_equal(one.points, other.points)
        np.testing.assert_equal(one.constants, other.constants)
        names = [
            np.array(net.parameters.names, object)[part.parameters] for net, part in ((stored, one), (built, other))
        ]
        np.testing.assert_equal(*names)
    said = stored.conventions
    assert (said.title, said.axes, said.clockwise, said.pairs) == ("Every table", "sw", False, [("A", "B")])
    assert (said.precision_scale, said.confidence, said.critical, said.power) == ("apriori", 0.99, 3.5, 0.95)
    assert not stored.warnings


def test_a_user_s_type_works_from_its_signature(read):
    @gj.observation(gj.Quantity("gravity", "mGal"), components=("Up", "down"))
    def Odd(
        a: gj.Space,
        b: gj.Plane,
        via: gj.Height,
        drift: gj.Parameter,
        lever: Annotated[np.ndarray, gj.LENGTH],
        length=(1.0, 2.0),
    ):
        return a[:2]

    table = """type,from,to,via,up,down,sigma,sigma_down,lever,length,set,drift
    odd,A,B,C,1 mGal,2,0.1,0.2,[1 2 3] cm,,,
    odd,A,B,C,3,4,0.1,,"[4, 5, 6]",[7;8],May,
    odd,A,B,C,,,0.1,,[0 0 0],,,0.25"""
    net, common = gj.Network(), (Odd, "A", "B", "C")
    net.add(*common, value=[1, 2], sigma=[0.1, 0.2], lever=[0.01, 0.02, 0.03], length=[None, None])
    net.add(*common, value=[3, 4], sigma=0.1, lever=[4, 5, 6], length=[7, 8], drift="Odd.drift, set May")
    net.add(*common, sigma=0.1, lever=[0, 0, 0], length=[None, None], drift=0.25)
    assert first_difference(snapshot_of(net), read(table)) is None


def test_a_type_that_hides_a_built_in_one_is_pointed_out(read):
    @gj.observation(gj.LENGTH)
    def distance(a: gj.Height, b: gj.Height):
        return b - a

    snapshot = read("type,from,to,value,sigma\ndistance,A,B,1,1")
    assert snapshot.batches[0].kind is distance and "not the built-in" in snapshot.warnings[0]


def test_a_bare_sigma_has_its_value_s_unit(read):
    table = (
        "type,from,to,value,unit,sigma\ndistance,A,B,5 km,,2\nazimuth,A,B,5,deg,2\nazimuth,A,B,5,,2\nazimuth,A,B,,,2"
    )
    assert_allclose(read(table, angle_unit="gon").rows.sigma, [2000, 2 * gj.DEG, 2 * gj.GON, 2 * gj.GON])


def test_a_planned_row_keeps_its_ppm_and_its_unit(read):
    snapshot = read("type,from,to,sigma\ndistance,A,B,2 mm + 3 ppm\ndirection,A,B,3 cc")
    assert np.isnan(snapshot.rows.value).all() and snapshot.rows.proportional.tolist() == [3e-6, 0]
    assert snapshot.texts[snapshot.rows.unit[1]] == "gon"


def test_points_named_like_columns_are_data(read):
    assert read("type,from,to\ndistance,east,north\nheight,x,").row_count == 2


def test_a_default_reaches_other_files_and_a_group_s_goes_first(read):
    defaults = "type,group,sigma\ndistance,,2 mm + 1 ppm\n,tape,1 cm"
    sights = "type,from,to,value,sigma,group\ndistance,A,B,9,,\ndistance,A,B,9,,tape\ndistance,A,B,9,5 mm,tape"
    for files in ((defaults, sights), (sights, defaults)):
        rows = read(*files).rows
        assert rows.sigma.tolist() == [0.002, 0.01, 0.005] and rows.proportional.tolist() == [1e-6, 0, 0]


def test_a_session_without_a_shift_turns_about_its_centroid(read):
    table = "type,from,east,north,sigma,session,sharing\ngnss_position,A,0,0,1,s,00++\ngnss_position,B,2,4,1,s,"
    assert [constant[0] for constant in read(table).batches[0].constants] == [1, 2, 1, 2]


@pytest.mark.parametrize(("length", "refraction", "warns"), [(1000, "", True), (100, "", False), (1000, "1", False)])
def test_flat_space_is_pointed_out_on_long_sights(read, length, refraction, warns):
    sights = "type,from,to,value,sigma,refraction\n" + f"zenith_angle,A,B,99 gon,10 cc,{refraction}\n" * 2
    warnings = read(sights, f"id,east,north\nA,0,0\nB,0,{length}").warnings
    assert ["43 cc" in warning for warning in warnings] == [True] * warns  # 0.87 km / 2R


@pytest.mark.parametrize(
    ("table", "text"),
    [
        ("type,from,to,value,sigma,length\nheight_difference,A,B,1,1 mm/sqrt(km),1.5", "If they are km"),
        ("type,from,to,value,sigma,target_height\ndistance,A,B,1,1,1.5", "has no target_height"),
        ("type,from,to,east,north,sigma\nplane_vector,A,B,1,2,1 mm + 1 ppm", "each component"),
        ("type,from,to,value\ndistance,A,B,1\ngroup,sigma\ntpae,1 mm", "group tpae"),
    ],
)
def test_warnings(read, table, text):
    (warning,) = read(table).warnings
    assert text in warning


LABELLED = "type,from,value,sigma,label\nheight,A,1,1,a\nheight,B,1,1,b\nheight,C,1,1,c\n"


def test_a_matrix_replaces_the_sigmas(read):
    snapshot = read(LABELLED.replace("1,1,", "1,,") + "first,second,covariance [mm²]\na,a,4\nc,c,9\nc,a,-3\nb,b,1")
    assert_allclose(snapshot.rows.sigma, [0.002, 0.001, 0.003])
    assert_allclose(snapshot.correlations[0].covariance, [[[4e-6, -3e-6], [-3e-6, 9e-6]]])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (LABELLED + "first,second,correlation\na,b,0.9\nb,c,0.9\na,c,-0.9", "line 6 .*not positive definite"),
        (LABELLED + "first,second,correlation\na,b,0.5\nb,a,0.4", "line 7: line 6 has another"),
        (LABELLED + "first,second,correlation\na,z,0.5", "line 6: second 'z'"),
        (LABELLED.replace(",c", ",a") + "first,second,correlation\na,b,0.5", "line 4: the label a is used twice"),
        (LABELLED.replace("1,1,a", "1,,a") + "first,second,correlation\na,b,0.5", "a needs a variance"),
        ("type,from,to,value,sigma\nheight_difference,A,B,1,1 mm/sqrt(km)", "line 2: .*length"),
        ("type,from,to,value,sigma\nazimuth,A,B,1-2-3,3", "arcsec"),
        ("type,from,to,value,sigma,face\ndirection,A,B,1 gon,1,3", "1 or 2"),
        ("type,from,to,value,sigma,orientation\ngyro_azimuth,A,B,1 gon,1,2", "a name or a value"),
        ("type,from,to,east,north,sigma\nvector,A,B,1,2,1", "needs all of east, north, height"),
        ("type,from,to,value,sigma\nvector,A,B,1,1", "vector has no value"),
        ("type,from,to,value,group\nazimuth,A,B,1 gon,g\ngroup,sigma\ng,1 mm", "line 4: .*does not suit"),
        ("type,from,east,north,sigma,session,sharing\ngnss_position,A,0,0,1,s,++==", "line 2: session s is the first"),
        ("setting,value\nangles,counter-clockwise", "only for its own file"),
        ("setting,value\nconfidence,95", "between 0 and 1"),
        ("name,value\ngyro,1.5", "needs a unit"),
        ("name,value,fixed\ngyro,,yes", "fixed but has no value"),
    ],
    ids=lambda text: text[-20:],
)
def test_refusals(read, table, cause):
    with pytest.raises(gj.InputError, match=cause):
        read(table)


def test_a_chain_of_correlations_has_a_limit(read):
    rows = "".join(f"height,P{i},1,1,{i}\n" for i in range(5001))
    with pytest.raises(gj.InputError, match="limit"):
        read(
            f"type,from,value,sigma,label\n{rows}first,second,correlation\n"
            + "".join(f"{i},{i + 1},0.1\n" for i in range(5000))
        )


def test_no_break_spaces_roman_faces_and_flags_as_floats(read):
    net = read("id,height,fixed\nP 1,5,1.0\nQ,6,0.0", "type,from,to,value,sigma,face\ndirection,P\xa01,Q,1 gon,1 cc,II")
    assert (list(net.points.ids), net.points.fixed[:, 2].tolist()) == (["P 1", "Q"], [True, False])
    assert net.batches[0].constants[0].tolist() == [2]


def test_a_scale_factor_is_not_taken_for_its_difference_from_one(read):
    with pytest.raises(gj.InputError, match=r"line 2.*0\.9996, in the column grid_factor"):
        read("type,from,to,value,sigma,scale\ndistance,A,B,100,2 mm,0.9996")


@pytest.mark.parametrize(
    ("again", "set_name", "warned"), [((20, 370), "", 1), ((20, 370), "2", 0), ((200, 150), "", 0), ((20, 350), "", 0)]
)
def test_two_set_ups_in_one_set_are_named(read, again, set_name, warned):
    rows = zip("BCBC", (0, 350, *again), ("", "", set_name, set_name), strict=True)
    net = read(
        "type,from,to,value,sigma,set\n" + "".join("direction,A,{},{} gon,5 cc,{}\n".format(*row) for row in rows)
    )
    assert sum("A (line 4) are read again" in warning for warning in net.warnings) == warned


def test_a_workbook_s_numbers_have_the_unit_that_their_format_shows(read, workbook):
    def formatted(**formats):
        def edit(book):
            for cell, number_format in formats.items():
                book["day"][cell].number_format = number_format

        rows = [["distance", "A", "B", 1.234, 2], ["direction", "A", "B", (270 + 30 / 60 + 3.25 / 3600) / 24, 1.5]]
        return read(workbook(edit, day=[["type", "from", "to", "value", "sigma"], *rows]))

    net = formatted(D2='#,##0.000\\ "km"', E2='0.0 "mm";-0.0 "mm"', D3="[h]\\°mm\\'ss.00\\\"", E3='0.0\\"')
    assert net.rows.value == pytest.approx([1234, 270.5 * gj.DEG + 3.25 * gj.ARCSEC], abs=1e-12)
    assert net.rows.sigma == pytest.approx([0.002, 1.5 * gj.ARCSEC])
    with pytest.raises(gj.InputError, match="only its format shows as an angle"):
        formatted(D3="0\\°00\\'00")
