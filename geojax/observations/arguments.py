"""What the annotations of an observation function say about its arguments."""

import dataclasses
import enum
import inspect
import typing
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import jax
import numpy as np

from geojax.errors import InputError
from geojax.geodesy.patches import PLACE_SIZE, Place
from geojax.observations.shapes import ROTATION, SCALAR, Shape, VectorShape
from geojax.units import LENGTH, ROTATION_VECTOR, Quantity

RESERVED_NAMES = ("value", "sigma", "covariance", "group", "use")

_DEEPEST = 6  # levels of an annotation; an alias may refer to itself


class View(enum.Enum):
    """How a function sees a point in a network that has a CRS."""

    HORIZON = enum.auto()  # about the plumb line of the first such point, which keeps its own coordinates
    GRID = enum.auto()
    GEOCENTRIC = enum.auto()
    ELLIPSOID = enum.auto()


class _Mark(enum.Enum):
    REFRACTION = enum.auto()


@dataclass(frozen=True)
class Role:
    axes: tuple[int, ...]  # into (east, north, height); none for a parameter
    shape: Shape = SCALAR  # a parameter's
    is_measured: bool = False
    view: View = View.HORIZON


Plane: TypeAlias = Annotated[jax.Array, Role((0, 1))]
"""A point's (east, north) in metres, shape (2,). With a CRS, they are the first two of `Space`."""
Height: TypeAlias = Annotated[jax.Array, Role((2,))]
"""A point's height in metres, a scalar. With a CRS, it is above the geoid."""
Space: TypeAlias = Annotated[jax.Array, Role((0, 1, 2))]
"""A point's (east, north, height) in metres, shape (3,).

With a CRS, the first such point has its own, and the others lie from it as a levelled instrument there sees them: in
true metres, with north to the astronomic pole.
"""
Grid: TypeAlias = Annotated[jax.Array, Role((0, 1, 2), view=View.GRID)]
"""A point's (east, north, height) as the result lists them, with a CRS too. Shape (3,), in metres."""
GridPlane: TypeAlias = Annotated[jax.Array, Role((0, 1), view=View.GRID)]
"""The first two of `Grid`, for a point that needs no height."""
Geocentric: TypeAlias = Annotated[jax.Array, Role((0, 1, 2), view=View.GEOCENTRIC)]
"""A point's geocentric (X, Y, Z) in metres, shape (3,). It needs a CRS."""
Geodetic: TypeAlias = Annotated[Place, Role((0, 1, 2), view=View.ELLIPSOID)]
"""A point as a record. It needs a CRS.

`normal` and `plumb_line` are geocentric unit vectors. `foot`, on the ellipsoid, and `position` are geocentric too.
They, `height`, `geoid_height`, `semi_major_axis` and `semi_minor_axis` are in metres.
"""
GeodeticPlane: TypeAlias = Annotated[Place, Role((0, 1), view=View.ELLIPSOID)]
"""As `Geodetic`, for a function that says nothing of the height: that is read, but not adjusted."""
EllipsoidalHeight: TypeAlias = Annotated[jax.Array, Role((2,), view=View.ELLIPSOID)]
"""A point's height above the ellipsoid in metres, a scalar. It needs a CRS."""
Parameter: TypeAlias = Annotated[jax.Array, Role(())]
"""A scalar unknown. It has its function's quantity unless annotated: `Annotated[Parameter, ANGLE]`."""
Rotation: TypeAlias = Annotated[jax.Array, Role((), ROTATION)]
"""An unknown rotation in space. The function receives its (3, 3) matrix, and the result has its rotation vector."""
Refraction: TypeAlias = Annotated[float, _Mark.REFRACTION]
"""The constant k of a function that allows for curvature and refraction by 1 - k.

With a CRS, its points are on the curved Earth already. So it receives 1 + k, and a k that is left out is 0.
A constant that is named `refraction` and has the default 1 needs no annotation.
"""


@dataclass(frozen=True)
class Above:
    """Marks a constant that the function adds to this point's height: `prism: Annotated[float, Above("target")]`.

    With a CRS, it then counts along that point's own plumb line. `target_height` needs no mark for the second point.
    """

    point: str


class Vector:
    """`Vector[n]` is n unknowns under one name, shape (n,). Its quantity is as a `Parameter`'s.

    Example:
        def polynomial(coefficients: Vector[4], x): ...
    """

    def __class_getitem__(cls, size: int) -> Any:
        if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1:
            raise InputError(f"a Vector's size is one whole number from 1 on, as in Vector[4], not {size!r}")
        return Annotated[jax.Array, Role((), VectorShape(int(size)))]


class Measured:
    """The measurements of a `condition`: `Measured[n]` has shape (n,), and a bare `Measured` is a scalar.

    They are lengths unless annotated: `Annotated[Measured[3], ANGLE]`.
    """

    def __class_getitem__(cls, size: int) -> Any:
        if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1:
            raise InputError(f"Measured takes the number of measured values, as in Measured[2], not {size!r}")
        return Annotated[jax.Array, Role((), VectorShape(int(size)), True)]


@dataclass(frozen=True)
class Meaning:
    """What one annotation says."""

    plain: Any  # the type without what `Annotated` adds
    role: Role | None  # None for a constant
    quantity: Quantity | None
    container: Any = None  # list, for `list[Plane]`
    above: str | None = None
    is_refraction: bool = False


@dataclass(frozen=True)
class PointArgument:
    name: str
    axes: tuple[int, ...]
    is_list: bool = False
    view: View = View.HORIZON
    member: int = 0  # its place in the list

    @property
    def is_place(self) -> bool:
        """Whether the function receives a record."""
        return self.view is View.ELLIPSOID and len(self.axes) > 1

    @property
    def size(self) -> int:
        """How many numbers the function receives."""
        return PLACE_SIZE if self.is_place else len(self.axes)

    @property
    def is_sighted(self) -> bool:
        """Whether it is a `Plane` or a `Space`."""
        return self.view is View.HORIZON and len(self.axes) > 1


@dataclass(frozen=True)
class ParameterArgument:
    """An argument that takes an unknown, or one of that unknown's `entries`."""

    name: str
    quantity: Quantity
    default: Any  # a float, or a tuple of one for each entry; None if it has none
    owner: int | None  # the position of the point that has one such unknown of its own
    attribute: str = ""  # such as "velocity", if the unknown is the owner's in every place, type and file
    shape: Shape = SCALAR

    @property
    def is_of_a_setup(self) -> bool:
        """Whether it belongs to one occupation of its owner, as an orientation does, and so to one file."""
        return self.owner is not None and not self.attribute

    def entries(self) -> list["ParameterArgument"]:
        """Its scalars, of which a batch has one column each."""
        defaults = [None] * self.shape.size if self.default is None else np.ravel(self.default).tolist()
        return [
            dataclasses.replace(self, name=name, default=default, shape=SCALAR)
            for name, default in zip(self.shape.names(self.name), defaults, strict=True)
        ]


@dataclass(frozen=True)
class ConstantArgument:
    name: str
    quantity: Quantity | None
    default: Any  # None if it must be given
    dtype: type = float  # or int or bool, if it is annotated so
    above: str | None = None  # the point argument over which it is a height
    is_refraction: bool = False


def read_arguments(
    function: Callable, quantity: Quantity, owners: Mapping[str, str], caller_names: Mapping[str, Any]
) -> tuple[tuple[PointArgument, ...], tuple[ParameterArgument, ...], tuple[ConstantArgument, ...]]:
    """A function's points, parameters and constants, each in the order of its signature."""
    points, parameters, constants = [], [], []
    for argument in inspect.signature(function).parameters.values():
        _check_argument(function, argument)
        meaning = meaning_of(function, argument, caller_names)
        role, default = meaning.role, None if argument.default is argument.empty else argument.default
        if role is None:
            _check_default(function, argument.name, default)
            constants.append(_constant(argument, meaning))
        elif role.is_measured and not meaning.container:
            raise InputError(f"{function.__name__}: {argument.name} is Measured, so decorate it with @condition")
        elif meaning.container is tuple or (meaning.container and not role.axes):
            raise _not_understood(function, argument.name)
        elif role.axes:
            points.append(PointArgument(argument.name, role.axes, meaning.container is not None, role.view))
        else:
            own = ROTATION_VECTOR if role.shape == ROTATION else meaning.quantity or quantity
            held = _held_default(function, argument.name, default, role.shape)
            parameters.append(ParameterArgument(argument.name, own, held, None, shape=role.shape))
    return tuple(points), _with_owners(function, parameters, points, owners), _with_lifts(function, constants, points)


def constants_of(function: Callable, points: list[PointArgument]) -> tuple[ConstantArgument, ...]:
    """Those of a plain function, which need not keep the rules of a type."""
    meanings = [(each, meaning_of(function, each, {})) for each in inspect.signature(function).parameters.values()]
    return _with_lifts(function, [_constant(each, meaning) for each, meaning in meanings if not meaning.role], points)


def _constant(argument: inspect.Parameter, meaning: Meaning) -> ConstantArgument:
    default = None if argument.default is argument.empty else argument.default
    dtype = meaning.plain if meaning.plain is int or meaning.plain is bool else float
    is_refraction = meaning.is_refraction or (argument.name == "refraction" and np.array_equal(argument.default, 1))
    quantity = meaning.quantity or (LENGTH if meaning.above else None)
    return ConstantArgument(argument.name, quantity, default, dtype, meaning.above, is_refraction)


def _with_lifts(
    function: Callable, constants: list[ConstantArgument], points: list[PointArgument]
) -> tuple[ConstantArgument, ...]:
    sighted = [point.name for point in points if point.is_sighted]
    for position, constant in enumerate(constants):
        if constant.above is not None and constant.above not in sighted:
            raise InputError(
                f"{function.__name__}: {constant.name} is Above({constant.above!r}), which must name an argument that "
                "is a Plane or a Space"
            )
        if constant.name == "target_height" and constant.above is None and ("target" in sighted or len(sighted) == 2):
            constants[position] = dataclasses.replace(constant, above="target" if "target" in sighted else sighted[1])
    return tuple(constants)


def _with_owners(
    function: Callable, parameters: list[ParameterArgument], points: list[PointArgument], owners: Mapping[str, str]
) -> tuple[ParameterArgument, ...]:
    positions = {point.name: position for position, point in enumerate(points) if not point.is_list}
    by_name = {parameter.name: parameter for parameter in parameters}
    for name, owner in owners.items():
        point, dot, attribute = str(owner).partition(".")
        if name not in by_name or point not in positions or (dot and not attribute):
            raise InputError(
                f"{function.__name__}: owner={{{name!r}: {owner!r}}} must name a parameter and a point (no list of "
                "them), as in 'station', or 'station.velocity' for one that the point has wherever it stands"
            )
        by_name[name] = dataclasses.replace(by_name[name], owner=positions[point], attribute=attribute)
    return tuple(by_name.values())


def _held_default(function: Callable, name: str, default: Any, shape: Shape) -> Any:
    if default is None:
        return None
    if shape == SCALAR:
        _check_default(function, name, default)
    try:
        is_for_all = shape.is_additive and shape != SCALAR and np.ndim(default) == 0
        entries = shape.entries_of(np.full(shape.size, default) if is_for_all else default)
        if entries.ndim > 1:
            raise InputError("it must be one value")
    except InputError as error:
        raise InputError(f"{function.__name__}: {name} cannot have the default {default!r}: {error}") from None
    return entries.item() if shape == SCALAR else tuple(entries.tolist())


def _check_argument(function: Callable, argument: inspect.Parameter) -> None:
    if argument.name in RESERVED_NAMES:
        raise InputError(
            f"{function.__name__} cannot have an argument called {argument.name!r}, "
            f"because Network.add uses {', '.join(RESERVED_NAMES)} itself: rename it"
        )
    if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
        raise InputError(
            f"{function.__name__}: every argument needs a name that it can be passed by, unlike {argument}"
        )


def _check_default(function: Callable, name: str, default: Any) -> None:
    if default is not None and np.asarray(default).dtype.kind not in "biuf":
        raise InputError(
            f"{function.__name__}: {name} has the default {default!r}, but arguments are numbers or arrays: "
            "define it outside the function"
        )


def meaning_of(function: Callable, argument: inspect.Parameter, caller_names: Mapping[str, Any]) -> Meaning:
    """Read an argument's annotation. One that has a point or an unknown anywhere in it is never a constant's."""

    def resolved(annotation: Any) -> Any:
        # More than once for a quoted annotation under `from __future__ import annotations`, and for aliases.
        for _ in range(_DEEPEST):
            if isinstance(annotation, typing.ForwardRef):
                annotation = annotation.__forward_arg__
            elif isinstance(annotation, str):
                annotation = _evaluated(function, argument.name, annotation, caller_names)
            elif type(annotation).__name__ == "TypeAliasType":
                annotation = annotation.__value__
        return annotation

    def split(annotation: Any) -> tuple[Any, list[Any]]:
        annotation = resolved(annotation)
        if annotation is Measured:
            return jax.Array, [Role((), SCALAR, True)]
        if typing.get_origin(annotation) is not Annotated:
            return annotation, []
        inner, *marks = typing.get_args(annotation)
        plain, own = split(inner)
        return plain, own + marks

    def hides_role(part: Any, depth: int = 0) -> bool:
        with suppress(InputError):  # a text in here need not be a name
            part = resolved(part)
        if part is Vector or part is Measured or isinstance(part, Role):
            return True
        origin = typing.get_origin(part)
        inner = part if isinstance(part, list | tuple) else () if origin is typing.Literal else typing.get_args(part)
        if origin is Annotated:
            inner = [mark for mark in inner if not isinstance(mark, str)]
        inner = [*inner, *(getattr(part, key) for key in ("__supertype__", "__bound__") if hasattr(part, key))]
        return depth < _DEEPEST and any(hides_role(each, depth + 1) for each in inner)

    plain, marks = split(argument.annotation)
    container, members = typing.get_origin(plain), [each for each in typing.get_args(plain) if each is not ...]
    if container in (list, tuple, Sequence) and hides_role(plain) and all(each == members[0] for each in members):
        plain, own = split(members[0])
        marks = own + marks
    else:
        container = None
    roles = [mark for mark in marks if isinstance(mark, Role)]
    if len(roles) > 1 or hides_role([plain, *(mark for mark in marks if not isinstance(mark, Role | str))]):
        raise _not_understood(function, argument.name)
    quantity = next((mark for mark in reversed(marks) if isinstance(mark, Quantity)), None)
    above = next((mark.point for mark in marks if isinstance(mark, Above)), None)
    is_refraction = any(mark is _Mark.REFRACTION for mark in marks)
    return Meaning(plain, roles[0] if roles else None, quantity, container, above, is_refraction)


def _not_understood(function: Callable, name: str) -> InputError:
    return InputError(
        f"{getattr(function, '__name__', function)}: the annotation of {name} is not understood. A point is Plane, "
        "Height or Space, and several are list[Plane] and the like. An unknown is Parameter, Rotation, or a Vector "
        "with its size, as in Vector[4]. None of them can be optional, or one of a choice"
    )


def _evaluated(function: Callable, name: str, annotation: str, caller_names: Mapping[str, Any]) -> Any:
    plain = inspect.unwrap(function)
    names = dict(caller_names)
    with suppress(TypeError, ValueError):
        names.update(inspect.getclosurevars(plain).nonlocals)
    try:
        return eval(annotation, getattr(plain, "__globals__", {}), names)
    except (NameError, AttributeError) as error:
        # Taking it for a constant could turn a point into a number without a word.
        raise InputError(
            f"{function.__name__}: the annotation {annotation!r} of {name} cannot be resolved ({error}): "
            "import its names where the function is defined"
        ) from None
