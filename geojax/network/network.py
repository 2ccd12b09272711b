"""The network that a user builds or reads."""

import copy
import dataclasses
import math
import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from geojax.errors import InputError, counted
from geojax.geodesy.frame import AXES
from geojax.geodesy.projection import crs_text
from geojax.network.additions import Origin, add_observations, in_order, is_sequence
from geojax.network.covariance import checked_correlation
from geojax.network.matrices import add_linear_model
from geojax.network.parameters import declare_parameters
from geojax.network.points import as_id, check_intact, declare_point
from geojax.network.priors import add_prior
from geojax.network.records import GEODETIC_NAMES, Records, Sigma
from geojax.observations.conditions import Condition
from geojax.observations.definition import ObservationType


class Network:
    """Points, parameters and observations, in metres and radians. Each scalar value is one *row*, counted from 0.

    Args:
        title: for the report.
        crs: the coordinate reference system, as pyproj takes it: "EPSG:25832", a PROJ string or WKT. With one, the
            network lies on that system's ellipsoid, and observations need no reductions. Without, it is flat.
        geoid: a GTX or GeoTIFF file of geoid heights, for the points that have no geoid of their own.
    """

    def __init__(self, title: str = "", *, crs: Any = None, geoid: str | os.PathLike | None = None) -> None:
        self._records = Records()
        conventions = self._records.conventions
        conventions.title = title
        conventions.crs = None if crs is None else crs_text(crs)
        conventions.geoid = None if geoid is None else os.fspath(geoid)

    @classmethod
    def from_matrices(cls, design: Any, covariance: Any, value: ArrayLike | None = None) -> Self:
        """The linear model l + v = A x, as in `Network.from_matrices([[1.0], [1.0]], [4.0, 1.0], [9.8, 10.1])`.

        Its rows are those of A, and its unknowns are the parameters "x0", "x1", ..., one for each column.

        Args:
            design: A, shape (n, u), dense or SciPy sparse. It may lack rank.
            covariance: Q of l: shape (n, n), or the (n,) variances, or one variance for all.
            value: l, shape (n,). `design`, `simulate` and `critical_value` need none.
        """
        network = cls()
        add_linear_model(network._records, design, covariance, value)
        return network

    def __repr__(self) -> str:
        records = self._records
        return f"<Network of {counted(len(records.points), 'point')} and {counted(records.row_count, 'observation')}>"

    def add_point(
        self,
        id: Any,
        east: ArrayLike | None = None,
        north: ArrayLike | None = None,
        height: ArrayLike | None = None,
        fixed: Any = False,
        datum: Any = False,
        *,
        geoid_height: ArrayLike | None = None,
        xi: ArrayLike | None = None,
        eta: ArrayLike | None = None,
        latitude: ArrayLike | None = None,
        longitude: ArrayLike | None = None,
        ellipsoidal_height: ArrayLike | None = None,
        ecef_x: ArrayLike | None = None,
        ecef_y: ArrayLike | None = None,
        ecef_z: ArrayLike | None = None,
    ) -> None:
        """Add a point, or several if `id` is a sequence.

        Args:
            id: the point's name.
            east, north, height: in metres. Those that are not fixed are starting values and may be left out.
                With a CRS they are its grid's, in metres and growing east and north whatever its own unit and axes
                are, and the height is above the geoid.
            fixed: True (all given coordinates), "plane" or "height".
            datum: the same choices, for the points whose corrections are kept least in a free network.
            geoid_height: N in metres. It and all that follow need a CRS.
            xi, eta: the deflection of the vertical to the north and to the east, in radians.
            latitude, longitude: in radians, from Greenwich; instead of `east` and `north`.
            ellipsoidal_height: in metres; instead of `height`.
            ecef_x, ecef_y, ecef_z: geocentric, in metres; instead of all other coordinates.
        """
        on_earth = (geoid_height, xi, eta, latitude, longitude, ellipsoidal_height, ecef_x, ecef_y, ecef_z)
        geodetic = {name: given for name, given in zip(GEODETIC_NAMES, on_earth, strict=True) if given is not None}
        if not is_sequence(id):
            declare_point(self._records, as_id(id), (east, north, height), fixed, datum, "", **geodetic)
            return
        arguments: tuple[Any, ...] = (east, north, height, fixed, datum, *geodetic.values())
        for axis, given in (*zip(AXES, arguments, strict=False), *geodetic.items()):
            check_intact(axis, given)
        columns = [in_order(given) if is_sequence(given) else [given] * len(id) for given in arguments]
        if any(len(column) != len(id) for column in columns):
            raise InputError(f"{len(id)} points are added, so every other argument needs one value or {len(id)}")
        for name, *entries in zip(in_order(id), *columns, strict=True):
            own = dict(zip(geodetic, entries[5:], strict=True)) if geodetic else {}
            coordinates = (entries[0], entries[1], entries[2])
            declare_point(self._records, as_id(name), coordinates, entries[3], entries[4], **own)

    def add(
        self,
        type: ObservationType,
        /,
        *point_ids: Any,
        value: ArrayLike | None = None,
        sigma: ArrayLike | Sigma | None = None,
        covariance: ArrayLike | None = None,
        group: Any = None,
        use: Any = True,
        **arguments: Any,
    ) -> np.ndarray:
        """Add one observation, or m of them if ids or values are sequences, and return their rows.

        Args:
            type: an observation type with c components, or c = 1.
            point_ids: one id, or m ids, for each of the type's points; one list of ids, or m, for a list of points.
            value: in metres or radians; shape (), (m,), (c,) or (m, c). Left out in a network that is only planned.
            sigma: in the value's unit; one for all, one each, or a `Sigma`.
            covariance: instead of `sigma`; shape (c, c), (m, c, c) or (m·c, m·c).
            group: the variance group, by default the type's name.
            use: False lists the observation with its misclosure, but keeps it out of the adjustment.
            arguments: the function's constants, and for each parameter the name of an unknown or a value to hold it at.

        Returns:
            The (m·c,) row numbers, as `correlate`, `without` and the result's observations count them.
        """
        if sigma is not None and covariance is not None:
            raise InputError("give sigma or covariance, not both")
        records = self._records
        with records.all_or_nothing():
            rows = add_observations(records, type, point_ids, value, sigma, group, use, arguments, Origin())
            if covariance is not None:
                records.correlations.append(checked_correlation(rows, covariance, type.name))
        return rows.flatten()

    def constrain(
        self, type: ObservationType, /, *point_ids: Any, value: ArrayLike | None = None, **arguments: Any
    ) -> np.ndarray:
        """Hold a function of the unknowns at a value exactly, or m of them. Each row is one more degree of freedom.

        The arguments and the returned rows are those of `add`, but there is no sigma. A held bearing is
        `net.constrain(azimuth, "A", "B", value=50 * GON)`.
        """
        if isinstance(type, Condition):
            raise InputError(f"{type.name} is a condition, whose measurements have errors: use add, with their sigmas")
        if stray := sorted({"sigma", "covariance"} & arguments.keys()):
            raise InputError(f"a constraint is exact, and takes no {stray[0]}: leave it out, or use add")
        rows = self.add(type, *point_ids, value=value, **arguments)
        self._records.constraints.append(rows.copy())
        return rows

    def add_parameter(self, name: Any, value: Any = None, fixed: Any = False, datum: Any = False) -> None:
        """Give a named unknown a starting value or hold it, or do so for several if `name` is a sequence.

        Args:
            name: as `add` has it, or as the result lists it.
            value: in metres or radians. That of a `Vector[n]` has shape (n,). That of a `Rotation` is a matrix, a
                rotation vector or a SciPy `Rotation`. Several names take one value each, or one scalar for all.
            fixed: hold it at the value. Several names take one choice, or one each.
            datum: likewise, for those whose corrections to their values are kept least where the observations leave
                them a freedom, as the level of a gravity network.

        Example:
            net.add_parameter(["velocity at A", "velocity at B"], np.zeros((2, 2)), fixed=[True, False])
        """
        with self._records.all_or_nothing():
            declare_parameters(self._records, name, value, fixed, datum)

    def add_prior(self, result: Any, *, parameters: Sequence[str] | None = None) -> np.ndarray:
        """Observe an earlier solution, with its full covariance: `net.add_prior(load_result("last-year.json"))`.

        The network then adjusts as if it had the earlier observations too, so it must not have them itself. The
        result's fixed points stay fixed, and its coordinates are starting values where the network has none.

        Args:
            result: of `adjust`, `design` or `load_result`. Its covariance counts on the a priori scale.
            parameters: the names of those that are the same unknowns here. By default all are, but for those of one
                set-up or session, such as a set's orientation.

        Returns:
            The numbers of the new rows, one for each unknown. Their variance group is "prior".
        """
        if not hasattr(result, "_solved"):  # results are a layer above
            raise InputError(f"a prior is a result of adjust, design or load_result, not {type(result).__name__}")
        records = self.copy()._records
        rows = add_prior(records, result._solved, parameters)
        records.conventions.files += result._origin
        self._records = records
        return rows

    def correlate(self, rows: Any, covariance: ArrayLike) -> None:
        """Give n rows of any types an (n, n) covariance, in metres and radians squared. It replaces their sigmas."""
        numbers = row_numbers(rows, self._records.row_count)
        if len(np.unique(numbers)) < len(numbers):
            raise InputError("correlate: a row is named twice")
        self._records.correlations.append(checked_correlation(numbers[None], covariance))

    def set_default_sigma(self, group: ObservationType | str, sigma: float | Sigma) -> None:
        """Set the sigma, in metres or radians, for a group's or a type's observations that have none of their own."""
        model = sigma if isinstance(sigma, Sigma) else Sigma(sigma)
        parts = (model.constant, model.proportional, model.centring)
        if not (all(map(_is_finite, parts)) and min(parts) >= 0 and max(parts) > 0):
            raise InputError(f"a default sigma must be a positive number, such as 2 * MM, not {sigma!r}")
        if not isinstance(group, ObservationType | str):
            raise InputError(f"a default sigma is for an observation type or a group's name, not for {group!r}")
        self._records.default_sigmas[group if isinstance(group, str) else group.name] = model

    def copy(self) -> Self:
        """A network with the same content, which can be added to on its own."""
        twin, own = copy.copy(self), self._records
        shared = {id(entry): entry for entry in (*own.additions, *own.correlations, *own.inherited)}
        twin._records = copy.deepcopy(self._records, shared)
        return twin

    def without(self, rows: Any) -> Self:
        """A copy in which these rows are unused. `rows` is row numbers, or a mask such as a result's `flagged`."""
        dropped = np.zeros(self._records.row_count, bool)
        dropped[row_numbers(rows, self._records.row_count)] = True
        twin = self.copy()
        twin._records.additions = [
            (batch, dataclasses.replace(columns, use=columns.use & ~dropped[batch.rows]))
            for batch, columns in twin._records.additions
        ]
        return twin


def row_numbers(rows: Any, count: int) -> np.ndarray:
    """Numbers of some of `count` rows, from a user's numbers or mask."""
    if isinstance(rows, list | tuple):
        rows = np.concatenate([np.ravel(part) for part in rows]) if rows else np.zeros(0, int)
    numbers = np.array(rows).ravel()
    if numbers.dtype == bool and len(numbers) == count:
        return np.flatnonzero(numbers)
    if numbers.dtype.kind not in "iu" or (numbers < 0).any() or (numbers >= count).any():
        raise InputError(f"rows are numbers from 0 to {count - 1}, as Network.add returns them")
    return numbers.astype(np.int64)


def _is_finite(number: Any) -> bool:
    try:
        return math.isfinite(number)
    except TypeError:
        return False
