"""What the results of all jobs share, and how jobs receive an adjustment."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest

import geojax as gj
from geojax.results.result import adjustment_of

EXAMPLES = Path(__file__).parents[2] / "examples"
# Each job on a network, its tables, and whether it has a picture.
JOBS = {
    "adjust": (gj.adjust, ["points", "parameters", "observations"], True),
    "compare": (lambda net: gj.compare(net, net), ["points"], True),
    "transform": (lambda net: gj.transform(net, gj.adjust(net), sigma=gj.MM), ["points", "common", "parameters"], True),
    "optimize": (lambda net: gj.optimize(net, max_sigma=5 * gj.MM), ["observations", "wishes", "stations"], True),
    "simulate": (lambda net: gj.simulate(net, gj.DataSnooping(), sizes=[3, 5], trials=50), ["rates"], True),
    "smallest": (lambda net: gj.smallest_errors(net, gj.DataSnooping(), trials=50), ["observations"], False),
    "derive": (lambda net: gj.derive(gj.adjust(net), gj.distance, "900", "201"), ["entries", "observations"], False),
    "collocate": (lambda _: gj.collocate([0, 1, 3], [1, 2, 0], sigma=1, signal_sigma=1, length=1), ["points"], False),
}


@pytest.mark.parametrize("job", JOBS)
def test_every_result_saves(job, tmp_path):
    run, tables, has_picture = JOBS[job]
    files = [Path(shutil.copy(EXAMPLES / f"point900-{name}.csv", tmp_path)) for name in ("points", "observations")]
    result = run(gj.read(*files))
    for suffix in ("json", "txt", "html", "csv", "xlsx", *["svg"] * has_picture):
        result.save(tmp_path / f"out.{suffix}")
    assert json.loads((tmp_path / "out.json").read_bytes()) == result.to_dict()
    assert (tmp_path / "out.txt").read_text("utf-8") == str(result)
    assert (tmp_path / "out.html").read_text("utf-8").lower().startswith("<!doctype html")
    sheets = pandas.read_excel(tmp_path / "out.xlsx", sheet_name=None)
    assert list(sheets) == tables
    assert pandas.read_csv(tmp_path / "out.csv").shape == sheets[tables[0]].shape
    for table in tables:
        result.save(tmp_path / "out.tsv", table=table)
        saved = pandas.read_csv(tmp_path / "out.tsv", sep="\t")
        assert len(saved) == len(getattr(result, table) if hasattr(result, table) else result.to_dict()[table])
    assert hasattr(result, "plot") == has_picture
    if has_picture:
        assert "<svg" in (tmp_path / "out.svg").read_text("utf-8")

    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(gj.InputError, match=r"must end in one of \.json, \.html, \.txt"):
        result.save(tmp_path / ("new.doc" if has_picture else "new.png"))
    with pytest.raises(gj.InputError, match=f"table is one of {tables[0]}"):
        result.save(tmp_path / "new.csv", table="other")
    if job != "collocate":  # which takes arrays
        with pytest.raises(gj.InputError, match="would overwrite the input"):
            result.save(files[0])
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_the_typed_adjustment_holds_residuals_that_fit_its_coordinates():
    net = gj.Network()
    net.add_point("A", height=10.0, fixed=True)
    net.add_point("B")
    net.add(gj.height_difference, ["A"] * 3, ["B"] * 3, value=[1.001, 1.002, 1.006], sigma=gj.MM)
    adjustment = adjustment_of(gj.adjust(net))
    np.testing.assert_allclose(adjustment.coordinates[:, 2], [10.0, 11.003])
    np.testing.assert_allclose(adjustment.residual, [0.002, 0.001, -0.003])
    np.testing.assert_allclose(adjustment.w, np.array([2, 1, -3]) / np.sqrt(2 / 3))
    assert adjustment.flagged.tolist() == [False, False, True]


def test_no_job_reaches_into_a_result():
    package, reaching = Path(gj.__file__).parent, []
    for file in package.rglob("*.py"):
        if file.relative_to(package).parts[0] == "results":
            continue
        for found in re.finditer(r"(\S*)\._(analysis|adjustment|content)\b", file.read_text("utf-8")):
            # Studies are joined into one report in their own module.
            if not re.search(r"\bself$", found[1]) and not (file.name == "study.py" and found[1].endswith("study")):
                reaching.append(f"{file.relative_to(package)}: {found[0]}")
    assert not reaching
