"""Pre-analysis: the precision and reliability that a network will have, before anything is measured."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from geojax.adjustment.adjusted import analyse
from geojax.adjustment.failures import no_solution
from geojax.adjustment.fitting import Fit, fit_network
from geojax.errors import InputError
from geojax.estimators.base import Estimator
from geojax.estimators.losses import LeastSquares
from geojax.estimators.snooping import DataSnooping
from geojax.linalg.threads import one_thread
from geojax.network.network import Network
from geojax.network.snapshot import snapshot_of
from geojax.progress import showing_progress
from geojax.quality.levels import chosen_levels, significance_of
from geojax.results.assembly import content_of
from geojax.results.reliability import ReliabilityRequest, with_reliability
from geojax.results.remarks import undetermined_remarks
from geojax.results.result import Result
from geojax.solver.loss import Loss

_MEASURED = ("value", "residual", "w", "gross_error", "robust_residual")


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
    if isinstance(estimator, DataSnooping) and significance is None:
        significance = significance_of(estimator.critical)
    levels = chosen_levels(given.conventions, significance, power, confidence)
    request = ReliabilityRequest(external, relative, tolerable_error)
    with showing_progress(), one_thread():
        fit = fit_network(given, planned=True)
        if strict and (causes := undetermined_remarks(fit, given, limit=30)):
            raise no_solution(given, "not everything can be determined, and strict refuses to leave it out.", causes)
        analysis = dataclasses.replace(analyse(given, fit, estimator, levels, "apriori", True, nmax), sigma0=None)
        content = _unmeasured(content_of(analysis))
        return Result(with_reliability(content, analysis, request, _loss(estimator, fit)), analysis)


def _loss(estimator: Estimator | DataSnooping, fit: Fit) -> Loss | None:
    if type(estimator) is LeastSquares or isinstance(estimator, DataSnooping):
        return None
    loss = Loss(estimator, fit.solution.problem.weighting, fit.solution.cofactors.normalised_redundancy)
    if loss.limit is None:
        raise InputError(
            f"{type(estimator).__name__} states no limit, so its reliability has no formula: design for least "
            "squares, Huber or BIBER, or simulate this estimator"
        )
    return loss


def _unmeasured(content: dict[str, Any]) -> dict[str, Any]:
    """The content without what the error-free values of a plan have put into it."""
    observations, parameters = content["observations"], content["parameters"]
    return content | {
        "planned": True,
        "iterations": 0,
        "observations": observations | {key: np.full(len(observations["used"]), np.nan) for key in _MEASURED},
        "parameters": parameters | {"value": np.where(parameters["fixed"], parameters["value"], np.nan)},
        "groups": [group | {"ratio": None} for group in content["groups"]],
        "tests": {name: test | {"statistic": None, "passed": None} for name, test in content["tests"].items()},
    }
