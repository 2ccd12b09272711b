"""A solution with its full covariance and without its observations: all that a later job needs of an earlier one."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geojax.geodesy.frame import AXES
from geojax.geodesy.projection import Projection, projection_of
from geojax.network.layout import Layout
from geojax.units import Quantity


@dataclass(frozen=True)
class Solved:
    """The p points and q named parameters of a result, fresh or loaded. Slots are those of their `Layout`."""

    ids: list[str]
    names: list[str]
    quantities: list[Quantity]
    state: np.ndarray  # (slots,); NaN for a coordinate that a point lacks, and for a parameter with no value
    fixed: np.ndarray  # (slots,)
    datum: np.ndarray  # (p, 3): the coordinates that close a datum defect
    observed: np.ndarray  # (p, 3): those that a used observation reaches; a fixed one may have none
    is_local: np.ndarray  # (q,): the parameter belongs to one set-up or session, and so to this survey
    is_datum: np.ndarray  # (q,): it is marked to close a datum defect
    is_open: np.ndarray  # (q,): it is undetermined
    cofactors: Callable[[np.ndarray], np.ndarray]  # a new dense Qxx for these slots; 0 for one that is no unknown
    control: np.ndarray  # the k slots of the fixed coordinates that it rests on
    by_control: Callable[[], np.ndarray | None]  # (slots, k) derivatives by the `control`; None if they are not known
    motions: np.ndarray  # (slots, defect): G of the datum defect
    pieces: np.ndarray  # (3p,) labels of what moves as a whole
    is_planned: bool
    is_constrained: bool
    geoid: np.ndarray  # (p, 3) N, ξ and η as they were applied; NaN where taken as zero
    crs: str | None
    centre: tuple[float, float] | None  # as in a network's conventions

    @property
    def layout(self) -> Layout:
        return Layout(len(self.ids), len(self.names))

    @property
    def projection(self) -> Projection | None:
        """None if it is flat."""
        return None if self.crs is None else projection_of(self.crs, self.centre)

    @cached_property
    def unknowns(self) -> np.ndarray:
        """The slots that were estimated."""
        return unknown_slots(self.layout, self.state, self.fixed)

    def name_of(self, slot: int) -> str:
        return slot_name(self.ids, self.names, slot)

    def coordinates_of(self, name: str) -> list[int]:
        """The slots of the coordinates that a point has, or the slot of the one that is called like `900.east`."""
        point, _, axis = name.rpartition(".")
        point, axes = (name, AXES) if name in self._points else (point, (axis,))
        if point not in self._points:
            return []
        slots = zip(AXES, self.layout.slots_of(self._points[point]).tolist(), strict=True)
        return [slot for own, slot in slots if own in axes and np.isfinite(self.state[slot])]

    def numbers_of(self, name: str) -> list[int]:
        """The number of the parameter with this name, or those of its entries, such as `coefficients[0]`."""
        return self._parameters.get(name, [])

    @cached_property
    def _points(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.ids)}

    @cached_property
    def _parameters(self) -> dict[str, list[int]]:
        numbers = defaultdict(list)
        for number, name in enumerate(self.names):
            if name.endswith("]"):
                numbers[name.rpartition("[")[0]].append(number)
        return dict(numbers) | {name: [number] for number, name in enumerate(self.names)}


def unknown_slots(layout: Layout, state: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The parameters that are not fixed, after those coordinates that have a value and are not."""
    return np.flatnonzero((np.isfinite(state) | ~layout.is_coordinate(np.arange(layout.size))) & ~fixed)


def slot_name(ids: list[str], names: list[str], slot: int) -> str:
    """`900.east`, or a parameter's name."""
    layout = Layout(len(ids), len(names))
    if layout.is_coordinate(slot):
        return f"{ids[layout.point_of(slot)]}.{AXES[layout.axis_of(slot)]}"
    return names[layout.parameter_of(slot)]
