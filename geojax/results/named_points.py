"""The points and pairs of points that get their external reliability and their relative precision."""

from collections.abc import Iterable, Sequence

import numpy as np

from geojax.adjustment.fitting import known_coordinates
from geojax.errors import InputError, listing
from geojax.network.points import as_id
from geojax.solver.problem import Problem

EXTERNAL_SIZE = 4_000_000  # estimated points times observations, up to which every point gets its rectangle unasked


class NamedPoints:
    """Finds the points that the user names."""

    def __init__(self, problem: Problem) -> None:
        self.ids, self.known = problem.snapshot.points.ids, known_coordinates(problem)
        self.columns = problem.layout.coordinates(problem.column_of)
        self.listed = self.known.any(axis=1)
        self.warnings: list[str] = []
        self._row_count = len(problem.rows)

    def _numbers(self, names: Iterable[object], role: str) -> np.ndarray:
        ids = [as_id(name) for name in names]
        number_of = {name: number for number, name in enumerate(self.ids)} if ids else {}
        if strangers := [name for name in dict.fromkeys(ids) if name not in number_of]:
            raise InputError(f"{role}: the network has no point {listing(map(repr, strangers))}; check the spelling")
        return np.array([number_of[name] for name in ids], int)

    def chosen(self, external: bool | Sequence[str] | None) -> tuple[np.ndarray, str]:
        """The mask of points that get a rectangle, and the word for that choice."""
        estimated = self.columns.max(axis=1) >= 0
        if external is None:
            is_small = int(estimated.sum()) * self._row_count <= EXTERNAL_SIZE
            return estimated & is_small, "all" if is_small else "left out"
        if isinstance(external, bool | np.bool_):
            return estimated & external, "all" if external else "none"
        chosen = np.zeros(len(self.ids), bool)
        chosen[self._numbers(external, "external reliability")] = True
        if idle := [self.ids[point] for point in np.flatnonzero(chosen & ~estimated)]:
            self.warnings.append(f"No external reliability for {listing(idle)}: fixed, or not determined.")
        return chosen, "chosen"

    def pairs(self, named: Sequence[tuple[str, str]]) -> np.ndarray:
        """(m, 2) points, each pair once."""
        pairs = []
        numbers = self._numbers((name for pair in named for name in pair), "relative precision").reshape(-1, 2)
        for start, end in dict.fromkeys(map(tuple, numbers.tolist())):
            if start != end and (self.known[start] & self.known[end]).any():
                pairs.append((start, end))
            else:
                cause = "they are one point" if start == end else "no coordinate is determined for both"
                self.warnings.append(f"No relative precision for {self.ids[start]} and {self.ids[end]}: {cause}.")
        return np.array(pairs, int).reshape(-1, 2)
