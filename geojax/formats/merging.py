"""What must hold when several files make one network."""

import dataclasses

import numpy as np

from geojax.errors import listing
from geojax.formats.collector import Collector
from geojax.network.records import Conventions, Records
from geojax.observations.terrestrial import direction
from geojax.units import ANGLE

_SETTINGS = {
    "axes": ("their axes", "the result has east and north only"),
    "precision_scale": ("the precision scale", "the default is used"),
    "confidence": ("the confidence level", "the default is used"),
    "critical": ("the critical value", "the default is used"),
    "power": ("the power of the test", "the default is used"),
}


def merge_conventions(records: Records, by_file: dict[str, Conventions]) -> None:
    """Give the network what its files agree on, and warn where they do not."""
    merged = records.conventions
    merged.files = list(by_file)
    merged.title = "\n".join(dict.fromkeys(own.title for own in by_file.values() if own.title))
    merged.pairs = list(dict.fromkeys(pair for own in by_file.values() for pair in own.pairs))
    with_angles = {int(rows.file) for batch, rows in records.additions if batch.kind.quantity == ANGLE}
    senses = {own.clockwise for file, own in by_file.items() if records.texts.get(file) in with_angles}
    merged.clockwise = any(senses) if senses else all(own.clockwise for own in by_file.values())
    if len(senses) > 1:
        records.warnings.append("The files differ in the sense of their angles. Each observation keeps its file's.")
    for name, (subject, outcome) in _SETTINGS.items():
        stated = {file: getattr(own, name) for file, own in by_file.items() if getattr(own, name) is not None}
        if len(set(stated.values())) > 1:
            each = listing(f"{value} in {file}" for file, value in stated.items())
            records.warnings.append(f"The files differ in {subject} ({each}), so {outcome}.")
        else:
            setattr(merged, name, next(iter(stated.values()), None))


def separate_direction_sets(collector: Collector, first_addition: int) -> list[str]:
    """Give the file's sets their own orientations where an earlier file has the same name, and return the stations.

    The file's batches are those from `first_addition` on. An orientation that the user named stays shared.
    """
    records, argument = collector.records, direction.parameters[0]
    earlier = [batch.parameters for batch, _ in records.additions[:first_addition] if batch.kind is direction]
    stations = []
    for position in range(first_addition, len(records.additions)) if earlier else ():
        batch, rows = records.additions[position]
        if batch.kind is not direction:
            continue
        numbers, firsts, members = np.unique(batch.parameters[:, 0], return_index=True, return_inverse=True)
        for entry in np.flatnonzero(np.isin(numbers, np.concatenate(earlier))):
            name, station = records.parameters[numbers[entry]].name, records.points[batch.points[firsts[entry], 0]].id
            if name is not None and name.startswith(direction.parameter_name(argument, station)):
                numbers[entry] = records.parameter_number(f"{name} ({collector.file})", argument.quantity)
                stations.append(station)
        records.additions[position] = dataclasses.replace(batch, parameters=numbers[members, None]), rows
    return stations
