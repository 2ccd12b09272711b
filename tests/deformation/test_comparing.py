import csv
import dataclasses
import json

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given, strategies as st

import geojax as gj
from geojax.cli.main import main
from geojax.deformation.congruence import Judge
from geojax.deformation.differences import Pairing
from geojax.deformation.epochs import checked_coordinates, epoch_of_coordinates
from geojax.linalg.threads import one_thread
from tests import surveys

TRUTH = surveys.scattered(8)
IDS = [f"P{number}" for number in range(8)]
AXES = ["east", "north", "height"]
KINDS = {
    "levelling": (("height_difference",), [2]),
    "plane": (("direction", "distance"), [0, 1]),
    "directions": (("direction",), [0, 1]),
    "space": (("direction", "slope_distance", "zenith_angle"), [0, 1, 2]),
    "ranges": (("slope_distance",), [0, 1, 2]),
    "plane and levelling": (("direction", "height_difference"), [0, 1, 2]),
}


@pytest.fixture
def single_threaded():
    with one_thread():
        yield


def shifted(**moves):
    truth = TRUTH.copy()
    for name, move in moves.items():
        truth[IDS.index(name)] += move
    return truth


def epoch(truth, seed, kind="plane", start=None, noise=1.0, **datum):
    rows = surveys.sights(truth, KINDS[kind][0], seed, noise)
    return surveys.network(TRUTH[: len(truth)] if start is None else start, rows, **({"fixed": ()} | datum))


def displacements(comparison, axes=(0, 1)):
    return comparison.points[[f"displacement_{AXES[axis]}" for axis in axes]].to_numpy(float)


def turned(points, angle, shift=(0, 0, 0), scale=1.0):
    cos, sin = np.cos(angle), np.sin(angle)
    return scale * points @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) + shift


@pytest.mark.parametrize("kind", KINDS)
def test_the_moved_points_of_free_networks_are_found(kind):
    truth, axes = shifted(P2=[0.08, -0.05, 0.3], P6=[0, 0.09, -0.3]), KINDS[kind][1]
    comparison = gj.compare(epoch(TRUTH, 1, kind), epoch(truth, 2, kind))
    assert comparison.moved == ["P2", "P6"] and len(comparison.stable) == 6
    sigmas = comparison.points[[f"sigma_{AXES[axis]}" for axis in axes]].to_numpy(float)
    assert (np.abs(displacements(comparison, axes) - (truth - TRUTH)[:, axes]) < 4 * sigmas).all()
    assert "2 points MOVED" in str(comparison) and "MOVED" in comparison._repr_html_()
    json.dumps(comparison.to_dict(), allow_nan=False)


@pytest.mark.parametrize("angle", [0.0, 1e-3, 2.0, np.pi])
@pytest.mark.parametrize("kind", ["plane", "directions", "space"])
def test_neither_the_datum_nor_the_frame_of_the_second_epoch_matters(kind, angle):
    truth, first = shifted(P2=[0.08, -0.05, 0.03]), gj.adjust(epoch(TRUTH, 1, kind))
    plain = gj.compare(first, epoch(truth, 2, kind))
    start = turned(TRUTH, angle, (2.6e6, 1.2e6, 400), 3.0 if kind == "directions" else 1.0)
    other = gj.compare(first, epoch(truth, 2, kind, start, datum=(2, 3, 5)))
    np.testing.assert_allclose(displacements(other), displacements(plain), atol=2e-6)
    keys = ["statistic", "ellipse_major", "ellipse_minor"]
    np.testing.assert_allclose(other.points[keys], plain.points[keys], rtol=5e-3)


def test_a_landslide_of_metres_leaves_the_stable_points_stable():
    truth = shifted(P0=[9, -4, 0], P1=[6, 7, 0])
    comparison = gj.compare(epoch(TRUTH, 1), epoch(truth, 2))
    assert comparison.moved == ["P0", "P1"]
    np.testing.assert_allclose(displacements(comparison), (truth - TRUTH)[:, :2], atol=0.008)


def test_fixed_points_are_trusted_unless_they_are_released():
    first, second = (epoch(truth, seed, fixed=(0, 4)) for seed, truth in enumerate([TRUTH, shifted(P2=[0.03, 0, 0])]))
    one, other = gj.adjust(first, precision_scale="apriori"), gj.adjust(second, precision_scale="apriori")
    comparison, free = gj.compare(one, other), [1, 2, 3, 5, 6, 7]
    assert comparison.moved == ["P2"] and comparison.points.fixed.tolist() == [k in (0, 4) for k in range(8)]
    plain = surveys.coordinates(other) - surveys.coordinates(one)
    np.testing.assert_allclose(displacements(comparison)[free], plain[free], atol=1e-9)
    np.testing.assert_allclose(
        comparison.points.sigma_east.iloc[free], np.hypot(one.points.sigma_east, other.points.sigma_east).iloc[free]
    )

    second = epoch(shifted(P4=[0.05, 0.05, 0]), 1, fixed=(0, 4))
    assert any("--freedom shift" in warning for warning in gj.compare(first, second).warnings)
    for sources in ((first, second), (one, gj.adjust(second))):
        assert gj.compare(*sources, freedom="shift", confidence=0.99).moved == ["P4"]


def test_one_fixed_point_with_a_free_rotation_and_one_fixed_epoch():
    truth = shifted(P2=[0.05, 0.04, 0])
    hinged = [epoch(points, seed, fixed=(0,), datum=(2, 3)) for seed, points in enumerate([TRUTH, truth])]
    assert gj.compare(*hinged).moved == ["P2"] and gj.compare(*hinged).to_dict()["freedoms"] == ["rotation"]
    assert gj.compare(epoch(TRUTH, 0, fixed=(0, 4)), epoch(truth, 1)).moved == ["P2"]


def test_named_stable_points_are_tested_too_and_missing_points_are_named():
    second = epoch(shifted(P1=[0.04, 0, 0], P6=[0, 0.05, 0])[:7], 2)
    comparison = gj.compare(epoch(TRUTH, 1), second, stable=["P0", "P1", "P2", "P4", "P7"])
    assert comparison.stable == ["P0", "P2", "P4"] and comparison.moved == ["P1", "P6"]
    assert "Named as stable, but moved, and so not in the datum: P1." in comparison.warnings
    assert comparison.to_dict()["epochs"][0]["unmatched"] == ["P7"] and "P7" in " ".join(comparison.warnings)


def test_parts_that_are_not_connected_each_get_their_own_datum():
    def both(truth, seed, start):
        rows = surveys.sights(truth, seed=seed + 10)
        return surveys.network(start, rows, fixed=(), net=epoch(TRUTH, seed), prefix="Q")

    first, second = both(TRUTH, 1, TRUTH + 3000), both(shifted(P3=[0.04, 0, 0]), 2, turned(TRUTH, 0.5, 3010))
    assert gj.compare(first, second).moved == ["Q3"]


def test_epochs_of_different_dimensions_are_compared_in_what_they_share():
    comparison = gj.compare(epoch(TRUTH, 1, "space"), epoch(shifted(P3=[0.04, 0, 0.1]), 2, "plane"))
    assert comparison.moved == ["P3"] and comparison.points.displacement_height.isna().all()
    assert any("Only the coordinates that both" in warning for warning in comparison.warnings)
    assert gj.compare(epoch(TRUTH, 1, "levelling"), epoch(shifted(P3=[0, 0, 0.1]), 2, "space")).moved == ["P3"]


def test_a_gross_error_is_reported_and_biber_keeps_it_from_moving_a_point():
    rows = surveys.sights(TRUTH, seed=2)
    rows[-1][3] += 0.3
    first, second = epoch(TRUTH, 1), surveys.network(TRUTH, rows, fixed=())
    assert any("can pass for a displacement" in warning for warning in gj.compare(first, second).warnings)
    assert gj.compare(first, second, gj.Biber()).moved == []


def coordinates_epoch(rng, covariance, truth=TRUTH):
    return IDS, truth + rng.multivariate_normal(np.zeros(24), covariance).reshape(8, 3), covariance


def some_covariance():
    mixing = np.eye(24) + 0.2 * np.random.default_rng(0).normal(size=(24, 24))
    return 1e-6 * mixing @ mixing.T


def test_the_statistics_equal_a_plain_dense_computation():
    rng, covariance = np.random.default_rng(1), some_covariance()
    first, second = coordinates_epoch(rng, covariance), coordinates_epoch(rng, covariance, shifted(P7=[0.02, 0, 0]))
    comparison = gj.compare(first, second)
    assert comparison.moved == ["P7"]
    shifts = np.tile(np.eye(3), (8, 1))
    change = np.eye(24) - shifts @ (shifts * (np.arange(24) < 21)[:, None]).T / 7
    vector, matrix = change @ (second[1] - first[1]).ravel(), change @ (2 * covariance) @ change.T
    np.testing.assert_allclose(displacements(comparison, (0, 1, 2)).ravel(), vector, atol=1e-10)
    own = [slice(3 * point, 3 * point + 3) for point in range(8)]
    singles = [vector[rows] @ np.linalg.solve(matrix[rows, rows], vector[rows]) / 3 for rows in own]
    np.testing.assert_allclose(comparison.points.statistic, singles, rtol=1e-6)
    for name, size in (("congruence", 24), ("stable", 21)):
        test = comparison.to_dict()["tests"][name]
        squares = vector[:size] @ np.linalg.pinv(matrix[:size, :size], rcond=1e-10) @ vector[:size]
        assert test["statistic"] == pytest.approx(squares / (size - 3))
        assert test["limit"] == pytest.approx(scipy.stats.chi2.ppf(0.95, size - 3) / (size - 3))


@pytest.mark.usefixtures("single_threaded")
def test_unmoved_points_raise_alarms_at_the_stated_rate():
    rng, covariance = np.random.default_rng(2), some_covariance()
    one = epoch_of_coordinates(checked_coordinates(IDS, TRUTH, covariance, ""))
    every, reference = np.ones(8, bool), np.arange(8) < 6
    differences = Pairing(one, one, (1.0, 1.0), "rigid").differences(every)
    outcomes = []
    for vector in rng.multivariate_normal(np.zeros(24), 2 * covariance, 1000):
        judge = Judge(dataclasses.replace(differences, vector=vector), None, 0.95)
        stable, (statistic, limit) = judge.stable_points(reference), judge.singles(reference)
        outcomes.append([not judge.congruence(every).passed, stable is None or stable.sum() < 6, *(statistic > limit)])
    np.testing.assert_allclose(np.mean(outcomes, axis=0), 0.05, atol=0.02)


def test_sigma0_is_pooled_if_it_is_alike():
    one, other, worse = (gj.adjust(epoch(TRUTH, seed, noise=noise)) for seed, noise in ((1, 2), (2, 2), (3, 6)))
    content, dof = gj.compare(one, other).to_dict(), one.to_dict()["counts"]["dof"]
    assert content["epochs"][0]["scale"] == pytest.approx(np.sqrt((one.sigma0**2 + other.sigma0**2) / 2))
    assert content["points"][0]["limit"] == pytest.approx(scipy.stats.f.ppf(0.95, 2, 2 * dof))
    content = gj.compare(one, worse).to_dict()
    assert [own["scale"] for own in content["epochs"]] == [one.sigma0, worse.sigma0] and content["dof"] == dof
    assert gj.compare(one, other, precision_scale="apriori").to_dict()["dof"] is None
    assert gj.compare(epoch(TRUTH, 1, noise=0), epoch(shifted(P3=[0.03, 0, 0]), 1, noise=0)).moved == ["P3"]


@given(st.integers(0, 10_000))
def test_the_majority_is_found_when_a_large_block_moves_as_one(seed):
    rng = np.random.default_rng(seed)
    places, ids = rng.uniform(0, 1000, (20, 2)), [str(number) for number in range(20)]
    block = np.argsort(places[:, 0])[:8]
    later = places + rng.normal(0, 0.0005, places.shape)
    later[block] += 0.05 * np.array([np.sin(seed), np.cos(seed)])
    covariance = np.tile(1e-6 * np.eye(2), (20, 1, 1))
    comparison = gj.compare((ids, places, covariance), (ids, later, covariance), freedom="similarity")
    assert sorted(map(int, comparison.moved)) == sorted(block)


def test_a_singular_covariance_is_taken_for_that_of_a_free_network():
    east, north = TRUTH[:, :2].T
    motions = np.column_stack([np.tile([1, 0], 8), np.tile([0, 1], 8), np.column_stack([north, -east]).ravel()])
    basis = scipy.linalg.null_space(motions.T)
    covariance, later = 1e-6 * basis @ basis.T, turned(shifted(P5=[0.01, 0, 0]), 1e-4)
    comparison = gj.compare((IDS, TRUTH[:, :2], covariance), (IDS, later[:, :2], covariance))
    assert comparison.moved == ["P5"] and comparison.to_dict()["freedoms"] == ["shift", "rotation"]


def test_a_common_shift_is_never_lost_silently():
    first, second = (IDS, TRUTH[:, 2], 1e-6 * np.eye(8)), (IDS, TRUTH[:, 2] - 0.02, 1e-6 * np.eye(8))
    assert gj.compare(first, second).moved == [] and "shifted by 20.0 mm" in gj.compare(first, second).warnings[0]
    assert gj.compare(first, second, freedom="none").moved == IDS
    with pytest.raises(gj.InputError, match="no plan"):
        gj.compare(first, second).plot()


def test_nothing_is_called_stable_if_everything_is_deformed():
    heights = np.array([0.0, 0.1, 0.3])
    comparison = gj.compare((IDS[:3], 0 * heights, 1e-6 * np.eye(3)), (IDS[:3], heights, 1e-6 * np.eye(3)))
    assert comparison.stable == [] and "NO stable points" in str(comparison)


GOOD = (IDS[:3], np.zeros(3), np.eye(3))


@pytest.mark.parametrize(
    ("second", "keywords", "cause"),
    [
        ((["a", "b", "c"], *GOOD[1:]), {}, "same ids"),
        ((["a", "a", "c"], *GOOD[1:]), {}, "twice"),
        ((IDS[:3], np.zeros(2), np.eye(3)), {}, "one row each"),
        ((IDS[:3], np.zeros(3), np.eye(2)), {}, "shape"),
        ((IDS[:3], np.zeros(3, np.float32), np.eye(3)), {}, "float32"),
        ((IDS[:3], np.full(3, np.nan), np.eye(3)), {}, "finite"),
        ((IDS[:3], np.zeros(3), np.tri(3)), {}, "symmetric"),
        ((IDS[:3], np.zeros(3), 2 - np.eye(3)), {}, "semidefinite"),
        ((IDS[:3], ["x"] * 3, np.eye(3)), {}, "numbers"),
        ((IDS[:1], np.zeros(1), np.eye(1)), {}, "no displacement can show"),
        (7, {}, "must be a Network"),
        (GOOD, {"stable": ["P9"]}, "neither epoch"),
        (GOOD, {"stable": "P1"}, "list"),
        (GOOD, {"stable": []}, "do not define the datum"),
        (GOOD, {"freedom": "affine"}, "one of"),
        (GOOD, {"confidence": 95}, "probability"),
        (GOOD, {"estimator": gj.Biber()}, "neither epoch is one"),
    ],
)
def test_bad_input_is_refused(second, keywords, cause):
    with pytest.raises(gj.GeojaxError, match=cause):
        gj.compare(GOOD, second, **keywords)


def test_a_design_is_no_epoch():
    with pytest.raises(gj.InputError, match="Give its network"):
        gj.compare(gj.design(epoch(TRUTH, 1)), epoch(TRUTH, 2))


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gj.write(epoch(TRUTH, 1), "a.csv")
    gj.write(epoch(shifted(P2=[0.03, 0, 0]), 2), "b.csv")
    outputs = ["--json", "out.json", "--html", "out.html", "--csv", "out.csv", "--plot", "out.svg"]
    assert main(["compare", "a.csv", "--second", "b.csv", "--stable", "P0,P1,P4,P5", *outputs]) == 0
    assert "MOVED: P2 by" in capsys.readouterr().out and "Displacement" in (tmp_path / "out.html").read_text()
    expected = gj.compare("a.csv", "b.csv", stable=["P0", "P1", "P4", "P5"]).to_dict()
    assert json.loads((tmp_path / "out.json").read_text()) == expected
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 9 and (tmp_path / "out.svg").stat().st_size
    assert main(["compare", "a.csv"]) == main(["compare", "a.csv", "b.csv", "--json", "b.csv"]) == 2


def test_only_obj1_moved_at_konya(shared_data):
    folder = shared_data / "gnss-two-epoch"
    comparison = gj.compare(*sorted(folder.glob("*.SNX")))
    assert comparison.moved == ["OBJ1"] and len(comparison.stable) == 6 and not comparison.warnings
    for listed in csv.DictReader((folder / "reference.tsv").read_text().splitlines(), delimiter="\t"):
        point = comparison.points.loc[listed["station"]]
        for ours, theirs in (("x", "dx"), ("y", "dy"), ("z", "dz"), ("length", "length")):
            assert point[f"displacement_{ours}"] / gj.MM == pytest.approx(float(listed[f"{theirs}_mm"]), abs=0.1)
        assert point.significant == (listed["status"] == "unstable") and point.limit == pytest.approx(2.6049, abs=1e-4)
    assert comparison.points.statistic["OBJ1"] == pytest.approx(8.0295, rel=0.01)


def test_the_confidence_of_a_file_counts_unless_one_is_given():
    first, second = epoch(TRUTH, 1), epoch(TRUTH, 2)
    second._records.conventions.confidence = 0.99
    assert [gj.compare(first, second, confidence=own).to_dict()["confidence"] for own in (None, 0.9)] == [0.99, 0.9]
    with pytest.raises(gj.InputError, match="probability"):
        gj.compare(first, second, confidence="high")


def pillars(seed, move):
    """Five fixed pillars that observe each other and three more points. P4 moves east and north."""
    places = {"P1": (0, 0), "P2": (200, 0), "P3": (210, 180), "P4": (-10, 190), "P5": (100, -80)}
    places |= {"D1": (60, 90), "D2": (100, 100), "D3": (140, 90)}
    rng, net = np.random.default_rng(seed), gj.Network()
    true = {name: np.array(place, float) + move * (name == "P4") for name, place in places.items()}
    for name, place in places.items():
        net.add_point(name, *place, fixed=name[0] == "P")
    for station, target in ((one, other) for one in list(places)[:5] for other in places if one != other):
        sight = true[target] - true[station]
        net.add(gj.direction, station, target, value=np.arctan2(*sight) + rng.normal() * 2 * gj.CC, sigma=2 * gj.CC)
        net.add(gj.distance, station, target, value=np.hypot(*sight) + rng.normal() * 5e-4, sigma=5e-4)
    return net


@pytest.mark.parametrize(
    "options",
    [{"estimator": gj.DataSnooping()}, {"estimator": gj.Biber()}, {"two_step": True}, {"variance_components": True}],
    ids=["snooping", "biber", "two steps", "variance components"],
)
def test_what_a_result_has_removed_does_not_hide_a_moved_pillar(options):
    results = [gj.adjust(net, **options) for net in (pillars(1, 0.0), pillars(2, 0.004))]
    assert "release them all" in " ".join(gj.compare(*results).warnings)
    comparison = gj.compare(*results, freedom="shift")
    assert comparison.moved == ["P4"]
    assert comparison.points.loc["P4", "displacement_length"] == pytest.approx(0.00604, abs=5e-5)


def test_too_many_common_points_are_refused_before_any_work(monkeypatch):
    for step in ("adjust", "epoch_of_coordinates"):
        monkeypatch.setattr(f"geojax.deformation.comparing.{step}", None)
    ids, places = [f"p{number}" for number in range(3300)], np.random.default_rng(0).uniform(0, 1e4, (3300, 2))
    net = gj.Network()
    net.add(gj.plane_position, ids, value=places, sigma=0.001)
    with pytest.raises(gj.InputError, match="share 6,600 coordinates"):
        gj.compare((ids, places, np.tile(1e-6 * np.eye(2), (3300, 1, 1))), net)


def test_a_part_of_a_large_epoch_is_compared_without_its_dense_matrix():
    ids, places = [f"p{number}" for number in range(100_000)], np.random.default_rng(0).uniform(0, 1e4, (100_000, 2))
    blocks, later = np.tile([[2e-6, 1e-6], [1e-6, 3e-6]], (100_000, 1, 1)), places[:6].copy()
    later[2] += 0.05
    comparison = gj.compare((ids, places, blocks), (ids[:6], later, blocks[:6]))
    dense = gj.compare(*((ids[:6], own, scipy.linalg.block_diag(*blocks[:6])) for own in (places[:6], later)))
    assert comparison.moved == ["p2"]
    np.testing.assert_allclose(comparison.points["statistic"], dense.points["statistic"], atol=1e-6)
