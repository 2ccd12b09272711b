"""The dense back end gives the answers of the sparse one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import geojax as gj
from geojax.solver.dense.loss import dense_loss
from geojax.solver.dense.problem import dense_problem
from geojax.solver.dense.solving import solve_densely
from tests.compiling import quick_jit
from tests.surveys import network, point_900, rough, scattered, sights


class Tukey(gj.Estimator):
    def rho(self, u, redundancy):
        return 1 - (1 - jnp.minimum((u / 4.685) ** 2, 1.0)) ** 3


def survey(free=False, correlated=False, error=0.0):
    truth = scattered(5) + [2_600_000, 1_200_000, 0]
    rows = sights(truth)
    rows[23][3] += error
    fixed = () if free else (0, 1)
    net = network(rough(truth, fixed), rows, fixed=fixed, datum=(0, 2, 3) if free else ())
    for block in ([0, 1, 2, 3], [21, 22, 23, 24]) if correlated else ():
        net.correlate(block, rows[block[0]][4] ** 2 * (0.6 * np.eye(4) + 0.4))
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
        (gj.LeastSquares(), True, True),
        (gj.Huber(), False, True),
        (gj.Biber(), True, False),
        (gj.MeanSquareError(), False, True),
        (Tukey(), False, False),
    ],
)
def test_both_back_ends_agree(estimator, free, correlated):
    problem, loss = dense_of(survey(free, correlated)), dense_loss(estimator)
    solve = quick_jit(lambda value, keep: solve_densely(problem.replace(value=value), loss, keep=keep))
    for error, removed in [(0.0, []), (0.03, []), (1.0, []), (0.05, [2, 22, 27])]:
        value = problem.value + error * (np.arange(30) == 23)
        fit = jax.tree.map(np.asarray, solve(value, ~np.isin(np.arange(30), removed)))
        assert_same(fit, gj.adjust(survey(free, correlated, error).without(removed), estimator), np.arange(30))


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
