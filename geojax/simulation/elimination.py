"""The first few rank-one updates of a trial, unrolled, for the quick stages.

Only the factors of the updates are kept. The w are formed anew from rows of the correlation matrix wherever they are
needed, so that XLA fuses each search into one loop that writes nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from geojax.simulation.judging import Trial, Verdict, largest, picked
from geojax.simulation.model import Model


class Elimination(NamedTuple):
    """A trial with some rows shifted. Each tuple has one scalar for each of those rows."""

    model: Model
    trial: Trial
    rows: tuple[jax.Array, ...] = ()
    shifts: tuple[jax.Array, ...] = ()  # in units of w
    is_real: tuple[jax.Array, ...] = ()  # False for the steps after the end
    columns: tuple[tuple[jax.Array, ...], ...] = ()  # the Cholesky factor's, as multiples of the rows' correlations

    def w(self, *at: jax.Array) -> jax.Array:
        """All (n,) w, or that of one row; not yet divided by the root of their `variance`."""
        return self.trial.view(*at) - self._mixed(self.shifts, *at)

    def variance(self, *at: jax.Array) -> Any:
        """What would be left of the variance of `w` if the shifted rows were removed."""
        return 1 - sum(self._mixed(column, *at) ** 2 for column in self.columns)

    def shifted(self, row: jax.Array, change: jax.Array, is_real: jax.Array) -> "Elimination":
        """Lower one more row's w by `change`, and hold the w of those that were shifted before."""
        entries = [self._mixed(column, row) for column in self.columns]
        factors = [
            -sum(entry * column[slot] for entry, column in zip(entries[slot:], self.columns[slot:], strict=True))
            for slot in range(len(self.rows))
        ]
        per_root = jnp.where(is_real, jax.lax.rsqrt(jnp.asarray(self.variance(row), change.dtype)), 0)
        column = tuple(factor * per_root for factor in (*factors, 1))
        before = (*self.shifts, jnp.zeros_like(change))
        shifts = tuple(shift + change * per_root * part for shift, part in zip(before, column, strict=True))
        return self._replace(
            rows=(*self.rows, row), shifts=shifts, is_real=(*self.is_real, is_real), columns=(*self.columns, column)
        )

    def worst(self, size_of: Callable[..., jax.Array], guess: bool) -> jax.Array:
        """The row with the largest `size_of(elimination, *at)`; to `guess`, among the faulty rows and the loudest."""
        if not guess:
            return largest(size_of(self.afresh()))
        assert self.trial.samples.loudest is not None
        worst = picked(self.trial.samples.loudest, self.trial.sample)
        for row in self.trial.rows:
            worst = jnp.where(size_of(self, row) >= size_of(self, worst), row, worst)
        return worst

    def afresh(self) -> "Elimination":
        """The same, but XLA does not know it, and so reads the rows again instead of keeping a copy for each trial."""
        sample, faulty, rows = jax.lax.optimization_barrier((self.trial.sample, self.trial.rows, self.rows))
        return self._replace(trial=self.trial._replace(sample=sample, rows=faulty), rows=rows)

    def verdict(self, is_settled: jax.Array) -> Verdict:
        """The shifted rows are the suspects."""
        rows, is_real = jnp.stack(self.rows), jnp.stack(self.is_real)
        taken = jnp.where(is_real, -jnp.stack(self.shifts) / picked(self.model.w_per_sigma, rows), 0)
        return Verdict(jnp.where(is_real, rows, -1), is_settled, taken)

    def _mixed(self, factors: tuple[jax.Array, ...], *at: jax.Array) -> Any:
        pairs = zip(self.rows, factors, strict=False)
        return sum(factor * picked(self.model.correlation, row, *at) for row, factor in pairs)
