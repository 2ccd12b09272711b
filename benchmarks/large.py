"""100,000 points against 10,000, in a process of their own so that its peak memory is theirs."""

import json

from benchmarks.timing import Row, best_times, peak_gigabytes, python, ratio


def rows() -> list[Row]:
    small, large, peak = json.loads(python("-m", "benchmarks.large")())
    return [
        ("k = 317 over k = 100, all statistics", ratio(large, small), "at most 20 ×"),
        ("k = 317: peak memory of the process", f"{peak:.2f} GB", "at most 4 GB"),
    ]


if __name__ == "__main__":
    import geojax as gj
    from benchmarks.grid import simulated_grid

    small, large = simulated_grid(100).network(), simulated_grid(317).network()
    gj.adjust(small)
    print(json.dumps([*best_times(lambda: gj.adjust(small), lambda: gj.adjust(large), repeats=2), peak_gigabytes()]))
