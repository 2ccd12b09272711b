"""Reading and reducing an instrument's file: ten times the pointings, in a simulated traverse with rounds."""

import math
import tempfile
from functools import partial
from pathlib import Path

import geojax as gj
from benchmarks.timing import Row, best_times, ratio

_SIDE_SHOTS = 12  # of a set-up, beside two rounds to its neighbours: 20 pointings in all


def traverse(pointings: int) -> str:
    """As GSI-16, with the coordinates that the instrument would store."""

    def words(*entries: tuple[str, object]) -> str:
        return "*" + " ".join(f"{head}+{value:0>16}" for head, value in entries)

    def place(number: int) -> complex:
        return complex(1000 + 30 * (number % 2), 1000 + 100 * number)

    def coordinates(first: int, at: complex) -> list[tuple[str, object]]:
        return [(f"{first + axis}..00", round(1000 * size)) for axis, size in enumerate((at.imag, at.real, 100.0))]

    lines = []
    for number in range(1, pointings // 20 + 1):
        lines.append(words(("110001", f"S{number}"), *coordinates(84, place(number))))
        shots = [(f"S{number + step}", place(number + step), face) for face in (0, 1, 0, 1) for step in (-1, 1)]
        shots += [(f"P{number}.{k}", place(number) + complex(5 + k, 20 - k), 0) for k in range(_SIDE_SHOTS)]
        for target, at, face in shots:
            sight = at - place(number)
            reading = round((math.atan2(sight.imag, sight.real) / gj.GON + 200 * face) % 400 * 1e5)
            readings = ("21.322", reading), ("22.322", (100 + 200 * face) * 10**5), ("31..00", round(1000 * abs(sight)))
            lines.append(words(("110002", target), *readings, *coordinates(81, at)))
    return "\n".join(lines)


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        paths = {count: Path(folder, f"{count}.gsi") for count in (10_000, 100_000)}
        for count, path in paths.items():
            path.write_text(traverse(count))
        small, large = best_times(*(partial(gj.read, path) for path in paths.values()))
    return [("field file: reading and reducing 100,000 pointings over 10,000", ratio(large, small), "at most 15 ×")]
