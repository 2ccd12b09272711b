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


@dataclass(frozen=True)
class Differences:
    """Of n coordinates of p points. `members` is always a (p,) mask of points.

    Attributes:
        compared: (p, 3) mask of those coordinates.
        vector: d, the second epoch less the first.
        covariance: (n, n) of d, up to the motions.
        motions: H, (n, k) orthonormal: what a change of datum can add to d.
    """

    compared: np.ndarray
    vector: np.ndarray
    covariance: np.ndarray
    motions: np.ndarray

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

    def in_datum(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The S-transformation that moves these points least: (p, 3) displacements, and their (p, 3, 3) covariances."""
        fit = np.zeros(self.motions.shape[::-1])
        fit[:, self.rows(members)] = np.linalg.pinv(self.motions[self.rows(members)])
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
        ids: of the p common points, in the first epoch's order.
        first, second: (p, 3) coordinates; NaN where the epoch has none.
        shared: (p, 3) mask of what both have, and `compared` of what is not held fixed in both.
        freedoms: their names; `assumed` are those that neither a defect nor the user asked for.
    """

    def __init__(self, first: Epoch, second: Epoch, scales: tuple[float, float], freedom: str | None) -> None:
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
        self.ids = [first.ids[point] for point in ones]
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

    def differences(self, members: np.ndarray) -> Differences:
        """With the second epoch moved along the freedoms until these points fit the first best."""
        target, moving = (self.first - self._centre) / self._size, (self.second - self._second_centre) / self._size
        target, moving = (np.nan_to_num(np.where(np.isnan(a), b, a)) for a, b in ((target, moving), (moving, target)))
        motion = freedoms.alignment(self._fields, moving, target, self.compared & members[:, None])
        moved = np.einsum("pij,pj->pi", motion[:, :, :3], moving) + motion[:, :, 3]
        kept = np.flatnonzero(self.compared)
        count = len(moved)
        turn = scipy.sparse.bsr_array((motion[:, :, :3], np.arange(count), np.arange(count + 1))).tocsr()[kept][:, kept]
        covariance = turn @ (turn @ self._covariances[1]).T
        covariance += self._covariances[0]
        # Taken halfway between the epochs, a rotation's velocities are exact for a turn of any size.
        motions = freedoms.span(freedoms.velocities(self._fields, (moved + target) / 2)[self.compared])
        return Differences(self.compared, self._size * (moved - target)[self.compared], covariance, motions)
