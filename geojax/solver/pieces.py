"""The motions that a connected piece of a network can make as a whole, and what does not follow them.

The *strain* of a motion in a row is the change of that row, as a length, over the length of its sight.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geojax.geodesy.ellipsoid import EARTH_RADIUS
from geojax.geodesy.frame import EAST, UP
from geojax.geodesy.motions import GENERATORS, SIMILARITY, velocities_of
from geojax.linalg.subspaces import singular_directions
from geojax.network.earth import grid_stretch
from geojax.network.layout import Layout
from geojax.network.snapshot import Snapshot
from geojax.solver.problem import Linearisation, Problem
from geojax.solver.topology import members_by_label, topology_of

ZERO = 1e-6  # of a motion of length 1: what rounding error can leave of a null vector
_DISTORTION = 0.02  # of a frame that is not conformal; a stray point strains its rows by about 1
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
    extent: float  # metres
    is_held: bool  # whether it has a fixed coordinate
    is_spatial: bool  # whether it has both positions and heights
    deflection: float  # radians, the largest of its points' plumb lines

    @property
    def curvature(self) -> float:
        """How far, relatively, a motion on the curved earth may differ from the flat one.

        The verticals converge by extent / R, and the meridians by tan φ times that, which is 3 at 72°. A motion also
        turns the sights against the deflected plumb lines.
        """
        return float(np.clip(3 * (self.extent / EARTH_RADIUS + self.deflection), ZERO, 0.05))

    def deformation(self, motions: np.ndarray) -> np.ndarray:
        """What the piece's motions as a whole leave of (members, k) motions."""
        return motions - self.basis @ (self.basis.T @ motions)

    def freedom_names(self, motions: np.ndarray) -> list[str]:
        """What the (members, k) motions of this piece leave free."""
        mixes = self.generators @ (self.basis.T @ motions)
        mixes = mixes[:, np.abs(motions).max(axis=0) > ZERO]
        mixes = mixes / np.maximum(np.linalg.norm(mixes, axis=0), 1e-300)
        names, least = [], 1e-4 if np.abs(self.deformation(motions)).max() <= ZERO else max(_DISTORTION, self.curvature)
        for name in _NAMING_ORDER:
            sizes, directions = singular_directions(mixes[name == _GENERATOR_NAMES])
            if (sizes > least).any():
                names.append(name)
            mixes = mixes @ directions[:, sizes <= least]
        return names[::-1]

    def strays(self, motion: np.ndarray) -> np.ndarray:
        """For a (members,) motion, a mask of the coordinates outside the largest body that it moves as a whole."""
        sites = np.unique(self.layout.site_of(self.slots), return_inverse=True)[1]
        points = np.unique(self.layout.point_of(self.slots), return_inverse=True)[1]

        def strays_of(mix: np.ndarray) -> np.ndarray:
            return np.bincount(sites, np.abs(motion - self.basis @ mix) > ZERO * np.abs(motion).max())[sites] > 0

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


def _piece_of(
    snapshot: Snapshot, members: np.ndarray, slots: np.ndarray, fixed_slots: np.ndarray, state: np.ndarray
) -> Piece:
    """The piece with these unknown and these fixed coordinates."""
    layout, every = snapshot.layout, np.concatenate([slots, fixed_slots])
    axis = layout.axis_of(every)
    position = layout.coordinates(state)[layout.point_of(every)]
    stretch = grid_stretch(snapshot, position[axis == EAST, :UP])
    for column in range(3):
        own = position[axis == column, column]
        position[:, column] = np.nan_to_num(position[:, column] - own.mean()) if len(own) else 0.0
    radius = float(np.abs(position).max()) or 1.0
    motions = (np.linalg.inv(stretch) @ velocities_of(SIMILARITY, position @ stretch / radius))[
        np.arange(len(every)), axis
    ]
    sizes, allowed = singular_directions(motions[len(slots) :])
    allowed = allowed[:, sizes < 1e-9]
    basis, sizes, mixes = np.linalg.svd(motions[: len(slots)] @ allowed, full_matrices=False)
    real = sizes > 1e-9
    return Piece(
        layout,
        members,
        slots,
        basis[:, real],
        allowed @ mixes[real].T / sizes[real],
        2 * radius,
        len(fixed_slots) > 0,
        0 < (axis == UP).sum() < len(axis),
        float(np.abs(np.nan_to_num(snapshot.points.geoid[layout.point_of(every), 1:])).max()),
    )


class Cluster:
    """The columns and rows that share no unknown with the rest, and their pieces."""

    def __init__(self, problem: Problem, at: Linearisation, columns: np.ndarray, rows: np.ndarray) -> None:
        self._problem, self._at, self.columns, self._rows = problem, at, columns, rows
        self.is_coordinate = problem.is_coordinate[columns]
        self.slots = problem.unknowns[columns[self.is_coordinate]]

    @cached_property
    def pieces(self) -> list[Piece]:
        topology, state = topology_of(self._problem), self._at.state
        labels = topology.piece[self.slots]
        return [
            _piece_of(self._problem.snapshot, own, self.slots[own], topology.fixed_slots(labels[own[0]]), state)
            for own in members_by_label(labels)
        ]

    @cached_property
    def _sight_lengths(self) -> np.ndarray:
        return self._problem.sight_lengths(self._at.state)

    @property
    def is_tied(self) -> bool:
        """Whether a coordinate is fixed or observed."""
        is_absolute = np.isnan(self._sight_lengths[self._rows]) & (self._at.reach[self._rows] > 0)
        return any(piece.is_held for piece in self.pieces) or bool(is_absolute.any())

    def belong_to_datum(self, shifts: np.ndarray) -> np.ndarray:
        """(k,) which nearly free motions, of these (coordinates, k) sizes, are freedoms whatever their sigmas.

        With a CRS, the plumb lines' deflections and the tilt of a network say where it lies, but only to metres. So its
        position and rotation always need a datum. Its height has one where points are marked for it.
        """
        snapshot, layout = self._problem.snapshot, self._problem.layout
        is_height = layout.axis_of(self.slots) == UP
        has_datum = layout.state(snapshot.points.datum, False)[self.slots[is_height]].any()
        is_level = shifts[~is_height].max(axis=0, initial=0.0) > shifts[is_height].max(axis=0, initial=0.0)
        return snapshot.is_curved & (is_level | has_datum)

    def deformation(self, shifts: np.ndarray) -> np.ndarray:
        """What the pieces' motions as a whole leave of (coordinates, k) shifts."""
        deformation = np.empty_like(shifts)
        for piece in self.pieces:
            deformation[piece.members] = piece.deformation(shifts[piece.members])
        return deformation

    def nearly_free(self, motions: np.ndarray, free: np.ndarray, is_lenient: bool = False) -> np.ndarray:
        """The (k, m) mixes of (columns, k) motions that are datum freedoms but for the curvature of the earth.

        Such a mix differs from a flat motion as a whole, and that strains each row, by no more than the pieces'
        `curvature`. Sigmas play no part. One azimuth, however poor or short, is strained by the whole rotation.

        Args:
            free: (columns, n) motions that change nothing, and may be added to a mix.
            is_lenient: allow for a distorted frame too, as where the motions are known to change nothing.
        """
        sizes, mixes = singular_directions(motions[self.is_coordinate])
        mixes = mixes[:, sizes > ZERO] / sizes[sizes > ZERO]
        if not mixes.size or not any(piece.basis.size for piece in self.pieces):
            return mixes[:, :0]
        widest = max(self.pieces, key=lambda piece: piece.extent)
        tolerance = max(3 * widest.curvature, _DISTORTION) if is_lenient else widest.curvature
        deformation = self.deformation(motions[self.is_coordinate] @ mixes)
        if free.size:
            strays, sizes, _ = np.linalg.svd(self.deformation(free[self.is_coordinate]), full_matrices=False)
            strays = strays[:, sizes > tolerance]
            deformation -= strays @ (strays.T @ deformation)
        sizes, directions = singular_directions(deformation)
        if not (near := directions[:, sizes <= tolerance]).size:
            return mixes[:, :0]
        flat = motions @ mixes @ near
        flat[self.is_coordinate] -= deformation @ near
        strains = self._strains(flat, widest.extent)
        directions = singular_directions(strains)[1]
        # A motion counts as one radian where it moves a point by the whole extent.
        turns = np.abs(flat[self.is_coordinate] @ directions).max(axis=0) / widest.extent
        return mixes @ near @ directions[:, np.abs(strains @ directions).max(axis=0) <= tolerance * turns]

    def _strains(self, motions: np.ndarray, extent: float) -> np.ndarray:
        """(rows, k), of (columns, k) motions. A row of a single point has the extent for its sight."""
        rows = self._rows[self._at.reach[self._rows] > 0]
        lengths = np.clip(np.nan_to_num(self._sight_lengths[rows], nan=extent), ZERO * extent, None)
        return self._at.design[rows][:, self.columns] @ motions / (self._at.reach[rows] * lengths)[:, None]
