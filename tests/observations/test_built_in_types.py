import jax
import numpy as np
import pytest

import geojax as gj
from geojax.observations.catalogue import built_in_types
from geojax.solver.linearisation import linearise
from tests.surveys import bearing, coordinates, exact_value, network, rough, scattered, sights


@pytest.mark.parametrize("face", [1, 2])
@pytest.mark.parametrize("name", [name for name, kind in built_in_types().items() if not kind.needs_crs])
def test_the_jacobian_agrees_with_finite_differences(name, face):
    kind, rng = built_in_types()[name], np.random.default_rng(0)
    size = sum(len(point.axes) for point in kind.points)
    unknowns = np.hstack([rng.uniform(-500, 500, (8, size)), rng.normal(0, 0.1, (8, len(kind.parameters)))])
    given = {"face": face, "earth_radius": 6.4e6}
    constants = [np.full(8, float(given.get(constant.name, rng.uniform(0.1, 2)))) for constant in kind.constants]
    jacobian = linearise(kind, unknowns, constants)[1]
    for column, step in enumerate(1e-4 * np.eye(unknowns.shape[1])):
        ahead, behind = (linearise(kind, unknowns + sign * step, constants)[0] for sign in (1, -1))
        np.testing.assert_allclose(jacobian[:, :, column], (ahead - behind) / 2e-4, rtol=1e-6, atol=1e-8)


def test_values_in_closed_form():
    origin, east, north = np.zeros(2), np.array([4.0, 0.0]), np.array([0.0, 3.0])
    assert gj.azimuth(origin, east) == pytest.approx(100 * gj.GON)
    assert gj.direction(origin, east, 30 * gj.GON, face=2) == pytest.approx(270 * gj.GON)
    assert gj.angle(origin, north, east) == pytest.approx(300 * gj.GON)
    assert gj.distance(east, north, scale=0.2, constant=0.5) == pytest.approx(6.5)
    station, target = np.zeros(3), np.array([3.0, 0.0, 5.0])
    heights = {"instrument_height": 1.5, "target_height": 0.5}
    assert gj.slope_distance(station, target, **heights) == pytest.approx(5.0)
    assert gj.zenith_angle(station, target, face=2, **heights) == pytest.approx(2 * np.pi - np.arccos(0.8))
    np.testing.assert_allclose(jax.grad(gj.distance)(east, north), [0.8, -0.6])


def test_curvature_and_refraction_against_a_sphere():
    radius, arc, rise = 6_371_000.0, 2000.0, 30.0
    chord = (radius + rise) * np.array([np.sin(arc / radius), np.cos(arc / radius)]) - [0, radius]
    seen = np.arctan2(*chord) - 0.13 * arc / (2 * radius)
    modelled = gj.zenith_angle(np.zeros(3), np.array([arc, 0, rise]), refraction=0.13)
    assert modelled == pytest.approx(seen, abs=0.05 * gj.CC)


def test_a_gyro_has_one_orientation_across_stations():
    truth = scattered(5)[:, :2]
    net = network(rough(truth), sights(truth, noise=0))
    values = [bearing(truth[a], truth[b]) - 0.03 * gj.GON for a, b in ((0, 2), (3, 4))]
    net.add(gj.gyro_azimuth, ["P0", "P3"], ["P2", "P4"], value=values, sigma=10 * gj.CC)
    assert gj.adjust(net).parameters.loc["gyro_azimuth.orientation", "value"] == pytest.approx(0.03 * gj.GON)


def test_distances_share_a_scale_and_a_constant():
    truth = scattered(6)[:, :2]
    net = network(rough(truth), sights(truth, ["direction"], noise=0))
    for _, a, b, length, sigma in sights(truth, ["distance"], noise=0):
        net.add(gj.distance, f"P{a}", f"P{b}", value=length * 1.00002 + 0.03, sigma=sigma, scale="m", constant="c")
    assert list(gj.adjust(net).parameters.loc[["m", "c"], "value"]) == pytest.approx([2e-5, 0.03])


def test_zenith_angles_beyond_200_gon_are_face_two():
    truth = scattered(5)
    rows = sights(truth, ["direction", "slope_distance", "zenith_angle"])
    one = gj.adjust(network(rough(truth), rows))
    rows[-1][3] = 2 * np.pi - rows[-1][3]
    two = gj.adjust(network(rough(truth), rows))
    np.testing.assert_allclose(two.points["height"], one.points["height"], atol=1e-9)
    assert two.observations["residual"].iloc[-1] == pytest.approx(-one.observations["residual"].iloc[-1])


def test_geocentric_vectors_lose_nothing():
    truth = scattered(4) + [4.3e6, 0.6e6, 4.6e6]
    net = gj.Network()
    net.add(gj.position, "0", value=truth[0], covariance=1e-8 * (np.eye(3) + 0.5))
    for a, b in ((0, 1), (1, 2), (2, 3), (3, 0), (0, 2)):
        net.add(gj.vector, a, b, value=truth[b] - truth[a], covariance=1e-8 * (np.eye(3) + 0.3))
    adjusted = coordinates(gj.adjust(net), axes=("east", "north", "height"))
    np.testing.assert_allclose(adjusted, truth, rtol=0, atol=1e-8)


def test_a_centring_error_acts_across_each_sight():
    truth = scattered(4)[:, :2]
    net = network(rough(truth, by=20.0), sights(truth, noise=0))
    model = gj.Sigma(3 * gj.CC, centring=2 * gj.MM)
    net.add(gj.azimuth, "P2", "P3", value=bearing(truth[2], truth[3]), sigma=model)
    length = exact_value("distance", truth[2], truth[3])
    net.add(gj.distance, "P2", "P3", value=length, sigma=gj.Sigma(gj.MM, 2 * gj.PPM, 2 * gj.MM))
    expected = [np.hypot(3 * gj.CC, 0.002 * 2**0.5 / length), np.hypot(0.001 + 2e-6 * length, 0.002 * 2**0.5)]
    np.testing.assert_allclose(gj.adjust(net).observations["sigma"][-2:], expected, rtol=1e-6)
