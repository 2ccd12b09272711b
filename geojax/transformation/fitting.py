"""Fits the transformation to the common points."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from geojax.adjustment.adjusting import adjust
from geojax.adjustment.result import Result
from geojax.errors import InputError, NoSolutionError, listing
from geojax.estimators.losses import LeastSquares
from geojax.quality.levels import Levels
from geojax.transformation.consensus import Consensus, consensus_of
from geojax.transformation.helmert import helmert_network
from geojax.transformation.similarity import Similarity, fitted_similarity

_GROSS = 10.0  # sigmas
_LEVER = 3.0  # times as far from the centroid as any sound point
_FEW_CHECKS = 8  # degrees of freedom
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
    result: Result  # of the adjustment that holds the transformation
    rows: np.ndarray  # (n, d): the common points' among its observations
    similarity: Similarity
    parameters: int
    warnings: list[str]
    gross: np.ndarray  # (n,): far from what the other points agree on
    covariance: np.ndarray | None = None  # (n, d, d) of the differences, if sigmas were given
    estimated_sigma: float | None = None
    is_mirrored: bool = False
    session: str | None = None

    def column(self, key: str) -> np.ndarray:
        """(n, d) from the table of observations."""
        return self.result._content["observations"][key][self.rows]

    @property
    def flagged(self) -> np.ndarray:
        """The suspects: by the estimator's rule, or set aside before it."""
        return self.column("flagged").any(axis=1) | (self.gross & ~self.column("used").any(axis=1))


def fit_common(
    common: Common, covariances: tuple[np.ndarray, np.ndarray], parameters: int, estimator: Any, options: dict[str, Any]
) -> Fitted:
    """`covariances` are the source's and the target's, each (n, d, d); `options` are those of `adjust`."""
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

    def adjusted(members: np.ndarray) -> Fitted:
        network = helmert_network(ids, source, target, covariance, members, parameters)
        result = adjust(network, estimator, nmax=False, external=False, **options)
        assert result._analysis is not None
        batch = result._analysis.fit.snapshot.batches[0]
        similarity = fitted_similarity(result._analysis, batch, source[members].mean(axis=0))
        return Fitted(common, result, batch.rows, similarity, parameters, [], gross)

    fitted, warnings = _withstanding(adjusted, common, gross, estimator), []
    if gross.any() and _is_misled(fitted):
        cure = "Least squares spreads that over all points: use BIBER (--estimator biber), or exclude them."
        warnings.append(f"{_disagreement(ids[gross])} {cure}")
    elif (gross & ~fitted.column("used").any(axis=1)).any():
        warnings.append(f"{_disagreement(ids[gross])} They take no part in the fit.")
    if is_mirrored := _is_mirrored(common, consensus, parameters, significance):
        warnings.append(
            "The source fits far better as its mirror image, which no Helmert transformation gives. "
            "East and north, or x and y, are probably swapped on one side."
        )
    if not has_sigmas and consensus.sigma is None:
        similarity = dataclasses.replace(fitted.similarity, image_errors=fitted.similarity.image_errors * np.nan)
        similarity = dataclasses.replace(similarity, matrix_errors=similarity.matrix_errors * np.nan)
        fitted = dataclasses.replace(fitted, similarity=similarity)
        warnings.append("No sigma is given and there is no redundancy, so the precision is unknown.")
    elif not has_sigmas and target[use].size - parameters < _FEW_CHECKS:
        warnings.append("With so few common points and no sigma, a bad one can hardly show. Give sigma (--sigma).")
    given: dict[str, Any] = {"covariance": covariance} if has_sigmas else {"estimated_sigma": consensus.sigma}
    return dataclasses.replace(fitted, warnings=warnings, is_mirrored=is_mirrored, **given)


def _withstanding(
    adjusted: Callable[[np.ndarray], Fitted], common: Common, gross: np.ndarray, estimator: Any
) -> Fitted:
    """A wild source point is a lever that no loss of the residuals resists, so a robust fit goes without it."""
    if not gross.any() or estimator is None or type(estimator) is LeastSquares:
        return adjusted(common.use)
    sound = common.use & ~gross
    arms = np.linalg.norm(common.source - common.source[sound].mean(axis=0), axis=1)
    try:
        fitted = adjusted(common.use & ~(gross & (arms > _LEVER * arms[sound].max())))
    except NoSolutionError:
        return adjusted(sound)
    return adjusted(sound) if _is_misled(fitted) else fitted


def _is_misled(fitted: Fitted) -> bool:
    """Whether the fit clears a point that is far off, or blames many that are not."""
    sound = fitted.common.use & ~fitted.gross
    return bool((fitted.gross & ~fitted.flagged).any() or fitted.flagged[sound].mean() > 0.25)


def _disagreement(ids: np.ndarray) -> str:
    return (
        f"These common points are far from what the others agree on: {listing(ids)}. Check their ids and coordinates."
    )


def _is_mirrored(common: Common, consensus: Consensus, parameters: int, significance: float) -> bool:
    source = common.source[common.use]
    if consensus.sigma is None or len(source) <= source.shape[1]:
        return False
    swapped = source[:, [1, 0, 2][: source.shape[1]]]
    mirror = consensus_of(swapped, common.target[common.use], parameters, significance)
    return bool(mirror.agrees.sum() >= consensus.agrees.sum() and 100 * (mirror.sigma or 0) < consensus.sigma)


def _check_geometry(common: Common, parameters: int) -> None:
    needed = {2: 0, 7: 2}.get(parameters, 1)
    for side, points in (("source", common.source[common.use]), ("target", common.target[common.use])):
        extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        if (extents > 1e-6).sum() < needed:
            shape = "lie on one line" if extents[0] > 1e-6 else "coincide"
            raise NoSolutionError(
                f"the common points {listing(common.ids[common.use])} {shape} in the {side}, which leaves a rotation "
                "free: add a point that lies apart, or fit fewer parameters"
            )
