"""Adds reliability, confidence regions and relative precision to a result."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.adjustment.fitting import known_coordinates
from geojax.errors import InputError, listing
from geojax.geodesy.ellipses import ellipses
from geojax.network.points import as_id
from geojax.quality.detectability import ComponentTest, SingleTest, WholeTest
from geojax.quality.precision import confidence_factors
from geojax.quality.rectangles import Rectangles, cofactor_columns, rectangles
from geojax.results.columns import Columns, as_rows
from geojax.results.tables import ellipse_columns
from geojax.solver.loss import Loss
from geojax.solver.problem import Problem

_TESTS = ("single", "global", "nmax", "robust")
_PAIRS_AT_ONCE = 16
_NULL = np.array(None)
EXTERNAL_SIZE = 4_000_000  # estimated points times observations, up to which every point gets its rectangle unasked


@dataclass(frozen=True)
class ReliabilityRequest:
    """The arguments of these names of `adjust`."""

    external: bool | Sequence[str] | None = None
    relative: Sequence[tuple[str, str]] = ()
    tolerable_error: float | None = None

    def __post_init__(self) -> None:
        if not (self.external is None or isinstance(self.external, bool | np.bool_) or _is_list(self.external)):
            raise InputError(f"external is True, False or a list of point ids, not {self.external!r}")
        if not _is_list(self.relative) or not all(_is_list(pair) and len(pair) == 2 for pair in self.relative):
            raise InputError(f"relative is a list of pairs of point ids, such as [('A', 'B')], not {self.relative!r}")
        size = self.tolerable_error
        if size is not None and not (isinstance(size, numbers.Real) and 0 < size < math.inf):
            raise InputError(f"the tolerable error is a positive number of sigmas, not {size!r}")


def _is_list(given: object) -> bool:
    return isinstance(given, Iterable) and hasattr(given, "__len__") and not isinstance(given, str | bytes)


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


def with_reliability(
    content: dict[str, Any], analysis: Adjustment, request: ReliabilityRequest, planned_loss: Loss | None = None
) -> dict[str, Any]:
    """The content, with what was asked for. `planned_loss` is the one that a planned network will be adjusted with."""
    problem, assessment, levels = analysis.fit.solution.problem, analysis.assessment, analysis.levels
    is_asked = request.external is True or _is_list(request.external) or len(request.relative) > 0
    if assessment is None and (is_asked or request.tolerable_error):
        raise InputError("external and relative reliability and a tolerable error need the statistics: leave them on")
    tests = _tests(analysis, analysis.fit.loss or planned_loss)
    errors = {name: test.detectable(levels.power) for name, test in tests.items()}
    observations = {
        f"mdb_{name}": analysis.by_row(_finite(errors[name]) * problem.sigma if name in errors else None)
        for name in _TESTS[1:]
    }
    if (size := request.tolerable_error) is not None:
        observations |= {
            f"risk.{name}": analysis.by_row(tests[name].risk(size) if name in tests else None) for name in _TESTS
        }
    is_scaled = analysis.precision_scale == "aposteriori"
    factors = confidence_factors(content["tests"]["global"]["dof"] if is_scaled else None, levels.confidence)

    points = NamedPoints(problem)
    undetected = errors.get("robust", errors.get("single"))
    chosen, extent = points.chosen(request.external if tests else False)
    found = _rectangles(analysis, undetected, np.where(chosen[:, None], points.columns, -1)[points.listed], None)
    pairs = points.pairs([*request.relative, *(problem.snapshot.conventions.pairs if tests else ())])
    return content | {
        "points": content["points"] | _confidence_ellipses(content["points"], factors) | found,
        "observations": content["observations"] | observations,
        "confidence_factors": factors,
        "reliability": {"external": extent, "tolerable_error": None if size is None else float(size)},
        "relative": _relative(analysis, undetected, points, pairs, factors),
        "warnings": [*content["warnings"], *points.warnings],
    }


def _tests(analysis: Adjustment, loss: Loss | None) -> dict[str, SingleTest | WholeTest | ComponentTest]:
    """Those of `_TESTS` that exist for this analysis. All speak of the given weights."""
    if analysis.assessment is None:
        return {}
    solution, levels = analysis.fit.solution, analysis.levels
    gain = np.sqrt(solution.cofactors.test_weight)
    tests: dict[str, SingleTest | WholeTest | ComponentTest] = {"single": SingleTest(gain, levels.critical)}
    if gain.any() and solution.dof > 0:
        tests["global"] = WholeTest(gain, solution.dof, levels.confidence)
        if analysis.components is not None:
            tests["nmax"] = ComponentTest(gain, analysis.components.coefficients, levels.confidence)
    if loss is not None and loss.limit is not None:
        # The loss limits v/σ, and this is the same limit on w: BIBER's c itself.
        share = solution.cofactors.normalised_redundancy
        tests["robust"] = SingleTest(gain, loss.limit / np.sqrt(np.where(share > 0, share, 1.0)))
    return tests


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _confidence_ellipses(table: Columns, factors: dict[str, float]) -> Columns:
    scaled = [factors["ellipse"] * table["ellipse.major"], factors["ellipse"] * table["ellipse.minor"]]
    return ellipse_columns("confidence_ellipse", np.column_stack([*scaled, table["ellipse.bearing"]]))


def _rectangles(
    analysis: Adjustment, errors: np.ndarray | None, ends: np.ndarray, starts: np.ndarray | None
) -> Columns:
    found = Rectangles(np.full(ends.shape, np.nan), np.full(len(ends), np.nan), np.full(ends.shape, -1))
    starts = np.full(ends.shape, -1) if starts is None else starts
    if analysis.assessment is not None and errors is not None and (ends != starts).any():
        found = rectangles(analysis.assessment.cofactors, errors, ends, starts)
    rows = np.where(found.rows >= 0, analysis.fit.solution.problem.rows[found.rows], _NULL)
    sides = ("major", "minor", "height")
    columns = dict(zip(sides, _finite(found.sizes).T, strict=True)) | {"bearing": found.bearings}
    columns |= {f"{side}_row": column for side, column in zip(sides, rows.T, strict=True)}
    is_computed = ~np.isnan(found.sizes).all(axis=1)
    columns["unbounded"] = np.where(is_computed, np.isinf(found.sizes).any(axis=1), _NULL)
    return {f"rectangle.{key}": column for key, column in columns.items()}


def _relative(
    analysis: Adjustment, errors: np.ndarray | None, points: NamedPoints, pairs: np.ndarray, factors: dict[str, float]
) -> list[dict[str, Any]]:
    """Precision and reliability of the second point of each pair, as seen from the first."""
    if not len(pairs) or analysis.assessment is None:
        return []
    shared = points.known[pairs].all(axis=1)
    starts, ends = (np.where(shared, points.columns[end], -1) for end in pairs.T)
    covariance = np.empty((len(pairs), 3, 3))
    for first in range(0, len(pairs), _PAIRS_AT_ONCE):
        part = slice(first, first + _PAIRS_AT_ONCE)
        columns = cofactor_columns(analysis.assessment.cofactors, ends[part].ravel(), starts[part].ravel())
        columns = np.vstack([columns, np.zeros(columns.shape[1])]).reshape(len(columns) + 1, -1, 3)
        each = np.arange(columns.shape[1])[:, None]
        covariance[part] = columns[ends[part], each] - columns[starts[part], each]
    covariance = np.where(shared[:, :, None] & shared[:, None, :], covariance * analysis.scale**2, np.nan)
    ids = np.array(points.ids, object)
    table: Columns = {"from": ids[pairs[:, 0]], "to": ids[pairs[:, 1]]}
    table |= ellipse_columns("ellipse", ellipses(covariance[:, :2, :2]))
    table |= _confidence_ellipses(table, factors)
    table["sigma_height"] = np.sqrt(np.maximum(covariance[:, 2, 2], 0.0))
    return as_rows(table | _rectangles(analysis, errors, ends, starts))
