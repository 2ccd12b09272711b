import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st

import geojax as gj
from geojax.adjustment import removal
from geojax.cli.main import main
from tests import surveys
from tests.linear_models import levelling, rise, weighted_projector


def removed(result):
    return [step["row"] for step in result.to_dict()["removed"]]


def dense_snooping(model, procedure):
    kept, steps = np.arange(len(model.values)), []
    while True:
        matrix = weighted_projector(model.design[kept], model.covariance()[np.ix_(kept, kept)])
        pull = matrix @ model.values[kept]
        w = -pull / np.sqrt(matrix.diagonal())
        if procedure.estimated_variance:
            w /= np.sqrt((model.values[kept] @ pull - w**2) / (len(kept) - model.design.shape[1] - 1))
        if np.abs(w).max() <= procedure.critical:
            return steps
        steps.append((kept[np.abs(w).argmax()], w[np.abs(w).argmax()]))
        kept = np.delete(kept, np.abs(w).argmax())


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.6]), st.booleans())
def test_snooping_removes_what_a_plain_loop_does(seed, correlation, estimated_variance):
    model, rng = levelling(8, correlation=correlation, seed=seed), np.random.default_rng(seed)
    model.values[rng.choice(60, 3, replace=False)] += rng.uniform(-0.03, 0.03, 3)
    procedure = gj.DataSnooping(3.0, estimated_variance)
    content = gj.adjust(model.network(), procedure, nmax=False, conditions=False).to_dict()
    expected = dense_snooping(model, procedure)
    assert [step["row"] for step in content["removed"]] == [row for row, _ in expected]
    assert [step["statistic"] for step in content["removed"]] == pytest.approx([w for _, w in expected])
    assert all(row["flagged"] != row["used"] for row in content["observations"])


@pytest.mark.parametrize("options", [{"estimator": gj.DataSnooping()}, {"two_step": True}])
def test_the_result_is_least_squares_without_the_errors(options):
    model = levelling(correlation=0.4)
    model.values[[5, 40]] += [0.012, -0.018]
    result, expected = gj.adjust(model.network(), **options), gj.adjust(model.network().without([5, 40]))
    assert removed(result) == [40, 5]
    for column in ("height", "sigma_height"):
        assert result.points[column].tolist() == pytest.approx(expected.points[column].tolist(), abs=1e-10)
    assert result.observations.gross_error[[5, 40]].tolist() == pytest.approx([0.012, -0.018], abs=0.005)
    assert "2 observations were REMOVED" in str(result)


@pytest.mark.parametrize("options", [{"estimator": gj.DataSnooping()}, {"two_step": True}])
def test_twins_are_suspected_together_whatever_their_order(options):
    heights = []
    for step in (1, -1):
        net = levelling().network()
        ends, values = [["3", "X", "Y"][::step], ["X", "Y", "7"][::step]], [1.0, 1.02, -2.0][::step]
        rows = net.add(rise, *ends, value=values, sigma=gj.MM).tolist()
        result = gj.adjust(net, **options)
        content = result.to_dict()
        assert np.flatnonzero(result.observations.flagged).tolist() == rows
        assert content["inseparable"] == [rows] and len(content["removed"]) == 1
        assert sorted(content["ambiguous"]) == ["X", "Y"] and not content["undetermined"]
        assert "AMBIGUOUS" in str(result)
        heights.append(result.points.height[["X", "Y"]].tolist())
    assert heights[0] == pytest.approx(heights[1])


def test_two_steps_keep_a_point_whose_observations_are_all_suspect():
    net = levelling().network()
    rows = net.add(rise, ["1", "2", "3", "4"], "X", value=[0.0, 0.03, 0.06, 0.09], sigma=gj.MM)
    result = gj.adjust(net, two_step=True)
    assert result.observations.flagged[rows].all()
    assert result.observations.used[rows].sum() == 1
    assert result.to_dict()["ambiguous"] == ["X"]


def test_a_large_network_loses_many_at_once_and_the_same_ones(monkeypatch):
    model, rng = levelling(200, 1200), np.random.default_rng(0)
    errors = rng.choice(1200, 25, replace=False)
    model.values[errors] += rng.uniform(0.015, 0.02, 25)
    one_by_one = removed(gj.adjust(model.network(), gj.DataSnooping(4.0)))
    monkeypatch.setattr(removal, "is_large", lambda problem: True)
    monkeypatch.setattr(removal, "_MANY", 3)
    at_once = removed(gj.adjust(model.network(), gj.DataSnooping(4.0)))
    assert at_once != one_by_one
    assert sorted(at_once) == sorted(one_by_one) == sorted(errors)


def test_sigmas_that_are_too_small_get_a_warning():
    model = levelling()
    result = gj.adjust(replace(model, sigmas=model.sigmas / 3).network(), gj.DataSnooping())
    assert any("sigmas may be too small" in warning for warning in result.warnings)


@pytest.mark.parametrize("scale", [0.5, 1.0, 2.0])
def test_two_steps_remove_the_blunders_and_not_the_tail_of_the_noise(scale):
    model, rng, ratios = levelling(33, 135), np.random.default_rng(1), []
    matrix = model.test_matrix()
    for blunders in [0, 3] * 3:
        values = model.drawn(rng, scale * model.sigmas).values
        unbiased, rows = np.sqrt(values @ matrix @ values / 103), rng.choice(135, blunders, replace=False)
        values[rows] += scale * model.sigmas[rows] * rng.uniform(15, 50, blunders)
        result = gj.adjust(replace(model, values=values).network(), two_step=True, nmax=False, conditions=False)
        assert set(rows) <= set(removed(result))
        assert any("not removed" in warning for warning in result.warnings) == (scale == 2)
        ratios.append(result.sigma0 / unbiased)
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("estimator", [gj.Biber(), gj.Huber(), gj.MeanSquareError()], ids=["biber", "huber", "mse"])
def test_the_likely_error_of_a_robust_fit_is_the_whole_error(estimator):
    model = levelling(correlation=0.5)
    model.sigmas[7] /= 4
    model.values[7] += 0.012
    matrix = model.test_matrix()
    found = gj.adjust(model.network(), estimator).observations.gross_error
    assert found[7] == pytest.approx((matrix @ model.values)[7] / matrix[7, 7], rel=1e-5)
    # Whichever section of a line is wrong, it is so by the line's misclosure.
    net = levelling().network()
    rows = net.add(rise, ["3", "Y", "Y"], ["X", "X", "7"], value=[1.0, -1.05, -2.0], sigma=[0.001, 0.002, 0.003])
    heights = gj.adjust(levelling().network()).points.height
    error = 0.05 - (heights["7"] - heights["3"])
    found = gj.adjust(net, estimator).observations.gross_error
    assert found[rows].tolist() == pytest.approx([error, -error, error], rel=1e-5)


def test_hubers_factor_on_point_900():
    content = gj.adjust(surveys.point_900(673.78), gj.Huber(15 / 7)).to_dict()
    inside = np.square([12.8, 2.0, -14.8, 10.5, 4.2]).sum()
    assert content["huber_factor"] == pytest.approx(6 * (inside + 15**2) / 49 / (5 * 3), rel=0.005)
    plain = gj.adjust(net := levelling(correlation=0.5).network())
    assert gj.adjust(net, gj.Huber(100.0)).to_dict()["huber_factor"] == pytest.approx(plain.sigma0**2)
    assert plain.to_dict()["huber_factor"] is None


def test_the_flags(capsys, tmp_path):
    model = levelling()
    model.values[5] += 0.015
    lines = [
        f"height_difference,{a},{b},{v},{s}"
        for (a, b), v, s in zip(model.ends, model.values, model.sigmas, strict=True)
    ]
    (tmp_path / "points.csv").write_text("id,height,fixed\n0,0,yes\n")
    (tmp_path / "lines.csv").write_text("\n".join(["type,from,to,value,sigma", *lines]))
    files = [str(tmp_path / name) for name in ("points.csv", "lines.csv")]

    def run(*flags):
        assert main(["fit", *flags, *files, "--json", str(tmp_path / "saved.json")]) == 0
        assert str(gj.load_result(tmp_path / "saved.json")).rstrip() == capsys.readouterr().out.rstrip()
        return json.loads((tmp_path / "saved.json").read_text())

    content = run("--estimator", "snooping", "--significance", "0.0001", "--estimated-variance", "--no-nmax")
    assert content["estimator"] == {
        "name": "snooping",
        "critical": pytest.approx(3.8906, abs=1e-4),
        "estimated_variance": True,
    }
    assert content["removed"][0]["row"] == 5 and content["tests"]["nmax"]["statistic"] is None
    content = run("--two-step", "--variance-components")
    assert content["first_step"]["name"] == "biber" and content["variance_components"]["method"] == "simplified"
    assert run("--variance-method", "helmert", "--no-conditions")["variance_components"]["method"] == "helmert"
    assert (
        main(["fit", *files, "--two-step", "--estimator", "ls"]) == main(["fit", *files, "--estimated-variance"]) == 2
    )
