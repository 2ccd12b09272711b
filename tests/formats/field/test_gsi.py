"""GSI's own words and conventions, and real files with their instruments' results."""

import math

import numpy as np
import pytest

import geojax as gj
from geojax.network.snapshot import snapshot_of
from tests.formats.field.survey import between, book_of
from tests.formats.field.write_gsi import block


@pytest.fixture
def book(tmp_path):
    def read(*blocks, **options):
        (tmp_path / "job.gsi").write_text("".join(own if isinstance(own, str) else block(8, *own) for own in blocks))
        return book_of(tmp_path / "job.gsi", **options)

    return read


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        (("21.322", 3496940), 34.9694 * gj.GON),
        (("21.323", 3496940), 34.9694 * gj.DEG),
        (("21.324", 35959561), (360 - 3.9 / 3600) * gj.DEG),
        (("21.324", 561), 56.1 * gj.ARCSEC),
        (("21.325", 16000000), math.pi / 2),
        (("21.324", "12.3"), 12.5 * gj.DEG),
        (("31..00", 1234), 1.234),
        (("31..01", 1234), 1.234 * gj.FT),
        (("31..06", 1234), 0.1234),
        (("31..07", 1234), 0.1234 * gj.FT),
        (("31..08", 1234), 0.01234),
        (("31..00", "-----"), None),
    ],
)
def test_each_word_has_its_own_unit(word, expected, book):
    (pointing,) = book([("110001", "007"), word]).set_ups[0].pointings
    assert pointing.target == "7"
    assert (pointing.horizontal if word[0] < "3" else pointing.slope) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("word", "message"),
    [(("21.320", 1), "has the unit 0"), (("21.324", 1261000), "packed"), (("31..00", "1x3"), "not a number")],
)
def test_a_word_that_is_not_understood_is_an_error(word, message, book):
    with pytest.raises(gj.InputError, match=f"line 2: .*{message}"):
        book([("110001", "A"), ("21.322", 1)], [("110002", "B"), word])


def test_the_user_names_the_stations_code(book):
    blocks = [("410001", "10"), ("42....", "S 1"), ("43....", 1538)], [("110002", "B"), ("21.322", 1)]
    assert "--station-code" in next(book(*blocks).warnings())
    (set_up,) = book(*blocks, station_code="10").set_ups
    assert (set_up.station, set_up.pointings[0].instrument_height) == ("S 1", 1.538)


def test_a_free_station_takes_the_pointings_that_fit_it(book):
    def shot(name, gon):
        return [("110002", name), ("21.322", gon * 10**5)]

    own = book(
        [("110001", "N"), ("81..10", 0), ("82..10", 50_000)],
        [("110001", "E"), ("81..10", 50_000), ("82..10", 0)],
        [("110001", "OLD"), ("84..10", 9000), ("85..10", 9000)],
        *(shot("N", 7), shot("N", 370), shot("E", 70)),
        [("110003", "NEW"), ("25.342", 30 * 10**5), ("84..40", 0), ("85..40", 0)],
    )
    found = [(each.station, [round(shot.horizontal / gj.GON) % 400 for shot in each.pointings]) for each in own.set_ups]
    assert found == [("OLD", [7]), ("NEW", [0, 100])]


def test_of_a_repeated_staff_reading_the_later_counts(book):
    readings = [("A", "331.06", 15000), ("B", "332.06", 99999), ("B", "332.06", 12000)]
    own = book([("410001", "?......1")], *([("110002", name), word] for name, *word in readings))
    assert [reading.value for reading in own.staff_readings()] == pytest.approx([1.5, 1.2])
    assert "line 3: the staff was read again" in next(own.warnings())


@pytest.fixture
def real(shared_data):
    return lambda name: shared_data / "field" / "gsi" / f"{name}.gsi"


@pytest.mark.parametrize(
    ("name", "counts", "line", "spot"),
    [
        ("network", (1400, 700, 1400), 1422, ("SP08", "BP00", 97.94099, 300.88187, 58.714, 1.604, 1.490)),
        ("rounds-dms", (142, 71, 142), 2, ("8", "9", 399.99880, 103.79648, 57.8473, 1.645, 1.421)),
        ("ertola", (694, 9, 693), 532, ("STAZLIB4", "900", 283.81230, 113.61090, 9.288, 1.330, 1.300)),
        ("rilievo", (23, 0, 21), 14, ("", "104", 144.38100, 106.20800, 4.636, 0, 0)),
    ],
)
def test_real_files_have_their_counts_and_values(name, counts, line, spot, real):
    shots = {own.line: (set_up, own) for set_up in book_of(real(name)).set_ups for own in set_up.pointings}
    own = [shot for _, shot in shots.values()]
    assert (len(own), sum(shot.is_face_two for shot in own), sum(bool(shot.slope) for shot in own)) == counts
    set_up, shot = shots[line]
    readings = shot.horizontal / gj.GON, shot.zenith / gj.GON, shot.slope, shot.instrument_height, shot.target_height
    assert (set_up.station, shot.target) == spot[:2] and readings == pytest.approx(spot[2:], abs=1e-5)


def test_a_real_network_in_seven_rounds(real):
    result = gj.adjust(gj.read(real("network")))
    content = result.to_dict()
    first = content["field_work"]["set_ups"][0]
    found = [first[key] / gj.CC for key in ("sigma_direction", "sigma_zenith_angle", "collimation", "index_error")]
    assert found[:2] == pytest.approx([1.32, 1.27], abs=0.005) and found[2:] == pytest.approx([-14.3, -0.2], abs=0.05)
    directions = np.array([row["value"] for row in content["observations"][:12:3]]) / gj.GON
    assert (directions - directions[0]) % 400 == pytest.approx([0, 53.81126, 181.89784, 277.96386], abs=1e-5)
    assert (content["counts"]["observations"], content["counts"]["dof"]) == (300, 216)
    for ends, expected in {"BP04 SP08": (107.0546, -3.5072), "P4 BP06": (358.8565, 2.4360)}.items():
        assert between(result, *ends.split()) == pytest.approx(expected, abs=0.001)


def test_a_real_ring_has_one_wrong_zenith(real, tmp_path):
    # The heights at the first station were edited in, and contradict the rest.
    text = real("rounds-dms").read_text().replace("16450", "00000").replace("0014210", "0000000")
    (path := tmp_path / "ring.gsi").write_text(text)
    result = gj.adjust(gj.read(path))
    (entry,) = result.to_dict()["field_work"]["disagreements"]
    assert (entry["from"], entry["to"], entry["lines"]) == ("7", "8", [122])
    for ends, expected in {"8 9": (57.7445, -3.4465), "6 10": (115.3837, 5.2377), "7 9": (159.1392, -2.51)}.items():
        assert between(result, *ends.split()) == pytest.approx(expected, abs=0.001)


def test_a_real_detail_survey_gives_its_stored_coordinates_and_its_warnings(real):
    own = book_of(real("ertola"))
    stored = {point.line: (point.east, point.north, point.height) for point in own.stored_points}
    for set_up in (set_up for set_up in own.set_ups if set_up.line in (498, 531)):
        for shot in (shot for shot in set_up.pointings if shot.line > set_up.line):
            level, up = shot.slope * math.sin(shot.zenith), shot.slope * math.cos(shot.zenith)
            sight = level * math.sin(shot.horizontal), level * math.cos(shot.horizontal), up - shot.target_height
            found = np.add(stored[set_up.line], sight) + [0, 0, shot.instrument_height]
            assert found == pytest.approx(stored[shot.line], abs=0.0013)
    warnings = " ".join(snapshot_of(gj.read(real("ertola"))).warnings)
    for text in ("lines 496, 497, 525, 526, 529, 530: these", "line 493: ", "lines 384, 494, 624: by", "used before"):
        assert text in warnings


def test_a_real_levelling_has_one_wrong_name(real, tmp_path):
    work = gj.read(real("levelling"))._records.conventions.field_work.content
    assert (work["files"][0]["level_lines"], work["files"][0]["level_set_ups"]) == (32, 336)
    first = work["sections"][0]
    assert (first["from"], first["to"], first["set_ups"]) == ("G", "F", 2)
    assert (first["rise"], first["back"] + first["fore"]) == pytest.approx((-0.46698, 100.501), abs=3e-4)
    assert [run["lines"] for run in work["double_runs"] if not run["passed"]] == [[817, 859]]
    lines = real("levelling").read_bytes().split(b"\n")
    lines[815:821] = [line.replace(b"0000I ", b"0000H ") for line in lines[815:821]]
    (path := tmp_path / "mended.gsi").write_bytes(b"\n".join(lines))
    result = gj.adjust(gj.read(path, sigmas={"height_difference": "0.5 mm"}))
    assert (result.to_dict()["counts"]["dof"], result.sigma0) == (15, pytest.approx(1.19, abs=0.005))
    for ends, rise in {"G F": -0.46708, "G U": 0.33798, "G H": 0.70741, "G D": 0.50507, "P S": 0.65353}.items():
        assert between(result, *ends.split())[1] == pytest.approx(rise, abs=1e-4)
