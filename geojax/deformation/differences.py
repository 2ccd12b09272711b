"""Two epochs' coordinate differences with their covariance, in a frame that they share."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from geojax.deformation import freedoms
from geojax.deformation.epochs import Epoch, check_size
from geojax.errors import InputError, NoSolutionError, listing
from geojax.network.layout import Layout
from geojax.progress import announce

# The sine of the angle up to which two epochs' gradients are those of one constraint: a displacement over a sight.
_SAME = 1e-2
_NO_VARIANCE = 1e-9  # a pivot of the correlation matrix that is only the rounding of the solves
_FILLING = 1e-8  # of the mean variance: it makes the covariance regular, and changes no test by more than that


@dataclass(frozen=True)
class Differences:
    """Of n coordinates of p points. `members` is always a (p,) mask of points.

    Attributes:
        compared: (p, 3) mask of those coordinates.
        vector: d, the second epoch less the first.
        covariance: (n, n) of d, up to the motions.
        motions: H, (n, k) orthonormal: what a change of datum can add to d.
        held: (n, h) orthonormal: where constraints in both epochs leave d nothing but the variance `filling`.
    """

    compared: np.ndarray
    vector: np.ndarray
    covariance: np.ndarray
    motions: np.ndarray
    held: np.ndarray | None = None
    filling: float = 0.0

    @property
    def index(self) -> np.ndarray:
        """(p, 3): each coordinate's place in d. Where `compared` is False it means nothing."""
        return np.maximum(np.cumsum(self.compared).reshape(self.compared.shape) - 1, 0)

    def rows(self, members: np.ndarray) -> np.ndarray:
        """The places in d of these points' coordinates."""
        return self.index[self.compared & members[:, None]]

    def by_point(self, values: np.ndarray) -> np.ndarray:
        """(n, ...) as (p, 3, ...), with zeros for what is not compared."""
        spread = np.zeros(self.compared.shape + values.shape[1:])
        spread[self.compared] = values
        return spread

    def blocks(self, matrix: np.ndarray) -> np.ndarray:
        """(p, 3, 3) from the diagonal of an (n, n) matrix."""
        index = self.index
        return matrix[index[:, :, None], index[:, None, :]] * (self.compared[:, :, None] & self.compared[:, None, :])

    def rank(self, members: np.ndarray) -> int:
        """In how many ways these points can move against each other."""
        rows = self.rows(members)
        if self.held is None:
            return len(rows) - self.motions.shape[1]
        reaching_out = np.linalg.svd(np.delete(self.held, rows, axis=0), compute_uv=False) > _SAME**2
        return len(rows) - self.motions.shape[1] - (self.held.shape[1] - int(reaching_out.sum()))

    def closes_datum(self, members: np.ndarray) -> bool:
        """Whether no motion leaves these points at rest."""
        motions = self.motions[self.rows(members)]
        return bool(np.linalg.eigvalsh(motions.T @ motions).min(initial=1.0) > 1e-13)

    def leverages(self, members: np.ndarray) -> np.ndarray:
        """(p, 3), rising: the shares of a member's displacement that go into the datum. 1 is all of it."""
        basis = np.zeros_like(self.motions)
        basis[self.rows(members)] = np.linalg.qr(self.motions[self.rows(members)])[0]
        each = self.by_point(basis)
        return np.linalg.eigvalsh(each @ each.mT)

    def datum_fit(self, members: np.ndarray) -> np.ndarray:
        """F, (k, n): from d to the motions that fit these points best. The S-transformation is I - H F."""
        fit = np.zeros(self.motions.shape[::-1])
        fit[:, self.rows(members)] = np.linalg.pinv(self.motions[self.rows(members)])
        return fit

    def in_datum(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The S-transformation that moves these points least: (p, 3) displacements, and their (p, 3, 3) covariances."""
        fit = self.datum_fit(members)
        partners = self.covariance @ fit.T
        partners -= self.motions @ (fit @ partners) / 2
        taken = self.by_point(self.motions) @ self.by_point(partners).mT
        displacements = self.by_point(self.vector - self.motions @ (fit @ self.vector))
        return displacements, self.blocks(self.covariance) - taken - taken.mT

    def weights(self, members: np.ndarray) -> np.ndarray:
        """W, over these points' `rows`: the pseudo-inverse of their covariance in their own datum."""
        rows = self.rows(members)
        basis = np.linalg.qr(self.motions[rows])[0]
        matrix = self.covariance[np.ix_(rows, rows)]
        partners = matrix @ basis
        inner = basis.T @ partners
        filling = max(np.trace(matrix) - np.trace(inner), 0.0) / len(rows) or 1.0
        partners -= basis @ (inner + filling * np.eye(len(inner))) / 2
        matrix -= np.hstack([basis, partners]) @ np.hstack([partners, basis]).T
        diagonal = matrix.diagonal().copy()
        factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, overwrite_a=True)
        if failed or (factor.diagonal() ** 2 < 1e-13 * diagonal).any():
            raise InputError(
                "the covariance of the differences is singular beyond the datum's freedoms. For the coordinates of a "
                "free network, name them with --freedom (freedom=) rigid or similarity; otherwise check the matrices"
            )
        weights = scipy.linalg.lapack.dpotri(factor, overwrite_c=True)[0]
        weights += np.triu(weights, 1).T
        weights -= basis @ (basis.T / filling)
        return weights


class Pairing:
    """The points that two epochs share, and the freedoms between their frames.

    Attributes:
        ids: of the p common points, in the first epoch's order, and `numbers` their places there.
        first, second: (p, 3) coordinates; NaN where the epoch has none.
        shared: (p, 3) mask of what both have, and `compared` of what is not held fixed in both.
        freedoms: their names; `assumed` are those that neither a defect nor the user asked for.
    """

    def __init__(self, first: Epoch, second: Epoch, scales: tuple[float, ...], freedom: str | None) -> None:
        if first.is_geocentric != second.is_geocentric:
            raise InputError("only one epoch is a SINEX file, with geocentric coordinates: give both in one form")
        number_of = {name: number for number, name in enumerate(second.ids)}
        pairs = np.array([(own, number_of[name]) for own, name in enumerate(first.ids) if name in number_of], int)
        ones, others = pairs.reshape(-1, 2).T
        shared = np.isfinite(first.coordinates[ones] + second.coordinates[others])
        kept = np.flatnonzero(shared.any(axis=1))
        ones, others = ones[kept], others[kept]
        self.shared: np.ndarray = shared[kept]
        if not len(ones):
            raise InputError(
                f"the epochs determine no coordinate of the same point: the first has {listing(first.ids, 4)}, and the "
                f"second {listing(second.ids, 4)}. Give the points the same ids"
            )
        self.ids, self.numbers = [first.ids[point] for point in ones], ones
        self.first, self.second = first.coordinates[ones], second.coordinates[others]
        self._centre, self._size = freedoms.centre_and_size(first.coordinates)
        self._free(first, second, ones, others, freedom)
        places = (self.first - self._centre) / self._size
        is_still = np.abs(freedoms.velocities(self._fields, places)).max(axis=2, initial=0.0) < 1e-9
        self.compared: np.ndarray = self.shared & ~(first.fixed[ones] & second.fixed[others] & is_still)
        if not self.compared.any():
            raise NoSolutionError("every common point is fixed in both epochs: release them with --freedom shift")
        check_size(int(self.compared.sum()))
        announce("computing the covariances")
        self._covariances = []
        for epoch, points, scale in zip((first, second), (ones, others), scales, strict=True):
            self._covariances.append(epoch.cofactors(Layout(len(epoch.ids), 0).slots_of(points)[self.compared]))
            self._covariances[-1] *= scale**2
        is_constrained = first.has_constraints or second.has_constraints
        self._held = [_without_variance(own) if is_constrained else own[:, :0] for own in self._covariances]

    def _free(self, first: Epoch, second: Epoch, ones: np.ndarray, others: np.ndarray, freedom: str | None) -> None:
        added = () if freedom == "none" else freedoms.named_freedoms(freedom or "shift", self.shared)
        if freedom is None:
            # Only fixed points tie two frames together; without them in both epochs, the frames may be shifted.
            is_tied = first.fixed.max(axis=0) & second.fixed.max(axis=0)
            added = tuple(name for name in added if not is_tied[2 if name == "shift in height" else 0])
        has_axis = {"shift in height": self.shared[:, 2].any()}
        own = [name for name in first.freedoms + second.freedoms if has_axis.get(name, self.shared[:, 0].any())]
        self.freedoms = list(dict.fromkeys([*added, *own]))
        self.assumed = [name for name in added if freedom is None and name not in own]
        motions = np.hstack([first.motions, freedoms.motions_of(added, first.coordinates)])
        centre = freedoms.centre_and_size(second.coordinates)[0]
        mask = self.shared[:, :, None]
        fields = [
            freedoms.fields_of(own, epoch.pieces, (epoch.coordinates - origin) / self._size)[:, points] * mask
            for own, epoch, origin, points in (
                (motions, first, self._centre, ones),
                (second.motions, second, centre, others),
            )
        ]
        # Along an axis that may shift, each epoch counts from its own centre: the frames can be 10^7 m apart.
        may_shift = freedoms.free_shifts(np.concatenate(fields), self.shared)
        self._second_centre = np.where(may_shift, centre, self._centre)
        offset = np.where(np.isfinite(self.second).any(axis=0), centre - self._second_centre, 0.0)
        self._fields = freedoms.joined(fields[0], fields[1], offset / self._size)

    def _aligned(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (p, 3, 4) motion that fits these points best, the second's places after it, and the first's."""
        target, moving = (self.first - self._centre) / self._size, (self.second - self._second_centre) / self._size
        target, moving = (np.nan_to_num(np.where(np.isnan(a), b, a)) for a, b in ((target, moving), (moving, target)))
        motion = freedoms.alignment(self._fields, moving, target, self.compared & members[:, None])
        return motion, np.einsum("pij,pj->pi", motion[:, :, :3], moving) + motion[:, :, 3], target

    def into_first_frame(self, places: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Any (q, 3) places of the second epoch in the first's frame, and the (q, 3, 3) matrices that turn vectors.

        Parts of a network may move apart, so each goes with the nearest common point that has most of its axes.
        """
        gaps = np.nansum(np.square(places[:, None] - self.second), axis=2)
        lacking = (np.isfinite(places)[:, None] & ~self.shared).sum(axis=2)
        motion = self._aligned(members)[0][np.lexsort((gaps, lacking))[:, 0]]
        moved = np.einsum("pij,pj->pi", motion[:, :, :3], np.nan_to_num(places - self._second_centre))
        moved += self._centre + self._size * motion[:, :, 3]
        return np.where(np.isfinite(places), moved, np.nan), motion[:, :, :3]

    def differences(self, members: np.ndarray) -> Differences:
        """With the second epoch moved along the freedoms until these points fit the first best."""
        motion, moved, target = self._aligned(members)
        kept = np.flatnonzero(self.compared)
        count = len(moved)
        turn = scipy.sparse.bsr_array((motion[:, :, :3], np.arange(count), np.arange(count + 1))).tocsr()[kept][:, kept]
        covariance = turn @ (turn @ self._covariances[1]).T
        covariance += self._covariances[0]
        # Taken halfway between the epochs, a rotation's velocities are exact for a turn of any size.
        motions = freedoms.span(freedoms.velocities(self._fields, (moved + target) / 2)[self.compared])
        vector = self._size * (moved - target)[self.compared]
        if not (held := _held_in_both(self._held[0], turn @ self._held[1], motions)).size:
            return Differences(self.compared, vector, covariance, motions)
        variance, change = covariance.diagonal().mean(), held @ (held.T @ vector)
        if (is_changed := np.abs(change) > 0.1 * variance**0.5 + _SAME**2 * np.abs(vector).max() + 1e-9).any():
            ids = dict.fromkeys(self.ids[point] for point in np.nonzero(self.compared)[0][is_changed])
            raise InputError(
                f"both epochs have a constraint on {listing(ids, 6)}, but hold it at different values, which no test "
                "can weigh. Give it one value, or make it an observation"
            )
        partners = covariance @ held
        partners -= held @ (held.T @ partners + _FILLING * variance * np.eye(held.shape[1])) / 2
        covariance -= np.hstack([held, partners]) @ np.hstack([partners, held]).T
        return Differences(self.compared, vector - change, covariance, motions, held, _FILLING * variance)


def _without_variance(covariance: np.ndarray) -> np.ndarray:
    """An orthonormal basis of its null space, by Cholesky's method with pivoting."""
    # A coordinate that is held altogether has rounding error for a variance, which must not be scaled up to 1.
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-3 * covariance.diagonal().mean()).clip(1e-18))
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(covariance / scale / scale[:, None], _NO_VARIANCE)
    null = np.vstack(
        [-scipy.linalg.solve_triangular(factor[:rank, :rank], factor[:rank, rank:]), np.eye(len(scale) - rank)]
    )
    return np.linalg.qr(null[np.argsort(pivots)] / scale[:, None])[0]


def _held_in_both(first: np.ndarray, second: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """What two (n, h) bases share, by their principal angles, and no motion changes."""
    if not (first.size and second.size):
        return first[:, :0]
    second = np.linalg.qr(second)[0]
    left, cosines, right = np.linalg.svd(first.T @ second, full_matrices=False)
    shared = np.linalg.qr((first @ left + second @ right.T)[:, 1 - cosines**2 < _SAME**2])[0]
    _, changes, mixes = np.linalg.svd(motions.T @ shared)
    return shared @ mixes[(changes > _SAME**2).sum() :].T
