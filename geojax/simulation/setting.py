"""Prepares a network and a procedure for the kernel."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy.special import chdtri

from geojax.adjustment.fitting import MAX_ITERATIONS, Fit, fit_network
from geojax.adjustment.removal import start_of_snooping
from geojax.errors import GeojaxError, InputError, NoSolutionError, counted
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
from geojax.simulation import arguments
from geojax.simulation.correlations import Correlations
from geojax.simulation.judging import Judge
from geojax.simulation.kernel import Experiment, Noise, Sampler
from geojax.simulation.model import Watched, point_shifts, watch
from geojax.simulation.nonlinear import nonlinear_judge
from geojax.simulation.procedures import EveryW, GlobalTest, LargestComponent, NmaxTest, Procedure, SumOfSquares
from geojax.simulation.robust import robust_judge
from geojax.simulation.running import is_on_cpu
from geojax.simulation.snooping import Snooping
from geojax.solver.dense.loss import dense_loss

_PLAUSIBLE_RESIDUAL = 30.0  # the median, in sigmas
_EQUAL_COEFFICIENTS = 1e-3


@dataclass(frozen=True)
class Setting:
    """A network that stands for the truth, and the cases in it: each is the rows that get a gross error together."""

    fit: Fit
    watched: Watched
    cases: np.ndarray  # (cases, errors of each) rows in input order
    noise: Noise
    levels: Levels
    warnings: list[str]

    @cached_property
    def correlations(self) -> Correlations:
        return Correlations(self.fit.solution.cofactors)

    @property
    def input_rows(self) -> np.ndarray:
        """(n,) where the model's rows stand in the input."""
        return self.fit.solution.problem.rows[self.watched.rows]

    @property
    def model_rows(self) -> np.ndarray:
        """`cases` by the model's rows, with -1 for an unused one."""
        places = np.full(self.fit.snapshot.row_count, -1)
        places[self.input_rows] = np.arange(len(self.input_rows))
        return places[self.cases]


def setting_of(network: Network, observations: Any, seed: int, sampler: Sampler | None) -> Setting:
    """Linearise the network once."""
    given, seed = snapshot_of(network), arguments.whole_number("seed", seed, 0)
    with showing_progress(), one_thread():
        fit, warnings = _truth(given)
        if fit.solution.dof < 1:
            raise NoSolutionError(
                "no observation is checked by another, so no gross error can be found: add redundant observations"
            )
        cases = arguments.faulty_rows(observations, fit.snapshot)
        chosen = np.unique(fit.solution.problem.position[cases])
        announce("finding the correlations of the residuals")
        watched = watch(fit.solution, None if observations is None or chosen.max() < 0 else chosen[chosen >= 0])
    warnings += [*undetermined_remarks(fit, given), *fit.snapshot.warnings, *datum_remarks(fit, given)]
    if not watched.is_whole:
        warnings.append(
            f"The network is too large to be tested whole, so only the {counted(len(watched.rows), 'observation')} "
            "closest to the chosen ones can be suspected. False alarms elsewhere are not counted."
        )
    if sampler is not None:
        need_whole(watched, "noise from a sampler")
        arguments.check_sampler(sampler, len(watched.rows))
    colour, senses = watched.colour, _senses(watched)
    if sampler is not None and senses is not None:
        colour = np.diag(senses) if colour is None else colour * senses
    noise = Noise(jax.random.key(seed, impl="threefry2x32"), colour, len(watched.rows), watched.unseen_dof, sampler)
    return Setting(fit, watched, cases, noise, chosen_levels(given.conventions, None, None, None, None), warnings)


def _senses(watched: Watched) -> np.ndarray | None:
    """Errors count like the file's values, whose angles may run the other way. None if all count as they do inside."""
    problem = watched.solution.problem
    senses = problem.snapshot.rows.sign[problem.rows[watched.rows]].astype(float)
    return senses if (senses < 0).any() else None


def need_whole(watched: Watched, wish: str) -> None:
    """Refuse what cannot be done on a part of a large network."""
    if not watched.is_whole:
        raise InputError(f"{wish} needs the whole network, which is too large for that: study a part on its own")


def experiment_of(
    setting: Setting,
    procedure: Procedure,
    rows: np.ndarray,
    sizes: np.ndarray,
    *,
    dtype: str,
    nonlinear: bool = False,
    random_errors: int = 0,
    damage: bool = False,
    blame: bool = False,
) -> Experiment:
    """The kernel's input for cells with these (cells, errors) rows of the model and (cells,) sizes."""
    watched, model = setting.watched, setting.watched.model
    loss = dense_loss(procedure) if isinstance(procedure, Estimator) else None
    if loss:
        cause = "the simulation has no robust loss that weights its rows as one: simulate DataSnooping()"
        refuse_conditions(setting.fit.snapshot, cause)
    judge: Judge
    if nonlinear:
        need_whole(watched, "the nonlinear engine")
        judge = nonlinear_judge(watched, loss, None if loss else _plain_judge(setting, procedure))
    else:
        judge = robust_judge(loss, model) if loss else _plain_judge(setting, procedure)
    arrays = (judge, model, judge.response(model), sizes, _senses(watched), point_shifts(watched) if damage else None)
    stages = judge.stages(model)
    judge, model, response, sizes, senses, shifts = jax.tree.map(
        lambda leaf: leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf, arrays
    )
    rows = rows.astype(np.int32)
    exact = np.flatnonzero(setting.fit.snapshot.rows.exact[setting.input_rows])
    inputs = (judge, model, response, setting.noise, rows, sizes, senses, shifts, exact)
    return Experiment(*inputs, random_errors, stages, blame, is_on_cpu())


def _plain_judge(setting: Setting, procedure: Procedure) -> Judge:
    """That of a procedure which rests on least squares."""
    solution = setting.fit.solution
    if isinstance(procedure, DataSnooping):
        return Snooping(np.array(procedure.critical, float), procedure.estimated_variance)
    if isinstance(procedure, GlobalTest):
        return SumOfSquares(np.array(chdtri(solution.dof, 1 - procedure.confidence)))
    if isinstance(procedure, NmaxTest):
        need_whole(setting.watched, "NMAX")
        coefficients = principal_components(solution.cofactors).coefficients
        weights = np.abs(coefficients.T)
        pointed_to = weights >= (1 - _EQUAL_COEFFICIENTS) * weights.max(axis=1, keepdims=True)
        return LargestComponent(np.array(Nmax(solution.dof).quantile(procedure.confidence)), coefficients, pointed_to)
    return EveryW(np.array(setting.levels.critical))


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
