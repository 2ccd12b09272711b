"""Blunders, bad given coordinates, large networks and real surveys."""

import json

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import geojax as gj
from benchmarks.grid import simulated_grid
from geojax.network.readings import completed
from geojax.network.snapshot import snapshot_of
from geojax.starting_values.search import starting_coordinates


def scattered(seed, count=20, neighbours=6):
    """True coordinates, the sides to each point's nearest neighbours, and those sides both ways."""
    truth = np.random.default_rng(seed).uniform(0, 2000, (count, 2))
    nearest = np.argsort(np.hypot(*(truth[:, None] - truth).T), axis=1)[:, 1 : neighbours + 1]
    sides = np.unique(np.sort([(point, other) for point in range(count) for other in nearest[point]]), axis=0)
    return truth, sides, np.vstack([sides, sides[:, ::-1]])


def test_any_one_blunder_stays_where_it_is(survey):
    grid = simulated_grid(4)
    for row in range(len(grid.sights) + len(grid.sides)):
        is_wrong = np.arange(len(grid.sights) + len(grid.sides)) == row
        made = survey(grid.truth, fixed=[0, 1, 15]).directions(grid.sights, 100 * gj.GON * is_wrong[: len(grid.sights)])
        assert made.distances(grid.sides, 1000 * is_wrong[len(grid.sights) :]).worst_error() < 0.5, row


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.booleans())
def test_random_networks_with_two_blunders(survey, seed, measured):
    truth, sides, sights = scattered(seed)
    made = survey(truth, fixed=range(3), seed=seed)
    made.directions(sights, 100 * gj.GON * (made.rng.permutation(len(sights)) < 1))
    if measured:
        made.distances(sides, 1000 * (made.rng.permutation(len(sides)) < 1))
    assert made.worst_error() < 3


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10_000))
def test_a_thin_network_is_right_or_says_why_not(survey, seed):
    truth, sides, sights = scattered(seed, count=12)
    made = survey(truth, fixed=range(3), seed=seed)
    made.directions(made.rng.permutation(sights)[:20]).distances(made.rng.permutation(sides)[:14])
    start = made.start()
    errors = np.abs(start.coordinates[:, :2] - truth).max(axis=1)
    observed = np.unique(np.concatenate([batch.points for batch in made.snapshot().batches]))
    assert start.warnings or not (errors > 10).any()
    assert set(start.reasons) == {point for point in observed if np.isnan(errors[point])}


def test_free_stations_only(survey):
    rng = np.random.default_rng(0)
    marks = np.column_stack([np.arange(60) * 20.0, rng.uniform(-15, 15, 60)])
    stations = np.column_stack([np.arange(18) * 60.0 + 70, rng.uniform(-3, 3, 18)])
    pairs = [(60 + station, 3 * station + mark) for station in range(18) for mark in range(9)]
    assert survey(np.vstack([marks, stations]), fixed=[0, 59]).directions(pairs).distances(pairs).worst_error() < 0.3


@pytest.mark.parametrize(("sighted", "measured"), [(True, True), (True, False), (False, True)])
def test_errors_do_not_pile_up_across_a_grid(survey, sighted, measured):
    grid = simulated_grid(35)
    made = survey(grid.truth, fixed=[0, 35 * 35 - 1] + [34] * (not sighted))
    if sighted:
        made.directions(grid.sights)
    if measured:
        made.distances(grid.sides)
    assert made.worst_error() < 2


@pytest.mark.parametrize("fixed", [(), (0,), (0, 1)])
def test_distrust_ignores_bad_starts(survey, fixed):
    truth, sides, sights = scattered(1)
    truth = np.column_stack([truth, np.arange(20.0)])
    made = survey(truth, fixed=fixed).directions(sights).distances(sides).levelling(sides)
    for point in range(len(fixed), 20):
        made.net.add_point(str(point), *(truth[point] + (point % 4 == 2) * made.rng.normal(0, 400, 3)))
    assert made.worst_error() > 100
    assert made.worst_error(distrust=True) < 0.3
    assert not made.start(distrust=True).warnings


def test_distrust_falls_back_on_the_given_coordinates(survey):
    made = survey([[0, 0], [100, 0], [30, -40], [5, 5]], fixed=[0, 1]).distances([(0, 2), (1, 2), (0, 3)])
    made.net.add_point(["2", "3"], [50.0, 5.0], [-20.0, 5.0])
    assert made.worst_error(distrust=True) < 0.05


def test_real_networks_start_near_their_answers(shared_data):
    paths = sorted((shared_data / "gama" / "exact").glob("*.gkf"))
    assert paths
    for path in paths:
        snapshot = snapshot_of(gj.read(path))
        start = starting_coordinates(completed(snapshot, snapshot.points.coordinates))
        reference = json.loads(path.with_suffix(".json").read_text())["points"]
        assert not start.reasons, path.name
        for number, axis in np.argwhere(np.isnan(snapshot.points.coordinates)):
            answer = reference.get(snapshot.points.ids[number], {}).get(("east", "north", "height")[axis])
            assert answer is None or abs(start.coordinates[number, axis] - answer) < 3, path.name
