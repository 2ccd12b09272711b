"""Tests a fit for other solutions: one that fits clearly better, or a *second solution* that fits as well.

Only points are examined that no linear construction vouches for, and whose start was computed, far off, or is
contradicted: by a suspect, by an unused row or by another start. Candidates are refitted in a window round them, and
one rule judges what they reach.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import coo_array, csr_array

from geojax.adjustment.preparation import Prepared, predictions
from geojax.errors import listing
from geojax.geodesy.frame import EAST, UP
from geojax.network.conditions import condition_batches
from geojax.progress import announce
from geojax.solver.gauss_newton import Solution
from geojax.solver.linearisation import wrapped
from geojax.solver.problem import Problem
from geojax.starting_values.certainty import certain_coordinates
from geojax.starting_values.mirrors import Shape, both_positions, folded, hinged_parts, two_solutions
from geojax.starting_values.parts import connected
from geojax.starting_values.window import Minima, Window, regularised, robust_loss, robust_weights

SMALL = 600  # unknowns, up to which a fresh start or a selected inverse costs next to nothing
_DECISIVE = 4.0  # sigmas. At worst, the wrong side of a mirror wins by its square in vᵀPv once in 30,000 times
_DISTINCT = 3.0  # sigmas; a solution nearer than that is covered by the other's ellipse
_NOISIEST = 10.0  # times the sigmas; a larger misfit is no noise
# Of a point's shortest sight: a start so far off may have led it to either side. Mirror solutions that the sigmas tell
# apart are about a hundredth of a sight apart, or more. A large network is spared the work for such close ones.
_STRAY, _STRAY_IF_LARGE = 0.002, 0.05
_NEARER = 3.0  # times: starts that are so much nearer to one solution have chosen it
_MINOR = 0.05  # of the largest gap between two solutions; a point that moves less only follows the others
_CORE, _RIM, _HUB = 24, 24, 40  # a window's doubtful points, its free neighbours, and the ties of a point that is held
_HOPELESS = 0.2  # of a large network's rows: so many suspects have a cause that no window can mend
_MOST_ENTRIES = 3_000_000  # of the design matrices of a window's candidates
_FEWEST_RUNS = 8  # a window that has room for no more, as with a bundle block's many parameters, is passed over
_PER_POINT = 1e-3  # seconds, of finding a window's folds
_WELL_TIED = _CORE // 3 + 2  # neighbours; a part of such points is large enough to be found by its hinges
_FLAT = 0.05  # of their extent: neighbours so near to one line or plane may be a mirror
_NO_PERIOD = 1e300


@dataclass
class Findings:
    """What the other solutions of a fit call for."""

    better: np.ndarray | None = None  # a state that fits clearly better
    preferred: np.ndarray | None = None  # one that fits as well, and that the starts or an unused row point to
    left_out: dict[int, str] = field(default_factory=dict)  # the reason for each site whose side nothing decides
    remarks: list[str] = field(default_factory=list)
    seconds: float = 0.0  # the work that it took, as a window counts it


def suspect_rows(solution: Solution, has_statistics: bool) -> np.ndarray:
    """(the problem's rows,) those that miss by more than noise would make the worst of so many."""
    sizes = _sizes(solution, has_statistics)
    limit = max(3.0, np.sqrt(2 * np.log(len(sizes))) + 0.5)
    # In a small network a false minimum spoils most residuals, and would pass for noise.
    return sizes > limit * (_noise(sizes) if solution.problem.size > SMALL and sizes.max() > limit else 1.0)


def _sizes(solution: Solution, has_statistics: bool) -> np.ndarray:
    """|w|, and 0 for an unchecked row; the residuals instead, where the redundancies would be costly."""
    if has_statistics or solution.problem.size <= SMALL:
        return np.nan_to_num(np.abs(solution.cofactors.standardised(solution.at.residual)))
    return np.abs(solution.at.residual)


def _noise(sizes: np.ndarray) -> float:
    """The factor on the sigmas that the median |w| asks for, if that is above 1."""
    return float(np.clip(np.median(sizes[sizes > 0]) / 0.6745, 1.0, _NOISIEST)) if sizes.any() else 1.0


def can_check_a_guess(prepared: Prepared) -> bool:
    """Whether the points that lack a start are sure to fit into one window, with those that they hang on."""
    snapshot = prepared.snapshot
    lacking = np.unique(snapshot.layout.point_of_site(np.array(list(prepared.missing), int)))
    return len(lacking) <= _CORE // 3 or int((~snapshot.points.fixed[:, EAST]).sum()) <= _CORE


def may_blame_wrongly(solution: Solution, prepared: Prepared) -> bool:
    """Whether a small network has suspects, and the other rows leave room for another solution."""
    suspects = suspect_rows(solution, True)
    return bool(suspects.any() and _doubts(solution, prepared, suspects, False)[1].any())


def examine(solution: Solution, prepared: Prepared, has_statistics: bool, seconds: float) -> Findings:
    """Look for other solutions. It takes no further window after about so many seconds of work."""
    problem, layout, findings = solution.problem, solution.problem.layout, Findings()
    suspects = suspect_rows(solution, has_statistics)
    if problem.size > SMALL and suspects.mean() > _HOPELESS:
        return findings
    is_disputed = _disputed_points(solution, prepared)
    is_free, is_doubtful, is_guessed = _doubts(solution, prepared, suspects, bool(is_disputed.any()))
    if not is_doubtful.any():
        return findings
    announce("looking for second solutions")
    sizes = _sizes(solution, has_statistics)
    urgency = _by_point(problem, sizes * suspects) + is_disputed
    for alternative in prepared.start.alternatives:  # what the search has guessed must not wait for the budget
        urgency[np.isfinite(alternative).any(axis=1)] = np.inf
    ties = _neighbours(problem)
    is_loose = has_room = is_doubtful.max(axis=1)
    if problem.size > SMALL:
        is_held, is_scalar = _held_by_vectors(problem, suspects)
        trouble = (_by_point(problem, sizes * suspects * is_scalar) > 0) | is_disputed | np.isinf(urgency)
        is_troubled = trouble + ties @ (trouble + ties @ trouble) > 0
        is_loose = is_loose & (is_troubled | ~is_held)
        has_room = is_loose & (is_troubled | (urgency > 0) | ~_is_well_tied(solution, ties, is_doubtful))
    urgency += (is_doubtful & is_guessed).any(axis=1)
    judge = _Judge(solution, prepared, _noise(sizes), findings)
    with np.errstate(all="ignore"):
        for core, rim, image in _windows(solution, ties, is_loose, has_room, urgency):
            free, doubtful = is_free & (core | rim)[:, None], is_doubtful & core[:, None]
            window = Window(problem, solution.at.state, layout.state(free, False))
            judge.examine(window, layout.state(doubtful, False), image)
            findings.seconds += window.seconds
            if findings.seconds > seconds:
                break
    return findings


def _doubts(
    solution: Solution, prepared: Prepared, suspects: np.ndarray, is_disputed: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(points, 3) each: the coordinates that a refit may change, those in doubt, and those with no near start.

    Given starts vouch for their points only while no row speaks against the fit, and no start is stray: the stray one
    may be right, and have been dragged over by a wrong one.
    """
    problem, layout = solution.problem, solution.problem.layout
    is_unknown = layout.coordinates(problem.touched & ~problem.fixed)
    for batch in condition_batches(problem.snapshot):  # these have had their own search, and fit no window
        is_unknown[batch.points] = False
    coordinates = np.where(layout.coordinates(problem.touched), layout.coordinates(solution.at.state), np.nan)
    is_guessed = is_unknown & ~_was_near(problem, coordinates)
    has_stray = (is_guessed & np.isfinite(problem.snapshot.points.coordinates)).any()
    is_unvouched = is_unknown if suspects.any() or is_disputed or has_stray else is_guessed
    if not is_unvouched.any():
        return is_unknown, is_guessed, is_guessed
    is_free = is_unknown & ~_gauge(solution, prepared, is_guessed)
    trusted = np.zeros(problem.snapshot.row_count, bool)
    trusted[problem.rows[~suspects]] = True
    known = np.isfinite(coordinates) & ~(is_free & is_unvouched)
    return is_free, is_free & ~certain_coordinates(problem.snapshot, coordinates, known, trusted), is_guessed


def _disputed_points(solution: Solution, prepared: Prepared) -> np.ndarray:
    """(points,) those of the unused rows that do not fit, and so might fit another solution."""
    snapshot = solution.problem.snapshot
    is_off, is_disputed = np.zeros(snapshot.row_count, bool), np.zeros(snapshot.layout.point_count, bool)
    if len(unused := np.flatnonzero(~prepared.snapshot.rows.use & np.isfinite(snapshot.rows.value))):
        noise = _DECISIVE * np.nan_to_num(snapshot.rows.sigma[unused])
        is_off[unused] = _misses(solution.problem, unused, solution.at.state) > noise
        for batch in snapshot.batches:
            is_disputed[batch.points[is_off[batch.rows].any(axis=1)]] = True
    return is_disputed


def _misses(problem: Problem, rows: np.ndarray, state: np.ndarray) -> np.ndarray:
    """By how much some of the snapshot's rows miss a state; NaN for those that it does not predict."""
    snapshot = problem.snapshot
    periods = np.array([batch.kind.quantity.period or _NO_PERIOD for batch in snapshot.batches])
    given = problem.layout.state(snapshot.points.coordinates, snapshot.parameters.values)
    state = np.where(problem.touched | np.isfinite(given), state, np.nan)
    predicted = predictions(snapshot, state, np.isin(np.arange(snapshot.row_count), rows))[0]
    return np.abs(wrapped(predicted[rows] - snapshot.rows.value[rows], periods[snapshot.addresses[rows, 0]]))


def _held_by_vectors(problem: Problem, suspects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(points,) those with two sound observations of several components, and (rows,) those of one component.

    Two vectors, or the rays of two image points, cross only once.
    """
    counts, is_scalar = np.zeros(problem.layout.point_count, int), np.ones(len(suspects), bool)
    is_sound = np.append(~suspects, False)
    for part in problem.parts:
        if part.batch.kind.width > 1:
            is_scalar[part.span] = False
            sound = part.batch.points[is_sound[problem.position[part.batch.rows]].all(axis=1)]
            counts += np.bincount(sound.ravel(), minlength=len(counts))
    return counts > 1, is_scalar


def _is_well_tied(solution: Solution, ties: csr_array, is_doubtful: np.ndarray) -> np.ndarray:
    """(points,) whether the structure leaves a point no room for a second solution of its own.

    That takes many neighbours that are not nearly in a line, or in a plane if its height is in doubt.
    """
    problem, count = solution.problem, len(is_doubtful)
    is_tied = np.zeros(count, bool)
    at, degree = np.nan_to_num(problem.layout.coordinates(solution.at.state)), ties.sum(axis=1)
    for axes, is_asked in ((UP, ~is_doubtful[:, UP]), (UP + 1, is_doubtful[:, UP])):
        points = np.flatnonzero(is_asked & is_doubtful.any(axis=1) & (degree >= _WELL_TIED))
        means, offsets = ties[points] / degree[points, None], at[:, :axes] - np.median(at[:, :axes], axis=0)
        centres = means @ offsets
        moments = (means @ (offsets[:, :, None] * offsets[:, None]).reshape(count, -1)).reshape(-1, axes, axes)
        variances = np.linalg.eigvalsh(moments - centres[:, :, None] * centres[:, None])
        is_tied[points] = variances[:, 0] > _FLAT**2 * variances[:, -1]
    return is_tied


def _pairs(problem: Problem) -> np.ndarray:
    """(pairs, 2): each observation's first point with each of its others."""
    ends = [part.batch.points for part in problem.parts]
    return np.vstack([np.zeros((0, 2), int), *(own[:, [0, other]] for own in ends for other in range(1, own.shape[1]))])


def _neighbours(problem: Problem) -> csr_array:
    """(points, points): 1 where two points share an observation."""
    pairs, count = _pairs(problem), problem.layout.point_count
    ties = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    return (ties + ties.T).tocsr().sign()


def _by_point(problem: Problem, sizes: np.ndarray) -> np.ndarray:
    """(points,) the largest of the (rows,) sizes among each point's observations."""
    largest = np.zeros(problem.layout.point_count)
    for part in problem.parts:
        of_rows = np.append(sizes, 0.0)[problem.position[part.batch.rows]].max(axis=1)
        np.maximum.at(largest, part.batch.points[of_rows > 0], of_rows[of_rows > 0, None])
    return largest


def _was_near(problem: Problem, coordinates: np.ndarray) -> np.ndarray:
    """(points, 3): whether a start was given, and the fit stayed near it."""
    moved, (first, second) = np.abs(coordinates - problem.snapshot.points.coordinates), _pairs(problem).T
    shortest, plane = np.full(len(moved), np.inf), coordinates[:, :UP] @ [1, 1j]
    lengths = np.nan_to_num(np.abs(plane[first] - plane[second]), nan=np.inf)
    np.minimum.at(shortest, first, lengths)
    np.minimum.at(shortest, second, lengths)
    moved[:, :UP] = np.hypot(*moved[:, :UP].T)[:, None]
    return moved <= (_STRAY if problem.size <= SMALL else _STRAY_IF_LARGE) * shortest[:, None]


def _gauge(solution: Solution, prepared: Prepared, is_guessed: np.ndarray) -> np.ndarray:
    """(points, 3): a well-tied triangle and a height in each free part. Held, they rule out mere copies of it."""
    problem, layout = solution.problem, solution.problem.layout
    is_open, held = layout.state(prepared.start.is_local, False), np.zeros(is_guessed.shape, bool)
    for defect in solution.cofactors.datum.defects:
        is_open[problem.unknowns[defect.columns]] = True
    if not (is_open := layout.coordinates(is_open)).any():
        return held
    ties, fixed = _neighbours(problem), layout.coordinates(problem.fixed & problem.touched)
    parts = connected(layout.point_count, [_pairs(problem)])
    for axes, count in (([EAST, EAST + 1], 3), ([UP], 1)):
        merit = ties.sum(axis=1) + 1e3 * ~is_guessed[:, axes[0]] + 1e6 * fixed[:, axes[0]]
        for part in np.unique(parts[is_open[:, axes[0]]]):
            members = np.flatnonzero((parts == part) & layout.coordinates(problem.touched)[:, axes[0]])
            for _ in range(count if len(members) else 0):
                taken = held[:, axes[0]]
                shared = (ties[members] @ taken) * 1e4 - 1e9 * taken[members]
                held[members[np.argmax(merit[members] + shared)], axes] = True
    return held


def _windows(
    solution: Solution, ties: csr_array, is_doubtful: np.ndarray, has_room: np.ndarray, urgency: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
    """Masks of points: doubtful ones that hang together, and the rim that may yield to them. The urgent come first.

    A hinged part that may not fit into one window comes whole, with the (points, 3) coordinates of its image. Other
    windows take only the doubtful points that have room for a second solution.
    """
    coordinates = solution.problem.layout.coordinates(solution.at.state)
    for part, hinges in hinged_parts(ties, is_doubtful) if is_doubtful.sum() > _CORE else ():
        if part.sum() > _CORE // 3 and urgency[part].any():
            yield part, np.zeros_like(part), folded(coordinates, hinges)
    degree, is_waiting = ties.sum(axis=1), has_room & (urgency > 0)
    # Points that one station sights may hang together by its orientation.
    is_passable = degree <= _HUB

    def grown(points: np.ndarray, allowed: np.ndarray, most: int, steps: int) -> np.ndarray:
        points = points.copy()
        while points.sum() < most:
            reached = points
            for _ in range(steps):
                reached = reached | (ties @ (reached & (is_passable | points)) > 0)
            if not len(new := np.flatnonzero(reached & allowed & ~points)):
                break
            points[new[np.argsort(-(ties @ points)[new], kind="stable")][: most - points.sum()]] = True
        return points

    for seed in np.flatnonzero(is_waiting)[np.lexsort([degree[is_waiting], -urgency[is_waiting]])]:
        if is_waiting[seed]:
            core = grown(np.arange(len(degree)) == seed, has_room, _CORE, 2)
            # At the edge of a full window a point cannot fold with its neighbours, so it waits for another.
            is_waiting &= ~(core & (ties @ (has_room & ~core) == 0))
            is_waiting[seed] = False
            yield core, grown(core, is_passable, core.sum() + _RIM, 1) & ~core, None


class _Judge:
    """Refits the candidates of one window after another, and enters what they show into the findings."""

    def __init__(self, solution: Solution, prepared: Prepared, noise: float, findings: Findings) -> None:
        self.problem, self.state = solution.problem, solution.at.state
        self.prepared, self.findings, self.limit = prepared, findings, _DECISIVE * noise
        self.layout, self.snapshot = self.problem.layout, self.problem.snapshot
        # The iteration may have dragged points from good starts, after one that was stray.
        given = self.snapshot.points.coordinates
        self.hints = [*prepared.start.alternatives, given]
        self.named: set[int] = set()

    def examine(self, window: Window, is_doubtful: np.ndarray, image: np.ndarray | None) -> None:
        """Refit the candidates that move the slots of this mask, or only the network's (points, 3) image."""
        limit, most = self.limit, _MOST_ENTRIES // (len(window.rows) * len(window.free))
        if most < (_FEWEST_RUNS if image is None else 1):
            return
        own = window.descend(window.values[None], np.inf, None, limit)
        if not np.isfinite(own.residuals).all():
            return
        window.values, weights = own.values[0], robust_weights(own.residuals[0], limit)
        is_trusted = np.ones(len(self.problem.rows), bool)
        is_trusted[window.rows] = weights == 1
        shape = Shape(window, is_doubtful, is_trusted)
        design = window.equations(own.values)[1][0] * np.sqrt(weights)[:, None]
        starts = shape.starts([hint[shape.points] for hint in (self.hints if image is None else [image])])
        if image is None:
            starts = np.vstack([starts, shape.candidates(design)])[:most]
            window.seconds += _PER_POINT * len(shape.points)
        # Least squares draws from afar. Then each run may let go of what does not fit it, and take up what does.
        ends = window.descend(window.reoriented(starts), shape.size / 2, weights, limit)
        found = window.descend(np.vstack([own.values, ends.values[ends.has_converged]]), shape.size / 2, None, limit)
        sigmas = np.zeros(len(window.slots))
        sigmas[window.free] = np.sqrt(np.abs(np.linalg.inv(regularised(design.T @ design)).diagonal()))
        gaps = np.abs(shape.table(found.values) - shape.coordinates)
        self._judge(shape, found, np.where(gaps > _DISTINCT * shape.table(sigmas) + 1e-4, gaps, 0.0))

    def _judge(self, shape: Shape, found: Minima, gaps: np.ndarray) -> None:
        """The one rule. Run 0 is the fit, and `gaps` (runs, points, 3) are the moves from it that exceed the sigmas."""
        window, limit, layout, findings = shape.window, self.limit, self.layout, self.findings
        costs, is_out = robust_loss(found.residuals, limit).sum(axis=1), np.abs(found.residuals) > limit
        redundancy = max(len(window.rows) - len(window.free), 1)
        variances = np.clip((~is_out * found.residuals**2).sum(axis=1) / redundancy, 1.0, _NOISIEST**2)
        is_other = found.has_converged & gaps.any(axis=(1, 2))

        # A better solution blames fewer rows. To blame others instead is the estimator's business.
        is_better = (costs[0] - costs > _DECISIVE**2 * variances) & (is_out.sum(axis=1) < max(is_out[0].sum(), 1))
        if len(runs := np.flatnonzero(is_other & is_better)):
            base = self.state if findings.better is None else findings.better
            findings.better = window.entered(base, found.values[runs[costs[runs].argmin()]])

        squares = np.minimum(found.residuals**2, limit**2).sum(axis=1)
        loss = np.abs(squares - squares[0])
        is_second = (loss < _DECISIVE**2 * np.minimum(variances[0], variances)) & ~(is_out & ~is_out[0]).any(axis=1)
        for run in sorted(np.flatnonzero(is_other & is_second), key=lambda run: np.count_nonzero(gaps[run])):
            point, axis = np.nonzero(gaps[run] > _MINOR * gaps[run].max())
            sites = np.unique(layout.site_of(layout.slot_of(shape.points[point], axis)))
            if not self.named.issuperset(sites.tolist()):
                differs = is_out[0] & (np.abs(found.residuals[run] - found.residuals[0]) > limit)
                both = [window.entered(self.state, found.values[one]) for one in (0, run)]
                self._settle(sites, both, self.problem.rows[window.rows[differs]], loss[run] < _DECISIVE**2)

    def _settle(self, sites: np.ndarray, both: list[np.ndarray], blamed: np.ndarray, is_tie: bool) -> None:
        """Say what chooses between the fit and a second solution, which differ at these sites."""
        layout, findings, snapshot = self.layout, self.findings, self.snapshot
        slots = layout.slots_of(points := np.unique(layout.point_of_site(sites)))
        positions = np.where(np.isin(layout.site_of(slots), sites), [state[slots] for state in both], np.nan)
        offsets = positions - snapshot.points.coordinates[points]
        near, far = np.sqrt(np.nansum(offsets**2, axis=(1, 2)))
        if len(self._witnesses(blamed, *both)):
            return
        gaps = np.sqrt(np.nansum(offsets**2, axis=2))
        ayes, noes = points[_NEARER * gaps[0] < gaps[1]], points[_NEARER * gaps[1] < gaps[0]]
        is_split = bool(len(ayes) and len(noes))
        is_chosen, is_rejected = not is_split and _NEARER * near < far, not is_split and _NEARER * far < near
        unused = np.flatnonzero(~self.prepared.snapshot.rows.use)
        backing, opposing = self._witnesses(unused, *both), self._witnesses(unused, *both[::-1])
        if is_chosen and not len(opposing):
            return
        # Starts that agree come first, then unused rows, then the majority of the starts, then the nearer side.
        if (is_rejected, len(opposing), len(noes), near) > (is_chosen, len(backing), len(ayes), far):
            base = self.state if findings.preferred is None else findings.preferred
            findings.preferred = np.where(both[1] == self.state, base, both[1])
        new = set(sites.tolist()) - self.named
        self.named |= new
        if is_chosen:
            cause = (
                f"The starting values chose the first, but the unused {snapshot.describe(opposing)} contradicts that "
                "side and fits the second. Check the starting values: if the row is right, start near the second"
            )
        elif is_split:
            first, second = (listing([snapshot.points.ids[point] for point in side], 10) for side in (ayes, noes))
            most = (
                ""
                if len(ayes) == len(noes)
                else f", so most favour the {'first' if len(ayes) > len(noes) else 'second'}"
            )
            backed = f", as the unused {snapshot.describe(backing)} fits it" if len(backing) > len(opposing) else ""
            cause = (
                f"The starting values contradict each other: those of {first} are near the first, and those of "
                f"{second} near the second{most}. The first was taken{backed}. Correct the wrong ones"
            )
        elif len(backing) and not len(opposing):
            cause = f"Only the unused {snapshot.describe(backing)} chose the first. Use it, or check the side"
        elif np.isfinite(offsets).any():
            cause = "The first was taken, but the starting values are near neither. Give some near the right one"
        elif len(blamed):
            cause = f"Only the suspect {snapshot.describe(blamed)} tells them apart, and it fits neither. Measure again"
        elif not is_tie:
            cause = "The first fits better, but the residuals there are too large to be sure. Add an observation"
        else:
            for site in new:
                findings.left_out[site] = two_solutions(positions[:, points.searchsorted(layout.point_of_site(site))])
            return
        ids = [snapshot.points.ids[point] for point in points]
        furthest = np.nansum((positions[0] - positions[1]) ** 2, axis=1).argmax()
        findings.remarks.append(
            f"There are two mirror solutions for {listing(ids, 50)}: the used observations allow {ids[furthest]} at "
            f"both {both_positions(positions[:, furthest])}. {cause}."
        )

    def _witnesses(self, rows: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Those of the snapshot's rows that fit the one state and not the other.

        A row fits if it misses by noise, or by a hundredth of what it misses the other by: it was set aside, after all.
        """
        if not len(rows):
            return rows
        misses = [_misses(self.problem, rows, state) for state in (one, other)]
        noise = _DECISIVE * np.nan_to_num(self.snapshot.rows.sigma[rows])
        return rows[(misses[0] <= np.maximum(noise, 0.01 * misses[1])) & (misses[1] > misses[0] + noise)]
