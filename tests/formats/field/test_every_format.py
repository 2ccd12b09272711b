"""What holds for every instrument format. Each takes part through its `write_NAME.py`."""

import functools
import importlib
import math
import re
from pathlib import Path

import numpy as np
import pytest

import geojax as gj
from geojax.formats.field.book import LONGEST_LINE
from geojax.network.snapshot import snapshot_of
from tests.formats.field import survey

WRITERS = {
    f"{file.stem.removeprefix('write_')}-{name}": writer
    for file in sorted(Path(__file__).parent.glob("write_*.py"))
    for name, writer in vars(importlib.import_module(f"tests.formats.field.{file.stem}")).items()
    if name.startswith(("total_station", "levelling"))
}
every_writer = pytest.mark.parametrize("name", WRITERS)


def text_of(name, data=None):
    return WRITERS[name](data or (survey.lines() if "-levelling" in name else survey.set_ups()))


def rows_of(path, data):
    path.write_bytes(data)
    snapshot = snapshot_of(gj.read(path))
    return snapshot.points.ids, snapshot.rows.value.tolist(), snapshot.rows.sigma.tolist(), snapshot.rows.line.tolist()


@functools.cache
def by_hand(is_levelling):
    """The survey's result from the textbook's means and sigmas, without a field book."""
    net = gj.Network()
    for number, line in enumerate(survey.lines() if is_levelling else ()):
        for own in line:
            for ahead in (own.fore, *own.intermediate):
                ids = (f"{end.point}/{number}" if end.point.isdigit() else end.point for end in (own.back, ahead))
                sigma = gj.MM * math.sqrt((own.back.distance + ahead.distance) / 1000)
                net.add(gj.height_difference, *ids, value=own.back.reading - ahead.reading, sigma=sigma)
    for number, station in enumerate(() if is_levelling else survey.set_ups()):
        for target in dict.fromkeys(shot.target for shot in station.shots):
            shots, ids = [shot for shot in station.shots if shot.target == target], (station.name, target)
            direction = np.angle(sum(np.exp(1j * shot.horizontal) * (3 - 2 * shot.face) for shot in shots))
            zenith = np.mean([min(shot.zenith, math.tau - shot.zenith) for shot in shots])
            slope = np.mean([shot.slope for shot in shots])
            heights = {"instrument_height": station.instrument_height, "target_height": shots[0].target_height}
            across, along = math.sqrt(2) * gj.MM / slope, math.sqrt(2) * gj.MM
            sigma = math.hypot(5 * gj.CC, across / math.sin(zenith))
            net.add(gj.direction, *ids, value=direction, sigma=sigma, orientation=f"set {number}", face=1)
            sigma = math.hypot(7.5 * gj.CC, across)
            net.add(gj.zenith_angle, *ids, value=zenith, sigma=sigma, refraction=0.13, **heights)
            net.add(gj.slope_distance, *ids, value=slope, sigma=math.hypot(2 * gj.MM + 2e-6 * slope, along), **heights)
    return gj.adjust(net)


@every_writer
def test_all_formats_give_one_result(name, tmp_path):
    (path := tmp_path / "job").write_text(text_of(name), "utf-8")
    result, expected = gj.adjust(gj.read(path)), by_hand("-levelling" in name)
    assert result.to_dict()["counts"]["dof"] == expected.to_dict()["counts"]["dof"]
    assert result.sigma0 == pytest.approx(expected.sigma0, rel=0.02)
    for point in set(survey.HEIGHTS if "-levelling" in name else survey.POINTS) - {"A"}:
        np.testing.assert_allclose(survey.between(result, "A", point), survey.between(expected, "A", point), atol=3e-5)
    content = result.to_dict()
    assert not any(point["fixed"] for point in content["points"])
    assert name.startswith("starnet") or not content["field_work"]["disagreements"]
    assert not [warning for warning in content["warnings"] if "Hint" in warning]


@every_writer
def test_line_ends_code_pages_and_an_end_of_file_byte_change_nothing(name, tmp_path):
    text, path = text_of(name), tmp_path / "job"
    expected = rows_of(path, text.encode())
    assert "Süd" in expected[0]
    variants = [text.replace("\n", end).encode() for end in ("\r\n", "\r")]
    variants += [text.encode(encoding) for encoding in ("cp1252", "cp1250", "utf-8-sig", "utf-16")]
    variants += [text.encode() + end for end in (b"\x1a", b"\x1a\r\n", b"\n\n")] + [text.rstrip().encode()]
    for data in variants:
        assert rows_of(path, data) == expected


@pytest.mark.parametrize("name", sorted(WRITERS.keys() - {"starnet-levelling"}))  # that has no staff readings
def test_a_value_beyond_the_limits_is_refused_with_its_line(name, tmp_path):
    if "-levelling" in name:
        data = survey.lines()
        data[1][1] = survey.replace(data[1][1], fore=survey.replace(data[1][1].fore, reading=1234.5))
    else:
        data = survey.changed(survey.set_ups(), 1, 2, target_height=1234.0)
    (path := tmp_path / "job").write_text(text_of(name, data), "utf-8")
    with pytest.raises(gj.InputError, match=r"job, line \d+: "):
        gj.read(path)


@every_writer
def test_an_endless_line_is_refused_or_harmless(name, tmp_path):
    text, path = text_of(name), tmp_path / "job"
    try:
        rows = rows_of(path, (text + "9" * 100 * LONGEST_LINE).encode())
    except gj.InputError as error:
        assert "job" in str(error) and len(str(error)) < 1000
    else:
        assert rows == rows_of(path, text.encode())


def mutated(data, random):
    lines, at = data.splitlines(keepends=True), int(random.integers(len(data)))
    one, other = random.integers(len(lines), size=2)
    match random.integers(7):
        case 0:
            return data[:at]
        case 1:
            return data[:at] + data[at + int(random.integers(1, 30)) :]
        case 2:
            return data[:at] + bytes([random.integers(256)]) + data[at + 1 :]
        case 3:
            del lines[one]
        case 4:
            lines.insert(one, lines[other])
        case 5:
            words = [b"", b"-", b"0", b"nan", b"1e99", b"9" * 400, b"-1", b"."]
            lines[one] = re.sub(rb"[\d.]{3,}", lambda found: [found[0], *words][random.integers(9)], lines[one])
        case 6:
            lines[one] = re.sub(
                rb"\d", lambda found: b"%d" % random.integers(10) if random.random() < 0.2 else found[0], lines[one]
            )
    return b"".join(lines)


@every_writer
@pytest.mark.parametrize("seeds", [range(10), pytest.param(range(10, 50), marks=pytest.mark.long)], ids=str)
def test_a_damaged_file_is_read_or_refused_by_name(name, seeds, tmp_path):
    data = text_of(name).encode()
    for seed in seeds:
        try:
            _, values, sigmas, _ = rows_of(tmp_path / "job", mutated(data, np.random.default_rng(seed)))
        except gj.InputError as error:
            assert "job" in str(error), seed
        else:
            assert np.isfinite([values, sigmas]).all(), seed
