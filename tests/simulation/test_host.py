"""A small study runs in NumPy, and gives the counts of the compiled kernel."""

import collections

import jax
import numpy as np
import pytest

import geojax as gj
from geojax.simulation import host, running
from geojax.simulation.noise import folded_in, key_of
from geojax.simulation.setting import setting_of
from tests.compiling import quick_jit
from tests.simulation.studied import awkward, compiled, levelling, ten_lines


@pytest.fixture
def no_kernel(monkeypatch):
    """A job that goes to XLA raises NotImplementedError."""

    def refused(*_):
        raise NotImplementedError

    monkeypatch.setattr(host, "_work_done", collections.Counter())
    monkeypatch.setattr(running, "_sharded", refused)


def test_the_host_draws_the_noise_of_jax():
    seed, numbers = 2**40 + 7, np.array([0, 1, 999, 2**32 + 5])
    noise = setting_of(awkward(planned=True), None, seed, None).noise

    @quick_jit
    def drawn(noise):
        key = jax.random.key(seed)
        return noise.errors(numbers), jax.random.key_data(key), jax.random.key_data(jax.random.fold_in(key, 1000))

    errors, key, folded = drawn(noise)
    assert noise.normal_on_host(numbers) == pytest.approx(np.asarray(errors), abs=1e-12)
    assert np.array_equal(key_of(seed), key) and np.array_equal(folded_in(key_of(seed), 1000)[:, 0], folded)


# The limits are low, so that many trials have more suspects than the first search has room for.
@pytest.mark.parametrize(
    "procedure",
    [
        gj.DataSnooping(1.8),
        pytest.param(gj.Biber(1.8), marks=pytest.mark.long),
        pytest.param(gj.LeastSquares(), marks=pytest.mark.long),
    ],
    ids=["snooping", "biber", "ls"],
)
def test_the_route_and_the_chunk_change_no_count(procedure, monkeypatch):
    def study(**options):
        return gj.simulate(awkward(planned=True), procedure, sizes=[2, -5, 300], trials=100, seed=3, **options)

    with compiled():
        expected = study()
    monkeypatch.setattr(running, "_sharded", None)
    for found in (study(), study(chunk=33)):
        assert found.to_dict() == expected.to_dict() and np.array_equal(found.blamed, expected.blamed)
    assert all(getattr(expected, rate).any() for rate in ("correct", "missed", "wrong", "several", "confused"))


@pytest.mark.long
def test_a_flat_minimum_of_biber_is_left_to_the_kernel():
    def study():
        return gj.simulate(levelling([(0, 1)] * 4, gj.MM), gj.Biber(1.0), trials=200, chunk=10).to_dict()

    with compiled():
        expected = study()
    assert study() == expected


def test_small_studies_compile_no_kernel(no_kernel):
    assert len(gj.simulate(ten_lines(), [gj.DataSnooping(), gj.Biber(), gj.LeastSquares()], trials=200)) == 3
    assert gj.smallest_errors(ten_lines(), gj.DataSnooping(), trials=50).to_dict()["trials"] == 50


@pytest.mark.parametrize(
    "options",
    [
        {"trials": 10**8},
        {"errors": 2},
        {"observations": [(0, 1)]},
        {"sizes": [(3, 6)]},
        {"damage": True},
        {"dtype": "float32"},
        {"nonlinear": True},
        {"noise": jax.random.laplace},
        {"statistic": lambda trial: trial.alarm},
        {"faults": gj.Fault(rows=[0]), "sizes": [0.01]},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_host_leaves_all_else_to_the_kernel(options, no_kernel):
    with pytest.raises(NotImplementedError):
        gj.simulate(ten_lines(), gj.DataSnooping(), **{"trials": 10} | options)


def test_a_long_loop_of_studies_is_compiled_in_the_end(no_kernel, monkeypatch):
    monkeypatch.setattr(host, "MOST_WORK", 10_000)
    monkeypatch.setattr(running, "_WORK_WORTH_OPTIMISING", (0, 0))
    done = []
    with pytest.raises(NotImplementedError):
        for seed in range(100):
            done.append(gj.simulate(ten_lines(), gj.DataSnooping(), trials=30, seed=seed))
    assert len(done) > 4
