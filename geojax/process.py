"""What geojax needs of the process that it runs in. Without it JAX would hang or abort, with no word of the cause."""

import contextlib
import functools
import os
import sys

from geojax.errors import GeojaxError, NoSolutionError

# In MB, for the libraries and for the threads of each core: what a small adjustment takes on Linux, and a tenth more.
_NEEDS = {"RLIMIT_AS": ("address space", "-v", 650, 50), "RLIMIT_DATA": ("data", "-d", 250, 50)}
_M_ARENA_MAX = -8  # of glibc's mallopt

_has_lost_threads = False


def _note_fork() -> None:
    global _has_lost_threads
    # JAX has no public way to ask this that would not start its threads.
    started = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    _has_lost_threads = bool(started)


def watch_forks() -> None:
    """Let `check_process` know of every later fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def check_process() -> None:
    """Refuse to go on where JAX cannot compute. Call it before a job's first use of JAX."""
    if _has_lost_threads:
        raise GeojaxError(
            "this process was forked after its parent had used JAX, whose threads do not survive a fork. Start "
            'workers with "spawn": multiprocessing.get_context("spawn").Pool(), or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))'
        )
    _fit_into_memory_limits()
    _keep_freed_memory()


def is_out_of_memory(error: Exception) -> bool:
    """Whether this is how Python, XLA, a new thread or the loading of a library fails for want of memory."""
    words = (
        "RESOURCE_EXHAUSTED",
        "Out of memory",
        "Cannot allocate memory",
        "start new thread",
        "failed to map segment",
    )
    return isinstance(error, MemoryError) or any(word in str(error) for word in words)


@functools.cache
def _keep_freed_memory() -> None:
    """glibc returns freed memory to the system beyond twice the largest block so far, of up to 32 MB.

    Fetching it back for each temporary array takes a third of a mid-sized adjustment. This block is never touched.
    """
    with contextlib.suppress(MemoryError):
        bytes(31 << 20)


@functools.cache
def _fit_into_memory_limits() -> None:
    if sys.platform != "linux":  # Windows has no such limits, and macOS does not enforce them
        return
    import resource

    for name, (what, flag, base, per_core) in _NEEDS.items():
        limit = resource.getrlimit(getattr(resource, name))[0]
        if limit == resource.RLIM_INFINITY:
            continue
        _reserve_less()
        if limit < (needed := base + per_core * len(os.sched_getaffinity(0))) * 2**20:
            raise NoSolutionError(
                f"there is not enough memory: ulimit {flag} allows {limit >> 20:,} MB of {what}, and even a small job "
                f"needs {needed:,} MB on these cores. Raise the limit to `ulimit {flag} {needed << 10}` or more"
            )


def _reserve_less() -> None:
    """Each of XLA's threads would reserve 64 MB for malloc, and each core 80 MB for BLAS, all of it mostly unused."""
    import ctypes

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # it counts only if NumPy is still to be imported
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
