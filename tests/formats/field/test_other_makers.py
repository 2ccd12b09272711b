"""M5, JobXML, RW5, SDR and Nikon RAW: their own rules on small simulated records, and real files."""

import math
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import geojax as gj
from tests.formats.field import write_jobxml, write_m5, write_nikon
from tests.formats.field.survey import between, book_of

RW5 = "MO,AD0,UN1,AU0\nOC,OPA,N 100,E 200,EL10\nLS,HI1.5,HR1.2\n"
SDR = "00NMSDR20     V03-05    25-Sep-10 22:10 113111\n"


@pytest.fixture
def file(tmp_path):
    def written(text):
        (path := tmp_path / "job").write_text(text, "utf-8")
        return path

    return written


def pointings(book):
    return [(set_up, pointing) for set_up in book.set_ups for pointing in set_up.pointings]


def polar(pointing, turn=0.0):
    """East, north and height from the station, in flat space."""
    level, azimuth = pointing.slope * math.sin(pointing.zenith), pointing.horizontal + turn
    rise = pointing.instrument_height + pointing.slope * math.cos(pointing.zenith) - pointing.target_height
    return np.array([level * math.sin(azimuth), level * math.cos(azimuth), rise])


def place(result, id):
    return result.points.loc[id, ["east", "north", "height"]].to_numpy(float)


@pytest.mark.parametrize(
    "records",
    [
        "BK,OPA,BP0,BS30.0000,BC10.0000\nSS,OPA,FPP,AR100.0000,ZE60.0000,SD20",
        "BK,OPA,BPM,BS30.0000,BC10.0000\nSS,OPA,FPP,AZ120.0000,VA30.0000,SD20",
        "BK,OPA,BPM,BS30.0000,BC10.0000\nTR,OPA,FPP,DL90.0000,CE10,HD17.320508",
        "BK,OPA,BPM,BS30.0000,BC10.0000\nSS,OPA,FPP,AL270.0000,CE10,SD20",
        "SS,OPA,FPP,BRS60.0000E,ZE60.0000,HD17.320508",
        "MO,AD1,UN1,AU1\nBK,OPA,BPM,BS300,BC0\nLS,HR9\nRF,OPA,FPP,AR233.333333,ZE333.333333,SD20,HR1.2",
    ],
)
def test_every_way_of_rw5_to_say_a_sight_gives_its_point(file, records):
    result = gj.adjust(gj.read(file(RW5 + records), fix="A", refraction=1))
    np.testing.assert_allclose(place(result, "P"), [215, 100 - 5 * 3**0.5, 20.3], atol=2e-5)


def test_a_resection_in_comments_gets_its_station_and_height_from_the_records_after_it(file):
    comment = "--Reading 1(D):FPCP5,AR278.0227,ZE86.0806,SD34.1602--CP,HR1.470\n"
    book = book_of(file(RW5 + comment + "OC,OPS,N 1,E 2,EL3\nLS,HI1.61,HR2\nSS,OPS,FPQ,AR1,ZE90,SD5\nLS,HI7"))
    (resection, first), (own, second) = pointings(book)
    assert (resection.station, first.target, first.instrument_height, first.target_height) == ("S", "CP5", 1.61, 1.47)
    assert own is not resection and (own.station, second.target_height) == ("S", 2.0)


def test_rw5_with_no_units_asks_for_them(file):
    path = file("OC,OPA\nSS,OPA,FPP,AR0,ZE90,SD100")
    with pytest.raises(gj.InputError, match="line 2: .*--length-unit"):
        gj.read(path)
    for unit, size in (("m", 1), ("usft", gj.USFT)):
        assert between(gj.adjust(gj.read(path, length_unit=unit)), "A", "P")[0] == pytest.approx(100 * size, abs=1e-6)


@pytest.mark.parametrize(("tag", "shift"), [("Tv", (0.5, 0)), ("Tr", (0, 0.5)), ("Tl", (0, -0.5))])
@pytest.mark.parametrize("readings", [("90.0000", "60.0000"), ("270.0000", "300.0000")])
def test_an_offset_of_m5_carries_the_pointing_to_the_point(file, tag, shift, readings):
    angles = [(name, text, "DMS") for name, text in zip(("Hz", "V1"), readings, strict=True)]
    text = write_m5.point("P", write_m5.metres(tag, 0.5)) + write_m5.point("P", write_m5.metres("SD", 20), *angles)
    [(_, pointing)] = pointings(book_of(file(text)))
    np.testing.assert_allclose(polar(pointing), [10 * 3**0.5 + shift[0], shift[1], 10], atol=1e-9)


def test_the_backsight_of_m5_is_turned_onto_the_circle_and_loses_its_zenith(file):
    sight = write_m5.point("B", ("Hz", "350.0000", "DMS"), ("V1", "91.0000", "DMS"), code="A")
    station = write_m5.point("A", write_m5.metres("Y", 5), write_m5.metres("X", 7), code="S")
    turn = write_m5.line("TI", "", ("Om", "30.0000", "DMS"))
    for order in (turn + station, station + turn):
        book = book_of(file(write_m5.line("TI", "KN STAT") + sight + order))
        [(set_up, pointing)] = pointings(book)
        assert (set_up.station, pointing.zenith, book.stored_points[0].east) == ("A", None, 5)
        assert pointing.horizontal == pytest.approx(20 * gj.DEG)


def test_intermediate_sights_outside_a_line_do_not_hang_on_the_last_line(file):
    def staff(name, tag, value):
        return write_m5.line("KD1", f"{name:>8}", write_m5.metres(tag, value), write_m5.metres("HD", 10))

    result = gj.adjust(
        gj.read(file(staff("A", "Rb", 1) + staff("B", "Rf", 2) + staff("B", "R", 1.5) + staff("C", "Rz", 1)))
    )
    assert between(result, "A", "C")[1] == pytest.approx(-0.5)
    assert any("No real file has confirmed" in warning for warning in result.warnings)


def sdr(kind, station, target, *numbers):
    return f"{kind}{station:>4}{target:>4}{''.join(f'{value:<10}' for value in numbers)}\n"


def test_sdr_leaves_out_what_repeats_or_is_bad_and_keeps_its_jobs_apart(file):
    raw = sdr("09F1", "A", "P", 10, 90, 0)
    bad_round = f"12SC{'A':>16}  1  12\n" + sdr("09F1", "A", "P", 99, 90, 0)
    text = SDR + "10NMfirst\n02TP   A\n" + bad_round + raw + "DD" + raw + sdr("09MC", "A", "P", 10, 90, 45)
    book = book_of(file(text + "10NMsecond\n13DU3\n02TP   S\n" + sdr("09MC", "S", "P", 100, 90, 45)))
    found = [(set_up.station, pointing.target, pointing.slope) for set_up, pointing in pointings(book)]
    assert found == [("A", "P", 10), ("S", "P@second", 100 * gj.USFT)]
    assert len(list(book.warnings())) == 4


def test_nikon_does_not_use_the_mean_behind_two_faces(file):
    records = (
        "ST,A,,B,,1.5,0,0\nSS,Q,0,5,1,90,1:00\nF1,P,0,10,20,90,1:05\nF2,P,0,10.002,200,270,1:05\nSS,P,0,77,20,90,1:05"
    )
    assert between(gj.adjust(gj.read(file(write_nikon.HEADER + records))), "A", "P")[0] == pytest.approx(10.001)


def test_a_pointing_of_jobxml_with_weather_of_its_own_gets_its_own_ppm(file):
    record, circle = write_jobxml.record, write_jobxml.elements(HorizontalCircle=0, VerticalCircle=90, EDMDistance=1000)
    text = record("Instrument", "i", RefractiveIndex=273.6457, CarrierWavelength=79.17023, EDMPrecision=0.004)
    text += record("Atmosphere", "a", Pressure=900, Temperature=0, PPM=50) + record("Target", "t", PrismConstant=-0.03)
    text += record("Station", "s", StationName="A", InstrumentID="i", AtmosphereID="a")
    shot = {"Name": "P", "Circle": circle, "StationID": "s", "TargetID": "t"}
    for method, pressure, temperature in (
        ("DirectReading", 900, 0),
        ("DirectReading", 1014, 16),
        ("AngleOffset", 1, 1),
    ):
        text += record("Point", "", Method=method, Pressure=pressure, Temperature=temperature, **shot)
    book = book_of(file(write_jobxml.job(text)))
    assert [own.slope for _, own in pointings(book)] == pytest.approx(
        999.97 * (1 + np.array([50, -3.98]) * 1e-6), abs=1e-5
    )
    assert book.set_ups[0].sigmas == {"distance": 0.004} and "offset shot" in next(book.warnings())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RW5 + "XX,OPA,FPP,AR1,ZE90,SD5", "line 4: the record 'XX'"),
        (RW5 + "SS,OPA,FPP,AR1,ZX90,SD5", "line 4: the field 'ZX'"),
        (RW5.replace("UN1", "UN7"), "line 1: UN is"),
        (SDR.replace("111\n", "112\n"), "line 1: the sense of the angles"),
        (SDR + "61LV", "line 2: .*levelling"),
        (write_nikon.HEADER + "CO,Zero VA: Horizontal", "line 5: .*from the zenith"),
        (write_nikon.HEADER + "SS,1,2,1.5,10,20,90.0000,1:00", "line 5: .*slipped"),
        (write_m5.point("P", ("Hz", 1, "gon"), ("V2", 1, "gon")), "line 1: the tag V2"),
        (
            write_jobxml.job(write_jobxml.record("Point", 1, Method="AngleOnly", Circle="", StationID=5)),
            "line 4: .*'5'",
        ),
        (write_jobxml.job("<a>" * 40), "line 4: .*limit of 32"),
        (write_jobxml.job(""), "no station and no pointing"),
    ],
)
def test_what_is_not_understood_is_refused_with_its_line(file, text, cause):
    with pytest.raises(gj.InputError, match=cause):
        gj.read(file(text))


# Real files. The values are those of their notes.

# The file; its set-ups, pointings, and those with a distance; a line, with Hz and V in gon, distance and heights.
REAL = [
    ("m5/m3-four-stations.m5", 4, 284, 280, 17, 334.70432, 99.14228, 24.622, 1.450, 0.100),
    ("m5/m3-one-station.m5", 1, 22, 21, 18, 316.40062, 100.19383, 3.528, 1.512, 1.577),
    ("rw5/traverse.rw5", 81, 420, 419, 44, 210.26543, 99.30525, 188.81666, 1.6246, 1.7160),
    ("rw5/gnss-and-station.rw5", 1, 4, 4, 39, 0, 118.55093, 1.1, 1, 0),
    ("sdr/free-stations.sdr", 3, 65, 65, 19, 50, 98.61512, 74.840, 0.4, 0),
    ("sdr/polar-gon.sdr", 1, 34, 33, 11, 27.5962, 101.4508, 21.949, 1.475, 0),
    ("sdr/east-first.sdr", 1, 14, 13, 24, 235.96019, 136.50772, 79.323, 0.9, 0),
    ("sdr/sdr20.sdr", 5, 79, 5, 14, 135.39506, 100.30556, 28.950, 1.595, 1.474),
    ("sdr/resaved-utf8.sdr", 3, 87, 84, 11, 340.87377, 102.75802, 8.131, 1.529, 0),
    ("nikon/free-stations.raw", 4, 56, 56, 21, 0, 97.70772, 105.757, 1.6, 0),
    ("nikon/backsight-zero.raw", 1, 20, 20, 22, 298.20525, 112.96512, 111.109, 0, 0),
    ("nikon/ruide.sdr", 2, 71, 70, 30, 134.20864, 98.83148, 225.967, 1.28, 1.3),
]


@pytest.fixture
def field(shared_data):
    return shared_data / "field"


@pytest.mark.parametrize("row", REAL, ids=lambda row: row[0])
def test_real_files_have_their_counts_and_spot_values(field, row):
    found = pointings(book_of(field / row[0]))
    assert (len({set_up for set_up, _ in found}), len(found), sum(bool(own.slope) for _, own in found)) == row[1:4]
    own = next(own for _, own in found if own.line == row[4])
    values = own.horizontal / gj.GON, own.zenith / gj.GON, own.slope, own.instrument_height, own.target_height
    assert values == pytest.approx(row[5:], abs=6e-5)


@pytest.mark.parametrize(
    ("name", "count", "tolerance"),
    [("m5/m3-four-stations.m5", 280, 0.0015), ("m5/m3-one-station.m5", 21, 0.001), ("sdr/polar-gon.sdr", 33, 0.0006)],
)
def test_the_instruments_stored_coordinates_follow_from_the_pointings(field, name, count, tolerance):
    book = book_of(field / name)
    stored = {point.line: (point.east, point.north, point.height) for point in book.stored_points}
    stations = {point.id: stored[point.line] for point in book.stored_points if not point.is_derived}
    gaps = [
        stations[set_up.station] + polar(own) - stored[own.line + 1] for set_up, own in pointings(book) if own.slope
    ]
    assert len(gaps) == count and np.abs(gaps).max() < tolerance


@pytest.mark.parametrize(
    ("name", "sums"),
    [
        ("dini-repeats.dat", [(76, 0, -0.0008), (54, 0, -0.0385)]),
        (
            "dini-intermediate.dat",
            [(30, 14, -0.00075), (4, 0, -0.00098), (18, 11, -8.54471), (4, 14, -0.03091), (2, 5, 0.00048)],
        ),
    ],
)
def test_the_lines_of_real_levels_have_their_stored_sums(field, name, sums):
    book, sign = book_of(field / "m5" / name), {"back": 1, "fore": -1, "intermediate": 0}
    for line, expected in zip(book.level_lines, sums, strict=True):
        readings = [reading for set_up in line.set_ups for reading in set_up]
        rise = sum(sign[own.role] * own.value for own in readings)
        assert (len(line.set_ups), sum(not sign[own.role] for own in readings), rise) == pytest.approx(expected)
    assert not any("stored height" in warning for warning in book.warnings())


def test_a_real_jobxml_gives_the_controllers_positions_and_the_known_network(field):
    path = field / "jobxml/network.jxl"
    found, root = pointings(book_of(path)), ElementTree.parse(path).getroot()
    assert (len({own for own, _ in found}), len(found), sum(own.is_face_two for _, own in found)) == (24, 198, 93)

    def grid(element):
        return np.array([float(element.findtext(axis)) for axis in ("East", "North", "Elevation")])

    stations = {point.findtext("Name"): point.find("Grid") for point in root.find("Reductions")}
    computed = [
        grid(own.find("ComputedGrid")) for own in root.iter("PointRecord") if own.findtext("Circle/EDMDistance")
    ]
    for (set_up, own), target in zip((pair for pair in found if pair[1].slope), computed, strict=True):
        ours, theirs = polar(own), target - grid(stations[set_up.station])
        assert (math.hypot(*ours[:2]), ours[2]) == pytest.approx((math.hypot(*theirs[:2]), theirs[2]), abs=1e-6)
    result = gj.adjust(gj.read(path), gj.Biber())
    for ends, (level, rise) in {("4", "1"): (254.741, -1.162), ("4", "11"): (987.992, -2.869)}.items():
        assert between(result, *ends) == (pytest.approx(level, abs=0.002), pytest.approx(rise, abs=0.005))
    with pytest.raises(gj.InputError, match="no station and no pointing"):
        gj.read(field / "jobxml/gnss-only.jxl")


def test_a_real_traverse_gives_the_collectors_distances_and_names_its_damaged_lines(field):
    path = field / "rw5/traverse.rw5"
    book, lines = book_of(path), path.read_text("cp1252").splitlines()
    checks = [(own, re.match(r"--Measured.*HD([\d.]+)", lines[own.line + 1])) for _, own in pointings(book)]
    gaps = [math.hypot(*polar(own)[:2]) / gj.USFT - float(found[1]) for own, found in checks if found]
    assert len(gaps) == 42 and np.abs(gaps).max() < 0.001
    assert {line for own in book.remarks.values() for line in own} == {2, 547, 548, 555, 556, 1398}
    result = gj.adjust(gj.read(path, refraction=1))
    assert between(result, "104", "111") == pytest.approx((1111.733, -9.149), abs=0.002)
    assert between(result, "104", "1093") == pytest.approx((0.018, -0.082), abs=0.003)


def test_real_free_stations_agree_with_gnu_gama_and_their_wrong_pointing_is_named(field, file):
    control = "id,north,east,height\nG3,480933.048,1321472.798,100\nD1,480954.206,1321586.809,96.296\n"
    control += "MM9,481029.360,1321592.010,96.801\n"
    result = gj.adjust(gj.read(field / "sdr/free-stations.sdr", control=file(control)))
    assert any("line 31" in warning and "M3" in warning for warning in result.warnings)
    for id, expected in {
        "M1": (1321473.3810, 480916.2644, 108.9015),
        "M10": (1321456.2970, 481021.9023, 108.8622),
    }.items():
        np.testing.assert_allclose(place(result, id), expected, atol=0.0022)
