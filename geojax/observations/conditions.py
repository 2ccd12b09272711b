"""Conditions with errors in all measurements: the Gauss-Helmert model, stated as observation equations.

An observation's n adjusted measurements lie on the surface where its c conditions hold. Its n - c coordinates along
that surface become *hidden* parameters, which have no name, and the point that they lead to is its prediction. This
has the estimates, residuals and cofactors of the Gauss-Helmert model, and every statistic applies as it is. A and B are
taken at the adjusted measurements, which is the rigorous iteration of Pope (1972).
"""

import contextlib
import functools
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from geojax.errors import InputError
from geojax.observations import surface
from geojax.observations.arguments import Vector, meaning_of
from geojax.observations.definition import ObservationType
from geojax.observations.shapes import Shape
from geojax.units import LENGTH, Quantity

_MIXED = Quantity("mixed")


class Condition(ObservationType):
    """What the user adds to a network. Calling it calls the function. A snapshot holds one of its `Equations`."""

    def __init__(self, function: Callable, owners: Mapping[str, str], caller_names: Mapping[str, Any]) -> None:
        self.stated, self._owners, self._caller_names = function, owners, caller_names
        self._shapes: dict[str, Shape] = {}
        self._others: list[inspect.Parameter] = []
        components, quantities = [], []
        for argument in inspect.signature(function).parameters.values():
            meaning = meaning_of(function, argument, caller_names)
            if meaning.role is None or not meaning.role.is_measured or meaning.container:
                self._others.append(argument)
                continue
            self._shapes[argument.name] = shape = meaning.role.shape
            components += shape.names(argument.name)
            quantities += [meaning.quantity or LENGTH] * shape.size
        if not components:
            raise InputError(f"{function.__name__} has no measurements: annotate an argument with Measured[n]")
        self.quantities, self.components = tuple(quantities), tuple(components) if len(components) > 1 else ()
        self.define(self, function, [])

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.stated(*args, **kwargs)

    def define(self, kind: ObservationType, body: Callable, added: Sequence[tuple[str, Any]]) -> None:
        """Make `kind` the type of a `body` that takes the arguments that are not measured, and the `added` ones."""

        @functools.wraps(self.stated)
        def function(**arguments: Any) -> Any:
            return body(**arguments)

        more = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, annotation=hint) for name, hint in added]
        function.__signature__ = inspect.Signature([*self._others, *more])  # type: ignore[attr-defined]
        quantities, names = self.quantities, self._caller_names
        ObservationType.__init__(kind, function, quantities[0], self.components, self._owners, None, None, names)
        kind.quantities = quantities
        kind.quantity = quantities[0] if len(set(quantities)) == 1 else _MIXED

    def misclosures(self, values: jax.Array, arguments: Mapping[str, Any]) -> jax.Array:
        """The function's (c,) values for the (n,) measurements, laid end to end."""
        measured, offset = {}, 0
        for name, shape in self._shapes.items():
            measured[name] = shape.received(values[offset : offset + shape.size])
            offset += shape.size
        found = jnp.asarray(self.stated(**measured, **arguments))
        if found.ndim > 1 or not 1 <= found.size <= self.width:
            raise InputError(
                f"it returns shape {found.shape}, but a condition returns one number, or a vector that is no longer "
                f"than its {self.width} measured values"
            )
        if found.dtype != values.dtype:
            raise InputError(f"it returns {found.dtype}, not {values.dtype}")
        return found.reshape(-1)


class Equations(ObservationType):
    """A condition's observation equations. Their last parameters are the `hidden` ones.

    Their last two constants are the measured values and the (n, n) root L of their covariance LLᵀ. These only place
    the coordinates along the surface, so that the hidden parameters are zero in least squares, and small otherwise.

    Args:
        count: the number of conditions, c.
        method: "solver" has the derivatives of the Gauss-Helmert iteration, which are taken at the adjusted
            measurements and leave out what would only move the hidden parameters. "exact" has all, to any order.
            "rough" is the first step alone, with no hidden parameters: it is quick, and defined far from the solution.
    """

    def __init__(self, condition: Condition, count: int, method: str) -> None:
        self.condition, self.condition_count, self._method = condition, count, method
        self.hidden = 0 if method == "rough" else condition.width - count
        self.traced_count = count  # how many numbers the function was last seen to return
        hidden = [("_along", Vector.__class_getitem__(self.hidden))] if self.hidden else []
        condition.define(self, self._adjusted, [*hidden, ("_measured", jax.Array), ("_root", jax.Array)])

    def __reduce__(self) -> Any:
        return equations_of, (self.condition, self.condition_count, self._method, self.lengths)

    @property
    def differentiable(self) -> ObservationType:
        return equations_of(self.condition, self.condition_count, "exact", self.lengths)

    @property
    def rough(self) -> ObservationType:
        return equations_of(self.condition, self.condition_count, "rough", self.lengths)

    def misclosures(self, z: jax.Array, unknowns: jax.Array, constants: Sequence[jax.Array]) -> jax.Array:
        """The (c,) misclosures g(l + Lz, x), for the unknowns x that are not hidden."""
        arguments = self.rough.arguments_of(unknowns, constants)
        values = arguments.pop("_measured") + surface.times(arguments.pop("_root"), z)
        return self.condition.misclosures(values, arguments)

    def _adjusted(self, _measured: jax.Array, _root: jax.Array, **arguments: Any) -> jax.Array:
        along = arguments.pop("_along", jnp.zeros(0))

        def conditions(z: jax.Array, given: Mapping[str, Any] = arguments) -> jax.Array:
            return self.condition.misclosures(_measured + surface.times(_root, z), given)

        origin = jnp.zeros(self.width)
        if self._method == "rough":
            misclosure, _, inverse = surface.linearised(conditions, origin)
            self.traced_count = len(misclosure)
            return _measured - surface.times(_root, surface.times(inverse, misclosure))

        still = functools.partial(conditions, given=jax.lax.stop_gradient(arguments))
        is_exact = self._method == "exact"
        place = origin + surface.times(surface.tangents(jax.jacfwd(conditions if is_exact else still)(origin)), along)
        resolution = 4 * np.finfo(float).eps * (jnp.abs(_measured) / jnp.diagonal(_root)).sum()
        z = surface.foot(still, jax.lax.stop_gradient(place), resolution)
        if is_exact:
            z = surface.differentiable_foot(conditions, place, z)
        else:
            _, gradient, inverse = surface.linearised(still, z)
            slide, misclosure = place - jax.lax.stop_gradient(place), conditions(z)
            z += slide - surface.times(inverse, misclosure + surface.times(gradient, slide))
        return _measured + surface.times(_root, z)


@functools.cache
def equations_of(condition: Condition, count: int, method: str, lengths: tuple[int, ...]) -> ObservationType:
    """One of each, so that it is compiled once."""
    return Equations(condition, count, method).with_lengths(lengths)


@functools.cache
def condition_count(condition: Condition, unknowns: int, shapes: tuple[tuple[int, ...], ...]) -> int:
    """How many numbers the function returns, for so many unknowns and for constants of these shapes."""
    probe, width = Equations(condition, 1, "rough"), condition.width
    constants = [jax.ShapeDtypeStruct(shape, float) for shape in (*shapes, (width,), (width, width))]
    with contextlib.suppress(Exception):  # the check of all functions reports it, with the observation's name
        jax.eval_shape(
            probe.with_lengths(condition.lengths).predict, jax.ShapeDtypeStruct((unknowns,), float), constants
        )
    return probe.traced_count


def condition(function: Callable | None = None, /, *, owner: Mapping[str, str] | None = None) -> Any:
    """Make an observation type of a function that is zero for the adjusted measurements (the Gauss-Helmert model).

    Arguments annotated `Measured[n]` are the measurements, in metres and radians. `Network.add` takes them laid end to
    end as its `value`, and each is a row of the result. The other arguments, and `owner`, are as in `observation`.
    The function returns one number or a vector, of any scale, with at most as many entries as there are measurements.

    Example:
        @condition
        def on_circle(xy: Measured[2], centre: Plane, radius: Parameter):
            return jnp.sum((xy - centre) ** 2) - radius**2

        net.add(on_circle, "C", radius="r", value=xy, sigma=0.05)  # xy has shape (m, 2)
    """
    caller_names = dict(sys._getframe(1).f_locals)

    def define(function: Callable) -> Condition:
        if not (callable(function) and hasattr(function, "__name__")):
            raise InputError(
                f"@condition takes a function made with def, not {function!r}. A quantity belongs to a measurement, "
                "as in Annotated[Measured[3], ANGLE]"
            )
        return Condition(function, owner or {}, caller_names)

    return define if function is None else define(function)
