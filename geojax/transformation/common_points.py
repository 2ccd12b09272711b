"""Fits the transformation to the common points, or takes a GNSS session's from the network's adjustment."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.adjustment.procedure import Procedure
from geojax.errors import InputError, NoSolutionError, listing
from geojax.estimators.losses import LeastSquares
from geojax.geodesy.frame import EAST, UP
from geojax.network.records import Batch
from geojax.network.sessions import session_of, takes_sessions
from geojax.network.snapshot import Snapshot
from geojax.progress import showing_progress
from geojax.quality.levels import Levels
from geojax.results.adjusting import adjusted
from geojax.results.remarks import scale_remarks
from geojax.results.result import Result, adjustment_of
from geojax.transformation.blind_spots import Figure, mirror_test, scale_on_heights, weak_geometry
from geojax.transformation.consensus import consensus_of
from geojax.transformation.helmert import SITE, Similarity, fitted_similarity, helmert_network, scale_of
from geojax.transformation.point_sets import PointSet
from geojax.units import Style

_GROSS = 10.0  # sigmas
_LEVER = 3.0  # times as far from the centroid as any sound point
_FEW_CHECKS = 8  # degrees of freedom
_ODD = 0.01  # a misfit or a change of scale, over the size of the figure
_STAND_IN = 1e-3  # the sigma where none is given and none can be estimated; no figure of the result depends on it


@dataclass(frozen=True)
class Common:
    """The points that both frames have."""

    ids: np.ndarray
    source: np.ndarray  # (n, d)
    target: np.ndarray
    use: np.ndarray  # (n,)


@dataclass(frozen=True)
class Fitted:
    common: Common
    adjustment: Adjustment  # the one that holds the transformation
    rows: np.ndarray  # (n, d): the common points' among its observations
    similarity: Similarity
    parameters: int
    warnings: list[str]
    gross: np.ndarray  # (n,): far from what the other points agree on
    covariance: np.ndarray | None = None  # (n, d, d) of the differences, if sigmas were given
    estimated_sigma: float | None = None
    is_mirrored: bool = False
    session: str | None = None

    @property
    def used(self) -> np.ndarray:
        """(n,): the points that have taken part in the adjustment."""
        return self.adjustment.snapshot.rows.use[self.rows].any(axis=1)

    @property
    def flagged(self) -> np.ndarray:
        """The suspects: by the estimator's rule, or set aside before it."""
        flagged = self.adjustment.flagged[self.rows].any(axis=1) | (self.gross & ~self.used)
        return self.common.use.copy() if flagged.any() and self.is_inseparable else flagged

    @property
    def is_inseparable(self) -> bool:
        """Whether the rest would fit exactly without any one point, so that no test can tell which is wrong."""
        rest = self.common.source[self.common.use][1:]
        if self.parameters == SITE and self.adjustment.flagged[self.rows[:, :UP]].any():
            return rest[:, :UP].size <= SITE - 1  # the plane is fitted apart from the heights
        return self.session is None and rest.size <= self.parameters


def fit_common(
    common: Common,
    covariances: tuple[np.ndarray, np.ndarray],
    parameters: int,
    further: PointSet,
    length: Style,
    estimator: Any,
    options: dict[str, Any],
) -> Fitted:
    """`covariances` are the source's and the target's, each (n, d, d); `options` are those of `adjust`.

    The warnings speak of the `further` points, which are to be carried, with lengths in this style.
    """
    ids, source, target, use = common.ids, common.source, common.target, common.use
    _check_geometry(common, parameters)
    significance = (Levels() if options["significance"] is None else Levels(options["significance"])).significance
    consensus = consensus_of(source[use], target[use], parameters, significance)
    covariance = covariances[1] + consensus.matrix @ covariances[0] @ consensus.matrix.T
    gross, has_sigmas = np.zeros(len(ids), bool), bool(covariance.any())
    gross[use] = ~consensus.agrees & (consensus.misses > _GROSS * np.sqrt(np.einsum("nii->n", covariance[use])))
    if not has_sigmas:
        covariance = covariance + (consensus.sigma or _STAND_IN) ** 2 * np.eye(source.shape[1])
    elif (exact := np.linalg.eigvalsh(covariance)[:, 0] <= 1e-24).any():
        cause = f"the common points {listing(ids[exact])} have a sigma of 0 in both frames, as fixed points do"
        raise InputError(f"{cause}: give a default as sigma (--sigma)")

    def fit(members: np.ndarray) -> Fitted:
        network = helmert_network(ids, source, target, covariance, members, parameters)
        with showing_progress():
            adjustment = adjusted(network, Procedure(LeastSquares() if estimator is None else estimator), **options)
        batch = adjustment.snapshot.batches[0]
        similarity = fitted_similarity(adjustment, batch, source[members].mean(axis=0))
        return Fitted(common, adjustment, batch.rows, similarity, parameters, [], gross)

    fitted = _withstanding(fit, common, gross, estimator)
    if not has_sigmas and consensus.sigma is None:
        unknown = {key: getattr(fitted.similarity, key) * np.nan for key in ("image_errors", "matrix_errors")}
        fitted = dataclasses.replace(fitted, similarity=dataclasses.replace(fitted.similarity, **unknown))
    given: dict[str, Any] = {"covariance": covariance} if has_sigmas else {"estimated_sigma": consensus.sigma}
    size = source.shape[1]
    further = further.take(further.has(size))
    sigma = float(np.sqrt(np.einsum("nii->ni", covariance[use]).mean())) if has_sigmas else None
    carried = further.ids, further.coordinates[:, :size]
    figure = Figure(ids[use], source[use], target[use], *carried, parameters, consensus, sigma, significance, length)
    is_mirrored, mirror_warning = mirror_test(figure)
    fitted = dataclasses.replace(fitted, is_mirrored=is_mirrored, **given)
    return dataclasses.replace(fitted, warnings=list(_doubts(fitted, figure, mirror_warning)))


def _doubts(fitted: Fitted, figure: Figure, mirror_warning: str | None) -> Iterator[str]:
    consensus = figure.consensus
    common, gross, factor = fitted.common, fitted.gross, scale_of(consensus.matrix)
    far = f"These common points are far from what the others agree on: {listing(common.ids[gross])}. Check them."
    if gross.any() and _is_misled(fitted):
        yield f"{far} Least squares spreads that over all points: use BIBER (--estimator biber), or exclude them."
    elif (gross & ~fitted.used).any():
        yield f"{far} They take no part in the fit."
    if fitted.flagged.any() and fitted.is_inseparable:
        yield "With so few common points, no test can tell which one is wrong. Add another."
    target = common.target[common.use]
    if fitted.is_mirrored:
        yield str(mirror_warning)
    elif (consensus.sigma or 0.0) > _ODD * np.ptp(target, axis=0).max():
        yield "The two sides differ in shape. Check the ids, the axes, the units and the number of parameters."
    else:
        if abs(factor - 1) > _ODD:
            yield f"The target is {factor:.6g} times as large as the source. Check that both are in metres."
        yield from filter(None, [mirror_warning, *weak_geometry(figure), *scale_on_heights(figure)])
    if fitted.covariance is None and consensus.sigma is None:
        yield "No sigma is given and there is no redundancy, so the precision is unknown."
    elif fitted.covariance is None and target.size - fitted.parameters < _FEW_CHECKS:
        yield "With so few common points and no sigma, a bad one can hardly show. Give sigma (--sigma)."
    if fitted.covariance is not None:
        yield from scale_remarks(fitted.adjustment)


def _withstanding(fit: Callable[[np.ndarray], Fitted], common: Common, gross: np.ndarray, estimator: Any) -> Fitted:
    """A wild source point is a lever that no loss of the residuals resists, so a robust fit goes without it."""
    if not gross.any() or estimator is None or type(estimator) is LeastSquares:
        return fit(common.use)
    sound = common.use & ~gross
    arms = np.linalg.norm(common.source - common.source[sound].mean(axis=0), axis=1)
    try:
        fitted = fit(common.use & ~(gross & (arms > _LEVER * arms[sound].max())))
    except NoSolutionError:
        return fit(sound)
    return fit(sound) if _is_misled(fitted) else fitted


def _is_misled(fitted: Fitted) -> bool:
    """Whether the fit clears a point that is far off, or blames many that are not."""
    sound = fitted.common.use & ~fitted.gross
    return bool((fitted.gross & ~fitted.flagged).any() or fitted.flagged[sound].mean() > 0.25)


def _check_geometry(common: Common, parameters: int) -> None:
    needed = {2: 0, 7: 2}.get(parameters, 1)
    for side, points in (("source", common.source[common.use]), ("target", common.target[common.use])):
        extents = np.linalg.svd((points - points.mean(axis=0))[:, : 3 if parameters == 7 else 2], compute_uv=False)
        if (extents > 1e-6).sum() < needed:
            shape = "lie on one line" if extents[0] > 1e-6 else "coincide"
            raise NoSolutionError(
                f"the common points {listing(common.ids[common.use])} {shape} in the {side}, which leaves a rotation "
                "free: add a point that lies apart, or fit fewer parameters"
            )


def fitted_session(result: Result, session: str) -> Fitted:
    """The inverse of the session's transformation. Its common points are those that the adjustment has placed."""
    adjustment = adjustment_of(
        result,
        "a session needs the covariance of its parameters, which a loaded result, a design and an adjustment "
        "without statistics lack: give the network, or a fresh result",
    )
    snapshot = adjustment.snapshot
    batch = _observations_of(snapshot, session)
    batch = batch.take(adjustment.known[batch.points[:, 0], EAST])
    use = snapshot.rows.use[batch.rows].any(axis=1)
    if not use.any():
        raise InputError(f"no point of session {session} takes part in the adjustment, so its frame is not known")
    ids = np.array(snapshot.points.ids, object)[batch.points[:, 0]]
    placed = adjustment.layout.coordinates(adjustment.solution.at.state)[batch.points[:, 0], :UP]
    similarity = fitted_similarity(adjustment, batch.take(use), placed[use].mean(axis=0)).inverse()
    count = sum(not snapshot.parameters.fixed[number] for number in batch.parameters[0])
    common = Common(ids, snapshot.rows.value[batch.rows], placed, use)
    return Fitted(common, adjustment, batch.rows, similarity, count, result.warnings, use & False, session=session)


def _observations_of(snapshot: Snapshot, session: str) -> Batch:
    """The session has all the parameters that are named after it, and is the first to have them."""
    sessions: dict[str | None, None] = {}
    for batch in snapshot.batches:
        if not takes_sessions(batch.kind):
            continue
        firsts = np.unique(batch.parameters, axis=0, return_index=True)[1]
        found = []
        for first in firsts:
            owners = [session_of(snapshot.parameters.names[number]) for number in batch.parameters[first]]
            sessions |= dict.fromkeys(owners)
            if session in owners:
                found.append((-owners.count(session), batch.rows[first, 0], first))
        if found:
            # Sessions with no shift may share the rest, and still turn about centroids of their own.
            frames = np.column_stack([batch.parameters, *batch.constants])
            return batch.take((frames == frames[min(found)[-1]]).all(axis=1))
    if known := listing(name for name in sessions if name is not None):
        raise InputError(
            f"no GNSS session {session!r} has a parameter of its own, as {known} have. Check the name, or else add "
            "the points to the session itself: the adjustment carries them too"
        )
    raise InputError("the network has no GNSS session with unknown parameters")
