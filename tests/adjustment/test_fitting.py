"""Convergence, and the other starts that are tried where the first misleads."""

import dataclasses
import re

import numpy as np
import pytest

import geojax as gj
from benchmarks.grid import simulated_grid
from geojax.network.snapshot import network_of, snapshot_of
from tests.surveys import coordinates, network, point_900, rough, scattered, sights


def test_convergence_is_judged_truthfully_on_the_last_allowed_step():
    truth = scattered(5)[:, :2]
    net = network(rough(truth, by=5.0), sights(truth))
    free = gj.adjust(net).to_dict()
    assert free["iterations"] > 2
    assert gj.adjust(net, max_iterations=free["iterations"]).to_dict() == free
    with pytest.raises(gj.NoSolutionError, match="does not converge in 1 iteration"):
        gj.adjust(net, max_iterations=1)


@pytest.mark.parametrize("start", ["good", "far off", "none"])
@pytest.mark.parametrize("blunder", ["100 gon", "1 km"])
@pytest.mark.parametrize("seed", range(3))
def test_biber_names_a_huge_blunder_from_any_start(seed, blunder, start):
    grid, rng = simulated_grid(4, seed=seed), np.random.default_rng(seed)
    values = np.concatenate([grid.directions, grid.distances])
    split = len(grid.directions)
    row = rng.integers(split) if blunder == "100 gon" else rng.integers(split, len(values))
    values[row] += 100 * gj.GON if blunder == "100 gon" else 1000.0
    off = rng.normal(0, 300, grid.start.shape) * ~grid.fixed[:, None] * (start == "far off")
    faulty = dataclasses.replace(grid, directions=values[:split], distances=values[split:], start=grid.start + off)
    result = gj.adjust(faulty.network(starts=start != "none"), gj.Biber())
    assert result.observations["w"].abs().idxmax() == row and result.observations["flagged"][row]
    assert np.abs(coordinates(result, grid.ids) - coordinates(gj.adjust(grid.network()))).max() < 0.02


def test_placeholders_for_starting_values_are_replaced_with_a_warning():
    truth = scattered(5)[:, :2]
    start = np.where(np.arange(5)[:, None] < 2, truth, 0.0)
    result = gj.adjust(network(start, sights(truth)))
    np.testing.assert_allclose(coordinates(result), coordinates(gj.adjust(network(truth, sights(truth)))), atol=1e-7)
    assert any("computed from the observations" in warning for warning in result.warnings)


def test_the_result_keeps_its_contract():
    content = gj.adjust(point_900()).to_dict()
    assert (content["format"], content["version"], content["converged"]) == ("geojax-result", 1, True)
    assert content["counts"] == {"observations": 6, "unknowns": 3, "defect": 0, "dof": 3}
    assert content["tests"]["global"]["statistic"] == pytest.approx(content["sigma0"] ** 2)
    assert content["tests"]["global"]["limit"] == pytest.approx(7.8147 / 3, abs=1e-4)
    fixed, new = content["points"][0], content["points"][3]
    assert (fixed["height"], fixed["sigma_east"], fixed["ellipse"]) == (None, 0.0, None)
    assert np.hypot(new["ellipse"]["major"], new["ellipse"]["minor"]) == pytest.approx(
        np.hypot(new["sigma_east"], new["sigma_north"])
    )
    apriori = gj.adjust(point_900(), precision_scale="apriori").to_dict()["points"][3]
    assert apriori["sigma_east"] * content["sigma0"] == pytest.approx(new["sigma_east"])


def test_with_no_redundancy_nothing_is_tested():
    result = gj.adjust(point_900().without([0, 4, 5]))
    content = result.to_dict()
    assert (content["sigma0"], content["precision_scale"]) == (None, "apriori")
    assert content["tests"]["global"]["passed"] is None
    assert all(row["w"] is None and row["mdb"] is None for row in content["observations"])
    assert "no redundancy" in str(result)


@pytest.mark.long
def test_a_blunder_that_tears_the_railway_survey_apart_is_named(shared_data):
    survey = snapshot_of(gj.read(shared_data / "gama" / "exact" / "gama-railway-survey-with-aproximate-xy.gkf"))
    (row,) = np.flatnonzero(survey.rows.line == 134)
    value = survey.rows.value + 199 * gj.GON * (np.arange(survey.row_count) == row)
    # Which points collapse first is a matter of rounding. Only the blunder's own may be lost.
    try:
        result = gj.adjust(network_of(survey.with_rows(value=value)), statistics=False)
    except gj.NoSolutionError as error:
        assert re.search(r"(?s)least squares diverges.*line 134.*BIBER", str(error))
    else:
        assert {entry["id"] for entry in result.to_dict()["undetermined"]} <= {"95008", "08TV10"} and result.sigma0 < 1
        assert any(re.search(r"a gross error in.*line 134.*BIBER", warning) for warning in result.warnings)
