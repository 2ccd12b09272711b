"""Pre-analysis: the precision and reliability that a network will have, before anything is measured."""

import dataclasses
from collections.abc import Sequence

from geojax.adjustment.adjusted import analyse
from geojax.adjustment.fitting import Fit, fit_network
from geojax.errors import InputError
from geojax.estimators.base import Estimator
from geojax.estimators.losses import LeastSquares
from geojax.estimators.snooping import DataSnooping
from geojax.linalg.threads import one_thread
from geojax.network.conditions import refuse_conditions
from geojax.network.network import Network
from geojax.network.snapshot import snapshot_of
from geojax.progress import showing_progress
from geojax.quality.levels import chosen_levels
from geojax.results.adjusting import refuse_undetermined, result_of
from geojax.results.reliability import ReliabilityRequest
from geojax.results.result import Result
from geojax.results.tolerances import Tolerances
from geojax.solver.loss import Loss


def design(
    network: Network,
    estimator: Estimator | DataSnooping | None = None,
    *,
    significance: float | None = None,
    power: float | None = None,
    confidence: float | None = None,
    nmax: bool | None = None,
    external: bool | Sequence[str] | None = None,
    relative: Sequence[tuple[str, str]] = (),
    tolerable_error: float | None = None,
    point_tolerance: float | None = None,
    height_tolerance: float | None = None,
    relative_tolerance: tuple[float, float] | None = None,
    strict: bool = False,
) -> Result:
    """Find a network's precision and reliability from its geometry and its sigmas alone. It is not changed.

    The observations need no values. Any that they have serve only to place points with no given coordinates. The
    result is on the a priori scale, and what needs measured values is null in it. The keywords are those of `adjust`.
    With an `estimator` that has a limit, such as `Biber()`, the reliability is that of an adjustment by it.

    Raises:
        InputError: something in the network is wrong.
        NoSolutionError: nothing would be determined.
    """
    estimator = LeastSquares() if estimator is None else estimator
    if not isinstance(estimator, Estimator | DataSnooping):
        raise InputError(f"the estimator must be an instance of Estimator, such as Biber(), not {estimator!r}")
    given = snapshot_of(network)
    levels = chosen_levels(given.conventions, estimator, significance, power, confidence)
    request = ReliabilityRequest(external, relative, tolerable_error)
    tolerances = Tolerances(point_tolerance, height_tolerance, relative_tolerance)
    with showing_progress(), one_thread():
        fit = fit_network(given, planned=True)
        if strict:
            refuse_undetermined(fit, given)
        adjustment = dataclasses.replace(analyse(given, fit, estimator, levels, "apriori", True, nmax), sigma0=None)
        return result_of(adjustment, request, tolerances, _loss(estimator, fit))


def _loss(estimator: Estimator | DataSnooping, fit: Fit) -> Loss | None:
    if type(estimator) is LeastSquares or isinstance(estimator, DataSnooping):
        return None
    cause = "a robust loss limits its rows as one, so no row has a limit for its detectable error"
    refuse_conditions(fit.snapshot, f"{cause}: design for least squares")
    loss = Loss(estimator, fit.solution.problem.weighting, fit.solution.cofactors.normalised_redundancy)
    if loss.limit is None:
        raise InputError(
            f"{type(estimator).__name__} states no limit, so its reliability has no formula: design for least "
            "squares, Huber or BIBER, or simulate this estimator"
        )
    return loss
