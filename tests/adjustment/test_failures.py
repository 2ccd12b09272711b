"""What has troubled users of other programs, through the command and on tables as a surveyor types them."""

import numpy as np
import pytest

from tests.fieldbooks import IDS, ORIGIN, FieldBook

OUTSIDE = ORIGIN + [700, 300]
with_and_without_starts = pytest.mark.parametrize("start", [True, False])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_rest_is_adjusted(book, outcome, left_out):
    assert (outcome.code, outcome.left_out) == (0, left_out)
    assert book.error(outcome) < 0.01 and not outcome.hints


@with_and_without_starts
@pytest.mark.parametrize("kind", ["distance", "direction"])
def test_a_point_held_by_one_observation(kind, start, capsys):
    book = FieldBook()
    book.declare("X", OUTSIDE, start=start)
    book.observe(kind, "D14", "X")
    outcome = book.fit(capsys)
    assert_rest_is_adjusted(book, outcome, ["X"])
    for words in ("Point X", f"one {kind}", "Add ", book.line(book.rows[-1])):
        assert words in outcome.told
    assert book.fit(capsys, "--strict").code == 3


@with_and_without_starts
@pytest.mark.parametrize("is_on_a_string", [False, True])
def test_a_part_that_is_not_connected(is_on_a_string, start, capsys):
    book = FieldBook()
    for name, offset in zip("XYZ", ([0, 0], [100, 0], [0, 130]), strict=True):
        book.declare(name, OUTSIDE + offset, start=start)
    for name in "XYZ":
        book.observe("direction", name, *"XYZ")
        book.observe("distance", name, *"XYZ")
    if is_on_a_string:
        book.observe("distance", "A11", "X")
    outcome = book.fit(capsys)
    assert_rest_is_adjusted(book, outcome, ["X", "Y", "Z"])
    assert "Points X, Y, Z" in outcome.told and ("not connected" in outcome.told) != is_on_a_string


@with_and_without_starts
@pytest.mark.parametrize("seed", range(3))
def test_a_resection_on_the_danger_circle(seed, start, capsys):
    book = FieldBook(seed)
    known = np.array([book.truth[name] for name in IDS[:3]]) - ORIGIN
    centre = np.linalg.solve(2 * (known[1:] - known[0]), (known[1:] ** 2).sum(axis=1) - known[0] @ known[0])
    book.declare("X", ORIGIN + 2 * centre - known[1], start=start)
    book.observe("direction", "X", *IDS[:3])
    outcome = book.fit(capsys)
    assert_rest_is_adjusted(book, outcome, ["X"])
    assert "danger circle" in outcome.told and "dd a distance" in outcome.told
    book.observe("direction", "X", "E15")
    assert book.error(book.fit(capsys), ["X"]) < 0.5


@with_and_without_starts
@pytest.mark.parametrize(
    ("kinds", "free"),
    [
        (("direction", "distance"), "rotation is"),
        (("direction",), "rotation and scale are"),
        (("azimuth",), "scale is"),
    ],
)
def test_too_little_datum_says_what_is_free(kinds, free, start, capsys):
    outcome = FieldBook(kinds=kinds, fixed=1, starts=start).fit(capsys)
    assert outcome.code == 3 and f"its {free} free" in outcome.told and "Fix more" in outcome.told
    assert "B12, C13" in outcome.told and "local frame" not in outcome.told


def test_no_coordinates_at_all_give_a_local_frame(capsys):
    book = FieldBook(fixed=0, starts=False)
    outcome = book.fit(capsys)
    assert outcome.code == 0 and "local frame" in outcome.told
    for point in book.points:
        point["datum"] = "yes"
    outcome = book.fit(capsys)
    assert outcome.code == 0 and "local frame" in outcome.told


def test_two_distances_have_two_solutions(capsys):
    book = FieldBook()
    book.declare("X", OUTSIDE, start=False)
    book.observe("distance", "X", "A11", "D14")
    outcome = book.fit(capsys)
    assert_rest_is_adjusted(book, outcome, ["X"])
    assert "two mirror solutions" in outcome.told and "east 2600699.99" in outcome.told
    book.point("X").update(east=OUTSIDE[0] + 80, north=OUTSIDE[1] - 60)
    assert book.error(book.fit(capsys), ["X"]) < 0.02


@pytest.mark.parametrize("case", ["fixed", "adjusted", "starting values"])
def test_coincident_points(case, capsys):
    book = FieldBook()
    if case == "starting values":
        book.point("D14").update(book.point("E15") | {"id": "D14"})
        outcome = book.fit(capsys)
        assert book.error(outcome) < 0.01 and "coincide: D14" in outcome.told
        return
    book.declare("X", book.truth["A11"], fixed=case == "fixed", start=False)
    book.observe("distance", "X", *IDS[1:4])
    book.observe("direction", "A11", "X")
    outcome = book.fit(capsys)
    assert outcome.code == (2 if case == "fixed" else 0)
    assert "coincide" in outcome.told and "A11 to X" in outcome.told and book.line(book.rows[-1]) in outcome.told


def test_one_id_twice(capsys):
    book = FieldBook()
    book.points.append(dict(book.point("A11")))
    assert book.fit(capsys).code == 0
    book.points[-1]["east"] += 0.002
    outcome = book.fit(capsys)
    assert outcome.code == 2
    assert all(words in outcome.told for words in ("A11 is given twice", "line 2", "line 8", "remove one"))


@with_and_without_starts
def test_directions_on_both_sides_of_zero(start, capsys):
    book = FieldBook(starts=start)
    for station in IDS:
        own = [row for row in book.of_type("direction") if row["from"] == station]
        zero = own[0]["value"] + 0.0002
        for row in own:
            row["value"] = round((row["value"] - zero) % 400, 5)
        book.rows.append(own[0] | {"value": 0.0002})
    outcome = book.fit(capsys)
    assert book.error(outcome) < 0.01 and outcome.result["sigma0"] < 1.3 and not outcome.told


@with_and_without_starts
def test_both_faces_in_one_set(start, capsys):
    book = FieldBook(starts=start)
    book.rows += [row | {"value": (row["value"] + 200.0004) % 400} for row in book.of_type("direction")]
    outcome = book.fit(capsys)
    assert book.error(outcome) < 0.01 and outcome.result["sigma0"] < 1.5
    assert "taken as 2 for direction A11 to B12 (observations.csv, line 47)" in outcome.told


@pytest.mark.parametrize("seed", range(3))
def test_free_stations_only(seed, capsys):
    book = FieldBook(seed, kinds=(), fixed=0, starts=False)
    for name in ("A11", "D14"):
        book.point(name).update(east=book.truth[name][0], north=book.truth[name][1], fixed="yes")
    # No station sees both fixed points.
    for station, targets in {"S1": [0, 1, 5], "S2": [1, 2, 4, 5], "S3": [2, 3, 4]}.items():
        book.truth[station] = ORIGIN + book.random.uniform(-150, 150, 2)
        for kind in ("direction", "distance"):
            book.observe(kind, station, *[IDS[target] for target in targets])
    outcome = book.fit(capsys)
    assert book.error(outcome, book.truth) < 0.03 and not outcome.told


@pytest.mark.parametrize("start", ["far off", "none"])
@pytest.mark.parametrize(("kind", "blunder"), [("direction", 100.0), ("distance", 1000.0), ("distance", 0.0)])
def test_biber_ends_right_from_any_start(kind, blunder, start, capsys):
    book = FieldBook(seed=1, fixed=2, starts=start != "none")
    for point in book.points[2:] if start == "far off" else ():
        point["east"], point["north"] = book.truth[point["id"]] + book.random.normal(0, 400, 2)
    row = book.row(kind, "A11", "C13")
    row["value"] += blunder
    outcome = book.fit(capsys, "--estimator", "biber")
    flagged = [f"{found['file']}, line {found['line']}" for found in outcome.result["observations"] if found["flagged"]]
    assert flagged == ([book.line(row)] if blunder else [])
    assert book.error(outcome) < 0.02 and not outcome.hints


def test_an_iteration_that_does_not_settle_blames_its_cause(capsys):
    book = FieldBook()
    row = book.row("distance", "A11", "D14")
    row["value"] = 500_000.0
    outcome = book.fit(capsys, "--max-iterations", "15")
    assert outcome.code == 3 and "does not converge" in outcome.told and "--estimator biber" in outcome.told
    first = outcome.told.splitlines()[1]
    assert book.line(row) in first and first.count("line") == 1


def test_too_few_iterations_blame_no_observation(capsys):
    outcome = FieldBook().fit(capsys, "--max-iterations", "1")
    assert outcome.code == 3 and "allow more iterations" in outcome.told and not outcome.hints


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("jnp.sqrt(jnp.linalg.norm(b - a) - 500.0)", "returns NaN"),
        ("b - a", "shape (2,)"),
        ("math.hypot(*(b - a))", "cannot be traced"),
        ("None", "function mine"),
    ],
)
def test_a_users_faulty_function(body, cause, tmp_path, capsys):
    header = "import math\nimport jax.numpy as jnp\nimport geojax as gj\n@gj.observation(gj.LENGTH)\n"
    (tmp_path / "mine.py").write_text(f"{header}def mine(a: gj.Plane, b: gj.Plane):\n    return {body}\n")
    book = FieldBook()
    book.rows.append({"type": "mine", "from": "A11", "to": "F16", "value": 1.0, "sigma": 0.1})
    outcome = book.fit(capsys, "--models", "mine.py")
    assert outcome.code == 2 and cause in outcome.told
    assert f"{book.line(book.rows[-1])}: mine A11 to F16: the function mine" in outcome.told
