"""The tolerances that a job must meet, and whether its points and its connected pairs do."""

import dataclasses
import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.errors import InputError
from geojax.geodesy.ellipses import ellipses
from geojax.geodesy.frame import EAST, UP
from geojax.quality.precision import confidence_factors, point_cofactors
from geojax.results.joins import connected_pairs, difference_covariances
from geojax.results.matrices import cofactor_block
from geojax.units import MM, PPM

CONFIDENCE = 0.95  # as specifications state their tolerances, whatever the level of the tests
LEVELLING_TOLERANCE = 12 * MM  # per √km: the third order of the US Federal Geodetic Control Committee (1984)
MOST_LISTED = 1000  # in the JSON, of each kind

_LARGEST_PROPORTION = 10_000 * PPM  # a larger one is a number of ppm that has lost its unit


@dataclass(frozen=True)
class Tolerances:
    """The arguments of `adjust` that end in `_tolerance`."""

    point: float | None = None
    height: float | None = None
    relative: tuple[float, float] | None = None
    levelling: float | None = None

    def __post_init__(self) -> None:
        for name in ("point", "height", "levelling"):
            if (size := getattr(self, name)) is not None and not (_is_size(size) and size > 0):
                raise InputError(f"the {name} tolerance is a positive length in metres, not {size!r}")
        if (parts := self.relative) is not None:
            is_pair = isinstance(parts, tuple | list) and len(parts) == 2 and all(map(_is_size, parts))
            if not (is_pair and any(parts) and parts[1] <= _LARGEST_PROPORTION):
                raise InputError(
                    f"the relative tolerance is a length and a ratio, such as (0.02, 50 * gj.PPM), not {parts!r}"
                )


def _is_size(given: object) -> bool:
    return isinstance(given, numbers.Real) and not isinstance(given, bool) and 0 <= float(given) < math.inf


def tolerances_content(content: dict[str, Any], adjustment: Adjustment, asked: Tolerances) -> dict[str, Any]:
    """The key `tolerances`, if any is asked for. The content must have its `relative` pairs."""
    if adjustment.assessment is None and asked != Tolerances():
        raise InputError("tolerances need the statistics: leave them on")
    if asked.point is None and asked.height is None and asked.relative is None:
        return {}
    unscaled, found = dataclasses.replace(adjustment, precision_scale="apriori"), {}
    ids, cofactors = np.array(adjustment.snapshot.points.ids, object), adjustment.cofactors
    blocks = point_cofactors(cofactors.normal.problem, cofactors.entries)
    is_judged = adjustment.known & ~adjustment.snapshot.points.fixed
    for name, limit, axis, region, sigmas in (
        ("point", asked.point, EAST, "ellipse", ellipses(blocks[:, :UP, :UP])[:, 0]),
        ("height", asked.height, UP, "interval", np.sqrt(blocks[:, UP, UP].clip(0))),
    ):
        if limit is not None:
            scale, factor = _cautious_factor(adjustment, region)
            sizes = np.where(is_judged[:, axis], factor * sigmas, np.nan)
            found[name] = {"precision_scale": scale} | _judged(ids[:, None], sizes, np.zeros(len(ids)), limit, 0.0)
    if asked.relative is not None:
        pairs, majors = _relative_axes(unscaled, content["relative"])
        lengths = np.hypot(
            *np.diff(adjustment.solution.at.state[adjustment.layout.slots_of(pairs)], axis=1)[:, 0, :UP].T
        )
        scale, factor = _cautious_factor(adjustment, "ellipse")
        found["relative"] = {"precision_scale": scale} | _judged(ids[pairs], factor * majors, lengths, *asked.relative)
    cofactors.release()
    return {"tolerances": found}


def _cautious_factor(adjustment: Adjustment, region: str) -> tuple[str, float]:
    """The scale that is judged, and what turns an a priori sigma into the 95 % region on it.

    It is the result's own, but never less than the a priori one: a lucky fit makes no survey more precise.
    """
    factors = {"apriori": confidence_factors(None, CONFIDENCE)[region]}
    if adjustment.precision_scale == "aposteriori":
        factors["aposteriori"] = (
            adjustment.scale * confidence_factors(adjustment.global_test["dof"], CONFIDENCE)[region]
        )
    return max(factors.items(), key=lambda entry: entry[1])


def _judged(
    ids: np.ndarray, sizes: np.ndarray, lengths: np.ndarray, constant: float, proportional: float
) -> dict[str, Any]:
    """The tally of (m, 1) points or (m, 2) pairs, and the worst of them. One with no size is not judged."""
    limits = constant + proportional * lengths
    judged = np.flatnonzero(np.isfinite(sizes))
    worst = judged[np.argsort(-(sizes / limits)[judged].round(9), kind="stable")][:MOST_LISTED]
    beyond = int((sizes > limits).sum())
    return {
        "constant": float(constant),
        "proportional": float(proportional),
        "count": len(judged),
        "beyond": beyond,
        "passed": not beyond if len(judged) else None,
        "entries": [
            {"points": own, "length": length if len(own) > 1 else None, "size": size, "limit": limit}
            | {"passed": size <= limit}
            for own, length, size, limit in zip(
                *(column[worst].tolist() for column in (ids, lengths, sizes, limits)), strict=True
            )
        ],
    }


def _relative_axes(adjustment: Adjustment, named: list[dict[str, Any]]) -> tuple[np.ndarray, np.ndarray]:
    """(m, 2) connected or named pairs, and the major semi-axes of their relative standard ellipses."""
    pairs = np.sort(connected_pairs(adjustment.problem, EAST))
    pairs = pairs[~adjustment.snapshot.points.fixed[pairs, EAST].all(axis=1)]
    covariances = list(difference_covariances(adjustment, pairs, slice(UP)))
    number_of = {name: number for number, name in enumerate(adjustment.snapshot.points.ids)}
    others = [sorted((number_of[entry["from"]], number_of[entry["to"]])) for entry in named if entry["ellipse"]]
    columns, difference = adjustment.layout.coordinates(adjustment.problem.column_of), np.kron([-1, 1], np.eye(UP))
    for pair in others:  # the selected inverse lacks their blocks
        covariances.append(difference @ cofactor_block(adjustment.cofactors, columns[pair, :UP].ravel()) @ difference.T)
    pairs, firsts = np.unique(np.vstack([pairs, np.array(others, int).reshape(-1, 2)]), axis=0, return_index=True)
    return pairs, ellipses(np.reshape(covariances, (-1, UP, UP)))[firsts, 0]
