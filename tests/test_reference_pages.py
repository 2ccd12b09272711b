import runpy
from pathlib import Path

import geojax as gj

DOCS = Path(__file__).parents[1] / "docs"


def test_the_written_pages_are_those_of_the_present_source():
    for path, page in runpy.run_path(str(DOCS / "generate.py"))["PAGES"].items():
        assert (DOCS / path).read_text("utf-8") == page(), "run `make docs`"


def test_the_api_reference_has_every_public_name():
    page = (DOCS / "reference" / "api.md").read_text("utf-8")
    assert [name for name in gj.__all__ if f"\n### {name}\n" not in page and f"\n{name} = " not in page] == []
