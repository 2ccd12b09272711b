"""Puts together the content of a comparison: the object that its JSON holds, with the points as columns."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from geojax.deformation.congruence import Congruence, Judge
from geojax.deformation.differences import Pairing
from geojax.deformation.epochs import Epoch
from geojax.deformation.variances import Variances
from geojax.errors import listing
from geojax.geodesy.ellipses import ellipses, ellipsoids
from geojax.geodesy.frame import AXES, horizons, on_tangent_plane
from geojax.quality.levels import Levels
from geojax.quality.precision import confidence_factors
from geojax.results.columns import Columns
from geojax.results.tables import ellipse_columns, ellipsoid_columns
from geojax.units import MM

FORMAT, VERSION = "geojax-comparison", 1


@dataclass(frozen=True)
class Finding:
    """The outcome of the search. Masks are over the common points."""

    judge: Judge
    overall: Congruence  # of all of them
    candidates: np.ndarray
    were_named: bool
    stable: np.ndarray | None  # None if no congruent set was found
    datum: np.ndarray  # what the displacements are relative to


def content_of(epochs: tuple[Epoch, Epoch], variances: Variances, pairing: Pairing, finding: Finding) -> dict[str, Any]:
    """Everything in a comparison, in metres and radians."""
    judge, common = finding.judge, set(pairing.ids)
    factors = confidence_factors(judge.dof, judge.confidence)
    points = _point_table(pairing, finding, factors["ellipse"], epochs[0].is_geocentric)
    unmatched = [
        [
            name
            for name, known in zip(epoch.ids, np.isfinite(epoch.coordinates), strict=True)
            if name not in common and known.any()
        ]
        for epoch in epochs
    ]
    ordinals = ("first", "second")
    return {
        "format": FORMAT,
        "version": VERSION,
        "epochs": [
            {"files": epoch.files, "sigma0": epoch.sigma0, "dof": epoch.dof, "scale": scale, "unmatched": own}
            for epoch, scale, own in zip(epochs, variances.scales, unmatched, strict=True)
        ],
        "geocentric": epochs[0].is_geocentric,
        "freedoms": [name for name in pairing.freedoms if not (epochs[0].is_geocentric and name == "shift in height")],
        "confidence": judge.confidence,
        "confidence_factors": factors,
        "dof": judge.dof,
        "tests": {
            "variances": variances.test,
            "congruence": dataclasses.asdict(finding.overall),
            "stable": dataclasses.asdict(judge.congruence(finding.datum if finding.stable is None else finding.stable)),
        },
        "stable": points["id"][points["stable"]].tolist(),
        "moved": points["id"][points["moved"]].tolist(),
        "points": points,
        "warnings": [
            *_datum_remarks(pairing, finding, points),
            *_frame_remarks(pairing, finding),
            *variances.warnings,
            *(
                f"Only the {ordinal} epoch determines {listing(own, 50)}, so there is nothing to compare with."
                for ordinal, own in zip(ordinals, unmatched, strict=True)
                if own
            ),
            *(
                f"In the {ordinal} epoch: {text}"
                for ordinal, epoch in zip(ordinals, epochs, strict=True)
                for text in epoch.warnings
            ),
        ],
    }


def _point_table(pairing: Pairing, finding: Finding, factor: float, is_geocentric: bool) -> Columns:
    compared, judge = pairing.compared, finding.judge
    displacements, covariances = judge.differences.in_datum(finding.datum)
    places, geocentric = np.where(np.isnan(pairing.first), pairing.second, pairing.first), {}
    if is_geocentric:
        geocentric = dict(zip("xyz", places.T, strict=True))
        geocentric |= {f"displacement.{axis}": column for axis, column in zip("xyz", displacements.T, strict=True)}
        turn, places = horizons(places), on_tangent_plane(places)
        displacements, covariances = np.einsum("pij,pj->pi", turn, displacements), turn @ covariances @ turn.mT
        compared = compared | compared.any(axis=1, keepdims=True)
    is_held = ~np.any(compared, axis=1)
    length = np.where(is_held, np.nan, np.linalg.norm(displacements, axis=1))
    displacements = np.where(compared, displacements, np.nan)
    covariances = np.where(compared[:, :, None] & compared[:, None, :], covariances, np.nan)
    sigmas = np.sqrt(np.maximum(np.einsum("pii->pi", covariances), 0.0))
    ellipse = ellipses(covariances[:, :2, :2])
    statistic, limit = judge.singles(finding.datum)
    significant = statistic > limit
    stable = np.zeros_like(is_held) if finding.stable is None else finding.stable
    is_judged = finding.candidates & (finding.stable is not None)
    table: Columns = {"id": np.array(pairing.ids, object)} | dict(zip(AXES, places.T, strict=True))
    table |= {f"displacement.{axis}": column for axis, column in zip(AXES, displacements.T, strict=True)}
    table |= {"displacement.length": length} | geocentric
    table |= {f"sigma_{axis}": column for axis, column in zip(AXES, sigmas.T, strict=True)}
    table |= ellipse_columns("ellipse", ellipse) | ellipse_columns("confidence_ellipse", ellipse * [factor, factor, 1])
    table |= ellipsoid_columns(ellipsoids(covariances))
    return table | {
        "statistic": statistic,
        "limit": limit,
        "significant": significant,
        "moved": np.where(is_judged, ~stable, significant),
        "stable": stable | is_held,
        "fixed": is_held,
    }


def _datum_remarks(pairing: Pairing, finding: Finding, points: Columns) -> list[str]:
    """Why the stable points may not be what they seem."""
    ids, remarks = points["id"], []
    if finding.stable is None:
        return [
            "No set of points has kept its shape, so nothing is known to be stable. The displacements are relative to "
            f"{listing(ids[finding.candidates])} together, and only show that something has moved. Check the sigmas, "
            "or add stable points."
        ]
    rejected = finding.candidates & ~finding.stable
    if finding.were_named and rejected.any():
        remarks.append(f"Named as stable, but moved, and so not in the datum: {listing(ids[rejected], 50)}.")
    if finding.judge.differences.motions.size:
        if rejected.sum() >= finding.stable.sum():
            remarks.append(
                "No more points are stable than have moved. A group that moved as one looks just as stable, so check "
                "the choice, and name the points on firm ground with --stable (stable=)."
            )
    elif 2 * rejected.sum() > max(finding.candidates.sum(), 2) and not finding.were_named:
        remarks.append(
            "Most points have moved against the given datum. If a fixed point may be the one that moved, release and "
            "test them with --freedom shift (freedom='shift')."
        )
    if (weak := finding.stable & ~finding.datum).any():
        remarks.append(
            f"Not found to have moved, but too weakly determined to serve in the datum: {listing(ids[weak], 50)}. The "
            "displacements are relative to the other stable points."
        )
    needed = finding.datum & (finding.judge.differences.leverages(finding.datum)[:, -1] > 1 - 1e-9)
    if needed.any():
        remarks.append(
            f"The datum cannot do without {listing(ids[needed])}, so a displacement there goes wholly or partly "
            "unseen, and shows at the other points."
        )
    return remarks


def _frame_remarks(pairing: Pairing, finding: Finding) -> list[str]:
    """What differs between the epochs, and is not counted as a displacement."""
    ids, remarks = np.array(pairing.ids, object), []
    raw, differences = np.nan_to_num(pairing.second - pairing.first), finding.judge.differences
    changed = (pairing.shared & ~pairing.compared & (np.abs(raw) > 1e-6)).any(axis=1)
    if changed.any():
        remarks.append(
            f"The epochs hold {listing(ids[changed])} fixed at different coordinates, and the displacements include "
            "that change. Give them the same, or release them with --freedom shift (freedom='shift')."
        )
    if (partly := (np.isnan(pairing.first) != np.isnan(pairing.second)).any(axis=1)).any():
        remarks.append(f"Only the coordinates that both epochs determine are compared at {listing(ids[partly])}.")
    shifts, sigmas = [], []
    for axis in range(3):
        members = finding.datum & pairing.compared[:, axis]
        if members.any() and ("shift in height" if axis == 2 else "shift") in pairing.assumed:
            rows = differences.index[members, axis]
            shifts.append(raw[members, axis].mean())
            sigmas.append(np.sqrt(max(differences.covariance[np.ix_(rows, rows)].mean(), 0.0)))
    if (np.abs(shifts) > Levels().critical * np.array(sigmas)).any():
        remarks.append(
            f"All stable points together are shifted by {np.linalg.norm(shifts) / MM:,.1f} mm. That is taken for a "
            "difference of the frames; to count it as a displacement, use --freedom none (freedom='none')."
        )
    return remarks
