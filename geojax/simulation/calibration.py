"""Two questions the other way round: the critical value for a false-alarm rate, and the error for a power."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from geojax.errors import InputError
from geojax.network.network import Network
from geojax.results.remarks import untestable_remarks
from geojax.simulation import arguments, kernel
from geojax.simulation.content import network_content, run_remarks, standard_error
from geojax.simulation.false_alarms import rare_critical_value
from geojax.simulation.host import quickest
from geojax.simulation.model import Array, Model, padded_size
from geojax.simulation.noise import Drawn, Noise, Sampler
from geojax.simulation.own_procedure import OwnTest, Procedure, silence_remarks, with_limit
from geojax.simulation.procedures import AnyProcedure, check_probability, checked_procedures, described
from geojax.simulation.running import Job, fitting, is_on_cpu, summed
from geojax.simulation.setting import Setting, experiment_of, need_whole, own_judge, setting_of, tallies_of
from geojax.simulation.smallest import SmallestErrors

_BINS, _LOWEST, _HIGHEST = 1 << 17, 1e-3, 1e6  # each bin is 0.016 % wide
_BIN_EFFECT = 0.01  # of a rate; more than it changes within a bin, even for a limit of a χ² with thousands of terms
_RARE = 0.01  # from this rate down, importance sampling needs a hundredth of the samples, or fewer
_FEWEST_BEYOND = 10  # samples on either side of a quantile
_COARSE = np.array([1, 2, 3, 4, 5, 6, 7.5, 10, 14, 22, 45, 200])  # errors, as the mean of their own w
_FINE = len(_COARSE) // 2


class Estimate(float):
    """A number with its `sampling_error`."""

    sampling_error: float


class _Maxima(Job):
    """The histogram of the logarithm of the largest statistic in a network with no gross error."""

    dof: Array | None  # if the variance factor is estimated

    def counted(self, counts: jax.Array, w: jax.Array, squares: jax.Array, is_counted: jax.Array) -> jax.Array:
        """Add samples by their largest |w| and their vᵀPv."""
        if self.dof is not None:
            w /= jnp.sqrt(jnp.maximum(squares - w**2, 1e-300) / (self.dof - 1))
        bins = jnp.clip(_BINS * jnp.log(w / _LOWEST) / np.log(_HIGHEST / _LOWEST), 0, _BINS - 1)
        return counts.at[bins.astype(jnp.int32)].add(is_counted.astype(jnp.int32))


class _DenseMaxima(_Maxima):
    noise: Noise
    response: Array
    w_per_sigma: Array
    block: int = eqx.field(static=True)

    @property
    def work(self) -> int:
        return 4 * self.noise.count

    def __call__(self, start: jax.Array, stop: jax.Array) -> jax.Array:
        def with_block(number: jax.Array, counts: jax.Array) -> jax.Array:
            numbers = start + number * self.block + jnp.arange(self.block)
            errors = self.noise.errors(numbers)
            w, is_counted = errors @ self.response, (numbers < stop) & jnp.isfinite(errors).all(axis=1)
            return self.counted(counts, self.largest(w), (errors * self.w_per_sigma * w).sum(axis=1), is_counted)

        return jax.lax.fori_loop(0, -((start - stop) // self.block), with_block, jnp.zeros(_BINS, jnp.int32))

    def largest(self, w: jax.Array) -> jax.Array:
        """For (samples, n) w with their signs turned, the limit below which each raises an alarm."""
        return jnp.abs(w).max(axis=1)


class _OwnMaxima(_DenseMaxima):
    """For a user's procedure. Each sample's limit is found by bisection, to half a bin."""

    judge: OwnTest
    model: Model

    def largest(self, w: jax.Array) -> jax.Array:
        def limit_of(w: jax.Array) -> jax.Array:
            def halved(_: jax.Array, ends: tuple) -> tuple:
                middle = jnp.sqrt(ends[0] * ends[1])
                judge = dataclasses.replace(self.judge, procedure=with_limit(self.judge.procedure, middle))
                alarms = judge.suspects(self.model, -w).any()
                return jnp.where(alarms, middle, ends[0]), jnp.where(alarms, ends[1], middle)

            low, high = jax.lax.fori_loop(0, _BINS.bit_length(), halved, (_LOWEST, _HIGHEST))
            return jnp.sqrt(low * high)

        return jax.vmap(limit_of)(w)


class _FedMaxima(_Maxima):
    """For a large network, whose w the host solves for."""

    drawn: Drawn | None = None

    @property
    def work(self) -> int:
        return 1

    def fed(self, block: Drawn) -> "_FedMaxima":
        return _FedMaxima(self.dof, block._replace(w=np.maximum(block.w.max(axis=0), -block.w.min(axis=0))))

    def __call__(self, start: jax.Array, stop: jax.Array) -> jax.Array:
        assert self.drawn is not None
        first, w, squares, is_finite = map(jnp.asarray, self.drawn)
        numbers = first + jnp.arange(len(w))
        return self.counted(jnp.zeros(_BINS, jnp.int32), w, squares, (numbers >= start) & (numbers < stop) & is_finite)


def critical_value(
    network: Network,
    false_alarm: float = 0.05,
    *,
    procedure: Procedure | None = None,
    estimated_variance: bool = False,
    trials: int = 200_000,
    seed: int = 0,
    noise: Sampler | None = None,
) -> Estimate:
    """The limit for the largest |w| that a network with no gross error exceeds at the rate `false_alarm`.

    It serves as `critical` of `DataSnooping` and as `c` of `Biber`. The result is a float that also has a
    `sampling_error`. With normal noise, a rate below 0.01 is found by importance sampling, which serves 1e-9 as well
    as 1e-3, and stops early once the rate is known to one part in √trials.

    Args:
        procedure: your own `Procedure`, whose first field is then found, by plain sampling. It must lie between 0.001
            and a million, and raise fewer alarms as it grows.
        estimated_variance: as in `DataSnooping`.
        trials, seed, noise: as in `simulate`.
    """
    check_probability("false_alarm", false_alarm)
    trials, rarer = arguments.whole_number("trials", trials, 1), min(false_alarm, 1 - false_alarm)
    if procedure is not None and (estimated_variance or not isinstance(procedure, Procedure)):
        raise InputError(
            "procedure= takes an instance of your own gj.Procedure, and no estimated_variance. For DataSnooping and "
            "Biber, leave it out"
        )
    is_rare = false_alarm < _RARE and noise is None and procedure is None
    if trials * rarer < _FEWEST_BEYOND and not is_rare:
        raise InputError(f"a rate of {false_alarm:g} needs at least {np.ceil(_FEWEST_BEYOND / rarer):,.0f} trials")
    setting = setting_of(network, None, seed, noise)
    dof = setting.fit.solution.dof
    if estimated_variance and dof < 2:
        raise InputError(
            "with one degree of freedom, the variance factor cannot be estimated from the other observations"
        )
    if is_rare:
        return _estimate(*rare_critical_value(setting, false_alarm, bool(estimated_variance), trials))
    counts = _maxima(setting, np.array(dof) if estimated_variance else None, trials, procedure)
    if lost := trials - int(counts.sum()):
        raise InputError(f"the noise is not finite in {lost:,} of {trials:,} trials: mend its sampler")
    edges, below = np.geomspace(_LOWEST, _HIGHEST, _BINS + 1), np.append(0, counts.cumsum()) / trials
    # The quantiles two standard errors to either side show how steep the distribution is here.
    margin = 2 * np.sqrt(false_alarm * (1 - false_alarm) / trials)
    low, middle, high = np.interp(1 - false_alarm + margin * np.array([-1, 0, 1]), below, edges)
    if procedure is not None:
        _check_rate(setting, with_limit(procedure, float(middle)), false_alarm, trials)
    return _estimate(middle, (high - low) / 4)


def _check_rate(setting: Setting, procedure: Procedure, wanted: float, trials: int) -> None:
    """Bisection has assumed that alarms fade as the limit grows. If so, the same noise now gives the rate."""
    experiment = experiment_of(setting, procedure, np.zeros((1, 1), int), np.zeros(1), dtype="float64")
    outcomes = _complete(tallies_of(setting, [experiment], trials, None, 1), trials).outcomes
    rate = 1 - outcomes[0, kernel.MISSED] / trials
    if abs(rate - wanted) > 2 * np.sqrt(wanted * (1 - wanted) / trials) + _BIN_EFFECT * wanted:
        raise InputError(
            f"no limit of {type(procedure).__name__} was found for false alarms at {wanted:g}: the nearest gives "
            f"{rate:.3g}. Its first field must be a limit between {_LOWEST:g} and {_HIGHEST:,.0f} that raises fewer "
            "alarms as it grows, such as a critical value and unlike a significance level"
        )


def _estimate(value: float, error: float) -> Estimate:
    estimate = Estimate(value)
    estimate.sampling_error = float(error)
    return estimate


def _maxima(setting: Setting, dof: np.ndarray | None, trials: int, procedure: Procedure | None) -> np.ndarray:
    if procedure is not None:
        need_whole(setting, "the critical value of a Procedure")
        model = setting.watched.model
        dense = setting.noise, model.w_per_sigma[:, None] * model.correlation, model.w_per_sigma
        block = fitting(2 * len(model.w_per_sigma), is_on_cpu())
        own = _OwnMaxima(None, *dense, block, own_judge(setting, procedure), model)
        return _complete(summed([own], trials, None, 1), trials)
    if not setting.is_small:
        return _complete(summed([_FedMaxima(dof)], trials, setting.draws.samples, 1, setting.draws.blocks), trials)
    model = setting.watched.model.padded(size := padded_size(len(setting.input_rows)))
    response, block = model.w_per_sigma[:, None] * model.correlation, fitting(2 * size, is_on_cpu())
    job = _DenseMaxima(dof, setting.noise.padded(size), response, model.w_per_sigma, block)
    return _complete(summed([job], trials, None, 1), trials)


def smallest_errors(
    network: Network,
    procedure: AnyProcedure,
    *,
    power: float = 0.8,
    trials: int = 2000,
    seed: int = 0,
    nonlinear: bool = False,
    observations: Any = None,
    noise: Sampler | None = None,
    dtype: Any = "float64",
) -> SmallestErrors:
    """For each observation, the smallest error that is detected, and the smallest that is identified, with a power.

    Detected means that anything is suspected, and identified that this observation alone is. The other keywords are
    those of `simulate`; `trials` is for each of the 24 sizes that are tried.
    """
    (procedure,), dtype = checked_procedures([procedure]), arguments.precision(dtype, nonlinear)
    check_probability("power", power)
    trials = arguments.whole_number("trials", trials, 1)
    setting = setting_of(network, observations, seed, noise)
    if setting.cases.shape[1] > 1:
        raise InputError("the smallest errors are those of single observations: give row numbers, not tuples")
    rows, w_per_sigma = setting.model_rows[:, 0], setting.correlations.w_per_sigma
    is_checked = (rows >= 0) & (w_per_sigma[rows] > 0)
    sizes, errors = np.full((2, 2, len(rows)), np.nan)
    search = _Search(setting, procedure, rows[is_checked], trials, {"dtype": dtype, "nonlinear": bool(nonlinear)})
    sizes[:, is_checked], errors[:, is_checked] = search.crossings(power)
    warnings = [*run_remarks(trials, trials, np.concatenate(search.unconverged)), *setting.warnings]
    warnings += untestable_remarks(procedure, setting.fit.solution.dof)
    warnings += silence_remarks(procedure, search.has_suspected)
    settings = {"procedure": described(procedure), "power": float(power), "trials": trials, "seed": int(seed)}
    answers = {"sizes": sizes, "sampling_errors": errors, "false_alarm": search.false_alarm, "warnings": warnings}
    return SmallestErrors(network_content(setting) | settings | answers)


class _Search:
    """Brackets each crossing on a coarse scale of sizes, and then looks inside the bracket, all on the same noise."""

    def __init__(self, setting: Setting, procedure: AnyProcedure, rows: np.ndarray, trials: int, options: dict) -> None:
        self._setting, self._procedure, self._rows, self._trials = setting, procedure, rows, trials
        self._options = options
        self.unconverged: list[np.ndarray] = []
        self.false_alarm, self.has_suspected = np.nan, False

    def crossings(self, power: float) -> tuple[np.ndarray, np.ndarray]:
        """The (2, rows) sizes in sigmas at which detection and identification reach the power, and their errors."""
        w_per_sigma = self._setting.correlations.w_per_sigma[self._rows]
        coarse = np.minimum(_COARSE / w_per_sigma[:, None], arguments.LARGEST_SIZES[self._options["dtype"]])
        rates = self._rates(coarse)
        at_zero = np.broadcast_to(np.array([self.false_alarm, 0.0])[:, None, None], (2, len(w_per_sigma), 1))
        sizes = np.broadcast_to(np.pad(coarse, ((0, 0), (1, 0))), (2, len(w_per_sigma), len(_COARSE) + 1))
        (low, high), (low_rate, high_rate) = _bracket(sizes, np.concatenate([at_zero, rates], axis=2), power)
        sizes = np.linspace(low, high, _FINE + 2, axis=2)
        inner = self._rates(np.hstack(list(np.nan_to_num(sizes[:, :, 1:-1]))))
        rates = np.dstack([low_rate, np.stack([inner[0, :, :_FINE], inner[1, :, _FINE:]]), high_rate])
        (low, high), (low_rate, high_rate) = _bracket(sizes, rates, power)
        per_rate = (high - low) / (high_rate - low_rate)
        return low + (power - low_rate) * per_rate, per_rate * standard_error(np.array(power), np.array(self._trials))

    def _rates(self, sizes: np.ndarray) -> np.ndarray:
        """(2, rows, sizes): of detection and of identification."""
        rows = np.append(np.repeat(self._rows, sizes.shape[1]), 0)[:, None]
        experiment = experiment_of(self._setting, self._procedure, rows, np.append(sizes, 0.0), **self._options)
        job = quickest(self._setting, self._procedure, experiment, self._trials)
        sums = tallies_of(self._setting, [job], self._trials, None, len(rows))
        outcomes = _complete(sums, self._trials).outcomes
        self.unconverged.append(outcomes[:, kernel.UNCONVERGED])
        settled = self._trials - self.unconverged[-1]
        counts = np.stack([settled - outcomes[:, kernel.MISSED], outcomes[:, kernel.CORRECT]])
        rates = counts / np.where(settled > 0, settled, np.nan)
        self.false_alarm = float(rates[0, -1])
        self.has_suspected |= bool(counts[0].any())
        return rates[:, :-1].reshape(2, *sizes.shape)


def _bracket(sizes: np.ndarray, rates: np.ndarray, power: float) -> tuple[np.ndarray, np.ndarray]:
    """The sizes and the rates on both sides of the first crossing along the last axis; NaN if there is none."""
    first = (rates >= power).argmax(axis=-1)[..., None]
    low, high = (np.take_along_axis(np.stack([sizes, rates]), at[None], -1)[..., 0] for at in (first - 1, first))
    ends = np.where(first[..., 0] > 0, np.stack([low, high], axis=1), np.nan)
    return ends[0], ends[1]


def _complete(sums: tuple[list[Any], int], trials: int) -> Any:
    """The sums of the one job. A search cannot use a part of its trials, so Ctrl-C ends it."""
    (totals,), done = sums
    if done < trials:
        raise KeyboardInterrupt
    return totals
