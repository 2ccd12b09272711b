"""The CRS, the reference frame and the epoch of files that are read together."""

import gzip
import random

import numpy as np
import pytest

import geojax as gj
from geojax.cli.main import COMMANDS, main, parser_of
from geojax.formats import text as text_module
from geojax.network.snapshot import snapshot_of
from tests.formats.dynadjust.survey import COVARIANCE, STATIONS, TRUTH, A, B, Dna, xyz
from tests.formats.networks import covariance_of, read_texts
from tests.formats.test_sinex import COVARIANCE as SINEX_COVARIANCE, PLACES, sinex
from tests.geodesy.test_projection import write_gtx

DNA = Dna()
AUSTRALIA = np.array([*map(xyz, TRUTH)])
# The Australian plate's rotation in a year, from the GDA2020 Technical Manual. ITRF2014 is GDA2020 in 2020.
PLATE = np.array([1.50379, 1.18346, 1.20716]) * 1e-3 * gj.ARCSEC
LEVELLING = "type,from,to,value,sigma\nheight_difference,A,B,1,1 mm\n"


def gnss(frame, epoch):
    clusters = ("G", [(A, B)], COVARIANCE[:3, :3]), ("Y", [(B,)], COVARIANCE[:3, :3])
    return DNA.file("MSR", [line for own in clusters for line in DNA.cluster(*own, label=(frame, epoch))])


def test_another_frame_is_named_and_transformed_on_request(tmp_path):
    files, given = {"m": gnss("ITRF2014", "01.01.2000"), "s": DNA.stn()}, np.array([xyz(B) - xyz(A), xyz(B)])
    mixed, moved = read_texts(tmp_path, files), read_texts(tmp_path, files, transform_frames=True)
    assert mixed.rows.value == pytest.approx(given.ravel(), rel=0, abs=5e-5)
    assert "line 3: 1 baseline in ITRF2014, and the network in GDA2020" in mixed.warnings[0]
    assert "--transform-frames" in mixed.warnings[1] and "transformed by ITRF2014 to GDA2020" in moved.warnings[0]
    assert moved.rows.value - mixed.rows.value == pytest.approx(20 * np.cross(PLATE, given).ravel(), abs=1e-6)
    np.testing.assert_array_equal(covariance_of(moved), covariance_of(mixed))


def test_static_data_are_carried_to_the_networks_epoch(tmp_path):
    files = {"m": gnss("GDA2020", "01.01.2020"), "s": Dna(frame="ITRF2014", epoch="01.01.2024").stn()}
    net = read_texts(tmp_path, files, transform_frames=True)
    assert net.rows.value[3:] - xyz(B) == pytest.approx(4 * np.cross(PLATE, xyz(B)), abs=1e-4)


def test_stations_are_transformed_into_a_named_crs_and_keep_their_heights_above_the_geoid(tmp_path):
    files = {"s": Dna(frame="GDA94").stn()}
    before, after = (read_texts(tmp_path, files, crs=7855, transform_frames=own).points for own in (False, True))
    east, north, up = (after.coordinates - before.coordinates).T  # in Victoria, 1.5 m to the north-east, and 9 cm down
    assert east == pytest.approx(0.52, abs=0.05) and north == pytest.approx(1.48, abs=0.05)
    assert up == pytest.approx([0 if own[2] in ("LLH", "UTM") else -0.09 for own in STATIONS], abs=0.01)


@pytest.mark.parametrize(("frame", "warnings"), [("ITRF2014", 2), ("WGS84 (G1762)", 2), ("GDA2020", 0)])
def test_epochs_matter_only_in_a_frame_that_the_plates_move_in(tmp_path, frame, warnings):
    net = read_texts(tmp_path, {"s": Dna(frame=frame).stn(), "m": gnss(frame, "01.06.2015")}, transform_frames=True)
    assert ["2015-06-01" in text and "2020-01-01" in text for text in net.warnings] == [True] * warnings


def test_what_cannot_be_transformed_is_named(tmp_path):
    files = {"s": DNA.stn(), "m": Dna(frame="GDA94").file("MSR", [DNA.single("R", (B,), 428.2, 0.01)])}
    assert "in GDA94 are taken as they are, in a network in GDA2020" in read_texts(tmp_path, files).warnings[0]
    assert "Nothing was transformed" in read_texts(tmp_path, {"a": LEVELLING}, transform_frames=True).warnings[0]


def test_a_transformation_that_does_not_hold_here_is_refused(tmp_path):
    with pytest.raises(gj.InputError, match="line 3: PROJ has no transformation from ETRS89 to GDA2020"):
        read_texts(tmp_path, {"s": DNA.stn(), "m": gnss("ETRS89", "")}, transform_frames=True)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_sinex_is_observed_positions(tmp_path, pack):
    net = read_texts(tmp_path, {"a": pack(sinex().encode())})
    assert net.points.ids == ["SIM0", "SIM1", "SIM2", "SIM3"] and net.rows.value.tolist() == PLACES.ravel().tolist()
    np.testing.assert_allclose(covariance_of(net), SINEX_COVARIANCE[:12, :12], rtol=1e-12)
    assert "names no reference frame" in net.warnings[-1] and "2026-01-01" in net.warnings[-1]


def test_a_station_that_sinex_held_stays_there(tmp_path):
    (tmp_path / "a").write_text(sinex(held=3))
    points = gj.adjust(gj.read(tmp_path / "a")).points
    assert points[["ecef_x", "ecef_y", "ecef_z"]].to_numpy() == pytest.approx(PLACES, rel=0, abs=1e-6)
    assert points["sigma_height"].iloc[0] < 1e-9 < points["sigma_height"].iloc[1]


def test_sinex_gets_its_frame_from_the_caller(tmp_path):
    files = {"a": sinex(AUSTRALIA), "b": "setting,value\ncrs,EPSG:7855"}
    assert "--sinex-frame" in read_texts(tmp_path, files, transform_frames=True).warnings[-1]
    net = read_texts(tmp_path, files, transform_frames=True, sinex_frame="itrf 2014")
    assert net.rows.value == pytest.approx((AUSTRALIA - 6 * np.cross(PLATE, AUSTRALIA)).ravel(), rel=0, abs=2e-4)


def test_two_sinex_files_of_different_epochs(tmp_path):
    files = {"a": sinex(), "b": sinex().replace("26:001", "99:032")}
    (warning,) = (text for text in read_texts(tmp_path, files, sinex_frame="ITRF2020").warnings if "epoch" in text)
    assert "1999-02-01" in warning and "2026-01-01" in warning


def test_compare_takes_gzipped_sinex(tmp_path):
    (tmp_path / "a").write_text(sinex())
    (tmp_path / "b").write_text(sinex(PLACES + 0.001 * np.eye(4, 3)))
    plain = gj.compare(tmp_path / "a", tmp_path / "b").to_dict()
    (tmp_path / "b").write_bytes(gzip.compress((tmp_path / "b").read_bytes()))
    zipped = gj.compare(tmp_path / "a", tmp_path / "b").to_dict()
    assert zipped.pop("record")["inputs"] != plain.pop("record")["inputs"]  # The checksum is that of the file's bytes.
    assert zipped == plain


def test_gzip_that_is_cut_off_or_too_large(tmp_path, monkeypatch):
    data = gzip.compress(sinex().encode())
    with pytest.raises(gj.InputError, match="a: the compressed file is damaged"):
        read_texts(tmp_path, {"a": data[:-30]})
    monkeypatch.setattr(text_module, "LARGEST_FILE", len(data))
    with pytest.raises(gj.InputError, match="a: unpacked, the file is larger"):
        read_texts(tmp_path, {"a": data})


@pytest.mark.filterwarnings("error")
def test_a_mutated_sinex_gives_a_network_or_our_error(tmp_path):
    chance, outcomes = random.Random(0), set()
    for _ in range(120):
        data = bytearray(sinex(form=chance.choice(["COVA", "CORR", "INFO"])).encode())
        data[chance.randrange(1500 if chance.random() < 0.7 else len(data))] = chance.choice(b"09 -:.E\n")
        data = bytearray(gzip.compress(data, mtime=0)) if chance.random() < 0.2 else data
        data[chance.randrange(len(data))] ^= chance.random() < 0.2
        try:
            outcomes.add(bool(np.isfinite(read_texts(tmp_path, {"file.snx": bytes(data)}).rows.value).all()))
        except gj.InputError as error:
            outcomes.add("refused" if "file.snx" in str(error) else error)
    assert outcomes == {True, "refused"}


def test_a_tables_points_in_every_form(tmp_path):
    x, y, z = xyz(A)
    table = f"""setting,value\ncrs,7855\n
id,latitude,longitude,height,ellipsoidal_height,ecef_x,ecef_y,ecef_z,geoid_height,xi [arcsec],eta
A,-36.5 deg,143°58'48",300,,,,,8,6,-9 arcsec
B,36°30'00S,E 143-58-48,,308,,,,8,,
C,,,,,{x},{y},{z},8,,
"""
    points = read_texts(tmp_path, {"a": table}).points
    assert points.coordinates == pytest.approx(np.tile([*points.coordinates[0, :2], 300], (3, 1)), rel=0, abs=1e-6)
    assert points.geoid[0] == pytest.approx([8, 6 * gj.ARCSEC, -9 * gj.ARCSEC])
    with pytest.raises(gj.InputError, match="line 6: latitude .* N or S"):
        read_texts(tmp_path, {"a": table.replace("00S", "00W")})
    with pytest.raises(gj.InputError, match="line 2: value '78'.* not known"):
        read_texts(tmp_path, {"a": table.replace("7855", "78")})


def test_a_geoid_grid_is_found_beside_its_table_and_survives_convert(tmp_path):
    (tmp_path / "job").mkdir()
    write_gtx(tmp_path / "job" / "n.gtx", -37, 143, 1, np.full((3, 3), 8.0))
    table = "setting,value\ncrs,7855\nangle_unit,deg\ngeoid,n.gtx\n\n"
    table += "id,latitude,longitude,ellipsoidal_height\nA,-36.5,144,308"
    assert read_texts(tmp_path / "job", {"a": table}).points.coordinates[0, 2] == 300
    other = write_gtx(tmp_path / "other.gtx", -37, 143, 1, np.full((3, 3), 9.0))
    assert main(["convert", str(tmp_path / "job" / "a"), "--geoid", other, "-o", str(tmp_path / "b.csv")]) == 0
    net = snapshot_of(gj.read(tmp_path / "b.csv"))
    assert (net.points.coordinates[0, 2], net.conventions.geoid) == (299, other)


@pytest.mark.parametrize(
    ("stated", "option", "outcome", "warns"),
    [
        ([], 25832, "EPSG:25832", False),
        ([25832], "epsg:25832", "EPSG:25832", False),
        ([25832], 25833, "EPSG:25832", True),
        ([4258], 25832, "EPSG:25832", False),
        ([25832, 4258], None, "EPSG:25832", False),
        ([25832, 2056], None, None, False),
    ],
)
def test_one_crs_from_the_files_and_the_option(tmp_path, stated, option, outcome, warns):
    files = {f"file {code}": f"setting,value\ncrs,{code}" for code in stated} | {"a": LEVELLING}
    if outcome is None:
        with pytest.raises(gj.InputError, match="UTM zone 32N in .*LV95 in"):
            read_texts(tmp_path, files, crs=option)
    else:
        net = read_texts(tmp_path, files, crs=option)
        assert (net.conventions.crs, bool(net.warnings)) == (outcome, warns)


def test_bare_lengths_beside_a_crs_in_feet_are_named(tmp_path):
    files, crs = {"a": "id,east,north\nA,1000,2000"}, "+proj=tmerc +ellps=GRS80 +units=us-ft"
    assert "read as metres" in read_texts(tmp_path, files, crs=crs).warnings[0]
    assert not read_texts(tmp_path, files, crs=crs, length_unit="usft").warnings


def test_every_command_that_reads_a_network_takes_its_crs():
    flags = {name: parser_of(name, name).format_help() for name in COMMANDS}
    assert [name for name, text in flags.items() if "--angle-unit" in text and "--network-crs" not in text] == []
