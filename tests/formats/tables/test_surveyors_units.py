"""Units and signs as surveyors write them, from the file to the report. All networks are simulated."""

import csv
import json
import math

import numpy as np
import pytest

import geojax as gj
from geojax.cli.main import main

USFT = 1200 / 3937
STATION = "id,east,north,height,fixed\nA,500000,5205000,450,yes\n\n"
FEET = """id,east,north,height,fixed
1,5000,5000,800,yes

type,from,to,value,sigma
azimuth,1,2,90-00-00,2"
slope_distance,1,2,2000.025,0.01
zenith_angle,1,2,89-42-57.3,3"

setting,value
refraction,0.13
"""
SIDE_SHOTS = (
    'id,east,north,fixed\nA,0,0,yes\nB,0,100,yes\n\ntype,from,to,value,sigma\ndirection,A,B,0.0000,3"\n'
    + "".join(
        f'direction,A,{name},{{{number}}},3"\ndistance,A,{name},200.000,2 mm\n' for number, name in enumerate("PQR")
    )
)
LEVELLING = """id,height,fixed
A,100,yes
B,103,yes

type,from,to,value,sigma,length,group
height_difference,A,P,1.000,{0},1 km,level
height_difference,P,B,2.005,{0},4 km,level
"""


@pytest.fixture
def file(tmp_path):
    def written(text, name="net.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return str(tmp_path / name)

    return written


@pytest.fixture
def fit(file):
    return lambda text, **options: gj.adjust(gj.read(file(text), **options))


def place(result, name):
    return result.points.loc[name, ["east", "north", "height"]].to_numpy(float)


def dms(degrees, minutes, seconds):
    return math.radians(degrees + minutes / 60 + seconds / 3600)


@pytest.mark.parametrize(
    ("spellings", "size"),
    [(["ft", "ift", "Feet", "Intl. ft", "'"], 0.3048), (["usft", "US ft", "ftUS", "US survey feet", "sft"], USFT)],
)
def test_the_two_feet_are_read_wherever_a_unit_can_stand(read, spellings, size):
    for unit in spellings:
        texts = [f"id,east,north\nA,1 {unit},2000000 {unit}", f"id,east [{unit}],north ({unit})\nA,1,2000000"]
        if unit != "'":
            texts += [f"id,east,north,unit\nA,1,2000000,{unit}", f"id,east,north\n,[{unit}],{unit}\nA,1,2000000"]
            texts += [f"setting,value\nlength_unit,{unit}\n\nid,east,north\nA,1,2000000"]
        for text in texts:
            snapshot = read(text)
            assert snapshot.points.coordinates[0, :2].tolist() == [size, 2e6 * size]
            assert snapshot.units.length.size == size and not snapshot.warnings


def test_a_job_in_feet_has_the_right_curvature_and_is_reported_in_feet(fit, file, tmp_path, capsys):
    table, stored, page = (str(tmp_path / name) for name in ("points.csv", "result.json", "page.html"))
    assert not main(["fit", file(FEET), "--length-unit", "usft", "--csv", table, "--json", stored, "--html", page])
    report = capsys.readouterr().out
    assert "7000.000" in report and "US survey feet" in report and " mm" not in report and "[m]" not in report
    with open(table) as stream:
        row = list(csv.DictReader(stream))[1]
    assert float(row["height [usft]"]) == pytest.approx(810, abs=5e-4) and "height" not in row
    assert float(row["sigma_east [usft]"]) == pytest.approx(0.01, rel=1e-3)
    result = gj.load_result(stored)
    assert (
        result.to_dict()["report_units"] == {"length": "usft", "angle": "dms"} and str(result).strip() == report.strip()
    )
    assert place(result, "2")[2] == pytest.approx(810 * USFT, abs=2e-4)
    assert " usft</text>" in (tmp_path / "page.html").read_text("utf-8")
    assert result.plot().get_xlabel() == "East [usft]"
    result.save(tmp_path / "map.geojson", crs="EPSG:2229")
    first = json.loads((tmp_path / "map.geojson").read_text())["features"][0]
    assert first["geometry"]["coordinates"] == pytest.approx([5000, 5000, 800])
    assert "243.8405" in str(fit(FEET, length_unit="usft", output_unit="m"))


def test_every_bare_length_is_in_the_files_unit_and_is_written_so(read, file, tmp_path):
    text = """setting,value
length_unit,ft
prism_constant,-0.1

id,east,north,height\nA,10,20,30

type,from,to,value,sigma,centring,instrument_height,constant,label
slope_distance,A,B,100,0.01 + 2 ppm,0.005,5.2,0.02,
slope_distance,A,C,100 m,,,,,a

first,second,covariance\na,a,0.0004
"""
    snapshot = read(text)
    assert snapshot.rows.value.tolist() == [30.48, 100] and snapshot.rows.centring[0] == 0.005 * 0.3048
    assert (
        snapshot.rows.sigma == pytest.approx([0.003048, 0.006096]) and snapshot.parameters.values.max() == 0.02 * 0.3048
    )
    assert [column[0] / 0.3048 for column in snapshot.batches[0].constants[::3]] == pytest.approx([5.2, -0.1])
    gj.write(gj.read(file(text)), tmp_path / "again.csv")
    written = (tmp_path / "again.csv").read_text()
    assert "length_unit,ft" in written and "A,10.0,20.0,30.0" in written and ",5.2," in written
    gj.write(gj.read(file(text), output_unit="m"), tmp_path / "metres.csv")
    assert "ft" not in (tmp_path / "metres.csv").read_text()


def test_bare_metres_beside_feet_and_two_kinds_of_feet_are_warned_of(read):
    points, rows = "id,east,north\nA,5000,5000", "type,from,to,value\ndistance,A,B,100 ft"
    (warning,) = read(points, rows).warnings
    assert "read as metres: east, north" in warning and "--length-unit ft" in warning
    cured = read(points, rows, length_unit="ft")
    assert not cured.warnings and cured.points.coordinates[0, 0] == 1524
    assert not read(points, rows, length_unit="m").warnings
    assert "both international feet" in read(points, rows, length_unit="usft").warnings[0]


def test_transform_takes_and_gives_feet(file, tmp_path, capsys):
    rows = [("A", 0, 0), ("B", 100, 0), ("C", 0, 100), ("N", 30.48, 30.48)]
    source = file("id,east [m],north [m]\n" + "".join(f"{n},{e},{y}\n" for n, e, y in rows), "source.csv")
    feet = "".join(f"{n},{1000 + e / 0.3048:.6f},{y / 0.3048:.6f},0.01\n" for n, e, y in rows[:3])
    target = file(f"setting,value\nlength_unit,ft\n\nid,east,north,sigma\n{feet}", "target.csv")
    carried = str(tmp_path / "carried.csv")
    assert not main(["transform", source, target, "--csv", carried, "--precision-scale", "apriori"])
    report = capsys.readouterr().out
    assert "1100.0000" in report and " mm" not in report and "gon" not in report
    again = file((tmp_path / "carried.csv").read_text(), "again.csv")
    from geojax.transformation.files import read_points

    assert read_points(again, None).coordinates[0, :2] == pytest.approx([335.28, 30.48])


@pytest.mark.parametrize(
    ("cell", "parts"),
    [("45.5930", (45, 59, 30)), ("45.593", (45, 59, 30)), ("45.59", (45, 59, 0)), ("0.1", (0, 10, 0))]
    + [("-0.3015", (0, -30, -15)), ("359.595999", (359, 59, 59.99)), ("2.3", (2, 30, 0)), ("1-02-03", (1, 2, 3))],
)
def test_packed_angles_are_read_from_their_digits(read, cell, parts):
    for unit, options in (("d.mmss", {}), ("DDD.MMSS", {}), ("", {"angle_unit": "dmmss"})):
        rows = read(f"type,from,to,value,unit,sigma\nazimuth,A,B,{cell},{unit},0.0003", **options).rows
        assert rows.value[0] == pytest.approx(dms(*parts), abs=1e-15)
        assert "-0" in cell[1:] or rows.sigma[0] == pytest.approx(3 * gj.ARCSEC)


def test_packed_angles_are_offered_hinted_at_and_cured(fit):
    packed = SIDE_SHOTS.format("45.5930", "112.3015", "170.0548")
    with pytest.raises(gj.InputError, match="dmmss is packed"):
        fit(packed)
    (hint,) = fit(packed, angle_unit="deg").warnings
    assert "--angle-unit dmmss" in hint
    cured = fit(packed, angle_unit="dmmss")
    assert place(cured, "P")[:2] == pytest.approx([143.8478, 138.9526], abs=1e-4) and not cured.warnings
    assert "45-59-30.00" in str(cured)
    for decimal in (("45.5930", "112.3015", "170.0578"), ("45.5", "112.25", "170.1")):
        assert not fit(SIDE_SHOTS.format(*decimal), angle_unit="deg").warnings


@pytest.mark.parametrize(
    ("cell", "parts"),
    [("N 45-30-00 E", (45, 30, 0)), ("S12°30'15\"W", (192, 30, 15)), ("s 10 20 30 e", (169, 39, 30))]
    + [("N0d30m00sW", (359, 30, 0)), ("N 45.3015 W", (314, 29, 45)), ("S 90-00-00 W", (270, 0, 0))],
)
def test_quadrant_bearings_are_azimuths_in_either_sense(read, cell, parts):
    for sense in ("clockwise", "counter-clockwise"):
        text = f"setting;value\nangles;{sense}\n\ntype;from;to;value\nazimuth;A;B;{cell}"
        assert read(text, angle_unit="dmmss").rows.value[0] == pytest.approx(dms(*parts), abs=1e-14)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("azimuth,A,B,45.6000 dmmss,,", "below 60"),
        ("azimuth,A,B,45.3060 dmmss,,", "below 60"),
        ("azimuth,A,B,453015 dmmss,,", "decimal mark"),
        ("azimuth,A,B,N 91-00-00 E,,", "right angle"),
        ("zenith_angle,A,B,N 45-00-00 E,,", "is no zenith_angle"),
        ("distance,A,B,100,-400,", "whole factor"),
        ("distance,A,B,100,,-30", "as in -30 mm"),
    ],
)
def test_what_no_instrument_gives_is_refused(read, row, cause):
    with pytest.raises(gj.InputError, match=f"line 2.*{cause}"):
        read(f"type,from,to,value,grid_factor,prism_constant\n{row}")


def test_a_map_factor_in_scale_is_sent_to_grid_factor(fit):
    text = STATION + 'type,from,to,value,sigma,{}\nazimuth,A,P,90-00-00,2",\ndistance,A,P,500.000,2 mm,{}\n'
    with pytest.raises(gj.InputError, match="in the column grid_factor"):
        fit(text.format("scale", "0.9996"))
    assert "0.9996, as grid_factor" in fit(text.format("scale", "-400 ppm")).warnings[0]
    named = fit(text.format("scale", "map") + "\nname,value,fixed\nmap,-400 ppm,yes")
    assert "grid_factor" in named.warnings[0]
    for right in (("grid_factor", "0.9996"), ("scale", "400.16 ppm")):
        result = fit(text.format(*right))
        assert place(result, "P")[0] == pytest.approx(500499.8, abs=1e-6) and not result.warnings
    assert not fit(text.format("scale", "-12 ppm")).warnings


def test_a_grid_factor_leaves_the_heights_alone(fit, file, tmp_path):
    text = (
        STATION + 'type,from,to,value,sigma,{}\nazimuth,A,N,90-00-00,2",\nslope_distance,A,N,417.6123,2 mm,{}\n'
        'zenith_angle,A,N,73-18-02.72,2",{}\n\nsetting,value\nrefraction,1\n'
    )
    assert "and so the heights" in fit(text.format("scale", "400.16 ppm", "")).warnings[0]
    level = text.replace("slope_distance,A,N,417.6123", "distance,A,N,400")
    assert "and so the heights" in fit(level.format("scale", "400.16 ppm", "")).warnings[0]
    assert place(fit(level.format("grid_factor", 0.9996, "")), "N")[2] == pytest.approx(570, abs=2e-4)
    by_setting = text.format("grid_factor", "", "") + "grid_factor,0.9996"
    for right in (by_setting, text.format("grid_factor", 0.9996, 0.9996), text.format("grid_factor", 0.9996, "")):
        result = fit(right)
        assert place(result, "N") == pytest.approx([500000 + 400 * 0.9996, 5205000, 570], abs=2e-4)
        assert not result.warnings
    with pytest.raises(gj.InputError, match="a grid factor"):
        gj.write(gj.read(file(by_setting)), tmp_path / "net.gkf")
    other = 'type,from,to,value,sigma\nazimuth,A,M,0-00-00,2"\ndistance,A,M,100,2 mm'
    (warning,) = gj.adjust(gj.read(file(by_setting), file(other, "other.csv"))).warnings
    assert "grid_factor is not given, and so is 1, for distance A to M" in warning


def test_a_prism_constant_is_added_to_the_reading(fit, file, tmp_path):
    text = STATION + 'type,from,to,value,sigma,{}\nazimuth,A,P,90-00-00,2",\ndistance,A,P,100.030,2 mm,{}\n'
    assert "call the column prism_constant" in fit(text.format("constant", "-30 mm")).warnings[0]
    assert not fit(text.format("constant", "-1.2 mm")).warnings
    for right in (("constant", "30 mm"), ("prism_constant", "-30 mm")):
        result = fit(text.format(*right))
        assert place(result, "P")[0] == pytest.approx(500100, abs=1e-7) and not result.warnings
    (loss,) = gj.write(gj.read(file(text.format("prism_constant", "-30 mm"))), tmp_path / "net.gkf")
    assert "prism" in loss and place(gj.adjust(gj.read(tmp_path / "net.gkf")), "P")[0] == pytest.approx(
        500100, abs=1e-7
    )


def test_mm_per_km_on_a_levelling_is_per_root_km(read, fit):
    assert place(fit(LEVELLING.format("2 mm/km")), "P")[2] == pytest.approx(100.999, abs=1e-9)
    for default in ("type,sigma\nheight_difference,2 mm / km", "group,sigma [mm/km]\nlevel,2"):
        assert read(default, LEVELLING.format("")).rows.sigma == pytest.approx([0.002, 0.004])
        with pytest.raises(gj.InputError, match="before its observations"):
            read(LEVELLING.format(""), default)
    with pytest.raises(gj.InputError, match="give a positive length"):
        read("type,from,to,value,sigma\nheight_difference,A,B,1,2 mm/km")
    assert read("type,from,to,value,sigma\ndistance,A,B,1,2 mm/km").rows.proportional[0] == 2e-6


@pytest.mark.parametrize(
    ("shown", "metres"),
    [
        *((shown, 0.0125) for shown in ('0.0" mm"', 'General" mm"', '[Blue]0.0 "mm"', '0.0E+00 "mm"', r"0.0\ \m\m")),
        ('_-* #,##0.0 "mm"_-;-* #,##0.0 "mm"_-;_-* "-"? "mm"_-;_-@_-', 0.0125),
        ('_("mm"* #,##0.00_);_("mm"* \\(#,##0.00\\);_("mm"* "-"??_);_(@_)', 0.0125),
        ("+0.0 [$mm-407];[Red]-0.0 [$mm-407]", 0.0125),
        ('# ?/? "ft"', 3.81),
        ("0.00\\'", 3.81),
        ('0.000," km"', 12.5),
        ('"dh "0.0', 12.5),
        ('[<1]0.0" mm";0.0" m"', "several units"),
        ('0.0" yd"', "not a unit"),
    ],
)
def test_a_workbooks_format_gives_the_unit(read, workbook, shown, metres):
    def edit(book):
        book["rows"]["D2"].number_format = shown

    data = workbook(edit, rows=[["type", "from", "to", "value"], ["height_difference", "A", "B", 12.5]])
    if isinstance(metres, str):
        with pytest.raises(gj.InputError, match=metres):
            read(data)
    else:
        assert read(data).rows.value[0] == pytest.approx(metres)


def test_a_row_of_units_under_the_header(read):
    rows = read("type,from,to,value,sigma\n-,-,-,(gon),[cc]\ndirection,A,B,100,7").rows
    assert (rows.value[0], rows.sigma[0], rows.line[0]) == (100 * gj.GON, 7 * gj.CC, 3)
    assert read("id,height,fixed,note\n,mm,yes/no,any\nA,5,yes,").points.coordinates[0, 2] == 0.005
    with pytest.raises(gj.InputError, match="'yd' is not a unit"):
        read("id,east,north,height\n,m,m,yd\nA,1,2,3")
    assert read("id,east,north\n,-,-\nA,1,2").points.ids == ["A"]
    assert read("id,east,north\nm,,\ng,1,2").points.ids == ["m", "g"]
    with pytest.raises(gj.InputError, match="line 2.*also in ft"):
        read("id,east [m],north\n,ft,ft\nA,1,2")


def test_a_row_of_totals_is_no_point(read):
    points = "id,east,north\nA,1.5,10\nB,2.0,20\n"
    for row in ("Total,3.5,30", "TOTAL:,,", "Sum,3.5,30\nC,0,0", "Mean,1.8,15", "Summe,3.5,"):
        with pytest.raises(gj.InputError, match="line 4.*sums up"):
            read(points + row)
    for rows in ("SUM,7,8", '="Total",3.5,30', "Total,7,8\n\ntype,from,to,value\ndistance,A,Total,5"):
        assert len(read(points + rows).points.ids) == 3


def test_ids_that_differ_by_a_decimal_zero_are_hinted_at(read):
    points = "id,east,north\n101,0,0\n7,1,1\n7.0,2,2"
    (hint,) = read(points, "type,from,to,value\ndistance,101.0,7.0,5").warnings
    assert "'101.0' and '101'." in hint


def test_messages_and_the_comparison_speak_in_the_jobs_units(read, file):
    rows = "type,from,to,value,sigma\nzenith_angle,A,B,{}\nslope_distance,A,B,250,0.01"
    assert 'sight of 250 m that neglects 3.5"' in read(rows.format('90-00-00,1"')).warnings[0]
    assert "neglects 11 cc" in read(rows.format("100 gon,3 cc")).warnings[0]
    assert 'sight of 250 ft that neglects 1.1"' in read(rows.format('90-00-00,1"'), length_unit="ft").warnings[0]
    epoch = STATION + 'type,from,to,value,sigma\nazimuth,A,P,75-42-00,1"\ndistance,A,P,{},0.02\n'
    for unit, moved in (("m", "500.00 mm"), ("ft", "0.5000 ft")):
        epochs = [gj.read(file(epoch.format(length), f"{length}.csv"), length_unit=unit) for length in (100, 100.5)]
        report = str(gj.compare(*epochs))
        assert f"P by {moved}" in report and "75.7" in report and "gon" not in report
    assert " mm" not in str(gj.design(epochs[0])) and np.isclose(gj.USFT / gj.FT, 1 + 2e-6)
