"""A researcher's own study: a procedure, ranges of sizes, faults of several dimensions, and a statistic."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import geojax as gj
from geojax.cli.main import main
from geojax.simulation import model, windows
from geojax.simulation.setting import setting_of
from tests.release.surface import SITE
from tests.simulation.process import Largest, own_study
from tests.simulation.studied import TRUTH, UNUSED, awkward, meshed, noise_of, ten_lines
from tests.simulation.test_rates import assert_within, baarda_power

SIGMAS = np.linspace(2, 5, 10) * gj.MM
DESIGN = np.array([np.eye(5)[end] - np.eye(5)[start] for start, end in itertools.combinations(range(5), 2)])[:, 1:]
HEIGHTS = np.linalg.pinv(DESIGN / SIGMAS[:, None])  # of errors in sigmas
RESIDUALS = DESIGN / SIGMAS[:, None] @ HEIGHTS - np.eye(10)
ROOTS = np.sqrt(-np.diag(RESIDUALS))


class Signed(gj.Procedure):
    """It depends on the order of the rows, on their signs, and on all of the model."""

    critical: float = 2.0

    def suspects(self, w, model):
        score = w + 0.3 * model.correlation[3] * w[3] + model.redundancy + jnp.arange(len(w)) / model.dof / 5
        return (score > self.critical) & (jnp.arange(len(w)) < 26)


def test_a_procedure_sees_what_an_adjustment_gives():
    net, row = awkward(), 14
    errors = noise_of(net, 2, 4) + 6 * (np.arange(31) == row)
    w = np.nan_to_num([gj.adjust(awkward(each)).observations["w"].to_numpy() for each in errors])
    setting = setting_of(net, None, 0, None)
    position, used = setting.fit.solution.problem.position, np.arange(31) != UNUSED
    seen = setting.watched.model._replace(
        correlation=setting.watched.model.correlation[np.ix_(position, position)] * used,
        redundancy=setting.watched.model.redundancy[position] * used,
    )
    expected = np.mean([Signed().suspects(each, seen) & used for each in w], axis=0)
    study = gj.simulate(net, Signed(), sizes=[6], observations=[row], trials=4, seed=2)
    assert expected.any()
    np.testing.assert_array_equal(study.blamed[0, 0], expected)


@pytest.mark.long
def test_the_largest_w_has_the_critical_value_and_the_smallest_errors_of_snooping():
    net = ten_lines()
    own, known = (gj.critical_value(net, 0.1, trials=5000, **test) for test in ({"procedure": Largest()}, {}))
    assert own == pytest.approx(known, rel=2e-4)
    detected = gj.smallest_errors(net, Largest(float(own)), trials=500).detected
    w = (noise_of(net, 0, 500) + detected[:, None, None] * np.eye(10)[:, None]) @ RESIDUALS / ROOTS
    np.testing.assert_allclose((np.abs(w).max(axis=2) > own).mean(axis=1), 0.8, atol=0.012)


class Level(gj.Procedure):
    significance: float = 0.001

    def suspects(self, w, model):
        return jax.scipy.stats.norm.sf(jnp.abs(w)) * 2 < self.significance


@pytest.mark.long
def test_a_first_field_that_is_no_limit_is_refused():
    with pytest.raises(gj.InputError, match="unlike a significance level"):
        gj.critical_value(ten_lines(), procedure=Level(), trials=2000)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda w: jnp.abs(w).max() > 3, r"booleans of shape \(10,\), one for each w, not bool of shape \(\)"),
        (lambda w: jnp.argsort(w), "not int"),
        (lambda w: None, "not NoneType"),
        (lambda w: w > 3 if w[0] > 0 else w < 3, "Odd.suspects fails.*jnp.where"),
    ],
)
def test_a_wrong_answer_of_a_procedure_is_refused(answer, message):
    class Odd(gj.Procedure):
        def suspects(self, w, model):
            return answer(w)

    with pytest.raises(gj.InputError, match=message):
        gj.simulate(ten_lines(), Odd(), trials=1)


class PerRedundancy(gj.Procedure):
    is_guarded: bool

    def suspects(self, w, model):
        redundancy = jnp.where(model.redundancy > 0, model.redundancy, 1) if self.is_guarded else model.redundancy
        size = jnp.abs(w) / jnp.sqrt(redundancy)
        return (size == size.max()) & (size > 4)


def test_a_procedure_that_a_nan_silences_gets_a_warning_with_the_cure():
    net = ten_lines().without([0])
    silent, cured = gj.simulate(net, [PerRedundancy(False), PerRedundancy(True)], sizes=[20], trials=10)
    assert "suspects nothing in any trial" in silent.warnings[0]
    assert "In a starred observation, even an error of 20 sigma" in str(silent)
    assert not cured.warnings and not cured.missed[1:].any()
    assert "suspects nothing in any trial" in gj.smallest_errors(net, PerRedundancy(False), trials=10).warnings[0]


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.long)])
def test_a_statistic_as_large_as_a_coordinate_keeps_its_mean_and_sampling_error(dtype):
    def northing(trial):
        return trial.errors[1, 2] + 5_400_000.3

    options = {"sizes": [5], "observations": [0], "trials": 400, "dtype": dtype}
    study = gj.simulate(ten_lines(), Largest(), statistic=northing, **options)
    expected = np.linalg.norm(HEIGHTS[0]) / np.sqrt(400)
    assert study.sampling_error("statistic") == pytest.approx(expected, rel=0.15)
    assert study.statistic - 5_400_000.3 == pytest.approx(5 * HEIGHTS[0, 0], abs=4 * expected)


class Local(gj.Procedure):
    is_local = True

    def suspects(self, w, model):
        return (w < -3) & (model.redundancy > 0.1) & (jnp.diag(model.correlation) > 0.5)


@pytest.mark.long
def test_a_local_procedure_and_ranges_in_windows(monkeypatch):
    options = {"sizes": [(2, 7)], "trials": 100, "observations": np.arange(1, 548, 9)}
    whole = gj.simulate(meshed(), Local(), **options)
    monkeypatch.setattr(windows, "WHOLE_SIZE", 0)
    monkeypatch.setattr(model, "LARGEST_SIZE", 100)
    windowed = gj.simulate(meshed(), Local(), chunk=33, **options)
    assert windowed.to_dict()["window"] and not whole.to_dict()["window"] and 0.2 < whole.found.mean() < 0.8
    np.testing.assert_array_equal(windowed.found, whole.found)
    assert windowed.false_alarm == whole.false_alarm
    for procedure, more, message in [
        (Largest(), {}, "is_local = True"),
        (Local(), {"statistic": lambda trial: trial.alarm}, "a statistic of the estimates needs the whole"),
        (Local(), {"faults": gj.Fault(rows=[1, 2]), "sizes": [0.01]}, "several dimensions needs the whole"),
    ]:
        with pytest.raises(gj.InputError, match=message):
            gj.simulate(meshed(), procedure, **more)


@pytest.mark.long
def test_the_command_takes_a_procedure_and_a_range(tmp_path, capsys):
    source = "import geojax as gj\nclass Every(gj.Procedure):\n    critical: float = 9.0\n"
    (tmp_path / "own.py").write_text(source + "    def suspects(self, w, model): return abs(w) > self.critical\n")
    words = f"simulate {SITE} --models {tmp_path}/own.py --procedure every --false-alarm 0.1 --trials 500"
    assert not main([*words.split(), "--sizes", "3:6", "8", "--json", f"{tmp_path}/study.json"])
    study = json.loads((tmp_path / "study.json").read_text())
    assert study["size_ranges"] == [[3, 6], [8, 8]] and "3 to 6" in capsys.readouterr().out
    assert_within(study["false_alarm"], 0.1, study["false_alarm_error"])


def test_a_range_and_a_statistic_have_their_closed_forms():
    def statistic(trial):
        return jnp.stack([trial.error("2")[2], (jnp.abs(trial.errors[2, 2]) > 0.003) & ~trial.suspects[1]])

    study = gj.simulate(ten_lines(), gj.LeastSquares(), sizes=[(2, 8), 4], trials=8000, statistic=statistic)
    sizes = np.stack([np.linspace(2, 8, 401)[1::2], np.full(200, 4.0)])
    assert_within(
        study.found, baarda_power(ROOTS[:, None, None] * sizes, 3.2905).mean(axis=2), study.sampling_error("found")
    )
    # Least squares' estimates are independent of its residuals.
    bias, sigma = HEIGHTS[1, :, None, None] * sizes, np.linalg.norm(HEIGHTS[1])
    unseen = 1 - baarda_power(RESIDUALS[1, :, None, None] / ROOTS[1] * sizes, 3.2905)
    expected = np.stack([bias, baarda_power(bias / sigma, 0.003 / sigma) * unseen], axis=-1).mean(axis=2)
    assert_within(study.statistic, expected, study.sampling_error("statistic") + [0, 1e-4])
    np.testing.assert_allclose(study.sampling_error("statistic")[:, 1, 0], sigma / np.sqrt(8000), rtol=0.03)
    assert study.rates.loc[0, ["size_from", "size", "size_to", "statistic_0"]].tolist() == [
        2,
        5,
        8,
        study.statistic[0, 0, 0],
    ]
    assert "2 to 8" in str(study) and "statistic 1" in str(study)


@pytest.mark.parametrize("procedure", [gj.DataSnooping(), pytest.param(gj.Huber(), marks=pytest.mark.long)])
def test_a_fault_and_the_estimates_are_those_of_an_adjustment(procedure):
    def statistic(trial):
        return jnp.concatenate(
            [trial.errors[:, :2].ravel(), trial.error(truth.parameters.index[0])[None], trial.suspects]
        )

    net, pattern = awkward(), np.zeros(31)
    pattern[[2, 5, 7, 9, 13, 15, 17, 19, 24]] = 0.5, 9, -1, 1, 0.5, -9, 1, 1, 0.3
    sigmas, truth = gj.design(net).observations["sigma"].to_numpy(), gj.adjust(net)
    options = {"sizes": [1], "trials": 3, "statistic": statistic, "chunk": 2}
    found = gj.simulate(net, procedure, faults=gj.Fault(matrix=pattern * sigmas), **options)
    results = [gj.adjust(awkward(errors + pattern), procedure) for errors in noise_of(net, 0, 3)]
    errors = [
        np.append(each.points[["east", "north"]] - TRUTH, each.parameters["value"] - truth.parameters["value"])
        for each in results
    ]
    np.testing.assert_allclose(found.statistic[0, 0, :15], np.mean(errors, axis=0)[:15], atol=2e-5)
    suspects = np.mean([each.observations["flagged"] for each in results], axis=0)
    assert suspects.any()
    np.testing.assert_allclose(found.statistic[0, 0, 15:], suspects)
    np.testing.assert_allclose(found.blamed[0, 0], suspects)
    with pytest.raises(gj.InputError, match="different units"):
        gj.simulate(net, procedure, faults=gj.Fault(rows=[1, 13]), sizes=[0.01])


@pytest.mark.long
def test_the_engines_agree_on_a_levelling():
    linear, nonlinear = (own_study(nonlinear=choice) for choice in (False, True))
    assert 0 < linear.statistic.max() < 1
    np.testing.assert_array_equal(nonlinear.statistic, linear.statistic)
    np.testing.assert_array_equal(nonlinear.blamed, linear.blamed)


def test_a_displaced_point_and_a_miscentred_station_have_the_power_of_the_f_test():
    net = gj.demo_network(gross_errors=False)
    result = gj.adjust(net)
    point, station = result.points.index[result.points["fixed"] == True][0], result.observations["from"].iloc[0]  # noqa: E712
    hypotheses, size = [{"point": point}, {"station": station}], 0.025
    faults = [gj.Fault(**own) for own in hypotheses] + [gj.Fault(station=station, direction=[3, -4])]
    study = gj.simulate(net, gj.GlobalTest(0.95), faults=faults, sizes=[size], trials=4000)
    expected, dof = [], result.to_dict()["counts"]["dof"]
    for own, given in zip([*hypotheses, hypotheses[1]], [None, None, [[0.6, -0.8]]], strict=True):
        weight = np.linalg.inv(result.test(**own).covariance)
        along = np.array(given) if given else stats.uniform_direction(len(weight), seed=0).rvs(20_000)
        noncentrality = size**2 * ((along @ weight) * along).sum(axis=1)
        expected.append(stats.ncx2.cdf(stats.chi2.ppf(0.95, dof), dof, noncentrality).mean())
    assert 0.05 < min(expected) < 0.8
    assert_within(study.missed[:, 0], np.array(expected), study.sampling_error("missed")[:, 0])
    assert study.rates["fault"].tolist() == [f"point {point}", *[f"station {station}"] * 2]
    assert f"station {station}" in str(study) and study.to_dict()["faults"][2]["direction"] == [0.6, -0.8]


def test_the_rates_of_a_fault_go_by_the_rows_that_it_changes():
    net, rows = ten_lines(), [0, 4]
    faults = [gj.Fault(rows=rows, direction=[1, -1]), gj.Fault(rows=[1, 2, 3])]
    study = gj.simulate(net, gj.LeastSquares(), faults=faults, sizes=[0.012], trials=1000)
    errors = noise_of(net, 0, 1000)
    errors[:, rows] += np.array([1, -1]) * 0.012 / np.sqrt(2) / SIGMAS[rows]
    suspects, is_faulty = np.abs(errors @ RESIDUALS / ROOTS) > stats.norm.isf(0.0005), np.isin(range(10), rows)
    is_neighbour = (np.abs(RESIDUALS / ROOTS / ROOTS[:, None])[rows] >= 0.1).any(axis=0) & ~is_faulty
    found, others, near = ((suspects & mask).sum(axis=1) for mask in (is_faulty, ~is_faulty, is_neighbour))
    expected = {
        "correct": (found > 0) & (others == 0),
        "missed": found + others == 0,
        "wrong": (found == 0) & (others == 1),
        "several": (others > 0) & (found + others > 1),
        "found": found > 0,
        "isolated": (found > 0) & (near == 0),
        "confused": (found == 0) & (near > 0),
    }
    assert {name: getattr(study, name)[0, 0] for name in expected} == {
        name: own.mean() for name, own in expected.items()
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": [(6, 3)]}, "lower end"),
        ({"sizes": [(1, 2, 3)]}, "or of ranges"),
        ({"sizes": [(3, 6)], "method": "conditional"}, "not over a range"),
        ({"procedure": Largest(), "method": "conditional"}, "not this Largest"),
        ({"faults": gj.Fault(rows=[0])}, "metres or radians"),
        ({"faults": gj.Fault(rows=[0]), "sizes": [1e5]}, "limited to 1,000,000 sigmas"),
        ({"faults": gj.Fault(rows=[0]), "sizes": [1], "method": "conditional"}, "takes no faults"),
        ({"faults": gj.Fault(rows=[0]), "sizes": [1], "errors": 2}, "take the place"),
        ({"faults": ["0"], "sizes": [1]}, "faults is a list"),
        ({"faults": gj.Fault(point="1"), "sizes": [1]}, "no control point"),
        ({"faults": gj.Fault(rows=[0, 1], direction=[0, 0]), "sizes": [1]}, "not all zero"),
        ({"faults": gj.Fault(matrix=np.zeros(10)), "sizes": [1]}, "changes no used observation"),
        ({"statistic": 3}, "function of one trial"),
        ({"statistic": lambda trial: {"alarm": trial.alarm}}, "not dict"),
        ({"statistic": lambda trial: trial.error("9")}, "no point and no parameter"),
        ({"statistic": lambda trial: trial.alarm and 1}, "the statistic fails.*jnp.where"),
    ],
)
def test_what_cannot_be_studied_is_refused(options, message):
    with pytest.raises(gj.InputError, match=message):
        gj.simulate(ten_lines(), **{"procedure": gj.LeastSquares()} | options)
