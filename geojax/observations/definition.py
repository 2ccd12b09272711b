"""The decorator that turns a plain JAX function into an observation type."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from geojax.errors import InputError
from geojax.geodesy.patches import Place
from geojax.observations.arguments import ConstantArgument, ParameterArgument, PointArgument, View, read_arguments
from geojax.observations.rules import Clue, InferenceRule, Readings, StartRule
from geojax.units import ANGLE, LENGTH, RATIO, Quantity

DEFINED_TYPES: list["ObservationType"] = []


class ObservationType:
    """An observation function with what its annotations say. Calling it calls the function.

    Attributes:
        point_arguments, parameter_arguments, constants: as the signature has them.
        points, parameters: one for each column of a batch: the members of a list, and the entries of a vector.
        declared: the type that the user defined. It is another object only for one that comes from `with_lengths`.
        quantities: one for each component. They differ only among the measurements of a condition.
        condition_count, hidden: those of a condition's `Equations`, and else 0.
    """

    condition_count = hidden = 0

    def __init__(
        self,
        function: Callable,
        quantity: Quantity,
        components: tuple[str, ...],
        owners: Mapping[str, str],
        start: StartRule | None,
        infer: InferenceRule | None,
        caller_names: Mapping[str, Any],
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function = function
        self.name: str = function.__name__
        self.quantity = quantity
        self.components = components
        self.width = len(components) or 1
        self.quantities = (quantity,) * self.width
        self.start = start
        self.infer = infer
        arguments = read_arguments(function, quantity, owners, caller_names)
        self.point_arguments, self.parameter_arguments, self.constants = arguments
        self.declared = self
        self._by_lengths: dict[tuple[int, ...], ObservationType] = {}
        self._lay_out((1,) * len(self.point_arguments))

    def _lay_out(self, lengths: tuple[int, ...]) -> None:
        self.lengths = lengths  # how many points each point argument takes
        self.points = tuple(
            dataclasses.replace(point, name=f"{point.name}[{index}]", member=index) if point.is_list else point
            for point, length in zip(self.point_arguments, lengths, strict=True)
            for index in range(length)
        )
        self.parameters = tuple(
            entry if entry.owner is None else dataclasses.replace(entry, owner=sum(lengths[: entry.owner]))
            for argument in self.parameter_arguments
            for entry in argument.entries()
        )

    def with_lengths(self, lengths: tuple[int, ...]) -> "ObservationType":
        """The type of the observations whose point arguments take so many points each. They make one batch."""
        declared = self.declared
        if lengths == declared.lengths:
            return declared
        if lengths not in declared._by_lengths:
            twin = declared._by_lengths[lengths] = object.__new__(type(declared))
            twin.__dict__.update(declared.__dict__, measures=None)
            twin._lay_out(lengths)
        return declared._by_lengths[lengths]

    @property
    def differentiable(self) -> "ObservationType":
        """The same type with exact derivatives of any order, where its own serve the sparse solver alone."""
        return self

    @property
    def stated_constants(self) -> tuple[ConstantArgument, ...]:
        """The `constants` without the last two of a condition's `Equations`, which the user does not give."""
        return self.constants[:-2] if self.condition_count else self.constants

    @property
    def parameter_spans(self) -> list[tuple[ParameterArgument, slice]]:
        """Each parameter argument, with the place of its entries among the `parameters`."""
        return _spans(self.parameter_arguments, [argument.shape.size for argument in self.parameter_arguments])

    @property
    def has_long_vector(self) -> bool:
        return any(argument.shape.is_long for argument in self.parameter_arguments)

    @property
    def has_manifold(self) -> bool:
        """Whether the steps of some parameter, such as a rotation, are not simply added."""
        return not all(argument.shape.is_additive for argument in self.parameter_arguments)

    @property
    def needs_crs(self) -> bool:
        """Whether it sees a point in a way that a flat network has not."""
        return any(point.view in (View.GEOCENTRIC, View.ELLIPSOID) for point in self.points)

    @property
    def is_curved(self) -> bool:
        """Whether a CRS changes what it receives."""
        return self.needs_crs or sum(point.is_sighted for point in self.points) > 1

    @property
    def point_spans(self) -> list[tuple[PointArgument, slice]]:
        """Each point argument, with the place of its members among the `points`."""
        return _spans(self.point_arguments, self.lengths)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def __repr__(self) -> str:
        return f"<observation type {self.name}>"

    def __reduce__(self) -> Any:
        # Like a function: pickled by name, and never copied.
        return self.function.__qualname__ if self.declared is self else (self.declared.with_lengths, (self.lengths,))

    @functools.cached_property
    def measures(self) -> str | None:
        """What a reading between two points is as it stands, such as "bearing", by a trial of the start rule."""
        if self.start is None or self.components or len(self.points) != 2:
            return None
        trial = Readings(
            value=np.ones(1),
            points={point.name: np.array([number]) for number, point in enumerate(self.points)},
            coordinates={point.name: np.full((1, 3), np.nan) for point in self.points},
            parameters={parameter.name: np.array([number]) for number, parameter in enumerate(self.parameters)},
            constants={constant.name: np.array([constant.default], float) for constant in self.constants},
        )
        try:
            with np.errstate(all="ignore"):
                answer = self.start(trial)
            clue = answer if isinstance(answer, Clue) else answer[0]
            quantity = ANGLE if clue.kind in ("bearing", "zenith") else LENGTH
            return clue.kind if self.quantity == quantity and np.all(np.equal(clue.value, 1)) else None
        except Exception:  # the rule needs real data; if it is faulty, the search for starting values says so
            return None

    @property
    def has_face(self) -> bool:
        """Whether it is a circle's reading with a constant `face` that is 1 by default, and inferred if left out."""
        is_named = any(each.name == "face" and np.array_equal(each.default, 1) for each in self.constants)
        return is_named and self.infer is not None and self.measures in ("bearing", "zenith")

    def arguments_of(self, unknowns: jax.Array, constants: Sequence[jax.Array]) -> dict[str, Any]:
        """What the function receives, from one observation's coordinates and parameters, laid end to end."""
        arguments: dict[str, Any] = {}
        offset = 0
        for point, length in zip(self.point_arguments, self.lengths, strict=True):
            size = point.size
            shape = (length,) * point.is_list + (size,) * (size > 1)
            numbers = unknowns[offset : offset + length * size].reshape(shape)
            arguments[point.name] = Place.unpacked(numbers) if point.is_place else numbers
            offset += length * size
        for parameter, span in self.parameter_spans:
            arguments[parameter.name] = parameter.shape.received(unknowns[offset + span.start : offset + span.stop])
        for constant, given in zip(self.constants, constants, strict=True):
            arguments[constant.name] = given if constant.dtype is float else jnp.asarray(given).astype(constant.dtype)
        return arguments

    def predict(self, unknowns: jax.Array, constants: Sequence[jax.Array]) -> jax.Array:
        """One observation's (width,) values from its points' coordinates and its parameters, laid end to end."""
        return self.value_of(self.arguments_of(unknowns, constants), unknowns.dtype)

    def value_of(self, arguments: Mapping[str, Any], dtype: Any) -> jax.Array:
        """The same from what `arguments_of` gives."""
        predicted = jnp.asarray(self.function(**arguments))
        if predicted.size != self.width or predicted.ndim > 1:
            wanted = f"its {self.width} components" if self.components else "one number"
            raise InputError(f"it returns shape {predicted.shape}, not {wanted} (components= names a vector's entries)")
        if predicted.dtype != dtype:
            raise InputError(f"it returns {predicted.dtype}, not {dtype}")
        return predicted.reshape(self.width)

    def parameter_name(self, parameter: ParameterArgument, owner: str | None = None, set_name: str = "") -> str:
        """The name of the unknown that a parameter gets when the user names none."""
        if parameter.attribute:
            return f"{parameter.attribute} at {owner}"
        name = f"{self.name}.{parameter.name}" if owner is None else f"{self.name}.{parameter.name} at {owner}"
        return f"{name}, set {set_name}" if set_name else name


def _spans(arguments: Sequence[Any], sizes: Sequence[int]) -> list[tuple[Any, slice]]:
    ends = np.cumsum(sizes, dtype=int).tolist()
    return [(argument, slice(end - size, end)) for argument, size, end in zip(arguments, sizes, ends, strict=True)]


def observation(
    quantity: Quantity | str,
    *,
    components: Sequence[str] = (),
    owner: Mapping[str, str] | None = None,
    start: StartRule | None = None,
    infer: InferenceRule | None = None,
) -> Callable[[Callable], ObservationType]:
    """Make an observation type of a function that predicts one observation, in metres and radians.

    Arguments annotated `Plane`, `Height` or `Space` are points, and `list[Plane]` takes several. Those annotated
    `Parameter`, `Vector[n]` or `Rotation` are unknowns, and all others are constants given per observation. Tables know
    the type by the function's name.

    Args:
        quantity: `LENGTH`, `ANGLE` (residuals wrap), another `Quantity`, or the name of one.
        components: the names of the entries, if the function returns a vector.
        owner: parameters that each point has one of, as in `{"orientation": "station"}`. With
            `{"first": "start.velocity", "second": "end.velocity"}`, a point has one "velocity" at either end.
        start: a rule from the type's readings to one `Clue` or several, for points without starting values.
        infer: a rule from the type's readings to values for constants, by name, that the user left out. It runs
            before and after the search for starting values. The constants need a default, which stands in for NaN.
    """
    if isinstance(quantity, str):
        quantity = {known.name: known for known in (LENGTH, ANGLE, RATIO)}.get(quantity) or Quantity(quantity)
    if not isinstance(quantity, Quantity):
        raise InputError("observation needs the quantity that is measured, as in @observation(LENGTH)")
    if isinstance(components, str) or len(set(components)) != len(components):
        raise InputError(f"components must be a sequence of different names, not {components!r}")
    caller_names = dict(sys._getframe(1).f_locals)

    def define(function: Callable) -> ObservationType:
        if not hasattr(function, "__name__"):
            raise InputError(
                f"{function!r} has no name for tables to know it by: call it from a function made with def"
            )
        kind = ObservationType(function, quantity, tuple(components), owner or {}, start, infer, caller_names)
        if not kind.points and not kind.parameters:
            raise InputError(
                f"{kind.name} has nothing to adjust: annotate an argument with Plane, Height, Space or Parameter"
            )
        DEFINED_TYPES.append(kind)
        return kind

    return define
