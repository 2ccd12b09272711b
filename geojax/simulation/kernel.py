"""From a range of trial numbers to counts of verdicts, as one traceable function with no host callback.

A block of noise samples is drawn once and shared by all cells. Its trials pass through the judge's stages in small
batches, and what a stage leaves unsettled is queued for the next, so a rare hard trial holds up no easy one.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from geojax.simulation.correlations import NEIGHBOUR
from geojax.simulation.judging import Judge, Samples, Stage, Trial, Verdict, combined, once, picked, samples_of
from geojax.simulation.model import Array, Model
from geojax.simulation.noise import Noise
from geojax.simulation.running import Job, fitting
from geojax.simulation.statistic import Statistic

# A trial has one of the first six outcomes, and may be isolated or confused besides. It is apart if only a false alarm
# beyond its window keeps it from being correct.
CORRECT, MISSED, WRONG, SEVERAL, FOUND_AMONG_SEVERAL, UNCONVERGED, ISOLATED, CONFUSED, APART = OUTCOMES = range(9)
NO_TRIAL = 7  # the code of an empty place
NEAR = 8  # is added to the outcome in a trial's code if an innocent neighbour of a faulty row is suspected

_LARGEST_BATCH = 1 << 16  # it fills any GPU
_TILE = 1200  # trials
_BOOKKEEPING = 30  # a trial's counting and queuing take as long as this many entries


class Tally(NamedTuple):
    """Sums over trials."""

    outcomes: Any  # (cells, outcomes)
    blamed: Any  # (cells, k), or (cells, 0): how often each of the model's rows, or of `blamed_rows`, was a suspect
    damage: Any  # (cells, 2 k): the largest shift of a point in metres and any statistic; then centred squares
    blamed_rows: Any = None  # (cells, k) of the problem, filled up with -1, if the network is studied in windows
    falsely_blamed: Any = None  # (n,) then: how often each row was a suspect with no error


class Block(NamedTuple):
    """Samples of noise, of which those from `start` to `stop` are wanted."""

    samples: Samples
    start: jax.Array
    stop: jax.Array
    is_finite: jax.Array | None = None  # (samples,) if that is in doubt
    candidates: jax.Array | None = None  # (samples, errors) distinct rows, for the random errors
    signs: jax.Array | None = None  # (samples, random errors)
    fractions: jax.Array | None = None  # (samples,) if the sizes are ranges
    directions: jax.Array | None = None  # (samples, q) normal values, if the errors have patterns


class Patterns(NamedTuple):
    """For each cell, the errors of its rows under a fault ∇ of unit length."""

    errors: Array  # (cells, rows, q) in sigmas
    dimensions: Array  # (cells,) of ∇; the further columns are padding

    def along(self, cell: jax.Array, normal: jax.Array) -> jax.Array:
        """(rows,) for the direction of (q,) normal values. One dimension has only the positive one."""
        dimension = picked(self.dimensions, cell)
        normal = jnp.where(jnp.arange(len(normal)) < dimension, jnp.where(dimension > 1, normal, 1), 0)
        return picked(self.errors, cell) @ (normal / jnp.linalg.norm(normal))


class Batch(NamedTuple):
    """How the trials pass through a stage."""

    stage: Stage
    trials: int  # at once
    is_tiled: bool


class Bench(eqx.Module):
    """A judge, a model and the cells to try on it. A cell is one choice of faulty rows with one size of error."""

    judge: Judge
    model: Model
    response: Array
    cells: Array  # how many there are; the arrays have room for more
    rows: Array  # (room, named errors)
    sizes: Array  # (room,) in sigmas, or (room, 2) ranges
    senses: Array  # (n,) -1 where the file counts a value the other way
    point_shifts: Array | None  # (n, axes, points), if the damage is wanted
    patterns: Patterns | None = None
    statistic: Statistic | None = None


class Staged(Job):
    """A job whose trials pass through stages. Its last cell has no error."""

    stages: tuple[tuple[Stage, ...], ...] = eqx.field(static=True)  # for each size of model
    counts_blame: bool = eqx.field(static=True)
    is_on_cpu: bool = eqx.field(static=True)
    with_rare_stage: bool = eqx.field(static=True)

    def briefer(self) -> "Staged":
        return dataclasses.replace(self, stages=tuple(map(brief, self.stages)))

    def widened(self, sums: Any) -> "Staged | None":
        has_more = not self.with_rare_stage and any(own[-1].is_rare for own in self.stages)
        return dataclasses.replace(self, with_rare_stage=True) if has_more and self.is_unsettled(sums) else None

    def is_unsettled(self, sums: Any) -> bool:
        """Whether any trial of these sums has no verdict."""
        return bool(sums.outcomes[:, UNCONVERGED].any())

    def tally(self, sums: Any) -> Tally:
        """Its sums for the cells that it was given, and the rows that the network has. This runs on the host."""
        raise NotImplementedError

    def batches(self, stages: tuple[Stage, ...]) -> list[Batch]:
        """The stages to go through."""
        batches: list[Batch] = []
        for stage in (stage for stage in stages if self.with_rare_stage or not stage.is_rare):
            trials = min(fitting(stage.entries, self.is_on_cpu), stage.cpu_batch if self.is_on_cpu else _LARGEST_BATCH)
            # A guess holds nothing but scalars, and is so cheap that a block which is not full costs little.
            is_tiled = self.is_on_cpu and stage.guesses and not batches
            batches.append(Batch(stage, _TILE if is_tiled else trials, is_tiled))
        return batches


def brief(stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
    """Those that are worth compiling for few trials."""
    return tuple(stage for stage in stages if not stage.is_quick or (stage.guesses and stage == stages[0]))


def work_of(judge: Judge, stages: tuple[Stage, ...], cells: int) -> int:
    """As a `Job` has it."""
    return cells * (stages[0].entries + _BOOKKEEPING) * judge.effort


class Experiment(Staged):
    """The trials of a network that is studied whole."""

    bench: Bench
    noise: Noise
    row_count: Array  # without those that fill the model up
    can_err: Array  # (n,) false for those, and for constraints
    random_errors: int = eqx.field(static=True)

    @property
    def work(self) -> int:
        return work_of(self.bench.judge, self.stages[0], len(self.bench.sizes))

    @property
    def differentiates(self) -> bool:
        return self.bench.judge.differentiates

    @property
    def block_samples(self) -> int:
        entries = max(len(self.bench.sizes), 2 * len(self.can_err), self.bench.judge.prepared_entries)
        return fitting(entries, self.is_on_cpu)

    @property
    def least_chunk(self) -> int:
        return self.block_samples if self.batches(self.stages[0])[0].is_tiled else 1  # a tile takes the whole block

    def __call__(self, start: jax.Array, stop: jax.Array) -> Tally:
        room, count, samples = len(self.bench.sizes), len(self.can_err), self.block_samples

        def with_block(number: jax.Array, tally: Tally) -> Tally:
            first = start + number * samples
            block = self._drawn(first + jnp.arange(samples), jnp.minimum(stop - first, samples).astype(jnp.int32))
            codes, blamed, damage = judged(self.bench, block, self.batches(self.stages[0]), tally.blamed, tally.damage)
            return Tally(tally.outcomes + outcome_counts(codes), blamed, damage)

        empty = Tally(
            jnp.zeros((room, len(OUTCOMES)), jnp.int32),
            jnp.zeros((room, count * self.counts_blame), jnp.int32),
            jnp.zeros((room, 2 + 2 * (self.bench.statistic.size if self.bench.statistic else 0))),
        )
        with jax.default_matmul_precision("highest"):
            return jax.lax.fori_loop(0, (stop - start + samples - 1) // samples, with_block, empty)

    def tally(self, sums: Tally) -> Tally:
        cells = int(self.bench.cells)
        return Tally(sums.outcomes[:cells], sums.blamed[:cells, : int(self.row_count)], sums.damage[:cells])

    def _drawn(self, numbers: jax.Array, wanted: jax.Array) -> Block:
        noise, bench = self.noise, self.bench
        errors = noise.errors(numbers).astype(bench.response.dtype)
        is_finite = candidates = signs = None
        if noise.sampler is not None:
            is_finite = jnp.isfinite(errors).all(axis=1)
            errors = jnp.where(is_finite[:, None], errors, 0)
        if extra := self.random_errors:
            lots = jax.vmap(lambda key: jax.random.uniform(key, self.can_err.shape))(noise.keys(numbers, 2))
            candidates = jax.lax.top_k(jnp.where(self.can_err, lots, -1.0), bench.rows.shape[1] + extra)[1]
            signs = jax.vmap(lambda key: jax.random.rademacher(key, (extra,), errors.dtype))(noise.keys(numbers, 3))
        samples = Samples(errors, view := errors @ bench.response, jnp.zeros(len(numbers), errors.dtype))
        if view.shape == errors.shape:
            squares = -(errors * bench.model.w_per_sigma * view).sum(axis=1)
            samples = samples_of(errors, view, squares, bench.model)
        if bench.judge.prepared_entries:
            prepare = functools.partial(bench.judge.prepared, bench.model)
            samples = samples._replace(
                prepared=jax.lax.map(prepare, view) if self.is_on_cpu else jax.vmap(prepare)(view)
            )
        fractions, directions = noise.fractions(numbers) if bench.sizes.ndim > 1 else None, None
        if bench.patterns is not None:
            normal = functools.partial(jax.random.normal, shape=bench.patterns.errors.shape[2:])
            directions = jax.vmap(normal)(noise.keys(numbers, 5)).astype(errors.dtype)
        return Block(samples, jnp.int32(0), wanted, is_finite, candidates, signs, fractions, directions)


def code_of(xp: Any, count: Any, has_all: Any, is_correct: Any, is_near: Any, is_elsewhere: Any = None) -> Any:
    """That of a trial with `count` suspects. It `has_all` faulty rows among them, and `is_near` a neighbour."""
    outcome = xp.where(count == 1, WRONG, xp.where(has_all, FOUND_AMONG_SEVERAL, SEVERAL))
    outcome = xp.where(count == 0, MISSED, xp.where(is_correct, CORRECT, outcome))
    return (outcome if is_elsewhere is None else xp.where(is_elsewhere, WRONG, outcome)) + NEAR * is_near


def outcomes_of(codes: Any, in_window: Any) -> list[Any]:
    """For each outcome, the mask of the codes that count for it."""
    outcome, is_near = codes & (NEAR - 1), codes >= NEAR
    is_found = (outcome == CORRECT) | (outcome == FOUND_AMONG_SEVERAL)
    counted = [*(outcome == each for each in range(ISOLATED)), is_found & ~is_near, is_near & ~is_found]
    return [*counted, (in_window == CORRECT) & (codes != CORRECT)]


def outcome_counts(codes: jax.Array, in_window: jax.Array | None = None) -> jax.Array:
    """(cells, outcomes) from (cells, samples) codes, and those that their window alone gave."""
    counted = outcomes_of(codes, codes if in_window is None else in_window)
    return jnp.stack(once([each.sum(axis=1, dtype=jnp.int32) for each in counted]), axis=1)


class _Progress(NamedTuple):
    codes: jax.Array  # by trial: all samples of the first cell, then those of the next
    blamed: jax.Array
    damage: jax.Array
    queue: jax.Array  # the trials that are unsettled
    length: jax.Array


def judged(
    bench: Bench, block: Block, batches: list[Batch], blamed: jax.Array, damage: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The (room, samples) codes of a block's trials, and the sums of a tally with them added.

    If `blamed` has a further line for each sample, the suspects of the first cell go there.
    """
    room, samples = len(bench.sizes), len(block.samples.squares)
    codes = jnp.full(room * samples + batches[0].trials, NO_TRIAL, jnp.int8)
    progress = _Progress(codes, blamed, damage, jnp.zeros(0, jnp.int32), (block.stop - block.start) * bench.cells)
    for number, batch in enumerate(batches):
        progress = _through(bench, block, batch, progress, number == len(batches) - 1)
    return progress.codes[: room * samples].reshape(room, samples), progress.blamed, progress.damage


def _through(bench: Bench, block: Block, batch: Batch, before: _Progress, is_last: bool) -> _Progress:
    """Judge the queued trials, or with no queue all, and queue those that stay unsettled."""
    room, samples, length = len(bench.sizes), len(block.samples.squares), before.length
    judge = functools.partial(_judged, bench, batch.stage, block)
    tile = max(1, batch.trials // samples)  # in cells

    def of_a_tile(number: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
        """All samples of a few cells, so that what depends on only one of the two is looked up once."""
        cell, sample = number * tile + jnp.arange(tile, dtype=jnp.int32), jnp.arange(samples, dtype=jnp.int32)
        is_real = (cell < bench.cells)[:, None] & (sample >= block.start) & (sample < block.stop)
        verdicts = jax.vmap(jax.vmap(judge, (0, None)), (None, 0))(sample, jnp.minimum(cell, room - 1))
        trials = jnp.minimum(cell, room - 1)[:, None] * samples + sample
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), (trials, is_real, verdicts))

    def of_a_list(number: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
        places = number * batch.trials + jnp.arange(batch.trials, dtype=jnp.int32)
        is_real, places = places < length, jnp.minimum(places, length - 1)
        if before.queue.size:
            trials = picked(before.queue, places)
        else:
            trials = jax.lax.rem(places, bench.cells) * samples + block.start + jax.lax.div(places, bench.cells)
        return trials, is_real, jax.vmap(judge)(*sample_and_cell(trials))

    def sample_and_cell(trials: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.lax.rem(trials, jnp.int32(samples)), jax.lax.div(trials, jnp.int32(samples))

    def with_batch(number: jax.Array, progress: _Progress) -> _Progress:
        codes, blamed, sums, later, waiting = progress
        trials, is_real, (code, suspects, damage) = of_a_tile(number) if batch.is_tiled else of_a_list(number)
        is_settled, (sample, cell) = is_real & (code != UNCONVERGED), sample_and_cell(trials)
        if batch.is_tiled:
            codes = jax.lax.dynamic_update_slice(codes, jnp.where(is_real, code, NO_TRIAL), (number * len(code),))
        else:
            codes = codes.at[trials].set(code, mode="promise_in_bounds", wrap_negative_indices=False)
        line = cell if len(blamed) == room else jnp.where(cell == 0, room + sample, cell)
        blamed = _with_blame(blamed, line, suspects, is_settled)
        if damage is not None:
            centred = damage if bench.statistic is None else damage - jnp.append(0.0, bench.statistic.centre)
            sums = sums.at[cell].add(jnp.where(is_settled[:, None], jnp.hstack([damage, centred**2]), 0))
        if not is_last:
            is_left = is_real & ~is_settled
            ends = waiting + jnp.cumsum(is_left, dtype=jnp.int32)
            later, waiting = later.at[jnp.where(is_left, ends - 1, len(later))].set(trials, mode="drop"), ends[-1]
        return _Progress(codes, blamed, sums, later, waiting)

    start = before._replace(queue=jnp.zeros(0 if is_last else len(before.codes), jnp.int32), length=jnp.int32(0))
    count = -(-bench.cells // tile) if batch.is_tiled else -(-length // batch.trials)
    return jax.lax.fori_loop(jnp.int32(0), count, with_batch, start)


def _judged(
    bench: Bench, stage: Stage, block: Block, sample: jax.Array, cell: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array | None]:
    """One trial's code, its suspects, and its damage with any statistic."""
    rows, size = picked(bench.rows, cell), picked(bench.sizes, cell)
    if block.fractions is not None:
        size = size[0] + (size[1] - size[0]) * picked(block.fractions, sample).astype(size.dtype)
    sizes = size * picked(bench.senses, rows)
    if bench.patterns is not None and block.directions is not None:
        sizes = size * bench.patterns.along(cell, picked(block.directions, sample))
    if block.candidates is not None and block.signs is not None:
        candidates, signs = block.candidates[sample], block.signs[sample]
        free_first = jnp.argsort((candidates[:, None] == rows).any(axis=1), stable=True)
        rows = jnp.concatenate([rows, candidates[free_first[: len(signs)]]])
        sizes = jnp.concatenate([sizes, size * signs])
    trial = Trial(block.samples, sample, rows, sizes, bench.response)
    verdict = bench.judge(bench.model, trial, stage)
    suspects, correlation = verdict.suspects, bench.model.correlation
    if suspects.dtype == bool:
        count, has_all = suspects.sum(dtype=jnp.int32), picked(suspects, rows).all()
        is_innocent = suspects & (jnp.arange(len(suspects)) != rows[:, None]).all(axis=0)
        closeness = picked(correlation, rows)
    else:
        count, has_all = (suspects >= 0).sum(dtype=jnp.int32), (suspects[:, None] == rows).any(axis=0).all()
        is_innocent = (suspects >= 0) & (suspects != rows[:, None]).all(axis=0)
        closeness = picked(correlation, rows[:, None], jnp.maximum(suspects, 0))
    is_correct = has_all & (count == len(rows))
    if bench.patterns is not None:  # the suspicion of any row that a fault changes leads to it
        innocent = is_innocent.sum(dtype=jnp.int32)
        has_all, is_correct = innocent < count, innocent == 0
    is_near = (is_innocent & (jnp.abs(closeness) >= NEIGHBOUR)).any()
    code = code_of(jnp, count, has_all, is_correct, is_near, verdict.is_elsewhere)
    is_settled = verdict.is_settled if block.is_finite is None else verdict.is_settled & picked(block.is_finite, sample)
    code = jnp.where(is_settled, code, UNCONVERGED).astype(jnp.int8)
    damage = _damage(bench.point_shifts, trial, verdict)
    if bench.statistic is not None:
        return code, suspects, jnp.append(0.0 if damage is None else damage, bench.statistic(trial, verdict))
    return code, suspects, None if damage is None else damage[None]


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
