"""Windows give the rates of the whole network, and like networks share their code."""

import jax
import numpy as np
import pytest

import geojax as gj
from benchmarks.grid import simulated_grid
from geojax.simulation import correlations, model, windows
from geojax.simulation.judging import largest
from geojax.simulation.setting import setting_of
from tests.compiling import quick_jit
from tests.simulation.studied import awkward, compiled, levelling, meshed, noise_of

RATES = ("correct", "missed", "wrong", "several", "found", "isolated", "confused", "blamed")


@pytest.fixture
def in_windows(monkeypatch):
    monkeypatch.setattr(windows, "WHOLE_SIZE", 0)


def dense_correlations(setting):
    """R, and the w of an error of one sigma in each row, by a pseudo-inverse."""
    solution = setting.fit.solution
    design, exact = solution.at.design.toarray(), solution.problem.exact
    weights = solution.problem.weighting.times(np.eye(len(design)))
    if len(exact):
        design = design @ np.linalg.svd(design[exact])[2][len(exact) :].T
    root = np.linalg.cholesky(weights).T
    scaled = root @ design / np.linalg.norm(design, axis=0)
    tested = root.T @ (np.eye(len(design)) - scaled @ np.linalg.pinv(scaled, rcond=1e-10)) @ root
    tested[exact] = tested[:, exact] = 0
    spread = np.sqrt(np.where(tested.diagonal() > 1e-6, tested.diagonal(), np.inf))
    return tested / spread / spread[:, None], -tested / spread


def constrained():
    net = meshed()
    net.constrain(gj.height_difference, "20", "90", value=0.0)
    return net


def weakly_tied():
    """Two halves hang together by lines so poor that their motion is a weak mode."""
    lines = [(point, point + step) for start in (0, 100) for point in range(start, start + 98) for step in (1, 2)]
    return levelling([*lines, (10, 110), (50, 150), (90, 190)], np.append(np.full(len(lines), gj.MM), [90.0] * 3))


@pytest.mark.parametrize("network", [awkward, meshed, constrained, weakly_tied, lambda: simulated_grid(8).network()])
def test_surroundings_and_blocks_are_those_of_the_dense_matrix(network, monkeypatch):
    monkeypatch.setattr(correlations, "_REGION", 60)
    monkeypatch.setattr(correlations, "_HALO", 150)
    setting = setting_of(network(), None, 0, None)
    found, expected = setting.correlations, dense_correlations(setting)[0]
    rows = np.random.default_rng(0).permutation(found.count)
    assert found.among(rows[::3]) == pytest.approx(expected[rows[::3]][:, rows[::3]], abs=1e-8)
    kept = found.surroundings(rows).toarray()
    assert kept[kept != 0] == pytest.approx(expected[rows][kept != 0], abs=1e-8)
    left_out = expected[rows] - kept
    assert np.abs(left_out).max() < 0.1 and (left_out**2).sum(axis=1).max() < 0.06
    assert found.count < 100 or (kept != 0).mean() < 0.15


def test_each_row_has_one_window_with_all_its_neighbours():
    setting = setting_of(meshed(), None, 0, None)
    is_neighbour, own = np.abs(dense_correlations(setting)[0]) >= 0.1, []
    for stack in setting.windows.stacks:
        for rows, is_own in zip(stack.rows, stack.is_own, strict=True):
            own += rows[is_own].tolist()
            assert set(is_neighbour[rows[is_own]].nonzero()[1]) <= set(rows)
    assert sorted(own) == list(range(len(is_neighbour)))


def plain_rates(setting, noise, cases, size, limit=3.29):
    """Of least squares, which suspects every |w| beyond the limit."""
    correlation, response = dense_correlations(setting)
    w, rates = noise[:, setting.input_rows] @ response, []
    for rows in setting.fit.solution.problem.position[cases]:
        suspects = np.abs(w + size * response[rows].sum(axis=0)) > limit
        is_neighbour = (np.abs(correlation[rows]) >= 0.1).any(axis=0) & ~np.isin(np.arange(w.shape[1]), rows)
        count, found, near = suspects.sum(axis=1), suspects[:, rows].all(axis=1), suspects[:, is_neighbour].any(axis=1)
        verdicts = (found & (count == len(rows)), count == 0, found, found & ~near, near & ~found)
        rates.append(np.mean(verdicts, axis=1))
    return dict(zip(("correct", "missed", "found", "isolated", "confused"), np.array(rates).T, strict=True))


@pytest.mark.parametrize(
    ("whole_size", "cases"),
    [(1000, np.arange(1, 500, 7)[:, None]), (0, np.arange(1, 500, 7)[:, None]), (0, np.array([(3, 4), (30, 400)]))],
    ids=["whole", "windows", "pairs"],
)
def test_the_rates_are_exact_for_least_squares(whole_size, cases, monkeypatch):
    monkeypatch.setattr(windows, "WHOLE_SIZE", whole_size)
    study = gj.simulate(meshed(), gj.LeastSquares(), sizes=[4], trials=600, observations=cases)
    setting = setting_of(meshed(), None, 0, None)
    assert (study.to_dict()["window"] is None) == bool(whole_size) and study.confused.max() > 0.01
    for name, rates in plain_rates(setting, noise_of(meshed(), 0, 600), cases, 4, setting.levels.critical).items():
        assert getattr(study, name)[:, 0] == pytest.approx(rates, abs=1e-12), name


@pytest.mark.long
@pytest.mark.parametrize(
    "procedure", [gj.DataSnooping(), gj.Biber(3.29), gj.GlobalTest()], ids=["snooping", "biber", "global"]
)
def test_windows_give_the_rates_of_the_whole_network(procedure, monkeypatch):
    options = {"sizes": [3, 6], "trials": 1500, "observations": [*range(0, 500, 25), 545, 546]}
    whole = gj.simulate(meshed(), procedure, **options)
    monkeypatch.setattr(windows, "WHOLE_SIZE", 0)
    study = gj.simulate(meshed(), procedure, **options)
    assert "in windows of up to 128" in str(study) and study.false_alarm == whole.false_alarm
    for name in RATES:
        assert np.abs(getattr(study, name) - getattr(whole, name)).max() < 0.01, name
    assert gj.simulate(meshed(), procedure, chunk=333, **options).to_dict() == study.to_dict()


@pytest.mark.long
@pytest.mark.parametrize("procedure", [gj.DataSnooping(), gj.Biber(3.29)], ids=["snooping", "biber"])
def test_every_rate_holds_where_one_false_alarm_more_changes_the_verdict(procedure, monkeypatch):
    """A sample of this grid has 1.5 false suspects. Without the far rows, `wrong` and `several` are off by 0.01."""
    grid, options = simulated_grid(12).network(), {"trials": 1000, "observations": range(0, 1518, 53)}
    study = gj.simulate(grid, procedure, **options)
    monkeypatch.setattr(windows, "WHOLE_SIZE", 2000)
    whole = gj.simulate(grid, procedure, **options)
    assert study.to_dict()["window"] and not whole.to_dict()["window"] and study.false_alarm == whole.false_alarm
    for name in RATES:
        assert np.abs(getattr(study, name) - getattr(whole, name)).max() < 0.005, name


@pytest.mark.long
def test_a_range_of_sizes_reaches_the_far_rows(monkeypatch):
    options = {"sizes": [(2, 9)], "trials": 600, "observations": range(1, 500, 7)}
    whole = gj.simulate(meshed(), gj.LeastSquares(), **options)
    monkeypatch.setattr(windows, "WHOLE_SIZE", 0)
    study = gj.simulate(meshed(), gj.LeastSquares(), **options)
    assert np.array_equal(study.correct, whole.correct) and np.array_equal(study.several, whole.several)


def test_the_critical_value_needs_no_dense_matrix(in_windows, monkeypatch):
    monkeypatch.setattr(model, "LARGEST_SIZE", 100)
    setting = setting_of(meshed(), None, 0, None)
    w = noise_of_any_size(setting, 2000) @ dense_correlations(setting)[1]
    assert gj.critical_value(meshed(), 0.2, trials=2000) == pytest.approx(np.quantile(np.abs(w).max(1), 0.8), abs=2e-3)
    for procedure, options in [(gj.NmaxTest(), {}), (gj.Biber(), {"errors": 2}), (gj.Biber(), {"nonlinear": True})]:
        with pytest.raises(gj.InputError, match="needs the whole network .* limited to 100"):
            gj.simulate(meshed(), procedure, **options)


def noise_of_any_size(setting, trials):
    independent = quick_jit(lambda noise, numbers: noise.errors(numbers))(setting.independent, np.arange(trials))
    return np.asarray(independent) @ np.linalg.cholesky(model.noise_correlation(setting.fit.solution).toarray()).T


def test_a_network_with_no_small_windows_says_so(monkeypatch):
    ring = levelling([(point, (point + 1) % 300) for point in range(300)], gj.MM)
    found = setting_of(ring, None, 0, None).windows
    assert not found.stacks and "studied whole" in found.warnings[0]
    monkeypatch.setattr(windows, "LARGEST_SIZE", 100)
    for module in (windows, correlations):
        monkeypatch.setattr(module, "MOST_SURROUNDING", 70)
    found = setting_of(ring, None, 0, None).windows
    assert found.stacks and "300 observations correlate with more than 70" in found.warnings[0]


def test_few_rows_of_a_very_large_network_keep_their_rates(in_windows, monkeypatch):
    setting, cases = setting_of(meshed(), None, 0, None), np.array([[8], [300]])
    expected = plain_rates(setting, noise_of(meshed(), 0, 600), cases, 4, setting.levels.critical)
    monkeypatch.setattr(windows, "_ALL_SURROUNDED", 100)
    monkeypatch.setattr(model, "LARGEST_SIZE", 100)
    study = gj.simulate(meshed(), gj.LeastSquares(), sizes=[4], trials=600, observations=cases, damage=True)
    assert "Few observations" in study.warnings[0]
    assert study.missed[:, 0] == pytest.approx(expected["missed"], abs=0.01)
    solution = setting.fit.solution
    whitened = solution.problem.weighting.whiten(np.eye(len(setting.input_rows)))
    shifts = np.linalg.pinv(whitened @ solution.at.design) @ whitened[:, solution.problem.position[[8, 300]]]
    assert study.damage[:, 0] == pytest.approx(4 * np.abs(shifts).max(axis=0))


@pytest.mark.long
@compiled()
def test_a_changed_network_of_like_size_compiles_nothing():
    lowered = []

    def listener(event, seconds, **details):
        lowered.extend([details] * event.endswith("jaxpr_to_mlir_module_duration"))

    lines = [(point, (point + step) % 31) for point in range(31) for step in (1, 3)]
    gj.simulate(levelling(lines, gj.MM), gj.DataSnooping(), trials=20)
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        # The second gains a point on two lines, which are inseparable.
        for changed in (lines[:-2], [*lines[:-1], (4, 31), (31, 9)]):
            study = gj.simulate(levelling(changed, 2 * gj.MM), gj.DataSnooping(3.4), trials=30, seed=1)
            assert study.blamed.shape == (len(changed), 3, len(changed))
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert not lowered


def test_the_largest_is_found_beyond_13_bits():
    values = np.random.default_rng(0).random(20_000)
    values[17_000] = 1.5
    assert quick_jit(largest)(values) == 17_000
