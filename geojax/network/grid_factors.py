"""A grid factor belongs to the line between two points, and so to every observation along it."""

import dataclasses

import numpy as np

from geojax.network.snapshot import Snapshot

GRID_FACTOR = "grid_factor"


def with_shared_grid_factors(snapshot: Snapshot) -> Snapshot:
    """The snapshot in which a row with no grid factor has that of its line, with a warning where the line has none.

    A zenith angle without the factor of its slope distance would put the height off by the factor's share of the rise.
    """
    takers = [
        (number, position)
        for number, batch in enumerate(snapshot.batches)
        for position, constant in enumerate(batch.kind.constants)
        if constant.name == GRID_FACTOR and np.array_equal(constant.default, 1) and len(batch.kind.points) == 2
    ]
    given = [snapshot.batches[number].constants[position] for number, position in takers]
    if not any((np.abs(factors - 1) > 0).any() for factors in given):
        return snapshot
    batches, factors = list(snapshot.batches), np.concatenate(given)
    ends = np.sort(np.concatenate([batches[number].points for number, _ in takers])).astype(np.int64)
    line = np.unique(ends[:, 0] * len(snapshot.points.ids) + ends[:, 1], return_inverse=True)[1]
    is_given = ~np.isnan(factors)
    with np.errstate(invalid="ignore"):
        means = np.bincount(line, np.nan_to_num(factors)) / np.bincount(line, is_given)
    factors = np.where(is_given, factors, means[line])
    rows = np.concatenate([batches[number].rows[:, 0] for number, _ in takers])
    for (number, position), own in zip(takers, np.split(factors, np.cumsum(list(map(len, given)))[:-1]), strict=True):
        constants = list(batches[number].constants)
        constants[position] = own
        batches[number] = dataclasses.replace(batches[number], constants=tuple(constants))
    warnings = snapshot.warnings
    if len(blank := np.sort(rows[np.isnan(factors) & snapshot.rows.use[rows]])):
        warnings += (
            f"{GRID_FACTOR} is not given, and so is 1, for {snapshot.describe(blank)}, although other lines have one. "
            "Give it for each, also where it is 1, or for a whole file as a setting.",
        )
    return dataclasses.replace(snapshot, batches=tuple(batches), warnings=warnings)
