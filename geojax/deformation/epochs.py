"""An epoch's coordinates with their covariance, from whatever the user has, and the epochs' variance factor."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.special import chdtri, fdtri

from geojax.deformation.freedoms import motions_of, span, usual_families
from geojax.errors import InputError, counted, listing
from geojax.formats.output import input_name
from geojax.formats.sinex import Solution
from geojax.geodesy.projection import Projection
from geojax.network.points import as_id
from geojax.results.report.shown import described
from geojax.results.result import Result, checksums_of, listed_observations, listed_points, solved_of, verdict_of
from geojax.solver.datum import OF_PARAMETERS
from geojax.units import JobUnits

MOST_COORDINATES = 6500  # that two epochs share. The matrices are dense; four of this order fill 1.4 GB

_AXES_OF_WIDTH = {1: [2], 2: [0, 1], 3: [0, 1, 2]}

_MOST_FREEDOMS = 7
_NEGATIVE = 1e-3  # a correlation matrix's eigenvalue this far below zero is more than the rounding of its digits
_GAP = 100.0  # between the eigenvalues that may be rounded zeros and the next
_FAINT, _MISFIT = 0.02, 0.05  # of a null vector

_NO_NOISE = 1e-3  # a sigma0 below this is that of computed values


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
    projection: Projection | None = None  # of east and north, if its network has a CRS
    geoid_heights: np.ndarray | None = None  # (p,) those that its network was adjusted with
    has_constraints: bool = False
    confidence: float | None = None  # as its file states it
    units: JobUnits | None = None  # of its network
    files: list[str] = field(default_factory=list)
    checksums: tuple[tuple[str, str], ...] = ()
    warnings: list[str] = field(default_factory=list)


def check_size(*shared: int) -> None:
    """Refuse more than dense matrices are made for. `shared` counts each later epoch's coordinates in the first."""
    if math.hypot(*shared) > MOST_COORDINATES:
        limit = int(MOST_COORDINATES / math.sqrt(len(shared)))
        fewer = f" for {len(shared) + 1} epochs: compare fewer, or" if len(shared) > 1 else ": compare"
        raise InputError(
            f"the epochs share {max(shared):,} coordinates, and the dense matrices of a comparison are limited to "
            f"{limit:,}{fewer} a part of the network"
        )


def epoch_of_result(result: Result, precision_scale: str | None) -> Epoch:
    """An adjusted network, fresh or loaded. Points that no observation touches are not part of it."""
    solved, verdict, listed = solved_of(result), verdict_of(result), listed_points(result)
    layout = solved.layout
    fixed = layout.coordinates(solved.fixed) & solved.observed
    motions = solved.motions[: layout.coordinate_count]
    motions = motions[:, motions.any(axis=0)]  # the others are freedoms of parameters alone
    is_scaled = (precision_scale or verdict.precision_scale) == "aposteriori" and result.sigma0 is not None
    return Epoch(
        solved.ids,
        np.where(solved.observed, layout.coordinates(solved.state), np.nan),
        fixed,
        solved.cofactors,
        motions,
        solved.pieces,
        tuple(name for name in verdict.freedoms if name != OF_PARAMETERS),
        result.sigma0 if is_scaled else None,
        verdict.dof if is_scaled else None,
        projection=solved.projection,
        geoid_heights=np.nan_to_num(solved.geoid[:, 0]),
        has_constraints=bool((listed_observations(result)["sigma"] == 0).any()),
        confidence=verdict.confidence,
        units=listed.units,
        files=list(listed.files),
        checksums=checksums_of(result),
        warnings=[*_doubts(result, bool(fixed.any())), *result.warnings],
    )


def _doubts(result: Result, has_fixed_points: bool) -> list[str]:
    """What an epoch's own tests say against it."""
    table, verdict = listed_observations(result), verdict_of(result)
    rows, doubts = np.flatnonzero(table["flagged"]), []
    rows = rows[np.argsort(-np.nan_to_num(np.abs(table["w"][rows])), kind="stable")]
    if len(rows):
        is_plain = not verdict.is_robust and table["used"][rows].any()
        outcome = "A gross error can pass for a displacement: remove it, or use BIBER" if is_plain else "Check them"
        doubts.append(f"{counted(len(rows), 'suspect observation')}: {described(table, rows.tolist(), 3)}. {outcome}.")
    if verdict.fails_global_test and result.sigma0 is not None:
        doubts.append(f"its global test fails, with sigma0 = {result.sigma0:.2f}.")
    if doubts and has_fixed_points:
        doubts[-1] += " If a fixed point may have moved, release them all with --freedom shift (freedom='shift')."
    return doubts


def epoch_of_sinex(solution: Solution, ids: list[str]) -> Epoch:
    """A GNSS solution, in geocentric coordinates."""
    covariance, doubts = solution.covariance()
    epoch = epoch_of_coordinates(Coordinates(ids, solution.coordinates, covariance, solution.file))
    warnings = [*epoch.warnings, *solution.warnings, *doubts]
    return dataclasses.replace(
        epoch,
        dof=solution.dof,
        is_geocentric=True,
        files=[input_name(solution.file)],
        checksums=((solution.file, solution.checksum),),
        warnings=warnings,
    )


@dataclass(frozen=True)
class Coordinates:
    """Of p points with d coordinates each, and with no network behind them."""

    ids: list[str]
    values: np.ndarray  # (p, 3); NaN along an axis that they lack
    covariance: np.ndarray  # (p·d, p·d), or (p, d, d)
    name: str  # for messages

    @property
    def fixed(self) -> np.ndarray:
        """(p, 3): the coordinates that have no variance."""
        fixed = np.zeros(self.values.shape, bool)
        variances = np.einsum("...ii->...i", self.covariance).ravel()
        fixed[np.isfinite(self.values)] = ~varying(np.sqrt(np.abs(variances)))
        return fixed


def varying(sigmas: np.ndarray) -> np.ndarray:
    """Which sigmas are more than a rounded zero."""
    return sigmas > 1e-7 * sigmas.max()


def checked_coordinates(ids: Any, coordinates: Any, covariance: Any, name: str) -> Coordinates:
    """Arrays as `compare` describes them."""
    try:
        names = [as_id(entry) for entry in ids]
        values, matrix = np.asarray(coordinates), np.asarray(covariance)
        is_narrow = values.dtype.kind == "f" and values.dtype.itemsize < 8
        values, matrix = (
            values.astype(float, casting="same_kind"),
            matrix.astype(float, casting="same_kind", copy=False),
        )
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
    if matrix.shape not in ((values.size, values.size), (count, width, width)):
        wanted = f"{(values.size, values.size)} or {(count, width, width)}"
        raise InputError(f"{name}: the covariance must have the shape {wanted}, not {matrix.shape}")
    if not ((np.abs(values) < 1e12).all() and matrix.min() > -1e24 and matrix.max() < 1e24):
        raise InputError(f"{name}: coordinates and covariance must be finite; leave out a point that has none")
    full = np.full((count, 3), np.nan)
    full[:, _AXES_OF_WIDTH[width]] = values
    return Coordinates(names, full, matrix, name)


def epoch_of_coordinates(given: Coordinates) -> Epoch:
    """A coordinate with no variance is fixed, and a singular covariance is that of a free network."""
    coordinates, covariance = given.values, given.covariance
    matrix: Any = covariance
    if covariance.ndim == 3:
        count = len(covariance)
        matrix = scipy.sparse.bsr_array((covariance, np.arange(count), np.arange(count + 1))).tocsr()
    freedoms: tuple[str, ...]
    if covariance.ndim == 3 and _are_regular(covariance, given.fixed[np.isfinite(coordinates)]):
        fixed, freedoms, doubt = given.fixed, (), ""
    elif covariance.ndim == 3 and matrix.shape[0] > MOST_COORDINATES:
        raise InputError(f"{given.name}: each point's covariance must be symmetric and positive definite, or zero")
    else:
        fixed, freedoms, doubt = datum_of(coordinates, matrix.toarray() if covariance.ndim == 3 else matrix, given.name)
    position = np.cumsum(np.isfinite(coordinates).ravel()) - 1

    def cofactors(slots: np.ndarray) -> np.ndarray:
        at = position[slots]
        return matrix[at][:, at].toarray() if covariance.ndim == 3 else matrix[np.ix_(at, at)]

    motions, pieces = motions_of(freedoms, coordinates), np.zeros(coordinates.size, int)
    return Epoch(given.ids, coordinates, fixed, cofactors, motions, pieces, freedoms, warnings=[doubt] if doubt else [])


def _are_regular(blocks: np.ndarray, fixed: np.ndarray) -> bool:
    """Whether (p, d, d) covariances are positive definite but for the (p·d,) fixed coordinates, so nothing is free."""
    fixed = fixed.reshape(blocks.shape[:2])
    sigmas = np.sqrt(np.abs(np.einsum("pii->pi", blocks)))
    units = np.where(fixed, sigmas.max() or 1.0, sigmas)
    correlation = blocks / units[:, :, None] / units[:, None] + fixed[:, :, None] * np.eye(blocks.shape[1])
    return bool(np.abs(correlation - correlation.mT).max() < 1e-6 and np.linalg.eigvalsh(correlation).min() > 1e-10)


def datum_of(coordinates: np.ndarray, covariance: np.ndarray, name: str) -> tuple[np.ndarray, tuple[str, ...], str]:
    """What a covariance with no network says of its datum: the mask of fixed coordinates, the freedoms, and a doubt.

    Coordinates are (p, 3), with NaN for what a point lacks. Each condition of a free network's datum is a null vector
    of the covariance: a motion, at the datum points only.
    """
    present = np.isfinite(coordinates)
    sigmas = np.sqrt(np.abs(covariance.diagonal()))
    varies = varying(sigmas)
    units = np.where(varies, sigmas, sigmas.max() or 1.0)
    correlation = covariance / units / units[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError(f"{name}: the covariance is not symmetric; give the whole matrix")
    lowest, vectors = scipy.linalg.eigh(correlation, subset_by_index=[0, min(_MOST_FREEDOMS, len(units) - 1)])
    if lowest[0] < -_NEGATIVE:
        raise InputError(f"{name}: the covariance is not positive semidefinite; check its order and its units")
    fixed = np.zeros_like(present)
    fixed[present] = ~varies
    defect = int((lowest < max(1e-10, -10 * lowest[0])).sum())
    guess: tuple[str, ...] = ()
    for family in usual_families(coordinates):
        motions = span(motions_of(family, coordinates)[present.ravel()])
        count = motions.shape[1]
        if not fixed.sum() < count < len(lowest):
            continue
        could_be_zero = _GAP * np.abs(lowest[:count]).max() < lowest[count] and lowest[count - 1] < _NEGATIVE
        if count >= defect and could_be_zero and _are_motions(vectors[varies, :count], (motions.T * units).T[varies]):
            return fixed, family, ""
        if count == defect:
            guess = guess or family
    doubt = (
        f"the covariance is singular, but not as that of a free network. By its rank, these are taken as free: "
        f"{listing(guess)}. Check that, and name further freedoms with --freedom (freedom=)."
    )
    return fixed, guess, doubt if guess else ""


def _are_motions(null_vectors: np.ndarray, motions: np.ndarray) -> bool:
    """Whether the motions explain them, where they are not zero."""
    sizes = np.linalg.norm(null_vectors, axis=1)
    rows = sizes > _FAINT * sizes.max()
    basis = span(motions[rows])
    return bool(np.linalg.norm(null_vectors[rows] - basis @ (basis.T @ null_vectors[rows])) < _MISFIT)


@dataclass(frozen=True)
class Variances:
    scales: tuple[float, ...]  # of each epoch's sigmas
    dof: int | None  # None if no scale is estimated
    test: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(("statistic", "limit", "passed")))
    warnings: tuple[str, ...] = ()


def common_variances(epochs: Sequence[Epoch], confidence: float) -> Variances:
    """Pool the sigma0 if a test finds them equal. Otherwise each epoch keeps its own."""
    if any(epoch.sigma0 is not None and epoch.sigma0 < _NO_NOISE for epoch in epochs):
        remark = "An epoch's observations fit without any error, so the given sigmas are used, not sigma0."
        return Variances((1.0,) * len(epochs), None, warnings=(remark,))
    scales, dofs = tuple(epoch.sigma0 or 1.0 for epoch in epochs), [epoch.dof or 0 for epoch in epochs]
    if not all(epoch.sigma0 and epoch.dof for epoch in epochs):
        return Variances(scales, sum(dofs) or None)
    variances = np.square(scales)
    pooled = float(np.average(variances, weights=dofs))
    if len(epochs) == 2:  # the F test, which is exact
        small, large = np.argsort(variances, kind="stable")
        statistic, limit = variances[large] / variances[small], fdtri(dofs[large], dofs[small], (1 + confidence) / 2)
    else:  # Bartlett's (1937)
        correction = 1 + (sum(1 / dof for dof in dofs) - 1 / sum(dofs)) / (3 * (len(dofs) - 1))
        statistic, limit = dofs @ np.log(pooled / variances) / correction, chdtri(len(dofs) - 1, 1 - confidence)
    test = {"statistic": float(statistic), "limit": float(limit), "passed": bool(statistic <= limit)}
    if test["passed"]:
        return Variances((math.sqrt(pooled),) * len(epochs), sum(dofs), test)
    values = f"{scales[0]:.2f} and {scales[1]:.2f}" if len(epochs) == 2 else f"{min(scales):.2f} to {max(scales):.2f}"
    remark = (
        f"The epochs differ in precision (sigma0 = {values}), so each keeps its own sigma0. Check the given sigmas, "
        "and look for a gross error in the worse one."
    )
    return Variances(scales, min(dofs), test, (remark,))
