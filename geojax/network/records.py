"""How a network is stored: columns of numbers, in metres and radians, along east, north and up."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from geojax.errors import InputError
from geojax.observations.definition import ObservationType
from geojax.observations.shapes import SCALAR, Shape
from geojax.units import Quantity


@dataclass(frozen=True)
class Sigma:
    """A standard deviation that depends on the sight: √((constant + proportional · |value|)² + centring terms).

    Args:
        constant: in metres or radians.
        proportional: such as `2 * PPM`. It adds linearly.
        centring: in metres, of each of the observation's points along east and north. It acts through the
            observation's derivatives, so it suits any type.
    """

    constant: Any
    proportional: Any = 0.0
    centring: Any = 0.0


@dataclass(frozen=True)
class Batch:
    """m observations of one type."""

    kind: ObservationType
    points: np.ndarray  # (m, the type's points) point numbers
    parameters: np.ndarray  # (m, the type's parameters) parameter numbers
    constants: tuple[np.ndarray, ...]  # (m, ...) each; NaN where left out
    rows: np.ndarray  # (m, components) the scalar values' places in input order

    def take(self, members: np.ndarray) -> Self:
        """The batch of the observations at these positions, or of this mask."""
        constants = tuple(constant[members] for constant in self.constants)
        return type(self)(self.kind, self.points[members], self.parameters[members], constants, self.rows[members])


@dataclass(frozen=True)
class Rows:
    """Columns with one entry per scalar value. `group`, `unit`, `label` and `file` index the network's texts."""

    value: np.ndarray  # NaN if only planned
    sigma: np.ndarray  # the constant part; NaN if not given
    proportional: np.ndarray
    centring: np.ndarray
    use: np.ndarray
    group: np.ndarray
    sign: np.ndarray  # -1 where the file counts the other way: the file's value is sign * value
    unit: np.ndarray  # how the file spells the value, such as "gon" or "dms"; "" if unknown
    label: np.ndarray  # the file's name of the component, such as "x"; "" for the type's own
    file: np.ndarray
    line: np.ndarray
    exact: np.ndarray = field(default_factory=lambda: np.asarray(False))  # a constraint; its sigma is a stand-in
    length: np.ndarray = field(default_factory=lambda: np.asarray(0.0))  # of a levelled section; 0 if not known

    def columns(self) -> dict[str, np.ndarray]:
        return {column.name: getattr(self, column.name) for column in fields(self)}


ROW_DTYPES = {"value": float, "sigma": float, "proportional": float, "centring": float, "use": bool, "sign": np.int8}
ROW_DTYPES |= {"exact": bool, "length": float}


@dataclass(frozen=True)
class Correlation:
    """k blocks of b correlated values."""

    rows: np.ndarray  # (k, b)
    covariance: np.ndarray  # (k, b, b)


GEODETIC_NAMES = (
    "geoid_height",
    "xi",
    "eta",
    "latitude",
    "longitude",
    "ellipsoidal_height",
    "ecef_x",
    "ecef_y",
    "ecef_z",
)


@dataclass(frozen=True)
class Inherited:
    """How a prior's n values depend on k fixed coordinates of the earlier network, for the tests of the control."""

    rows: np.ndarray  # (n,)
    points: np.ndarray  # (k,)
    axes: np.ndarray  # (k,)
    derivatives: np.ndarray  # (n, k), by the given coordinates


@dataclass
class PointRecord:
    id: str
    coordinates: tuple[float, float, float] = (np.nan, np.nan, np.nan)
    fixed: tuple[bool, bool] = (False, False)  # plane, height
    datum: tuple[bool, bool] = (False, False)
    declared: bool = False  # False for an id that only observations mention
    place: str = ""
    is_provisional: bool = False  # its coordinates are a prior's starting values, which given ones replace
    geodetic: tuple[float, ...] | None = None  # one for each of GEODETIC_NAMES, or NaN; None if all are


@dataclass
class ParameterRecord:
    name: str | None  # None for a value that an argument is held at
    value: float = np.nan
    fixed: bool = False
    quantity: Quantity | None = None  # None until an observation uses it
    datum: bool = False


@dataclass(frozen=True)
class FieldWork:
    """What was done to make rows of field books. It is never changed, so copies of a network share it."""

    content: dict[str, Any]  # as the JSON's `field_work`
    lines: dict[int, list[int]]  # by row, all the lines that it comes from
    marks: frozenset[str] = frozenset()  # the ids that only orient a set, and are not meant to get coordinates

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


@dataclass
class Conventions:
    """What a file says about the network as a whole."""

    title: str = ""
    axes: str | None = None  # where the file's x and y point, such as "ne"
    clockwise: bool = True
    length_unit: str | None = None  # that of the job, for its reports: "m", "ft" or "usft"
    angle_unit: str | None = None  # the one that is set for bare angles
    precision_scale: str | None = None
    confidence: float | None = None
    critical: float | None = None
    power: float | None = None
    instrument_errors: bool | None = None  # False keeps index and collimation errors from being estimated
    pairs: list[tuple[str, str]] = field(default_factory=list)  # for relative ellipses
    files: list[str] = field(default_factory=list)
    checksums: dict[str, str] = field(default_factory=dict)  # SHA-256, of these and of any further inputs
    crs: str | None = None  # as `crs_text` gives it; None for a flat network
    geoid: str | None = None  # the path of a geoid grid
    centre: tuple[float, float] | None = None  # of the grid that a snapshot has chosen for a CRS that has none
    field_work: FieldWork | None = None


@dataclass
class Records:
    """Everything in a network, as it was added. Arrays in it are never written to, so copies may share them."""

    points: list[PointRecord] = field(default_factory=list)
    point_numbers: dict[str, int] = field(default_factory=dict)
    labels: dict[str, tuple[str, str]] = field(default_factory=dict)  # by id, a point's code and description
    parameters: list[ParameterRecord] = field(default_factory=list)
    parameter_numbers: dict[str | float, int] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)  # of the unknowns that have entries, by name
    additions: list[tuple[Batch, Rows]] = field(default_factory=list)  # the columns broadcast to the batch's rows
    correlations: list[Correlation] = field(default_factory=list)
    inherited: tuple[Inherited, ...] = ()
    constraints: list[np.ndarray] = field(default_factory=list)  # rows that are held exactly
    default_sigmas: dict[str, Sigma] = field(default_factory=dict)  # by group or type name
    row_count: int = 0
    texts: dict[str, int] = field(default_factory=lambda: {"": 0})
    conventions: Conventions = field(default_factory=Conventions)
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Take back the observations that were added, with their new points and parameters, if one is refused."""
        points, parameters, additions = len(self.points), len(self.parameters), len(self.additions)
        row_count, sizes = self.row_count, len(self.sizes)
        try:
            yield
        except InputError:
            del self.points[points:], self.parameters[parameters:], self.additions[additions:]
            self.point_numbers = dict(list(self.point_numbers.items())[:points])
            self.parameter_numbers = dict(list(self.parameter_numbers.items())[:parameters])
            self.row_count, self.sizes = row_count, dict(list(self.sizes.items())[:sizes])
            raise

    def point_number(self, name: str) -> int:
        """The number of the point with this id, which is created if it is new."""
        number = self.point_numbers.setdefault(name, len(self.points))
        if number == len(self.points):
            self.points.append(PointRecord(name))
        return number

    def parameter_number(self, key: str | float, quantity: Quantity | None = None) -> int:
        """The number of the unknown with this name, or of the stand-in that is held at this value."""
        if key in self.sizes:
            raise InputError(
                f"the parameter {key!r} has {self.sizes[str(key)]} entries, but is used as a scalar: give all of them "
                f"as an array, or name one, as in '{key}[0]'"
            )
        number = self.parameter_numbers.setdefault(key, len(self.parameters))
        if number == len(self.parameters):
            self.parameters.append(ParameterRecord(key) if isinstance(key, str) else ParameterRecord(None, key, True))
        record = self.parameters[number]
        if quantity is not None and record.name is not None:
            if record.quantity not in (None, quantity):
                assert record.quantity is not None
                raise InputError(
                    f"the parameter {key!r} is used both as {record.quantity.name} and as {quantity.name}. If it is "
                    "one unknown, state its quantity in each function, as in Annotated[gj.Parameter, gj.RATIO] or "
                    "Annotated[gj.Vector[3], gj.RATIO]; otherwise rename one"
                )
            record.quantity = quantity
        return number

    def entry_numbers(self, name: str, shape: Shape, quantity: Quantity | None = None) -> list[int]:
        """The numbers of the entries of the unknown with this name and shape."""
        is_scalar = name in self.parameter_numbers
        if shape != SCALAR and (is_scalar or self.sizes.setdefault(name, shape.size) != shape.size):
            other = "as a scalar" if is_scalar else f"with {self.sizes[name]} entries"
            raise InputError(
                f"the parameter {name!r} is used as {shape}, but was given or used {other}: "
                f"give it {shape.size} entries everywhere, or rename one"
            )
        return [self.parameter_number(entry, quantity) for entry in shape.names(name)]

    def text_number(self, text: str) -> int:
        return self.texts.setdefault(text, len(self.texts))
