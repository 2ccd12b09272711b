"""Pre-analysis: the precision and reliability that a network will have, before anything is measured."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from geojax.adjustment.assembly import analyse, content_of
from geojax.adjustment.failures import no_solution
from geojax.adjustment.fitting import fit_network
from geojax.adjustment.reliability import ReliabilityRequest, with_reliability
from geojax.adjustment.remarks import undetermined_remarks
from geojax.adjustment.result import Result
from geojax.estimators.losses import LeastSquares
from geojax.linalg.threads import one_thread
from geojax.network.network import Network
from geojax.network.snapshot import snapshot_of
from geojax.progress import showing_progress
from geojax.quality.levels import chosen_levels

_MEASURED = ("value", "residual", "w", "gross_error", "robust_residual")


def design(
    network: Network,
    *,
    significance: float | None = None,
    power: float | None = None,
    confidence: float | None = None,
    external: bool | Sequence[str] | None = None,
    relative: Sequence[tuple[str, str]] = (),
    tolerable_error: float | None = None,
    strict: bool = False,
) -> Result:
    """Find a network's precision and reliability from its geometry and its sigmas alone. It is not changed.

    The observations need no values. Any that they have serve only to place points with no given coordinates. The
    result is on the a priori scale, and what needs measured values is null in it. The keywords are those of `adjust`.

    Raises:
        InputError: something in the network is wrong.
        NoSolutionError: nothing would be determined.
    """
    given = snapshot_of(network)
    levels = chosen_levels(given.conventions, significance, power, confidence)
    request = ReliabilityRequest(external, relative, tolerable_error)
    with showing_progress(), one_thread():
        fit = fit_network(given, planned=True)
        if strict and (causes := undetermined_remarks(fit, given, limit=30)):
            raise no_solution(given, "not everything can be determined, and strict refuses to leave it out.", causes)
        analysis = dataclasses.replace(analyse(given, fit, LeastSquares(), levels, "apriori", True), sigma0=None)
        return Result(with_reliability(_unmeasured(content_of(analysis)), analysis, request), analysis)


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
