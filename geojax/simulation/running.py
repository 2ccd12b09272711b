"""Spreads the trials over processes, devices and cores, in chunks, and adds up what comes back."""

import abc
import contextlib
import functools
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from geojax.linalg.threads import one_thread
from geojax.progress import announce, showing_progress
from geojax.solver.kernels import QUICK_OPTIONS, if_accepted

# Without the first two rewrites, XLA fuses each pass over the rows into one vectorised loop, five times as fast.
# The third would split those short loops over cores that are all busy already. The fourth would drop each barrier
# before the fusing, which then repeats what `judging.once` holds. Products of matrices must stay with
# YNNPACK: while two calls run at once, Eigen's can come out with a wrong block (JAX 0.10.2; 25 x 2,560 x 2,560).
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner,cse_barrier_expander",
}
# Less work than the first is done sooner than XLA would optimise its code lightly, and than the second, fully.
_WORK_WORTH_OPTIMISING = 25_000_000, 150_000_000
_LIGHT_OPTIONS = QUICK_OPTIONS | {"xla_backend_optimization_level": 1}  # twice the compiling, a tenth of the running
_CHUNK_SECONDS, _MOST_ADDED_SECONDS = 0.2, 2.0
_LARGEST_CHUNK = 1 << 30  # the kernels count in 32 bits
_THREAD_BYTES = 500_000_000
_CACHE_ENTRIES = 1 << 17
_BYTES_PER_ENTRY = 8 * 16 * 2  # XLA keeps up to 16 copies of a double, and two calls run at once
_SMALL_DEVICE_BYTES = 4 << 30  # for one that does not tell


class Job(eqx.Module):
    """Sums over noise samples, each of which is known by its number."""

    is_traced: ClassVar[bool] = True  # if not, it is called as it is, with two integers

    @abc.abstractmethod
    def __call__(self, start: jax.Array, stop: jax.Array) -> Any:
        """The arrays of sums over this range of samples. It is traceable."""

    @property
    @abc.abstractmethod
    def work(self) -> int:
        """About how many numbers are computed for each sample."""

    @property
    def least_chunk(self) -> int:
        """Chunks are multiples of so many samples, since fewer would hardly be done sooner."""
        return 1

    @property
    def differentiates(self) -> bool:
        """Whether it takes the derivative of a type or a loss, which unoptimised code can get wrong."""
        return False

    def fed(self, block: Any) -> "Job":
        """The job with what the host has made of a range of samples, if it needs that."""
        return self

    def briefer(self) -> "Job":
        """The same job in less code, for a run that is shorter than its compiling."""
        return self

    def widened(self, sums: Any) -> "Job | None":
        """The job that must replace this one, if these sums show that it cannot settle every trial."""
        return None


class Sums(NamedTuple):
    """What the noise samples that were finished have given."""

    totals: list[Any]  # one for each job
    samples: int


Feed = Callable[[int, int], Iterator[tuple[int, int, Any]]]


def summed(
    jobs: Sequence[Job], samples: int, chunk: int | None, trials_per_sample: int, feed: Feed | None = None
) -> Sums:
    """Add up each job over the sample numbers from 0 up. After Ctrl-C, there are fewer samples.

    Args:
        chunk: the samples in one call. By default it grows until a call takes a fifth of a second, or several
            times as long as the first.
        trials_per_sample: for the progress bar.
        feed: cuts a range into parts, at least one, and gives each with the block that the jobs are `fed`.
    """
    mesh = Mesh(np.array(jax.local_devices()), ("trials",))
    blocks = feed or (lambda start, stop: iter([(start, stop, None)]))
    with showing_progress():
        announce("compiling")
        jobs = [job.fed(next(blocks(0, 0))[2]) for job in jobs] if feed else jobs
        runners = [_Runner(job, mesh, job.work * samples) for job in jobs]

    def work(start: int, stop: int) -> tuple[Sums, float]:
        began = time.perf_counter()
        parts = ([runner(*each) for runner in runners] for each in blocks(start, stop))
        totals = functools.reduce(lambda one, other: jax.tree.map(np.add, one, other), parts)
        return Sums(totals, stop - start), time.perf_counter() - began

    sums, overhead = work(0, 0)
    process, processes = jax.process_index(), jax.process_count()
    start, end = process * samples // processes, (process + 1) * samples // processes
    threads = _threads(mesh, sums)
    unit = chunk or mesh.size * min(job.least_chunk for job in jobs)
    size, aim = unit, 0.0
    running: deque[Future[tuple[Sums, float]]] = deque()
    with (
        contextlib.suppress(KeyboardInterrupt),
        one_thread(),
        ThreadPoolExecutor(threads) as pool,
        _progress((end - start) * trials_per_sample) as advance,
    ):
        while start < end or running:
            while start < end and len(running) < threads:
                # Near the end, the rest is shared out, so that no thread is left to finish alone.
                share = min(size, max(size // 4, (end - start) // threads))
                stop = min(end, start + min(max(unit, share - share % unit), _LARGEST_CHUNK))
                running.append(pool.submit(work, start, stop))
                start = stop
            part, seconds = running.popleft().result()
            sums = jax.tree.map(np.add, sums, part)  # one assignment, so an interruption cannot split it
            advance(part.samples * trials_per_sample)
            if chunk is None:
                # One sample takes as long as a block of them, which on a slow or busy machine exceeds the usual aim.
                aim = aim or max(_CHUNK_SECONDS, 10 * overhead, seconds + min(3 * seconds, _MOST_ADDED_SECONDS))
                size = max(size, round(part.samples * min(aim / seconds, 8.0)))
    if processes > 1:
        sums = _of_all_processes(sums)
    return Sums(sums.totals, int(sums.samples))


def _of_all_processes(sums: Sums) -> Sums:
    from jax.experimental import multihost_utils

    # An exchange gives up on a process that is 30 s late. This waits for each as long as it lives.
    with multihost_utils.live_devices(jax.devices()):
        pass
    return jax.tree.map(_over_devices, multihost_utils.process_allgather(sums))


def level_of(work: int) -> int:
    """How far code for so much work is optimised: 0 not at all, 1 lightly and 2 fully."""
    return sum(work > worth for worth in _WORK_WORTH_OPTIMISING)


def is_on_cpu() -> bool:
    return jax.local_devices()[0].platform == "cpu"


def fitting(entries: int, on_cpu: bool) -> int:
    """How many trials or samples to take at once, if each holds so many numbers.

    A CPU wants what fits its cache, and a GPU all that its memory has room for. On a GPU it is a power of two, so that
    like networks and like devices share their compiled code.
    """
    if on_cpu:
        return max(1, _CACHE_ENTRIES // entries)
    return 1 << max(0, (_device_bytes() // (_BYTES_PER_ENTRY * entries)).bit_length() - 1)


def _device_bytes() -> int:
    """What JAX may use of the smallest local device."""
    return min((device.memory_stats() or {}).get("bytes_limit", _SMALL_DEVICE_BYTES) for device in jax.local_devices())


class _Runner:
    """A job on all local devices, each of which takes a part of a range. Several threads may call it."""

    def __init__(self, job: Job, mesh: Mesh, work: int) -> None:
        self._mesh, self._level, self._lock = mesh, level_of(work), threading.Lock()
        self._job = self._compiled(job)

    def __call__(self, start: int, stop: int, block: Any) -> Any:
        # Placed as the first block was, or the job would be compiled a second time.
        job = self._job.fed(jax.device_put(block, NamedSharding(self._mesh, PartitionSpec())))
        sums = self._run(job, start, stop)
        if (wider := job.widened(sums)) is None:
            return sums
        with self._lock:
            self._job = self._compiled(wider)
        return self(start, stop, block)

    def _compiled(self, job: Job) -> Job:
        if job.is_traced:
            arrays, rest = eqx.partition(job if self._level == 2 else job.briefer(), eqx.is_array)
            job = eqx.combine(jax.device_put(arrays, NamedSharding(self._mesh, PartitionSpec())), rest)
            self._run(job, 0, 0)
        return job

    def _run(self, job: Job, start: Any, stop: Any) -> Any:
        if not job.is_traced:
            return job(start, stop)
        edges = start + np.arange(self._mesh.size + 1) * (stop - start) // self._mesh.size
        by_device = NamedSharding(self._mesh, PartitionSpec("trials"))
        ranges = jax.device_put(np.column_stack([edges[:-1], edges[1:]]), by_device)
        return jax.tree.map(_over_devices, _sharded(self._mesh, 2 if job.differentiates else self._level)(job, ranges))


@functools.cache
def _sharded(mesh: Mesh, level: int) -> Callable[[Job, jax.Array], Any]:
    """Runs a job with one (start, stop) range for each device, and stacks the sums by device."""

    def on_all(job: Job, ranges: jax.Array) -> Any:
        arrays, rest = eqx.partition(job, eqx.is_array)

        def on_one(arrays: Any, ranges: jax.Array) -> Any:
            return jax.tree.map(lambda sums: sums[None], eqx.combine(arrays, rest)(*ranges[0]))

        specs = (PartitionSpec(), PartitionSpec("trials"))
        return jax.shard_map(on_one, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)(arrays, ranges)

    options = if_accepted(**_CPU_OPTIONS, **(QUICK_OPTIONS, _LIGHT_OPTIONS, {})[level]) if is_on_cpu() else {}
    return eqx.filter_jit(on_all, compiler_options=options)  # type: ignore[call-overload]


def _over_devices(sums: Any) -> np.ndarray:
    sums = np.asarray(sums)
    return sums.sum(axis=0, dtype=np.int64 if sums.dtype.kind == "i" else float)


def _threads(mesh: Mesh, sums: Sums) -> int:
    """The calls that run at once. XLA leaves a loop of small steps on one core of a CPU."""
    if not is_on_cpu():
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    size = sum(part.nbytes for part in jax.tree.leaves(sums.totals))
    return max(1, min(cores, _THREAD_BYTES // (size + 10_000_000)) // mesh.size)


@contextlib.contextmanager
def _progress(total: int) -> Iterator[Callable[[int], object]]:
    """A bar on a terminal's standard error, once the job has become slow."""
    if not (sys.stderr and sys.stderr.isatty()) or jax.process_index():
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=" trials", unit_scale=True, delay=0.5, leave=False) as bar:
        yield bar.update
