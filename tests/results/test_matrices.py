"""The matrices of a result and `Network.from_matrices`, against plain dense computations."""

import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import geojax as gj
from geojax.results import matrices, result as results
from tests import surveys
from tests.formats.gama.surveys import survey
from tests.linear_models import levelling, weighted_projector


def plane(fixed=(0, 1), datum=(), error=0.0):
    truth = surveys.scattered(5)[:, :2]
    rows = surveys.sights(truth)
    rows[-1][3] += error
    return surveys.network(surveys.rough(truth, fixed), rows, fixed, datum)


def correlations(matrix):
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def weighted(result):
    return result.design_matrix.toarray() / result.observations.sigma.to_numpy()[:, None]


def test_the_design_matrix_is_the_textbooks():
    result = gj.adjust(surveys.point_900().without([4]))
    assert result.unknowns == ["900.east", "900.north", "direction.orientation at 900"]
    places = result.points[["east", "north"]]
    east, north = (places.loc[["201", "202", "203"]] - places.loc["900"]).to_numpy().T
    length = np.hypot(east, north)
    directions = np.column_stack([-north / length**2, east / length**2, -np.ones(3)])
    distances = np.column_stack([-east / length, -north / length, np.zeros(3)]) * [[1], [0], [1]]
    assert scipy.sparse.issparse(result.design_matrix)
    assert_allclose(result.design_matrix.toarray(), np.vstack([directions, distances]), rtol=1e-6)


def test_rows_count_as_their_file_does(tmp_path):
    (tmp_path / "site.gkf").write_text(survey("sw", clockwise=False, noise=3))
    result = gj.adjust(gj.read(tmp_path / "site.gkf"))
    adjustment, table = results.adjustment_of(result), result.observations
    signs, covariance = adjustment.snapshot.rows.sign, np.diag(table.sigma**2)
    for block in adjustment.snapshot.correlations:
        for rows, matrix in zip(block.rows, block.covariance, strict=True):
            covariance[np.ix_(rows, rows)] = matrix * np.outer(signs[rows], signs[rows])
    assert (signs < 0).any() and table.used.all()
    design = result.design_matrix.toarray()
    assert_allclose(result.covariance() @ design.T @ np.linalg.solve(covariance, table.residual), 0, atol=1e-8)
    checked = np.flatnonzero(table.w.notna())
    expected = weighted_projector(design, covariance)[np.ix_(checked, checked)]
    assert_allclose(result.w_correlation(checked), correlations(expected), atol=1e-6)


@pytest.mark.parametrize("scale", ["apriori", "aposteriori"])
def test_any_block_of_the_covariance(scale):
    result = gj.adjust(plane(), precision_scale=scale)
    whole = np.linalg.inv(weighted(result).T @ weighted(result)) * (result.sigma0**2 if scale == "aposteriori" else 1)
    assert_allclose(result.covariance(), whole, rtol=1e-6)
    names = ["P4.east", "P4.north", "direction.orientation at P1", "P2.north"]
    columns = [result.unknowns.index(name) for name in names]
    block = result.covariance("P4", names[2], "P2.north", "P0")
    assert_allclose(block, np.pad(whole[np.ix_(columns, columns)], (0, 2)), rtol=1e-6)


@pytest.mark.parametrize(("fixed", "datum"), [((0, 1), ()), ((), ()), ((), (0, 2, 3))])
@pytest.mark.parametrize("estimator", [gj.LeastSquares(), gj.Biber()])
def test_the_covariance_has_the_sigmas_of_the_tables(fixed, datum, estimator):
    result = gj.adjust(plane(fixed, datum, error=0.05), estimator)
    sigmas = np.sqrt(result.covariance(*result.points.index, *result.parameters.index).diagonal())
    listed = np.r_[result.points[["sigma_east", "sigma_north"]].to_numpy().ravel(), result.parameters.sigma]
    assert_allclose(sigmas, listed, rtol=1e-8)


def test_w_correlate_as_in_the_dense_formula(monkeypatch):
    monkeypatch.setattr(matrices, "_ENTRIES_AT_ONCE", 200)
    model = levelling(rows=30, correlation=0.4)
    net = model.network()
    net.add(gj.height_difference, "1", ["spur", "2"], value=0.0, sigma=0.001, use=[True, False])
    result = gj.adjust(net)
    whole = result.w_correlation()
    assert_allclose(whole[:30, :30], correlations(model.test_matrix()), atol=1e-9)
    assert np.isnan(whole[30:]).all() and np.isnan(whole[:, 30:]).all()
    assert_allclose(result.w_correlation([7, 31, 2]), whole[np.ix_([7, 31, 2], [7, 31, 2])])


def test_the_history_covers_the_chain_of_fits():
    plain, robust = (gj.adjust(surveys.point_900(673.78), estimator) for estimator in (None, gj.Biber()))
    for result in (plain, robust):
        history = result.history
        assert len(history) == result.to_dict()["iterations"] and history.step.iloc[-1] < 1e-3
        assert (history.groupby("fit").loss.diff().dropna() < 1e-6).all() and not history.damping.any()
    assert plain.history.loss.iloc[-1] == pytest.approx(3 * plain.sigma0**2 / 2)
    assert plain.history.fit.max() == 1 < robust.history.fit.max()
    assert gj.design(surveys.point_900()).history.empty


@gj.observation(gj.RATIO)
def thermistor(b: gj.Vector[3], x):
    return b[0] * jnp.exp(b[1] / (x + b[2]))


def test_the_history_shows_damped_steps():
    """Meyer's function, from its far start."""
    net, x = gj.Network(), np.arange(50.0, 126.0, 5.0)
    net.add_parameter("b", [2.0, 4e5, 2.5e4])
    net.add(thermistor, b="b", x=x, value=5.6e-3 * np.exp(6181 / (x + 345)) + np.cos(x), sigma=1.0)
    history = gj.adjust(net, max_iterations=1000).history
    assert history.damping.iloc[0] > 0 == history.damping.iloc[-1] and (history.loss.diff()[1:] < 1e-6).all()


def test_what_cannot_be_given_is_refused(monkeypatch):
    result = gj.adjust(surveys.point_900())
    monkeypatch.setattr(matrices, "LARGEST_DENSE", 2)
    for call, cause in [
        (lambda: result.covariance("901"), "'901' is no fixed or adjusted point"),
        (lambda: result.covariance("900.height"), "is no fixed or adjusted point"),
        (lambda: result.covariance(["900"]), "one by one"),
        (result.covariance, "name the points"),
        (result.w_correlation, "name the rows"),
        (lambda: result.w_correlation([6]), "from 0 to 5"),
        (gj.adjust(surveys.point_900(), statistics=False).covariance, "no statistics"),
    ]:
        with pytest.raises(gj.InputError, match=cause):
            call()
    assert result.covariance(900).shape == result.w_correlation([0, 1]).shape == (2, 2)


@pytest.mark.parametrize("fixed", [(0, 1), ()])
def test_a_saved_result_keeps_every_digit_of_its_covariance(fixed, tmp_path):
    result = gj.adjust(plane(fixed, error=0.05), gj.Biber())
    result.save(tmp_path / "result.json")
    for again in (gj.load_result(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))):
        assert again.unknowns == result.unknowns and np.array_equal(again.covariance(), result.covariance())
        assert_allclose(again.covariance("P3", "P0"), result.covariance("P3", "P0"), rtol=1e-12)
        for call in (lambda again=again: again.design_matrix, lambda again=again: again.history, again.w_correlation):
            with pytest.raises(gj.InputError, match="loaded or copied"):
                call()


def test_files_without_a_covariance_say_why(tmp_path, monkeypatch):
    with pytest.raises(gj.InputError, match=r"version1\.json lacks the covariances.*earlier geojax"):
        gj.load_result(Path(__file__).parents[1] / "release" / "result-version1.json").covariance()
    file, stored = tmp_path / "result.json", gj.adjust(surveys.point_900()).to_dict()
    for damage in ({"lower_triangle": "AAAA"}, {"lower_triangle": "ü"}, {"unknowns": []}, {"datum_motions": [""]}):
        file.write_text(json.dumps(stored | {"cofactors": stored["cofactors"] | damage}))
        with pytest.raises(gj.InputError, match=r"result\.json: the result is damaged"):
            gj.load_result(file).covariance()
    monkeypatch.setattr(results, "MOST_SAVED", 2)
    gj.adjust(surveys.point_900()).save(file)
    with pytest.raises(gj.InputError, match="up to 2 unknowns, and it has 3"):
        gj.load_result(file).covariance("900")


def linear_model(count=40, size=12, seed=0):
    """With rows of all lengths, from none to all."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(count, size)) * (rng.random((count, size)) < np.linspace(0, 1, count)[:, None])
    root = np.eye(count) + 0.1 * rng.normal(size=(count, count))
    return design, root @ root.T, design @ rng.normal(size=size) * 100 + root @ rng.normal(size=count)


@pytest.mark.parametrize("form", ["dense", "sparse", "diagonal"])
def test_a_model_from_matrices_is_the_gauss_markov_model(form):
    design, covariance, value = linear_model()
    covariance = covariance if form == "dense" else np.diag(covariance.diagonal())
    given = {
        "dense": (design.tolist(), covariance),
        "sparse": (scipy.sparse.csc_matrix(design), scipy.sparse.csr_array(covariance)),
        "diagonal": (design, covariance.diagonal()),
    }[form]
    net = pickle.loads(pickle.dumps(gj.Network.from_matrices(*given, value)))
    result, weights = gj.adjust(net, precision_scale="apriori"), np.linalg.inv(covariance)
    cofactors = np.linalg.inv(design.T @ weights @ design)
    estimate = cofactors @ design.T @ weights @ value
    assert result.unknowns == [f"x{column}" for column in range(12)] and "linear" in str(result)
    assert_allclose(result.design_matrix.toarray(), design, rtol=1e-14)
    assert_allclose(result.parameters.value, estimate, rtol=1e-10)
    assert_allclose(result.covariance(), cofactors, atol=1e-12)
    assert_allclose(result.observations.residual, design @ estimate - value, atol=1e-9)
    assert_allclose(result.w_correlation(), correlations(weighted_projector(design, covariance)), atol=1e-10)


def test_a_model_may_lack_rank_and_values():
    design, covariance, value = linear_model()
    design[:, 3], design[:, 5] = 0.0, design[:, 0] - design[:, 1]
    planned = gj.design(gj.Network.from_matrices(design, covariance))
    measured = gj.adjust(gj.Network.from_matrices(design, covariance, value))
    test_matrix = weighted_projector(design, covariance)
    for result in (planned, measured):
        assert result.to_dict()["counts"]["dof"] == 30 and result.design_matrix.shape == (40, 12)
        assert_allclose(result.observations.redundancy, (covariance @ test_matrix).diagonal(), atol=1e-9)
        assert np.flatnonzero(np.isnan(result.covariance().diagonal())).tolist() == [0, 1, 3, 5]
    assert_allclose(measured.observations.residual, -covariance @ test_matrix @ value, atol=1e-8)


def test_a_model_from_matrices_is_simulated():
    """The two w of each pair are one, and the pairs are independent: the critical value is Šidák's for three."""
    net = gj.Network.from_matrices(np.kron(np.eye(3), [[1.0], [1.0]]), 4.0)
    assert float(gj.critical_value(net, 0.05, trials=100_000)) == pytest.approx(2.388, abs=0.02)
    study = gj.simulate(gj.Network.from_matrices(np.ones((8, 1)), 4.0), gj.DataSnooping(), sizes=[20.0], trials=200)
    assert np.min(study.correct) > 0.95


@pytest.mark.parametrize(
    ("design", "covariance", "value", "cause"),
    [
        ([1.0, 1.0], 1.0, None, r"design matrix has shape \(2,\)"),
        ([[1.0], [np.nan]], 1.0, None, "design matrix has an entry"),
        ([[1.0], [1.0]], [1.0, 0.0], None, "variance of row 1"),
        ([[1.0], [1.0]], np.eye(3), None, "covariance has shape"),
        ([[1.0], [1.0]], [[1.0, 2.0], [2.0, 1.0]], None, "not positive definite"),
        ([[1.0], [1.0]], 1.0, [1.0], "value has shape"),
    ],
)
def test_wrong_matrices_are_refused(design, covariance, value, cause):
    with pytest.raises(gj.InputError, match=cause):
        gj.Network.from_matrices(design, covariance, value)
