"""What a comparison of two epochs returns: its content, as the JSON holds it, and its report."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from geojax.deformation.congruence import Congruence, Judge
from geojax.deformation.differences import Pairing
from geojax.deformation.epochs import Epoch, Variances
from geojax.errors import InputError, counted, listing
from geojax.geodesy.ellipses import ellipses, ellipsoids
from geojax.geodesy.frame import AXES, horizons, on_tangent_plane
from geojax.quality.levels import Levels
from geojax.quality.precision import confidence_factors
from geojax.rendering.document import Column, Document, Facts, Notes, Plan, Section, Table
from geojax.results.base import DrawnOutcome
from geojax.results.columns import Columns
from geojax.results.record import provenance
from geojax.results.report.pictures import figures
from geojax.results.report.record import provenance_section
from geojax.results.report.shown import Content, bearing_column, foot_facts, job_units, small_column, test_line
from geojax.results.tables import ellipse_columns, ellipsoid_columns
from geojax.units import JobUnits, Style

if TYPE_CHECKING:
    import pandas


FORMAT, VERSION = "geojax-comparison", 1

_MOST_NAMED = 5


class Movements(DrawnOutcome):
    """What the results of two epochs and of a series share."""

    def _show_in(self, length_unit: str | None, angle_unit: str | None) -> None:
        """Take the report's units from the command's flags. Where none is given, the epochs' own stay."""
        own = self._content["report_units"]
        angles = [angle_unit, None if self._content["geocentric"] else own["angle"]]
        self._content["report_units"] = JobUnits.of(length_unit or own["length"], angles).entry()

    @cached_property
    def points(self) -> "pandas.DataFrame":
        """One row per common point, labelled by its id."""
        return self._frame("points", "id")

    @property
    def stable(self) -> list[str]:
        """The points that passed the test of congruence together, and those that the epochs hold fixed."""
        return list(self._content["stable"])

    @property
    def moved(self) -> list[str]:
        """The points that have moved against those."""
        return list(self._content["moved"])


class Comparison(Movements):
    """Stable points and displacements, in metres and radians. `print` gives the report.

    It comes from `compare`; its constructor is not public.
    """

    _TABLES = ("points",)

    def __repr__(self) -> str:
        return f"<Comparison: {len(self.stable):,} stable, {len(self.moved):,} moved>"

    def _pictures(self) -> list[Plan]:
        if (plan := plan_of(self._content)) is None:
            raise InputError("only heights were compared, so there is no plan to draw")
        return [plan]

    def _document(self, pictures: bool = False) -> Document:
        return document_of(self._content)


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
    points = point_table(pairing, finding, factors["ellipse"], epochs[0].is_geocentric)
    unmatched = [
        [
            name
            for name, known in zip(epoch.ids, np.isfinite(epoch.coordinates), strict=True)
            if name not in common and known.any()
        ]
        for epoch in epochs
    ]
    ordinals, units = ("first", "second"), epochs[0].units or epochs[1].units or JobUnits()
    return {
        "format": FORMAT,
        "version": VERSION,
        "record": provenance(own for epoch in epochs for own in epoch.checksums),
        "epochs": [
            {"files": epoch.files, "sigma0": epoch.sigma0, "dof": epoch.dof, "scale": scale, "unmatched": own}
            for epoch, scale, own in zip(epochs, variances.scales, unmatched, strict=True)
        ],
        "report_units": units.entry(),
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
            *choice_remarks(points["id"], finding.candidates, finding.stable, finding),
            *datum_remarks(pairing, finding, points),
            *frame_remarks(pairing, finding, units.length),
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


def point_table(
    pairing: Pairing, finding: Finding, factor: float, is_geocentric: bool, turn: np.ndarray | None = None
) -> Columns:
    """Each common point's displacement, its precision and its test.

    `factor` makes the confidence ellipse, and the (p, 3, 3) `turn` leads to another frame than the first epoch's.
    """
    compared, judge = pairing.compared, finding.judge
    displacements, covariances = judge.differences.in_datum(finding.datum)
    if turn is not None:
        displacements, covariances = turned(turn, displacements, covariances)
    places, geocentric = np.where(np.isnan(pairing.first), pairing.second, pairing.first), {}
    if is_geocentric:
        geocentric = dict(zip("xyz", places.T, strict=True))
        geocentric |= {f"displacement.{axis}": column for axis, column in zip("xyz", displacements.T, strict=True)}
        displacements, covariances = turned(horizons(places), displacements, covariances)
        places = on_tangent_plane(places)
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
    table |= {"displacement.length": length, "displacement.bearing": bearings(displacements)} | geocentric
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


def turned(turn: np.ndarray, vectors: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(p, 3) vectors and their covariances, each by its own matrix."""
    return np.einsum("pij,pj->pi", turn, vectors), turn @ covariances @ turn.mT


def bearings(vectors: np.ndarray) -> np.ndarray:
    """Of (p, 3) vectors, clockwise from north; NaN for one that has no part in the plane."""
    return np.where(vectors[:, :2].any(axis=1), np.arctan2(vectors[:, 0], vectors[:, 1]) % (2 * np.pi), np.nan)


def choice_remarks(ids: np.ndarray, candidates: np.ndarray, stable: np.ndarray | None, finding: Finding) -> list[str]:
    """On the choice of the stable points, which a series makes once for all its epochs."""
    if stable is None:
        return []
    rejected, remarks = candidates & ~stable, []
    if finding.were_named and rejected.any():
        remarks.append(f"Named as stable, but moved, and so not in the datum: {listing(ids[rejected], 50)}.")
    if finding.judge.differences.motions.size:
        if rejected.sum() >= stable.sum():
            remarks.append(
                "No more points are stable than have moved. A group that moved as one looks just as stable, so check "
                "the choice, and name the points on firm ground with --stable (stable=)."
            )
    elif 2 * rejected.sum() > max(candidates.sum(), 2) and not finding.were_named:
        remarks.append(
            "Most points have moved against the given datum. If a fixed point may be the one that moved, release and "
            "test them with --freedom shift (freedom='shift')."
        )
    return remarks


def datum_remarks(pairing: Pairing, finding: Finding, points: Columns) -> list[str]:
    """Why the stable points may not be what they seem."""
    ids, remarks = points["id"], []
    if finding.stable is None:
        return [
            "No set of points has kept its shape, so nothing is known to be stable. The displacements are relative to "
            f"{listing(ids[finding.candidates])} together, and only show that something has moved. Check the sigmas, "
            "or add stable points."
        ]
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


def frame_remarks(pairing: Pairing, finding: Finding, length: Style) -> list[str]:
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
            f"All stable points together are shifted by {length.small_text(math.hypot(*shifts), 1)}. That is taken "
            "for a difference of the frames; to count it as a displacement, use --freedom none (freedom='none')."
        )
    return remarks


def document_of(content: Content) -> Document:
    """The verdict, the plan, the tests and the displacements."""
    sections = [
        Section("Warnings", [Notes(content["warnings"])] if content["warnings"] else []),
        provenance_section(content),
        Section("Plan", [plan] if (plan := plan_of(content)) else []),
        _summary_section(content),
        _displacements_section(content),
        _precision_section(content),
    ]
    passed = not content["moved"] and content["tests"]["stable"]["passed"] is not False
    return Document("Comparison of two epochs", _verdict(content), [part for part in sections if part.items], passed)


def _percent(content: Content) -> str:
    return f"{100 * content['confidence']:.4g} %"


def _verdict(content: Content) -> str:
    points = content["points"]
    moved = np.flatnonzero(points["moved"])
    moved = moved[np.argsort(-points["displacement.length"][moved], kind="stable")]
    length = job_units(content).length
    named = listing(
        (f"{points['id'][k]} by {length.small_text(points['displacement.length'][k])}" for k in moved), _MOST_NAMED
    )
    sentences = [
        f"{counted(len(moved), 'point')} MOVED: {named}." if len(moved) else "No point is found to have moved."
    ]
    stable, fixed = int((points["stable"] & ~points["fixed"]).sum()), int(points["fixed"].sum())
    if content["tests"]["stable"]["passed"] is False:
        sentences = ["The network has CHANGED its shape, and NO stable points were found."]
    elif stable:
        is_tested = content["tests"]["stable"]["passed"]
        sentences.append(
            f"{counted(stable, 'point')} {'is' if stable == 1 else 'are'} {'' if is_tested else 'taken as '}stable."
        )
    if fixed:
        sentences.append(f"{counted(fixed, 'fixed point')} {'is' if fixed == 1 else 'are'} trusted, not tested.")
    if content["warnings"]:
        sentences.append(f"See the {counted(len(content['warnings']), 'warning').removeprefix('1 ')}.")
    return " ".join(sentences)


def plan_of(content: Content) -> Plan | None:
    """Displacements with their confidence ellipses; None if only heights were compared."""
    points = content["points"]
    if np.isnan(points["displacement.east"]).all():
        return None
    return Plan(
        points["id"],
        points["east"],
        points["north"],
        fixed=points["stable"],
        marked=points["moved"],
        ellipses=figures(points, "confidence_ellipse"),
        arrows=np.column_stack([points["displacement.east"], points["displacement.north"]]),
        legend={
            "fixed": "Stable point",
            "marked": "Moved",
            "ellipses": f"{_percent(content)} ellipse of the displacement",
        },
        unit=job_units(content).length_unit,
    )


def _test_line(test: dict, content: Content) -> str:
    return "nothing to test" if test["passed"] is None else test_line("F", test, content["confidence"])


def _summary_section(content: Content) -> Section:
    tests, entries = content["tests"], []
    for label, epoch in zip(("First epoch", "Second epoch"), content["epochs"], strict=True):
        scale = "covariance as given" if epoch["sigma0"] is None else f"sigma0 = {epoch['sigma0']:.3f}"
        entries.append((label, listing([*epoch["files"], scale])))
    if tests["variances"]["passed"] is not None:
        pooled = f"; pooled sigma0 = {content['epochs'][0]['scale']:.3f}" if tests["variances"]["passed"] else ""
        entries.append(("Equal precision", _test_line(tests["variances"], content) + pooled))
    datum = (
        f"the stable points; free: {listing(content['freedoms'])}" if content["freedoms"] else "as the epochs have it"
    )
    entries += [
        *foot_facts(content),
        ("Common points", f"{len(content['points']['id']):,}"),
        ("Datum", datum),
        ("Degrees of freedom", "the variances are known" if content["dof"] is None else f"{content['dof']:,}"),
        ("Congruence of all", _test_line(tests["congruence"], content)),
        ("Of the stable points", _test_line(tests["stable"], content)),
    ]
    if tests["congruence"]["passed"] and content["moved"]:
        remark = "The test of all points is blunt to one point among many, so each is also tested against the rest."
        return Section("Summary", [Facts(entries), remark])
    return Section("Summary", [Facts(entries)])


def verdict_column(points: Columns, movements: dict[str, np.ndarray]) -> Column:
    """Each point's state in words. Of the masks of the `movements`, the first that has a point speaks."""
    states = {
        "fixed": points["fixed"],
        **movements,
        "stable, but beyond its limit": points["stable"] & points["significant"],
        "stable": points["stable"],
    }
    return Column("verdict", np.select(list(states.values()), list(states), "not significant"), is_outcome=True)


def _displacements_section(content: Content) -> Section:
    points = content["points"]
    axes = [*(("x", "y", "z") if content["geocentric"] else ()), *AXES, "length"]
    movements = {"MOVED": points["moved"] & points["significant"], "MOVED against its neighbours": points["moved"]}
    columns = [
        Column("point", points["id"]),
        *(small_column(content, axis, points[f"displacement.{axis}"]) for axis in axes),
        bearing_column(content, points["displacement.bearing"]),
        Column("F", points["statistic"], 2),
        Column("limit", points["limit"], 2),
        verdict_column(points, movements),
    ]
    legend = (
        "The second epoch less the first. F is beyond its limit where the displacement leaves its confidence region."
    )
    if (points["stable"] & points["significant"]).any():
        legend += f" That happens by chance to {100 * (1 - content['confidence']):.3g} % of stable points."
    if content["geocentric"]:
        legend += " x, y and z are geocentric; east, north and height are in each point's own horizon."
    return Section("Displacements", [legend, Table(columns, points["moved"], [points["id"]])])


def _precision_section(content: Content) -> Section:
    points = {key: column[~content["points"]["fixed"]] for key, column in content["points"].items()}
    major, minor, bearing = figures(points, "confidence_ellipse").T
    columns = [
        Column("point", points["id"]),
        *(small_column(content, f"sigma {axis}", points[f"sigma_{axis}"]) for axis in AXES),
        small_column(content, "ellipse a", major),
        small_column(content, "b", minor),
        bearing_column(content, bearing),
        small_column(content, "height +-", content["confidence_factors"]["interval"] * points["sigma_height"]),
    ]
    legend = f"Ellipses and intervals have a confidence of {_percent(content)}."
    return Section("Precision of the displacements", [legend, Table(columns, links=[points["id"]])])
