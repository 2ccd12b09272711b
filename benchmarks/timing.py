"""How the benchmarks take and show their times."""

import subprocess
import sys
import time
from collections.abc import Callable

Row = tuple[str, str, str]  # what, measured, target


def best_times(
    *jobs: Callable[[], object], repeats: int = 3, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Each job's shortest time in seconds. They take turns, so that a slow spell of the machine hits all."""
    best = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for number, job in enumerate(jobs):
            start = clock()
            job()
            best[number] = min(best[number], clock() - start)
    return best


def python(*arguments: str) -> Callable[[], str]:
    """A job that runs a fresh interpreter and returns what it prints."""
    return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True, text=True).stdout


def peak_gigabytes() -> float:
    """The most memory that this process has held, on Linux."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9


def ratio(ours: float, baseline: float) -> str:
    """`1.5 × (0.60 s / 0.40 s)`."""
    return f"{ours / baseline:.{2 if ours < 3 * baseline else 1}f} × ({ours:.2f} s / {baseline:.2f} s)"
