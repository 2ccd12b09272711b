"""Seeded simulations: the tests keep their levels, and sigma0 finds the true scale."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import geojax as gj
from geojax.adjustment.fitting import fit_network
from geojax.network.snapshot import snapshot_of
from geojax.quality import conditions
from geojax.quality.assessment import assess, global_test
from geojax.quality.components import principal_components
from geojax.quality.levels import Levels
from geojax.results import assembly
from geojax.solver.robust import solve_robustly
from tests.linear_models import levelling


def redrawn(fit, errors):
    """The solution of a linear network for other errors, in sigmas, without reading it again."""
    solution = fit.solution
    at = replace(solution.at, residual=solution.cofactors.normal.fitted(-errors))
    return replace(fit, solution=replace(solution, at=at))


def only_once(function):
    kept = []

    def first_answer(*arguments):
        if not kept:
            kept.append(function(*arguments))
        return kept[0]

    return first_answer


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_each_test_but_v_rejects_clean_data_at_its_rate(correlation, monkeypatch):
    for search in ("in_naming_order", "gradients_of", "loops", "triangles"):  # none of them sees the noise
        monkeypatch.setattr(conditions, search, only_once(getattr(conditions, search)))
    model, levels, trials = levelling(6, 12, correlation=correlation), Levels(0.05), 1000
    first, rng = fit_network(snapshot_of(model.network())), np.random.default_rng(0)
    components, rates = principal_components(first.solution.cofactors), []
    for _ in range(trials):
        fit = redrawn(first, model.drawn(rng).values / model.sigmas)
        assessment = assess(fit.solution, None, np.inf)
        single = assembly.single_tests(fit, assessment, levels)
        rates.append(
            [
                not global_test(assessment.clean.sigma0, fit.solution.dof, levels)["passed"],
                not assembly.nmax_test(fit, components, levels)["passed"],
                np.mean([not entry["passed"] for entry in assembly.condition_entries(fit, levels)]),
                *(single[name]["beyond"] / 12 for name in "wtv"),
            ]
        )
    mean, error = np.mean(rates, axis=0), np.std(rates, axis=0) / trials**0.5
    assert (np.abs(mean - 0.05)[:-1] < 3 * error[:-1]).all()
    assert 0 < mean[-1] < 0.03


@pytest.mark.parametrize("estimator", [None, gj.Huber()])
def test_t_is_w_over_the_sigma0_of_a_fit_without_the_row(estimator):
    model = levelling(correlation=0.5)
    model.values[7] += 0.04
    net = model.network()
    result, plain = gj.adjust(net, estimator), gj.adjust(net).observations
    assert result.observations.t[7] == pytest.approx(plain.w[7] / gj.adjust(net.without([7])).sigma0, rel=1e-5)
    rest = gj.adjust(net if estimator is None else net.without([7])).observations
    without = gj.adjust(net.without([20] if estimator is None else [7, 20]))
    assert result.observations.t[20] == pytest.approx(rest.w[20] / without.sigma0, rel=1e-5)
    test = result.to_dict()["tests"]["t"]
    assert test["limit"] ** 2 == pytest.approx(stats.f(1, test["dof"]).isf(0.001))
    assert test["dof"] == (48 if estimator is None else 47)


@pytest.mark.parametrize("estimator", [gj.Huber(), gj.Biber(), gj.MeanSquareError()], ids=["huber", "biber", "mse"])
@pytest.mark.parametrize("scale", [0.5, 1.0, 2.0])
def test_sigma0_averages_the_true_scale(estimator, scale):
    model, rng = levelling(33, 135), np.random.default_rng(1)
    first, ratios = fit_network(snapshot_of(model.network())), []
    for blunders in [0, 3] * 8:
        errors = scale * rng.normal(size=135)
        # Least squares of the same noise is unbiased, and takes most of the sampling error out of the mean.
        unbiased = assess(redrawn(first, errors).solution, None, np.inf).clean.sigma0
        errors[rng.choice(135, blunders, replace=False)] += scale * rng.uniform(10, 50, blunders)
        problem = first.solution.problem.with_rows(value=errors * model.sigmas)
        start = replace(first.solution, problem=problem, at=problem.linearise(first.solution.at.state))
        ratios.append(assess(*solve_robustly(start, estimator, max_iterations=100), np.inf).clean.sigma0 / unbiased)
    assert np.reshape(ratios, (-1, 2)).mean(axis=0) == pytest.approx([1, 1], abs=0.03)


def test_sigma0_of_least_squares_averages_the_true_scale():
    first, rng = fit_network(snapshot_of(levelling(33, 135).network())), np.random.default_rng(2)
    found = [assess(redrawn(first, 2 * rng.normal(size=135)).solution, None, np.inf).clean.sigma0 for _ in range(300)]
    assert np.mean(found) == pytest.approx(2, rel=0.015)
