"""Puts together the content of a transformation: the object that the JSON holds, with its tables as columns."""

from typing import Any, cast

import numpy as np

from geojax.estimators.base import Estimator, description_of
from geojax.results.columns import Columns
from geojax.transformation.carrying import Carrier
from geojax.transformation.fitting import Fitted

FORMAT, VERSION = "geojax-transformation", 1


def content_of(fitted: Fitted, carrier: Carrier, points: Columns) -> dict[str, Any]:
    """Everything in the result, in metres and radians."""
    adjustment, similarity = fitted.adjustment, fitted.similarity
    test, levels, estimated = adjustment.global_test, adjustment.levels, fitted.estimated_sigma
    if estimated is not None:
        # The sigma comes from these very residuals, so testing them against it would say nothing.
        test = test | {"statistic": None, "limit": None, "passed": None}
    common = _common_table(fitted, carrier)
    parameters = similarity.parameters(carrier.labels)
    if fitted.session is None:
        parameters = parameters[: len(parameters) - max(0, 4 - fitted.parameters)]
    return {
        "format": FORMAT,
        "version": VERSION,
        "coordinates": list(carrier.labels),
        "axes": carrier.axes,
        "session": fitted.session,
        "estimator": description_of(cast(Estimator, adjustment.estimator)),
        "counts": {
            "parameters": fitted.parameters,
            "common": int(common["used"].sum()),
            "carried": len(points["id"]),
            "dof": adjustment.solution.dof,
        },
        "sigma0": adjustment.sigma0,
        "estimated_sigma": estimated,
        "precision_scale": adjustment.precision_scale,
        "levels": vars(levels) | {"critical": levels.critical},
        "tests": {"global": test},
        "mirrored": fitted.is_mirrored,
        "centroid": similarity.centroid,
        "translation": similarity(np.zeros_like(similarity.centroid)),
        "matrix": similarity.matrix,
        "parameters": parameters,
        "spread": _spread_entries(carrier),
        "common": common,
        "points": points,
        "warnings": fitted.warnings,
    }


def _common_table(fitted: Fitted, carrier: Carrier) -> Columns:
    carried, adjustment, rows = fitted.similarity(fitted.common.source), fitted.adjustment, fitted.rows
    return {
        "id": fitted.common.ids,
        **carrier.coordinates(carried),
        **carrier.columns("residual_", carried - fitted.common.target),
        "w": np.fmax.reduce(np.abs(adjustment.w[rows]), axis=1),
        "redundancy": np.fmin.reduce(adjustment.redundancy[rows], axis=1),
        "weight": np.fmin.reduce(adjustment.weight[rows], axis=1),
        "flagged": fitted.flagged,
        "used": fitted.used,
    }


def _spread_entries(carrier: Carrier) -> list[dict[str, Any]] | None:
    if carrier.spreading is None:
        return None
    return [
        {"coordinate": label, "noise_sigma": None} | collocation.parameters
        for label, collocation in zip(carrier.labels, carrier.spreading.collocations, strict=True)
    ]
