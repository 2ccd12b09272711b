"""The networks of the Monte-Carlo tests, and their adjustment trial by trial. Few shapes keep the compiling short."""

import itertools
from unittest import mock

import jax.numpy as jnp
import numpy as np

import geojax as gj
from geojax.simulation import host
from geojax.simulation.setting import setting_of
from tests import surveys
from tests.compiling import quick_jit

TRUTH = np.vstack([surveys.scattered(5, seed=3)[:, :2], [[900.0, 100.0], [-700.0, 650.0]]])
UNUSED, TWINS, UNCHECKED = 0, [26, 27, 28], [29, 30]


@gj.observation(gj.LENGTH)
def taped(start: gj.Plane, end: gj.Plane, constant: gj.Parameter):
    return jnp.linalg.norm(end - start) + constant


def awkward(errors=0.0, planned=False, scale=1.0):
    """A free network with a user's type, correlated, unused and unchecked rows, and twins. Errors are in sigmas."""
    sights = [(station, target) for station in (0, 1, 2) for target in range(5) if target != station]
    rows = [("distance", 0, 1), *(("direction", *sight) for sight in sights)]
    rows += [("distance", *pair) for pair in itertools.combinations(range(5), 2)]
    rows += [("taped", 0, 2), ("taped", 1, 3), ("taped", 2, 4)]
    rows += [("distance", 5, target) for target in (0, 1, 2)] + [("distance", 6, 3), ("distance", 6, 4)]
    net = gj.Network()
    for number, position in enumerate(TRUTH):
        net.add_point(f"P{number}", *position, datum=number < 5)
    sigmas = scale * np.array(
        [5 * gj.CC if kind == "direction" else (2 + 0.1 * row) * gj.MM for row, (kind, *_) in enumerate(rows)]
    )
    for row, ((kind, start, end), error) in enumerate(zip(rows, errors * sigmas, strict=True)):
        value = surveys.exact_value(kind.replace("taped", "distance"), TRUTH[start], TRUTH[end]) + error
        function = taped if kind == "taped" else getattr(gj, kind)
        net.add(
            function, f"P{start}", f"P{end}", value=None if planned else value, sigma=sigmas[row], use=row != UNUSED
        )
    for block, coefficient in (([1, 2, 3, 4], 0.4), ([13, 14, 23], -0.3)):
        correlation = coefficient + (1 - coefficient) * np.eye(len(block))
        net.correlate(block, correlation * sigmas[block] * sigmas[block, None])
    return net


def compiled():
    """A context or a decorator under which even the smallest study goes to the kernel."""
    return mock.patch.object(host, "MOST_WORK", 0)


_drawn = quick_jit(lambda noise, numbers: noise.errors(numbers))


def noise_of(net, seed, trials=1, sampler=None):
    """(trials, rows) in sigmas: what `simulate` draws with this seed."""
    setting = setting_of(net, None, seed, sampler)
    noise = np.zeros((trials, setting.fit.snapshot.row_count))
    noise[:, setting.input_rows] = _drawn(setting.noise, np.arange(trials))
    return noise


def levelling(lines, sigmas, use=True):
    """A planned network of (from, to) lines, in which point 0 is fixed."""
    net = gj.Network()
    for point in np.unique(lines):
        net.add_point(str(point), height=0.0, fixed=bool(point == 0))
    net.add(gj.height_difference, *np.array(lines).astype(str).T.tolist(), sigma=sigmas, use=use)
    return net


def ten_lines():
    """Every line between five points."""
    return levelling(list(itertools.combinations(range(5), 2)), np.linspace(2, 5, 10) * gj.MM)


def meshed():
    """A levelling of 17 x 17 points and 548 lines, with an unused one, correlated ones, twins and a spur."""
    cells = np.arange(17 * 17).reshape(17, 17)
    lines = [*zip(cells[:-1].flat, cells[1:].flat, strict=True)]
    lines += [*zip(cells[:, :-1].flat, cells[:, 1:].flat, strict=True), (100, 300), (300, 118), (7, 301)]
    sigmas = np.random.default_rng(0).uniform(1, 2, len(lines) + 1) * gj.MM
    net = levelling([(0, 40), *lines], sigmas, use=np.arange(len(sigmas)) > 0)
    net.correlate([8, 30, 9], (0.4 + 0.6 * np.eye(3)) * sigmas[[8, 30, 9]] * sigmas[[8, 30, 9], None])
    return net
