import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import geojax as gj
from geojax.cli.main import COMMANDS, main

EXAMPLES = Path(__file__).parents[2] / "examples"
POINTS = "id,east,north,fixed\nA,0,0,yes\nB,100,0,yes\nC,50,80,\n"
HEADER = "type,from,to,value,sigma\n"
DISTANCES = HEADER + "distance,A,C,94.340,0.002\ndistance,B,C,94.340,0.002\n"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLES / "site-simulated.gkf", "site.gkf")
    Path("points.csv").write_text(POINTS)


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=300)


def test_the_process_puts_json_alone_on_standard_output_and_imports_nothing_slow():
    run = python("-X", "importtime", "-m", "geojax.fit", "site.gkf", "--estimator", "biber", "--json", "-")
    assert run.returncode == 0
    assert json.loads(run.stdout) == gj.adjust(gj.read("site.gkf"), gj.Biber()).to_dict()
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "jax" in imported
    assert not imported & {"pandas", "matplotlib", "optax", "scipy.stats", "scipy.optimize", "openpyxl"}


def test_help_does_not_import_jax():
    script = """
import sys
from geojax.cli.main import COMMANDS, main
for words in [[], *([name] for name in COMMANDS)]:
    try:
        main([*words, "--help"])
    except SystemExit as stop:
        assert stop.code == 0
assert not {"jax", "scipy"} & set(sys.modules)
"""
    run = python("-c", script)
    assert run.returncode == 0, run.stderr
    assert all(f"usage: geojax {name}" in run.stdout for name in COMMANDS)


@pytest.mark.parametrize("order", ["jax, geojax", "geojax, jax"])
def test_64_bits_are_on_whichever_is_imported_first(order):
    assert python("-c", f"import {order}; print(jax.numpy.ones(1).dtype)").stdout == "float64\n"


def test_a_failed_test_is_still_exit_0_and_the_report_leads_with_the_suspect(capfd):
    assert main(["fit", "site.gkf"]) == 0
    report, errors = capfd.readouterr()
    verdict = " ".join(report.split("\n\n")[1].split())
    assert errors == "" and "SUSPECT" in verdict and "The global test FAILS" in verdict
    places = [report.index(f"\n{title}\n") for title in ("Suspected observations", "Points", "Parameters")]
    assert places == sorted(places)
    first = next(line for line in report.splitlines()[1:] if " distance " in line).split()
    assert first[:3] == ["3", "6", "distance"]
    assert 'distance to="6"' in Path("site.gkf").read_text().splitlines()[int(first[-1]) - 1]


@pytest.mark.parametrize(
    "flags, expected",
    [
        (["--estimator", "huber", "--limit", "2.5"], {"name": "huber", "k": 2.5}),
        (["--limit", "3", "--estimator", "biber"], {"name": "biber", "c": 3.0}),
        (["--estimator", "mse"], {"name": "mse"}),
    ],
)
def test_estimator_flags(flags, expected, capfd):
    assert main([*flags, "site.gkf", "--json", "-"], only="fit") == 0
    assert json.loads(capfd.readouterr().out)["estimator"] == expected


def test_a_users_type_is_usable_in_a_table(capfd):
    Path("own.py").write_text(
        "import geojax as gj\n@gj.observation(gj.LENGTH)\n"
        "def offset_east(station: gj.Plane, target: gj.Plane, factor=1.0):\n    return factor * (target - station)[0]\n"
    )
    Path("o.csv").write_text("type,from,to,value,sigma,factor\noffset_east,A,C,60,0.01,2\ndistance,A,C,50,0.01,\n")
    assert main(["fit", "points.csv", "o.csv", "--models", "own.py", "--json", "-"]) == 0
    point = json.loads(capfd.readouterr().out)["points"][2]
    assert (point["east"], point["north"]) == pytest.approx((30, 40))


@pytest.mark.parametrize(
    "table, flags, code, words",
    [
        (DISTANCES + "distance,A,B,100,0\n", [], 2, ["o.csv, line 4", "sigma"]),
        (DISTANCES + "distance,A,B,NaN,1\n", [], 2, ["o.csv, line 4"]),
        (DISTANCES + "distanse,A,B,100,1\n", [], 2, ["o.csv, line 4", "distanse"]),
        (DISTANCES.replace("sigma", "sigmma"), [], 2, ["o.csv", "sigmma"]),
        ("<gama-local><network>", [], 2, ["o.csv, line 1"]),
        (DISTANCES, ["absent.gkf"], 2, ["absent.gkf"]),
        (DISTANCES, ["--json", "o.csv"], 2, ["o.csv", "overwrite"]),
        (DISTANCES, ["--html", "nowhere/page.html"], 2, ["nowhere"]),
        (DISTANCES, ["--json", "-", "--html", "-"], 2, ["standard output"]),
        (DISTANCES, ["--estimator", "best"], 2, ["best", "biber"]),
        (DISTANCES, ["--limit", "3"], 2, ["--limit"]),
        (DISTANCES, ["--estimator", "biber", "--limit", "-1"], 2, ["positive"]),
        (DISTANCES, ["--significance", "5"], 2, ["probability"]),
        (DISTANCES, ["--demo"], 2, ["--demo"]),
        (HEADER + "distance,A,C,94.340,0.002\n", ["--json", "out.json"], 3, ["Point C"]),
        (DISTANCES + "distance,A,D,5,0.002\n", ["--strict", "--json", "out.json"], 3, ["D"]),
    ],
)
def test_a_refusal_is_one_message_and_writes_nothing(table, flags, code, words, capfd):
    Path("o.csv").write_text(table)
    if "--strict" in flags:
        Path("points.csv").write_text(POINTS + "D,3,4,\n")
    assert main(["fit", "points.csv", "o.csv", *flags]) == code
    report, errors = capfd.readouterr()
    assert report == "" and errors.startswith("error: ") and errors.count("error: ") == 1
    assert [word for word in words if word not in errors] == []
    assert sorted(path.name for path in Path().iterdir()) == ["o.csv", "points.csv", "site.gkf"]
    assert Path("o.csv").read_text() == table


def test_the_demo_fits_one_screen_and_shows_every_flag(capfd):
    assert main(["--demo"], only="fit") == 0
    lines = capfd.readouterr().out.splitlines()
    assert len(lines) <= 50 and max(map(len, lines)) <= 110
    flagged = gj.adjust(gj.demo_network(), gj.Biber()).observations["flagged"].sum()
    assert sum(line.endswith("suspect") and "BIBER" not in line for line in lines) == flagged >= 6


def test_the_demo_with_an_output_is_bibers_result(capfd):
    assert main(["--demo", "--json", "-"], only="fit") == 0
    assert json.loads(capfd.readouterr().out) == gj.adjust(gj.demo_network(), gj.Biber()).to_dict()
