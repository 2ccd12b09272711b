"""Faults in several dimensions: the observations carry C∇, as in a test of hypotheses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from geojax.errors import InputError
from geojax.results.hypotheses import hypothesis_of
from geojax.simulation.kernel import Patterns
from geojax.solver.gauss_newton import Solution

_UNTOUCHED = 1e-9  # of a pattern's largest entry; what rounding leaves in a row that the fault does not change
_MOST_ENTRIES = 50_000_000  # of the patterns of all cells


@dataclass(frozen=True, eq=False, kw_only=True)
class Fault:
    """An error ∇ of several dimensions for `simulate`, named as in `Result.test`: `gj.Fault(point="C3")`.

    A study's size is the length of ∇, in metres or radians.

    Args:
        point: a control point lies away from its fixed or observed position.
        station: the instrument stood east and north of this point, for all observations from it or for `rows`.
        rows: each of these is too large by an error of its own.
        matrix: C of shape (rows, q), dense or sparse: the observations are too large by C times ∇.
        direction: of ∇, shape (q,). By default each trial draws one, uniformly; with q = 1 it is positive.
    """

    point: str | int | None = None
    station: str | int | None = None
    rows: Any = None
    matrix: Any = None
    direction: Any = None

    def __post_init__(self) -> None:
        chosen = (self.point, self.station, self.rows if self.station is None else None, self.matrix)
        if sum(given is not None for given in chosen) != 1:
            raise InputError(
                "a Fault takes one of point=, station=, rows= and matrix=; a station can have rows as well"
            )


class Faults(NamedTuple):
    """Those of a study, on the m rows that each changes. One that has fewer repeats its first, with no error."""

    rows: np.ndarray  # (faults, m) of the problem
    patterns: Patterns
    entries: list[dict[str, Any]]  # for the JSON
    warnings: list[str]


def faults_of(given: Any, solution: Solution, sizes: int) -> Faults:
    """The patterns of one fault or several, at the solution that stands for the truth."""
    faults = list(given) if isinstance(given, Sequence) else [given]
    if not faults or not all(isinstance(fault, Fault) for fault in faults):
        raise InputError(f"faults is a list such as [gj.Fault(point='C3'), gj.Fault(station='S1')], not {given!r}")
    warnings: list[str] = []
    found = [_pattern(fault, number, solution, warnings) for number, fault in enumerate(faults)]
    height, width = np.max([pattern.shape for _, pattern, _ in found], axis=0)
    if len(found) * sizes * height * width > _MOST_ENTRIES:
        raise InputError(f"these patterns have over {_MOST_ENTRIES:,} entries for all sizes: study fewer at a time")
    rows, errors = np.zeros((len(found), height), int), np.zeros((len(found), height, width))
    for number, (own, pattern, _) in enumerate(found):
        rows[number] = np.append(own, np.full(height - len(own), own[0]))
        errors[number, : len(own), : pattern.shape[1]] = pattern
    dimensions = np.array([pattern.shape[1] for _, pattern, _ in found])
    return Faults(rows, Patterns(errors, dimensions), [entry for *_, entry in found], list(dict.fromkeys(warnings)))


def _pattern(fault: Fault, number: int, solution: Solution, warnings: list[str]) -> tuple[np.ndarray, np.ndarray, dict]:
    """The rows that the fault changes, its (rows, q) pattern in sigmas, and what names it."""
    problem, at = solution.problem, solution.cofactors.normal.at
    names, pattern_of = hypothesis_of(problem, at, fault.point, fault.station, fault.rows, fault.matrix, warnings)
    if fault.point is not None or fault.station is not None:
        name = f"point {fault.point}" if fault.station is None else f"station {fault.station}"
    else:
        name = (
            f"matrix {number}" if fault.rows is None else names[0] + f" and {len(names) - 1:,} more" * (len(names) > 1)
        )
    pattern, direction = pattern_of(problem, at).toarray(), None
    if fault.direction is not None:
        direction = _unit_vector(fault.direction, name, names)
        pattern = pattern @ direction[:, None]
    elif fault.rows is not None and fault.station is None:
        units = {part.batch.kind.quantity.unit for part in problem.parts if pattern[part.span].any()}
        if len(units) > 1:
            raise InputError(f"the rows of {name} have different units, so a random direction means nothing: give one")
    reach = np.abs(pattern).max(axis=1)
    if not len(rows := np.flatnonzero(reach > _UNTOUCHED * reach.max())):
        raise InputError(f"the fault of {name} changes no used observation, so there is nothing to simulate")
    if (held := np.intersect1d(rows, problem.exact)).size:
        raise problem.snapshot.refusal(
            problem.rows[held[0]], f"it is a constraint, which has no error, but the fault of {name} would change it"
        )
    entry = {"name": name, "entries": names, "direction": direction, "rows": np.sort(problem.rows[rows])}
    return rows, pattern[rows], entry


def _unit_vector(given: Any, name: str, names: list[str]) -> np.ndarray:
    try:
        direction = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        direction = np.zeros(0)
    if direction.shape != (len(names),) or not 0 < (length := np.linalg.norm(direction)) < np.inf:
        raise InputError(
            f"the direction of {name} has a number for each of {', '.join(names[:6])}, not all zero; not {given!r}"
        )
    return direction / length
