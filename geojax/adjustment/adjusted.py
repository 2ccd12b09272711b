"""An adjustment as the jobs receive it: typed, and with no key of the JSON."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from geojax.adjustment.fitting import Fit, known_coordinates
from geojax.adjustment.procedure import Procedure
from geojax.adjustment.variances import sigma0_of_given
from geojax.estimators.base import Estimator
from geojax.estimators.snooping import DataSnooping
from geojax.network.layout import Layout
from geojax.network.snapshot import Snapshot
from geojax.progress import announce
from geojax.quality.assessment import Assessment, assess, global_test
from geojax.quality.components import DEFAULT_SIZE, Components, principal_components
from geojax.quality.levels import Levels
from geojax.quality.readmission import least_squares_sigma0
from geojax.solver.cofactors import Cofactors
from geojax.solver.datum import Datum
from geojax.solver.gauss_newton import Solution
from geojax.solver.problem import Problem

FAR_TOO_SMALL = 0.1  # a sigma0 above this is believed, however fine the instrument
_FINEST_READING = 2e-5  # metres at the points; a posteriori sigmas below this would print as zero, or nearly
_ROUNDINGS = 10.0  # residuals within so many of their rounding errors are none


@dataclass(frozen=True)
class Adjustment:
    """A fit with its statistics: what a result is made from, and what later questions to it are answered from.

    Arrays of shape (rows,) are in input order and in the file's own sense, in metres and radians. Without an
    `assessment` there are no `cofactors`, and w and the redundancy are NaN.
    """

    given: Snapshot  # the network as the user gave it
    fit: Fit
    estimator: Estimator | DataSnooping
    levels: Levels
    assessment: Assessment | None  # None without statistics
    sigma0: float | None
    precision_scale: str
    nmax: bool | None = None  # as `adjust` takes it
    conditions: bool | None = None  # likewise
    procedure: Procedure | None = None  # the chain of fits, for a job that runs it again on another datum

    @property
    def solution(self) -> Solution:
        return self.fit.solution

    @property
    def problem(self) -> Problem:
        return self.fit.solution.problem

    @property
    def snapshot(self) -> Snapshot:
        """The network as it was adjusted."""
        return self.fit.snapshot

    @property
    def layout(self) -> Layout:
        return self.problem.layout

    @property
    def datum(self) -> Datum:
        return self.solution.cofactors.datum

    @property
    def cofactors(self) -> Cofactors:
        """Qxx, by the problem's columns. Times `scale` squared, it is the covariance of the unknowns."""
        assert self.assessment is not None, "adjustment_of refuses a result without statistics"
        return self.assessment.cofactors

    @property
    def coordinates(self) -> np.ndarray:
        """(points, 3) east, north and height; NaN where no used observation reaches one."""
        return self.layout.coordinates(np.where(self.problem.touched, self.solution.at.state, np.nan))

    @property
    def known(self) -> np.ndarray:
        """(points, 3): whether a coordinate is fixed or estimated."""
        return known_coordinates(self.problem)

    @cached_property
    def named_parameters(self) -> np.ndarray:
        """The numbers of the parameters that have a name and a used observation."""
        return np.flatnonzero(self.layout.parameters(self.problem.touched) & self.snapshot.parameters.is_named)

    @property
    def parameter_values(self) -> np.ndarray:
        """Of the `named_parameters`; NaN for one that is undetermined."""
        numbers = self.named_parameters
        slots, quantities = self.layout.parameter_slot(numbers), self.snapshot.parameters.quantities
        columns, value = self.problem.column_of[slots], self.solution.at.state[slots]
        period = np.array([own.period or np.nan for number in numbers.tolist() if (own := quantities[number])])
        # An orientation counts from 0 to a full turn, but a small correction stays small, also when it is negative.
        lowest = -period / 400
        value = np.where(np.isnan(period) | (columns < 0), value, (value - lowest) % period + lowest)
        return np.where(np.isin(columns, self.datum.open_parameters), np.nan, value)

    @property
    def residual(self) -> np.ndarray:
        """(rows,) adjusted less observed; NaN for an unused row."""
        return self.snapshot.rows.sign * self.by_row(self.solution.at.residual * self.problem.sigma)

    @property
    def w(self) -> np.ndarray:
        """(rows,) standardised residuals; NaN for an unused or unchecked row."""
        return self.snapshot.rows.sign * self.by_row(self.assessment.w if self.assessment else None)

    @property
    def redundancy(self) -> np.ndarray:
        """(rows,) redundancy numbers."""
        return self.by_row(self.solution.cofactors.redundancy if self.assessment else None)

    @property
    def weight(self) -> np.ndarray:
        """(rows,) the estimator's factors on the given weights."""
        if self.assessment is not None:
            return self.by_row(self.assessment.weight)
        loss, residual = self.fit.loss, self.solution.at.residual
        return self.by_row(np.ones(len(residual)) if loss is None else loss.reported_weight(residual))

    @property
    def flagged(self) -> np.ndarray:
        """(rows,) the suspects, with the rows that were removed and those that are inseparable from them."""
        flagged = self.by_row(self.assessment.flagged if self.assessment else None, False)
        flagged[[row for step in self.fit.removed for row in (step.row, *step.inseparable)]] = True
        return flagged

    @cached_property
    def global_test(self) -> dict[str, Any]:
        """The F test of sigma0. It speaks of the given sigmas, also where variance components have replaced them."""
        sigma0, clean = self.sigma0, self.assessment and self.assessment.clean
        dof = clean.dof if clean else self.solution.dof
        if self.fit.variances is not None and sigma0 is not None:
            sigma0 = sigma0_of_given(self.fit, clean.out if clean else np.zeros(len(self.problem.rows), bool), dof)
        return global_test(sigma0, dof, self.levels)

    @cached_property
    def components(self) -> Components | None:
        """The principal components of the used rows; None if they are left out, or there is no redundancy."""
        if not self.includes(self.nmax) or self.fit.solution.dof <= 0:
            return None
        announce("computing the principal components")
        return principal_components(self.fit.solution.cofactors)

    def includes(self, choice: bool | None) -> bool:
        """Whether a statistic is computed that is left out of a large network unless the user asks for it."""
        is_wanted = len(self.fit.solution.problem.rows) <= DEFAULT_SIZE if choice is None else choice
        return is_wanted and self.assessment is not None

    @property
    def scale(self) -> float:
        """What the sigmas of the unknowns are multiplied by."""
        return self.sigma0 if self.precision_scale == "aposteriori" and self.sigma0 is not None else 1.0

    def by_row(self, values: np.ndarray | None, blank: Any = np.nan) -> np.ndarray:
        """Values of the problem's rows in input order, with `blank` for the unused rows."""
        column = np.full(self.snapshot.row_count, blank)
        if values is not None:
            column[self.problem.rows] = values
        return column


def analyse(
    given: Snapshot,
    fit: Fit,
    estimator: Estimator | DataSnooping,
    levels: Levels,
    precision_scale: str | None,
    statistics: bool,
    nmax: bool | None = None,
    conditions: bool | None = None,
) -> Adjustment:
    """Assess a fit. The scale is a posteriori unless the user or the file says otherwise, or sigma0 says nothing."""
    announce("computing the statistics")
    # Snooping has removed all that it suspects.
    critical = np.inf if isinstance(estimator, DataSnooping) else levels.critical
    assessment = assess(fit.solution, fit.loss, critical) if statistics else None
    if assessment is not None:
        sigma0 = assessment.clean.sigma0
    else:
        sigma0 = least_squares_sigma0(fit.solution) if fit.loss is None else None
    default = "apriori" if closes_exactly(fit.solution, sigma0) else "aposteriori"
    scale = "apriori" if sigma0 is None else precision_scale or given.conventions.precision_scale or default
    return Adjustment(given, fit, estimator, levels, assessment, sigma0, scale, nmax, conditions)


def closes_exactly(solution: Solution, sigma0: float | None) -> bool:
    """Whether sigma0 is that of rounding. A small sigma0 alone does not say so: the sigmas may be mere weights."""
    if sigma0 is None or sigma0 >= FAR_TOO_SMALL:
        return False
    at = solution.at
    reach = at.reach[at.reach > 0]
    is_below_any_reading = len(reach) > 0 and sigma0 < _FINEST_READING * np.median(reach)
    return bool(is_below_any_reading or sigma0 * np.sqrt(solution.dof) <= _ROUNDINGS * at.noise)
