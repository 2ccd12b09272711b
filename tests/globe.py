"""Surveys that are simulated in geocentric space, with textbook formulas and pyproj, and none of geojax's geometry."""

import itertools
import struct
from dataclasses import dataclass

import numpy as np
import pyproj

import geojax as gj

GRS80 = pyproj.Geod(ellps="GRS80")
GEOCENTRIC = pyproj.Transformer.from_pipeline("+proj=cart +ellps=GRS80")
IDS = list("ABCDEF")
REFRACTION = 0.13


def horizon(latitude, longitude):
    """Rows east, north and up, of radians."""
    (sin_lat, sin_lon), (cos_lat, cos_lon) = np.sin([latitude, longitude]), np.cos([latitude, longitude])
    return np.array(
        [
            [-sin_lon, cos_lon, 0],
            [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
            [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
        ]
    )


@dataclass
class Site:
    """Six points around a place in degrees, with 600 m of relief, a geoid and deflections of up to 20″."""

    latitude: float = 40.75
    longitude: float = -73.9
    extent: float = 3000.0
    has_geoid: bool = True

    def __post_init__(self):
        random, ones = np.random.default_rng(14), np.ones(len(IDS))
        azimuths, reach = 60 * np.arange(6) + random.uniform(-15, 15, 6), self.extent / 2 * random.uniform(0.5, 1, 6)
        lon, lat, _ = GRS80.fwd(self.longitude * ones, self.latitude * ones, azimuths, reach)
        self.lat, self.lon = np.radians([lat, lon])
        self.height = 100 + random.uniform(0, min(600, self.extent / 5), 6)
        self.geoid_height = self.has_geoid * (-32 + random.normal(0, 0.1, 6))
        self.xi, self.eta = self.has_geoid * random.uniform(-20, 20, (2, 6)) * gj.ARCSEC
        self.ecef = np.column_stack(GEOCENTRIC.transform(lon, lat, self.height + self.geoid_height))
        self.frames = [horizon(*angles) for angles in zip(self.lat, self.lon, strict=True)]
        plumb_lines = np.einsum("pi,pij->pj", np.column_stack([self.eta, self.xi, ones]), self.frames)
        x, y, z = plumb_lines.T
        self.astronomic = np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        self.levelled = [horizon(*angles) for angles in self.astronomic]

    def sight(self, station, target, instrument=0.0, prism=0.0):
        """East, north and up, as a levelled instrument sees it."""
        line = self.ecef[target] + prism * self.levelled[target][2] - self.ecef[station]
        return self.levelled[station] @ line - [0, 0, instrument]

    def points(self, crs, given="AB", fixed=True, **options):
        """A network of the points, of which the given ones have their latitude, longitude and height."""
        network = gj.Network(crs=crs, **options)
        if self.has_geoid:
            network.add_point(IDS, geoid_height=self.geoid_height, xi=self.xi, eta=self.eta)
        for at in map(IDS.index, given):
            place = {"latitude": self.lat[at], "longitude": self.lon[at], "height": self.height[at]}
            network.add_point(IDS[at], fixed=fixed, **place)
        return network

    def observe(self, network, what, noise=0.0, types=gj):
        """Add the observations of these names between all points, with errors of `noise` sigmas."""
        random = np.random.default_rng(1)

        def add(name, ends, value, sigma, **constants):
            if name in what:
                value = value + noise * sigma * random.normal(size=np.shape(value))
                network.add(getattr(types, name), *[IDS[end] for end in ends], value=value, sigma=sigma, **constants)

        for ends in itertools.permutations(range(len(IDS)), 2):
            heights = {"instrument_height": 1.5, "target_height": 2.0 + ends[1]}
            (east, north, up), mark = self.sight(*ends, *heights.values()), self.sight(*ends)
            level = np.hypot(east, north)
            add("direction", ends, (np.arctan2(east, north) - ends[0]) % (2 * np.pi), gj.ARCSEC, **heights)
            add("slope_distance", ends, np.hypot(level, up), gj.MM, **heights)
            zenith = np.arctan2(level, up) - REFRACTION * level / (2 * 6_371_000)
            add("zenith_angle", ends, zenith, gj.ARCSEC, refraction=REFRACTION, **heights)
            add("distance", ends, np.hypot(*mark[:2]), gj.MM)
            if ends[1] == (ends[0] + 1) % len(IDS):
                add("azimuth", ends, np.arctan2(*mark[:2]), gj.ARCSEC)
                add("height_difference", ends, np.diff(self.height[list(ends)])[0], gj.MM)
                add("geocentric_vector", ends, np.diff(self.ecef[list(ends)], axis=0)[0], 3 * gj.MM)
        for at in (0, 3):
            add("geocentric_position", [at], self.ecef[at], 5 * gj.MM)
        return network


def ecef_of(result):
    return result.points.loc[IDS, ["ecef_x", "ecef_y", "ecef_z"]].to_numpy()


def on_the_map(site, crs):
    """(6, 2) coordinates in the CRS's own unit and axes, east first."""
    system = pyproj.CRS(crs)
    forward = pyproj.Transformer.from_crs(system.geodetic_crs, system, always_xy=True)
    return np.column_stack(forward.transform(*np.degrees([site.lon, site.lat])))


def write_gtx(path, south, west, step, heights):
    """A geoid grid from its corner and spacing in degrees, and its (rows, columns) heights."""
    path.write_bytes(struct.pack(">4d2i", south, west, step, step, *heights.shape) + heights.astype(">f4").tobytes())
    return str(path)
