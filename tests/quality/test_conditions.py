import numpy as np
import pytest
from hypothesis import given, strategies as st

import geojax as gj
from tests import surveys
from tests.linear_models import levelling, triangles


def conditions_of(net, estimator=None):
    return gj.adjust(net, estimator, nmax=False).to_dict()["conditions"]


def matrix_of(conditions, count):
    matrix = np.zeros((len(conditions), count))
    for number, condition in enumerate(conditions):
        matrix[number, condition["rows"]] = condition["coefficients"]
    return matrix


@pytest.mark.parametrize("estimator", [None, gj.Biber()])
def test_triangles_of_angles(estimator):
    found = conditions_of(triangles(3, 25), estimator)
    assert [(entry["kind"], entry["points"]) for entry in found][0] == ("triangle", ["A0", "B0", "C0"])
    assert sorted(entry["misclosure"] / gj.CC for entry in found) == pytest.approx([-5, 5, 35], abs=1e-4)
    assert [entry["sigma"] / gj.CC for entry in found] == pytest.approx([5 * 3**0.5] * 3)
    assert [entry["passed"] for entry in found] == [False, True, True]


def test_triangles_of_directions_are_sums_of_inner_angles():
    truth = surveys.scattered(5)
    rows = surveys.sights(truth, ["direction"])
    reading = {(f"P{station}", f"P{target}"): value for _, station, target, value, _ in rows}
    found = conditions_of(surveys.network(truth, rows))
    assert len({frozenset(entry["points"]) for entry in found}) == len(found) == 10
    for entry in found:
        a, b, c = entry["points"]
        inner = [
            (reading[at, to] - reading[at, back]) % (2 * np.pi) for at, back, to in ((a, b, c), (b, c, a), (c, a, b))
        ]
        assert entry["misclosure"] == pytest.approx(sum(inner) - np.pi, abs=1e-11)
        assert entry["sigma"] == pytest.approx(5 * gj.CC * 6**0.5)


def test_directions_of_two_sets_make_no_angle():
    truth = surveys.scattered(3)
    rows = surveys.sights(truth)
    net = surveys.network(truth, rows[1:])
    net.add(gj.direction, "P0", "P1", value=1.0, sigma=5 * gj.CC, orientation="another set")
    assert {entry["kind"] for entry in conditions_of(net)} == {"general"}


@given(st.integers(0, 1000), st.integers(3, 25), st.sampled_from([0.0, 0.6]))
def test_loops_of_a_users_type_are_a_full_set(seed, points, correlation):
    model = levelling(points, 30, correlation=correlation, seed=seed)
    found = conditions_of(model.network())
    matrix = matrix_of(found, 30)
    assert np.linalg.matrix_rank(matrix) == len(found) == 31 - points
    assert not (matrix @ model.design).any()
    assert [entry["misclosure"] for entry in found] == pytest.approx(matrix @ model.values, abs=1e-12)
    assert [entry["sigma"] ** 2 for entry in found] == pytest.approx(np.diag(matrix @ model.covariance() @ matrix.T))
    for entry in found:
        walked = [model.ends[row][:: int(sign)] for row, sign in zip(entry["rows"], entry["coefficients"], strict=True)]
        assert [str(start) for start, _ in walked] == entry["points"]


def test_the_loops_of_a_grid_with_a_hole_are_its_meshes():
    net, cells = gj.Network(), [(x, y) for x in range(7) for y in range(7) if (x, y) != (3, 3)]
    net.add_point([f"{x}{y}" for x, y in cells], height=0.0)
    lines = [(f"{x}{y}", "{}{}".format(*to)) for x, y in cells for to in ((x + 1, y), (x, y + 1)) if to in cells]
    net.add(gj.height_difference, *map(list, zip(*lines, strict=True)), value=np.zeros(len(lines)), sigma=gj.MM)
    assert sorted(len(entry["points"]) for entry in conditions_of(net)) == [4] * 32 + [8]


def test_a_line_between_benchmarks():
    net = gj.Network()
    net.add_point(["A", "B"], height=[10.0, 13.0], fixed=True)
    net.add(gj.height_difference, ["A", "2", "2", "2"], ["1", "1", "B", "spur"], value=[1, -1.004, 1, 7], sigma=gj.MM)
    (line,) = conditions_of(net)
    assert (line["kind"], line["points"]) == ("line", ["A", "1", "2", "B"])
    assert line["misclosure"] == pytest.approx(0.004)
    assert "A, 1, 2, B" in str(gj.adjust(net))


def test_other_conditions_follow_from_the_design_matrix():
    truth = surveys.scattered(4)
    exact, noisy = (surveys.sights(truth, ["distance"], noise=noise) for noise in (0, 1))
    result = gj.adjust(surveys.network(truth, noisy, fixed=()))
    (condition,) = result.to_dict()["conditions"]
    errors = np.array([row[3] - true[3] for row, true in zip(noisy, exact, strict=True)])
    assert condition["kind"] == "general" and len(condition["rows"]) == 6
    assert condition["misclosure"] == pytest.approx((matrix_of([condition], 6) @ errors)[0], rel=1e-3)
    assert abs(condition["statistic"]) == pytest.approx(result.sigma0)


def test_each_distance_among_directions_gets_a_condition_in_its_triangle():
    truth = surveys.scattered(7)
    exact, noisy = (surveys.sights(truth, noise=noise) for noise in (0, 1))
    errors = np.array([row[3] - true[3] for row, true in zip(noisy, exact, strict=True)])
    general = [entry for entry in conditions_of(surveys.network(truth, noisy, fixed=())) if entry["kind"] == "general"]
    matrix = matrix_of(general, len(errors))
    assert matrix[:, 42:].any(axis=0).all() and {len(entry["points"]) for entry in general} == {3}
    assert [entry["misclosure"] for entry in general] == pytest.approx(matrix @ errors, abs=2e-6)
