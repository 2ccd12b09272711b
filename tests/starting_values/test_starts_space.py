"""Heights, three dimensions, and types that have no rule."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import geojax as gj
from geojax.observations.rules import Clue

POINTS = np.array(
    [[0, 0, 10], [900, 100, 250], [500, 1100, 40], [-300, 600, 400], [200, -500, 90], [350, 420, 150], [700, 650, 300]]
) + [2.6e6, 1.2e6, 0]


@gj.observation(gj.LENGTH)
def pseudorange(receiver: gj.Space, beacon: gj.Space, bias: gj.Parameter):
    return jnp.linalg.norm(beacon - receiver) + bias


@gj.observation(gj.RATIO, components=("x", "y"))
def camera_ray(camera: gj.Space, target: gj.Space):
    return (target - camera)[:2] / (target - camera)[2]


@gj.observation(gj.LENGTH)
def tape(one: gj.Plane, other: gj.Plane):
    return jnp.linalg.norm(other - one)


def ranges(made, pairs):
    return np.linalg.norm(np.nan_to_num(made.offsets(pairs)), axis=1)


def test_levelling_leaves_a_blunder_where_it_is(survey):
    made, pairs = survey(POINTS, fixed=[0]), np.transpose(np.triu_indices(7, 1))
    heights = made.levelling(pairs, error=1000.0 * (np.arange(len(pairs)) == 0)).start().coordinates[:, 2]
    assert heights == pytest.approx(POINTS[:, 2], abs=0.1)


def test_levelling_without_heights_starts_from_zero(survey):
    made = survey(POINTS[:5]).levelling([(0, 1), (1, 2), (3, 4)])
    assert not made.start().warnings  # with no datum, the adjustment keeps no local frame
    start = made.as_datum([0]).start()
    assert start.coordinates[:3, 2] == pytest.approx(POINTS[:3, 2] - 250, abs=0.01)
    assert "0 at 1" in start.warnings[0]
    assert "not connected" in start.reasons[3]


@pytest.mark.parametrize(
    "observe",
    [
        pytest.param(lambda made: made.slopes([(0, 2)], 1.3).zeniths([(0, 2)], 1.3), id="tacheometry"),
        pytest.param(lambda made: made.slopes([(0, 2)], -0.4).zeniths([(2, 0)], 2.5), id="other way and heights"),
        pytest.param(lambda made: made.distances([(0, 2)]).zeniths([(0, 2)], 1.3), id="horizontal distance"),
        pytest.param(lambda made: made.slopes([(0, 2)], 1.3).levelling([(1, 2)]), id="levelled"),
        pytest.param(lambda made: made.directions([(1, 0), (1, 2)]).zeniths([(1, 2)]), id="angles only"),
        pytest.param(lambda made: made.zeniths([(0, 2)]).levelling([(0, 2)]), id="range from a zenith angle"),
        pytest.param(lambda made: made.slopes([(0, 2)]).zeniths([(1, 2)]).slopes([(1, 2)]), id="mixed lines"),
    ],
)
def test_polar_point_in_space(survey, observe):
    made = survey(POINTS[[0, 1, 5]], fixed=[0, 1]).directions([(0, 1), (0, 2)])
    assert observe(made).worst_error() < 0.2


def test_slope_distance_on_one_line_and_zenith_angle_on_another(survey):
    made = survey(POINTS[[0, 1, 2]], fixed=[0, 1]).directions([(0, 1), (0, 2)]).slopes([(0, 2)]).zeniths([(1, 2)])
    assert made.worst_error() < 0.5


def test_vectors_and_observed_positions(survey):
    made = survey(POINTS[:3])
    made.add(gj.position, [(0,)], POINTS[:1], 0.01).add(
        gj.vector, [(0, 1), (2, 1)], made.offsets([(0, 1), (2, 1)]), 0.01
    )
    assert made.worst_error() < 0.1
    assert not made.start().warnings


def test_trilateration_in_space(survey):
    pairs = [(0, 5), (1, 5), (2, 5), (3, 5), (5, 6), (0, 6), (1, 6), (2, 6)]
    assert survey(POINTS, fixed=range(5)).slopes(pairs).worst_error() < 0.3


def test_three_slope_distances_have_two_solutions(survey):
    made = survey([[0, 0, 0], [100, 0, 0], [0, 100, 0], [30, 40, 50]], fixed=range(3))
    start = made.slopes([(0, 3), (1, 3), (2, 3)]).start()
    heights = sorted(map(float, re.findall(r"height (-?[\d.]+)", start.reasons[3])))
    assert heights == pytest.approx([-50, 50], abs=0.05)


def test_pseudoranges_with_a_clock_each(survey):
    made = survey(POINTS, fixed=range(5))
    for receiver, bias in ((5, 3000.0), (6, -40.0)):
        pairs = [(receiver, beacon) for beacon in range(5)]
        made.add(pseudorange, pairs, ranges(made, pairs) + bias, 0.005, bias=f"clock {receiver}")
    assert made.worst_error() < 0.3


def test_pseudoranges_with_a_blunder(survey):
    truth = np.random.default_rng(3).uniform(0, 1000, (30, 3))
    made = survey(truth, fixed=range(9))
    for receiver in range(9, 30):
        pairs = [(receiver, beacon) for beacon in range(9)]
        values = ranges(made, pairs) + 100 * receiver + 1000 * (np.arange(9) == receiver % 9)
        made.add(pseudorange, pairs, values, 0.005, bias=f"clock {receiver}")
    assert made.worst_error() < 0.3


def test_camera_rays_and_then_a_polar_point(survey):
    made = survey([[0, 0, 1000], [400, 0, 1000], [150, 90, 20], [300, 200, 30]], fixed=[0, 1])
    offsets = made.offsets([(0, 2), (1, 2)])
    made.add(camera_ray, [(0, 2), (1, 2)], offsets[:, :2] / offsets[:, 2:], 1e-5)
    assert made.directions([(2, 0), (2, 3)]).slopes([(2, 3)]).zeniths([(2, 3)]).worst_error() < 0.2


def test_a_type_without_a_rule_minds_mirrors(survey):
    pairs = [(0, 5), (1, 5), (5, 6), (2, 6), (3, 6), (0, 4), (1, 4)]
    made = survey(POINTS[:, :2], fixed=range(4))
    start = made.add(tape, pairs, ranges(made, pairs), 0.003).start()
    assert start.coordinates[5:, :2] == pytest.approx(POINTS[5:, :2], abs=0.1)
    assert list(start.reasons) == [4] and "mirror" in start.reasons[4]


@pytest.mark.parametrize("fixed", [(), (0,)])
@pytest.mark.parametrize("axes", [2, 3])
def test_a_free_figure_without_clues(survey, axes, fixed):
    truth = np.random.default_rng(1).uniform(0, 500, (25, axes))
    made, pairs = survey(truth, fixed=fixed), np.transpose(np.triu_indices(25, 1))
    made.as_datum(range(1, 25))
    start = (made.slopes(pairs) if axes == 3 else made.add(tape, pairs, ranges(made, pairs), 0.003)).start()
    found = np.linalg.norm(np.diff(start.coordinates[pairs, :axes], axis=1)[:, 0], axis=1)
    assert found == pytest.approx(ranges(made, pairs), abs=1.0)
    assert "local frame" in start.warnings[0]


def test_a_rule_of_the_users_own(survey):
    @gj.observation("time", start=lambda readings: Clue("distance", 340 * readings.value))
    def echo(station: gj.Plane, target: gj.Plane):
        return jnp.linalg.norm(target - station) / 340

    made = survey(POINTS[:3, :2], fixed=[0, 1]).directions([(0, 1), (0, 2)])
    assert made.add(echo, [(0, 2)], ranges(made, [(0, 2)]) / 340, 1e-5).worst_error() < 0.1


def test_a_broken_rule_is_named(survey):
    @gj.observation(gj.LENGTH, start=lambda readings: Clue("offset", [1.0, 2.0]))
    def broken(station: gj.Plane, target: gj.Plane):
        return jnp.linalg.norm(target - station)

    with pytest.raises(gj.InputError, match="start rule of broken"):
        survey(POINTS[:2], fixed=[0]).add(broken, [(0, 1)], np.ones(1), 0.01).start()


def test_a_slope_distance_that_nothing_reduces(survey):
    made = survey(POINTS[:3], fixed=[0, 1]).directions([(0, 1), (0, 2)]).slopes([(0, 2)])
    assert "cannot be reduced" in made.start().reasons[2]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rise", [1.5, 60.0])
def test_a_height_from_level_slope_distances_is_right_or_doubted(survey, rise, seed):
    rng = np.random.default_rng(seed)
    known = np.column_stack([rng.uniform(0, 300, (5, 2)), rng.uniform(-1, 1, 5) * rise / 2])
    made = survey([*known, [140, 160, rise]], fixed=range(5), seed=seed).slopes([(point, 5) for point in range(5)])
    start = made.start()
    if rise > 10:
        assert start.coordinates[5, 2] == pytest.approx(rise, abs=0.1) and not start.warnings
    else:
        assert "mirror" in start.reasons.get(5, "") or "nearly level slope distances" in start.warnings[0]
