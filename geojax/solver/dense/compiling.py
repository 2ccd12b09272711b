"""The quick way of compiling, for jobs in which it takes longer than running does."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from geojax.solver.kernels import BRISK_OPTIONS


def compiled(function: Callable) -> Callable:
    """`jax.jit`, for a function that is not called under another transformation."""
    return jax.jit(function, compiler_options=if_accepted(**BRISK_OPTIONS))


@functools.cache
def if_accepted(**options: Any) -> dict[str, Any]:
    """These compiler options, or none: they only save time, and XLA does not promise to keep them."""
    try:
        jax.jit(lambda: 0.0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options
