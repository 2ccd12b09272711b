"""The whole command, from a Gama file to JSON and the report, against the imports that it cannot avoid."""

import compileall
import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import geojax as gj
from benchmarks.grid import simulated_grid
from benchmarks.timing import Row, best_times, python, ratio

_PEAK = (
    "import sys; from geojax.cli.main import main; from benchmarks.timing import peak_gigabytes; "
    "main(sys.argv[1:]); print(peak_gigabytes())"
)


def ten_points() -> gj.Network:
    """A 3 x 3 grid, and a polar point with no starting value."""
    net = simulated_grid(3).network()
    net.add_point("X")
    net.add(gj.direction, "P8", "X", value=1.0, sigma=10 * gj.CC)
    net.add(gj.distance, "P8", "X", value=150.0, sigma=3 * gj.MM)
    return net


def rows() -> list[Row]:
    compileall.compile_dir(Path(gj.__file__).parent, quiet=1)  # as pip has done for the baseline's packages
    with tempfile.TemporaryDirectory() as folder:
        small, grid, output = (str(Path(folder, name)) for name in ("ten.gkf", "grid.gkf", "result.json"))
        gj.write(ten_points(), small)
        gj.write(simulated_grid(55).network(), grid)
        imports, ten, large, usage = best_times(
            python("-c", "import jax, equinox, scipy.linalg"),
            python("-m", "geojax.fit", small, "--json", output),
            python("-m", "geojax.fit", grid, "--json", output),
            python("-m", "geojax.fit", "--help"),
            repeats=7,
        )
        peak = float(python("-c", _PEAK, "fit", grid, "--json", output)().split()[-1])
        return [
            ("k = 55: the whole command over the import", ratio(large, imports), "at most 2.5 ×"),
            ("k = 55: peak memory of the command", f"{peak:.2f} GB", "under 1 GB"),
            ("10 points: the whole command over the import", ratio(ten, imports), "at most 2 ×"),
            ("`--help` over the import", ratio(usage, imports), ""),
            *_gama_rows(grid, output, large),
        ]


def _gama_rows(grid: str, output: str, ours: float) -> list[Row]:
    what = "k = 55: gama-local over the whole command"
    if not shutil.which("gama-local"):
        return [(what, "not measured: not on the PATH", "")]
    from xml.etree import ElementTree

    command = ["gama-local", grid, "--xml", f"{output}.xml", "--cov-band", "1"]
    (theirs,) = best_times(lambda: subprocess.run(command, check=True, capture_output=True), repeats=1)
    points = {point["id"]: point for point in json.loads(Path(output).read_text())["points"]}
    adjusted = ElementTree.parse(f"{output}.xml").findall(".//{*}adjusted/{*}point")
    gaps = [float(p.findtext("{*}" + axis)) - points[p.findtext("{*}id")][axis] for p in adjusted for axis in "xy"]
    return [(what, ratio(theirs, ours), ""), ("k = 55: difference from gama-local", f"{np.abs(gaps).max():.1e} m", "")]
