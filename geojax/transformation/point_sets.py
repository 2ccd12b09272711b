"""The points of one frame, from whatever holds them."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from geojax.errors import InputError, listing, located
from geojax.geodesy.frame import AXES
from geojax.geodesy.projection import Projection
from geojax.network.network import Network
from geojax.network.points import LARGEST_MAGNITUDE, as_id
from geojax.network.snapshot import snapshot_of
from geojax.results.result import Result, checksums_of, listed_points
from geojax.units import JobUnits

XYZ = ("x", "y", "z")

_UNCORRELATED = (
    "these points come from an adjustment, and the correlations between them are not used. What their errors have "
    "in common counts as each one's own, so the tests and the sigmas are only approximate."
)


@dataclass(frozen=True)
class PointSet:
    name: str  # for messages: a file, or "the source"
    ids: np.ndarray
    coordinates: np.ndarray  # (n, 3); NaN where not given
    covariance: np.ndarray  # (n, 3, 3); NaN on the diagonal where no sigma is given
    labels: tuple[str, ...] | None = AXES  # XYZ for axes that point nobody knows where; None for bare numbers
    axes: str | None = None  # where x and y point in the file that east and north came from
    warnings: tuple[str, ...] = ()
    files: tuple[str, ...] = ()  # of the network that they belong to
    checksums: tuple[tuple[str, str], ...] = ()
    units: JobUnits = dataclasses.field(default_factory=JobUnits)  # for the report
    projection: Projection | None = None  # of east and north, if their network has a CRS

    def take(self, members: Any) -> "PointSet":
        """The set of the points at these positions, or of this mask."""
        parts = {name: getattr(self, name)[members] for name in ("ids", "coordinates", "covariance")}
        return dataclasses.replace(self, **parts)

    def among(self, ids: Iterable[str]) -> np.ndarray:
        """Which points have one of these ids."""
        wanted = set(ids)
        return np.array([name in wanted for name in self.ids.tolist()], bool)

    def has(self, dimensions: int) -> np.ndarray:
        """Which points have that many coordinates."""
        return ~np.isnan(self.coordinates[:, :dimensions]).any(axis=1)

    def covariances(self, dimensions: int, default: Any, keyword: str) -> np.ndarray:
        """(n, d, d), with the default sigma where a point has none, or 0. With no sigma anywhere, all are 0."""
        covariance = self.covariance[:, :dimensions, :dimensions].copy()
        variances = np.einsum("nii->ni", covariance)
        if default is not None:
            variances[:] = np.where(variances > 0, variances, _checked_sigma(default, dimensions, keyword) ** 2)
        if (blank := np.isnan(variances)).any() and (variances > 0).any():
            cause = f"some points have sigmas, but {listing(self.ids[blank.any(axis=1)])} lack one"
            raise InputError(f"{self.name}: {cause}. Give theirs, or a default as {keyword}")
        return np.nan_to_num(covariance)


def point_set(points: Any, name: str) -> PointSet:
    """From a result, a network, a pandas table, a mapping of ids to coordinates, or an (n, 2 or 3) array."""
    if isinstance(points, PointSet):
        return points
    if isinstance(points, Result):
        columns, axes, files, units, projection = listed_points(points)
        found = from_columns(columns["id"], columns, name)
        return dataclasses.replace(
            found, axes=axes, files=files, checksums=checksums_of(points), units=units, projection=projection
        )
    if isinstance(points, Network):
        snapshot = snapshot_of(points)
        placed = ~np.isnan(snapshot.points.coordinates).all(axis=1)
        columns = dict(zip(AXES, snapshot.points.coordinates[placed].T, strict=True))
        found = from_columns(np.array(snapshot.points.ids, object)[placed], columns, name)
        axes, files = snapshot.conventions.axes, tuple(snapshot.conventions.files)
        return dataclasses.replace(
            found,
            axes=axes,
            files=files,
            checksums=tuple(snapshot.conventions.checksums.items()),
            units=snapshot.units,
            projection=snapshot.projection,
        )
    if hasattr(points, "columns"):
        return from_columns(points["id"] if "id" in points.columns else points.index, dict(points.items()), name)
    rows = list(points.values()) if isinstance(points, Mapping) else points
    try:
        widths = {len(row) for row in rows} if len(rows) else set()
    except TypeError:
        widths = {0}
    if isinstance(points, str) or not widths <= {2, 3}:
        raise InputError(
            f"{name} must be a Result, a Network, a pandas table, a dict of ids and coordinates, or an array of "
            "shape (n, 2) or (n, 3); read and load_result open files"
        )
    columns = {axis: [row[at] if at < len(row) else np.nan for row in rows] for at, axis in enumerate(AXES)}
    ids = list(points) if isinstance(points, Mapping) else range(len(rows))
    return dataclasses.replace(from_columns(ids, columns, name), labels=None)


def from_columns(ids: Any, columns: Mapping[Any, Any], name: str) -> PointSet:
    """From columns that are named as in a result's table of points, in metres. NaN and None are blank."""
    names = np.array([as_id(point) for point in ids], object)
    if repeated := [point for point, count in Counter(names.tolist()).items() if count > 1]:
        raise InputError(f"{name}: the id {listing(repeated)} is given more than once; keep one of each")
    labels = AXES if "east" in columns else XYZ
    if not all(label in columns for label in labels[:2]):
        raise InputError(f"{name} needs the columns east and north, or x and y")

    def numbers(key: str) -> np.ndarray:
        try:
            given = np.asarray(columns.get(key, np.full(len(names), np.nan)))
            values = given.astype(float).reshape(len(names))
        except (TypeError, ValueError):
            raise InputError(f"{name}: {key} must be numbers, in metres") from None
        if given.dtype in (np.float32, np.float16) and key in labels:
            raise InputError(f"{name}: {given.dtype} cannot hold coordinates to the millimetre; use float64")
        if (wrong := (np.abs(values) >= LARGEST_MAGNITUDE) | ((values < 0) & (key not in labels))).any():
            raise InputError(located(name, f"{key} of {listing(names[wrong])} is out of range"))
        return values

    covariance = np.zeros((len(names), 3, 3))
    for axis, label in enumerate(labels):
        covariance[:, axis, axis] = numbers(f"sigma_{label}") ** 2
    major, minor, bearing = (numbers(f"ellipse_{key}") for key in ("major", "minor", "bearing"))
    mixed = np.nan_to_num((major**2 - minor**2) * np.sin(bearing) * np.cos(bearing))
    # The ellipse adds the correlation, unless the sigmas beside it have been changed.
    agrees = np.isclose(major**2 + minor**2, covariance[:, 0, 0] + covariance[:, 1, 1], rtol=1e-3, atol=0)
    covariance[:, 0, 1] = covariance[:, 1, 0] = np.where(agrees, mixed, 0.0)
    coordinates = np.column_stack([numbers(label) for label in labels])
    remarks = (located(name, _UNCORRELATED),) if (major > 0).sum() > 1 else ()
    return PointSet(name, names, coordinates, covariance, labels, warnings=remarks)


def shared_labels(source: PointSet, labels: tuple[str, ...] | None) -> tuple[str, ...]:
    """The names of the coordinates, if the source's agree with those of the other side."""
    if source.labels and labels and source.labels != labels:
        raise InputError(
            f"{source.name} has {listing(source.labels[:2])}, but the other side has {listing(labels[:2])}. Rename "
            "the columns, or say where a file's x and y point, as --axes ne does for x north and y east"
        )
    return labels or source.labels or AXES


def grid_remarks(source: PointSet, target: PointSet) -> list[str]:
    """Where a network's CRS makes east and north something else than the user may think."""
    remarks = [
        f"The CRS of {side.name} has no grid, so its east and north are in {own.grid}. To work in a map's "
        "coordinates, adjust it with a projected CRS."
        for side in (source, target)
        if (own := side.projection) and not own.is_projected
    ]
    old, new = source.projection, target.projection
    if old and new and not old.has_grid_of(new):
        remarks.append(
            f"The source is in {old.name}, and the target in {new.name}. A similarity does not reproject: it holds "
            "only as far as the residuals show, and only among the common points."
        )
    return remarks


def _checked_sigma(sigma: Any, dimensions: int, keyword: str) -> np.ndarray:
    try:
        values = np.broadcast_to(np.asarray(sigma, float), dimensions)
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if not ((values >= 0) & (values < LARGEST_MAGNITUDE)).all():
        raise InputError(f"{keyword} is one sigma in metres, or one for each of the {dimensions} axes, not {sigma!r}")
    return values
