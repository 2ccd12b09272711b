"""Simulated series."""

import datetime
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import geojax as gj
from geojax.cli.main import main

IDS = list("ABCDEFGH")
PLACES = np.random.default_rng(0).uniform(0, 300, (8, 2)) + [2_600_000, 1_200_000]
YEARS = np.array([2020.0, 2020.4, 2021.1, 2021.5, 2022.9])
EXAMPLES = Path(__file__).parents[2] / "examples"


def covariances(seed=1):
    roots = np.random.default_rng(seed).normal(0, 0.2 * gj.MM, (len(YEARS), 16, 24))
    return roots @ roots.mT


def simulated(velocities, seed, shifts=0.0):
    random = np.random.default_rng(seed)
    return {
        year: (
            IDS,
            PLACES + (year - 2020) * velocities + noise.reshape(-1, 2) + random.normal(0, shifts, 2),
            covariance,
        )
        for year, covariance in zip(YEARS, covariances(), strict=True)
        for noise in [random.multivariate_normal(np.zeros(16), covariance)]
    }


def moving(**velocities):
    return gj.MM * np.array([velocities.get(name, (0, 0)) for name in IDS], float)


def test_velocities_are_those_of_a_dense_line_fit_in_the_datum_of_the_stable_points():
    truth = moving(G=(6, -3), H=(0, 9))
    epochs = simulated(truth, seed=3, shifts=5.0)
    series = gj.compare_series(epochs)
    assert series.moved == ["G", "H"] and series.stable == IDS[:6]
    into_datum = np.kron(np.eye(8) - np.array([1 / 6] * 6 + [0, 0]), np.eye(2))
    design = np.kron(np.column_stack([np.ones(5), YEARS - 2020]), np.eye(2))
    for number, name in enumerate(IDS):
        rows = into_datum[2 * number : 2 * number + 2]
        values = np.concatenate([rows @ (places - PLACES).ravel() for _, places, _ in epochs.values()])
        weights = np.linalg.inv(scipy.linalg.block_diag(*(rows @ covariances() @ rows.T)))
        cofactors = np.linalg.inv(design.T @ weights @ design)
        velocity, point = (cofactors @ design.T @ weights @ values)[2:], series.points.loc[name]
        np.testing.assert_allclose([point.velocity_east, point.velocity_north], velocity, atol=1e-8)
        sigmas = [point.sigma_velocity_east, point.sigma_velocity_north]
        np.testing.assert_allclose(sigmas, cofactors.diagonal()[2:] ** 0.5, rtol=1e-9)
        assert point.statistic == pytest.approx(velocity @ np.linalg.solve(cofactors[2:, 2:], velocity) / 2, rel=1e-4)
        assert point.velocity_bearing == pytest.approx(np.arctan2(*velocity) % (2 * np.pi), abs=1e-3)
        assert (np.abs(velocity - truth[number]) < 4 * np.array(sigmas)).all()


@pytest.mark.long
def test_points_at_rest_raise_false_alarms_at_the_stated_rate():
    found = [gj.compare_series(simulated(moving(), seed, shifts=1.0), stable=IDS[:5]) for seed in range(250)]
    for key in ("significant", "unsteady"):
        flags = np.array([series.points[key] for series in found])
        assert flags.mean() == pytest.approx(0.05, abs=3 * flags.mean(axis=1).std() / len(found) ** 0.5)
    assert np.mean([series.stable != IDS[:5] for series in found]) <= 0.05


def test_a_creep_that_no_two_epochs_show_leaves_the_datum():
    years, covariance = 2000 + np.arange(40) / 39, gj.MM**2 * np.eye(8)
    epochs = {year: (IDS, 100 + 3 * gj.MM * (year - 2000) * np.eye(8)[2], covariance) for year in years}
    assert gj.compare(epochs[years[0]], epochs[years[-1]]).moved == []
    series = gj.compare_series(epochs)
    assert series.moved == ["C"]
    np.testing.assert_allclose(series.points.velocity_height, 3 * gj.MM * np.eye(8)[2], atol=1e-10)


def test_the_order_of_the_epochs_and_their_frames_change_nothing():
    epochs = simulated(moving(H=(5, 5)), seed=4)
    turn = scipy.linalg.expm([[0, 0.7], [-0.7, 0]])
    whole = np.kron(np.eye(8), turn)
    _, places, covariance = epochs[YEARS[2]]
    other = dict(reversed((epochs | {YEARS[2]: (IDS, places @ turn.T, whole @ covariance @ whole.T)}).items()))
    one, two = (gj.compare_series(own, freedom="rigid").points for own in (epochs, other))
    for key in ("velocity_east", "velocity_north", "sigma_velocity_east"):
        np.testing.assert_allclose(one[key], two[key], atol=1e-7)


def test_a_datum_of_two_points_holds_them_across_their_line():
    series = gj.compare_series(simulated(moving(H=(5, 5)), seed=4), freedom="rigid", stable=["A", "B"])
    point, line = series.points.loc["A"], PLACES[1] - PLACES[0]
    assert point.velocity_east * line[1] == pytest.approx(point.velocity_north * line[0], abs=1e-5)
    assert point.limit == pytest.approx(scipy.stats.chi2.ppf(0.95, 1))
    assert "H" in series.moved


def levelled(heights, ids=IDS[:5]):
    return ids, 100 + gj.MM * np.array(heights, float), (0.1 * gj.MM) ** 2 * np.eye(len(ids))


def test_alarms_gaps_jumps_and_new_points_are_told():
    series = gj.compare_series(
        {
            "2024-01-01": levelled([0, 0, 0, 0, 0, 0], IDS[:6]),
            datetime.date(2024, 7, 1): levelled([0, 0, 0, -6, 9, 0], IDS[:6]),
            "2024-12-31T06:00": levelled([0, 0, 0, -12, 0, 1], [*IDS[:5], "new"]),
        },
        alarm=8 * gj.MM,
    )
    assert series.alarms == ["D"] and series.moved == ["D", "E"]
    assert series.movements.years.max() == pytest.approx(1.0)
    assert series.movements.query("alarm").id.tolist() == ["D", "E"]
    assert str(series).split("\n\n")[1].startswith("ALARM beyond 8.00 mm: D at 12.00 mm.")
    for text in ("in common: new.", "may have changed: F.", "only a mean: E.", "within it now: E."):
        assert any(text in warning for warning in series.warnings), text
    weak = gj.compare_series({2024: levelled([0] * 5), 2025: levelled([0] * 5)}, alarm=0.1 * gj.MM)
    assert any("within their noise" in warning for warning in weak.warnings)


@pytest.mark.parametrize(
    ("dates", "cause"),
    [(["2024-01-01"], "two or more"), (["1.3.2024", 2025], "not a date"), (["2000-01-01", 2000], "one date")],
)
def test_bad_dates_are_refused(dates, cause):
    with pytest.raises(gj.InputError, match=cause):
        gj.compare_series(dict.fromkeys(dates, levelled([0] * 5)))


def test_field_files_are_compared_with_the_lines_of_one_switched_off(tmp_path, capsys):
    (tmp_path / "later.gsi").write_bytes((EXAMPLES / "rounds.gsi").read_bytes())
    line = ["compare", str(EXAMPLES / "rounds.gsi"), str(tmp_path / "later.gsi"), "--ignore"]
    assert main([*line, "25"]) == 2 and "rounds.gsi:31" in capsys.readouterr().err
    assert main([*line, "rounds.gsi:25"]) == 0
    told = capsys.readouterr().err
    assert "later.gsi, line 25" in told and "rounds.gsi, line 25" not in told


def test_the_command_follows_networks_and_makes_an_alarm_its_exit_code(tmp_path):
    points, spring, autumn = (str(EXAMPLES / f"dam-{name}.csv") for name in ("points", "spring", "autumn"))
    line = ["compare", points, "--epoch", "2025-04-01", spring, "--epoch", "2025-10-01", autumn, "--check"]
    outputs = [
        "--json",
        str(tmp_path / "a.json"),
        "--html",
        str(tmp_path / "a.html"),
        "--plot",
        str(tmp_path / "a.svg"),
    ]
    assert main([*line, "--alarm", "1m"]) == 0 and main([*line, "--alarm", "3mm", *outputs]) == 4
    pair = gj.compare(gj.read(points, spring), gj.read(points, autumn)).points
    for point in json.loads((tmp_path / "a.json").read_text())["points"]:
        expected = pair.loc[point["id"]]
        assert point["velocity"]["east"] * 183 / 365.25 == pytest.approx(expected.displacement_east, abs=1e-9)
        assert point["statistic"] == pytest.approx(expected.statistic, rel=1e-5)
        bearing = np.arctan2(expected.displacement_east, expected.displacement_north) % (2 * np.pi)
        assert expected.displacement_bearing == pytest.approx(bearing)
        assert point["alarm"] == (expected.displacement_length > 0.003)
    assert "Alarm limit" in (tmp_path / "a.html").read_text("utf-8")


def test_the_verdict_dates_an_old_alarm_and_tells_a_jump_from_a_creep():
    heights = [[0, 0, 0, 0, 0, 0], [0, 0, 0, -6, 0, 9], [0, 0, 0, -12, 9]]
    epochs = {2023 + k: levelled(own, IDS[: len(own)]) for k, own in enumerate(heights)}
    verdict = gj.compare_series(epochs, alarm=8 * gj.MM)._document().verdict
    for text in ("F at 9.00 mm on 2024", "D by 6.00 mm a year,", "E by 4.50 mm a year (not steadily)"):
        assert text in verdict


def test_a_series_with_a_lost_or_a_new_point_is_not_green():
    epochs = {2023: levelled([0] * 5), 2024: levelled([0] * 5), 2025: levelled([0] * 5, [*IDS[:4], "new"])}
    series = gj.compare_series(epochs, alarm=8 * gj.MM)
    assert "NOT checked in the last epoch: E, new." in series._document().verdict
    assert series._document().passed is None and series.to_dict()["unfollowed"] == ["new"]


@pytest.mark.parametrize("angle", [0.0, 0.7])
def test_a_point_that_begins_later_is_followed_in_the_datum_and_the_frame_of_the_first_epoch(angle):
    whole = simulated(moving(F=(0, 9), H=(8, -6)), seed=3)
    epochs = dict(whole)
    for year, count in zip(YEARS, (6, 7, 8, 8, 8), strict=True):
        turn = scipy.linalg.expm(np.array([[0, angle], [-angle, 0]]) * (year - 2020))
        _, places, covariance = whole[year]
        every = np.kron(np.eye(8), turn)[: 2 * count]
        epochs[year] = IDS[:count], places[:count] @ turn.T + 1000 * (year - 2020), every @ covariance @ every.T
    series = gj.compare_series(epochs, freedom="rigid", alarm=15 * gj.MM)
    assert (series.moved, series.alarms, series.stable) == (["F", "H"], ["F", "H"], [*IDS[:5], "G"])
    assert series.points.since.tolist() == ["2020.0"] * 6 + ["2020.4", "2021.1"]
    assert series.movements.query("id == 'H'").years.tolist() == pytest.approx([1.5, 2.9])
    assert any("towards an alarm: G (2020.4), H (2021.1)." in text for text in series.warnings)

    east, north = (PLACES - PLACES.mean(axis=0)).T
    motions = np.column_stack([np.tile(np.eye(2), (8, 1)), np.column_stack([north, -east]).ravel()])
    rows = np.eye(16)[14:] - motions[14:] @ np.linalg.pinv(motions[:10]) @ np.eye(16)[:10]
    values = np.concatenate([rows @ (whole[year][1] - PLACES).ravel() for year in YEARS[2:]])
    weights = np.linalg.inv(scipy.linalg.block_diag(*(rows @ covariances()[2:] @ rows.T)))
    design = np.kron(np.column_stack([np.ones(3), YEARS[2:] - 2020]), np.eye(2))
    cofactors, point = np.linalg.inv(design.T @ weights @ design), series.points.loc["H"]
    velocity = (cofactors @ design.T @ weights @ values)[2:]
    np.testing.assert_allclose([point.velocity_east, point.velocity_north], velocity, atol=1e-6)
    np.testing.assert_allclose([point.displacement_east, point.displacement_north], values[4:] - values[:2], atol=1e-6)
    sigmas = [point.sigma_velocity_east, point.sigma_velocity_north]
    np.testing.assert_allclose(sigmas, cofactors.diagonal()[2:] ** 0.5, rtol=1e-3)
    np.testing.assert_allclose([point.east, point.north], whole[YEARS[2]][1][7], atol=0.005)
    np.testing.assert_array_equal(series._pictures()[0].y[1, :3], [np.nan, np.nan, 0.0])


def test_a_late_point_is_followed_against_fixed_points_and_not_without_a_datum():
    def held(heights, ids):
        return ids, 100 + gj.MM * np.array(heights, float), gj.MM**2 * np.diag([0.0] + [0.01] * (len(ids) - 1))

    epochs = {2023: held([0, 0], ["A", "B"]), 2024: held([0, 0, 1], list("ABC")), 2026: held([0, 0, -5], list("ABC"))}
    assert gj.compare_series(epochs).points.velocity_height["C"] == pytest.approx(-3 * gj.MM)
    apart = {
        2023: levelled([0] * 4, list("ABCD")),
        2024: levelled([0] * 3, list("ABX")),
        2025: levelled([0] * 3, list("CDX")),
    }
    assert gj.compare_series(apart).to_dict()["unfollowed"] == ["X"]


def test_a_pillar_that_moves_late_is_not_said_to_have_moved_before():
    epochs = {2023 + k: levelled([0, 0, 0, 0, 5 * (k == 2)]) for k in range(3)}
    warnings = gj.compare_series(epochs, stable=IDS[:5]).warnings
    assert [text for text in warnings if "Named" in text] == ["Named as stable, but moved, and so not in the datum: E."]
