"""Classical constructions in the plane, against the true coordinates of simulated surveys."""

import re

import numpy as np
import pytest

import geojax as gj

POINTS = np.array([[0, 0], [900, 100], [500, 1100], [-300, 600], [350, 420], [700, 650], [1300, 800]]) + [2.6e6, 1.2e6]


def both_ways(pairs):
    return np.vstack([pairs, np.array(pairs)[:, ::-1]])


def errors_at(made, points):
    return np.abs(made.start().coordinates - made.truth)[points, :2].max()


@pytest.mark.parametrize(
    ("sights", "sides", "new"),
    [
        pytest.param([(0, 1), (0, 4)], [(0, 4)], [4], id="polar point"),
        pytest.param([(0, 1), (0, 4), (1, 0), (1, 4)], [], [4], id="intersection"),
        pytest.param([(0, 1), (0, 4), (4, 0), (4, 2)], [], [4], id="side intersection"),
        pytest.param([], [(0, 4), (1, 4), (2, 4)], [4], id="arc section"),
        pytest.param([(4, 0), (4, 1), (4, 2)], [], [4], id="resection"),
        pytest.param([(4, 0), (4, 1)], [(4, 0), (4, 1)], [4], id="free station"),
        pytest.param([(4, 0), (4, 5), (5, 4), (5, 2)], [(0, 4), (4, 5), (5, 2)], [4, 5], id="unoriented traverse"),
        pytest.param([(4, 0), (4, 1), (4, 5), (5, 0), (5, 1), (5, 4)], [], [4, 5], id="Hansen"),
        pytest.param([(4, 0), (4, 3), (4, 5), (5, 1), (5, 2), (5, 4)], [], [4, 5], id="Marek"),
        pytest.param([], [(0, 4), (1, 4), (4, 5), (2, 5), (3, 5)], [4, 5], id="mirrors that decide each other"),
        pytest.param(
            [(4, 0), (4, 5), (5, 4), (5, 6), (6, 5), (6, 2), (6, 1)],
            [(0, 4), (4, 5), (5, 6)],
            [4, 5, 6],
            id="traverse that ends in two sights",
        ),
    ],
)
def test_construction(survey, sights, sides, new):
    made = survey(POINTS, fixed=range(4))
    if sights:
        made.directions(sights)
    if sides:
        made.distances(sides)
    assert errors_at(made, new) < 0.3
    assert not made.start().warnings


def test_resection_by_angles(survey):
    made = survey(POINTS[:5], fixed=range(4))
    angles = made.bearings([(4, 1), (4, 3)]) - made.bearings([(4, 0), (4, 2)])
    made.add(gj.angle, [(4, 1, 0), (4, 3, 2)], angles % (2 * np.pi), 1e-5).distances([(4, 0)])
    assert made.worst_error() < 0.1


def test_azimuths_and_gyro_azimuths(survey):
    made = survey(POINTS[:5], fixed=[0]).distances([(0, 1), (2, 1), (3, 2), (4, 3)])
    made.add(gj.azimuth, [(1, 0)], made.bearings([(1, 0)]), 1e-5)
    gyro = [(0, 1), (2, 1), (3, 2), (4, 3)]
    assert made.add(gj.gyro_azimuth, gyro, made.bearings(gyro) - 0.7, 1e-5).worst_error() < 0.1


def test_a_held_orientation_counts(survey):
    made = survey(POINTS[:2], fixed=[0]).distances([(0, 1)])
    made.add(gj.gyro_azimuth, [(0, 1)], made.bearings([(0, 1)]) - 0.7, 1e-5, orientation=0.7)
    assert made.worst_error() < 0.1


@pytest.mark.parametrize("rotation", [0.0, 2.0, np.pi])
def test_sessions_in_their_own_frames(survey, rotation):
    made = survey(POINTS, fixed=[0, 6])
    sessions = gj.GnssSessions(made.net, sigma=0.005)
    for number, members in enumerate([[0, 1, 2, 3], [2, 3, 4, 5], [4, 5, 6]]):
        turned = (POINTS[members] @ [1, 1j]) * np.exp(1j * rotation * (1 + number)) + 5000 * number
        sessions.add(str(number), list(map(str, members)), value=np.column_stack([turned.real, turned.imag]))
    assert made.worst_error() < 0.01


def test_a_session_with_only_shifts_needs_one_known_point(survey):
    made = survey(POINTS[:3], fixed=[0])
    gj.GnssSessions(made.net, sigma=0.005).add("A", ["0", "1", "2"], value=POINTS[:3] - 777, code="++00")
    assert made.worst_error() < 0.01


def test_mirror_solutions_are_both_named(survey):
    start = survey([[0, 0], [100, 0], [30, 40]], fixed=[0, 1]).distances([(0, 2), (1, 2)]).start()
    assert np.isnan(start.coordinates[2]).all()
    norths = sorted(map(float, re.findall(r"north (-?[\d.]+)", start.reasons[2])))
    assert norths == pytest.approx([-40, 40], abs=0.05)


def test_a_mirrored_figure_on_two_fixed_points_is_not_guessed(survey):
    pairs = np.transpose(np.triu_indices(7, 1))
    start = survey(POINTS, fixed=[0, 1]).distances(pairs).start()
    assert sorted(start.reasons) == [2, 3, 4, 5, 6]
    assert all("mirror" in reason for reason in start.reasons.values())


def test_an_unused_distance_decides_a_mirror(survey):
    made = survey(POINTS[:5], fixed=range(4)).distances([(0, 4), (1, 4)]).distances([(2, 4)], use=False)
    assert made.worst_error() < 0.1


def test_an_unused_blunder_does_not_win(survey):
    made = survey(POINTS[:5], fixed=range(4)).directions([(0, 1), (0, 4)]).distances([(0, 4)])
    assert made.distances([(0, 4)], error=100, use=False).worst_error() < 0.1


def test_stations_nearly_in_line_decide_by_their_sigmas(survey):
    made = survey([[0, 0], [1000, 0], [500, 0.2], [300, -400]], fixed=range(3))
    assert made.distances([(0, 3), (1, 3), (2, 3)]).worst_error() < 0.1


@pytest.mark.parametrize("seed", range(10))
def test_danger_circle(survey, seed):
    angles = np.random.default_rng(seed).uniform(0, 1.2, 4) + np.arange(4) * 1.5
    made = survey(800 * np.column_stack([np.cos(angles), np.sin(angles)]), fixed=range(3), seed=seed)
    assert "danger circle" in made.directions([(3, 0), (3, 1), (3, 2)]).start().reasons[3]


def test_each_weakness_has_its_reason(survey):
    made = survey(np.vstack([POINTS, POINTS[:2] + 99]), fixed=[0, 1])
    made.directions([(0, 1), (0, 3), (7, 1), (7, 8)]).distances([(0, 2), (4, 5), (5, 6), (7, 1), (7, 8)])
    reasons = made.start().reasons
    assert "only one distance (with 0)" in reasons[2]
    assert "only one direction (with 0)" in reasons[3]
    assert all("not connected" in reasons[point] for point in (4, 5, 6))
    assert "can turn about 1" in reasons[8]


def test_planned_observations_place_nothing(survey):
    made = survey(POINTS[:2], fixed=[0])
    made.net.add(gj.distance, "0", "1", sigma=0.01)
    assert "planned" in made.start().reasons[1]


@pytest.mark.parametrize(("sighted", "measured", "word"), [(1, 1, "rotation"), (0, 1, "mirror"), (1, 0, "scale")])
def test_no_coordinates_at_all(survey, sighted, measured, word):
    made, pairs = survey(POINTS), np.transpose(np.triu_indices(7, 1))
    if sighted:
        made.directions(both_ways(pairs))
    if measured:
        made.distances(pairs)
    start = made.as_datum(range(7)).start()
    found = np.hypot(*np.diff(start.coordinates[pairs, :2], axis=1)[:, 0].T)
    ratios = found / np.hypot(*made.offsets(pairs)[:, :2].T)
    assert ratios == pytest.approx(1 if measured else ratios[0], rel=1e-3)
    assert len(start.warnings) == 1 and word in start.warnings[0]


def test_given_coordinates_are_kept(survey):
    made = survey(POINTS[:4], fixed=[0, 1]).directions([(0, 1), (0, 2), (0, 3)]).distances([(0, 2), (0, 3)])
    made.net.add_point("2", 5.0, 6.0)
    assert made.start().coordinates[2, :2].tolist() == [5, 6]


@pytest.mark.parametrize("factor", [1e-3, 1, 30])
@pytest.mark.parametrize(("aside", "is_kept"), [(0.001, False), (0.5, True)])
def test_what_is_left_out_does_not_hang_on_the_sigmas(aside, is_kept, factor):
    """F is on rays that cross at 170 cc, and S is resected from so many metres beside the danger circle."""
    at = {"A": 300j, "B": 300 + 0j, "C": -300j, "S": -300 - aside + 0j, "F": 2400 - 2100j + 7.0}
    net, sigma = gj.Network(), 5 * gj.CC * factor
    for point in "ABC":
        net.add_point(point, at[point].imag, at[point].real, fixed=True)
    for station, targets in (("A", "CF"), ("B", "CF"), ("S", "ABC")):
        bearings = np.angle([at[target] - at[station] for target in targets]) % (2 * np.pi)
        net.add(gj.direction, station, list(targets), value=bearings, sigma=sigma)
    result = gj.adjust(net)
    assert ("S" in result.points.index) == is_kept
    for point in "F" + "S" * is_kept:
        assert complex(*result.points.loc[point, ["north", "east"]]) == pytest.approx(at[point], abs=0.01)
    assert factor < 1 or any(" a priori)" in told and "F (±" in told for told in result.warnings)
