"""Each observation type of the gallery recovers a simulated truth."""

import ast
import itertools
import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import geojax as gj
from geojax.cli.main import main
from tests.surveys import coordinates, scattered

SPACE = ("east", "north", "height")


def assert_recovered(result, table, truth, key="value", sigma="sigma"):
    found = getattr(result, table).loc[list(truth)]
    assert (np.abs(found[key] - np.array(list(truth.values()))) < 4 * found[sigma]).all(), found
    assert 0.6 < result.sigma0 < 1.4 and not result.warnings


def test_the_gallery_uses_the_public_api_only(gallery):
    for path in gallery.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.module == "typing", path
            elif isinstance(node, ast.Import):
                assert {name.name for name in node.names} <= {"jax", "jax.numpy", "geojax"}, path
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "gj":
                assert node.attr in gj.__all__, path


def test_receivers_and_their_clocks_need_no_starting_values(model):
    rng, beacons = np.random.default_rng(0), scattered(12) * [1, 1, 4]
    receivers, biases = rng.uniform(-100, 100, (4, 3)), rng.uniform(-300, 300, 4)
    net, ids = gj.Network(), [f"B{number}" for number in range(12)]
    net.add_point(ids, *beacons.T, fixed=True)
    for name, receiver, bias in zip("PQRS", receivers, biases, strict=True):
        ranges = np.linalg.norm(beacons - receiver, axis=1) + bias + rng.normal(0, 0.005, 12)
        net.add(model("clock_bias").pseudorange, name, ids, value=ranges, sigma=0.005)
    result = gj.adjust(net)
    assert_recovered(result, "parameters", {f"pseudorange.bias at {a}": b for a, b in zip("PQRS", biases, strict=True)})
    np.testing.assert_allclose(coordinates(result, "PQRS", SPACE), receivers, atol=0.03)


def test_a_baseline_calibrates_the_cyclic_error(model):
    rng = np.random.default_rng(1)
    pillars = np.r_[0.0, np.cumsum(rng.uniform(5, 60, 11))]
    ends = np.array(list(itertools.combinations(range(12), 2)))
    length = pillars[ends[:, 1]] - pillars[ends[:, 0]]
    measured = length - 0.0344 + 0.002 * np.sin(2 * np.pi * length / 1.5 + 0.8) + rng.normal(0, 2e-4, len(ends))
    net = gj.Network()
    net.add_point(list(range(12)), 0.6 * pillars, 0.8 * pillars, fixed=True)
    net.add(model("cyclic_error").cyclic_distance, *ends.T, value=measured, sigma=2e-4, unit_length=1.5)
    result = gj.adjust(net)
    truth = {"constant": -0.0344, "sine": 0.002 * np.cos(0.8), "cosine": 0.002 * np.sin(0.8)}
    assert_recovered(result, "parameters", {f"cyclic_distance.{name}": value for name, value in truth.items()})
    assert result.parameters["sigma"].max() < 1e-4


@pytest.mark.parametrize("focal_length", [0.1, "lens"])
@pytest.mark.parametrize("starts", ["all", "photos only"])
def test_a_bundle_of_photographs(model, focal_length, starts):
    rng = np.random.default_rng(2)
    targets = rng.uniform(-1, 1, (14, 3)) * [60, 60, 20]
    centres = np.array([[-50.0, -40, 150], [50, -45, 160], [45, 50, 140], [-55, 45, 150]])
    angles = np.column_stack([-centres[:, 1] / 150, centres[:, 0] / 150, [0.1, 1.7, 3.0, 4.6]])
    net, ids = gj.Network(), [f"T{number}" for number in range(14)]
    net.add_point(ids[:6], *targets[:6].T, fixed=True)
    if starts == "all":
        net.add_point(ids[6:], *(targets[6:] + rng.normal(0, 1, (8, 3))).T)
    if focal_length == "lens":
        net.add_parameter("lens", 0.098)
    for name, centre, turn in zip("ABCD", centres, angles, strict=True):
        net.add_point(name, *(centre + rng.normal(0, 2, 3)))
        rays = Rotation.from_euler("XYZ", turn).inv().apply(targets - centre)
        image = -0.1 * rays[:, :2] / rays[:, 2:] + rng.normal(0, 3e-6, (14, 2))
        net.add(model("collinearity").image_point, name, ids, value=image, sigma=3e-6, focal_length=focal_length)
    result = gj.adjust(net)
    names = [f"image_point.{angle} at {name}" for name in "ABCD" for angle in ("omega", "phi", "kappa")]
    turned = result.parameters.loc[names, "value"] - angles.ravel()
    assert (np.abs(np.angle(np.exp(1j * turned))) < 4 * result.parameters.loc[names, "sigma"]).all()
    assert_recovered(result, "points", dict(zip(ids[6:], targets[6:, 2], strict=True)), "height", "sigma_height")
    np.testing.assert_allclose(coordinates(result, ids, SPACE), targets, atol=0.04)
    if focal_length == "lens":
        assert_recovered(result, "parameters", {"lens": 0.1})


def gravity_runs():
    rng = np.random.default_rng(3)
    truth = {"base": 980_650.0, "hill": 980_611.42, "lake": 980_663.18, "pass": 980_540.77}
    runs = {"Monday": (-976_000.0, 0.031), "Tuesday": (-975_998.2, -0.012)}
    rows = [
        (site, run, hours, truth[site] + offset + drift * hours + rng.normal(0, 0.01))
        for run, (offset, drift) in runs.items()
        for site, hours in zip([*truth] * 4, np.arange(16) * 0.5, strict=True)
    ]
    return truth | {f"drift {run}": drift for run, (_, drift) in runs.items()}, rows


@pytest.mark.parametrize("level", ["held", "absolute"])
def test_gravity_and_the_drift_of_each_run(model, level):
    (truth, rows), net = gravity_runs(), gj.Network()
    for site, run, hours, value in rows:
        names = {"site": site, "offset": f"offset {run}", "drift": f"drift {run}"}
        net.add(model("gravity").gravimeter, **names, hours=hours, value=value, sigma=0.01)
    if level == "held":
        net.add_parameter("base", truth.pop("base"), fixed=True)
    else:
        net.add(model("gravity").absolute_gravity, site="base", value=truth["base"] + 0.003, sigma=0.005)
    result = gj.adjust(net)
    assert_recovered(result, "parameters", truth)
    assert result.parameters["sigma"].max() < 0.012 and "mGal/h" in str(result)


def test_a_type_from_a_table(gallery, tmp_path):
    truth, rows = gravity_runs()
    lines = [f"gravimeter,{site},{run},{hours},{value:.3f},0.01" for site, run, hours, value in rows]
    table = ["name,value,fixed", "base,980650.0,yes", "", "type,site,set,hours,value,sigma", *lines]
    (tmp_path / "runs.csv").write_text("\n".join(table))
    flags = ["--models", str(gallery / "gravity.py"), "--json", str(tmp_path / "out.json")]
    assert main(["fit", str(tmp_path / "runs.csv"), *flags, "--html", str(tmp_path / "out.html")]) == 0
    found = {entry["name"]: entry["value"] for entry in json.loads((tmp_path / "out.json").read_text())["parameters"]}
    assert found["pass"] == pytest.approx(truth["pass"], abs=0.02)
    assert found["gravimeter.drift, set Monday"] == pytest.approx(truth["drift Monday"], abs=0.005)
