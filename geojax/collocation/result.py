"""The result of a collocation."""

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
from geojax.collocation.report import describe
from geojax.errors import InputError, listing
from geojax.formats.tables.exporting import csv_text
from geojax.rendering.document import Document
from geojax.results.base import Outcome
from geojax.results.columns import Columns

_SIGNIFICANCE = 0.001
ESTIMATES = ("value", "sigma", "trend", "sigma_trend", "signal", "sigma_signal")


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
        self._flagged = np.abs(self.w) > -special.ndtri(_SIGNIFICANCE / 2)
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
