"""Rates against closed forms, plain NumPy and an independent simulation."""

import itertools

import jax
import numpy as np
import pandas
import pytest
from scipy import stats

import geojax as gj
from tests.simulation.studied import levelling, noise_of, ten_lines


def assert_within(rates, expected, errors, sigmas=4.0):
    assert (np.abs(rates - expected) <= sigmas * errors).all()


def baarda_power(noncentrality, critical):
    return stats.norm.cdf(noncentrality - critical) + stats.norm.cdf(-noncentrality - critical)


def test_the_three_tests_have_their_closed_form_power():
    net, sizes = ten_lines(), np.array([2, 4, 6])
    redundancy = gj.design(net).observations["redundancy"].to_numpy()
    single, overall, nmax = gj.simulate(
        net, [gj.LeastSquares(), gj.GlobalTest(0.95), gj.NmaxTest(0.9)], sizes=sizes, trials=10_000
    )
    noncentrality = np.sqrt(redundancy)[:, None] * sizes
    assert_within(single.found, baarda_power(noncentrality, 3.2905), single.sampling_error("found"))
    power = stats.ncx2.sf(stats.chi2.ppf(0.95, 6), 6, noncentrality**2)
    assert_within(1 - overall.missed, power, overall.sampling_error("missed"))
    assert_within(overall.false_alarm, 0.05, overall.sampling_error("false_alarm"))
    assert_within(nmax.false_alarm, 0.1, nmax.sampling_error("false_alarm"))

    # The book's formula, with components from an eigendecomposition of Qvv.
    sigmas, design = np.linspace(2, 5, 10), np.zeros((10, 5))
    for row, line in enumerate(itertools.combinations(range(5), 2)):
        design[row, line] = -1, 1
    cofactors = np.diag(sigmas**2) - design @ np.linalg.pinv(design.T / sigmas**2 @ design) @ design.T
    values, vectors = np.linalg.eigh(cofactors)
    means = (vectors[:, 4:] * np.sqrt(values[4:]) / sigmas[:, None])[:, None] * sizes[:, None]
    missed = (1 - baarda_power(means, stats.norm.ppf((1 + 0.9 ** (1 / 6)) / 2))).prod(axis=2)
    assert_within(nmax.missed, missed, nmax.sampling_error("missed"))


def test_critical_values_of_independent_tests_and_of_student():
    # Each line is measured twice, so there are five independent w.
    net = levelling([(0, point) for point in range(1, 6) for _ in range(2)], 2 * gj.MM)
    critical = gj.critical_value(net, 0.05, trials=40_000)
    assert_within(critical, stats.norm.ppf((1 + 0.95 ** (1 / 5)) / 2), critical.sampling_error)
    assert critical.sampling_error == pytest.approx(np.sqrt(0.05 * 0.95 / 40_000) / 0.141, rel=0.3)
    # No two of the t can be this large at once, so Bonferroni's bound is exact.
    critical = gj.critical_value(net, 0.05, estimated_variance=True, trials=40_000)
    assert_within(critical, stats.t.ppf(1 - 0.025 / 5, 4), critical.sampling_error)


@pytest.mark.long
def test_smallest_errors_have_their_power():
    net, procedure = ten_lines(), gj.DataSnooping(3.0)
    smallest = gj.smallest_errors(net, procedure, power=0.8, trials=2000)
    assert (smallest.detected < smallest.identified).all()
    sizes = [smallest.detected[3], smallest.identified[3], *range(10)]
    study = gj.simulate(net, procedure, sizes=sizes, trials=2000, seed=1)
    assert_within(np.array([1 - study.missed[3, 0], study.correct[3, 1]]), 0.8, np.sqrt(2 * 0.16 / 2000))
    redundancy = gj.design(net).observations["redundancy"].to_numpy()
    expected = np.sqrt(0.16 / 2000) / stats.norm.pdf(stats.norm.ppf(0.8)) / np.sqrt(redundancy)
    assert smallest.sampling_error("detected") == pytest.approx(expected, rel=0.4)

    nervous = gj.smallest_errors(net, gj.DataSnooping(2.0), power=0.9, trials=2000)
    assert np.isfinite(nervous.detected).all() and np.isnan(nervous.identified).all()
    assert nervous.to_dict()["observations"][0]["identified"] is None
    assert "raise the critical value" in " ".join(str(nervous).split())
    assert np.isnan(gj.smallest_errors(net, gj.DataSnooping(2.0), power=0.1, trials=2000).detected).all()


def test_several_errors_under_a_users_noise():
    def contaminated(key, shape):
        first, second = jax.random.split(key)
        return jax.random.normal(first, shape) * (1 + 3 * jax.random.bernoulli(second, 0.1, shape))

    net = ten_lines()
    study = gj.simulate(
        net, gj.LeastSquares(), sizes=[6], trials=8000, observations=[(0, 9), (1, 2)], errors=3, noise=contaminated
    )
    design = np.zeros((10, 5))
    for row, line in enumerate(itertools.combinations(range(5), 2)):
        design[row, line] = np.array([-1, 1]) / np.linspace(2, 5, 10)[row]
    projector, random = np.eye(10) - design @ np.linalg.pinv(design), np.random.default_rng(0)
    noise = random.normal(size=(100_000, 10)) * np.where(random.random((100_000, 10)) < 0.1, 4, 1)

    def suspects_of(errors):
        return np.abs(errors @ projector) > 3.2905 * np.sqrt(np.diag(projector))

    assert_within(study.false_alarm, suspects_of(noise).any(axis=1).mean(), study.sampling_error("false_alarm"))
    for case, named in enumerate([[0, 9], [1, 2]]):
        errors = 6.0 * np.isin(np.arange(10), named) + np.zeros_like(noise)
        third = random.choice(np.setdiff1d(range(10), named), len(noise))
        errors[np.arange(len(noise)), third] = random.choice([-6, 6], len(noise))
        suspects = suspects_of(noise + errors)
        expected = {
            "correct": (suspects == (errors != 0)).all(axis=1).mean(),
            "found": (suspects >= (errors != 0)).all(axis=1).mean(),
            "wrong": (suspects.sum(axis=1) == 1).mean(),
            "blamed": suspects.mean(axis=0),
        }
        for name, rate in expected.items():
            assert_within(getattr(study, name)[case, 0], rate, study.sampling_error(name)[case, 0])


def test_noise_has_the_given_correlations():
    net = ten_lines()
    net.correlate([2, 7], np.array([[9.0, -8.0], [-8.0, 16.0]]) * gj.MM**2)
    expected = np.eye(10)
    expected[2, 7] = expected[7, 2] = -2 / 3
    assert np.cov(noise_of(net, 0, 20_000).T) == pytest.approx(expected, abs=0.04)


@pytest.fixture
def references(shared_data):
    def table(name):
        return pandas.read_csv(shared_data / "levelling-monte-carlo" / f"{name}.tsv", sep="\t")

    networks = {
        name: levelling(lines[["from", "to"]].to_numpy(), lines["sigma_mm"].to_numpy() * gj.MM)
        for name, lines in table("networks").groupby("network")
    }
    return networks, table("critical-values"), table("snooping-rates")


@pytest.mark.long
def test_the_reference_critical_values(references):
    networks, table, _ = references
    for row in table.itertuples():
        critical = gj.critical_value(networks[row.network], row.alpha, trials=40_000)
        assert_within(critical, row.critical_value, np.hypot(critical.sampling_error, 0.003))


@pytest.mark.long
def test_the_reference_rates(references):
    networks, _, table = references
    for row in table.itertuples():
        sizes = [(row.size_from_sigma, row.size_to_sigma)]
        study = gj.simulate(networks[row.network], gj.DataSnooping(row.critical_value), sizes=sizes, trials=20_000)
        expected = np.array([row.correct, row.missed, row.wrong_exclusion, row.several_removed])
        names = ("correct", "missed", "wrong", "several")
        errors = np.array([study.sampling_error(name).mean() for name in names])
        assert_within(np.array([getattr(study, name).mean() for name in names]), expected, errors, sigmas=2.5)
