"""A coordinate reference system, through pyproj, which is imported only when one is named.

The *grid* is its map in metres along east and north, whatever its own unit and axes: a westing of 700 ft is an east of
-213.36 m. Only the projection is used, on the system's own ellipsoid. So no datum is changed, and no file is needed.
"""

import functools
import math
import re
from typing import Any

import numpy as np

from geojax.errors import InputError
from geojax.geodesy.ellipsoid import Ellipsoid
from geojax.geodesy.frame import COMPASS
from geojax.geodesy.patches import angles_of, horizon_of
from geojax.units import FEET

_STEP = 100.0  # metres, of central differences: truncation and rounding each leave about 1e-10 of a derivative
_ROUND_TRIP = 1.0  # metres; approximate inverses lose a millimetre, and a place that is off the map loses far more
_STATES_ELLIPSOID = re.compile(r"\b(ellps|datum|a|R|init)\s*=")


def crs_text(crs: Any) -> str:
    """Whatever pyproj takes for a CRS, as the text that is stored. One that cannot be used is refused."""
    text = crs.strip() if isinstance(crs, str) else _parsed(crs).srs
    text = f"EPSG:{text}" if text.isdigit() else text
    projection_of(text)
    return text


@functools.lru_cache(maxsize=32)
def projection_of(crs: str, centre: tuple[float, float] | None = None) -> "Projection":
    """One of each, since making it reads PROJ's database."""
    return Projection(crs, centre)


def map_unit(crs: str) -> float | None:
    """The unit of a projected CRS in metres, also if PROJ cannot compute it. None for any other CRS."""
    system = _parsed(crs)
    return system.axis_info[0].unit_conversion_factor if system.is_projected else None


def _parsed(crs: Any) -> Any:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except (pyproj.exceptions.CRSError, TypeError, ValueError):
        raise InputError(
            f"the CRS {crs!r} is not known: give an EPSG code such as EPSG:25832, a PROJ string or WKT"
        ) from None


class Projection:
    """Between a CRS's grid and its ellipsoid, in metres and radians, with longitudes from Greenwich.

    Args:
        crs: as `crs_text` gives it.
        centre: for a geographic or geocentric CRS, the latitude and longitude in degrees of the stereographic grid that
            stands in for its map.

    Attributes:
        is_projected: whether the CRS has a map of its own. If not, it `is_geocentric` or geographic.
        axes: where that map's first and second axes point, such as "ne".
        unit, unit_name: of its coordinates; the first is in metres.
        foot: "ft" or "usft" if that is its unit, and else None.
        vertical: the name of a compound CRS's height system, or None.
        area: where it is meant to be used: west, south, east and north in degrees, or None.
        has_default_ellipsoid: whether it is a PROJ string that names none.
    """

    def __init__(self, crs: str, centre: tuple[float, float] | None) -> None:
        import pyproj

        system = whole = _parsed(crs)
        self.name: str = crs if whole.name in ("unknown", "undefined") else whole.name
        self.vertical: str | None = None
        while system.is_bound or system.is_compound:
            if not system.is_bound:
                self.vertical = system.sub_crs_list[-1].name
            system = system.source_crs if system.is_bound else system.sub_crs_list[0]
        is_rotated = system.is_geographic and system.is_derived
        if is_rotated or not (system.is_projected or system.is_geographic or system.is_geocentric):
            raise InputError(
                f"the CRS {self.name} ({system.type_name}) does not say where a point is on the ellipsoid: give a "
                "projected, geographic or geocentric one, or none for a local frame"
            )
        a, b = system.ellipsoid.semi_major_metre, system.ellipsoid.semi_minor_metre
        self.ellipsoid = Ellipsoid(a, (a - b) / a)
        self.ellipsoid_name: str = system.ellipsoid.name
        self.has_default_ellipsoid = "proj=" in crs and "[" not in crs and not _STATES_ELLIPSOID.search(crs)
        self.is_projected: bool = system.is_projected
        area = system.area_of_use or whole.area_of_use
        self.area: tuple[float, ...] | None = area and area.bounds
        self.is_geocentric: bool = system.is_geocentric
        self.crs, self.grid, self._datum = crs, crs, system.datum
        if not self.is_projected:
            latitude, longitude = centre or (0.0, 0.0)
            self.grid = f"+proj=stere +lat_0={latitude:g} +lon_0={longitude:g} +a={a!r} +b={b!r}"
            system = _parsed(self.grid)

        self._system = system
        base, first = system.geodetic_crs, system.axis_info[0]
        self.unit: float = first.unit_conversion_factor
        self.unit_name: str = first.unit_name
        self.foot = next((name for name, size in FEET.items() if abs(self.unit - size) < 1e-12), None)
        self.axes, self._angles = _letters(system, self.name), _letters(base, self.name)
        self._angle_unit = base.axis_info[0].unit_conversion_factor
        self._meridian = base.prime_meridian.longitude * base.prime_meridian.unit_conversion_factor
        try:
            # The second carries on beyond the edge of a map, where the first jumps to the other edge.
            self._wrapping, self._continuing = (
                pyproj.Transformer.from_crs(base, system, allow_ballpark=False, force_over=over)
                for over in (False, True)
            )
        except pyproj.exceptions.ProjError:
            raise InputError(f"PROJ cannot compute the projection of the CRS {self.name}: choose another") from None

    def has_grid_of(self, other: "Projection") -> bool:
        """Whether east and north mean the same in both."""
        return self.has_datum_of(other) and bool(self._system.equals(other._system, ignore_axis_order=True))

    def has_datum_of(self, other: "Projection") -> bool:
        """Whether latitude and longitude mean the same in both."""
        return bool(self._datum == other._datum)

    def to_grid(self, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        """(p, 2) east and north; NaN where the map has none."""
        return self._forward(self._wrapping, latitude, longitude)

    def to_geographic(self, plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(p,) latitudes and longitudes of (p, 2) east and north; NaN off the map."""
        centres, normals, slopes = self.tangents(plane)
        return angles_of(normals + np.einsum("pij,pj->pi", slopes, plane - centres), np)

    def roughly_geographic(self, plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same by PROJ's inverse, which is quicker, but may be a millimetre off, and anything off the map."""
        found = self._continuing.transform(*_to_own(plane / self.unit, self.axes), direction="INVERSE")
        longitude, latitude = (_from_own(found, self._angles) * self._angle_unit).T
        return latitude, longitude + self._meridian

    def tangents(self, plane: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Near (p, 2) positions: (p, 2) centres p₀, their (p, 3) normals n₀, and (p, 3, 2) ∂n/∂p. NaN off the map.

        All three come from the forward projection, since some inverses are only approximate.
        """
        latitude, longitude = self.roughly_geographic(plane)
        centres, frames = self._forward(self._continuing, latitude, longitude), horizon_of(latitude, longitude)
        angle = _STEP / self.ellipsoid.semi_major_axis

        def moved(way: np.ndarray) -> np.ndarray:
            there, round_the_axis = angles_of(frames[:, 2] + angle * way, np)
            turn = (round_the_axis - longitude + math.pi) % (2 * math.pi) - math.pi
            return self._forward(self._continuing, there, longitude + turn)

        by_east, by_north = ((moved(way) - moved(-way)) / (2 * angle) for way in (frames[:, 0], frames[:, 1]))
        area = by_east[:, 0] * by_north[:, 1] - by_east[:, 1] * by_north[:, 0]
        is_on_map = (np.hypot(*(centres - plane).T) < _ROUND_TRIP) & (area > 0)  # else it is a mirror image
        adjugate = np.array([[by_north[:, 1], -by_north[:, 0]], [-by_east[:, 1], by_east[:, 0]]])
        slopes = np.einsum("pki,kjp->pij", frames[:, :2], adjugate / np.where(is_on_map, area, np.nan))
        return centres, frames[:, 2], slopes

    def from_geocentric(self, positions: np.ndarray) -> np.ndarray:
        """(p, 3) east, north and ellipsoidal height."""
        latitude, longitude, height = self.ellipsoid.geodetic(positions)
        return np.column_stack([self.to_grid(latitude, longitude), height])

    def _forward(self, transformer: Any, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        angles = np.column_stack([longitude - self._meridian, latitude]) / self._angle_unit
        return _from_own(transformer.transform(*_to_own(angles, self._angles)), self.axes) * self.unit


def _letters(system: Any, name: str) -> str:
    axes = system.axis_info[:2]
    letters = "".join(
        axis.direction[0] if axis.direction in ("east", "west", "north", "south") else "?" for axis in axes
    )
    if letters in ("nn", "ss"):  # around a pole, both run along meridians
        return "ne" if axes[0].name.lower().startswith("north") else "en"
    if "?" in letters:
        raise InputError(f"the axes of the CRS {name} do not point east or west, and north or south: choose another")
    return letters


def _to_own(plane: np.ndarray, letters: str) -> tuple[Any, Any]:
    """As lists if there is one point, since pyproj would take an array of one for a scalar."""
    first, second = [sign * plane[:, axis] for axis, sign in map(COMPASS.__getitem__, letters)]
    return (first.tolist(), second.tolist()) if len(plane) == 1 else (first, second)


def _from_own(columns: Any, letters: str) -> np.ndarray:
    plane = np.empty((len(columns[0]), 2))
    for column, (axis, sign) in zip(columns, map(COMPASS.__getitem__, letters), strict=True):
        plane[:, axis] = sign * np.asarray(column)
    return np.where(np.isfinite(plane), plane, np.nan)
