"""A slip gets its hint, whether the adjustment ends or fails, and nothing else does."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, strategies as st

import geojax as gj
from benchmarks.grid import simulated_grid
from geojax.diagnosis import advice, sigmas
from geojax.diagnosis.ids import are_similar
from geojax.network.snapshot import snapshot_of
from tests import slips
from tests.fieldbooks import IDS, FieldBook
from tests.surveys import network, scattered, sights


@pytest.fixture
def only_hint(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(book, *flags, code=0):
        outcome = book.fit(capsys, "--max-iterations", "12" if code else "40", *flags)
        assert outcome.code == code and len(outcome.hints) == 1, outcome.told
        return outcome.hints[0]

    return run


def swap(point):
    point["east"], point["north"] = point["north"], point["east"]


def packed(gon):
    degrees, seconds = divmod(round(gon * 3240), 3600)
    return f"{degrees}.{seconds // 60:02}{seconds % 60:02}"


@pytest.mark.parametrize(
    ("kind", "change", "words"),
    [
        ("direction", lambda row: {"unit": "deg"}, "are in gon, but were read as degrees"),
        ("direction", lambda row: {"value": row["value"] * 0.9}, "are in degrees, but were read as gon"),
        ("direction", lambda row: {"value": packed(row["value"]), "unit": "deg"}, "packed degrees"),
        ("distance", lambda row: {"value": row["value"] / 0.3048}, "in feet"),
        ("distance", lambda row: {"sigma": "3"}, "in mm were probably taken for metres"),
        ("distance", lambda row: {"sigma": "0.003 mm"}, "in metres were probably taken for mm"),
        ("direction", lambda row: {"sigma": "5"}, "10,000 times too large"),
        ("direction", lambda row: {"sigma": "0.0005 cc"}, "times too small"),
    ],
)
def test_a_wrong_unit(kind, change, words, only_hint):
    book = FieldBook()
    for row in book.of_type(kind):
        row.update(change(row))
    hint = only_hint(book)
    assert words in hint and book.line(book.of_type(kind)[0]) in hint


def test_gross_errors_among_fine_sigmas_are_no_wrong_unit():
    random, net = np.random.default_rng(0), gj.Network()
    net.add_point("A", height=0.0, fixed=True)
    values = random.normal(1.0, 2e-6, 60)
    values[:2] += [0.003, -0.004]
    net.add(gj.height_difference, "A", "B", value=values, sigma=2e-6)
    result = gj.adjust(net, gj.Biber())
    assert np.flatnonzero(result.observations["flagged"]).tolist() == [0, 1] and not result.warnings


def test_a_wrong_unit_beside_a_blunder_and_under_biber(only_hint):
    book = FieldBook(fixed=2, starts=False)
    for row in book.of_type("direction"):
        row["unit"] = "deg"
    book.row("distance", "C13", "F16")["value"] += 100
    assert "are in gon" in only_hint(book, "--estimator", "biber")


def test_gon_gives_itself_away_where_nothing_is_checked(only_hint):
    book = FieldBook(kinds=(), fixed=2, starts=False)
    book.orientations["A11"] = 150.0
    book.observe("direction", "A11", *IDS)
    book.observe("distance", "A11", *IDS[2:])
    for row in book.of_type("direction"):
        row["unit"] = "deg"
    assert "between 360° and 400°" in only_hint(book)


@pytest.mark.parametrize("fixed", [0, 2, 3])
def test_all_points_swapped(fixed, only_hint):
    book = FieldBook(fixed=fixed)
    for point in book.points:
        swap(point)
    hint = only_hint(book)
    assert "east and north of all points are swapped" in hint and "counter-clockwise" in hint


@pytest.mark.parametrize(("fixed", "point", "code"), [(3, 1, 3), (2, 1, 3), (3, 4, 0), (0, 4, 3)])
def test_one_point_swapped(fixed, point, code, only_hint):
    book = FieldBook(fixed=fixed)
    swap(book.points[point])
    hint = only_hint(book, code=code)
    assert f"{IDS[point]} (points.csv, line {point + 2}) are" in hint and hint.count("swapped") == 1


@pytest.mark.parametrize(
    ("kinds", "column", "typed"),
    [
        (["distance"], "to", "E51"),
        (["direction"], "to", "e15"),
        (["direction"], "from", "Dl4"),
        (["direction", "distance"], "to", "E155"),
        (["distance"], "to", "F16"),
    ],
)
def test_a_mistyped_id(kinds, column, typed, only_hint):
    book = FieldBook()
    for row in [book.row(kind, "D14", "E15") for kind in kinds]:
        meant, row[column] = row[column], typed
    hint = only_hint(book)
    assert f"'{typed}' is probably a typing slip for '{meant}'" in hint and book.line(row) in hint


@pytest.mark.parametrize(("fixed", "code"), [(2, 3), (3, 0)])
def test_a_mistyped_fixed_point(fixed, code, only_hint):
    book = FieldBook(fixed=fixed)
    book.point("B12")["id"] = "B21"
    assert "'B12' is probably a typing slip for 'B21'" in only_hint(book, code=code)


@pytest.mark.parametrize("start", [True, False])
def test_targets_read_in_the_other_face_only(start, only_hint, capsys):
    book = FieldBook(starts=start)
    turned = book.of_type("direction")[1:5:2]
    for row in turned:
        row["value"] = (row["value"] + 200) % 400
    hint = only_hint(book)
    assert "face 2" in hint and all(book.line(row) in hint for row in turned)
    for row in turned:
        row["face"] = 2
    assert book.error(book.fit(capsys)) < 0.01


def test_a_decimal_point_that_ruins_the_iteration(only_hint):
    book = FieldBook()
    row = book.row("distance", "A11", "D14")
    row["value"] *= 1000
    hint = only_hint(book, code=3)
    assert "decimal point" in hint and book.line(row) in hint


def test_a_levelled_line_the_wrong_way_round():
    truth = scattered(6) / 20
    rows = sights(truth, ["height_difference"])
    rows[7][3] *= -1
    (hint,) = slips.hints_of(snapshot_of(network(truth, rows, fixed=(0,))))
    assert "(row 7)" in hint and "wrong sign" in hint


def test_a_mistyped_id_that_its_one_height_difference_determines():
    truth = scattered(6) / 20
    spoilt, words = slips.mistyped(snapshot_of(network(truth, sights(truth, ["height_difference"]), fixed=(0,))))
    (hint,) = slips.hints_of(spoilt)
    assert f"{words} is probably a typing slip for 'P4'" in hint


@pytest.mark.parametrize(
    ("change", "words"),
    [(lambda value: value / gj.GON, "Multiply them by GON"), (lambda value: np.pi / 2 - value, "from the horizon")],
)
def test_slips_with_zenith_angles(change, words):
    truth = scattered(5)
    rows = sights(truth, ["direction", "slope_distance"])
    rows += [[*row[:3], change(row[3]), row[4]] for row in sights(truth, ["zenith_angle"])]
    (hint,) = slips.hints_of(snapshot_of(network(truth, rows)))
    assert words in hint and "zenith_angle" in hint


@pytest.mark.long
@pytest.mark.parametrize("slip", [slips.all_swapped, slips.mm_as_metres, slips.mistyped, slips.other_face])
def test_a_large_network_is_tried_in_part(slip):
    spoilt, words = slip(snapshot_of(simulated_grid(10).network()))
    assert spoilt.row_count > advice.TRIAL_ROWS
    assert any(words in hint for hint in slips.hints_of(spoilt))


@pytest.fixture(scope="module")
def copies():
    found = {kind.name: object.__new__(type(kind)) for kind in (gj.direction, gj.distance)}
    for name, kind in found.items():
        vars(kind).update(vars(getattr(gj, name)), name=f"own_{name[::-1]}")
    return found


@pytest.mark.parametrize("slip", [slips.gon_as_degrees, slips.all_swapped, slips.mm_as_metres, slips.other_face])
def test_renamed_copies_of_the_types_get_the_same_hints(slip, copies):
    truth = scattered(6)[:, :2]
    spoilt, words = slip(snapshot_of(network(truth, sights(truth), fixed=(0, 1, 2))))
    batches = tuple(dataclasses.replace(batch, kind=copies[batch.kind.name]) for batch in spoilt.batches)
    original, renamed = (
        "\n".join(slips.hints_of(one)) for one in (spoilt, dataclasses.replace(spoilt, batches=batches))
    )
    assert words in renamed
    for name, kind in copies.items():
        assert f"{name} P" not in renamed
        renamed = renamed.replace(kind.name, name)
    assert renamed == original


@pytest.mark.parametrize("seed", range(5))
def test_an_ordinary_blunder_gets_no_hint(seed):
    rng, truth = np.random.default_rng(seed), scattered(3 + seed % 3, seed)[:, :2]
    rows = sights(truth, seed=seed)
    row = rows[rng.integers(len(rows))]
    row[3] += row[4] * 10 ** rng.uniform(2, 4.5)
    assert not slips.hints_of(snapshot_of(network(truth, rows)))


def test_neither_do_loose_ends_rough_sigmas_or_a_point_measured_twice(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    book = FieldBook()
    book.truth |= {"E16": book.truth["E15"] + [3, 4], "E15a": book.truth["E15"]}
    book.observe("distance", "A11", "E16", "E15a")
    book.observe("direction", "A11", "E15a")
    book.rows += [row | {"value": row["value"] + book.random.normal(), "sigma": "1"} for row in book.rows[30:40]]
    outcome = book.fit(capsys)
    assert outcome.left_out == ["E16"] and not outcome.hints


@pytest.mark.parametrize("estimator", [None, gj.Biber()])
def test_nothing_is_tried_on_a_healthy_network(estimator, monkeypatch):
    tried = []
    for module in (advice, sigmas):
        monkeypatch.setattr(module, "neighbourhood", lambda *arguments: tried.append(arguments))
    assert not gj.adjust(simulated_grid(6).network(), estimator).warnings and not tried


@given(st.text("ABab012 -", min_size=3, max_size=8), st.data())
def test_one_slip_of_the_keys_leaves_an_id_similar(name, data):
    at = data.draw(st.integers(0, len(name) - 2))
    head, tail = name[:at], name[at + 2 :]
    for typed in (head + name[at + 1 :], head + "x" + name[at:], head + "x" + name[at + 1 :], name.swapcase()):
        assert are_similar(name, typed) and are_similar(typed, name)
    assert are_similar(name, head + name[at + 1] + name[at] + tail)
    assert not are_similar(name, head + "xy" + tail)


@pytest.mark.parametrize("name", ["E15a", "E15.1", "E15_ck"])
def test_a_check_shot_is_no_slip(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    book = FieldBook()
    for kind in ("direction", "distance"):
        book.row(kind, "D14", "E15")["to"] = name
    assert not book.fit(capsys).hints
