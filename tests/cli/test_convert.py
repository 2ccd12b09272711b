from pathlib import Path

import numpy as np
import pytest

import geojax as gj
from geojax.cli.main import main
from tests.formats.gama.surveys import survey

KEYS = ["east", "north", "height", "sigma_east", "sigma_north", "sigma_height"]
SIGHTS = """id,east,north,height,fixed
A,0,0,100,yes
B,3000,0,100,yes
N,1500.3,1999.8,300.4,

type,from,to,value,sigma,centring,refraction
direction,A,B,0 gon,5 cc,{0},
direction,A,N,340.9670 gon,5 cc,{0},
distance,A,N,2500.004,2 mm + 2 ppm,{0},
distance,B,N,2499.998,2 mm + 2 ppm,{0},
zenith_angle,A,N,94.9178 gon,10 cc,,{1}
zenith_angle,B,N,94.9182 gon,10 cc,,{1}
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same_result(first, second):
    one, other = (gj.adjust(gj.read(name)) for name in (first, second))
    assert one.to_dict()["counts"] == other.to_dict()["counts"]
    assert (one.sigma0 or 0) == pytest.approx(other.sigma0 or 0, rel=1e-6, abs=1e-5)
    np.testing.assert_allclose(one.points[KEYS], other.points.loc[one.points.index, KEYS], rtol=0, atol=1e-7)
    np.testing.assert_allclose(one.observations["residual"], other.observations["residual"], rtol=0, atol=1e-7)
    return other


def test_a_chain_through_every_format_changes_no_result():
    Path("0.gkf").write_text(survey("sw", clockwise=False, noise=3))
    names = ["0.gkf", "1.csv", "2.xlsx", "3.tsv", "4.xml"]
    for source, target in zip(names, names[1:], strict=False):
        assert main(["convert", source, "-o", target]) == 0
        assert_same_result("0.gkf", target)


def test_ppm_and_centring_reach_gama_as_whole_sigmas(capsys):
    Path("site.csv").write_text(SIGHTS.format("3 mm", 1))
    assert main(["convert", "site.csv", "--output", "site.gkf"]) == 0
    assert "centring" in capsys.readouterr().err
    assert_same_result("site.csv", "site.gkf")
    with pytest.raises(gj.InputError, match="centring errors"):
        gj.write(gj.read("site.csv"), "direct.gkf")


def test_refraction_is_kept_by_tables_and_refused_by_gama(capsys):
    Path("site.csv").write_text(SIGHTS.format("", 0.13))
    assert main(["convert", "site.csv", "-o", "again.xlsx"]) == 0
    assert_same_result("site.csv", "again.xlsx")
    assert main(["convert", "site.csv", "-o", "site.gkf"]) == 2
    assert "refraction and earth curvature: zenith_angle A to N (site.csv, line 11)" in capsys.readouterr().err
    assert not Path("site.gkf").exists()


def test_gamas_flat_space_is_stated_in_tables():
    Path("site.csv").write_text(SIGHTS.format("", ""))
    assert "flat" in gj.adjust(gj.read("site.csv")).warnings[0]
    assert gj.write(gj.read("site.csv"), "site.gkf") == []
    gj.write(gj.read("site.gkf"), "back.csv")
    assert not [text for text in assert_same_result("site.csv", "back.csv").warnings if "flat" in text]


@pytest.mark.parametrize(("output", "cause"), [("site.csv", "overwrite"), ("a.json", ".gkf"), ("no/a.csv", "folder")])
def test_a_bad_output_is_refused(output, cause, capsys):
    Path("site.csv").write_text(text := SIGHTS.format("", 1))
    assert main(["convert", "site.csv", "-o", output]) == 2
    assert cause in capsys.readouterr().err
    assert Path("site.csv").read_text() == text


def test_public_networks_keep_their_result(shared_data):
    paths = [path for path in sorted((shared_data / "gama" / "exact").glob("*.gkf")) if path.stat().st_size < 20_000]
    assert paths
    for path in paths[::20]:
        gj.write(gj.read(path), "tables.csv")
        gj.write(gj.read("tables.csv"), "back.gkf")
        assert_same_result(path, "back.gkf")
