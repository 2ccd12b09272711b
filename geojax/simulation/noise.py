"""The noise of each trial, which depends only on the seed and the trial's number."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erfinv

from geojax.simulation.correlations import Correlations, block_diagonal, chunks
from geojax.simulation.model import Array, filled_up, padded_size, spare_size
from geojax.solver.weighting import Weighting

Sampler = Callable[[jax.Array, tuple[int, ...]], jax.Array]

_BLOCK_ENTRIES, _LARGEST_BLOCK = 1 << 23, 256  # the w of a block of samples take up to 135 MB
_DRAWN_TOGETHER = 32  # samples of one solve


class Noise(eqx.Module):
    """Errors in sigmas for each trial number, whichever device or chunk asks for them."""

    key: Array  # (2,) the words of a Threefry key; making JAX's own would compile
    colour: Array | None  # (n, n): errors are this times independent values; None for the identity
    senses: Array  # (n,) -1 where a sampler's values count the other way, like the file's
    count: int = eqx.field(static=True)  # of the values that are drawn
    sampler: Sampler | None = eqx.field(static=True)

    def keys(self, numbers: jax.Array, purpose: int) -> jax.Array:
        """One key per trial number."""
        key = jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(self.key), impl="threefry2x32"), purpose)
        high, low = (numbers >> 32).astype(jnp.uint32), numbers.astype(jnp.uint32)
        return jax.vmap(lambda high, low: jax.random.fold_in(jax.random.fold_in(key, high), low))(high, low)

    def errors(self, numbers: jax.Array) -> jax.Array:
        """(trials, n)."""
        sampler: Any = self.sampler or jax.random.normal
        errors = jax.vmap(lambda key: jnp.asarray(sampler(key, (self.count,)), float))(self.keys(numbers, 0))
        if self.sampler is not None:
            errors = jnp.pad(errors, ((0, 0), (0, len(self.senses) - self.count))) * self.senses
        return errors if self.colour is None else errors @ self.colour.T

    def normal_on_host(self, numbers: np.ndarray) -> np.ndarray:
        """`errors` with no sampler, to rounding, in NumPy. It follows `jax.random.normal`, and compiles nothing."""
        key = np.asarray(self.key)[:, None]
        for number in (0, numbers >> 32, numbers):
            key = folded_in(key, number)
        high, low = folded_in(key[:, :, None], np.arange(self.count)).astype(np.uint64)
        uniform = ((high << 32 | low) >> 12) * 2.0**-51 + np.nextafter(-1.0, 0.0)
        errors = np.sqrt(2) * erfinv(uniform)
        return errors if self.colour is None else errors @ self.colour.T

    def fractions(self, numbers: jax.Array) -> jax.Array:
        """(trials,) from 0 to 1: where each trial's size lies in a range."""
        return jax.vmap(jax.random.uniform)(self.keys(numbers, 4))

    def padded(self, size: int) -> "Noise":
        """The same errors, and further ones. JAX's first normal values do not depend on how many follow."""
        colour = None if self.colour is None else filled_up(self.colour, size, size)
        count = size if self.sampler is None else self.count
        return dataclasses.replace(self, colour=colour, senses=filled_up(self.senses, size), count=count)


def key_of(seed: int) -> np.ndarray:
    """The words of `jax.random.key(seed)`."""
    return np.array(divmod(seed, 1 << 32), np.uint32)


def folded_in(key: np.ndarray, counter: Any) -> np.ndarray:
    """`jax.random.fold_in` for (2, ...) words: Threefry-2x32 with 20 rounds, after Salmon et al. (2011)."""
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    second = key[1] + np.atleast_1d(counter).astype(np.uint32)
    first = np.broadcast_to(key[0], second.shape).copy()
    for turn in range(1, 6):
        for bits in (13, 15, 26, 6) if turn % 2 else (17, 29, 16, 24):
            first += second
            second = (second << bits | second >> 32 - bits) ^ first
        first += schedule[turn % 3]
        second += schedule[(turn + 1) % 3] + np.uint32(turn)
    return np.stack([first, second])


def colour_of(weighting: Weighting) -> Any:
    """The sparse Cholesky factor of the rows' correlations; None if they are independent."""
    if not weighting.blocks:
        return None
    blocks = []
    for block in weighting.blocks:
        order = np.argsort(block.rows, axis=1)
        covariance = block.covariance[np.arange(len(order))[:, None, None], order[:, :, None], order[:, None, :]]
        blocks.append(dataclasses.replace(block, rows=np.sort(block.rows, axis=1), covariance=covariance))
    roots = [np.linalg.cholesky(block.covariance) for block in blocks]
    return block_diagonal(np.ones(len(weighting.weights)), blocks, roots)


class Drawn(NamedTuple):
    """A block of samples of a whole network, filled up with zeros."""

    first: Array  # the number of its first sample
    w: Array  # (rows, samples)
    squares: Array  # (samples,) vᵀPv
    is_finite: Array  # (samples,)


@eqx.filter_jit
def _errors(noise: Noise, numbers: Any) -> jax.Array:
    return noise.errors(numbers).T


class Draws:
    """The w of a large network's noise, by sparse solves on the host."""

    def __init__(self, correlations: Correlations, independent: Noise, colour: Any) -> None:
        self._correlations, self._colour = correlations, colour
        self._noise = independent.padded(padded_size(correlations.count))
        self.height = spare_size(correlations.count)
        self.samples = min(_LARGEST_BLOCK, 1 << max(3, (_BLOCK_ENTRIES // self.height).bit_length()))

    def w(self, numbers: np.ndarray) -> np.ndarray:
        """(n, trials) for these trial numbers."""
        return np.hstack([self._solved(part)[0] for part in chunks(numbers, self.height)])

    def blocks(self, start: int, stop: int) -> Iterator[tuple[int, int, Drawn]]:
        """The samples of a range, each block with its own range. An empty range has one block too."""
        for first in range(start, max(stop, start + 1), self.samples):
            last = min(stop, first + self.samples)
            w, squares = np.zeros((self.height, self.samples)), np.zeros(self.samples)
            for at in range(0, last - first, _DRAWN_TOGETHER):
                part = slice(at, min(at + _DRAWN_TOGETHER, self.samples))
                w[: self._correlations.count, part], squares[part] = self._solved(first + np.r_[part])
            is_finite = np.isfinite(squares)
            yield first, last, Drawn(np.array(first), w, np.where(is_finite, squares, 0), is_finite)

    def _solved(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The w, and vᵀPv. Noise that is not finite has zeros and NaN."""
        errors = np.asarray(_errors(self._noise, numbers))[: self._correlations.count]
        if not (is_finite := np.isfinite(errors).all(axis=0)).all():
            errors = np.where(is_finite, errors, 0.0)
        errors = errors if self._colour is None else self._colour @ errors
        w = self._correlations.w(errors)
        return w, np.where(is_finite, -self._correlations.w_per_sigma @ (errors * w), np.nan)
