"""What `transform` returns: its content, as the JSON holds it, and its report."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from geojax.errors import InputError, counted, listing
from geojax.estimators.base import Estimator, description_of
from geojax.rendering.document import Column, Document, Facts, Item, Notes, Plan, Section, Table
from geojax.results.base import DrawnOutcome, frame_of
from geojax.results.columns import Columns
from geojax.results.report.record import provenance_section
from geojax.results.report.shown import estimator_name, foot_facts, job_units, length_column, small_column, test_line
from geojax.transformation.carrying import Carrier
from geojax.transformation.common_points import Fitted
from geojax.transformation.point_sets import point_set, shared_labels
from geojax.units import ARCSEC, PPM, JobUnits

if TYPE_CHECKING:
    import pandas


FORMAT, VERSION = "geojax-transformation", 1

Content = dict[str, Any]


class Transformation(DrawnOutcome):
    """A fitted Helmert transformation and the points that it carried, in metres and radians. `print` gives the report.

    It comes from `transform`; its constructor is not public.

    Attributes:
        translation, matrix: shapes (d,) and (d, d), with target = translation + matrix @ source.
        sigma0: the a posteriori over the a priori sigma; None with no redundancy.
        warnings: whatever was left out, assumed or found doubtful.
    """

    _TABLES = ("points", "common")

    def __init__(self, content: dict[str, Any], inputs: tuple[str, ...], carrier: Carrier) -> None:
        super().__init__(content, inputs)
        self._carrier = carrier
        self.translation: np.ndarray = content["translation"].copy()
        self.matrix: np.ndarray = content["matrix"].copy()
        self.sigma0: float | None = content["sigma0"]

    @cached_property
    def points(self) -> "pandas.DataFrame":
        """The carried points with their sigmas and standard ellipses, labelled by their ids."""
        return self._frame("points", "id")

    @cached_property
    def common(self) -> "pandas.DataFrame":
        """The common points as transformed, with their residuals (transformed less target) and `flagged`."""
        return self._frame("common", "id")

    @cached_property
    def parameters(self) -> "pandas.DataFrame":
        """Values and sigmas, labelled by name. `shift` is at the common points' centroid, `translation` at 0."""
        return self._frame("parameters", "name")

    def carry(self, points: Any, *, source_sigma: Any = None) -> "pandas.DataFrame":
        """Carry further points, given as `transform` takes them. The table is like `points`."""
        found, labels = point_set(points, "the points"), self._carrier.labels
        shared_labels(found, (*labels, *(found.labels or ())[len(labels) :]))
        if not (whole := found.has(len(labels))).all():
            raise InputError(f"the points {listing(found.ids[~whole])} lack one of {listing(labels)}")
        return frame_of(self._carrier.table(found, source_sigma), "id")

    def __repr__(self) -> str:
        counts = self._content["counts"]
        return "<Transformation: {parameters} parameters, {common:,} common, {carried:,} carried>".format(**counts)

    def _document(self, pictures: bool = False) -> Document:
        return document_of(self._content)

    def _tables(self) -> dict[str, Columns]:
        rows = self._content["parameters"]
        return super()._tables() | {"parameters": {key: np.array([row[key] for row in rows]) for key in rows[0]}}


def content_of(fitted: Fitted, carrier: Carrier, points: Columns, units: JobUnits, record: Content) -> dict[str, Any]:
    """Everything in the result, in metres and radians."""
    adjustment, similarity = fitted.adjustment, fitted.similarity
    test, levels, estimated = adjustment.global_test, adjustment.levels, fitted.estimated_sigma
    if estimated is not None:
        # The sigma comes from these very residuals, so testing them against it would say nothing.
        test = test | {"statistic": None, "limit": None, "passed": None}
    common = _common_table(fitted, carrier)
    parameters = similarity.parameters(carrier.labels, tilts=fitted.parameters == 7)
    if fitted.session is None:
        parameters = parameters[: len(parameters) - max(0, 4 - fitted.parameters)]
    return {
        "format": FORMAT,
        "version": VERSION,
        "record": record,
        "coordinates": list(carrier.labels),
        "axes": carrier.axes,
        "report_units": units.entry(),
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


def document_of(content: Content) -> Document:
    """The verdict, the parameters, the common points and the carried ones."""
    sections = [
        Section("Warnings", [Notes(content["warnings"])] if content["warnings"] else []),
        provenance_section(content),
        Section("Plan", [_plan(content)]),
        Section("Summary", [_summary(content)]),
        Section("Parameters", _parameters(content)),
        Section("Common points", _common(content)),
        Section("Carried points", _carried(content) if content["counts"]["carried"] else []),
    ]
    text, passed = _verdict(content)
    title = "Transformation" if content["session"] is None else f"Transformation from session {content['session']}"
    return Document(title, text, [section for section in sections if section.items], passed)


def _verdict(content: Content) -> tuple[str, bool | None]:
    counts, common, test = content["counts"], content["common"], content["tests"]["global"]
    fitted = f"{counted(counts['parameters'], 'parameter')} fitted on {counted(counts['common'], 'common point')}"
    sentences = [f"{fitted} by {estimator_name(content)}; {counted(counts['carried'], 'point')} carried."]
    worst_first = np.argsort(-np.nan_to_num(common["w"], nan=np.inf), kind="stable")
    suspects = common["id"][worst_first][common["flagged"][worst_first]]
    if content["mirrored"]:
        sentences.append("The two sides are MIRROR IMAGES, so the result is useless.")
    if len(suspects):
        sentences.append(f"SUSPECT{', the worst first' if len(suspects) > 1 else ''}: {listing(suspects, 8)}.")
    else:
        sentences.append("No common point is suspect." if counts["dof"] else "No redundancy: no error can show.")
    if test["passed"] is not None:
        sentences.append(
            f"The global test {'passes' if test['passed'] else 'FAILS'}: sigma0 = {content['sigma0']:.3f}."
        )
    if content["estimated_sigma"] is not None:
        sigma = job_units(content).length.small_text(content["estimated_sigma"])
        sentences.append(f"No sigma is given; the common points agree to {sigma}.")
    if content["warnings"]:
        sentences.append(f"See the {counted(len(content['warnings']), 'warning').removeprefix('1 ')}.")
    return " ".join(sentences), False if len(suspects) or content["mirrored"] else test["passed"]


def _summary(content: Content) -> Facts:
    whose = "" if content["session"] is None else " (of the whole network)"
    entries = [("Degrees of freedom", f"{content['counts']['dof']:,}{whose}"), *foot_facts(content)]
    length = job_units(content).length
    if content["estimated_sigma"] is not None:
        entries.append(
            ("Sigma", f"{length.small_text(content['estimated_sigma'])} for a coordinate difference, estimated")
        )
    if content["tests"]["global"]["passed"] is not None:
        entries.append(
            ("Global test", test_line("sigma0^2", content["tests"]["global"], content["levels"]["confidence"]))
        )
    is_scaled = content["precision_scale"] == "aposteriori"
    scale = f"a posteriori: multiplied by sigma0 = {content['sigma0']:.3f}" if is_scaled else "a priori"
    entries.append(("Precision", scale))
    for entry in content["spread"] or ():
        noise = "" if entry["noise_sigma"] is None else f", noise {length.small_text(entry['noise_sigma'])}"
        model = f"signal {length.small_text(entry['signal_sigma'])}, length {length.text(entry['length'], 1)}{noise}"
        entries.append((f"Spread in {entry['coordinate']}", model))
    return Facts(entries)


def _parameters(content: Content) -> list[Item]:
    rows, labels = content["parameters"], content["coordinates"]
    in_space = content["counts"]["parameters"] == 7
    length, angle = job_units(content).length, job_units(content).angle
    turn = ('"', ARCSEC, 5) if in_space else (angle.decimal_unit, angle.size, 7)
    styles = {"m": (length.unit, length.size, 4), "": ("ppm", PPM, 4), "rad": turn}
    units, sizes, digits = (np.array(part) for part in zip(*(styles[row["unit"]] for row in rows), strict=True))
    numbers = [Column(key, np.array([row[key] for row in rows]) / sizes, digits) for key in ("value", "sigma")]
    rotation = f"R turns from {labels[0]} towards {labels[1]}."
    if in_space:
        rotation = (
            f"R = R({labels[0]}) R({labels[1]}) R({labels[2]}), and turns the points (position vector convention)."
        )
    elif len(labels) == 3:
        rotation += f" Neither R nor the scale acts on {labels[2]}."
    centroid = listing(f"{value / length.size:.4f}" for value in content["centroid"])
    return [
        f"target = translation + (1 + scale) R source. {rotation} The shift is that of the centroid ({centroid}).",
        Table([Column("parameter", [row["name"] for row in rows]), *numbers, Column("", units)]),
    ]


def _axes(content: Content) -> list[tuple[str, str, int]]:
    """Each coordinate as the target names it, with the column that runs along it, and in which sense."""
    own = [(label, label, 1) for label in content["coordinates"]]
    for position, letter in enumerate(content["axes"] or ""):
        own[position] = ("xy"[position], "east" if letter in "ew" else "north", -1 if letter in "ws" else 1)
    return own


def _small(content: Content, table: Columns, name: str) -> list[Column]:
    return [
        small_column(content, f"{name} {label}", table[f"{name}_{key}"] * (1 if name == "sigma" else sign), 1)
        for label, key, sign in _axes(content)
    ]


def _common(content: Content) -> list[Item]:
    common = content["common"]
    columns = [Column("point", common["id"]), *_small(content, common, "residual")]
    columns += [Column("|w|", common["w"], 2), Column("redundancy", common["redundancy"], 2)]
    columns += [Column("weight", common["weight"], 3)] if (common["weight"] < 1).any() else []
    columns.append(Column("note", np.where(common["used"], "", "not used")))
    legend = "A residual is transformed less target. |w| is a point's largest, and the redundancy its smallest."
    return [legend, Table(columns, common["flagged"], links=[common["id"]])]


def _carried(content: Content) -> list[Item]:
    points = content["points"]
    columns = [
        Column("point", points["id"]),
        *(length_column(content, label, points[label]) for label, *_ in _axes(content)),
    ]
    columns += _small(content, points, "sigma") + (_small(content, points, "correction") if content["spread"] else [])
    legend = "The sigmas hold the transformation's uncertainty, and the source's own sigmas if it has any."
    return [legend, Table(columns, links=[points["id"]])]


def _plan(content: Content) -> Plan:
    common, points, plane = content["common"], content["points"], content["coordinates"][:2]
    is_common = np.arange(len(common["id"]) + len(points["id"])) < len(common["id"])
    residuals = np.column_stack([common[f"residual_{label}"] for label in plane])
    # A common point stands at its target coordinates.
    places = np.vstack([np.column_stack([table[label] for label in plane]) for table in (common, points)])
    places[is_common] -= residuals
    arrows, ellipses = np.full((len(places), 2), np.nan), np.full((len(places), 3), np.nan)
    arrows[is_common] = residuals
    ellipses[~is_common] = np.column_stack([points[f"ellipse.{key}"] for key in ("major", "minor", "bearing")])
    return Plan(
        np.concatenate([common["id"], points["id"]]),
        places[:, 0],
        places[:, 1],
        fixed=is_common,
        marked=np.append(common["flagged"], np.zeros(len(points["id"]), bool)),
        ellipses=ellipses,
        arrows=arrows,
        legend={
            "fixed": "Common point",
            "points": "Carried point",
            "arrows": "Residual",
            "ellipses": "Standard ellipse",
        },
        unit=job_units(content).length_unit,
    )
