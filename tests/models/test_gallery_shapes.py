"""Each script with a shaped unknown recovers its simulated truth, and works with the other jobs."""

import functools
import runpy
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import geojax as gj


@functools.cache
def script(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


def simulated(name):
    return script(name)["simulated"](np.random.default_rng(1))


def assert_near(result, found, truth, sigma):
    assert (np.abs(np.asarray(found) - truth) < 4 * np.asarray(sigma)).all()
    assert 0.7 < result.sigma0 < 1.3


def test_a_free_bundle_block_has_seven_freedoms():
    net, attitudes, targets = simulated("bundle_block")
    result = gj.adjust(net)
    assert (result.to_dict()["counts"]["defect"], result.to_dict()["counts"]["dof"]) == (
        7,
        8 * 20 * 2 - (28 + 8) * 3 + 7,
    )
    points = result.points[:20]
    assert_near(
        result, points[["east", "north", "height"]], targets, points[["sigma_east", "sigma_north", "sigma_height"]]
    )
    found = Rotation.from_rotvec(result.parameters["value"].to_numpy(copy=True).reshape(8, 3))
    assert (found * attitudes.inv()).magnitude().max() < 4 * result.parameters["sigma"].max() < 2e-3


def test_a_kinematic_network_finds_the_landslide():
    net, truth = simulated("kinematic_network")
    result = gj.adjust(net)
    table = result.parameters.loc[list(truth)]
    assert_near(result, table["value"], list(truth.values()), table["sigma"])
    assert result.to_dict()["counts"]["defect"] == 6 and table["sigma"].max() < gj.MM and not result.warnings


def test_acoustic_ranging_finds_the_transponders_and_the_sound_speed():
    (net, places), own = simulated("gnss_acoustic"), script("gnss_acoustic")
    result = gj.adjust(net)
    points = result.points
    assert_near(
        result, points[["east", "north", "height"]], places, points[["sigma_east", "sigma_north", "sigma_height"]]
    )
    noon = gj.derive(result, own["spline"], coefficients="sea", hours=12.0)
    assert_near(result, noon.value, own["true_slowing"](12.0), noon.sigma)
    assert noon.sigma < 5 * gj.PPM and not result.warnings
