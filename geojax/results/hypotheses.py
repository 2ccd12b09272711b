"""`Result.test`, and the tests of the control and of whole observations that every result holds."""

import itertools
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from geojax.adjustment.adjusted import Adjustment
from geojax.errors import InputError, counted
from geojax.geodesy.frame import AXES, UP
from geojax.network.network import row_numbers
from geojax.network.points import as_id
from geojax.network.snapshot import Snapshot
from geojax.quality.control import Control, hides_control, identified
from geojax.quality.hypotheses import (
    MOST_SOLVED,
    Evidence,
    Residuals,
    limits_of,
    of_moved_points,
    rows_at,
    whole_observations,
)
from geojax.quality.levels import Levels
from geojax.rendering.document import Column, Document, Notes, Section, Table
from geojax.rendering.text import as_text
from geojax.solver.cofactors import cofactors_at
from geojax.solver.problem import Linearisation, Problem

MOST_LISTED = 1000  # whole observations in the JSON
_MOST_RIVALS = 10  # that an entry names, of points and of observations
_MOST_ENTRIES = 2000  # of one hypothesis, whose matrices are dense


@dataclass(frozen=True, eq=False)
class HypothesisTest:
    """The test of an error with q entries, in metres and radians. It comes from `Result.test`; `print` shows it.

    Attributes:
        names: of the q entries.
        dimension: in how many directions the error shows in the residuals. Below q, it is only partly testable.
        statistic: T, a χ² of that dimension if there is no such error. None in a design, or with no dimension.
        limit, significance: the limit of T and its α. None with no dimension.
        error, covariance: (q,) and (q, q), on the a priori scale. NaN for an entry that is not determined.
        axes: (q, q) unit vectors, one to a row: the testable directions, weakest first, and then the others.
        along: (q,) the error along each axis; NaN if that is untestable.
        detectable: (q,) the error along each axis that is found with the result's power; infinite if untestable.
    """

    names: tuple[str, ...]
    dimension: int
    statistic: float | None
    limit: float | None
    significance: float | None
    error: np.ndarray
    covariance: np.ndarray
    axes: np.ndarray
    along: np.ndarray
    detectable: np.ndarray
    warnings: list[str]

    @property
    def passed(self) -> bool | None:
        """False if the residuals show such an error; None if nothing was tested."""
        return None if self.statistic is None or self.limit is None else self.statistic <= self.limit

    def __str__(self) -> str:
        verdict = "Nothing can be tested."
        if self.limit is not None and self.significance is not None:
            level = f"{self.limit:.2f} ({counted(self.dimension, 'dimension')}, {100 * self.significance:.3g} %)."
            outcome = "passes: T = {:,.2f} <= " if self.passed else "FAILS: T = {:,.2f} > "
            verdict = (
                "The limit of T is " if self.passed is None else f"The test {outcome.format(self.statistic)}"
            ) + level

        def column(title: str, values: np.ndarray) -> Column:
            return Column(title, [f"{value: .4g}" if np.isfinite(value) else "" for value in values])

        errors = [column("error", self.error), column("sigma", np.sqrt(np.diag(self.covariance)))]
        axes = [column("detectable", self.detectable[: self.dimension]), column("error", self.along[: self.dimension])]
        axes.append(
            Column("along", [" ".join(f"{part: .3f}" for part in axis) for axis in self.axes[: self.dimension]])
        )
        tables = [Table([Column("entry", self.names), *errors]), *([Table(axes)] if self.dimension else [])]
        sections = [Section("In metres and radians", tables), Section("Warnings", [Notes(self.warnings)])]
        return as_text(Document("Test of a hypothesis", verdict, sections, self.passed))


class _Fits:
    """Least squares without the gross errors, but for those that a hypothesis offers another explanation of."""

    def __init__(self, adjustment: Adjustment) -> None:
        assert adjustment.assessment is not None
        self._solution, self._snapshot = adjustment.solution, adjustment.snapshot
        self.gross = adjustment.by_row(adjustment.assessment.clean.out, False)  # by the snapshot's rows
        self.gross[[step.row for step in adjustment.fit.removed]] = True
        self._is_fitted = adjustment.fit.loss is None and not len(adjustment.problem.exact)
        self._last: Residuals | None = None
        self._use = self._snapshot.rows.use  # of that
        self.whole, self.at = adjustment.problem, adjustment.solution.cofactors.normal.at
        if adjustment.fit.removed:
            whole = Problem(self._snapshot.with_rows(use=self._snapshot.rows.use | self.gross))
            # A removal that has cost an unknown cannot be undone at these coordinates.
            if np.array_equal(whole.unknowns, self.whole.unknowns):
                self.whole, self.at = whole, whole.linearise(self._solution.at.state)

    def keeping(self, rows: np.ndarray) -> Residuals:
        """The fit in which these rows of `whole` take part, gross errors or not."""
        use, solution = self._snapshot.rows.use & ~self.gross, self._solution
        use[self.whole.rows[rows]] = True
        if self._last is None or not np.array_equal(use, self._use):
            self._use, self._last = use, None  # before the next factor takes its memory
            if np.array_equal(use, self._snapshot.rows.use):
                self._last = Residuals(solution.cofactors, solution.at.residual, self._is_fitted)
            else:  # weights of 0 keep the pattern, which is analysed already
                needs_removed = (use & ~self._snapshot.rows.use).any()
                problem, at = (self.whole, self.at) if needs_removed else (solution.problem, solution.at)
                weighting = problem.weighting.reduced(use[problem.rows].astype(float))
                self._last = Residuals(cofactors_at(problem, at, weighting=weighting), at.residual)
        return self._last


def tested(
    adjustment: Adjustment,
    point: object,
    station: object,
    rows: ArrayLike | None,
    matrix: Any,
    significance: float | None,
) -> HypothesisTest:
    """What `Result.test` does."""
    chosen = [given is not None for given in (point, station, rows if station is None else None, matrix)]
    if sum(chosen) != 1:
        raise InputError("test takes one of point=, station=, rows= and matrix=; only a station can have rows as well")
    levels, fits = adjustment.levels, _Fits(adjustment)
    if significance is not None and not (isinstance(significance, numbers.Real) and 0 < significance < levels.power):
        raise InputError(f"significance is a probability below the power, {levels.power:g}, not {significance!r}")
    warnings: list[str] = []
    names, pattern_of = hypothesis_of(fits.whole, fits.at, point, station, rows, matrix, warnings)
    changed = np.flatnonzero(abs(pattern_of(fits.whole, fits.at)).sum(axis=1))
    residuals = fits.keeping(changed)
    pattern = pattern_of(residuals.problem, residuals.normal.at)
    evidence = residuals.of_patterns(pattern, len(names), is_isotropic=point is not None or station is not None)

    dimension, errors, is_planned = int(evidence.dimension[0]), evidence.errors(), adjustment.fit.is_planned
    limit, noncentrality = (float(own[0]) for own in limits_of(evidence.dimension, levels, significance))
    if dimension < len(names):
        extent = (
            f"can be tested in only {dimension} of its {len(names)} dimensions" if dimension else "cannot be tested"
        )
        where = "in the others, " if dimension else ""
        warnings.append(f"The hypothesis {extent}: {where}an error of any size changes no residual.")
    if len(back := (own := fits.whole.rows[changed])[fits.gross[own]]):
        named = adjustment.snapshot.describe(back.tolist())
        warnings.append(f"The test includes what the estimator took for gross errors, and may fail by them: {named}.")
    return HypothesisTest(
        tuple(names),
        dimension,
        float(evidence.statistic[0]) if dimension and not is_planned else None,
        limit if dimension else None,
        float(chdtrc(dimension, limit)) if dimension else None,
        errors.error[0] * (np.nan if is_planned else 1.0),
        errors.covariance[0],
        errors.axes[0],
        errors.along[0] * (np.nan if is_planned else 1.0),
        errors.sigma[0] * (np.sqrt(noncentrality) if dimension else 1.0),
        warnings,
    )


# The names of a hypothesis' entries, and its pattern in a problem at a linearisation.
_Hypothesis = tuple[list[str], Callable[[Problem, Linearisation], scipy.sparse.csc_array]]


def hypothesis_of(
    whole: Problem, at: Linearisation, point: object, station: object, rows: Any, matrix: Any, warnings: list[str]
) -> _Hypothesis:
    """For the arguments of `Result.test`. What there is to say of it is added to the `warnings`."""
    if point is not None:
        return _displaced(whole, at, point, warnings)
    return _stated(whole, rows, matrix) if station is None else _miscentred(whole, at, station, rows, warnings)


def _point_number(problem: Problem, name: object) -> int:
    if (own := as_id(name)) not in problem.snapshot.points.ids:
        raise InputError(f"the network has no point {own!r}; check the spelling")
    return problem.snapshot.points.ids.index(own)


def prior_remarks(snapshot: Snapshot) -> list[str]:
    """For a test of the control."""
    if not hides_control(snapshot):
        return []
    return [
        "It is not known how the prior depends on its own fixed points, so an error in one of those may fail the test "
        "of another point, and none is singled out. Add the prior from its result, or adjust both surveys together."
    ]


def _displaced(whole: Problem, at: Linearisation, name: object, warnings: list[str]) -> _Hypothesis:
    warnings += prior_remarks(whole.snapshot)
    point, control = _point_number(whole, name), Control(whole, at)
    if point not in control.points:
        raise InputError(
            f"{name} is no control point: no used observation rests on its given coordinates, so an error in them "
            "cannot show. Fix it, or observe its position; for the observations made at it, use station="
        )
    axes = np.flatnonzero(control.given[control.points == point][0])

    def pattern(problem: Problem, at: Linearisation) -> scipy.sparse.csc_array:
        own = Control(problem, at)
        return own.patterns(own.points == point)[:, axes]

    return [AXES[axis] for axis in axes], pattern


def _miscentred(
    whole: Problem, at: Linearisation, name: object, rows: ArrayLike | None, warnings: list[str]
) -> _Hypothesis:
    point = _point_number(whole, name)
    chosen = np.zeros(whole.snapshot.row_count, bool)
    if rows is not None:
        chosen[_used_rows(whole, rows)] = True
        if (elsewhere := whole.rows[chosen[whole.rows] & ~rows_at(whole, np.array([point]))]).size:
            raise InputError(f"these rows do not involve {name}: {whole.snapshot.describe(elsewhere.tolist())}")
    for batch in (part.batch for part in whole.parts if rows is None and len(part.batch.kind.points) > 1):
        own = batch.take(batch.points[:, 0] == point)
        chosen[own.rows] = True
        owned = [number for number, parameter in enumerate(batch.kind.parameters) if parameter.owner == 0]
        if owned and (sets := len(np.unique(own.parameters[:, owned], axis=0))) > 1:
            warnings.append(
                f"The {sets} sets of {batch.kind.name} at {name} are taken for one set-up: name one's rows with rows=."
            )

    def pattern(problem: Problem, at: Linearisation) -> scipy.sparse.csc_array:
        moved = of_moved_points(problem, at.state, np.array([point]))[:, :UP]
        return scipy.sparse.csc_array(moved.multiply(chosen[problem.rows, None]))

    if not abs(pattern(whole, at)).sum():
        raise InputError(f"no used observation from {name} depends on its centring; rows= names others, as to it")
    return list(AXES[:UP]), pattern


def _used_rows(problem: Problem, rows: ArrayLike) -> np.ndarray:
    chosen = row_numbers(rows, problem.snapshot.row_count)
    if not 0 < len(np.unique(chosen)) == len(chosen):
        raise InputError("rows names no row, or one twice")
    if (unused := chosen[problem.position[chosen] < 0]).size:
        raise InputError(f"only used observations can be tested, unlike {problem.snapshot.describe(unused.tolist())}")
    return chosen


def _stated(whole: Problem, rows: ArrayLike | None, matrix: Any) -> _Hypothesis:
    """Errors in some rows, or the user's own pattern. Both are in the file's sense."""
    snapshot = whole.snapshot
    if rows is not None:
        chosen = _used_rows(whole, rows)
        names, entries = list(map(snapshot.name_of, chosen.tolist())), (chosen, np.arange(len(chosen)))
        stated = scipy.sparse.csr_array((np.ones(len(chosen)), entries), shape=(snapshot.row_count, len(chosen)))
    else:
        wanted = f"matrix has finite numbers in shape ({snapshot.row_count}, q): a row for each of result.observations"
        try:
            matrix = matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix, float)
            stated = scipy.sparse.csr_array(matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix, dtype=float)
        except (TypeError, ValueError):
            raise InputError(wanted) from None
        if stated.shape[0] != snapshot.row_count or not stated.shape[1] or not np.isfinite(stated.data).all():
            raise InputError(f"{wanted}. This one has shape {matrix.shape}")
        names = [f"column {number}" for number in range(stated.shape[1])]
    if len(names) > _MOST_ENTRIES:
        raise InputError(f"a hypothesis can have {_MOST_ENTRIES:,} entries, not {len(names):,}: test it in parts")

    def pattern(problem: Problem, at: Linearisation) -> scipy.sparse.csc_array:
        per_sigma = snapshot.rows.sign[problem.rows] / problem.sigma
        return scipy.sparse.csc_array(stated[problem.rows].multiply(per_sigma[:, None]))

    return names, pattern


def hypotheses_content(adjustment: Adjustment) -> dict[str, Any] | None:
    """The tests of all control points, and of all observations with several components as wholes."""
    if adjustment.assessment is None:
        return None
    fits = _Fits(adjustment)
    control = Control(fits.whole, fits.at)
    points: dict[str, Any] = {"count": len(control.points), "left_out": len(control.points), "beyond": 0}
    points |= {"untestable": 0, "entries": []}
    covered = np.zeros(adjustment.snapshot.row_count, bool)
    if 0 < int(control.given.sum()) * len(fits.whole.rows) <= MOST_SOLVED:
        covered[fits.whole.rows[control.own_rows()]] = True
        points = _control_content(adjustment, fits.keeping(rows_at(fits.whole, control.points)))
    content = {"control": points, "whole": _wholes_content(adjustment, fits, covered)}
    if adjustment.solution.cofactors is not adjustment.cofactors:
        adjustment.solution.cofactors.release()
    return content


def _control_content(adjustment: Adjustment, residuals: Residuals) -> dict[str, Any]:
    fit, control = adjustment.fit, Control(residuals.problem, residuals.normal.at)
    finding = identified(control, residuals, adjustment.levels, is_bent=fit.loss is None and not fit.removed)
    content, listed = _summary(finding.evidence, adjustment, len(control.points), len(control.points))
    ids = [fit.snapshot.points.ids[point] for point in control.points.tolist()]
    entries = _entries(finding.evidence.take(listed), adjustment.levels, fit.is_planned, control.given[listed])
    blamed = finding.blamed & (not hides_control(fit.snapshot))
    for number, entry in zip(listed.tolist(), entries, strict=True):
        rows = [residuals.problem.rows[own].tolist() for own in finding.rival_rows[number][:_MOST_RIVALS]]
        content["entries"].append(
            {"id": ids[number], "components": [AXES[axis] for axis in np.flatnonzero(control.given[number])]}
            | entry
            | {"blamed": bool(blamed[number]), "rival_rows": rows}
            | {"rival_points": [ids[other] for other in finding.rival_points[number][:_MOST_RIVALS]]}
        )
    return content


def _wholes_content(adjustment: Adjustment, fits: _Fits, covered: np.ndarray) -> dict[str, Any]:
    """Without the gross errors, and without the `covered` rows of the snapshot, which the control's tests are of."""

    problem = adjustment.problem
    rows = whole_observations(problem, ~fits.gross[problem.rows])
    if not len(rows := rows[~covered[problem.rows[rows.max(axis=1)]]]):
        return {"count": 0, "left_out": 0, "beyond": 0, "untestable": 0, "entries": []}
    evidence, is_done = fits.keeping(np.zeros(0, int)).of_rows(rows)
    evidence, rows = evidence.take(is_done), rows[is_done]
    content, listed = _summary(evidence, adjustment, len(is_done), MOST_LISTED)
    evidence, rows = evidence.take(listed), rows[listed]
    unit = problem.snapshot.rows.sign[problem.rows[rows]] * problem.sigma[rows]
    weight = evidence.weight / (unit[:, :, None] * unit[:, None, :])
    evidence = Evidence(weight, evidence.misclosure / unit, evidence.scale / np.abs(unit))
    entries = _entries(evidence, adjustment.levels, adjustment.fit.is_planned, rows >= 0)
    content["entries"] = [
        {"rows": own} | entry for own, entry in zip(_lists(problem.rows[rows], rows >= 0), entries, strict=True)
    ]
    return content


def _summary(evidence: Evidence, adjustment: Adjustment, count: int, most: int) -> tuple[dict[str, Any], np.ndarray]:
    """The counts, and the hypotheses to list, worst first: by T over its limit, or in a design the least checked."""
    ratio = evidence.statistic / limits_of(evidence.dimension, adjustment.levels)[0]
    rank = evidence.least_redundancy if adjustment.fit.is_planned else -np.nan_to_num(ratio, nan=-1.0)
    counts = {"count": count, "left_out": count - len(ratio), "beyond": int((ratio > 1).sum())}
    counts["untestable"] = int((evidence.dimension == 0).sum())
    return {**counts, "entries": []}, np.argsort(rank.round(6), kind="stable")[:most]


def _entries(evidence: Evidence, levels: Levels, is_planned: bool, is_real: np.ndarray) -> list[dict[str, Any]]:
    """The figures of m tests, with those of their (m, q) entries that are no padding."""
    errors, (limits, noncentralities) = evidence.errors(), limits_of(evidence.dimension, levels)
    blank = np.nan if is_planned else 1.0
    statistics, estimates = (evidence.statistic * blank).tolist(), _lists(errors.error * blank, is_real)
    sizes = (np.sqrt(np.nansum(errors.along**2, axis=1)) * blank).tolist()
    sigmas = _lists(np.sqrt(np.einsum("mii->mi", errors.covariance)), is_real)
    detectable = (errors.sigma * noncentralities[:, None] ** 0.5).tolist()
    return [
        {
            "dimension": dimension,
            "statistic": statistics[number],
            "limit": limit,
            "passed": statistics[number] <= limit if dimension and not is_planned else None,
            "error": estimates[number],
            "sigma": sigmas[number],
            "size": sizes[number] if dimension else None,
            "detectable": detectable[number][:dimension],
        }
        for number, (dimension, limit) in enumerate(zip(evidence.dimension.tolist(), limits.tolist(), strict=True))
    ]


def _lists(values: np.ndarray, is_real: np.ndarray) -> list[list[Any]]:
    """The rows of an (m, q) array, without their padding."""
    if is_real.all():
        return values.tolist()
    return [list(itertools.compress(*row)) for row in zip(values.tolist(), is_real.tolist(), strict=True)]
