"""Runs a JAX function of one row over many rows, from NumPy to NumPy, with as little compiling as can be."""

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from geojax.process import check_process

# Batches are padded to a few sizes, so that compiled code is reused.
_SMALL_CHUNK, _LARGE_CHUNK = 512, 4096
_ROWS_WORTH_OPTIMISING = 50_000
# These compile sooner, but may round two copies of one expression differently. JAX's derivative of a maximum or a
# minimum, as in `hypot`, compares such copies and is then zero. So they never serve a result that may depend on one.
BRISK_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
QUICK_OPTIONS = BRISK_OPTIONS | {  # not optimised at all
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}
_EXTREME = re.compile(r"stablehlo\.(maximum|minimum)")
_TINY_SUMS = {"xla_cpu_experimental_ynn_fusion_type": ""}  # inline; a library call for each takes thrice the time


def if_accepted(**options: Any) -> dict[str, Any]:
    """Those of the compiler options that this XLA knows: they only save time, and it does not promise to keep them."""
    check_process()
    if _accepts(*options.items()):
        return options
    return {name: value for name, value in options.items() if _accepts((name, value))}


@functools.cache
def _accepts(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0.0, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(function: Callable) -> Callable:
    """`jax.jit` for a search that takes longer to compile than to run, and whose outcome is checked by other code."""
    return jax.jit(function, compiler_options=if_accepted(**BRISK_OPTIONS))


@contextmanager
def checked_indices() -> Iterator[None]:
    """For tracing a user's function. JAX would otherwise take `point[2]` of a plane point for its north."""
    before = jax.config.values["jax_check_static_indices"]
    jax.config.update("jax_check_static_indices", True)
    try:
        yield
    finally:
        jax.config.update("jax_check_static_indices", before)


class Kernel:
    """A function from the arrays of one row to a tuple of arrays, mapped over rows. It costs `effort` plain ones."""

    def __init__(self, function: Callable[..., tuple[Any, ...]], effort: float = 1) -> None:
        self._function, self._effort = function, effort
        self._compiled: dict[tuple[Any, ...], Any] = {}

    def __call__(self, *columns: np.ndarray) -> list[np.ndarray]:
        """Apply it to (m, ...) float64 columns, with m at least 1."""
        count = len(columns[0])
        size, code = self.prepare(count, columns)
        outputs: list[np.ndarray] = []
        for start in range(0, count, size):  # one at a time: see `simulation/running.py` on calls that overlap
            stop = min(start + size, count)
            # Padding repeats a real row, which is sure to be in the function's domain.
            chosen = (
                slice(start, stop) if stop - start == size else np.minimum(np.arange(start, start + size), stop - 1)
            )
            parts = [np.asarray(part) for part in code(*[column[chosen] for column in columns])]
            outputs = outputs or [np.empty((count, *part.shape[1:]), part.dtype) for part in parts]
            for output, part in zip(outputs, parts, strict=True):
                output[start:stop] = part[: stop - start]
        return outputs

    def prepare(self, count: int, columns: Sequence[np.ndarray]) -> tuple[int, Any]:
        """The chunk size and the compiled code for `count` rows of the shape of these columns' rows."""
        check_process()
        size = _LARGE_CHUNK if count * self._effort > _ROWS_WORTH_OPTIMISING else _SMALL_CHUNK
        key = (size, *(column.shape[1:] for column in columns))
        if key not in self._compiled:
            if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
                raise RuntimeError("JAX's 64-bit mode has been turned off, and geojax needs it")
            host = jax.sharding.make_single_device_sharding(_host_device())
            shapes = [jax.ShapeDtypeStruct((size, *row.shape[1:]), np.float64, sharding=host) for row in columns]
            with checked_indices():
                lowered = jax.jit(jax.vmap(self._function)).lower(*shapes)
            options: dict[str, Any] = QUICK_OPTIONS if size == _SMALL_CHUNK else BRISK_OPTIONS
            options = {} if _EXTREME.search(lowered.as_text()) else options
            options = options | _TINY_SUMS if self._effort > 1 else options
            try:
                self._compiled[key] = lowered.compile(options)
            except jax.errors.JaxRuntimeError:  # asking first would cost a small job one more compilation
                self._compiled[key] = lowered.compile(if_accepted(**options))
        return size, self._compiled[key]


def _host_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]
