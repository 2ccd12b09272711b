import re
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import geojax as gj
from geojax.network.snapshot import network_of, snapshot_of

PROCEDURES = {
    "least squares": {},
    "biber": {"estimator": gj.Biber()},
    "snooping": {"estimator": gj.DataSnooping()},
    "two steps": {"two_step": True},
}
each_procedure = pytest.mark.parametrize("procedure", PROCEDURES.values(), ids=PROCEDURES)


@gj.observation(gj.LENGTH)
def taped(one: gj.Plane, other: gj.Plane):
    return jnp.linalg.norm(other - one)


def read(name):
    return gj.read(Path(__file__).parent / "mirrors" / f"{name}.csv")


def position(result, point):
    return result.points.loc[point, ["east", "north"]].to_numpy(float)


def mirrored(result):
    """The points that are left out as mirror solutions, each with the numbers of its two positions."""
    return {
        entry["id"]: sorted(
            [float(number) for number in re.findall(r"-?[\d.]+", place)]
            for place in re.findall(r"\((.*?)\)", entry["reason"])
        )
        for entry in result.to_dict()["undetermined"]
        if "two mirror solutions" in entry["reason"]
    }


def is_blameless(result):
    return not result.to_dict()["removed"] and not result.observations["flagged"].any()


def measured(truth, fixed, pairs, kind=gj.distance, starts=None, sigma=0.002):
    """Simulated distances between points whose ids are single letters, as in "AB AC"."""
    net, rng = gj.Network(), np.random.default_rng(1)
    for name, at in truth.items():
        net.add_point(name, *(at if name in fixed else (starts or {}).get(name, ())), fixed=name in fixed)
    for one, other in pairs.split():
        length = np.linalg.norm(np.subtract(truth[one], truth[other]))
        net.add(kind, one, other, value=rng.normal(length, sigma / 2), sigma=sigma)
    return net


def disguised(net, seed):
    """The distances in another order and rounded, between points in another order, shifted and turned."""
    rng, snapshot, other = np.random.default_rng(seed), snapshot_of(net), gj.Network()
    plane = (snapshot.points.coordinates[:, :2] @ [1, 1j]) * np.exp(1j * seed) + 1000 * seed
    ids, (batch,) = np.array(snapshot.points.ids), snapshot.batches
    for point in rng.permutation(len(ids)):
        at = (round(plane[point].real, 4), round(plane[point].imag, 4)) if snapshot.points.fixed[point, 0] else ()
        other.add_point(ids[point], *at, fixed=bool(at))
    order = rng.permutation(snapshot.row_count)
    other.add(gj.distance, *ids[batch.points[order].T], value=snapshot.rows.value[order].round(4), sigma=0.003)
    return other


@each_procedure
def test_a_false_minimum_of_computed_starts_is_left(procedure):
    result = gj.adjust(read("own-start-false-minimum"), **procedure)
    assert position(result, "P8") == pytest.approx([-8.012, -2.603], abs=1e-3)
    # A robust fit allows for the tail of the noise that it would cut off.
    assert result.sigma0 == pytest.approx(0.971 if procedure == PROCEDURES["biber"] else 0.969, abs=1e-3)
    assert is_blameless(result) and not result.warnings


@each_procedure
def test_a_start_on_the_wrong_side_is_overruled_before_a_row_is_blamed(procedure):
    result = gj.adjust(read("mirror-start-good-row-removed"), **procedure)
    assert position(result, "P") == pytest.approx([50, 8], abs=2e-3)
    assert result.sigma0 == pytest.approx(0.72, abs=0.01) and is_blameless(result)
    assert any("given starting values" in warning and "P (16.0 m)" in warning for warning in result.warnings)


@pytest.mark.parametrize("procedure", ["snooping", "two steps"])
def test_a_true_gross_error_does_not_hide_the_wrong_side(procedure):
    net = read("mirror-start-good-row-removed")
    net.add(gj.distance, "B", "P", value=21.5399 + 0.3, sigma=0.001)
    result = gj.adjust(net, **PROCEDURES[procedure])
    assert position(result, "P") == pytest.approx([50, 8], abs=3e-3)
    assert [step["row"] for step in result.to_dict()["removed"]] == [5]


@each_procedure
def test_a_point_on_two_distances_is_left_out_with_both_positions(procedure):
    both = mirrored(gj.adjust(read("two-distances-silent-mirror"), **procedure))
    assert list(both) == ["P8"]
    assert both["P8"] == pytest.approx(np.array([[235.077, 329.261], [403.173, -33.543]]), abs=0.02)


@each_procedure
def test_a_part_on_two_hinges_is_left_out_with_both_positions(procedure):
    both = mirrored(gj.adjust(read("hinged-part-silent-mirror"), **procedure))
    assert set(both) >= {"P1", "P2", "P4", "P8", "P9", "P10"}
    assert both["P10"][0] == pytest.approx([32500000.810, 5400000.288], abs=0.02)


@each_procedure
def test_a_height_from_one_slope_distance_is_not_guessed(procedure):
    with pytest.raises(gj.NoSolutionError, match=r"point P6 is undetermined and left out: two mirror solutions"):
        gj.adjust(read("height-silent-mirror"), **procedure)


@pytest.mark.parametrize("seed", range(1, 6))
def test_the_verdict_hangs_on_no_order_frame_or_rounding(seed):
    assert set(mirrored(gj.adjust(disguised(read("two-distances-silent-mirror"), seed)))) == {"P8"}
    hinged = gj.adjust(disguised(read("hinged-part-silent-mirror"), seed))
    assert set(mirrored(hinged)) >= {"P1", "P2", "P4", "P8", "P9", "P10"}
    clear = gj.adjust(disguised(read("own-start-false-minimum"), seed))
    assert len(clear.points) == 11 and clear.sigma0 == pytest.approx(0.969, abs=0.02)


@pytest.mark.parametrize("start", [(400, -30), (240, 320)])
def test_rough_coordinates_choose_the_side_with_no_warning(start):
    net = read("two-distances-silent-mirror")
    net.add_point("P8", *start)
    result = gj.adjust(net)
    assert position(result, "P8") == pytest.approx(start, abs=10) and not result.warnings


def test_rough_coordinates_of_one_point_unfold_its_whole_part():
    net = read("hinged-part-silent-mirror")
    net.add_point("P10", 32500001, 5400000)
    result = gj.adjust(net)
    assert position(result, "P10") == pytest.approx([32500000.810, 5400000.288], abs=0.002)
    assert len(result.points) == 13 and result.sigma0 == pytest.approx(0.897, abs=1e-3)


TRIANGLE = {"A": (0, 0), "B": (100, 0), "C": (50, 100), "P": (30, 40)}


def test_a_start_near_neither_side_gets_a_warning():
    result = gj.adjust(measured(TRIANGLE, "ABC", "AP BP", starts={"P": (200, 10)}))
    assert position(result, "P") == pytest.approx([30, 40], abs=0.01)
    assert any("near neither" in warning and "north -40.00" in warning for warning in result.warnings)


@each_procedure
def test_an_unused_row_that_fits_neither_side_does_not_choose(procedure):
    with pytest.raises(gj.NoSolutionError, match="Point P is undetermined and left out: two mirror solutions"):
        gj.adjust(read("unused-row-picks-mirror"), **procedure)


@pytest.mark.parametrize(("value", "north"), [(63.246, 40), (63.3, 40), (141.421, -40)])
def test_an_unused_row_that_chooses_is_named(value, north):
    net = measured(TRIANGLE, "ABC", "AP BP")
    net.add(gj.distance, "C", "P", value=value, sigma=0.001, use=False)
    result = gj.adjust(net)
    assert position(result, "P") == pytest.approx([30, north], abs=0.01)
    assert any("mirror solutions" in warning and "unused distance C to P" in warning for warning in result.warnings)


@each_procedure
def test_a_gross_error_does_not_choose_silently(procedure):
    net = measured(TRIANGLE | {"D": (60, 0), "E": (-50, 0)}, "ABCDE", "AP BP DP EP")
    net.add(gj.distance, "C", "P", value=120.0, sigma=0.002)
    assert any("mirror solutions" in warning for warning in gj.adjust(net, **procedure).warnings)


@pytest.mark.parametrize("kind", [gj.distance, taped])
@pytest.mark.parametrize(("aside", "is_decided"), [(0.002, False), (0.03, True)])
def test_stations_nearly_in_line_decide_by_the_misfit(kind, aside, is_decided):
    result = gj.adjust(measured(TRIANGLE | {"D": (60, aside), "Q": (70, 60)}, "ABCD", "AP BP DP AQ BQ CQ", kind))
    assert list(mirrored(result)) == ([] if is_decided else ["P"])
    assert not is_decided or position(result, "P") == pytest.approx([30, 40], abs=0.01)


def test_a_ray_crosses_a_circle_twice():
    net = measured(TRIANGLE | {"P": (80, 20), "Q": (70, 60)}, "ABC", "BP AQ BQ CQ")
    net.add(gj.azimuth, "A", "P", value=np.arctan2(80, 20), sigma=1e-5)
    assert mirrored(gj.adjust(net))["P"] == pytest.approx(np.array([[80, 20], [108.235, 27.059]]), abs=0.02)


def test_coplanar_stations_leave_two_points_in_space():
    truth = {"A": (0, 0, 0), "B": (100, 0, 10), "C": (0, 100, 20), "D": (100, 100, 30), "E": (50, 50, 90)}
    truth |= {"P": (40, 30, 50), "Q": (60, 70, 60)}
    both = mirrored(gj.adjust(measured(truth, "ABCDE", "AP BP CP DP AQ BQ CQ EQ", gj.slope_distance)))
    normal = np.array([-0.1, -0.2, 1])
    image = truth["P"] - 2 * normal * (normal @ truth["P"]) / (normal @ normal)
    assert list(both) == ["P"] and both["P"] == pytest.approx(np.array([truth["P"], image]), abs=0.02)


def test_a_free_network_is_no_second_solution_of_itself():
    snapshot = snapshot_of(
        measured(TRIANGLE | {"Q": (70, 60), "R": (90, 90)}, "AB", "AB AC BC AP BP CP AQ BQ PQ CR QR")
    )
    points = replace(snapshot.points, fixed=snapshot.points.fixed & False, datum=snapshot.points.fixed)
    result = gj.adjust(network_of(replace(snapshot, points=points)))
    assert list(mirrored(result)) == ["R"] and len(result.points) == 5


def test_a_wrong_side_is_found_in_a_large_network():
    from benchmarks.grid import simulated_grid

    grid = simulated_grid(16, gross_share=0.01)
    net, at = grid.network(), grid.truth[0] + [-300, 40]
    stations = grid.truth[0] + np.array([[-100, 0], [-250, 0], [-380, 0], [-500, 0], [-900, 3]])
    net.add_point(list("ABCDE"), *stations.T, fixed=True)
    net.add_point("P", at[0], at[1] - 80)
    net.add(gj.distance, list("ABCDE"), "P", value=np.hypot(*(stations - at).T), sigma=0.002)
    assert position(gj.adjust(net, gj.Biber()), "P") == pytest.approx(at, abs=1e-3)


def test_a_large_part_on_two_hinges_is_not_folded_silently():
    rng, net = np.random.default_rng(0), gj.Network()
    cells = np.indices((8, 5)).reshape(2, -1).T
    truth = 100.0 * cells + rng.uniform(-20, 20, cells.shape)
    is_fixed, is_hinge = cells[:, 0] == 0, np.isin(np.arange(40), [6, 8])
    net.add_point(np.flatnonzero(is_fixed), *truth[is_fixed].T, fixed=True)
    net.add_point(np.arange(10, 40), *(truth[10:] + np.array([-120, 2000])).T * [[0.2], [1]])  # near neither side
    one, other = np.nonzero(np.triu(np.abs(cells[:, None] - cells).max(axis=2) <= 2, 1))
    one, other = (end[(other < 10) | (one >= 10) | is_hinge[one]] for end in (one, other))
    net.add(gj.distance, one, other, value=rng.normal(np.hypot(*(truth[one] - truth[other]).T), 0.002), sigma=0.002)
    (warning,) = [warning for warning in gj.adjust(net).warnings if "two mirror solutions" in warning]
    assert all(re.search(rf"\b{point}\b", warning.split(":")[0]) for point in range(10, 40))


def mirror_warning(result):
    (warning,) = [warning for warning in result.warnings if "two mirror solutions" in warning]
    return warning


FIGURE = {"A": (0, 0), "B": (200, 0), "P": (80, 90), "R": (20, 60), "Q": (160, 140)}


@pytest.mark.parametrize("wrong", "PRQ")
def test_one_wrong_start_does_not_mirror_a_figure(wrong):
    starts = FIGURE | {wrong: np.multiply(FIGURE[wrong], [1, -1])}
    result = gj.adjust(measured(FIGURE, "AB", "PA PB PQ PR QA QB QR RA RB", starts=starts))
    assert f"those of {wrong} near the second, so most favour the first" in mirror_warning(result)
    assert all(position(result, point) == pytest.approx(FIGURE[point], abs=0.01) for point in "PQR")


def test_two_starts_that_contradict_each_other_are_named_and_an_unused_row_decides():
    truth = {point: FIGURE[point] for point in "ABPQ"} | {"C": (100, 300)}
    net = measured(truth, "ABC", "PA PB PQ QA QB", starts=truth | {"Q": (160, -140)})
    assert "those of Q are near the first, and those of P near the second." in mirror_warning(gj.adjust(net))
    net.add(gj.distance, "C", "P", value=np.hypot(20, 210), sigma=0.002, use=False)
    result = gj.adjust(net)
    assert "as the unused distance C to P" in mirror_warning(result)
    assert position(result, "Q") == pytest.approx(truth["Q"], abs=0.01)
    assert not gj.adjust(measured(truth, "ABC", "PA PB PQ QA QB", starts=truth)).warnings


@pytest.mark.parametrize("start", [(30, -40), (33, -36)])
def test_an_unused_row_that_contradicts_the_start_is_named(start):
    net = measured(TRIANGLE, "ABC", "AP BP", starts={"P": start})
    net.add(gj.distance, "C", "P", value=63.246, sigma=0.001, use=False)
    result = gj.adjust(net)
    assert position(result, "P") == pytest.approx([30, -40], abs=0.01)
    assert re.search(r"north -40.00.*north 40.00.*unused distance C to P.* contradicts", mirror_warning(result))
    net = measured(TRIANGLE, "ABC", "AP BP", starts={"P": (start[0], -start[1])})
    net.add(gj.distance, "C", "P", value=63.246, sigma=0.001, use=False)
    assert not gj.adjust(net).warnings


def test_an_unused_zenith_angle_contradicts_a_starting_height():
    net = gj.Network()
    net.add_point(["A", "B"], [0.0, 80.0], 0.0, 100.0, fixed=True)
    net.add_point("P", 40.0, 0.0, 70.0)
    net.add(gj.plane_vector, "A", "P", value=[40.0, 0.0], sigma=0.002)
    net.add(gj.slope_distance, "A", "P", value=50.0, sigma=0.002)
    net.add(gj.zenith_angle, "A", "P", value=np.arctan2(40, 30), sigma=1e-5, use=False)
    assert re.search(r"height 70.0.*height 130.0.*contradicts", mirror_warning(gj.adjust(net)))


def test_a_part_turns_about_its_hinge_only_until_it_is_tied():
    truth = FIGURE | {"C": (100, 300), "S": (50, -50)}
    del truth["R"]
    net = measured(truth, "ABC", "BP BQ PQ AS BS CS")
    net.add(gj.direction, "B", ["P", "Q"], value=np.arctan2([-120, -40], [90, 140]) % (2 * np.pi), sigma=1e-5)
    told = gj.adjust(net).warnings[0]
    assert "can turn about B" in told and "approximate" not in told
    net.add(gj.distance, "C", "Q", value=np.hypot(60, 160), sigma=0.002)
    both = mirrored(gj.adjust(net))
    assert list(both) == ["P", "Q"] and all(both[point][1] == pytest.approx(truth[point], abs=0.05) for point in "PQ")
    net.add_point("P", *truth["P"])
    assert position(gj.adjust(net), "Q") == pytest.approx(truth["Q"], abs=0.05)


def test_a_position_that_goes_with_its_height_says_so():
    truth = {"A": (0, 0, 0), "B": (200, 0, 0), "C": (100, 200, 0), "D": (-50, 150, 0), "P": (80, 90, 5)}
    with pytest.raises(gj.NoSolutionError, match="two mirror solutions") as failure:
        gj.adjust(measured(truth, "ABCD", "PA PB PC PD", gj.slope_distance))
    assert "need its height too" in str(failure.value) and "left out themselves" not in str(failure.value)


def test_a_large_network_is_searched_only_where_there_is_room(monkeypatch):
    from geojax.adjustment import second_solutions

    rng, net, cores = np.random.default_rng(0), gj.Network(), []
    ring = 500 * np.exp(2j * np.pi * np.arange(12) / 12)
    line, new = np.linspace(-600, 600, 12) + 900j, rng.uniform(-300, 300, (320, 2)) @ [1, 1j]
    at = np.r_[ring, line, new]
    starts = at + 60 * (np.arange(len(at)) >= 24)
    starts[24] = new[0].real + 2000 + 901j  # near neither side of the line
    net.add_point(np.arange(len(at)), starts.real, starts.imag, fixed=np.arange(len(at)) < 24)
    one, other = np.repeat(np.arange(24, len(at)), 12), np.tile(np.arange(12), len(new))
    other[:12] += 12
    net.add(gj.distance, one, other, value=np.abs(at[one] - at[other]), sigma=0.002)
    window = second_solutions.Window
    monkeypatch.setattr(second_solutions, "Window", lambda *given: cores.append(given[2].sum()) or window(*given))
    assert "solutions for 24:" in mirror_warning(gj.adjust(net))
    assert set(cores) == {2}
