"""Everyday jobs and slips: chains of set-ups, control that does not suit, and field books as people type them."""

import math

import numpy as np
import pytest

import geojax as gj
from geojax.network.snapshot import snapshot_of
from tests.formats.field import survey, write_nikon, write_rw5, write_spreadsheet
from tests.formats.field.survey import POINTS, set_ups

RW5 = "MO,AD0,UN1,AU1\nOC,OPA,N 100,E 200,EL10\n"


@pytest.fixture
def file(tmp_path):
    def written(text, name="job"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return written


def warnings_of(*paths, **options):
    return " ".join(snapshot_of(gj.read(*paths, **options)).warnings)


def control(place=lambda *own: own, prefix=""):
    rows = (f"{prefix}{name},{','.join(map(str, place(*POINTS[name])))}\n" for name in "ABC")
    return "id,east,north,height\n" + "".join(rows)


def plane(result, *ids):
    return result.points.loc[list(ids), ["east", "north"]].to_numpy(float)


def test_a_chain_of_stations_with_only_backsights_keeps_them_all(file):
    text = RW5 + "SS,OPA,FPP,AR0,ZE100,SD10\nSS,OPA,FPQ,AR100,ZE100,SD10\nSP,PNspare,N 1,E 2,EL3\nSP,PNP,N 110,E 200\n"
    for name, back, north, east, length in ("B", "A", 130, 240, 50), ("C", "B", 130, 300, 60), ("D", "C", 60, 300, 70):
        text += f"OC,OP{name},N {north},E {east},EL10\nSS,OP{name},FP{back},AR7,ZE100,SD{length}\n"
    result = gj.adjust(gj.read(file(text), fix="A"))
    np.testing.assert_allclose(plane(result, *"BCDQ"), [[240, 130], [300, 130], [300, 60], [210, 100]], atol=1e-3)
    assert "leaves out 1 point with stored coordinates but no observation: spare" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("backsight", "source", "expected"),
    [
        ("", "north is the zero of the circle at A", [200, 110]),
        ("SP,PNP,N 100,E 210\n", "north is that of the stored coordinates", [210, 100]),
        ("BK,OPA,BPQ,BS300,BC100\n", "line 3: north comes from this backsight's azimuth", [200, 90]),
        ("BK,OPA,BPM,BS300,BC0\n", "M is never located. Its azimuth orients the set", [190, 100]),
    ],
)
def test_one_set_up_on_one_point_says_where_north_comes_from(backsight, source, expected, file):
    text = f"{RW5}{backsight}SS,OPA,FPP,AR0,ZE100,SD10\nSS,OPA,FPQ,AR100,ZE100,SD20\n"
    result = gj.adjust(gj.read(file(text), fix="A"))
    np.testing.assert_allclose(plane(result, "P"), [expected], atol=1e-4)
    assert source in " ".join(result.warnings) and "undetermined" not in " ".join(result.warnings)


def test_a_side_shots_id_may_be_used_twice(file):
    text = RW5 + "SS,OPA,FP7,AR0,ZE100,SD10\nSS,OPA,FP7,AR100,ZE100,SD20\n"
    assert list(snapshot_of(gj.read(file(text))).points.ids) == ["A", "7", "7@4"]
    assert "7@4" not in snapshot_of(gj.read(file(text.replace("SD20", "SD10")))).points.ids  # a wrong reading


def test_control_with_no_unit_is_in_the_field_works_feet(file):
    job, listed = file(write_rw5.total_station(set_ups())), file(control(), "control.csv")
    for options, size in ({}, gj.USFT), ({"length_unit": "m"}, 1):
        snapshot = snapshot_of(gj.read(job, control=listed, **options))
        np.testing.assert_allclose(snapshot.points.coordinates[0], np.multiply(POINTS["A"], size))
        assert ("are in usft, as the field work is" in " ".join(snapshot.warnings)) == (size != 1)


def test_faults_of_the_whole_control_are_named(file):
    job = file(write_spreadsheet.total_station(set_ups()))

    def hints(text, **options):
        return warnings_of(job, control=file(text, "control.csv"), **options)

    assert "east and north swapped" in hints(control(lambda e, n, h: (n, e, h)))
    assert "Hint" not in hints(control(lambda e, n, h: (e + 5e5, n + 5e6, h)))
    on_a_map = control(lambda e, n, h: (e * 0.9996 + 5e5, n * 0.9996 + 5e6, h))
    assert "--network-crs" in hints(on_a_map) and "Hint" not in hints(on_a_map, crs="EPSG:32632")
    assert "give --same B=b" in hints(misspelt := control().replace("B,", "b,"))
    assert "Hint" not in hints(misspelt, same={"B": "b"})
    with pytest.raises(gj.InputError, match="no point of this control is observed. It has CPA"):
        hints(control(prefix="CP"))


def test_a_nikon_backsight_that_is_read_again_keeps_its_reading(file):
    text = f"{write_nikon.HEADER}ST,A,,B,,1.5,0.0000,10.0000\nF1,B,1.3,50,10.0004,90.0000,10:00:00\n"
    book = survey.book_of(file(text))
    assert book.set_ups[0].pointings[0].horizontal == pytest.approx(math.radians(10) + 4 * gj.ARCSEC)
    assert not book.remarks


@pytest.mark.parametrize(
    "header",
    [
        "Stn,Inst Ht,Pt,Tgt Ht,Hor. Angle,Vert Angle,Slope Dist",
        "Occupied Pt,H.I.,FS Point,Rod Ht,Angle Right,Zen Ang,S.D.",
        "Standpunkt,ih,Zielpunkt,zh,Richtung,V,Schrägdistanz",
    ],
)
def test_usual_headings(header, file):
    snapshot = snapshot_of(gj.read(file(f"{header}\nA,1.5,B,1.3,10,80,25\n"), angle_unit="deg"))
    assert snapshot.rows.value.tolist() == pytest.approx([math.radians(10), math.radians(80), 25])


def test_one_station_needs_no_column_and_a_wrong_angle_unit_shows(file):
    text = "Point,Hz,V,SD\n" + "".join(f"P{n},{n}1.2{n}3{n},89.4{n}1{n},20\n" for n in range(6))
    assert "their unit is dmmss" in warnings_of(file(text), angle_unit="deg")
    assert "unit" not in warnings_of(file(text), angle_unit="dmmss").split("job")[-1]
    assert "were read as gon" in warnings_of(file(text := text.replace("89.4", "89.7")), angle_unit="gon")
    assert "were read as" not in warnings_of(file(text), angle_unit="deg")


def test_a_level_books_heights_check_its_readings(file):
    text = "Station,B.S.,I.S.,F.S.,R.L.\nBM1,1.5,,,100\nTP,1.2,,0.5,101\nK,,1.0,,101.2\nBM2,,,0.7,101.5\n"
    assert "does not follow" not in warnings_of(file(text))
    assert "line 3: this height does not follow" in warnings_of(file(text.replace("0.5", "0.05")))


@pytest.mark.long
def test_real_files_keep_their_stations(shared_data):
    result = gj.adjust(gj.read(shared_data / "field/sdr/sdr20.sdr"))
    stored = [[137.031, 69.303], [-168.036, -14.792], [-307.399, -2.0]]
    np.testing.assert_allclose(plane(result, "0002", "0003", "0004"), stored, atol=0.07)  # its own tolerance notes
    assert len(gj.adjust(gj.read(path := shared_data / "field/sdr/resaved-utf8.sdr")).points) == 86
    result = gj.adjust(gj.read(path, fix="TSO2"))
    assert np.hypot(*plane(result, "T1")[0]) == pytest.approx(23.397, abs=0.005)
    assert "typing slip" not in " ".join(gj.adjust(gj.read(shared_data / "field/rw5/traverse.rw5")).warnings)
