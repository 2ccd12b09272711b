"""What the kernel asks of a procedure, and the steps that the procedures share. All of it is for one trial."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from geojax.simulation.model import Array, Model

_DEEPEST = 1024  # suspects of one trial; one that has more counts as not converged
_SINGLE_ROUNDING = 5e-7  # of the terms of a short sum in float32
_UNROLLED = 8  # terms of a sum; more are a product of matrices
_INDEX_BITS = 13  # at least; values that differ only in these last bits count as equal


class Samples(NamedTuple):
    """A block of noise, which all cells share."""

    noise: jax.Array  # (samples, n) in sigmas; a window has none
    view: jax.Array  # (samples, k): the noise times `response`
    squares: jax.Array  # (samples,) vᵀPv, if the view is w
    loudest: jax.Array | None = None  # (samples,) the row of the largest |w|, if the view is w
    single: tuple[jax.Array, jax.Array] | None = None  # the w and their correlations in float32, if the view is w
    elsewhere: jax.Array | None = None  # (samples,) the network's largest |w|, if it is beyond the window; else 0
    prepared: Any = None  # what `Judge.prepared` gives, stacked


def samples_of(noise: jax.Array, w: jax.Array, squares: jax.Array, model: Model) -> Samples:
    """Those whose view is w."""
    single = once((w.astype(jnp.float32), jnp.asarray(model.correlation, jnp.float32)))
    return Samples(noise, w, squares, jax.vmap(largest)(jnp.abs(w)), single)


class Trial(NamedTuple):
    """One sample of noise and its gross errors, kept apart, so that their sum need not be written to memory."""

    samples: Samples
    sample: jax.Array
    rows: jax.Array  # (errors,)
    sizes: jax.Array  # (errors,) in sigmas
    response: Array  # (n, k)

    @property
    def noise(self) -> jax.Array:
        """(n,) in sigmas."""
        return picked(self.samples.noise, self.sample)

    def view(self, *at: jax.Array) -> jax.Array:
        """What the procedure sees, whole or at one position: the w, unless its `response` is another."""
        if len(self.rows) > _UNROLLED:
            gross = jnp.tensordot(self.sizes, picked(self.response, self.rows, *at), 1)
            return picked(self.samples.view, self.sample, *at) + gross
        parts = (size * picked(self.response, row, *at) for row, size in zip(self.rows, self.sizes, strict=True))
        return sum(parts, picked(self.samples.view, self.sample, *at))

    def squares(self, model: Model) -> jax.Array:
        """vᵀPv, if the view is w."""
        squares = picked(self.samples.squares, self.sample)
        if len(self.rows) > _UNROLLED:
            both = picked(self.samples.view, self.sample, self.rows) + picked(self.view(), self.rows)
            return squares - (self.sizes * picked(model.w_per_sigma, self.rows) * both).sum()
        for row, size in zip(self.rows, self.sizes, strict=True):
            squares -= (
                size * picked(model.w_per_sigma, row) * (picked(self.samples.view, self.sample, row) + self.view(row))
            )
        return squares


class Verdict(NamedTuple):
    """It counts only if the trial `is_settled`."""

    suspects: jax.Array  # (n,) mask, or (k,) rows that are filled up with -1
    is_settled: jax.Array
    taken: jax.Array | None = None  # in the shape of `suspects`: the part of each error that is taken out, in sigmas
    moved: jax.Array | None = None  # (axes, points) in metres, from an engine that adjusts the coordinates itself
    is_elsewhere: jax.Array | None = None  # the one suspect is beyond the window, from a judge that is not local
    errors: jax.Array | None = None  # (unknowns,) the estimates less the truth, from an engine that gives `moved`


class Stage(NamedTuple):
    """One attempt at a trial. Most trials end in the first, which is cheap; the rest start anew in the next."""

    depth: int  # how many suspects there is room for
    entries: int  # the numbers that one trial holds, which sets the size of a batch
    is_quick: bool = False
    guesses: bool = False  # a quick stage that tries only the likeliest rows, and then checks its choice
    is_last: bool = False
    is_rare: bool = False  # compiled only once a trial needs it
    sweeps: int | None = None  # of a quick stage that relaxes towards a robust fit
    is_unrolled: bool = False  # such a stage, with the readmission of a few rows written out
    cpu_batch: int = 1024  # the most trials that a CPU takes at once; each waits for the slowest


class Judge(eqx.Module):
    """A procedure as traceable code. Its arrays of shape (n,) are by row, and a window takes its part of them."""

    needs_whole: ClassVar[bool] = False  # its model is the network itself: no window, and not filled up
    is_local: ClassVar[bool] = True  # what it suspects far from an error, it would suspect without the error

    @abc.abstractmethod
    def stages(self, model: Model) -> tuple[Stage, ...]:
        """From the cheapest to the most thorough. This runs on the host."""

    @abc.abstractmethod
    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        """The verdict on one trial."""

    def from_w(self, model: Model, w: Array, depth: int, steps: "Steps") -> Verdict:
        """The verdicts on (n, trials) w in NumPy. Only the judges of a procedure with a `lines.rule_of` give them."""
        raise NotImplementedError

    @property
    def effort(self) -> int:
        """About how often a trial goes through the entries of its first stage."""
        return 1

    @property
    def differentiates(self) -> bool:
        """As a `Job` has it."""
        return False

    @property
    def prepared_entries(self) -> int:
        """The numbers that `prepared` gives."""
        return 0

    def prepared(self, model: Model, w: jax.Array) -> Any:
        """Work on the (n,) w of one sample of noise, which all its trials share. Never in a window."""
        raise NotImplementedError

    def lost_squares(self, outline: Model, w: jax.Array, squares: jax.Array) -> jax.Array | None:
        """What each row beyond a window takes from vᵀPv before the window is judged, if that matters.

        It has the shape of the network's (n, samples) w. `squares` is their (samples,) vᵀPv.
        """
        return None

    def response(self, model: Model) -> Array:
        """(n, k): the trial's `view` of an error of one sigma in each row. Residuals are adjusted less observed."""
        return -model.w_per_sigma[:, None] * model.correlation


def deepening(model: Model, expected: float, most: int, quick: bool) -> tuple[Stage, ...]:
    """Stages with room for ever more suspects, up to the `most` that there can be.

    Args:
        expected: the suspects that noise alone gives.
        quick: whether the procedure has quick stages.
    """
    # The depths are coarse, so that like networks share their code.
    count = len(model.w_per_sigma)
    deepest = min(count + 1, _DEEPEST)
    usual = int(np.ceil(min(5 + expected + 5 * np.sqrt(expected), max(most + 1, 8)) / 4)) * 4
    # Each quick stage is the first to settle a fair share of the trials.
    stages = [Stage(1, count, is_quick=True, guesses=True)] if quick and expected < 0.8 else []
    stages += [Stage(2, count, is_quick=True, guesses=True)] if quick and expected < 0.8 else []
    stages += [Stage(3, count, is_quick=True)] if quick and expected < 3 else []
    stages += [Stage(usual, usual * (count + usual))] if usual < deepest else []
    return (*stages, Stage(deepest, deepest * (count + deepest), is_last=True, is_rare=usual < deepest))


def combined(matrix: Array, rows: jax.Array, factors: jax.Array) -> jax.Array:
    """The sum of some rows of a matrix, each times its factor."""
    if len(rows) > _UNROLLED:
        return jnp.tensordot(factors, picked(matrix, rows), 1)
    return sum(factor * picked(matrix, row) for row, factor in zip(rows, factors, strict=True))  # type: ignore[return-value]


def picked(values: Array, *index: jax.Array) -> jax.Array:
    """`values[index]`, without the handling of negative and stray indices, which would hinder fusion."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def once(values: Any) -> Any:
    """Keeps XLA from computing them anew, one at a time, inside each loop that reads them."""
    return jax.lax.optimization_barrier(values)


def largest(values: jax.Array) -> jax.Array:
    """The position of the largest of (n,) values, none of them negative."""

    def by_bits(values: jax.Array) -> jax.Array:
        bits = jax.lax.bitcast_convert_type(values.astype(jnp.float64), jnp.int64)
        return largest_by_bits(bits, jnp.arange(len(values)))

    return jax.lax.platform_dependent(values, cpu=by_bits, default=lambda values: jax.lax.argmax(values, 0, jnp.int32))


def largest_by_bits(bits: Any, positions: Any) -> Any:
    """`largest` along the first axis, from the bits of doubles. A CPU vectorises a maximum of integers, not argmax."""
    mask = (1 << max(_INDEX_BITS, len(bits).bit_length())) - 1  # the position rides in these
    return (((bits & ~mask) | positions).max(axis=0) & mask).astype(np.int32)


def with_inseparable(model: Model, suspects: jax.Array) -> jax.Array:
    """The (n,) mask, and the rows that cannot be told from those in it."""
    first = jnp.asarray(model.representative)
    return jax.lax.cond(
        (first == jnp.arange(len(first))).all(),
        lambda: suspects,
        lambda: picked(jnp.zeros_like(suspects).at[first].max(suspects), first),
    )


def in_sigmas(model: Model, shifts: jax.Array, xp: Any = jnp) -> jax.Array:
    """(n,) shifts of the residuals, from units of w to sigmas."""
    return shifts / xp.where(model.w_per_sigma > 0, model.w_per_sigma, 1)


def by_precision(like: Any, double: float, single: float) -> float:
    """A tolerance for the precision of an array."""
    return double if like.dtype == jnp.float64 else single


class Steps:
    """What a search needs besides arithmetic, here for one traced trial.

    `host.ManyTrials` does the same in NumPy for arrays that have the trials as a further, last axis. So a search that
    is written with these, and names the axis of each sum, serves both.
    """

    xp: Any = jnp
    positions: Callable[..., Any] = staticmethod(jnp.arange)
    picked: Callable[..., Any] = staticmethod(picked)  # from a matrix that all trials share
    entry: Callable[..., Any] = picked  # from a trial's own vector
    largest: Callable[..., Any] = staticmethod(largest)
    combined: Callable[..., Any] = staticmethod(combined)
    with_inseparable: Callable[..., Any] = staticmethod(with_inseparable)
    while_loop: Callable[..., Any] = staticmethod(jax.lax.while_loop)

    def scattered(self, values: Any, rows: Any, count: int) -> Any:
        """(count,) zeros, with the values added at their rows."""
        return jnp.zeros(count, values.dtype).at[rows].add(values)


TRACED = Steps()


# The first few rank-one updates of a trial, unrolled, for the quick stages.
#
# Only the factors of the updates are kept. The w are formed anew from rows of the correlation matrix wherever they are
# needed, so that XLA fuses each search into one loop that writes nothing.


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

    def slack(self, limit: Array, margin: jax.Array) -> jax.Array:
        """(n,) limit · (variance − margin) − w², with the fewest operations for each row."""
        w, root = self.w(), jnp.sqrt(limit)
        scaled = limit * (1 - margin), jax.tree.map(lambda factor: root * factor, self.columns)
        slack, columns = once(jax.tree.map(lambda part: part.astype(w.dtype), scaled))
        for column in columns:
            slack -= self._mixed(column) ** 2
        return slack - w**2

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
        sample, faulty, rows = once((self.trial.sample, self.trial.rows, self.rows))
        return self._replace(trial=self.trial._replace(sample=sample, rows=faulty), rows=rows)

    def roughly(self) -> tuple["Elimination", jax.Array]:
        """The same `afresh` in float32, whose passes take half the time; and a bound of its rounding errors."""
        fresh = self.afresh()
        trial, samples = fresh.trial, fresh.trial.samples
        assert samples.single is not None and samples.loudest is not None
        w, correlation = samples.single
        gross = -trial.sizes * picked(self.model.w_per_sigma, trial.rows)
        terms = (picked(samples.view, trial.sample, picked(samples.loudest, trial.sample)), *gross, *self.shifts)
        terms += sum(self.columns, ())  # for the variances
        gross, shifts, columns = once(
            jax.tree.map(lambda part: part.astype(w.dtype), (gross, self.shifts, self.columns))
        )
        trial = trial._replace(samples=samples._replace(view=w), sizes=gross, response=correlation)
        model = self.model._replace(correlation=correlation)
        rough = fresh._replace(model=model, trial=trial, shifts=shifts, columns=columns)
        return rough, _SINGLE_ROUNDING * jnp.abs(jnp.stack(terms)).sum()

    def verdict(self, is_settled: jax.Array) -> Verdict:
        """The shifted rows are the suspects."""
        rows, is_real = jnp.stack(self.rows), jnp.stack(self.is_real)
        taken = jnp.where(is_real, -jnp.stack(self.shifts) / picked(self.model.w_per_sigma, rows), 0)
        return Verdict(once(jnp.where(is_real, rows, -1)), is_settled, taken)

    def _mixed(self, factors: tuple[jax.Array, ...], *at: jax.Array) -> Any:
        pairs = zip(self.rows, factors, strict=False)
        return sum(factor * picked(self.model.correlation, row, *at) for row, factor in pairs)
