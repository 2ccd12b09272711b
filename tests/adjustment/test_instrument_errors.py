"""Index and collimation errors are estimated, and never cured by removing one face. The readings are simulated."""

import pickle

import numpy as np
import pytest

import geojax as gj

LEVEL_SIGHT = """setting,value
refraction,1

id,east,north,height,fixed
A,0,0,100,yes

type,from,to,value,sigma,face
azimuth,A,P,90-00-00,2",
distance,A,P,250.000,2 mm,
zenith_angle,A,P,90-00-10,2",1
zenith_angle,A,P,270-00-11,2",2
zenith_angle,A,P,90-00-11,2",1
zenith_angle,A,P,270-00-10,2",2
"""
WAYS = [{}, {"estimator": gj.DataSnooping()}, {"estimator": gj.Biber()}, {"two_step": True}]
TARGETS = {"A": (0, 200, 0), "P": (150, 90, 60), "Q": (-120, 40, -70), "R": (30, -160, 10), "X": (-90, -90, 30)}
SIGMA = 3 * gj.CC


def adjusted(folder, text, **way):
    (folder / "net.csv").write_text(text)
    return gj.adjust(gj.read(folder / "net.csv"), **way)


def survey(errors, blunder=0.0, seed=0, rounds=2):
    """A station for each (index, collimation) error, all at the origin. X is read once, in face I."""
    network, random = gj.Network(), np.random.default_rng(seed)
    network.add_point("A", *TARGETS["A"], fixed=True)
    for number, (index, collimation) in enumerate(errors):
        network.add_point(station := f"S{number}", 0, 0, 0, fixed=True)
        for target, face in [*((target, face) for face in (1, 2) * rounds for target in "APQR"), ("X", 1)]:
            east, north, rise = TARGETS[target]
            zenith, noise = np.arctan2(np.hypot(east, north), rise), random.normal(0, SIGMA, 2)
            direction = np.arctan2(east, north) + np.pi * (face - 1) + (3 - 2 * face) * collimation / np.sin(zenith)
            zenith = (zenith if face == 1 else 2 * np.pi - zenith) + index
            if (target, face) == ("P", 2):
                zenith, blunder = zenith + blunder, 0.0
            network.add(gj.direction, station, target, value=direction + noise[0], sigma=SIGMA)
            network.add(gj.zenith_angle, station, target, value=zenith + noise[1], sigma=SIGMA)
            network.add(gj.slope_distance, station, target, value=np.linalg.norm(TARGETS[target]), sigma=0.001)
    return network


def errors_of(result):
    return {name: value / gj.CC for name, value in result.parameters["value"].items() if "_error" in name}


@pytest.mark.parametrize("way", WAYS)
def test_an_index_error_leaves_the_mean_of_the_faces(tmp_path, way):
    result = adjusted(tmp_path, LEVEL_SIGHT, **way)
    assert result.points.loc["P", "height"] == pytest.approx(100.0, abs=1e-6)
    assert not result.observations["flagged"].any() and result.observations["used"].all()
    assert result.to_dict()["counts"]["dof"] == 2 and result.sigma0 == pytest.approx(np.sqrt(4 * 0.25**2 / 2))
    assert result.parameters.loc["zenith_angle.index_error", "value"] == pytest.approx(10.5 * gj.ARCSEC)
    assert len(result.warnings) == 1 and 'vertical index error of about 10.50"' in result.warnings[0]


@pytest.mark.parametrize("way", WAYS[1:])
def test_a_gross_error_in_one_face_is_found_beside_both_errors(way):
    result = gj.adjust(survey([(40 * gj.CC, -60 * gj.CC)], blunder=70 * gj.CC, rounds=3), **way)
    assert np.flatnonzero(result.observations["flagged"]).tolist() == [16]
    expected = {"zenith_angle.index_error": 40, "direction.collimation_error": -60}
    assert errors_of(result) == pytest.approx(expected, abs=2)
    # Uncorrected, the point of one face would be 8 mm off in height, and 12 mm across.
    np.testing.assert_allclose(result.points.loc["X", ["east", "north", "height"]].tolist(), TARGETS["X"], atol=0.002)


def test_set_ups_share_an_error_only_if_they_agree():
    result = gj.adjust(survey([(index * gj.CC, 0) for index in (30, 30, 30, 0, -50)]))
    expected = {"zenith_angle.index_error": 30, "zenith_angle.index_error at S4": -50}
    assert errors_of(result) == pytest.approx(expected, abs=2) and result.sigma0 < 1.1


def occupations(folder, sets, by_type=False, **way):
    """One station. A set is (index and collimation error in cc, instrument height, pointings such as "A1 A2")."""
    rows = []
    for number, (index, collimation, height, pointings) in enumerate(sets):
        for target, face in ((word[0], int(word[1])) for word in pointings.split()):
            east, north, rise = np.subtract(TARGETS[target], (0, 0, height))
            zenith = np.arctan2(np.hypot(east, north), rise)
            direction = np.arctan2(east, north) + np.pi * (face - 1) + number
            direction += (3 - 2 * face) * collimation * gj.CC / np.sin(zenith)
            zenith = (zenith if face == 1 else 2 * np.pi - zenith) + index * gj.CC
            rows += [
                f"direction,S,{target},{direction / gj.GON % 400} gon,3 cc,{height},{number}",
                f"zenith_angle,S,{target},{zenith / gj.GON} gon,3 cc,,",
                f"slope_distance,S,{target},{np.linalg.norm([east, north, rise])},1 mm,,",
            ]
    head = "setting,value\nrefraction,1\n\nid,east,north,height,fixed\nS,0,0,0,yes\nA,0,200,0,yes\n\n"
    rows = sorted(rows, key=lambda row: row[0]) if by_type else rows
    return adjusted(folder, head + "\n".join(["type,from,to,value,sigma,instrument_height,set", *rows]), **way)


def assert_true(result):
    assert result.observations["used"].all() and not result.observations["flagged"].any()
    for name, point in result.points.drop("S").iterrows():
        np.testing.assert_allclose(point[["east", "north", "height"]].astype(float), TARGETS[name], atol=1e-5)


@pytest.mark.parametrize(("height", "by_type"), [(1.41, False), (1.55, False), (1.55, True)])
@pytest.mark.parametrize("second", [(-70, 50), (0, 0)])
def test_each_set_of_a_station_may_have_its_own_instrument(tmp_path, second, height, by_type):
    sets = [(40, -30, 1.55, "A1 A1 P1 Q1 Q2 P2 A2 R2"), (*second, height, "A1 P1 P2 A2 X2")]
    assert_true(result := occupations(tmp_path, sets, by_type, two_step=True))
    assert sorted(errors_of(result).values()) == pytest.approx(sorted({40, -30, *second} - {0}), abs=0.01)


def test_sets_of_one_face_each_still_show_their_index_error(tmp_path):
    sets = [(40, 0, 1.55, "A1 P1 Q1"), (40, 0, 1.55, "A2 P2 Q2 R2"), (-70, 0, 1.4, "A1 P1 X1"), (-70, 0, 1.4, "A2 P2")]
    assert_true(occupations(tmp_path, sets))


def test_a_set_with_no_pair_takes_its_stations_error_only_if_that_is_one(tmp_path):
    first, side_shot = (40, -30, 1.55, "A1 P1 P2 A2"), (40, -30, 1.55, "A1 X1")
    assert_true(result := occupations(tmp_path, [first, first, side_shot]))
    assert len(errors_of(result)) == 2 and "take their station's error" in " ".join(result.warnings)
    result = occupations(tmp_path, [first, (-70, 50, 1.55, "A1 P1 P2 A2"), side_shot])
    assert sum("stay uncorrected" in warning for warning in result.warnings) == 2


def test_a_sets_only_pair_is_named_if_it_differs_from_the_other_sets(tmp_path):
    result = occupations(tmp_path, [(40, 0, 1.55, "A1 P1 Q1 Q2 P2 A2"), (-70, 0, 1.41, "A1 A2 X1")])
    assert any("One pair cannot tell" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(5))
def test_neither_noise_nor_one_gross_error_passes_for_an_instrument_error(seed):
    assert not errors_of(gj.adjust(survey([(0, 0)], blunder=seed * 40 * gj.CC, seed=seed, rounds=1)))


def test_a_single_pair_stays_suspect_and_says_why(tmp_path):
    result = adjusted(tmp_path, "\n".join(LEVEL_SIGHT.splitlines()[:-2]))
    assert not errors_of(result) and result.observations["flagged"].tolist() == [False, False, True, True]
    assert any("One pair cannot tell" in warning for warning in result.warnings)


def test_the_errors_survive_a_conversion_to_gama_and_serve_later_jobs(tmp_path):
    network = survey([(40 * gj.CC, -60 * gj.CC)])
    result = gj.adjust(network)
    gj.write(network, tmp_path / "net.gkf")
    assert errors_of(gj.adjust(gj.read(tmp_path / "net.gkf"))) == pytest.approx(errors_of(result))
    assert errors_of(pickle.loads(pickle.dumps(result))) == errors_of(result)
    assert gj.derive(result, gj.distance, "P", "Q").value == pytest.approx(np.hypot(270, 50), abs=0.002)
