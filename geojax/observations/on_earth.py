"""An observation type on the ellipsoid: the same function, handed its points as its annotations ask for them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from geojax.geodesy.frame import EAST, UP
from geojax.geodesy.patches import GEOID_HEIGHT, HELD_HEIGHT, in_horizon, place_at, vectors_at
from geojax.observations.arguments import ConstantArgument, PointArgument, View
from geojax.observations.definition import ObservationType


class OnEarth(ObservationType):
    """A type with its points' (points, 16) patches as a first constant. It takes the same slots as the plain one."""

    def __init__(self, plain: ObservationType) -> None:
        vars(self).update(vars(plain), measures=plain.measures)
        self.flat, self.coordinate_count = plain, sum(len(point.axes) for point in plain.points)
        self.constants = (ConstantArgument("_patches", None, None), *plain.constants)

    def __reduce__(self) -> Any:
        return on_earth, (self.flat,)

    @property
    def stated_constants(self) -> tuple[ConstantArgument, ...]:
        return self.flat.stated_constants

    @property
    def differentiable(self) -> ObservationType:
        return on_earth(self.flat.differentiable)

    @property
    def rough(self) -> ObservationType:
        """As a condition's `Equations` have it."""
        return on_earth(self.flat.rough)  # type: ignore[attr-defined]

    def predict(self, unknowns: jax.Array, constants: Sequence[jax.Array]) -> jax.Array:
        count = self.coordinate_count
        received = jnp.stack(self.received(list(unknowns[:count]), constants))
        return self.flat.predict(jnp.concatenate([received, unknowns[count:]]), self.passed(constants))

    def passed(self, constants: Sequence[jax.Array]) -> list[jax.Array]:
        """The plain type's constants. The horizon has the curvature already, so 1 - k must become -k."""
        own = zip(self.flat.constants, constants[1:], strict=True)
        return [given + 1 if constant.is_refraction else given for constant, given in own]

    def received(self, coordinates: Sequence[jax.Array], constants: Sequence[jax.Array]) -> list[jax.Array]:
        """The numbers that the plain type gets for its points, from their coordinates in the grid, as scalars."""
        received: list[jax.Array] = []
        station, remaining = None, iter(coordinates)
        for point, patch in zip(self.points, constants[0], strict=True):
            state = [next(remaining) for _ in point.axes]
            numbers, station = as_seen(point, state, patch, station, self._lift(point, constants))
            received += list(numbers)
        return received

    def _lift(self, point: PointArgument, constants: Sequence[jax.Array]) -> Any:
        name = point.name.partition("[")[0]
        lifts = [given for constant, given in zip(self.constants, constants, strict=True) if constant.above == name]
        return sum(lift[point.member] if lift.ndim else lift for lift in lifts)


def as_seen(point: PointArgument, state: list[Any], patch: Any, station: Any, lift: Any) -> tuple[Any, Any]:
    """The numbers that a function gets for a point, from its coordinates in the grid, and the station after it.

    The station is None until a sighted point has become it. Coordinates, patches and lifts may be those of many points.
    """
    if EAST not in point.axes or point.view is View.GRID:
        return [state[0] + patch[..., GEOID_HEIGHT]] if point.view is View.ELLIPSOID else state, station
    east, north, height = state if UP in point.axes else (*state, patch[..., HELD_HEIGHT])
    if point.view is View.ELLIPSOID:
        return jnp.moveaxis(place_at(patch, east, north, height, jnp).packed(jnp), -1, 0), station
    _, plumb_line, _, position = vectors_at(patch, east, north, height, jnp)
    if point.view is View.GEOCENTRIC:
        return position, station
    if station is None:
        return state, (position, plumb_line, (east, north, height))
    start, vertical, origin = station
    # The function adds a target's height along the station's plumb line, but it stands along its own.
    sight = [position[at] - start[at] + lift * (plumb_line[at] - vertical[at]) for at in range(3)]
    seen = in_horizon(vertical, sight, jnp)
    return [origin[axis] + seen[axis] for axis in point.axes], station


@functools.cache
def on_earth(plain: ObservationType) -> ObservationType:
    """One for each type, so that it is compiled once."""
    return OnEarth(plain)
