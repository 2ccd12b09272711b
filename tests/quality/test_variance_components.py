from dataclasses import replace

import numpy as np
import pytest

import geojax as gj
from geojax.quality import variances
from tests import surveys
from tests.linear_models import levelling, reml, rise, weighted_projector

METHODS = pytest.mark.parametrize("method", ["simplified", "helmert"])
TRUE = np.array([1.0, 2.0, 0.7])


def estimated(net, estimator=None, method=True, **options):
    options |= {"nmax": False, "conditions": False, "external": False}
    return gj.adjust(net, estimator, variance_components=method, **options).to_dict()


def column(entries, key):
    return np.array([entry[key] for entry in entries], float)


def three_groups(**options):
    model = levelling(15, 90, 3, **options)
    return model.drawn(np.random.default_rng(5), model.sigmas * TRUE[model.groups])


def helmerts_matrix(model, sigmas):
    covariance = model.covariance(sigmas)
    projector = weighted_projector(model.design, covariance)
    masks = [(model.groups == group) * 1.0 for group in range(3)]
    parts = [projector @ (covariance * (mask + mask[:, None]) / 2) for mask in masks]
    return np.array([[np.trace(first @ second) for first in parts] for second in parts]), parts, projector


@pytest.mark.parametrize("options", [{}, {"correlation": 0.6}, {"correlation": 0.5, "mixed": True}])
def test_both_reach_reml_from_good_and_absurd_sigmas(options):
    model = three_groups(**options)
    best = reml(model.design, model.values, lambda ratios: model.covariance(model.sigmas * ratios[model.groups]), TRUE)
    errors = best * np.sqrt(np.diag(np.linalg.inv(helmerts_matrix(model, model.sigmas * best[model.groups])[0])) / 2)
    for method in ("simplified", "helmert"):
        for factors in np.array([[1, 1, 1], [20, 1, 0.5], [1e-3, 1e3, 1], [1e4, 1e4, 1e4], [1, 1e-5, 1e-2]]):
            content = estimated(replace(model, sigmas=model.sigmas * factors[model.groups]).network(), None, method)
            assert column(content["groups"], "ratio") * factors == pytest.approx(best, rel=1e-4)
            assert column(content["groups"], "sigma_ratio") * factors == pytest.approx(errors, rel=1e-3)
            assert column(content["observations"], "sigma") == pytest.approx(
                model.sigmas * best[model.groups], rel=1e-4
            )


def test_the_first_steps_are_the_papers_formulas():
    model = three_groups(correlation=0.6)
    matrix, parts, projector = helmerts_matrix(model, model.sigmas)
    squares = np.array([model.values @ part @ projector @ model.values for part in parts])
    expected = {"simplified": squares / [np.trace(part) for part in parts], "helmert": np.linalg.solve(matrix, squares)}
    for method, estimates in expected.items():
        course = estimated(model.network(), None, method)["variance_components"]["course"]
        assert course[0]["estimates"] == pytest.approx(estimates)
        assert course[1]["values"] == pytest.approx(np.sqrt(estimates))
        assert course[-1]["estimates"] == pytest.approx([1, 1, 1], abs=1e-5)


def test_the_global_test_speaks_of_the_given_sigmas():
    net = three_groups().network()
    content = estimated(net)
    assert content["tests"]["global"] == pytest.approx(gj.adjust(net).to_dict()["tests"]["global"])
    assert content["sigma0"] == pytest.approx(1, abs=1e-5)


@METHODS
def test_a_large_network_gets_the_same_from_a_few_probes(method, monkeypatch):
    net = levelling(100, 450, 3, correlation=0.4, mixed=True).network()
    exact = estimated(net, None, method)["groups"]
    monkeypatch.setattr(variances, "EXACT_SIZE", 0)
    monkeypatch.setattr(variances, "_MOST_ENTRIES", 5000)
    probed = estimated(net, None, method)["groups"]
    assert column(probed, "ratio") == pytest.approx(column(exact, "ratio"), rel=1e-5)
    assert column(probed, "sigma_ratio") == pytest.approx(column(exact, "sigma_ratio"), rel=0.02)


def trilateration(variance_of):
    truth, rng = surveys.scattered(14, size=6000.0), np.random.default_rng(3)
    rows = surveys.sights(truth, ["distance"], noise=0)
    lengths, design = np.array([row[3] for row in rows]), np.zeros((len(rows), 14, 2))
    errors = np.sqrt(variance_of(lengths)) * rng.normal(size=len(rows))
    for number, row in enumerate(rows):
        design[number, [row[2], row[1]]] = np.outer([1, -1], (truth[row[2]] - truth[row[1]])[:2] / row[3])
        row[3] += errors[number]
    return surveys.network(truth, rows, fixed=()), design.reshape(len(rows), -1), errors, lengths


@METHODS
def test_constant_and_length_dependent_parts(method):
    net, design, errors, lengths = trilateration(lambda length: 0.003**2 + (1.5e-6 * length) ** 2)
    best = reml(design, errors, lambda parts: np.diag(parts[0] ** 2 + (parts[1] * lengths) ** 2), [3e-3, 1e-6])
    content = estimated(net, None, method, length_parts=True)
    assert column(content["variance_components"]["components"], "value") == pytest.approx(best, rel=2e-4)
    sigmas = np.hypot(best[0], best[1] * lengths)
    assert column(content["observations"], "sigma") == pytest.approx(sigmas, rel=2e-4)
    assert content["groups"][0]["ratio"] == pytest.approx(np.sqrt(np.mean(sigmas**2)) / 0.003, rel=2e-4)


def test_a_negative_part_is_reported_and_not_used():
    net = trilateration(lambda length: (10 / length) ** 2)[0]
    result = gj.adjust(net, variance_components="helmert", length_parts=True)
    constant, proportional = result.to_dict()["variance_components"]["components"]
    assert (proportional["value"], proportional["determinable"]) == (0, False)
    assert constant["value"] == pytest.approx(0.003 * gj.adjust(net).sigma0, rel=1e-5)
    assert "A negative estimate" in " ".join(str(result).split())
    assert any("zero or negative" in text for text in result.warnings)


@METHODS
def test_a_group_with_no_redundancy_keeps_its_sigma(method):
    model = three_groups()
    net = model.network()
    net.add(rise, ["1", "X"], ["X", "Y"], value=[1.0, 2.0], sigma=0.004, group="spur")
    net.add(rise, "1", "2", value=0.001, sigma=0.002, group="single")
    content = estimated(net, None, method)
    assert [group["ratio"] is None for group in content["groups"]] == [False] * 3 + [True] * 2
    assert column(content["observations"][-3:], "sigma").tolist() == [0.004, 0.004, 0.002]
    assert "The variance of spur, single is not determinable" in content["warnings"][0]


def test_error_free_values_determine_nothing():
    model = levelling()
    content = estimated(replace(model, values=0 * model.values).network(), length_parts=True)
    assert content["variance_components"]["components"][0]["reason"] == "error-free"
    assert any("none has a length-dependent part" in text for text in content["warnings"])


@METHODS
def test_groups_that_only_check_each_other_cannot_be_told_apart(method):
    net, rng = gj.Network(), np.random.default_rng(0)
    net.add_point("0", height=0.0, fixed=True)
    for group in ("out", "back"):
        net.add(rise, "0", list("ABCDEFGH"), value=rng.normal(0, 0.002, 8), sigma=gj.MM, group=group)
    content = estimated(net, None, method)
    assert column(content["groups"], "ratio") == pytest.approx([gj.adjust(net).sigma0] * 2)
    assert content["groups"][0]["sigma_ratio"] is None and "cannot be told apart" in content["warnings"][0]


@pytest.mark.parametrize(
    ("estimator", "factors", "correlation"),
    [
        (gj.Biber(), [1, 1], 0.0),
        (gj.Biber(), [30, 30], 0.5),
        (gj.Huber(), [0.02, 10], 0.0),
        (gj.MeanSquareError(), [0.2, 0.1], 0.0),
        (gj.DataSnooping(), [10, 1], 0.0),
    ],
)
def test_gross_errors_do_not_inflate_the_components(estimator, factors, correlation):
    model, errors = levelling(20, 150, 2, correlation), np.arange(4, 150, 19)
    clean = column(estimated(model.network().without(errors))["groups"], "ratio")
    model.values[errors] += 15 * model.sigmas[errors]
    content = estimated(replace(model, sigmas=model.sigmas * np.take(factors, model.groups)).network(), estimator)
    assert column(content["groups"], "ratio") * factors == pytest.approx(clean, rel=0.01)
    assert column(content["observations"], "flagged")[errors].all()


@pytest.mark.parametrize("estimator", [gj.Huber(), gj.Biber()], ids=["huber", "biber"])
def test_values_that_mostly_fit_exactly_do_not_shrink_the_sigmas_to_nothing(estimator):
    net = gj.Network()
    net.add_point("A", height=400.0, fixed=True)
    rises = np.full(12, 1.234) + np.array([0, 0, 0, 0, 0, 0, 0, 0, 1, -1, 1, 1]) * gj.MM
    net.add(gj.height_difference, "A", ["B"] * 12, value=rises, sigma=gj.MM)
    found = gj.adjust(net, estimator, variance_components=True).to_dict()["groups"][0]["ratio"]
    assert found == pytest.approx(np.std(rises, ddof=1) / gj.MM, rel=0.01)


def test_an_unknown_method_is_refused():
    with pytest.raises(gj.InputError, match="'simplified' or 'helmert'"):
        gj.adjust(levelling().network(), variance_components="minque")
