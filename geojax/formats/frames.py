"""The one CRS, reference frame and epoch of the files that are read together, and the way into them from others."""

import functools
import os
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from geojax.errors import InputError, counted, listing, located, place
from geojax.formats.collector import Collector
from geojax.geodesy.ellipsoid import GRS80, Ellipsoid
from geojax.geodesy.projection import crs_text, projection_of
from geojax.network.records import Conventions, Records

_UNNAMED = "+proj=longlat +ellps=GRS80"  # serves positions whose frame nothing names
_CURE = "--transform-frames, or read(transform_frames=True)"
_HELMERT = ("x", "y", "z", "rx", "ry", "rz", "s")  # in the order of +towgs84
_SAME_EPOCH = 7  # days, in which the fastest plate moves 2 mm, and most move less than 1 mm
# Geographic CRSs, for the names that DynAdjust knows. Others are looked up, which is slow.
_CODES = {"GDA94": 4939, "GDA2020": 7843, "AGD66": 4202, "AGD84": 4203, "WGS84": 4979, "ITRF2020": 9989}
_CODES |= {f"ITRF{year}": 7900 + n for n, year in enumerate((*range(88, 95), 96, 97, 2000, 2005, 2008, 2014))}


@dataclass(frozen=True)
class Frame:
    """A geodetic datum. Two are equal if they are the same one, whatever their names."""

    datum: str
    name: str = field(compare=False)
    crs: str = field(compare=False)  # one that has this datum
    is_dynamic: bool = field(compare=False)  # whether coordinates move with the plates, so that the epoch matters


class Label(NamedTuple):
    """What a file says of its coordinates; None for what it does not say."""

    frame: Frame | None
    epoch: date | None


@functools.lru_cache(maxsize=64)
def frame_named(name: str) -> Frame:
    """The frame that EPSG calls so, such as ITRF2014, IGb14 or WGS84 (G1762), whatever the case and the blanks."""
    key = _plain(name)
    code: int | str | None = _CODES.get(key)
    if code is None:
        from pyproj.database import query_crs_info

        known = query_crs_info("EPSG", ["GEOGRAPHIC_2D_CRS", "GEOGRAPHIC_3D_CRS"])  # type: ignore[list-item]
        code = next((entry.code for entry in known if _plain(entry.name) == key), None)
    if code is None or (frame := _frame_of(f"EPSG:{code}")) is None:
        raise InputError(f"the reference frame {name[:40]!r} is not known: use EPSG's name, such as ITRF2014 or GDA94")
    return frame


def _plain(name: str) -> str:
    return re.sub(r"^ITRF19(?=\d\d$)", "ITRF", re.sub(r"[\s()]", "", name.upper()))


@functools.lru_cache(maxsize=64)
def _frame_of(crs: str) -> Frame | None:
    """None for a CRS that names only an ellipsoid."""
    system = _geodetic(crs)
    if system.datum.name.lower().startswith(("unknown", "not specified", "undefined")):
        return None
    datum = system.datum.name.removesuffix(" ensemble")
    is_dynamic = "Dynamic" in system.datum.type_name or datum.startswith("World Geodetic System")
    return Frame(datum, datum if system.name == "unknown" else system.name, crs, is_dynamic)


def _geodetic(crs: str) -> Any:
    import pyproj

    return pyproj.CRS(crs).geodetic_crs


def _agreed_crs(stated: Mapping[str, str], option: str | None, warnings: list[str]) -> str | None:
    """One CRS from those that files state, by file, and the caller's. One with no grid yields to its datum's grid."""
    candidates = [*stated.items(), *([("", option)] if option else [])]
    if not candidates:
        return None
    source, chosen = candidates[0]
    for file, crs in candidates[1:]:
        if crs == chosen or _are_equivalent(crs, chosen):
            continue
        one, other = projection_of(chosen), projection_of(crs)
        same_datum = _frame_of(crs) == _frame_of(chosen) and one.ellipsoid == other.ellipsoid
        if same_datum and not (one.is_projected and other.is_projected):
            source, chosen = (file, crs) if other.is_projected else (source, chosen)
        elif file:
            raise InputError(
                f"the files differ in their CRS ({one.name} in {source}, {other.name} in {file}): "
                "bring their coordinates into one, and set that"
            )
        else:
            warnings.append(f"{source}: the file sets crs to {one.name}, which goes before the option's {other.name}.")
    return chosen


def _are_equivalent(first: str, second: str) -> bool:
    import pyproj

    return bool(pyproj.CRS(first).equals(second))


@dataclass(frozen=True)
class FrameOptions:
    """The arguments of `read`."""

    crs: str | None
    geoid: str | None
    transform: bool
    sinex_frame: Frame | None


def frame_options(crs: Any, geoid: Any, transform: Any, sinex_frame: Any) -> FrameOptions:
    """The arguments of `read`, checked."""
    if not isinstance(transform, bool | np.bool_):
        raise InputError(f"transform_frames is True or False, not {transform!r}; crs names the frame to arrive in")
    if not (geoid is None or isinstance(geoid, str | os.PathLike)):
        raise InputError(f"geoid is the path of a grid file, not {type(geoid).__name__}")
    frame = None if sinex_frame is None else frame_named(str(sinex_frame))
    path = None if geoid is None else os.fspath(geoid)
    return FrameOptions(None if crs is None else crs_text(crs), path, bool(transform), frame)


@dataclass
class _Strangers:
    """One file's stations, positions or baselines in one frame, which are not labelled as the network is."""

    line: int | None
    count: int = 0
    epochs: set[date] = field(default_factory=set)


class Frames:
    """Chooses the network's CRS, frame and epoch, and brings geocentric data into them or warns that it did not.

    Readers `propose` while they parse, and ask for the rest only in their feeds.

    Args:
        options: the caller's.
        tables: reads the tables among the files, which may set a CRS and a geoid.
    """

    def __init__(self, options: FrameOptions, tables: Callable[[], Records]) -> None:
        self.options, self._read_tables = options, tables
        self._proposals: list[tuple[Label, str | None]] = []
        self._strangers: dict[tuple[str, Frame | None, str], _Strangers] = {}
        self._operations: dict[Frame, Any] = {}

    def propose(self, label: Label, grid: str | None = None) -> None:
        """Offer a file's label as the network's; the first counts. `grid` is the projected CRS of all its points."""
        self._proposals.append((label, grid))

    @functools.cached_property
    def tables(self) -> Records:
        """The tables' content, with the CRS and the geoid grid that they or the caller name."""
        return self._read_tables()

    @functools.cached_property
    def crs(self) -> str:
        """The one that is named; or else the grid of all files, or else the first frame's geographic CRS."""
        grids = {grid for _, grid in self._proposals}
        frames = [label.frame.crs for label, _ in self._proposals if label.frame]
        return self.tables.conventions.crs or (len(grids) == 1 and grids.pop()) or [*frames, _UNNAMED][0]

    @functools.cached_property
    def label(self) -> Label:
        """The network's frame and epoch."""
        frames = [_frame_of(self.crs), *(label.frame for label, _ in self._proposals)]
        frame = next(filter(None, frames), None)
        own = [label.epoch for label, _ in self._proposals if label.frame in (frame, None)]
        return Label(frame, next(filter(None, [*own, *(label.epoch for label, _ in self._proposals)]), None))

    @property
    def ellipsoid(self) -> Ellipsoid:
        """The network's."""
        return projection_of(self.crs).ellipsoid

    def will_transform(self, label: Label) -> bool:
        """Whether `brought` changes what has this label."""
        return self.options.transform and label.frame not in (None, self.label.frame)

    def brought(self, positions: np.ndarray, label: Label, noun: str, collector: Collector, line: int) -> np.ndarray:
        """(p, 3) geocentric positions of stations, or whatever the `noun` says, in the network's frame if asked."""
        if label.frame != self.label.frame or label.frame is None or self._is_at_other_epoch(label):
            strangers = self._strangers.setdefault((collector.file, label.frame, noun), _Strangers(line))
            strangers.count += len(positions)
            strangers.epochs.update(filter(None, [label.epoch]))
        try:
            return self._transformed(positions, label) if self.will_transform(label) else positions
        except InputError as error:
            raise collector.error(line, str(error)) from None

    def brought_vectors(
        self, starts: np.ndarray, vectors: np.ndarray, label: Label, collector: Collector, line: int
    ) -> np.ndarray:
        """(m, 3) baselines b as T(X + b) - T(X). T is affine, so the (m, 3) X may be anywhere in the region."""
        ends = self.brought(starts + vectors, label, "baseline", collector, line)
        return ends - self._transformed(starts, label) if self.will_transform(label) else vectors

    def finish(self, records: Records, by_file: Mapping[str, Conventions]) -> None:
        """Give the network its CRS and geoid grid, and say what was in another frame or at another epoch."""
        merged = records.conventions
        stated = {file: own.crs for file, own in by_file.items() if own.crs}
        merged.crs = _agreed_crs(stated, self.options.crs, records.warnings) or (self.crs if self._proposals else None)
        grids = {own.geoid: file for file, own in by_file.items() if own.geoid}
        if len(grids) > 1 and not self.options.geoid:
            raise InputError(f"{listing(grids.values())} name different geoid grids: choose one, with --geoid")
        merged.geoid = self.options.geoid or next(iter(grids), None)
        if not self._proposals and (self.options.transform or self.options.sinex_frame):
            records.warnings.append("Nothing was transformed: only DynAdjust's files and SINEX have a reference frame.")
        for (file, frame, noun), strangers in self._strangers.items():
            remarks = self._remarks(frame, counted(strangers.count, noun), strangers.epochs)
            records.warnings += [located(place(file, strangers.line), text) for text in remarks]
        for frame in dict.fromkeys(label.frame for label, _ in self._proposals if label.frame == self.label.frame):
            if frame and not np.allclose(
                projection_of(frame.crs).ellipsoid.semi_axes, self.ellipsoid.semi_axes, 0, 1e-3
            ):
                cause = f"the CRS {self.crs} names no frame, and has another ellipsoid than {frame.name}"
                records.warnings.append(f"Latitudes and longitudes are taken as they are, although {cause}.")

    def _is_at_other_epoch(self, label: Label) -> bool:
        """Whether it matters, too: data in a static frame are transformed to the network's epoch."""
        (frame, epoch), network = label, self.label
        is_moving = all(own is None or own.is_dynamic for own in (frame, network.frame))
        return bool(is_moving and epoch and network.epoch and abs((epoch - network.epoch).days) > _SAME_EPOCH)

    def _remarks(self, frame: Frame | None, subject: str, epochs: set[date]) -> list[str]:
        network, remarks = self.label.frame, []
        if frame is None:
            taken = f"to be in the network's, {network.name}" if network else "to be in the network's"
            dated = f" of {_span(epochs)}" if epochs else ""
            cure = "Name it with --sinex-frame, or read(sinex_frame=)"
            remarks.append(f"the file names no reference frame, and is taken {taken} ({subject}{dated}). {cure}.")
        elif network and frame != network:
            operation = self._operations.get(frame)
            mixed = f"{subject} in {frame.name}, and the network in {network.name}"
            if operation is None:
                remarks.append(f"{mixed}: they are mixed as they are. If both labels are right, give {_CURE}.")
            else:
                steps = operation.description.split(" + ")
                by = " + ".join(step for step in steps if not re.match("(Inverse of )?(Conversion|axis)", step))
                accuracy = f"{operation.accuracy:g} m" if operation.accuracy >= 0 else "not known"
                remarks.append(f"{mixed}: transformed by {by}. Its accuracy for positions is {accuracy}.")
        if others := {epoch for epoch in epochs if self._is_at_other_epoch(Label(frame, epoch))}:
            remarks.append(
                f"data of {_span(others)} are taken as they are, although the network's epoch is {self.label.epoch}. "
                "No velocities are applied: plates move up to 10 cm a year, and turn a baseline by 0.01 ppm a year."
            )
        return remarks

    def _transformed(self, positions: np.ndarray, label: Label) -> np.ndarray:
        source, target = label.frame, self.label.frame
        assert source is not None and target is not None
        if source not in self._operations:
            self._operations[source] = _operation(source, target, positions)
        operation = self._operations[source]
        # Static coordinates hold at any time, so they are carried to the network's.
        epoch = label.epoch if source.is_dynamic or not target.is_dynamic else self.label.epoch
        if epoch is None and "t_epoch" in operation.definition:
            raise InputError(f"the way from {source.name} to {target.name} changes with time: give the epoch")
        year = 2000 + ((epoch or date(2000, 1, 1)) - date(2000, 1, 1)).days / 365.25
        return np.column_stack(operation.transform(*positions.T.tolist(), [year] * len(positions))[:3])


def in_wgs84(crs: str, latitude: np.ndarray, longitude: np.ndarray, height: np.ndarray) -> np.ndarray:
    """(p, 3) longitude and latitude in degrees and ellipsoidal height for a map, from (p,) places on a CRS's ellipsoid.

    A frame on the ellipsoid of GNSS that nothing ties to WGS 84 is taken for it, which holds to a metre or two.
    """
    import pyproj

    placed, ellipsoid = np.isfinite(latitude), projection_of(crs).ellipsoid
    found = np.column_stack([np.degrees(longitude), np.degrees(latitude), height])
    if not placed.any():
        return found
    a, b = ellipsoid.semi_axes
    cartesian = pyproj.Transformer.from_pipeline(f"+proj=cart +a={a!r} +b={b!r}")
    positions = np.column_stack(cartesian.transform(*np.nan_to_num(found[placed]).T.tolist()))
    source = _frame_of(crs) or Frame("", projection_of(crs).name, crs, False)
    try:
        if (system := pyproj.CRS(crs)).is_bound and (stated := getattr(system.coordinate_operation, "towgs84", None)):
            terms = " ".join(f"+{key}={value}" for key, value in zip(_HELMERT, stated, strict=False))
            operation = pyproj.Transformer.from_pipeline(f"+proj=helmert {terms} +convention=position_vector")
        else:
            operation = _operation(source, frame_named("WGS84"), positions)
        positions = np.column_stack(operation.transform(*positions.T.tolist()))
    except InputError:
        if not np.allclose((a, b), GRS80.semi_axes, rtol=0, atol=1.0):
            raise InputError(
                f"GeoJSON is in WGS 84, and PROJ has no way there from {source.name} that holds here and needs no grid "
                "file: give the CRS with +towgs84=, or keep its east and north with --crs and its EPSG code"
            ) from None
    north, east, above = GRS80.geodetic(positions)
    found[placed] = np.column_stack([np.degrees(east), np.degrees(north), above + 0 * height[placed]])
    return found


def _span(epochs: set[date]) -> str:
    return " to ".join(dict.fromkeys(str(epoch) for epoch in (min(epochs), max(epochs))))


def _operation(source: Frame, target: Frame, positions: np.ndarray) -> Any:
    """EPSG's most accurate transformation that holds at some of the (p, 3) positions, and needs no file."""
    from pyproj.transformer import TransformerGroup

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that one with a grid file would be better; `_remarks` gives the accuracy
        group = TransformerGroup(_geocentric(source.crs), _geocentric(target.crs), allow_ballpark=False)
    latitude, longitude = np.degrees(projection_of(source.crs).ellipsoid.latitude_and_longitude(positions))

    def holds(operation: Any) -> bool:
        west, south, east, north = operation.area_of_use.bounds if operation.area_of_use else (-180, -90, 180, 90)
        inside = (south <= latitude) & (latitude <= north) & ((longitude - west) % 360 <= ((east - west) % 360 or 360))
        return bool(inside.any()) and not re.search("grids=|file=|model=", operation.definition)

    if not (usable := list(filter(holds, group.transformers))):
        raise InputError(
            f"PROJ has no transformation from {source.name} to {target.name} that holds here and needs no grid file: "
            "check the labels, or transform the data first"
        )
    return min(usable, key=lambda operation: operation.accuracy if operation.accuracy >= 0 else np.inf)


def _geocentric(crs: str) -> Any:
    """The geocentric CRS of the same datum. EPSG's own is preferred, since its transformations are listed under it."""
    import pyproj

    stated = _geodetic(crs).to_json_dict()
    kept = {key: stated[key] for key in ("name", "datum", "datum_ensemble") if key in stated}
    axes = pyproj.CRS("EPSG:4978").to_json_dict()["coordinate_system"]
    system = pyproj.CRS.from_json_dict({"type": "GeodeticCRS", **kept, "coordinate_system": axes})
    return pyproj.CRS(code) if (code := system.to_epsg(90)) else system


@functools.lru_cache(maxsize=64)
def southern_utm(frame: Frame, zone: int) -> str:
    """The CRS of a frame's UTM zone with the false northing: EPSG's, if it has that."""
    from pyproj.crs import ProjectedCRS
    from pyproj.crs.coordinate_operation import UTMConversion

    base = _geodetic(frame.crs).to_2d()
    system = ProjectedCRS(UTMConversion(str(zone), "S"), f"{frame.name} / UTM zone {zone}S", geodetic_crs=base)
    return crs_text(system.to_epsg() or system.to_wkt())
