"""Exact constraints, against the dense bordered system of Lagrange."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import geojax as gj
from geojax.results.result import adjustment_of
from geojax.solver import constraints

SIGMAS = {"distance": 2e-3, "azimuth": 1e-5}
KINDS = {"distance": gj.distance, "azimuth": gj.azimuth}


def predicted(kind, xy, ends):
    """The value and its gradient by all coordinates."""
    sight, gradient = xy[ends[1]] - xy[ends[0]], np.zeros_like(xy)
    length = np.hypot(*sight)
    gradient[ends[1]] = sight / length if kind == "distance" else np.array([sight[1], -sight[0]]) / length**2
    gradient[ends[0]] = -gradient[ends[1]]
    return length if kind == "distance" else np.arctan2(*sight) % (2 * np.pi), gradient.ravel()


class Survey:
    """All distances between simulated points, and constraints that are `off` the truth by so many sigmas."""

    def __init__(self, seed=0, fixed=1, held=(("azimuth", 0, 1), ("distance", 2, 3), ("distance", 1, 4)), off=1.0):
        random, self.fixed = np.random.default_rng(seed), fixed
        self.truth = random.uniform(0, 500, (7, 2))
        self.start = self.truth + random.normal(size=(7, 2)) * 0.3 * (np.arange(7) >= fixed)[:, None]
        self.rows = [("distance", first, second) for first in range(7) for second in range(first)] + list(held)
        self.exact = np.arange(len(self.rows)) >= 21
        self.sigma = np.array([SIGMAS[kind] for kind, *_ in self.rows])
        noise = np.where(self.exact, off, random.normal(size=len(self.rows))) * self.sigma
        self.value = self.equations(self.truth)[0] + noise

    def equations(self, xy):
        values, gradients = zip(*(predicted(kind, xy, ends) for kind, *ends in self.rows), strict=True)
        return np.array(values), np.array(gradients)[:, 2 * self.fixed :]

    def network(self, has_starts=True):
        net = gj.Network()
        for number, xy in enumerate(self.start if has_starts else self.start[: self.fixed]):
            net.add_point(f"P{number}", *xy, fixed=number < self.fixed)
        for (kind, *ends), value, sigma, is_exact in zip(self.rows, self.value, self.sigma, self.exact, strict=True):
            ids = [f"P{end}" for end in ends]
            if is_exact:
                net.constrain(KINDS[kind], *ids, value=value)
            else:
                net.add(KINDS[kind], *ids, value=value, sigma=sigma)
        return net

    def lagrange(self, weights=1.0):
        """Coordinates, Qxx, and the observations' residuals, redundancies and w; if free, by inner conditions."""
        xy, exact = self.start.copy(), self.exact
        weight = (weights / self.sigma**2)[~exact]
        for _ in range(30):
            values, jacobian = self.equations(xy)
            design, misfit = jacobian[~exact], values - self.value
            null = scipy.linalg.null_space(jacobian, 1e-10).T
            border = np.vstack([jacobian[exact] / self.sigma[exact, None], null * 1e3])
            closure = np.append(misfit[exact] / self.sigma[exact], 1e3 * null @ (xy - self.start)[self.fixed :].ravel())
            normal = design.T * weight @ design
            inverse = np.linalg.inv(np.block([[normal, 1e3 * border.T], [1e3 * border, np.zeros((len(border),) * 2)]]))
            step = -inverse @ np.append(design.T * weight @ misfit[~exact], 1e3 * closure)
            xy[self.fixed :] += step[: len(normal)].reshape(-1, 2)
        cofactors = inverse[: len(normal), : len(normal)]
        redundancy = 1 - weight * np.einsum("ij,jk,ik->i", design, cofactors, design)
        return xy, cofactors, misfit[~exact], redundancy, misfit[~exact] * np.sqrt(weight / redundancy)


def coordinates(result):
    return result.points[["east", "north"]].sort_index().to_numpy()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("fixed", "skipped"), [(0, 0), (0, 1), (1, 0), (2, 1)])
def test_it_is_the_bordered_solution(seed, fixed, skipped):
    survey = Survey(seed, fixed, [("azimuth", 0, 1), ("distance", 2, 3), ("distance", 1, 4)][skipped:])
    xy, cofactors, residual, redundancy, w = survey.lagrange()
    result = gj.adjust(survey.network(), precision_scale="apriori")
    rows, content = result.observations, result.to_dict()
    assert coordinates(result) == pytest.approx(xy, abs=1e-8, rel=0)
    assert adjustment_of(result).cofactors.times(np.eye(len(cofactors))) == pytest.approx(cofactors, abs=1e-12)
    sigmas = result.points[["sigma_east", "sigma_north"]].to_numpy()[fixed:].ravel()
    assert sigmas == pytest.approx(np.sqrt(cofactors.diagonal()), rel=1e-7)
    assert rows.residual[:21].to_numpy() == pytest.approx(residual, abs=1e-9)
    assert rows.redundancy[:21].to_numpy() == pytest.approx(redundancy, abs=1e-8)
    assert rows.w[:21].to_numpy() == pytest.approx(w, abs=1e-6)
    assert content["counts"]["dof"] == round(redundancy.sum()) == 10 + 2 + (fixed == 2)
    assert result.sigma0**2 == pytest.approx(np.sum((residual / 2e-3) ** 2) / redundancy.sum(), rel=1e-7)
    assert np.sum(np.square(content["tests"]["nmax"]["components"])) == pytest.approx(np.sum((residual / 2e-3) ** 2))
    held = rows[21:]
    assert (held.sigma == 0).all() and (held.redundancy == 0).all() and held.w.isna().all() and not held.flagged.any()
    assert [entry["misclosure"] for entry in content["constraints"]] == pytest.approx([0] * len(held), abs=1e-12)
    assert [group["count"] for group in content["groups"]] == [21]
    assert not any(point["rectangle"]["unbounded"] for point in content["points"][fixed:])


def test_the_disagreement_is_what_the_adjustment_gives_without_the_constraint():
    net = Survey(off=3.0).network()
    bearing, first, _ = gj.adjust(net).to_dict()["constraints"]
    assert bearing["passed"] is bearing["disagreement"] is None  # it only closes the datum
    released = gj.adjust(net.without([first["row"]]), precision_scale="apriori")
    assert first["disagreement"] == pytest.approx(released.observations.residual[first["row"]], rel=1e-4)
    assert first["sigma"] == pytest.approx(gj.derive(released, gj.distance, "P2", "P3").sigma, rel=1e-4)
    assert first["statistic"] == pytest.approx(first["disagreement"] / first["sigma"])


def test_an_error_in_a_control_point_acts_through_its_constraints():
    survey = Survey(fixed=3, held=[("distance", 0, 4), ("azimuth", 0, 5)], off=0.0)
    survey.value = survey.equations(survey.truth)[0]
    survey.start[0] += [0.02, -0.01]
    result = gj.adjust(survey.network())
    test = result.test(point="P0")
    assert np.abs(test.error) == pytest.approx([0.02, 0.01], abs=1e-5)
    assert test.statistic == pytest.approx(result.sigma0**2 * 15, rel=1e-3)
    assert result.test(rows=[21]).statistic == pytest.approx(result.to_dict()["constraints"][0]["statistic"] ** 2)


@gj.condition
def on_circle(xy: gj.Measured[2], centre: gj.Plane, radius: gj.Parameter):
    return jnp.sum((xy - centre) ** 2) - radius**2


@gj.observation(gj.LENGTH)
def itself(radius: gj.Parameter):
    return radius


def test_beside_a_condition_it_is_a_held_parameter():
    turns = np.linspace(0, 4, 12)
    xy = 5 * np.column_stack([np.cos(turns), np.sin(turns)]) + np.random.default_rng(0).normal(size=(12, 2)) * 0.01
    net = gj.Network()
    net.add_point("C", 0.2, 0.1)
    net.add_parameter("r", 4.8)
    net.add(on_circle, "C", radius="r", value=xy, sigma=0.01)
    twin = net.copy()
    net.constrain(itself, radius="r", value=5.0)
    twin.add_parameter("r", 5.0, fixed=True)
    held, fixed = gj.adjust(net), gj.adjust(twin)
    assert held.covariance("C") == pytest.approx(fixed.covariance("C"), rel=1e-6)
    assert held.observations.w[:24].to_numpy() == pytest.approx(fixed.observations.w.to_numpy(), abs=1e-6, nan_ok=True)
    with pytest.raises(gj.InputError, match="is a condition"):
        net.constrain(on_circle, "C", radius="r", value=[5.0, 0.0])


def test_a_held_bearing_leads_the_search_for_starting_values():
    net = gj.Network()
    net.add_point("A", 100, 200, fixed=True)
    net.add(gj.distance, "A", "B", value=[50.0, 50.002], sigma=0.002)
    net.constrain(gj.azimuth, "A", "B", value=np.pi / 2)
    result = gj.adjust(net, precision_scale="apriori")
    point = result.points.loc["B"]
    assert [point.east, point.north, point.sigma_east] == pytest.approx([150.001, 200, 0.002 / 2**0.5], abs=1e-10)
    assert point.sigma_north < 1e-9 and not result.warnings


def test_a_vector_is_held_and_so_are_many_in_one_call():
    net = gj.Network()
    net.add_point("A", 0, 0, 0, fixed=True)
    net.add(gj.vector, "A", ["B", "C", "D"], value=[[10, 0, 0], [11.003, 0, 0], [10, 2.006, 0]], sigma=0.003)
    rows = net.constrain(gj.vector, "B", ["C", "D"], value=[[1, 0, 0], [0, 2, 0]])
    result = gj.adjust(net, precision_scale="apriori")
    assert rows.tolist() == list(range(9, 15)) and result.to_dict()["counts"]["dof"] == 6
    assert result.points.loc["B", ["east", "north"]].tolist() == pytest.approx([10.001, 0.002], abs=1e-12)
    assert result.points.sigma_height[1:].to_numpy() == pytest.approx(0.003 / 3**0.5)


@gj.observation(gj.LENGTH)
def on_plane(nx: gj.Parameter, ny: gj.Parameter, nz: gj.Parameter, d: gj.Parameter, p):
    return jnp.array([nx, ny, nz]) @ p - d


@gj.observation(gj.LENGTH)
def unit(nx: gj.Parameter, ny: gj.Parameter, nz: gj.Parameter):
    return nx**2 + ny**2 + nz**2


def plane(sigma, start):
    """A simulated cloud, and its network. Without a sigma, the normal's length is held."""
    random, normal = np.random.default_rng(0), np.array([1, 2, 3]) / 14**0.5
    cloud = random.normal(size=(200, 3)) * 5
    cloud += random.normal(size=cloud.shape) * 0.002 - np.outer(cloud @ normal - 2, normal)
    net, names = gj.Network(), {name: name for name in ("nx", "ny", "nz")}
    for name, value in zip(names, start, strict=True):
        net.add_parameter(name, value)
    net.add(on_plane, value=np.zeros(200), sigma=0.002, p=cloud, **names)
    net.add(unit, value=1.0, sigma=sigma, **names) if sigma else net.constrain(unit, value=1.0, **names)
    return cloud, net


@pytest.mark.parametrize(("start", "estimator"), [((0, 0, 1.0), gj.Biber(10.0)), ((1.0, -0.4, 0), None)])
@pytest.mark.parametrize("sigma", [None, 1e-8, 1e-12])
def test_a_unit_normal_is_that_of_the_svd(sigma, start, estimator):
    cloud, net = plane(sigma, start)
    result = gj.adjust(net, estimator, nmax=False, conditions=False)
    best = np.linalg.svd(cloud - cloud.mean(axis=0))[2][2]
    assert np.abs(result.parameters.value[:3].to_numpy()) == pytest.approx(np.abs(best), abs=1e-9)
    assert result.to_dict()["iterations"] <= 25


def test_a_sigma_below_the_rounding_error_gives_no_wrong_normal():
    with pytest.raises(gj.NoSolutionError, match=r"Network\.constrain"):
        gj.adjust(plane(1e-20, (0, 0, 1.0))[1])


def test_a_constraint_far_from_the_observations_is_still_met():
    survey = Survey(off=0.0)
    survey.value[22] += 20.0
    result = gj.adjust(survey.network())
    assert coordinates(result) == pytest.approx(survey.lagrange()[0], abs=1e-5)
    assert "DISAGREE" in str(result)


@pytest.mark.parametrize("options", [{"estimator": gj.Biber()}, {"estimator": gj.DataSnooping()}, {"two_step": True}])
def test_gross_errors_are_found_among_the_observations_alone(options):
    survey = Survey(off=0.0)
    survey.value[9] += 0.08
    result = gj.adjust(survey.network(), **options)
    rows = result.observations
    assert np.flatnonzero(rows.flagged).tolist() == [9] and (rows.weight[21:] == 1).all()
    xy, cofactors, *_ = survey.lagrange(np.where(rows.used, rows.weight, 1e-14))
    assert coordinates(result) == pytest.approx(xy, abs=1e-7, rel=0)
    assert adjustment_of(result).cofactors.times(np.eye(12)) == pytest.approx(cofactors, abs=1e-10)
    assert "DISAGREE" not in str(result) and not result.warnings


@pytest.mark.parametrize("estimator", [None, gj.Biber(), gj.DataSnooping()])
def test_a_wrong_constraint_is_held_and_named(estimator):
    survey = Survey(off=0.0)
    survey.value[22] += 0.05
    result = gj.adjust(survey.network(), estimator)
    assert np.abs(result.observations.residual[21:]).max() < 1e-12 and not result.observations.flagged[21:].any()
    assert any("A wrong constraint" in warning and "P2 to P3" in warning for warning in result.warnings)


def test_variance_components_leave_it_exact():
    survey = Survey()
    plain = gj.adjust(survey.network())
    survey.sigma[:21] *= 50
    result = gj.adjust(survey.network(), variance_components="helmert")
    assert result.observations.sigma.to_numpy() == pytest.approx(~survey.exact * 0.002 * plain.sigma0, rel=1e-5)
    assert result.points.sigma_east.to_numpy() == pytest.approx(plain.points.sigma_east.to_numpy(), rel=1e-5)


def test_a_loop_through_a_constraint_takes_no_variance_from_it():
    net = gj.Network()
    net.add_point("A", height=0, fixed=True)
    net.add(gj.height_difference, ["A", "B"], ["B", "C"], value=[1.0, 2.007], sigma=[0.003, 0.004])
    net.constrain(gj.height_difference, "A", "C", value=3.0)
    result = gj.adjust(net)
    (loop,) = result.to_dict()["conditions"]
    assert (abs(loop["misclosure"]), loop["sigma"]) == pytest.approx((0.007, 0.005))
    assert result.points.loc["C", ["height", "sigma_height"]].tolist() == [pytest.approx(3, abs=1e-14), 0]


@pytest.mark.parametrize(
    ("ends", "more", "message"),
    [
        (("P3", "P2"), 0.0, r"repeat each other.*P2 to P3 \(row 21\); distance P3 to P2 \(row 22\)\.$"),
        (("P3", "P2"), 0.01, r"contradict each other.*P2 to P3 \(row 21\); distance P3 to P2 \(row 22\)\.$"),
        (("P0", "P1"), 0.0, r"P0 to P1 \(row 22\) touches is fixed, and the fixed values meet it"),
        (("P0", "P1"), 0.01, r"P0 to P1 \(row 22\) touches is fixed, and the fixed values contradict it"),
    ],
)
def test_dependent_constraints_are_named(ends, more, message):
    survey = Survey(fixed=2, held=[("distance", 2, 3)], off=0.0)
    net = survey.network()
    value = predicted("distance", survey.truth, [int(end[1]) for end in ends])[0]
    row = net.constrain(gj.distance, *ends, value=value + more)
    with pytest.raises(gj.InputError, match=message):
        gj.adjust(net)
    assert coordinates(gj.adjust(net.without(row))) == pytest.approx(survey.lagrange()[0], abs=1e-8, rel=0)


def test_constraints_that_no_point_can_meet_are_named():
    survey = Survey(fixed=2, held=[("distance", 0, 2), ("distance", 1, 2)])
    survey.value[21:] = 0.45 * np.hypot(*(survey.truth[0] - survey.truth[1]))
    with pytest.raises(gj.GeojaxError, match=r"(?s)constraints.*P0 to P2.*P1 to P2"):
        gj.adjust(survey.network())


def test_what_has_no_meaning_is_refused(monkeypatch):
    net = Survey().network()
    with pytest.raises(gj.InputError, match="takes no sigma"):
        net.constrain(gj.distance, "P1", "P2", value=1.0, sigma=0.1)
    with pytest.raises(gj.InputError, match="constraint, which has no error"):
        gj.simulate(net, gj.DataSnooping(), observations=[21], sizes=[5.0])
    with pytest.raises(gj.InputError, match=r"P2 to P3.*is held.*take them out of movable"):
        gj.optimize(net, max_sigma=0.01, movable={"P2": 10.0})
    monkeypatch.setattr(constraints, "MOST_CONSTRAINTS", 2)
    with pytest.raises(gj.InputError, match="3 constraints and 12 unknowns"):
        gj.adjust(net)
    net.correlate([0, 21], np.eye(2))
    with pytest.raises(gj.InputError, match="held exactly"):
        gj.adjust(net)


def test_design_and_derive():
    survey = Survey(off=0.0)
    survey.start = survey.truth
    plan, result = gj.design(survey.network()), gj.adjust(survey.network(), precision_scale="apriori")
    assert plan.observations.redundancy[:21].to_numpy() == pytest.approx(survey.lagrange()[3], abs=1e-4)
    assert "Every observation will be checked" in str(plan)
    held = gj.derive(result, gj.distance, "P2", "P3")
    assert held.sigma < 1e-9 and held.undetected < 1e-9
    assert held.influence == pytest.approx(np.eye(24)[22], abs=1e-8)


@pytest.mark.parametrize("fixed", [0, 1])
def test_a_comparison_does_not_count_what_both_epochs_hold(fixed):
    epochs = [Survey(fixed=fixed, off=0.0) for _ in range(2)]
    epochs[1].value[:21] = epochs[1].equations(epochs[1].truth + np.outer(np.arange(7) == 6, [0.04, 0.03]))[0][:21]
    (first, one, *_), (second, other, *_) = (epoch.lagrange() for epoch in epochs)
    difference, rank = (second - first)[fixed:].ravel(), 9
    values, vectors = np.linalg.eigh(one + other)
    content = gj.compare(*(epoch.network() for epoch in epochs), precision_scale="apriori").to_dict()
    assert content["tests"]["congruence"]["rank"] == rank
    squares = np.sum((difference @ vectors[:, -rank:]) ** 2 / values[-rank:])
    assert content["tests"]["congruence"]["statistic"] == pytest.approx(squares / rank, rel=1e-3)
    assert [point["id"] for point in content["points"] if point["moved"]] == ["P6"]
    epochs[1].value[22] += 0.01
    with pytest.raises(gj.InputError, match="constraint on P2, P3, but hold it at different values"):
        gj.compare(*(epoch.network() for epoch in epochs))


def test_the_report_lists_them_apart_from_the_observations():
    report = str(gj.adjust(Survey().network()))
    assert re.search(r"Observations +21\s+Constraints +3\n", report) and "disagreement" in report


TABLE = """id,east,north,height,fixed
A,0,0,0,yes

type,from,to,value,sigma,east,north,height,sigma_height
distance,A,B,50.000 m,2 mm,,,,
azimuth,A,B,100 gon,Fixed,,,,
vector,A,B,,2 mm,50.002,0.004,1.5,fixed
"""


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_tables_hold_constraints_and_gama_refuses_them(tmp_path, suffix):
    (tmp_path / "net.csv").write_text(TABLE)
    net = gj.read(tmp_path / "net.csv")
    gj.write(net, tmp_path / f"copy.{suffix}")
    result = gj.adjust(gj.read(tmp_path / f"copy.{suffix}"))
    assert [entry["row"] for entry in result.to_dict()["constraints"]] == [1, 4]
    assert result.points.loc["B", ["east", "north", "height"]].tolist() == pytest.approx([50.001, 0, 1.5], abs=1e-10)
    with pytest.raises(gj.InputError, match="constraints: azimuth A to B"):
        gj.write(net, tmp_path / "copy.gkf")


def test_a_large_network_with_many_constraints():
    """A line whose steps are each measured once, and held in sums of ten: each sum's misclosure is spread evenly."""
    steps = np.random.default_rng(0).normal(size=3000) * 0.001
    net, ids = gj.Network(), np.arange(3001).astype(str)
    net.add_point("0", height=0, fixed=True)
    net.add(gj.height_difference, ids[:-1], ids[1:], value=steps, sigma=0.001)
    net.constrain(gj.height_difference, ids[:-1:10], ids[10::10], value=np.zeros(300))
    result, place = gj.adjust(net, precision_scale="apriori", external=False), np.arange(3001) % 10
    assert result.observations.residual[:3000].to_numpy() == pytest.approx(-steps.reshape(-1, 10).mean(1).repeat(10))
    assert result.observations.redundancy[:3000].to_numpy() == pytest.approx(0.1)
    assert result.points.sigma_height[ids].to_numpy() ** 2 == pytest.approx(1e-7 * place * (10 - place), abs=1e-13)


@pytest.mark.long
def test_as_function_and_its_gradient():
    survey, estimator = Survey(fixed=0, off=2.0), gj.Biber()
    function = gj.as_function(survey.network(), estimator)
    survey.value[[9, 22]] += [0.05, 0.002]
    change = np.random.default_rng(0).normal(size=24) * survey.sigma

    def figures(value):
        estimates = function(value=value)
        return estimates.residual, estimates.redundancy, estimates.covariance

    def of_adjust(value):
        survey.value = value
        result = gj.adjust(survey.network(), estimator)
        rows, cofactors = result.observations, adjustment_of(result).cofactors
        return rows.residual.to_numpy(), rows.redundancy.to_numpy(), cofactors.times(np.eye(14))

    value = survey.value
    found, slopes = jax.jvp(figures, (value,), (change,))
    for own, expected, tolerance in zip(found, of_adjust(value), (1e-7, 1e-7, 1e-9), strict=True):
        assert np.asarray(own) == pytest.approx(expected, abs=tolerance)
    differences = (of_adjust(value + 0.01 * change)[0] - of_adjust(value - 0.01 * change)[0]) / 0.02
    assert np.asarray(slopes[0]) == pytest.approx(differences, abs=2e-6)


@pytest.mark.long
def test_simulation_gives_a_constraint_no_noise():
    net = Survey(off=0.0).network()
    options = {"observations": [9], "sizes": [5.0], "trials": 200, "errors": 2}
    linear, nonlinear = (gj.simulate(net, gj.DataSnooping(), nonlinear=choice, **options) for choice in (False, True))
    assert np.asarray(nonlinear.correct) == pytest.approx(np.asarray(linear.correct), abs=0.011)
    study = gj.simulate(net, gj.GlobalTest(), sizes=[0.0], trials=4000)
    assert np.asarray(study.missed).ravel() == pytest.approx([0.95] * 21, abs=0.012)
