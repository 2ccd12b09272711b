"""What `collocate` returns, and its report."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy import special

from geojax.collocation.correlations import name_of
from geojax.collocation.field import Field, Prediction
from geojax.collocation.inputs import checked_points
from geojax.errors import InputError, counted, listing
from geojax.formats.tables.exporting import csv_text
from geojax.quality.levels import critical_of
from geojax.rendering.document import Column, Curves, Document, Facts, Histogram, Item, Notes, Plan, Section, Table
from geojax.results.base import Outcome
from geojax.results.columns import Columns

_SIGNIFICANCE = 0.001
ESTIMATES = ("value", "sigma", "trend", "sigma_trend", "signal", "sigma_signal")

Rows = list[dict[str, Any]]

_MOST_LISTED = 1_000


class Collocation(Outcome):
    """What `collocate` returns. `print` gives the report.

    Attributes:
        filtered: the `Prediction` at the measured points.
        noise: measured minus filtered, shape (n,). Its errors have the covariance of `filtered`.
        w: each value's distance from what the others predict, in sigmas; NaN where they predict nothing.
        trend_parameters: x, shape (u,), with `trend_covariance` (u, u).
        parameters: signal_sigma, length, and whatever else was fitted, by name.
        sigma0: the scatter about the trend over what the covariances promise; None with no redundancy.
        warnings: texts.
    """

    def __init__(
        self, field: Field, ids: list[str], values: np.ndarray, sigmas: np.ndarray, relative_sigmas: dict[str, float]
    ) -> None:
        self._field, self._ids, self._values, self._sigmas = field, ids, values, sigmas
        self._relative_sigmas = relative_sigmas
        fit = field.fit
        self.filtered = field.predict(field.points)
        self.noise = values - self.filtered.value
        self.trend_parameters, self.trend_covariance = fit.parameters.copy(), fit.root @ fit.root.T
        self.parameters = dict(field.parameters)
        self._dof = len(values) - len(fit.parameters)
        self.sigma0 = math.sqrt(fit.whitened @ fit.whitened / self._dof) if self._dof else None
        whitening = scipy.linalg.lapack.dtrtri(field.factor, lower=True)[0]
        weights = np.sum(whitening**2, axis=0)
        checked = weights - np.sum((fit.basis.T @ whitening) ** 2, axis=0)
        self.w = whitening.T @ fit.whitened / np.sqrt(np.where(checked > 1e-10 * weights, checked, np.nan))
        self._flagged = np.abs(self.w) > critical_of(_SIGNIFICANCE)
        super().__init__({"warnings": self._doubts()})

    def predict(self, points: ArrayLike) -> Prediction:
        """Trend and signal at any number of points, shape (m, dimensions)."""
        return self._field.predict(checked_points(points, self._field.points.shape[1]))

    def to_dict(self, prediction: Prediction | None = None, ids: Sequence[object] | None = None) -> dict[str, Any]:
        """The result as plain data, with a prediction and its points' ids if given. What does not exist is None."""
        field, relative = self._field, self._relative_sigmas
        trend_sigmas = np.sqrt(np.diag(self.trend_covariance)).tolist()
        measured = {"measured": self._values, "sigma_noise": self._sigmas, "noise": self.noise}
        tests = {"w": np.where(np.isnan(self.w), np.array(None), self.w), "flagged": self._flagged}
        return {
            "format": "geojax-collocation",
            "version": 1,
            "counts": {"observations": len(self._values), "unknowns": len(trend_sigmas), "dof": self._dof},
            "sigma0": self.sigma0,
            "trend": {
                "name": field.trend.name,
                "origin": None if field.trend.origin is None else field.trend.origin.tolist(),
                "parameters": [
                    {"name": name, "value": value, "sigma": sigma}
                    for name, value, sigma in zip(
                        field.trend.parameter_names, field.fit.parameters.tolist(), trend_sigmas, strict=True
                    )
                ],
                "covariance": self.trend_covariance.tolist(),
            },
            "correlation": name_of(field.correlation),
            "parameters": [
                {
                    "name": name,
                    "value": value,
                    "sigma": value * relative[name] if relative.get(name, math.inf) <= 1 else None,
                    "fitted": name in relative,
                }
                for name, value in field.parameters.items()
            ],
            "points": _rows(self.filtered, self._ids, measured | tests),
            "predictions": [] if prediction is None else _rows(prediction, ids, {}),
            "warnings": self.warnings,
        }

    def _document(self, pictures: bool = False) -> Document:
        return describe(self.to_dict())

    def _tables(self) -> dict[str, Columns]:
        axes = [f"coordinate_{axis + 1}" for axis in range(self._field.points.shape[1])]
        return {"points": _table(self.to_dict()["points"], axes, (*ESTIMATES, "measured", "noise", "w", "flagged"))}

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        return f"Collocation({len(self._values)} points, {settings})"

    def _doubts(self) -> list[str]:
        doubts = []
        if vague := [name for name, relative in self._relative_sigmas.items() if relative > 1]:
            doubts.append(
                f"The data do not determine {listing(vague)}: the standard error exceeds the value, or the search "
                "reached its bound. The sigmas of the estimates may be too small; give what you know."
            )
        if self.sigma0 is not None and special.chdtrc(self._dof, self._dof * self.sigma0**2) < _SIGNIFICANCE:
            doubts.append(
                f"The values scatter {self.sigma0:.2f} times as much as the covariances allow, so the sigmas of the "
                "estimates are too small. Check the noise, the signal and the trend."
            )
        if self._flagged.any():
            worst_first = [self._ids[row] for row in np.argsort(-np.abs(self.w)) if self._flagged[row]]
            doubts.append(
                f"These points disagree with what the others predict, the worst first: {listing(worst_first)}. "
                "They were used all the same."
            )
        return doubts


class TableCollocation(Outcome):
    """A collocation of a file's table. `content` is `Collocation.to_dict()`, with the file's axes and unit."""

    def _document(self, pictures: bool = False) -> Document:
        return describe(self._content, self._content["axes"], self._content["unit"] or "")

    def _tables(self) -> dict[str, Columns]:
        content = self._content
        return {"points": _table(content["predictions"] or content["points"], content["axes"], ESTIMATES)}

    def _file(self, suffix: str, table: str | None = None) -> str | bytes:
        # This CSV file is plain UTF-8, with no byte order mark.
        return csv_text(self._tables()["points"]) if suffix == "csv" else super()._file(suffix, table)

    def to_dict(self) -> dict[str, Any]:
        return self._content


def _table(rows: list[dict[str, Any]], axes: Sequence[str], keys: Sequence[str]) -> Columns:
    """Rows of `to_dict` as columns. A grid's nodes have no ids."""
    columns = {} if rows[0]["id"] is None else {"id": [row["id"] for row in rows]}
    columns |= {axis: [row["coordinates"][position] for row in rows] for position, axis in enumerate(axes)}
    columns |= {key: [row[key] for row in rows] for key in keys}
    return {key: np.array(column, object) for key, column in columns.items()}


def _rows(prediction: Prediction, ids: Sequence[object] | None, more: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    names = [None] * len(prediction.points) if ids is None else [str(name) for name in ids]
    if len(names) != len(prediction.points):
        raise InputError(f"there are {len(names)} ids for {len(prediction.points)} predicted points; give one each")
    arrays = {"coordinates": prediction.points} | {name: getattr(prediction, name) for name in ESTIMATES} | more
    rows = zip(names, *(array.tolist() for array in arrays.values()), strict=True)
    return [dict(zip(("id", *arrays), row, strict=True)) for row in rows]


def describe(result: dict[str, Any], axes: Sequence[str] = (), unit: str = "") -> Document:
    """The report of `Collocation.to_dict()`. `axes` names the coordinates, and `unit` is that of the values."""
    points, predictions, trend = result["points"], result["predictions"], result["trend"]
    axes = axes or [f"coordinate {axis + 1}" for axis in range(len(points[0]["coordinates"]))]
    digits = _digits(float(np.median(_numbers(points, "sigma") + _numbers(points, "sigma_noise"))) / 2)
    facts = [("Trend", trend["name"]), ("Correlation function", result["correlation"])]
    if trend["origin"] is not None:
        facts.append(("Origin of the trend", ", ".join(f"{coordinate:.4f}" for coordinate in trend["origin"])))
    facts.append(("Degrees of freedom", str(result["counts"]["dof"])))
    facts.append(("sigma0", "no redundancy" if result["sigma0"] is None else f"{result['sigma0']:.3f}"))

    def estimates(rows: Rows, titles: dict[str, str]) -> list[Column]:
        coordinates = _numbers(rows, "coordinates").T
        return [
            Column("point", [row["id"] for row in rows]),
            *(Column(axis, values, 3) for axis, values in zip(axes, coordinates, strict=True)),
            *(Column(title, _numbers(rows, key), digits, unit) for key, title in titles.items()),
        ]

    flagged, w = _numbers(points, "flagged") > 0, _numbers(points, "w")
    split = {name: name for name in ("measured", "trend", "signal", "noise")} | {"value": "filtered", "sigma": "sigma"}
    filtered = Table(
        [*estimates(points, split), Column("w", w, 2, by_size=True)], flagged, [[row["id"] for row in points]]
    )
    sections = [
        Section("Warnings", [Notes(result["warnings"])] if result["warnings"] else []),
        Section("Model", [Facts(facts), _parameter_table(result), *_drawings(result, axes, flagged)]),
        Section("Measured points", [filtered, Histogram("w", w[np.isfinite(w)])]),
    ]
    if predictions:
        parts = {name: name for name in ("trend", "signal", "value", "sigma")}
        items: list[Item] = [Table(estimates(predictions[:_MOST_LISTED], parts))]
        if len(predictions) > _MOST_LISTED:
            items.insert(0, f"The first {_MOST_LISTED:,} are listed. The JSON and the CSV file have them all.")
        sections.append(Section("Predictions", items))
    verdict = f"{counted(len(points), 'point')} filtered"
    verdict += f", {len(predictions):,} predicted" if predictions else ""
    verdict += f"; {counted(len(result['warnings']), 'warning')}." if result["warnings"] else "."
    return Document("Collocation", verdict, [section for section in sections if section.items])


def _numbers(rows: Rows, key: str) -> np.ndarray:
    return np.array([row[key] for row in rows], float)


def _digits(size: float) -> int:
    """The decimals that show two figures of this size."""
    return min(max(1 - math.floor(math.log10(size)), 0), 12) if size > 0 else 4


def _parameter_table(result: dict[str, Any]) -> Table:
    rows = result["trend"]["parameters"] + result["parameters"]
    digits = np.array([_digits(row["sigma"] or abs(row["value"]) / 100) for row in rows])
    sources = [{None: "trend", True: "fitted by REML", False: "given"}[row.get("fitted")] for row in rows]
    numbers = [Column(key, _numbers(rows, key), digits) for key in ("value", "sigma")]
    return Table([Column("parameter", [row["name"] for row in rows]), *numbers, Column("source", sources)])


def _drawings(result: dict[str, Any], axes: Sequence[str], flagged: np.ndarray) -> list[Item]:
    points = result["points"]
    if len(axes) == 1:
        rows = sorted(points + result["predictions"], key=lambda row: row["coordinates"])
        rows = rows[:: 1 + len(rows) // _MOST_LISTED]
        value, margin = _numbers(rows, "value"), 1.96 * _numbers(rows, "sigma")
        curves = np.array([value, _numbers(rows, "trend"), value - margin, value + margin])
        along = _numbers(rows, "coordinates")[:, 0]
        return [Curves(axes[0], "value, with its 95 % band", along, curves, ["trend + signal", "trend", "", ""])]
    if list(axes[:2]) != ["east", "north"]:
        return []  # a plan has north at the top, and other axes may point anywhere
    east, north = _numbers(points, "coordinates").T[:2]
    legend = {"marked": "disagrees with the others"}
    return [Plan([row["id"] for row in points], east, north, marked=flagged, legend=legend)]
