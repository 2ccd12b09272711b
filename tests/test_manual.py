"""Every snippet of the manual runs, and every link in it leads somewhere."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import matplotlib
import pytest

from geojax.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

matplotlib.use("agg")


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    for folder in ("examples", "models"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)


def exit_code(line):
    """Of a line that calls geojax; 0 for any other."""
    words = shlex.split(line, comments=True)
    try:
        match words:
            case ["python", "-m", "geojax.fit", *rest]:
                return main(rest, only="fit")
            case ["geojax", *rest] | ["python", "-m", "geojax", *rest]:
                return main(rest)
    except SystemExit as stop:
        return stop.code
    return 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_snippets_run(page, checkout):
    names = {"__name__": "__main__"}
    for language, code in _BLOCK.findall(page.read_text(encoding="utf-8")):
        assert language, f"say what this block is, so that code is never skipped: {code}"
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                assert exit_code(line) == 0, line


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_the_examples_run(script, checkout, capsys):
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed) and not re.search(r"\bnan\b", printed, re.IGNORECASE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", _BLOCK.sub("", page.read_text("utf-8"))
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
