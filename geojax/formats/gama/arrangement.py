"""Sorts entries into Gama's groups: a direction set, and all that is correlated, must stand in one."""

from collections import defaultdict

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from geojax.formats.gama.entries import Entry
from geojax.network.snapshot import Snapshot


def fits_one_group(entries: list[Entry]) -> bool:
    """Whether one element can hold them all."""
    return len({entry.group for entry in entries}) == 1 and len({entry.orientation for entry in entries} - {None}) <= 1


def arranged(snapshot: Snapshot, entries: list[Entry]) -> list[list[Entry]]:
    """The smallest groups that keep the entries' order. Where no group can, entries move to those they belong with."""
    labels = _belonging(snapshot, entries)
    last = {label: position for position, label in enumerate(labels)}
    groups = []
    start = reach = 0
    for position, label in enumerate(labels):
        reach = max(reach, last[label])
        if position < reach:
            continue
        run = entries[start : position + 1]
        if fits_one_group(run):
            groups.append(run)
        else:
            parts = defaultdict(list)
            for entry, part in zip(run, labels[start : position + 1], strict=True):
                parts[part].append(entry)
            groups += parts.values()
        start = position + 1
    return groups


def _belonging(snapshot: Snapshot, entries: list[Entry]) -> list[int]:
    """A label for each entry, equal for those that are tied by an orientation or a covariance."""
    # The graph's nodes are the rows, and behind them the parameters.
    links = [(entry.rows[0], row) for entry in entries for row in entry.rows]
    links += [
        (entry.rows[0], snapshot.row_count + entry.orientation) for entry in entries if entry.orientation is not None
    ]
    links += [(block[0], row) for stack in snapshot.correlations for block in stack.rows.tolist() for row in block]
    size = snapshot.row_count + len(snapshot.parameters.names) + 1
    graph = coo_array((np.ones(len(links)), np.array(links, int).reshape(-1, 2).T), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    return [int(labels[entry.rows[0]]) for entry in entries]
