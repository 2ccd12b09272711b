"""`transform`: fit a Helmert transformation, and carry points over."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from geojax.errors import InputError, NoSolutionError, counted, listing
from geojax.estimators.base import Estimator
from geojax.estimators.snooping import DataSnooping
from geojax.geodesy.frame import AXES
from geojax.linalg.threads import one_thread
from geojax.network.network import Network
from geojax.network.points import as_id
from geojax.results.adjusting import adjust
from geojax.results.record import provenance
from geojax.results.result import Result
from geojax.transformation.carrying import Carrier, Spreading, spreading_of
from geojax.transformation.common_points import Common, Fitted, fit_common, fitted_session
from geojax.transformation.consensus import FEWEST_POINTS
from geojax.transformation.helmert import SITE
from geojax.transformation.point_sets import PointSet, grid_remarks, point_set, shared_labels
from geojax.transformation.transformed import Transformation, content_of


def transform(
    source: Any,
    target: Any,
    estimator: Estimator | DataSnooping | None = None,
    *,
    parameters: int | None = None,
    sigma: Any = None,
    source_sigma: Any = None,
    exclude: Sequence[str] = (),
    session: str | None = None,
    spread: bool = False,
    length: float | None = None,
    signal_sigma: float | None = None,
    significance: float | None = None,
    confidence: float | None = None,
    precision_scale: str | None = None,
) -> Transformation:
    """Fit a Helmert transformation on the points that both sides have, and carry the source's other points over.

    Args:
        source, target: each a `Result`, a `Network`, a pandas table like `Result.points`, a dict of ids and
            coordinates, or an array of shape (n, 2) or (n, 3) whose ids are its row numbers. In metres.
        estimator: `LeastSquares()` by default.
        parameters: 2 (shifts), 3 (and a rotation) or 4 (and a scale) in the plane; 5, a site calibration, which
            also shifts the heights; or 7 in space. By default 7 if every common point has three coordinates on both
            sides, and else 4.
        sigma, source_sigma: in metres, for the target's and the source's coordinates that have none; one number, or
            one for each axis. With no sigma at all, one is estimated from the common points.
        exclude: ids of common points that only serve as a check.
        session: the name of a GNSS session in the target, which is then a network or its fresh result. The source's
            points are in that session's frame, and the transformation is the one that the adjustment has found.
        spread: add the residuals, interpolated by collocation, to the carried points.
        length, signal_sigma: that collocation's, in metres. They are fitted if left out.
        significance, confidence, precision_scale: as for `adjust`.

    Raises:
        InputError: something in the points or the options is wrong.
        NoSolutionError: the common points do not determine the transformation.
    """
    old, warnings = point_set(source, "the source"), []
    options = {"significance": significance, "confidence": confidence, "precision_scale": precision_scale}
    if not spread and (length is not None or signal_sigma is not None):
        raise InputError("length and signal_sigma are for spreading the residuals: add spread, or leave them out")
    with one_thread():
        if session is None:
            new = point_set(target, "the target")
            labels, axes, warnings = shared_labels(old, new.labels), new.axes, [*new.warnings, *grid_remarks(old, new)]
            units, checksums = new.units.with_angles_of(old.units), new.checksums
            common, covariances, parameters = _matched(old, new, parameters, exclude, source_sigma, sigma, warnings)
            old, files = old.take(~old.among(common.ids)), (*old.files, *new.files)
            fitted = fit_common(common, covariances, parameters, old, units.length, estimator, options)
        else:
            if parameters is not None or sigma is not None or len(exclude) or spread:
                raise InputError("the network decides on a session: leave out parameters, sigma, exclude and spread")
            fitted = fitted_session(_adjusted(target, estimator, options), session)
            conventions = fitted.adjustment.snapshot.conventions
            labels, axes, checksums = shared_labels(old, AXES), conventions.axes, tuple(conventions.checksums.items())
            files, units = (*old.files, *conventions.files), fitted.adjustment.snapshot.units
        size = fitted.common.source.shape[1]
        spreading = _spreading(fitted, warnings, length=length, signal_sigma=signal_sigma) if spread else None
        carrier = Carrier(fitted.similarity, labels[:size], axes, spreading)
        if not (whole := old.has(size)).all():
            warnings.append(
                f"These lack one of {listing(labels[:size])}, and are not carried: {listing(old.ids[~whole])}."
            )
        if size == 2 and old.has(3).any():
            cure = " To shift them too, use --parameters 5 (parameters=5)." if session is None else ""
            warnings.append(f"The transformation is plane, so the source's heights are not carried.{cure}")
        fitted = dataclasses.replace(fitted, warnings=[*fitted.warnings, *old.warnings, *warnings])
        carried = carrier.table(old.take(whole), source_sigma)
        record = provenance([*old.checksums, *checksums])
        return Transformation(content_of(fitted, carrier, carried, units, record), files, carrier)


def _matched(
    old: PointSet, new: PointSet, parameters: Any, exclude: Any, source_sigma: Any, sigma: Any, warnings: list[str]
) -> tuple[Common, tuple[np.ndarray, np.ndarray], int]:
    """The common points in the source's order, their covariances in both frames, and the number of parameters."""
    if parameters not in (None, *FEWEST_POINTS):
        raise InputError(
            f"parameters is 2, 3 or 4 in the plane, 5 with a shift in height, or 7 in space, not {parameters!r}"
        )
    places = {name: place for place, name in enumerate(new.ids.tolist())}
    first = old.take(old.among(places))
    second = new.take(np.array([places[name] for name in first.ids.tolist()], int))
    if parameters is None:
        parameters = 7 if len(first.ids) and (first.has(3) & second.has(3)).all() else 4
    size = 3 if parameters >= SITE else 2
    whole = first.has(size) & second.has(size)
    if not whole.all():
        warnings.append(f"These lack a coordinate on one side, so they are not common: {listing(first.ids[~whole])}.")
    first, second = first.take(whole), second.take(whole)
    if strangers := sorted(places.keys() - set(old.ids)):
        alike = {_plain(name): name for name in old.ids.tolist() if name not in places}
        if slips := [f"{alike[_plain(name)]} and {name}" for name in strangers if _plain(name) in alike]:
            warnings.append(f"These ids of the source and the target differ, and are not matched: {listing(slips)}.")
    excluded = {as_id(name) for name in ([exclude] if isinstance(exclude, str) else exclude)}
    if unknown := excluded - set(first.ids):
        raise InputError(f"exclude names {listing(sorted(unknown))}, but the common points are {listing(first.ids)}")
    use = ~first.among(excluded)
    if use.sum() < FEWEST_POINTS[parameters]:
        raise NoSolutionError(
            f"{parameters} parameters need {counted(FEWEST_POINTS[parameters], 'common point')} with {size} "
            f"coordinates, but {old.name} and {new.name} have {listing(first.ids[use]) or 'none'}. Points are matched "
            f"by their ids; add points, or fit fewer parameters. {' '.join(warnings)}".strip()
        )
    common = Common(first.ids, first.coordinates[:, :size], second.coordinates[:, :size], use)
    covariances = first.covariances(size, source_sigma, "source_sigma"), second.covariances(size, sigma, "sigma")
    return common, covariances, int(parameters)


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold())).lstrip("0")


def _adjusted(target: Any, estimator: Any, options: dict[str, Any]) -> Result:
    if isinstance(target, Network):
        return adjust(target, estimator, nmax=False, conditions=False, external=False, **options)
    if not isinstance(target, Result):
        raise InputError(f"with a session, the target is a Network or its Result, not {type(target).__name__}")
    if estimator is not None or any(option is not None for option in options.values()):
        raise InputError("the target is adjusted already: give the estimator and the levels to adjust")
    return target


def _spreading(fitted: Fitted, warnings: list[str], **model: float | None) -> Spreading:
    common, flagged = fitted.common, fitted.flagged
    # A few suspects are errors, which must not be spread. Many are the distortion itself.
    left_out = fitted.gross | (flagged & (flagged[common.use].mean() <= 0.25))
    if left_out.any():
        warnings.append(f"The residuals of these suspects are not spread: {listing(common.ids[left_out])}.")
    kept = common.use & ~left_out
    noise = None if fitted.covariance is None else np.sqrt(np.einsum("nii->ni", fitted.covariance[kept]))
    misses = common.target[kept] - fitted.similarity(common.source[kept])
    spreading = spreading_of(common.ids[kept], common.source[kept], misses, noise, fitted.parameters > 2, **model)
    remarks = (text for collocation in spreading.collocations for text in collocation.warnings)
    warnings += [f"In spreading the residuals: {text}" for text in dict.fromkeys(remarks)]
    return spreading
