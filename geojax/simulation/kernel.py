"""From a range of trial numbers to counts of verdicts, as one traceable function with no host callback.

A block of noise samples is drawn once and shared by all cells. Its trials pass through the judge's stages in small
batches, and what a stage leaves unsettled is queued for the next, so a rare hard trial holds up no easy one.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from geojax.simulation.judging import Judge, Samples, Stage, Trial, Verdict, combined, largest, picked
from geojax.simulation.model import Array, Model
from geojax.simulation.running import Job, fitting

Sampler = Callable[[jax.Array, tuple[int, ...]], jax.Array]


class Noise(eqx.Module):
    """n errors in sigmas for each trial number, whichever device or chunk asks for them."""

    key: jax.Array
    colour: Array | None
    count: int = eqx.field(static=True)
    unseen_dof: int = eqx.field(static=True)
    sampler: Sampler | None = eqx.field(static=True)

    def keys(self, numbers: jax.Array, purpose: int) -> jax.Array:
        """One key per trial number."""
        key = jax.random.fold_in(self.key, purpose)
        high, low = (numbers >> 32).astype(jnp.uint32), numbers.astype(jnp.uint32)
        return jax.vmap(lambda high, low: jax.random.fold_in(jax.random.fold_in(key, high), low))(high, low)

    def __call__(self, numbers: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The (trials, n) errors, and the (trials,) part of vᵀPv that lies outside the watched rows."""
        sampler: Any = self.sampler or jax.random.normal
        errors = jax.vmap(lambda key: jnp.asarray(sampler(key, (self.count,)), float))(self.keys(numbers, 0))
        unseen = jnp.zeros(len(numbers))
        if self.unseen_dof:
            unseen = jax.vmap(lambda key: jax.random.chisquare(key, self.unseen_dof))(self.keys(numbers, 1))
        return errors if self.colour is None else errors @ self.colour.T, unseen


CORRECT, MISSED, WRONG, SEVERAL, FOUND_AMONG_SEVERAL, UNCONVERGED = OUTCOMES = range(6)


_LARGEST_BATCH = 1 << 16  # it fills any GPU
_BOOKKEEPING = 30  # a trial's counting and queuing take as long as this many entries


class Experiment(Job):
    """Everything that the kernel needs. A cell is one choice of faulty rows with one size of error."""

    judge: Judge
    model: Model
    response: Array
    noise: Noise
    rows: Array  # (cells, named errors)
    sizes: Array  # (cells,) in sigmas
    senses: Array | None  # (n,) -1 where the file counts a value the other way; None if nowhere
    point_shifts: Array | None  # (n, axes, points), if the damage is wanted
    exact: Array  # the rows that are constraints, and get no error
    random_errors: int = eqx.field(static=True)
    stages: tuple[Stage, ...] = eqx.field(static=True)
    counts_blame: bool = eqx.field(static=True)
    is_on_cpu: bool = eqx.field(static=True)
    with_rare_stage: bool = eqx.field(static=True, default=False)

    @property
    def work(self) -> int:
        return len(self.sizes) * (self.stages[0].entries + _BOOKKEEPING) * self.judge.effort

    @property
    def differentiates(self) -> bool:
        return self.judge.differentiates

    def __call__(self, start: jax.Array, stop: jax.Array) -> "Tally":
        return _run(self, start, stop)

    def briefer(self) -> "Experiment":
        stages = tuple(stage for stage in self.stages if stage.guesses or not stage.is_quick)
        return dataclasses.replace(self, stages=stages)

    def widened(self, sums: "Tally") -> "Experiment | None":
        if self.with_rare_stage or not self.stages[-1].is_rare or not sums.outcomes[:, UNCONVERGED].any():
            return None
        return dataclasses.replace(self, with_rare_stage=True)


class Tally(NamedTuple):
    """Sums over trials."""

    outcomes: Any  # (cells, outcomes)
    blamed: Any  # (cells, n), or (cells, 0): how often each row was a suspect
    damage: Any  # (cells, 2): the largest shift of a point in metres, and its square


class _Block(NamedTuple):
    samples: Samples
    candidates: jax.Array  # (samples, errors) distinct rows, for the random errors
    signs: jax.Array  # (samples, random errors)
    is_finite: jax.Array | None  # (samples,) if a user's sampler drew them


def _run(experiment: Experiment, start: jax.Array, stop: jax.Array) -> Tally:
    """Take the noise samples with these numbers through every cell."""
    cells, count = len(experiment.sizes), experiment.noise.count
    samples = fitting(max(cells, 2 * count), experiment.is_on_cpu)
    stages = [stage for stage in experiment.stages if experiment.with_rare_stage or not stage.is_rare]

    def with_block(number: jax.Array, tally: Tally) -> Tally:
        first = start + number * samples
        block = _drawn(experiment, first + jnp.arange(samples))
        queue, length = None, (jnp.minimum(stop - first, samples) * cells).astype(jnp.int32)
        for stage in stages:
            batch = fitting(stage.entries, experiment.is_on_cpu)
            batch = min(batch, stage.cpu_batch if experiment.is_on_cpu else _LARGEST_BATCH)
            tally, queue, length = _through(experiment, stage, block, batch, tally, queue, length, stage == stages[-1])
        return tally

    empty = Tally(
        jnp.zeros((cells, len(OUTCOMES)), jnp.int32),
        jnp.zeros((cells, count * experiment.counts_blame), jnp.int32),
        jnp.zeros((cells, 2)),
    )
    with jax.default_matmul_precision("highest"):
        return jax.lax.fori_loop(0, (stop - start + samples - 1) // samples, with_block, empty)


def _drawn(experiment: Experiment, numbers: jax.Array) -> _Block:
    noise, dtype = experiment.noise, experiment.response.dtype
    errors, squares = (part.astype(dtype) for part in noise(numbers))
    is_finite = None
    if noise.sampler is not None:
        is_finite = jnp.isfinite(errors).all(axis=1)
        errors = jnp.where(is_finite[:, None], errors, 0)
    candidates = signs = jnp.zeros((len(numbers), 0), jnp.int32)
    if extra := experiment.random_errors:
        wanted = experiment.rows.shape[1] + extra
        lots = jax.vmap(lambda key: jax.random.uniform(key, (noise.count,)))(noise.keys(numbers, 2))
        candidates = jax.lax.top_k(lots.at[:, experiment.exact].set(-1.0), wanted)[1]
        signs = jax.vmap(lambda key: jax.random.rademacher(key, (extra,), dtype))(noise.keys(numbers, 3))
    view = errors @ experiment.response
    if view.shape != errors.shape:
        return _Block(Samples(errors, view, squares), candidates, signs, is_finite)
    squares -= (errors * experiment.model.w_per_sigma * view).sum(axis=1)
    return _Block(Samples(errors, view, squares, jax.vmap(largest)(jnp.abs(view))), candidates, signs, is_finite)


def _through(
    experiment: Experiment,
    stage: Stage,
    block: _Block,
    batch: int,
    tally: Tally,
    queue: jax.Array | None,
    length: jax.Array,
    is_last: bool,
) -> tuple[Tally, jax.Array, jax.Array]:
    """Judge the queued trials, or with no queue all, and queue those that stay unsettled."""
    cells = len(experiment.sizes)
    room = 0 if is_last else len(block.signs) * cells

    def with_batch(number: jax.Array, carry: tuple[Tally, jax.Array, jax.Array]) -> tuple[Tally, jax.Array, jax.Array]:
        tally, later, waiting = carry
        places = number * batch + jnp.arange(batch, dtype=jnp.int32)
        is_real, places = places < length, jnp.minimum(places, length - 1)
        trials = places if queue is None else picked(queue, places)
        sample, cell = jax.lax.div(trials, jnp.int32(cells)), jax.lax.rem(trials, jnp.int32(cells))
        outcome, suspects, damage = jax.vmap(lambda *at: _judged(experiment, stage, block, *at))(sample, cell)
        is_settled = is_real & (outcome != UNCONVERGED)
        outcomes = tally.outcomes.at[cell, outcome].add((is_real if is_last else is_settled).astype(jnp.int32))
        blamed = _with_blame(tally.blamed, cell, suspects, is_settled)
        sums = tally.damage
        if damage is not None:
            sums = sums.at[cell].add(jnp.where(is_settled[:, None], jnp.stack([damage, damage**2], axis=1), 0))
        if not is_last:
            is_left = is_real & ~is_settled
            ends = waiting + jnp.cumsum(is_left, dtype=jnp.int32)
            later, waiting = later.at[jnp.where(is_left, ends - 1, room)].set(trials, mode="drop"), ends[-1]
        return Tally(outcomes, blamed, sums), later, waiting

    start = (tally, jnp.zeros(room, jnp.int32), jnp.int32(0))
    return jax.lax.fori_loop(jnp.int32(0), (length + batch - 1) // batch, with_batch, start)


def _judged(
    experiment: Experiment, stage: Stage, block: _Block, sample: jax.Array, cell: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array | None]:
    """One trial's outcome, suspects and damage."""
    candidates, signs = block.candidates[sample], block.signs[sample]
    rows, size = picked(experiment.rows, cell), picked(experiment.sizes, cell)
    named = jnp.full(len(rows), size) if experiment.senses is None else size * picked(experiment.senses, rows)
    sizes = jnp.concatenate([named, size * signs])
    if experiment.random_errors:
        free_first = jnp.argsort((candidates[:, None] == rows).any(axis=1), stable=True)
        rows = jnp.concatenate([rows, candidates[free_first[: experiment.random_errors]]])
    trial = Trial(block.samples, sample, rows, sizes, experiment.response)
    verdict = experiment.judge(experiment.model, trial, stage)
    suspects = verdict.suspects
    if suspects.dtype == bool:
        count, has_all = suspects.sum(dtype=jnp.int32), picked(suspects, rows).all()
    else:
        count, has_all = (suspects >= 0).sum(), (suspects[:, None] == rows).any(axis=0).all()
    outcome = jnp.where(count == 1, WRONG, jnp.where(has_all, FOUND_AMONG_SEVERAL, SEVERAL))
    outcome = jnp.where(count == 0, MISSED, jnp.where(has_all & (count == len(rows)), CORRECT, outcome))
    is_settled = verdict.is_settled if block.is_finite is None else verdict.is_settled & block.is_finite[sample]
    outcome = jnp.where(is_settled, outcome, UNCONVERGED)
    return outcome.astype(jnp.int32), suspects, _damage(experiment.point_shifts, trial, verdict)


def _damage(point_shifts: Array | None, trial: Trial, verdict: Verdict) -> jax.Array | None:
    """The furthest that a point lies from where least squares would have put it with no gross error."""
    if point_shifts is None:
        return None
    moved = verdict.moved
    if moved is None:
        moved = combined(point_shifts, trial.rows, trial.sizes)
        if verdict.taken is not None and verdict.suspects.dtype == bool:
            moved -= jnp.tensordot(verdict.taken, point_shifts, 1)
        elif verdict.taken is not None:
            moved -= combined(point_shifts, jnp.maximum(verdict.suspects, 0), verdict.taken)
    return jnp.sqrt((moved**2).sum(axis=0).max(initial=0)).astype(float)


def _with_blame(blamed: jax.Array, cell: jax.Array, suspects: jax.Array, counts: jax.Array) -> jax.Array:
    if not blamed.size:
        return blamed
    if suspects.dtype == bool:
        return blamed.at[cell].add((suspects & counts[:, None]).astype(jnp.int32))
    return blamed.at[cell[:, None], jnp.maximum(suspects, 0)].add(((suspects >= 0) & counts[:, None]).astype(jnp.int32))
