"""The main job: from a network to its `Adjustment`, and from that to a `Result`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from geojax.adjustment.adjusted import Adjustment, analyse
from geojax.adjustment.failures import no_solution
from geojax.adjustment.fitting import MAX_ITERATIONS, Fit
from geojax.adjustment.instrument_errors import with_instrument_errors
from geojax.adjustment.procedure import Procedure
from geojax.diagnosis.advice import hinting
from geojax.errors import InputError
from geojax.estimators.base import Estimator
from geojax.estimators.losses import Biber, LeastSquares
from geojax.estimators.snooping import DataSnooping
from geojax.linalg.threads import one_thread
from geojax.network.network import Network
from geojax.network.pointings import refuse_contradicted_faces
from geojax.network.snapshot import Snapshot, snapshot_of
from geojax.progress import showing_progress
from geojax.quality.levels import chosen_levels
from geojax.results.assembly import content_of
from geojax.results.closures import closures_content
from geojax.results.reliability import ReliabilityRequest, with_reliability
from geojax.results.remarks import undetermined_remarks
from geojax.results.result import Result
from geojax.results.tolerances import LEVELLING_TOLERANCE, Tolerances, tolerances_content
from geojax.solver.loss import Loss

_MEASURED = ("value", "residual", "w", "gross_error", "robust_residual")


def adjust(
    network: Network,
    estimator: Estimator | DataSnooping | None = None,
    *,
    variance_components: bool | str = False,
    length_parts: bool = False,
    two_step: bool = False,
    significance: float | None = None,
    power: float | None = None,
    confidence: float | None = None,
    precision_scale: str | None = None,
    nmax: bool | None = None,
    conditions: bool | None = None,
    external: bool | Sequence[str] | None = None,
    relative: Sequence[tuple[str, str]] = (),
    tolerable_error: float | None = None,
    point_tolerance: float | None = None,
    height_tolerance: float | None = None,
    relative_tolerance: tuple[float, float] | None = None,
    levelling_tolerance: float | None = None,
    statistics: bool = True,
    strict: bool = False,
    max_iterations: int = MAX_ITERATIONS,
) -> Result:
    """Find a network's coordinates, their precision and its gross errors. The network is not changed.

    Args:
        network: the points and observations.
        estimator: `LeastSquares()` by default. `DataSnooping()` is least squares without what it removes.
        variance_components: estimate each group's sigmas, and adjust with them: "simplified" (or True) or "helmert".
        length_parts: estimate variance components, and for each group of distances the two of a² + b²L².
        two_step: the estimator, by default `Biber()`, finds the gross errors; then least squares runs without them.
        significance: α of the test of one observation; the file's, or 0.001.
        power: with which the minimal detectable bias is found; the file's, or 0.8.
        confidence: of confidence ellipses and of the tests of the whole network; the file's, or 0.95.
        precision_scale: "aposteriori" multiplies the sigmas of the unknowns by sigma0, and "apriori" does not.
            By default it is the file's, or else a posteriori unless the observations fit without any error.
        nmax: whether to run the NMAX test. By default it runs up to 1,000 observations.
        conditions: whether to list the misclosures of loops, triangles and the like. By default up to 1,000 too.
        external: the points that get their external reliability: all, none, or these. By default all, unless the
            network is large.
        relative: pairs of points that get a relative ellipse.
        tolerable_error: in each observation's sigmas; the result gives the risk of missing an error of this size.
        point_tolerance: in metres, for the major semi-axis of each point's 95 % ellipse.
        height_tolerance: in metres, for the 95 % interval of each height, to either side.
        relative_tolerance: a and b of a + b x length, such as `(0.02, 50 * PPM)`, for the major semi-axis of the
            relative 95 % ellipse of each pair that an observation connects or `relative` names.
        levelling_tolerance: k in metres, where a levelling loop may misclose by k √km; by default 0.012.
        statistics: False gives coordinates and residuals only, sooner.
        strict: refuse a network with anything undetermined, instead of leaving that out with a warning.
        max_iterations: of each Gauss-Newton run.

    Raises:
        InputError: something in the network is wrong.
        NoSolutionError: nothing can be determined, or the iteration does not converge.
    """
    if estimator is None:
        estimator = Biber() if two_step else LeastSquares()
    procedure = Procedure(estimator, two_step, variance_components, length_parts, max_iterations)
    request = ReliabilityRequest(external, relative, tolerable_error)
    tolerances = Tolerances(point_tolerance, height_tolerance, relative_tolerance, levelling_tolerance)
    with showing_progress(), one_thread():
        adjustment = adjusted(
            network, procedure, significance, power, confidence, precision_scale, nmax, conditions, statistics, strict
        )
        return result_of(adjustment, request, tolerances)


def adjusted(
    network: Network,
    procedure: Procedure,
    significance: float | None = None,
    power: float | None = None,
    confidence: float | None = None,
    precision_scale: str | None = None,
    nmax: bool | None = None,
    conditions: bool | None = None,
    statistics: bool = True,
    strict: bool = False,
) -> Adjustment:
    """`adjust` for a job that needs only the numbers."""
    if precision_scale not in (None, "apriori", "aposteriori"):
        raise InputError(f"precision_scale is 'apriori' or 'aposteriori', not {precision_scale!r}")
    for name, choice in (("nmax", nmax), ("conditions", conditions)):
        if choice not in (None, True, False):
            raise InputError(f"{name} is True, False or None, not {choice!r}")
        if choice and not statistics:
            raise InputError(f"{name} is one of the statistics, which are switched off: leave out one of the two")
    given = snapshot_of(network)
    refuse_contradicted_faces(given)
    given = with_instrument_errors(given)
    levels = chosen_levels(given.conventions, procedure.estimator, significance, power, confidence)
    with hinting(given):
        fit = procedure.fit(given, exact_cofactors=statistics)
    if strict:
        refuse_undetermined(fit, given)
    adjustment = analyse(given, fit, procedure.last_estimator, levels, precision_scale, statistics, nmax, conditions)
    return dataclasses.replace(adjustment, procedure=procedure)


def refuse_undetermined(fit: Fit, given: Snapshot) -> None:
    """What `strict` does."""
    if causes := undetermined_remarks(fit, given, limit=30):
        raise no_solution(given, "not everything can be determined, and strict refuses to leave it out.", causes)


def result_of(
    adjustment: Adjustment, request: ReliabilityRequest, tolerances: Tolerances, planned_loss: Loss | None = None
) -> Result:
    """`planned_loss` is the one that a planned network will be adjusted with."""
    content = content_of(adjustment)
    content = _unmeasured(content) if adjustment.fit.is_planned else content
    content = with_reliability(content, adjustment, request, planned_loss)
    content |= closures_content(adjustment, float(tolerances.levelling or LEVELLING_TOLERANCE))
    return Result(content | tolerances_content(content, adjustment, tolerances), adjustment)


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
