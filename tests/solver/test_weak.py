"""Only what the observations leave free is left out, whatever the datum, the sigmas' common factor and the units."""

import gzip
import itertools
from typing import Annotated

import jax.numpy as jnp
import numpy as np
import pytest

import geojax as gj
from geojax.solver.dense.problem import dense_problem
from geojax.solver.dense.solving import solve_densely
from geojax.solver.linearisation import linearise
from tests.compiling import quick_jit
from tests.surveys import bearing, coordinates

P, Heading = gj.Parameter, Annotated[gj.Parameter, gj.ANGLE]
RADIUS = 6.38e6


def counts(result):
    return tuple(result.to_dict()["counts"][key] for key in ("defect", "dof"))


def weak_warnings(result):
    return [warning for warning in result.warnings if "very weak" in warning]


def narrow_intersection(sigma):
    """Two rays that meet 20 km away, from a base of 1 m."""
    net, base, far = gj.Network(), np.array([[0.0, 0.0], [1.0, 0.0]]), np.array([0.5, 20_000.0])
    net.add_point(["A", "B"], *base.T, fixed=True)
    net.add_point("X", 0.4, 17_000.0)
    net.add(gj.azimuth, ["A", "B"], "X", value=[bearing(station, far) for station in base], sigma=sigma)
    return net


@pytest.mark.parametrize("sigma", [1e-9, 1e-5, 1e-2])
def test_a_weak_point_is_kept_with_the_ellipse_of_the_closed_form(sigma):
    result = gj.adjust(narrow_intersection(sigma))
    assert result.points.loc["X", "north"] == pytest.approx(20_000, abs=0.01)
    assert result.points.loc["X", "sigma_north"] == pytest.approx(np.sqrt(2) * sigma * 20_000**2, rel=1e-4)
    for each in (result, gj.adjust(narrow_intersection(sigma), statistics=False)):
        assert ["Point X" in warning for warning in weak_warnings(each)] == [True] * (sigma > 1e-9)


def test_an_observation_across_cures_the_weakness():
    net = narrow_intersection(1e-5)
    net.add(gj.distance, "A", "X", value=np.hypot(0.5, 20_000), sigma=0.01)
    result = gj.adjust(net, precision_scale="apriori")
    assert not weak_warnings(result) and result.points.loc["X", "sigma_north"] == pytest.approx(0.01, rel=1e-3)


def test_a_linear_model_is_never_doubtful():
    net = gj.Network()
    net.add_point("A", 0.0, 0.0, fixed=True)
    net.add(gj.plane_vector, "A", "B", value=[1.0, 1.0], sigma=50.0)
    assert not gj.adjust(net).warnings


@pytest.mark.parametrize("factor", [1e-3, 1, 1e3])
@pytest.mark.parametrize(("gap", "kept"), [(0.02, False), (-0.02, True)])
def test_circles_are_left_out_only_if_they_do_not_meet(gap, kept, factor):
    net = gj.Network()
    net.add_point(["A", "B"], [0.0, 100.0], 0.0, fixed=True)
    net.add_point(["X", "Y"], 50.0, [3.0, 50.0])
    lengths = [50 - gap, 50, np.hypot(50, 50), np.hypot(50, 50)]
    net.add(gj.distance, ["A", "B", "A", "B"], ["X", "X", "Y", "Y"], value=lengths, sigma=0.003 * factor)
    result = gj.adjust(net)
    assert list(result.points["id"]) == ["A", "B", *["X"] * kept, "Y"]
    if kept:
        east = (lengths[0] ** 2 - 50**2 + 100**2) / 200
        assert result.points.loc["X", "north"] == pytest.approx(np.sqrt(lengths[0] ** 2 - east**2), abs=1e-6)
    else:
        assert "do not meet" in result.warnings[0]


@gj.observation(gj.LENGTH, components=("x", "y"))
def step(a: gj.Plane, b: gj.Plane, heading: Heading):
    return jnp.array([[jnp.cos(heading), jnp.sin(heading)], [-jnp.sin(heading), jnp.cos(heading)]]) @ (b - a)


@gj.observation(gj.ANGLE)
def turn(before: Heading, after: Heading):
    return after - before


def pose_graph(poses, first, second, moves, sigma=1.0, held=0):
    net, ids = gj.Network(), np.arange(len(poses))
    names = np.array([f"h{number}" for number in ids])
    net.add_point(ids, *poses[:, :2].T, fixed=ids == held)
    for number, heading in enumerate(poses[:, 2]):
        net.add_parameter(names[number], heading, fixed=number == held)
    net.add(step, first, second, value=moves[:, :2], sigma=sigma, heading=names[first])
    net.add(turn, value=moves[:, 2], sigma=sigma, before=names[first], after=names[second])
    return net


@pytest.mark.parametrize(("sigma", "held", "unit"), [(1.0, 0, 1.0), (1e-3, 250, 1.0), (1.0, 499, 1e3)])
def test_a_chain_of_poses_keeps_them_all(sigma, held, unit):
    rng, ids = np.random.default_rng(0), np.arange(500)
    headings = np.cumsum(rng.normal(0, 0.05, 500))
    places = unit * np.cumsum(np.roll(np.column_stack([np.cos(headings), np.sin(headings)]), 1, axis=0), axis=0)
    start = np.column_stack([places, headings]) + rng.normal(0, 0.01, (500, 3)) * (ids != held)[:, None]
    moves = np.column_stack([np.full(499, unit), np.zeros(499), np.diff(headings)])
    result = gj.adjust(pose_graph(start, ids[:-1], ids[1:], moves, sigma, held), statistics=False)
    np.testing.assert_allclose(coordinates(result), places, atol=1e-5 * unit)


@pytest.mark.long
def test_the_whole_pose_graph_reaches_its_cost(shared_data):
    with gzip.open(shared_data / "research" / "w10000.graph.gz", "rt") as file:
        lines = [line.split() for line in file]
    poses = np.array([line[2:5] for line in lines if line[0] == "VERTEX2"], float)
    edges = np.array([line[1:6] for line in lines if line[0] == "EDGE2"], float)
    result = gj.adjust(pose_graph(poses, *edges[:, :2].T.astype(int), edges[:, 2:]), statistics=False)
    assert len(result.points) == 10_000
    assert result.sigma0**2 * counts(result)[1] / 2 == pytest.approx(144.86, abs=0.01)


@gj.observation("pixel", components=("u", "v"))
def image_point(camera: gj.Space, point: gj.Space, rx: P, ry: P, rz: P, focal: P, k1: P, k2: P):
    axis, ray = jnp.array([rx, ry, rz]), point - camera
    angle, across = jnp.linalg.norm(axis), jnp.cross(axis, ray)
    ray = ray + jnp.sin(angle) / angle * across + (1 - jnp.cos(angle)) / angle**2 * jnp.cross(axis, across)
    place = ray[:2] / ray[2]
    return focal * (1 + k1 * (place @ place) + k2 * (place @ place) ** 2) * place


@pytest.mark.parametrize(("is_held", "sigma"), [(False, 1.0), (True, 1.0), (True, 30.0)])
def test_the_bundle_block_keeps_every_point_in_any_datum(is_held, sigma, shared_data):
    block, net = np.load(shared_data / "research" / "balbianello.npz"), gj.Network()
    names = ("rx", "ry", "rz", "focal", "k1", "k2")
    for camera, centre in enumerate(block["centre"]):
        net.add_point(f"c{camera}", *centre, fixed=is_held and camera == 0)
        for name, value in zip(names, np.r_[block["rotvec"][camera], block["cal"][camera]], strict=True):
            net.add_parameter(f"{name}{camera}", value, fixed=is_held and camera == 0 and name[0] == "r")
    net.add_point(np.arange(544), *block["X"].T)
    cameras = {name: [f"{name}{camera}" for camera in block["cam"]] for name in ("c", *names)}
    net.add(image_point, cameras.pop("c"), block["pt"], value=block["uv"], sigma=sigma, **cameras)
    if is_held:
        net.add(gj.slope_distance, "c0", 0, value=np.linalg.norm(block["centre"][0] - block["X"][0]), sigma=0.001)
    result = gj.adjust(net, statistics=False)
    assert len(result.points) == 549
    assert (sigma * result.sigma0) ** 2 * counts(result)[1] / 2 == pytest.approx(125.169594, abs=1e-5)


def on_ellipsoid(point, xp):
    """A conformal map onto a sphere, which is then flattened, so that no motion is exactly free."""
    x, y = point[0] / RADIUS, point[1] / RADIUS
    return RADIUS * xp.stack([xp.cos(y), xp.sinh(x), (1 - 1 / 298) * xp.sin(y)]) / xp.cosh(x)


@gj.observation(gj.LENGTH)
def weak_chord(station: gj.Plane, target: gj.Plane):
    return jnp.linalg.norm(on_ellipsoid(target, jnp) - on_ellipsoid(station, jnp))


def curved(extent, factor=1.0):
    rng, net = np.random.default_rng(1), gj.Network()
    truth = rng.uniform(0, extent, (6, 2)) + [150e3, 5.2e6]
    start, (first, second) = truth + rng.normal(0, 0.05, truth.shape), np.triu_indices(6, 1)
    places = on_ellipsoid(truth.T, np).T
    values = np.linalg.norm(places[first] - places[second], axis=1) + rng.normal(0, 0.002, 15)
    net.add_point(range(6), *start.T, datum=True)
    net.add(weak_chord, first, second, value=values, sigma=0.002 * factor)
    return net, start, truth


@pytest.mark.parametrize("estimator", [gj.LeastSquares(), gj.Huber()], ids=["ls", "huber"])
@pytest.mark.parametrize(("extent", "factor"), [(300, 1), (30e3, 1), (30e3, 1e3), (200e3, 1)])
def test_a_curved_free_network_has_the_datum_of_a_flat_one(extent, factor, estimator):
    net, start, truth = curved(extent, factor)
    result = gj.adjust(net, estimator)
    assert counts(result) == (3, 6) and result.to_dict()["datum_freedoms"] == ["shift", "rotation"]
    assert result.observations["redundancy"].sum() == pytest.approx(6)
    assert 0.3 < result.sigma0 * factor < 2 and result.points["sigma_east"].max() < 0.005
    assert np.abs((coordinates(result) - start).mean(axis=0)).max() < 1e-3
    assert np.abs(coordinates(result) - truth).max() < 0.1


def test_the_traced_back_end_finds_the_same_curved_datum():
    net, start, _ = curved(30e3)
    solution = gj.adjust(net)._analysis.solution
    problem = dense_problem(solution)
    state = problem.state.copy()
    state[problem.unknowns] = start.ravel()
    fit = quick_jit(solve_densely)(problem.replace(state=state))
    assert fit.converged
    np.testing.assert_allclose(fit.state[problem.unknowns], solution.at.state[problem.unknowns], rtol=0, atol=1e-5)


def test_a_loose_point_costs_a_curved_network_nothing_else():
    net, start, _ = curved(30e3)
    net.add_point("X", *(start[0] + [300, 400]))
    net.add(weak_chord, 0, "X", value=500.0, sigma=0.002)
    result = gj.adjust(net)
    assert [entry["id"] for entry in result.to_dict()["undetermined"]] == ["X"] and counts(result) == (3, 6)


def test_one_short_azimuth_holds_the_rotation_of_a_wide_network():
    net, start, _ = curved(30e3)
    net.add_point("mark", *(start[0] + [0, 1]))
    net.add(gj.distance, 0, "mark", value=1.0, sigma=0.001)
    net.add(gj.azimuth, 0, "mark", value=0.0, sigma=1e-3)
    net.add(gj.angle, 0, "mark", 1, value=-bearing(start[0], start[1]), sigma=1e-3)
    assert gj.adjust(net).to_dict()["datum_freedoms"] == ["shift"]


@gj.observation(gj.LENGTH)
def moving(a: gj.Plane, b: gj.Plane, a_east: P, a_north: P, b_east: P, b_north: P, time):
    return jnp.linalg.norm(b - a + time * jnp.array([b_east - a_east, b_north - a_north]))


@pytest.mark.parametrize("estimator", [gj.LeastSquares(), gj.Huber(10.0)], ids=["ls", "huber"])
@pytest.mark.parametrize("has_starts", [False, True])
def test_the_velocities_of_a_free_network_may_turn(has_starts, estimator):
    rng, net = np.random.default_rng(0), gj.Network()
    places, velocities = rng.uniform(0, 1000, (6, 2)), rng.normal(0, 0.01, (6, 2))
    (first, second), time = np.tile(np.triu_indices(6, 1), 3), np.repeat([0, 1, 2.0], 15)
    sights = places[second] - places[first]
    values = np.linalg.norm(sights + time[:, None] * (velocities[second] - velocities[first]), axis=1)
    values += rng.normal(0, 0.001, 45)
    net.add_point(range(6), *places.T, datum=True)
    for point, axis in itertools.product(range(6 * has_starts), range(2)):
        net.add_parameter(f"{('east', 'north')[axis]}{point}", velocities[point, axis])
    ends = itertools.product((("a", first), ("b", second)), ("east", "north"))
    names = {f"{end}_{axis}": [f"{axis}{point}" for point in points] for (end, points), axis in ends}
    net.add(moving, first, second, value=values, sigma=0.001, time=time, **names)
    result = gj.adjust(net, estimator)

    lengths, design = np.linalg.norm(sights, axis=1), np.zeros((45, 6, 2))
    design[np.arange(45), second], design[np.arange(45), first] = sights / lengths[:, None], -sights / lengths[:, None]
    design = np.hstack([design.reshape(45, 12), time[:, None] * design.reshape(45, 12)])
    residual = design @ np.linalg.pinv(design) @ (values - lengths) - (values - lengths)
    assert counts(result) == (3, 27)
    assert result.sigma0 == pytest.approx(np.sqrt(residual @ residual / 27) / 0.001, rel=2e-3)


def plane_control():
    net = gj.Network()
    net.add_point(["A", "B", "C"], [1000.0, 1400.0, 1210.0], [1000.0, 1020.0, 1380.0], fixed=True)
    vectors = [[190.0, 150, 12.5], [-209.999, 130, 7.5], [-19.998, -230, 14.5]]
    net.add(gj.vector, ["A", "B", "C"], "N", value=vectors, sigma=0.005)
    return net


@pytest.mark.parametrize("further", ["nothing", "a loose point", "a levelling elsewhere", "a fixed height"])
def test_an_open_height_datum_does_not_cost_the_positions(further):
    net = plane_control()
    if further == "a loose point":
        net.add_point(["N", "X"], [1190.0, 1200.0], [1150.0, 1160.0], [12.0, 5.0])
        net.add(gj.slope_distance, "N", "X", value=15.0, sigma=0.002)
    elif further == "a levelling elsewhere":
        net.add_point("H", height=400.0, fixed=True)
        net.add(gj.height_difference, "H", "J", value=1.0, sigma=0.001)
    elif further == "a fixed height":
        net.add_point("B", height=405.0, fixed="height")
    result = gj.adjust(net)
    points, is_local = result.points, further != "a fixed height"
    assert tuple(points.loc["N", ["east", "north"]]) == pytest.approx((1190.001, 1150.0), abs=1e-6)
    assert points.loc["N", "height"] - points.loc["A", "height"] == pytest.approx(12.5)
    assert counts(result) == (is_local, 4)
    assert any("local datum" in warning for warning in result.warnings) == is_local
    assert sorted({entry["id"] for entry in result.to_dict()["undetermined"]}) == ["X"] * (further == "a loose point")


def test_a_station_on_control_without_heights():
    net, known = gj.Network(), ["A", "B", "C"]
    net.add_point(known, [1000.0, 1400.0, 1210.0], [1000.0, 1020.0, 1380.0], fixed=True)
    sights = np.array([[-190, -150, -12.5], [210, -130, -7.5], [20, 230, -14.5]])
    slopes = np.linalg.norm(sights, axis=1)
    net.add(gj.direction, "N", known, value=np.arctan2(sights[:, 0], sights[:, 1]) + 1, sigma=1e-5)
    net.add(gj.slope_distance, "N", known, value=slopes, sigma=0.002)
    net.add(gj.zenith_angle, "N", known, value=np.arccos(sights[:, 2] / slopes), sigma=2e-5)
    result = gj.adjust(net)
    assert tuple(result.points.loc["N", ["east", "north", "height"]]) == pytest.approx((1190, 1150, 12.5), abs=1e-6)
    assert any("holds A at 0.000 m" in warning for warning in result.warnings)


def test_each_part_of_a_network_without_coordinates_gets_a_frame():
    net = gj.Network()
    for station, size in (("S", 1.0), ("T", 2.0)):
        targets = [f"{station}1", f"{station}2"]
        net.add(gj.direction, station, targets, value=[0.3, 0.3 + np.pi / 2], sigma=1e-5)
        net.add(gj.distance, station, targets, value=[30 * size, 40 * size], sigma=0.001)
    net.add(gj.height_difference, ["H", "K"], ["J", "L"], value=[1.5, 2.5], sigma=0.001)
    result = gj.adjust(net)
    assert counts(result) == (8, 0) and sum("local frame" in warning for warning in result.warnings) == 4
    for pair, length in ((["S1", "S2"], 50), (["T1", "T2"], 100)):
        assert np.linalg.norm(np.diff(coordinates(result, pair)[:, :2], axis=0)) == pytest.approx(length)
    assert result.points.loc["L", "height"] - result.points.loc["K", "height"] == pytest.approx(2.5)


@gj.observation("signal")
def line(offset: P, slope: P, double: P, x, unit):
    return offset + (slope * unit + double) * x


@pytest.mark.parametrize("unit", [1e-13, 1.0, 1e13])
def test_the_units_of_parameters_decide_nothing(unit):
    net, x = gj.Network(), 1e4 + np.arange(10.0)
    net.add(line, value=3 + 2 * x, sigma=1.0, x=x, unit=unit, offset="a", slope="b", double=0.0)
    np.testing.assert_allclose(gj.adjust(net).parameters["value"], [3, 2 / unit], rtol=1e-6)
    net = gj.Network()
    net.add(line, value=3 + 2 * x, sigma=1.0, x=x, unit=unit, offset="a", slope="b", double="c")
    np.testing.assert_allclose(gj.adjust(net).parameters["value"], [3, np.nan, np.nan], rtol=1e-6)


def geocentric(point, xp):
    """On a sphere, from an east and a north that are counted from a place at 47°."""
    latitude, longitude, radius = point[1] / RADIUS + 0.82, point[0] / RADIUS / np.cos(0.82), RADIUS + point[2]
    ring = radius * xp.cos(latitude)
    return xp.stack([ring * xp.cos(longitude), ring * xp.sin(longitude), radius * xp.sin(latitude)])


@gj.observation(gj.LENGTH, components=("x", "y", "z"))
def baseline(station: gj.Space, target: gj.Space):
    return geocentric(target, jnp) - geocentric(station, jnp)


def baselines(extent, sigma, fixed, lift=0.0):
    rng, net, (first, second) = np.random.default_rng(0), gj.Network(), np.triu_indices(6, 1)
    truth = rng.uniform(0, 1, (6, 3)) * [extent, extent, 50]
    places, start = geocentric(truth.T, np).T, truth + [0, 0, lift]
    start[3:] += rng.normal(0, 0.01, (3, 3))
    net.add_point(range(6), *start.T, fixed=[fixed] * 3 + [False] * 3)
    net.add(baseline, first, second, value=rng.normal(places[second] - places[first], sigma), sigma=sigma)
    return net, truth


def test_fixed_positions_tell_the_height_of_a_wide_network():
    net, truth = baselines(30e3, 0.002, "plane", lift=20.0)
    result = gj.adjust(net)
    assert counts(result) == (0, 33) and 0.7 < result.sigma0 < 1.3
    assert np.abs(result.points["height"] - truth[:, 2]).max() < 3 * result.points["sigma_height"].min() < 3


@pytest.mark.parametrize("fixed", [True, False])
def test_rounding_inside_a_function_does_not_keep_the_fit_from_converging(fixed):
    net, truth = baselines(100.0, 2e-5, fixed)
    result = gj.adjust(net)
    assert counts(result) == ((0, 36) if fixed else (3, 30)) and 0.7 < result.sigma0 < 1.3
    assert np.abs(result.points[["east", "north", "height"]].to_numpy() - truth).max() < (1e-4 if fixed else 0.02)


@gj.observation(gj.LENGTH)
def level_length(station: gj.Plane, target: gj.Plane):
    ends = [geocentric(jnp.append(point, 0.0), jnp) for point in (station, target)]
    (x, y, z), latitude, longitude = ends[1] - ends[0], station[1] / RADIUS + 0.82, station[0] / RADIUS / np.cos(0.82)
    outward = jnp.cos(longitude) * x + jnp.sin(longitude) * y
    east = jnp.cos(longitude) * y - jnp.sin(longitude) * x
    return jnp.hypot(east, jnp.cos(latitude) * z - jnp.sin(latitude) * outward)


def test_the_derivative_of_a_maximum_of_computed_values_is_right():
    """`jnp.hypot` takes one, and the options that compile sooner make up to half of these derivatives zero."""
    ends = np.random.default_rng(0).uniform(0, 100, (200, 4))
    sights = ends[:, 2:] - ends[:, :2]
    jacobian = linearise(level_length, ends, ())[1][:, 0, 2:]
    np.testing.assert_allclose(jacobian, sights / np.linalg.norm(sights, axis=1, keepdims=True), atol=1e-4)
