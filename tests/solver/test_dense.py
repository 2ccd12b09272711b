"""The dense back end gives the answers of the sparse one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import geojax as gj
from geojax.solver.dense.loss import dense_loss
from geojax.solver.dense.problem import dense_problem
from geojax.solver.dense.solving import solve_densely
from geojax.solver.kernels import if_accepted
from tests.compiling import quick_jit
from tests.surveys import network, point_900, rough, scattered, sights


class Tukey(gj.Estimator):
    def rho(self, u, redundancy):
        return 1 - (1 - jnp.minimum((u / 4.685) ** 2, 1.0)) ** 3


def survey(seed, free, correlated, errors=0.0):
    """A simulated network of 30 rows with gross errors in sigmas. All have one shape, so JAX compiles once."""
    rng = np.random.default_rng(seed)
    truth = scattered(5, seed, size=10 ** rng.uniform(2.3, 3.5)) + rng.uniform(0, 3e6, 3) * [1, 1, 0]
    rows = sights(truth, seed=seed)
    for row, error in zip(rows, np.broadcast_to(errors, 30), strict=True):
        row[4] *= rng.uniform(0.7, 2)
        row[3] += error * row[4]
    fixed, datum = ((), rng.choice(5, rng.integers(2, 6), replace=False).tolist()) if free else ((0, 1), ())
    net = network(rough(truth, fixed, seed=seed), rows, fixed=fixed, datum=datum)
    for block in (4 * rng.integers(5) + np.arange(4), 20 + rng.choice(10, 4, replace=False)) if correlated else ():
        sigmas = [rows[row][4] for row in block]
        net.correlate(block.tolist(), np.corrcoef(rng.normal(size=(4, 10))) * np.outer(sigmas, sigmas))
    return net


def dense_of(net):
    return dense_problem(gj.adjust(net)._analysis.fit.solution)


def assert_same(fit, result, rows):
    solution, table = result._analysis.fit.solution, result.observations.iloc[rows]
    unknowns, used = solution.problem.unknowns, table["used"].to_numpy(bool)
    assert fit.converged
    np.testing.assert_allclose(fit.state[unknowns], solution.at.state[unknowns], rtol=0, atol=1e-6)
    np.testing.assert_allclose(fit.residual, table["residual"] / table["sigma"], atol=1e-3)
    for name in ("redundancy", "w", "weight"):
        np.testing.assert_allclose(getattr(fit, name)[used], table[name][used], atol=1e-3, err_msg=name)
    cofactors = result._analysis.assessment.cofactors.times(np.eye(len(unknowns)))
    scale = np.outer(*2 * [np.sqrt(np.diag(cofactors))])
    np.testing.assert_allclose(fit.cofactors / scale, cofactors / scale, atol=1e-3)


@pytest.mark.parametrize(
    ("estimator", "free", "correlated"),
    [
        (gj.LeastSquares(), False, False),
        (gj.LeastSquares(), True, True),
        (gj.Huber(), False, True),
        (gj.Biber(), True, False),
        (gj.MeanSquareError(), False, True),
        (Tukey(), False, False),
    ],
)
def test_both_back_ends_agree_on_random_networks(estimator, free, correlated):
    loss = dense_loss(estimator)
    solve = quick_jit(lambda problem, keep: solve_densely(problem, loss, keep=keep))
    for seed in range(8):
        rng = np.random.default_rng([seed, 1])
        faulty, *others = rng.choice(30, 4, replace=False)
        errors = [0, 10, -300, 20][seed % 4] * (np.arange(30) == faulty)
        removed = others if seed >= 4 else []
        # The dense back end starts from the solution without the error, and so has its own way to go.
        problem, net = dense_of(survey(seed, free, correlated)), survey(seed, free, correlated, errors)
        problem = problem.replace(value=problem.value + errors * problem.sigma)
        fit = jax.tree.map(np.asarray, solve(problem, ~np.isin(np.arange(30), removed)))
        assert_same(fit, gj.adjust(net.without(removed) if removed else net, estimator), np.arange(30))


def test_vmap_gives_the_published_points_and_lowers_for_cuda_with_no_callback():
    problem, loss = dense_of(point_900()), dense_loss(gj.Huber(15 / 7))
    solve = jax.jit(jax.vmap(lambda value: solve_densely(problem.replace(value=value), loss)))
    values = problem.value + np.outer([0.0, 1.0, np.nan], np.arange(6) == 4)
    fits = quick_jit(solve)(values)
    assert fits.converged.tolist() == [True, True, False]
    expected = [[522300.0025, 181799.9976], [522300.0067, 181799.9927]]
    np.testing.assert_allclose(fits.state[:2, 9:11], expected, rtol=0, atol=6e-5)
    assert "callback" not in solve.trace(values).lower(lowering_platforms=("cuda",)).as_text()


def test_a_mask_that_leaves_a_point_undetermined_does_not_converge():
    solve = quick_jit(lambda keep: solve_densely(dense_of(point_900()), keep=keep).converged)
    assert solve(np.arange(6) < 4)
    assert not solve(np.arange(6) < 2)


def test_parameters_that_trade_off_leave_the_points_alone():
    @gj.observation(gj.LENGTH)
    def twice_biased(station: gj.Height, target: gj.Height, first: gj.Parameter, second: gj.Parameter):
        return target - station + first + second

    net = gj.Network()
    net.add_point(["A", "B", "C"], height=[0.0, 1.0, 3.0])
    net.add(twice_biased, list("ABCA"), list("BCAC"), value=[1.01, 2.012, -2.99, 3.013], sigma=gj.MM)
    problem = dense_of(net)
    fit = quick_jit(solve_densely)(problem.replace(state=problem.state + 0.3))
    points = gj.adjust(net, precision_scale="apriori").points
    np.testing.assert_allclose(fit.state[2:9:3], points["height"], atol=1e-9)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.cofactors))[:3], points["sigma_height"], rtol=1e-8)


def test_an_option_that_xla_has_dropped_costs_no_other():
    known = {"xla_backend_optimization_level": 0}
    assert if_accepted(xla_no_such_option=True, **known) == known
