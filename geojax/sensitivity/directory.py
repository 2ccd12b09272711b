"""Finds a result's coordinates and parameters in the solver's state, by their names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geojax.adjustment.fitting import known_coordinates
from geojax.errors import InputError, listing
from geojax.geodesy.frame import AXES
from geojax.network.points import as_id
from geojax.results.result import Result


class Directory:
    """The names of a result that still has its analysis.

    Attributes:
        offset: (slots,) the whole turns that the result's table adds to a parameter's value in the state.
        names: for each unknown, (point id, axis) or (parameter name, "").
    """

    def __init__(self, result: Result) -> None:
        assert result._analysis is not None
        solution, snapshot = result._analysis.fit.solution, result._analysis.fit.snapshot
        self.ids, self._known = snapshot.points.ids, known_coordinates(solution.problem)
        self._points = {name: number for number, name in enumerate(self.ids)}
        self._first_parameter, self._parameter_names = self._known.size, snapshot.parameters.names
        self.unknowns = solution.problem.unknowns
        slots = {name: self._first_parameter + number for number, name in enumerate(self._parameter_names)}
        listed = result._content["parameters"]
        self._parameters = {name: slots[name] for name in listed["name"].tolist()}
        open_columns = solution.cofactors.datum.open_parameters
        self._open = set(self.unknowns[open_columns].tolist())
        self.offset, numbers = np.zeros(len(solution.at.state)), list(self._parameters.values())
        self.offset[numbers] = np.nan_to_num(listed["value"] - solution.at.state[numbers])

    @property
    def names(self) -> list[tuple[str, str]]:
        return [
            (self.ids[slot // 3], AXES[slot % 3])
            if slot < self._first_parameter
            else (str(self._parameter_names[slot - self._first_parameter]), "")
            for slot in self.unknowns.tolist()
        ]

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
        return 3 * number + np.squeeze(known if axes is None else axes)

    def parameter(self, name: str) -> np.ndarray:
        """The slot of a named parameter, shape ()."""
        if not isinstance(name, str) or name not in self._parameters:
            raise InputError(f"there is no parameter {name!r}; the result has {listing(self._parameters) or 'none'}")
        if self._parameters[name] in self._open:
            raise InputError(f"the parameter {name!r} is not determined: the warnings say why")
        return np.array(self._parameters[name])
