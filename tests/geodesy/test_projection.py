"""Coordinate reference systems: each of pyproj's traps, against pyproj's other routes and closed forms."""

import subprocess
import sys

import numpy as np
import pyproj
import pytest

import geojax as gj
from geojax.geodesy.ellipsoid import GRS80
from geojax.geodesy.geoid import geoid_at
from geojax.geodesy.patches import angles_of, patches_of, place_at, scale_and_convergence
from geojax.geodesy.projection import crs_text, projection_of
from geojax.network.snapshot import snapshot_of
from tests.globe import GEOCENTRIC, write_gtx

PARIS = 2.33722917


def patch_at(projection, plane):
    return patches_of(*projection.tangents(plane), np.zeros((1, 3)), np.zeros(1), projection.ellipsoid.semi_axes)


@pytest.mark.parametrize(
    ("crs", "latitude", "longitude", "east", "north"),
    [
        ("EPSG:25832", 0, 9, 500_000, 0),
        ("EPSG:31467", 0, 9, 3_500_000, 0),  # north first
        ("EPSG:2263", 40 + 1 / 6, -74, 300_000, 0),  # feet
        ("EPSG:27572", 46.8, PARIS, 600_000, 2_200_000),  # grads from Paris
        ("EPSG:32661", 90, 0, 2e6, 2e6),  # north first, and both axes point south
        ("EPSG:3031", -90, 0, 0, 0),
        ("EPSG:3035", 52, 10, 4_321_000, 3_210_000),
        ("+proj=stere +lat_0=45 +R=6378000 +x_0=7", 45, 0, 7, 0),
        ("+proj=utm +zone=32 +ellps=bessel +towgs84=598,74,418", 0, 9, 500_000, 0),
    ],
)
def test_the_origin_has_the_false_coordinates_in_metres(crs, latitude, longitude, east, north):
    plane = projection_of(crs).to_grid(*np.radians([[latitude], [longitude]]))
    assert plane[0] == pytest.approx([east, north], abs=1e-3)


@pytest.mark.parametrize(
    ("crs", "axes", "latitude", "longitude"),
    [
        ("EPSG:2053", "ws", -26, 30),
        ("EPSG:5513", "sw", 50, 14),
        ("EPSG:2065", "sw", 50, 14),  # from Ferro
        ("EPSG:31467", "ne", 50, 10),
        ("EPSG:27572", "en", 48, 7),
        ("EPSG:32661", "ne", 85, 10),
        ("EPSG:3035", "ne", 70, 25),
        ("EPSG:6933", "en", 40, 25),  # its inverse is a series
    ],
)
def test_east_and_north_grow_east_and_north_and_the_way_back_is_exact(crs, axes, latitude, longitude):
    projection = projection_of(crs)
    angles = np.radians([[latitude, latitude, latitude + 0.01], [longitude, longitude + 0.01, longitude]])
    plane = projection.to_grid(*angles)
    assert projection.axes == axes and (np.diag(plane[1:] - plane[0]) > 50).all()
    assert np.array(projection.to_geographic(plane)) == pytest.approx(angles, abs=1e-14)
    moved = plane[:1] + 7.0
    normal = place_at(patch_at(projection, plane[:1]), *moved.T, np.zeros(1), np).normal
    assert projection.to_grid(*angles_of(normal, np)) == pytest.approx(moved, abs=2e-5)


def test_scale_and_convergence_are_those_of_the_formulas():
    utm, lambert = projection_of("EPSG:25832"), projection_of("EPSG:27572")
    plane = utm.to_grid(*np.radians([[50], [11.5]]))
    factors = pyproj.Proj("EPSG:25832").get_factors(11.5, 50)
    expected = [factors.meridional_scale, np.radians(factors.meridian_convergence)]
    assert np.ravel(scale_and_convergence(patch_at(utm, plane), plane)) == pytest.approx(expected, abs=1e-8)
    plane = lambert.to_grid(*np.radians([[48], [7]]))
    convergence = scale_and_convergence(patch_at(lambert, plane), plane)[1]
    assert np.degrees(convergence) == pytest.approx((7 - PARIS) * np.sin(np.radians(46.8)), abs=1e-6)


def test_geocentric_positions_come_back_at_any_latitude_and_height():
    latitude, longitude, height = np.array([[90, -89.999, 45, 0], [0, 100, -179, 3], [10, 3000, 9e4, -400]])
    found = GRS80.geodetic(np.column_stack(GEOCENTRIC.transform(longitude, latitude, height)))
    assert np.degrees(found[0]) == pytest.approx(latitude, abs=1e-12) and found[2] == pytest.approx(height, abs=1e-7)


def test_a_crs_is_whatever_pyproj_takes():
    assert {crs_text(crs) for crs in (25832, "25832", " EPSG:25832", ("EPSG", 25832), pyproj.CRS(25832))} == {
        "EPSG:25832"
    }
    assert projection_of(crs_text(pyproj.CRS(2263).to_wkt())).unit == pytest.approx(gj.USFT)


@pytest.mark.parametrize(
    ("crs", "words"),
    [("EPSG:999999", "not known"), ("", "not known"), (1.5, "not known"), ("EPSG:5783", "does not say where")],
)
def test_an_unusable_crs_is_refused(crs, words):
    with pytest.raises(gj.InputError, match=words):
        gj.Network(crs=crs)


@pytest.mark.parametrize(
    ("crs", "point", "words", "cured"),
    [
        (2263, {"east": 1e6, "north": 2e5}, "US survey foot", {"east": 1e6 * gj.USFT, "north": 2e5 * gj.USFT}),
        (5513, {"east": 743e3, "north": 1043e3}, "count west or south", {"east": -743e3, "north": -1043e3}),
        (31467, {"east": 55e5, "north": 35e5}, "swapped", {"east": 35e5, "north": 55e5}),
        (4326, {"east": 9.0, "north": 50.0}, "has no grid", {"latitude": 0.87, "longitude": 0.16}),
        (4978, {"ecef_x": 6378.0, "ecef_y": 0, "ecef_z": 0}, "far from", {"ecef_x": 6378e3, "ecef_y": 0, "ecef_z": 0}),
        (25832, {"latitude": 50.0, "longitude": 9.0}, "cannot be radians", {"latitude": 0.87, "longitude": 0.16}),
        (25832, {"east": 5e9, "north": 55e5}, "off the map", {"east": 5e5, "north": 55e5}),
        (25832, {"east": 325e5, "north": 55e5}, "zone's number 32", {"east": 5e5, "north": 55e5}),
        (25832, {"xi": 5.0}, "cannot be radians", {"xi": 5 * gj.ARCSEC}),
        (25832, {"latitude": 0.87}, "only some", {"latitude": 0.87, "longitude": 0.16}),
        (25832, {"height": 1, "ellipsoidal_height": 48}, "two forms", {"geoid_height": 47, "ellipsoidal_height": 48}),
        ("EPSG:25832+7837", {"height": 1.0}, "geoid is not known", {"height": 1.0, "geoid_height": 47.0}),
        (None, {"geoid_height": 47.0}, "--network-crs", {"height": 1.0}),
    ],
)
def test_a_point_that_cannot_be_meant_so_is_refused(crs, point, words, cured):
    def snapshot(given):
        network = gj.Network(crs=crs)
        network.add_point("A", **given)
        return snapshot_of(network)

    with pytest.raises(gj.InputError, match=words):
        snapshot(point)
    assert snapshot(cured).points.ids == ["A"]


def test_a_geoid_grid_gives_its_height_and_its_slope(tmp_path):
    rows, columns = np.indices((5, 5))
    path = write_gtx(tmp_path / "a geoid.gtx", 49, 8, 0.5, 47 + 2.0 * rows - 1.0 * columns)
    geoid = geoid_at(path, GRS80, *np.radians([[50.1, 49.0001, 52], [9.2, 8.0001, 9]]))
    geod = pyproj.Geod(ellps="GRS80")
    north, east = geod.inv(9.2, 50.095, 9.2, 50.105)[2], geod.inv(9.195, 50.1, 9.205, 50.1)[2]
    assert geoid[0] == pytest.approx([47 + 4.4 - 2.4, -0.04 / north, 0.02 / east], rel=1e-6)
    assert geoid[1] == pytest.approx([47, *geoid[0, 1:]], rel=0.03) and np.isnan(geoid[2]).all()


def test_a_geoid_grid_may_be_a_geotiff(tmp_path):
    from PIL import Image

    # One sample for each pixel, 1° apart, from 75° W and 42° N; geographic, with the values at the nodes.
    tags = {277: 1, 33550: (1.0, 1.0, 0.0), 33922: (0.0, 0.0, 0.0, -75.0, 42.0, 0.0)}
    tags[34735] = (1, 1, 0, 2, 1024, 0, 1, 2, 1025, 0, 1, 2)
    Image.fromarray((2.0 * np.indices((3, 3))[0] - 30).astype("f4")).save(tmp_path / "geoid.tif", tiffinfo=tags)
    geoid = geoid_at(str(tmp_path / "geoid.tif"), GRS80, *np.radians([[41.25], [-74.0]]))
    assert geoid[0] == pytest.approx([-28.5, 2 / 111_060, 0], abs=1e-8)


@pytest.mark.parametrize(("content", "words"), [(None, "does not exist"), (b"no grid", "cannot read")])
def test_a_missing_or_damaged_geoid_grid_is_an_error(tmp_path, content, words):
    if content:
        (tmp_path / "geoid.gtx").write_bytes(content)
    with pytest.raises(gj.InputError, match=words):
        snapshot_of(gj.Network(crs=25832, geoid=tmp_path / "geoid.gtx"))


@pytest.mark.long
def test_a_flat_network_imports_no_pyproj():
    code = "import sys, geojax as gj; str(gj.adjust(gj.demo_network())); assert 'pyproj' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
