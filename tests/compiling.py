"""`jax.jit` for code that runs a few times only, so that compiling is all of its cost."""

import functools

import jax

from geojax.solver.kernels import QUICK_OPTIONS, if_accepted


def quick_jit(function):
    # On the first call, since asking XLA starts it, and a process of a cluster must join the others before that.
    jitted = functools.cache(lambda: jax.jit(function, compiler_options=if_accepted(**QUICK_OPTIONS)))
    return lambda *arguments, **named: jitted()(*arguments, **named)
