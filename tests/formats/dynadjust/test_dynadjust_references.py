"""DynAdjust's own results, within the tolerances of each network's notes."""

import numpy as np
import pandas as pd
import pytest

import geojax as gj
from geojax.adjustment.second_solutions import Findings

GEOCENTRIC, SIGMAS = ["ecef_x", "ecef_y", "ecef_z"], ["sigma_true_east", "sigma_true_north"]


def adjusted(folder, files, **options):
    result = gj.adjust(gj.read(*(folder / name for name in files.split()), **options), precision_scale="apriori")
    dof = result.to_dict()["counts"]["dof"]
    return result, dof, dof * result.sigma0**2


def check_points(result, folder, tolerance):
    expected = pd.read_csv(folder / "expected-points.tsv", sep="\t", dtype={"id": str}, index_col="id")
    points = result.points.loc[expected.index]
    assert points[[*GEOCENTRIC, "height"]].to_numpy() == pytest.approx(
        expected[["X", "Y", "Z", "height"]].to_numpy(), rel=0, abs=tolerance
    )
    sigmas = points[[*SIGMAS, "sigma_height"]].fillna(0).to_numpy()
    assert sigmas == pytest.approx(expected[[*SIGMAS, "sigma_up"]].to_numpy(), abs=0.02 * gj.MM)


def check_residuals(result, folder, metres, seconds):
    expected = pd.read_csv(folder / "expected-residuals.tsv", sep="\t")
    rows = result.observations
    rows = rows[rows["used"] & (rows["sigma"] > 0) & ~rows["type"].isin(["direction", "geocentric_position"])]
    is_angle = expected["type"].isin(list("ABIJKPQVZ")).to_numpy()
    unit, tolerance = np.where(is_angle, gj.ARCSEC, 1), np.where(is_angle, seconds, metres)
    sign = np.where(expected["type"] == "Z", -1, 1)  # an elevation angle is listed as its zenith angle
    assert (np.abs(sign * rows["residual"].to_numpy() / unit - expected["residual"]) <= tolerance).all()
    sigma = (rows["sigma"] * np.sqrt(rows["redundancy"].clip(0))).to_numpy()  # so only for uncorrelated rows
    assert (np.abs(sigma / unit - expected["sigma_residual"]) <= tolerance)[~expected["type"].isin(["G", "X"])].all()


@pytest.mark.long
@pytest.mark.parametrize(
    "files", ["urban-network.stn urban-network.msr", "urban-networkmsr.xml urban-networkstn.xml"], ids=["DNA", "DynaML"]
)
def test_urban(shared_data, monkeypatch, files):
    # Its many suspects make the search for second solutions cost twice the rest.
    monkeypatch.setattr("geojax.adjustment.fitting.examine", lambda *_: Findings())
    folder = shared_data / "dynadjust-urban"
    result, dof, chi_square = adjusted(folder, f"{files} urban-network.geo")
    assert (dof, chi_square) == (742, pytest.approx(636.41, abs=0.5))
    check_points(result, folder, 0.4 * gj.MM)
    check_residuals(result, folder, 0.2 * gj.MM, 0.2)
    assert any("in GDA94, and the network in GDA2020" in text for text in result.warnings) == ("xml" in files)


@pytest.mark.long
@pytest.mark.parametrize("files", ["islands.stn islands.msr", "islands.xml"])
def test_islands(shared_data, files):
    folder = shared_data / "islands"
    result, dof, chi_square = adjusted(folder, f"islands.geo {files}")
    assert (dof, chi_square) == (104, pytest.approx(79.03, abs=0.2))
    check_points(result, folder, 0.2 * gj.MM)
    check_residuals(result, folder, 0.1 * gj.MM, 0.15)


def test_a_sinex_solution_with_a_local_tie(shared_data):
    folder = shared_data / "sinex-tie"
    result, _, chi_square = adjusted(folder, "new-zealand.snx tie.stn tie.msr tie.geo", sinex_frame="ITRF2000")
    assert result.to_dict()["counts"] == {"observations": 72, "unknowns": 63, "defect": 0, "dof": 9}
    assert chi_square == pytest.approx(16.83, abs=0.3) and not [text for text in result.warnings if "frame" in text]
    check_points(result, folder, 0.05 * gj.MM)


@pytest.mark.parametrize(("transform", "expected", "tolerance"), [(True, 337.28, 0.2), (False, 335.45, 1.6)])
def test_baselines_in_three_frames(shared_data, transform, expected, tolerance):
    folder = shared_data / "dynadjust-gnss"
    result, dof, chi_square = adjusted(folder, "gnss-network.stn gnss-network.msr", transform_frames=transform)
    assert (dof, chi_square) == (288, pytest.approx(expected, abs=0.01))
    listing = (folder / "gnss.simult.adj.expected").read_text().partition("Adjusted Coordinates")[2]
    points = {line[:20].strip(): line[20:].split()[5:8] for line in listing.splitlines() if line[20:23] == "FFF"}
    found = result.points.loc[list(points), GEOCENTRIC].to_numpy()
    assert found == pytest.approx(np.array(list(points.values()), float), rel=0, abs=tolerance * gj.MM)
