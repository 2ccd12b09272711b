"""The names of the tables' columns. Stored files must open for good: add names, and never change one."""

from dataclasses import dataclass

from geojax.errors import InputError
from geojax.formats.tables.cells import as_name
from geojax.geodesy.frame import AXES, Axes
from geojax.observations.definition import ObservationType
from geojax.units import ANGLE

POINTS = ("id", *AXES, "x", "y", "z", "fixed", "datum", "unit")
LABELS = ("code", "description")  # of a point
GEODETIC_ANGLES = ("latitude", "longitude", "xi", "eta")  # the other GEODETIC_NAMES of a point are lengths
EXACT = "fixed"  # in place of a sigma, it makes the row a constraint
OBSERVATIONS = (
    *("type", "from", "to", "value", "unit", "sigma", "sigma_unit", "centring", "length"),
    *("set", "session", "sharing", "group", "use", "label"),
)
DEFAULTS = ("type", "group", "sigma", "sigma_unit", "centring")
PARAMETERS = ("name", "value", "unit", "fixed", "datum")
COVARIANCES = ("first", "second", "correlation", "covariance", "unit")
ELLIPSES = ("ellipse_from", "ellipse_to")
SETTINGS = ("setting", "value")

KEYS = ("id", "type", "from", "group", "name", "first", "ellipse_from", "setting")
NAMING = (*KEYS, "to", "set", "session", "sharing", "label", "second", "ellipse_to")  # columns of text


@dataclass(frozen=True)
class Spelling:
    """How a file writes a type's components, each in the type's order."""

    columns: tuple[str, ...]
    signs: tuple[int, ...]
    order: tuple[int, ...] | None = None  # among the observation's rows, if the columns follow the file's axes

    def names(self) -> list[str]:
        """Every column that it takes."""
        return [prefix + column for column in self.columns for prefix in ("", "sigma_", "use_")]


def spellings(kind: ObservationType, axes: str | None) -> list[Spelling]:
    """The components' own names; for east, north and height also x, y, z and dx, dy, dz."""
    width = kind.width
    found = [Spelling(tuple(map(as_name, kind.components)), (1,) * width)] if kind.components else []
    if kind.components in (AXES, AXES[:2]):
        frame = Axes(axes or "en")
        for prefix in ("", "d"):
            columns = tuple(prefix + label for label in frame.labels[:width])
            if not set(columns) & set(argument_columns(kind)):
                found.append(Spelling(columns, tuple(frame.signs[:width]), tuple(frame.order[:width])))
    return found


def point_columns(kind: ObservationType) -> list[str]:
    """The column of each of the type's points."""
    return ["from", "to"][: len(kind.point_arguments)] + [as_name(point.name) for point in kind.point_arguments[2:]]


def argument_columns(kind: ObservationType) -> list[str]:
    """The columns of the type's further points, its parameters and its constants."""
    arguments = (*kind.point_arguments[2:], *kind.parameter_arguments, *kind.constants)
    return [as_name(argument.name) for argument in arguments]  # type: ignore[attr-defined]


def own_columns(kind: ObservationType) -> list[str]:
    """The columns that a type brings. In its rows they go before a general column of the same name."""
    return argument_columns(kind) + [name for spelling in spellings(kind, None) for name in spelling.names()]


def check_fits(kind: ObservationType) -> None:
    """Refuse a type whose arguments cannot each have a column."""
    names = ["type", "sigma", "group", "use", *point_columns(kind)[:2], *own_columns(kind)]
    if clash := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"{kind.name} would need two columns {clash!r}: rename that argument or component")


def follows_sense(kind: ObservationType) -> bool:
    """Whether this is a horizontal angle, which a file may count counter-clockwise."""
    return kind.quantity == ANGLE and bool(kind.points) and all(point.axes == (0, 1) for point in kind.points)
