"""`jax.jit` for code that runs a few times only, so that compiling is all of its cost."""

import jax

from geojax.solver.kernels import QUICK_OPTIONS, if_accepted


def quick_jit(function):
    return jax.jit(function, compiler_options=if_accepted(**QUICK_OPTIONS))
