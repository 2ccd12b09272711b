"""`python docs/pictures.py` makes the tutorials' pictures again, by following the tutorials in a scratch folder.

A page that shows `pictures/NAME.png` saves NAME.png in one of its steps, or else NAME.html, of which this takes a
screenshot. It needs the `test` extra, and chromium on the PATH.
"""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image
from playwright.sync_api import sync_playwright

from geojax.cli.main import main

TUTORIALS = Path(__file__).resolve().parent / "tutorials"
_LARGEST = (900, 800)  # pixels: a page's column is no wider, and a picture should fit a screen


def follow(text: str) -> None:
    """Run a page's Python, and its calls of geojax."""
    names: dict[str, object] = {}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(code, names)
            continue
        for arguments in re.findall(r"^geojax (.*)", code.replace("\\\n", " "), re.MULTILINE):
            main(shlex.split(arguments, comments=True))


def take_screenshot(page: Path, picture: Path) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": _LARGEST[0], "height": _LARGEST[1]}, offline=True)
        tab.goto(page.resolve().as_uri())
        tab.screenshot(path=picture)


def keep_small(picture: Path) -> None:
    image = Image.open(picture).convert("RGB")
    image.thumbnail(_LARGEST, Image.Resampling.LANCZOS)
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(TUTORIALS / "pictures" / picture.name, optimize=True)


if __name__ == "__main__":
    matplotlib.use("agg")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(TUTORIALS.parents[1] / "examples", "examples")
        for tutorial in sorted(TUTORIALS.glob("*.md")):
            text = tutorial.read_text("utf-8")
            follow(text)
            for picture in map(Path, re.findall(r"\]\(pictures/(.*?)\)", text)):
                if not picture.exists():
                    take_screenshot(picture.with_suffix(".html"), picture)
                keep_small(picture)
