"""From a field book to a network: rounds, sigmas, control, corrections and levelling, on the simulated survey."""

import math
from dataclasses import replace

import numpy as np
import pytest

import geojax as gj
from geojax.cli.main import main
from geojax.formats.field import gsi
from geojax.network.snapshot import snapshot_of
from tests.formats.field import survey, write_gsi, write_sdr
from tests.formats.field.survey import POINTS, between, changed, set_ups

CONTROL = "id,east,north,height\n" + "".join(f"{name},{','.join(map(str, POINTS[name]))}\n" for name in "AC")


@pytest.fixture
def file(tmp_path):
    def write(content, name="job.gsi"):
        is_levelling = isinstance(content, list) and isinstance(content[0], list)
        writer = write_gsi.levelling_bffb if is_levelling else write_gsi.total_station_16
        (tmp_path / name).write_text(content if isinstance(content, str) else writer(content), "utf-8")
        return tmp_path / name

    return write


def work_of(net):
    return net._records.conventions.field_work.content


def rows_of(net, name=""):
    """Value, sigma, use and lines of the rows whose names start so."""
    snapshot, lines = snapshot_of(net), net._records.conventions.field_work.lines
    rows = [row for row in range(snapshot.row_count) if snapshot.name_of(row).startswith(name)]
    return [(snapshot.rows.value[r], snapshot.rows.sigma[r], bool(snapshot.rows.use[r]), lines.get(r)) for r in rows]


def coordinates(result):
    return {own["id"]: [own[axis] for axis in ("east", "north", "height")] for own in result.to_dict()["points"]}


def assert_is_true(result, tolerance=0.003):
    found = coordinates(result)
    np.testing.assert_allclose([found[name] for name in POINTS], list(POINTS.values()), rtol=0, atol=tolerance)


def test_the_instruments_errors_and_the_rounds_precision_are_found(file):
    (entry,) = work_of(gj.read(file(set_ups(rounds=20))))["files"]
    assert entry["collimation"] == pytest.approx(survey.COLLIMATION, abs=0.3 * gj.ARCSEC)
    assert entry["index_error"] == pytest.approx(survey.INDEX_ERROR, abs=0.4 * gj.ARCSEC)
    assert entry["sigma_direction"] == pytest.approx(2 * gj.ARCSEC / math.sqrt(2), rel=0.15)
    assert entry["sigma_zenith_angle"] == pytest.approx(3 * gj.ARCSEC / math.sqrt(2), rel=0.15)


@pytest.mark.parametrize("seed", range(12))
def test_one_wrong_reading_is_named_and_not_averaged(seed, file):
    random = np.random.default_rng(seed)
    key, size = [("horizontal", 0.02 * gj.GON), ("zenith", 0.03 * gj.GON), ("slope", 0.02), ("horizontal", 3.1)][
        seed % 4
    ]
    number, clean = int(random.integers(12)), set_ups(seed)
    stations = changed(clean, 1, number, **{key: size})
    stations[1].shots[number] = replace(own := stations[1].shots[number], horizontal=own.horizontal % math.tau)
    net = gj.read(file(stations))
    assert [entry["lines"] for entry in work_of(net)["disagreements"]] == [[19 + number]]
    used = [value for value, _, use, _ in rows_of(net) if use]
    off = np.sort(used) - np.sort([row[0] for row in rows_of(gj.read(file(clean)))])
    assert np.abs(off).max() < (0.001 if key == "slope" else 4 * gj.ARCSEC)


def test_of_a_lone_pair_the_other_set_ups_tell_which_is_right(file):
    path = file(changed(set_ups(rounds=1), 1, 2, horizontal=0.1, zenith=0.05))  # line 13, B to C in face I
    net = gj.read(path)
    assert [entry["lines"] for entry in work_of(net)["disagreements"]] == [[13], [13]]
    assert [(use, lines) for *_, use, lines in rows_of(net, "direction B to C")] == [(False, [13]), (True, [14])]
    assert not work_of(gj.read(path, ignore=13))["disagreements"]


def test_a_lone_face_is_freed_of_the_instruments_errors(file):
    stations = set_ups(noise=0)
    both = rows_of(gj.read(file(stations)), "zenith_angle A to B") + rows_of(
        gj.read(file(stations)), "direction A to B"
    )
    stations[0].shots[:] = [shot for shot in stations[0].shots if (shot.target, shot.face) != ("B", 1)]
    net = gj.read(file(stations))
    lone = rows_of(net, "zenith_angle A to B") + rows_of(net, "direction A to B")
    np.testing.assert_allclose([row[0] for row in lone], [row[0] for row in both], rtol=0, atol=gj.ARCSEC)


@pytest.mark.parametrize("turn", [0.01 * gj.GON, 50 * gj.GON])
def test_the_circle_may_be_turned_between_incomplete_rounds(turn, file):
    def angles(stations):
        net = gj.read(file(stations[:1]))
        assert not work_of(net)["disagreements"]
        found = {name: rows_of(net, f"direction A to {name}")[0][0] for name in ("B", "C", "Süd", "E")}
        return np.mod(np.array(list(found.values())) - found["B"], math.tau)

    stations = set_ups(rounds=3, noise=0)
    expected, shots = angles(stations), stations[0].shots
    shots[8:] = [replace(shot, horizontal=(shot.horizontal + turn) % math.tau) for shot in shots[8:]]
    del shots[20], shots[19]
    np.testing.assert_allclose(angles(stations), expected, rtol=0, atol=0.1 * gj.ARCSEC)


def test_a_wrong_target_height_in_one_round_is_named(file):
    net = gj.read(file(changed(set_ups(), 0, 0, target_height=0.3)))
    assert "lines 2, 9, 10, 17: the heights differ among the pointings to B" in snapshot_of(net).warnings[0]


def test_centring_and_heights_do_not_shrink_with_the_rounds(file):
    sigmas = {"direction": "8 cc", "zenith_angle": 8 * gj.CC, "instrument_centring": "0", "target_centring": "3 mm"}
    sigmas |= {"instrument_height": "2 mm", "target_height": 0.004, "distance": "1 mm + 10 ppm"}
    rows = gj.adjust(gj.read(file(set_ups(rounds=8)), sigmas=sigmas)).to_dict()["observations"]
    direction, zenith, slope = (row for row in rows if row["line"] == 4)
    s, z, taped = slope["value"], zenith["value"], math.hypot(0.002, 0.004)
    assert direction["lines"] == [line for start in range(4, 66, 8) for line in (start, start + 3)]
    assert direction["sigma"] == pytest.approx(math.hypot(2 * gj.CC, 0.003 / (s * math.sin(z))), rel=1e-3)
    assert zenith["sigma"] == pytest.approx(
        math.hypot(2 * gj.CC, 0.003 * math.cos(z) / s, taped * math.sin(z) / s), 1e-3
    )
    assert slope["sigma"] == pytest.approx(math.hypot(0.001 + 1e-5 * s, 0.003 * math.sin(z), taped * math.cos(z)), 1e-3)


def test_a_table_replaces_the_default_sigmas_and_a_flag_the_table(file):
    table = (
        "type,group,sigma\ndirection,,4 cc\nheight_difference,,0.3 mm/sqrt(km)\n,target_height,5 mm\ndistance,,1 mm\n"
    )
    paths = file(set_ups()), file(survey.lines(), "level.gsi"), file(table, "sigmas.csv")
    found = {
        own["name"]: (own["value"], own["source"])
        for own in work_of(gj.read(*paths, sigmas={"distance": 0.005}))["sigmas"]
    }
    assert found["direction"] == (pytest.approx(4 * gj.CC), "table") and found["distance"] == (0.005, "option")
    assert found["height_difference"] == (pytest.approx(0.0003), "table") and found["target_height"] == (0.005, "table")
    assert found["zenith_angle"] == (15 * gj.CC, "default")
    with pytest.raises(gj.InputError, match="holds only for its own file"):
        gj.read(paths[2])


def test_every_pointing_and_a_tables_means_give_the_same_coordinates(file, tmp_path):
    path, control = file(changed(set_ups(), 1, 6, zenith=0.001)), file(CONTROL, "control.csv")
    means = gj.read(path, control=control)
    each = gj.read(path, control=control, average=False, ignore=25)
    assert len(rows_of(each)) == 3 * 52 and rows_of(each, "zenith_angle A to B")[1][0] > math.pi
    assert_is_true(gj.adjust(each))
    gj.write(gj.read(path, control=control, average=False), table := tmp_path / "each.csv")
    averaged = gj.read(table, average=True)
    assert [len(entry["lines"]) for entry in work_of(averaged)["disagreements"]] == [1]
    values = [np.sort([row[0] for row in rows_of(net) if row[2]]) for net in (averaged, means)]
    np.testing.assert_allclose(*values, rtol=0, atol=1e-9)
    assert_is_true(gj.adjust(averaged))


def test_control_is_fixed_or_weighted_and_dummies_do_no_harm(file):
    path, control = file(write_gsi.total_station_8(set_ups())), file(CONTROL, "control.csv")
    fixed = gj.adjust(gj.read(path, control=control))
    assert [own["id"] for own in fixed.to_dict()["points"] if own["fixed"]] == ["A", "C"]
    weighted = gj.adjust(gj.read(path, control=control, sigmas={"control": "5 mm"}))
    assert not any(own["fixed"] for own in weighted.to_dict()["points"])
    assert [own["sigma"] for own in weighted.to_dict()["observations"] if own["group"] == "control"] == [0.005] * 6
    assert_is_true(fixed), assert_is_true(weighted)
    one = gj.adjust(gj.read(path, fix="A"))
    assert coordinates(one)["A"] == [500, 500, 0] and between(one, "B", "E") == pytest.approx(
        between(fixed, "B", "E"), abs=0.002
    )


@pytest.mark.long
def test_control_may_be_a_field_file_and_have_a_crs(file):
    def listed(name):
        east, north, height = np.add(POINTS[name], [499_000, 5_000_000, 0]).tolist()
        words = zip(("81..10", "82..10", "83..10"), map(write_gsi.mm, (east, north, height)), strict=True)
        return write_gsi.block(16, ("110001", name), *words)

    paths = {"control": file(listed("A"), "control.gsi"), "crs": "EPSG:32632"}
    result = gj.adjust(gj.read(file(set_ups()), **paths))
    assert coordinates(result)["A"] == [500_000, 5_002_000, 100]
    assert between(result, "A", "C")[0] == pytest.approx(math.hypot(46, 92) * 0.9996 * (1 - 100 / 6.38e6), abs=0.001)


@pytest.mark.parametrize("is_keyed_in", [True, False])
def test_an_azimuth_to_a_mark_that_is_never_located_orients_the_job(is_keyed_in, file, monkeypatch):
    value, plain = math.atan2(3000 - 83, 4000 - 21), gsi.read
    if is_keyed_in:  # GSI has no such record
        monkeypatch.setattr(gsi, "read", lambda book: plain(book) or book.azimuth("B", "M", value))
    table = [] if is_keyed_in else [file(f"type,from,to,value,sigma\nazimuth,B,M,{value} rad,5 cc\n", "azimuth.csv")]
    stations, points = set_ups(), POINTS | {"M": (4000, 6000, 300)}
    to_a = survey.shot("B", 1.634, "A", 1.3, 0.0, 1).horizontal - stations[1].shots[0].horizontal
    stations[1].shots.extend(
        replace(survey.shot("B", 0, "M", 0, to_a, face, points=points), slope=0) for face in (1, 2)
    )
    control = file("id,east,north,height,fixed\nA,1000,2000,100,yes\n", "control.csv")
    result = gj.adjust(gj.read(file(stations), control, *table))
    assert_is_true(result)
    assert "M" not in coordinates(result) and not result.to_dict()["counts"]["defect"]
    # The set's orientation is as good as the two pointings to the mark, and the azimuth.
    (orientation,) = (own for own in result.to_dict()["parameters"] if own["name"].endswith("at B"))
    assert orientation["sigma"] / result.sigma0 == pytest.approx(math.sqrt(50 + 25 * len(table)) * gj.CC, rel=1e-3)


def test_check_shots_raise_no_hint_and_can_be_joined(file):
    stations = set_ups()
    for number, name in ((1, "1087"), (3, "1088")):
        stations[number].shots[:] = [
            replace(own, target=name) if own.target == "Süd" else own for own in stations[number].shots
        ]
    path = file(stations)
    assert not [text for text in gj.adjust(gj.read(path)).warnings if "Hint" in text]
    joined = gj.read(path, same={"1087": "1088", 1088: "Süd"})
    assert rows_of(joined) == rows_of(gj.read(file(set_ups(), "plain.gsi")))


def test_a_set_up_or_a_damaged_line_is_switched_off(file):
    lines = write_gsi.total_station_16(set_ups()).splitlines()
    lines[4] = lines[4][:60]
    with pytest.raises(gj.InputError, match=r"line 5: .* is no GSI word .* --ignore job.gsi:5"):
        gj.read(path := file("\n".join(lines)))
    rows = rows_of(gj.read(path, ignore=["job.gsi:5", 18]))
    assert {line for *_, use, own in rows if not use for line in own} == set(range(19, 31))
    assert 5 not in {line for *_, own in rows for line in own}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ignore": 999}, "line 999: there is no observation"),
        ({"ignore": "x"}, "ignore takes lines"),
        ({"same": {"Z": "A"}}, "no file has the id Z"),
        ({"fix": "B"}, "B cannot be fixed"),
        ({"sigmas": {"direction": "3"}}, "needs a unit"),
        ({"sigmas": {"direction": "3 mm"}}, "not understood"),
        ({"sigmas": {"distance": 0}}, "must be positive"),
        ({"sigmas": {"angle": 1e-5}}, "there is no sigma 'angle'"),
        ({"sigmas": {"control": 0.01}}, "no point is control"),
        ({"refraction": "usual"}, "refraction is a coefficient"),
    ],
)
def test_a_wrong_option_is_refused(options, message, file):
    with pytest.raises(gj.InputError, match=message):
        gj.read(file(set_ups()), **options)


def test_levelling_has_sections_double_runs_and_turning_points(file):
    lines = survey.lines()
    work = work_of(gj.read(path := file(lines)))
    ends = [(own["from"], own["to"], own["set_ups"]) for own in work["sections"]]
    assert ends == [("A", "1@4", 1), ("1@4", "K", 0), ("1@4", "B", 2), ("B", "A", 3), ("B", "Süd", 2), ("Süd", "A", 3)]
    (run,) = work["double_runs"]
    assert run["difference"] == pytest.approx(sum(own.back.reading - own.fore.reading for own in lines[0] + lines[1]))
    assert work["sigma_kilometre"] == pytest.approx(abs(run["difference"]) / math.sqrt(2 * run["length"] / 1000))
    assert set(snapshot_of(gj.read(path, marks=2)).points.ids) == {"A", "B", "K", "Süd", "1@4", "2"}
    assert len(work_of(gj.read(path, marks=True))["sections"]) == 12
    assert [use for *_, use, _ in rows_of(gj.read(path, ignore=19))] == [True, True, True, False, True, True]
    lines[1][0] = replace(lines[1][0], back=replace(lines[1][0].back, reading=lines[1][0].back.reading + 0.01))
    assert "line 21: this run between A and B is 10.2 mm off" in " ".join(snapshot_of(gj.read(file(lines))).warnings)


def test_a_loop_through_nameless_turning_points_keeps_its_misclosure(file):
    loop = [
        replace(
            own,
            **{
                side: replace(sight, point="A" * (sight.point == "A"))
                for side, sight in vars(own).items()
                if side != "intermediate"
            },
            intermediate=[],
        )
        for own in survey.lines()[0] + survey.lines()[1]
    ]
    rises = [value for value, *_ in rows_of(gj.read(file([loop])))]
    assert len(rises) == 2 and sum(rises) == pytest.approx(sum(own.back.reading - own.fore.reading for own in loop))


def test_several_files_are_one_job_that_converts_saves_and_reports(file, tmp_path, capsys):
    stations = changed(set_ups(), 1, 6, zenith=0.001)
    second = next(writer for name, writer in vars(write_sdr).items() if name.startswith("total_station"))
    paths = file(stations[:2]), file(second(stations[2:]), "more.sdr"), file(survey.lines(), "level.gsi")
    words = [*map(str, paths), "--control", str(file(CONTROL, "control.csv")), "--sigma", "direction=3arcsec"]
    assert main(["convert", *words, "-o", str(tmp_path / "job.csv")]) == 0
    assert main(["fit", *words, "--json", str(tmp_path / "job.json")]) == 0
    report, result = capsys.readouterr().out, gj.load_result(tmp_path / "job.json")
    assert_is_true(result)
    for text in ("1 sight DISAGREE", "9.3 cc, as given", "15.0 cc, by default", "collimation", "Forward against back"):
        assert text in " ".join(report.split()) and text in " ".join(str(result).split())
    again = gj.adjust(gj.read(tmp_path / "job.csv"))
    assert again.sigma0 == pytest.approx(result.sigma0, rel=1e-9)
    np.testing.assert_allclose(
        [coordinates(again)[n] for n in POINTS], [coordinates(result)[n] for n in POINTS], atol=1e-8
    )


def test_every_real_file_can_be_written_as_tables(shared_data, tmp_path):
    paths = [path for name in ("m5", "nikon", "rw5", "sdr") for path in (shared_data / "field" / name).iterdir()]
    for path in (path for path in paths if path.suffix != ".txt"):
        assert gj.write(gj.read(path), tmp_path / "job.csv") == []  # it reads them back, and refuses any difference
