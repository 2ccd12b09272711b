"""Takes turns between heights, the plane and the blind search, until none of them finds more."""

import numpy as np

from geojax.network.snapshot import Snapshot
from geojax.starting_values.blind import BlindSearch
from geojax.starting_values.budget import take_further_attempt
from geojax.starting_values.clues import Ties
from geojax.starting_values.consensus import Trust
from geojax.starting_values.frames import Assumption, Latitude
from geojax.starting_values.graph import Graph
from geojax.starting_values.grid import clues_of
from geojax.starting_values.heights import carried_heights
from geojax.starting_values.medians import group_medians
from geojax.starting_values.parts import connected, observed_links
from geojax.starting_values.plane import Attempt, search_plane
from geojax.starting_values.reductions import height_differences, horizontal_distances

_MOST_GUESSES = 8  # each costs a search


class Rounds:
    """The search's state. Its arrays also have a row for each frame of positions, after the network's points.

    Args:
        snapshot: the network.
        trusted: (points, 3) coordinates to start from. The other given ones are hints.
        wanted: (points, 3) the coordinates to find.
    """

    def __init__(self, snapshot: Snapshot, trusted: np.ndarray, wanted: np.ndarray) -> None:
        self.snapshot, self.clues = snapshot, clues_of(snapshot, trusted)
        clues, points = self.clues, snapshot.points
        self.found = self._padded(np.where(np.isnan(trusted), clues.positions, trusted), np.nan)
        self.hints = self._padded(np.where(np.isnan(trusted), points.coordinates, np.nan), np.nan)
        self.wanted = self._padded(wanted, False)
        self.coordinates = self.found[: len(trusted)]
        self.plane_parts = self._parts(0, clues.bearings)
        self.height_parts = self._parts(2, clues.rises)
        self.blind = BlindSearch(snapshot, self.coordinates)
        self.attempt: Attempt | None = None
        self.assumptions: list[Assumption] = []
        self.zero_heights: list[int] = []
        self.alternatives: list[np.ndarray] = []
        self._hinted_parts: list[int] = []
        self._latitude: Latitude | None = None
        self._searched: tuple[int, int, bool] | None = None

    def run(self, guess: bool) -> None:
        """Each remedy is tried only when those before it have failed."""
        # A type without a rule may tie a part to the frame, so then nothing is assumed until it has had its turn.
        if all(batch.kind.start is not None for batch in self.snapshot.batches):
            self._allow_local_frames()
        remedies = (
            self._follow_clues,
            self._search_blindly,
            self._allow_local_frames,
            self._flatten,
            self._use_hints,
            self._seed_blindly,
            self._accept_faint,
            *[self._guess] * guess,
        )
        while np.isnan(self.found[self.wanted]).any() and any(remedy() for remedy in remedies):
            pass
        self._align_heights()

    def plane_mirrors(self) -> dict[int, tuple[complex, complex]]:
        """The two positions of each point that the last search in the plane could not choose between."""
        if self.attempt is None:
            return {}
        main = self.attempt.assembly.main
        mirrors = self.attempt.assembly.mirrors | {
            point: (fix.fits[0].position, fix.fits[1].position)
            for point, fix in main.waiting.items()
            if fix.trust is Trust.AMBIGUOUS
        }
        return {point: both for point, both in mirrors.items() if np.isnan(self.found[point, 0])}

    def mirrors(self) -> dict[int, np.ndarray]:
        """The (2, 3) coordinates of each of the network's points that has two solutions; NaN for those not found."""
        plane = {
            point: np.array([(at.imag, at.real, np.nan) for at in both])
            for point, both in self.plane_mirrors().items()
            if point < len(self.coordinates)
        }
        lacks = np.isnan(self.found) & self.wanted
        return plane | {point: both for point, both in self.blind.mirrors.items() if lacks[point].any()}

    def _accept_faint(self) -> bool:
        """Place the points whose loci barely cross: weak is not undetermined."""
        before = np.isnan(self.found).sum()
        for point, fix in self.attempt.assembly.main.waiting.items() if self.attempt else ():
            if fix.trust is Trust.FAINT and np.isnan(self.found[point, 0]):
                self.found[point, :2] = fix.fits[0].position.imag, fix.fits[0].position.real
        return bool(np.isnan(self.found).sum() < before)

    def _guess(self) -> bool:
        """Take the first solution of one point, and note the second solutions of all."""
        mirrors = self.mirrors()
        if not mirrors or len(self.alternatives) >= 2 * _MOST_GUESSES:
            return False
        point, (alone, together) = min(mirrors), np.full((2, *self.coordinates.shape), np.nan)
        together[list(mirrors)] = [both[1] for both in mirrors.values()]
        alone[point] = together[point]
        self.alternatives += [alone, together]
        self.found[point] = np.where(np.isnan(self.found[point]), mirrors[point][0], self.found[point])
        return True

    def _follow_clues(self) -> bool:
        before = np.isnan(self.found).sum()
        self._carry_heights(self.found[:, :2])
        if np.isnan(self.found[self.wanted[:, 0], :2]).any():
            distances = horizontal_distances(self.clues, self.found[:, 2])
            if self._searched != self._plane_state(distances):
                self.attempt = self._search_plane(distances, self.found)
                self.assumptions += self.attempt.assumptions
                self._searched = self._plane_state(distances)
        return bool(np.isnan(self.found).sum() < before)

    def _plane_state(self, distances: Ties) -> tuple[int, int, bool]:
        return int(np.isnan(self.found[:, :2]).sum()), len(distances), self._latitude is None

    def _search_plane(self, distances: Ties, found: np.ndarray) -> Attempt:
        attempt = search_plane(Graph(len(found), self.clues.bearings, distances), _positions(found), self._latitude)
        placed = attempt.assembly.main.positions
        positions = np.array(list(placed.values()), complex)
        found[list(placed), :2] = np.column_stack([positions.imag, positions.real])
        return attempt

    def _carry_heights(self, plane: np.ndarray) -> None:
        if np.isnan(self.found[self.wanted[:, 2], 2]).any():
            self.found[:, 2] = carried_heights(height_differences(self.clues, plane), self.found[:, 2])

    def _search_blindly(self) -> bool:
        # For a type without a rule this is the first attempt, and not a further one.
        if all(batch.kind.start is not None for batch in self.snapshot.batches) and not take_further_attempt(3):
            return False
        return self.blind.advance([point for point in self.plane_mirrors() if point < len(self.coordinates)])

    def _flatten(self) -> bool:
        """Take slope distances for horizontal ones, but only to get the heights that will reduce them."""
        if not len(self.clues.slope_distances) or not len(self.clues.zeniths):
            return False
        before, rough = np.isnan(self.found).sum(), self.found.copy()
        self._search_plane(horizontal_distances(self.clues, self.found[:, 2], flatten=True), rough)
        self._carry_heights(rough[:, :2])
        return bool(np.isnan(self.found).sum() < before)

    def _use_hints(self) -> bool:
        """Heights first, since they may let slope distances place more points."""
        self._align_heights()
        for axes in (slice(2, 3), slice(0, 2)):
            found, hints = self.found[:, axes], self.hints[:, axes]
            if (usable := np.isnan(found) & np.isfinite(hints) & self.wanted[:, axes]).any():
                found[usable] = hints[usable]
                return True
        return False

    def _align_heights(self) -> None:
        """Heights that hang on one hint move to where most hints have them."""
        shifts = group_medians(self.height_parts, self.hints[:, 2] - self.found[:, 2], len(self.found))
        self.found[:, 2] += np.where(np.isin(self.height_parts, self._hinted_parts), shifts[self.height_parts], 0)
        self._hinted_parts.clear()

    def _seed_blindly(self) -> bool:
        """Begin a local frame in a part that has at most one known point, and no clues to make a figure from."""
        for axes, parts in (([2], self.height_parts), ([0, 1], self.plane_parts)):
            is_known = np.isfinite(self.found[:, axes[0]])
            for part in self._floating(parts, axes[0]) - set(parts[is_known].tolist()):
                point = int(np.argmax((parts == part) & self.wanted[:, axes[0]]))
                if (parts == part).sum() > 1:
                    self.found[point, axes] = 0.0
                    if axes == [2]:
                        self.zero_heights.append(point)
                    else:
                        self.assumptions.append(Assumption(part, ["position"]))
                    return True
        parts, is_known = self.plane_parts, np.isfinite(self.found[:, 0])
        is_lone = (np.bincount(parts, is_known) == 1) & (np.bincount(parts) > 1)
        for anchor in np.flatnonzero(is_known & is_lone[parts]).tolist() if any(self.blind.is_novel) else ():
            if self.blind.seed(anchor):
                self.assumptions.append(Assumption(int(parts[anchor]), ["rotation", "mirror image"]))
                return True
        return False

    def _allow_local_frames(self) -> bool:
        if self._latitude is not None:
            return False
        fixed = self._padded(self.snapshot.points.fixed, False)[:, 0]
        self._latitude = Latitude(self.plane_parts, fixed, self._floating(self.plane_parts, 0), _positions(self.hints))
        clues, parts = self.clues, self.height_parts
        ends = np.concatenate([end for ties in (clues.rises, clues.zeniths) for end in (ties.first, ties.second)])
        degrees = np.bincount(ends, minlength=len(parts)) * self.wanted[:, 2]
        floating, settled = self._floating(parts, 2), set(parts[np.isfinite(self.found[:, 2])].tolist())
        is_hinted = np.isfinite(self.hints[:, 2])
        for point in np.lexsort([-degrees, ~is_hinted]).tolist():
            if not degrees[point] or (part := int(parts[point])) in settled:
                continue
            settled.add(part)
            if is_hinted[point]:
                self.found[point, 2] = self.hints[point, 2]
                self._hinted_parts.append(part)
            elif part in floating:
                self.found[point, 2] = 0.0
                self.zero_heights.append(point)
        return True

    def _floating(self, parts: np.ndarray, axis: int) -> set[int]:
        """The parts with datum points or in space, and the largest if no point has a coordinate along this axis."""
        wanted = self.wanted[:, axis]
        floating = set(parts[self._padded(self.snapshot.points.datum, False)[:, axis] & wanted].tolist())
        if wanted.any() and np.isnan(np.fmax(self.found, self.hints)[wanted, axis]).all():
            floating.add(int(np.bincount(parts[wanted]).argmax()))
        for batch in self.snapshot.batches if axis == 2 else ():
            # The adjustment gives heights a local datum where they are tied to positions.
            in_space = [len(argument.axes) == 3 for argument in batch.kind.points]
            if sum(in_space) > 1:
                floating.update(parts[batch.points[:, in_space]].ravel().tolist())
        return floating - set(parts[np.isfinite(self.hints[:, axis])].tolist())

    def _parts(self, axis: int, ties: Ties) -> np.ndarray:
        links = [*observed_links(self.snapshot, axis), np.column_stack([ties.first, ties.second])]
        return connected(self.clues.point_count, links)

    def _padded(self, table: np.ndarray, filling: float) -> np.ndarray:
        return np.vstack([table, np.full((self.clues.point_count - len(table), 3), filling)])


def _positions(coordinates: np.ndarray) -> dict[int, complex]:
    points = np.flatnonzero(np.isfinite(coordinates[:, :2]).all(axis=1))
    return dict(zip(points.tolist(), (coordinates[points, 1] + 1j * coordinates[points, 0]).tolist(), strict=True))
