"""The fast routes of the robust losses, against plain fits of the same trials."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import geojax as gj
from benchmarks.grid import simulated_grid
from benchmarks.losses import least_absolute, reweighted, suspects
from geojax.simulation.kernel import Experiment
from geojax.simulation.robust import robust_judge
from geojax.simulation.setting import setting_of
from geojax.simulation.simplex import Simplex
from geojax.solver.dense.loss import dense_loss
from tests.simulation.studied import levelling, ten_lines

SIZES = [4, -9]


class Absolute(gj.Estimator):
    def rho(self, u, redundancy):
        return 3 * jnp.where(u < 0, -u, u)


class Welsch(gj.Estimator):
    def rho(self, u, redundancy):
        return -jnp.exp(-(u**2) / 16)


def plain_blame(net, fit, trials):
    """(rows, sizes, rows) counts from a fit with the design matrix, and the rule of readmission in NumPy."""
    setting = setting_of(net, None, 0, None)
    design, order = setting.fit.solution.at.design.toarray(), setting.model_rows[:, 0]
    projector, noise = np.eye(len(design)) - design @ np.linalg.pinv(design), setting.noise.errors(np.arange(trials))
    blamed = np.zeros((len(design), len(SIZES), len(design)))
    for sample, row, size in np.ndindex(trials, *blamed.shape[:2]):
        errors = np.asarray(noise)[sample] + SIZES[size] * (np.arange(len(design)) == row)
        blamed[row, size, suspects(projector, errors, fit(design, projector.diagonal(), errors))] += 1
    return blamed[order][:, :, order]


def huber_fit(design, redundancy, errors):
    return reweighted(design, errors, lambda u: 2 / np.maximum(np.abs(u), 2))


def welsch_fit(design, redundancy, errors):
    limits = 3.5 * np.sqrt(redundancy)
    return reweighted(design, errors, lambda u: limits / np.maximum(np.abs(u), limits), lambda u: np.exp(-(u**2) / 16))


@pytest.mark.parametrize(
    ("estimator", "fit"), [(gj.Huber(), huber_fit), pytest.param(Welsch(), welsch_fit, marks=pytest.mark.long)]
)
def test_the_first_sweeps_settle_most_trials_and_as_a_whole_fit_does(estimator, fit, monkeypatch):
    def only_the_first(job):
        assert job.stages[0][0].is_unrolled
        return dataclasses.replace(job, stages=(job.stages[0][:1],))

    monkeypatch.setattr(Experiment, "briefer", only_the_first)
    net = simulated_grid(3).network()
    expected = plain_blame(net, fit, 2)
    study = gj.simulate(net, estimator, sizes=SIZES, trials=2)
    settled = study.unconverged == 0
    assert settled.mean() > 0.6 and expected[settled].sum() > 50
    assert np.array_equal(2 * study.blamed[settled], expected[settled])


@pytest.mark.parametrize("estimator", [gj.Huber(1.5), pytest.param(Welsch(), marks=pytest.mark.long)])
def test_sweeps_leave_two_rival_rows_to_the_whole_fit(estimator, monkeypatch):
    """Of two lines nearly in series, the smaller is readmitted first; a loss that lets go has a minimum for each."""
    cells = np.arange(25).reshape(5, 5)
    lines = [*zip(cells[:, :-1].flat, cells[:, 1:].flat, strict=True)]
    lines += zip(cells[:-1].flat, cells[1:].flat, strict=True)
    net = levelling(lines, np.random.default_rng(2).uniform(0.5, 2, 40) * gj.MM)
    whole = gj.simulate(net, estimator, sizes=[7], trials=100)
    monkeypatch.setattr(Experiment, "briefer", lambda job: dataclasses.replace(job, stages=(job.stages[0][1:],)))
    swept = gj.simulate(net, estimator, sizes=[7], trials=100)
    assert np.array_equal(swept.blamed, whole.blamed)


def test_a_multiple_of_the_absolute_value_gets_the_verdicts_of_a_linear_programme():
    def programme(design, redundancy, errors):
        return least_absolute(scipy.sparse.csr_array(design), errors)

    study = gj.simulate(ten_lines(), Absolute(), sizes=SIZES, trials=10, damage=True)
    assert not study.unconverged.any() and study.correct.mean() > 0.4
    assert 10 * study.blamed == pytest.approx(plain_blame(ten_lines(), programme, 10))


def test_a_flat_minimum_of_l1_favours_neither_row():
    """A height that is measured twice may end at either value, so the mean damage is half the error."""
    net = levelling([(0, 1), (0, 1), *itertools.combinations(range(1, 5), 2), (1, 2), (3, 4)], 0.001)
    study = gj.simulate(net, Absolute(), sizes=[100, 200], trials=200, damage=True)
    assert study.damage[:2] == pytest.approx(np.array([[0.05, 0.1]] * 2), rel=0.25) and study.found[:2].all()


def test_the_route_follows_from_the_values_of_a_loss():
    class Bent(gj.Estimator):
        def rho(self, u, redundancy):
            return jnp.abs(u) + jnp.maximum(jnp.abs(u) - 50, 0)

    model = setting_of(ten_lines(), None, 0, None).watched.model
    assert isinstance(robust_judge(dense_loss(Absolute()), model, False), Simplex)
    assert not isinstance(robust_judge(dense_loss(Bent()), model, False), Simplex)
