"""Prepares a network and a procedure for the kernel."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
from scipy.special import chdtri

from geojax.adjustment.fitting import MAX_ITERATIONS, Fit, fit_network
from geojax.adjustment.removal import start_of_snooping
from geojax.errors import GeojaxError, InputError, NoSolutionError
from geojax.estimators.base import Estimator
from geojax.estimators.snooping import DataSnooping
from geojax.linalg.threads import one_thread
from geojax.network.conditions import refuse_conditions
from geojax.network.network import Network
from geojax.network.snapshot import Snapshot, snapshot_of
from geojax.progress import announce, showing_progress
from geojax.quality.components import principal_components
from geojax.quality.levels import Levels, chosen_levels
from geojax.quality.order_statistics import Nmax
from geojax.results.remarks import datum_remarks, undetermined_remarks
from geojax.simulation import arguments, model, windows
from geojax.simulation.correlations import Correlations
from geojax.simulation.far_rows import FarRows, single_test
from geojax.simulation.judging import Judge, Stage
from geojax.simulation.kernel import Bench, Experiment, Patterns, Staged, brief
from geojax.simulation.model import (
    Model,
    Watched,
    filled_up,
    noise_correlation,
    outline_of,
    padded_size,
    point_columns,
    point_shifts,
    watch,
)
from geojax.simulation.noise import Draws, Noise, Sampler, colour_of, key_of
from geojax.simulation.nonlinear import nonlinear_judge
from geojax.simulation.own_procedure import OwnTest, Procedure, whole_test
from geojax.simulation.procedures import AnyProcedure, EveryW, GlobalTest, LargestComponent, NmaxTest, SumOfSquares
from geojax.simulation.robust import robust_judge
from geojax.simulation.running import is_on_cpu, summed
from geojax.simulation.snooping import Snooping
from geojax.simulation.statistic import Statistic
from geojax.simulation.windowed import Part, WindowedExperiment, cells_by_stack, in_window
from geojax.simulation.windows import Windows, noise_correlations, shifts_of_own_points, windows_of
from geojax.solver.dense.loss import dense_loss

_PLAUSIBLE_RESIDUAL = 30.0  # the median, in sigmas
_EQUAL_COEFFICIENTS = 1e-3
_FEW = 0.02  # of all windows
_MOST_BLAME_COUNTS = 80_000_000


@dataclass(frozen=True)
class Setting:
    """A network that stands for the truth, and the cases in it: each is the rows that get a gross error together.

    Its models are made when they are first needed. Their rows are the problem's.
    """

    fit: Fit
    cases: np.ndarray  # (cases, errors of each) rows in input order
    independent: Noise  # before it gets the observations' correlations
    levels: Levels
    warnings: list[str]

    @property
    def input_rows(self) -> np.ndarray:
        """(n,) where the model's rows stand in the input."""
        return self.fit.solution.problem.rows

    @property
    def model_rows(self) -> np.ndarray:
        """`cases` by the model's rows, with -1 for an unused one."""
        return self.fit.solution.problem.position[self.cases]

    @property
    def is_small(self) -> bool:
        """Whether the dense model is the quicker way."""
        return len(self.input_rows) <= windows.WHOLE_SIZE

    @cached_property
    def correlations(self) -> Correlations:
        return Correlations(self.fit.solution.cofactors)

    @cached_property
    def outline(self) -> Model:
        return outline_of(self.fit.solution)

    @cached_property
    def watched(self) -> Watched:
        """The dense model of the whole network."""
        need_whole(self, "this study")
        with showing_progress(), one_thread():
            announce("finding the correlations of the residuals")
            return watch(self.fit.solution, self.correlations, self.outline)

    @cached_property
    def windows(self) -> Windows:
        """What there is to say of them is added to the `warnings`."""
        blocks = None if self.outline.noise_correlation is None else noise_correlation(self.fit.solution)
        with showing_progress(), one_thread():
            announce("finding the correlations of the residuals")
            found = windows_of(self.correlations, self.outline, blocks, self.model_rows[self.model_rows[:, 0] >= 0])
        self.warnings.extend(found.warnings)
        return found

    @cached_property
    def noise(self) -> Noise:
        """The errors of all rows, for traced code."""
        if (colour := colour_of(self.fit.solution.cofactors.normal.weighting)) is None:
            return self.independent
        need_whole(self, "this study of correlated observations")
        return dataclasses.replace(self.independent, colour=colour.toarray())

    @cached_property
    def draws(self) -> Draws:
        """The w of those errors, on the host and for a network of any size."""
        return Draws(self.correlations, self.independent, colour_of(self.fit.solution.cofactors.normal.weighting))


def setting_of(network: Network, observations: Any, seed: int, sampler: Sampler | None) -> Setting:
    """Linearise the network once."""
    given, seed = snapshot_of(network), arguments.whole_number("seed", seed, 0)
    with showing_progress(), one_thread():
        fit, warnings = _truth(given)
    if fit.solution.dof < 1:
        raise NoSolutionError(
            "no observation is checked by another, so no gross error can be found: add redundant observations"
        )
    cases, rows = arguments.faulty_rows(observations, fit.snapshot), fit.solution.problem.rows
    warnings += [*undetermined_remarks(fit, given), *fit.snapshot.warnings, *datum_remarks(fit, given)]
    if sampler is not None:
        arguments.check_sampler(sampler, len(rows))
    senses = fit.snapshot.rows.sign[rows].astype(float)  # errors count like the file's values
    noise = Noise(key_of(seed), None, senses, len(rows), sampler)
    return Setting(fit, cases, noise, chosen_levels(given.conventions, None, None, None, None), warnings)


def need_whole(setting: Setting, wish: str) -> None:
    """Refuse what cannot be done in windows, if the network is too large for anything else."""
    if (count := len(setting.input_rows)) > model.LARGEST_SIZE:
        raise InputError(
            f"{wish} needs the whole network as a dense matrix, which is limited to {model.LARGEST_SIZE:,} "
            f"observations; this one has {count:,}: study a part on its own"
        )


def experiment_of(
    setting: Setting,
    procedure: AnyProcedure,
    rows: np.ndarray,
    sizes: np.ndarray,
    *,
    dtype: str,
    nonlinear: bool = False,
    random_errors: int = 0,
    damage: bool = False,
    blame: bool = False,
    patterns: Patterns | None = None,
    statistic: Statistic | None = None,
) -> Staged:
    """The job for cells with these (cells, errors) rows of the model and sizes or ranges. The last has no error."""
    count = len(setting.input_rows)
    loss = dense_loss(procedure) if isinstance(procedure, Estimator) else None
    if loss:
        cause = "a robust loss limits its rows as one, but the simulation shifts single rows: simulate DataSnooping()"
        refuse_conditions(setting.fit.snapshot, cause)
    if random_errors:
        need_whole(setting, "a further error in a random observation")
    # Such a fit differs from least squares everywhere, not just around a gross error.
    if has_kink := bool(loss and not (loss.is_smooth or loss.has_limit)):
        need_whole(setting, "a loss with a kink at zero")
    plain = None if loss else _plain_judge(setting, procedure)
    if nonlinear:
        need_whole(setting, "the nonlinear engine")
        plain = nonlinear_judge(setting.watched, loss, plain)

    def judge_of(model: Model) -> Judge:
        return robust_judge(loss, model, damage or bool(statistic)) if plain is None and loss else cast(Judge, plain)

    needs_whole = plain is not None and plain.needs_whole
    # Windows are a little off where a verdict hangs on the variance or the weights of far rows, and their damage is
    # that of their own points only. So these use the whole network as long as it fits.
    is_rough = damage or (isinstance(procedure, DataSnooping) and procedure.estimated_variance)
    is_rough |= bool(loss and not (loss.has_limit and loss.names_suspects))
    prefers_whole = setting.is_small or random_errors or has_kink or (is_rough and count <= model.LARGEST_SIZE)
    if not (needs_whole or prefers_whole or patterns or statistic) and setting.windows.stacks:
        outline = setting.outline.padded(setting.draws.height)
        outline = outline if loss else outline._replace(noise_correlation=None)  # only a loss needs it
        return _in_windows(setting, judge_of(outline), outline, rows[:-1], sizes[:-1], dtype, damage, blame)
    if blame and len(sizes) * count > _MOST_BLAME_COUNTS:
        raise InputError(
            f"with {count:,} observations, this study is limited to {_MOST_BLAME_COUNTS // count:,} pairs of an "
            f"observation and a size, not {len(sizes) - 1:,}: choose fewer of either"
        )
    size, room, solution = count if needs_whole else padded_size(count), padded_size(len(sizes)), setting.fit.solution
    whole = setting.watched.model.padded(size)
    judge, noise = judge_of(whole), setting.noise.padded(size)
    shifts = point_shifts(solution, np.arange(count), point_columns(solution)) if damage else None
    if shifts is not None and not needs_whole:
        shifts = filled_up(shifts, size, shifts.shape[1], padded_size(shifts.shape[2]))
    cells = np.array(len(sizes), np.int32), filled_up(rows.astype(np.int32), room), filled_up(sizes, room)
    own = jax.tree.map(lambda part: filled_up(part, room), patterns), statistic and statistic.padded(size)
    bench = _in_precision(Bench(judge, whole, judge.response(whole), *cells, noise.senses, shifts, *own), dtype)
    can_err = filled_up(~setting.fit.snapshot.rows.exact[setting.input_rows], size)
    stages = (judge.stages(whole) if patterns is None else _for_patterns(judge.stages(whole), rows.shape[1] * size),)
    return Experiment(stages, blame, is_on_cpu(), False, bench, noise, np.array(count), can_err, random_errors)


def _for_patterns(stages: tuple[Stage, ...], entries: int) -> tuple[Stage, ...]:
    """A pattern puts its errors into many rows, so nothing is gained by a guess at a few."""
    return tuple(stage._replace(entries=stage.entries + entries) for stage in stages if not stage.guesses)


def _in_windows(
    setting: Setting,
    judge: Judge,
    outline: Model,
    rows: np.ndarray,
    sizes: np.ndarray,
    dtype: str,
    damage: bool,
    blame: bool,
) -> WindowedExperiment:
    solution, count, parts = setting.fit.solution, len(setting.input_rows), []
    for stack, (cells, room) in zip(
        setting.windows.stacks, cells_by_stack(setting.windows, rows, sizes, blame), strict=True
    ):
        noise = None if outline.noise_correlation is None else noise_correlations(solution, stack)
        shifts = shifts_of_own_points(solution, stack.rows[np.diff(cells.starts) > 0]) if damage else None
        parts.append(Part(stack, cells, noise, shifts, room))
    samples = (in_window(judge, outline, part, 0) for part in parts)
    every = [own.stages(jax.tree.map(np.asarray, window)) for own, window in samples]
    filled = np.array([part.stack.filled for part in parts])
    stages = tuple(brief(own) if few else own for own, few in zip(every, filled < _FEW * filled.sum(), strict=True))
    arrays = (judge, outline, filled_up(setting.independent.senses, len(outline.w_per_sigma)), parts, np.array(count))
    drawing = Noise(setting.independent.key, None, np.zeros(0), 0, None) if sizes.ndim > 1 else None
    far_rows, height = None, len(outline.w_per_sigma)
    if count <= model.LARGEST_SIZE and (test := single_test(judge, height)):
        far_rows = FarRows(filled_up(setting.watched.model.correlation, height, height), *test)
    return WindowedExperiment(stages, blame, is_on_cpu(), False, *_in_precision((*arrays, drawing, far_rows), dtype))


def _in_precision(arrays: Any, dtype: str) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(dtype, copy=False) if eqx.is_inexact_array(leaf) else leaf, arrays)


def tallies_of(setting: Setting, jobs: list[Staged], trials: int, chunk: int | None, cells: int) -> tuple[list, int]:
    """Each job's tally, and the number of trials in it for each cell, which is lower after Ctrl-C."""
    feed = None
    if any(isinstance(job, WindowedExperiment) for job in jobs):
        feed, chunk = setting.draws.blocks, chunk or setting.draws.samples
    sums, done = summed(jobs, trials, chunk, cells * len(jobs), feed)
    return [job.tally(own) for job, own in zip(jobs, sums, strict=True)], done


def _plain_judge(setting: Setting, procedure: AnyProcedure) -> Judge:
    """That of a procedure which rests on least squares."""
    solution = setting.fit.solution
    if isinstance(procedure, DataSnooping):
        return Snooping(np.array(procedure.critical, float), procedure.estimated_variance)
    if isinstance(procedure, Procedure):
        return own_judge(setting, procedure)
    if isinstance(procedure, GlobalTest):
        return SumOfSquares(np.array(chdtri(solution.dof, 1 - procedure.confidence)))
    if isinstance(procedure, NmaxTest):
        need_whole(setting, "NMAX")
        coefficients = principal_components(solution.cofactors).coefficients
        weights = np.abs(coefficients.T)
        pointed_to = weights >= (1 - _EQUAL_COEFFICIENTS) * weights.max(axis=1, keepdims=True)
        return LargestComponent(np.array(Nmax(solution.dof).quantile(procedure.confidence)), coefficients, pointed_to)
    return EveryW(np.array(setting.levels.critical))


def own_judge(setting: Setting, procedure: Procedure) -> OwnTest:
    """That of a user's procedure. It gets windows only where nothing else is possible."""
    senses, count = setting.independent.senses, len(setting.input_rows)
    if count <= model.LARGEST_SIZE:
        return whole_test(procedure, setting.fit.solution.problem, setting.watched.model)
    if not procedure.is_local:
        raise InputError(
            f"{type(procedure).__name__} sees the correlations of all w, which limits it to {model.LARGEST_SIZE:,} "
            f"observations; this network has {count:,}. If an error changes its verdict only nearby, give the class "
            "is_local = True, and it will see one window at a time; else study a part of the network"
        )
    return OwnTest(procedure, filled_up(senses, setting.draws.height))


def _truth(given: Snapshot) -> tuple[Fit, list[str]]:
    """The adjusted network if it was measured, and else the planned one."""
    if not given.row_count or np.isnan(given.rows.value[given.rows.use]).any():
        return fit_network(given, planned=True), []
    try:
        fit = start_of_snooping(given, MAX_ITERATIONS)
        if np.median(np.abs(fit.solution.at.residual)) < _PLAUSIBLE_RESIDUAL or (fit.loss is None and not fit.left_out):
            return fit, []
    except GeojaxError:
        pass
    remark = "The values cannot be adjusted, so the given coordinates stand for the truth, as in a planned network."
    return fit_network(given, planned=True), [remark]
