"""Conditional and importance sampling against closed forms, quadrature and plain sampling."""

import json

import jax
import numpy as np
import pytest
from scipy.special import ndtr, stdtr

import geojax as gj
from benchmarks.grid import simulated_grid
from geojax.cli.main import main
from tests.simulation import process
from tests.simulation.studied import TWINS, UNCHECKED, UNUSED, awkward, levelling, ten_lines

RATES = ("correct", "missed", "wrong", "several", "found", "isolated", "confused")
# Small studies with as many rows and sizes as this one share their compiled code.
SIZES = np.arange(12.0)


def conditional(net, procedure=None, **options):
    return gj.simulate(net, procedure or gj.DataSnooping(3.0), **{"sizes": SIZES, "method": "conditional"} | options)


def ring():
    """One loop, and so a single test. All its rows are inseparable."""
    return levelling([(point, (point + 1) % 10) for point in range(10)], np.linspace(2, 5, 10) * gj.MM)


def thrice():
    """One height, measured three times. Its w are the projections of a point of the plane on three axes."""
    return levelling([(0, 1)] * 3, gj.MM)


def assert_agree(study, plain):
    np.testing.assert_allclose(study.correct + study.missed + study.wrong + study.several, 1, rtol=0, atol=1e-14)
    for name in (*RATES, "false_alarm"):
        rate, error = getattr(study, name), np.hypot(study.sampling_error(name), plain.sampling_error(name))
        assert np.all((rate >= 0) & (np.abs(rate - getattr(plain, name)) < 4.5 * error)), name


def test_a_single_test_has_baardas_power():
    study, sigmas = conditional(ring(), sizes=-3 * SIZES, trials=100), np.linspace(2, 5, 10)
    mean = 3 * SIZES * sigmas[:, None] / np.linalg.norm(sigmas)
    beta = ndtr(3 - mean) - ndtr(-3 - mean)
    assert beta.min() < 1e-20
    np.testing.assert_allclose(study.missed, beta, rtol=1e-9)
    np.testing.assert_allclose(study.several[beta < 0.9], 1 - beta[beta < 0.9], rtol=1e-9)
    assert not study.correct.any() and not study.isolated.any()
    assert study.false_alarm == pytest.approx(2 * ndtr(-3), rel=1e-9)
    assert gj.critical_value(ring(), 2 * ndtr(-6.0), trials=500) == pytest.approx(6.0, rel=1e-7)


def test_rare_misses_and_false_alarms_agree_with_quadrature():
    critical, sizes = 6.0, 1.6 * SIZES
    study = conditional(thrice(), gj.DataSnooping(critical), sizes=sizes, trials=2000)
    # Nothing is suspected within a hexagon.
    t = np.linspace(-critical, critical, 200_001)[:, None]
    inside = 1 - 2 * ndtr(-(critical - np.abs(t) / 2) / np.sqrt(0.75))
    density = np.exp(-((t - sizes * np.sqrt(2 / 3)) ** 2) / 2) / np.sqrt(2 * np.pi)
    missed = np.trapezoid(inside * density, t, axis=0)
    assert missed[-1] < 1e-15 and (study.sampling_error("missed") < 0.002 * missed).all()
    assert (np.abs(study.missed - missed) < 4 * study.sampling_error("missed")).all()

    # From the hexagon's centre, its sides are this far in each direction; the radius has Rayleigh's distribution.
    def false_alarm(limit):
        return np.exp(-((limit / np.cos((np.arange(2000) + 0.5) / 2000 * np.pi / 6)) ** 2) / 2).mean()

    assert abs(study.false_alarm - false_alarm(critical)) < 4 * study.sampling_error("false_alarm") < 0.02 * 6e-9
    assert "e-09 ±" in str(study) and f"{study.missed[:, -1].max():.2e}" in str(study)
    for rate in (5e-3, 1e-9):
        limit = gj.critical_value(thrice(), rate)
        assert false_alarm(limit + 4 * limit.sampling_error) < rate < false_alarm(limit - 4 * limit.sampling_error)
        assert limit.sampling_error < 1e-3
    # A large Student's t can be in one row only, so Bonferroni's bound is exact.
    student = gj.critical_value(thrice(), 1e-6, estimated_variance=True)
    assert 6 * stdtr(1, -student) == pytest.approx(1e-6, rel=1e-3)


@pytest.mark.long
def test_stated_errors_hold_over_seeds():
    studies = [conditional(ten_lines(), trials=500, seed=seed, chunk=500) for seed in range(30)]
    for name in (*RATES, "false_alarm"):
        scatter = np.std([getattr(study, name) for study in studies], axis=0, ddof=1)
        stated = np.sqrt(np.mean([study.sampling_error(name) ** 2 for study in studies], axis=0))
        assert np.all(scatter < 1.6 * stated), name
        # Where a rate is too small to be seen, the stated error is a bound.
        is_seen = (stated > 0.004) | (name == "missed")
        assert not is_seen.any() or 0.8 < np.median((scatter / stated)[is_seen]) < 1.2, name
    assert_agree(studies[0], gj.simulate(ten_lines(), gj.DataSnooping(3.0), sizes=SIZES, trials=5000, seed=99))

    limits = [gj.critical_value(ten_lines(), 0.005, trials=500, seed=seed) for seed in range(40)]
    assert 0.7 < np.std(limits) / np.mean([limit.sampling_error for limit in limits]) < 1.3


def test_chunks_change_no_digit():
    expected = process.study("conditional").to_dict()
    for chunk in (137, 5000):
        assert conditional(ten_lines(), trials=1001, seed=5, chunk=chunk).to_dict() == expected


@pytest.mark.long
@pytest.mark.parametrize("procedure", [gj.DataSnooping(2.8), gj.Biber(2.8), gj.LeastSquares()], ids=type)
def test_awkward_rows_agree_with_plain_sampling(procedure):
    net, options = awkward(planned=True), {"sizes": [2, 5], "trials": 3000}
    study, plain = conditional(net, procedure, **options), gj.simulate(net, procedure, seed=1, **options)
    assert_agree(study, plain)
    assert not study.correct[TWINS].any() and study.found[TWINS].all()
    assert not study.found[[UNUSED, *UNCHECKED]].any()
    assert (study.missed[[UNUSED, *UNCHECKED]] == 1 - study.false_alarm).all()
    assert np.median(plain.sampling_error("missed")[:, 1] / study.sampling_error("missed")[:, 1]) > 4


@pytest.mark.long
def test_windows_agree_with_plain_sampling_in_any_chunk():
    net, procedure = simulated_grid(10).network(), gj.DataSnooping(3.5)
    options = {"sizes": [3, 6, 14], "observations": [0, 300, 301, 900], "trials": 2000}
    study, plain = conditional(net, procedure, **options), gj.simulate(net, procedure, seed=1, **options)
    assert study.to_dict()["window"] and 0.2 < study.false_alarm < 0.5
    assert_agree(study, plain)
    assert (study.sampling_error("isolated")[:, 0] < 0.5 * plain.sampling_error("isolated")[:, 0]).all()
    assert (study.sampling_error("missed") < 0.05 * study.missed).all() and study.missed.min() < 1e-12
    assert conditional(net, procedure, chunk=301, **options).to_dict() == study.to_dict()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"procedure": gj.Huber()}, "not this huber"),
        ({"procedure": [gj.Biber(), gj.GlobalTest()]}, "not this global"),
        ({"procedure": gj.DataSnooping(estimated_variance=True)}, "known variance factor"),
        ({"errors": 2}, "one gross error"),
        ({"observations": [(0, 1)]}, "one gross error"),
        ({"nonlinear": True}, "cannot be nonlinear"),
        ({"noise": jax.random.laplace}, "normal noise"),
        ({"method": "lines"}, "'plain' or 'conditional'"),
    ],
)
def test_what_has_no_closed_form_is_refused(options, message):
    with pytest.raises(gj.InputError, match=message):
        conditional(ten_lines(), **options)


def test_the_command_takes_the_method_and_a_rare_false_alarm(tmp_path, capfd):
    gj.write(ten_lines(), tmp_path / "plan.csv")
    words = ["simulate", str(tmp_path / "plan.csv"), "--method", "conditional", "--false-alarm", "1e-9", "--json", "-"]
    assert main([*words, "--trials", "500", "--sizes", ",".join(map(str, 2 * SIZES))]) == 0
    content = json.loads(capfd.readouterr().out)
    assert content["method"] == "conditional" and content["false_alarm"] == pytest.approx(1e-9, rel=0.02)
    assert 0 < content["observations"][-1]["missed"][-1] < 1e-12
