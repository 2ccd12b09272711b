"""What the annotations of an observation function say about its arguments."""

import inspect
import typing
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import jax
import numpy as np

from geojax.errors import InputError
from geojax.units import Quantity

RESERVED_NAMES = ("value", "sigma", "covariance", "group", "use")


@dataclass(frozen=True)
class Role:
    axes: tuple[int, ...]  # into (east, north, height); none for a parameter


Plane: TypeAlias = Annotated[jax.Array, Role((0, 1))]
"""A point's (east, north) in metres, shape (2,)."""
Height: TypeAlias = Annotated[jax.Array, Role((2,))]
"""A point's height in metres, a scalar."""
Space: TypeAlias = Annotated[jax.Array, Role((0, 1, 2))]
"""A point's (east, north, height) in metres, shape (3,)."""
Parameter: TypeAlias = Annotated[jax.Array, Role(())]
"""A scalar unknown. It has its function's quantity unless annotated: `Annotated[Parameter, ANGLE]`."""


@dataclass(frozen=True)
class PointArgument:
    name: str
    axes: tuple[int, ...]


@dataclass(frozen=True)
class ParameterArgument:
    name: str
    quantity: Quantity
    default: float | None
    owner: int | None  # the position of the point that has one such unknown of its own


@dataclass(frozen=True)
class ConstantArgument:
    name: str
    quantity: Quantity | None
    default: Any  # None if it must be given
    dtype: type = float  # or int or bool, if it is annotated so


def read_arguments(
    function: Callable, quantity: Quantity, owners: Mapping[str, str], caller_names: Mapping[str, Any]
) -> tuple[tuple[PointArgument, ...], tuple[ParameterArgument, ...], tuple[ConstantArgument, ...]]:
    """A function's points, parameters and constants, each in the order of its signature."""
    points, parameters, constants = [], [], []
    for argument in inspect.signature(function).parameters.values():
        _check_argument(function, argument)
        plain, *marks = _annotation(function, argument, caller_names)
        role = next((mark for mark in marks if isinstance(mark, Role)), None)
        stated = next((mark for mark in reversed(marks) if isinstance(mark, Quantity)), None)
        default = None if argument.default is argument.empty else argument.default
        if role is None:
            _check_default(function, argument.name, default)
            dtype = plain if plain is int or plain is bool else float
            constants.append(ConstantArgument(argument.name, stated, default, dtype))
        elif role.axes:
            points.append(PointArgument(argument.name, role.axes))
        else:
            _check_default(function, argument.name, default)
            parameters.append((argument.name, stated or quantity, None if default is None else float(default)))
    if not points and not parameters:
        raise InputError(
            f"{function.__name__} has nothing to adjust: annotate an argument with Plane, Height, Space or Parameter"
        )
    positions = {point.name: position for position, point in enumerate(points)}
    for name, owner in owners.items():
        if name not in [parameter[0] for parameter in parameters] or owner not in positions:
            raise InputError(f"{function.__name__}: owner={{{name!r}: {owner!r}}} must name a parameter and a point")
    owned = tuple(ParameterArgument(*entry, positions.get(owners.get(entry[0], ""))) for entry in parameters)
    return tuple(points), owned, tuple(constants)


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


def _annotation(function: Callable, argument: inspect.Parameter, caller_names: Mapping[str, Any]) -> tuple[Any, ...]:
    """The argument's type, followed by what `Annotated` adds to it."""
    annotation = argument.annotation
    # Twice, for a quoted annotation under `from __future__ import annotations`.
    for _ in range(2):
        if isinstance(annotation, str):
            annotation = evaluated_annotation(function, argument.name, annotation, caller_names)
    return typing.get_args(annotation) if typing.get_origin(annotation) is Annotated else (annotation,)


def evaluated_annotation(function: Callable, name: str, annotation: str, caller_names: Mapping[str, Any]) -> Any:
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
