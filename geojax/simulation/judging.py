"""What the kernel asks of a procedure, and the steps that the procedures share. All of it is for one trial."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from geojax.simulation.model import Array, Model

_DEEPEST = 1024  # suspects of one trial; one that has more counts as not converged
_INDEX_BITS = 13  # hold any row of the largest model


class Trial(NamedTuple):
    """Noise and gross errors, kept apart, so that their sum need not be written to memory."""

    noise: jax.Array  # (n,) in sigmas
    noise_view: jax.Array  # the noise times `response`
    unseen_squares: jax.Array
    rows: jax.Array  # (errors,)
    sizes: jax.Array  # (errors,) in sigmas
    response: jax.Array  # (n, k)

    @property
    def errors(self) -> jax.Array:
        """(n,) noise and gross errors."""
        return self.noise + self.gross_errors

    @property
    def gross_errors(self) -> jax.Array:
        positions = jnp.arange(len(self.noise))
        return sum(jnp.where(positions == row, size, 0) for row, size in zip(self.rows, self.sizes, strict=True))  # type: ignore[return-value]

    @property
    def view(self) -> jax.Array:
        """What the procedure sees of the errors: their w, unless it has asked for something else."""
        return self.noise_view + combined(self.response, self.rows, self.sizes)

    def squares(self, model: Model) -> jax.Array:
        """vᵀPv, if the view is w."""
        return self.unseen_squares - (self.errors * model.spread * self.view).sum()


class Verdict(NamedTuple):
    """It counts only if the trial `is_settled`."""

    suspects: jax.Array  # (n,) mask, or (k,) rows that are filled up with -1
    is_settled: jax.Array
    taken: jax.Array | None = None  # in the shape of `suspects`: the part of each error that is taken out, in sigmas
    moved: jax.Array | None = None  # (axes, points) in metres, from an engine that adjusts the coordinates itself


class Stage(NamedTuple):
    """One attempt at a trial. Most trials end in the first, which is cheap; the rest start anew in the next."""

    depth: int  # how many suspects there is room for
    entries: int  # the numbers that one trial holds, which sets the size of a batch
    is_quick: bool = False
    is_last: bool = False


class Judge(eqx.Module):
    """A procedure as traceable code."""

    @abc.abstractmethod
    def stages(self, model: Model) -> tuple[Stage, ...]:
        """From the cheapest to the most thorough. This runs on the host."""

    @abc.abstractmethod
    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        """The verdict on one trial."""

    def response(self, model: Model) -> Array:
        """(n, k): the trial's `view` of an error of one sigma in each row. Residuals are adjusted less observed."""
        return -model.spread[:, None] * model.correlation


def deepening(model: Model, expected: float) -> tuple[Stage, ...]:
    """Stages with room for ever more suspects, if noise alone gives `expected` ones."""
    count = len(model.spread)
    deepest = min(int(model.dof) + 1, count + 1, _DEEPEST)
    first = int(3 + expected + 2 * np.sqrt(expected))
    depths = [depth for depth in (first, 4 * first) if 2 * depth <= deepest] + [deepest]
    return tuple(Stage(depth, depth * (count + depth), is_last=depth == deepest) for depth in depths)


def combined(matrix: Array, rows: jax.Array, factors: jax.Array) -> jax.Array:
    """The sum of some rows of a matrix, each times its factor."""
    if len(rows) > 8:
        return jnp.tensordot(factors, picked(matrix, rows), 1)
    return sum(factor * picked(matrix, row) for row, factor in zip(rows, factors, strict=True))  # type: ignore[return-value]


def picked(values: Array, *index: jax.Array) -> jax.Array:
    """`values[index]`, without the handling of negative and stray indices, which would hinder fusion."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def largest(values: jax.Array) -> jax.Array:
    """The position of the largest of (n,) values, none of them negative."""

    def by_bits(values: jax.Array) -> jax.Array:
        # XLA vectorises the maximum of integers on a CPU, but not argmax. The position rides in the last bits.
        mask = (1 << _INDEX_BITS) - 1
        bits = jax.lax.bitcast_convert_type(values.astype(jnp.float64), jnp.int64)
        return (((bits & ~mask) | jnp.arange(len(values))).max() & mask).astype(jnp.int32)

    return jax.lax.platform_dependent(values, cpu=by_bits, default=lambda values: jax.lax.argmax(values, 0, jnp.int32))


def with_twins(model: Model, suspects: jax.Array) -> jax.Array:
    """The (n,) mask, and the rows that cannot be told from those in it."""
    if model.eldest is None:
        return suspects
    return picked(jnp.zeros_like(suspects).at[model.eldest].max(suspects), jnp.asarray(model.eldest))


def in_sigmas(model: Model, shifts: jax.Array) -> jax.Array:
    """(n,) shifts of the residuals, from units of w to sigmas."""
    return shifts / jnp.where(model.spread > 0, model.spread, 1)


def by_precision(like: Any, double: float, single: float) -> float:
    """A tolerance for the precision of an array."""
    return double if like.dtype == jnp.float64 else single
