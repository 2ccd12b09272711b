"""What the displacements are relative to: weak datum points, and the freedoms in a bare covariance."""

import itertools

import numpy as np
import pytest

import geojax as gj

IDS = list("ABCDEFGH")


@pytest.mark.parametrize("stable", [None, list("ABC"), list("ABCH")])
@pytest.mark.parametrize("weak", [1, 2])
def test_weak_stable_points_do_not_hide_a_displacement(weak, stable):
    sigmas = np.where(np.arange(8) >= 8 - weak, 0.05, 0.0005)
    change = np.where(sigmas > 0.01, 0.08, 0.0) + 0.01 * (np.arange(8) == 3)
    comparison = gj.compare(*((IDS, heights, np.diag(sigmas**2)) for heights in (np.zeros(8), change)), stable=stable)
    assert comparison.moved == ["D"]
    np.testing.assert_allclose(comparison.points.displacement_height, change, atol=1e-12)
    assert any("too weakly determined" in text for text in comparison.warnings) == (stable != list("ABC"))


def test_points_of_similar_precision_all_serve_in_the_datum():
    covariance, change = np.diag(np.linspace(1, 3, 8) ** 2) * gj.MM**2, np.arange(8) % 3 * gj.MM
    comparison = gj.compare((IDS, np.zeros(8), covariance), (IDS, change, covariance))
    np.testing.assert_allclose(comparison.points.displacement_height, change - change.mean(), atol=1e-12)


def free_covariance(places, kind, datum):
    """Of all distances or all azimuths, with the least trace over the datum points."""
    design = []
    for start, end in itertools.combinations(range(8), 2):
        side, row = places[end] - places[start], np.zeros((8, 2))
        row[end] = side / np.hypot(*side) / gj.MM if kind == "rotation" else side[::-1] * [1, -1] / (side @ side) / 5e-6
        row[start] = -row[end]
        design.append(row.ravel())
    normal = np.array(design).T @ design
    motions = np.linalg.eigh(normal)[1][:, :3]
    held = motions * (np.arange(16) < 2 * datum)[:, None]
    change = np.eye(16) - motions @ np.linalg.solve(held.T @ motions, held.T)
    covariance = change @ np.linalg.pinv(normal, 1e-10) @ change.T
    return (covariance + covariance.T) / 2


@pytest.mark.parametrize("digits", [6, 8, 17])
@pytest.mark.parametrize("datum", [3, 8])
@pytest.mark.parametrize("kind", ["rotation", "scale"])
def test_the_freedoms_are_read_from_a_rounded_covariance(kind, datum, digits):
    rng = np.random.default_rng(0)
    for _ in range(8):
        places = rng.uniform(-200, 200, (8, 2))
        covariance = np.vectorize(lambda x: float(f"{x:.{digits - 1}e}"))(free_covariance(places, kind, datum))
        other = places @ (1.0002 * np.eye(2) if kind == "scale" else [[0.8, 0.6], [-0.6, 0.8]])
        content = gj.compare((IDS, places, covariance), (IDS, places, covariance)).to_dict()
        assert content["freedoms"] == ["shift", kind] and not content["warnings"]
        assert not gj.compare((IDS, places, covariance), (IDS, other, 1e-6 * np.eye(16))).moved


def test_a_singular_covariance_of_no_free_network_gets_a_warning():
    twins = np.eye(8)
    twins[0, 1] = twins[1, 0] = 1
    comparison = gj.compare((IDS, np.zeros(8), 1e-6 * twins), (IDS, np.zeros(8), 1e-6 * np.eye(8)))
    assert "not as that of a free network" in comparison.warnings[0]


@pytest.mark.parametrize("freedom", ["rigid", "similarity"])
def test_exactly_half_a_turn_is_taken_out(freedom):
    places, covariance = np.random.default_rng(0).uniform(-200, 200, (8, 2)), 1e-6 * np.eye(16)
    comparison = gj.compare((IDS, places, covariance), (IDS, -places, covariance), freedom=freedom)
    assert comparison.stable == IDS and comparison.points.displacement_length.max() < 1e-6
