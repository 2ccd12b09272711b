"""Chains the fits that one call of `adjust` asks for: the estimator's, variance components, and removals."""

from dataclasses import dataclass

from geojax.adjustment.fitting import MAX_ITERATIONS, Fit, fit_network
from geojax.adjustment.removal import second_step, snooped, start_of_snooping
from geojax.adjustment.variances import with_estimated_sigmas
from geojax.errors import InputError
from geojax.estimators.base import Estimator
from geojax.estimators.losses import Biber, LeastSquares
from geojax.estimators.snooping import DataSnooping
from geojax.network.snapshot import Snapshot
from geojax.quality.variances import HELMERT, SIMPLIFIED


@dataclass(frozen=True)
class Procedure:
    """The arguments of these names of `adjust`."""

    estimator: Estimator | DataSnooping
    two_step: bool = False
    variance_components: bool | str = False
    length_parts: bool = False
    max_iterations: int = MAX_ITERATIONS

    def __post_init__(self) -> None:
        estimator = self.estimator
        if not isinstance(estimator, Estimator | DataSnooping):
            raise InputError(f"the estimator must be an instance of Estimator, such as Biber(), not {estimator!r}")
        if self.two_step and type(estimator) in (LeastSquares, DataSnooping):
            raise InputError("the first of two steps needs a robust estimator: name one, or leave it out for BIBER")
        if self.variance_components not in (False, True, SIMPLIFIED, HELMERT):
            given = self.variance_components
            raise InputError(f"variance_components is True, False, 'simplified' or 'helmert', not {given!r}")
        if self.max_iterations < 1:
            raise InputError(f"max_iterations must be at least 1, not {self.max_iterations}")

    @property
    def last_estimator(self) -> Estimator | DataSnooping:
        """The one that the coordinates come from."""
        return LeastSquares() if self.two_step else self.estimator

    def fit(self, given: Snapshot, exact_cofactors: bool) -> Fit:
        """Run it. `exact_cofactors` is as `fit_network` takes it."""
        estimator, limit = self.estimator, self.max_iterations
        estimates_sigmas = bool(self.variance_components or self.length_parts)
        # Snooping needs the right sigmas, and they need a fit that gross errors do not spoil.
        first = Biber() if isinstance(estimator, DataSnooping) else estimator
        if isinstance(estimator, DataSnooping) and not estimates_sigmas:
            fit = start_of_snooping(given, limit)
        else:
            fit = fit_network(given, first, max_iterations=limit, exact_cofactors=exact_cofactors, verify=True)
        if estimates_sigmas:
            method = HELMERT if self.variance_components == HELMERT else SIMPLIFIED
            fit = with_estimated_sigmas(fit, first, method, self.length_parts, limit)
        if isinstance(estimator, DataSnooping):
            return snooped(fit, estimator, limit)
        return second_step(fit, estimator, limit) if self.two_step else fit
