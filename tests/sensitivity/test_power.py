"""The differentiable power against Baarda's closed form, plain NumPy sampling and finite differences."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
from scipy.special import ndtr

import geojax as gj
from tests.simulation.studied import TRUTH, levelling


def test_a_single_loop_has_the_power_of_one_test():
    sigmas, sizes = np.array([1.0, 2.0, 3.0]) * gj.MM, np.array([4.0, -9.0, 11.0])
    estimates = gj.as_function(levelling([(0, 1), (1, 2), (2, 0)], sigmas))()
    mean = np.abs(sizes) * sigmas / np.linalg.norm(sigmas)
    np.testing.assert_allclose(1 - estimates.power(sizes, 3.0), ndtr(3 - mean) - ndtr(-3 - mean), rtol=1e-6)
    for arguments, message in [(([1, 2],), "each of the 3 rows"), ((5, -1), "positive number")]:
        with pytest.raises(gj.InputError, match=message):
            estimates.power(*arguments)


@pytest.mark.long
def test_it_agrees_with_plain_sampling_and_its_gradient_with_finite_differences():
    net, rng = gj.Network(), np.random.default_rng(0)
    net.add_point(list("ABCDE"), *TRUTH[:5].T, fixed=[True, True, False, False, False])
    net.add(gj.distance, *zip(*itertools.combinations("ABCDE", 2), strict=True), sigma=np.linspace(2, 4, 10) * gj.MM)
    net.add(gj.distance, "C", "A", sigma=gj.MM, use=False)
    net.constrain(gj.distance, "E", "D")
    net.correlate([1, 5], np.array([[9.0, 6.0], [6.0, 9.0]]) * gj.MM**2)
    adjustment, stretch = gj.as_function(net), rng.normal(size=12)

    def squares_and_power(changes):
        """One distance changes, which moves the points; and all sigmas do."""
        value, sigma = adjustment.value.at[2].add(changes[0]), adjustment.sigma * (1 + changes[1] * stretch)
        power = adjustment(value, sigma).power(5.0, trials=4000)
        return (power[:10] ** 2).sum(), power

    both, steps = jax.jit(jax.value_and_grad(squares_and_power, has_aux=True)), np.array([1e-4, 1e-7])
    (_, power), gradient = both(np.zeros(2))
    differences = np.array([both(step)[0][0] - both(-step)[0][0] for step in np.diag(steps)]) / (2 * steps)
    assert (np.abs(differences) > 1e-6).all()
    np.testing.assert_allclose(gradient, differences, rtol=1e-4)

    design, covariance = gj.design(net).design_matrix.toarray(), np.diag(np.array(adjustment.sigma[:10]) ** 2)
    covariance[1, 5] = covariance[5, 1] = 6 * gj.MM**2
    design, weights = design[:10] @ scipy.linalg.null_space(design[-1:]), np.linalg.inv(covariance)
    tested = weights - weights @ design @ np.linalg.solve(design.T @ weights @ design, design.T @ weights)
    errors = (
        rng.multivariate_normal(np.zeros(10), covariance, 40_000) + 5 * np.diag(np.diag(covariance) ** 0.5)[:, None]
    )
    plain = (np.abs(errors @ tested) > 3.29 * np.diag(tested) ** 0.5).any(axis=2).mean(axis=1)
    np.testing.assert_allclose(power, [*plain, np.nan, np.nan], atol=0.01)
