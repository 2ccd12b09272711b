"""`as_function` against `adjust`, finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import geojax as gj
from tests.compiling import quick_jit
from tests.surveys import network, point_900, rough, scattered, sights


def levelling(values=(1.002, 2.001, -2.997)):
    net = gj.Network()
    net.add_point("A", height=10.0, fixed=True)
    net.add(gj.height_difference, "A", "C", value=99.0, sigma=gj.MM, use=False)
    net.add(gj.height_difference, list("ABC"), list("BCA"), value=values, sigma=np.array([1, 2, 3]) * gj.MM)
    return net


def assert_gradient(function, start, steps, rtol):
    """Along each of the steps, against central differences."""
    both = quick_jit(jax.value_and_grad(function))
    gradient = both(start)[1]
    for step in steps:
        difference = (both(start + step)[0] - both(start - step)[0]) / 2
        assert abs(difference) > 0
        np.testing.assert_allclose(np.dot(gradient, step), difference, rtol=rtol)
    return both(start)[0]


def test_gradients_by_every_kind_of_input_agree_with_finite_differences():
    net = point_900()
    net.add_parameter("prism", 0.002, fixed=True)
    net.add(gj.azimuth, "900", ["201", "202"], value=[0.0, 355.0 * gj.GON], sigma=20 * gj.CC, use=[False, True])
    net.add(gj.distance, "900", "203", value=717.245, sigma=5 * gj.MM, constant="prism")
    adjustment = gj.as_function(net)

    def figure(x):
        estimates = adjustment(
            value=adjustment.value + x[:9] * adjustment.sigma,
            sigma=adjustment.sigma * jnp.exp(x[9:18]),
            constants={"azimuth": {"correction": x[18:20] * 20 * gj.CC}},
            fixed={202: adjustment.fixed["202"] + x[20:22] * gj.MM},
            parameters={"prism": 0.002 + x[22] * gj.MM},
        )
        return (estimates.plane("900")[0] - 522300) / gj.MM + jnp.trace(estimates.covariance_of("900")) / gj.MM**2

    steps = 0.02 * np.eye(23)[[0, 4, 7, 10, 12, 19, 20, 21, 22]]
    value = assert_gradient(figure, np.zeros(23), steps, rtol=5e-4)
    point = gj.adjust(net, precision_scale="apriori").points.loc["900"]
    expected = (point.east - 522300) / gj.MM + (point.sigma_east**2 + point.sigma_north**2) / gj.MM**2
    assert value == pytest.approx(expected, abs=1e-5)


@pytest.mark.long
def test_bibers_limits_and_a_free_datum_follow_the_inputs():
    """Sigmas are large beside the sights, so that what the geometry does to the limits and the datum shows."""
    truth = scattered(5, size=2.0)
    rows = sights(truth, ("distance",)) + [[*row[:4], 4 * gj.MM] for row in sights(truth, ("distance",), seed=1)]
    rows[3][3] += 0.05
    net = network(rough(truth, (), by=0.1), rows, fixed=(), datum=(0, 2, 3))
    net.correlate([2, 3, 4], (3 * gj.MM) ** 2 * (0.7 * np.eye(3) + 0.3))
    adjustment, result = gj.as_function(net, gj.Biber()), gj.adjust(net, gj.Biber(), precision_scale="apriori")
    assert result.observations["flagged"].tolist() == [row == 3 for row in range(20)]

    def figure(x):
        estimates = adjustment(adjustment.value + x[:20] * adjustment.sigma, adjustment.sigma * jnp.exp(x[20:]))
        return estimates.plane("P4")[0] / gj.MM + estimates.derive(gj.distance, "P1", "P4").undetected / gj.MM

    steps = 0.005 * np.random.default_rng(0).normal(size=(4, 40)) * np.repeat([[1, 0], [0, 1]] * 2, 20, axis=1)
    value = assert_gradient(figure, np.zeros(40), steps, rtol=3e-4)
    expected = result.points.east["P4"] + gj.derive(result, gj.distance, "P1", "P4").undetected
    assert value == pytest.approx(expected / gj.MM, abs=1e-3)


def test_first_and_second_derivatives_of_a_closed_form():
    """Two distances from (∓1, 0) put a point at east (a² - b²)/4, north √(a² - (east + 1)²)."""
    net = gj.Network()
    net.add_point(["L", "R", "P"], [-1.0, 1.0, 0.2], [0.0, 0.0, 1.0], fixed=[True, True, False])
    net.add(gj.distance, ["L", "R"], "P", value=[1.7, 1.3], sigma=gj.MM)
    adjustment = gj.as_function(net)
    a, b, hessian = 1.8, 1.2, quick_jit(jax.jacfwd(jax.grad(lambda value: adjustment(value).plane("P")[1])))

    def north(value):
        return jnp.sqrt(value[0] ** 2 - ((value[0] ** 2 - value[1] ** 2) / 4 + 1) ** 2)

    np.testing.assert_allclose(hessian(np.array([a, b])), quick_jit(jax.hessian(north))(np.array([a, b])), rtol=1e-7)


def test_a_batch_agrees_with_adjust_and_says_what_has_no_answer():
    adjustment, result = gj.as_function(levelling()), gj.adjust(levelling((1.0, 2.0, -3.01)), precision_scale="apriori")
    batch = quick_jit(jax.vmap(adjustment))(np.array([[0.0, 1.0, 2.0, -3.01], [0.0, np.nan, 2.0, -3.0]]))
    assert batch.converged.tolist() == [True, False] and batch.names == [("C", "height"), ("B", "height")]
    np.testing.assert_allclose(batch.height("B"), [result.points.height["B"], np.nan])
    np.testing.assert_allclose(batch.covariance_of("A", "B")[0], np.diag([0, result.points.sigma_height["B"] ** 2]))
    for name in ("residual", "redundancy", "w"):
        np.testing.assert_allclose(getattr(batch, name)[0], [np.nan, *result.observations[name][1:]])
    rise = quick_jit(lambda estimates: estimates.derive(gj.height_difference, "B", "C"))(batch)
    expected = gj.derive(result, gj.height_difference, "B", "C")
    for name in rise._fields:
        np.testing.assert_allclose(getattr(rise, name), [getattr(expected, name), np.nan])


def test_a_flat_minimum_gives_no_number_and_no_gradient():
    net = gj.Network()
    net.add_point("A", height=0.0, fixed=True)
    net.add(gj.height_difference, "A", ["B", "B"], value=[1.0, 2.0], sigma=gj.MM)
    adjustment = gj.as_function(net, gj.Huber())
    assert "ambiguous for B" in adjustment.warnings[0]

    def height(value):
        estimates = adjustment(value)
        return estimates.height("B"), (estimates.converged, estimates.unique)

    both = quick_jit(jax.value_and_grad(height, has_aux=True))
    (value, flags), gradient = both(np.array([1.0, 2.0]))
    assert np.isnan([value, *gradient]).all() and flags == (True, False)
    (value, flags), gradient = both(np.array([1.0, 1.002]))
    assert flags == (True, True) and [value, *gradient] == pytest.approx([1.001, 0.5, 0.5])


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"value": np.zeros(3)}, r"value has shape \(3,\), not \(4,\)"),
        ({"value": np.zeros(4, np.float32)}, "too few digits"),
        ({"fixed": {"B": 1.0}}, "fixed has no 'B'; it has A"),
        ({"constants": [1.0]}, "must be a mapping"),
        ({"sigma": "small"}, "must be a number"),
    ],
)
def test_wrong_inputs_are_named(inputs, message):
    with pytest.raises(gj.InputError, match=message):
        gj.as_function(levelling())(**inputs)


def test_what_the_dense_back_end_cannot_take_is_refused():
    with pytest.raises(gj.InputError, match="needs a loss"):
        gj.as_function(levelling(), gj.DataSnooping())
    line = gj.Network()
    line.add_point(range(1502), height=0.0, fixed=[True] + [False] * 1501)
    line.add(gj.height_difference, range(1501), range(1, 1502), sigma=gj.MM)
    with pytest.raises(gj.InputError, match="up to 1,500 unknowns"):
        gj.as_function(line)
    stiff = levelling()
    stiff.add(gj.height_difference, "B", "C", value=2.0, sigma=1e-10)
    with pytest.raises(gj.InputError, match="lose its digits"):
        gj.as_function(stiff)


def test_a_turned_circle_moves_no_point_and_an_infinite_sigma_gives_no_number():
    truth = scattered(4)
    net = network(rough(truth, (0, 1)), sights(truth), (0, 1))
    adjustment, rows = gj.as_function(net), gj.adjust(net).observations
    for station, turn in [("P0", np.pi), ("P2", np.pi), ("P3", np.pi), ("P3", -2.0)]:
        turned = adjustment.value + turn * ((rows["type"] == "direction") & (rows["from"] == station)).to_numpy()
        np.testing.assert_allclose(adjustment(turned).plane("P3"), adjustment().plane("P3"), rtol=0, atol=1e-7)
    assert not adjustment(sigma=adjustment.sigma.at[0].set(np.inf)).converged
    with pytest.raises(gj.InputError, match="cannot be differentiated"):
        adjustment().derive(lambda point: point[0].item(), "P3")
