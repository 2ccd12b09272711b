"""Starting values of parameters, against the values that the observations were simulated with."""

from typing import Annotated

import jax.numpy as jnp
import numpy as np
import pytest

import geojax as gj
from geojax.starting_values.parameters import starting_parameters

POINTS = np.random.default_rng(0).uniform(0, 1000, (8, 2)) + [2.6e6, 1.2e6]
FAN = [(0, target) for target in range(1, 8)]
BLUNDER = np.arange(7) == 0


def parameters_of(made):
    snapshot = made.snapshot()
    values = starting_parameters(snapshot, snapshot.points.coordinates)
    assert np.isfinite(values).all()
    return dict(zip(snapshot.parameters.names, values, strict=True))


@pytest.mark.parametrize("orientation", [0.0, 1.0, np.pi, 2 * np.pi - 1e-6])
@pytest.mark.parametrize("blunder", [100 * gj.GON, 200 * gj.GON])
def test_orientation(survey, orientation, blunder):
    made = survey(POINTS, fixed=range(7))  # The last target has no coordinates.
    made.orientations[0] = orientation
    (found,) = parameters_of(made.directions(FAN, blunder * BLUNDER)).values()
    assert abs(np.exp(1j * found) - np.exp(1j * orientation)) < 1e-4


def test_scale_and_constant_together(survey):
    made = survey(POINTS, fixed=range(8))
    error = 300e-6 * np.hypot(*made.offsets(FAN)[:, :2].T) + 0.25 + 1000 * BLUNDER
    found = parameters_of(made.distances(FAN, error, scale="scale", constant="constant"))
    assert found["scale"] == pytest.approx(300e-6, abs=30e-6)
    assert found["constant"] == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize("rotation", [0.0, 1.6, 3.14, -2.5])
def test_helmert_parameters_with_a_shared_rotation(survey, rotation):
    made = survey(POINTS, fixed=range(8))
    turned = (POINTS @ [1, 1j]) * 1.0002 * np.exp(1j * rotation)
    turned[3] += 1000
    value, sessions = np.column_stack([turned.real, turned.imag]), gj.GnssSessions(made.net, sigma=0.005)
    sessions.add("A", ["0"], value=value[:1] + 50)
    sessions.add("B", list("1234567"), value=value[1:], code="++==")
    found = parameters_of(made)
    assert found["rotation of session A"] == pytest.approx(rotation, abs=1e-4)
    assert found["scale of session A"] == pytest.approx(2e-4, abs=1e-4)


def test_a_nonlinear_parameter_and_a_planned_one(survey):
    @gj.observation("time")
    def echo(station: gj.Plane, target: gj.Plane, speed: Annotated[gj.Parameter, gj.RATIO] = 1500.0):
        return jnp.linalg.norm(target - station) / speed

    made = survey(POINTS, fixed=range(8))
    made.add(echo, FAN, np.hypot(*made.offsets(FAN)[:, :2].T) / 340, 1e-6, speed="air")
    made.add(echo, FAN, np.ones(7), 1e-6, speed="given")
    made.net.add(echo, "0", "1", sigma=1e-6, speed="planned")
    made.net.add_parameter("given", 77.0)
    assert parameters_of(made) == pytest.approx({"air": 340, "planned": 1500, "given": 77}, abs=0.01)
