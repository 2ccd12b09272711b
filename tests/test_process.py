"""A process in which JAX cannot compute gets an error, and no hang or abort."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from geojax.process import is_out_of_memory

SITE = str(Path(__file__).parents[1] / "examples" / "site-simulated.gkf")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="forks and limits are those of Linux")

FORKS = """
import multiprocessing, sys
import geojax as gj

def loop():
    net = gj.Network()
    net.add_point("A", height=0.0, fixed=True)
    net.add_point(["B", "C"])
    net.add(gj.height_difference, ["A", "B", "C"], ["B", "C", "A"], value=[1.0, 1.0, -2.003], sigma=0.001)
    return net

def sigma0():
    return round(gj.adjust(loop()).sigma0 ** 2, 6)

SQUARE = [[0.0, 0], [9, 0], [9, 9], [0, 9]]
JOBS = {
    "adjust": sigma0,
    "huber": lambda: gj.adjust(loop(), gj.Huber()),
    "design": lambda: gj.design(loop()),
    "simulate": lambda: gj.simulate(loop(), gj.DataSnooping(), sizes=[3], trials=10),
    "critical_value": lambda: gj.critical_value(loop(), 0.05),
    "smallest_errors": lambda: gj.smallest_errors(loop(), gj.DataSnooping()),
    "optimize": lambda: gj.optimize(loop(), max_sigma=0.001),
    "compare": lambda: gj.compare(loop(), loop()),
    "transform": lambda: gj.transform(SQUARE, SQUARE),
    "collocate": lambda: gj.collocate([0.0, 1, 2, 3, 4, 5], [1.0, 2, 2.5, 2, 1, 0], sigma=0.1),
    "derive": lambda: gj.derive(result, gj.height_difference, "A", "B"),
    "as_function": lambda: gj.as_function(loop())(),
    "location": lambda: gj.location([1.0, 2, 4], gj.Huber(), sigma=1.0),
}

def attempt(name):
    try:
        return str(JOBS[name]())[:20]
    except gj.GeojaxError as error:
        return str(error)

def in_child(method, *names):
    with multiprocessing.get_context(method).Pool(1) as pool:
        for name in names:
            print(method, name, repr(pool.apply_async(attempt, [name]).get(timeout=120)), flush=True)

if __name__ == "__main__":
    gj.adjust, loop()
    in_child("fork", "adjust")
    result = gj.adjust(loop())
    in_child("fork", *JOBS)
    in_child("spawn", "adjust")
"""


@pytest.mark.long
@on_linux
def test_a_child_forked_after_jax_has_started_is_told_to_spawn(tmp_path):
    (tmp_path / "forks.py").write_text(FORKS)
    run = subprocess.run([sys.executable, tmp_path / "forks.py"], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    early, *late, spawned = run.stdout.splitlines()
    assert (early, spawned) == ("fork adjust '3.0'", "spawn adjust '3.0'")
    assert len(late) == 13 and [line for line in late if '"spawn"' not in line] == []


def limited(flag, kilobytes):
    command = f'ulimit {flag} {kilobytes}; unset OPENBLAS_NUM_THREADS; exec "$@"'
    words = ["sh", "-c", command, "sh", sys.executable, "-m", "geojax", "fit", SITE]
    return subprocess.run(words, capture_output=True, text=True, timeout=200)


@on_linux
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_too_low_a_memory_limit_is_refused_with_one_that_is_enough(flag):
    refused = limited(flag, 200_000)
    assert refused.returncode == 3 and refused.stderr.startswith("error: there is not enough memory")
    cured = limited(flag, re.search(rf"`ulimit {flag} (\d+)`", refused.stderr)[1])
    assert cured.returncode == 0 and "sigma0" in cured.stdout, cured.stderr


def test_xlas_want_of_memory_is_recognised():
    import jax.numpy as jnp

    with pytest.raises(Exception) as caught:
        jnp.ones(2**55).block_until_ready()
    assert is_out_of_memory(caught.value) and not is_out_of_memory(ValueError("another fault"))
