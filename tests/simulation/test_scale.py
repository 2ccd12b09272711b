"""Chunks, devices, processes, precision and other platforms change no count."""

import dataclasses
import json
import os
import re
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest

import geojax as gj
from benchmarks.grid import simulated_grid
from geojax.simulation import running
from geojax.simulation.kernel import Experiment
from geojax.simulation.setting import experiment_of, setting_of
from tests.simulation import process
from tests.simulation.studied import TRUTH, awkward, compiled, ten_lines


def test_chunks_change_no_count():
    expected = process.study().to_dict()
    for chunk in (37, 5000):
        options = {"sizes": range(12), "trials": 1001, "seed": 5, "chunk": chunk}
        assert gj.simulate(ten_lines(), gj.DataSnooping(3.0), **options).to_dict() == expected
        with compiled():
            assert gj.simulate(ten_lines(), gj.DataSnooping(3.0), **options).to_dict() == expected
    other = gj.simulate(ten_lines(), gj.DataSnooping(3.0), sizes=range(12), trials=1001, seed=6)
    assert other.to_dict()["observations"] != expected["observations"]


@pytest.mark.long
def test_two_processes_with_two_devices_each_change_no_count():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    options = {"cwd": Path(__file__).parents[2], "env": environment | {"JAX_PLATFORMS": "cpu"}, "text": True}
    command = [sys.executable, "-m", process.__name__, str(port)]
    workers = [subprocess.Popen([*command, number], stdout=subprocess.PIPE, **options) for number in "01"]
    try:
        with ThreadPoolExecutor() as pool:  # one whose pipe is full would keep the other from ending
            outputs = list(pool.map(lambda worker: worker.communicate(timeout=300)[0], workers))
    finally:
        for worker in workers:
            worker.kill()
    answers = [json.loads(output[output.index('{"devices"') :].splitlines()[0]) for output in outputs]
    times = [answer.pop("times") for answer in answers]
    studies = [process.study(method).to_dict() for method in ("conditional", "plain")]
    studies.insert(0, process.own_study(chunk=77).to_dict())
    assert answers == 2 * [{"devices": [2, 4], "studies": [*studies, process.in_windows().to_dict()]}]
    # The exchange has a deadline, so nobody may start it before the last has finished.
    assert min(each["exchanges"] for each in times) >= max(each["finished"] for each in times)


def test_a_gpu_gets_batches_by_its_memory(monkeypatch):
    setting = setting_of(simulated_grid(4).network(), None, 0, None)
    options = {"dtype": "float64", "nonlinear": True}
    ((stage,),) = experiment_of(setting, gj.DataSnooping(), setting.model_rows[:1], np.ones(1), **options).stages

    def batch(*gigabytes):
        devices = [SimpleNamespace(memory_stats=lambda size=size: {"bytes_limit": size << 30}) for size in gigabytes]
        monkeypatch.setattr(jax, "local_devices", lambda: devices)
        return running.fitting(stage.entries, on_cpu=False)

    design_bytes = 8 * np.prod(setting.fit.solution.at.design.shape)
    assert 1000 < batch(8) < (8 << 30) / design_bytes / 16
    assert batch(64) == 8 * batch(8) == 8 * batch(64, 8)


def test_chunks_grow_where_even_one_sample_is_slow(monkeypatch):
    clock, calls = threading.local(), []

    def slow(start, stop, block):
        calls.append(start)
        clock.now += 0.5 * (stop > start)
        return np.array(stop - start)

    monkeypatch.setattr(running, "_Runner", lambda *_: slow)
    monkeypatch.setattr(running, "time", SimpleNamespace(perf_counter=lambda: vars(clock).setdefault("now", 0.0)))
    assert running.summed([SimpleNamespace(work=1, least_chunk=1)], 10_000, None, 1) == (
        [10_000],
        10_000,
    )
    assert len(calls) < 1000


def test_an_interruption_keeps_the_finished_trials(monkeypatch):
    call = running._Runner.__call__

    def interrupted(runner, start, stop, block):
        if start >= 300:
            raise KeyboardInterrupt
        return call(runner, start, stop, block)

    options = {"sizes": range(12), "chunk": 100}
    whole = gj.simulate(ten_lines(), gj.DataSnooping(), trials=300, **options)
    monkeypatch.setattr(running._Runner, "__call__", interrupted)
    part = gj.simulate(ten_lines(), gj.DataSnooping(), trials=1000, **options)
    assert part.trials == 300 and "300 of the 1,000" in part.warnings[0]
    assert np.array_equal(part.blamed, whole.blamed)


@pytest.mark.parametrize(
    ("procedure", "trials", "borderline"),
    [(gj.DataSnooping(2.3, estimated_variance=True), 300, 2), (gj.Biber(2.3), 60, 1)],
    ids=["snooping", "biber"],
)
@pytest.mark.long
def test_quick_stages_change_no_count_and_float32_hardly_any(procedure, trials, borderline, monkeypatch):
    def study(dtype, stages):
        monkeypatch.setattr(Experiment, "briefer", lambda job: dataclasses.replace(job, stages=(stages(*job.stages),)))
        return gj.simulate(awkward(planned=True), procedure, sizes=[4, 90], trials=trials, damage=True, dtype=dtype)

    def every(stages):
        assert [stage.is_quick for stage in stages[:4]] == [True, True, True, False]
        return (*stages[:3], *only_the_last(stages))

    def only_the_last(stages):
        return (stages[-1]._replace(is_rare=False),)

    thorough, double, single = study("float64", only_the_last), study("float64", every), study("float32", every)
    assert np.array_equal(double.blamed, thorough.blamed) and np.array_equal(double.correct, thorough.correct)
    assert double.damage == pytest.approx(thorough.damage, rel=0.05)  # it varies along a flat minimum
    assert not single.unconverged.any()
    assert round(trials * np.abs(single.blamed - double.blamed).max()) <= borderline


@pytest.mark.parametrize(
    ("procedure", "options"),
    [
        (gj.DataSnooping(), {"dtype": "float32", "random_errors": 1}),
        (gj.Biber(), {"dtype": "float64"}),
        (gj.MeanSquareError(), {"dtype": "float32", "damage": True}),
        (gj.Huber(), {"dtype": "float64", "nonlinear": True}),
    ],
    ids=["snooping", "biber", "mse", "nonlinear"],
)
def test_the_kernels_lower_for_cuda_with_no_host_callback(procedure, options, monkeypatch):
    monkeypatch.setattr("geojax.simulation.setting.is_on_cpu", lambda: False)
    setting = setting_of(ten_lines(), None, 0, None)
    experiment = experiment_of(setting, procedure, setting.model_rows, np.full(10, 5.0), blame=True, **options)
    arrays, rest = eqx.partition(experiment, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    kernel = jax.jit(lambda leaves, start, stop: tuple(eqx.combine(structure.unflatten(leaves), rest)(start, stop)))
    exported = jax.export.export(kernel, platforms=["cuda"])(leaves, 0, 1000)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",) and "stablehlo.while" in text
    assert not [call for call in re.findall(r"custom_call @(\w+)", text) if "callback" in call or "lapack" in call]


@pytest.mark.long
def test_a_level_minimum_ends_the_nonlinear_engine_in_any_chunk():
    net = gj.Network()
    net.add_point(["A", "B", "C", "N"], *TRUTH[[0, 1, 2, 5]].T, fixed=[True, True, True, False])
    net.add(gj.distance, "N", ["A", "B", "C"], sigma=[0.0046, 0.0047, 0.0048])
    options = {"sizes": [7, 100], "trials": 50, "nonlinear": True}
    whole, chunked = (gj.simulate(net, gj.Biber(), chunk=chunk, **options) for chunk in (None, 7))
    assert not whole.unconverged.any() and whole.found[:, 1].all()
    assert whole.to_dict() == chunked.to_dict()
