"""What follows an adjustment with a CRS, against surveys that are simulated in geocentric space, and pyproj."""

import csv
import json

import ezdxf.filemanagement
import jax
import jax.numpy as jnp
import numpy as np
import pyproj
import pytest

import geojax as gj
from tests.globe import GRS80, IDS, REFRACTION, Site, ecef_of, on_the_map

UTM, FEET, GEOGRAPHIC = "EPSG:26918", "EPSG:2263", "EPSG:4269"
SOUTH_WEST = "+proj=tmerc +lat_0=42 +lon_0=-70 +axis=swu +ellps=GRS80"
SURVEY = ("slope_distance", "geocentric_vector")
SITE = Site()
DEGREES = np.degrees([SITE.lon, SITE.lat])
EXACT = 1e-6  # metres


def survey(crs, site=SITE, noise=0.0, given="AB", **options):
    return site.observe(site.points(crs, given, **options), SURVEY, noise)


def adjusted(network):
    return gj.adjust(network, nmax=False, conditions=False, precision_scale="apriori")


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def saved(result, path, **options):
    result.save(path, **options)
    return json.loads(path.read_text())


@pytest.fixture(scope="module")
def exact():
    return adjusted(survey(UTM))


def test_a_derived_quantity_is_what_an_instrument_would_measure(exact):
    east, north, up = SITE.sight(2, 4, 1.5, 2.0)
    level, heights = np.hypot(east, north), {"instrument_height": 1.5, "target_height": 2.0}
    slopes = gj.derive(exact, gj.slope_distance, ["C", "A"], ["E", "F"], **heights).value
    assert slopes == pytest.approx([np.hypot(level, up), np.linalg.norm(SITE.sight(0, 5, 1.5, 2.0))], abs=EXACT)
    zenith = gj.derive(exact, gj.zenith_angle, "C", "E", refraction=REFRACTION, **heights).value
    assert zenith == pytest.approx(np.arctan2(level, up) - REFRACTION * level / (2 * 6_371_000), abs=1e-9)
    arc = GRS80.inv(*DEGREES[:, 2], *DEGREES[:, 4])[2]
    assert gj.derive(exact, gj.ellipsoid_arc, "C", "E").value == pytest.approx(arc, abs=EXACT)


def test_a_users_plain_function_gets_the_ground_or_the_grid_as_it_asks(exact):
    def from_the_first(points: list[gj.Space], last: gj.Geocentric, on_the_map: gj.GridPlane):
        return jnp.concatenate([jnp.linalg.norm(points[1:] - points[0], axis=1), last, on_the_map])

    derived = gj.derive(exact, from_the_first, ["C", "D", "E"], "F", "F")
    chords = np.linalg.norm(SITE.ecef[3:5] - SITE.ecef[2], axis=1)
    assert derived.value == pytest.approx([*chords, *SITE.ecef[5], *on_the_map(SITE, UTM)[5]], abs=EXACT)
    turned = SITE.frames[5] @ derived.covariance[2:5, 2:5] @ SITE.frames[5].T
    listed = exact.points.loc["F", ["sigma_true_east", "sigma_true_north", "sigma_height"]].to_numpy(float)
    assert np.sqrt(turned.diagonal()) == pytest.approx(listed, rel=1e-6)


def test_what_needs_a_crs_is_not_derived_from_a_flat_network():
    network = gj.Network()
    network.add_point("A", height=1.0, fixed=True)
    network.add(gj.height_difference, "A", "B", value=1.0, sigma=gj.MM)
    with pytest.raises(gj.InputError, match="needs the network's coordinate reference system"):
        gj.derive(gj.adjust(network), gj.ellipsoidal_height, "B")


def planned(crs):
    """Slope distances alone from three fixed points, and the dense covariance of the others' true east, north, up."""
    network, rows = SITE.points(crs, "ACE"), []
    network.add_point(IDS[1::2], latitude=SITE.lat[1::2], longitude=SITE.lon[1::2], height=SITE.height[1::2])
    for new in (1, 3, 5):
        for other in (*range(0, 6, 2), (new + 2) % 6):
            network.add(gj.slope_distance, IDS[new], IDS[other], sigma=gj.MM)
            line, row = SITE.ecef[other] - SITE.ecef[new], np.zeros((6, 3))
            row[new], row[other] = -SITE.frames[new] @ line, SITE.frames[other] @ line
            rows.append(row[1::2].ravel() / np.linalg.norm(line) / gj.MM)
    return network, np.array(rows)


@pytest.mark.parametrize("crs", [FEET, GEOGRAPHIC])
def test_a_design_has_the_precision_of_a_dense_geocentric_one(crs):
    network, design = planned(crs)
    sigmas = gj.design(network).points.loc[IDS[1::2], ["sigma_true_east", "sigma_true_north", "sigma_height"]]
    assert sigmas.to_numpy().ravel() == pytest.approx(np.linalg.inv(design.T @ design).diagonal() ** 0.5, rel=1e-6)


@pytest.mark.long
def test_an_optimised_plan_stays_on_the_earth_and_meets_its_wish():
    network, design = planned(GEOGRAPHIC)
    wish = 0.7 * gj.design(network).points.ellipse_major.max()
    schedule = gj.optimize(network, max_sigma={"B": wish, "D": wish, "F": wish})
    points = schedule.result.points.loc[IDS]
    assert points.ellipse_major.max() <= wish * (1 + 1e-9) and ecef_of(schedule.result) == pytest.approx(
        SITE.ecef, abs=EXACT
    )
    design = design * np.sqrt(schedule.observations["repeats"].to_numpy())[:, None]
    assert points.sigma_height[1::2].to_numpy() == pytest.approx(
        np.linalg.inv(design.T @ design).diagonal()[2::3] ** 0.5, rel=1e-6
    )


@pytest.mark.long
def test_the_monte_carlo_is_the_same_by_whole_adjustments():
    network = survey(UTM)
    studies = [
        gj.simulate(network, gj.DataSnooping(), sizes=[6.0], trials=10, observations=[0, 7], nonlinear=choice)
        for choice in (False, True)
    ]
    assert studies[0].correct.mean() > 0.5 and studies[1].correct == pytest.approx(studies[0].correct)


@pytest.mark.long
def test_the_adjustment_as_a_function_shows_only_the_users_constants_and_derives_on_the_ground():
    function = gj.as_function(survey(UTM))
    assert "_patches" not in function.constants["slope_distance"] and "geocentric_vector" not in function.constants
    assert function.constants["slope_distance"]["instrument_height"] == pytest.approx(1.5)
    chord = jax.jit(lambda value: function(value).derive(gj.slope_distance, "C", "E").value)(function.value)
    assert chord == pytest.approx(np.linalg.norm(SITE.ecef[2] - SITE.ecef[4]), abs=EXACT)


def moved_site():
    site = Site()
    site.ecef[3] += 0.03 * site.frames[3][0]
    return site


@pytest.mark.parametrize("fixed", [True, False])
def test_epochs_in_different_grids_are_compared_as_in_one(fixed, tmp_path):
    first, site = adjusted(survey(UTM, fixed=fixed)), moved_site()
    expected = gj.compare(first, adjusted(survey(UTM, site, fixed=fixed)))
    adjusted(survey("EPSG:26917" if fixed else GEOGRAPHIC, site, fixed=fixed)).save(tmp_path / "later.json")
    found = gj.compare(first, tmp_path / "later.json")
    assert warned(found, "were converted") and not warned(expected, "were converted")
    assert found.points.index[found.points.moved].tolist() == ["D"]
    assert found.points.displacement_length["D"] == pytest.approx(0.03, abs=2e-5)
    for column in ("displacement_east", "displacement_north", "ellipse_major"):
        assert found.points[column].to_numpy() == pytest.approx(
            expected.points[column].to_numpy(), abs=EXACT, nan_ok=True
        )
    assert found.points.statistic["D"] == pytest.approx(expected.points.statistic["D"], rel=1e-4)


def test_epochs_in_other_datums_or_with_other_geoids_or_no_crs_are_not_mixed_silently(exact):
    with pytest.raises(gj.InputError, match="another geodetic datum"):
        gj.compare_series({2025: exact, 2026: exact, 2027: adjusted(survey("EPSG:32618"))})
    assert warned(gj.compare(exact, adjusted(survey(UTM, Site(has_geoid=False)))), "geoid heights of A, B")
    bare = (IDS, exact.points.loc[IDS, ["east", "north", "height"]].to_numpy(), np.tile(1e-6 * np.eye(3), (6, 1, 1)))
    assert warned(gj.compare(bare, exact), "There is no CRS for the first epoch")


def test_a_transformation_says_which_grids_it_joins(exact):
    transformation = gj.transform(exact, adjusted(survey(GEOGRAPHIC)), parameters=4, sigma=0.01)
    assert warned(transformation, "+proj=stere") and warned(transformation, "does not reproject")
    assert not warned(gj.transform(exact, exact, parameters=4, sigma=0.01), "reproject")


def test_a_saved_prior_brings_its_geoid_and_gives_the_joint_adjustment(tmp_path):
    adjusted(SITE.observe(SITE.points(UTM), ["geocentric_vector"], 1.0)).save(tmp_path / "earlier.json")
    later = gj.Network(crs=UTM)
    later.add_prior(gj.load_result(tmp_path / "earlier.json"))
    joint = SITE.observe(SITE.points(UTM), ["geocentric_vector"], 1.0)
    later, joint = (adjusted(SITE.observe(network, ["slope_distance"], 1.0)) for network in (later, joint))
    assert ecef_of(later) == pytest.approx(ecef_of(joint), abs=EXACT)


def test_a_prior_in_another_geographic_datum_is_refused():
    with pytest.raises(gj.InputError, match="another grid"):
        gj.Network(crs="EPSG:6318").add_prior(adjusted(survey(GEOGRAPHIC)))


def test_a_constraint_holds_on_the_ground():
    network, length = survey(UTM, noise=1.0), np.linalg.norm(SITE.ecef[2] - SITE.ecef[4]) + 0.002
    network.constrain(gj.slope_distance, "C", "E", value=length)
    found = ecef_of(adjusted(network))
    assert np.linalg.norm(found[2] - found[4]) == pytest.approx(length, abs=EXACT)


def test_a_shifted_control_point_is_named():
    site = Site()
    site.height[2] += 0.05
    result = gj.adjust(survey(FEET, site, 1.0, "ABCD"))
    assert result.to_dict()["hypotheses"]["control"]["entries"][0]["id"] == "C"


@pytest.mark.parametrize(
    ("crs", "heading", "to"),
    [
        (FEET, ["east [usft]", "north [usft]"], FEET),
        (SOUTH_WEST, ["x", "y"], SOUTH_WEST),
        (GEOGRAPHIC, ["latitude [deg]", "longitude [deg]"], GEOGRAPHIC),
        ("EPSG:4978", ["ecef_x", "ecef_y"], None),
    ],
)
def test_the_point_list_has_the_coordinates_of_the_crs(crs, heading, to, tmp_path):
    result = adjusted(survey(crs))
    result.save(tmp_path / "points.csv", table="point_list")
    rows = list(csv.reader((tmp_path / "points.csv").read_text("utf-8-sig").splitlines()))
    expected = SITE.ecef[:, :2]
    if to is not None:
        base = "+proj=longlat +ellps=GRS80"
        expected = (
            DEGREES[::-1].T
            if to == GEOGRAPHIC
            else np.column_stack(pyproj.Transformer.from_crs(base, to).transform(*DEGREES))
        )
    assert rows[0][1:3] == heading
    assert np.array([row[1:3] for row in rows[1:]], float) == pytest.approx(
        expected, abs=1e-9 if to == GEOGRAPHIC else 1e-3
    )


def test_the_drawing_is_in_the_feet_of_the_crs_and_names_it(tmp_path):
    adjusted(survey(FEET)).save(tmp_path / "plan.dxf")
    space = ezdxf.filemanagement.readfile(tmp_path / "plan.dxf").modelspace()
    drawn = np.array([point.dxf.location.xyz[:2] for point in space.query("POINT")])
    assert drawn == pytest.approx(on_the_map(SITE, FEET), abs=1e-5)
    assert any("Long Island" in text.dxf.text for text in space.query("TEXT"))


@pytest.mark.parametrize("crs", [FEET, SOUTH_WEST, "EPSG:4978"])
def test_geojson_is_longitude_latitude_and_ellipsoidal_height(crs, tmp_path):
    adjusted(survey(crs)).save(tmp_path / "result.json")
    collection = saved(gj.load_result(tmp_path / "result.json"), tmp_path / "map.geojson")
    places = np.array([feature["geometry"]["coordinates"] for feature in collection["features"][:6]])
    assert "crs" not in collection
    assert places[:, :2] == pytest.approx(DEGREES.T, abs=2e-5)  # NAD83 and WGS 84 agree to two metres
    assert places[:, 2] == pytest.approx(SITE.height + SITE.geoid_height, abs=2.0)


def one_side(crs, east, north):
    network = gj.Network(crs=crs)
    network.add_point("A", east, north, 500.0, fixed=True)
    network.add(gj.vector, "A", "B", value=[1000.0, 0.0, 0.0], sigma=gj.MM)
    return gj.adjust(network)


SWISS = "+proj=somerc +lat_0=46.9524055555556 +lon_0=7.43958333333333 +x_0=2600000 +y_0=1200000 +ellps=bessel"


@pytest.mark.parametrize("crs", ["EPSG:2056", f"{SWISS} +towgs84=674.374,15.056,405.346"])
def test_geojson_leaves_a_local_datum_for_wgs84(crs, tmp_path):
    place = saved(one_side(crs, 2.6e6, 1.2e6), tmp_path / "map.geojson")["features"][0]["geometry"]["coordinates"]
    # The old observatory of Bern by swisstopo's approximate formulas. On Bessel's ellipsoid it is 160 m from there.
    assert place[:2] == pytest.approx([2.6779094 * 100 / 36, 16.9023892 * 100 / 36], abs=1e-5)
    assert place[2] == pytest.approx(549.55, abs=0.2)


def test_geojson_refuses_a_datum_that_it_cannot_leave(tmp_path):
    with pytest.raises(gj.InputError, match="towgs84"):
        one_side(SWISS, 2.6e6, 1.2e6).save(tmp_path / "map.geojson")


def test_geojson_cuts_a_sight_at_the_antimeridian(tmp_path):
    east, north = pyproj.Proj("EPSG:32760")(179.995, -17.0)
    line = saved(one_side("EPSG:32760", east, north), tmp_path / "map.geojson")["features"][2]["geometry"]
    (start, end), (again, _) = line["coordinates"]
    assert line["type"] == "MultiLineString" and start == pytest.approx([179.995, -17.0], abs=1e-8)
    assert (end[0], again[0]) == (180, -180) and end[1] == again[1] == pytest.approx(-17.0, abs=1e-3)


def test_a_label_must_be_a_map_and_that_of_the_network(exact, tmp_path):
    path = tmp_path / "map.geojson"
    place = saved(exact, path, crs=UTM)["features"][0]["geometry"]["coordinates"]
    assert place[:2] == pytest.approx(on_the_map(SITE, UTM)[0], abs=EXACT)
    with pytest.raises(gj.InputError, match="only labels"):
        exact.save(path, crs=FEET)
    flat = one_side(None, 0.0, 0.0)
    for code in (4150, 4171, 4978, 9999):
        with pytest.raises(gj.InputError, match=str(code)):
            flat.save(path, crs=f"EPSG:{code}")
