"""Starts from which a window may reach a mirror solution, and the words for one. No start is random."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.sparse import csr_array

from geojax.geodesy.frame import AXES, EAST, UP
from geojax.starting_values.window import Window, regularised

TWO_SOLUTIONS = "two mirror solutions fit its observations equally well"

_MOST_FOLDS, _MOST_SWINGS, _MOST_SLIPS = 64, 16, 30
_MOST_MIRRORS, _MOST_CORNERS = 600, 40  # the corners are the best tied; their triples grow with the cube
_MOST_FLOWING = 300_000  # flows times ties; beyond, only a sample of the points is tried
_MOST_HINGES = 5  # points so near to a mirror that a part may fold over them
_SPARE = 0.1  # the redundancy from which the others hold a row, so that no linkage is left without it
_PARALLEL = 0.9999  # the cosine from which two rows, or two motions, are the same


class Shape:
    """A window's points, and which of them share an observation.

    Args:
        is_doubtful: (slots,) the coordinates that a candidate may move.
        is_trusted: (the problem's rows,) those that hold points together.
    """

    def __init__(self, window: Window, is_doubtful: np.ndarray, is_trusted: np.ndarray) -> None:
        layout, position = window.problem.layout, window.problem.position
        self.window, self._places = window, np.flatnonzero(layout.is_coordinate(window.slots))
        slots = window.slots[self._places]
        self.points, numbers = np.unique(layout.point_of(slots), return_inverse=True)
        self._cells = numbers, layout.axis_of(slots)
        self.coordinates = self.table(window.values)
        self.movable = self.table(is_doubtful[window.slots]) == 1
        apart = np.nan_to_num(self.coordinates[:, None] - self.coordinates)
        self.size = float(np.linalg.norm(apart, axis=2).max()) * 0.7 + 1e-3
        self.ties = np.zeros((3, len(self.points), len(self.points)), bool)  # by axis
        for batch in window.batches:
            ends = self.points.searchsorted(batch.points[is_trusted[position[batch.rows]].any(axis=1)])
            for (one, first), (other, second) in itertools.permutations(enumerate(batch.kind.points), 2):
                for axis in set(first.axes) & set(second.axes):
                    self.ties[axis, ends[:, one], ends[:, other]] = True

    def table(self, values: np.ndarray) -> np.ndarray:
        """(..., points, 3) coordinates from (..., the window's slots) values; NaN for those that it does not have."""
        table = np.full((*values.shape[:-1], len(self.points), 3), np.nan)
        table[..., *self._cells] = values[..., self._places]
        return table

    def starts(self, tables: list[np.ndarray]) -> np.ndarray:
        """(k, slots) values with the movable coordinates of each (points, 3) table, as far as it has them."""
        moved = np.reshape(tables, (-1, *self.coordinates.shape))
        moved = np.where(self.movable & np.isfinite(moved), moved, self.coordinates)
        starts = np.tile(self.window.values, (len(moved), 1))
        starts[:, self._places] = moved[:, *self._cells]
        return starts

    def candidates(self, design: np.ndarray) -> np.ndarray:
        """(k, slots) starts, from the shape and the (rows, free) design matrix."""
        return np.vstack([self.starts([*self._folds(), *self._swings()]), self._slips(design)])

    def _folds(self) -> list[np.ndarray]:
        """Each part that hangs on points in or near a mirror, reflected. Those that strain their ties least."""
        at, best = np.nan_to_num(self.coordinates), {}
        for axes, origins, normals in self._mirrors():
            ties, movable = self.ties[axes].max(axis=0), self.movable[:, axes].any(axis=1)
            offsets = np.einsum("mpa,ma->mp", at - origins[:, None], normals)
            lengths = np.linalg.norm((at[:, None] - at)[..., axes], axis=2) + 1e-9
            # Without points that the mirror's axes do not concern, which would seem to lie in it.
            nearest = np.argsort(np.where(ties.any(axis=1), np.abs(offsets), np.inf), axis=1)[:, :_MOST_HINGES]
            cuts = {frozenset(own[:count]) for own in nearest.tolist() for count in range(1, _MOST_HINGES + 1)}
            parts = {frozenset([point]) for point in np.flatnonzero(movable).tolist()}
            neighbours = [set(np.flatnonzero(row).tolist()) for row in ties]
            loose = set(np.flatnonzero(movable).tolist())
            parts.update(part for cut in cuts for part in _hanging_parts(neighbours, loose, cut))
            for part in parts:
                inside = np.zeros(len(at), bool)
                inside[list(part)] = True
                one, other = np.nonzero(ties & inside[:, None] & ~inside)
                # A reflection of one end changes a tie's squared length by four times the product of the offsets.
                strains = (np.abs(offsets[:, one] * offsets[:, other]) / lengths[one, other]).sum(axis=1)
                strains[np.abs(offsets[:, inside]).max(axis=1) < 1e-6] = np.inf
                if np.isfinite(strains[mirror := strains.argmin()]):
                    image = self.coordinates - 2 * (inside * offsets[mirror])[:, None] * normals[mirror]
                    best[*axes, part] = strains[mirror], image
        return [image for _, image in sorted(best.values(), key=lambda pair: pair[0])[:_MOST_FOLDS]]

    def _mirrors(self) -> Iterator[tuple[list[int], np.ndarray, np.ndarray]]:
        """The axes, (m, 3) origins and (m, 3) normals of upright, level and tilted planes through points."""
        at = np.nan_to_num(self.coordinates)
        is_near = self.ties.max(axis=0)[self.movable.any(axis=1)].any(axis=0) | self.movable.any(axis=1)
        for axes in ([0, 1], [UP], [0, 1, UP]):
            points = np.flatnonzero(is_near & np.isfinite(self.coordinates[:, axes]).all(axis=1))
            if not self.movable[:, axes].all(axis=1).any() or len(points) < len(axes):
                continue
            points = np.sort(
                points[np.argsort(-self.ties.max(axis=0)[points].sum(axis=1), kind="stable")][:_MOST_CORNERS]
            )
            corners = np.array(list(itertools.combinations(points, len(axes))))
            corners = at[corners[:: 1 + len(corners) // _MOST_MIRRORS]]
            sides, up = corners[:, 1:] - corners[:, :1], np.tile([0.0, 0.0, 1.0], (len(corners), 1))
            normals = up if axes == [UP] else np.cross(sides[:, 0], sides[:, 1] if UP in axes else up)
            yield axes, corners[:, 0], normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)

    def _swings(self) -> Iterator[np.ndarray]:
        """The least tied points, turned by a third either way about their nearest neighbours.

        One of the two turns crosses any line through the neighbour, such as the one that parts the two crossings of a
        circle with a ray.
        """
        plane, ties = self.coordinates[:, :UP] @ [1, 1j], self.ties[EAST]
        loose = np.flatnonzero(self.movable[:, EAST])
        for point in loose[np.argsort(ties[loose].sum(axis=1), kind="stable")][:_MOST_SWINGS]:
            centres = plane[ties[point]]
            for centre in centres[np.argsort(np.abs(centres - plane[point]))][:3]:
                for turn in np.exp([2j * np.pi / 3, -2j * np.pi / 3]):
                    moved, to = self.coordinates.copy(), centre + (plane[point] - centre) * turn
                    moved[point, :UP] = to.real, to.imag
                    yield moved

    def _slips(self, design: np.ndarray) -> np.ndarray:
        """Without a row that little checks, the figure is a linkage. Where on its path that row fits again."""
        window = self.window
        responses = np.linalg.solve(regularised(design.T @ design), design.T).T
        units = design / np.linalg.norm(design, axis=1, keepdims=True)
        repeats = np.abs(units @ units.T) > _PARALLEL
        checked = 1 - repeats @ np.einsum("rc,rc->r", design, responses)
        motions = np.zeros((len(design), len(window.slots)))
        motions[:, window.free] = responses
        shifts = (np.nan_to_num(self.table(motions)) * self.movable).reshape(len(design), -1)
        lengths = np.linalg.norm(shifts, axis=1)
        # The shift is mostly that of doubtful points, or the row only holds the rest.
        is_slack = (checked < _SPARE) & (
            lengths > 0.3 * np.linalg.norm(np.nan_to_num(self.table(motions)), axis=(1, 2))
        )
        rows: list[int] = []
        for row in np.flatnonzero(is_slack)[np.argsort(-(lengths / (checked + 0.01))[is_slack])]:
            if (
                len(rows) < _MOST_SLIPS
                and (np.abs(shifts[rows] @ shifts[row]) < _PARALLEL * lengths[rows] * lengths[row]).all()
            ):
                rows.append(row)
        if not rows:
            return motions[:0]
        return window.crossings(np.tile(repeats[rows], (2, 1)), np.r_[responses[rows], -responses[rows]], self.size)


def hinged_parts(ties: csr_array, is_loose: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The largest masks of loose points that hang on only two points, each with those two. `ties` is (points, points).

    By Menger's theorem, at most two paths with no point in common lead to such a part, which a maximum flow shows.
    """
    from scipy.sparse import block_array, eye_array
    from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

    # Each point is an entry and an exit, with room for one path between. The last node feeds those that are not loose.
    count, source = len(is_loose), 2 * len(is_loose)
    feeds, nothing = csr_array(3 * ~is_loose[None]), csr_array((1, 1))
    pipes = block_array([[None, eye_array(count), None], [3 * ties, None, None], [feeds, None, nothing]], format="csr")
    pipes, is_seen, loose = pipes.astype(np.int32), ~is_loose, np.flatnonzero(is_loose)
    for point in loose[:: 1 + len(loose) * ties.nnz // _MOST_FLOWING].tolist():
        if is_seen[point] or (flow := maximum_flow(pipes, source, point)).flow_value != 2:
            continue
        reached = breadth_first_order((pipes - flow.flow) > 0, source, return_predecessors=False)
        is_hinge = np.isin(np.arange(count), reached) & ~np.isin(np.arange(count, source), reached)
        labels = connected_components(ties * ~is_hinge * ~is_hinge[:, None] > 0, directed=False)[1]
        is_seen |= (part := labels == labels[point])
        yield part, np.flatnonzero(is_hinge)


def folded(coordinates: np.ndarray, hinges: np.ndarray) -> np.ndarray:
    """(points, 3) coordinates reflected in the upright plane through two of the points."""
    plane = coordinates[:, :UP] @ [1, 1j]
    origin, along = plane[hinges[0]], plane[hinges[1]] - plane[hinges[0]]
    image = origin + along * np.conj((plane - origin) / along)
    return np.column_stack([image.real, image.imag, coordinates[:, UP]])


def _hanging_parts(neighbours: list[set[int]], loose: set[int], cut: frozenset[int]) -> Iterator[frozenset[int]]:
    """The connected sets of loose points that only the cut ties to the rest."""
    rest = loose - cut
    while rest:
        part = frontier = {rest.pop()}
        while frontier := set().union(*(neighbours[point] for point in frontier & loose)) - part - cut:
            part = part | frontier
        rest -= part
        if part <= loose:
            yield frozenset(part)


def both_positions(positions: Iterable[Iterable[float]]) -> str:
    """`(east 30.000, north 40.000) and (east 30.000, north -40.000)`, from (2, 3) coordinates, less any NaN."""
    one, other = (
        ", ".join(f"{axis} {value:z.3f}" for axis, value in zip(AXES, position, strict=True) if np.isfinite(value))
        for position in positions
    )
    return f"({one}) and ({other})"


def two_solutions(positions: Iterable[Iterable[float]]) -> str:
    """Completes "Point X is left out: ", for a point that fits at both of (2, 3) coordinates."""
    return (
        f"{TWO_SOLUTIONS}, {both_positions(positions)}. Give it approximate coordinates near the right one, or "
        "add an observation that tells them apart"
    )
