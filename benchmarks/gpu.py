"""For the owner of a GPU: `python -m benchmarks gpu` checks the Monte Carlo's counts against the CPU's, and times both.

The CPU's half runs in a process of its own. With no GPU both halves run on the CPU, and the table says so.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from runpy import run_path

import jax
import numpy as np

import geojax as gj
from benchmarks.grid import simulated_grid
from benchmarks.timing import Row

ROOT, RATES = Path(__file__).parents[1], ("correct", "missed", "wrong", "several")
# Of the trials. Devices round differently, which tips a verdict that lies at a limit.
ALLOWED = {"float64": 1e-4, "float32": 2e-3}


def studies() -> dict[str, tuple[int, object, dict]]:
    """One for each route through the kernels: the grid's k, the procedure and the options."""
    tukey, l1 = (run_path(f"{ROOT}/models/{name.lower()}.py")[name]() for name in ("Tukey", "L1"))
    return {
        "snooping": (5, gj.DataSnooping(), {"trials": 5000}),
        "snooping in float32": (5, gj.DataSnooping(), {"trials": 5000, "dtype": "float32"}),
        "snooping in windows": (20, gj.DataSnooping(), {"trials": 256}),
        "BIBER": (5, gj.Biber(), {"trials": 5000}),
        "Huber": (5, gj.Huber(), {"trials": 1000}),
        "Tukey": (5, tukey, {"trials": 200}),
        "L1": (5, l1, {"trials": 20}),
        "nonlinear snooping": (3, gj.DataSnooping(), {"trials": 20, "nonlinear": True}),
    }


def measured(k: int, procedure: object, options: dict) -> tuple[np.ndarray, float]:
    """A study's counts, and the trials per second of a run that lasts over a second, with nothing to compile."""
    net, trials = simulated_grid(k).network(), options["trials"]
    study = gj.simulate(net, procedure, **options)
    counts = np.stack([getattr(study, rate) * (trials - study.unconverged) for rate in RATES] + [study.unconverged])
    while True:
        began = time.perf_counter()
        gj.simulate(net, procedure, **options | {"trials": trials})
        if (seconds := time.perf_counter() - began) > 1:
            return np.rint(np.nan_to_num(counts)), trials * study.correct.size / seconds
        trials *= 4


def rows() -> Iterator[Row]:
    device = jax.local_devices()[0]
    found = "no GPU was found: this compares the CPU with itself" if device.platform == "cpu" else device.device_kind
    yield f"devices: {jax.local_device_count()}", found, ""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", __name__, path := f"{folder}/cpu.pickle"]
        subprocess.run(command, check=True, cwd=ROOT, env=os.environ | {"JAX_PLATFORMS": "cpu"})
        on_cpu = pickle.loads(Path(path).read_bytes())
    failed = []
    for name, (k, procedure, options) in studies().items():
        (counts, speed), (expected, cpu_speed) = measured(k, procedure, options), on_cpu[name]
        differing, allowed = np.abs(counts - expected).sum() / 2, ALLOWED[options.get("dtype", "float64")]
        failed += [name] * bool(differing > allowed * expected.sum())
        yield (
            f"k = {k}: {name}",
            f"{speed:,.0f} trials/s, {speed / cpu_speed:.1f} × CPU; {differing:.0f} of {expected.sum():,.0f} differ",
            f"at most {allowed * expected.sum():,.0f} differ",
        )
    if failed:
        raise SystemExit(f"the counts are not those of the CPU for: {', '.join(failed)}")


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps({name: measured(*study) for name, study in studies().items()}))
