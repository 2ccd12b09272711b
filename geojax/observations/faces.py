"""Which face of the theodolite a reading was taken in, where the user does not say."""

import numpy as np

from geojax.observations.rules import Readings
from geojax.units import GON

_HALF_TURN_TOLERANCE = 0.5 * GON  # far above any collimation error


def zenith_face(readings: Readings) -> dict[str, np.ndarray]:
    """A zenith angle beyond half a turn is face II."""
    return {"face": np.where(np.mod(readings.value, 2 * np.pi) > np.pi, 2.0, 1.0)}


def direction_face(readings: Readings) -> dict[str, np.ndarray]:
    """Faces in the sets that read some target twice, half a turn apart. Any other set is all face I.

    The coordinates tell the faces apart where they are known. Elsewhere a target's first reading is face I.
    """
    sets, targets = readings.parameters["orientation"], readings.points["target"]
    value = readings.value - np.pi * (readings.constants["face"] - 1)
    face = np.ones(len(value))
    order = np.argsort(sets * (targets.max() + 1) + targets, kind="stable")
    is_first = np.r_[True, (np.diff(sets[order]) != 0) | (np.diff(targets[order]) != 0)]
    if is_first.all():
        return {"face": face}
    first = np.empty_like(order)
    first[order] = order[is_first][np.cumsum(is_first) - 1]
    opposite = np.cos(value - value[first]) < -np.cos(_HALF_TURN_TOLERANCE)
    face[opposite] = 2

    sight = readings.coordinates["target"] - readings.coordinates["station"]
    orientation = np.arctan2(sight[:, 0], sight[:, 1]) - value
    placed = np.flatnonzero(np.isin(sets, sets[opposite]) & np.isfinite(orientation))
    placed = placed[np.argsort(sets[placed], kind="stable")]
    for members in np.split(placed, np.flatnonzero(np.diff(sets[placed])) + 1) if len(placed) else ():
        # Doubling the angles makes both faces agree on the set's axis.
        axis = np.angle(np.exp(2j * orientation[members]).sum()) / 2
        agreement = np.cos(orientation[members] - axis)
        clear = np.abs(agreement) > 0.9
        if clear.any():
            members, side = members[clear], agreement[clear] > 0
            face[members] = np.where(side == side[0], face[members[0]], 3 - face[members[0]])
    return {"face": face}
