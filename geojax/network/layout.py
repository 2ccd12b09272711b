"""Where a coordinate or a parameter stands in the state. No other module does this arithmetic.

The *state* is one vector: every point's east, north and height, and then every parameter. A *slot* is a place in it.
A *site* is a point's plane position or its height; a site is fixed, determined or left out as a whole.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geojax.geodesy.frame import AXES, UP
from geojax.network.records import Batch

_PER_POINT = len(AXES)


@dataclass(frozen=True)
class Layout:
    """The state of so many points and parameters. Its methods take single numbers or arrays of any shape."""

    point_count: int
    parameter_count: int

    @property
    def coordinate_count(self) -> int:
        return _PER_POINT * self.point_count

    @property
    def size(self) -> int:
        """The number of slots."""
        return self.coordinate_count + self.parameter_count

    @property
    def site_count(self) -> int:
        return 2 * self.point_count

    def state(self, coordinates: np.ndarray, parameters: Any) -> np.ndarray:
        """A value for each slot, from (points, 3) values and the parameters'. One number serves all parameters."""
        return np.concatenate([coordinates.ravel(), np.broadcast_to(parameters, self.parameter_count)])

    def coordinates(self, state: Any) -> Any:
        """The (points, 3, ...) part of a (slots, ...) array; of a NumPy array it is a view."""
        return state[: self.coordinate_count].reshape(self.point_count, _PER_POINT, *state.shape[1:])

    def parameters(self, state: Any) -> Any:
        """The (parameters, ...) part of a (slots, ...) array."""
        return state[self.coordinate_count :]

    def slot_of(self, point: Any, axis: Any) -> Any:
        """The slot of a point's coordinate. The arguments broadcast."""
        return _PER_POINT * point + axis

    def slots_of(self, point: Any) -> np.ndarray:
        """(..., 3): the slots of a point's east, north and height."""
        return self.slot_of(np.asarray(point)[..., None], np.arange(_PER_POINT))

    def parameter_slot(self, parameter: Any) -> Any:
        return self.coordinate_count + parameter

    def received_by(self, batch: Batch) -> np.ndarray:
        """(m, d): the slots that each observation's function receives, in the order of `ObservationType.predict`."""
        coordinates = [
            self.slot_of(batch.points[:, position], axis)
            for position, point in enumerate(batch.kind.points)
            for axis in point.axes
        ]
        return np.column_stack([*coordinates, self.parameter_slot(batch.parameters)])

    def is_coordinate(self, slot: Any) -> Any:
        return slot < self.coordinate_count

    def point_of(self, slot: Any) -> Any:
        """The point that a coordinate's slot belongs to."""
        return slot // _PER_POINT

    def axis_of(self, slot: Any) -> Any:
        """The axis of a coordinate's slot, as an index into `AXES`."""
        return slot % _PER_POINT

    def parameter_of(self, slot: Any) -> Any:
        """The number of the parameter in this slot."""
        return slot - self.coordinate_count

    def site_of(self, slot: Any) -> Any:
        """The site of a coordinate's slot."""
        return self.position_of(self.point_of(slot)) + (self.axis_of(slot) == UP)

    def position_of(self, point: Any) -> Any:
        """The site that is a point's plane position."""
        return 2 * point

    def height_of(self, point: Any) -> Any:
        """The site that is a point's height."""
        return 2 * point + 1

    def point_of_site(self, site: Any) -> Any:
        return site // 2

    def is_height(self, site: Any) -> Any:
        return site % 2 == 1
