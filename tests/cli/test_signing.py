"""What a signature rests on in every command: the limits' units, and the record of the inputs."""

import hashlib
from pathlib import Path

import pytest

import geojax as gj
from geojax.cli.main import main

LEVELLING = """setting,value
length_unit,usft

id,height,fixed
A,100,yes

type,from,to,value,sigma
height_difference,A,B,1.000,0.01
height_difference,B,C,{},0.01
height_difference,C,A,-2.010,0.01
"""
POINTS = "setting,value\nlength_unit,usft\n\nid,east,north\nA,0,0\nB,100,0\nC,0,{}\n"
SERIES = "compare --epoch 2024 a.csv --epoch 2025 b.csv"


@pytest.fixture(autouse=True)
def job_in_feet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = LEVELLING.format(1.0), LEVELLING.format(1.06), POINTS.format(100), POINTS.format(100.01)
    for name, text in zip("abpq", texts, strict=True):
        Path(f"{name}.csv").write_text(text)


@pytest.mark.parametrize(
    "line", ["fit a.csv --height-tolerance", "design a.csv --height-tolerance", f"{SERIES} --alarm"]
)
def test_a_bare_limit_in_a_job_in_feet_is_refused(line, capsys):
    words = [*line.split(), "0.0125", "--check"]
    assert main(words) == 2 and "Write 0.0125usft or 0.0125m" in capsys.readouterr().err
    assert main([*line.split(), "0.0125usft", "--check"]) == 4 and "0.0125 usft" in capsys.readouterr().out
    assert main([*words, "--length-unit", "usft"]) == 4


def test_a_bare_part_of_a_sum_is_refused_and_a_bare_sigma_is_told(capsys):
    assert main(["fit", "a.csv", "--relative-tolerance", "0.07+50ppm"]) == 2
    assert "Write 0.07usft" in capsys.readouterr().err
    assert main(["transform", "p.csv", "q.csv", "--sigma", "0.02"]) == 0
    assert "0.02 means metres" in capsys.readouterr().err


@pytest.mark.parametrize("line", ["compare a.csv b.csv", SERIES, "transform p.csv q.csv"])
def test_comparisons_and_transformations_record_their_inputs(line, capsys):
    assert main(line.split()) == 0
    report = capsys.readouterr().out
    assert f"geojax {gj.__version__}" in report
    for file in (word for word in line.split() if word.endswith(".csv")):
        assert f"{file}, SHA-256 {hashlib.sha256(Path(file).read_bytes()).hexdigest()}" in report
