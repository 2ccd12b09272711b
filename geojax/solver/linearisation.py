"""Predicted values and Jacobian blocks of a batch of observations, from JAX alone."""

import functools
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from geojax.errors import InputError
from geojax.network.snapshot import Snapshot
from geojax.observations.arguments import ParameterArgument
from geojax.observations.definition import ObservationType
from geojax.observations.on_earth import OnEarth
from geojax.process import check_process
from geojax.solver.kernels import Kernel


def linearise_one(kind: ObservationType, unknowns: jax.Array, *constants: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One observation's (c,) prediction and (c, d) Jacobian. It is traceable, and both back ends use it."""
    if isinstance(kind, OnEarth):
        return _chained(kind, unknowns, constants)

    def twice(at: jax.Array) -> tuple[jax.Array, jax.Array]:
        predicted = kind.predict(at, constants)
        return predicted, predicted

    if kind.has_long_vector:  # one pass backwards for each component, and not one forwards for each entry
        with suppress(ValueError):  # a `while_loop` cannot be reversed
            jacobian, predicted = jax.jacrev(twice, has_aux=True)(unknowns)
            return predicted, jacobian
    if kind.has_manifold and type(kind) is ObservationType:  # a subclass may predict more than `value_of` gives
        return _by_argument(kind, unknowns, constants)
    jacobian, predicted = jax.jacfwd(twice, has_aux=True)(unknowns)
    return predicted, jacobian


def _by_argument(
    kind: ObservationType, unknowns: jax.Array, constants: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """One pass for the points and one for each parameter, so that a rotation's matrix has three derivatives only."""
    first, arguments = len(unknowns) - len(kind.parameters), kind.arguments_of(unknowns, constants)

    def with_points(coordinates: jax.Array) -> jax.Array:
        moved = kind.arguments_of(jnp.concatenate([coordinates, unknowns[first:]]), constants)
        return kind.value_of(arguments | {own.name: moved[own.name] for own in kind.point_arguments}, unknowns.dtype)

    def with_parameter(entries: jax.Array, own: ParameterArgument) -> jax.Array:
        return kind.value_of(arguments | {own.name: own.shape.received(entries)}, unknowns.dtype)

    blocks = [jax.jacfwd(with_points)(unknowns[:first])] if first else []
    blocks += [jax.jacfwd(with_parameter)(unknowns[first:][span], own) for own, span in kind.parameter_spans]
    return kind.value_of(arguments, unknowns.dtype), jnp.concatenate(blocks, axis=1)


def _chained(kind: OnEarth, unknowns: jax.Array, constants: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The plain type's Jacobian, carried back to the grid: one pass for each component, not for each unknown."""
    count = kind.coordinate_count
    received, back = jax.vjp(lambda grid: kind.received(grid, constants), list(unknowns[:count]))
    plain = jnp.concatenate([jnp.stack(received), unknowns[count:]])
    predicted, jacobian = linearise_one(kind.flat, plain, *kind.passed(constants))
    by_grid = jax.vmap(lambda row: jnp.stack(back(list(row))[0]))(jacobian[:, : len(received)])
    return predicted, jnp.concatenate([by_grid, jacobian[:, len(received) :]], axis=1)


@functools.cache
def _kernel(kind: ObservationType) -> Kernel:
    # A condition takes Newton steps. Other types cost about as their Jacobians have entries, of which a distance has 4.
    entries = kind.width * (sum(len(point.axes) for point in kind.points) + len(kind.parameters))
    # On the Earth, optimised code takes a second more to compile and gains little, so it pays only much later.
    effort = 20 if kind.hidden else 0.1 if isinstance(kind, OnEarth) else int(np.clip(entries // 4, 1, 10))
    return Kernel(functools.partial(linearise_one, kind), effort)


def linearise(kind: ObservationType, unknowns: np.ndarray, constants: Sequence[np.ndarray]) -> list[np.ndarray]:
    """(m, c) predictions and (m, c, d) Jacobians at (m, d) unknowns, on the host."""
    if not len(unknowns):
        return [np.zeros((0, kind.width)), np.zeros((0, kind.width, unknowns.shape[1]))]
    return _kernel(kind)(unknowns, *constants)


def check_functions(snapshot: Snapshot) -> None:
    """Compile each type's function, and turn a failure into a message that names it and its first observation."""
    check_process()  # first, or a function would get the blame
    for batch in snapshot.batches:
        count = len(batch.rows)
        try:
            _kernel(batch.kind).prepare(
                count, [snapshot.layout.received_by(batch.take(np.arange(1))), *batch.constants]
            )
        except (InputError, IndexError) as error:
            raise snapshot.refusal(batch.rows[0, 0], f"the function {batch.kind.name} is wrong: {error}") from None
        except Exception as error:
            first_line = (str(error).strip().splitlines() or [""])[0]
            raise snapshot.refusal(
                batch.rows[0, 0],
                f"the function {batch.kind.name} cannot be traced by JAX ({type(error).__name__}: {first_line}). "
                "Write it with jax.numpy instead of math or NumPy, and with jnp.where instead of if",
            ) from error


def wrapped(difference: Any, period: float | None) -> Any:
    """A difference brought into ± half a period. It takes NumPy and JAX arrays alike."""
    return difference if period is None else difference - period * (difference / period).round()
