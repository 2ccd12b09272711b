"""Puts a slip into any network. Each function gives the spoilt snapshot and what its hint must say, or None."""

import dataclasses

import numpy as np

import geojax as gj
from geojax.network.snapshot import network_of


def hints_of(snapshot, estimator=None):
    try:
        lines = gj.adjust(network_of(snapshot), estimator, statistics=False, max_iterations=20).warnings
    except gj.NoSolutionError as error:
        lines = str(error).splitlines()
    return [line for line in lines if line.startswith("Hint: ")]


def _rows(snapshot, quantity):
    mask = np.zeros(snapshot.row_count, bool)
    for batch in snapshot.batches:
        mask[batch.rows] = batch.kind.quantity == quantity
    return mask


def _misread(snapshot, factor, unit):
    angles = _rows(snapshot, gj.ANGLE)
    spoilt = snapshot.with_rows(
        value=np.where(angles, snapshot.rows.value * factor, snapshot.rows.value),
        unit=np.where(angles, len(snapshot.texts), snapshot.rows.unit),
    )
    if unit in snapshot.texts:
        return spoilt.with_rows(unit=np.where(angles, snapshot.texts.index(unit), snapshot.rows.unit))
    return dataclasses.replace(spoilt, texts=[*snapshot.texts, unit])


def gon_as_degrees(snapshot):
    if _rows(snapshot, gj.ANGLE).any():
        return _misread(snapshot, gj.DEG / gj.GON, "deg"), "in gon, but were read as degrees"
    return None


def degrees_as_gon(snapshot):
    if _rows(snapshot, gj.ANGLE).any():
        return _misread(snapshot, gj.GON / gj.DEG, "gon"), "in degrees, but were read as gon"
    return None


def _scaled_sigmas(snapshot, quantity, factor, words):
    rows = _rows(snapshot, quantity)
    if not rows.any() or snapshot.correlations:
        return None
    return snapshot.with_rows(sigma=np.where(rows, factor, 1) * snapshot.rows.sigma), words


def mm_as_metres(snapshot):
    return _scaled_sigmas(snapshot, gj.LENGTH, 1e3, "in mm were probably taken for metres")


def metres_as_mm(snapshot):
    return _scaled_sigmas(snapshot, gj.LENGTH, 1e-3, "in metres were probably taken for mm")


def cc_as_gon(snapshot):
    return _scaled_sigmas(snapshot, gj.ANGLE, 1e4, "taken for gon")


def _swapped(snapshot, points, words):
    coordinates = snapshot.points.coordinates.copy()
    coordinates[points, :2] = coordinates[points, 1::-1]
    return dataclasses.replace(snapshot, points=dataclasses.replace(snapshot.points, coordinates=coordinates)), words


def all_swapped(snapshot):
    if _rows(snapshot, gj.ANGLE).any():
        return _swapped(snapshot, slice(None), "east and north of all points")
    return None


def one_swapped(snapshot):
    for batch in snapshot.batches:
        for point in batch.points[:, -1].tolist() if 0 in batch.kind.points[-1].axes else ():
            if abs(np.subtract(*snapshot.points.coordinates[point, :2])) > 0:
                return _swapped(snapshot, point, f"{snapshot.points.ids[point]} (")
    return None


def mistyped(snapshot):
    """The last point of the middle observation of the first type gets one more digit."""
    first, points = snapshot.batches[0], snapshot.points
    named, middle = first.points.copy(), len(first.points) // 2
    name, named[middle, -1] = points.ids[named[middle, -1]] + "7", len(points.ids)
    if name in points.ids:
        return None
    more = dataclasses.replace(
        points,
        ids=[*points.ids, name],
        coordinates=np.vstack([points.coordinates, np.full(3, np.nan)]),
        fixed=np.vstack([points.fixed, np.zeros(3, bool)]),
        datum=np.vstack([points.datum, np.zeros(3, bool)]),
        declared=np.append(points.declared, False),
        places=[*points.places, ""],
    )
    batches = (dataclasses.replace(first, points=named), *snapshot.batches[1:])
    return dataclasses.replace(snapshot, points=more, batches=batches), repr(name)


def other_face(snapshot):
    for batch in snapshot.batches:
        if batch.kind is gj.direction:
            value = snapshot.rows.value.copy()
            value[batch.rows[len(batch.rows) // 2]] += np.pi
            return snapshot.with_rows(value=value), "face"
    return None


SLIPS = [
    gon_as_degrees,
    degrees_as_gon,
    mm_as_metres,
    metres_as_mm,
    cc_as_gon,
    all_swapped,
    one_swapped,
    mistyped,
    other_face,
]
