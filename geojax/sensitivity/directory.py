"""Finds an adjustment's coordinates and parameters in the solver's state, by their names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.errors import InputError, listing
from geojax.geodesy.frame import AXES
from geojax.network.earth import patches_at
from geojax.network.points import as_id
from geojax.observations.shapes import ROTATION, SCALAR, Shape, VectorShape
from geojax.units import ROTATION_VECTOR


class Directory:
    """The names of an adjustment's points and parameters.

    Attributes:
        offset: (slots,) the whole turns by which a parameter's reported value differs from that in the state.
        rows: where the problem's rows stand in the input.
        held: the names of the parameters that are not estimated.
        patches: (points, 16) where they have come to lie on the Earth; None in a flat network.
        names: for each unknown, (point id, axis) or (parameter name, "").
    """

    def __init__(self, adjustment: Adjustment) -> None:
        snapshot, state, numbers = adjustment.snapshot, adjustment.solution.at.state, adjustment.named_parameters
        self.layout, self.unknowns = adjustment.layout, adjustment.problem.unknowns
        self.rows = adjustment.problem.rows
        self.ids, self._known, self._parameter_names = snapshot.points.ids, adjustment.known, snapshot.parameters.names
        self._quantities = snapshot.parameters.quantities
        self._points = {name: number for number, name in enumerate(self.ids)}
        slots = self.layout.parameter_slot(numbers)
        self._parameters = {self.name_of(slot)[0]: slot for slot in slots.tolist()}
        self.held = [name for name, slot in self._parameters.items() if adjustment.problem.column_of[slot] < 0]
        self._open = set(self.unknowns[adjustment.datum.open_parameters].tolist())
        self.patches = patches_at(snapshot, self.layout.coordinates(state)) if snapshot.projection else None
        self.offset = np.zeros(len(state))
        if not adjustment.fit.is_planned:  # a plan reports no values
            self.offset[slots] = np.nan_to_num(adjustment.parameter_values - state[slots])

    @property
    def names(self) -> list[tuple[str, str]]:
        return [self.name_of(slot) for slot in self.unknowns.tolist()]

    def name_of(self, slot: int) -> tuple[str, str]:
        """(point id, axis) or (parameter name, "")."""
        if self.layout.is_coordinate(slot):
            return self.ids[self.layout.point_of(slot)], AXES[self.layout.axis_of(slot)]
        return str(self._parameter_names[self.layout.parameter_of(slot)]), ""

    def point(self, name: Any, axes: Sequence[int] | None = None) -> np.ndarray:
        """The slots of these coordinates, or of all that the point has. A height alone has shape ()."""
        number = self._points.get(as_id(name))
        if number is None:
            raise InputError(f"there is no point {as_id(name)!r}; the network has {listing(self.ids)}")
        known = np.flatnonzero(self._known[number])
        if not len(known):
            raise InputError(f"the point {self.ids[number]} is not determined: the warnings say why")
        if lacking := [AXES[axis] for axis in axes or () if axis not in known]:
            raise InputError(f"the point {self.ids[number]} has no fixed or adjusted {' and '.join(lacking)}")
        return self.layout.slot_of(number, np.squeeze(known if axes is None else axes))

    def shape_of(self, name: str) -> Shape:
        """That of the unknown with this name."""
        size = 0
        while name not in self._parameters and f"{name}[{size}]" in self._parameters:
            size += 1
        if not size:
            return SCALAR
        quantity = self._quantities[self.layout.parameter_of(self._parameters[f"{name}[0]"])]
        return ROTATION if quantity == ROTATION_VECTOR else VectorShape(size)

    def entries(self, name: str, shape: Shape) -> np.ndarray:
        """The (size,) slots of an unknown that is to be received in this shape. A rotation may be taken as a vector."""
        own = self.shape_of(name)
        if own != shape and (own, shape) != (ROTATION, VectorShape(3)) and (own != SCALAR or name in self._parameters):
            cure = "Parameter" if own == SCALAR else "Rotation" if own == ROTATION else f"Vector[{own.size}]"
            raise InputError(f"the parameter {name!r} has another shape than its argument: annotate that as {cure}")
        return np.array([self.parameter(entry) for entry in shape.names(name)])

    def parameter(self, name: str) -> np.ndarray:
        """The slot of a named parameter, shape ()."""
        if not isinstance(name, str) or name not in self._parameters:
            raise InputError(f"there is no parameter {name!r}; the result has {listing(self._parameters) or 'none'}")
        if self._parameters[name] in self._open:
            raise InputError(f"the parameter {name!r} is not determined: the warnings say why")
        return np.array(self._parameters[name])
