"""One epoch's coordinates with their covariance, from whatever the user has."""

import dataclasses
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.deformation.freedoms import motions_of
from geojax.deformation.singular import datum_of
from geojax.errors import InputError, counted, listing
from geojax.formats.sinex import read_sinex
from geojax.formats.text import file_bytes
from geojax.network.points import as_id
from geojax.quality.rectangles import cofactor_columns
from geojax.solver.topology import topology_of

_COLUMNS_AT_ONCE = 256
_AXES_OF_WIDTH = {1: [2], 2: [0, 1], 3: [0, 1, 2]}


@dataclass(frozen=True)
class Epoch:
    """Of p points. Slots are those of their `Layout`."""

    ids: list[str]
    coordinates: np.ndarray  # (p, 3); NaN for what a point lacks
    fixed: np.ndarray  # (p, 3)
    cofactors: Callable[[np.ndarray], np.ndarray]  # a new dense matrix for these slots, to be multiplied by sigma0²
    motions: np.ndarray  # (3p, k) of the datum defect
    pieces: np.ndarray  # (3p,) labels of what moves as a whole
    freedoms: tuple[str, ...]
    sigma0: float | None = None  # None if the cofactors are the covariance
    dof: int | None = None  # of the estimated variance factor, if there is one
    is_geocentric: bool = False
    confidence: float | None = None  # as its file states it
    files: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def epoch_of_adjustment(adjustment: Adjustment, warnings: list[str], precision_scale: str | None) -> Epoch:
    """An adjusted network. Points that no observation touches are not part of it."""
    problem, datum, cofactors, layout = adjustment.problem, adjustment.datum, adjustment.cofactors, adjustment.layout
    count = layout.coordinate_count
    motions = [np.zeros((count, 0))]
    for defect in datum.defects:
        motions.append(np.zeros((layout.size, defect.motions.shape[1])))
        motions[-1][problem.unknowns[defect.columns]] = defect.motions

    def dense(slots: np.ndarray) -> np.ndarray:
        columns, matrix = problem.column_of[slots], np.zeros((len(slots), len(slots)))
        for first in range(0, len(slots) if problem.size else 0, _COLUMNS_AT_ONCE):
            part = columns[first : first + _COLUMNS_AT_ONCE]
            solved = cofactor_columns(cofactors, part, np.full(len(part), -1))
            matrix[first : first + _COLUMNS_AT_ONCE] = solved[columns].T * (columns >= 0)
        return matrix

    is_scaled = (precision_scale or adjustment.precision_scale) == "aposteriori" and adjustment.sigma0 is not None
    return Epoch(
        problem.snapshot.points.ids,
        adjustment.coordinates,
        layout.coordinates(problem.touched & problem.fixed),
        dense,
        np.hstack([block[:count] for block in motions]),
        topology_of(problem).piece if datum.defects else np.zeros(count, int),
        tuple(datum.freedoms),
        adjustment.sigma0 if is_scaled else None,
        adjustment.global_test["dof"] if is_scaled else None,
        confidence=problem.snapshot.conventions.confidence,
        files=list(problem.snapshot.conventions.files),
        warnings=[*_doubts(adjustment), *warnings],
    )


def _doubts(adjustment: Adjustment) -> list[str]:
    """What an epoch's own tests say against it."""
    rows, doubts = np.flatnonzero(adjustment.flagged), []
    rows = rows[np.argsort(-np.nan_to_num(np.abs(adjustment.w[rows])), kind="stable")]
    if len(rows):
        is_plain = adjustment.fit.loss is None and adjustment.snapshot.rows.use[rows].any()
        outcome = "A gross error can pass for a displacement: remove it, or use BIBER" if is_plain else "Check them"
        named = adjustment.snapshot.describe(rows.tolist(), 3)
        doubts.append(f"{counted(len(rows), 'suspect observation')}: {named}. {outcome}.")
    if adjustment.global_test["passed"] is False:
        cause = " If a fixed point may have moved, release them all with --freedom shift (freedom='shift')."
        has_fixed = adjustment.snapshot.points.fixed.any()
        doubts.append(f"its global test fails, with sigma0 = {adjustment.sigma0:.2f}.{cause if has_fixed else ''}")
    return doubts


def epoch_of_sinex(path: str | os.PathLike[str]) -> Epoch:
    """A GNSS solution, in geocentric coordinates."""
    file = os.fspath(path)
    solution = read_sinex(file_bytes(file), file)
    epoch = _given(solution.ids, solution.coordinates, solution.covariance, file)
    warnings = [*epoch.warnings, *solution.warnings]
    return dataclasses.replace(epoch, dof=solution.dof, is_geocentric=True, files=[file], warnings=warnings)


def epoch_of_arrays(ids: Any, coordinates: Any, covariance: Any, name: str) -> Epoch:
    """Coordinates as `compare` describes them."""
    try:
        names = [as_id(entry) for entry in ids]
        values, matrix = np.asarray(coordinates), np.asarray(covariance)
        is_narrow = values.dtype.kind == "f" and values.dtype.itemsize < 8
        values, matrix = values.astype(float, casting="same_kind"), matrix.astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name}: give (ids, coordinates, covariance) as a list and two arrays of numbers") from None
    if is_narrow:
        raise InputError(f"{name}: float32 cannot hold coordinates; give float64")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != len(names) or values.shape[1] not in _AXES_OF_WIDTH or not names:
        raise InputError(f"{name}: {len(names)} ids need one row each of 1, 2 or 3 coordinates, not {values.shape}")
    if len(set(names)) < len(names):
        twice = [entry for entry, count in zip(*np.unique(names, return_counts=True), strict=True) if count > 1]
        raise InputError(f"{name}: {listing(twice)} stands twice among the ids; give each point once")
    count, width = values.shape
    if matrix.shape == (count, width, width):
        matrix = np.einsum("pij,pq->piqj", matrix, np.eye(count)).reshape(values.size, values.size)
    if matrix.shape != (values.size, values.size):
        wanted = f"{(values.size, values.size)} or {(count, width, width)}"
        raise InputError(f"{name}: the covariance must have the shape {wanted}, not {matrix.shape}")
    if not ((np.abs(values) < 1e12).all() and (np.abs(matrix) < 1e24).all()):
        raise InputError(f"{name}: coordinates and covariance must be finite; leave out a point that has none")
    full = np.full((count, 3), np.nan)
    full[:, _AXES_OF_WIDTH[width]] = values
    return _given(names, full, matrix, name)


def _given(ids: list[str], coordinates: np.ndarray, covariance: np.ndarray, name: str) -> Epoch:
    """A coordinate with no variance is fixed, and a singular covariance is that of a free network."""
    fixed, freedoms, doubt = datum_of(coordinates, covariance, name)
    position = np.cumsum(np.isfinite(coordinates).ravel()) - 1

    def dense(slots: np.ndarray) -> np.ndarray:
        return covariance[np.ix_(position[slots], position[slots])]

    motions, pieces = motions_of(freedoms, coordinates), np.zeros(coordinates.size, int)
    return Epoch(ids, coordinates, fixed, dense, motions, pieces, freedoms, warnings=[doubt] if doubt else [])
