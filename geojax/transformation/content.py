"""Puts together the content of a transformation: the object that the JSON holds, with its tables as columns."""

from typing import Any

import numpy as np

from geojax.results.columns import Columns
from geojax.transformation.carrying import Carrier
from geojax.transformation.fitting import Fitted

FORMAT, VERSION = "geojax-transformation", 1


def content_of(fitted: Fitted, carrier: Carrier, points: Columns) -> dict[str, Any]:
    """Everything in the result, in metres and radians."""
    adjustment, similarity = fitted.result._content, fitted.similarity
    test, sigma0, estimated = adjustment["tests"]["global"], adjustment["sigma0"], fitted.estimated_sigma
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
        "estimator": adjustment["estimator"],
        "counts": {
            "parameters": fitted.parameters,
            "common": int(common["used"].sum()),
            "carried": len(points["id"]),
            "dof": adjustment["counts"]["dof"],
        },
        "sigma0": sigma0,
        "estimated_sigma": estimated,
        "precision_scale": adjustment["precision_scale"],
        "levels": adjustment["levels"],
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
    carried = fitted.similarity(fitted.common.source)
    return {
        "id": fitted.common.ids,
        **carrier.coordinates(carried),
        **carrier.columns("residual_", carried - fitted.common.target),
        "w": np.fmax.reduce(np.abs(fitted.column("w")), axis=1),
        "redundancy": np.fmin.reduce(fitted.column("redundancy"), axis=1),
        "weight": np.fmin.reduce(fitted.column("weight"), axis=1),
        "flagged": fitted.flagged,
        "used": fitted.column("used").any(axis=1),
    }


def _spread_entries(carrier: Carrier) -> list[dict[str, Any]] | None:
    if carrier.spreading is None:
        return None
    return [
        {"coordinate": label, "noise_sigma": None} | collocation.parameters
        for label, collocation in zip(carrier.labels, carrier.spreading.collocations, strict=True)
    ]
