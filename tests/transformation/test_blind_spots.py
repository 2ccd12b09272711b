import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import geojax as gj
from geojax.cli.main import main

FLOOR = {"A": (0, 0, 10), "B": (100, 0, 10.002), "C": (30, 80, 10.001), "D": (120, 90, 9.999), "E": (-20, 60, 10)}
ROAD = {"K1": (0, 0, 10), "K2": (400, 6, 12), "K3": (800, -2, 11), "X": (400, 150, 14)}
ROAD_GRID = {
    "K1": (500000.002, 5399999.998, 210.000),
    "K2": (500359.984, 5400174.488, 212.030),
    "K3": (500725.892, 5400336.281, 211.000),
}
SITE = {"K1": (0, 0, 10), "K2": (900, 30, 12), "K3": (850, 700, 11), "K4": (-20, 650, 13), "X": (400, 350, 190)}
SITE_GRID = {
    "K1": (500000.002, 5399999.998, 210.001),
    "K2": (500802.674, 5400407.386, 211.999),
    "K3": (500474.340, 5400993.243, 211.000),
    "K4": (499707.287, 5400580.417, 212.999),
}


def remarks(result):
    return " ".join(result.warnings)


def on_grid(points, noise=0.0, seed=0):
    points = np.array(points, float)
    turn = Rotation.from_euler("z", 0.7).as_matrix()[: points.shape[1], : points.shape[1]]
    return points @ turn.T + 400 + np.random.default_rng(seed).normal(0, noise, points.shape)


def test_a_site_that_is_turned_over_is_a_mirror_image():
    source = FLOOR | {"N": (50, 40, 25)}
    swapped = {name: (2600000 + north, 1200000 + east, 400 + up) for name, (east, north, up) in FLOOR.items()}
    wrong = gj.transform(source, swapped, sigma=0.002)
    assert wrong.to_dict()["mirrored"] and "swapped" in remarks(wrong)
    three = gj.transform(source, swapped, sigma=0.002, exclude=["D", "E"])
    assert three.to_dict()["mirrored"] and "by 180 degrees" in remarks(three)
    right = gj.transform(source, {name: (b, a, up) for name, (a, b, up) in swapped.items()}, sigma=0.002)
    assert ["without any error" in text for text in right.warnings] == [True]
    assert right.points.loc["N", "height"] == pytest.approx(425, abs=1e-3)


@pytest.mark.parametrize("sigma", [0.002, None])
@pytest.mark.parametrize("slope", [0, 0.4])
@pytest.mark.parametrize("relief", [0, 0.003, 0.03, 0.3])
def test_swapped_axes_are_found_on_any_ground_and_sound_ones_are_not_blamed(relief, slope, sigma):
    for seed in range(3):
        source = np.array(list(FLOOR.values()))
        source[:, 2] = slope * source[:, 0] + np.random.default_rng(seed + 9).normal(0, relief, 5)
        target = on_grid(source, 0.002, seed)
        assert gj.transform(source, target[:, [1, 0, 2]], sigma=sigma).to_dict()["mirrored"]
        assert "mirror" not in remarks(gj.transform(source, target, sigma=sigma))


@pytest.mark.parametrize(
    ("common", "new", "off_it", "parameters"),
    [
        ([(0, 0), (100, 0)], (50, 20), (0, 60), 4),
        ([(0, 0), (100, 0.001), (200, 0)], (50, 20), (0, 60), 3),
        ([(0, 0, 0), (100, 0, 5)], (50, 20, 3), (0, 60, 0), 5),
        ([(0, 0, 0), (100, 0, 0), (100, 0, 40), (0, 0, 40)], (50, 20, 3), (0, 60, 0), 7),
    ],
    ids=["two points", "a line", "a site", "a wall"],
)
def test_a_mirror_image_that_cannot_be_ruled_out_is_named(common, new, off_it, parameters):
    options = {"sigma": 0.002, "parameters": parameters}
    doubtful = gj.transform([*common, new], on_grid(common), **options)
    assert f"swapped on one side, {len(common)} is 40.0" in remarks(doubtful).replace("39.99", "40.0")
    assert not doubtful.to_dict()["mirrored"]
    source, target = [*common, off_it, new], on_grid([*common, off_it])
    assert "mirror" not in remarks(gj.transform(source, target, **options))
    assert gj.transform(source, target[:, [1, 0, 2][: len(new)]], **options).to_dict()["mirrored"]


def test_points_along_a_road_leave_the_tilt_weak_and_the_heights_unchecked():
    tilted = gj.transform(ROAD, ROAD_GRID, sigma=0.005)
    assert "nearly on one line" in remarks(tilted) and "heights of K1, K2, K3 are unchecked" in remarks(tilted)
    assert "--parameters 5" in remarks(tilted)
    lowered = gj.transform(ROAD, ROAD_GRID | {"K2": (500359.984, 5400174.488, 212.020)}, sigma=0.005)
    effect = abs(tilted.points.loc["X", "height"] - lowered.points.loc["X", "height"]) / gj.MM
    assert float(remarks(tilted).partition("10 mm at K2 can move X by ")[2].split()[0]) == pytest.approx(
        effect, rel=0.03
    )
    level = gj.transform(ROAD, ROAD_GRID, sigma=0.005, parameters=5)
    assert level.points.loc["X", "height"] == pytest.approx(214.010, abs=1e-6)
    assert level.common["flagged"].tolist() == [False, True, False] and not level.warnings


def test_a_short_base_leaves_a_far_point_weak_until_one_is_near_it():
    source = [(0, 0), (10, 0), (0, 10), (490, 20), (500, 0)]
    assert "close together" in remarks(gj.transform(source, on_grid(source[:3]), sigma=0.002))
    (warning,) = gj.transform(source, on_grid(source[:4]), sigma=0.002).warnings
    assert "without any error" in warning


def test_a_map_scale_is_kept_off_the_heights(tmp_path, capsys):
    assert "changes that of X by -71 mm" in remarks(gj.transform(SITE, SITE_GRID, sigma=0.003))
    for name, points in (("site", SITE), ("grid", SITE_GRID)):
        rows = [f"{point},{east},{north},{up}" for point, (east, north, up) in points.items()]
        (tmp_path / f"{name}.csv").write_text("\n".join(["id,east,north,height", *rows]))
    main(["transform", str(tmp_path / "site.csv"), str(tmp_path / "grid.csv"), "--sigma", "3mm", "--parameters", "5"])
    report = capsys.readouterr().out
    assert "389.9998" in report or "389.9997" in report
    assert "Warnings" not in report


def test_a_scale_that_the_common_heights_confirm_gives_no_warning():
    source = np.array([*SITE.values(), (100, 100, 400)], float)
    assert not gj.transform(source, on_grid(0.9996 * source[:5], 0.002), sigma=0.002).warnings


def test_a_site_calibration_is_a_plane_fit_and_a_mean_shift():
    options = {"sigma": 0.003, "precision_scale": "apriori"}
    site, plane = (gj.transform(SITE, SITE_GRID, parameters=count, **options) for count in (5, 4))
    columns, shared = ["east", "north", "sigma_east", "sigma_north"], plane.parameters.index
    np.testing.assert_allclose(site.points[columns], plane.points[columns], rtol=0, atol=1e-8)
    np.testing.assert_allclose(site.parameters.loc[shared, ["value", "sigma"]], plane.parameters[["value", "sigma"]])
    assert site.points.loc["X", ["height", "sigma_height"]].tolist() == pytest.approx([389.99975, 0.003 / 2], abs=1e-8)
