"""The types behind a model that is given as matrices, and behind a prior. Their unknowns are counted at run time."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp

from geojax.geodesy.frame import AXES
from geojax.observations.arguments import Parameter, Role
from geojax.observations.definition import ObservationType
from geojax.units import LENGTH, ROTATION_VECTOR, Quantity

NUMBER = Quantity("number")  # in whatever unit the matrices have
_SQUARINGS = 10  # with the four terms of the series, exact to rounding for turns of up to a radian


class GeneratedType(ObservationType):
    """A type whose formula takes all its unknowns as one vector, and then its constants.

    Hundreds of scalar arguments would take seconds to compile. The `recipe` makes the type again, for pickle.
    """

    def __init__(
        self,
        formula: Callable[..., jax.Array],
        quantity: Quantity,
        components: tuple[str, ...],
        unknowns: dict[str, Any],
        recipe: tuple[Callable, tuple],
    ) -> None:
        constants = list(inspect.signature(formula).parameters)[1:]

        def function(**given: Any) -> jax.Array:
            return formula(jnp.hstack([given[name] for name in unknowns]), *(given[name] for name in constants))

        function.__name__ = formula.__name__
        function.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
            [
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, annotation=annotation)
                for name, annotation in (unknowns | dict.fromkeys(constants, Any)).items()
            ]
        )
        super().__init__(function, quantity, components, {}, None, None, {})
        self._formula, self._recipe = formula, recipe

    def predict(self, unknowns: jax.Array, constants: Sequence[jax.Array]) -> jax.Array:
        return self._formula(unknowns, *constants).reshape(self.width)

    def __reduce__(self) -> Any:
        return self._recipe


def _numbered(count: int) -> dict[str, Any]:
    return {f"x{number}": Parameter for number in range(count)}


@functools.cache
def linear_type(count: int) -> ObservationType:
    """The sum of `count` parameters x0, x1, ..., each times its entry of `coefficients`."""

    def linear(unknowns: jax.Array, coefficients: jax.Array) -> jax.Array:
        return unknowns @ coefficients.ravel()

    return GeneratedType(linear, NUMBER, (), _numbered(count), (linear_type, (count,)))


@functools.cache
def prior_parameter_type(quantity: Quantity, count: int) -> ObservationType:
    """An earlier value of a `parameter`. It follows `count` motions x0, x1, ... of that solution's datum."""

    def prior_parameter(unknowns: jax.Array, coefficients: jax.Array) -> jax.Array:
        return unknowns @ coefficients.ravel()

    unknowns = {"parameter": Parameter} | dict.fromkeys(_numbered(count), Annotated[Parameter, LENGTH])
    return GeneratedType(prior_parameter, quantity, ("value",), unknowns, (prior_parameter_type, (quantity, count)))


@functools.cache
def prior_rotation_type() -> ObservationType:
    """An earlier rotation vector x0, x1, x2. Of the two ways round to one attitude, that nearer `earlier` counts."""

    def prior_rotation(unknowns: jax.Array, earlier: jax.Array) -> jax.Array:
        # The floor keeps the derivative finite at the identity, which is far from the jump.
        other_way = unknowns * (1 - 2 * jnp.pi / jnp.sqrt(jnp.maximum(unknowns @ unknowns, 1.0)))
        is_nearer = jnp.sum((other_way - earlier) ** 2) < jnp.sum((unknowns - earlier) ** 2)
        return jnp.where(is_nearer & (unknowns @ unknowns > 1.0), other_way, unknowns)

    return GeneratedType(prior_rotation, ROTATION_VECTOR, ("0", "1", "2"), _numbered(3), (prior_rotation_type, ()))


@functools.cache
def prior_point_type(received: tuple[int, ...], axes: tuple[int, ...], count: int) -> ObservationType:
    """A point's coordinates along `axes` in an earlier free solution, whose datum has `count` motions x0, x1, ....

    The motions are finite, exp(Σ x_k G_k), so that they stay exact freedoms of the network however far they go. Their
    (count, 3, 4) `generators` G count from a `centre`. `received` are the axes that they act on.
    """

    def prior_point(unknowns: jax.Array, generators: jax.Array, centre: jax.Array) -> jax.Array:
        point = jnp.zeros(3).at[jnp.array(received)].set(unknowns[: len(received)])
        small = jnp.tensordot(unknowns[len(received) :], generators, 1) / 2**_SQUARINGS
        # exp(X) - I keeps the digits of a small motion. Its fourth row is zero, and is left out.
        change = small
        for order in (4, 3, 2):
            change = small + small[:, :3] @ change / order
        change = jax.lax.fori_loop(0, _SQUARINGS, lambda _, half: 2 * half + half[:, :3] @ half, change)
        return (point + change @ jnp.append(point - centre, 1.0))[jnp.array(axes)]

    unknowns = {"point": Annotated[jax.Array, Role(received)]} | _numbered(count)
    components = tuple(AXES[axis] for axis in axes)
    return GeneratedType(prior_point, LENGTH, components, unknowns, (prior_point_type, (received, axes, count)))
