"""Optimised plans against exhaustive search, closed forms and plain pre-analyses."""

import itertools
import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import geojax as gj
from geojax.cli.main import main
from geojax.network.snapshot import network_of, snapshot_of

EXAMPLES = Path(__file__).parents[2] / "examples"
LINES = [("A", "B", 1.0), ("B", "C", 2.0), ("C", "A", 3.0), ("C", "D", 1.5), ("D", "B", 2.5), ("A", "D", 4.0)]


def levelling():
    net = gj.Network()
    net.add_point(list("ABCD"), height=0.0, fixed=[True, False, False, False])
    for start, end, length in LINES:
        net.add(gj.height_difference, start, end, sigma=gj.MM * length**0.5)
    return net


@pytest.mark.long
def test_the_tunnel_plan_meets_its_wishes_for_far_less_than_any_uniform_plan(tmp_path):
    tunnel = runpy.run_path(str(EXAMPLES / "tunnel.py"))
    schedule, candidates = tunnel["optimised_plan"](), snapshot_of(tunnel["candidates"]())
    types, rows = schedule.observations["type"], candidates.rows
    minutes = types.map(tunnel["MINUTES"]).to_numpy()

    def with_repeats(repeats):
        gain = np.sqrt(np.maximum(repeats, 1))
        columns = {"sigma": rows.sigma / gain, "proportional": rows.proportional / gain, "use": repeats > 0}
        return network_of(candidates.with_rows(**columns))

    def meets(net):
        result = gj.design(net, external=False, nmax=False)
        miss = gj.derive(result, tunnel["miss"], "W6", "E6")
        is_checked = result.observations["redundancy"].min() >= tunnel["MIN_REDUNDANCY"]
        return is_checked and miss.sigma <= tunnel["MAX_SIGMA"] and miss.undetected <= tunnel["MAX_UNDETECTED"]

    repeats = schedule.observations["repeats"].to_numpy()
    gj.write(schedule.network, tmp_path / "plan.csv")
    assert schedule.met and meets(with_repeats(repeats)) and meets(gj.read(tmp_path / "plan.csv"))
    assert schedule.cost == repeats @ minutes and repeats[types == "gyro_azimuth"].any()
    uniform = next(count for count in range(1, 13) if meets(with_repeats(np.full(len(types), count))))
    assert schedule.uniform_cost == uniform * minutes.sum()
    assert schedule.cost <= 0.75 * schedule.uniform_cost
    # Nor does any plan come within 25 % that is uniform within each type only, and may leave the gyro at home.
    for counts in itertools.product(range(1, 13), range(1, 13), range(13)):
        by_type = types.map(dict(zip(tunnel["MINUTES"], counts, strict=True))).to_numpy()
        assert 0.75 * (by_type @ minutes) >= schedule.cost or not meets(with_repeats(by_type))


def test_the_plan_is_the_best_of_all_in_a_small_network():
    lengths = np.array([length for *_, length in LINES])
    design = np.array([[(end == name) - (start == name) for name in "BCD"] for start, end, _ in LINES], float)
    plans = np.array(list(itertools.product(range(5), repeat=6)))
    weights = plans / lengths
    cofactors = np.linalg.inv(np.einsum("pr,ri,rj->pij", weights, design, design) + 1e-12 * np.eye(3))
    redundancy = 1 - weights * np.einsum("ri,pij,rj->pr", design, cofactors, design)
    relative = cofactors[:, 1, 1] + cofactors[:, 2, 2] - 2 * cofactors[:, 1, 2]
    good = (np.einsum("pii->pi", cofactors) <= 0.8**2).all(axis=1) & (relative <= 0.7**2) & (redundancy >= 0.1).all(1)

    limits = {None: 0.8 * gj.MM, ("C", "D"): 0.7 * gj.MM}
    schedule = gj.optimize(levelling(), cost=lengths, max_sigma=limits, min_redundancy=0.1, max_repeats=4)
    assert schedule.met and schedule.cost == (plans @ lengths)[good].min()
    reached = schedule.wishes.set_index("subject")["reached"]
    assert reached["D, height"] == pytest.approx(schedule.result.points["sigma_height"]["D"])
    assert reached["C to D, height"] == pytest.approx(schedule.to_dict()["result"]["relative"][0]["sigma_height"])


def test_a_budget_is_spent_well_and_a_station_moves_to_where_the_sights_cross_squarely():
    net = gj.Network()
    net.add_point(["L", "R", "P"], [-100.0, 100.0, 0.0], [0.0, 0.0, 160.0], fixed=[True, True, False])
    net.add(gj.distance, ["L", "R"], "P", sigma=[gj.MM, 3 * gj.MM])
    schedule = gj.optimize(net, budget=8, movable={"P": 80.0})
    # The variances add up to (1/m + 9/n)/sin² of the angle at P, which is least on the circle over L and R.
    assert schedule.observations["repeats"].tolist() == [2, 6]
    assert np.hypot(*schedule.result.points.loc["P", ["east", "north"]]) == pytest.approx(100, abs=0.5)
    assert schedule.objective == pytest.approx(gj.MM**2, rel=1e-4) and schedule.stations["moved"]["P"] <= 80
    assert "Movable stations" in str(schedule) and "<svg" in schedule._repr_html_()


def test_correlated_observations_are_repeated_together_in_a_free_network():
    net = gj.Network()
    net.add_point(list("ABCD"), [0.0, 500.0, 450.0, -30.0], [0.0, 20.0, 600.0, 480.0])
    for start, end in itertools.combinations("ABCD", 2):
        net.add(gj.plane_vector, start, end, covariance=np.array([[9.0, 4.0], [4.0, 16.0]]) * gj.MM**2)
    schedule = gj.optimize(net, max_shift=4 * gj.MM, min_repeats=[2] * 2 + [0] * 10)
    repeats = schedule.observations["repeats"].to_numpy().reshape(6, 2)
    assert schedule.met and (repeats[:, 0] == repeats[:, 1]).all() and repeats[0, 0] >= 2
    assert schedule.cost == repeats[:, 0].sum() <= schedule.uniform_cost
    np.testing.assert_allclose(schedule.wishes["reached"], gj.design(schedule.network).points["rectangle_major"])
    np.testing.assert_allclose(schedule.observations["sigma"][::2], 3 * gj.MM / np.sqrt(np.maximum(repeats[:, 0], 1)))


def test_the_command_saves_the_plan(tmp_path, capfd):
    gj.write(levelling(), tmp_path / "candidates.csv")
    (tmp_path / "wishes.py").write_text("def rise(plan):\n    return plan.covariance_of('D')[0, 0] ** 0.5\n")
    words = ["design", "--optimize", str(tmp_path / "candidates.csv"), "--models", str(tmp_path / "wishes.py")]
    words += ["--wish", "rise=1mm", "--max-sigma", "B,C=0.1cm", "--cost", "height_difference=3", "--json", "-"]
    assert main([*words, "--save", str(tmp_path / "plan.csv"), "--csv", str(tmp_path / "points.csv")]) == 0
    content, result = json.loads(capfd.readouterr().out), gj.design(gj.read(tmp_path / "plan.csv"))
    assert content["met"] and content["cost"] == 3 * sum(row["repeats"] for row in content["observations"])
    assert content["wishes"][-1]["reached"] == pytest.approx(result.points["sigma_height"]["D"])
    assert result.points["sigma_height"]["D"] <= gj.MM and (tmp_path / "points.csv").exists()


def test_wishes_that_cannot_be_met_are_said_so_and_nothing_is_saved(tmp_path, capsys):
    net = levelling()
    net.add_point("E", height=0.0)
    net.add(gj.height_difference, "D", "E", sigma=gj.MM)
    gj.write(net, tmp_path / "candidates.csv")
    words = ["design", str(tmp_path / "candidates.csv"), "--max-shift", "E=5mm", "--max-sigma", "B=0.01mm"]
    assert main([*words, "--save", str(tmp_path / "plan.csv")]) == 3
    printed = capsys.readouterr()
    assert "NO plan was found" in printed.out and not (tmp_path / "plan.csv").exists()
    assert "E, height has no bound against 5 mm" in printed.err and "NOT MET, sigma: B, height" in printed.err


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "nothing to optimise for"),
        ({"max_sigma": -1.0}, "must be a positive number"),
        ({"max_sigma": {"Z": 1.0}}, "no point 'Z'"),
        ({"max_shift": {"A": 1.0}}, "nothing is estimated of A"),
        ({"min_redundancy": 1.0}, "between 0 and 1"),
        ({"min_power": 0.8}, "maps a size of error"),
        ({"min_power": {6: 80}}, "between 0 and 1"),
        ({"budget": 5, "cost": {"distance": 1}}, "no group or type 'distance'"),
        ({"budget": 5, "cost": [1, 2]}, "one for each row"),
        ({"budget": 5, "max_repeats": 2.5}, "A to B: its max_repeats is 2.5"),
        ({"budget": 5, "min_repeats": 13}, "exceeds its max_repeats"),
        ({"budget": 5, "movable": {"B": 3.0}}, "no fixed or adjusted east"),
        ({"wishes": {"odd": 1.0}}, "pairs of a function"),
        ({"objective": lambda plan: plan.covariance}, "must return one number"),
        ({"objective": lambda plan: float(plan.covariance[0, 0])}, "cannot be traced"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(gj.InputError, match=message):
        gj.optimize(levelling(), **keywords)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--max-sigma", "5 gon"], "a length is in --length-unit"),
        (["--movable", "5m"], "takes ID=LENGTH"),
        (["--min-power", "0.8"], "takes SIZE=P"),
        (["--min-power", "large=0.8"], "takes SIZE=P"),
        (["--cost", "2", "--cost", "3"], "given twice"),
        (["--objective", "best"], "no function 'best'"),
        (["--budget", "5", "--estimator", "biber"], "plans for least squares"),
    ],
)
def test_wrong_flags_are_named(flags, message, tmp_path, capsys):
    gj.write(levelling(), tmp_path / "candidates.csv")
    assert main(["design", str(tmp_path / "candidates.csv"), *flags]) == 2
    assert message in capsys.readouterr().err


def test_a_saved_plan_keeps_the_levels_that_it_was_made_for(tmp_path):
    schedule = gj.optimize(levelling(), max_sigma=gj.MM, significance=0.05, power=0.5)
    gj.write(schedule.network, tmp_path / "plan.csv")
    levels = gj.design(gj.read(tmp_path / "plan.csv")).to_dict()["levels"]
    assert (levels["significance"], levels["power"]) == pytest.approx((0.05, 0.5))


def test_placed_points_do_not_join_the_datum():
    net, ends = gj.Network(), np.array(list(itertools.combinations(range(5), 2)))
    net.add_point([0, 1], height=[0.0, 1.0])
    net.add(gj.height_difference, *ends.T, value=np.diff(ends)[:, 0], sigma=gj.MM)
    schedule = gj.optimize(net, max_sigma=gj.MM, min_repeats=1, max_repeats=1)
    assert schedule.wishes["reached"].max() == pytest.approx(0.3**0.5 * gj.MM)


def test_the_parameters_of_a_type_with_no_points_stay_determined():
    @gj.observation(gj.LENGTH)
    def reading(site: gj.Parameter):
        return site

    net = gj.Network()
    net.add(reading, site=["a", "a", "b"], sigma=gj.MM)
    schedule = gj.optimize(net, wishes={"a": (lambda plan: plan.derive(reading, site="a").sigma, 1.1 * gj.MM)})
    assert schedule.met and schedule.cost == 2 and schedule.observations["repeats"][2] == 1


@pytest.mark.parametrize("exponent", [1, 1.1])
def test_a_gama_files_default_sigma_follows_a_moved_station_or_is_named(exponent, tmp_path):
    pillars = np.array([[0.0, 0.0], [0.0, 400.0], [10.0, 200.0]])
    points = "".join(f'<point id="{k}" x="{x}" y="{y}" fix="xy"/>' for k, (y, x) in enumerate(pillars))
    sights = "".join(f'<distance to="{k}" val="{np.hypot(*at - [20, 100])}"/>' for k, at in enumerate(pillars))
    (tmp_path / "net.gkf").write_text(
        f'<gama-local><network><points-observations distance-stdev="1 10 {exponent}">{points}'
        f'<point id="S" x="100" y="20" adj="xy"/><obs from="S">{sights}</obs>'
        "</points-observations></network></gama-local>"
    )
    schedule = gj.optimize(gj.read(tmp_path / "net.gkf"), max_sigma=2 * gj.MM, movable={"S": 300}, max_repeats=3)
    assert any("plain numbers" in text for text in schedule.warnings) == (exponent != 1)
    if exponent == 1:
        lengths = np.hypot(*(pillars - schedule.stations.loc["S", ["east", "north"]].to_numpy(float)).T)
        repeats = np.maximum(schedule.observations["repeats"], 1)
        np.testing.assert_allclose(schedule.observations["sigma"], (gj.MM + 10 * gj.PPM * lengths) / repeats**0.5)


@pytest.mark.long
def test_a_wish_for_power_is_confirmed_by_plain_sampling(tmp_path, capfd):
    gj.write(levelling(), tmp_path / "candidates.csv")
    words = ["design", str(tmp_path / "candidates.csv"), "--min-power", "6=0.78", "--max-sigma", "1.5mm"]
    assert main([*words, "--save", str(tmp_path / "plan.csv"), "--json", "-"]) == 0
    content = json.loads(capfd.readouterr().out)
    reached = [wish["reached"] for wish in content["wishes"] if wish["kind"] == "power"]
    measured = [row["repeats"] > 0 for row in content["observations"]]
    plan, uniform = (
        1 - gj.simulate(net, gj.DataSnooping(), sizes=[6], trials=20_000).missed[:, 0]
        for net in (gj.read(tmp_path / "plan.csv"), levelling())
    )
    np.testing.assert_allclose(reached, plan[measured], atol=0.015)
    assert min(reached) >= 0.78 > uniform.min() + 0.1


def test_a_constraint_holds_in_the_plan_and_is_not_measured(tmp_path):
    net = levelling()
    net.constrain(gj.height_difference, "B", "D", value=0.25)
    schedule = gj.optimize(net, max_sigma=0.6 * gj.MM, min_redundancy=0.2, max_repeats=[4] * 6 + [0])

    # With B and D as one unknown, every plan can be tried.
    design = np.array([[1, 0], [-1, 1], [0, -1], [1, -1], [0, 0], [1, 0]], float)
    plans = np.array(list(itertools.product(range(5), repeat=6)))
    weights = plans / [length for *_, length in LINES]
    normal = np.einsum("pi,ia,ib->pab", weights, design, design) + 1e-9 * np.eye(2)
    cofactors = np.linalg.inv(normal)
    redundancy = 1 - weights * np.einsum("ia,pab,ib->pi", design, cofactors, design)
    meets = (np.einsum("paa->pa", cofactors) <= 0.36).all(axis=1) & (redundancy >= 0.2).all(axis=1)
    repeats = schedule.observations["repeats"].to_numpy()
    assert schedule.met and repeats[6] == 0 and meets[(plans == repeats[:6]).all(axis=1)].all()
    assert schedule.cost == plans[meets].sum(axis=1).min()

    gj.write(schedule.network, tmp_path / "plan.csv")
    saved = snapshot_of(gj.read(tmp_path / "plan.csv")).rows
    assert saved.exact[6] and saved.use[6] and saved.value[6] == 0.25
