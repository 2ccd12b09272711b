"""A network's observations as Gama elements, and what Gama XML cannot hold."""

import dataclasses
import math
import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from geojax.errors import listing
from geojax.formats.gama.groups import COORDINATE_TYPES, SCALAR_TYPES
from geojax.formats.gama.values import SIGMA_UNITS
from geojax.geodesy.frame import Axes
from geojax.network import pointings
from geojax.network.readings import completed
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.observations import coordinates, terrestrial
from geojax.units import ANGLE, ARCSEC, GON, MM

NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

_TAGS = {kind: tag for tag, kinds in COORDINATE_TYPES.items() for kind in kinds} | {
    kind: tag for tag, kind in SCALAR_TYPES.items()
}
_GROUPS = {"dh": "height-differences", "vec": "vectors", "point": "coordinates"}
_ID_NAMES = {"angle": ("from", "fs", "bs"), "point": ("id",)}


@dataclass
class Entry:
    """One element. `factors` turn its rows' entries in a cov-mat into metres and radians."""

    tag: str
    attributes: dict[str, str]
    rows: list[int]
    factors: list[float]
    orientation: int | None = None

    @property
    def group(self) -> str:
        return _GROUPS.get(self.tag, "obs")


def digits(value: float, unit: float = 1.0) -> str:
    """A value in a unit, with as many digits as it takes to come back the same."""
    short = f"{value / unit + 0.0:.13g}"
    return short if float(short) * unit == value else repr(float(value / unit))


def _as_pointings(snapshot: Snapshot) -> tuple[Snapshot, np.ndarray]:
    """The snapshot with what its pointings share written out, and the mask of the zenith angles to reduce to face I.

    Gama has no faces, so a set with a stated one is reduced as a whole. A zenith angle of face II stays as it was read,
    unless that would turn its direction once more when the file is read.
    """
    pointings.refuse_contradicted_faces(snapshot)
    known = dataclasses.replace(snapshot, batches=tuple(batch for batch in snapshot.batches if batch.kind in _TAGS))
    complete = completed(known, snapshot.points.coordinates)
    directions, zeniths = (pointings.sightings_of(known, name) for name in (pointings.DIRECTION, pointings.ZENITH))
    columns = {name: pointings.constant_of(complete, name) for name in pointings.HEIGHTS}
    for column in columns.values():
        column[directions.rows] = np.nan
        if not np.nansum(np.abs(column)):  # elsewhere a height of 0 is written, since a blank one may be filled in
            column[:] = np.nan
    face = pointings.constant_of(known, pointings.FACE)
    reduced = directions.take(np.isin(directions.circle, directions.circle[np.isfinite(face[directions.rows])]))
    face[reduced.rows] = pointings.constant_of(complete, pointings.FACE)[reduced.rows]

    value, unstated = snapshot.rows.value.copy(), face.copy()
    value[reduced.rows] -= np.pi * (face[reduced.rows] - 1)
    unstated[directions.rows] = np.nan
    written = pointings.with_constants(complete.with_rows(value=value), {pointings.FACE: unstated})
    read = pointings.with_shared(written, np.full_like(snapshot.points.coordinates, np.nan))
    misread = reduced.sight[pointings.constant_of(read, pointings.FACE)[reduced.rows] == 2]
    turned = np.zeros(snapshot.row_count, bool)
    turned[zeniths.rows] = np.isin(zeniths.sight, misread) & (pointings.zenith_faces(known, zeniths) == 2)
    return pointings.with_constants(snapshot, columns | {pointings.FACE: face}), turned


class Entries:
    """Translates every observation.

    Attributes:
        entries: in the order of their rows.
        active: (points, 2) whether the plane and the height part are to be fixed or adjusted.
        obstacles: what cannot be written.
        warnings: what is written in another way.
    """

    def __init__(self, snapshot: Snapshot, axes: Axes) -> None:
        snapshot, self._turned = _as_pointings(snapshot)
        self._snapshot, self._axes = snapshot, axes
        self._refused: dict[str, list[int]] = defaultdict(list)
        self.warnings: list[str] = []
        self.active = self._active_parts()
        self._refuse("planned observations with no value", np.flatnonzero(np.isnan(snapshot.rows.value)))
        self._refuse("observations with no sigma", np.flatnonzero(np.isnan(snapshot.rows.sigma)))
        self._refuse("constraints", np.flatnonzero(snapshot.rows.exact))
        centred = np.flatnonzero(snapshot.rows.centring)
        self._refuse("centring errors, unless `geojax convert` takes them into the sigmas", centred)
        entries = []
        for batch in snapshot.batches:
            if batch.kind not in _TAGS:
                self._refuse(f"the type {batch.kind.name}", batch.rows[:, 0])
                continue
            self._check_use(batch)
            self._check_parameters(batch)
            is_coordinates = _TAGS[batch.kind] in COORDINATE_TYPES
            entries += self._coordinates(batch) if is_coordinates else self._scalars(batch)
        self.entries = self._with_whole_vectors(sorted(entries, key=lambda entry: min(entry.rows)))
        self.obstacles = [f"{what}: {snapshot.describe(rows, 3)}" for what, rows in self._refused.items()]
        if odd := [name for name in snapshot.points.ids if name != " ".join(name.split()) or NOT_XML.search(name)]:
            self.obstacles.append(f"ids with outer or repeated blanks or control codes: {listing(map(repr, odd))}")

    def _refuse(self, what: str, rows: np.ndarray) -> None:
        if len(rows):
            self._refused[what] += rows.tolist()

    def _active_parts(self) -> np.ndarray:
        points = self._snapshot.points
        active = points.fixed | points.datum
        for batch in self._snapshot.batches:
            used = batch.points[self._snapshot.rows.use[batch.rows].any(axis=1)]
            for position, argument in enumerate(batch.kind.points):
                active[used[:, position, None], argument.axes] = True
        return active[:, 1:]

    def _check_use(self, batch: Batch) -> None:
        """Gama's only way to leave an observation out is a coordinate that is neither fixed nor adjusted."""
        parts = sorted({axis // 2 for axis in batch.kind.points[0].axes})
        taken = self.active[batch.points][:, :, parts].all(axis=(1, 2))
        self._refuse("unused observations", batch.rows[taken[:, None] & ~self._snapshot.rows.use[batch.rows]])

    def _check_parameters(self, batch: Batch) -> None:
        parameters = self._snapshot.parameters
        for numbers, argument in zip(batch.parameters.T, batch.kind.parameters, strict=True):
            held = parameters.fixed[numbers]
            if argument.owner is None:
                other = ~held | (parameters.values[numbers] != argument.default)
                self._refuse(f"a distance's {argument.name}", batch.rows[other, 0])
            else:
                _, firsts, members = np.unique(numbers, return_index=True, return_inverse=True)
                self._refuse("a fixed orientation", batch.rows[held, 0])
                shared = batch.points[:, 0] != batch.points[firsts[members], 0]
                self._refuse("one orientation for several stations", batch.rows[shared & ~held, 0])

    def _scalars(self, batch: Batch) -> list[Entry]:
        kind, snapshot, rows = batch.kind, self._snapshot, batch.rows[:, 0]
        tag = _TAGS[kind]
        constants = {argument.name: given for argument, given in zip(kind.constants, batch.constants, strict=True)}
        value = self._plain_values(batch, constants)
        is_angle = kind.quantity == ANGLE
        sign = -1 if is_angle and tag != "z-angle" and not snapshot.conventions.clockwise else 1
        heights = {"from_dh": constants.get("instrument_height"), "to_dh": constants.get("target_height")}
        entries = []
        for position, (row, number) in enumerate(zip(rows.tolist(), (sign * value).tolist(), strict=True)):
            unit = "m" if not is_angle else "dms" if snapshot.texts[snapshot.rows.unit[row]] == "dms" else "gon"
            attributes = self._ids(tag, batch.points[position])
            attributes["val"] = _dms(number) if unit == "dms" else digits(number, GON if is_angle else 1.0)
            for name, column in heights.items():
                if column is not None and not math.isnan(column[position]):
                    attributes[name] = digits(float(column[position]))
            orientation = int(batch.parameters[position, 0]) if tag == "direction" else None
            entries.append(Entry(tag, attributes, [row], [sign * SIGMA_UNITS[unit]], orientation))
        return entries

    def _plain_values(self, batch: Batch, constants: dict[str, np.ndarray]) -> np.ndarray:
        """The values with corrections applied, and with directions that are stated as face II turned to face I."""
        rows = batch.rows[:, 0]
        value = self._snapshot.rows.value[rows]
        change = np.nan_to_num(constants.get("correction", np.zeros(len(rows))))
        change = change + np.nan_to_num(constants.get("prism_constant", 0.0))
        if "grid_factor" in constants:
            self._refuse("a grid factor", rows[np.abs(constants["grid_factor"] - 1) > 0])
        if batch.kind is terrestrial.zenith_angle:
            value = np.mod(value, 2 * np.pi)
            is_second = np.where(np.isnan(constants["face"]), value > np.pi, constants["face"] == 2)
            change = np.where(is_second, -change, change)
            misfit = ((value + change > np.pi) != is_second) | (value + change <= 0) | (value + change >= 2 * np.pi)
            self._refuse("zenith angles of 0, or outside the half turn of their face", rows[misfit & ~np.isnan(value)])
            self._refuse("refraction and earth curvature", rows[np.abs(constants["refraction"] - 1) > 0])
            change = np.where(self._turned[rows], 2 * np.pi - 2 * value - change, change)
        elif batch.kind is terrestrial.direction:
            change = change - np.pi * np.nan_to_num(constants["face"] - 1)
        elif batch.kind in (terrestrial.distance, terrestrial.slope_distance):
            self._refuse("distances that are not positive", rows[value <= 0])
        if change.any():
            changed = self._snapshot.describe(rows[change != 0], 3)
            self.warnings.append(
                f"Gama XML has no corrections, prism constants or face II directions, so values were reduced: "
                f"{changed}."
            )
        return np.nan_to_num(value + change)

    def _coordinates(self, batch: Batch) -> list[Entry]:
        tag, axes = _TAGS[batch.kind], self._axes
        own = [2] if batch.kind is coordinates.height else range(batch.kind.width)
        written = sorted(enumerate(own), key=lambda pair: axes.order[pair[1]])
        entries = []
        for points, rows in zip(batch.points, batch.rows.tolist(), strict=True):
            entry = Entry(tag, self._ids(tag, points), [], [])
            for component, axis in written:
                name = f"d{axes.labels[axis]}" if tag == "vec" else axes.labels[axis]
                entry.attributes[name] = digits(axes.signs[axis] * float(self._snapshot.rows.value[rows[component]]))
                entry.rows.append(rows[component])
                entry.factors.append(axes.signs[axis] * MM)
            entries.append(entry)
        return entries

    def _with_whole_vectors(self, entries: list[Entry]) -> list[Entry]:
        """Joins each plane vector with the height difference that follows it, as the reader splits them."""
        whole: list[Entry] = []
        for entry in entries:
            last = whole[-1] if whole and whole[-1].tag == "vec" and len(whole[-1].rows) == 2 else None
            if (
                last
                and entry.tag == "dh"
                and all(last.attributes[end] == entry.attributes[end] for end in ("from", "to"))
            ):
                last.attributes["dz"] = entry.attributes["val"]
                last.rows += entry.rows
                last.factors += entry.factors
            else:
                whole.append(entry)
        flat = [entry.rows[0] for entry in whole if entry.tag == "vec" and len(entry.rows) == 2]
        self._refuse("vectors with no height difference", np.array(flat))
        return whole

    def _ids(self, tag: str, points: np.ndarray) -> dict[str, str]:
        names = _ID_NAMES.get(tag, ("from", "to"))
        return {name: self._snapshot.points.ids[point] for name, point in zip(names, points.tolist(), strict=True)}


def _dms(radians: float) -> str:
    total, fraction = f"{abs(radians) / ARCSEC:.9f}".split(".")
    minutes, seconds = divmod(int(total), 60)
    text = f"{minutes // 60}-{minutes % 60:02}-{seconds:02}.{fraction}".rstrip("0").rstrip(".")
    return f"-{text}" if math.copysign(1, radians) < 0 and radians else text
