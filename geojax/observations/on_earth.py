"""An observation type on the ellipsoid: the same function, handed its points as its annotations ask for them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from geojax.geodesy.frame import EAST, UP
from geojax.geodesy.patches import GEOID_HEIGHT, HELD_HEIGHT, in_horizon, place_at
from geojax.observations.arguments import ConstantArgument, View
from geojax.observations.definition import ObservationType


class OnEarth(ObservationType):
    """A type with its points' (points, 16) patches as a first constant. It takes the same slots as the plain one."""

    def __init__(self, plain: ObservationType) -> None:
        vars(self).update(vars(plain), measures=plain.measures)
        self.flat = plain
        self.constants = (ConstantArgument("_patches", None, None), *plain.constants)

    def __reduce__(self) -> Any:
        return on_earth, (self.flat,)

    @property
    def differentiable(self) -> ObservationType:
        return on_earth(self.flat.differentiable)

    @property
    def rough(self) -> ObservationType:
        """As a condition's `Equations` have it."""
        return on_earth(self.flat.rough)  # type: ignore[attr-defined]

    def predict(self, unknowns: jax.Array, constants: Sequence[jax.Array]) -> jax.Array:
        patches, *own = constants
        lifts = [0.0] * len(self.points)
        for position, constant in enumerate(self.flat.constants):
            for number, point in enumerate(self.points):
                if constant.above == point.name.partition("[")[0]:
                    lifts[number] += own[position][point.member] if own[position].ndim else own[position]  # type: ignore[call-overload]
            if constant.is_refraction:  # the horizon has the curvature already, so (1 - k) must become -k
                own[position] = own[position] + 1
        received, offset, station = [], 0, None
        for number, (point, lift) in enumerate(zip(self.points, lifts, strict=True)):
            patch, state = patches[number], unknowns[offset : offset + len(point.axes)]
            offset += len(point.axes)
            if EAST not in point.axes or point.view is View.GRID:
                received.append(state + patch[GEOID_HEIGHT] if point.view is View.ELLIPSOID else state)
                continue
            place = place_at(patch, state[0], state[1], state[UP] if UP in point.axes else patch[HELD_HEIGHT], jnp)
            if point.view is View.GEOCENTRIC:
                received.append(place.position)
            elif point.view is View.ELLIPSOID:
                received.append(place.packed(jnp))
            elif station is None:
                station, origin = place, jnp.stack([state[0], state[1], place.height])
                received.append(state)
            else:
                # The function adds the lift along the station's plumb line, but it belongs along the point's own.
                sight = place.position - station.position + lift * (place.plumb_line - station.plumb_line)
                received.append((origin + in_horizon(station.plumb_line, sight, jnp))[: len(point.axes)])
        return self.flat.predict(jnp.concatenate([*received, unknowns[offset:]]), own)


@functools.cache
def on_earth(plain: ObservationType) -> ObservationType:
    """One for each type, so that it is compiled once."""
    return OnEarth(plain)
