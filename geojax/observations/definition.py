"""The decorator that turns a plain JAX function into an observation type."""

import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from geojax.errors import InputError
from geojax.observations.arguments import ParameterArgument, read_arguments
from geojax.observations.rules import Clue, InferenceRule, Readings, StartRule
from geojax.units import ANGLE, LENGTH, RATIO, Quantity

DEFINED_TYPES: list["ObservationType"] = []


class ObservationType:
    """An observation function with what its annotations say. Calling it calls the function."""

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
        self.start = start
        self.infer = infer
        self.points, self.parameters, self.constants = read_arguments(function, quantity, owners, caller_names)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def __repr__(self) -> str:
        return f"<observation type {self.name}>"

    def __reduce__(self) -> str:
        # Like a function: pickled by name, and never copied.
        return self.function.__qualname__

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

    def predict(self, unknowns: jax.Array, constants: Sequence[jax.Array]) -> jax.Array:
        """One observation's (width,) values from its points' coordinates and its parameters, laid end to end."""
        arguments: dict[str, Any] = {}
        offset = 0
        for point in self.points:
            size = len(point.axes)
            arguments[point.name] = unknowns[offset] if size == 1 else unknowns[offset : offset + size]
            offset += size
        for position, parameter in enumerate(self.parameters):
            arguments[parameter.name] = unknowns[offset + position]
        for constant, given in zip(self.constants, constants, strict=True):
            arguments[constant.name] = given if constant.dtype is float else jnp.asarray(given).astype(constant.dtype)
        predicted = jnp.asarray(self.function(**arguments))
        if predicted.size != self.width or predicted.ndim > 1:
            wanted = f"its {self.width} components" if self.components else "one number"
            raise InputError(f"it returns shape {predicted.shape}, not {wanted} (components= names a vector's entries)")
        if predicted.dtype != unknowns.dtype:
            raise InputError(f"it returns {predicted.dtype}, not {unknowns.dtype}")
        return predicted.reshape(self.width)

    def parameter_name(self, parameter: ParameterArgument, owner: str | None = None, set_name: str = "") -> str:
        """The name of the unknown that a parameter gets when the user names none."""
        name = f"{self.name}.{parameter.name}" if owner is None else f"{self.name}.{parameter.name} at {owner}"
        return f"{name}, set {set_name}" if set_name else name


def observation(
    quantity: Quantity | str,
    *,
    components: Sequence[str] = (),
    owner: Mapping[str, str] | None = None,
    start: StartRule | None = None,
    infer: InferenceRule | None = None,
) -> Callable[[Callable], ObservationType]:
    """Make an observation type of a function that predicts one observation, in metres and radians.

    Arguments annotated `Plane`, `Height` or `Space` are points, those annotated `Parameter` are scalar unknowns, and
    all others are constants given per observation. Tables know the type by the function's name.

    Args:
        quantity: `LENGTH`, `ANGLE` (residuals wrap), another `Quantity`, or the name of one.
        components: the names of the entries, if the function returns a vector.
        owner: parameters that each point has one of, as in `{"orientation": "station"}`.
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
        DEFINED_TYPES.append(kind)
        return kind

    return define
