import csv
import dataclasses
import io
from pathlib import Path
from typing import Annotated

import numpy as np
import openpyxl
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import geojax as gj
from geojax.formats.tables.exporting import csv_text
from geojax.formats.tables.writer import first_difference, proven_tables
from geojax.network.snapshot import snapshot_of

STORED = Path(__file__).with_name("version1.csv")
EXAMPLES = Path(__file__).parents[3] / "examples"
SUFFIXES = [".csv", ".tsv", ".xlsx"]
AWKWARD_IDS = [
    "=A1",
    "+1",
    "-x",
    "@a",
    "#7",
    "//",
    "'",
    "'1",
    "'t Hoff",
    '="1"',
    "01",
    "1.10",
    "a,b",
    'a"b',
    "Ž 1",
    "#N/A",
]


def round_trip(before, path):
    path.write_bytes(proven_tables(before, path.suffix))
    after = snapshot_of(gj.read(path))
    assert first_difference(before, after) is None
    assert after.points.ids == before.points.ids
    np.testing.assert_array_equal(after.points.coordinates, before.points.coordinates)
    assert_allclose(after.rows.value, before.rows.value, rtol=2e-15)
    assert list(filter(None, after.parameters.names)) == list(filter(None, before.parameters.names))
    return after


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_table_comes_back(tmp_path, suffix):
    before = snapshot_of(gj.read(STORED))
    after = round_trip(before, tmp_path / f"out{suffix}")
    assert after.conventions.title == "Every table"
    for column in ("unit", "label"):
        np.testing.assert_equal(*(np.array(net.texts)[getattr(net.rows, column)] for net in (before, after)))


@pytest.mark.parametrize("suffix", SUFFIXES)
@given(seed=st.integers(0, 2**32))
def test_random_networks_keep_every_digit(tmp_path, suffix, seed):
    @gj.observation("count", components=("a", "b"))
    def odd(point: gj.Plane, bias: gj.Parameter, turn: Annotated[gj.Parameter, gj.ANGLE], matrix, set: float = 1.0):
        return matrix @ point

    chance, net = np.random.default_rng(seed), gj.Network("1,5\n=title")
    for name in AWKWARD_IDS:
        net.add_point(name, *chance.normal(size=3) * 1e6, fixed=chance.random() < 0.3, datum=chance.random() < 0.3)
    for _ in range(8):
        ids, value, sigma = chance.permutation(AWKWARD_IDS).tolist(), chance.random(), chance.random() * 1e-3
        name = [None, "1", "=x", "2 m", "#", -1.0, 2.0, value][chance.integers(8)]
        common = {"sigma": sigma, "use": chance.random() < 0.8, "group": [None, ids[3]][chance.integers(2)]}
        net.add(gj.direction, *ids[:2], value=value, orientation=name, correction=-value, **common)
        net.add(gj.distance, *ids[:2], sigma=gj.Sigma(sigma, value * 1e-6, sigma))
        bias = name if not isinstance(name, str) else name + "0"
        net.add(
            odd, ids[0], value=chance.normal(size=2), bias=bias, matrix=chance.normal(size=(2, 2)), set=value, **common
        )
    root = chance.normal(size=(3, 3))
    net.correlate([8, 2, 4], root @ root.T + np.eye(3))
    round_trip(snapshot_of(net), tmp_path / f"out{suffix}")


def test_no_cell_is_a_formula(tmp_path):
    net = gj.Network()
    net.add_point(AWKWARD_IDS, height=-1.5)
    for suffix in (".csv", ".xlsx"):
        round_trip(snapshot_of(net), tmp_path / f"out{suffix}")
    rows = csv.reader(io.StringIO((tmp_path / "out.csv").read_text(encoding="utf-8-sig")))
    assert {cell for row in rows for cell in row if cell.startswith(tuple("=+-@"))} == {"-1.5"}
    assert {cell.data_type for row in openpyxl.load_workbook(tmp_path / "out.xlsx")["points"] for cell in row} == {
        "s",
        "n",
    }


def test_csv_text():
    columns = {
        "id": ["=1", " @a\x1b"],
        "v": np.array([-0.1 - 0.2, np.nan]),
        "ok": np.array([True, False]),
        "n": [None, 2],
    }
    assert csv_text(columns) == "id,v,ok,n\n'=1,-0.30000000000000004,yes,\n' @a\ufffd,,no,2\n"


def test_what_cannot_be_held_is_named_and_nothing_is_written(tmp_path):
    net = gj.Network()
    net.add_point("A ", height=1)
    with pytest.raises(gj.InputError, match="cannot hold the id 'A '"):
        gj.write(net, tmp_path / "out.csv")
    stored = snapshot_of(gj.read(STORED))
    with pytest.raises(gj.InputError, match="cannot hold .* of direction A to B"):
        proven_tables(stored.with_rows(sign=np.r_[1, stored.rows.sign[1:]]), ".csv")
    with pytest.raises(gj.InputError, match=".csv, .tsv or .xlsx"):
        gj.write(net, tmp_path / "out.ods")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["value", "sigma", "proportional", "centring", "use", "sign", "group"])
def test_the_comparison_sees_a_change_in_any_column(name):
    stored = snapshot_of(gj.read(STORED))
    column = getattr(stored.rows, name).copy()
    column[3] = column[3] + 1e-11 if column.dtype == float else 0
    assert "distance A to B" in first_difference(stored, stored.with_rows(**{name: column}))
    assert first_difference(stored, dataclasses.replace(stored, correlations=())) == "the correlations"


def test_the_reference_networks_come_back(shared_data, tmp_path):
    files = sorted((shared_data / "gama" / "exact").glob("*.gkf"))
    assert files
    for number, file in enumerate(files):
        round_trip(snapshot_of(gj.read(file)), tmp_path / ("out.csv" if number % 10 else "out.xlsx"))


def test_carosio_s_point_900_before_and_after_a_round_trip(tmp_path):
    net = gj.read(*(EXAMPLES / f"point900-{table}.csv" for table in ("points", "observations")))
    gj.write(net, tmp_path / "out.xlsx")
    before, after = (gj.adjust(network).to_dict() for network in (net, gj.read(tmp_path / "out.xlsx")))
    assert (before["points"], before["sigma0"]) == (after["points"], after["sigma0"])
    assert_allclose(
        [after["points"][3][axis] for axis in ("east", "north")], [522300.0025, 181799.9976], atol=5e-5, rtol=0
    )
