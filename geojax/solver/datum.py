"""Sorts the null space into the datum defect, which datum points and parameters close, and what is undetermined."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from geojax.errors import listing
from geojax.geodesy.frame import EAST, UP
from geojax.linalg.subspaces import localised, singular_directions
from geojax.solver.normal import Modes, NormalEquations
from geojax.solver.pieces import ZERO, Piece
from geojax.solver.problem import Linearisation, Problem

OF_PARAMETERS = "parameters"  # among the names of the freedoms, those that datum parameters close
TOO_FEW = (
    "the observations leave a freedom there, as one distance, one direction or a single common point does. "
    "Add an observation across it, or fix a point"
)
ILL_PLACED = (
    "the geometry is close to singular, as with a resection on the danger circle, sights along one line, rays and "
    "circles that do not meet, or points that coincide. Check the observations, and add a distance or another sight"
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
    condition: (
        np.ndarray
    )  # E G, where E picks the datum points' coordinates, or the datum parameters for their freedoms

    def without(self, motions: np.ndarray) -> np.ndarray:
        """Other (columns, k) freedoms, with as much of these added as keeps this defect's conditions."""
        return motions - self.motions @ (self.condition.T @ motions)

    def joined(self, other: "Defect") -> "Defect":
        """With the freedoms of another, where each keeps the other's conditions."""
        return Defect(
            self.columns, np.hstack([self.motions, other.motions]), np.hstack([self.condition, other.condition])
        )


def _least_corrections(columns: np.ndarray, motions: np.ndarray, marked: np.ndarray) -> Defect:
    """The defect of these (columns, k) freedoms, closed by the least sum of squares of the marked corrections."""
    if motions.size:
        motions = motions @ np.linalg.inv(np.linalg.qr(motions[marked], mode="r"))
    return Defect(columns, motions, motions * marked[:, None])


def given_state(problem: Problem) -> np.ndarray:
    """(slots,) what the datum counts corrections from: given coordinates, and the datum parameters' values; or NaN."""
    parameters = problem.snapshot.parameters
    values = np.where(parameters.datum, parameters.values, np.nan)
    return problem.layout.state(problem.snapshot.points.coordinates, values)


class Datum:
    """What the null space of the normal equations means.

    Attributes:
        defects: the datum defects that are closed.
        freedoms: what they leave free, such as "rotation".
        serving: for each slot, whether it helps to close one.
        undetermined: the reason for each site that is not determined.
        open_parameters: the columns of parameters that can trade off against each other with no point moving,
            and no datum parameter.
        trades: those freedoms. They are closed by the least corrections, which makes the iteration's end unique.
        local_heights: the points whose height was taken for the datum of a piece in space that had none.
    """

    def __init__(self, normal: NormalEquations) -> None:
        self._problem = problem = normal.problem
        self._layout, points = problem.layout, problem.snapshot.points
        self._given_state = given_state(problem)
        self._given = np.isfinite(problem.layout.state(points.coordinates, np.nan))
        self.is_default = not points.fixed.any() and not points.datum.any()
        self._marked = self._given.copy() if self.is_default else problem.layout.state(points.datum, False)
        self.defects: list[Defect] = []
        self.trades: list[Defect] = []
        self.freedoms: list[str] = []
        self.serving = np.zeros(len(problem.fixed), bool)
        self.undetermined: dict[int, str] = {}
        self.open_parameters: list[int] = []
        self.local_heights: list[int] = []
        for modes in normal.modes:
            if modes.null.shape[1]:
                self._sort(modes, normal.lever[modes.columns, None])

    @property
    def defect(self) -> int:
        return sum(defect.motions.shape[1] for defect in self.defects)

    def project(self, step: np.ndarray) -> np.ndarray:
        """The S-transformation of (columns,) or (columns, k) steps, in place: they move the datum points least."""
        for defect in (*self.defects, *self.trades):
            step[defect.columns] -= defect.motions @ (defect.condition.T @ step[defect.columns])
        return step

    def project_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """Sᵀ times (columns,) or (columns, k) gradients: without the part that only a motion of the datum would end."""
        if self.defects or self.trades:
            gradient = np.array(gradient, float)
        for defect in (*self.trades, *self.defects):
            gradient[defect.columns] -= defect.condition @ (defect.motions.T @ gradient[defect.columns])
        return gradient

    def closure(self, state: np.ndarray) -> np.ndarray:
        """The (columns,) motion that brings the datum points closest to their given coordinates."""
        problem = self._problem
        offset = np.nan_to_num((state - self._given_state)[problem.unknowns]) if self.defects else np.zeros(0)
        closure = np.zeros(problem.size)
        for defect in self.defects:
            closure[defect.columns] = -defect.motions @ (defect.condition.T @ offset[defect.columns])
        return closure

    def _sort(self, modes: Modes, lever: np.ndarray) -> None:
        cluster = modes.cluster
        is_coordinate, slots = cluster.is_coordinate, cluster.slots
        sizes, directions = singular_directions(modes.null[is_coordinate])
        moving = sizes > 1e-8
        traded = np.linalg.qr(modes.null @ directions[:, ~moving] * lever)[0] * ~is_coordinate[:, None]
        marked = self._datum_parameters(modes.columns, traded)
        closed = Defect(modes.columns, traded[:, :0], traded[:, :0])
        if marked.any():
            seen, mixes = singular_directions(traded[marked])
            closed = _least_corrections(modes.columns, traded @ mixes[:, seen > ZERO] / lever, marked)
            traded = traded @ mixes[:, seen <= ZERO] * ~marked[:, None]
        if traded.size:
            self.open_parameters += modes.columns[np.abs(traded).max(axis=1) > ZERO].tolist()
            self.trades.append(Defect(modes.columns, traded / lever, traded * lever))
        if not moving.any():
            self._close(closed)
            return
        motions = closed.without(modes.null @ (directions[:, moving] / sizes[moving]))
        shifts, pieces = motions[is_coordinate], cluster.pieces
        lifts = [lift for piece in pieces if (lift := self._lift(piece, shifts)) is not None]

        sizes, directions = singular_directions(cluster.deformation(shifts))
        if sizes[0] > ZERO:
            whole = cluster.nearly_free(motions, motions[:, :0], is_lenient=True)
            is_curved = whole.shape[1] > (sizes <= ZERO).sum()
            if whole.shape[1] < shifts.shape[1]:
                whole = shifts @ (whole if is_curved else directions[:, sizes <= ZERO])
                self._note_strays(pieces, shifts, whole, np.reshape(lifts, (-1, len(shifts))).T, is_curved)
                return

        # Datum points without given coordinates serve only where the others do not suffice.
        for serving in (self._marked[slots] & self._given[slots], self._marked[slots]):
            sizes, directions = singular_directions(shifts[serving])
            if sizes[-1] > 1e-9:
                motions = motions @ (directions / sizes)
                condition = np.zeros_like(motions)
                condition[is_coordinate] = motions[is_coordinate] * serving[:, None]
                self._close(Defect(modes.columns, motions, condition).joined(closed))
                self.serving[slots[serving]] = True
                names = [name for piece in pieces for name in piece.freedom_names(shifts[piece.members])]
                self.freedoms = list(dict.fromkeys(self.freedoms + names))
                return
        for piece in pieces:
            self._note_open_datum(piece, shifts[piece.members] @ directions[:, sizes <= 1e-9])

    def _close(self, defect: Defect) -> None:
        if not defect.motions.size:
            return
        self.defects.append(defect)
        serves = defect.condition.any(axis=1) & ~self._problem.is_coordinate[defect.columns]
        self.serving[self._problem.unknowns[defect.columns[serves]]] = True
        if serves.any() and OF_PARAMETERS not in self.freedoms:
            self.freedoms.append(OF_PARAMETERS)

    def _datum_parameters(self, columns: np.ndarray, traded: np.ndarray) -> np.ndarray:
        """A mask of the marked ones among these columns, of which `traded` has the orthonormal freedoms.

        A freedom of one parameter alone, or of those of one point, is no datum but a lack of observations.
        """
        problem, layout = self._problem, self._layout
        slots = problem.unknowns[columns]
        marked = layout.state(np.zeros((layout.point_count, 3), bool), problem.snapshot.parameters.datum)[slots]
        if not marked.any():
            return marked
        holders = np.arange(layout.size) + layout.point_count
        for batch in (part.batch for part in problem.parts):
            for numbers, entry in zip(batch.parameters.T, batch.kind.parameters, strict=True):
                if entry.attribute:
                    holders[layout.parameter_slot(numbers)] = batch.points[:, entry.owner]
        holders = holders[slots]
        for holder in np.flatnonzero(np.bincount(holders, np.square(traded).sum(axis=1)) > 1 - ZERO):
            marked[holders == holder] &= np.linalg.norm(traded[holders == holder], 2) < 1 - ZERO
        return marked

    def _lift(self, piece: Piece, shifts: np.ndarray) -> np.ndarray | None:
        """The free motion that lifts a piece in space, if there is one. Failing a datum for it, one height is marked.

        Its sights tie the heights to the plane, so to leave the heights out would cost the positions too.
        """
        layout, is_height = self._layout, self._layout.axis_of(piece.slots) == UP
        if not is_height.any() or not piece.is_spatial:
            return None
        vertical = np.zeros(len(shifts))
        vertical[piece.members[is_height]] = is_height.sum() ** -0.5
        lift = shifts @ (shifts.T @ vertical)
        if np.linalg.norm(lift - vertical) > piece.curvature:
            return None
        if not self._marked[heights := piece.slots[is_height]].any():
            points = self._problem.snapshot.points
            point = min(
                layout.point_of(heights).tolist(),
                key=lambda own: (np.isnan(points.coordinates[own, UP]), not points.fixed[own, EAST], points.ids[own]),
            )
            slot = layout.slot_of(point, UP)
            self._marked[slot] = self._given[slot] = True
            self._given_state[slot] = np.nan_to_num(self._given_state[slot])
            self.local_heights.append(point)
        return lift

    def _note_strays(
        self, pieces: list[Piece], shifts: np.ndarray, whole: np.ndarray, lifts: np.ndarray, is_curved: bool
    ) -> None:
        """`whole` has the freedoms that move whole pieces. The `lifts` among them have a datum, and cost no site."""
        # A random mix of the freedoms moves whatever any of them moves.
        mixed = localised(shifts @ np.random.default_rng(0).normal(size=shifts.shape[1]), whole if is_curved else lifts)
        before = len(self.undetermined)
        for piece in pieces:
            motion = mixed[piece.members]
            moves = np.abs(motion) > ZERO * np.abs(mixed).max()
            if not self._has_datum_points(piece):
                self._note_open_datum(piece, (whole - lifts @ (lifts.T @ whole))[piece.members])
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
        tied = piece.is_held or self._has_datum_points(piece)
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

    def _has_datum_points(self, piece: Piece) -> bool:
        marked = self._layout.point_of(piece.slots[self._marked[piece.slots]])
        return bool(np.setdiff1d(marked, self.local_heights).size)

    def _note(self, slots: np.ndarray, reason: str) -> None:
        for site in self._layout.site_of(slots).tolist():
            self.undetermined.setdefault(site, reason)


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
    moves = (np.abs(vectors) * (values < 1e-13)[:, None, :]).max(axis=2) > ZERO
    return np.unique(problem.layout.site_of(problem.layout.slots_of(points)[moves])).tolist()
