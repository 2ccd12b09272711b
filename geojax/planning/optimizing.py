"""Network design: what to measure, how often, and from where."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from geojax.adjustment.adjusted import Adjustment
from geojax.errors import InputError
from geojax.geodesy.frame import UP
from geojax.linalg.threads import one_thread
from geojax.network.network import Network
from geojax.network.records import Correlation
from geojax.network.snapshot import Snapshot, network_of, snapshot_of
from geojax.planning import wishes as wishing
from geojax.planning.candidates import DEFAULTS, Candidates, Choice, Stations
from geojax.planning.forecast import Forecast
from geojax.planning.preanalysis import design
from geojax.planning.schedule import Schedule, schedule_content
from geojax.planning.search import best_plan, best_uniform
from geojax.planning.task import Task
from geojax.progress import showing_progress
from geojax.quality.levels import critical_of
from geojax.results.result import adjustment_of
from geojax.sensitivity.directory import Directory
from geojax.sensitivity.estimates import Estimates
from geojax.sensitivity.function import check_dense

MOST_UNKNOWNS, MOST_ROWS = 300, 1_200

_EFFORT = 2e10  # trials times rows times unknowns squared, after which the search stops refining
_MOST_TRIALS = 20_000
_POWER_WORK = 2_000  # in the same unit, what a simulated power takes for each pair of rows

_ByObservation = ArrayLike | Mapping[Any, float]
_ByPoint = float | Mapping[Any, float] | None


def optimize(
    network: Network,
    *,
    cost: _ByObservation = DEFAULTS["cost"],
    max_sigma: _ByPoint = None,
    max_shift: _ByPoint = None,
    min_redundancy: float | None = None,
    min_power: Mapping[float, float] | None = None,
    wishes: Mapping[str, tuple[Callable, float]] | None = None,
    budget: float | None = None,
    objective: Callable | None = None,
    min_repeats: _ByObservation = DEFAULTS["min_repeats"],
    max_repeats: _ByObservation = DEFAULTS["max_repeats"],
    movable: Mapping[Any, float] | None = None,
    significance: float | None = None,
    power: float | None = None,
    confidence: float | None = None,
) -> Schedule:
    """Find a cheap plan that meets the wishes, or a good one within a budget. The network is not changed.

    Wishes that the plan does not meet are named in its warnings, and `met` is then False.

    Args:
        network: its used observations are the candidates, with the sigmas of one measurement. They need no values.
            It may have up to 300 unknowns and 1,200 observations. Its constraints hold in every plan.
        cost: of one measurement: a number, one for each row, or a mapping by group or type, with None for the rest.
        max_sigma: in metres, of the standard ellipse's major semi-axis and of the height's sigma: a number for every
            point, or a mapping by id, by pair of ids for their difference, and by None for all other points.
        max_shift: likewise, of the longest shift that an undetected error can cause.
        min_redundancy: of every observation that is measured.
        min_power: by size of error in sigmas, the simulated power of snooping in every observation that is measured.
        wishes: by name, a JAX function of the plan's estimates and the limit that it must not exceed.
        budget: the most that the plan may cost. With one, the `objective` is minimised instead of the cost.
        objective: a JAX function of the plan's estimates; by default, the mean variance of the coordinates.
        min_repeats, max_repeats: given like `cost`.
        movable: by id, how many metres a station may move in the plane.
        significance, power, confidence: as for `design`.

    Raises:
        InputError: something in the network or the arguments is wrong, or the network is too large.
        NoSolutionError: nothing would be determined.
    """
    levels: dict[str, Any] = {"significance": significance, "power": power, "confidence": confidence}
    with showing_progress(), one_thread():
        first = adjustment_of(design(network, external=False, nmax=False, **levels))
        snapshot = _with_levels(_unmeasured(snapshot_of(network), first), **levels)
        everything = design(network_of(snapshot), external=False, nmax=False, **levels)
        base = adjustment_of(everything)
        solution, problem, directory = base.solution, base.problem, Directory(base)
        check_dense(solution, "optimize", MOST_UNKNOWNS, MOST_ROWS, "design analyses plans of any size")
        candidates, stations = Candidates(problem, cost, min_repeats, max_repeats), Stations(directory, movable)
        stations.refuse_held(problem)

        limits = {"sigma": max_sigma, "shift": max_shift}
        wanted = [
            wishing.point_wish(kind, given, problem, directory) for kind, given in limits.items() if given is not None
        ]
        if min_redundancy is not None:
            wanted.append(wishing.redundancy_wish(min_redundancy, problem, candidates, base.levels.noncentrality))
        wanted += wishing.power_wishes({} if min_power is None else min_power, problem)
        wanted += wishing.own_wishes({} if wishes is None else wishes)
        if budget is not None:
            wanted.append(wishing.budget_wish(budget, candidates))
            objective = objective or _mean_variance(problem.is_coordinate)
        if not wanted and objective is None:
            raise InputError("there is nothing to optimise for: state a wish, such as the largest sigma, or a budget")
        wanted += wishing.sight_wishes(problem, solution.at.state, stations)

        task = Task(Forecast(base, candidates, stations), candidates, stations, wanted, objective)
        uniform = best_uniform(task)
        work = len(problem.rows) * (problem.size**2 + _POWER_WORK * len(problem.rows) * len(min_power or ()))
        effort = int(min(_MOST_TRIALS, _EFFORT / work))
        choice = best_plan(task, uniform, effort).choice

        repeats = np.zeros(snapshot.row_count, int)
        repeats[problem.rows] = choice.repeats[candidates.of_row]
        plan = network_of(_planned(snapshot, repeats, stations, choice))
        result = design(plan, external=True, relative=wished_pairs(max_sigma, max_shift), **levels)
    return Schedule(schedule_content(task, choice, uniform, repeats, everything, result), plan, result)


def wished_pairs(*limits: _ByPoint) -> list[tuple[str, str]]:
    """The pairs of points that `max_sigma` and `max_shift` name."""
    keys = [key for given in limits if isinstance(given, Mapping) for key in given]
    return [key for key in keys if isinstance(key, tuple) and len(key) == 2]


def _mean_variance(is_coordinate: np.ndarray) -> Callable[[Estimates], jax.Array]:
    columns = np.flatnonzero(is_coordinate if is_coordinate.any() else ~is_coordinate)
    return lambda estimates: estimates.covariance[columns, columns].mean()


def _unmeasured(snapshot: Snapshot, first: Adjustment) -> Snapshot:
    """The snapshot without its measured values, but with the coordinates that they have placed."""
    given, placed = snapshot.points.coordinates, first.coordinates
    declared = snapshot.points.declared | np.isfinite(placed).any(axis=1)
    points = dataclasses.replace(
        snapshot.points, coordinates=np.where(np.isnan(given), placed, given), declared=declared
    )
    if first.datum.is_default and (np.isnan(given) & np.isfinite(placed)).any():
        # Left unmarked, the placed coordinates would join the given ones in the datum.
        points = dataclasses.replace(points, datum=first.layout.coordinates(first.datum.serving).copy())
    held = np.where(snapshot.rows.exact, snapshot.rows.value, np.nan)
    return dataclasses.replace(snapshot.with_rows(value=held), points=points)


def _with_levels(
    snapshot: Snapshot, significance: float | None, power: float | None, confidence: float | None
) -> Snapshot:
    """The user's levels become the network's own, so that a saved plan is judged by them again."""
    critical = significance and critical_of(significance)
    stated = {"critical": critical, "power": power, "confidence": confidence}
    chosen: dict[str, Any] = {name: float(level) for name, level in stated.items() if level is not None}
    return dataclasses.replace(snapshot, conventions=dataclasses.replace(snapshot.conventions, **chosen))


def _planned(snapshot: Snapshot, repeats: np.ndarray, stations: Stations, choice: Choice) -> Snapshot:
    """Each row stands for the mean of its (rows,) repeats, and is unused if it has none."""
    rows, gain = snapshot.rows, np.sqrt(np.maximum(repeats, 1))
    correlations = tuple(
        Correlation(block.rows, block.covariance / gain[block.rows][:, :, None] / gain[block.rows][:, None, :])
        for block in snapshot.correlations
    )
    coordinates = snapshot.points.coordinates.copy()
    coordinates[stations.points, :UP] += choice.offsets
    return dataclasses.replace(
        snapshot.with_rows(sigma=rows.sigma / gain, proportional=rows.proportional / gain, use=repeats > 0),
        points=dataclasses.replace(snapshot.points, coordinates=coordinates),
        correlations=correlations,
    )
