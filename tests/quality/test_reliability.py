"""Detectable errors, rectangles and confidence regions, against papers, repeated adjustments and simulation."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given, strategies as st

import geojax as gj
from benchmarks.grid import simulated_grid
from geojax.cli.main import main
from geojax.geodesy.ellipses import ellipsoids
from geojax.quality.detectability import ComponentTest
from tests import surveys

TRUTH = surveys.scattered(5)
IDS = [f"P{number}" for number in range(5)]
PAIRS = np.array([(first, second) for first in range(5) for second in range(first + 1, 5)])
AXES = ["east", "north", "height"]


@gj.observation(gj.LENGTH)
def biased_range(station: gj.Space, target: gj.Space, bias: gj.Parameter):
    return jnp.linalg.norm(target - station) + bias


def covariance_of_vectors():
    mixing = np.eye(30) + 0.15 * np.random.default_rng(3).normal(size=(30, 30))
    return 0.003**2 * mixing @ mixing.T


COVARIANCE = scipy.linalg.block_diag(covariance_of_vectors(), 0.002**2 * np.eye(10))


def space_network(errors, free=False):
    """30 correlated components of vectors, and 10 ranges of a user's type."""
    net, sights = gj.Network(), TRUTH[PAIRS[:, 1]] - TRUTH[PAIRS[:, 0]]
    net.add_point(IDS, *TRUTH.T, fixed=[not free, *[False] * 4], datum=[free] * 3 + [False] * 2)
    ends = np.array(IDS)[PAIRS.T]
    net.add(gj.vector, *ends, value=sights + errors[:30].reshape(-1, 3), covariance=COVARIANCE[:30, :30])
    net.add(biased_range, *ends, value=np.linalg.norm(sights, axis=1) + errors[30:], sigma=0.002)
    return net


def dense_design():
    """Of `space_network` with P0 fixed."""
    design = np.zeros((40, 16))
    for number, (first, second) in enumerate(PAIRS):
        along = (TRUTH[second] - TRUTH[first]) / np.linalg.norm(TRUTH[second] - TRUTH[first])
        for point, sign in ((first, -1), (second, 1)):
            design[3 * number : 3 * number + 3, 3 * point : 3 * point + 3] = sign * np.eye(3)
            design[30 + number, 3 * point : 3 * point + 3] = sign * along
    design[30:, 15] = 1
    return design[:, 3:]


def noise(rng, count=None):
    return rng.multivariate_normal(np.zeros(40), COVARIANCE, count)


def rectangle_of(shifts):
    """NA, NB and NH, and their rows, of (rows, 3) shifts."""
    lengths = np.hypot(*shifts[:, :2].T)
    east, north = shifts[lengths.argmax(), :2] / lengths.max()
    sizes = np.abs([lengths, shifts[:, 0] * north - shifts[:, 1] * east, shifts[:, 2]])
    return sizes.max(axis=1), sizes.argmax(axis=1).tolist()


def assert_rectangle(ours, shifts):
    sizes, rows = rectangle_of(shifts)
    np.testing.assert_allclose([ours[side] for side in ("major", "minor", "height")], sizes, rtol=1e-3)
    assert [ours[f"{side}_row"] for side in ("major", "minor", "height")] == rows and ours["unbounded"] is False


@pytest.mark.parametrize("free", [False, True])
def test_rectangles_are_the_shifts_that_the_detectable_errors_cause(free):
    content = gj.design(space_network(np.zeros(40), free), relative=[("P3", "P1")]).to_dict()
    errors = np.diag([row["mdb"] for row in content["observations"]])
    results = [gj.adjust(space_network(error, free), statistics=False) for error in errors]
    shifts = np.array([surveys.coordinates(result, IDS, AXES) - TRUTH for result in results])
    for point in range(not free, 5):
        assert_rectangle(content["points"][point]["rectangle"], shifts[:, point])
    assert_rectangle(content["relative"][0]["rectangle"], shifts[:, 1] - shifts[:, 3])
    assert free or content["points"][0]["rectangle"] is None


def test_after_biber_the_limit_is_its_own_and_the_effect_goes_through_the_reduced_weights():
    errors = noise(np.random.default_rng(1))
    errors[[4, 33]] += 0.2
    result = gj.adjust(space_network(errors), gj.Biber(c=3.0), power=0.9)
    rows, design, weights = result.observations, dense_design(), np.linalg.inv(COVARIANCE)
    assert rows.flagged[[4, 33]].all()
    tested = weights - weights @ design @ np.linalg.solve(design.T @ weights @ design, design.T @ weights)
    detectable = (3.0 + scipy.stats.norm.ppf(0.9)) / np.sqrt(tested.diagonal())
    np.testing.assert_allclose(rows.mdb_robust, detectable, rtol=1e-3)
    reduced = np.linalg.inv(COVARIANCE + np.diag(COVARIANCE.diagonal() * (1 / rows.weight.to_numpy() - 1)))
    shifts = np.linalg.solve(design.T @ reduced @ design, design.T @ reduced) * detectable
    for point in range(1, 5):
        assert_rectangle(result.to_dict()["points"][point]["rectangle"], shifts[3 * point - 3 : 3 * point].T)


def test_hubers_limit_is_on_the_residual_so_weak_observations_need_more():
    rows = gj.adjust(surveys.point_900(), gj.Huber(k=2.5), power=0.5).observations
    np.testing.assert_allclose(rows.mdb_robust * rows.redundancy, 2.5 * rows.sigma)
    assert gj.adjust(surveys.point_900(), gj.MeanSquareError()).observations.mdb_robust.isna().all()


def test_an_error_of_the_detectable_size_is_found_with_the_stated_power_and_the_risk_holds():
    """Each test is written out here, on simulated residuals under correlation."""
    result = gj.design(space_network(np.zeros(40)), power=0.7, tolerable_error=4.0)
    rows, design, weights = result.observations, dense_design(), np.linalg.inv(COVARIANCE)
    tested = weights - weights @ design @ np.linalg.solve(design.T @ weights @ design, design.T @ weights)
    components = result._analysis.components.coefficients / rows.sigma.to_numpy()[:, None]
    rejects = {
        "single": lambda e, row: np.abs(e @ tested[row]) > 3.2905 * np.sqrt(tested[row, row]),
        "global": lambda e, row: ((e @ tested) * e).sum(axis=1) > scipy.stats.chi2.ppf(0.95, 27),
        "nmax": lambda e, row: np.abs(e @ components).max(axis=1) > gj.Nmax(27).quantile(0.95),
    }
    sample = noise(np.random.default_rng(0), 20_000)
    for name, key in (("single", "mdb"), ("global", "mdb_global"), ("nmax", "mdb_nmax")):
        for row in (0, 7, 17, 35):
            unit = np.eye(40)[row]
            assert rejects[name](sample + rows[key][row] * unit, row).mean() == pytest.approx(0.7, abs=0.012)
            missed = 1 - rejects[name](sample + 4 * rows.sigma[row] * unit, row).mean()
            assert missed == pytest.approx(rows[f"risk_{name}"][row], abs=0.012)


@pytest.mark.long
def test_adjustments_find_the_detectable_error_and_their_regions_cover_the_truth():
    rng, trials, row = np.random.default_rng(5), 300, 4
    exact = surveys.sights(TRUTH[:3], noise=0.0)
    detectable = gj.design(surveys.network(TRUTH[:3, :2], exact)).observations.mdb[row]
    kinds, stations, targets, values, sigmas = map(np.array, zip(*exact, strict=True))
    samples = values + sigmas * rng.normal(size=(trials, len(exact)))

    def triangles(samples):
        """One for each sample, with the directions of all before the distances."""
        net = gj.Network()
        ids = np.array([[f"{copy}.{point}" for point in range(3)] for copy in range(len(samples))])
        for point in range(3):
            net.add_point(ids[:, point].tolist(), *TRUTH[point, :2], fixed=point < 2)
        for kind in ("direction", "distance"):
            own = kinds == kind
            ends = (ids[:, end[own]].ravel().tolist() for end in (stations, targets))
            net.add(getattr(gj, kind), *ends, value=samples[:, own].ravel(), sigma=np.tile(sigmas[own], len(samples)))
        return gj.adjust(net, external=False, nmax=False, conditions=False)

    covered = []
    for sample in samples:
        point = triangles(sample[None]).to_dict()["points"][2]
        major, minor, bearing = point["confidence_ellipse"].values()
        error = complex(point["north"] - TRUTH[2, 1], point["east"] - TRUTH[2, 0]) * np.exp(-1j * bearing)
        covered.append(np.hypot(error.real / major, error.imag / minor) <= 1)
    samples[:, row] += detectable
    found = triangles(samples).observations.flagged[row : 6 * trials : 6]
    # With 4 degrees of freedom, the a priori factor would cover 84 %.
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03) and np.mean(found) == pytest.approx(0.8, abs=0.055)


def test_ellipses_ellipsoids_and_relative_ellipses_cover_their_share():
    content = gj.design(space_network(np.zeros(40)), confidence=0.95, relative=[("P1", "P2")]).to_dict()
    design, weights = dense_design(), np.linalg.inv(COVARIANCE)
    errors = np.linalg.solve(
        design.T @ weights @ design, design.T @ weights @ noise(np.random.default_rng(0), 40_000).T
    )
    point, pair, factors = content["points"][1], content["relative"][0], content["confidence_factors"]
    for figure, (east, north, height) in ((point, errors[:3]), (pair, errors[3:6] - errors[:3])):
        major, minor, bearing = figure["confidence_ellipse"].values()
        turned = (north + 1j * east) * np.exp(-1j * bearing)
        assert (np.hypot(turned.real / major, turned.imag / minor) <= 1).mean() == pytest.approx(0.95, abs=0.004)
        assert (np.abs(height) <= factors["interval"] * figure["sigma_height"]).mean() == pytest.approx(0.95, abs=0.004)
    variances, axes = np.linalg.eigh(np.linalg.inv(design.T @ weights @ design)[:3, :3])
    semi_axes = np.array([point["ellipsoid"][key] for key in ("minor", "middle", "major")])
    np.testing.assert_allclose(semi_axes, np.sqrt(variances))
    inside = np.linalg.norm(errors[:3].T @ axes / semi_axes, axis=1) <= factors["ellipsoid"]
    assert inside.mean() == pytest.approx(0.95, abs=0.004)


@given(st.floats(0.01, 6.27), st.floats(0.01, 1.5))
def test_an_ellipsoid_points_along_its_major_axis(bearing, elevation):
    axis = np.array([np.sin(bearing) * np.cos(elevation), np.cos(bearing) * np.cos(elevation), np.sin(elevation)])
    shape = ellipsoids((np.eye(3) + 8 * np.outer(axis, axis))[None])[0]
    np.testing.assert_allclose(shape, [3, 1, 1, bearing, elevation], atol=1e-9)


def test_carosios_hundred_triangles():
    net, names = gj.Network(), np.arange(300).reshape(100, 3).astype(str)
    for corner, (east, north) in enumerate([(0.0, 0.0), (1000.0, 0.0), (400.0, 900.0)]):
        net.add_point(names[:, corner], east + 2000.0 * np.arange(100), north, fixed=corner < 2)
    for turn in range(3):
        net.add(gj.angle, *np.roll(names, turn, axis=1).T, sigma=5 * gj.CC)
    rows = gj.design(net, confidence=0.95, power=0.8).observations
    np.testing.assert_allclose(rows.mdb_nmax / gj.CC, 37.06, atol=0.005)
    np.testing.assert_allclose(rows.mdb_global / rows.sigma, 11.03, atol=0.005)


@given(st.integers(1, 400), st.floats(0.06, 0.999), st.integers(0, 99))
def test_the_detectable_error_under_nmax_solves_its_equation(count, power, seed):
    row = np.random.default_rng(seed).standard_t(3, count)
    limit = gj.Nmax(count).quantile(0.95)

    def excess(error):
        return (
            np.prod(scipy.stats.norm.cdf(limit - row * error) - scipy.stats.norm.cdf(-limit - row * error)) - 1 + power
        )

    ours = ComponentTest(np.ones(1), row[None], 0.95).detectable(power)[0]
    assert ours == pytest.approx(scipy.optimize.brentq(excess, 0, 1e5), rel=1e-4)


def test_only_what_an_unchecked_observation_moves_is_unbounded():
    net = surveys.network(TRUTH[:, :2], surveys.sights(TRUTH))
    net.add_point(["polar", "twice"], [900.0, 800.0], [10.0, 300.0])
    net.add(gj.direction, "P2", ["polar", "twice"], sigma=5 * gj.CC)
    net.add(gj.distance, "P2", ["polar", "twice", "twice"], sigma=0.002)
    result = gj.design(net, tolerable_error=100)
    assert result.points.rectangle_unbounded.tolist() == [None, None, False, False, False, True, True]
    assert result.points.rectangle_minor.notna()[-2:].tolist() == [False, True]
    unchecked = result.observations[result.observations.mdb.isna()]
    assert len(unchecked) == 3 and unchecked.mdb_nmax.isna().all() and (unchecked.risk_single == 1).all()


def test_a_network_without_redundancy_has_no_detectable_error():
    net = gj.Network()
    net.add_point("A", height=0.0, fixed=True)
    net.add(gj.height_difference, "A", "B", value=1.0, sigma=0.001)
    result = gj.adjust(net, tolerable_error=3)
    assert result.observations.mdb_global.isna().all() and result.points.rectangle_unbounded["B"] is True
    assert "no bound" in " ".join(str(result).split())


def test_a_large_network_gets_rectangles_on_request_and_the_report_says_so():
    net = simulated_grid(26).network()
    default, some, every = (gj.adjust(net, external=choice) for choice in (None, ["P300", "P0"], True))
    assert default.points.rectangle_major.isna().all() and "--external all" in " ".join(str(default).split())
    assert some.points.rectangle_major.dropna().to_dict() == {
        "P300": pytest.approx(every.points.rectangle_major["P300"])
    }
    assert every.points.rectangle_major.notna().sum() == 26**2 - 2 and "P0: fixed" in some.warnings[-1]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"external": "900"}, "list of point ids"),
        ({"external": ["90"]}, "no point '90'"),
        ({"relative": ("900", "201")}, "pairs"),
        ({"relative": [("900", "x")]}, "no point 'x'"),
        ({"tolerable_error": float("nan")}, "positive number"),
        ({"external": True, "statistics": False}, "need the statistics"),
    ],
)
def test_bad_requests_are_refused(keywords, cause):
    with pytest.raises(gj.InputError, match=cause):
        gj.adjust(surveys.point_900(), **keywords)


def test_the_flags(tmp_path, capsys):
    gj.write(surveys.network(TRUTH[:, :2], surveys.sights(TRUTH)), file := str(tmp_path / "net.csv"))
    flags = ["--external", "P2,P3", "--relative", "P2", "P4", "--tolerable-error", "6"]
    assert main(["fit", file, *flags, "--json", str(tmp_path / "out.json")]) == 0
    content, report = json.loads((tmp_path / "out.json").read_text()), capsys.readouterr().out
    assert [point["id"] for point in content["points"] if point["rectangle"]] == ["P2", "P3"]
    assert content["relative"][0]["to"] == "P4" and content["reliability"]["tolerable_error"] == 6
    assert all(title in report for title in ("Confidence regions", "NA from", "Relative precision", "risk NMAX"))
    assert main(["fit", file, "--external", "none"]) == 0 and "External reliability" not in capsys.readouterr().out
