"""Conditions with errors in all measurements, against published numbers and a plain Gauss-Helmert iteration."""

import pickle
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation

import geojax as gj
from geojax.solver.dense.loss import DenseConditionLoss

Angle = Annotated[gj.Measured, gj.ANGLE]


@gj.condition
def on_line(xy: gj.Measured[2], intercept: gj.Parameter, slope: Annotated[gj.Parameter, gj.RATIO]):
    return intercept + slope * xy[0] - xy[1]


@gj.condition
def on_circle(xy: gj.Measured[2], centre: gj.Plane, radius: gj.Parameter):
    return jnp.sum((xy - centre) ** 2) - radius**2


@gj.condition
def triangle(angles: Annotated[gj.Measured[3], gj.ANGLE]):
    return angles.sum() - jnp.pi


@gj.condition
def on_wall(distance: gj.Measured, bearing: Angle, normal: Annotated[gj.Parameter, gj.ANGLE], offset: gj.Parameter):
    return distance * jnp.cos(bearing - normal) - offset


@gj.condition
def carried(old: gj.Measured[3], new: gj.Measured[3], turn: gj.Rotation, shift: gj.Vector[3]):
    return turn @ old + shift - new


def arc(count=30, sigma=0.05, centre=(3.0, -2.0), span=5.0, seed=0):
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, span, count)
    return centre + 5 * np.c_[np.cos(angles), np.sin(angles)] + rng.normal(0, sigma, (count, 2))


def circle(xy, **weights):
    net = gj.Network()
    net.add(on_circle, "C", radius="r", value=xy, **(weights or {"sigma": 0.05}))
    return net


def estimates(result, prefix=""):
    point = result.points.loc["C"]
    return np.array([point[f"{prefix}east"], point[f"{prefix}north"], result.parameters[prefix[:-1] or "value"]["r"]])


def dof(result):
    return result.to_dict()["counts"]["dof"]


def gauss_helmert(function, x, values, covariance):
    """The textbook's iteration with dense matrices: x, Qxx, v and Qvv."""
    linearised = jax.jit(lambda x, at: (function(x, at), *jax.jacfwd(function, (0, 1))(x, at)))
    x, values, v = np.array(x, float), values.ravel(), np.zeros(values.size)
    for _ in range(100):
        g, a, b = map(np.asarray, linearised(x, values + v))
        weight, misclosure = np.linalg.inv(b @ covariance @ b.T), g - b @ v
        cofactors = np.linalg.inv(a.T @ weight @ a)
        step = -cofactors @ a.T @ weight @ misclosure
        x, v = x + step, -covariance @ b.T @ weight @ (a @ step + misclosure)
    return x, cofactors, v, covariance @ b.T @ (weight - weight @ a @ cofactors @ a.T @ weight) @ b @ covariance


def all_on_circle(x, values):
    return ((values.reshape(-1, 2) - x[:2]) ** 2).sum(axis=1) - x[2] ** 2


def assert_rows_agree(result, covariance, v, cofactors):
    rows, weight = result.observations, np.linalg.inv(covariance)
    tested = np.sqrt(np.diag(weight @ cofactors @ weight))
    np.testing.assert_allclose(rows["residual"], v, atol=1e-8)
    np.testing.assert_allclose(rows["redundancy"], np.diag(cofactors @ weight), atol=1e-7)
    np.testing.assert_allclose(rows["w"], weight @ v / tested, atol=1e-5)
    np.testing.assert_allclose(rows["mdb"], 4.132148 / tested, rtol=1e-4)
    assert result.sigma0**2 * dof(result) == pytest.approx(v @ weight @ v)


def test_pearsons_points_with_yorks_weights():
    x, y = [0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4], [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]
    weights = np.c_[[1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1], [1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]]
    net = gj.Network()
    net.add(on_line, value=np.c_[x, y], sigma=weights**-0.5)
    result = gj.adjust(net, precision_scale="apriori")
    np.testing.assert_allclose(result.parameters["value"], [5.479910224, -0.480533407], atol=1e-7, rtol=0)
    np.testing.assert_allclose(result.parameters["sigma"], [0.294970735, 0.057985009], atol=1e-7, rtol=0)
    assert result.sigma0**2 == pytest.approx(1.483294149, abs=1e-8) and not result.warnings
    assert result.to_dict()["counts"] == {"observations": 20, "equations": 10, "unknowns": 2, "defect": 0, "dof": 8}


@pytest.mark.parametrize("correlated", ["not", "within", "across"])
def test_a_circle_is_that_of_the_textbook(correlated):
    xy, rng = arc(), np.random.default_rng(1)
    roots = 0.05 * (np.eye(2) + 0.4 * rng.normal(size=(30, 2, 2)))
    blocks = roots @ roots.mT * (np.eye(2) if correlated == "not" else 1)
    covariance = scipy.linalg.block_diag(*blocks) + (correlated == "across") * 1e-3 * np.kron(
        np.ones((30, 30)), np.eye(2)
    )
    net = circle(xy, covariance=covariance if correlated == "across" else blocks)
    result = gj.adjust(net, precision_scale="apriori")
    x, cofactors, *rows = gauss_helmert(all_on_circle, [3, -2, 5], xy, covariance)
    np.testing.assert_allclose(estimates(result), x, atol=1e-8)
    np.testing.assert_allclose(estimates(result, "sigma_"), np.sqrt(np.diag(cofactors)), rtol=1e-6)
    assert_rows_agree(result, covariance, *rows)


def test_a_triangle_has_no_unknown():
    net, sigma = gj.Network(), np.array([1.0, 2.0, 2.0]) * gj.ARCSEC
    net.add(triangle, value=np.array([50, 60, 70.0025]) * gj.DEG, sigma=sigma)
    result = gj.adjust(net)
    np.testing.assert_allclose(result.observations["residual"] / gj.ARCSEC, [-1, -4, -4], atol=1e-6)
    np.testing.assert_allclose(result.observations["redundancy"], np.array([1, 4, 4]) / 9)
    np.testing.assert_allclose(result.observations["w"], -3)
    assert result.to_dict()["counts"] == {"observations": 3, "equations": 1, "unknowns": 0, "defect": 0, "dof": 1}
    assert not len(result.parameters) and "Equations" in str(result)


def test_a_scanner_measures_lengths_and_angles():
    rng, net, sigma = np.random.default_rng(0), gj.Network(), np.array([0.002, 1e-4])
    bearings = np.linspace(-0.5, 1.1, 12)
    values = rng.normal(np.c_[8 / np.cos(bearings - 0.3), bearings], sigma)
    net.add(on_wall, value=values, sigma=sigma)
    result, covariance = gj.adjust(net), np.diag(np.tile(sigma**2, 12))
    x, _, *rows = gauss_helmert(lambda x, at: on_wall(at[::2], at[1::2], *x), [0.3, 8], values, covariance)
    np.testing.assert_allclose(result.parameters["value"], x, atol=1e-9)
    assert_rows_agree(result, covariance, *rows)
    assert result.observations[["component", "quantity"]][:2].values.tolist() == [
        ["distance", "length"],
        ["bearing", "angle"],
    ]


@pytest.mark.long
def test_several_conditions_with_a_rotation_have_the_closed_form():
    rng, net = np.random.default_rng(0), gj.Network()
    old = rng.uniform(-20, 20, (9, 3))
    new = rng.normal(Rotation.from_rotvec([2.0, -1.0, 1.5]).apply(old) + np.array([100, -40, 7]), 0.01)
    new[4, 1] += 1
    net.add(carried, value=np.c_[old, new], sigma=0.007)
    result = gj.adjust(net)
    turn = Rotation.align_vectors(new - new.mean(axis=0), old - old.mean(axis=0))[0]
    expected = np.r_[turn.as_rotvec(), new.mean(axis=0) - turn.apply(old.mean(axis=0))]
    np.testing.assert_allclose(result.parameters["value"], expected, atol=1e-7)
    assert dof(result) == 21
    snooped = gj.adjust(net, gj.DataSnooping())
    assert dof(snooped) == 20 and np.flatnonzero(snooped.observations["flagged"]).tolist() == [28]
    assert gj.adjust(net, gj.Biber()).observations["flagged"][28]


@pytest.mark.parametrize("centre", [(0.0, 0.0), (2_600_000.0, 1_200_000.0)])
@pytest.mark.parametrize("span", [1.0, 6.2])
def test_a_circle_needs_no_start_anywhere(centre, span):
    result = gj.adjust(circle(arc(centre=centre, span=span, sigma=0.005), sigma=0.005))
    x = gauss_helmert(all_on_circle, [0, 0, 5], arc(centre=(0, 0), span=span, sigma=0.005), 0.005**2 * np.eye(60))[0]
    np.testing.assert_allclose(estimates(result) - [*centre, 0], x, atol=1e-6)
    assert not result.warnings


def test_a_start_on_the_wrong_side_is_overruled():
    xy = arc(span=1.5)
    net = circle(xy)
    net.add_point("C", 14, 9)
    net.add_parameter("r", 10)
    np.testing.assert_allclose(estimates(gj.adjust(net)), estimates(gj.adjust(circle(xy))), atol=1e-6)


def test_a_centre_found_by_a_condition_places_other_points():
    net = circle(arc())
    net.add(gj.azimuth, "C", "P", value=np.pi / 2, sigma=1e-5)
    net.add(gj.distance, "C", "P", value=100.0, sigma=1e-3)
    result = gj.adjust(net)
    assert result.points["east"]["P"] == pytest.approx(estimates(gj.adjust(circle(arc())))[0] + 100)


def spoilt():
    xy = arc()
    xy[[4, 17]] += (xy[[4, 17]] - [3, -2]) * [[0.3], [-0.2]]
    return xy


@pytest.mark.parametrize("options", [{"estimator": gj.DataSnooping()}, {"two_step": True}])
def test_a_gross_error_takes_its_whole_point_out(options):
    result = gj.adjust(circle(spoilt()), **options)
    np.testing.assert_allclose(estimates(result), estimates(gj.adjust(circle(np.delete(spoilt(), [4, 17], 0)))))
    rows = result.observations
    assert np.flatnonzero(rows["flagged"]).tolist() == np.flatnonzero(~rows["used"]).tolist() == [8, 9, 34, 35]
    assert sorted(result.to_dict()["inseparable"]) == [[8, 9], [34, 35]] and not result.warnings


@pytest.mark.parametrize("estimator", [gj.Huber(), gj.Biber(), gj.MeanSquareError()])
def test_a_robust_fit_does_not_depend_on_the_axes(estimator):
    turn = Rotation.from_rotvec([0, 0, 0.7]).as_matrix()[:2, :2]
    result, turned = (gj.adjust(circle(xy), estimator) for xy in (spoilt(), spoilt() @ turn.T))
    np.testing.assert_allclose(estimates(turned), np.r_[turn @ estimates(result)[:2], estimates(result)[2]], atol=1e-5)
    np.testing.assert_allclose(estimates(result), [3, -2, 5], atol=0.05)
    assert np.flatnonzero(result.observations["flagged"]).tolist() == [8, 9, 34, 35] and not result.warnings
    clean = gj.adjust(circle(np.delete(spoilt(), [4, 17], 0)))
    assert result.sigma0 == pytest.approx(clean.sigma0, rel=0.02)


def test_huber_is_that_of_the_orthogonal_distances():
    from scipy.optimize import least_squares

    def distances(x):
        return (np.linalg.norm(spoilt() - x[:2], axis=1) - x[2]) / 0.05

    expected = least_squares(distances, [3, -2, 5], loss="huber", f_scale=2, ftol=1e-14, xtol=1e-14).x
    np.testing.assert_allclose(estimates(gj.adjust(circle(spoilt()), gj.Huber(2.0))), expected, atol=1e-6)


def test_variance_components_of_two_instruments():
    net = gj.Network()
    for group, sigma in enumerate((0.01, 0.08)):
        net.add(on_circle, "C", radius="r", value=arc(200, sigma, seed=group), sigma=0.03, group=group)
    result = gj.adjust(net, variance_components=True)
    np.testing.assert_allclose(result.observations["sigma"].iloc[[0, -1]], [0.01, 0.08], rtol=0.15)
    assert result.sigma0 == pytest.approx(1, abs=0.01)


def test_design_derive_and_saved_results(tmp_path):
    net = circle(arc())
    result, plan = gj.adjust(net, precision_scale="apriori"), gj.design(net)
    np.testing.assert_allclose(estimates(plan, "sigma_"), estimates(result, "sigma_"), rtol=0.02)

    def circumference(r: gj.Parameter):
        return 2 * jnp.pi * r

    derived = gj.derive(result, circumference, r="r")
    assert derived.sigma == pytest.approx(2 * np.pi * result.parameters["sigma"]["r"])
    result.save(tmp_path / "circle.json")
    assert str(gj.load_result(tmp_path / "circle.json")) == str(result)
    np.testing.assert_allclose(estimates(gj.adjust(pickle.loads(pickle.dumps(net)))), estimates(result))


@pytest.mark.long
def test_the_function_has_the_derivatives_of_the_adjustment():
    xy = arc(8)
    function = gj.as_function(circle(xy))
    assert not function.constants
    gradient = jax.grad(lambda value: function(value=value).parameter("r"))(function.value)
    change = 1e-4 * np.random.default_rng(0).normal(size=xy.shape)
    ahead, behind = (estimates(gj.adjust(circle(xy + sign * change)))[2] for sign in (1, -1))
    assert gradient @ change.ravel() == pytest.approx((ahead - behind) / 2, rel=1e-4)


def test_the_traced_loss_is_hubers_of_each_whole_residual():
    function = gj.as_function(circle(spoilt()), gj.Huber(2.0))
    problem, residual = function._problem, np.random.default_rng(0).normal(0, 2, (30, 2))
    residual[0] = 0.0  # where a length has no derivative

    @jax.jit
    def derivatives(residual):
        loss = DenseConditionLoss(function._loss, problem.weighting(), problem.wholes, *jnp.full((2, 60), 0.4))
        return loss.gradient(residual), jax.grad(loss.value)(residual)

    psi = residual * 2 / np.maximum(np.linalg.norm(residual, axis=1, keepdims=True), 2)
    np.testing.assert_allclose(derivatives(residual.ravel()), [psi.ravel()] * 2, atol=1e-12)


def test_the_simulation_has_the_power_of_the_test():
    net = circle(arc(12))
    size = gj.design(net).observations["mdb"][0] / 0.05
    study = gj.simulate(net, gj.LeastSquares(), sizes=[size], observations=[0], trials=4000)
    assert study.found.item() == pytest.approx(0.8, abs=0.025) and study.correct.item() == 0
    snooped = gj.simulate(net, gj.DataSnooping(), sizes=[3 * size], observations=[0], trials=500)
    assert snooped.found.item() > 0.99 and snooped.correct.item() == 0


def test_the_matrices_and_a_prior_know_only_the_named_unknowns(tmp_path):
    xy = arc(60, sigma=0.005)
    result = gj.adjust(circle(xy[:30], sigma=0.005), precision_scale="apriori")
    design = result.design_matrix.toarray() / 0.005
    assert len(result.unknowns) == 3
    np.testing.assert_allclose(np.linalg.inv(design.T @ design), result.covariance(), rtol=1e-5)
    result.save(tmp_path / "first.json")
    net = circle(xy[30:], sigma=0.005)
    net.add_prior(gj.load_result(tmp_path / "first.json"))
    np.testing.assert_allclose(estimates(gj.adjust(net)), estimates(gj.adjust(circle(xy, sigma=0.005))), atol=1e-5)


def test_what_cannot_be_done_is_refused(tmp_path):
    net = circle(arc())
    for job in (
        lambda: gj.simulate(net, gj.Biber()),
        lambda: gj.design(net, gj.Biber()),
        lambda: gj.write(net, tmp_path / "circle.csv"),
    ):
        with pytest.raises(gj.InputError, match="on_circle C.*it is a condition"):
            job()
    with pytest.raises(gj.InputError, match="correlated with those of other observations"):
        gj.adjust(circle(arc(), covariance=0.002 * np.eye(60) + 1e-4), gj.Biber())
    with pytest.raises(gj.InputError, match="no centring error"):
        gj.adjust(circle(arc(), sigma=gj.Sigma(0.05, centring=0.001)))
    with pytest.raises(gj.InputError, match="needs a rough one"):
        gj.design(circle(None))


def test_wrong_functions_are_refused():
    def unmeasured(radius: gj.Parameter): ...

    def too_many(xy: gj.Measured[2]):
        return jnp.tile(xy, 2)

    def repeated(xyz: gj.Measured[3]):
        return jnp.array([xyz.sum(), 2 * xyz.sum()])

    with pytest.raises(gj.InputError, match="has no measurements"):
        gj.condition(unmeasured)
    with pytest.raises(gj.InputError, match="decorate it with @condition"):
        gj.observation(gj.LENGTH)(too_many)
    for function, value, cause in ((too_many, [1, 2], "no longer than"), (repeated, [1, 2, 3], "follows from")):
        net = gj.Network()
        net.add(gj.condition(function), value=value, sigma=1.0)
        with pytest.raises(gj.InputError, match=cause):
            gj.adjust(net)


@gj.observation(gj.LENGTH)
def size(radius: gj.Parameter):
    return radius


@pytest.mark.parametrize("estimator", [gj.LeastSquares(), gj.Biber(), gj.DataSnooping()])
def test_a_constrained_radius_is_a_held_one(estimator):
    constrained, held = circle(spoilt()), circle(spoilt())
    constrained.constrain(size, radius="r", value=5.0)
    held.add_parameter("r", 5.0, fixed=True)
    one, other = gj.adjust(constrained, estimator), gj.adjust(held, estimator)
    np.testing.assert_allclose(estimates(one), estimates(other), atol=1e-6)
    np.testing.assert_allclose(estimates(one, "sigma_"), estimates(other, "sigma_"), atol=1e-6)
    assert dof(one) == dof(other)


def test_a_condition_cannot_be_a_constraint():
    with pytest.raises(gj.InputError, match="is a condition"):
        gj.Network().constrain(on_circle, "C", value=[1.0, 2.0])


NATIONAL = np.array([2_600_000.0, 1_200_000.0, 500.0])


@pytest.mark.parametrize(("span", "slope"), [(1, 0.7), (10, 0.7), (100, -3), (300, 0.7)])
def test_a_line_in_national_coordinates_is_the_principal_axis(span, slope):
    net, east = gj.Network(), np.linspace(0, span, 20)
    xy = np.random.default_rng(1).normal(np.c_[east, slope * east], 0.002)
    net.add(on_line, intercept="a", slope="b", value=xy + NATIONAL[:2], sigma=0.002)
    result, (_, sizes, axes) = gj.adjust(net), np.linalg.svd(xy - xy.mean(axis=0))
    assert result.parameters["value"]["b"] == pytest.approx(axes[0, 1] / axes[0, 0], abs=1e-8)
    assert result.sigma0 == pytest.approx(sizes[1] / 0.002 / 18**0.5) and not result.warnings


@gj.condition
def on_plane(xyz: gj.Measured[3], normal: Annotated[gj.Vector[3], gj.RATIO], offset: gj.Parameter):
    return normal @ xyz - offset


@gj.observation(gj.RATIO)
def squared_length(normal: gj.Vector[3]):
    return normal @ normal


def plane(count, origin):
    """The network, and the normal and the sigma0 of the closed form."""
    net, rng = gj.Network(), np.random.default_rng(1)
    xyz = rng.normal(rng.uniform(0, 10, (count, 2)) @ [[1, 0, 0.3], [0, 1, -0.2]], 0.002)
    net.add(on_plane, normal="n", offset="d", value=xyz + origin, sigma=0.002)
    net.constrain(squared_length, normal="n", value=1.0)
    _, sizes, axes = np.linalg.svd(xyz - xyz.mean(axis=0), full_matrices=False)
    return net, axes[2], sizes[2] / 0.002 / (count - 3) ** 0.5


@pytest.mark.parametrize(
    ("count", "origin"), [(20, 0.0), (20, NATIONAL), pytest.param(3000, NATIONAL, marks=pytest.mark.long)]
)
def test_a_plane_with_a_unit_normal_needs_no_start(count, origin):
    net, normal, sigma0 = plane(count, origin)
    result = gj.adjust(net)
    found = result.parameters["value"][["n[0]", "n[1]", "n[2]"]].to_numpy()
    np.testing.assert_allclose(found * np.sign(found @ normal), normal, atol=1e-8)
    assert result.sigma0 == pytest.approx(sigma0) and not result.warnings


@pytest.mark.long
def test_the_textbooks_iteration_brings_large_clouds_to_the_minimum():
    net, clouds = gj.Network(), [arc(4600, centre=(20.0 * number, 0.0), seed=number) for number in range(2)]
    for number, xy in enumerate(clouds):
        net.add(on_circle, f"C{number}", radius=f"r{number}", value=xy, sigma=0.05)
    result = gj.adjust(net)
    for xy, centre, radius in zip(
        clouds, result.points[["east", "north"]].to_numpy(), result.parameters["value"], strict=True
    ):
        distances = np.linalg.norm(xy - centre, axis=1)  # the normal equations of the orthogonal distances
        assert distances.mean() == pytest.approx(radius, abs=1e-9)
        np.testing.assert_allclose((1 - radius / distances) @ (xy - centre), 0, atol=1e-6)
    assert result.history["step"].max() < 1e-5  # the tolerance of a step


def test_a_parameter_with_two_quantities_is_cured_by_annotated():
    @gj.condition
    def plain(xyz: gj.Measured[3], normal: gj.Vector[3], offset: gj.Parameter):
        return normal @ xyz - offset

    net = gj.Network()
    net.add(plain, normal="n", value=np.eye(3), sigma=0.002)
    with pytest.raises(gj.InputError, match=r"both as length and as ratio.*Annotated\[gj.Vector\[3\], gj.RATIO\]"):
        net.constrain(squared_length, normal="n", value=1.0)
    cured, _, sigma0 = plane(20, 0.0)  # `on_plane` is `plain` with that annotation
    result = gj.adjust(cured)
    assert result.sigma0 == pytest.approx(sigma0) and result.parameters["quantity"]["n[0]"] == "ratio"


@gj.condition
def similar(old: gj.Measured[3], new: gj.Measured[3], turn: gj.Rotation, shift: gj.Vector[3], scale: gj.Parameter):
    return scale * turn @ old + shift - new


@gj.observation(gj.LENGTH, components=("x", "y", "z"))
def transformed(turn: gj.Rotation, shift: gj.Vector[3], scale: gj.Parameter, old: jax.Array):
    return scale * turn @ old + shift


@pytest.mark.long
@pytest.mark.parametrize("kind", [transformed, similar])
def test_a_similarity_between_two_large_frames_has_the_closed_form(kind):
    for seed in range(1 if kind is similar else 2):
        net, rng = gj.Network(), np.random.default_rng(seed)
        old = rng.uniform(-3, 3, (8, 3))
        new = rng.normal(1.0002 * Rotation.from_rotvec([0.3, -0.5, 0.9]).apply(old), 0.002)
        turn = Rotation.align_vectors(new - new.mean(axis=0), old - old.mean(axis=0))[0]
        old, new = old + np.array([6e5, 2e5, 500]), new + NATIONAL
        net.add(kind, sigma=0.002, **({"value": np.c_[old, new]} if kind is similar else {"value": new, "old": old}))
        np.testing.assert_allclose(gj.adjust(net).parameters["value"][:3], turn.as_rotvec(), atol=1e-7)


@gj.condition
def on_parabola(xy: gj.Measured[2], coefficients: gj.Vector[3]):
    return jnp.polyval(coefficients, xy[0]) - xy[1]


@gj.observation(gj.LENGTH)
def parabola(coefficients: gj.Vector[3], x):
    return jnp.polyval(coefficients, x)


@pytest.mark.parametrize("kind", [parabola, pytest.param(on_parabola, marks=pytest.mark.long)])
def test_a_polynomial_beyond_the_digits_is_refused_until_it_is_centred(kind):
    def fitted(origin):
        net, x = gj.Network(), np.linspace(-5, 5, 20)
        x, y = x + origin, np.random.default_rng(0).normal(0.1 * x**2, 0.002)
        net.add(kind, sigma=0.002, **({"x": x, "value": y} if kind is parabola else {"value": np.c_[x, y]}))
        return gj.adjust(net)

    with pytest.raises(gj.NoSolutionError, match="subtract a value near their middle"):
        fitted(NATIONAL[0])
    np.testing.assert_allclose(fitted(0.0).parameters["value"], [0.1, 0, 0], atol=0.002)


def test_points_on_a_straight_line_have_no_circle_but_a_line():
    xy = np.random.default_rng(1).normal(np.linspace([0, 1], [10, 8], 20), 0.002)
    with pytest.raises(gj.NoSolutionError, match="points on a straight line.*a simpler one"):
        gj.adjust(circle(xy, sigma=0.002))
    net = gj.Network()
    net.add(on_line, value=xy, sigma=0.002)
    np.testing.assert_allclose(gj.adjust(net).parameters["value"], [1, 0.7], atol=0.003)


@pytest.mark.parametrize("link", ["add", "constrain"])
def test_linked_centres_need_no_start(link):
    net, centres = gj.Network(), np.array([[2_600_000.0, 1_200_000.0], [2_600_030.0, 1_200_040.0]])
    for seed, name in enumerate("CD"):
        net.add(on_circle, name, radius="r", value=arc(centre=centres[seed], seed=seed), sigma=0.05)
    getattr(net, link)(gj.distance, "C", "D", value=50.0, **({"sigma": 0.001} if link == "add" else {}))
    result = gj.adjust(net)
    assert result.points[["east", "north"]].to_numpy() == pytest.approx(centres, abs=0.05) and not result.warnings


def test_a_constraint_between_two_figures_keeps_their_starts():
    @gj.observation(gj.LENGTH)
    def gap(centre: gj.Plane, radius: gj.Parameter, intercept: gj.Parameter, slope: Annotated[gj.Parameter, gj.RATIO]):
        return (intercept + slope * centre[0] - centre[1]) / jnp.sqrt(1 + slope**2) - radius

    net, x = circle(arc()), np.linspace(-10, 10, 30)
    xy = np.random.default_rng(1).normal(np.c_[x, 2 + 0.75 * x], 0.05)  # the tangent at (0, 2)
    net.add(on_line, intercept="a", slope="b", value=xy, sigma=0.05)
    net.constrain(gap, "C", radius="r", intercept="a", slope="b", value=0.0)
    assert gj.adjust(net).parameters["value"][["r", "a", "b"]].to_numpy() == pytest.approx([5, 2, 0.75], abs=0.05)
