"""The figure of the earth."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Ellipsoid:
    """An ellipsoid of revolution, by its semi-major axis a in metres and its flattening f = (a - b) / a."""

    semi_major_axis: float
    flattening: float

    @property
    def eccentricity_squared(self) -> float:
        """e² = f (2 - f)."""
        return self.flattening * (2 - self.flattening)

    @property
    def semi_axes(self) -> tuple[float, float]:
        """a and b, in metres."""
        return self.semi_major_axis, self.semi_major_axis * (1 - self.flattening)

    @property
    def mean_radius(self) -> float:
        """(2a + b) / 3, in metres."""
        return self.semi_major_axis * (1 - self.flattening / 3)

    def gaussian_radius(self, latitude: float) -> float:
        """The mean radius of curvature at a latitude in radians: √(MN) = a √(1 - e²) / (1 - e² sin²φ), in metres."""
        squared = self.eccentricity_squared
        return self.semi_major_axis * math.sqrt(1 - squared) / (1 - squared * math.sin(latitude) ** 2)

    def latitude_and_longitude(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of (p, 3) geocentric positions, in radians: tan φ = Z / ((1 - e²) √(X² + Y²)).

        That is exact on the ellipsoid, and within 1e-5 rad at any height on land.
        """
        x, y, z = positions.T
        return np.arctan2(z, (1 - self.eccentricity_squared) * np.hypot(x, y)), np.arctan2(y, x)

    def geodetic(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The exact latitudes, longitudes and ellipsoidal heights of (p, 3) geocentric positions."""
        (latitude, longitude), squared = self.latitude_and_longitude(positions), self.eccentricity_squared
        from_axis, z = np.hypot(positions[:, 0], positions[:, 1]), positions[:, 2]
        for _ in range(6):  # each step leaves e² of the error
            prime_vertical = radii_of_curvature(*self.semi_axes, np.sin(latitude))[1]
            latitude = np.arctan2(z + squared * prime_vertical * np.sin(latitude), from_axis)
        height = from_axis * np.cos(latitude) + z * np.sin(latitude) - self.semi_major_axis**2 / prime_vertical
        return latitude, longitude, height


def radii_of_curvature(semi_major_axis: Any, semi_minor_axis: Any, sine_of_latitude: Any) -> tuple[Any, Any]:
    """ρ in the meridian and ν in the prime vertical, in metres. It takes NumPy and JAX arrays alike."""
    ratio = (semi_minor_axis / semi_major_axis) ** 2  # 1 - e²
    squared = 1 - (1 - ratio) * sine_of_latitude**2
    prime_vertical = semi_major_axis / squared**0.5
    return prime_vertical * ratio / squared, prime_vertical


GRS80 = Ellipsoid(6_378_137.0, 1 / 298.257222101)  # WGS 84 differs by 0.1 mm at the poles

EARTH_RADIUS = round(GRS80.mean_radius, -3)  # 6,371 km, as the textbooks' corrections for curvature have it
