"""An adjustment as the jobs receive it: typed, and with no key of the JSON."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geojax.adjustment.fitting import Fit
from geojax.estimators.base import Estimator
from geojax.estimators.snooping import DataSnooping
from geojax.network.snapshot import Snapshot
from geojax.progress import announce
from geojax.quality.assessment import Assessment, assess
from geojax.quality.components import DEFAULT_SIZE, Components, principal_components
from geojax.quality.levels import Levels
from geojax.quality.readmission import least_squares_sigma0


@dataclass(frozen=True)
class Adjustment:
    """A fit with its statistics: what a result is made from, and what later questions to it are answered from."""

    given: Snapshot  # the network as the user gave it
    fit: Fit
    estimator: Estimator | DataSnooping
    levels: Levels
    assessment: Assessment | None  # None without statistics
    sigma0: float | None
    precision_scale: str
    nmax: bool | None = None  # as `adjust` takes it
    conditions: bool | None = None  # likewise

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
    """Assess a fit. The scale is a posteriori unless the user or the file says otherwise, or there is no sigma0."""
    announce("computing the statistics")
    # Snooping has removed all that it suspects.
    critical = np.inf if isinstance(estimator, DataSnooping) else levels.critical
    assessment = assess(fit.solution, fit.loss, critical) if statistics else None
    if assessment is not None:
        sigma0 = assessment.clean.sigma0
    else:
        sigma0 = least_squares_sigma0(fit.solution) if fit.loss is None else None
    scale = "apriori" if sigma0 is None else precision_scale or given.conventions.precision_scale or "aposteriori"
    return Adjustment(given, fit, estimator, levels, assessment, sigma0, scale, nmax, conditions)
