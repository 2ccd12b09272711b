"""Brings epochs whose networks have a CRS into one grid, and says where that cannot be known."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from geojax.deformation.epochs import Epoch
from geojax.errors import InputError, listing
from geojax.geodesy.frame import EAST, UP
from geojax.geodesy.projection import Projection

_SAME_GEOID = 1e-4  # metres; a grid's height changes by less where a point moves by a metre


def in_one_grid(epochs: Sequence[Epoch], names: Sequence[str]) -> tuple[list[Epoch], list[str]]:
    """The epochs in the grid of the first that has a CRS, and warnings. Another geodetic datum is refused."""
    named = list(zip(epochs, names, strict=True))
    first, first_name = next((pair for pair in named if pair[0].projection), named[0])
    if (grid := first.projection) is None:
        return list(epochs), []
    brought, remarks = [], []
    for epoch, name in named:
        own = epoch.projection
        if own is None:
            if not epoch.is_geocentric:
                remarks.append(
                    f"There is no CRS for {name}, so its coordinates are taken to be in the grid of {first_name}, "
                    f"{grid.grid}. Unless it was reduced to that, the grid's scale passes for displacements: adjust "
                    "both with the CRS."
                )
        elif not own.has_datum_of(grid):
            raise InputError(
                f"{first_name} is in {grid.name}, and {name} in {own.name}, which has another geodetic datum. The "
                "difference would pass for displacements: adjust both in one CRS"
            )
        else:
            if not own.has_grid_of(grid):
                epoch = _reprojected(epoch, own, grid, name)
                remarks.append(f"The coordinates of {name} were converted from {own.grid} to {grid.grid}.")
            if other := _with_another_geoid(first, epoch):
                remarks.append(
                    f"The geoid heights of {listing(other)} differ between {first_name} and {name}. Where heights come "
                    "from GNSS or zenith angles, that passes for displacements: adjust both with one geoid."
                )
        brought.append(epoch)
    return brought, remarks


def _with_another_geoid(first: Epoch, second: Epoch) -> list[str]:
    assert first.geoid_heights is not None and second.geoid_heights is not None
    earlier = dict(zip(first.ids, first.geoid_heights, strict=True))
    later = zip(second.ids, second.geoid_heights, strict=True)
    return [name for name, own in later if abs(own - earlier.get(name, own)) > _SAME_GEOID]


def _reprojected(epoch: Epoch, own: Projection, grid: Projection, name: str) -> Epoch:
    """Cofactors and motions follow by J = ∂p'/∂p, which is A'⁺ A with the derivatives A of the normal in each grid."""
    coordinates, placed = epoch.coordinates.copy(), np.isfinite(epoch.coordinates[:, EAST])
    before = epoch.coordinates[placed, :UP]
    coordinates[placed, :UP] = after = grid.to_grid(*own.to_geographic(before))
    if not np.isfinite(slopes := grid.tangents(after)[2]).all():
        raise InputError(f"{name} lies off the map of the CRS {grid.name}: adjust all epochs in one CRS")
    count = len(coordinates)
    blocks = np.tile(np.eye(3), (count, 1, 1))
    blocks[placed, :UP, :UP] = np.linalg.pinv(slopes) @ own.tangents(before)[2]
    jacobian = scipy.sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()

    def cofactors(slots: np.ndarray) -> np.ndarray:
        turn = jacobian[slots][:, slots]  # east and north are always compared together
        return turn @ (turn @ epoch.cofactors(slots)).T

    return dataclasses.replace(
        epoch, coordinates=coordinates, cofactors=cofactors, motions=jacobian @ epoch.motions, projection=grid
    )
