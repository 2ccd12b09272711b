"""Networks with a CRS, against surveys that are simulated in geocentric space."""

import types
from typing import Annotated

import jax.numpy as jnp
import numpy as np
import pyproj
import pytest

import geojax as gj
from geojax.observations.definition import DEFINED_TYPES
from tests.globe import GRS80, IDS, REFRACTION, Site, ecef_of, write_gtx

UTM, FEET, GEOGRAPHIC = "EPSG:26918", "EPSG:2263", "EPSG:4269"
SOUTH_WEST = "+proj=tmerc +lat_0=42 +lon_0=-70 +axis=swu +ellps=GRS80"
MERCATOR, EQUAL_AREA = "+proj=merc +ellps=GRS80", "EPSG:5070"
TOTAL_STATION = ("direction", "slope_distance", "zenith_angle")
EVERYTHING = (*TOTAL_STATION, "height_difference", "geocentric_vector")
SITE = Site()
EXACT = 1e-6  # metres


@pytest.fixture(autouse=True)
def no_types_stay_defined():
    before = DEFINED_TYPES[:]
    yield
    DEFINED_TYPES[:] = before


def adjusted(network, *estimator, **options):
    return gj.adjust(network, *estimator, nmax=False, conditions=False, precision_scale="apriori", **options)


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def in_utm():
    return adjusted(SITE.observe(SITE.points(UTM), EVERYTHING, noise=1.0))


def test_exact_observations_give_the_true_places_with_no_starting_values():
    result = adjusted(SITE.observe(SITE.points(UTM), EVERYTHING))
    assert ecef_of(result) == pytest.approx(SITE.ecef, abs=EXACT) and result.sigma0 < 1e-3
    points = result.points.loc[IDS]
    assert points[["latitude", "longitude"]].to_numpy() == pytest.approx(np.c_[SITE.lat, SITE.lon], abs=1e-12)
    assert points["ellipsoidal_height"].to_numpy() == pytest.approx(SITE.height + SITE.geoid_height, abs=EXACT)


@pytest.mark.parametrize(
    ("crs", "columns", "unit"),
    [
        (FEET, ["east", "north"], gj.USFT),
        (SOUTH_WEST, ["x", "y"], 1.0),
        (MERCATOR, ["east", "north"], 1.0),
        (EQUAL_AREA, ["east", "north"], 1.0),
        (GEOGRAPHIC, None, None),
    ],
)
def test_the_projection_changes_nothing_but_the_grid_coordinates(in_utm, crs, columns, unit):
    result = adjusted(SITE.observe(SITE.points(crs), EVERYTHING, noise=1.0))
    assert ecef_of(result) == pytest.approx(ecef_of(in_utm), abs=EXACT)
    assert result.sigma0 == pytest.approx(in_utm.sigma0, rel=1e-6) and result.warnings == in_utm.warnings
    sigmas = ["sigma_true_east", "sigma_true_north", "sigma_height"]
    assert result.points[sigmas].to_numpy() == pytest.approx(in_utm.points[sigmas].to_numpy(), rel=1e-5)
    if columns:
        project = pyproj.Transformer.from_crs(pyproj.CRS(crs).geodetic_crs, crs, always_xy=True).transform
        own = np.column_stack(project(*np.degrees(result.points[["longitude", "latitude"]].to_numpy().T)))
        assert result.points[columns].to_numpy() / unit == pytest.approx(own, abs=EXACT)
        assert f"{own[-1, 0]:.4f}" in str(result)


def test_the_result_and_the_report_say_what_was_applied(in_utm, tmp_path):
    content, report = in_utm.to_dict(), str(in_utm)
    assert (content["crs"], content["earth"]["north"]) == (UTM, "grid")
    assert all(words in report for words in ("NAD83 / UTM zone 18N (EPSG:26918)", "applied at 6 points", "grid north"))
    factors = pyproj.Proj(UTM).get_factors(*np.degrees([SITE.lon[0], SITE.lat[0]]))
    assert f"{factors.meridional_scale:.8f}" in report
    assert np.degrees(in_utm.points.loc["A", "convergence"]) == pytest.approx(factors.meridian_convergence, abs=1e-7)
    in_utm.save(tmp_path / "result.json")
    assert str(gj.load_result(tmp_path / "result.json")) == report
    bare = Site(has_geoid=False)
    assert "none are given: taken as zero" in str(adjusted(bare.observe(bare.points(UTM), EVERYTHING)))


def test_starting_values_that_are_far_off_leave_no_trace(in_utm):
    network = SITE.points(UTM)
    start = in_utm.points.loc[IDS[2:], ["east", "north", "height"]].to_numpy() + np.array([250.0, -200.0, 40.0])
    network.add_point(IDS[2:], *start.T)
    assert ecef_of(adjusted(SITE.observe(network, EVERYTHING, noise=1.0))) == pytest.approx(ecef_of(in_utm), abs=EXACT)


@pytest.mark.parametrize(
    ("crs", "site"),
    [
        ("EPSG:7912", Site(-17, 180)),
        (MERCATOR, Site(-17, 180)),
        ("EPSG:7912", Site(90, 0)),
        ("+proj=stere +lat_0=-90 +ellps=GRS80", Site(-90, 0, extent=20)),
    ],
)
def test_the_antimeridian_and_the_poles_are_places_like_any_other(crs, site):
    result = adjusted(site.observe(site.points(crs), EVERYTHING))
    assert ecef_of(result) == pytest.approx(site.ecef, abs=EXACT)


def test_a_station_at_the_pole_is_refused():
    site = Site(90, 0, extent=1)
    with pytest.raises(gj.InputError, match="point A is a station within 1 m of the pole"):
        adjusted(site.observe(site.points("EPSG:7912"), EVERYTHING))


@pytest.mark.parametrize(
    ("what", "extent", "defect"),
    [
        (TOTAL_STATION, 130, 4),
        (TOTAL_STATION, 3000, 4),
        (TOTAL_STATION, 40e3, 4),
        (EVERYTHING, 3000, 3),
        (("geocentric_vector",), 3000, 3),
        (("geocentric_vector",), 3e6, 3),
    ],
)
def test_a_free_network_has_its_defect_and_the_fit_of_a_minimal_datum(what, extent, defect):
    site = Site(extent=extent)
    free = adjusted(site.observe(site.points(GEOGRAPHIC, IDS, fixed=False), what, noise=1.0))
    held = site.observe(site.points(GEOGRAPHIC, "A"), what, noise=1.0)
    if defect == 4:
        held.constrain(gj.azimuth, "A", "B", value=np.arctan2(*site.sight(0, 1)[:2]))
    held = adjusted(held)
    counts = free.to_dict()["counts"]
    assert (counts["defect"], counts["dof"]) == (defect, held.to_dict()["counts"]["dof"])
    assert free.sigma0 == pytest.approx(held.sigma0, rel=1e-4)
    assert ecef_of(free) == pytest.approx(site.ecef, abs=0.1) and free.points["sigma_east"].max() < 0.1


def test_a_free_plane_network_can_turn_in_a_grid_that_is_not_conformal():
    results = [adjusted(SITE.observe(SITE.points(crs, IDS, False), ("distance",), 1.0)) for crs in (UTM, EQUAL_AREA)]
    assert [result.to_dict()["datum_freedoms"] for result in results] == [["shift", "rotation"]] * 2
    assert results[1].sigma0 == pytest.approx(results[0].sigma0, rel=1e-5)


def test_deflections_and_tilts_do_not_stand_in_for_a_datum():
    network = SITE.observe(SITE.points(UTM, "A"), TOTAL_STATION, noise=1.0)
    with pytest.raises(gj.NoSolutionError, match="too little datum, so that its rotation is free"):
        adjusted(network)
    network.add_point("D", latitude=SITE.lat[3], longitude=SITE.lon[3], datum="plane")
    assert ecef_of(adjusted(network)) == pytest.approx(SITE.ecef, abs=0.02)
    network = SITE.observe(SITE.points(UTM, IDS, fixed="height"), ("geocentric_vector",), noise=1.0)
    network.add_point(IDS, datum="plane")
    result = adjusted(network)
    assert result.to_dict()["counts"]["defect"] == 2 and ecef_of(result) == pytest.approx(SITE.ecef, abs=0.02)


def test_baselines_and_positions_alone_place_a_continent():
    site = Site(extent=3e6)
    result = adjusted(site.observe(site.points("EPSG:7789", ""), ("geocentric_vector", "geocentric_position")))
    assert ecef_of(result) == pytest.approx(site.ecef, abs=EXACT) and result.to_dict()["iterations"] <= 2


def test_a_geocentric_position_is_tested_as_control():
    network = SITE.observe(SITE.points(UTM, ""), ("geocentric_vector",))
    given = SITE.ecef[:4].copy()
    given[2] -= 0.08 * SITE.frames[2][2]  # C lies 80 mm above its given place
    network.add(gj.geocentric_position, IDS[:4], value=given, sigma=5 * gj.MM)
    result = adjusted(network)
    control = result.to_dict()["hypotheses"]["control"]
    assert control["count"] == 4 and [entry["id"] for entry in control["entries"] if entry["blamed"]] == ["C"]
    assert result.test(point="C").error == pytest.approx([0, 0, 0.08], abs=1e-5)


@pytest.mark.parametrize("crs", [UTM, GEOGRAPHIC])
def test_a_network_with_no_position_at_all_is_refused(crs):
    with pytest.raises(gj.InputError, match="one point at least needs a position"):
        adjusted(SITE.observe(SITE.points(crs, ""), EVERYTHING))


def test_baselines_in_another_frame_get_their_scale_and_rotations():
    network, names = SITE.points(UTM, "ACE"), ("scale", "rotation_x", "rotation_y", "rotation_z")
    turn = pyproj.Transformer.from_pipeline("+proj=helmert +s=8 +rx=1 +ry=-2 +rz=3 +convention=position_vector")
    moved = np.column_stack(turn.transform(*SITE.ecef.T))
    value = np.roll(moved, -1, axis=0) - moved
    network.add(
        gj.geocentric_vector, IDS, IDS[1:] + IDS[:1], value=value, sigma=gj.MM, **{name: name for name in names}
    )
    found = adjusted(network).parameters.loc[list(names), "value"].to_numpy()
    assert np.sin(found) == pytest.approx([8 * gj.PPM, gj.ARCSEC, -2 * gj.ARCSEC, 3 * gj.ARCSEC], abs=1e-10)


def test_a_plane_network_reads_its_heights_and_does_not_adjust_them():
    def network(heights):
        network = SITE.observe(SITE.points(UTM), ("distance", "azimuth"))
        network.add_point(IDS[2:], height=heights)
        return network

    result = adjusted(network(SITE.height[2:]))
    assert result.points.loc[IDS, "latitude"].to_numpy() == pytest.approx(SITE.lat, abs=1e-12)
    assert result.to_dict()["counts"]["unknowns"] == 8 and not warned(result, "heights")
    assert warned(adjusted(network(None)), "there is none for 4 points (C, D, E, F)")


def test_robust_estimators_and_variance_components_work_as_in_a_flat_network():
    network = SITE.observe(SITE.points(UTM), EVERYTHING, noise=2.0)
    ratios = [group["ratio"] for group in adjusted(network, variance_components=True).to_dict()["groups"]]
    assert np.median(ratios) == pytest.approx(2, abs=0.4)
    network = SITE.observe(SITE.points(UTM), EVERYTHING)
    row = network.add(gj.slope_distance, "C", "F", value=np.linalg.norm(SITE.sight(2, 5)) + 500, sigma=gj.MM)
    for options in ({"estimator": gj.DataSnooping()}, {"two_step": True}):
        result = adjusted(network, **options)
        assert np.flatnonzero(result.observations["flagged"]).tolist() == row.tolist()
        assert ecef_of(result) == pytest.approx(SITE.ecef, abs=EXACT)


def test_reductions_that_the_crs_makes_are_not_made_twice():
    network = SITE.observe(SITE.points(UTM), EVERYTHING)
    sight = SITE.sight(2, 5)
    network.add(gj.slope_distance, "C", "F", value=np.linalg.norm(sight), sigma=gj.MM, grid_factor=0.9996)
    network.add(gj.zenith_angle, "C", "F", value=np.arctan2(np.hypot(*sight[:2]), sight[2]), sigma=gj.ARCSEC)
    network.add(gj.azimuth, "C", "F", value=np.arctan2(*sight[:2]) - 0.01, sigma=gj.ARCSEC, correction=0.01)
    network.add(gj.zenith_angle, "F", "C", value=1.5, sigma=1.0, refraction=1.0, use=False)
    result = adjusted(network)
    assert warned(result, "bends the sight as much as the Earth")
    assert result.sigma0 < 1e-3 and warned(result, "It was ignored") and warned(result, "counts twice")


def users_types():
    """As a user would write them, with no start rule, and with no annotation that the release lacks."""

    @gj.observation(gj.ANGLE, owner={"orientation": "station"})
    def direction(station: gj.Plane, target: gj.Plane, orientation: gj.Parameter, instrument_height=0, target_height=0):
        return jnp.arctan2(target[0] - station[0], target[1] - station[1]) - orientation

    @gj.observation(gj.LENGTH)
    def slope_distance(station: gj.Space, target: gj.Space, instrument_height=0.0, target_height=0.0):
        return jnp.linalg.norm(target - station + jnp.array([0, 0, 1]) * (target_height - instrument_height))

    @gj.observation(gj.ANGLE)
    def zenith_angle(station: gj.Space, target: gj.Space, instrument_height=0.0, target_height=0.0, refraction=1.0):
        level, rise = jnp.linalg.norm(target[:2] - station[:2]), target[2] - station[2] + target_height
        return jnp.arctan2(level, rise - instrument_height) + (1 - refraction) * level / (2 * 6_371_000)

    return types.SimpleNamespace(**locals())


@pytest.mark.long
def test_users_copies_of_the_types_are_rigorous():
    result = adjusted(SITE.observe(SITE.points(FEET), TOTAL_STATION, types=users_types()))
    assert ecef_of(result) == pytest.approx(SITE.ecef, abs=EXACT) and not warned(result, "curvature")


def misclosures(add, site=SITE):
    """Of the rows that `add` gives to a network of the true points."""
    network = site.points(UTM, IDS)
    network.add_point("loose", height=0.0)
    network.add(gj.height, "loose", value=0.0, sigma=1.0)
    add(network)
    result = adjusted(network, statistics=False)
    return result.observations["residual"].to_numpy()[1:], result


@pytest.mark.long
def test_an_own_curvature_term_is_warned_of_until_it_is_annotated():
    def trigonometric(station, target, prism, k):
        return target[2] + prism - station[2] - (1 - k) * jnp.sum((target[:2] - station[:2]) ** 2) / (2 * 6_371_000)

    @gj.observation(gj.LENGTH)
    def plain(at: gj.Space, to: gj.Space, prism: float, k: float):
        return trigonometric(at, to, prism, k)

    @gj.observation(gj.LENGTH)
    def marked(at: gj.Space, to: gj.Space, prism: Annotated[float, gj.Above("to")], k: gj.Refraction):
        return trigonometric(at, to, prism, k)

    sight = SITE.sight(0, 3, prism=50.0)
    given = {"value": sight[2] + 0.13 * (sight[:2] ** 2).sum() / (2 * 6_371_000), "sigma": 1, "prism": 50.0, "k": 0.13}
    residual, result = misclosures(lambda network: [network.add(kind, "A", "D", **given) for kind in (plain, marked)])
    assert abs(residual[0]) > 0.1 and abs(residual[1]) < 1e-8
    assert warned(result, "function plain seems to allow for the Earth's curvature") and not warned(result, "marked")


@pytest.mark.long
def test_the_geodetic_types_give_what_pyproj_and_the_simulation_do():
    site = Site(extent=60e3)
    lon, lat = np.degrees([site.lon, site.lat])
    feet = np.column_stack(pyproj.Transformer.from_pipeline("+proj=cart +ellps=GRS80").transform(lon, lat, 0 * lat))
    arc, grid = (
        GRS80.inv(lon[0], lat[0], lon[3], lat[3])[2],
        np.diff(pyproj.Proj("+proj=utm +zone=18 +ellps=GRS80")(lon[::3], lat[::3]))[:, 0],
    )
    of_a_point = {
        gj.ellipsoidal_height: (site.height[0] + site.geoid_height[0], 1e-9),
        gj.latitude: (site.lat[0], 1e-14),
        gj.longitude: (site.lon[0] + 2 * np.pi, 1e-14),
        gj.astronomic_latitude: (site.astronomic[0, 0], 1e-14),
        gj.astronomic_longitude: (site.astronomic[0, 1], 1e-14),
    }
    of_a_line = {
        gj.geodetic_azimuth: (np.arctan2(*(site.frames[0] @ (site.ecef[3] - site.ecef[0]))[:2]), 1e-12),
        gj.chord: (np.linalg.norm(feet[3] - feet[0]), 1e-7),
        gj.ellipsoid_arc: (arc, 1e-5),
        gj.sea_level_arc: (arc * (1 + site.geoid_height[::3].mean() / 6_375_000), 2e-3),
        gj.grid_distance: (np.hypot(*grid), 1e-7),
        gj.grid_bearing: (np.arctan2(*grid), 1e-12),
    }

    def add(network):
        for kind, (value, tolerance) in (of_a_point | of_a_line).items():
            network.add(kind, *("A" if kind in of_a_point else "AD"), value=value, sigma=tolerance)

    residual, result = misclosures(add, site)
    assert (np.abs(residual) < result.observations["sigma"].to_numpy()[1:]).all()


@pytest.mark.long
def test_one_true_axis_or_one_geocentric_axis_can_be_held():
    network = SITE.observe(SITE.points(SOUTH_WEST, "A"), EVERYTHING, noise=1.0)
    network.constrain(gj.latitude, "D", value=SITE.lat[3])
    network.constrain(gj.geocentric_position, "E", value=SITE.ecef[4], use=[False, True, False])
    points = adjusted(network).points
    assert points.loc["D", "latitude"] == pytest.approx(SITE.lat[3], abs=1e-14)
    assert points.loc["D", "sigma_true_north"] < 1e-7 < 1e-5 < points.loc["D", "sigma_north"]
    assert points.loc["E", "ecef_y"] == pytest.approx(SITE.ecef[4, 1], abs=1e-7)


def test_a_type_that_needs_a_crs_or_a_grid_says_so():
    with pytest.raises(gj.InputError, match="geocentric_vector A to B.*--network-crs"):
        adjusted(SITE.observe(gj.Network(), ("geocentric_vector",)))
    network = SITE.points(GEOGRAPHIC)
    network.add(gj.grid_distance, "A", "B", value=1.0, sigma=1.0)
    with pytest.raises(gj.InputError, match="grid_distance is in a grid"):
        adjusted(network)


def test_a_geoid_grid_serves_the_points_wherever_they_come_to_lie(tmp_path):
    rows, columns = np.indices((3, 3))
    path = write_gtx(tmp_path / "geoid.gtx", 40, -75, 1.0, -32 + 8.0 * rows - 4.0 * columns)
    site = Site(has_geoid=False)
    network = site.observe(site.points(UTM, "", geoid=path), ("geocentric_vector",))
    network.add_point("A", fixed=True, **dict(zip(("ecef_x", "ecef_y", "ecef_z"), site.ecef[0], strict=True)))
    result = adjusted(network)
    geoid = -32 + 8 * (np.degrees(site.lat) - 40) - 4 * (np.degrees(site.lon) + 75)
    assert result.points.loc[IDS, "height"].to_numpy() == pytest.approx(site.height - geoid, abs=EXACT)
    assert "geoid.gtx" in str(result)
    network.add(gj.geocentric_vector, "A", "far", value=site.frames[0][1] * 3e5, sigma=0.01)
    with pytest.raises(gj.InputError, match="point far lies outside the geoid grid"):
        adjusted(network)


def test_the_record_lists_the_reductions_that_were_given(in_utm):
    listed = [(own["type"], own["name"], own["range"]) for own in in_utm.to_dict()["record"]["reductions"]]
    assert listed == [("zenith_angle", "refraction", [REFRACTION, REFRACTION])]


def test_heights_of_two_kinds_with_no_geoid_are_warned_of():
    site = Site(has_geoid=False)

    def is_warned(what, **heights):
        network = gj.Network(crs=UTM)
        network.add_point("A", latitude=site.lat[0], longitude=site.lon[0], fixed=True, **heights)
        return warned(adjusted(site.observe(network, ("geocentric_vector", *what))), "No geoid is given")

    assert is_warned((), height=site.height[0])
    assert is_warned(("height_difference",), ellipsoidal_height=site.height[0])
    assert not is_warned((), ellipsoidal_height=site.height[0])
    assert not is_warned((), height=site.height[0], geoid_height=0.0)


@pytest.mark.parametrize(("crs", "words"), [(26917, "6 degrees further east"), (26919, "6 degrees further west")])
def test_baselines_tell_the_wrong_zone(in_utm, crs, words):
    def in_zone(zone):
        network = gj.Network(crs=zone)
        for name in "ABC":
            network.add_point(name, *in_utm.points.loc[name, ["east", "north", "height"]], fixed=True)
        return adjusted(SITE.observe(network, ("geocentric_vector",)))

    assert warned(in_zone(crs), words) and not warned(in_zone(UTM), "zone")


def test_coordinates_in_the_other_foot_than_that_of_the_crs_are_warned_of(tmp_path):
    path = tmp_path / "control.csv"
    path.write_text(
        "id,east,north,fixed\nA,1000000,200000,yes\n\ntype,from,to,east,north,sigma\nplane_vector,A,B,5,5,1\n"
    )
    wrong, right = (adjusted(gj.read(path, crs=2263, length_unit=foot)) for foot in ("ft", "usft"))
    assert warned(wrong, "--length-unit usft") and not warned(right, "feet")


def test_a_geoid_that_only_some_points_have_is_warned_of():
    site = Site(has_geoid=False)
    network = site.observe(site.points("+proj=utm +zone=18", "A"), ("geocentric_vector",))
    network.add_point("A", geoid_height=-32.0)
    result = adjusted(network)
    assert warned(result, "geoid height of 5 points") and warned(result, "names no ellipsoid")


def test_a_prior_brings_its_grid_or_is_refused(in_utm):
    earlier = adjusted(SITE.observe(SITE.points(GEOGRAPHIC), EVERYTHING))
    network = SITE.observe(SITE.points(GEOGRAPHIC, ""), ("geocentric_vector",))
    network.add_prior(earlier)
    assert ecef_of(adjusted(network)) == pytest.approx(SITE.ecef, abs=EXACT)
    with pytest.raises(gj.InputError, match="another grid"):
        gj.Network(crs=FEET).add_prior(in_utm)


@pytest.mark.long
def test_the_traced_back_end_has_the_same_earth():
    network = SITE.observe(SITE.points(UTM, "ACE"), ("slope_distance",), noise=1.0)
    network.add_point(IDS[1::2], latitude=SITE.lat[1::2], longitude=SITE.lon[1::2], height=SITE.height[1::2])
    function, row = gj.as_function(network), 0
    moved = function(function.value.at[row].add(0.05))
    network = network.without([row])
    value = float(function.value[row]) + 0.05
    network.add(gj.slope_distance, "A", "B", value=value, sigma=gj.MM, instrument_height=1.5, target_height=3.0)
    expected = adjusted(network).points.loc["B", ["east", "north", "height"]].to_numpy(float)
    assert np.asarray(moved.space("B")) == pytest.approx(expected, abs=EXACT)
