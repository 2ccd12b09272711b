"""`compare`: which points have moved between two epochs."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from geojax.deformation.comparison import Comparison, Finding, content_of
from geojax.deformation.congruence import Judge
from geojax.deformation.differences import Pairing
from geojax.deformation.epochs import Epoch, common_variances, epoch_of_adjustment, epoch_of_arrays, epoch_of_sinex
from geojax.errors import GeojaxError, InputError, NoSolutionError, listing
from geojax.estimators.base import Estimator
from geojax.estimators.snooping import DataSnooping
from geojax.formats.reading import read
from geojax.formats.registry import is_sinex
from geojax.linalg.threads import one_thread
from geojax.network.network import Network
from geojax.network.points import as_id
from geojax.network.snapshot import Snapshot, network_of, snapshot_of
from geojax.progress import showing_progress
from geojax.quality.levels import Levels
from geojax.results.adjusting import adjust
from geojax.results.result import Result, adjustment_of

_FREEDOMS = ("none", "shift", "rigid", "similarity")

Given = Network | Result | str | os.PathLike[str] | tuple[Any, Any, Any]


def compare(
    first: Given,
    second: Given,
    estimator: Estimator | DataSnooping | None = None,
    *,
    stable: Sequence[str] | None = None,
    freedom: str | None = None,
    confidence: float | None = None,
    precision_scale: str | None = None,
) -> Comparison:
    """Find the stable points of two independent epochs, and each point's displacement with its test.

    Args:
        first, second: each a `Network`, a `Result` of `adjust`, the path of a network or of a SINEX file, or a tuple
            (ids, coordinates, covariance). There, coordinates are (p,) heights, (p, 2) east and north, or (p, 3), in
            metres, and the covariance is (p·d, p·d), point by point, or (p, d, d), in square metres.
        estimator: adjusts the networks; least squares by default.
        stable: the points that should be stable. They are tested, and those that pass are the datum. By default all
            points are candidates.
        freedom: what may differ between the epochs' frames besides their datum defects: "none", "shift", "rigid" or
            "similarity". The last three also release fixed points, so that they are tested. By default fixed points
            are trusted, and epochs that do not both have any may be shifted.
        confidence: of the tests and ellipses; by default that of the first file that states one, or 0.95.
        precision_scale: as for `adjust`.

    Raises:
        InputError: something in an epoch is wrong, or they share no point.
        NoSolutionError: an epoch cannot be adjusted, or too few points are common to tell a displacement.
    """
    if freedom not in (None, *_FREEDOMS):
        raise InputError(f"freedom is one of {listing(_FREEDOMS)}, not {freedom!r}")
    if precision_scale not in (None, "apriori", "aposteriori"):
        raise InputError(f"precision_scale is 'apriori' or 'aposteriori', not {precision_scale!r}")
    levels = Levels() if confidence is None else Levels(confidence=confidence)
    with showing_progress(), one_thread():
        sources = [_opened(given) for given in (first, second)]
        if estimator is not None and not any(isinstance(source, Network) for source in sources):
            raise InputError("an estimator adjusts networks, and neither epoch is one: leave it out")
        one, other = (
            _epoch(source, name, estimator, freedom not in (None, "none"), precision_scale)
            for source, name in zip(sources, ("the first epoch", "the second epoch"), strict=True)
        )
        confidence = confidence or one.confidence or other.confidence or levels.confidence
        variances = common_variances(one, other, confidence)
        pairing = Pairing(one, other, variances.scales, freedom)
        finding = _finding(pairing, _candidates(pairing, stable, [*one.ids, *other.ids]), variances.dof, confidence)
        return Comparison(content_of((one, other), variances, pairing, finding), [*one.files, *other.files])


def _opened(given: Given) -> Given:
    """A network's path as that network."""
    return read(given) if isinstance(given, str | os.PathLike) and not is_sinex(given) else given


def _epoch(given: Given, name: str, estimator: Any, release: bool, precision_scale: str | None) -> Epoch:
    if isinstance(given, str | os.PathLike):
        return epoch_of_sinex(given)
    if isinstance(given, tuple | list) and len(given) == 3:
        return epoch_of_arrays(*given, name)
    if not isinstance(given, Network | Result):
        wanted = "a Network, a Result, a path, or (ids, coordinates, covariance)"
        raise InputError(f"{name} must be {wanted}, not {type(given).__name__}")
    if isinstance(given, Result):
        adjustment = adjustment_of(
            given,
            f"{name} is a result without a covariance of measured coordinates: it was saved, only planned, or "
            "made without statistics. Give its network",
        )
        if not (release and adjustment.snapshot.points.fixed.any()):
            return epoch_of_adjustment(adjustment, given.warnings, precision_scale)
        network, estimator = _released(adjustment.snapshot), adjustment.estimator
        precision_scale = precision_scale or (adjustment.precision_scale if adjustment.sigma0 else None)
    else:
        network = _released(snapshot_of(given)) if release else given
    try:
        result = adjust(network, estimator, precision_scale=precision_scale, nmax=False, external=False)
    except GeojaxError as error:
        how = ", with no point fixed" if release else ""
        raise type(error)(f"in {name}{how}: {error}") from None
    return _epoch(result, name, None, False, precision_scale)


def _released(snapshot: Snapshot) -> Network:
    """The free network. Which points close its datum makes no difference to a comparison."""
    points = snapshot.points
    free = dataclasses.replace(points, fixed=np.zeros_like(points.fixed), datum=np.isfinite(points.coordinates))
    return network_of(dataclasses.replace(snapshot, points=free if points.fixed.any() else points))


def _candidates(pairing: Pairing, stable: Sequence[str] | None, known: list[str]) -> np.ndarray | None:
    if stable is None:
        return None
    if isinstance(stable, str) or not hasattr(stable, "__iter__"):
        raise InputError(f"stable is a list of point ids, not {stable!r}")
    names = {as_id(name) for name in stable}
    if strangers := sorted(names - set(known)):
        raise InputError(f"stable points: neither epoch has {listing(map(repr, strangers))}; check the spelling")
    return np.array([name in names for name in pairing.ids], bool)


def _finding(pairing: Pairing, named: np.ndarray | None, dof: int | None, confidence: float) -> Finding:
    every = np.any(pairing.compared, axis=1)
    candidates = every if named is None else every & named
    judge = Judge(pairing.differences(every), dof, confidence)
    freed = listing(pairing.freedoms)
    overall = judge.congruence(every)
    if not overall.rank:
        raise NoSolutionError(
            f"the common points, {listing(pairing.ids)}, only just tie the epochs' frames together ({freed}), so no "
            "displacement can show. Measure more points in both epochs. If their frames are the same, use "
            "--freedom none (freedom='none')"
        )
    if not judge.differences.closes_datum(candidates):
        raise InputError(f"the stable points that both epochs have do not define the datum ({freed}): name more")
    found = judge.stable_points(candidates)
    datum = candidates if found is None else judge.datum_points(found)
    if (datum != every).any() and judge.differences.motions.size:
        del judge
        judge = Judge(pairing.differences(datum), dof, confidence)
    return Finding(judge, overall, candidates, named is not None, found, datum)
