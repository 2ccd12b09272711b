"""Models of researchers, each against what it would otherwise be fitted with. All are simulated, and timed warm."""

import runpy
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import least_squares

import geojax as gj
from benchmarks.timing import Row, best_times, ratio

_GALLERY = Path(__file__).parents[1] / "models"


def cylinder_fits(count: int) -> tuple[Callable[[], gj.Result], Callable[[], np.ndarray]]:
    """geojax's fit of a leaning cylinder, and SciPy's on the orthogonal distances, both from the same rough start."""
    rng, sigma, start = np.random.default_rng(0), 2 * gj.MM, np.array([10.1, 19.9, 0.0, 0.0, 1.4])
    angles, heights = rng.uniform(0, 2 * np.pi, count), rng.uniform(0, 10, count)
    frame = np.linalg.qr(np.c_[[0.02, -0.01, 1.0], np.eye(3)[:, :2]])[0]
    xyz = rng.normal(np.c_[heights, 1.5 * np.cos(angles), 1.5 * np.sin(angles)] @ frame.T + [10, 20, 0], sigma)
    net = gj.Network()
    net.add_point("axis", *start[:2])
    net.add_parameter("tilt", start[2:4])
    net.add_parameter("r", start[4])
    on_cylinder = runpy.run_path(str(_GALLERY / "cylinder.py"))["on_cylinder"]
    net.add(on_cylinder, "axis", tilt="tilt", radius="r", value=xyz, sigma=sigma)

    def distances(x: np.ndarray) -> np.ndarray:
        along = np.append(x[2:4], 1.0)
        return np.linalg.norm(np.cross(xyz - np.append(x[:2], 0.0), along / np.linalg.norm(along)), axis=1) - x[4]

    return lambda: gj.adjust(net), lambda: least_squares(distances, start).x


@gj.observation(gj.LENGTH)
def _with_clock(receiver: gj.Space, clock: gj.Parameter, sight: jax.Array) -> jax.Array:
    return sight @ receiver + clock


def station_with_clocks(count: int) -> gj.Network:
    """One unknown station, and so many parameters of two observations each."""
    rng, net = np.random.default_rng(0), gj.Network()
    clocks, sights = [f"clock {row // 2}" for row in range(2 * count)], rng.normal(size=(2 * count, 3))
    net.add_point("R", 0, 0, 0)
    net.add(_with_clock, "R", value=rng.normal(size=2 * count), sigma=1.0, clock=clocks, sight=sights)
    return net


def rows() -> Iterator[Row]:
    ours, scipys = cylinder_fits(20_000)
    assert abs(ours().parameters["value"]["r"] - scipys()[4]) < 1e-7
    what = "a cylinder through 20,000 points as a condition, with all statistics, against SciPy's `least_squares`"
    yield what, ratio(*best_times(ours, scipys, repeats=7)), "at most 5 ×"
    large, small = station_with_clocks(80_000), station_with_clocks(8_000)
    times = best_times(lambda: gj.adjust(large), lambda: gj.adjust(small))
    yield "80,000 parameters that meet at one station, against 8,000", ratio(*times), "at most 15 ×"
