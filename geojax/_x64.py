"""JAX's 64-bit mode: float32 resolves national coordinates to half a metre."""

import os
import sys


def enable() -> None:
    """Turn 64-bit mode on without importing JAX, which reads the variable when it is imported later."""
    os.environ["JAX_ENABLE_X64"] = "1"
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
