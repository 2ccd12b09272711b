"""What the common points cannot check, however well they fit, and what that does to the carried points.

These are questions of geometry, so all common points count as equally good here.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from geojax.errors import listing
from geojax.quality.levels import critical_of
from geojax.transformation.consensus import Consensus, consensus_of, design_of
from geojax.transformation.helmert import scale_of
from geojax.units import MM, PPM, Style

_LEVEL = math.radians(2)  # far above what two levelled frames differ by, even if the common points fix it badly
_ALIGNED = math.radians(0.1)  # two datums differ by seconds, and two unrelated frames seldom by so little
_HIGHEST = 10_000.0  # metres; a third coordinate beyond this is geocentric, and no height
_OVERWHELMING = 100.0  # times the misfit
_WEAK = 5.0  # a carried point's sigma over a common point's; among the common points it is below 1
_UNCHECKED = 0.05  # a redundancy at which an error of 15 sigmas passes the test
_MAP_SCALE = 0.005  # projections and the height above the sea stay below this


@dataclass(frozen=True)
class Figure:
    """The n common points in use, with d coordinates, and the m points that are carried."""

    ids: np.ndarray
    source: np.ndarray  # (n, d)
    target: np.ndarray
    carried_ids: np.ndarray
    carried: np.ndarray  # (m, d) in the source's frame
    parameters: int
    consensus: Consensus
    sigma: float | None  # the given one of a coordinate difference, as a mean
    significance: float
    length: Style  # in which the warnings speak

    def tolerance(self, scatter: float | None) -> float:
        """The misfit that is significant, in metres: by the given sigma, unless the points' scatter belies it."""
        if self.sigma is not None and (scatter or 0.0) <= 2 * self.sigma:
            return critical_of(self.significance) * max(self.sigma, scatter or 0.0)
        dof = max(self.source[self.consensus.agrees].size - self.parameters, 1)
        return float(stdtrit(dof, 1 - self.significance / 2)) * (scatter or MM)

    def arms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From the centroid of the points that agree, in the source's frame: to those, and to the carried, with ids.

        With none to carry yet, points along each axis stand in, as far out as the common points reach.
        """
        common = self.source[self.consensus.agrees]
        centroid = common.mean(axis=0)
        if len(self.carried):
            return common - centroid, self.carried - centroid, self.carried_ids
        reach, size = np.linalg.norm(common - centroid, axis=1).max(), len(centroid)
        return (
            common - centroid,
            reach * np.eye(size),
            np.full(size, f"a point {self.length.text(reach, 0)} from their centroid"),
        )


def mirror_test(figure: Figure) -> tuple[bool, str | None]:
    """Whether the sides are mirror images, and a warning if they are or may be.

    Common points in one plane, or on one line in the plane, fit their mirror image just as well. Then only the
    attitude can tell: frames usually share their "up", and two datums all their axes.
    """
    fit, (count, size) = figure.consensus, figure.source.shape
    if count < 2:
        return False, None
    swap = np.eye(size)[[1, 0, 2][:size]]
    mirror = consensus_of(figure.source @ swap, figure.target, figure.parameters, figure.significance)
    tolerance = figure.tolerance(min(fit.sigma or 0.0, mirror.sigma or 0.0))
    # A likelihood ratio, in which a gross error counts as no more than what just decides it.
    own, other = (np.minimum((each.misses / tolerance) ** 2, 2.0).sum() for each in (fit, mirror))
    is_better, is_worse = own - other > 1, other - own > 1
    is_sure = mirror.agrees.sum() >= fit.agrees.sum() and _OVERWHELMING * (mirror.sigma or 0) < (fit.sigma or 0)
    is_upright = _is_level(fit.matrix) and not _is_level(mirror.matrix)
    swapped = "East and north, or x and y, are probably swapped on one side."
    if (is_sure and count > size) or (is_better and not is_upright):
        return True, f"The source fits far better as its mirror image, which no Helmert transformation gives. {swapped}"
    if is_worse or figure.parameters == 2:
        return False, None
    common, arms, names = figure.arms()
    is_overturned = _is_level(mirror.matrix) and not _is_level(fit.matrix)
    # About a line of points, an error in a height can cause any tilt short of a quarter turn.
    if is_overturned and (_tilt(fit.matrix) > math.pi / 2 or not _is_thin(common)):
        return True, (
            f"The fit turns the vertical by {math.degrees(_tilt(fit.matrix)):.0f} degrees, while the source's mirror "
            f"image fits as well and stays upright. {swapped} If not, add a common point off the others' plane."
        )
    if is_better:
        return (
            False,
            "The source fits better as its mirror image. Check the heights, and that both sides count them up.",
        )
    if is_upright or (_is_aligned(fit.matrix) and not _is_aligned(mirror.matrix)):
        return False, None
    moves = np.linalg.norm(arms @ (mirror.matrix @ swap - fit.matrix).T, axis=1)
    if moves.max() <= 2 * tolerance:
        return False, None
    shape = "plane" if figure.parameters == 7 else "line"
    return False, (
        f"The common points lie {'in' if shape == 'plane' else 'on'} one {shape}, so the source's mirror image fits as "
        f"well. If east and north, or x and y, are swapped on one side, {names[moves.argmax()]} is "
        f"{figure.length.text(moves.max(), 3)} off. Check the axes, or add a common point off that {shape}."
    )


def weak_geometry(figure: Figure) -> Iterator[str]:
    """Warnings of a weak rotation and of unchecked heights, each with the largest effect on a carried point."""
    matrix, parameters = figure.consensus.matrix, figure.parameters
    common, arms, names = figure.arms()
    ids, count = figure.ids[figure.consensus.agrees], len(common)
    design = design_of(np.vstack([common, arms]) @ matrix.T, parameters)
    inverse = np.linalg.pinv(design[:count].reshape(-1, parameters), rcond=1e-13)
    cofactors = design @ (inverse @ inverse.T) @ design.mT
    variances, directions = np.linalg.eigh(cofactors)
    worst = int(variances[count:, -1].argmax())
    # (n, d, d): how an error in each common point moves the weakest carried one.
    gains = np.einsum("ip,pnj->nij", design[count + worst], inverse.reshape(parameters, count, -1))
    has_heights = parameters == 7 and _has_heights(figure)
    cure = " If both frames are level, fit no tilt: --parameters 5 (parameters=5)." if has_heights else ""

    def effect(among: np.ndarray) -> str:
        sizes = np.linalg.norm(gains, ord=2, axis=(1, 2)) * among
        error, shift = (figure.length.small_text(10 * MM * gain, fewer_digits=2) for gain in (1, sizes.max()))
        return f"{error} at {ids[sizes.argmax()]} can move {names[worst]} by {shift}"

    if (dilution := math.sqrt(variances[count + worst, -1])) > _WEAK:
        is_thin = parameters == 7 and _is_thin(common)
        yield (
            f"The common points lie {'nearly on one line' if is_thin else 'close together'}, which leaves a rotation "
            f"weak: {effect(np.ones(count))}, and its sigma is {dilution:,.0f} times theirs. Add a common point near "
            f"it.{cure}"
        )
    redundancy = 1 - variances[:count, -1]
    is_unchecked = (redundancy < _UNCHECKED) & (np.abs(directions[:count, -1, -1]) > 0.5)
    if has_heights and is_unchecked.any():
        yield (
            f"The heights of {listing(ids[is_unchecked])} are unchecked (redundancy {abs(redundancy.min()):.2f}), so "
            f"an error tilts the site and does not show: {effect(is_unchecked)}. Add a common point.{cure}"
        )


def scale_on_heights(figure: Figure) -> Iterator[str]:
    """A warning if 7 parameters stretch carried heights by a scale that only the plane coordinates support."""
    matrix = figure.consensus.matrix
    scale = scale_of(matrix) - 1
    if figure.parameters != 7 or not _has_heights(figure) or abs(scale) > _MAP_SCALE or not len(figure.carried):
        return
    common, arms, names = figure.arms()
    target = figure.target[figure.consensus.agrees]
    misses = target - target.mean(axis=0) - common @ matrix.T
    # What a scale on the heights adds to the common points, beyond what the other parameters can take up.
    design, lift = design_of(common @ matrix.T, 7).reshape(-1, 7), (scale * common * [0, 0, 1]).ravel()
    lift = lift - design @ np.linalg.lstsq(design, lift)[0]
    gain = np.square(misses.ravel() + lift).sum() - np.square(misses).sum()
    noise, changes = figure.sigma or figure.consensus.sigma or 0.0, scale * arms[:, 2]
    worst = int(np.abs(changes).argmax())
    if gain <= figure.tolerance(figure.consensus.sigma) ** 2 and abs(changes[worst]) > max(noise, MM):
        yield (
            f"The scale of {scale / PPM:,.0f} ppm also acts on the heights, and changes that of {names[worst]} by "
            f"{figure.length.small_text(changes[worst], fewer_digits=2)}. The common points' heights do not confirm "
            "it. If it is a map's scale, which is horizontal only, use the site calibration: "
            "--parameters 5 (parameters=5)."
        )


def _tilt(matrix: np.ndarray) -> float:
    """The angle by which a similarity turns the third axis."""
    return math.atan2(math.hypot(*matrix[:2, 2]), matrix[2, 2]) if len(matrix) == 3 else 0.0


def _is_thin(arms: np.ndarray) -> bool:
    """Whether points lie nearly on one line."""
    extents = np.linalg.svd(arms, compute_uv=False)
    return bool(extents[0] > _WEAK * extents[1])


def _is_level(matrix: np.ndarray) -> bool:
    return _tilt(matrix) < _LEVEL


def _is_aligned(matrix: np.ndarray) -> bool:
    return bool(np.abs(matrix - np.diag(matrix.diagonal())).max() < _ALIGNED * matrix.diagonal().min())


def _has_heights(figure: Figure) -> bool:
    """Whether the third coordinate seems to be a height on both sides."""
    highest = max(np.abs(side[:, 2]).max() for side in (figure.source, figure.target))
    return _is_level(figure.consensus.matrix) and highest < _HIGHEST
