"""Checks what the user asks of a simulation."""

import numbers
from typing import Any

import jax
import numpy as np

from geojax.errors import InputError
from geojax.network.snapshot import Snapshot

LARGEST_SIZES = {"float64": 1e6, "float32": 1e3}  # in sigmas; beyond, rounding error would drown the noise


def whole_number(name: str, value: Any, least: int, most: int = 2**62) -> int:
    """An integer within bounds. 1e6 will do."""
    is_whole = isinstance(value, numbers.Integral) or (isinstance(value, numbers.Real) and float(value).is_integer())
    if isinstance(value, bool) or not is_whole or not least <= int(value) <= most:
        upper = f" to {most:,}" if most < 2**62 or (is_whole and int(value) > most) else " up"
        raise InputError(f"{name} must be a whole number from {least}{upper}, not {value!r}")
    return int(value)


def precision(dtype: Any, nonlinear: bool) -> str:
    """`float64` or `float32`."""
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in LARGEST_SIZES:
        raise InputError(f"dtype is 'float64' or 'float32', not {dtype!r}")
    if nonlinear and name != "float64":
        raise InputError("the nonlinear engine works on coordinates, which need float64: choose one of the two")
    return name


def error_sizes(sizes: Any) -> np.ndarray:
    """(sizes,); or (sizes, 2) if any of them is a range."""
    try:
        each = [
            np.array(size, float) for size in (sizes if np.iterable(sizes) and not isinstance(sizes, str) else [sizes])
        ]
    except (TypeError, ValueError):
        each = []
    if not each or not all(size.shape in ((), (2,)) and np.isfinite(size).all() for size in each):
        raise InputError(
            "sizes must be a list of numbers, in sigmas, such as [3, 5, 7], or of ranges, such as [(3, 6), (6, 9)], "
            f"not {sizes!r}"
        )
    if not any(size.ndim for size in each):
        return np.array(each)
    ranges = np.array([np.broadcast_to(size, 2) for size in each])
    if (backwards := ranges[ranges[:, 0] > ranges[:, 1]]).size:
        raise InputError(f"a range of sizes starts at its lower end, unlike {tuple(backwards[0].tolist())}")
    return ranges


def check_largest(sigmas: float, dtype: str) -> None:
    """Refuse a study whose largest error has so many sigmas that it drowns the noise."""
    if sigmas > LARGEST_SIZES[dtype]:
        raise InputError(
            f"in {dtype}, sizes are limited to {LARGEST_SIZES[dtype]:,.0f} sigmas, or rounding would decide; these "
            f"reach {sigmas:,.0f}"
        )


def faulty_rows(observations: Any, snapshot: Snapshot) -> np.ndarray:
    """(cases, errors of each): rows in input order."""
    count = snapshot.row_count
    if observations is None:
        return np.flatnonzero(~snapshot.rows.exact)[:, None]
    try:
        rows = np.atleast_1d(np.asarray(observations))
    except ValueError:
        rows = np.zeros(0)
    if rows.dtype == bool and rows.shape == (count,):
        rows = np.flatnonzero(rows)
    if rows.dtype.kind not in "iu" or rows.ndim > 2 or not rows.size:
        raise InputError(
            "observations must be row numbers, such as [0, 7], or tuples of one length for several errors at once, "
            f"such as [(0, 7), (3, 4)], or a mask of the {count:,} rows that chooses at least one"
        )
    rows = rows.reshape(len(rows), -1).astype(int)
    if (stray := rows[(rows < 0) | (rows >= count)]).size:
        raise InputError(f"there is no observation {stray[0]}: the rows count from 0 to {count - 1:,}")
    if (np.diff(np.sort(rows, axis=1), axis=1) == 0).any():
        raise InputError("a tuple in observations names one row twice")
    if (held := rows[snapshot.rows.exact[rows]]).size:
        raise snapshot.refusal(held[0], "it is a constraint, which has no error: leave it out of the observations")
    if rows.shape[1] > 1 and (unused := rows[~snapshot.rows.use[rows]]).size:
        raise snapshot.refusal(unused[0], "it is not used, so it cannot be one of several errors")
    return rows


def check_sampler(sampler: Any, count: int) -> None:
    """Refuse a `noise` that does not give `count` finite numbers under JAX."""
    name = getattr(sampler, "__name__", type(sampler).__name__)
    cure = "noise(key, shape) must return an array of that shape, in sigmas, drawn with jax.random from the key"
    try:
        hash(sampler)
        draws = np.asarray(
            jax.jit(jax.vmap(lambda key: sampler(key, (count,))))(jax.random.split(jax.random.key(0), 64))
        )
    except Exception as error:
        first_line = (str(error).strip().splitlines() or [""])[0]
        raise InputError(f"the noise {name} fails ({type(error).__name__}: {first_line}): {cure}") from error
    if draws.shape != (64, count) or draws.dtype.kind not in "fiu" or not np.isfinite(draws).all():
        raise InputError(f"the noise {name} has the wrong shape, or is not finite: {cure}")
    if (draws == draws[0]).all() and np.ptp(draws[0]) > 0:
        raise InputError(f"the noise {name} is the same for every key, as happens with numpy.random: {cure}")
