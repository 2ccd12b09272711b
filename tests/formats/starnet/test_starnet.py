"""STAR*NET's rules on small simulated files, and its own results on real ones."""

import math

import numpy as np
import pytest

import geojax as gj
from geojax.cli.main import main
from tests.formats.field.survey import between

START = "C A 100 200 ! !\nB A-B N0-00-00E !\nD A-B 50\n"
PROJECT = """*STAR*NET 3
[Adjustment]
adjustment_type 2D
linear_units FeetUS
coordinate_order EN
angle_station_order From-At-To
scale_factor 0.9999
[Instrument]
distance_std_err 0.003
edm_ppm 10
angle_std_err 4
instrument_centering_error 0.002
target_centering_error 0.001
[DataFileList]
2 "old.dat"
3 "C:\\jobs\\job.dat"
"""


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def network(text, *others, **options):
        (tmp_path / "job.dat").write_text(text, "utf-8")
        return gj.read(*(others or ["job.dat"]), **options)

    return network


def place(result, id):
    return result.points.loc[id, ["east", "north"]].to_numpy(float)


@pytest.mark.parametrize(
    "lines",
    [
        "M A-B-P 120-00-00 20",
        ".ORDER FromAtTo\nm B-A-P -240-00-00 20 & 0.01 'a nail, #7",
        "A A-B-P 120.0000\n.mul 0.5\nD P-A 40",
        "BM A-P S60-00-00E 20",
        ".U GONS FeetInt\nDB A\nDN B 10\nDM P 143.3333333 65.6167979\nDE",
        "TB B\nT A 120-0-0 20\n# between\nTE P",
        "TB N30-00-00W\nT A 150-0-0 20\nTE P",
        ".3D\nSS A-B-P 120-0-0 40 330-00-00 1.5/1.5",
        ".3D\n.DELTA ON\nM A-B-P 120-0-0 20 3",
        ".DATA OFF\nD A-P 99\n.SCALE 2\n.DATA ON\n.SEP :\nM A:B:P 120-0-0 20",
        "B A-MARK 30-00-00 !\nM A-MARK-P 90-00-00 20",
        "C P 90 217 0.01 *\nD A-P 20",
        "C P 90 217 ! *\nD A-P 20",
    ],
)
def test_every_way_to_say_a_sight_gives_its_point(read, lines):
    result = gj.adjust(read(".2D\n" + START + lines, refraction=1))
    np.testing.assert_allclose(place(result, "P"), [200 + 10 * 3**0.5, 90], atol=1e-6)


def test_a_closed_traverse_has_three_degrees_of_freedom(read):
    legs = "".join(f"T {name} 90-00-00 100\n" for name in "QRS")
    result = gj.adjust(read(f"C P 0 0 !!\nTB N0-0-0E\nT P 90-0-0 100\n{legs}TE P 0-0-0 N0-0-0E"))
    np.testing.assert_allclose(place(result, "R"), [100, 100], atol=1e-6)
    assert result.to_dict()["counts"]["dof"] == 3


def test_a_project_gives_units_orders_scale_and_the_textbooks_sigmas(read, tmp_path):
    (tmp_path / "site.snproj").write_text(PROJECT)
    (tmp_path / "more.dat").write_text("M B-A-P 90-00-00 400\n")
    result = gj.adjust(read("C A 100 200 !!\nB A-B 0-0-0 !\n.INCLUDE more.dat\nD A-B 300", "site.snproj"))
    np.testing.assert_allclose(place(result, "P") / gj.USFT, [100 + 400 * 0.9999, 200])
    back, fore, across = np.array([300, 400, 500]) * gj.USFT
    angle = (4 * gj.ARCSEC) ** 2 + (across**2 * 0.002**2 + (back**2 + fore**2) * 0.001**2) / (back * fore) ** 2
    sigmas = [0, angle**0.5, *(math.hypot(0.003 + 1e-5 * length, 0.002, 0.001) for length in (fore, back))]
    np.testing.assert_allclose(result.observations.sigma, sigmas)
    assert result.observations.file.tolist() == ["job.dat", "more.dat", "more.dat", "job.dat"]


def test_without_a_project_the_assumptions_are_told_and_can_be_replaced(read):
    assert "lengths in m" in gj.adjust(read(START)).warnings[0]
    sigmas = {"distance": 0.004, "instrument_centring": 0.003, "target_centring": 0}
    result = gj.adjust(read(START, length_unit="usft", sigmas=sigmas))
    assert between(result, "A", "B")[0] == pytest.approx(50 * gj.USFT)
    assert result.observations.sigma[1] == pytest.approx(0.005)


def test_with_a_crs_a_bearing_is_in_the_grid(read):
    result = gj.adjust(read("C A 5000000 700000 0 !!!\nB A-B 0-0-0 !\n.2D\nD A-B 1000", crs="EPSG:32632"))
    assert result.points.east["B"] == pytest.approx(700_000, abs=1e-6)
    assert result.points.north["B"] == pytest.approx(
        5_001_000 + 1000 * (0.9996 * (1 + 0.2**2 / 2 / 6.378**2) - 1), abs=0.002
    )


def test_a_side_shot_to_a_known_point_does_not_move_it(read):
    result = gj.adjust(read(START + "M A-B-P 90-0-0 20\nSS A-B-P 90-0-0 21"))
    assert (result.points.east["P"], result.points.east["P@5"]) == pytest.approx((220, 221))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (".SCALE 0.9996", r"\.SCALE is not understood"),
        ("G1 A-B 1 2 3", "code G1 is not read"),
        (".2D\nM A-B-P 1-0-0 20 90-0-0 ! !", "whether .2D or .3D"),
        ("A A-B 10-00-00", "must be 3 stations"),
        ("A A-B-P 10-61-00", "below 60"),
        ("D A-B 50 0", "write ! to hold"),
        ("DN B 0-0-0", "begins with DB"),
        ("TB B\nT A 1-0-0 5", "end it with TE"),
        (".INCLUDE job.dat", "included twice"),
        (".INCLUDE nothing.dat", "is missing"),
    ],
)
def test_what_is_not_understood_is_refused_with_its_line(read, lines, cause):
    with pytest.raises(gj.InputError, match=rf"job.dat, line {4 + lines.count(chr(10))}: .*{cause}"):
        read(START + lines)


# The files; the degrees of freedom and the sum of squares of STAR*NET, and how near ours must be.
@pytest.mark.parametrize(
    ("files", "dof", "squares", "share"),
    [
        ("levelling.dat", 49, 40.156, 1e-4),
        ("underground.dat underground.lst", 134, 149.176, 1e-4),
        ("braced-1.dat braced-2.dat braced.snproj", 883 + 2, 883 * 0.5334**2, 1e-3),  # two free zeniths give heights
        ("traverse.dat traverse.lst", 1064, 1153.554, 3e-3),  # it was adjusted in a projection
    ],
)
def test_real_jobs_have_starnets_sums_of_squares_also_as_tables(shared_data, tmp_path, files, dof, squares, share):
    paths = [str(shared_data / "field/starnet" / name) for name in files.split()]
    result = gj.adjust(gj.read(*paths))
    assert result.to_dict()["counts"]["dof"] == dof
    assert dof * result.sigma0**2 == pytest.approx(squares, rel=share)
    listed = {"levelling": ("GPS3", "height", 51.9278), "underground": ("12", "north", 11.2447)}
    listed |= {"traverse": ("APOG", "height", 82.6376), "braced-1": ("2005", "height", 395.584)}
    id, axis, value = listed[files.partition(".")[0]]
    assert result.points[axis][id] == pytest.approx(value, abs=6e-5)
    assert main(["convert", *paths, "-o", str(tmp_path / "job.csv")]) == 0
    assert gj.adjust(gj.read(tmp_path / "job.csv")).sigma0 == pytest.approx(result.sigma0, rel=1e-7)
