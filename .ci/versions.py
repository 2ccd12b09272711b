"""Runs a short part of the tests on other versions: `python .ci/versions.py [lowest] [newest]`.

`lowest` is the oldest Python with exactly the floors of pyproject.toml. `newest` is the newest Python that can be had
and has wheels of every dependency, with the newest of each. Other Pythons come from the PATH, or from conda-forge if
micromamba is there. All is installed into a temporary folder.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
OLDEST = int(PROJECT["requires-python"].removeprefix(">=3."))
TOOLS = ["hypothesis", "pytest", "pytest-xdist"]
# Between them they use every dependency, both back ends and each set of compiler options.
TESTS = [
    "tests/cli",
    "tests/collocation/test_collocation.py::test_nonlinear_trend_with_an_own_correlation",
    "tests/formats/tables",
    "tests/linalg",
    "tests/rendering/test_figure.py",
    "tests/results/test_saving.py",
    "tests/solver/test_dense.py",
    "tests/test_process.py",
]
LEFT_OUT = "random_networks or any_shape or no_lost_file or memory_limit"  # slow, and they call nothing new


def output_of(*command: object) -> str | None:
    """What a command prints; None if it fails."""
    try:
        run = subprocess.run([str(word) for word in command], capture_output=True, text=True, timeout=900)
    except (OSError, subprocess.TimeoutExpired):
        return None
    if run.returncode:
        print(*run.stderr.strip().splitlines()[-2:], sep="\n")
    return None if run.returncode else run.stdout


def minor_of(python: object) -> int:
    """11 for Python 3.11; 0 if it does not run."""
    return int(output_of(python, "-c", "import sys; print(sys.version_info.minor)") or 0)


def from_conda(version: str, folder: Path) -> Path | None:
    prefix = Path(tempfile.mkdtemp(dir=folder)) / "python"
    made = output_of("micromamba", "create", "-q", "-y", "-p", prefix, "-c", "conda-forge", f"python{version}")
    return None if made is None else prefix / "bin" / "python"


def oldest_pythons(folder: Path) -> Iterator[object]:
    if sys.version_info.minor == OLDEST:
        yield sys.executable
    else:
        yield shutil.which(f"python3.{OLDEST}")
        yield from_conda(f"=3.{OLDEST}", folder)


def newest_pythons(folder: Path) -> Iterator[object]:
    """From the newest down, and at last this one."""
    own, below = sys.version_info.minor, 100
    while below > own + 1 and (python := from_conda(f">3.{own}.99,<3.{below}.0a0", folder)):
        yield python
        below = min(below - 1, minor_of(python))
    yield from (shutil.which(f"python3.{minor}") for minor in range(40, own, -1))
    print(f"No newer Python can be had, so the newest versions are those for Python 3.{own}.")
    yield sys.executable


def environment(pythons: Iterator[object], requirements: list[str], folder: Path) -> Path:
    """The interpreter of a new environment, from the first of the Pythons that has wheels of these requirements."""
    python = folder / "venv" / "bin" / "python"
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--only-binary", ":all:"]
    for base in filter(None, pythons):
        made = output_of(base, "-m", "venv", "--clear", folder / "venv") is not None
        if made and output_of(*install, *requirements, *TOOLS) is not None:
            return python
        print(f"The requirements cannot be installed from wheels for {base}.")
    sys.exit("The requirements cannot be installed for any Python.")


def passes(which: str) -> bool:
    print(f"== the {which} versions")
    floors = [requirement.replace(">=", "==", 1) for requirement in PROJECT["dependencies"]]
    pythons, requirements = {
        "lowest": (oldest_pythons, floors),
        "newest": (newest_pythons, PROJECT["dependencies"]),
    }[which]
    with tempfile.TemporaryDirectory() as name:
        python = environment(pythons(Path(name)), requirements, Path(name))
        print(f"Python 3.{minor_of(python)}:", *(output_of(python, "-m", "pip", "freeze") or "").split())
        options = ["-q", "-n", "2", "-m", "not long", "-k", f"not ({LEFT_OUT})"]
        options += ["-o", "filterwarnings=error::DeprecationWarning:geojax"]  # what is deprecated will be removed
        variables = os.environ | {"PYTHONPATH": str(ROOT)}
        return not subprocess.run([python, "-m", "pytest", *options, *TESTS], cwd=ROOT, env=variables).returncode


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    if failed := [which for which in sys.argv[1:] or ("lowest", "newest") if not passes(which)]:
        sys.exit(f"The tests fail on the {' and the '.join(failed)} versions.")
