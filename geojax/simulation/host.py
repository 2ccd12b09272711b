"""A small study in NumPy, which is finished before XLA would have compiled it. Its counts are those of the kernel.

In most trials nothing is suspected, or the faulty row alone, and `lines` tells which in closed form. The rest go
through the judge's own search, many at a time.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from scipy.special import ndtr

from geojax.simulation import kernel
from geojax.simulation.correlations import NEIGHBOUR
from geojax.simulation.judging import Steps, largest_by_bits
from geojax.simulation.kernel import Experiment, Staged, Tally
from geojax.simulation.lines import interval_ends, rule_of
from geojax.simulation.model import Model, filled_up
from geojax.simulation.procedures import AnyProcedure
from geojax.simulation.running import level_of
from geojax.simulation.setting import Setting

MOST_WORK = 300_000_000  # takes as long as tracing and compiling the kernel
_PATIENCE = 4  # so many times that, before a loop of studies is compiled
_SEARCHED, _RIVAL = 0.05, 0.9  # the usual share of trials that a line leaves open; the |r| at which it leaves most
_SEARCH_WORK = 8  # of a search, over that of a line
_ENTRIES = 1 << 17  # of an array; with fewer, the time goes to Python, and with more, to memory
_FIRST_DEPTH = 3
# A line settles a trial only if its row's |r| with any other is below this, and t is this share inside its interval.
# Then |t| exceeds the other |w| by a millionth, which is more than any search gives away to break a tie.
_PLAIN_CORRELATION, _MARGIN = 0.999, 1e-3
_CODES = np.arange(2 * kernel.NEAR)

_work_done: Counter[tuple] = Counter()  # by the shape that the kernel would be compiled for


class ManyTrials(Steps):
    """The steps of a search in NumPy. The trials run along the last axis, where a model's vectors have length 1."""

    xp = np

    def positions(self, count: int) -> np.ndarray:
        return np.arange(count)[:, None]

    def picked(self, values: np.ndarray, *index: np.ndarray) -> np.ndarray:
        return values[index]

    def entry(self, values: np.ndarray, at: np.ndarray) -> np.ndarray:
        return values[at, np.arange(values.shape[1])]

    def largest(self, values: np.ndarray) -> np.ndarray:
        return largest_by_bits(values.view(np.int64), self.positions(len(values)))

    def combined(self, matrix: np.ndarray, rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return matrix.T @ self.scattered(factors, rows, len(matrix))

    def scattered(self, values: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
        trials = rows.shape[1]
        places = rows * trials + np.arange(trials)
        return np.bincount(places.ravel(), values.ravel(), count * trials).reshape(count, trials)

    def with_inseparable(self, model: Model, suspects: np.ndarray) -> np.ndarray:
        first, groups = np.ravel(model.representative), np.zeros_like(suspects)
        rows, trials = suspects.nonzero()
        groups[first[rows], trials] = True
        return groups[first]

    def while_loop(self, goes_on: Callable, stepped: Callable, state: Any) -> Any:
        """Each step takes only the trials that go on."""

        def of(trials: np.ndarray, state: Any) -> Any:
            return jax.tree.map(lambda part: part.take(trials, axis=-1), state)

        trials, ended = np.arange(len(going := goes_on(state))), []
        while going.any():
            if not going.all():
                ended.append((trials[~going], of(np.flatnonzero(~going), state)))
                trials, state = trials[going], of(np.flatnonzero(going), state)
            going = goes_on(state := stepped(state))
        trials, state = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *ended, (trials, state))
        return of(np.argsort(trials), state)


class _Trials:
    """The cells of an experiment without what fills them up, and their counts so far."""

    def __init__(self, experiment: Experiment) -> None:
        bench, count, cells = experiment.bench, int(experiment.row_count), int(experiment.bench.cells)

        def cut(leaf: Any) -> Any:
            return leaf[:count, None] if np.ndim(leaf) == 1 else leaf[:count, :count] if np.ndim(leaf) else leaf

        judge, self.model, self.response = jax.tree.map(cut, (bench.judge, bench.model, bench.response))
        self.verdicts, self.rows = judge.from_w, np.asarray(bench.rows[:cells, 0])
        self.sizes = np.asarray(bench.sizes[:cells] * bench.senses[self.rows])
        self.codes, self.blamed = np.zeros((cells, len(_CODES)), int), np.zeros((cells, count), int)

    def along_lines(self, w: np.ndarray, rule: Callable, critical: np.ndarray) -> tuple[np.ndarray, ...]:
        """Count what the lines through (n, samples) w of noise settle. Returns the cells and samples of the rest."""
        (faulty, line), parts = np.unique(self.rows, return_inverse=True), []
        correlation = self.model.correlation[faulty]
        for some in _slices(len(faulty), w.size):
            r, rows = correlation[some, None], faulty[some]
            q = (w - r.mT * w[rows, None]).mT  # the samples stay adjacent in memory
            parts.append(interval_ends(np, rule, q, r, rows[:, None, None], critical))
        ends = np.hstack(parts)
        lowest, highest = ends[::2] + _MARGIN * abs(ends[::2]), ends[1::2] - _MARGIN * abs(ends[1::2])
        t = w[self.rows] + (self.sizes * self.response[self.rows, self.rows])[:, None]
        missed, below, above = ((low[line] < t) & (t < high[line]) for low, high in zip(lowest, highest, strict=True))
        correct = (below | above) & ((abs(correlation) > _PLAIN_CORRELATION).sum(axis=1) == 1)[line, None]
        self.codes[:, kernel.MISSED] += missed.sum(axis=1)
        self.codes[:, kernel.CORRECT] += (found := correct.sum(axis=1))
        self.blamed[np.arange(len(found)), self.rows] += found
        return (~(missed | correct)).nonzero()

    def searched(self, w: np.ndarray, cells: np.ndarray, depth: int) -> np.ndarray:
        """Count what a search settles for (n, trials) w of noise and their cells. Returns the mask of the rest."""
        rows = self.rows[cells]
        verdict = self.verdicts(self.model, w + self.sizes[cells] * self.response.T.take(rows, 1), depth, ManyTrials())
        suspects, trials = np.nonzero(verdict.suspects & verdict.is_settled)
        is_faulty = suspects == rows[trials]
        is_near = ~is_faulty & (abs(self.model.correlation[rows[trials], suspects]) >= NEIGHBOUR)
        count, found, near = (np.bincount(trials, each, len(rows)) for each in (None, is_faulty, is_near))
        codes = kernel.code_of(np, count, found > 0, found == count, near > 0)
        np.add.at(self.codes, (cells[verdict.is_settled], codes[verdict.is_settled]), 1)
        np.add.at(self.blamed, (cells[trials], suspects), 1)
        return ~np.asarray(verdict.is_settled)


class OnHost(Staged):
    """An experiment with one error in each trial, in normal noise. The kernel takes over if it leaves one open."""

    experiment: Experiment
    rule: Callable = eqx.field(static=True)
    critical: np.ndarray

    is_traced: ClassVar[bool] = False

    @property
    def work(self) -> int:
        return self.experiment.work

    @property
    def least_chunk(self) -> int:
        return max(1, MOST_WORK // 10 // _work_of(self.experiment, float(self.critical)))

    def tally(self, sums: Tally) -> Tally:
        return self.experiment.tally(sums)

    def widened(self, sums: Tally) -> Staged | None:
        return self.experiment if self.is_unsettled(sums) else None

    def __call__(self, start: Any, stop: Any) -> Tally:
        trials = _Trials(self.experiment)
        count, depths = len(trials.response), [stage.depth for stage in self.stages[0] if not stage.is_quick]
        for block in _slices(stop - start, max(count, len(trials.rows) // 4)):
            errors = self.experiment.noise.normal_on_host(start + np.r_[block])
            w = trials.response.T @ errors[:, :count].T
            cells, samples = trials.along_lines(w, self.rule, self.critical)
            for depth in (_FIRST_DEPTH, *depths):
                is_left = np.ones(len(cells), bool)
                for some in _slices(len(cells), max(count, depth**2)):
                    with np.errstate(all="ignore"):  # the searches compute both sides of each choice
                        is_left[some] = trials.searched(w.take(samples[some], axis=1), cells[some], depth)
                cells, samples = cells[is_left], samples[is_left]
            np.add.at(trials.codes[:, kernel.UNCONVERGED], cells, 1)
        outcomes = trials.codes @ np.transpose(kernel.outcomes_of(_CODES, _CODES))
        room, width = len(self.experiment.bench.sizes), len(self.experiment.can_err) * self.counts_blame
        return Tally(filled_up(outcomes, room), filled_up(trials.blamed[:, :width], room, width), np.zeros((room, 2)))


def _slices(count: int, entries: int) -> list[slice]:
    """Of so many things, each of which takes so many entries of an array."""
    step = max(1, _ENTRIES // entries)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def quickest(setting: Setting, procedure: AnyProcedure, job: Staged, trials: int) -> Staged:
    """The job on the host, if that can do it and is done sooner; else the job as it is."""
    rule = rule_of(procedure, setting.levels.critical)
    if rule is None or not isinstance(job, Experiment) or not _is_plain(job):
        return job
    work, shape = trials * _work_of(job, rule[1]), (rule[0], len(job.can_err), len(job.bench.sizes))
    # Optimised code is several times as fast as NumPy, so a loop of like studies is worth its compiling in the end.
    is_repeated = _work_done[shape] > _PATIENCE * MOST_WORK and level_of(trials * job.work) > 0
    if work > MOST_WORK or is_repeated:
        return job
    _work_done[shape] += work
    return OnHost(job.stages, job.counts_blame, job.is_on_cpu, True, job, rule[0], np.array(rule[1]))


def _is_plain(job: Experiment) -> bool:
    """Whether it counts the verdicts on one error of a given size, in JAX's usual normal noise, on a CPU in float64."""
    bench = job.bench
    extras = job.noise.sampler, bench.point_shifts, bench.patterns, bench.statistic
    is_single = bench.rows.shape[1] + job.random_errors == 1 and bench.sizes.ndim == 1
    is_usual = job.is_on_cpu and bench.response.dtype == np.float64 and jax.config.values["jax_threefry_partitionable"]
    is_linear = not bench.judge.needs_whole  # of these procedures' judges, only the nonlinear one does
    return is_single and is_usual and is_linear and all(extra is None for extra in extras)


def _work_of(job: Experiment, critical: float) -> int:
    """For one sample, in entries of a line. A false alarm leaves a trial to the search, and so does a close rival."""
    count, rows = int(job.row_count), job.bench.rows[: int(job.bench.cells), 0]
    false_suspects = 2 * count * ndtr(-critical)
    has_rival = (np.abs(job.bench.model.correlation) > _RIVAL).sum(axis=1) > 1
    searched = np.minimum(_SEARCHED + false_suspects + has_rival[rows], 1).sum()
    return int(count * (len(np.unique(rows)) + _SEARCH_WORK * (1 + false_suspects / 2) * searched))
