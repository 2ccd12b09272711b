"""Describes a collocation's report, from its plain data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from geojax.errors import counted
from geojax.rendering.document import Column, Curves, Document, Facts, Histogram, Item, Notes, Plan, Section, Table

Rows = list[dict[str, Any]]

_MOST_LISTED = 1_000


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
    filtered = Table([*estimates(points, split), Column("w", w, 2)], flagged, [[row["id"] for row in points]])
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
