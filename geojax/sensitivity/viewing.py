"""With a CRS, a derived quantity's function gets its points as it would if it were observed."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from geojax.errors import InputError
from geojax.geodesy.patches import Place
from geojax.network.grid_coordinates import NAME_A_CRS
from geojax.observations.arguments import PointArgument, View, constants_of
from geojax.observations.definition import ObservationType
from geojax.observations.on_earth import as_seen
from geojax.sensitivity.directory import Directory

_Named = dict[str, Any]


def viewed(
    directory: Directory, function: Callable, name: str, points: list[PointArgument], slots: dict[str, np.ndarray]
) -> tuple[Callable[[_Named, _Named], _Named], _Named]:
    """What turns the function's keywords into those on the Earth, and the patches that it needs, by argument."""
    needs_crs = any(point.view in (View.GEOCENTRIC, View.ELLIPSOID) for point in points)
    if directory.patches is None and needs_crs:
        raise InputError(f"{name} needs the network's coordinate reference system. {NAME_A_CRS}")
    if directory.patches is None or not (needs_crs or sum(1 + own.is_list for own in points if own.is_sighted) > 1):
        return lambda keywords, patches: keywords, {}
    constants = function.constants if isinstance(function, ObservationType) else constants_of(function, points)

    def viewer(keywords: _Named, patches: _Named) -> _Named:
        received, station = dict(keywords), None
        for point in points:
            given, patch = keywords[point.name], jnp.asarray(patches[point.name])
            state = list(jnp.moveaxis(given, -1, 0)) if len(point.axes) > 1 else [given]
            if point.is_list and station is None:
                station = as_seen(point, [own[0] for own in state], patch[0], None, 0.0)[1]
            lifts = (keywords.get(own.name, own.default) for own in constants if own.above == point.name)
            lift = sum(jnp.asarray(own) for own in lifts if own is not None)
            numbers, station = as_seen(point, state, patch, station, lift)
            seen = jnp.stack(list(numbers), axis=-1) if len(point.axes) > 1 else numbers[0]
            received[point.name] = Place.unpacked(seen) if point.is_place else seen
        return received | {
            own.name: jnp.asarray(keywords.get(own.name, 0.0)) + 1 for own in constants if own.is_refraction
        }

    firsts = {point.name: slots[point.name][..., 0] if len(point.axes) > 1 else slots[point.name] for point in points}
    return viewer, {key: directory.patches[directory.layout.point_of(first)] for key, first in firsts.items()}
