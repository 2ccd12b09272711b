"""Every snippet of the manual runs and prints the `output` block after it, and every link leads somewhere."""

import json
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
NOTEBOOK = ROOT / "docs/tutorials/monte-carlo-study.ipynb"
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


@pytest.mark.long
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_snippets_run_and_print_what_is_shown(page, checkout, capsys):
    names, printed = {"__name__": "__main__"}, ""
    for language, code in _BLOCK.findall(page.read_text(encoding="utf-8")):
        assert language, f"say what this block is, so that code is never skipped: {code}"
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                assert exit_code(line) == 0, line
        elif language == "output":
            assert is_shown(code, printed), f"the page shows\n{code}but the program prints\n{printed}"
        if language in ("python", "sh"):
            printed = "".join(capsys.readouterr())


def is_shown(output, printed):
    """Whether the pieces between its `...` were printed in this order. Blanks and line breaks may differ."""
    pieces = (re.escape(" ".join(piece.split())) for piece in output.split("..."))
    return re.search(r"(?<!\S)" + ".*?".join(pieces) + r"(?!\S)", " ".join(printed.split())) is not None


def test_shown_output_must_match_to_the_last_digit():
    assert is_shown("a  1.5\n...\nc 3\n", "x\na 1.5\nb 2\nc   3\n") and is_shown("a 1.5 ...", "a 1.5 b")
    assert not is_shown("a 1.5\n", "a 1.55\n") and not is_shown("c 3 ... a 1.5", "a 1.5 c 3")


def blocks_of_the_notebooks_page(language):
    return [code for kind, code in _BLOCK.findall(NOTEBOOK.with_suffix(".md").read_text("utf-8")) if kind == language]


def test_the_notebook_has_the_code_of_its_page_and_no_outputs():
    cells = [cell for cell in json.loads(NOTEBOOK.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    _, *sources = ["".join(cell["source"]) + "\n" for cell in cells]  # the first finds the project's folder
    steps = [source for source in sources if not source.startswith("Image(")]
    assert steps == blocks_of_the_notebooks_page("python"), "run `make docs`"
    assert not any(cell["outputs"] for cell in cells)


@pytest.mark.long
def test_the_notebook_runs_from_its_folder_and_prints_what_its_page_shows(checkout):
    import nbclient
    import nbformat

    folder = NOTEBOOK.parent.relative_to(ROOT)
    folder.mkdir(parents=True)
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(notebook)
    nbclient.execute(notebook, cwd=str(folder))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    assert is_shown("...".join(blocks_of_the_notebooks_page("output")), printed), printed
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2


@pytest.mark.long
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
