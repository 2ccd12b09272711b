"""The quick way of compiling, for jobs in which it takes longer than running does."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def compiled(function: Callable) -> Callable:
    """`jax.jit`, for a function that is not called under another transformation."""
    return jax.jit(function, compiler_options=_options())


@functools.cache
def _options() -> dict[str, Any] | None:
    try:
        jax.jit(lambda: 0.0, compiler_options=_QUICK_OPTIONS)()
    except jax.errors.JaxRuntimeError:
        return None  # they only save time, and XLA does not promise to keep them
    return _QUICK_OPTIONS
