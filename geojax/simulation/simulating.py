"""The Monte Carlo of gross-error detection."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, overload

import numpy as np

from geojax.errors import InputError
from geojax.network.network import Network
from geojax.simulation import arguments
from geojax.simulation.conditional import check_conditional, conditional_sums, sharpened
from geojax.simulation.content import content_of
from geojax.simulation.fault_study import FaultStudy
from geojax.simulation.faults import Fault, Faults, faults_of
from geojax.simulation.host import quickest
from geojax.simulation.kernel import Patterns
from geojax.simulation.noise import Sampler
from geojax.simulation.procedures import AnyProcedure, checked_procedures
from geojax.simulation.setting import Setting, experiment_of, need_whole, setting_of, tallies_of
from geojax.simulation.statistic import statistic_of
from geojax.simulation.study import Study

_SIZES = (3, 5, 7)


@overload
def simulate(network: Network, procedure: AnyProcedure, **options: Any) -> Study: ...
@overload
def simulate(network: Network, procedure: Sequence[AnyProcedure], **options: Any) -> list[Study]: ...
def simulate(  # type: ignore[misc]
    network: Network,
    procedure: AnyProcedure | Sequence[AnyProcedure],
    *,
    sizes: Sequence[float | tuple[float, float]] = _SIZES,
    trials: int = 10_000,
    seed: int = 0,
    method: str = "plain",
    nonlinear: bool = False,
    observations: Any = None,
    faults: Fault | Sequence[Fault] | None = None,
    errors: int | None = None,
    noise: Sampler | None = None,
    damage: bool = False,
    statistic: Callable[[Any], Any] | None = None,
    dtype: Any = "float64",
    chunk: int | None = None,
) -> Study | list[Study]:
    """Find how often a procedure finds, misses or misplaces a gross error in each observation.

    The network needs no values, and is not changed. After Ctrl-C, the study holds the trials that were finished.

    Args:
        procedure: `DataSnooping`, any estimator, `GlobalTest`, `NmaxTest` or your own `Procedure`. A list gives a
            list of studies, all on the same noise.
        sizes: of the gross error, in its observation's sigmas. For a pair such as (3, 6), each trial draws its size
            uniformly from that range.
        trials: for each observation and size.
        seed: the same seed gives the same counts for any `chunk` and any number of devices and processes.
        method: "conditional" integrates over the faulty observation's w exactly. `missed` and `correct` then need far
            fewer trials, and `missed` and `false_alarm` keep their digits down to 1e-12 and less. It serves
            `DataSnooping`, `Biber` and `LeastSquares`, with one error in normal noise.
        nonlinear: adjust each trial by Gauss-Newton, instead of linearising once.
        observations: the rows that get an error, in input order from 0; all by default. A tuple of rows gets one
            in each at once.
        faults: errors of several dimensions to study in place of `observations`. `sizes` are then in metres or radians.
        errors: the gross errors in each trial. Those beyond the named rows fall on random others, with random signs.
        noise: `noise(key, shape)` draws independent errors in sigmas with `jax.random`; normal ones by default.
        damage: also find how far the points are left from their places.
        statistic: a JAX function of one trial, whose mean becomes `study.statistic`. The trial has `alarm`, `suspects`
            (rows,), `errors` (points, 3) in metres, and `error(name)` of one point or parameter.
        dtype: "float32" suits most GPUs.
        chunk: the noise samples in one call of the kernel; by default those of a fifth of a second.

    Raises:
        InputError: an argument or the network is wrong, or too large.
        NoSolutionError: the network has no solution or no redundancy.
    """
    procedures, dtype = checked_procedures(procedure), arguments.precision(dtype, nonlinear)
    amounts, trials = arguments.error_sizes(sizes), arguments.whole_number("trials", trials, 1)
    chunk = None if chunk is None else arguments.whole_number("chunk", chunk, 1)
    if method not in ("plain", "conditional"):
        raise InputError(f"method is 'plain' or 'conditional', not {method!r}")
    setting = setting_of(network, observations, seed, noise)
    found, patterns, reach = None, None, 1.0
    if faults is not None:
        if observations is not None or errors not in (None, 1):
            raise InputError("faults take the place of observations and errors: give a matrix that holds all of them")
        if sizes is _SIZES:
            raise InputError("the sizes of faults are in metres or radians, so give them, such as sizes=[0.005, 0.01]")
        setting, found, patterns = _with_faults(setting, faults, len(amounts))
        reach = np.linalg.norm(patterns.errors, axis=2).max()
    arguments.check_largest(reach * np.abs(amounts).max(), dtype)
    if statistic is not None:
        need_whole(setting, "a statistic of the estimates")
    own = None if statistic is None else statistic_of(statistic, setting.fit.solution)
    named, count = 1 if found else setting.cases.shape[1], len(setting.input_rows)
    held = int(setting.fit.snapshot.rows.exact[setting.input_rows].sum())
    errors = named if errors is None else arguments.whole_number("errors", errors, named, count - held)

    if method == "conditional":
        check_conditional(procedures, trials, errors, nonlinear, noise, amounts, faults)

    used = setting.model_rows[setting.model_rows[:, 0] >= 0]
    # The last cell has no error, and counts the false alarms.
    rows = np.vstack([np.repeat(used, len(amounts), axis=0), np.arange(used.shape[1])])
    cell_sizes = np.concatenate([*[amounts] * len(used), np.zeros_like(amounts[:1])])
    options: dict[str, Any] = {"dtype": dtype, "nonlinear": bool(nonlinear), "damage": bool(damage)}
    experiments = [
        experiment_of(
            setting,
            each,
            rows,
            cell_sizes,
            random_errors=errors - named,
            blame=True,
            patterns=patterns,
            statistic=own,
            **options,
        )
        for each in procedures
    ]
    if method == "conditional":
        tallies, shares, done = conditional_sums(setting, procedures, experiments, amounts, trials, chunk)
    else:
        jobs = [quickest(setting, *each, trials) for each in zip(procedures, experiments, strict=True)]
        tallies, done = tallies_of(setting, jobs, trials, chunk, len(rows))
    if not done:
        raise KeyboardInterrupt
    settings: dict[str, Any] = {
        "seed": int(seed),
        "trials": done,
        "trials_wanted": trials,
        "errors": errors,
        "sizes": amounts if amounts.ndim == 1 else amounts.mean(axis=1),
        "size_ranges": None if amounts.ndim == 1 else amounts,
        "faults": found and found.entries,
    }
    settings |= options | {"method": method}
    contents = [content_of(setting, *each, settings, own) for each in zip(procedures, tallies, strict=True)]
    if method == "conditional":
        contents = [sharpened(setting, *each) for each in zip(procedures, contents, tallies, shares, strict=True)]
    studies = [(FaultStudy if found else Study)(content) for content in contents]
    return studies if isinstance(procedure, Sequence) else studies[0]


def _with_faults(setting: Setting, faults: Any, sizes: int) -> tuple[Setting, Faults, Patterns]:
    """The setting whose cases are the rows that each fault changes, the faults, and the patterns of all cells."""
    need_whole(setting, "a fault of several dimensions")
    found = faults_of(faults, setting.fit.solution, sizes)
    cases, warnings = setting.input_rows[found.rows], [*setting.warnings, *found.warnings]
    by_cell = np.append(np.repeat(np.arange(len(cases)), sizes), 0)
    patterns = Patterns(*(part[by_cell] for part in found.patterns))
    return dataclasses.replace(setting, cases=cases, warnings=warnings), found, patterns
