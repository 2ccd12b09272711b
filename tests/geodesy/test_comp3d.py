"""Five networks of Comp3D (IGN France), within the tolerances of their notes."""

import re

import pandas as pd
import pytest

import geojax as gj

AXES = ["east", "north", "height"]


def adjusted(path):
    return gj.adjust(gj.read(path), precision_scale="apriori", nmax=False, conditions=False, external=False)


def chi_square(result):
    return result.sigma0**2 * result.to_dict()["counts"]["dof"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "dof", "sigma0", "within", "metres", "of_sigmas"),
    [
        ("modane", 111, 1.021160, 2e-5, 2e-5, None),
        ("topo", 274, 0.896161, 2e-5, 2e-5, 1e-3),
        ("lambert", 4, 11.545594, 1e-4, 1e-5, None),
        ("baselines", 3, 1.02078, 1e-3, 1e-5, 2e-3),
    ],
)
def test_the_results_are_those_of_comp3d(shared_data, name, dof, sigma0, within, metres, of_sigmas):
    result = adjusted(shared_data / "comp3d" / f"{name}.csv")
    expected = pd.read_csv(shared_data / "comp3d" / f"{name}-expected.tsv", sep="\t", dtype={"id": str}, index_col="id")
    points = result.points.loc[expected.index]
    assert result.to_dict()["counts"]["dof"] == dof and result.sigma0 == pytest.approx(sigma0, abs=within)
    assert (points[AXES] - expected[AXES]).abs().max().max() < metres
    if of_sigmas:
        own = points[["sigma_true_east", "sigma_true_north", "sigma_height"]].set_axis(expected.columns[3:], axis=1)
        assert (own / expected[own.columns] - 1).abs().max().max() < of_sigmas


@pytest.mark.long
def test_exact_readings_under_deflected_plumb_lines_fit(shared_data):
    assert chi_square(adjusted(shared_data / "comp3d" / "deflections.csv")) < 1


@pytest.mark.long
@pytest.mark.parametrize(("figure", "expected"), [(r"\g<0>", 92.475), ("+ellps=GRS80", 92.485)])
def test_modane_as_a_free_network(shared_data, tmp_path, figure, expected):
    text = re.sub(r"(?m)^(plane_position|height),.*\n", "", (shared_data / "comp3d" / "modane.csv").read_text())
    (tmp_path / "free.csv").write_text(re.sub(r"\+R=\S+", figure, text))
    result = adjusted(tmp_path / "free.csv")
    counts = result.to_dict()["counts"]
    assert (counts["defect"], counts["dof"]) == (4, 100) and chi_square(result) == pytest.approx(expected, abs=0.005)
