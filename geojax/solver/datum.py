"""Sorts the null space into the datum defect, which the datum points close, and what stays undetermined."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from geojax.errors import listing
from geojax.solver.motions import Piece, localised, piece_of
from geojax.solver.normal import Modes, NormalEquations, singular_directions
from geojax.solver.problem import Linearisation, Problem
from geojax.solver.topology import members_by_label, topology_of

_ZERO = 1e-6
_LOOSE_STRAIN = 0.1  # one sigma of a faint mode changes a sight by this share: no linearisation holds that far

TOO_FEW = (
    "the observations leave a freedom there, as one distance, one direction or a single common point does. "
    "Add an observation across it, or fix a point"
)
ILL_PLACED = (
    "the geometry is close to singular, as with a resection on the danger circle, sights along one line, or rays and "
    "circles that do not meet. Check the observations, and add a distance or a sight to another point"
)


class Undetermined(Exception):
    """Sites that the observations do not determine, each with the reason and the cure."""

    def __init__(self, reasons: dict[int, str]) -> None:
        self.reasons = reasons


@dataclass(frozen=True)
class Defect:
    """One cluster's datum defect."""

    columns: np.ndarray
    motions: np.ndarray  # G, (columns, defect), with Gᵀ E G = I
    condition: np.ndarray  # E G, where E picks the datum points' coordinates


class Datum:
    """What the null space of the normal equations means.

    Attributes:
        defects: the datum defects that are closed.
        freedoms: what they leave free, such as "rotation".
        serving: for each slot, whether it helps to close one.
        undetermined: the reason for each site that is not determined.
        open_parameters: the columns of parameters that can trade off against each other with no point moving.
    """

    def __init__(self, normal: NormalEquations) -> None:
        self._problem = problem = normal.problem
        self._layout, self._state = problem.layout, normal.at.state
        points = problem.snapshot.points
        self._given_state = problem.layout.state(points.coordinates, np.nan)
        self._given = np.isfinite(self._given_state)
        self.is_default = not points.fixed.any() and not points.datum.any()
        self._marked = self._given if self.is_default else problem.layout.state(points.datum, False)
        self.defects: list[Defect] = []
        self.freedoms: list[str] = []
        self.serving = np.zeros(len(problem.fixed), bool)
        self.undetermined: dict[int, str] = {}
        self.open_parameters: list[int] = []
        if normal.nullity:
            fixed = np.flatnonzero((problem.fixed & problem.touched)[: problem.layout.coordinate_count])
            labels = topology_of(problem).piece[fixed]
            self._fixed_slots = {labels[members[0]]: fixed[members] for members in members_by_label(labels)}
        for modes in normal.modes:
            self._note_loose_sites(modes)
            if modes.null.shape[1]:
                self._sort(modes, normal.lever[modes.columns])

    @property
    def defect(self) -> int:
        return sum(defect.motions.shape[1] for defect in self.defects)

    def project(self, step: np.ndarray) -> np.ndarray:
        """The S-transformation of (columns,) or (columns, k) steps, in place: they move the datum points least."""
        for defect in self.defects:
            step[defect.columns] -= defect.motions @ (defect.condition.T @ step[defect.columns])
        return step

    def closure(self, state: np.ndarray) -> np.ndarray:
        """The (columns,) motion that brings the datum points closest to their given coordinates."""
        problem = self._problem
        offset = np.zeros(problem.size)
        if self.defects:
            offset = np.nan_to_num((state - self._given_state)[problem.unknowns])
        return self.project(offset.copy()) - offset

    def _sort(self, modes: Modes, lever: np.ndarray) -> None:
        problem = self._problem
        is_coordinate = problem.is_coordinate[modes.columns]
        slots = problem.unknowns[modes.columns[is_coordinate]]
        sizes, directions = singular_directions(modes.null[is_coordinate])
        moving = sizes > 1e-8
        traded = np.abs(modes.null @ directions[:, ~moving] * lever[:, None]).max(axis=1, initial=0.0) > _ZERO
        self.open_parameters += modes.columns[traded].tolist()
        if not moving.any():
            return
        motions = modes.null @ (directions[:, moving] / sizes[moving])
        shifts = motions[is_coordinate]

        labels = topology_of(problem).piece[slots]
        no_slots = np.zeros(0, int)
        pieces = [
            piece_of(
                self._layout, members, slots[members], self._fixed_slots.get(labels[members[0]], no_slots), self._state
            )
            for members in members_by_label(labels)
        ]
        deformation = shifts.copy()
        for piece in pieces:
            deformation[piece.members] -= piece.basis @ (piece.basis.T @ shifts[piece.members])
        sizes, directions = singular_directions(deformation)
        if sizes[0] > _ZERO:
            self._note_strays(pieces, shifts, shifts @ directions[:, sizes <= _ZERO])
            return

        # Datum points without given coordinates serve only where the others do not suffice.
        for serving in (self._marked[slots] & self._given[slots], self._marked[slots]):
            sizes, directions = singular_directions(shifts[serving])
            if sizes[-1] > 1e-9:
                motions = motions @ (directions / sizes)
                condition = np.zeros_like(motions)
                condition[is_coordinate] = motions[is_coordinate] * serving[:, None]
                self.defects.append(Defect(modes.columns, motions, condition))
                self.serving[slots[serving]] = True
                names = [name for piece in pieces for name in piece.freedom_names(shifts[piece.members])]
                self.freedoms = list(dict.fromkeys(self.freedoms + names))
                return
        for piece in pieces:
            self._note_open_datum(piece, shifts[piece.members] @ directions[:, sizes <= 1e-9])

    def _note_strays(self, pieces: list[Piece], shifts: np.ndarray, whole: np.ndarray) -> None:
        # A random mix of the freedoms moves whatever any of them moves.
        mixed = shifts @ np.random.default_rng(0).normal(size=shifts.shape[1])
        before = len(self.undetermined)
        for piece in pieces:
            motion = mixed[piece.members]
            moves = np.abs(motion) > _ZERO * np.abs(mixed).max()
            if not self._marked[piece.slots].any():
                self._note_open_datum(piece, whole[piece.members])
                self._note(piece.slots[moves], TOO_FEW)
            elif moves.any():
                self._note(piece.slots[piece.strays(motion)], TOO_FEW)
        if len(self.undetermined) == before:
            for piece in pieces:
                self._note(piece.slots[np.abs(mixed[piece.members]) > 0.5 * np.abs(mixed).max()], TOO_FEW)

    def _note_open_datum(self, piece: Piece, motions: np.ndarray) -> None:
        moves = np.abs(motions).max(axis=1, initial=0.0) > 1e-9
        if not moves.any():
            return
        names = piece.freedom_names(motions)
        tied = topology_of(self._problem).piece[piece.slots[0]] in self._fixed_slots or self._marked[piece.slots].any()
        if tied and len(set(self._layout.point_of(piece.slots[moves]).tolist())) == 1:
            self._note(piece.slots[moves], TOO_FEW)
            return
        cause = "there is too little datum" if tied else "this part is not connected to any fixed or datum point"
        free = f"{listing(names[:-1])} and {names[-1]} are" if len(names) > 1 else f"{listing(names)} is"
        self._note(
            piece.slots[moves],
            f"{cause}, so that its {free} free. "
            f"Fix {'more' if tied else 'some'} of its points, mark them as datum points with given coordinates, "
            "or observe a link to a fixed point",
        )

    def _note_loose_sites(self, modes: Modes) -> None:
        problem = self._problem
        if not modes.faint.shape[1]:
            return
        is_coordinate = problem.is_coordinate[modes.columns]
        slots = problem.unknowns[modes.columns[is_coordinate]]
        faint = modes.faint[is_coordinate]
        for motion in (faint @ singular_directions(faint)[1]).T:
            moved = np.zeros(self._layout.size)
            moved[slots] = motion
            if _largest_strain(problem, self._state, self._layout.coordinates(moved)) < _LOOSE_STRAIN:
                break
            motion = localised(motion, modes.null[is_coordinate])
            self._note(slots[np.abs(motion) > 0.3 * np.abs(motion).max()], ILL_PLACED)

    def _note(self, slots: np.ndarray, reason: str) -> None:
        for site in self._layout.site_of(slots).tolist():
            self.undetermined.setdefault(site, reason)


def _largest_strain(problem: Problem, state: np.ndarray, motion: np.ndarray) -> float:
    """The largest change of a sight under a (points, 3) motion, as a share of that sight."""
    coordinates = problem.layout.coordinates(state)
    largest = 0.0
    for part in problem.parts:
        points, arguments = part.batch.points, part.batch.kind.points
        for position in range(1, len(arguments)):
            axes = sorted(set(arguments[0].axes) & set(arguments[position].axes))
            if len(axes) > 1:
                sight, change = (
                    np.linalg.norm((values[points[:, position]] - values[points[:, 0]])[:, axes], axis=1)
                    for values in (coordinates, motion)
                )
                largest = max(largest, (change[sight > 0] / sight[sight > 0]).max(initial=0.0))
    return largest


def locally_free_sites(problem: Problem, at: Linearisation) -> Iterable[int]:
    """The sites that can move even if all the others are held. This needs no factorisation."""
    scale = np.divide(1.0, at.reach, out=np.zeros_like(at.reach), where=at.reach > 0)
    unit = problem.sparse(at.design.data * np.repeat(scale, np.diff(at.design.indptr))).tocsc()
    columns = problem.layout.coordinates(problem.column_of)
    points = np.flatnonzero((columns >= 0).any(axis=1))
    unknown = columns[points] >= 0
    along = [unit[:, np.maximum(columns[points, axis], 0)] for axis in range(3)]
    gram = np.array([[first.multiply(second).sum(axis=0) for first in along] for second in along]).T
    gram = np.where(unknown[:, :, None] & unknown[:, None, :], gram, np.eye(3))
    values, vectors = np.linalg.eigh(gram)
    moves = (np.abs(vectors) * (values < 1e-13)[:, None, :]).max(axis=2) > _ZERO
    return np.unique(problem.layout.site_of(problem.layout.slots_of(points)[moves])).tolist()
