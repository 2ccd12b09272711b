"""The Monte Carlo of gross-error detection."""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from geojax.errors import InputError
from geojax.network.network import Network
from geojax.simulation import arguments
from geojax.simulation.conditional import check_conditional, conditional_sums, sharpened
from geojax.simulation.content import content_of
from geojax.simulation.noise import Sampler
from geojax.simulation.procedures import Procedure, checked_procedures
from geojax.simulation.setting import experiment_of, setting_of, tallies_of
from geojax.simulation.study import Study


@overload
def simulate(network: Network, procedure: Procedure, **options: Any) -> Study: ...
@overload
def simulate(network: Network, procedure: Sequence[Procedure], **options: Any) -> list[Study]: ...
def simulate(  # type: ignore[misc]
    network: Network,
    procedure: Procedure | Sequence[Procedure],
    *,
    sizes: Sequence[float] = (3, 5, 7),
    trials: int = 10_000,
    seed: int = 0,
    method: str = "plain",
    nonlinear: bool = False,
    observations: Any = None,
    errors: int | None = None,
    noise: Sampler | None = None,
    damage: bool = False,
    dtype: Any = "float64",
    chunk: int | None = None,
) -> Study | list[Study]:
    """Find how often a procedure finds, misses or misplaces a gross error in each observation.

    The network needs no values, and is not changed. After Ctrl-C, the study holds the trials that were finished.

    Args:
        procedure: `DataSnooping`, any estimator, `GlobalTest` or `NmaxTest`. A list gives a list of studies, all on
            the same noise.
        sizes: of the gross error, in its observation's sigmas.
        trials: for each observation and size.
        seed: the same seed gives the same counts for any `chunk` and any number of devices and processes.
        method: "conditional" integrates over the faulty observation's w exactly. `missed` and `correct` then need far
            fewer trials, and `missed` and `false_alarm` keep their digits down to 1e-12 and less. It serves
            `DataSnooping`, `Biber` and `LeastSquares`, with one error in normal noise.
        nonlinear: adjust each trial by Gauss-Newton, instead of linearising once.
        observations: the rows that get an error, in input order from 0; all by default. A tuple of rows gets one
            in each at once.
        errors: the gross errors in each trial. Those beyond the named rows fall on random others, with random signs.
        noise: `noise(key, shape)` draws independent errors in sigmas with `jax.random`; normal ones by default.
        damage: also find how far the points are left from their places.
        dtype: "float32" suits most GPUs.
        chunk: the noise samples in one call of the kernel; by default those of a fifth of a second.

    Raises:
        InputError: an argument or the network is wrong, or too large.
        NoSolutionError: the network has no solution or no redundancy.
    """
    procedures, dtype = checked_procedures(procedure), arguments.precision(dtype, nonlinear)
    amounts, trials = arguments.error_sizes(sizes, dtype), arguments.whole_number("trials", trials, 1)
    chunk = None if chunk is None else arguments.whole_number("chunk", chunk, 1)
    if method not in ("plain", "conditional"):
        raise InputError(f"method is 'plain' or 'conditional', not {method!r}")
    setting = setting_of(network, observations, seed, noise)
    named, count = setting.cases.shape[1], len(setting.input_rows)
    held = int(setting.fit.snapshot.rows.exact[setting.input_rows].sum())
    errors = named if errors is None else arguments.whole_number("errors", errors, named, count - held)

    if method == "conditional":
        check_conditional(procedures, trials, errors, nonlinear, noise)

    used = setting.model_rows[setting.model_rows[:, 0] >= 0]
    # The last cell has no error, and counts the false alarms.
    rows = np.vstack([np.repeat(used, len(amounts), axis=0), np.arange(named)])
    cell_sizes = np.append(np.tile(amounts, len(used)), 0.0)
    options: dict[str, Any] = {"dtype": dtype, "nonlinear": bool(nonlinear), "damage": bool(damage)}
    experiments = [
        experiment_of(setting, each, rows, cell_sizes, random_errors=errors - named, blame=True, **options)
        for each in procedures
    ]
    if method == "conditional":
        tallies, shares, done = conditional_sums(setting, procedures, experiments, amounts, trials, chunk)
    else:
        tallies, done = tallies_of(setting, experiments, trials, chunk, len(rows))
    if not done:
        raise KeyboardInterrupt
    settings: dict[str, Any] = {
        "seed": int(seed),
        "trials": done,
        "trials_wanted": trials,
        "errors": errors,
        "sizes": amounts,
    }
    settings |= options | {"method": method}
    contents = [content_of(setting, *each, settings) for each in zip(procedures, tallies, strict=True)]
    if method == "conditional":
        contents = [sharpened(setting, *each) for each in zip(procedures, contents, tallies, shares, strict=True)]
    studies = [Study(content) for content in contents]
    return studies if isinstance(procedure, Sequence) else studies[0]
