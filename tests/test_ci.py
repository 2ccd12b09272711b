"""`.ci/run` in a small stand-in project, whose `make test` runs a few tests that skip."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TESTS = """
import pytest

def test_folder(shared_data): pass

def test_file(shared_data): pytest.skip("no such file")

@pytest.mark.parametrize("path", [])
def test_empty_list(path): pass

@pytest.mark.skip(reason="not in ../shared/data")
def test_marked(): pass

def test_other(): pytest.skip("no browser")
"""
MODULE = 'import pytest\npytest.skip("not in ../shared/data", allow_module_level=True)'


@pytest.mark.parametrize(
    ("folder", "workers", "failed"),
    [
        ("elsewhere", 0, set()),
        ("shared", 0, {"test_folder", "test_file", "test_empty_list", "test_marked", "test_module"}),
        ("shared/data", 1, {"test_file", "test_empty_list", "test_marked", "test_module"}),
    ],
)
def test_a_reference_test_may_skip_only_without_the_shared_folder(tmp_path, folder, workers, failed):
    project, tools = tmp_path / "project", tmp_path / "tools"
    for path in (tmp_path / folder, project / ".ci", project / "tests", tools):
        path.mkdir(parents=True)
    for name in (".ci/run", "tests/conftest.py"):
        shutil.copy(ROOT / name, project / name)
    (project / "tests/test_some.py").write_text(TESTS)
    (project / "tests/test_module.py").write_text(MODULE)
    command = f'"{sys.executable}" -m pytest -ra -n {workers} --continue-on-collection-errors'
    for name, script in {"chromium": "", "make": f'[ "$1" != test ] || {command}'}.items():
        (tools / name).write_text(f"#!/bin/sh\n{script}\n")
        (tools / name).chmod(0o755)

    environment = {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
    run = subprocess.run(["bash", project / ".ci/run"], env=environment, capture_output=True, text=True)
    assert set(re.findall(r"^(?:FAILED|ERROR) tests/(?:\S+::)?(\w+)", run.stdout, re.MULTILINE)) == failed
    assert bool(run.returncode) == bool(failed)
    assert "no browser" in run.stdout and "not in ../shared/data" in run.stdout
