"""The verdicts that line sampling (see `quality.power`) gives in closed form, for all sizes of error at once.

Along a line, nothing is suspected in one interval of t, and the faulty row alone in two others. A window also knows
whether some |w| beyond it is too large. That makes three *shares* of each line:

    missed     nothing is suspected anywhere
    correct    the faulty row is, and no other
    apart      the faulty row is, with no other in its window, but with a false alarm beyond
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from geojax.estimators.losses import Biber, LeastSquares
from geojax.estimators.snooping import DataSnooping
from geojax.quality.power import leading_bounds, left_variance, normal_mass, passing_steps, reciprocal
from geojax.simulation.judging import once, picked
from geojax.simulation.model import Array, filled_up, padded_size
from geojax.simulation.noise import Drawn, Noise
from geojax.simulation.running import Job, fitting, is_on_cpu
from geojax.simulation.setting import Setting

# Sums of whole numbers do not depend on their order. So each share is counted in this part of the most that it can be.
_UNIT = 2.0**-32
MOST_TRIALS = 2**31 - 1  # whose sums fit 64 bits
_CPU_BLOCK = 64  # samples; more would leave the cache, and be wasted on a short range
_LAST = 37.0  # Φ(-37) is 6e-300; an underflow beyond it is slow
_FAR = 1e9  # stands for an infinite t
_PRODUCTS = ((0, 0), (0, 1), (1, 1), (2, 2))  # of shares; `apart` is 0 wherever the others are not


class _Line(NamedTuple):
    """One faulty row's lines through a block of samples."""

    q: Array  # (samples, n)
    r: Array  # (n,) with 0 for the row itself
    per_variance: Array  # (n,) of q
    critical: Array
    lowest: Array  # (samples,) the least t at which all other rows pass
    highest: Array


# Each rule gives the ends of the two intervals of t in which its procedure suspects the faulty row alone.


def _removed_alone(xp: Any, line: _Line) -> tuple[Any, ...]:
    """Snooping removes the row first. What is then left of the other w does not depend on t."""
    below, above = leading_bounds(line.q, line.r, line.per_variance)
    end = xp.where((line.q**2 * line.per_variance).max(axis=-1) <= line.critical**2, _FAR, 0.0)
    return -end, xp.minimum(below, -line.critical), xp.maximum(above, line.critical), end


def _shifted_alone(xp: Any, line: _Line) -> tuple[Any, ...]:
    """BIBER shifts the row back to its limit, where the others must pass."""
    limit = line.critical
    low, high = (xp.where((line.lowest <= end) & (end <= line.highest), _FAR, 0.0) for end in (-limit, limit))
    return -low, -limit, limit, high


def _beyond_alone(xp: Any, line: _Line) -> tuple[Any, ...]:
    """Least squares takes nothing out, so the others must pass as they are."""
    limit = line.critical
    return line.lowest, xp.minimum(line.highest, -limit), xp.maximum(line.lowest, limit), line.highest


def rule_of(procedure: Any, default_critical: float) -> tuple[Callable, float] | None:
    """The rule and the critical value of a procedure that has them. A subclass may suspect otherwise, and has none."""
    if type(procedure) is DataSnooping and not procedure.estimated_variance:
        return _removed_alone, float(procedure.critical)
    if type(procedure) is Biber:
        return _shifted_alone, float(procedure.c)
    return (_beyond_alone, default_critical) if type(procedure) is LeastSquares else None


def interval_ends(xp: Any, rule: Callable, q: Array, r: Array, place: Any, critical: Array) -> Any:
    """(6, samples): the interval of t in which nothing is suspected, and the two in which the faulty row alone is.

    Args:
        q: (samples, n) the w less their part along the line.
        r: (n,) the correlations of the faulty row, which stands at `place`. Leading axes hold further faulty rows.
    """
    r = xp.where(xp.arange(r.shape[-1]) == place, 0.0, r)
    per_r, per_variance = reciprocal(r, xp), 1 / left_variance(xp, r)
    if xp is jnp:  # or XLA repeats the divisions for each sample
        per_r, per_variance = map(once, (per_r, per_variance))
    lower, upper = passing_steps(q, per_r, critical)
    line = _Line(q, r, per_variance, critical, lower.max(axis=-1), upper.min(axis=-1))
    passing = xp.maximum(line.lowest, -critical), xp.minimum(line.highest, critical)
    return xp.stack(xp.broadcast_arrays(*passing, *rule(xp, line)))


class _Group(NamedTuple):
    """Windows of one width, or the whole network as one, and their faulty rows, window after window."""

    rows: Array  # (windows, width) of the problem
    correlation: Array  # (windows, width, width)
    starts: Array  # (windows + 1,) among the faulty rows
    numbers: Array  # (faulty rows,) among all that are studied
    places: Array  # (faulty rows,) in their windows


class Shares(NamedTuple):
    """The means over the samples, by faulty row and size."""

    means: np.ndarray  # (rows, sizes, 3)
    covariance: np.ndarray  # (rows, sizes, 3, 3) of one sample's shares, each divided by its `most`
    most: np.ndarray  # (rows, sizes, 3): Baarda's β of the row's own test for `missed`, and 1 - β for the others


class Lines(Job):
    """Sums the shares and their products. It draws the noise of a whole network, and is fed that of windows."""

    rule: Callable = eqx.field(static=True)
    critical: Array
    means: Array  # (rows, sizes) of t
    most: Array  # (rows, sizes, 3) as in `Shares`
    is_separable: Array  # (rows,); the others are never suspected alone
    groups: list[_Group]
    noise: Noise | None
    response: Array | None  # (n, n): the w of that noise
    block: int = eqx.field(static=True)
    drawn: Drawn | None = None

    @property
    def work(self) -> int:
        return sum(len(group.places) * (4 * group.rows.shape[1] + 100 * self.means.shape[1]) for group in self.groups)

    def fed(self, block: Drawn) -> "Lines":
        return dataclasses.replace(self, drawn=block)

    def __call__(self, start: jax.Array, stop: jax.Array) -> jax.Array:
        def with_samples(w: Array, numbers: jax.Array, sums: jax.Array) -> jax.Array:
            for group in self.groups:
                sums = self._with_group(group, w, (numbers >= start) & (numbers < stop), sums)
            return sums

        def with_block(number: jax.Array, sums: jax.Array) -> jax.Array:
            assert self.noise is not None and self.response is not None
            # A sample has the same place in its block, and so the same rounding, however the range was cut.
            numbers = number * self.block + jnp.arange(self.block)
            return with_samples((self.noise.errors(numbers) @ self.response).T, numbers, sums)

        empty = jnp.zeros((*self.means.shape, 3 + len(_PRODUCTS)), jnp.int64)
        if self.drawn is not None:
            return with_samples(self.drawn.w, jnp.arange(len(self.drawn.squares)) + self.drawn.first, empty)
        first = start // self.block
        return jax.lax.fori_loop(first, jnp.where(stop > start, -(-stop // self.block), first), with_block, empty)

    def _with_group(self, group: _Group, w: Array, is_wanted: jax.Array, sums: jax.Array) -> jax.Array:
        alarms = (jnp.abs(w) > self.critical).sum(axis=0)

        def with_window(at: jax.Array, sums: jax.Array) -> jax.Array:
            own = picked(w, picked(group.rows, at)).T
            is_alarm_beyond = (jnp.abs(own) > self.critical).sum(axis=1) < alarms

            def with_row(case: jax.Array, sums: jax.Array) -> jax.Array:
                number, place = picked(group.numbers, case), picked(group.places, case)
                missed, alone = self._masses(own, picked(group.correlation, at, place), place, number)
                is_quiet, is_loud = is_wanted & ~is_alarm_beyond, is_wanted & is_alarm_beyond
                shares = [missed * is_quiet, alone * is_quiet, alone * is_loud]
                terms = [*shares, *(shares[one] * shares[other] for one, other in _PRODUCTS)]
                counts = [(term / _UNIT + 0.5).astype(jnp.int64).sum(axis=1) for term in terms]
                return sums.at[number].set(jnp.stack(counts, axis=1) + picked(sums, number))

            return jax.lax.fori_loop(picked(group.starts, at), picked(group.starts, at + 1), with_row, sums)

        used = jnp.searchsorted(group.starts, group.starts[-1])
        return jax.lax.fori_loop(0, jnp.where(is_wanted.any(), used, 0), with_window, sums)

    def _masses(self, w: jax.Array, r: jax.Array, place: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The (sizes, samples) chances that a window suspects nothing, and the faulty row alone, over their `most`."""
        q = w - picked(w, jnp.arange(len(w)), place)[:, None] * r
        ends = interval_ends(jnp, self.rule, q, r, place, jnp.asarray(self.critical))
        ends = jnp.clip(ends[:, None] - picked(self.means, number)[:, None], -_LAST, _LAST)
        missed, below, above = normal_mass(ends[::2], ends[1::2])
        per_most = 1 / jnp.maximum(picked(self.most, number), 1e-300)
        return missed * per_most[:, :1], (below + above) * per_most[:, 1:2] * picked(self.is_separable, number)

    def shares(self, sums: np.ndarray, samples: int) -> Shares:
        """From its sums. This runs on the host."""
        means, products = np.split(sums * _UNIT / samples, [3], axis=-1)
        covariance = -means[..., :, None] * means[..., None, :]
        for (one, other), product in zip(_PRODUCTS, np.moveaxis(products, -1, 0), strict=True):
            covariance[..., one, other] = covariance[..., other, one] = covariance[..., one, other] + product
        means = means * self.most
        # Rounding must not make the shares more than the whole.
        return Shares(means / np.maximum(means.sum(axis=-1, keepdims=True), 1), covariance, np.asarray(self.most))


def lines_of(
    setting: Setting, rule: Callable, critical: float, rows: np.ndarray, sizes: np.ndarray, noise: Noise | None
) -> Lines:
    """The job for an error of each size in each of these rows of the problem. With no `noise`, it works in windows."""
    outline, room, response, groups = setting.outline, padded_size(len(rows)), None, []
    if noise is None:
        homes = np.array([setting.windows.homes[(row,)] for row in rows.tolist()], int).reshape(-1, 2)
        stacks = [(stack.rows, stack.correlation) for stack in setting.windows.stacks]
    else:
        model = setting.watched.model.padded(size := padded_size(len(setting.input_rows)))
        homes, stacks = np.zeros((len(rows), 2), int), [(np.arange(size)[None], model.correlation[None])]
        noise, response = noise.padded(size), model.w_per_sigma[:, None] * model.correlation
    for number, (members, correlation) in enumerate(stacks):
        numbers = np.flatnonzero(homes[:, 0] == number)
        numbers = numbers[np.argsort(homes[numbers, 1], kind="stable")]
        windows = homes[numbers, 1]
        places = np.array([members[at].searchsorted(row) for at, row in zip(windows, rows[numbers], strict=True)], int)
        starts, length = np.searchsorted(windows, np.arange(len(members) + 1)), padded_size(len(numbers))
        groups.append(_Group(members, correlation, starts, filled_up(numbers, length), filled_up(places, length)))
    means = filled_up(np.abs(sizes) * outline.w_per_sigma[rows, None], room)
    beta, power = ndtr(critical - means) - ndtr(-critical - means), ndtr(means - critical) + ndtr(-means - critical)
    is_separable = filled_up(np.bincount(outline.representative)[outline.representative[rows]] == 1, room)
    block = _CPU_BLOCK if is_on_cpu() else fitting(stacks[0][0].shape[1] + 16 * len(sizes), on_cpu=False)
    most = np.stack([beta, power, power], axis=-1)
    return Lines(rule, np.array(critical), means, most, is_separable, groups, noise, response, block)
