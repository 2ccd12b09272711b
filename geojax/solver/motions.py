"""The motions that a connected piece of a network can make as a whole, and what does not follow them."""

from dataclasses import dataclass

import numpy as np

from geojax.geodesy.frame import UP
from geojax.geodesy.motions import GENERATORS, SIMILARITY, velocities_of
from geojax.network.layout import Layout
from geojax.solver.normal import singular_directions

_ZERO = 1e-6
_TRIALS = 300
_GENERATOR_NAMES = np.array([name for name in SIMILARITY for _ in GENERATORS[name]])
# A rotation about any point is a shift too, so the shifts are named last, from what is left.
_NAMING_ORDER = ("scale", "tilt", "rotation", "shift", "shift in height")


@dataclass(frozen=True)
class Piece:
    """A piece's unknown coordinates, and the motions that leave its fixed ones where they are."""

    layout: Layout
    members: np.ndarray  # positions among a cluster's coordinates
    slots: np.ndarray
    basis: np.ndarray  # (members, r), orthonormal
    generators: np.ndarray  # (7, r): what each of those is made of

    def freedom_names(self, motions: np.ndarray) -> list[str]:
        """What the (members, k) motions of this piece leave free."""
        mixes = self.generators @ (self.basis.T @ motions)
        mixes = mixes[:, np.abs(motions).max(axis=0) > _ZERO]
        mixes = mixes / np.maximum(np.linalg.norm(mixes, axis=0), 1e-300)
        names = []
        for name in _NAMING_ORDER:
            sizes, directions = singular_directions(mixes[name == _GENERATOR_NAMES])
            if (sizes > 1e-4).any():
                names.append(name)
            mixes = mixes @ directions[:, sizes <= 1e-4]
        return names[::-1]

    def strays(self, motion: np.ndarray) -> np.ndarray:
        """For a (members,) motion, a mask of the coordinates outside the largest body that it moves as a whole."""
        sites = np.unique(self.layout.site_of(self.slots), return_inverse=True)[1]
        points = np.unique(self.layout.point_of(self.slots), return_inverse=True)[1]

        def strays_of(mix: np.ndarray) -> np.ndarray:
            return np.bincount(sites, np.abs(motion - self.basis @ mix) > _ZERO * np.abs(motion).max())[sites] > 0

        best = strays_of(np.zeros(self.basis.shape[1]))
        if not self.basis.size or (~best & (self.layout.axis_of(self.slots) != UP)).any():
            return best  # what the fixed points determine is kept, however small
        random = np.random.default_rng(0)
        for trial in range(_TRIALS):
            if trial >= 20 and 2 * best.sum() < len(best):
                break
            seed = np.isin(points, random.choice(points, 1 + trial % 4))
            candidate = strays_of(np.linalg.lstsq(self.basis[seed], motion[seed], rcond=1e-9)[0])
            best = candidate if candidate.sum() < best.sum() else best
        return best


def piece_of(
    layout: Layout, members: np.ndarray, slots: np.ndarray, fixed_slots: np.ndarray, state: np.ndarray
) -> Piece:
    """The piece with these unknown and these fixed coordinates."""
    every = np.concatenate([slots, fixed_slots])
    axis = layout.axis_of(every)
    position = layout.coordinates(state)[layout.point_of(every)]
    for column in range(3):
        own = position[axis == column, column]
        position[:, column] = np.nan_to_num(position[:, column] - own.mean()) if len(own) else 0.0
    motions = velocities_of(SIMILARITY, position / (np.abs(position).max() or 1.0))[np.arange(len(every)), axis]
    sizes, allowed = singular_directions(motions[len(slots) :])
    allowed = allowed[:, sizes < 1e-9]
    basis, sizes, mixes = np.linalg.svd(motions[: len(slots)] @ allowed, full_matrices=False)
    real = sizes > 1e-9
    return Piece(layout, members, slots, basis[:, real], allowed @ mixes[real].T / sizes[real])


def localised(motion: np.ndarray, free: np.ndarray) -> np.ndarray:
    """An (n,) motion plus whatever mix of the (n, k) free ones leaves most of the network at rest.

    That is the least sum of magnitudes; least squares would spread one point's motion over all the others.
    """
    rest = motion
    for sharpness in np.geomspace(1.0, 1e-9, 40) if free.size and motion.any() else ():
        root = (np.abs(rest) + sharpness * np.abs(motion).max()) ** -0.5
        rest = motion - free @ np.linalg.lstsq(free * root[:, None], motion * root, rcond=None)[0]
    return rest
