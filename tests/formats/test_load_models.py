import sys

import pytest

from geojax import InputError
from geojax.formats.models import load_models


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path / "json.py"


def test_a_file_may_have_any_name_and_import_its_neighbours(path):
    (path.parent / "neighbouring_model.py").write_text("SIZE = 3")
    path.write_text("import json, neighbouring_model\nTEXT = json.dumps(neighbouring_model.SIZE)")
    assert load_models(path).TEXT == "3"


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("x = 1\ndef f(:", "not valid Python"),
        ("def f():\n    return 1 / 0\nf()", "ZeroDivisionError"),
        ("x = 1\nraise SystemExit(0)", "SystemExit"),
        ("import geojax as gj\ngj.observation(3)", "observation needs the quantity"),
    ],
)
def test_errors_name_the_line(path, source, cause):
    path.write_text(source)
    with pytest.raises(InputError, match=f"json.py, line 2: .*{cause}"):
        load_models(path)
