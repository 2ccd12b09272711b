"""From grid coordinates to places on the Earth, in formulas that JAX can trace. `xp` is `numpy` or `jax.numpy`.

A *patch* is what a point needs for that: the inverse projection near it as n = unit(c + A p), where n is the
ellipsoid's normal and p is (east, north), and its geoid. It is 16 numbers, so that it travels as one constant.
Vectors are geocentric. Arrays have them along the last axis, but the formulas that every observation runs through take
them as three *components*, since XLA is several times slower with arrays of three.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from geojax.geodesy.ellipsoid import radii_of_curvature

_OFFSET, _BY_EAST, _BY_NORTH, _DEFLECTION = range(0, 12, 3)
GEOID_HEIGHT, HELD_HEIGHT, _MAJOR, _MINOR = range(12, 16)


class Place(NamedTuple):
    """A point on the Earth, in metres. A function receives it for a point that is annotated `Geodetic`."""

    normal: Any  # n, the ellipsoid's unit normal
    plumb_line: Any  # g, the unit vector to the zenith
    foot: Any  # F, where the normal meets the ellipsoid
    height: Any  # H, above the geoid
    geoid_height: Any  # N
    semi_major_axis: Any
    semi_minor_axis: Any

    @property
    def position(self) -> Any:
        """X = F + (H + N) n."""
        return self.foot + (self.height + self.geoid_height)[..., None] * self.normal

    def packed(self, xp: Any) -> Any:
        """As `PLACE_SIZE` numbers."""
        return xp.concatenate([*self[:3], xp.stack(self[3:], axis=-1)], axis=-1)

    @classmethod
    def unpacked(cls, numbers: Any) -> "Place":
        """The way back from `packed`."""
        return cls(*(numbers[..., at : at + 3] for at in (0, 3, 6)), *(numbers[..., at] for at in range(9, PLACE_SIZE)))


PLACE_SIZE = 13


def patches_of(
    centres: np.ndarray,
    normals: np.ndarray,
    slopes: np.ndarray,
    geoid: np.ndarray,
    heights: np.ndarray,
    semi_axes: tuple[float, float],
) -> np.ndarray:
    """(p, 16) patches.

    Args:
        centres, normals, slopes: (p, 2) grid positions p₀, their (p, 3) normals n₀, and the (p, 3, 2) A = ∂n/∂p.
        geoid: (p, 3) N in metres, and ξ and η in radians.
        heights: (p,) H, for the functions that take a position alone.
    """
    east, north, _ = np.moveaxis(horizon_of(*angles_of(normals, np)), 1, 0)
    deflection = geoid[:, 1:2] * north + geoid[:, 2:3] * east
    offset = normals - np.einsum("pij,pj->pi", slopes, centres)
    axes = np.broadcast_to(semi_axes, (len(centres), 2))
    return np.column_stack([offset, slopes[:, :, 0], slopes[:, :, 1], deflection, geoid[:, 0], heights, axes])


def place_at(patch: Any, east: Any, north: Any, height: Any, xp: Any) -> Place:
    """The place of grid coordinates near their patch."""
    normal, plumb_line, foot, _ = (xp.stack(own, axis=-1) for own in vectors_at(patch, east, north, height, xp))
    return Place(normal, plumb_line, foot, height, *(patch[..., at] for at in (GEOID_HEIGHT, _MAJOR, _MINOR)))


def vectors_at(patch: Any, east: Any, north: Any, height: Any, xp: Any) -> tuple[list[Any], ...]:
    """The components of n, g = unit(n + η east + ξ north), F = D n / √(nᵀ D n) with D = diag(a², a², b²), and X."""
    along = [
        patch[..., _OFFSET + axis] + patch[..., _BY_EAST + axis] * east + patch[..., _BY_NORTH + axis] * north
        for axis in range(3)
    ]
    normal = _shortened(along, dot(along, along), xp)
    deflected = [own + patch[..., _DEFLECTION + axis] for axis, own in enumerate(normal)]
    stretched = [patch[..., at] ** 2 * own for at, own in zip((_MAJOR, _MAJOR, _MINOR), along, strict=True)]
    foot, above = _shortened(stretched, dot(along, stretched), xp), height + patch[..., GEOID_HEIGHT]
    position = [below + above * up for below, up in zip(foot, normal, strict=True)]
    return normal, _shortened(deflected, dot(deflected, deflected), xp), foot, position


def ground_per_grid(patches: np.ndarray, plane: np.ndarray, heights: Any) -> np.ndarray:
    """(p, 2, 2) J: metres along true east and north, at these heights H, per metre of grid east and north."""
    place = place_at(patches, plane[:, 0], plane[:, 1], heights, np)
    meridian, prime_vertical = radii_of_curvature(place.semi_major_axis, place.semi_minor_axis, place.normal[:, 2])
    radii = np.column_stack([prime_vertical, meridian]) + (heights + place.geoid_height)[:, None]
    slopes = patches[:, _BY_EAST:_DEFLECTION].reshape(-1, 2, 3).transpose(0, 2, 1)
    return radii[:, :, None] * (horizon_of(*angles_of(place.normal, np))[:, :2] @ slopes)


def scale_and_convergence(patches: np.ndarray, plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The grid's (p,) scale factors k on the ellipsoid, and convergences γ: azimuth = grid bearing + γ.

    Where the grid is not conformal, k is the root of the scale of areas, and γ is the azimuth of grid north.
    """
    ground = ground_per_grid(patches, plane, -patches[:, GEOID_HEIGHT])
    return np.linalg.det(ground) ** -0.5, np.arctan2(ground[:, 0, 1], ground[:, 1, 1])


def in_horizon(vertical: Any, vector: Any, xp: Any) -> list[Any]:
    """Components: a vector's east, north and up about a unit vertical v. east = unit(ẑ × v), north = v × east."""
    x, y, z = vertical
    cosine, outward = xp.sqrt(x * x + y * y), x * vector[0] + y * vector[1]
    return [(x * vector[1] - y * vector[0]) / cosine, cosine * vector[2] - z * outward / cosine, dot(vertical, vector)]


def angles_of(vertical: Any, xp: Any) -> tuple[Any, Any]:
    """A vertical's latitude and longitude, in radians."""
    x, y, z = (vertical[..., axis] for axis in range(3))
    return xp.arctan2(z, xp.sqrt(x * x + y * y)), xp.arctan2(y, x)


def horizon_of(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """(p, 3, 3) rotations whose rows are east, north and up."""
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(longitude))])
    up = np.column_stack([np.cos(latitude) * east[:, 1], -np.cos(latitude) * east[:, 0], np.sin(latitude)])
    return np.stack([east, np.cross(up, east), up], axis=1)


def dot(first: Any, second: Any) -> Any:
    """Of two vectors' components."""
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def _shortened(components: Sequence[Any], square: Any, xp: Any) -> list[Any]:
    factor = 1 / xp.sqrt(square)
    return [factor * own for own in components]
