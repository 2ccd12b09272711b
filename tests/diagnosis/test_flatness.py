"""The flat mistake is named, and its cure gives the places of a survey that was simulated in geocentric space."""

import numpy as np
import pyproj
import pytest

import geojax as gj
from geojax.cli.main import main
from geojax.network.snapshot import snapshot_of
from tests import slips
from tests.globe import IDS, Site, ecef_of, on_the_map

UTM = "EPSG:26918"
SITE = Site(has_geoid=False)
GRID = np.column_stack([on_the_map(SITE, UTM), SITE.height])
SIDES = [(at, (at + 1) % 6) for at in range(6)]


def hints(network, *estimator):
    try:
        return " ".join(gj.adjust(network, *estimator, statistics=False).warnings)
    except gj.NoSolutionError as error:
        return str(error)


def baselines(path, fixed, *, truth=SITE.ecef, control=GRID, axes="east,north,height", kind="vector", parts="dx,dy,dz"):
    lines = [f"id,{axes},fixed", *(f"{IDS[at]},{','.join(map(str, control[at]))},yes" for at in fixed)]
    lines += ["", f"type,from,to,{parts},sigma"]
    lines += [f"{kind},{IDS[a]},{IDS[b]},{','.join(map(str, truth[b] - truth[a]))},5 mm" for a, b in SIDES]
    path.write_text("\n".join(lines))
    return path


CURED = {"kind": "geocentric_vector", "parts": "ecef_x,ecef_y,ecef_z"}


@pytest.mark.parametrize("fixed", [[0], [0, 1], [0, 3], [0, 2, 4]])
def test_geocentric_baselines_beside_grid_points(fixed, tmp_path):
    path = baselines(tmp_path / "net.csv", fixed)
    assert "look like geocentric" in (said := hints(gj.read(path, axes="en"))) and "--network-crs" in said
    assert "look like geocentric" in hints(gj.read(path, axes="en", crs=UTM))
    result = gj.adjust(gj.read(baselines(path, fixed, **CURED), crs=UTM))
    assert ecef_of(result) == pytest.approx(SITE.ecef, abs=1e-6) and "Hint" not in " ".join(result.warnings)


def test_true_vectors_get_no_hint_on_a_plain_or_on_a_slope_with_two_heights(tmp_path):
    for slope, fixed in ((0.05, [0]), (0.6, [0, 3])):
        hill = np.column_stack([GRID[:, :2], 2000 + slope * (GRID[:, 1] - GRID[0, 1])])
        path = baselines(tmp_path / "net.csv", fixed, truth=hill, control=hill)
        assert "geocentric" not in hints(gj.read(path, axes="en"))


def test_geocentric_coordinates_with_their_ellipses_in_x_and_y(tmp_path):
    path = baselines(tmp_path / "net.csv", [0], control=SITE.ecef, axes="x,y,z")
    assert "--network-crs EPSG:4978" in (said := hints(gj.read(path, axes="en"))) and "Hint" not in said
    baselines(path, [0], control=SITE.ecef, axes=CURED["parts"], **CURED)
    result = gj.adjust(gj.read(path, crs="EPSG:4978"))
    assert ecef_of(result) == pytest.approx(SITE.ecef, abs=1e-6) and "look geocentric" not in " ".join(result.warnings)


def on_the_ground(crs, fixed="ABD"):
    network = gj.Network(crs=crs)
    network.add_point(IDS, *GRID.T, fixed=[name in fixed for name in IDS])
    return SITE.observe(network, ("direction", "distance"), noise=1.0)


@pytest.mark.parametrize("estimator", [gj.LeastSquares(), gj.Biber(), gj.DataSnooping()])
def test_ground_distances_between_grid_points(estimator):
    said = hints(on_the_ground(None), estimator)
    scale = pyproj.Proj(UTM).get_factors(SITE.longitude, SITE.latitude).meridional_scale - SITE.height.mean() / 6.371e6
    assert "ppm shorter" in said and "--network-crs" in said
    assert float(said.split(" ppm shorter")[0].split()[-1]) == pytest.approx(1e6 * (1 - scale), abs=20)


def test_the_crs_cures_the_scale_and_a_lone_error_is_no_scale():
    result = gj.adjust(on_the_ground(UTM))
    assert result.points.loc[IDS, ["east", "north"]].to_numpy() == pytest.approx(GRID[:, :2], abs=0.003)
    assert "Hint" not in " ".join(result.warnings) and "ppm" not in hints(on_the_ground(None, "A"))
    network = gj.Network()
    network.add_point(IDS, *GRID[:, :2].T, fixed=[True, True, False, True, False, False])
    for a, b in zip(*np.triu_indices(6, 1), strict=True):
        length = np.hypot(*(GRID[a] - GRID[b])[:2]) + 0.5 * ((a, b) == (0, 3))
        network.add(gj.distance, IDS[a], IDS[b], value=length, sigma=gj.MM)
    assert "ppm" not in hints(network)


@pytest.mark.long
def test_a_real_traverse_in_krovaks_grid_has_that_grids_scale(shared_data):
    path = shared_data / "gama" / "awkward" / "acord-kokes-traverse-01.gkf"
    assert "131 ppm shorter" in hints(gj.read(path))  # the grid has -100 ppm there, and 190 m of height have -30
    assert "ppm shorter" not in hints(gj.read(path, crs="EPSG:5513"))


@pytest.mark.parametrize("slip", [slips.gon_as_degrees, slips.mistyped, slips.other_face])
def test_other_slips_are_named_with_a_crs_too(slip):
    spoilt, words = slip(snapshot_of(on_the_ground(UTM)))
    (hint,) = slips.hints_of(spoilt)
    assert words in hint


def test_metres_under_a_label_in_feet_are_warned_of(tmp_path, capsys):
    path = baselines(tmp_path / "net.csv", [0], truth=GRID)
    main(["fit", str(path), "--axes", "en", "--geojson", str(tmp_path / "map.geojson"), "--crs", "EPSG:2263"])
    assert "counts in units of 0.3048 m" in "".join(capsys.readouterr())
