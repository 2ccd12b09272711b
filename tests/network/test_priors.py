"""Sequential adjustment against the joint one, on simulated networks."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

import geojax as gj
from geojax.cli.main import main
from tests import surveys
from tests.linear_models import levelling, reml

PLANE, SPACE = ("direction", "distance"), ("direction", "slope_distance", "zenith_angle")


def surveyed(kinds, fixed, seed, count=5, net=None, **arguments):
    """One survey of the first points of six. In a network of several, each survey has its own sets."""
    truth = surveys.scattered(6)
    if is_new := net is None:
        net = gj.Network()
    axes = [2] if kinds == ("height_difference",) else [0, 1, 2] if "slope_distance" in kinds else [0, 1]
    for number, place in enumerate(surveys.rough(truth, fixed)[:count] if fixed is not None else ()):
        given = {("east", "north", "height")[axis]: place[axis] for axis in axes}
        net.add_point(f"P{number}", **given, fixed=number in fixed, datum=not fixed and number < 4)
    for kind, station, target, value, sigma in surveys.sights(truth[:count], kinds, seed):
        own = {"orientation": f"set {seed} at {station}"} if kind == "direction" and not is_new else {}
        own |= {"refraction": 1.0} if kind == "zenith_angle" else {}
        net.add(getattr(gj, kind), f"P{station}", f"P{target}", value=value, sigma=sigma, **own, **arguments)
    return net


def squares_and_dof(*results):
    dofs = np.array([result.to_dict()["counts"]["dof"] for result in results])
    return dofs @ [result.sigma0**2 for result in results], dofs.sum()


def assert_agree(sequential, joint, metres, share):
    ids, axes = joint.points.index, ["east", "north", "height"]
    assert_allclose(sequential.points.loc[ids, axes], joint.points[axes], rtol=0, atol=metres)
    expected = joint.covariance(*ids) / joint.sigma0**2
    assert_allclose(sequential.covariance(*ids) / sequential.sigma0**2, expected, rtol=0, atol=share * expected.max())


@pytest.mark.parametrize(
    ("kinds", "fixed"),
    [
        (("height_difference",), (0,)),
        (("height_difference",), ()),
        (PLANE, (0, 1)),
        (PLANE, ()),
        (("direction",), ()),
        (SPACE, (0, 1)),
        (SPACE, ()),
        (("slope_distance",), ()),
    ],
)
def test_sequential_is_joint(kinds, fixed, tmp_path):
    """Three surveys, through saved results. The orientations' names recur, and the second survey adds a point."""
    joint, results = surveyed(kinds, fixed, 0, count=6, net=gj.Network()), []
    for seed, count in ((1, 5), (0, 6), (2, 6)):
        net = surveyed(kinds, fixed if len(results) < 2 else None, seed, count)
        if results:
            results[-1].save(tmp_path / f"{seed}.json")
            net.add_prior(gj.load_result(tmp_path / f"{seed}.json"))
        results.append(gj.adjust(net))
        joint = surveyed(kinds, None, seed, count, joint) if seed else joint
    joint, is_linear = gj.adjust(joint), kinds == ("height_difference",)
    # An earlier survey stays linearised at its own solution, which is 1e-5 of a sight away.
    assert_agree(results[-1], joint, *((1e-12, 1e-10) if is_linear else (2e-6, 5e-4)))
    assert_allclose(squares_and_dof(*results), squares_and_dof(joint), rtol=1e-9 if is_linear else 2e-4)
    assert results[-1].to_dict()["counts"]["defect"] == joint.to_dict()["counts"]["defect"]


def test_a_free_prior_takes_the_datum_of_the_new_fixed_points():
    net = surveyed(PLANE, (0, 1), 1)
    net.add_prior(gj.adjust(surveyed(PLANE, (), 0)))
    assert_agree(gj.adjust(net), gj.adjust(surveyed(PLANE, None, 0, net=surveyed(PLANE, (0, 1), 1))), 1e-6, 1e-4)


def test_a_prior_alone_gives_itself():
    earlier, net = gj.adjust(surveyed(PLANE, (0, 1), 0), precision_scale="apriori"), gj.Network()
    assert net.add_prior(earlier).tolist() == list(range(6))
    again = gj.adjust(net)
    assert again.points.fixed.tolist() == earlier.points.fixed.tolist()
    assert_allclose(again.covariance(), earlier.covariance("P2", "P3", "P4"), rtol=1e-9)


def test_linear_models_and_their_parameters():
    rng = np.random.default_rng(0)
    design, value = rng.normal(size=(20, 4)), rng.normal(size=20)
    net = gj.Network.from_matrices(design[12:], 4.0, value[12:])
    net.add_prior(gj.adjust(gj.Network.from_matrices(design[:12], 4.0, value[:12])))
    result = gj.adjust(net, precision_scale="apriori")
    assert_allclose(result.parameters.value, np.linalg.lstsq(design, value)[0], rtol=1e-11)
    assert_allclose(result.covariance(), 4 * np.linalg.inv(design.T @ design), rtol=1e-10)
    assert result.observations.component.tolist()[8:] == result.unknowns


@gj.observation(gj.LENGTH, owner={"error": "station"})
def eccentric(station: gj.Plane, target: gj.Plane, error: gj.Parameter):
    return gj.distance(station, target) + error


def test_a_set_ups_parameter_is_shared_only_on_request():
    def survey(seed, net=None):
        net = surveyed(PLANE, (0, 1), seed, net=net)
        net.add(eccentric, "P2", "P3", value=np.linalg.norm(np.diff(surveys.scattered(6)[2:4, :2], axis=0)), sigma=0.01)
        return net

    name, earlier, apart, shared = "eccentric.error at P2", gj.adjust(survey(0)), survey(1), survey(1)
    assert len(apart.add_prior(earlier)) + 1 == len(shared.add_prior(earlier, parameters=[name]))
    assert any(name in warning and "parameters=" in warning for warning in gj.adjust(apart).warnings)
    sequential, joint = gj.adjust(shared), gj.adjust(survey(1, survey(0)))
    assert sequential.parameters.value[name] == pytest.approx(joint.parameters.value[name], abs=1e-7)
    assert sequential.parameters.sigma[name] / sequential.sigma0 < 0.008


@gj.observation(gj.LENGTH, components=("x", "y", "z"))
def scan(attitude: gj.Rotation, offset: gj.Vector[3], ray):
    return attitude @ ray + offset


@pytest.mark.parametrize("angles", [(0.0, 0.0), (1.0, 1.0), (np.pi - 1e-4, np.pi + 3e-4)])
def test_vectors_and_rotations_come_with_a_prior(angles):
    """In the last case the rotation vector jumps to its opposite between the two surveys."""

    def scanned(*seeds):
        net = gj.Network()
        for seed in seeds:
            rng, turn = np.random.default_rng(seed), Rotation.from_rotvec(angles[seed] * np.array([0.6, 0.0, 0.8]))
            rays = rng.normal(size=(8, 3))
            value = turn.apply(rays) + rng.normal(1.0, 1e-5, (8, 3))
            net.add(scan, attitude="R", offset="shift", ray=rays, value=value, sigma=1e-3)
        return net

    net = scanned(1)
    net.add_prior(gj.adjust(scanned(0)))
    sequential, joint = (gj.adjust(own, precision_scale="apriori") for own in (net, scanned(0, 1)))
    assert_allclose(sequential.parameters.value, joint.parameters.value, rtol=0, atol=2e-7)
    assert_allclose(sequential.covariance("R", "shift"), joint.covariance(), rtol=0, atol=1e-10)
    assert_allclose(np.sqrt(joint.covariance("shift").diagonal()), joint.parameters.sigma[3:])


@gj.observation(gj.LENGTH, owner={"first": "start.rate", "second": "end.rate"})
def sinking(start: gj.Height, end: gj.Height, first: gj.Parameter, second: gj.Parameter, time):
    return end - start + (second - first) * time


@pytest.mark.parametrize("hold", [True, False])
def test_a_points_velocity_comes_with_a_prior(hold):
    def levelled(*times):
        net = gj.Network()
        net.add_point("A", height=0.0, fixed=True)
        net.add_point(["B", "C"], height=0.0)
        net.add_parameter("rate at A", 0.0, fixed=hold, datum=not hold)
        net.add_parameter(["rate at B", "rate at C"], 0.0, datum=not hold)
        for time in times:
            value = np.random.default_rng(time).normal(0, 0.001, 3)
            net.add(sinking, list("ABC"), list("BCA"), time=time, value=value, sigma=0.001)
        return net

    net = levelled(2)
    net.add_prior(gj.adjust(levelled(0, 1)))
    sequential, joint = (gj.adjust(own, precision_scale="apriori") for own in (net, levelled(0, 1, 2)))
    assert_allclose(sequential.parameters.value[joint.parameters.index], joint.parameters.value, rtol=1e-9)
    assert_allclose(sequential.covariance(*joint.unknowns), joint.covariance(), rtol=1e-9, atol=1e-20)


def test_a_prior_is_written_or_refused(tmp_path):
    held, free = surveyed(PLANE, None, 1), surveyed(PLANE, None, 1)
    held.add_prior(gj.adjust(surveyed(PLANE, (0, 1), 0)))
    free.add_prior(gj.adjust(surveyed(PLANE, (), 0)))
    gj.write(held, tmp_path / "held.xlsx")
    assert_agree(gj.adjust(gj.read(tmp_path / "held.xlsx")), gj.adjust(held), 1e-9, 1e-8)
    with pytest.raises(gj.InputError, match="before add_prior"):
        gj.write(free, tmp_path / "free.xlsx")


def test_a_session_of_the_same_name_is_another_one():
    def sessions(**seeds):
        truth = surveys.scattered(6)[:, :2]
        net = surveys.network(truth, [])
        for name, seed in seeds.items():
            value = truth + np.random.default_rng(seed).normal(100.0 * seed, 0.003, truth.shape)
            gj.GnssSessions(net, sigma=0.003).add(name, [f"P{number}" for number in range(6)], value=value)
        return net

    net = sessions(first=2)
    net.add_prior(gj.adjust(sessions(first=1)))
    assert_agree(gj.adjust(net), gj.adjust(sessions(first=1, second=2)), 1e-6, 1e-4)


def test_a_datum_of_parameters_comes_with_a_prior(tmp_path):
    """A gravity network: only differences are observed, and the first two stations carry its level."""
    rng, unit = np.random.default_rng(0), np.eye(5)
    design = np.vstack([unit - np.roll(unit, by, axis=0) for by in (1, 2, 1)])
    value = design @ rng.normal(980.0, 5.0, 5) + rng.normal(size=15)

    def levelled(rows):
        net = gj.Network.from_matrices(design[rows], 1.0, value[rows])
        net.add_parameter(["x0", "x1"], [981.0, 979.0], datum=True)
        return gj.adjust(net, precision_scale="apriori")

    levelled(slice(10)).save(tmp_path / "first.json")
    net = gj.Network.from_matrices(design[10:], 1.0, value[10:])
    net.add_prior(gj.load_result(tmp_path / "first.json"))
    sequential, joint = gj.adjust(net, precision_scale="apriori"), levelled(slice(15))
    assert_allclose(sequential.parameters.value[joint.unknowns], joint.parameters.value, rtol=1e-12)
    assert_allclose(sequential.covariance(*joint.unknowns), joint.covariance(), atol=1e-12)


def test_a_constraint_goes_to_the_new_network():
    def held(net):
        net.constrain(gj.distance, "P2", "P3", value=np.linalg.norm(np.diff(surveys.scattered(6)[2:4, :2], axis=0)))
        return net

    net = held(surveyed(PLANE, None, 1))
    with pytest.raises(gj.InputError, match="without them, and give them to this one"):
        net.add_prior(gj.adjust(held(surveyed(PLANE, (0, 1), 0))))
    net.add_prior(gj.adjust(surveyed(PLANE, (0, 1), 0)))
    sequential = gj.adjust(net)
    assert_agree(sequential, gj.adjust(held(surveyed(PLANE, None, 1, net=surveyed(PLANE, (0, 1), 0)))), 1e-6, 1e-4)
    gradient = sequential.design_matrix.toarray()[30]
    assert abs(gradient @ sequential.covariance() @ gradient) < 1e-18 and np.isnan(sequential.w_correlation([30]))


def test_points_may_be_given_after_the_prior():
    earlier, net = gj.adjust(surveyed(PLANE, (0, 1), 0)), gj.Network()
    net.add_prior(earlier)
    joint = gj.adjust(surveyed(PLANE, None, 1, net=surveyed(PLANE, (0, 1), 0)))
    assert_agree(gj.adjust(surveyed(PLANE, (0, 1), 1, net=net)), joint, 1e-6, 1e-4)


@pytest.mark.parametrize("fixed", [(0, 1), ()])
def test_the_other_jobs_take_a_prior(fixed):
    net = surveyed(PLANE, None, 1)
    net.add_prior(gj.adjust(surveyed(PLANE, fixed, 0)))
    result = gj.adjust(net, precision_scale="apriori")
    joint = gj.adjust(surveyed(PLANE, None, 1, net=surveyed(PLANE, fixed, 0)), precision_scale="apriori")
    assert_allclose(gj.design(net).points.sigma_east, result.points.sigma_east, rtol=1e-4)
    assert_allclose(*(gj.derive(own, gj.distance, "P2", "P4").sigma for own in (result, joint)), rtol=1e-4)
    row = net.add(gj.distance, "P2", "P4", value=gj.derive(joint, gj.distance, "P2", "P4").value + 0.1, sigma=0.003)
    for estimator in (gj.Biber(), gj.DataSnooping()):
        assert np.flatnonzero(gj.adjust(net, estimator).observations.flagged).tolist() == row.tolist()


def test_a_prior_has_a_variance_component():
    earlier, later = levelling(points=40, rows=120, seed=0), levelling(points=40, rows=120, seed=1)
    earlier, net = earlier.drawn(np.random.default_rng(2), 3 * earlier.sigmas), later.network()
    prior = gj.adjust(earlier.network(), precision_scale="apriori")
    net.add_prior(prior)
    groups = gj.adjust(net, variance_components="helmert").to_dict()["groups"]
    ids = [str(point) for point in range(1, 40)]
    design, value = np.vstack([later.design, np.eye(39)]), np.r_[later.values, prior.points.height[ids]]
    blocks = later.covariance(), prior.covariance(*ids)
    expected = reml(design, value, lambda own: block_diag(own[0] * blocks[0], own[1] * blocks[1]), [1.0, 9.0])
    assert_allclose([group["ratio"] for group in groups], np.sqrt(expected), rtol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("fixed", [(0, 1), ()])
def test_the_traced_jobs_take_a_prior(fixed):
    net = surveyed(("distance",), None, 1)
    rows = net.add_prior(gj.adjust(surveyed(("distance",), fixed, 0)))
    result = gj.adjust(net)
    estimates = gj.as_function(net)(result.observations.value.to_numpy())
    assert_allclose(
        estimates.plane("P3"), result.points.loc["P3", ["east", "north"]].to_numpy(float), rtol=0, atol=1e-7
    )
    assert_allclose(estimates.covariance, result.covariance() / result.sigma0**2, rtol=0, atol=1e-11)
    study = gj.simulate(net, gj.DataSnooping(), sizes=[0.0], observations=[rows[0]], trials=100)
    assert np.min(study.missed) > 0.9


def test_a_planned_prior_serves_a_plan():
    net = surveyed(PLANE, None, 1)
    net.add_prior(gj.design(surveyed(PLANE, (0, 1), 0)))
    alone = gj.design(surveyed(PLANE, (0, 1), 0)).points.sigma_east
    assert_allclose(gj.design(net).points.sigma_east, alone / np.sqrt(2), rtol=1e-6)
    with pytest.raises(gj.InputError, match="has no value"):
        gj.adjust(net)


def test_what_cannot_be_a_prior_is_refused_and_leaves_nothing():
    earlier, net = gj.adjust(surveyed(PLANE, (0, 1), 0)), gj.Network()
    net.add_point("P1", 0.0, 0.0, fixed=True)
    parts = gj.Network()
    parts.add_point(list("ABCD"), height=0.0)
    parts.add(gj.height_difference, list("AACC"), list("BBDD"), value=[1.0, 1.001, 2.0, 2.001], sigma=0.001)
    for prior, options, cause in [
        (earlier, {}, "P1 is fixed here, and .* m away in the prior"),
        (earlier, {"parameters": ["scale"]}, "no parameter 'scale'"),
        ("result.json", {}, "not str"),
        (gj.adjust(parts), {}, "falls into parts"),
        (gj.adjust(gj.Network.from_matrices(np.ones((3, 2)), 1.0, [1.0, 2.0, 3.0])), {}, "does not determine x0, x1"),
        (gj.adjust(surveys.point_900(), statistics=False), {}, "no statistics"),
    ]:
        with pytest.raises(gj.InputError, match=cause):
            net.add_prior(prior, **options)
        assert repr(net) == "<Network of 1 point and 0 observations>"


def test_the_command_takes_a_prior_and_never_writes_over_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gj.write(surveyed(PLANE, (0, 1), 0), "first.xlsx")
    gj.write(surveyed(PLANE, None, 1), "second.xlsx")
    assert main(["fit", "first.xlsx", "--json", "first.json"]) == 0
    assert main(["fit", "second.xlsx", "--prior", "first.json", "--json", "first.json"]) == 2
    assert main(["fit", "second.xlsx", "--prior", "first.json", "--json", "both.json"]) == 0
    joint = gj.adjust(surveyed(PLANE, None, 1, net=surveyed(PLANE, (0, 1), 0)))
    assert_agree(gj.load_result("both.json"), joint, 1e-6, 1e-4)
    assert json.loads((tmp_path / "both.json").read_text())["files"] == ["second.xlsx", "first.json"]


@pytest.mark.parametrize(("kinds", "fixed"), [(PLANE, (0, 1)), (PLANE, ()), (SPACE, ())])
def test_saved_results_compare_as_fresh_ones(kinds, fixed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = [gj.adjust(surveyed(kinds, fixed, seed)) for seed in (0, 1)]
    for result, file in zip(results, ("first.json", "second.json"), strict=True):
        result.save(file)
    expected = gj.compare(*results)
    assert main(["compare", "first.json", "second.json", "--json", "moves.json"]) == 0
    assert main(["compare", "first.json", "second.json", "--json", "first.json"]) == 2
    for saved in (gj.compare("first.json", gj.load_result("second.json")), gj.compare(results[0], "second.json")):
        assert_allclose(saved.points.select_dtypes(float), expected.points.select_dtypes(float), rtol=1e-8, atol=1e-14)
    assert len(json.loads((tmp_path / "moves.json").read_text())["points"]) == len(expected.points)
    if fixed:
        with pytest.raises(gj.InputError, match="to release them takes its observations"):
            gj.compare("first.json", "second.json", freedom="shift")


def over_bad_control(sights, prior=None):
    """Error-free distances, where the fixed point B lies 50 mm east and 30 mm south of its given position."""
    given = {"A": (0, 0), "B": (400, 20), "C": (380, 350), "D": (-20, 300), "E": (150, 120), "F": (250, 240)}
    truth, net = given | {"B": (400.05, 19.97)}, gj.Network()
    for name, place in given.items():
        net.add_point(name, *place, fixed=name in "ABCD")
    for start, end in sights.split():
        net.add(gj.distance, start, end, value=np.hypot(*np.subtract(truth[start], truth[end])), sigma=0.002)
    if prior is not None:
        net.add_prior(prior)
    return net


def blamed(result):
    entries = result.to_dict()["hypotheses"]["control"]["entries"]
    return {entry["id"]: entry["rival_points"] for entry in entries if entry["blamed"]}


@pytest.mark.parametrize("later", [["EA EB EC ED FA FB FC FD"], ["EC ED FC FD"], ["EF", "EC ED FC FD"]])
def test_bad_control_is_found_through_a_prior(later, tmp_path):
    surveys, earlier = ["EA EB FA FB EF", *later], None
    for sights in surveys[:-1]:
        gj.adjust(over_bad_control(sights, earlier)).save(tmp_path / f"{sights}.json")
        earlier = gj.load_result(tmp_path / f"{sights}.json")
    result, joint = gj.adjust(over_bad_control(later[-1], earlier)), gj.adjust(over_bad_control(" ".join(surveys)))
    (name, rivals), *_ = blamed(result).items()
    assert name == "B" and blamed(result).keys() == {"B", *rivals}
    assert_allclose(result.test(point="B").error, [0.05, -0.03], atol=1e-4)
    # Of error-free observations, the hypothesis explains all: the joint T is the sum of the surveys' vᵀPv.
    before = gj.adjust(over_bad_control(" ".join(surveys[:-1]))).test(point="B").statistic
    assert result.test(point="B").statistic + before == pytest.approx(joint.test(point="B").statistic, rel=1e-3)


def test_no_point_is_blamed_through_a_prior_that_has_lost_its_control(tmp_path):
    net = over_bad_control("EA EB EC ED FA FB FC FD", gj.adjust(over_bad_control("EA EB FA FB EF")))
    gj.write(net, tmp_path / "both.csv")
    result = gj.adjust(gj.read(tmp_path / "both.csv"))
    assert blamed(result) == {} and blamed(gj.adjust(net)) == {"B": []}
    for warnings in (result.warnings, result.test(point="B").warnings):
        assert any("Add the prior from its result" in warning for warning in warnings)
