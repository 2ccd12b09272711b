"""The trials of a network that is studied in windows.

The noise is that of the whole network, and each window is a small model on which the judge runs as on any other. A
window also judges each sample with no error. Over the own rows of all windows, that gives the network's false suspects;
those beyond a window's are added to the verdicts in it. So the rates keep their meaning. Where the whole of R fits the
memory, `far_rows` adds what the window and the rest do to each other.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from geojax.simulation import kernel
from geojax.simulation.far_rows import Clean, FarRows, seen_in
from geojax.simulation.judging import Judge, Stage, picked, samples_of
from geojax.simulation.kernel import Bench, Block, Staged, Tally
from geojax.simulation.model import Array, Model, filled_up, padded_size
from geojax.simulation.noise import Drawn, Noise
from geojax.simulation.windows import Stack, Windows

_BLAMED_SHARE = 0.375  # of a window's rows, those closest to the faulty ones, whose blame is kept


class Cells(NamedTuple):
    """Those of one stack, window after window, with `room` to spare at the end."""

    starts: Array  # (windows + 1,)
    numbers: Array  # (cells,) among all; -1 for the spare ones
    rows: Array  # (cells, errors) of the window
    sizes: Array  # (cells,), or (cells, 2) ranges
    closest: Array  # (cells, k) rows of the window


class Part(eqx.Module):
    """A stack of windows with its cells."""

    stack: Stack
    cells: Cells
    noise_correlation: Array | None  # (windows, width, width), if the judge needs it
    point_shifts: Array | None  # (windows that have cells, width, axes, points)
    room: int = eqx.field(static=True)  # for the cells of one window


class _Sums(NamedTuple):
    tallies: list[Tally]  # for each part
    no_error: jax.Array  # (outcomes,)
    falsely_blamed: jax.Array  # (n,)


class _Pass(NamedTuple):
    """What the windows of a part have given so far."""

    codes: jax.Array  # (cells, samples)
    blamed: jax.Array
    damage: jax.Array
    inside: jax.Array  # (windows, samples) the suspects with no error
    total: jax.Array  # (samples,) those among the own rows of all windows
    is_unsettled: jax.Array  # (samples,) in any of them
    falsely_blamed: jax.Array


class WindowedExperiment(Staged):
    """Its `judge`, `outline` and `senses` are the whole network's, and a window takes its rows of them."""

    judge: Judge
    outline: Model
    senses: Array
    parts: list[Part]
    row_count: Array
    noise: Noise | None  # if the sizes are ranges
    far_rows: FarRows | None
    drawn: Drawn | None = None

    @property
    def work(self) -> int:
        return sum(
            kernel.work_of(self.judge, stages, len(part.cells.sizes) + len(part.stack.rows))
            for part, stages in zip(self.parts, self.stages, strict=True)
        )

    @property
    def differentiates(self) -> bool:
        return self.judge.differentiates

    def fed(self, block: Drawn) -> "WindowedExperiment":
        return dataclasses.replace(self, drawn=block)

    def is_unsettled(self, sums: _Sums) -> bool:
        return any(own[..., kernel.UNCONVERGED].any() for own in (sums.no_error, *(t.outcomes for t in sums.tallies)))

    def __call__(self, start: jax.Array, stop: jax.Array) -> _Sums:
        assert self.drawn is not None
        start, stop = ((end - self.drawn.first).astype(jnp.int32) for end in (start, stop))
        clean, w = None, jnp.asarray(self.drawn.w, self.outline.w_per_sigma.dtype)
        with jax.default_matmul_precision("highest"):
            if self.far_rows is not None:
                clean = self.far_rows.clean(self.judge, self.outline, w, self.is_on_cpu)
            passes = [self._pass(*each, clean, start, stop) for each in zip(self.parts, self.stages, strict=True)]
        total = jnp.stack([each.total for each in passes]).sum(axis=0)
        tallies = [self._tally(part, each, total, clean) for part, each in zip(self.parts, passes, strict=True)]
        code = _with_more(jnp.full(len(total), kernel.MISSED, jnp.int8), total)
        code = jnp.where(jnp.stack([each.is_unsettled for each in passes]).any(axis=0), kernel.UNCONVERGED, code)
        code = jnp.where((jnp.arange(len(code)) >= start) & (jnp.arange(len(code)) < stop), code, kernel.NO_TRIAL)
        falsely_blamed = jnp.stack([each.falsely_blamed for each in passes]).sum(axis=0, dtype=jnp.int32)
        return _Sums(tallies, kernel.outcome_counts(code[None])[0], falsely_blamed)

    @property
    def _fractions(self) -> jax.Array | None:
        """(samples,) if the sizes are ranges."""
        assert self.drawn is not None
        numbers = jnp.arange(len(self.drawn.squares)) + self.drawn.first
        return None if self.noise is None else self.noise.fractions(numbers)

    def _pass(
        self, part: Part, stages: tuple[Stage, ...], clean: Clean | None, start: jax.Array, stop: jax.Array
    ) -> _Pass:
        """Take the samples through each window. Its first cell has no error."""
        assert self.drawn is not None
        drawn, stack, cells, room = self.drawn, part.stack, part.cells, part.room
        samples, width, dtype = len(drawn.squares), stack.rows.shape[1], self.outline.w_per_sigma.dtype
        loudest_of_all = None if self.judge.is_local else jnp.abs(drawn.w).max(axis=0)
        lost = self.judge.lost_squares(self.outline, jnp.asarray(drawn.w), jnp.asarray(drawn.squares))
        left = jnp.asarray(drawn.squares) - (0 if lost is None else lost.sum(axis=0))
        fractions, shifted = self._fractions, jnp.cumsum(jnp.diff(cells.starts) > 0) - 1

        def with_window(at: jax.Array, so_far: _Pass) -> _Pass:
            rows, first = picked(stack.rows, at), picked(cells.starts, at)

            def own(values: Array) -> jax.Array:
                return jax.lax.dynamic_slice_in_dim(values, first, room)

            def after_no_error(values: Array) -> jax.Array:
                return jnp.concatenate([jnp.zeros_like(values[:1]), own(values)])

            judge, model = in_window(self.judge, self.outline, part, at)
            bench = Bench(
                judge,
                model,
                judge.response(model),
                1 + picked(cells.starts, at + 1) - first,
                after_no_error(cells.rows),
                after_no_error(cells.sizes),
                picked(self.senses, rows),
                None if part.point_shifts is None else picked(part.point_shifts, jnp.maximum(shifted[at], 0)),
            )
            w = picked(drawn.w, rows).T if clean is None else seen_in(clean, rows, model.correlation)
            elsewhere = None
            if loudest_of_all is not None:
                elsewhere = jnp.where(jnp.abs(w).max(axis=1) < loudest_of_all, loudest_of_all, 0)
            w, squares = w.astype(dtype), left + (0 if lost is None else picked(lost, rows).sum(axis=0))
            noise = samples_of(w[:, :0], w, squares.astype(dtype), model)._replace(elsewhere=elsewhere)
            empty = jnp.zeros((1 + room + samples, width), jnp.int32), jnp.zeros((1 + room, 2))
            block = Block(noise, start, stop, jnp.asarray(drawn.is_finite), fractions=fractions)
            codes, blamed, damage = kernel.judged(bench, block, self._batches(stages, samples), *empty)
            is_false = blamed[1 + room :]
            is_own_false = is_false * picked(stack.is_own, at)
            return _Pass(
                _put(so_far.codes, codes[1:], first),
                _put(so_far.blamed, jnp.take_along_axis(blamed[1 : 1 + room], own(cells.closest), axis=1), first),
                _put(so_far.damage, damage[1:], first),
                so_far.inside.at[at].set(is_false.sum(axis=1, dtype=jnp.int32)),
                so_far.total + is_own_false.sum(axis=1, dtype=jnp.int32),
                so_far.is_unsettled | (codes[0] == kernel.UNCONVERGED),
                so_far.falsely_blamed.at[rows].add(is_own_false.sum(axis=0, dtype=jnp.int32)),
            )

        empty = _Pass(
            jnp.full((len(cells.sizes), samples), kernel.NO_TRIAL, jnp.int8),
            jnp.zeros(cells.closest.shape, jnp.int32),
            jnp.zeros((len(cells.sizes), 2)),
            jnp.zeros((len(stack.rows), samples), jnp.int32),
            jnp.zeros(samples, jnp.int32),
            jnp.zeros(samples, bool),
            jnp.zeros(len(self.senses), jnp.int32),
        )
        return jax.lax.fori_loop(jnp.int32(0), jnp.where(stop > start, stack.filled, 0), with_window, empty)

    def _batches(self, stages: tuple[Stage, ...], samples: int) -> list[kernel.Batch]:
        """A window has few trials, and fewer still for the later stages. A batch costs the same when it is not full."""
        batches = self.batches(stages)
        most = [
            4 * samples,
            *(128 if batch.stage.guesses else 32 if batch.stage.is_quick else 8 for batch in batches[1:]),
        ]
        most = most if self.is_on_cpu else [64 * samples] * len(batches)
        return [batch._replace(trials=min(batch.trials, limit)) for batch, limit in zip(batches, most, strict=True)]

    def _tally(self, part: Part, found: _Pass, total: jax.Array, clean: Clean | None) -> Tally:
        """Add the false suspects beyond each window to its verdicts, and count them."""
        fractions = self._fractions

        def with_window(at: jax.Array, outcomes: jax.Array) -> jax.Array:
            first = picked(part.cells.starts, at)
            codes, places, sizes = (
                jax.lax.dynamic_slice_in_dim(each, first, part.room)
                for each in (found.codes, part.cells.rows, part.cells.sizes)
            )
            more = total - found.inside[at]
            if self.far_rows is not None and clean is not None:
                rows, sizes = picked(part.stack.rows, at), sizes.reshape(part.room, 1, -1)
                if fractions is not None:
                    sizes = sizes[..., :1] + (sizes[..., 1:] - sizes[..., :1]) * fractions
                faulty = picked(rows, places)
                per_size = -picked(self.senses, faulty) * picked(self.outline.w_per_sigma, faulty)
                more += self.far_rows.crossings(clean, rows, faulty, per_size[..., None] * sizes)
            overall = _with_more(codes, more) if self.judge.is_local else codes
            return _put(outcomes, kernel.outcome_counts(overall, codes), first)

        empty = jnp.zeros((len(found.codes), len(kernel.OUTCOMES)), jnp.int32)
        return Tally(jax.lax.fori_loop(jnp.int32(0), part.stack.filled, with_window, empty), found.blamed, found.damage)

    def tally(self, sums: _Sums) -> Tally:
        count = 1 + sum(int((part.cells.numbers >= 0).sum()) for part in self.parts)
        kept, spare = max(part.cells.closest.shape[1] for part in self.parts), int(self.row_count)
        outcomes, damage = np.zeros((count, len(kernel.OUTCOMES)), int), np.zeros((count, 2))
        blamed = np.zeros((count, kept), np.min_scalar_type(int(sums.no_error[: kernel.ISOLATED].sum())))
        blamed_rows = np.full((count, kept), -1, np.int32)
        for part, own in zip(self.parts, sums.tallies, strict=True):
            cells, real = part.cells, slice(int(part.cells.starts[-1]))
            numbers, slots = cells.numbers[real], slice(cells.closest.shape[1])
            outcomes[numbers], damage[numbers] = own.outcomes[real], own.damage[real]
            windows = np.repeat(np.arange(len(part.stack.rows)), np.diff(cells.starts))
            rows = part.stack.rows[windows[:, None], cells.closest[real]]
            blamed[numbers, slots], blamed_rows[numbers, slots] = own.blamed[real], np.where(rows < spare, rows, -1)
        outcomes[-1] = sums.no_error
        return Tally(outcomes, blamed, damage, blamed_rows, sums.falsely_blamed[:spare])


def in_window(judge: Judge, outline: Model, part: Part, at: Any) -> tuple[Judge, Model]:
    """The judge and the model of one window, from those of the network. It serves the host and traced code."""
    stack, rows = part.stack, part.stack.rows[at]
    judge = jax.tree.map(lambda leaf: leaf[rows] if np.shape(leaf) == outline.w_per_sigma.shape else leaf, judge)
    return judge, Model(
        stack.correlation[at if len(stack.correlation) > 1 else 0],
        outline.w_per_sigma[rows],
        outline.redundancy[rows],
        stack.representative[at],
        None if part.noise_correlation is None else part.noise_correlation[at],
        outline.dof,
    )


def cells_by_stack(windows: Windows, rows: np.ndarray, sizes: np.ndarray, blame: bool) -> list[tuple[Cells, int]]:
    """Deal (cells, errors) rows of the problem and their sizes out to the windows, and say what room they need."""
    homes = np.array([windows.homes[tuple(case)] for case in rows.tolist()], int).reshape(-1, 2)
    dealt = []
    for number, stack in enumerate(windows.stacks):
        numbers = np.flatnonzero(homes[:, 0] == number)
        numbers = numbers[np.argsort(homes[numbers, 1], kind="stable")]
        starts = np.searchsorted(homes[numbers, 1], np.arange(len(stack.rows) + 1)).astype(np.int32)
        room = padded_size(int(np.diff(starts).max()))
        size, width = padded_size(len(numbers) + room), stack.rows.shape[1]
        places = np.zeros((size, rows.shape[1]), np.int32)
        closest = np.zeros((size, int(_BLAMED_SHARE * width) * blame), np.int16)
        correlation = np.asarray(stack.correlation)
        for at in np.flatnonzero(np.diff(starts)):
            span = slice(starts[at], starts[at + 1])
            places[span] = np.searchsorted(stack.rows[at], rows[numbers[span]])
            if blame:
                closeness = np.abs(correlation[at][places[span]]).max(axis=1)
                np.put_along_axis(closeness, places[span], 2.0, axis=1)
                closest[span] = np.argsort(-closeness, axis=1)[:, : closest.shape[1]]
        cells = Cells(starts, filled_up(numbers, size, value=-1), places, filled_up(sizes[numbers], size), closest)
        dealt.append((cells, room))
    return dealt


def _put(values: jax.Array, part: jax.Array, first: jax.Array) -> jax.Array:
    """What a window writes beyond its own cells, the next one overwrites."""
    return jax.lax.dynamic_update_slice_in_dim(values, part, first, 0)


def _with_more(codes: jax.Array, more: jax.Array) -> jax.Array:
    """The (..., samples) codes of trials that have so many more suspects, all of them innocent and far away."""
    outcome = codes & (kernel.NEAR - 1)
    changed = jnp.where(outcome == kernel.WRONG, kernel.SEVERAL, outcome)
    changed = jnp.where(outcome == kernel.CORRECT, kernel.FOUND_AMONG_SEVERAL, changed)
    changed = jnp.where(outcome == kernel.MISSED, jnp.where(more == 1, kernel.WRONG, kernel.SEVERAL), changed)
    return jnp.where(more > 0, codes - outcome + changed, codes).astype(jnp.int8)
