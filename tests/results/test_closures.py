"""Closures against hand computation, shifts, datum points and tolerances, on simulated data."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import chi2, f, norm

import geojax as gj
from geojax.cli.main import main
from geojax.results import closures as closures_module

PLACES = {"R": -300 + 50j, "A": 0j, "1": 120 + 160j, "2": 60 + 390j, "3": 210 + 560j, "B": 150 + 800j, "S": 500 + 900j}
HEIGHTS = dict(zip(PLACES, (100.0, 110.0, 140.0, 125.0, 170.0, 150.0, 120.0), strict=True))  # places: north + i east
SIGMA = 3 * gj.ARCSEC


def text_of(result):
    return " ".join(str(result).split())


def surveyed(route, *, blunder=0.0, factor=1.0, fixed="RABS", datum=""):
    """Two faces at each inner point of the route. Also the meaned angles, and each leg's length and rise."""
    rng, net = np.random.default_rng(1), gj.Network()
    for name in dict.fromkeys(route):
        net.add_point(
            name, PLACES[name].imag, PLACES[name].real, HEIGHTS[name], fixed=name in fixed, datum=name in datum
        )
    angles, lengths, rises = [], {}, {}
    for back, at, fore in zip(route, route[1:], route[2:], strict=False):
        zero, means = rng.uniform(0, 6), []
        for to in (back, fore):
            sight, rise = PLACES[to] - PLACES[at], HEIGHTS[to] - HEIGHTS[at] + 0.2
            level, heights = abs(sight) / factor, {"instrument_height": 1.5, "target_height": 1.7}
            reading = np.angle(sight) - zero + rng.normal(0, SIGMA, 2) + blunder * (at == "2" and to == fore)
            zenith, slope = np.arctan2(level, rise) + rng.normal(0, SIGMA), np.hypot(level, rise) + rng.normal(0, 0.002)
            for face in (1, 2):
                value = (reading[face - 1] + np.pi * (face - 1)) % (2 * np.pi)
                net.add(gj.direction, at, to, value=value, sigma=SIGMA, face=face)
            net.add(gj.zenith_angle, at, to, value=zenith, sigma=SIGMA, grid_factor=factor, **heights)
            net.add(gj.slope_distance, at, to, value=slope, sigma=0.002, grid_factor=factor, **heights)
            means.append(reading.mean())
            for leg, sign in (((at, to), 1), ((to, at), -1)):
                lengths.setdefault(leg, []).append(slope * np.sin(zenith) * factor)
                rises.setdefault(leg, []).append(sign * (slope * np.cos(zenith) - 0.2))
        angles.append(means[1] - means[0])
    return net, np.array(angles), *({leg: np.mean(own) for leg, own in each.items()} for each in (lengths, rises))


def bearing(start, end):
    return np.angle(PLACES[end] - PLACES[start])


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


@pytest.mark.parametrize(
    ("estimator", "blunder", "factor"), [(None, 0, 1), (None, 0.01, 0.9996), (gj.DataSnooping(), 0.01, 0.9996)]
)
def test_a_traverse_between_known_points_closes_as_by_hand(estimator, blunder, factor):
    net, angles, lengths, rises = surveyed("RA123BS", blunder=blunder, factor=factor)
    angular = wrapped(bearing("R", "A") + (angles + np.pi).sum() - bearing("B", "S"))
    bearings = bearing("R", "A") + np.cumsum(angles + np.pi - angular / 5)[:4]
    legs = list(itertools.pairwise("A123B"))
    sides = np.array([lengths[leg] for leg in legs])
    gap = sides @ np.exp(1j * bearings) - PLACES["B"]
    height = sum(rises[leg] for leg in legs) - (HEIGHTS["B"] - HEIGHTS["A"])

    result = gj.adjust(net, estimator)
    [closure] = result.to_dict()["closures"]
    assert (closure["points"], closure["closed"], closure["passed"]) == (list("A123B"), False, not blunder)
    found = [closure[key] for key in ("angular", "east", "north", "length")]
    assert found == pytest.approx([angular, gap.imag, gap.real, sides.sum()], abs=1e-7)
    # A slope distance's clue is in the grid, so a misclosure in height carries the grid factor.
    assert closure["height"] == pytest.approx(height * factor, abs=1e-7)
    assert closure["ratio"] == pytest.approx(sides.sum() / abs(gap), rel=1e-4)
    assert closure["limits"]["angular"] == pytest.approx(result.to_dict()["levels"]["critical"] * SIGMA * 5**0.5)
    assert ("The traverse A > 1 > 2 > 3 > B FAILS" in text_of(result)) == bool(blunder)
    assert bool(closure["removed"]) == ("removed FAILS" in text_of(result)) == (estimator is not None)
    assert ("Closures are as measured, with what was removed" in text_of(result)) == (estimator is not None)


def closures_of(net):
    return {"".join(own["points"]): own for own in gj.adjust(net).to_dict()["closures"]}


MISCLOSURES = ("angular", "east", "north", "height")


def test_datum_points_end_a_traverse_at_their_given_coordinates():
    fixed, free = (
        closures_of(surveyed("RA123BS", blunder=2e-4, **roles)[0])["A123B"]
        for roles in ({}, {"fixed": "", "datum": "RABS"})
    )
    assert [free[key] for key in MISCLOSURES] == pytest.approx([fixed[key] for key in MISCLOSURES], abs=1e-8)
    assert free["limits"] == pytest.approx(fixed["limits"], rel=1e-4) and free["passed"] is False


@pytest.mark.parametrize("route", ["RA123BS", "A123B"])
def test_observed_points_end_a_traverse_and_widen_its_limits(route):
    net, sigma = surveyed(route, fixed="")[0], 0.01
    for name in set("RABS") & set(route):
        net.add(gj.position, name, value=[PLACES[name].imag, PLACES[name].real, HEIGHTS[name]], sigma=sigma)
    found, fixed = closures_of(net)["A123B"], closures_of(surveyed(route)[0])["A123B"]
    assert [found[key] for key in MISCLOSURES] == pytest.approx([fixed[key] for key in MISCLOSURES], abs=1e-8)
    added = {
        name: (limit**2 - fixed["limits"][name] ** 2) / (norm.isf(0.0005) * sigma) ** 2
        for name, limit in found["limits"].items()
        if limit
    }
    expected = {"linear": 2, "height": 2}  # with no orientation it can only miss along the line between its ends
    if "R" in route:
        # The known bearings swing each leg by their mean, as the angles are balanced.
        legs, shares = np.diff([PLACES[name] for name in "A123B"]), np.arange(1, 5) / 5
        sights = PLACES["A"] - PLACES["R"], PLACES["S"] - PLACES["B"]
        arms = 1j * legs @ (1 - shares), 1j * legs @ shares
        changes = [
            sign * (step / sight).imag * arm + step * own
            for sight, arm, ends in zip(sights, arms, ((0, 1), (-1, 0)), strict=True)
            for sign, own in zip((-1, 1), ends, strict=True)
            for step in (1, 1j)
        ]
        expected |= {"angular": (2 / np.abs(sights) ** 2).sum(), "linear": (np.abs(changes) ** 2).sum()}
    assert added == pytest.approx(expected, rel=1e-3)


@pytest.mark.long
def test_geocentric_positions_end_a_traverse_in_a_grid(tmp_path):
    control, traverse = (Path(__file__).parents[2] / "examples" / f"utm-{name}.csv" for name in ("control", "traverse"))
    fixed = gj.adjust(gj.read(control, traverse, crs="EPSG:25832"))
    (released := tmp_path / "control.csv").write_text(control.read_text().replace("yes", ""))
    net = gj.read(released, traverse, crs="EPSG:25832")
    places = fixed.points.loc[["A", "B"], ["ecef_x", "ecef_y", "ecef_z"]].to_numpy()
    net.add(gj.geocentric_position, ["A", "B"], value=places, sigma=0.01)
    [found], [expected] = closures_of(net).values(), fixed.to_dict()["closures"]
    assert [found[key] for key in MISCLOSURES] == pytest.approx([expected[key] for key in MISCLOSURES], abs=1e-6)


def test_control_on_the_way_costs_no_route_its_own_closure():
    free, tied = (closures_of(surveyed("3A123A", fixed=fixed)[0]) for fixed in ("", "A2"))
    assert sorted(map(len, tied)) == [3, 3, 4]
    assert tied["A123"]["angular"] == pytest.approx(wrapped((surveyed("3A123A")[1] + np.pi).sum()), abs=1e-9)
    assert tied["A123"]["ratio"] == pytest.approx(free["A123"]["ratio"], rel=1e-4)
    net = surveyed("RA123BS")[0]
    before = closures_of(net)["A123B"]
    net.add(gj.position, "2", value=[390.3, 60.0, 125.0], sigma=1.0)
    after = closures_of(net)
    assert list(after) == ["A12", "23B", "A123B"] and after["A123B"]["limits"] == pytest.approx(before["limits"])


@pytest.mark.parametrize("route", ["A123B", "RA123B", "A123BS"])
def test_a_traverse_without_an_orientation_at_an_end_has_no_angular_misclosure(route):
    net, angles, lengths, _ = surveyed(route)
    inner = angles[route[0] == "R" :][:3]
    end = np.array([lengths[leg] for leg in itertools.pairwise("A123B")]) @ np.exp(
        1j * np.cumsum([0, *(inner + np.pi)])
    )
    first = np.angle(PLACES["B"] / end)
    if route != "A123B":
        first = bearing("A", "R") + angles[0] if route[0] == "R" else bearing("B", "S") - (angles + np.pi).sum()
    gap = end * np.exp(1j * first) - PLACES["B"]
    [closure] = gj.adjust(net).to_dict()["closures"]
    assert closure["angular"] is None
    assert [closure["east"], closure["north"]] == pytest.approx([gap.imag, gap.real], abs=1e-7)


def test_a_free_loop_closes_by_the_sum_of_its_angles(tmp_path, monkeypatch):
    net, angles, lengths, _ = surveyed("3A123A", fixed="")
    angular = wrapped((angles + np.pi).sum())
    sides = np.array([lengths[leg] for leg in itertools.pairwise("A123A")])
    gap = sides @ np.exp(1j * np.cumsum(angles + np.pi - angular / 4))
    result = gj.adjust(net)
    [closure] = result.to_dict()["closures"]
    assert (closure["points"], closure["closed"]) == (list("A123"), True)
    assert [closure["angular"], np.hypot(closure["east"], closure["north"])] == pytest.approx(
        [angular, abs(gap)], abs=1e-7
    )
    result.save(tmp_path / "loop.json")
    assert str(gj.load_result(tmp_path / "loop.json")) == str(result)
    monkeypatch.setattr(closures_module, "MOST_LOOPS", -0.5)
    assert "These were not checked" in text_of(gj.adjust(net))


LEVELLED = [("A", "B", 1.004, 1.0), ("B", "A", -1.006, 1.0), ("B", "C", 2.0, 2.0), ("C", "A", -2.990, 1.0)]
LEVELLING = {
    "net.csv": "id,height,fixed\nA,10,yes\n\ntype,from,to,value,sigma,length [km]\n"
    + "".join("height_difference,{},{},{},10 mm,{}\n".format(*own) for own in LEVELLED),
    "net.gkf": '<gama-local><network><points-observations><point id="A" z="10" fix="z"/><point id="B" adj="z"/>'
    '<point id="C" adj="z"/><height-differences>'
    + "".join('<dh from="{}" to="{}" val="{}" dist="{}"/>'.format(*own) for own in LEVELLED)
    + "</height-differences></points-observations></network></gama-local>",
    "net.dat": ".UNITS METERS\nE A 10 !\n"
    + "".join(f"L {a}-{b} {rise} {1000 * km} 0.01\n" for a, b, rise, km in LEVELLED),
}


@pytest.mark.parametrize("name", LEVELLING)
def test_a_levelling_loop_is_held_against_the_root_of_its_length(tmp_path, name):
    (path := tmp_path / name).write_text(LEVELLING[name])
    assert main(["convert", str(path), "-o", str(tmp_path / "again.csv")]) == 0
    for file in (path, tmp_path / "again.csv"):
        [loop] = gj.adjust(gj.read(file)).to_dict()["closures"]
        assert (loop["points"], loop["passed"]) == (list("ABC"), True)
        assert [loop["length"], loop["height"], loop["limits"]["height"]] == pytest.approx([4000, 0.015, 0.024])
    flags = (["--check"], ["--levelling-tolerance", "4mm"], ["--levelling-tolerance", "4mm", "--check"])
    assert [main(["fit", str(path), *own]) for own in flags] == [0, 0, 4]


def test_a_levelling_line_ends_on_an_observed_height_and_the_loop_stays(tmp_path):
    (path := tmp_path / "net.csv").write_text(LEVELLING["net.csv"])
    net = gj.read(path)
    net.add(gj.height, "C", value=13.02, sigma=0.005)
    found = closures_of(net)
    assert {name: own["height"] for name, own in found.items()} == pytest.approx({"ABC": 0.015, "AC": -0.03})
    assert found["AC"]["limits"]["height"] == pytest.approx(np.hypot(0.012, norm.isf(0.0005) * 0.005))


def braced(errors, **role):
    """All distances between the seven points, of which the first five are given with these errors."""
    rng, net = np.random.default_rng(2), gj.Network()
    places = dict(zip(PLACES, 400 * np.exp(1j * np.arange(7) * 2.7), strict=True))
    for (name, place), error in zip(places.items(), [*errors, 0.3, 0.4j], strict=True):
        net.add_point(name, (place + error).imag, (place + error).real, **(role if name not in "BS" else {}))
    for start, end in itertools.combinations(places, 2):
        net.add(gj.distance, start, end, value=abs(places[start] - places[end]) + rng.normal(0, 0.001), sigma=0.001)
    return net


@pytest.mark.parametrize("role", ["datum", "fixed"])
@pytest.mark.parametrize("options", [{}, {"two_step": True}, {"estimator": gj.Huber()}])
def test_a_bad_control_point_is_named(role, options):
    assert "Control point 1 FAILS" in text_of(gj.adjust(braced([0, 0, 0.04j + 0.03, 0, 0], **{role: True}), **options))


def test_a_datum_point_on_an_unchecked_observation_is_only_suspected():
    net = gj.Network()
    net.add_point(list("ABCD"), [0.0, 90.0, 0.0, 1.0], [0.0, 0.0, 80.0, 0.0], [0.0, 0.0, 0.0, 70.0], datum=True)
    net.add(gj.vector, "A", list("BCD"), value=np.diag([90.0, 80.0, 70.0]), sigma=gj.MM)
    assert "The error may be in an observation, or in the CONTROL at D." in text_of(gj.adjust(net))


def test_shifts_are_adjusted_less_given_and_starting_values_raise_no_alarm():
    content = gj.adjust(braced([0] * 5, fixed=True)).to_dict()
    shifts = {point["id"]: point["shift"] for point in content["points"]}
    assert shifts["A"] is None
    assert shifts["B"] == {"east": pytest.approx(0, abs=0.003), "north": pytest.approx(-0.3, abs=0.003), "height": None}
    assert "FAILS" not in text_of(gj.adjust(braced([0, 0, 5, 0, 0])))
    for errors in np.random.default_rng(3).normal(0, 0.1, (5, 5, 2)) @ [1, 1j]:
        assert gj.adjust(braced(errors, datum=True)).to_dict()["datum_test"] == {
            "count": 5,
            "agree": False,
            "blamed": [],
        }


@pytest.mark.parametrize("role", ["datum", "fixed"])
def test_relative_precisions_are_those_of_the_dense_covariance(role):
    net = braced([0] * 5, **{role: True})
    result = gj.design(
        net, relative=[("B", "A")], relative_tolerance=(0.0012, gj.PPM), point_tolerance=0.1, height_tolerance=0.1
    )
    tolerances = result.to_dict()["tolerances"]
    assert tolerances["relative"]["count"] == (21 if role == "datum" else 11)
    difference = np.hstack([-np.eye(2), np.eye(2)])
    for entry in tolerances["relative"]["entries"]:
        variance = np.linalg.eigvalsh(difference @ result.covariance(*entry["points"]) @ difference.T)[-1]
        length = np.hypot(*np.diff(result.points.loc[entry["points"], ["east", "north"]], axis=0)[0])
        assert entry["size"] == pytest.approx(np.sqrt(chi2.ppf(0.95, 2) * variance))
        assert entry["passed"] == (entry["size"] <= 0.0012 + 1e-6 * length)
    assert tolerances["point"]["entries"][0]["size"] == pytest.approx(result.points.confidence_ellipse_major.max())
    assert "The point tolerance of 100.0 mm is met. The height tolerance of 100.0 mm could NOT" in text_of(result)


@pytest.mark.parametrize("command", ["fit", "design"])
def test_check_makes_a_failed_tolerance_the_exit_code(tmp_path, command):
    gj.write(braced([0] * 5, datum=True), path := str(tmp_path / "net.csv"))
    flags = (["20mm+50ppm", "--check"], ["0.1mm+1ppm"], ["0.1mm+1ppm", "--check"])
    assert [main([command, path, "--relative-tolerance", *own]) for own in flags] == [0, 0, 4]


def triangle(misclosure, sigma=0.002):
    """A levelling loop with one degree of freedom, in which B and C have the variance 2/3 sigma²."""
    net = gj.Network()
    net.add_point("A", height=10.0, fixed=True)
    net.add(gj.height_difference, list("ABC"), list("BCA"), value=[1.0, 1.0, misclosure - 2], sigma=sigma)
    return net


@pytest.mark.parametrize(
    ("sigma0", "scale", "factor", "words"),
    [
        (0.0, "aposteriori", norm.isf(0.025), "a priori, from the given sigmas, since"),
        (0.12, None, norm.isf(0.025), "a priori, from the given sigmas, since"),
        (0.5, None, 0.5 * f.ppf(0.95, 1, 1) ** 0.5, "a posteriori, with sigma0 and the F factor for 1 degree"),
        (1.5, "apriori", norm.isf(0.025), "a priori, from the given sigmas."),
    ],
)
def test_a_lucky_fit_passes_no_tolerance(sigma0, scale, factor, words):
    result = gj.adjust(triangle(sigma0 * 0.002 * 3**0.5), height_tolerance=0.003, precision_scale=scale)
    tally = result.to_dict()["tolerances"]["height"]
    assert [entry["size"] for entry in tally["entries"]] == pytest.approx([factor * 0.002 * (2 / 3) ** 0.5] * 2)
    assert tally["passed"] is False and words in text_of(result)


def test_check_passes_no_job_that_fails_a_test_or_has_none(tmp_path, capsys):
    def code(net, *flags):
        gj.write(net, path := str(tmp_path / "net.csv"))
        return main(["fit", path, "--height-tolerance", "1m", "--check", *flags])

    assert code(triangle(0.003)) == 0
    assert code(triangle(0.009)) == 4 and "No observation is suspect. The height" in capsys.readouterr().out
    assert code(triangle(0.009), "--confidence", "0.999") == 0
    assert code(triangle(0.009), "--confidence", "0.999", "--significance", "0.05") == 4
    spur = gj.Network()
    spur.add_point("A", height=10.0, fixed=True)
    spur.add(gj.height_difference, "A", "B", value=1.0, sigma=0.002)
    assert code(spur) == 4
    for error, expected in ((0, 0), (0.05, 4)):  # only the test of the datum points sees this
        gj.write(braced([0, 0, error, 0, 0], datum=True), path := str(tmp_path / "free.csv"))
        assert main(["fit", path, "--check"]) == expected


@pytest.mark.parametrize(
    "wrong", [{"point_tolerance": 0}, {"relative_tolerance": 0.02}, {"relative_tolerance": (0.02, 50)}]
)
def test_a_wrong_tolerance_is_refused(wrong):
    with pytest.raises(gj.InputError, match="tolerance is a"):
        gj.adjust(braced([0] * 5), **wrong)


def _loop_with_a_tie(tmp_path, corner, tie):
    """A simulated square loop from the fixed A, with one tie to the fixed B. Two targets have these ids."""
    places = {"A": 0j, "T1": 100j, "T2": 100 + 100j, "T3": 100 + 0j, "B": 200 + 150j}  # north + i east
    loop, random = list(itertools.pairwise(["A", "T1", "T2", "T3", "A"])), np.random.default_rng(0)
    lines = ["type,from,to,value,sigma"]
    for start, end in [*loop, *(leg[::-1] for leg in loop), ("T2", "B"), ("A", "B")]:
        sight, name = places[end] - places[start], {("A", "T3"): corner, ("T2", "B"): tie}.get((start, end), end)
        lines.append(f"direction,{start},{name},{random.normal(np.angle(sight) / gj.GON, 0.001) % 400} gon,10 cc")
        lines += [f"distance,{start},{name},{random.normal(abs(sight), 0.002)},2 mm"] * ((start, end) != ("A", "B"))
    (tmp_path / "control.csv").write_text("id,east,north\nA,0,0\nB,150,200\n")
    (tmp_path / "loop.csv").write_text("\n".join(lines) + "\n")
    return ["fit", str(tmp_path / "loop.csv"), "--control", str(tmp_path / "control.csv"), "--check"]


def test_a_mistyped_id_does_not_pass_the_check(tmp_path, capsys):
    assert main(_loop_with_a_tie(tmp_path, "T3", "B")) == 0 and "CONTROL" not in capsys.readouterr().out
    assert main(_loop_with_a_tie(tmp_path, "T33", "B")) == 4 and "typing slip" in capsys.readouterr().err


def test_the_verdict_says_when_nothing_tests_the_control(tmp_path, capsys):
    main(_loop_with_a_tie(tmp_path, "T3", "shot"))
    assert "CONTROL cannot be tested" in " ".join(capsys.readouterr().out.split())
