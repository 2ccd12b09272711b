"""The power of the w-tests of a whole network, by line sampling.

A sample of all w is split as w = q + t r, where t is the w of the faulty row and r that row's correlations. Then q is
independent of t, and an error changes only the mean of t. So the *line* q + t r is integrated exactly over t, for every
size of error, and only q is sampled.
"""

from typing import Any

import jax
import jax.numpy as jnp

_TIE = 1e-8  # of 1 - |r|; ten times the rounding error of a correlation
_WEAKEST = 1e-30  # a smaller slope of a w along the line counts as this one


def normal_mass(lower: Any, upper: Any) -> jax.Array:
    """Φ(upper) − Φ(lower), with all its digits in either tail; 0 if the interval is empty."""
    side = jnp.where(lower + upper > 0, 1.0, -1.0)
    mass = side * (jax.lax.erfc(side * lower * 0.5**0.5) - jax.lax.erfc(side * upper * 0.5**0.5)) / 2
    return jnp.where(upper > lower, mass, 0.0)


def reciprocal(slope: Any, xp: Any = jnp) -> Any:
    """1 / slope, kept finite."""
    return 1 / xp.where(abs(slope) < _WEAKEST, _WEAKEST, slope)


def passing_steps(w: Any, per_r: Any, critical: Any) -> tuple[jax.Array, jax.Array]:
    """The least and the greatest step along the line at which a row passes its test: |w + step r| ≤ critical.

    It works on each entry. `per_r` is the `reciprocal` of r.
    """
    middle, reach = -w * per_r, critical * abs(per_r)
    return middle - reach, middle + reach


def left_variance(xp: Any, r: Any) -> Any:
    """1 − r², the variance of q. It is infinite for a row whose |w| always ties with |t|, which then bounds nothing."""
    return xp.where(abs(r) > 1 - _TIE, xp.inf, 1 - r**2)


def leading_bounds(q: Any, r: Any, per_variance: Any) -> tuple[Any, Any]:
    """The t below which, and the t above which, |t| is the largest |w|. The rows run along the last axis.

    A row's |q + t r| equals |t| at t = (q r ± |q|) / (1 − r²). The arrays are NumPy's or JAX's.
    """
    along, size = q * r, abs(q)
    return ((along - size) * per_variance).min(axis=-1), ((along + size) * per_variance).max(axis=-1)


def missed_rates(w: jax.Array, correlation: jax.Array, means: jax.Array, critical: Any) -> jax.Array:
    """(n,) how often no |w| exceeds the critical value, for an error in each row. It is differentiable.

    Args:
        w: (samples, n) of noise alone.
        correlation: (n, n) of the w. An unchecked row has zeros here and in `w`.
        means: (n,) what each row's error adds to its own w.
    """
    per_r = reciprocal(correlation)
    still_w, still_per_r, still_critical = jax.lax.stop_gradient((w, per_r, critical))

    def first_to_fail(per_r: jax.Array) -> jax.Array:
        lower, upper = passing_steps(still_w, per_r, still_critical)
        return jnp.stack([_argmax(lower), _argmax(-upper)])

    # Only the two rows that end an interval have a derivative. Finding them first spares it n² numbers for each sample.
    ends = jax.lax.map(first_to_fail, still_per_r)  # (n, 2, samples)
    rows, samples = jnp.arange(len(means))[:, None, None], jnp.arange(len(w))
    lower, upper = passing_steps(w[samples, ends], per_r[rows, ends], critical)
    start = w.T - means[:, None]
    return normal_mass(start + lower[:, 0], start + upper[:, 1]).mean(axis=1)


def _argmax(values: jax.Array) -> jax.Array:
    """Along the last axis. XLA vectorises the maximum of integers, but not argmax, so the position rides in them."""
    bits = jax.lax.bitcast_convert_type(values, jnp.int64)
    rising = jnp.where(bits < 0, bits ^ jnp.iinfo(jnp.int64).max, bits)
    mask = (1 << values.shape[-1].bit_length()) - 1
    return ((rising & ~mask) | jnp.arange(values.shape[-1])).max(axis=-1) & mask
