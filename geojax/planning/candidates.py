"""What can be chosen: how often each candidate is measured, and where the movable stations stand."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from geojax.errors import InputError, listing
from geojax.geodesy.frame import EAST, NORTH
from geojax.network.points import as_id
from geojax.network.snapshot import Snapshot
from geojax.sensitivity.directory import Directory
from geojax.solver.problem import Problem
from geojax.solver.topology import component_labels

DEFAULTS = {"cost": 1.0, "min_repeats": 0, "max_repeats": 12}


class Choice(NamedTuple):
    """A plan, or with fractions a step on the way to one."""

    repeats: Any  # (candidates,)
    offsets: Any  # (movable stations, 2) in metres


class Candidates:
    """A candidate is an observation with all its components, or all those that are correlated with each other.

    A constraint is one that is always taken once, and costs nothing.

    Attributes:
        of_row: the candidate of each of the problem's rows.
        row_cost: by the problem's rows, of one repeat; an observation's stands at its first row.
        cost, least, most: for each candidate.
        families: masks of the candidates that share an unknown parameter, such as a set of directions.
    """

    def __init__(self, problem: Problem, cost: Any, min_repeats: Any, max_repeats: Any) -> None:
        snapshot, size = problem.snapshot, len(problem.rows)
        addresses = snapshot.addresses[problem.rows, :2]
        _, first, observation = np.unique(addresses, axis=0, return_index=True, return_inverse=True)
        to_first = np.column_stack([np.arange(size), first[observation.ravel()]])
        self.of_row = component_labels(size, [to_first, *(block.rows for block in problem.weighting.blocks)])

        self.row_cost = np.zeros(size)
        self.row_cost[first] = _by_row(snapshot, "cost", cost)[problem.rows[first]]
        self.row_cost[problem.exact] = 0.0
        self.cost = np.bincount(self.of_row, self.row_cost)
        self.least, self.most = np.zeros(len(self.cost)), np.full(len(self.cost), np.inf)
        np.maximum.at(self.least, self.of_row, _by_row(snapshot, "min_repeats", min_repeats)[problem.rows])
        np.minimum.at(self.most, self.of_row, _by_row(snapshot, "max_repeats", max_repeats)[problem.rows])
        self.least[self.of_row[problem.exact]] = self.most[self.of_row[problem.exact]] = 1
        if (crossed := problem.rows[(self.least > self.most)[self.of_row]]).size:
            raise snapshot.refusal(crossed[0], "its min_repeats exceeds its max_repeats, or a correlated one's")
        self.families = []
        for column in np.flatnonzero(~problem.is_coordinate):
            rows = np.concatenate([(part.columns == column).any(axis=1) for part in problem.parts])
            rows[problem.exact] = False
            self.families.append(np.bincount(self.of_row, rows) > 0)

    def uniform(self, repeats: float) -> np.ndarray:
        """Each as often as the others, as far as its bounds allow."""
        return np.clip(repeats, self.least, self.most)


class Stations:
    """The movable stations: `ids`, `points`, the (k, 2) `slots` of their east and north, and each one's `reach`."""

    def __init__(self, directory: Directory, movable: Mapping[Any, float] | None) -> None:
        if not isinstance(movable, Mapping | None):
            raise InputError(f"movable gives each station's reach in metres, as in {{'S1': 25.0}}, not {movable!r}")
        reaches = {as_id(name): positive(f"the reach of {name}", reach) for name, reach in (movable or {}).items()}
        self.ids, self.reach = list(reaches), np.array(list(reaches.values()))
        self.slots = np.array([directory.point(name, (EAST, NORTH)) for name in self.ids], int).reshape(-1, 2)
        self.points = directory.layout.point_of(self.slots[:, 0])

    def refuse_held(self, problem: Problem) -> None:
        """A station cannot stand anywhere within its reach if a constraint depends on its place."""
        for part in problem.parts:
            rows = part.batch.rows[np.isin(part.slots, self.slots).any(axis=1)].ravel()
            if (held := rows[problem.snapshot.rows.exact[rows]]).size:
                raise problem.snapshot.refusal(
                    held[0], "it is held, so its points cannot move: take them out of movable"
                )


def positive(name: str, given: Any) -> float:
    """The number, if it is one."""
    given = given.item() if getattr(given, "shape", None) == () else given
    if isinstance(given, bool) or not (isinstance(given, numbers.Real) and 0 < float(given) < math.inf):
        raise InputError(f"{name} must be a positive number, not {given!r}")
    return float(given)


def _by_row(snapshot: Snapshot, name: str, given: Any) -> np.ndarray:
    """For each of the snapshot's rows, from one number, from one per row, or from a mapping by group or type."""
    try:
        if isinstance(given, Mapping):
            column = _by_name(snapshot, name, {getattr(key, "name", key): entry for key, entry in given.items()})
        else:
            column = np.broadcast_to(np.asarray(given, float), snapshot.row_count)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is one number, a mapping from groups or types to numbers, or {snapshot.row_count:,} numbers, one "
            "for each row"
        ) from None
    is_count = name != "cost"
    bad = ~((column >= 0) & (column < (1e6 if is_count else np.inf))) | (is_count & (column != column.round()))
    if (bad := bad & snapshot.rows.use & ~snapshot.rows.exact).any():
        wanted = "a whole number from 0 to a million" if is_count else "a finite number, 0 or more"
        raise snapshot.refusal(int(bad.argmax()), f"its {name} is {column[bad][0]:g}, but must be {wanted}")
    return column


def _by_name(snapshot: Snapshot, name: str, given: dict[Any, Any]) -> np.ndarray:
    types = np.array([batch.kind.name for batch in snapshot.batches], object)[snapshot.addresses[:, 0]]
    groups = np.array(snapshot.texts, object)[snapshot.rows.group]
    known = dict.fromkeys([*groups.tolist(), *types.tolist()])
    if strangers := [key for key in given if key is not None and key not in known]:
        raise InputError(f"{name}: there is no group or type {listing(map(repr, strangers))}, only {listing(known)}")
    column = np.full(snapshot.row_count, float(given.get(None, DEFAULTS[name])))
    for names in (types, np.where(groups == types, "", groups)):
        for key, entry in given.items():
            column[names == key] = float(entry)
    return column
