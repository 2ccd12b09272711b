"""`compare`: which points have moved between two epochs."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from geojax.adjustment.procedure import Procedure
from geojax.deformation.comparison import Comparison, Finding, content_of
from geojax.deformation.congruence import Judge
from geojax.deformation.differences import Pairing
from geojax.deformation.epochs import (
    Coordinates,
    Epoch,
    check_size,
    checked_coordinates,
    common_variances,
    epoch_of_coordinates,
    epoch_of_result,
    epoch_of_sinex,
    varying,
)
from geojax.deformation.grids import in_one_grid
from geojax.errors import GeojaxError, InputError, NoSolutionError, listing
from geojax.estimators.base import Estimator
from geojax.estimators.losses import LeastSquares
from geojax.estimators.snooping import DataSnooping
from geojax.formats.reading import read
from geojax.formats.registry import is_result, is_sinex
from geojax.formats.sinex import Solution, read_sinex, shared_ids
from geojax.formats.text import file_bytes
from geojax.linalg.threads import one_thread
from geojax.network.network import Network
from geojax.network.points import as_id
from geojax.network.snapshot import Snapshot, network_of, snapshot_of
from geojax.progress import showing_progress
from geojax.quality.levels import Levels
from geojax.results.adjusting import adjust
from geojax.results.loading import load_result
from geojax.results.result import Result, adjustment_of, is_fresh, solved_of

_FREEDOMS = ("none", "shift", "rigid", "similarity")
_NAMES = ("the first epoch", "the second epoch")

Given = Network | Result | str | os.PathLike[str] | tuple[Any, Any, Any]
_Source = Network | Result | Solution | Coordinates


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
        first, second: each a `Network`, a `Result` of `adjust` or `load_result`, the path of a network, a saved
            result or a SINEX file, or a tuple (ids, coordinates, covariance). There, coordinates are (p,) heights,
            (p, 2) east and north, or (p, 3), in metres, and the covariance is (p·d, p·d), point by point, or
            (p, d, d), in square metres.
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
    with showing_progress(), one_thread():
        (one, other), confidence, remarks = epochs_of(
            (first, second), _NAMES, estimator, freedom, confidence, precision_scale
        )
        variances = common_variances((one, other), confidence)
        variances = dataclasses.replace(variances, warnings=(*remarks, *variances.warnings))
        pairing = Pairing(one, other, variances.scales, freedom)
        finding = finding_of(pairing, named_points(stable, (one, other)), variances.dof, confidence)
        return Comparison(content_of((one, other), variances, pairing, finding), [*one.files, *other.files])


def epochs_of(
    given: Sequence[Given],
    names: Sequence[str],
    estimator: Estimator | DataSnooping | None,
    freedom: str | None,
    confidence: float | None,
    precision_scale: str | None,
) -> tuple[list[Epoch], float, list[str]]:
    """The epochs, adjusted where they need it, with the confidence that holds and warnings."""
    if freedom not in (None, *_FREEDOMS):
        raise InputError(f"freedom is one of {listing(_FREEDOMS)}, not {freedom!r}")
    if precision_scale not in (None, "apriori", "aposteriori"):
        raise InputError(f"precision_scale is 'apriori' or 'aposteriori', not {precision_scale!r}")
    levels = Levels() if confidence is None else Levels(confidence=confidence)
    sources = [_opened(own, name) for own, name in zip(given, names, strict=True)]
    if estimator is not None and not any(isinstance(source, Network) for source in sources):
        none = "neither" if len(sources) == 2 else "no"
        raise InputError(f"an estimator adjusts networks, and {none} epoch is one: leave it out")
    release = freedom not in (None, "none")
    ids, remarks = _ids_of_stations(sources)
    _check_size(sources, ids, release)
    epochs = [
        epoch_of_sinex(source, own)
        if isinstance(source, Solution)
        else _epoch(source, name, estimator, release, precision_scale)
        for source, own, name in zip(sources, ids, names, strict=True)
    ]
    epochs, of_grids = in_one_grid(epochs, names)
    stated = (epoch.confidence for epoch in epochs if epoch.confidence)
    return epochs, confidence or next(stated, levels.confidence), [*remarks, *of_grids]


def _opened(given: Given, name: str) -> _Source:
    """Read and checked, but not yet adjusted or factorised."""
    if isinstance(given, str | os.PathLike) and is_result(given):
        given = load_result(given)
    if isinstance(given, str | os.PathLike):
        return read_sinex(file_bytes(given), os.fspath(given)) if is_sinex(given) else read(given)
    if isinstance(given, tuple | list) and len(given) == 3:
        return checked_coordinates(*given, name)
    if not isinstance(given, Network | Result):
        wanted = "a Network, a Result, a path, or (ids, coordinates, covariance)"
        raise InputError(f"{name} must be {wanted}, not {type(given).__name__}")
    if isinstance(given, Result):
        try:
            is_planned = solved_of(given).is_planned
        except InputError as error:
            raise InputError(f"{name}: {error}, or give its network") from None
        if is_planned:
            raise InputError(f"{name} is only planned, and has no measured coordinates. Give its network")
    return given


def _ids_of_stations(sources: list[_Source]) -> tuple[list[list[str]], list[str]]:
    """Those of SINEX solutions, which depend on each other, and warnings. Any other epoch gets none."""
    return shared_ids(*(source.stations if isinstance(source, Solution) else [] for source in sources))


def _check_size(sources: list[_Source], station_ids: list[list[str]], release: bool) -> None:
    """Count the coordinates that will be compared, before any work is spent on them."""
    (ids, present, fixed), *later = (
        _outline(source, own, release) for source, own in zip(sources, station_ids, strict=True)
    )
    counts = []
    for other_ids, other_present, other_fixed in later:
        _, ones, others = np.intersect1d(np.array(ids, object), np.array(other_ids, object), return_indices=True)
        counts.append(int((present[ones] & other_present[others] & ~(fixed[ones] & other_fixed[others])).sum()))
    check_size(*counts)


def _outline(source: _Source, station_ids: list[str], release: bool) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The ids, and (p, 3) masks of the coordinates that an epoch has, and of those that it holds fixed."""
    if isinstance(source, Solution):
        ids, present, fixed = station_ids, np.isfinite(source.coordinates), ~varying(source.sigmas).reshape(-1, 3)
    elif isinstance(source, Coordinates):
        ids, present, fixed = source.ids, np.isfinite(source.values), source.fixed
    elif isinstance(source, Result):
        solved = solved_of(source)
        ids, present, fixed = solved.ids, solved.observed, solved.layout.coordinates(solved.fixed)
    else:
        snapshot = snapshot_of(source)
        layout, observed = snapshot.layout, np.zeros(snapshot.layout.size, bool)
        for batch in snapshot.batches:
            observed[layout.received_by(batch)[snapshot.rows.use[batch.rows].any(axis=1)]] = True
        ids, present, fixed = snapshot.points.ids, layout.coordinates(observed), snapshot.points.fixed
    return ids, present, fixed & (not release)


def _epoch(
    given: Network | Result | Coordinates, name: str, estimator: Any, release: bool, precision_scale: str | None
) -> Epoch:
    if isinstance(given, Coordinates):
        return epoch_of_coordinates(given)
    procedure, significance = Procedure(LeastSquares() if estimator is None else estimator), None
    if isinstance(given, Result):
        solved = solved_of(given)
        if not (release and solved.layout.coordinates(solved.fixed).any()):
            return epoch_of_result(given, precision_scale)
        if not is_fresh(given):
            raise InputError(
                f"{name} is a saved result with fixed points, and to release them takes its observations: give its "
                "network, or leave out --freedom (freedom=)"
            )
        adjustment = adjustment_of(given)
        # What was removed or reweighted under the constraints may be just what shows a fixed point's movement.
        network, procedure = _released(adjustment.given), adjustment.procedure or procedure
        significance = adjustment.levels.significance
        precision_scale = precision_scale or (adjustment.precision_scale if adjustment.sigma0 else None)
    else:
        network = _released(snapshot_of(given)) if release else given
    options: dict[str, Any] = {"significance": significance, "precision_scale": precision_scale, **vars(procedure)}
    try:
        result = adjust(network, nmax=False, external=False, **options)
    except GeojaxError as error:
        how = ", with no point fixed" if release else ""
        raise type(error)(f"in {name}{how}: {error}") from None
    return _epoch(result, name, None, False, precision_scale)


def _released(snapshot: Snapshot) -> Network:
    """The free network. Which points close its datum makes no difference to a comparison."""
    points = snapshot.points
    free = dataclasses.replace(points, fixed=np.zeros_like(points.fixed), datum=np.isfinite(points.coordinates))
    return network_of(dataclasses.replace(snapshot, points=free if points.fixed.any() else points))


def named_points(stable: Sequence[str] | None, epochs: Sequence[Epoch]) -> set[str] | None:
    """The ids that the user calls stable, checked."""
    if stable is None:
        return None
    if isinstance(stable, str) or not hasattr(stable, "__iter__"):
        raise InputError(f"stable is a list of point ids, not {stable!r}")
    names = {as_id(name) for name in stable}
    if strangers := sorted(names.difference(*(epoch.ids for epoch in epochs))):
        none = "neither" if len(epochs) == 2 else "no"
        raise InputError(f"stable points: {none} epoch has {listing(map(repr, strangers))}; check the spelling")
    return names


def finding_of(pairing: Pairing, named: set[str] | None, dof: int | None, confidence: float) -> Finding:
    """The stable points among the named ones, or among all."""
    every = np.any(pairing.compared, axis=1)
    candidates = every if named is None else every & np.array([name in named for name in pairing.ids], bool)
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
